"""Reads the files that describe the optics: a blur's kernel, and a map of absorption."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..options.values import Map, check
from ..tomography.optics.blur import checked_kernel
from .reading import open_recording


def maps_in(values: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Return the packed array of each of ``values`` that is a path, so that a replay needs no file."""
    maps = {}
    for name, path in values.items():
        if isinstance(path, Path):
            array = _read(folder / path.expanduser(), name)
            maps[name] = check(Map, array, f"`{name}=`: {path}")
            if name == "blur" and _has_pedestal(checked_kernel(array)):
                raise InputError(
                    f"`blur=`: the point in {path} stands on a background, which would pass for a wide halo. "
                    "Subtract a dark frame from it."
                )
    return maps


def _has_pedestal(kernel: NDArray[Any]) -> bool:
    """Whether a rim that is as bright in its corners as elsewhere, unlike a halo, holds much of the light."""
    rim = np.median(np.concatenate([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]]))
    corners = kernel[[0, 0, -1, -1], [0, -1, 0, -1]].mean()
    return bool(kernel.max() > 2 * rim and corners > 0.8 * rim and rim * kernel.size > 0.1)


def _read(path: Path, name: str) -> NDArray[Any]:
    # An archive may hold the frame too.
    with suppress(InputError), open_recording(path, dataset=name) as recording:
        if (frames := recording.region(None).frames).count == 1:
            return frames[0]
    try:
        with open_recording(path) as recording:
            if (frames := recording.region(None).frames).count == 1:
                return frames[0]
    except InputError as error:
        raise InputError(f"`{name}=`: {error}") from None
    raise InputError(f"`{name}=`: {path} holds {frames.count} frames; one is needed.")

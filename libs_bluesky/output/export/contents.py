"""What goes into a data file, and how it is read in pieces."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from ...errors import InputError
from ...options.values import unpacked
from ...results.fields import FIELDS
from ...results.plasma import PLASMA_FIELDS, plasma_at_delays, plasma_means
from ...results.repeats import combine_repeats, repeated_frames, stacks_of, with_results
from ...results.run import AXES, FRAME, UNCROPPED, RunInfo, source_name
from ...results.selection import height_maps
from ...results.words import printable, run_title, without_maps
from ...schema import SLIT_HEIGHT, metadata_of

ABOVE_SURFACE = "height_above_surface"

PROFILES = [name for name in PLASMA_FIELDS if f"{name}_sigma_atomic" in PLASMA_FIELDS]
"""What the diagnostics measure over the radius. Each has an error of measurement, and one of the atomic data."""

IDENTIFIERS = ("file", "scan", "reconstruction")
"""What `noted_in` gives beside the metadata. These name a run, and say nothing about it."""

_BLOCK_BYTES = 2**21
_UNSAVED = [name for name, field in FIELDS.items() if not field.exported] + [
    UNCROPPED + axis for axis in AXES
]
_OF_A_MAP = ("", "_sigma", "_sigma_atomic", "_from_saha")
# The files' own entries, which a motor or record of the same name must make way for.
_RESERVED = ("entry", "sample", "units", "dims", "metadata")


def contents(reconstruction: xarray.Dataset) -> xarray.Dataset:
    """Return the fields to save: frames numbered from 1 as on screen, and no previews."""
    numbers = reconstruction["raw_index"].variable + 1
    dataset = reconstruction.assign_coords({FRAME: (numbers.dims, numbers.values)})
    dataset = dataset.drop_vars(_UNSAVED, errors="ignore")
    info = RunInfo.from_dataset(dataset)
    dataset = _with_optics(dataset, info).rename({name: saved_name(name) for name in info.carried})
    dataset.attrs = {k: printable(v) if isinstance(v, str) else v for k, v in dataset.attrs.items()}
    return dataset


def saved_name(name: str) -> str:
    """Return what a motor or record is called in a file."""
    return "raw_" * (name in _RESERVED) + printable(name).replace("/", "_")


def _with_optics(dataset: xarray.Dataset, info: RunInfo) -> xarray.Dataset:
    """Add the optics: their numbers as JSON, the kernel and the map as arrays, and the heights as an axis."""
    table = info.camera.table
    if ABOVE_SURFACE in dataset:
        heights = dataset[ABOVE_SURFACE].variable.compute()
        if FRAME in heights.dims:
            shared = heights.reduce(np.fmax.reduce, FRAME, keep_attrs=True)
            heights = shared if ((heights == shared) | heights.isnull()).all() else heights
        dataset = dataset.drop_vars(ABOVE_SURFACE).assign_coords({ABOVE_SURFACE: heights})
    elif table.height is not None:
        dataset = dataset.assign_coords({ABOVE_SURFACE: ((), table.height, {"units": "mm"})})
    arrays = {"blur_kernel": (table.blur, ""), "absorption_map": (table.absorption, "1 / mm")}
    for name, (packed, units) in arrays.items():
        if isinstance(packed, dict):
            dataset[name] = (
                (f"{name}_row", f"{name}_column"),
                np.atleast_2d(unpacked(packed)),
                {"units": units},
            )
    return dataset.assign_attrs(table=json.dumps(without_maps(table.model_dump())))


def describe(name: str) -> str:
    """Return what a field is called on an axis or in a file."""
    field = (FIELDS | PLASMA_FIELDS).get(name)
    stands_alone = field is not None and not field.description.startswith("its ")
    return field.description if field and stands_alone else printable(name).replace("_", " ")


def by_saha(data: Any, name: str) -> list[str]:
    """Return the elements whose density ``name`` comes mostly from Saha's equation, in a frame or a dataset."""
    if f"{name}_from_saha" not in data:
        return []
    values, marks = (np.asarray(data[each]).swapaxes(0, -2) for each in (name, f"{name}_from_saha"))
    elements = zip(np.asarray(data["element"]).tolist(), np.isfinite(values), marks, strict=True)
    return [symbol for symbol, known, marked in elements if 2 * np.count_nonzero(marked[known]) > known.sum()]


def noted_in(run: xarray.Dataset) -> dict[str, Any]:
    """Return what tells a run from others: its sample, its metadata and its `IDENTIFIERS`."""
    start = json.loads(run.attrs.get("raw_start", "{}"))
    own = {"scan": run.attrs.get("scan_id"), "sample": run.attrs.get("sample"), "file": source_name(start)}
    own = {key: value for key, value in own.items() if value not in (None, "")}
    own["reconstruction"] = run.attrs.get("uid", "")[:8]
    return own | {
        f"md_{key}" if key in IDENTIFIERS else key: value for key, value in metadata_of(start).items()
    }


def choose(dataset: xarray.Dataset, quantity: str) -> xarray.Variable:
    numeric = [str(name) for name, values in dataset.data_vars.items() if values.dtype.kind in "fiu"]
    if quantity not in numeric:
        listed = [name for name in numeric if name not in _UNSAVED and "sigma" not in name]
        title = run_title(RunInfo.from_dataset(dataset))
        raise InputError(f"{title} has no quantity {quantity!r}. It has: {', '.join(listed)}.")
    return dataset.variables[quantity]


def blocks(variable: xarray.Variable) -> Iterator[tuple[Any, NDArray[Any]]]:
    """Yield an index into ``variable`` and its values there, a few frames at a time."""
    if variable.dims[:1] != (FRAME,):
        yield ..., variable.values
        return
    step = max(1, _BLOCK_BYTES // max(1, variable.dtype.itemsize * math.prod(variable.shape[1:])))
    for first in range(0, variable.shape[0], step):
        yield slice(first, first + step), variable[first : first + step].values


def maps_of(reconstruction: xarray.Dataset) -> dict[str, xarray.DataArray]:
    """Return ``temperature_map`` and its like, over ``map_delay``, ``map_height`` and ``r``, for a scan of heights."""
    if SLIT_HEIGHT not in reconstruction or "window_set" not in reconstruction:
        return {}
    plasma = plasma_at_delays(with_results(reconstruction))
    ends = {name + end: f"{name}_map{end}" for name in PROFILES for end in _OF_A_MAP if name + end in plasma}
    if (maps := height_maps(plasma, ends)) is None:
        return {}
    maps = maps.rename({"gate_delay": "map_delay", SLIT_HEIGHT: "map_height"})
    for name in ends:
        maps[name].attrs = maps[name].attrs | ({"by_saha": found} if (found := by_saha(plasma, name)) else {})
    return {new: maps[name] for name, new in ends.items()}


def averaged(reconstruction: xarray.Dataset) -> xarray.Dataset:
    """Return the reconstruction with each set of repeated shots in the place of one frame."""
    if FRAME not in reconstruction.dims:
        raise InputError("One chosen frame cannot be averaged. Ask for the frame or for the average.")
    groups = repeated_frames(reconstruction)
    if not groups:
        raise InputError("Every frame failed, so there is nothing to average.")
    points = combine_repeats(reconstruction).rename_dims(point=FRAME)
    first_shots = reconstruction.isel({FRAME: [group[0] for group in groups]})
    points["raw_index"] = first_shots["raw_index"].variable

    plasma = {}
    if "temperature" in reconstruction:
        plasma = plasma_means(reconstruction, groups, FRAME)
        stacks = stacks_of(reconstruction, groups)
        noted = first_shots if stacks is None else stacks
        plasma |= {name: noted[name].variable for name in ("response_applied", "diagnostics_note")}
    return points.assign(plasma).assign_attrs(reconstruction.attrs)

"""Grey PNG pictures of 8 or 16 bits."""

from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import PngImagePlugin

from ...errors import InputError
from .. import limits
from ..recording import Frames, Hints, Recording, Region
from ..sources import damage_in


def read(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    head = file.read(26)
    file.seek(0)
    with damage_in("PNG"):
        picture = PngImagePlugin.PngImageFile(file)
        limits.check_frames(1, picture.height, picture.width)
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError("it is an animation; save its frames as a TIFF stack.")
        # Pillow would drop the low byte without a word.
        if head[24] == 16 and head[25] != 0:
            raise InputError("it has several 16-bit channels; save it as 16-bit grey, or as TIFF.")
        picture.verify()
        file.seek(0)
        picture = PngImagePlugin.PngImageFile(file)
        pixels = np.asarray(picture.convert("RGB") if picture.mode in ("P", "1", "LA") else picture)
    frame = grey(pixels) if pixels.ndim == 3 else pixels
    notes = ["it has only 8 bits; a picture saved for display may not be proportional to the light."]
    return Recording("PNG", [Region(Frames.of(frame[np.newaxis]))], notes=notes * (frame.itemsize == 1))


def grey(pixels: NDArray[Any]) -> NDArray[Any]:
    """Return one channel of ``[row, column, channel]`` pixels, provided that red, green and blue agree."""
    if pixels.shape[2] > 2 and not (pixels[..., 1:3] == pixels[..., :1]).all():
        raise InputError("it is a colour picture, not counts. Save the raw frame, or one channel, in grey.")
    return pixels[..., 0]

"""Pictures: TIFF frames and stacks, PNG, BMP and JPEG."""

import logging
import math
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, TiffImagePlugin

from ...errors import InputError
from .. import limits
from ..recording import (
    CHANNELS,
    CHOOSE_CHANNEL,
    EIGHT_BITS,
    GAMMA,
    LOSSY,
    Channel,
    Frames,
    Hints,
    Recording,
    Region,
)
from ..sources import damage_in, length

_JPEG_COMPRESSIONS = (6, 7, 34892)


def read_tiff(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    with damage_in("TIFF"), _minding_complaints():
        tiff = closing.enter_context(tifffile.TiffFile(file, name="frames.tif", size=length(file)))
        if len(tiff.pages) > limits.FRAMES:
            raise InputError(f"it has more than the limit of {limits.FRAMES:,} frames.")
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.is_reduced] or pages
        if not pages:
            raise InputError("it holds no image: it is empty or cut off.")
        _check(pages, length(file))
        frames = _headless_stack(file, tiff, pages) or _paged_stack(file, tiff, pages, hints.channel)
        gamma = any(
            tag in pages[0].tags for tag in ("InterColorProfile", "TransferFunction", "GrayResponseCurve")
        )
    return _recording("TIFF", frames, lossy=pages[0].compression in _JPEG_COMPRESSIONS, gamma=gamma)


def _recording(name: str, frames: Frames, *, lossy: bool, gamma: bool) -> Recording:
    eight_bits = frames.dtype.itemsize == 1
    doubts = {LOSSY: lossy, EIGHT_BITS: eight_bits, GAMMA: gamma and not eight_bits}
    return Recording(name, [Region(frames)], notes=[note for note, holds in doubts.items() if holds])


def _check(pages: list[tifffile.TiffPage], size: int) -> None:
    first = pages[0]
    limits.check_frames(len(pages), first.imagelength, first.imagewidth)
    if max(math.prod(first.shape), math.prod(first.chunks)) > 4 * limits.FRAME_PIXELS:
        raise InputError(
            f"a page claims the shape {first.shape}; the limit is {limits.FRAME_PIXELS:,} pixels."
        )
    for number, page in enumerate(pages, 1):
        if (page.shape, page.dtype, page.chunks) != (first.shape, first.dtype, first.chunks):
            raise InputError(
                f"its page {number} is {page.shape} of {page.dtype}, but the first is {first.shape} of "
                f"{first.dtype}; the frames of a stack must be alike."
            )
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if not 0 < max(ends, default=0) <= size:
            raise InputError(f"it is cut off in frame {number}.")


def _headless_stack(file: IO[bytes], tiff: tifffile.TiffFile, pages: list[Any]) -> Frames | None:
    """ImageJ and tifffile may describe only the first frame of a stack, and put the rest after it."""
    first = pages[0]
    count = (tiff.imagej_metadata or {}).get("images", 0)
    if tiff.is_shaped and len(pages) == 1:
        count = tiff.series[0].size // first.size
    if not isinstance(count, int) or count <= len(pages) or first.samplesperpixel > 1:
        return None
    if len(pages) > 1 or not first.is_contiguous:
        raise InputError(f"it is cut off: only {len(pages)} of its {count} frames are there.")
    dtype = first.dtype.newbyteorder(tiff.byteorder)
    return Frames.stored(file, first.dataoffsets[0], count, (first.imagelength, first.imagewidth), dtype)


def _paged_stack(
    file: IO[bytes], tiff: tifffile.TiffFile, pages: list[Any], channel: Channel | None
) -> Frames:
    first = pages[0]
    shape = (first.imagelength, first.imagewidth)
    # tifffile saves a stack of three or four frames as the colour planes of one page.
    coloured = first.photometric == tifffile.PHOTOMETRIC.RGB and (channel is not None or not tiff.is_shaped)
    planes = 1 if coloured else first.shaped[0] * first.shaped[1]

    def read_frame(index: int) -> NDArray[Any]:
        page = pages[index // planes]
        with damage_in("TIFF"), _minding_complaints():
            pixels = _decode(file, page)
        if planes > 1:
            return pixels.reshape(planes, *shape)[index % planes]
        if page.samplesperpixel > 1:
            return _one_channel(np.moveaxis(pixels, page.axes.index("S"), -1), channel)
        return pixels

    return Frames(len(pages) * planes, shape, first.dtype, read_frame)


def _decode(file: IO[bytes], page: Any) -> NDArray[Any]:
    if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in tifffile.TIFF.UNPREDICTORS:
        try:
            return page.asarray(maxworkers=1)
        except (ImportError, NotImplementedError):
            pass
    # tifffile needs a further package for LZW and some others, which Pillow has built in.
    file.seek(0)
    picture = TiffImagePlugin.TiffImageFile(file)
    picture.seek(page.index)
    pixels = np.asarray(picture)
    if pixels.itemsize < page.dtype.itemsize:
        raise InputError(f"its {page.compression.name} compression cannot be read; save it uncompressed.")
    planar = page.axes.startswith("S")
    return (np.moveaxis(pixels, -1, 0) if planar else pixels).astype(page.dtype)


@contextmanager
def _minding_complaints() -> Iterator[None]:
    """tifffile logs a broken chain of pages, and goes on as if the stack ended there."""
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if re.search("page offset|first page|corrupted|circular|segments", message):
            complaints.append(message.rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if complaints:
        raise InputError(f"this TIFF file is cut off or damaged ({complaints[0]}).")


_BY_FIRST_BYTE: dict[int, Any] = {
    0x89: PngImagePlugin.PngImageFile,
    ord("B"): BmpImagePlugin.BmpImageFile,
    0xFF: JpegImagePlugin.JpegImageFile,
}
_PNG_BITS, _PNG_COLOUR_TYPE = 24, 25
_PNG_GREY_AND_ALPHA = 4


def read_picture(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    head = file.read(26)
    kind = _BY_FIRST_BYTE[head[0]]

    def reopen() -> Any:
        file.seek(0)
        return kind(file)

    with damage_in(kind.format):
        picture = reopen()
        limits.check_frames(1, picture.height, picture.width)
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError("it is an animation; save its frames as a TIFF stack.")
        picture.verify()
        picture = reopen()
        plain = picture.mode in ("L", "RGB", "RGBA") or picture.mode.startswith("I")
        pixels = np.asarray(picture if plain else picture.convert("RGB"))
        if kind.format == "PNG" and head[_PNG_BITS] == 16 and head[_PNG_COLOUR_TYPE]:
            pixels = pixels.astype(np.uint16) << 8 | _low_bytes(file, picture, head[_PNG_COLOUR_TYPE])
    frame = _one_channel(pixels, hints.channel) if pixels.ndim == 3 else pixels
    gamma = picture.info.get("gamma", 1) != 1 or bool(picture.info.keys() & {"srgb", "icc_profile"})
    return _recording(kind.format, Frames.of(frame[np.newaxis]), lossy=kind.format == "JPEG", gamma=gamma)


def _low_bytes(file: IO[bytes], picture: Any, colour_type: int) -> NDArray[Any]:
    """Pillow keeps only the high byte of 16-bit colours. Decoded in the other byte order, they give the low."""
    if colour_type == _PNG_GREY_AND_ALPHA:
        raise InputError("it has 16-bit transparency; save it as 16-bit grey, or as TIFF.")
    file.seek(8)
    packed = []
    while (chunk := struct.unpack(">I4s", file.read(8)))[1] != b"IEND":
        data = file.read(chunk[0] + 4)[:-4]
        if chunk[1] == b"IDAT":
            packed.append(data)
    decoder = "zip", f"{picture.mode};16L", picture.info.get("interlace", 0)
    return np.asarray(Image.frombytes(picture.mode, picture.size, b"".join(packed), *decoder))


def _one_channel(pixels: NDArray[Any], channel: Channel | None) -> NDArray[Any]:
    """Return ``channel`` of ``[row, column, channel]`` pixels. None: red, green and blue must agree."""
    if pixels.shape[2] < 3:
        return pixels[..., 0]
    if channel is None and not (pixels[..., 1:3] == pixels[..., :1]).all():
        raise InputError(f"it is a colour picture. {CHOOSE_CHANNEL}")
    return pixels[..., CHANNELS.index(channel or "red")]

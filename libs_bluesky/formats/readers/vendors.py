"""Vendors' formats that are little more than a header and the pixels: Hamamatsu, PCO and Avantes."""

import re
import struct
from contextlib import ExitStack
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..recording import SUBTRACTED, Frames, Hints, Recording, Region
from ..sources import damage_in

_ITEX_HEADER = struct.Struct("<2x6H50x")
_ITEX_TYPES = {0: "u1", 2: "<u2", 3: "<u4"}
# A channel's length, and its first and last pixel.
_AVANTES_HEADER = struct.Struct("<I79x2H235x")
_AVANTES_GAP = 10
_SETTING = re.compile(r'(\w+)=(?:"([^"]*)"|([^,\r\n\[]*))')


def read_hamamatsu(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    """Read an ITEX image from HiPic or HPD-TA: a header, a comment with the settings, then the pixels."""
    with damage_in("Hamamatsu"):
        comment_size, columns, rows, _, _, kind = _ITEX_HEADER.unpack(file.read(_ITEX_HEADER.size))
        if kind not in _ITEX_TYPES:
            raise InputError("it is compressed; save it without compression.")
        comment = file.read(comment_size).decode("cp1252", "replace")
        settings = {name: quoted or bare for name, quoted, bare in reversed(_SETTING.findall(comment))}
        offset = _ITEX_HEADER.size + comment_size
        frames = Frames.stored(file, offset, 1, (rows, columns), _ITEX_TYPES[kind])
        file.seek(offset + rows * columns * frames.dtype.itemsize)
        if re.match(rb"(?s)IM.." + re.escape(struct.pack("<2H", columns, rows)), file.read(8)):
            raise InputError("it is a sequence of images; save them one to a file, or as TIFF.")
        across, down = (max(int(size), 1) for size in settings.get("pntBinning", "1,1").split(","))
        region = Region.calibrated(frames, _itex_wavelengths(file, settings, columns), (down, across))
        exposures = int(settings.get("NrExposure") or 0)
    notes = []
    if re.fullmatch(r"[pnuµm]?s", settings.get("ScalingYUnit", "")):
        notes.append("it is a streak image: its rows are times, not places.")
    if settings.get("BacksubCorr", "0") != "0":
        notes.append(SUBTRACTED)
    camera = settings.get("CameraName", "")
    return Recording("Hamamatsu IMG", [region], accumulations=exposures or None, camera=camera, notes=notes)


def _itex_wavelengths(file: IO[bytes], settings: dict[str, str], columns: int) -> NDArray[np.float64] | None:
    """A calibration is a table of floats after the pixels, whose place is given as ``#offset,count``."""
    table = re.fullmatch(r"#(\d+),(\d+)", settings.get("ScalingXScalingFile", ""))
    unit = settings.get("ScalingXUnit", "")
    calibrated = settings.get("ScalingXType") == "2" and unit in ("nm", "Å")
    if not table or not calibrated or int(table[2]) != columns:
        return None
    file.seek(int(table[1]))
    return np.frombuffer(file.read(4 * columns), "<f4", columns).astype(np.float64) * (
        0.1 if unit == "Å" else 1
    )


def read_pco(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    """Read a ``.b16`` image from PCO's CamWare: a header that gives its own length, then 16-bit pixels."""
    with damage_in("PCO"):
        offset, columns, rows, extended, colour = struct.unpack("<8x3I2i", file.read(28))
    if offset < 24:
        raise InputError("its header is damaged: the pixels would begin inside it.")
    notes = ["it is from a colour camera, so its pixels lie behind different filters."]
    frames = Frames.stored(file, offset, 1, (rows, columns), "<u2")
    return Recording("PCO B16", [Region(frames)], notes=notes if (extended, colour) == (-1, 1) else [])


def read_avantes(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    """Read a spectrum from AvaSoft 8. Each spectrometer of the instrument becomes a region.

    A channel has a header, then four arrays: wavelengths, raw counts, dark and reference. The layout is that of
    the readers lightr and avaread. The latter keeps a channel's length in 16 bits, too few for 4,096 pixels.
    """
    regions, start, notes = [], 6, []
    with damage_in("Avantes"):
        for _ in range(file.read(6)[5]):
            file.seek(start)
            size, first, last = _AVANTES_HEADER.unpack(file.read(_AVANTES_HEADER.size))
            wavelengths, counts, dark, _ = Frames.stored(file, file.tell(), 4, (1, last - first + 1), "<f4")
            if size < _AVANTES_HEADER.size + 4 * counts.nbytes:
                raise InputError("it is damaged: a channel has more pixels than it has room for.")
            regions.append(Region.calibrated(Frames.of(counts[np.newaxis]), wavelengths))
            if dark.any():
                notes = ["its raw counts were read. The dark spectrum that it also holds was not subtracted."]
            start += size + _AVANTES_GAP
    if not regions:
        raise InputError("it is empty: it has no channel.")
    return Recording("Avantes AvaSoft 8", regions, notes=notes)

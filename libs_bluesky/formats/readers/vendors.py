"""Hamamatsu's ITEX images, from HiPic and HPD-TA: a header, a comment with the settings, the pixels."""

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
_SETTING = re.compile(r'(\w+)=(?:"([^"]*)"|([^,\r\n\[]*))')


def read_hamamatsu(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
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

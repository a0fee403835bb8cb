"""Andor SIF files and spools. sif-parser reads the header; the gate, regions and wavelength axis are corrected here.

Its public reader loads every frame and hangs on a header that is cut off. So its private parser of headers is
called, here only, and pyproject.toml gives it an upper bound.
"""

import math
import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from sif_parser._sif_open import _open as parse_header

from ...errors import InputError
from ...units import format_time
from .. import limits
from ..recording import Frames, Hints, Recording, Region, calibration, pixel_centres
from ..sources import damage_in
from ..text.dialect import read_text

_SIGNATURE = b"Andor Technology Multi-Channel File\n"
_LAST_WITHOUT_INTENSIFIER_BLOCK = 65565
_PS = 1e-3
# Fire only, always on, always off: the delay generator does not time the gate.
_UNTIMED_MODES = (1, 3, 4)
_NO_STEP = 100
# The delays and widths in ns, the gain, and the pulses summed on the chip.
_Gate = tuple[Any, Any, float, int]
_UNGATED = (math.nan, math.nan, math.nan, 1)
_SPOOL_TYPES = {"Mono12": "<u2", "Mono12Packed": "<u2", "Mono16": "<u2", "Mono32": "<u4"}
_SPOOL_SIZES = ("AOIHeight", "AOIWidth", "AOIStride", "ImageSizeBytes")


class _Guarded:
    """A header for sif-parser, which would wait for ever at the end of a file and trusts any length."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._reads = 0
        self.tell, self.seek = file.tell, file.seek

    def read(self, count: int) -> bytes:
        self._reads += 1
        if count < 0 or self.tell() + count > limits.HEADER_BYTES or self._reads > 200_000:
            raise InputError(
                f"its header is damaged, or passes the limit of {limits.size(limits.HEADER_BYTES)}."
            )
        start = self.tell()
        data = self._file.read(count)
        if len(data) < count:
            raise InputError("it is cut off in its header.")
        return _SIGNATURE if start == 0 else data

    def readline(self) -> bytes:
        line = self._file.readline(2**16)
        if not line:
            raise InputError("it is cut off in its header.")
        # sif-parser fails on a spectrograph without a name, and on one named Mechelle.
        if re.fullmatch(rb"\d \n", line):
            return line[:2] + b"unnamed\n"
        return line.decode("ascii", "replace").replace("Mechelle", "mechelle").encode()


@dataclass(frozen=True)
class _Area:
    """In pixels of the sensor, counted from 1."""

    left: int
    top: int
    right: int
    bottom: int
    row_binning: int
    column_binning: int

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.top - self.bottom + 1, self.right - self.left + 1
        return rows // self.row_binning, columns // self.column_binning


def read(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    with damage_in("SIF"):
        *_, count, info = parse_header(_Guarded(file))
        file.seek(0)
        header = file.read(info["offset"])
        areas = _areas(header, info)
        notes: list[str] = []
        delays, widths, gain, pulses = _gate(header, info, count, notes)
        if hints.extension == ".sifx" and hints.folder:
            frames, area = _spooled(hints.folder, count), areas[0]
            wavelengths = _wavelengths(info, count, area) if frames.shape == area.shape else None
            regions = [Region.calibrated(frames, wavelengths, (area.row_binning, area.column_binning))]
        else:
            regions = _regions(file, info, count, areas, notes)
    if b"corrected" in info["DataType"].lower():
        notes.append(f"its values are already {info['DataType'].decode('latin-1')!r}; give no dark file.")
    accumulations = max(info["AccumulatedCycles"], 1) * pulses
    return Recording("Andor SIF", regions, delays, widths, gain, accumulations, info["DetectorType"], notes)


def _areas(header: bytes, info: dict[str, Any]) -> list[_Area]:
    lines = header.rpartition(info["ImageAxis"] + b"655")[2].split(b"\n", info["NumberOfSubImages"] + 1)
    areas = [_Area(*map(int, line.split()[1:7])) for line in lines[1:-1]]
    if not areas or min(min(area.shape) for area in areas) < 1:
        raise InputError("its header is damaged: it describes no pixels.")
    return areas


def _regions(
    file: IO[bytes], info: dict[str, Any], count: int, areas: list[_Area], notes: list[str]
) -> list[Region]:
    first = areas[0]
    shapes = [area.shape for area in areas]
    stride = 4 * sum(map(math.prod, shapes))
    binnings = [(area.row_binning, area.column_binning) for area in areas]
    if len(areas) > 1 and all((area.shape, area.left) == ((1, first.shape[1]), first.left) for area in areas):
        # Tracks are the rows of one frame, as far apart as their centres.
        spacings = np.abs(np.diff([area.top + area.bottom for area in areas])) / 2
        if np.ptp(spacings) > 1:
            notes.append("its tracks are unevenly spaced, but are taken as the equal rows of a frame.")
        shapes = [(len(areas), first.shape[1])]
        binnings = [(max(round(spacings.mean()), 1), first.column_binning)]
    regions = []
    offset = start = _data_offset(file, info, count)
    for area, shape, binning in zip(areas, shapes, binnings, strict=False):
        frames = Frames.stored(file, offset, count, shape, "<f4", stride)
        regions.append(Region.calibrated(frames, _wavelengths(info, count, area), binning))
        offset += 4 * math.prod(shape)
    # A flag for a further data set follows the frames. Anything else means that they were misplaced.
    file.seek(start + count * stride)
    if not re.fullmatch(rb"([01]\n?)?", file.read(2)):
        raise InputError("it is damaged: its frames do not end where its header says.")
    return regions


def _spooled(folder: Path, count: int) -> Frames:
    """Return the frames of a spool. They lie in files beside its header, as an ``.ini`` file there describes."""
    text = "".join(map(read_text, folder.glob("acquisitionmetadata.ini")))
    settings = dict(re.findall(r"(\w+) *= *(\w+)", text))
    if settings.get("PixelEncoding") not in _SPOOL_TYPES or not settings.keys() >= {*_SPOOL_SIZES}:
        raise InputError(
            "it is an Andor spool, but no acquisitionmetadata.ini beside it gives the frames' size and one of "
            f"the encodings {', '.join(_SPOOL_TYPES)}. Open it in Solis and save it as .sif."
        )
    rows, columns, stride, size = (int(settings[name]) for name in _SPOOL_SIZES)
    dtype, per_file = np.dtype(_SPOOL_TYPES[settings["PixelEncoding"]]), int(settings.get("ImagesPerFile", 1))

    def place(index: int) -> tuple[Path, int]:
        # A file's name has the digits of its number in reverse.
        return folder / f"{f'{index // per_file:010}'[::-1]}spool.dat", index % per_file * size

    def read_frame(index: int) -> NDArray[Any]:
        path, offset = place(index)
        with damage_in("spool"):
            data = np.fromfile(path, np.uint8, rows * stride, offset=offset).reshape(rows, stride)
            if settings["PixelEncoding"] != "Mono12Packed":
                return data[:, : columns * dtype.itemsize].view(dtype)
            # Three bytes hold two pixels. The middle one has the low bits of both.
            first, low, second = (
                data[:, byte::3][:, : (columns + 1) // 2].astype(dtype) for byte in range(3)
            )
            return np.dstack([first << 4 | low & 15, second << 4 | low >> 4]).reshape(rows, -1)[:, :columns]

    frames = Frames(count, (rows, columns), dtype, read_frame)
    for index, (path, offset) in enumerate(map(place, range(count))):
        if not path.is_file() or path.stat().st_size < offset + rows * stride:
            raise InputError(f"its spool is cut off: frame {index + 1:,} of {count:,} is not in {path.name}.")
    return frames


def _data_offset(file: IO[bytes], info: dict[str, Any], count: int) -> int:
    """sif-parser skips the frames' second time stamps in one version only."""
    file.seek(info["offset"])
    if info["SifVersion"] != 65567 and file.read(2) == b"1\n":
        stamps = [file.readline(64) for _ in range(count)]
        if all(re.fullmatch(rb" *-?\d+\n", stamp) for stamp in stamps):
            return file.tell()
    return info["offset"]


def _wavelengths(info: dict[str, Any], count: int, area: _Area) -> NDArray[np.float64] | None:
    """The polynomial gives nm from the sensor's pixel, even where Solis displays a Raman shift."""
    if "Calibration_data_for_frame_1" in info:
        polynomials = [info[f"Calibration_data_for_frame_{number + 1}"] for number in range(count)]
    elif info.get("Calibration_data") and not info["FrameAxis"].startswith(b"Pixel"):
        polynomials = [info["Calibration_data"]]
    else:
        return None
    pixels = pixel_centres(area.left, area.column_binning, area.shape[1])
    return np.array([calibration(polynomial, pixels) for polynomial in polynomials])


def _gate(header: bytes, info: dict[str, Any], count: int, notes: list[str]) -> _Gate:
    if info["SifVersion"] > _LAST_WITHOUT_INTENSIFIER_BLOCK:
        return _gate_of_intensifier_block(header, info, count, notes)
    # After the six flag bytes: times, accumulations, a sync byte, four fields, then gain and gate.
    fields = re.match(
        rb"(?:.*\n){2}(?:\S+ ){6}(?:[\s\S] ){5}(?:\S+ ){5}[\s\S] (?:\S+ ){4}(\S+) (\S+) (\S+) (\S+) ", header
    )
    gain, delay, width, step = map(float, fields.groups()) if fields else (0, 0, 0, 0)
    # Ungated cameras keep defaults here, in seconds, where a real gate is thousands of ps.
    return _UNGATED if width < 1 else ((delay + step * np.arange(count)) * _PS, width * _PS, gain, 1)


def _gate_of_intensifier_block(header: bytes, info: dict[str, Any], count: int, notes: list[str]) -> _Gate:
    if not info["GateWidth"] > 0:
        return _UNGATED
    blocks = re.findall(rb"\n655\d\d((?: [-+.\de]+){7,}) ?\n[-+.\de ]+\n", header.rpartition(b"\n65537 ")[2])
    fields = [float(word) for word in blocks[0].split()] if blocks else []
    fields += [0.0] * (16 - len(fields))
    if fields[1] in _UNTIMED_MODES:
        notes.append("its intensifier was not gated by the delay generator.")
        return math.nan, math.nan, info["GateGain"], 1
    times = {"delays": info["GateDelay"] * 1e9, "widths": info["GateWidth"] * 1e9}
    for name, (mode, *coefficients) in (("delays", fields[10:13]), ("widths", fields[13:16])):
        if count > 1 and mode != _NO_STEP and any(coefficients):
            times[name] = np.r_[times[name], np.full(count - 1, np.nan)]
            notes.append(
                f"its gate {name} were stepped from frame to frame (the header suggests by "
                f"{format_time(coefficients[0] * _PS)}), so only the first is known."
            )
    return times["delays"], times["widths"], info["GateGain"], max(int(fields[9]), 1) if fields[7] else 1

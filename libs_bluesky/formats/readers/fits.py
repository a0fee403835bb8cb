"""FITS images and cubes. Pillow ignores their scaling and turns them over; astropy takes 50 MB."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...diagnostics.lines import vacuum_to_air
from ...errors import InputError
from .. import limits
from ..recording import CHANNELS, Frames, Hints, Recording, Region, choose_array
from ..sources import damage_in, length
from ..text.titles import wavelength_scale

Header = dict[str, Any]

# Far beyond the infrared: the unit is wrong.
_LONGEST_NM = 1e6
_BLOCK, _CARD = 2880, 80
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_VALUE = re.compile(r"= *(?:'((?:[^']|'')*)'|([^/]*))")


def read(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    with damage_in("FITS"):
        images: dict[str, tuple[Header, int]] = {}
        packed = False
        for number, (header, offset) in enumerate(_units(file)):
            packed = packed or header.get("ZIMAGE") == "T"
            if header.get("XTENSION", "IMAGE") == "IMAGE" and _shape(header):
                name = str(header.get("EXTNAME", number or "primary"))
                images[f"{name}{number}" if name in images else name] = header, offset
        if packed:
            raise InputError("its image is tile-compressed; unpack it with funpack.")
        name = choose_array({name: _shape(header) for name, (header, _) in images.items()}, hints.dataset)
        header, offset = images[name]
        *planes, rows, columns = 1, 1, *_shape(header)
        if sum(size > 1 for size in planes) > 1:
            raise InputError(f"its array has shape {_shape(header)}; an image or a cube is needed.")
        stored = Frames.stored(file, offset, math.prod(planes), (rows, columns), _TYPES[header["BITPIX"]])
        frames = _scaled(stored, header)
        if hints.channel is not None and frames.count == 3:
            frames = Frames.of(frames[CHANNELS.index(hints.channel)][np.newaxis])
        down = max(int(header.get("YBINNING") or header.get("VBIN") or 1), 1)
        across = max(int(header.get("XBINNING") or header.get("HBIN") or 1), 1)
        notes: list[str] = []
        region = Region.calibrated(frames, _wavelengths(header, 1, columns, notes), (down, across))
        if region.wavelengths is None:
            region = Region.calibrated(frames, _wavelengths(header, 2, rows, notes), region.binning)
            region = replace(region, dispersion=None if region.wavelengths is None else 0)
    return Recording("FITS" if len(images) == 1 else f"FITS ({name})", [region], notes=notes)


def _units(file: IO[bytes]) -> Iterator[tuple[Header, int]]:
    """Yield each header, and where its data begin."""
    while file.read(8) in (b"SIMPLE  ", b"XTENSION"):
        file.seek(file.tell() - 8)
        header = _header(file)
        offset = file.tell()
        yield header, offset
        values = header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + math.prod(_shape(header) or [0]))
        size = max(values, 0) * abs(header["BITPIX"]) // 8
        file.seek(min(offset + math.ceil(size / _BLOCK) * _BLOCK, length(file)))


def _header(file: IO[bytes]) -> Header:
    header: Header = {}
    for _ in range(limits.HEADER_BYTES // _BLOCK):
        block = file.read(_BLOCK).decode("latin-1")
        if len(block) < _BLOCK:
            break
        for start in range(0, _BLOCK, _CARD):
            key = block[start : start + 8].strip()
            if key == "END":
                return header
            if found := _VALUE.match(block[start + 8 : start + _CARD]):
                header[key] = _number(found[2].strip()) if found[1] is None else found[1].strip()
    raise InputError("it is cut off: its header has no end.")


def _number(text: str) -> int | float | str:
    try:
        return int(text) if text.lstrip("+-").isdigit() else float(text.replace("D", "E"))
    except ValueError:
        return text


def _shape(header: Header) -> tuple[int, ...]:
    return tuple(header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1))


def _scaled(stored: Frames, header: Header) -> Frames:
    """Apply ``BSCALE``, ``BZERO`` and ``BLANK``. FITS holds unsigned counts as signed ones with a zero."""
    scale, zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    blank = header.get("BLANK") if stored.dtype.kind != "f" else None
    size = stored.dtype.itemsize
    if (scale, zero, blank) == (1, 0, None):
        return stored
    unsigned = (scale, zero, blank, stored.dtype.kind) == (1, 2 ** (8 * size - 1), None, "i")
    dtype = np.dtype(f"u{size}" if unsigned else np.float64)

    def read_frame(index: int) -> NDArray[Any]:
        values = stored[index]
        if unsigned:
            return values.view(dtype) ^ dtype.type(int(zero))
        return np.where(values == blank, np.nan, values.astype(dtype) * scale + zero)

    return Frames(stored.count, stored.shape, dtype, read_frame)


def _wavelengths(header: Header, axis: int, count: int, notes: list[str]) -> NDArray[np.float64] | None:
    """Return the wavelengths in air along the FITS ``axis``, if the header describes them.

    ``WAVE`` is in vacuum and ``AWAV`` in air. The ``CD`` matrix replaces ``CDELT``, unless there is a ``PC`` one.
    """
    name, _, algorithm = str(header.get(f"CTYPE{axis}")).upper().partition("-")
    if name not in ("WAVE", "AWAV", "WAVELENGTH", "LAMBDA") or f"CRVAL{axis}" not in header:
        return None
    own, other = f"{axis}_{axis}", f"{axis}_{3 - axis}"
    step = header.get(f"CDELT{axis}", 1) * header.get(f"PC{own}", 1)
    step = step if f"PC{own}" in header else header.get(f"CD{own}", step)
    start, offsets = (
        header[f"CRVAL{axis}"],
        step * (np.arange(1.0, count + 1) - header.get(f"CRPIX{axis}", 0)),
    )
    # The unit may begin with a power of ten. Without one, the standard means metres.
    unit = str(header.get(f"CUNIT{axis}") or "m")
    power, bare = re.fullmatch(r"(?:10(?:\*\*|\^)?\(?([-+]?\d+)\)?[ *.]*)?(.*)", unit).groups(0)  # type: ignore[union-attr]
    with np.errstate(all="ignore"), suppress(InputError):
        values = start * np.exp(offsets / start) if algorithm == "LOG" else start + offsets
        values = 10**values if header.get("DC-FLAG") == 1 else values
        values = values * 10.0 ** int(power) * wavelength_scale(f"({bare})")
        slanted = header.get(f"CD{other}") or header.get(f"PC{other}")
        if algorithm in ("", "LOG") and not slanted and np.abs(values).max() < _LONGEST_NM:
            if name == "WAVE":
                notes.append("its wavelengths are in vacuum (WAVE), and were converted to air.")
            return np.array([vacuum_to_air(value) for value in values]) if name == "WAVE" else values
    notes.append(
        f"its wavelength axis ({header[f'CTYPE{axis}']}, in {unit!r}) was not used. It must be linear or "
        "logarithmic, lie along the rows or columns, and have a unit such as nm or Angstrom."
    )
    return None

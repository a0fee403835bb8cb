"""Formats that are little more than a header and the pixels: FITS, Hamamatsu, PCO and Avantes."""

import math
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from ..recording import CHANNELS, IN_VACUUM, SUBTRACTED, Frames, Hints, Recording, Region, choose_array
from ..sources import damage_in, length
from ..text.titles import wavelength_scale

Header = dict[str, Any]

# Far beyond the infrared: the unit is wrong.
_LONGEST_NM = 1e6
_BLOCK, _CARD = 2880, 80
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_VALUE = re.compile(r"= *(?:'((?:[^']|'')*)'|([^/]*))")


def read_fits(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    """Read a FITS image or cube. Pillow ignores the scaling and turns it over; astropy takes 50 MB."""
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
    region = region.in_air() if IN_VACUUM in notes else region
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
    """Return the wavelengths along the FITS ``axis``, if the header describes them.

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
                notes.append(IN_VACUUM)
            return values
    notes.append(
        f"its wavelength axis ({header[f'CTYPE{axis}']}, in {unit!r}) was not used. It must be linear or "
        "logarithmic, lie along the rows or columns, and have a unit such as nm or Angstrom."
    )
    return None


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

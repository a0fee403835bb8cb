"""Frames saved as text or in an Excel workbook, with the layouts of Andor's Solis and Princeton's LightField."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from ..recording import Frames, Hints, Recording, Region, calibration, choose_array
from ..sources import damage_in
from ..text import layout
from ..text.axes import Axis, gridded
from ..text.tables import Block, Sheet, Table
from ..text.titles import time_unit, wavelength_unit


# Infinite and missing values pass through the tests for an axis, and fail them.
@np.errstate(all="ignore")
def read_text(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    sheet = Sheet(file, hints.decimal)
    if is_matrix(sheet):
        return read_matrix(sheet)
    table = sheet.table()
    if is_pixel_list(table, hints):
        return read_pixel_list(table)
    if settings := solis_settings(table.prose):
        return read_solis(table, settings, hints, ends_in_data=not sheet.footer)
    return layout.read(table, hints)


def read_workbook(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    """Read one sheet by the same rules as text."""
    import openpyxl

    with damage_in("Excel"), warnings.catch_warnings():
        # Of styles and extensions that openpyxl would not save again.
        warnings.simplefilter("ignore")
        with zipfile.ZipFile(file) as archive:
            limits.check_unpacked(sum(part.file_size for part in archive.infolist()), limits.WORKBOOK_BYTES)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: rows for sheet in book.worksheets if (rows := _rows(sheet))}
    shapes = {name: (len(rows), max(map(len, rows))) for name, rows in sheets.items()}
    name = choose_array(shapes, hints.dataset)
    rows, width = sheets[name], shapes[name][1]
    limits.check_frames(1, len(rows), width)
    lines = ("\t".join(map(_cell, row)) + "\t" * (width - len(row)) + "\n" for row in rows)
    if any(isinstance(value, float) for row in rows for value in row):
        hints = replace(hints, decimal=".")
    recording = read_text(io.BytesIO("".join(lines).encode()), hints, closing)
    return replace(recording, format=f"Excel ({name})")


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    """Return a sheet's rows, or none if it holds only words."""
    # Some programs write a wrong size, and openpyxl would stop there.
    sheet.reset_dimensions()
    rows, cells = [], 0
    for row in sheet.values:
        rows.append(row)
        if (cells := cells + len(row) + 1) > limits.WORKBOOK_CELLS:
            raise InputError(f"a sheet has more than the limit of {limits.WORKBOOK_CELLS:,} cells.")
    filled = (str(value) for row in rows for value in row if value is not None)
    return rows if any(re.fullmatch(r"-*[.,]*\d[\d.,]*", value) for value in filled) else []


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "").split())


# Solis ASCII, with the acquisition's settings above or below the table.

_TELLING = re.compile(r"(acquisition|readout) mode|exposure time \(secs|number in kinetics|gate delay \(")
_PER_NS = {"psecs": 1e-3, "nsecs": 1.0, "usecs": 1e3, "msecs": 1e6, "secs": 1e9}


def solis_settings(prose: Iterable[str]) -> dict[str, str]:
    """Return the settings among a file's lines of text, or nothing if Solis did not write them."""
    settings: dict[str, str] = {}
    for line in prose:
        # A spreadsheet adds quotes and pads the line with separators.
        name, colon, value = line.replace('"', "").partition(":")
        if colon:
            settings.setdefault(" ".join(name.strip(" \t,;#").lower().split()), value.strip(" \t,;"))
    return settings if any(map(_TELLING.match, settings)) else {}


def read_solis(table: Table, settings: dict[str, str], hints: Hints, *, ends_in_data: bool) -> Recording:
    notes = list(table.notes)
    has_axis = hints.first_column != "data" and table.values.shape[1] > 1
    axis = Axis.of(table.values[:, 0], kind=hints.axis) if has_axis else None
    step = _count(settings, "horizontal binning")
    if axis and not hints.axis and step > 1 and (np.diff(axis.values) == step).all():
        axis = replace(axis, kind="index")
    if axis is None:
        stack = table.values.T[np.newaxis]
    else:
        stack = table.values[:, 1:].reshape(*axis.values.shape, -1).transpose(0, 2, 1)
    planned = _count(settings, "number in kinetics series")
    if hints.columns == "frames":
        stack = layout.columns_as_frames(stack.transpose(0, 2, 1))
    elif len(stack) == 1 and planned > 1 and hints.columns is None:
        stack = _side_by_side(stack[0], settings, planned)
    binning = (_count(settings, "vertical binning"), _count(settings, "horizontal binning"))
    if ends_in_data and hints.columns != "frames":
        _check_whole(stack, settings, planned, binning)

    region = Region.calibrated(Frames.of(stack), _wavelengths(axis, settings, len(stack), hints), binning)
    if axis is not None and axis.kind == "position" and hints.first_column is None:
        region = replace(region, dispersion=1)
    if region.wavelengths is not None and axis and _is_shift(axis, settings) and not hints.first_column:
        notes.append("its axis seems to be a Raman shift, so it was not read as nm.")
        region = replace(region, wavelengths=None)

    delays, widths = (_series(settings, name, len(stack)) for name in ("gate delay", "gate width"))
    if len(stack) == 1 < planned:
        for name, values in (("gate delay", delays), ("gate width", widths)):
            if _time(settings, f"{name} step"):
                values[:] = np.nan
                notes.append(
                    f"it is one frame of a series of {planned} whose {name} steps, and does not say which."
                )
    elif len(stack) < planned:
        notes.append(f"it holds {len(stack)} frames of a series of {planned}; they were taken as the first.")
    if settings.get("gate mode", "").lower().startswith(("cw", "fire only")):
        delays[:] = widths[:] = np.nan
    if "corrected" in settings.get("data type", "").lower():
        notes.append(f"its values are already {settings['data type']!r}; give no dark file.")
    pulses = _count(settings, "ioc number of pulses") if settings.get("integrate on chip") == "on" else 1
    accumulations = _count(settings, "number of accumulations") * pulses
    gain, camera = _number(settings, "gain level"), settings.get("model", "")
    return Recording("Andor Solis ASCII", [region], delays, widths, gain, accumulations, camera, notes)


def _side_by_side(rows: NDArray[Any], settings: dict[str, str], planned: int) -> NDArray[Any]:
    """A series of spectra has a column for each scan, or for each track of each scan."""
    mode = settings.get("readout mode", "").lower()
    if "image" in mode or (not mode and len(rows) != planned):
        height = _extent(settings)[0] // _count(settings, "vertical binning")
        return rows.reshape(planned, height, -1) if len(rows) == planned * height else rows[np.newaxis]
    tracks = _count(settings, "number of tracks")
    if "multi" in mode and "number of tracks" not in settings:
        tracks = len(rows) // planned if len(rows) % planned == 0 else len(rows)
    if len(rows) % tracks:
        raise InputError(
            f"it has {len(rows)} columns of counts, which is not a multiple of its {tracks} tracks."
        )
    return rows.reshape(-1, tracks, rows.shape[1])


def _extent(settings: dict[str, str]) -> tuple[int, int]:
    """Return the rows and columns of the sensor that were read, or zeros."""
    edges = [int(edge) for edge in re.findall(r"\d{1,9}", settings.get("{left,right,bottom,top}", ""))]
    return (edges[3] - edges[2] + 1, edges[1] - edges[0] + 1) if len(edges) == 4 else (0, 0)


def _check_whole(
    stack: NDArray[Any], settings: dict[str, str], planned: int, binning: tuple[int, int]
) -> None:
    """With the settings on top, a file that was cut between two lines can be told by what they promise."""
    expected = sorted(size // step for size, step in zip(_extent(settings), binning, strict=True))
    if expected[0] and math.prod(stack.shape[1:]) < math.prod(expected):
        raise InputError(
            f"it is cut off: its frame is smaller than the {expected[0]} x {expected[1]} pixels read."
        )
    if 1 < len(stack) < planned and stack.shape[1] > 1:
        raise InputError(f"it is cut off: only {len(stack)} of its {planned} frames are there.")


def _wavelengths(
    axis: Axis | None, settings: dict[str, str], count: int, hints: Hints
) -> NDArray[Any] | None:
    if axis is None or hints.first_column == "index":
        return None
    lines = [settings.get(f"calibration data for frame {number + 1}") for number in range(count)]
    if axis.kind != "index" or None in lines:
        return axis.wavelengths
    try:
        polynomials = np.array([_terms(str(line)) for line in lines])
    except ValueError:
        raise InputError("the wavelength calibration at its end is cut off or damaged.") from None
    return np.array([calibration(polynomial, axis.values[0]) for polynomial in polynomials])


def _terms(line: str) -> list[float]:
    """A comma separates terms only if a space follows it, or if nothing else does."""
    terms = re.split(r"[,;\t]\s+|[;\t]", line)
    return [float(term.replace(",", ".")) for term in (terms if len(terms) > 1 else line.split(","))]


def _is_shift(axis: Axis, settings: dict[str, str]) -> bool:
    """Solis exports the axis as displayed, which may be a Raman shift in cm-1."""
    laser = any(name.startswith(("raman", "rayleigh")) for name in settings)
    too_wide = float(np.ptp(axis.values)) > 2 * _number(settings, "wavelength (nm)")
    return laser and axis.kind == "wavelength" and too_wide


def _series(settings: dict[str, str], name: str, count: int) -> NDArray[np.float64]:
    first = _time(settings, name)
    step = _time(settings, f"{name} step") or 0.0
    return (math.nan if first is None else first) + step * np.arange(count)


def _time(settings: dict[str, str], name: str) -> float | None:
    keys = ((f"{name} ({unit})", scale) for unit, scale in _PER_NS.items())
    return next((_number(settings, key) * scale for key, scale in keys if settings.get(key)), None)


def _number(settings: dict[str, str], name: str) -> float:
    try:
        # Solis never groups digits, so a comma is the decimal mark.
        value = float(settings.get(name, "").replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _count(settings: dict[str, str], name: str) -> int:
    value = _number(settings, name)
    return int(value) if value >= 1 else 1


# LightField CSV: a line for each pixel, or a matrix for each region of each frame.

_FORMAT = "LightField CSV"
_TITLES = {
    "intensity": r"intensity|counts",
    "region": r"roi|region(ofinterest)?",
    "frame": r"frame|shot|scan",
    "row": r"row",
    "column": r"column|pixel",
    "wavelength": r"wavelength",
    "delay": r"gate(tracking)?delay",
    "width": r"gate(tracking)?width",
}
_SHORT_TITLES = {"I": "intensity", "R": "region", "F": "frame", "Y": "row", "X": "column", "W": "wavelength"}
_MOST_COLUMNS = 100
_END = re.compile(r"\W*End Region (\d+)", re.IGNORECASE)


def _places(table: Table) -> dict[str, int]:
    places = {}
    for place, label in enumerate(table.labels if len(table.labels) <= _MOST_COLUMNS else ()):
        bare = re.sub(r"[(\[].*|[\s_]|\bn[ms]$", "", label.lower())
        known = (name for name, title in _TITLES.items() if re.fullmatch(title, bare))
        if name := _SHORT_TITLES.get(label) or next(known, None):
            if name in places:
                return {}
            places[name] = place
    return places


def is_pixel_list(table: Table, hints: Hints) -> bool:
    places = _places(table)
    if hints.columns == "places" or (hints.columns and "frame" not in places):
        return False
    numbered = places.keys() & {"region", "frame", "row"} or places.keys() >= {"column", "wavelength"}
    has_pixels = "intensity" in places and places.keys() & {"column", "wavelength"}
    if not has_pixels or numbered or not places.get("wavelength"):
        return bool(has_pixels and numbered)
    # Where wavelengths repeat, a column that LightField does not write may tell the spectra apart.
    wavelengths = table.values[:, places["wavelength"]]
    return len(places) == len(table.labels) or len(np.unique(wavelengths)) == len(wavelengths)


def read_pixel_list(table: Table) -> Recording:
    """Each line has one pixel: its region, frame, row, column, wavelength and counts, in any order."""
    places = _places(table)
    columns = {name: table.values[:, place] for name, place in places.items()}
    for name, values in columns.items():
        if name != "intensity" and not np.isfinite(values).all():
            raise InputError(f"row {np.isfinite(values).argmin() + 1} of its table has no {name}.")
    for name in columns.keys() & {"wavelength", "delay", "width"}:
        unit = wavelength_unit if name == "wavelength" else time_unit
        columns[name] = columns[name].astype(np.float64) * (unit(table.labels[places[name]]) or 1)
    numbers, *keys = (columns.get(name, np.zeros(len(table.values))) for name in ("region", "frame", "row"))
    keys.append(columns["column" if "column" in columns else "wavelength"])
    if len(distinct := np.unique(numbers)) > 1000:
        raise InputError("it has more than the limit of 1,000 regions.")
    regions: list[Region] = []
    for number in distinct[::-1]:
        own = np.flatnonzero(numbers == number)
        lines = own[gridded(*(key[own] for key in keys))]
        wavelengths = columns["wavelength"][lines[:, 0]] if "wavelength" in columns else None
        regions.insert(0, Region.calibrated(Frames.of(columns["intensity"][lines]), wavelengths))
    _check_counts(regions)
    gates = [columns[n][lines[:, 0, 0]] if n in columns else np.full(1, np.nan) for n in ("delay", "width")]
    return Recording(_FORMAT, regions, gates[0], gates[1], notes=table.notes)


def is_matrix(sheet: Sheet) -> bool:
    return any(_END.match(line) for line in sheet.prose)


def read_matrix(sheet: Sheet) -> Recording:
    """Each matrix has its row numbers down the side, its wavelengths above, and ``End Region N`` below."""
    matrices: dict[int, list[NDArray[Any]]] = {}
    wavelengths: dict[int, NDArray[np.float64]] = {}
    gates: dict[str, list[float]] = {"delay": [], "width": []}
    below = [block.above for block in sheet.blocks[1:]] + [sheet.footer]
    above: list[str] = []
    for block, lines in zip(sheet.blocks, below, strict=True):
        above += block.above
        end = _END.match(lines[0]) if lines else None
        if end is None:
            if len(block.values) > 1 or not lines:
                raise InputError(
                    f"the matrix from line {block.line} is cut off or has rows of unequal length."
                )
            continue
        number = int(end[1])
        matrix = _less_numbering(block)
        matrices.setdefault(number, []).append(matrix)
        for name, values in _titled_rows(above, sheet).items():
            if name == "wavelength" and len(values) == matrix.shape[1]:
                wavelengths.setdefault(number, values)
            elif name in gates and len(values) == 1 and number == min(matrices):
                gates[name].append(values[0])
        above = []
    if any(re.match(r"(?i)\W*(Begin|Wavelength)", line) for line in sheet.footer):
        raise InputError("it is cut off: its last frame begins but has no counts.")
    if any(len({matrix.shape for matrix in frames}) > 1 for frames in matrices.values()):
        raise InputError("it is damaged: the matrices of one region differ in size.")
    regions = [
        Region.calibrated(Frames.of(np.stack(frames)), wavelengths.get(number))
        for number, frames in sorted(matrices.items())
    ]
    _check_counts(regions)
    count = regions[0].frames.count
    delays, widths = (np.array(values if len(values) == count else [np.nan]) for values in gates.values())
    return Recording(_FORMAT, regions, delays, widths)


def _less_numbering(block: Block) -> NDArray[Any]:
    values = block.values[1:] if np.isnan(block.values[0, 0]) and len(block.values) > 1 else block.values
    numbered = values.shape[1] > 1 and np.array_equal(values[:, 0], np.arange(len(values)))
    return values[:, 1:] if numbered else values


def _titled_rows(lines: list[str], sheet: Sheet) -> dict[str, NDArray[np.float64]]:
    rows = {}
    for line in lines:
        title, *cells = sheet.dialect.split(line)
        bare = re.sub(r"[(\[].*|[\s_:]", "", title.lower())
        for name in ("wavelength", "delay", "width"):
            if re.fullmatch(_TITLES[name], bare):
                numbers = [cell.replace(",", ".") for cell in cells if cell]
                try:
                    rows[name] = np.array(numbers, np.float64)
                except ValueError:
                    raise InputError(f"its line {line[:40]!r} holds something other than numbers.") from None
    return rows


def _check_counts(regions: list[Region]) -> None:
    if not regions or len({region.frames.count for region in regions}) > 1:
        raise InputError("it is cut off: its regions do not have the same number of frames.")

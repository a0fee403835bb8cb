"""LightField's CSV exports: a line for each pixel, or a matrix for each region of each frame."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..recording import Frames, Recording, Region
from .axes import gridded
from .tables import Block, Sheet, Table
from .titles import wavelength_unit

_FORMAT = "LightField CSV"
_TITLES = {
    "intensity": r"intensity|counts",
    "region": r"roi|region(ofinterest)?",
    "frame": r"frame",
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


def is_pixel_list(table: Table) -> bool:
    places = _places(table)
    numbered = places.keys() & {"region", "frame", "row"} or places.keys() >= {"column", "wavelength"}
    has_pixels = "intensity" in places and places.keys() & {"column", "wavelength"}
    return bool(has_pixels and (numbered or places.get("wavelength", 0) > 0))


def read_pixel_list(table: Table) -> Recording:
    """Each line has one pixel: its region, frame, row, column, wavelength and counts, in any order."""
    places = _places(table)
    columns = {name: table.values[:, place] for name, place in places.items()}
    for name, values in columns.items():
        if name != "intensity" and not np.isfinite(values).all():
            raise InputError(f"row {np.isfinite(values).argmin() + 1} of its table has no {name}.")
    if "wavelength" in columns:
        scale = wavelength_unit(table.labels[places["wavelength"]]) or 1
        columns["wavelength"] = columns["wavelength"].astype(np.float64) * scale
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

"""Finds how a table separates its cells and writes its numbers."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..errors import InputError

MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "nan",
        "-nan",
        "-nan(ind)",
        "null",
        "none",
        "#n/a",
        "#value!",
        "#div/0!",
        "#num!",
        "#ref!",
    }
)

_QUOTED = re.compile(r'"[^"]*"')
_SPACED = re.compile(r"[^\s,;|] +[^\s,;|]")
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
# East Asian input methods type full-width digits and signs.
_LOOKALIKES |= {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}
_DIGITS = re.compile(r"[-+]?[\d.,' ]*\d[.,]?(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ])\d{3}(?:\1\d{3})*(?:,\d*)?"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}
HOW_TO_SETTLE = "Say which with --decimal comma or --decimal point, or save it with ungrouped decimal points."


@dataclass(frozen=True)
class Dialect:
    """How a table is written.

    Attributes
    ----------
    delimiter
        None: runs of white space.
    decimal
        ``"."`` or ``","``. None: no number has shown it yet.
    """

    delimiter: str | None
    decimal: str | None = None

    def split(self, line: str) -> list[str]:
        """Return a line's cells, without quotes or padding."""
        if '"' in line:
            spaced = line if self.delimiter else " ".join(line.split())
            try:
                cells = next(csv.reader([spaced], delimiter=self.delimiter or " ", skipinitialspace=True))
            except csv.Error:
                cells = [line]
        elif self.delimiter is None and not line.isascii():
            # A no-break space groups digits.
            cells = re.findall(r"[^ \t]+", line)
        else:
            cells = line.split(self.delimiter)
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float:
        """Return a cell's value, or NaN if it is empty or marked missing. Other text raises ValueError."""
        text = _plain(cell)
        if text.lower() in MISSING:
            return math.nan
        decimal = self.decimal or "."
        if grouped := _GROUPED[decimal].fullmatch(text):
            text = text.replace(grouped[1], "")
        if _OTHER[decimal] in text or "_" in text:
            raise ValueError(f"{cell!r} is not a number")
        return float(text.replace(",", "."))


def _plain(cell: str) -> str:
    # Spreadsheets keep a number as text by writing ="1.5" or '1.5.
    return cell.translate(_LOOKALIKES).strip().removeprefix("=").strip("\"'")


def find_delimiter(lines: Sequence[str]) -> str | None:
    """Return what separates the cells of most of ``lines``, which are rows of data."""
    bare = [_QUOTED.sub("0", line[:2000]).strip(" ") for line in lines]

    def mostly(found: Iterable[object]) -> bool:
        return 2 * sum(map(bool, found)) > len(bare)

    for mark in ";|":
        if mostly(mark in line for line in bare):
            return mark
    if mostly(re.search(r",\s+\S", line) for line in bare) and not mostly(
        "\t" in line and ",\t" not in line for line in bare
    ):
        return ","
    if mostly("\t" in line.strip() for line in bare):
        return "\t"
    if mostly("," in line for line in bare):
        # "1,5 2,5" has decimal commas; in "Cu I,510.5" the space is part of a cell.
        words = (re.search(r"[^\W\deE]", re.sub(r"(?i)nan|inf", "", line)) for line in bare)
        return None if mostly(_SPACED.search(line) for line in bare) and not mostly(words) else ","
    return None


def find_decimal(rows: Iterable[tuple[int, Sequence[str]]], delimiter: str | None) -> str | None:
    """Return the decimal mark of ``rows``, which are line numbers and cells, or None if they have none.

    Raises
    ------
    InputError
        If a mark could as well group thousands, as in ``1,234``, and no other number settles it.
    """
    votes = {".": 0, ",": 0}
    doubtful: dict[str, tuple[int, str]] = {}
    doubtful_columns, whole_columns = set(), set()
    ungrouped = False
    for line, cells in rows:
        for column, cell in enumerate(cells):
            text = cell if cell.isdigit() else _plain(cell)
            if not _DIGITS.fullmatch(text):
                continue
            mark = max(".,", key=text.rfind)
            if mark not in text:
                whole_columns.add(column)
                ungrouped = ungrouped or len(text.lstrip("+-")) > 3
            elif _EITHER.fullmatch(text):
                doubtful.setdefault(mark, (line, cell))
                doubtful_columns.add(column)
            elif text.count(mark) == 1:
                votes[mark] += 1
            elif _GROUPED[_OTHER[mark]].fullmatch(text):
                votes[_OTHER[mark]] += 1
        if sum(votes.values()) > 200:
            break
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if not doubtful:
        return None
    mark = max(doubtful, key=",".__eq__)
    # Semicolons go with decimal commas, other separators with decimal points.
    usual = (mark == ",") == (delimiter == ";")
    # Grouped counts leave their small values bare; a fixed three decimals leave none.
    fixed = delimiter == ";" and not doubtful_columns & whole_columns
    if len(doubtful) == 1 and (usual or ungrouped or fixed):
        return mark
    line, cell = doubtful[mark]
    raise InputError(
        f"line {line} has {cell!r}, whose {mark!r} could be a decimal mark or could group thousands. "
        + HOW_TO_SETTLE
    )

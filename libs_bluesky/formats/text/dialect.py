"""Text as people save it: its encoding and line endings, how it separates its cells, and how it writes numbers."""

import codecs
import csv
import math
import operator
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from ..sources import PathLike, blaming, length, open_bytes

# UTF-32 first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# AvaSoft pads the name in a "Name: value" line with NULs. Among numbers they are damage.
_PADDING = re.compile(r"(?m)^([^\W\d][^\0\n:]{0,200}:[^\0\n]{0,200})\0[\0 ]{0,500}(?=[,;\t\"]*$)")
_CARRIAGE_RETURNS = re.compile(r"\r{1,2}\n|\r")
_BLOCK = 2**20


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("libs_bluesky.cp1252", _as_windows_1252)


def read_text(path: PathLike) -> str:
    """Return the text of a small file, which may be compressed, with ``\\n`` for every line ending.

    Bytes that are not UTF-8 are read as Windows-1252, whose digits, ``µ`` and ``°`` the other European
    code pages share.

    Raises
    ------
    InputError
        If the file is missing, is not text, or is larger than 32 MiB.
    """
    return read_text_and_encoding(path)[0]


def read_text_and_encoding(path: PathLike) -> tuple[str, str]:
    """Return the same, and the encoding: ``"cp1252"`` if any byte had to be guessed."""
    with blaming(path), open_bytes(path, limit=limits.SMALL_TEXT_BYTES) as file:
        text = "".join(text_blocks(file, limits.SMALL_TEXT_BYTES))
        file.seek(0)
        data = file.read()
    encoding = _encoding(data[:4096])
    guessed = encoding == "utf-8" and data.decode(errors="ignore").encode() != data
    return text, "cp1252" if guessed else encoding


def text_blocks(file: IO[bytes], limit: int) -> Iterator[str]:
    """Yield the text in pieces of whole lines. Only the last can lack its line break."""
    if (size := length(file)) > limit:
        raise InputError(f"it holds {limits.size(size)}; the limit for such text is {limits.size(limit)}.")
    data = file.read(_BLOCK)
    encoding = _encoding(data[:4096])
    decoder = codecs.getincrementaldecoder(encoding)(
        "libs_bluesky.cp1252" if encoding == "utf-8" else "strict"
    )
    pending = ""
    while data:
        following = file.read(_BLOCK)
        try:
            pending += decoder.decode(data, final=not following)
        except UnicodeDecodeError:
            raise InputError(f"its {encoding.upper()} text is cut off or damaged.") from None
        # A CR at the edge of a block may be the first half of a line ending.
        end = len(pending)
        if following:
            end = max(pending.rfind("\n"), pending.rfind("\r", 0, -2) if "\n" not in pending else -1) + 1
        # Only the first line can have grown beyond a block.
        if len(pending) > (most := limits.LINE_CHARACTERS) and not re.search("[\r\n]", pending[: most + 1]):
            _tidy(pending)
            raise InputError(f"a line is longer than the limit of {most:,} characters.")
        if end:
            yield _tidy(pending[:end])
        pending, data = pending[end:], following


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _tidy(text: str) -> str:
    if "\r" in text:
        text = _CARRIAGE_RETURNS.sub("\n", text)
    if "\0" in text:
        text = _PADDING.sub(r"\1", text)
    if _CONTROL.search(text):
        raise InputError("it holds binary data where text was expected: it is damaged, or of another format.")
    # Files that were joined have marks inside; DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\x1a", "")


# Cells and numbers

_SPREADSHEET_ERRORS = ("#n/a", "#value!", "#div/0!", "#num!", "#ref!")
MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "-nan(ind)", "null", "none", *_SPREADSHEET_ERRORS})
_MARKED_MISSING = re.compile(r"(?i)nan(\(ind\))?|inf(inity)?|#?n/?a|null|none|#(value|div/0|num|ref)!")
_NOT_NUMERIC = re.compile(r"""[^-+−–＋－．\d.,;|\s"'’=eE]""")
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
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
_HOW_TO_SETTLE = (
    'Say which with `decimal="comma"` or `decimal="point"`, or save it with ungrouped decimal points.'
)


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

    def __post_init__(self) -> None:
        mark = {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)
        object.__setattr__(self, "decimal", mark)
        if self.decimal not in (None, *_OTHER):
            raise InputError(f'`decimal=` must be "point" or "comma", not {self.decimal!r}.')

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

    def numbers(self, cells: list[str]) -> list[float]:
        """Return the `number` of each cell, quickly where Python can read them as they are."""
        if self.decimal != "," and "_" not in "".join(cells):
            try:
                return list(map(float, cells))
            except ValueError:
                pass
        return list(map(self.number, cells))

    def plain_numbers(self, lines: list[str]) -> NDArray[np.float64] | None:
        """Return ``[line, column]`` at NumPy's speed, or None unless all lines are rows of plain numbers."""
        rows = [row for line in lines if (row := line.rstrip(" \t" + (self.delimiter or "")))]
        if self.decimal == ",":
            if self.delimiter == "," or any("." in row for row in rows):
                return None
            rows = [row.replace(",", ".") for row in rows]
        # An open quote would swallow the lines after it.
        if any(map(str.strip, rows)) and all(row.isascii() and not row.count('"') % 2 for row in rows):
            with suppress(ValueError):
                return np.loadtxt(rows, delimiter=self.delimiter, comments=None, quotechar='"', ndmin=2)
        return None

    def has_mark(self, text: str) -> bool:
        """Whether ``text`` has a point or a comma that could lie within a number."""
        return "." in text or ("," in text and (self.delimiter != "," or bool(re.search(r'"-?\d+,\d', text))))

    def spoilt_cell(self, cells: list[str]) -> str | None:
        """Return the first cell that keeps a line from being a row of numbers, if it nearly is one."""
        good, bad = [], []
        for cell in cells:
            try:
                good.append(self.number(cell))
            except ValueError:
                bad.append(cell)
        # "Total,1,2", "Width: 7,5", "Cu2O,1,2" and "1024 points" are prose; "1O2,1,2" is a slip.
        titled = cells[0] in bad and (":" in cells[0] or not re.search(r"(?<![^\W_])\d|^.\d+$", cells[0]))
        counted = self.delimiter is None and len(cells) == 2 and cells[0].isdigit()
        # Wavelengths or pixel numbers are titles, whatever stands beside them.
        rises, falls = (sum(map(order, good, good[1:])) for order in (operator.lt, operator.gt))
        axis = max(rises, falls) > 7 and min(rises, falls) < 0.02 * len(good)
        axis = axis and bad[0] in (cells[0], cells[-len(bad)]) and not self.readings(bad[0])
        return None if 2 * len(bad) > len(cells) or titled or counted or axis else bad[0]

    def readings(self, cell: str) -> list[float]:
        """Return what a number in a title may be, first by the table's own decimal mark."""
        found = []
        for mark in (self.decimal or ".", _OTHER[self.decimal or "."]):
            with suppress(ValueError):
                found.append(Dialect(None, mark).number(cell))
        return list(dict.fromkeys(found))

    def hint(self, cell: str) -> str:
        """Return a sentence to follow a cell's refusal if its only fault is the decimal mark, else nothing."""
        mark = "comma" if self.decimal == "," else "point"
        return f" The table's decimal mark is a {mark}; use one throughout." if self.readings(cell) else ""


def _plain(cell: str) -> str:
    # Spreadsheets keep a number as text by writing ="1.5" or '1.5.
    return cell.translate(_LOOKALIKES).strip().removeprefix("=").strip("\"'")


def looks_numeric(line: str) -> bool:
    """Whether a line has digits, and nothing but what a row of numbers may have in any dialect."""
    bare = _MARKED_MISSING.sub("0", line[:2000])
    return bool(re.search(r"\d", bare)) and not _NOT_NUMERIC.search(bare[:1990])


def find_dialect(sample: list[str], above: list[str], line: int, decimal: str | None) -> Dialect:
    """Return the dialect of the rows in ``sample``, which begin at ``line`` below the lines ``above``."""
    delimiter = find_delimiter(sample)
    # Tabs and spaces may be mixed, but one space before three digits groups thousands.
    spaced = any(re.search(r"\d +[-+]?\d+[.,]\d|\d {2,}\d", row) for row in sample[:5])
    if delimiter == "\t" and spaced and not re.search(r"\d \d{3}(?!\d)", sample[0]):
        delimiter = None
    if delimiter == "," and not any('"' in row for row in sample):
        return Dialect(*_settle_commas(sample, above, line, decimal))
    return Dialect(delimiter)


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
        # "1,5 2,5" has decimal commas; in "Cu I,510.5", or within a date and time, the space is part of a cell.
        words = (
            re.search(r"[^\W\deE]|:\d\d[.\d]*,|,\d+[-/]\d", re.sub(r"(?i)nan|inf", "", line)) for line in bare
        )
        return None if mostly(_SPACED.search(line) for line in bare) and not mostly(words) else ","
    return None


def find_decimal(
    rows: Iterable[tuple[int, Sequence[str]]], delimiter: str | None, given: str | None
) -> str | None:
    """Return the decimal mark of ``rows``, which are line numbers and cells, or None if they have none.

    The ``given`` mark stands unless all numbers plainly have the other, since one option may serve several files.

    Raises
    ------
    InputError
        If a mark could as well group thousands, as in ``1,234``, and no other number settles it.
    """
    votes = {".": 0, ",": 0}
    doubtful: dict[str, tuple[int, str]] = {}
    doubtful_columns: Counter[int] = Counter()
    whole_columns: Counter[int] = Counter()
    ungrouped = False
    for line, cells in rows:
        for column, cell in enumerate(cells):
            text = cell if cell.isdigit() else _plain(cell)
            if not (cell.isdigit() or _DIGITS.fullmatch(text)):
                continue
            mark = "," if text.rfind(",") > text.rfind(".") else "."
            if mark not in text:
                whole_columns[column] += 1
                ungrouped = ungrouped or len(text.lstrip("+-")) > 3
            elif _EITHER.fullmatch(text):
                doubtful.setdefault(mark, (line, cell))
                doubtful_columns[column] += 1
            elif text.count(mark) == 1:
                votes[mark] += 1
            elif _GROUPED[_OTHER[mark]].fullmatch(text):
                votes[_OTHER[mark]] += 1
        if sum(votes.values()) > 20:
            break
    if given and (votes[given] or given in doubtful or not votes[_OTHER[given]]):
        return given
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if not doubtful:
        return None
    mark = max(doubtful, key=",".__eq__)
    # Semicolons go with decimal commas, other separators with decimal points.
    usual = (mark == ",") == (delimiter == ";")
    # Grouped counts leave their small values bare; a fixed three decimals leave none.
    mixed = (doubtful_columns & whole_columns).total()
    fixed = delimiter == ";" and not mixed
    if len(doubtful) == 1 and ((usual and mixed < 10) or ungrouped or fixed):
        return mark
    line, cell = doubtful[mark]
    raise InputError(
        f"line {line} has {cell!r}, whose {mark!r} could be a decimal mark or could group thousands. "
        + _HOW_TO_SETTLE
    )


def _settle_commas(
    sample: list[str], above: list[str], line: int, decimal: str | None
) -> tuple[str | None, str | None]:
    """Return the delimiter and decimal mark of rows in which commas are the only separator."""
    rows = [[cell.strip() for cell in row.rstrip(", \t").split(",")] for row in sample]
    width = max(map(len, rows))
    if decimal == "." or any("." in row or ", " in row for row in sample):
        return ",", None
    # "1,5e+03" is one number, and so is each line of a column in which only some have a comma.
    exponents = all(re.fullmatch(r"(-?\d,\d+[eE][-+]?\d+,?)+", row.strip()) for row in sample)
    if width <= 2 and (decimal == "," or exponents or min(map(len, rows[1:-1]), default=width) < width):
        return None, ","
    whole = [row for row in rows if len(row) > 1 and row[0].lstrip("-").isdigit() and row[1].isdigit()]
    joined = np.diff([float(f"{row[0]}.{row[1]}") for row in whole])
    steps = np.diff([int(row[0]) for row in whole])
    padded = len({len(cell) for row in rows for cell in row}) == 1
    zero_led = not padded and any(re.match(r"0\d", cell) for row in rows for cell in row[1:])
    if width > 2:
        split_axis = len(whole) > 8 and (joined > 0).all() and 0 < np.count_nonzero(steps) < len(steps)
        if decimal == "," or exponents or zero_led or (split_axis and int(whole[0][0]) >= 100):
            raise InputError(
                f"line {line} ({sample[0][:30]!r}) seems to use commas both between numbers and as the "
                'decimal mark. Save it with tabs or semicolons, or give `decimal="point"` if they are whole.'
            )
        return ",", None
    labels = [text.strip(", \t") for text in above if text.strip(", \t")][-1:]
    # One column of counts can rise throughout, but not in equal steps.
    axis = len(steps) > 1 and np.count_nonzero(steps == steps[0]) > 0.8 * len(steps) and steps[0] != 0
    if width == 1 or not whole or axis or any(text.count(",") == 1 for text in labels):
        return ",", None
    if zero_led:
        return None, ","
    raise InputError(
        f"line {line} ({sample[0][:30]!r}) could be two whole numbers or one with a decimal comma. "
        + _HOW_TO_SETTLE
    )

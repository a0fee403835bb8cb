"""Reads a text file of any size into a table: a rectangle of numbers, its titles, and the prose around it.

A line is a row of numbers or it is prose. Columns of words, such as labels and time stamps, are taken out
first. Rows of one width form a block, the largest block is the table, and the lines above it are its titles.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import limits
from ..sources import PathLike, blaming, length, open_bytes
from .dialect import (
    COMMENT,
    MISSING,
    Dialect,
    find_decimal,
    find_delimiter,
    find_dialect,
    looks_numeric,
    read_text,
    text_blocks,
)
from .titles import (
    RULE,
    SUMMARY,
    axis_kind,
    column_titles,
    is_units_row,
    left_out,
    stated_axis,
    title_cells,
    with_units,
)

_NUMBER = re.compile(r"(?!\d\d?\.\d\d?\.\d\d)[-+−]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?")
# Part of a word, a time or a date.
_WORD = re.compile(r"[^\W\d_eE]|(?<![\d.])[eE]|:|\d[-/]\d|\b\d\d?\.\d\d?\.\d")
_REMARKS = re.compile(r"(?i)(remark|note|comment)s?")
_TITLE_LINES = 3
_SAMPLE_LINES = 400


@dataclass(frozen=True)
class Table:
    """A rectangle of numbers.

    Attributes
    ----------
    values
        ``[line, column]``; NaN for an empty cell.
    labels
        The title of each column, or an empty text.
    prose
        The lines of text above and below.
    notes
        What the user should be told, such as numbers that were passed over.
    has_words
        Whether columns of words stood beside the numbers.
    axis_title
        What the prose, or the label of the first line, says of the axis: ``"1/cm"``, ``"Wavelength (Å)"``.
    """

    values: NDArray[Any]
    labels: tuple[str, ...]
    prose: list[str]
    notes: list[str]
    dialect: Dialect
    has_words: bool
    axis_title: str


@dataclass(frozen=True)
class Cells:
    """The rows of any table, as ``(line number, cells)``. Parse a cell with ``dialect.number``."""

    rows: list[tuple[int, list[str]]]
    dialect: Dialect


def read_table(path: PathLike, *, decimal: str | None = None) -> Table:
    """Return the one table of numbers in a text file, in float64.

    Parameters
    ----------
    decimal
        ``"."`` or ``","``. None: found from the numbers, and an ``InputError`` if they leave it open.
    """
    with blaming(path), open_bytes(path) as file:
        table = Sheet(file, decimal).table()
    return replace(table, values=table.values.astype(np.float64))


def read_cells(path: PathLike, *, decimal: str | None = None) -> Cells:
    """Return every row of a small table of words and numbers, less blank lines and ``#`` comments.

    A row of units is taken into the titles above it.
    """
    skipped = re.compile(rf"{RULE.pattern}$|\s*(#(?!N/A|[A-Z/0]+[!?])|sep=.$)")
    lines = {n: line for n, line in enumerate(read_text(path).split("\n"), 1) if not skipped.match(line)}
    dialect = Dialect(find_delimiter([line for line in lines.values() if re.search(r"\d", line)][:1000]))
    rows: list[tuple[int, list[str]]] = []
    with blaming(path):
        for number, line in lines.items():
            cells, titles = dialect.split(line), rows[-1][1] if rows else []
            titled = sum(map(bool, titles)) > 1 and not any(re.match(r"\W*\d", cell) for cell in titles)
            if titled and is_units_row(cells):
                if dialect.delimiter is None and len(cells) != len(titles):
                    raise InputError(
                        f"line {number} has {len(cells)} units under {len(titles)} titles. Put each in its "
                        "title, like 'wavelength(nm)', or separate the cells with tabs."
                    )
                titles[:] = with_units(titles, cells)
            elif any(cells):
                rows.append((number, cells))
        given = Dialect(None, decimal).decimal
        return Cells(rows, replace(dialect, decimal=find_decimal(rows, dialect.delimiter, given)))


@dataclass
class Block:
    """Consecutive rows of numbers. They belong together while each has a cell for every value of the longest.

    Attributes
    ----------
    line, above
        The number of its first line, and the lines of prose above that.
    width, fewest_cells, margin
        The cells up to the last that any row fills; those of the shortest row; the empty ones at the left.
    parts, rows
        The rows that are packed into arrays, and those that are not yet.
    """

    line: int
    above: list[str]
    width: int
    fewest_cells: int
    margin: int
    parts: list[NDArray[Any]] = field(default_factory=list)
    rows: list[list[float]] = field(default_factory=list)

    def pack(self, values: NDArray[np.float64] | None = None) -> None:
        """Keep ``values``, or else the waiting rows, in single precision if that loses nothing."""
        if values is None:
            values = np.array([row + [math.nan] * (self.width - len(row)) for row in self.rows], ndmin=2)
            self.rows = []
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        if values.size:
            self.parts.append(single if np.array_equal(single, values, equal_nan=True) else values)

    @cached_property
    def values(self) -> NDArray[Any]:
        self.pack()
        end = sum(map(len, self.parts))
        values = np.empty((end, self.width), np.result_type(*{part.dtype for part in self.parts}))
        # Each part is freed once it is copied, so that a large table is not held twice.
        while self.parts:
            part = self.parts.pop()
            rows, end = values[end - len(part) : end], end - len(part)
            rows[:, : part.shape[1]], rows[:, part.shape[1] :] = part, np.nan
        return values[:, self.margin :]


class Sheet:
    """A text file, as ``blocks`` of numbers and the ``footer`` below them. ``decimal`` None: find it."""

    def __init__(self, file: IO[bytes], decimal: str | None = None) -> None:
        self.blocks: list[Block] = []
        self.footer: list[str] = []
        self.dialect, self._given = Dialect(None), Dialect(None, decimal).decimal
        self._words: _WordColumns | None = None
        self._open: Block | None = None
        # By their number of cells: lines that passed for prose, but are spoilt rows if a table is as wide.
        self._spoilt: dict[int, InputError] = {}
        self._lines = self._numbers = self._breaks = self._prose_characters = 0
        self._last_lines = [""]
        size = length(file)
        for piece in _pieces(file):
            self._add(piece)
            # A file that is on course to pass a limit by far is refused without reading the rest.
            ahead = max(1, size / file.tell() / 1.5)
            if self._numbers * ahead > limits.TEXT_VALUES or self._lines * ahead > limits.TEXT_LINES:
                raise InputError(
                    f"it is too large for a text file: the limit is {limits.TEXT_VALUES:,} numbers in "
                    f"{limits.TEXT_LINES:,} lines."
                )
        if not self.blocks and not self.footer:
            raise InputError("it is empty.")
        if not self.blocks:
            raise next(iter(self._spoilt.values()), None) or InputError(
                f"it holds no table of numbers: every line has text, like {self.footer[-1][:60]!r}."
            )
        if self._open and self._last_lines[-1] and (mark := self.dialect.delimiter) in (",", ";"):
            ends = [line.rstrip().endswith(mark) for line in self._last_lines if line.strip()]
            if len(ends) > 2 and all(ends[:-1]) and not ends[-1]:
                raise InputError(f"it is cut off: line {self._lines + 1} lacks the ending of the others.")

    @property
    def prose(self) -> list[str]:
        return [line for block in self.blocks for line in block.above] + self.footer

    def table(self) -> Table:
        """Return the largest block, provided that any other is only its titles, or a stray number or two."""
        place = max(range(len(self.blocks)), key=lambda index: self.blocks[index].values.size)
        body = self.blocks[place]
        width = body.values.shape[1]
        labels = column_titles(body.above, self.dialect, width, body.margin)
        notes = list(dict.fromkeys(self._words.notes)) if self._words else []
        for index, block in enumerate(self.blocks):
            rows, columns = block.values.shape
            # A row of numbers as titles lacks the corner, or has a row of units below it.
            heads = index == place - 1 and rows == 1 and (not body.above or is_units_row([*labels]))
            if (
                heads
                and columns == width - 1
                and all(column_titles(block.above, self.dialect, width, block.margin))
            ):
                raise InputError(f"line {block.line} has {columns} number(s) under {width} titles.")
            fits = columns == width - 1 > 1 or max(7, width / 2) < columns <= width
            small = rows <= 2 and 2 * columns <= min(width, 6)
            if heads and fits and len(set(np.sign(np.diff(block.values[0]))) - {0}) == 1:
                labels = tuple(
                    with_units([""] * (width - columns) + [f"{x:.10g}" for x in block.values[0]], [*labels])
                )
            elif small and (index < place or self.blocks[place + 1].above):
                notes.append(f"line {block.line} was passed over as a title or footer.")
            elif index != place:
                raise self._misfit(index if index > place else index + 1)
        if self._last_lines[-1] and not self.footer:
            notes.append("it ends without a line break; if it was cut off, its last number is incomplete.")
        title = (self._words and self._words.corner) or stated_axis(self.prose)
        dialect = replace(self.dialect, decimal=self.dialect.decimal or self._given)
        return Table(body.values, labels, self.prose, notes, dialect, self._words is not None, title)

    def _misfit(self, index: int) -> InputError:
        block = self.blocks[index]
        (rows, found), expected = block.values.shape, self.blocks[index - 1].values.shape[1]
        if block.above:
            text = block.above[0][:40]
            return InputError(f"the text {text!r} before line {block.line} interrupts its table of numbers.")
        cut = block is self.blocks[-1] and found < expected and rows == 1
        ending = "; the file seems cut off." if cut else "."
        return InputError(
            f"line {block.line} has {found} number(s), but the line before has {expected}{ending}"
        )

    def _add(self, piece: str) -> None:
        """Add whole lines of the file."""
        first, lines = self._lines + 1, piece.split("\n")
        self._lines += len(lines) - 1
        if piece.isspace():
            self._last_lines = lines[-1:]
            return
        if not self.blocks and not self._words:
            self._words = _WordColumns.find(lines, first)
        if self._words:
            lines = [self._words.remove(number, line) for number, line in enumerate(lines, first)]
        self._last_lines = lines[-4:]
        if not self.blocks and (sample := list(islice(filter(looks_numeric, lines), _SAMPLE_LINES))):
            above = lines[: lines.index(sample[0])]
            self.dialect = find_dialect(sample, above, first + len(above), self._given)
        # Whole numbers may go on for long before the first decimal mark.
        if self.dialect.decimal is None and self.dialect.has_mark(piece):
            marked = (line for line in lines if self.dialect.has_mark(line))
            if any(map(looks_numeric, marked)):
                rows = ((n, self.dialect.split(x)) for n, x in enumerate(lines, first) if looks_numeric(x))
                mark = find_decimal(rows, self.dialect.delimiter, self._given)
                self.dialect = replace(self.dialect, decimal=mark)
        values = None if lines[-1] else self.dialect.plain_numbers(lines)
        if values is not None and (not self._open or self._open.width == values.shape[1]):
            start = next(number for number, line in enumerate(lines, first) if line.strip())
            self._block_for(start, values.shape[1], values.shape[1], 0).pack(values)
            self._numbers += values.size
            return
        for number, line in enumerate(lines, first):
            if line.strip():
                self._add_line(number, line, unfinished=number > self._lines)
        if self._open:
            self._open.pack()

    def _add_line(self, number: int, line: str, *, unfinished: bool) -> None:
        cells = self.dialect.split(line)
        if not (used := [place for place, cell in enumerate(cells) if cell]):
            return
        try:
            row = self.dialect.numbers(cells[: used[-1] + 1])
        except ValueError:
            self._add_prose(number, line, cells[used[0] : used[-1] + 1], unfinished=unfinished)
        else:
            # In a file that ends without a line break, a last separator is where it was cut.
            self._block_for(number, len(row), len(row if unfinished else cells), used[0]).rows.append(row)
            self._numbers += len(row)

    def _add_prose(self, number: int, line: str, cells: list[str], *, unfinished: bool) -> None:
        if not COMMENT.match(line):
            if bad := self.dialect.spoilt_cell(cells):
                hint = self.dialect.hint(bad)
                error = InputError(f"line {number} has {bad[:40]!r} where a number should be.{hint}")
                if self._open and (len(cells) == self._open.width or unfinished):
                    raise error
                self._spoilt.setdefault(len(cells), error)
            self._open = None
        self.footer.append(line)
        self._prose_characters += len(line)
        self._count_break()

    def _block_for(self, number: int, width: int, cells: int, margin: int) -> Block:
        """Return the block that a row continues or begins."""
        block = self._open
        if block and max(block.width, width) <= min(block.fewest_cells, cells):
            block.width, block.fewest_cells = max(block.width, width), min(block.fewest_cells, cells)
            block.margin = min(block.margin, margin)
            return block
        self._count_break()
        if width - margin in self._spoilt:
            raise self._spoilt[width - margin]
        if self.blocks:
            self.blocks[-1].pack()
        self._open, self.footer = Block(number, self.footer, width, cells, margin), []
        self.blocks.append(self._open)
        return self._open

    def _count_break(self) -> None:
        self._breaks += 1
        if self._breaks > limits.PROSE_LINES or self._prose_characters > limits.HEADER_BYTES:
            raise InputError(
                f"it is not a table of numbers: its other text passes the limit of {limits.PROSE_LINES:,} "
                f"lines or {limits.size(limits.HEADER_BYTES)}."
            )


def _pieces(file: IO[bytes]) -> Iterator[str]:
    """Yield the text in whole lines. The first piece has enough to show the layout, even if they are long."""
    blocks, head = filter(None, text_blocks(file, limits.TEXT_BYTES)), ""
    while head.count("\n") < 4 * _TITLE_LINES and (block := next(blocks, "")):
        head += block
    if head:
        yield head
    yield from blocks


@dataclass(frozen=True)
class _WordColumns:
    """The ``places`` of cells that hold words. From the cell ``end`` on, a line is free text."""

    dialect: Dialect
    places: frozenset[int]
    end: int | None
    first_row: int
    corner: str
    notes: list[str]

    @classmethod
    def find(cls, lines: list[str], first: int) -> "_WordColumns | None":
        """Find the columns that hold more words than numbers, among ``lines`` numbered from ``first``."""
        texts = {n: x for n, x in enumerate(lines) if re.search(r"\d", x) and not COMMENT.match(x)}
        worded = [n for n, line in texts.items() if _WORD.search(line, 0, 2000) or _WORD.search(line[-200:])]
        heads = [line.lstrip("#% ") for line in lines[:100] if _REMARKS.search(line)]
        if len(texts) < 2 or not (worded or heads):
            return None
        if not (picked := _typical_rows(texts)):
            return None
        sample = [texts[n] for n in picked]
        spaced = all(re.match(r"\s*-?[\d.]+(,\d+)? +-?\d[^\s,]*(,\d+)?(\s|$)", line) for line in sample)
        dialect = Dialect(None if (mark := find_delimiter(sample)) == "," and spaced else mark)
        # A remark may be a number, too.
        titles = (title for line in heads for title in enumerate(title_cells(line, dialect)))
        remarks = {place for place, title in titles if place > 1 and _REMARKS.fullmatch(title)}
        if not remarks and not any(any(map(_NUMBER.fullmatch, dialect.split(texts[n]))) for n in worded):
            return None
        numbers, words = {}, {}
        for n in sorted({*picked, *worded[:_SAMPLE_LINES], *islice(texts, 2 * _TITLE_LINES)}):
            cells = dialect.split(texts[n])
            numbers[n] = {place for place, cell in enumerate(cells) if _NUMBER.fullmatch(cell)} - remarks
            words[n] = {
                place for place in set(range(len(cells))) - numbers[n] if not _is_missing(cells[place])
            }
        votes = Counter(place for n in picked for place in numbers[n])
        most = max(votes.values(), default=0)
        usual = {place for place, count in votes.items() if 2 * count > most}
        # Beside long spectra, a column with a word as its title may mix numbers and words: 5, 7, <LOD.
        wide = [n for n, own in numbers.items() if len(own) > max(len(texts), len(usual) / 2, 7)]
        for place in {place for n in wide[1:] for place in words[n] & words[wide[0]]}:
            if not axis_kind(dialect.split(texts[wide[0]])[place]):
                usual.discard(place)
                numbers = {n: own - {place} for n, own in numbers.items()}
        last, body = max(usual, default=0), []
        for n, own in numbers.items():
            # After a word at the end of a row anything may follow, such as a setting's value.
            free = min((place for place in words[n] if place > last), default=math.inf)
            own = {place for place in own if place < free}
            if 2 * len(own) > len(usual) and own <= usual and not words[n] & usual:
                body.append(n)
        places = frozenset(place for n in body for place in words[n])
        # One row is evidence only if it is long, and below titles that have no number over its words.
        alone = len(body) == 1 and (
            len(usual) < 8 or any(len(own) > 7 and own & places for own in numbers.values())
        )
        # Short lines that begin with words and with numbers in turn are prose, broken over several lines.
        plain = sum(map(looks_numeric, lines[body[0] : body[-1]])) if 0 in places and len(usual) < 8 else 0
        if alone or not places or 2 * plain > len(body):
            return None
        end = min(places - set(range(last)), default=None)
        start = next(n for n in texts if n in body or n not in numbers)
        above = title_cells(next(filter(str.strip, lines[:start][::-1]), ""), dialect)
        named = [place for place in sorted(places) if place <= (end or place)]
        note = left_out(above if len(above) > len(usual) else [], named, "words, not numbers")
        firsts = (cell for line in lines[start : start + 2] for cell in dialect.split(line)[: min(usual)])
        corner = next((cell for cell in firsts if axis_kind(cell) in ("wavelength", "spectral")), "")
        return cls(dialect, places, end, first + start, corner, [note])

    def remove(self, number: int, line: str) -> str:
        """Return a row, or a line of titles, without these columns."""
        if number < self.first_row - _TITLE_LINES or COMMENT.match(line):
            return line
        mark = self.dialect.delimiter or " "
        cells = title_cells(line, self.dialect)
        if number < self.first_row and looks_numeric(line) and 0 in self.places and cells[0]:
            # Numbers as titles, with no corner above the words.
            return line
        label = "".join(cells[:1]) if number > self.first_row and 0 in self.places else ""
        if SUMMARY.fullmatch(label) or (label.lower() in ("std", "sd") and len(self.notes) > 1):
            self.notes.append(f"it was read without its line {label!r} (a summary of the others).")
            return ""
        kept = (cell for place, cell in enumerate(cells[: self.end]) if place not in self.places)
        return mark.join(f'"{cell}"' if mark in cell else cell for cell in kept)


def _is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or bool(re.fullmatch(r"(?i)[-+]?inf(inity)?|=.*", cell))


def _typical_rows(lines: dict[int, str]) -> list[int]:
    """Return some of the numbers of the ``lines`` that are rows of data, or none if all are prose.

    Rows begin alike, unlike the lines of a header, and they hold a good part of the digits.
    """
    shapes: defaultdict[str, list[int]] = defaultdict(list)
    digits = {
        n: sum(map(str.isdigit, lines[n][:2000])) for n in list(lines)[:: 1 + len(lines) // _SAMPLE_LINES]
    }
    for n in digits:
        shapes[re.sub(r"\d[-+\d.,;|\s]*", "0", re.sub(r"[^\W\d]+", "a", lines[n][:200].strip()))[:6]].append(
            n
        )
    groups = (group for group in shapes.values() if 4 * sum(digits[n] for n in group) > sum(digits.values()))
    rows = max(groups, key=lambda group: (len(group), group[-1]), default=[])
    # The first may be the titles.
    return rows[1:][-20:] or rows

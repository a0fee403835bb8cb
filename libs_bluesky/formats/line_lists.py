"""Reads lists of spectral lines: plain tables, and the NIST Atomic Spectra Database's export as saved."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from ..diagnostics.lines import (
    ACCURACY_GRADES,
    IONIZATION_ENERGIES,
    LINE_SETS,
    MAX_LISTED,
    Line,
    set_name,
    vacuum_to_air,
)
from ..errors import InputError
from .element_lines import element_name
from .sources import PathLike, blaming
from .text.dialect import Dialect
from .text.tables import Cells, read_cells
from .text.titles import energy_scale, rate_scale, split_title, wavelength_scale

# The names that a column may have, as `split_title` gives them.
_WAVELENGTH = r"(air|vac|vacuum)?((obs|ritz|observed)?(wl|wavelength|lambda)(air|vac|vacuum)?)?"
_COLUMNS = {
    "wavelength": _WAVELENGTH,
    "probability": r"a|aki|aul|aji|aij|(transition)?probability|einsteina",
    "strength": r"ga|gaki|gkaki|gka",
    "weight": r"g|g(k|u|up|upper)|upperg|(upper|statistical)?weight",
    "j": r"j(k|u|up|upper)|upperj",
    "energy": r"e|e(k|u|up|upper)|(upper)?(level)?energy|energyupper|upper(e|level)",
    "accuracy": r"acc|accuracy|grade",
    "stark_width": r"stark(width|fwhm)?",
    "stark_exponent": r"(stark)?exponent",
    "stark_accuracy": r"stark(acc|accuracy|error)",
    "species": r"species|spectrum|ion",
    "element": r"element",
    "stage": r"spnum",
}
_STAGES = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X")
# NIST brackets values that are not from experiment, and marks doubtful ones and those with an unknown offset.
_MARKS = re.compile(r"^[(\[]|(?:[)\]?*+†]|&dagger;|\+[a-z])+$")
_NIST_MARKS = re.compile(_MARKS.pattern + r"|(?<=\d)[a-z]\W*$")


def named_set(text: str) -> str | None:
    """Return the name of the built-in set or the element that ``text`` means, or None if it is a file's."""
    return set_name(text) or (None if Path(text).is_file() else element_name(text))


def read_lines(path: PathLike, *, species: str | None = None, decimal: str | None = None) -> tuple[Line, ...]:
    """Return the lines in a table, with wavelengths in air.

    Parameters
    ----------
    path
        A text table with titled columns.
    species
        Such as ``"Fe I"``, or ``"Fe"`` for the atom and its ion. Needed if the table holds any others.
    decimal
        ``"."`` or ``","``, for a file whose numbers leave it open.
    """
    if not Path(path).exists():
        raise InputError(
            f"There is no line list {str(path)!r}. Built in: {', '.join(LINE_SETS)}; or name an element."
        )
    cells = read_cells(path, decimal=decimal)
    with blaming(path):
        listed = list(dict.fromkeys(_rows(cells)))
        if not listed:
            raise InputError("it lists no line with a transition probability, upper weight and upper energy.")
        plotted = Counter(name for name, line in listed if line.energy is not None and name)
        names = ", ".join(name for name, _ in plotted.most_common(12))
        wanted = set(plotted) if species is None else _stages(species) & plotted.keys()
        if species is not None and plotted and not wanted:
            raise InputError(f"it holds no lines of {species!r}, only of {names}.")
        element = min(wanted, default="").partition(" ")[0]
        if len(wanted) > 1 and wanted != _stages(element):
            raise InputError(
                f"it holds lines of {names}. A Boltzmann plot is of one, or of an atom and its ion: "
                "choose with `species=`."
            )
        ion = f"{element} II" if len(wanted) > 1 else None
        # Another species' line can still give a density, or be fitted as a neighbour.
        lines = tuple(
            replace(line, charge=1, ionization_energy=IONIZATION_ENERGIES[element])
            if name == ion
            else line
            if name in wanted or not name
            else replace(line, probability=None, weight=None, energy=None)
            for name, line in listed
            if name in wanted or not name or line.energy is None or line.stark_width is not None
        )
        if len(lines) > MAX_LISTED:
            raise InputError(
                f"it lists {len(lines):,} lines; the limit is {MAX_LISTED:,}. Export a narrower range."
            )
        return lines


def _rows(cells: Cells) -> Iterator[tuple[str, Line]]:
    """Yield each line with its species. NIST repeats the titles where its wavelengths change medium."""
    header = None
    for number, row in cells.rows:
        row = [" ".join(cell.removeprefix("=").strip('"').split()) for cell in row]
        try:
            if found := _Header.of(row, cells.dialect):
                header = found
            elif header is not None and (line := header.line(row)):
                yield header.species(row), line
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    if header is None:
        raise InputError(
            "no row titles its columns. A line list needs titles such as: wavelength (nm), A (1/s), g upper, "
            "E upper (eV). From NIST, choose the CSV or tab-delimited format."
        )


@dataclass(frozen=True)
class _Header:
    """``columns`` maps each quantity to the places that may hold it, in order of preference."""

    titles: list[str]
    columns: dict[str, list[int]]
    dialect: Dialect

    @classmethod
    def of(cls, row: list[str], dialect: Dialect) -> "_Header | None":
        if not any(re.search(r"(?i)wl|wavel|lambda|λ|^(air|vac)", cell) for cell in row):
            return None
        names = [split_title(cell)[0] for cell in row]
        columns = {
            quantity: places
            for quantity, pattern in _COLUMNS.items()
            if (places := [i for i, name in enumerate(names) if name and re.fullmatch(pattern, name)])
        }
        if "wavelength" not in columns or (len(columns) == 1 and len(row) < 3):
            return None
        columns["wavelength"].sort(key=lambda place: "ritz" in names[place])
        needed = {
            "the transition probability (A or Aki)": {"probability", "strength"},
            "the upper level's weight (g upper, g_k or J_k)": {"weight", "j", "strength"},
            "the upper level's energy (E upper or Ek)": {"energy"},
        }
        missing = [name for name, kinds in needed.items() if not kinds & columns.keys()]
        if missing and not (len(missing) == len(needed) and "stark_width" in columns):
            raise InputError(f"no column gives {' or '.join(missing)}.")
        for quantity, places in columns.items():
            if len({names[place] for place in places}) < len(places) and quantity not in (
                "wavelength",
                "energy",
            ):
                raise InputError(f"several columns are titled {row[places[0]]!r}.")
        return cls(row, columns, dialect)

    @property
    def is_nist(self) -> bool:
        return any("_wl_" in self.titles[place].lower() for place in self.columns["wavelength"])

    def line(self, row: list[str]) -> Line | None:
        """Return the row's line, or None for a row of prose or one of NIST's without atomic data."""
        if not any(re.match(r"[\W_]*\d", cell) for cell in row[1:]) and not re.fullmatch(r"[\d.,]+", row[0]):
            return None
        if any(row[len(self.titles) :]):
            raise InputError(f"it has {len(row)} cells under {len(self.titles)} titles.")
        wavelength, title = self._number(row, "wavelength")
        if math.isnan(wavelength):
            if self.is_nist:
                return None
            raise InputError("it has no wavelength.")
        wavelength *= wavelength_scale(title)
        if not split_title(title)[1] and wavelength > 1800:
            raise InputError(f"{wavelength:g} does not seem to be in nm. Put the unit in the column's title.")
        data: dict[str, Any] = self._atomic(row)
        if any(map(math.isnan, data.values())):
            if self.is_nist:
                return None
            data = {name: value for name, value in data.items() if not math.isnan(value)}
        width, width_title = self._number(row, "stark_width")
        others = {
            "accuracy": self._accuracy(row, "accuracy"),
            "stark_width": width * wavelength_scale(width_title),
            "stark_exponent": self._number(row, "stark_exponent")[0],
            "stark_accuracy": self._accuracy(row, "stark_accuracy"),
        }
        data |= {name: value for name, value in others.items() if not math.isnan(value)}
        if "vac" in title.lower():
            wavelength = vacuum_to_air(wavelength)
        try:
            return Line(round(wavelength, 6), **data)
        except InputError:
            # Far outside any spectrometer's range, or with a level whose energy has an unknown offset.
            if self.is_nist:
                return None
            raise

    def species(self, row: list[str]) -> str:
        stage = self._text(row, "stage")[0]
        return _species(self._text(row, "species")[0] or f"{self._text(row, 'element')[0]} {stage}")

    def _atomic(self, row: list[str]) -> dict[str, float]:
        energy, energy_title = self._number(row, "energy")
        weight = self._number(row, "weight")[0]
        if math.isnan(weight) and (j := self._text(row, "j")[0]):
            fraction = re.fullmatch(r"\d+/2", j)
            weight = 2 * (float(Fraction(j)) if fraction else self._number(row, "j")[0]) + 1
        probability, title = self._number(row, "probability")
        if math.isnan(probability):
            probability, title = self._number(row, "strength")
            # Only the product matters.
            weight = 1.0 if math.isnan(weight) and not math.isnan(probability) else weight
            probability /= weight or math.nan
        return {
            "probability": probability * rate_scale(title),
            "weight": weight,
            "energy": energy * energy_scale(energy_title),
        }

    def _accuracy(self, row: list[str], quantity: str) -> float:
        text, title = self._text(row, quantity)
        grade = text.upper().rstrip("'′")
        if grade in ACCURACY_GRADES:
            return ACCURACY_GRADES[grade]
        return self._number(row, quantity)[0] / (100 if "%" in text + title else 1)

    def _text(self, row: list[str], quantity: str) -> tuple[str, str]:
        """Return the first cell that gives ``quantity``, and its column's title."""
        places = (
            place for place in self.columns.get(quantity, ()) if place < len(row) and row[place].strip("-–")
        )
        return next(((row[place], self.titles[place]) for place in places), ("", ""))

    def _number(self, row: list[str], quantity: str) -> tuple[float, str]:
        text, title = self._text(row, quantity)
        try:
            return self.dialect.number(
                (_NIST_MARKS if self.is_nist else _MARKS).sub("", text.rstrip("% "))
            ), title
        except ValueError:
            if self.is_nist:
                return math.nan, title
            raise InputError(
                f"{text[:40]!r}, under {title!r}, is not a number.{self.dialect.hint(text)}"
            ) from None


def _stages(species: str) -> set[str]:
    """Return the species that a name means: an element's symbol means its atom and its ion."""
    element, _, stages = (element_name(species) or "").partition(" ")
    return {f"{element} I", f"{element} II"} if stages == "I+II" else {_species(species)}


def _species(text: str) -> str:
    """Return ``fe1``, ``Fe 1`` or ``FeI`` as "Fe I"."""
    found = re.fullmatch(
        r"([A-Za-z][a-z]?)[ _]*([IVX]+|\d+)|([A-Za-z]{1,2})[ _]+([IVXivx]+|\d+)", text.strip()
    )
    if not found:
        return text.strip()
    element, stage = (part for part in found.groups() if part)
    if stage.isdigit() and 1 <= int(stage) <= len(_STAGES):
        stage = _STAGES[int(stage) - 1]
    return f"{element.capitalize()} {stage.upper()}"

"""What the titles of a table's columns say: which quantity, in which unit."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, Literal

from ...diagnostics.lines import EV_NM
from ...errors import InputError
from ...units import parse_time
from .dialect import Dialect

_TO_NM = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("å", "a", "aa", "a°", "ang", "angst"), 0.1),
    **dict.fromkeys(("um", "μm", "micron", "micrometer", "micrometre"), 1e3),
    "pm": 1e-3,
    "m": 1e9,
}
Kind = Literal["wavelength", "spectral", "position", "index"]
"""What an axis measures. "spectral" is a wavenumber or an energy; "index" numbers the pixels."""

_AXIS_TITLES: dict[Kind, str] = {
    "spectral": r"wave ?number|raman|cm\^?-1|1/cm|\bev\b|\bthz\b",
    "wavelength": r"wave ?l|^wave\b|wellenl|longueur d|lambda|λ|\bwl\b|(?<![a-z])(nm|å|ang|[aå]ngstr\w*|nanomet\w*)\b",
    "index": r"^(index|idx|rows?|no\.?|#|([xy] ?\W)?(pixels?|px|channel)[ _]?(n[or]\.?|\W)?)$|pixel.?(num|index)",
    "position": r"position|^pos\b|height|distance|radius|(?<![a-z])(mm|[uµμ]m)\b",
}
# "Intensity at 510 nm" and "0.5 mm" title counts.
COUNTS = re.compile(r"(?i)intens|counts|signal|emissi|radian|(?<![a-z])(?<![a-z][_.])\d ?(nm|å|mm|[uµμ]m)\b")
# Not "std" alone, which also labels a standard sample.
_SPREADS = r"(min|max)(imum)?|std?[._ ]*(dev|err)[.a-z]*|%?rsd|cv|snr|var(iance)?"
SPREAD, SUMMARY = (
    re.compile(rf"(?i)(\D*[ _.])?({statistics})([ _.]\D*| of .*| ?\(.*)?")
    for statistics in (_SPREADS, f"mean|median|avg|average|sum|total|{_SPREADS}")
)
# Horiba's LabSpec, OceanView, JCAMP and WITec name the axis in a setting. A lone title may do so too.
_STATED_AXIS = re.compile(
    r"(?i)\W*(?:(?:axisunit\[1\]|x[- ]?axis ?(?:mode|unit)s?|x ?units?)\s*[:=;]\W*(.+?)\W*$|range (\(.+\))="
    r"|((?:wavelength|lambda|λ) ?[(\[]\S+[)\]])\W*$)"
)
_TO_EV = {"ev": 1.0, "cm-1": EV_NM * 1e-7, "1/cm": EV_NM * 1e-7, "ry": 13.605693123}
_BRACKETED = re.compile(r"[(\[](.*)[)\]]")
_TRAILING = re.compile(
    r"[\s_/,]+(?:in )?(nm|å|aa|ang|[aå]ngstr\w+|[uμp]m|microns?"
    r"|ev|cm\^?-1|1/cm|(?:(?:10\^?|1e)\d+ ?)?(?:s\^?-1|1/s)|%)$"
)
_UNIT = re.compile(r"[uμmc]m|px|pixels?|counts?|cts|a\.? ?u|arb.*|[pnuμm]s|ev|cm\^?-1|1/cm|.*(s\^?-1|/s)|%")
_NAME = re.compile(r"(?i)wave|lambda|λ|position|intensity")
_BRACKETS = re.compile(r"[(\[].*[)\]]|-*")
# A line drawn under the titles, or a row of units that are all dashes.
RULE = re.compile(r"[-–=_ \t,;|]*")
_WORDS = re.compile(r"\S+(?:\s+[(\[][^)\]]*[)\]]|(?<=\d)\s+[pnuµμm]s\b)?")


def column_titles(above: list[str], dialect: Dialect, width: int, margin: int) -> tuple[str, ...]:
    """Return the title of each column from the lines ``above`` a table that has ``margin`` empty columns.

    Origin and AvaSoft write the titles, then a row of units, then perhaps one of comments. These are joined.
    """
    lines = ["", "", "", *(line.lstrip("#% ") for line in above if not RULE.fullmatch(line))]
    third, second, last = (_title_row(line, dialect, width, margin) if line else [] for line in lines[-3:])
    titles, comments = last if len(last) == width else [""] * width, list[str]()
    if len(second) == width and all(second) and last and (not last[0] or all(map(_BRACKETS.fullmatch, last))):
        titles, comments = second, last
    for names, units, below in ((third, second, last), (second, last, [])):
        named = len(names) == width and sum(map(bool, names)) >= min(width, 2)
        if named and is_units_row(units) and not is_units_row(names):
            titles, comments = with_units(names, units), below
    return tuple(" ".join(pair).strip() for pair in zip_longest(titles, comments, fillvalue=""))


def _title_row(line: str, dialect: Dialect, width: int, margin: int) -> list[str]:
    cells = dialect.split(line)
    # "X (µm)=  12.5" is a setting.
    if len(cells) == 2 and cells[0].endswith("="):
        return []
    if dialect.delimiter is None:
        cells = cells if len(cells) == width else title_cells(line, dialect)
        return cells if len(cells) == width else []
    if dialect.delimiter == "," and any(cells[width:]):
        cells = dialect.split(re.sub(r"(?<=\d),(?=\d{3} ?[pnuµμm]s)", "", line))
    if not any(cells[:margin]):
        cells = cells[margin:]
    while len(cells) > width and not cells[0] and any(cells[width:]):
        cells.pop(0)
    # Titles to spare are those of empty columns at the end.
    return cells[:width]


def column_names(titles: Sequence[str], places: Any) -> str:
    """Return words such as ``columns 'Time', 2``, for a message. ``places`` count from 0."""
    names = [repr(titles[p]) if any(titles[p : p + 1]) else str(p + 1) for p in places[:8]]
    return (
        ("columns " if len(places) > 1 else "column ")
        + ", ".join(names)
        + (", ..." if len(places) > 8 else "")
    )


def left_out(titles: Sequence[str], places: Any, reason: str) -> str:
    return f"it was read without its {column_names(titles, places)} ({reason})."


def title_cells(line: str, dialect: Dialect) -> list[str]:
    """Split a line of titles. Where spaces separate them, a unit stays with what it follows."""
    return _WORDS.findall(line) if dialect.delimiter is None and '"' not in line else dialect.split(line)


def is_units_row(cells: list[str]) -> bool:
    """Whether ``cells`` are units, as Origin and AvaSoft put them in a row below the titles."""
    units = [_plain(cell).strip("()[]. ") for cell in cells]
    known = any(_UNIT.fullmatch(unit) or (unit != "a" and _singular(unit) in _TO_NM) for unit in units)
    numbers = any(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", unit) and unit != "1" for unit in units)
    return (known or units[:1] == ["a"]) and not numbers and not any(map(_NAME.search, units))


def with_units(titles: list[str], units: list[str]) -> list[str]:
    """Return each title with the unit below it in brackets, unless it has one."""
    bare = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit) for unit in units] + [""] * len(titles)
    return [
        f"{title} ({unit})".strip() if unit.strip("-–1") and not split_title(title)[1] else title
        for title, unit in zip(titles, bare, strict=False)
    ]


def axis_kind(title: str) -> Kind | None:
    """Return the kind of axis that ``title`` names, if any."""
    if not title or COUNTS.search(title):
        return None
    return next((kind for kind, words in _AXIS_TITLES.items() if re.search(words, title.lower())), None)


def stated_axis(prose: list[str]) -> str:
    """Return the title or unit of the spectral axis, if a line of ``prose`` gives it."""
    found = (_STATED_AXIS.match(line, 0, 200) for line in prose)
    titles = (
        _plain("".join(match.groups(""))).replace("^", "").replace("_", " ") for match in found if match
    )
    return next(filter(axis_kind, titles), "")


def _plain(title: str) -> str:
    text = re.sub(r"[⁰¹²³⁴-⁹⁻]+", r"^\g<0>", title.strip().strip('="'))
    return unicodedata.normalize("NFKC", text).lower().replace("−", "-").replace("λ", "lambda")


def _singular(unit: str) -> str:
    if re.match(r"[aå]ngstr", unit):
        return "å"
    return unit.rstrip(".").removesuffix("s") if len(unit) > 3 else unit


def split_title(title: str) -> tuple[str, str]:
    """Return a title's name, as lower-case letters and digits, and its unit: ``("ek", "cm-1")``."""
    text = _plain(title)
    found = _BRACKETED.search(text) or _TRAILING.search(text)
    name, unit = (text[: found.start()] + text[found.end() :], found[1]) if found else (text, "")
    if medium := re.search(r"\bair\b|\bvac(uum)?\b", unit):
        name, unit = name + medium[0], unit.replace(medium[0], "").strip(" ,()[]")
    return re.sub(r"[\W_]", "", name), unit.replace("^-", "-").strip()


def wavelength_scale(title: str) -> float:
    """Return what turns the column into nm, which is also what a title without a unit means."""
    return _scale(title, _TO_NM)


def wavelength_unit(title: str) -> float | None:
    """Return the size in nm of a unit anywhere in ``title``, or None if it has none."""
    text = _plain(title)
    # A lone letter is a unit only where a unit is expected.
    words = re.findall(
        r"[^\W\d_]{2,}|å|(?<=[(\[/])\s*[am]\b|(?<=\bin )[am]\b|(?<=_)a$|(?<=^wavelength )a$", text
    )
    return next((_TO_NM[unit] for word in words if (unit := _singular(word.strip())) in _TO_NM), None)


def time_unit(title: str) -> float | None:
    """Return the size in ns of the unit in ``title``, or None if it has none."""
    unit = split_title(title)[1]
    return parse_time(f"1 {unit}") if re.fullmatch(r"[pnuμm]?s", unit) else None


def energy_scale(title: str) -> float:
    """Return what turns the column into eV, which is also what a title without a unit means."""
    return _scale(title, _TO_EV)


def rate_scale(title: str) -> float:
    """Return what turns the column into 1/s. Tables often count in ``10^8 s^-1``."""
    unit = split_title(title)[1].replace(" ", "")
    found = re.fullmatch(r"[x×*]?(?:(?:10\^?|1e\+?)(\d\d?))?[x×*·]?(?:s-1|1?/s|sec-1|hz)?", unit)
    if not found:
        raise InputError(f"the unit of the column {title!r} is not known; use s^-1 or such as 10^8 s^-1.")
    return 10.0 ** int(found[1] or 0)


def _scale(title: str, units: dict[str, float]) -> float:
    unit = _singular(split_title(title)[1].replace(" ", ""))
    if unit and unit not in units:
        usual = {scale: name for name, scale in reversed(units.items())}.values()
        raise InputError(f"the unit of the column {title!r} is not known; use one of {', '.join(usual)}.")
    return units.get(unit, 1.0)

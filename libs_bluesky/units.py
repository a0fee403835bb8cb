"""Typed quantities, such as ``2us`` or ``13 µm``, in the project's units: ns, mm and nm."""

import math
import re
import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Any

from .errors import InputError

MOST_POINTS = 100_000

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]*)")


def parse_number(text: str, what: str) -> float:
    """Return a finite number that has no unit."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a number, not {text!r}.")
    return value


def parse_time(text: str) -> float:
    """Return a typed time in ns."""
    return parse_quantity(text, "ns", kind="time", example="500ns or 2us")


def parse_length(text: str) -> float:
    """Return a typed length in mm."""
    return parse_quantity(text, "mm", kind="length", example="13um or 25mm")


def parse_wavelength(text: str) -> float:
    """Return a typed wavelength in nm."""
    return parse_quantity(text, "nm", kind="wavelength", example="656.3nm")


def parse_quantity(text: str, unit: str, *, kind: str, example: str) -> float:
    """Return ``text``, a number followed by its unit, in ``unit``."""
    import pint

    # NFKC folds the micro sign into the Greek letter, and no-break spaces into spaces.
    cleaned = unicodedata.normalize("NFKC", str(text)).replace("−", "-").strip()
    match = _QUANTITY.fullmatch(cleaned)
    if match is None:
        comma = " Use a decimal point, not a comma." if "," in cleaned else ""
        raise InputError(f"{text!r} is not a {kind}; write it like {example}.{comma}")
    number, typed_unit = match.groups()
    if not typed_unit:
        raise InputError(f"The {kind} {text!r} has no unit; write it like {example}.")
    if typed_unit[0] == "M":
        raise InputError(f"{text!r}: a capital M means mega. Write the unit in lower case, like {example}.")
    try:
        value = _registry().Quantity(float(number), typed_unit).m_as(unit)
    except (pint.PintError, ValueError):
        raise InputError(
            f"{typed_unit!r} in {text!r} is not a unit of {kind}; write it like {example}."
        ) from None
    if not math.isfinite(value):
        raise InputError(f"The {kind} {text!r} is too large.")
    # Conversion factors are inexact: 1 us must be 1000 ns, not 999.9999999999999.
    return float(f"{value:.13g}")


def split_list(text: str) -> list[str]:
    """Return the items of a comma-separated list."""
    items = [item.strip() for item in text.split(",")]
    if not all(items):
        raise InputError(f"The list {text!r} has an empty item.")
    return items


def parse_delays(text: str) -> list[float]:
    """Return the times in ns of a list whose items are times or ranges, ``FIRST:LAST:POINTS[:log]``."""
    return parse_series(text, parse_time, "100ns:2us:10")


def parse_series(text: str, parse: Callable[[str], float], example: str) -> list[float]:
    """Return the values of a list whose items are quantities or ranges, such as ``example``."""
    values: list[float] = []
    for item in split_list(text):
        values += _parse_range(item, parse, example) if ":" in item else [parse(item)]
        if len(values) > MOST_POINTS:
            raise InputError(f"A list can have at most {MOST_POINTS:,} values.")
    return values


def _parse_range(text: str, parse: Callable[[str], float], example: str) -> list[float]:
    import numpy as np

    parts = [part.strip() for part in text.split(":")]
    spacing = parts.pop().lower() if len(parts) == 4 else "lin"
    if len(parts) != 3 or not re.fullmatch(r"\d{1,18}", parts[2]) or spacing not in {"lin", "linear", "log"}:
        raise InputError(
            f"{text!r} is not a range. Write FIRST:LAST:POINTS, such as {example}, "
            "and add :log for logarithmic steps."
        )
    first, last, points = parse(parts[0]), parse(parts[1]), int(parts[2])
    if not 2 <= points <= MOST_POINTS:
        raise InputError(f"The range {text!r} must have from 2 to {MOST_POINTS:,} points.")
    if spacing == "log" and min(first, last) <= 0:
        raise InputError(f"The logarithmic range {text!r} must begin and end above zero.")
    steps = np.geomspace(first, last, points) if spacing == "log" else np.linspace(first, last, points)
    return [float(f"{step:.12g}") for step in steps]


@cache
def conversion_factor(recorded: str, unit: str) -> float:
    """Return how many of ``unit`` make one of a record's units, however an IOC spells it: ``uSec``, ``MM``."""
    word = str(recorded).strip()
    if word == unit:
        return 1.0  # without the half second that pint takes to load
    # No record counts in megametres or megaseconds, so a capital letter means nothing.
    word = re.sub(r"secs?$", "s", word.lower())
    word = "angstrom" if word in ("a", "å", "ang", "angstroms") else word
    return parse_quantity(f"1 {word}", unit, kind="quantity", example=unit)


def format_time(nanoseconds: float) -> str:
    """Return a time for people to read, such as ``1.5 µs``."""
    if not math.isfinite(nanoseconds):
        return "unknown"
    for scale, unit in ((1e9, "s"), (1e6, "ms"), (1e3, "µs")):
        if abs(nanoseconds) >= scale:
            return f"{nanoseconds / scale:.4g} {unit}"
    return f"{nanoseconds:.4g} ns"


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()

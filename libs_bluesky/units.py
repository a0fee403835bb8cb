"""Typed quantities, such as ``2us`` or ``13 µm``, in the project's units: ns, mm and nm."""

import math
import re
import unicodedata
from functools import cache
from typing import Any

from .errors import InputError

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

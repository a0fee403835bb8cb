"""Checks of the numbers and choices that callers pass."""

import math
from numbers import Real
from typing import Any

from ..errors import InputError


def finite(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, name: str) -> float:
    if finite(value, name) <= 0:
        raise InputError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def within(value: Any, name: str, low: float, high: float) -> float:
    if not low <= finite(value, name) <= high:
        raise InputError(f"{name} must lie between {low:g} and {high:g}, not {value!r}.")
    return float(value)


def one_of(value: Any, name: str, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return str(value)

"""Finds a gate's delay or width among a run's fields, whichever device gives it and in whatever unit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..units import conversion_factor

# No gate is shorter than a picosecond; such a number without a unit is in seconds or the like.
_SHORTEST = 1e-3


@dataclass(frozen=True)
class GateTime:
    """Where the events of one descriptor have a gate's delay or width.

    Attributes
    ----------
    field
        In the events, or else in the configuration, whose value is then ``configured``.
    factor
        From the field's unit to ns. NaN if that is no unit of time.
    otherwise
        In ns, for a frame whose own is unknown.
    shortest
        A time below this is taken as unknown.
    problem, doubt
        Why no frame can be reconstructed; what the user should be warned of.
    """

    part: str
    field: str
    factor: float = 1.0
    configured: Any = None
    otherwise: float = math.nan
    shortest: float = 0.0
    problem: str = ""
    doubt: str = ""

    @classmethod
    def find(
        cls, part: str, given: Any, own: str, descriptor: Mapping[str, Any], start: Mapping[str, Any]
    ) -> Self:
        """Take the field that is ``given``, or that the plan names in its start document, or the camera's own.

        A number from either stands in where the field has no value.
        """
        plan = start["gate"] if isinstance(start.get("gate"), Mapping) else {}
        choices = given, plan.get(part)
        field = next((each for each in choices if isinstance(each, str)), own)
        otherwise = next((as_number(each) for each in choices if isinstance(each, int | float)), math.nan)
        key, configured = descriptor["data_keys"].get(field), None
        for device in descriptor.get("configuration", {}).values() if key is None and field != own else ():
            if field in device.get("data", {}):
                key, configured = device.get("data_keys", {}).get(field, {}), device["data"][field]
        if key is None:
            listed = ", ".join(descriptor["data_keys"])
            missing = f"The run has no field {field!r} for `gate_{part}=`. It has: {listed}."
            return cls(part, field, otherwise=otherwise, problem=missing * isinstance(given, str))
        units = key.get("units") or plan.get("units", {}).get(field)
        factor, doubt = 1.0, ""
        try:
            factor = conversion_factor(units or "ns", "ns")
        except InputError:
            factor, doubt = (
                math.nan,
                f"{field} is in {units!r}, no unit of time, so the gate's {part} is unknown.",
            )
        if not units and field != own:
            doubt = f"{field} is recorded without a unit, and is taken to be in ns."
        return cls(part, field, factor, configured, otherwise, 0.0 if units else _SHORTEST, doubt=doubt)

    def nanoseconds(self, data: Mapping[str, Any]) -> float:
        """Return the time in an event's ``data``, or NaN."""
        time = as_number(data.get(self.field, self.configured))
        if self.factor != 1:
            # 1e-7 s must be 100 ns, not 99.99999999999999.
            time = float(f"{time * self.factor:.13g}")
        unknown = math.isnan(time) or 0 < time < self.shortest or (self.part == "width" and time <= 0)
        return self.otherwise if unknown else time


def as_number(value: Any) -> float:
    """Return a reading as a finite number, or NaN. It too may be in a detector's file."""
    try:
        number = float(np.asarray(value, float).item())
    except (InputError, TypeError, ValueError):
        return math.nan
    return number if math.isfinite(number) else math.nan

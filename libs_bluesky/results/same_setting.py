"""The one rule for whether two frames were taken at the same setting."""

import json
import math
from bisect import bisect, insort
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

# How far a readback may flicker: relative, and absolute in ns, gain steps, mm, nm or the motor's unit.
_FLICKER = {
    "delay": (1e-6, 0.006),
    "width": (1e-6, 0.006),
    "gain": (0.0, 0.45),
    "accumulations": (0.0, 0.0),
    "aperture": (0.005, 0.01),
    "window": (0.0, 0.05),
    "position": (1e-6, 0.002),
}
# A motor may count in metres or seconds, so its flicker is also at most this share of its travel.
_SHARE_OF_TRAVEL = 1e-3


class Setting(NamedTuple):
    """What a frame was taken with. None or NaN is unknown, and the same only as another unknown.

    ``aperture`` is JSON, as events hold it; ``window`` the first and last row's wavelength; ``positions``
    each scanned motor's name and position.
    """

    delay: float | None = None
    width: float | None = None
    gain: float | None = None
    accumulations: int | None = None
    aperture: str | None = None
    window: tuple[float, float] | None = None
    positions: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, frame: Mapping[str, Any], motors: Sequence[str] = (), plan: str = "") -> Self:
        """Read a derived event's data, as far as it is filled in. ``plan`` is the name of the raw run's.

        A self-exposing sweep adjusts the exposure from shot to shot, so that is no part of its setting.
        """
        names = "gate_delay", "gate_width", "gain", "accumulations", "aperture"
        window = tuple(map(float, frame["wavelength"][[0, -1]])) if "wavelength" in frame else None
        setting = cls._make(
            [*map(frame.get, names), window, tuple((name, frame.get(name)) for name in motors)]
        )
        return setting._replace(width=None, accumulations=None) if plan == "self_exposing_sweep" else setting


class KnownSettings:
    """The values that a run has had so far.

    ``travel`` is how far each motor moves in the run. Where it is not given, its largest reading stands in.
    """

    def __init__(self, travel: Mapping[str, float] | None = None) -> None:
        self._seen: dict[tuple[str, str], list[Any]] = defaultdict(list)
        self._travel = travel or {}

    def snap(self, setting: Setting) -> Setting:
        """Return ``setting`` with each value as it was first read, so that the same settings are equal."""
        values = [self._first(*item) for item in zip(Setting._fields[:-1], setting, strict=False)]
        positions = tuple((motor, self._first("position", at, motor)) for motor, at in setting.positions)
        return Setting._make([*values, positions])

    def _first(self, quantity: str, value: Any, motor: str = "") -> Any:
        if _unknown(value):
            return None
        seen = self._seen[quantity, motor]
        place = bisect(seen, value)
        for known in seen if quantity == "aperture" else seen[max(place - 1, 0) : place + 1]:
            if same(quantity, known, value) and not (motor and self._is_a_step(motor, known, value)):
                return known
        insort(seen, value)
        return value

    def _is_a_step(self, motor: str, one: Any, other: Any) -> bool:
        if isinstance(one, str):
            return False
        seen = self._seen["position", motor]
        travel = self._travel.get(motor) or max(abs(seen[0]), abs(seen[-1]), abs(other))
        return abs(one - other) > _SHARE_OF_TRAVEL * travel


def same(quantity: str, one: Any, other: Any) -> bool:
    """Return whether two readings of a field of `Setting`, or of a "position", differ only by flicker."""
    if _unknown(one) or _unknown(other):
        return _unknown(one) and _unknown(other)
    if quantity == "aperture":
        (shape, one), (other_shape, other) = _geometry(one), _geometry(other)
        if shape != other_shape:
            return False
    if isinstance(one, str):
        return one == other
    relative, absolute = _FLICKER[quantity]
    pairs = zip(one, other, strict=True) if isinstance(one, tuple) else [(one, other)]
    return all(math.isclose(a, b, rel_tol=relative, abs_tol=absolute) for a, b in pairs)


def _unknown(value: Any) -> bool:
    return value is None or (not isinstance(value, str) and not np.isfinite(value).all())


@lru_cache(maxsize=4096)
def _geometry(aperture: str) -> tuple[Any, tuple[float, ...]]:
    """Return an aperture's kind of shape, and every number that describes it."""
    parts = json.loads(aperture or "null") or {}
    sizes = {
        name: np.ravel(parts[name]) for name in sorted(parts.keys() - {"shape"}) if parts[name] is not None
    }
    kind = parts.get("shape"), [(name, len(values)) for name, values in sizes.items()]
    return kind, tuple(float(value) for values in sizes.values() for value in values)

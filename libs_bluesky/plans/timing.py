"""The signals that set a sweep's gate: an ICCD's own, or any others, each in its own unit."""

import inspect
import logging
import math
from collections.abc import Callable
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.protocols import Movable, Readable
from bluesky.utils import maybe_await

from ..errors import InputError
from ..units import conversion_factor, format_time
from .arguments import Plan, Step

logger = logging.getLogger(__name__)

_TOLERANCE = 0.5  # ns


class GateSignal:
    """A settable time. ``own`` says that it is an ICCD's, which is in ns and which the camera holds in place."""

    def __init__(self, signal: Any, keyword: str, *, own: bool) -> None:
        if not (isinstance(signal, Movable) and isinstance(signal, Readable)):
            raise InputError(f"`{keyword}=` takes a signal that can be set and read, not {signal!r}.")
        self.signal: Any = signal
        self.own = own
        self.field, self.unit, self.nanoseconds = signal.name, "ns", 1.0
        self._key: dict[str, Any] = {}
        self._reached: tuple[float, float] | None = None

    def learn(self, time_unit: str | None) -> Plan:
        """Find the signal's field and unit."""
        keys = None if self.own else (yield from answer(self.signal.describe))
        if not keys:
            return
        hinted = getattr(self.signal, "hints", {}).get("fields", [])
        self.field = next(name for name in (self.signal.name, *hinted, *keys) if name in keys)
        self._key = keys[self.field]
        # Left out of its description, a unit may be a mere default: the "mm" of ophyd's simulated axes.
        undescribed = getattr(self.signal, "egu", None), getattr(self.signal, "metadata", {}).get("units")
        stated = self._key.get("units") or next(filter(_is_time, undescribed), None)
        if not (stated or time_unit):
            logger.warning(
                "%s states no unit, so it is set in ns. If that is wrong, give `time_unit=`.", self.field
            )
        self.unit = stated or time_unit or "ns"
        if not _is_time(self.unit):
            raise InputError(f"The unit of {self.field}, {self.unit!r}, is not one of time.")
        self.nanoseconds = conversion_factor(self.unit, "ns")

    def value(self, nanoseconds: float) -> float:
        """Return a time in the signal's unit."""
        if self.own:
            return nanoseconds
        value = float(f"{nanoseconds / self.nanoseconds:.13g}")
        return int(value) if self._key.get("dtype") == "integer" and value.is_integer() else value

    def check(self, value: float) -> Plan:
        """Raise unless the signal takes this value."""
        control = self._key.get("limits", {}).get("control", {})
        low, high = (control.get(end) for end in ("low", "high"))
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        try:
            if low < high and not low <= value <= high:
                raise ValueError(f"its limits are {low:g} to {high:g}")
            if hasattr(self.signal, "check_value"):
                yield from answer(self.signal.check_value, value)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.field} cannot be set to {value:g} {self.unit}: {error}") from error

    def hold(self, value: float) -> Plan:
        """Put the signal back if it has changed since it was set to ``value``."""
        found = yield from self._read()
        if found is None:
            return
        if self._reached is None or self._reached[0] != value:
            # Timing generators round, so the reading after the move is what must hold.
            self._reached = value, found
        elif not abs(found - self._reached[1]) * self.nanoseconds <= _TOLERANCE:
            times = (format_time(each * self.nanoseconds) for each in (found, value))
            logger.warning("%s was changed to %s under the scan. It is put back to %s.", self.field, *times)
            yield from bps.mv(self.signal, value)

    def _read(self) -> Plan:
        reading = yield from bps.read(self.signal)
        return None if reading is None else float(reading[self.field]["value"])


class Timing:
    """A sweep's delay and, if it can be set, its width."""

    def __init__(self, iccd: Any, delay: Any, width: Any) -> None:
        own = (iccd.gate.delay, iccd.gate.width) if iccd is not None else (None, None)
        delay, width = (
            given if given is not None else each for given, each in zip((delay, width), own, strict=True)
        )
        self.delay = GateSignal(delay, "delay", own=delay is own[0])
        self.width = None if width is None else GateSignal(width, "width_signal", own=width is own[1])
        self.signals = [self.delay] if self.width is None else [self.delay, self.width]
        self.others = [each for each in self.signals if not each.own]

    def step(self, delay: float, width: float | None = None) -> Step:
        """Return the moves for a gate given in ns."""
        times = zip(self.signals, (delay, width), strict=False)
        return {each.signal: each.value(time) for each, time in times if time is not None}

    def hold(self, step: Step) -> Plan:
        """Put back the signals of ``step`` that no ICCD watches, if they have changed."""
        for each in self.others:
            if each.signal in step:
                yield from each.hold(step[each.signal])

    def metadata(self) -> dict[str, Any]:
        """Return what tells a reconstruction which fields hold the gate."""
        if not self.others:
            return {}
        fields = {name: each.field for name, each in zip(("delay", "width"), self.signals, strict=False)}
        return {"gate": {**fields, "units": {each.field: each.unit for each in self.others}}}


def _is_time(unit: str | None) -> bool:
    try:
        return bool(unit and conversion_factor(unit, "ns"))
    except InputError:
        return False


def answer(method: Callable[..., Any], *arguments: Any) -> Plan:
    """Return what a method of an ophyd or ophyd-async device returns; of the latter, None in a dry run."""
    if not inspect.iscoroutinefunction(method):
        return method(*arguments)
    tasks = yield from bps.wait_for([lambda: maybe_await(method(*arguments))])
    return None if tasks is None else next(iter(tasks)).result()

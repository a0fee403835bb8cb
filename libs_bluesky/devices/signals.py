"""ophyd signals whose values a `ThreadedDevice` reads from its hardware and writes to it."""

import math
import time
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from ophyd import Signal
from ophyd.status import Status

from ..errors import DeviceError, InputError, LibsError
from .threaded import uninterrupted

_UNREAD: Any = object()


class ReadOnlySignal(Signal):
    """A read-only value, fetched from its device whenever it is read."""

    def __init__(self, *, units: str = "", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units
        self._announced, self._watched = _UNREAD, False

    def get(self, **kwargs: Any) -> Any:
        return self.parent._read(self.attr_name)

    def put(self, value: Any, **kwargs: Any) -> None:
        raise InputError(f"{self.name} can only be read.")

    def subscribe(self, callback: Any, event_type: str | None = None, run: bool = True) -> int:
        """Call ``callback`` with each new value, and if ``run`` with the present one. Return a token."""
        of_values = event_type in (None, self.SUB_VALUE)
        if of_values and run and self.parent._has_value(self.attr_name):
            self.announce(self.get())
        token = super().subscribe(callback, event_type, run)
        if of_values and not self._watched:
            self._watched = True
            self.parent._watch(self.attr_name, self)
        return token

    def announce(self, value: Any = _UNREAD, *, even_if_same: bool = False) -> None:
        """Tell the subscribers of ``value``, by default the present one, if it is new."""
        if value is _UNREAD:
            if not (self._callbacks[self.SUB_VALUE] and self.parent._has_value(self.attr_name)):
                self._announced = _UNREAD
                return
            value = self.get()
        if even_if_same or not _same(value, self._announced):
            old, self._announced = self._announced, value
            old = None if old is _UNREAD else old
            self._run_subs(sub_type=self.SUB_VALUE, value=value, old_value=old, timestamp=time.time())

    def read(self) -> dict[str, Any]:
        return {self.name: {"value": self.get(), "timestamp": time.time()}}

    def describe(self) -> dict[str, Any]:
        value = self._example()
        key: dict[str, Any] = {"source": f"{type(self.parent).__name__}:{self.attr_name}", "shape": []}
        if isinstance(value, np.ndarray):
            key.update(dtype="array", shape=list(value.shape), dtype_numpy=value.dtype.str)
        else:
            key["dtype"] = {str: "string", int: "integer", bool: "boolean"}.get(type(value), "number")
        if self.units:
            key["units"] = self.units
        return {self.name: key}

    def _example(self) -> Any:
        return self.get()

    def __repr__(self) -> str:
        # ophyd's own repr reads the value, which may wait on a dead connection.
        return f"{type(self).__name__}(name={self.name!r})"


class SettableSignal(ReadOnlySignal):
    """A number that is checked against its limits before it is written, and read back afterwards."""

    def __init__(self, *, whole: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._whole = whole

    @property
    def limits(self) -> tuple[float, float]:
        return self.parent._range(self.attr_name)

    @property
    def tolerance_of_readback(self) -> float:
        return self.parent._tolerance(self.attr_name)

    def get(self, **kwargs: Any) -> Any:
        return self._typed(super().get())

    def check_value(self, value: Any) -> None:
        if not isinstance(value, Real) or not math.isfinite(value):
            unit = f" of {self.units}" if self.units else ""
            raise InputError(f"{self.name} must be a finite number{unit}, not {value!r}.")
        if self._whole and float(value) % 1:
            raise InputError(f"{self.name} must be a whole number, not {value}.")
        low, high = self.limits
        if not low <= float(value) <= high:
            raise InputError(
                f"{self.name} of {self._text(value)} is outside its limits, {low:g} to {self._text(high)}."
            )

    def set(self, value: Any, **kwargs: Any) -> Status:
        self.check_value(value)
        return self.parent._start(lambda: self._apply(value))

    def put(self, value: Any, **kwargs: Any) -> None:
        self.set(value).wait()

    def stop(self, *, success: bool = False) -> None:
        self.parent.stop(success=success)

    def _apply(self, value: Any) -> None:
        try:
            self.parent._write(self.attr_name, self._typed(value))
            reached = self.get()
        finally:
            self._announce_device()
        if not abs(reached - value) <= self.tolerance_of_readback:
            raise DeviceError(
                f"{self.name} was set to {self._text(value)} but reads back {self._text(reached)}: "
                "the request was refused, clamped or stopped."
            )
        self.parent._applied(self.attr_name, reached)

    def _announce_device(self) -> None:
        # One setting changes others' values too: the geometry, the wavelengths.
        with suppress(LibsError), uninterrupted():
            for name in self.parent.component_names:
                if isinstance(signal := getattr(self.parent, name), ReadOnlySignal):
                    signal.announce()

    def _example(self) -> Any:
        # Not read: a frame in hand must be saved even if its IOC has gone.
        return self._typed(0)

    def _typed(self, value: Any) -> float:
        return int(value) if self._whole else float(value)

    def _text(self, value: Any) -> str:
        return f"{float(value):.9g} {self.units}".strip()


class DeferredSignal(SettableSignal):
    """A setting that is only noted until the next trigger, so there is nothing to wait for or to stop."""

    def set(self, value: Any, **kwargs: Any) -> Status:
        self.check_value(value)
        self._apply(value)
        status = Status(self)
        status.set_finished()
        return status

    def stop(self, *, success: bool = False) -> None:
        pass


def _same(a: Any, b: Any) -> bool:
    return a is b or (b is not _UNREAD and np.array_equal(a, b, equal_nan=isinstance(a, float)))

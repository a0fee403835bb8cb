"""Turns a driver's plain, blocking reads and writes into an ophyd device, with its signals and statuses."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np
from ophyd import Device, Signal
from ophyd.status import Status

from ..errors import DeviceError, InputError, LibsError


class Interrupted(Exception):
    """Ends a job that was told to stop."""


class _Job(threading.Thread):
    """An ``excused`` job does not fail its status when interrupted. A ``shielded`` one is cleaning up."""

    def __init__(self, owner: Any, work: Callable[[], None], running: set["_Job"]) -> None:
        super().__init__(name=owner.name, daemon=True)
        self.work, self.running = work, running
        self.status = Status(owner)
        self.interrupted = threading.Event()
        self.excused = self.shielded = False

    def run(self) -> None:
        failure: Exception | None = None
        try:
            self.work()
        except LibsError as error:
            failure = error
        except Interrupted:
            failure = DeviceError(f"{self.name} was stopped before it had finished.")
        except Exception as error:
            failure = DeviceError(f"{self.name}: {str(error) or type(error).__name__}")
            failure.__cause__ = error
        self.running.discard(self)
        # A pause interrupts a job and repeats it on resuming, so it must not fail the plan.
        if failure is None or self.excused:
            self.status.set_finished()
        else:
            self.status.set_exception(failure)


class Jobs:
    """Work in the background for ``owner``, which has a name. It is interrupted wherever it calls `sleep`."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner
        self._running: set[_Job] = set()

    def start(self, work: Callable[[], None]) -> Status:
        """Do ``work`` in a thread of its own, and return its status."""
        job = _Job(self._owner, work, self._running)
        self._running.add(job)
        job.start()
        return job.status

    def running(self, status: Status | None) -> bool:
        """Return whether the work behind ``status`` is still going on."""
        return any(job.status is status for job in self._running.copy())

    def winding_up(self) -> bool:
        """Return whether any work that was interrupted has yet to end."""
        return any(job.interrupted.is_set() for job in self._running.copy())

    def interrupt(self, timeout: float, *, excused: bool) -> bool:
        """End the other jobs, wait ``timeout`` seconds for that, and return whether there were any.

        Unless they are ``excused``, their statuses fail.
        """
        jobs = self._running.copy() - {threading.current_thread()}
        for job in jobs:
            job.excused = excused
            job.interrupted.set()
        waited(lambda: all(job.status.done for job in jobs), timeout, time.sleep)
        return bool(jobs)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let an interrupted job wait for its own clean-up."""
    job = threading.current_thread()
    if not isinstance(job, _Job):
        yield
        return
    before, job.shielded = job.shielded, True
    try:
        yield
    finally:
        job.shielded = before


def sleep(seconds: float) -> None:
    """Wait, and leave the job at once if it has been interrupted."""
    job = threading.current_thread()
    if not isinstance(job, _Job) or job.shielded:
        time.sleep(seconds)
    elif job.interrupted.wait(seconds):
        raise Interrupted


def waited(condition: Callable[[], Any], seconds: float, pause: Callable[[float], None] = sleep) -> bool:
    """Poll ``condition``, ever more slowly, and return whether it came true in time."""
    start = time.monotonic()
    while not condition():
        elapsed = time.monotonic() - start
        if elapsed > seconds:
            return False
        pause(min(0.0003 + elapsed / 4, 0.03))
    return True


class ThreadedDevice(Device):
    """A device whose slow work runs in the background and can be interrupted.

    Attributes
    ----------
    timeout
        Seconds to wait for the hardware.
    """

    timeout = 10.0

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._jobs = Jobs(self)
        super().__init__(*args, **kwargs)

    def _start(self, work: Callable[[], None]) -> Status:
        return self._jobs.start(work)

    def _interrupt(self, *, excused: bool) -> bool:
        return self._jobs.interrupt(self.timeout, excused=excused)

    _sleep = staticmethod(sleep)

    def _wait_until(self, condition: Callable[[], Any], problem: str, timeout: float | None = None) -> None:
        """Poll ``condition``. After the timeout, fail with ``problem``, such as "no frame came"."""
        timeout = self.timeout if timeout is None else timeout
        if not waited(condition, timeout):
            raise DeviceError(f"{self.name}: {problem} (waited {timeout:g} s).")

    def stop(self, *, success: bool = False) -> None:
        """End the work in hand. Unless ``success`` is True, its status fails."""
        self._interrupt(excused=success)

    def _read(self, setting: str) -> Any:
        """Return what the hardware reports for the `SettableSignal` of this name."""
        raise NotImplementedError

    def _write(self, setting: str, value: Any) -> None:
        """Apply a setting, and block until the hardware has finished."""
        raise NotImplementedError

    def _has_value(self, setting: str) -> bool:
        """Return whether ``_read`` gives something worth telling subscribers, and no placeholder."""
        return True

    def _applied(self, setting: str, reached: float) -> None:
        """Learn that a setting was made and confirmed."""

    def _watch(self, setting: str, signal: Any) -> None:
        """Call ``signal.announce`` from now on whenever something else changes this setting."""

    def _range(self, setting: str) -> tuple[float, float]:
        """Return the lowest and the highest value that a setting may take."""
        return -math.inf, math.inf

    def _tolerance(self, setting: str) -> float:
        """Return how far the readback may lie from the value asked for."""
        return 0.0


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

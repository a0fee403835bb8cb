"""Turns a driver's plain, blocking reads and writes into ophyd signals and statuses."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
from ophyd import Device, Signal
from ophyd.status import Status

from ..errors import DeviceError, InputError, LibsError


class Interrupted(Exception):
    """Ends a job that was told to stop."""


class _Job(threading.Thread):
    def __init__(self, part: "Part", work: Callable[[], None]) -> None:
        super().__init__(name=part.name, daemon=True)
        self.part, self.work = part, work
        self.status = Status(part)
        self.interrupted = threading.Event()
        self.excused = False
        self.shielded = False

    def run(self) -> None:
        failure: Exception | None = None
        try:
            self.work()
        except LibsError as error:
            failure = error
        except Interrupted:
            failure = DeviceError(f"{self.part.name} was stopped before it had finished.")
        except Exception as error:
            failure = DeviceError(f"{self.part.name}: {str(error) or type(error).__name__}")
            failure.__cause__ = error
        self.part._jobs.discard(self)
        # A pause interrupts a job and repeats it on resuming, so it must not fail the plan.
        if failure is None or self.excused:
            self.status.set_finished()
        else:
            self.status.set_exception(failure)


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


class Part(Device):
    """A device whose slow work runs in the background and can be interrupted.

    Attributes
    ----------
    timeout
        Seconds to wait for the hardware.
    """

    timeout = 10.0

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._jobs: set[_Job] = set()
        super().__init__(*args, **kwargs)

    def _start(self, work: Callable[[], None]) -> Status:
        job = _Job(self, work)
        self._jobs.add(job)
        job.start()
        return job.status

    def _interrupt(self, *, excused: bool) -> list[_Job]:
        """Tell the other running jobs to stop, and return them."""
        jobs = [job for job in self._jobs.copy() if job is not threading.current_thread()]
        for job in jobs:
            job.excused = excused
            job.interrupted.set()
        return jobs

    def _join(self, jobs: list[_Job]) -> None:
        for job in jobs:
            job.join(self.timeout)

    _sleep = staticmethod(sleep)

    def _wait_until(self, condition: Callable[[], Any], problem: str, timeout: float | None = None) -> None:
        """Poll ``condition``. After the timeout, fail with ``problem``, such as "no frame came"."""
        timeout = self.timeout if timeout is None else timeout
        if not waited(condition, timeout):
            raise DeviceError(f"{self.name}: {problem} (waited {timeout:g} s).")

    def stop(self, *, success: bool = False) -> None:
        self._join(self._interrupt(excused=success))

    def _read(self, setting: str) -> Any:
        """Return what the hardware reports for the `Setting` of this name."""
        raise NotImplementedError

    def _write(self, setting: str, value: Any) -> None:
        """Apply a setting, and block until the hardware has finished."""
        raise NotImplementedError

    def _range(self, setting: str) -> tuple[float, float]:
        """Return the lowest and the highest value that a setting may take."""
        return -math.inf, math.inf

    def _tolerance(self, setting: str) -> float:
        """Return how far the readback may lie from the value asked for."""
        return 0.0


class Report(Signal):
    """A read-only value, fetched from its device whenever it is read."""

    def __init__(self, *, units: str = "", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units

    def get(self, **kwargs: Any) -> Any:
        return self.parent._read(self.attr_name)

    def put(self, value: Any, **kwargs: Any) -> None:
        raise InputError(f"{self.name} can only be read.")

    def read(self) -> dict[str, Any]:
        return {self.name: {"value": self.get(), "timestamp": time.time()}}

    def describe(self) -> dict[str, Any]:
        value = self.get()
        key: dict[str, Any] = {"source": f"{type(self.parent).__name__}:{self.attr_name}", "shape": []}
        if isinstance(value, np.ndarray):
            key.update(dtype="array", shape=list(value.shape), dtype_numpy=value.dtype.str)
        else:
            key["dtype"] = {str: "string", int: "integer", bool: "boolean"}.get(type(value), "number")
        if self.units:
            key["units"] = self.units
        return {self.name: key}

    def __repr__(self) -> str:
        # ophyd's own repr reads the value, which may wait on a dead connection.
        return f"{type(self).__name__}(name={self.name!r})"


class Setting(Report):
    """A number that is checked against its limits before it is written, and read back afterwards."""

    def __init__(self, *, whole: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._whole = whole

    @property
    def limits(self) -> tuple[float, float]:
        return self.parent._range(self.attr_name)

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
        self.parent._write(self.attr_name, self._typed(value))
        reached = self.get()
        if not abs(reached - value) <= self.parent._tolerance(self.attr_name):
            raise DeviceError(
                f"{self.name} was set to {self._text(value)} but reads back {self._text(reached)}: "
                "the request was refused, clamped or stopped."
            )

    def _typed(self, value: Any) -> float:
        return int(value) if self._whole else float(value)

    def _text(self, value: Any) -> str:
        return f"{float(value):.9g} {self.units}".strip()

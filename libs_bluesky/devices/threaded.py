"""Turns a driver's plain, blocking reads and writes into an ophyd device's statuses."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ophyd import Device
from ophyd.status import Status

from ..errors import DeviceError, LibsError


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

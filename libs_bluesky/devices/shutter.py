"""A shutter between the laser and the sample."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ophyd import Signal
from ophyd.status import Status

from .. import shutdown
from ..errors import DeviceError, InputError
from ..tomography.arguments import finite
from .threaded import ThreadedDevice, sleep

logger = logging.getLogger(__name__)


class Unconfirmed(DeviceError):
    """The ``parts``, "intensifier" or "shutter", could not be confirmed safe."""

    def __init__(self, message: str, *parts: str) -> None:
        super().__init__(message)
        self.parts = parts


class LaserShutter(ThreadedDevice):
    """A laser shutter. An instrument's camera opens it for lit frames, and closes it at all other times.

    Parameters
    ----------
    signal
        An ophyd signal or positioner whose ``set`` finishes once the shutter has confirmed.
    open, closed
        The values that open and close it.
    settle
        Seconds that the blade still needs after that.
    name
        Of the device.

    Attributes
    ----------
    shut_down_at
        The POSIX time at which a shutdown closed it. Infinite if it has been opened since.
    """

    def __init__(
        self, signal: Any, *, open: Any = 1, closed: Any = 0, settle: float = 0.0, name: str = "shutter"
    ) -> None:
        if open == closed:
            raise InputError(f"A shutter needs different values for open and closed, not {open!r} for both.")
        if finite(settle, "The shutter's settling time in s") < 0:
            raise InputError(f"The shutter's settling time must not be negative, as {settle} s is.")
        self.signal, self.settle = signal, settle
        self._values = {True: open, False: closed}
        self._may_be_open = self._known_open = self._kept_closed = False
        self.shut_down_at = math.inf
        self._moving = threading.RLock()
        super().__init__(name=name)
        shutdown.register(self)

    @property
    def may_be_open(self) -> bool:
        """Whether it has been opened from here, and not confirmed closed since."""
        return self._may_be_open

    @contextmanager
    def kept_closed(self) -> Iterator[None]:
        """Return a context in which no plan opens it, as for frames of a lamp or a target."""
        self._kept_closed = True
        try:
            yield
        finally:
            self._kept_closed = False

    def set(self, value: bool) -> Status:
        """Open it in the background if ``value`` is true, or else close it, and return the status of that."""
        shutdown.carry_on()
        return self._start(self.open if value else self.close)

    def open(self) -> None:
        """Open it, and wait. Raises DeviceError if that cannot be confirmed."""
        if self._kept_closed:
            self.shut_down_at = math.inf
            return
        shutdown.ask_to_switch_on(self, sleep)
        with self._moving:
            # Read each time: with a shutter that something else has closed, the frames would show no plume.
            if self._known_open and self._reads_open():
                return
            self.shut_down_at = math.inf
            self._may_be_open, self._known_open = True, False
            self._move(True)
            self._known_open = True

    def close(self) -> None:
        """Close it, and wait. Raises DeviceError if that cannot be confirmed."""
        with self._moving:
            self._known_open = False
            self._move(False)
            self._may_be_open = False
            shutdown.switched_off(self)

    def stop(self, *, success: bool = False) -> None:
        """Close it if it may be open. A failure is logged. ``success`` excuses a move that is broken off."""
        self._interrupt(excused=success)
        self._try_to_close()

    def shut_down(self) -> None:
        """Close it at once because the program may end. Frames that come later are set aside."""
        self._interrupt(excused=False)
        # In one step with the closing, or an opening in between would wipe the time out.
        with self._moving:
            self.shut_down_at = min(self.shut_down_at, time.time())
            self._try_to_close()

    def destroy(self) -> None:
        """Close it if it may be open, and disconnect."""
        self.stop()
        shutdown.switched_off(self)
        shutdown.unregister(self)
        self.signal.destroy()
        super().destroy()

    def _try_to_close(self) -> None:
        try:
            if self._may_be_open:
                self.close()
        except DeviceError as error:
            logger.critical("%s", error)

    def _reads_open(self) -> bool:
        return isinstance(self.signal, Signal) and self.signal.get() == self._values[True]

    def _move(self, to_open: bool) -> None:
        # Never broken off, and never without a timeout: ophyd refuses a set while another is unfinished.
        try:
            limit = {"timeout": self.timeout} if isinstance(self.signal, Signal) else {}
            self.signal.set(self._values[to_open], **limit).wait(self.timeout + 1)
        except Exception as error:
            cause = str(error) or type(error).__name__
            problem = f"{self.name}: the laser shutter could not be confirmed"
            if to_open:
                raise DeviceError(f"{problem} open. {cause}") from error
            raise Unconfirmed(f"{problem} closed; check it by hand. {cause}", "shutter") from error
        time.sleep(self.settle)

"""The laser's shutter, and the rules that protect an intensifier and the sample, whichever plan or driver is in use."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from ophyd import Signal
from ophyd.status import Status
from pydantic import BaseModel, ConfigDict, FiniteFloat, PositiveInt, model_validator

from .. import shutdown
from ..errors import DeviceError, InputError
from ..options.values import finite
from ..schema import NonNegative, Positive
from .driver import CameraDriver, Gate
from .threaded import Jobs, ThreadedDevice, sleep, uninterrupted, waited

logger = logging.getLogger(__name__)

# Of the second in which a shutdown must make the rig safe: the head start of the shutter, and the time
# for a burst to end by itself, s.
_SHUTTER_FIRST, _WINDING_UP = 0.1, 0.4
_SLOW_COMMAND = 3.0  # s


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


class IntensifierLimits(BaseModel):
    """Bounds on a camera's settings. Times are in ns.

    Attributes
    ----------
    max_gain
        In the camera's own units.
    min_gate_width, max_gate_width, min_gate_delay, max_gate_delay
        Of the gate, ns.
    max_accumulations
        Laser shots summed in one frame.
    saturated_pixels
        A frame with this many pixels at full scale is saturated. Fewer are taken for hot pixels.
    saturated_frames
        After this many saturated frames in a row the intensifier is switched off and the scan stops.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    max_gain: NonNegative
    max_gate_width: Positive
    min_gate_width: Positive = 2.0
    min_gate_delay: FiniteFloat = 0.0
    max_gate_delay: FiniteFloat = 1e9
    max_accumulations: PositiveInt = 1000
    saturated_pixels: PositiveInt = 5
    saturated_frames: PositiveInt = 3

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        for name in ("gate_width", "gate_delay"):
            if getattr(self, f"min_{name}") > getattr(self, f"max_{name}"):
                raise ValueError(f"min_{name} is above max_{name}; lower the one or raise the other")
        return self


class State(Enum):
    """What is known of the intensifier and the shutter."""

    SAFE = "safe"
    ARMED = "armed"
    UNCONFIRMED = "unconfirmed"


class Interlock:
    """The only way to switch a camera's intensifier on, and the way back to safety.

    Attributes
    ----------
    armed
        Whether the intensifier may be on.
    gain
        As read back when it was switched on; None while it is off.
    doubts
        A message for each part, "intensifier" or "shutter", that the latest attempt could not make safe.
    bursts
        The threads that take frames. A shutdown ends them.
    """

    def __init__(self, name: str, driver: CameraDriver, gate: Gate, limits: IntensifierLimits) -> None:
        self.name, self.driver, self.gate, self.limits = name, driver, gate, limits
        self.shutter: LaserShutter | None = None
        self.bursts = Jobs(self)
        self.armed = False
        self.gain: float | None = None
        self.doubts: dict[str, str] = {}
        self.saturated_in_a_row = 0
        self._gain_asked: float | None = None
        self._closed = False

    @property
    def state(self) -> State:
        if self.doubts:
            return State.UNCONFIRMED
        return State.ARMED if self.armed else State.SAFE

    @property
    def too_saturated(self) -> bool:
        return self.saturated_in_a_row >= self.limits.saturated_frames

    def count_saturation(self, pixels: NDArray[Any], full_scale: float | None) -> None:
        """Judge a lit frame. Without ``full_scale``, its pixels saturate at the top of their integer type."""
        if full_scale is None and pixels.dtype.kind in "iu":
            full_scale = np.iinfo(pixels.dtype).max
        if full_scale is not None and np.count_nonzero(pixels >= full_scale) >= self.limits.saturated_pixels:
            self.saturated_in_a_row += 1
        elif not self.too_saturated:
            self.saturated_in_a_row = 0

    def prepare(self) -> None:
        """Start afresh, from the safe state."""
        self.gate.forget()
        self.make_safe()
        self.driver.prepare()

    def arm(self, gain: float, width: float) -> float:
        """Switch the intensifier on for a gate of ``width`` ns, if that is safe. Return the gain as read back."""
        shutdown.ask_to_switch_on(self, sleep)
        self._refuse_if_unsafe(gain, width)
        if self.gain is None or self._gain_asked != gain:
            sleep(0)
            self.armed, self.gain = True, None
            reached = float(self.driver.arm(gain))
            if not abs(reached - gain) <= 0.5 or reached > self.limits.max_gain:
                raise DeviceError(f"{self.name}_gain was set to {gain:g} but reads back {reached:g}.")
            self._gain_asked, self.gain = gain, reached
        reached = self.gain
        self.gate.pass_pulses(True)
        return reached

    def darken(self) -> None:
        """Get ready for dark frames."""
        if self.armed:
            self.make_safe()
        elif self.shutter is not None:
            self.shutter.close()
        shutdown.ask_to_switch_on(self, sleep)

    def make_safe(self) -> None:
        """Switch the intensifier off and close the shutter. Raises `Unconfirmed` if either is in doubt."""
        self.gain = None
        # Drivers ignore settings while they acquire, so the order matters.
        doubts = {}
        if cause := _first_failure(
            self.driver.abort, lambda: self.gate.pass_pulses(False), self.driver.disarm
        ):
            doubts["intensifier"] = (
                f"{self.name}: the intensifier could not be confirmed off; check it by hand. {cause}"
            )
        else:
            self.armed = False
        if self.shutter is not None and (cause := _first_failure(self.shutter.close)):
            doubts["shutter"] = cause
        if not self.armed:
            shutdown.switched_off(self)
        self.doubts = doubts
        if doubts:
            raise Unconfirmed(" ".join(doubts.values()), *doubts)

    def try_to_make_safe(self) -> None:
        """As `make_safe`, but log a new failure: raising would hide the error that ended the scan."""
        known = bool(self.doubts)
        try:
            self.make_safe()
        except Unconfirmed as error:
            if not known:
                logger.critical("%s", error)

    def shut_down(self) -> None:
        """End any burst and make the camera safe. A trigger goes on waiting, in case the program lives on."""
        waited(lambda: self.shutter is None or not self.shutter.may_be_open, _SHUTTER_FIRST)
        self.bursts.interrupt(_WINDING_UP, excused=True)
        self.try_to_make_safe()
        # A slow command to switch on may still be under way. Its burst undoes it, if the program lives that long.
        waited(lambda: not self.bursts.winding_up(), _SLOW_COMMAND)

    def close(self, timeout: float) -> None:
        """Switch off for good, before the connection goes. A plan on another thread must not switch on again."""
        if not self._closed:
            self._closed = True
            self.bursts.interrupt(timeout, excused=False)
            if self.armed:
                self.try_to_make_safe()

    def _refuse_if_unsafe(self, gain: float, width: float) -> None:
        if self._closed:
            raise DeviceError(f"{self.name} has been closed. Build the instrument again.")
        # The frame that tripped the count has been read by now, so stopping here loses no shot.
        if self.too_saturated:
            count, self.saturated_in_a_row = self.saturated_in_a_row, 0
            raise DeviceError(
                f"{self.name}: {count} frames in a row were saturated, so the intensifier was switched off. "
                "Lower the gain, shorten the gate or close the aperture."
            )
        if not width <= self.limits.max_gate_width + self.gate.width.tolerance_of_readback:
            raise DeviceError(
                f"{self.name}: the gate is {width:g} ns wide, above the limit of "
                f"{self.limits.max_gate_width:g} ns. Set a shorter gate first."
            )
        if not gain <= self.limits.max_gain:
            raise DeviceError(
                f"{self.name}: a gain of {gain:g} is above the limit of {self.limits.max_gain:g}."
            )


def _first_failure(*steps: Callable[[], None]) -> str | None:
    """Take every step, also after a failure, and return what went wrong first."""
    failure = None
    for step in steps:
        try:
            with uninterrupted():
                step()
        except Exception as error:
            failure = failure or str(error) or type(error).__name__
    return failure

"""The gated, intensified camera as an ophyd device."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from ophyd import Component
from ophyd.status import Status

from .. import shutdown
from ..errors import DeviceError, InputError
from ..schema import CameraSetup
from .acquisition import Acquisition, Losses, Request, TakenFrame
from .driver import CameraDriver, Frame, Gate, HookDriver, Readout
from .interlock import IntensifierLimits, Interlock, LaserShutter, State
from .threaded import DeferredSignal, ReadOnlySignal, ThreadedDevice


class ICCD(ThreadedDevice):
    """An intensified camera. Each trigger gives a fresh frame or an error.

    The intensifier is switched on by a trigger, and off again when the camera is unstaged, paused or fails,
    after a trigger outside a plan, and when the program is told to end. Gain and accumulations take effect at
    the trigger.

    A subclass replaces the ``gate`` component. It either passes a `CameraDriver`, or has that class's methods
    itself with a leading underscore: ``_readout``, ``_arm``, ``_disarm`` and so on. In place of ``_frames`` it
    may have ``_expose``, which returns one frame.

    Parameters
    ----------
    prefix, name, **kwargs
        As for any ophyd device.
    setup
        Optics, orientation and noise. Its binning is replaced by the camera's own.
    limits
        Checked when a value is set, and against the readbacks before each exposure.
    gain
        The intensifier's gain setting to begin with.
    flat
        Relative sensitivity in the camera's orientation, of the whole sensor or of one frame.
    driver
        The camera's commands. By default the subclass's own methods.

    Attributes
    ----------
    interlock
        Holds the driver, the limits and the shutter, and switches the intensifier on and off.
    latest_frame
        The latest trigger's frame with all that held at its time, or None.
    losses
        The ``frames`` that the driver lost since staging, which were taken again, and the missed ``pulses``.
    followers
        Functions that get each trigger's frame, or None for a dark one, before the trigger is finished.
    laser_period
        Seconds from one laser pulse to the next, if known. Missed pulses are counted by it.
    """

    laser_period: float | None = None

    image = Component(ReadOnlySignal, units="counts")
    gate = Component(Gate, "")
    gain = Component(DeferredSignal)
    accumulations = Component(DeferredSignal, whole=True)
    peak = Component(ReadOnlySignal, units="counts", kind="hinted")
    setup = Component(ReadOnlySignal, kind="config")
    flat = Component(ReadOnlySignal, kind="omitted")
    dark = Component(DeferredSignal, whole=True, kind="omitted", doc="While 1, the intensifier stays off.")

    def __init__(
        self,
        prefix: str = "",
        *,
        name: str = "iccd",
        setup: CameraSetup,
        limits: IntensifierLimits,
        gain: float = 0.0,
        flat: ArrayLike | None = None,
        driver: CameraDriver | None = None,
        **kwargs: Any,
    ) -> None:
        self._setup = setup
        self._flat = None if flat is None else np.asarray(flat, dtype=np.float32)
        self._requested = {"gain": float(gain), "accumulations": 1, "dark": 0}
        self.latest_frame: TakenFrame | None = None
        self.losses = Losses()
        self.followers: set[Callable[[TakenFrame | None], None]] = set()
        self._acquisition: Acquisition | None = None
        self._trigger: Status | None = None
        self._staged_readout: Readout | None = None
        super().__init__(prefix, name=name, **kwargs)
        self.interlock = Interlock(name, driver or cast(CameraDriver, HookDriver(self)), self.gate, limits)
        self.gain.check_value(gain)
        shutdown.register(self)

    # The hooks of a subclass that is its own driver.
    _readout: Any = CameraDriver.readout
    _frame_dtype: Any = CameraDriver.frame_dtype
    _longest_burst: Any = CameraDriver.longest_burst
    _settable_gain: Any = CameraDriver.settable_gain
    _prepare: Any = CameraDriver.prepare
    _arm: Any = CameraDriver.arm
    _disarm: Any = CameraDriver.disarm
    _set_up: Any = CameraDriver.set_up
    _cut_short: Any = CameraDriver.cut_short
    _abort: Any = CameraDriver.abort

    def _frames(self, count: int, accumulations: int, *, dark: bool) -> Iterator[Frame]:
        yield Frame(self._expose(accumulations, dark=dark), time.time())

    def _expose(self, accumulations: int, *, dark: bool) -> NDArray[Any]:
        """Take and return one new frame, waiting only through ``_wait_until`` and ``_sleep``."""
        raise NotImplementedError

    @property
    def limits(self) -> IntensifierLimits:
        """The bounds on the camera's settings."""
        return self.interlock.limits

    @limits.setter
    def limits(self, limits: IntensifierLimits) -> None:
        self.interlock.limits = limits

    @property
    def shutter(self) -> LaserShutter | None:
        """The laser's shutter, which is open only while lit frames are being taken."""
        return self.interlock.shutter

    @shutter.setter
    def shutter(self, shutter: LaserShutter | None) -> None:
        self.interlock.shutter = shutter

    @property
    def armed(self) -> bool:
        """Whether the intensifier may be on."""
        return self.interlock.armed

    @property
    def readout(self) -> Readout:
        """Binning and region; fixed while the camera is staged."""
        return self._staged_readout or self.interlock.driver.readout()

    @property
    def camera_setup(self) -> CameraSetup:
        """What the frames mean, at the present binning."""
        readout = self.readout
        return self._setup.read_out(readout.binning, readout.shape, readout.sensor, readout.start)

    @property
    def has_flat(self) -> bool:
        """Whether the camera was given a flat field."""
        return self._flat is not None

    @property
    def missed_pulses(self) -> int | None:
        """Pulses since staging that fell between lit frames with no shutter closed. None without ``laser_period``."""
        return self.losses.pulses if self.laser_period else None

    def make_safe(self) -> None:
        """End any exposure, switch the intensifier off and close the shutter. Raises DeviceError if in doubt."""
        self._interrupt(excused=False)
        self.interlock.make_safe()

    def stage(self) -> list[object]:
        """Make the camera safe and ready for a scan, fix its binning and region, and return the devices staged."""
        staged = super().stage()
        try:
            self.latest_frame, self.losses, self.interlock.saturated_in_a_row = None, Losses(), 0
            self.interlock.prepare()
            self._staged_readout = self.interlock.driver.readout()
        except BaseException:
            super().unstage()
            raise
        return staged

    def unstage(self) -> list[object]:
        """Make the camera safe, and return the devices unstaged."""
        try:
            self.pause()
        finally:
            # A camera that could not be reached must still stage for the next scan.
            self._staged_readout = None
            self.dark.put(False)
            unstaged = super().unstage()
        return unstaged

    def pause(self) -> None:
        """Make the camera safe. Frames already taken are kept for the plan."""
        self.stop(success=True)

    def stop(self, *, success: bool = False) -> None:
        """As `make_safe`, but a failure is logged. Unless ``success`` is True, an exposure in hand fails."""
        self._interrupt(excused=success)
        self.interlock.try_to_make_safe()

    def destroy(self) -> None:
        """Switch off an intensifier that is on, and disconnect."""
        self.interlock.close(self.timeout)
        shutdown.switched_off(self.interlock)
        shutdown.unregister(self)
        super().destroy()

    def trigger(self) -> Status:
        """Take a frame, or the next one of a sweep's burst, and return the status of that."""
        if self._jobs.running(self._trigger):
            raise DeviceError(f"{self.name} is still busy with an exposure.")
        shutdown.carry_on()
        self.latest_frame = None
        acquisition = self._acquisition or self._new_acquisition(1, bool(self.dark.get()))
        self._trigger = self._start(lambda: self._await_frame(acquisition))
        return self._trigger

    def read(self) -> dict[str, Any]:
        """Return the latest frame with the settings that held when it was taken, stamped with its own time."""
        if (frame := self.latest_frame) is None:
            raise DeviceError(f"{self.name} has no frame to read: trigger it first.")
        return {
            getattr(self, signal).name: {"value": value, "timestamp": frame.time}
            for signal, value in frame.values.items()
        }

    def describe(self) -> dict[str, Any]:
        """Return the data keys of `read`."""
        keys = super().describe()
        keys[self.image.name]["dims"] = ["camera_row", "camera_column"]
        return keys

    @contextmanager
    def acquire(
        self,
        count: int,
        *,
        dark: bool = False,
        gate: Mapping[str, float] | None = None,
        beside: Sequence[Any] = (),
    ) -> Iterator[Acquisition]:
        """Yield an acquisition of ``count`` frames, ``dark`` or lit, taken in bursts if the driver can.

        Meanwhile each trigger gives the oldest frame in its ``waiting``; remove a frame from there once it is
        saved. ``gate`` is the "delay" and "width" to hold, in ns. The devices in ``beside`` are read as each
        frame comes.
        """
        self._acquisition = acquisition = self._new_acquisition(count, dark, gate=gate or {}, beside=beside)
        try:
            yield acquisition
        finally:
            self._acquisition = None
            if acquisition.running:
                self.pause()
        if self.interlock.state is State.UNCONFIRMED:
            # The sample must not move under an open shutter, nor the gate change under a live intensifier.
            self.interlock.make_safe()

    def _new_acquisition(self, count: int, dark: bool, **others: Any) -> Acquisition:
        request = Request(
            count,
            dark,
            gain=self.gain.get(),
            accumulations=self.accumulations.get(),
            readout=self._staged_readout,
            full_scale=self._setup.full_scale,
            laser_period=self.laser_period,
            **others,
        )
        return Acquisition(self.interlock, request, self.losses)

    def _await_frame(self, acquisition: Acquisition) -> None:
        while not (frame := acquisition.next_frame()).valid and acquisition is not self._acquisition:
            acquisition.waiting.popleft()  # a stock plan has no stream for it
        for follow in self.followers.copy():
            follow(None if acquisition.request.dark else frame)
        self.latest_frame = frame
        for signal in (self.image, self.peak):
            signal.announce(signal.get(), even_if_same=True)

    def _interrupt(self, *, excused: bool) -> bool:
        # The trigger first, or it would start another burst.
        waited = super()._interrupt(excused=excused)
        return self.interlock.bursts.interrupt(self.timeout, excused=excused) or waited

    def _read(self, setting: str) -> Any:
        if setting == "setup":
            return self.camera_setup.model_dump_json()
        if setting == "flat":
            return self._flat_of_frame()
        if setting in self._requested:
            return self._requested[setting]
        if self.latest_frame is not None:
            return self.latest_frame.values[setting]
        # Before the first frame, describe() still needs the shape and the type.
        if setting == "image":
            return np.zeros(self.readout.shape, self.interlock.driver.frame_dtype())
        return float("nan")

    def _has_value(self, setting: str) -> bool:
        return self.latest_frame is not None or setting not in ("image", "peak")

    def _write(self, setting: str, value: Any) -> None:
        self._requested[setting] = value

    def _range(self, setting: str) -> tuple[float, float]:
        ranges = {"gain": (0, self.limits.max_gain), "accumulations": (1, self.limits.max_accumulations)}
        return ranges.get(setting, (0, 1))

    def _flat_of_frame(self) -> NDArray[np.float32] | None:
        readout = self.readout
        if self._flat is None or self._flat.shape == readout.shape:
            return self._flat
        if self._flat.shape != readout.sensor:
            raise InputError(
                f"The flat field of {self.name} has shape {self._flat.shape}; it must match the sensor, "
                f"{readout.sensor}, or the frame, {readout.shape}."
            )
        return np.ascontiguousarray(readout.mean_along(readout.mean_along(self._flat, 0).T, 1).T)

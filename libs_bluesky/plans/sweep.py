"""What all sweeps share: the checks of their common arguments, and the run that holds their frames."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.utils import FailedStatus, IllegalMessageSequence, separate_devices

from .. import shutdown
from ..calibration.stored import CalibrationRecord, require_window
from ..devices.interlock import State
from ..devices.readers import PairedSignal, Reader
from ..devices.threaded import ThreadedDevice
from ..errors import DeviceError, InputError, LibsError
from ..options.values import finite
from ..schema import Stream
from .arguments import Detectors, Plan, Step, check_frame_count, check_steps, listed, recorded, resolve, whole
from .frames import FrameTaker
from .spots import Spots
from .timing import Timing, answer

logger = logging.getLogger(__name__)

# Recorded only where they are used, so that a plain sweep's record stays short.
_RARE = (
    "heights",
    "delay",
    "width_signal",
    "time_unit",
    "shots_per_spot",
    "cleaning_shots",
    "area",
    "pitch",
    "first_spot",
)


class Sweep:
    """One run over gate delays, perhaps repeated at several heights, and openings or windows.

    ``args`` holds the plan's arguments for the start document; whoever fills in a default notes it there.
    ``iccd`` is None if the camera is another maker's.
    """

    def __init__(self, name: str, /, detectors: Detectors, md: Mapping[str, Any] | None, **args: Any) -> None:
        if md is not None and not isinstance(md, Mapping):
            raise InputError(f"md must be a dictionary, not {md!r}.")
        self.name, self.md, self.args = name, md or {}, args
        self.rig, self.devices = resolve(detectors, any_camera=args.get("delay") is not None)
        self.iccd = self.rig.iccd
        self.timing = Timing(self.iccd, args.get("delay"), args.get("width_signal"))
        self.delays = args["delays"] = _checked_delays(args["delays"], self.rig.delays)
        self.shots, self.darks = whole(args["shots"], "shots", 1), whole(args["darks"], "darks", 0)
        given = [name for name in ("gain", "accumulations") if args.get(name) is not None]
        if given and self.iccd is None:
            raise InputError(f"`{given[0]}=` needs an ICCD. Set it on this camera before the sweep.")
        self.camera_step: Step = {getattr(self.iccd, name): args[name] for name in given}
        self.spots = Spots(self.rig, args)
        self.calibrations = self.rig.calibrations
        self.outer_signals: list[Any] = []
        self.outer_steps: list[Step] = [{}]
        self.positions: Step = defaultdict(lambda: None)
        if args.get("heights") is not None:
            self._repeat_at_heights(args["heights"])

    @property
    def frames(self) -> int:
        return len(self.outer_steps) * len(self.delays) * self.shots

    def repeat_in_windows(self, windows: Any) -> None:
        if self.rig.spectrometer is None:
            raise InputError(
                "A sweep over spectral windows needs a spectrometer, and this instrument has none."
            )
        given = listed(self.rig.windows if windows is None else windows, "spectral windows")
        self.args["windows"] = [finite(center, "A window in nm") for center in given]
        self._repeat(self.rig.spectrometer.center_wavelength, self.args["windows"])

    def repeat_at_openings(self, openings: Any) -> None:
        if (aperture := self.rig.motorized_aperture) is None:
            raise InputError("A grid of openings needs a motorised aperture, and this instrument has none.")
        self.args["openings"] = listed(openings, "aperture openings")
        self._repeat(aperture, self.args["openings"], aperture.opening)

    def _repeat_at_heights(self, heights: Any) -> None:
        if self.rig.slit_height is None:
            raise InputError(
                "`heights=` needs a motor that moves a spectrometer's slit along the plume, and this "
                "instrument has none. Name it under [height] in the instrument file."
            )
        self.args["heights"] = [finite(height, "A height in mm") for height in listed(heights, "heights")]
        self._repeat(self.rig.slit_height, self.args["heights"])

    def _repeat(self, device: Any, positions: list[Any], signal: Any = None) -> None:
        """Add a loop over ``positions``, inside those so far. ``signal`` records it, if not the device itself."""
        check_frame_count(self.frames * len(positions))
        self.outer_signals.append(signal or device)
        self.outer_steps = [step | {device: position} for step in self.outer_steps for position in positions]

    def meet_devices(self, *, bursts: bool) -> Plan:
        """Ask the devices for their units and fields, and choose how to take the frames. Nothing moves."""
        check_frame_count(self.frames)
        to_read = list(self.devices)
        for each in self.timing.others:
            yield from each.learn(self.args.get("time_unit"))
            owners = [one for one in self.devices if separate_devices([one, each.signal]) == [one]]
            if not owners:
                to_read.append(each.signal)
            elif not (yield from _reads(owners[0], each.field)):
                to_read.append(Reader(each.signal))
        per_step = self.args.get("per_step")
        self.taker = FrameTaker(
            self.rig, to_read, self.timing, self.spots, self.positions, per_step, bursts=bursts
        )

    def make_room(self, step: Step, frames: int, accumulations: int) -> Plan:
        """Move to a fresh spot and clean it, if need be. Return how many frames fit, and the cleaning shots
        left to lead their burst."""
        fitting, cleaning = yield from self.spots.make_room(frames, accumulations)
        if cleaning and (accumulations > 1 or not self.taker.bursts):
            single = {self.iccd.accumulations: 1} if accumulations > 1 else {}
            try:
                yield from self.taker.lit(step | single, 0, 1, cleaning=cleaning)
            finally:
                for signal in single:
                    signal.put(accumulations)  # touches no hardware, so no ending prevents it
                    self.positions[signal] = accumulations
            cleaning = 0
        return fitting, cleaning

    def run(self, body: Plan, steps: list[Step], accumulations: int = 1) -> Plan:
        """Check ``steps``, then run ``body`` as one run. Unstaging, which no ending skips, makes the camera safe."""
        iccd = self.iccd
        yield from self._check(steps, accumulations)
        run = bpp.run_wrapper(self._frames(body), md=self._start_document())
        # Devices are unstaged in reverse, and the camera should not wait for the others.
        # The sweep has its own stand-ins for meters.
        staged = [each for each in self.devices if not isinstance(each, PairedSignal)]
        staged += [each.signal for each in self.timing.others]
        run = bpp.stage_wrapper(run, sorted(staged, key=lambda device: device is iccd))
        if iccd is None:
            return (yield from run)
        interlock = iccd.interlock
        try:
            with shutdown.saving_frames(), self.taker.listening():
                uid = yield from run
        except DeviceError as error:
            told = getattr(error, "parts", ())
            if untold := [doubt for part, doubt in interlock.doubts.items() if part not in told]:
                raise DeviceError(" ".join([str(error), *untold])) from error
            raise
        if interlock.state is State.ARMED:
            yield from bps.stop(iccd)  # the caller has staged it, and dropped this plan's unstaging
        if interlock.state is State.UNCONFIRMED:
            raise DeviceError(" ".join(["The sweep is complete.", *interlock.doubts.values()]))
        return uid

    def _check(self, steps: list[Step], accumulations: int) -> Plan:
        others = {each.signal: each for each in self.timing.others}
        for signal, each in others.items():
            for value in {step[signal] for step in steps if signal in step}:
                yield from each.check(value)
        own = ({device: to for device, to in step.items() if device not in others} for step in steps)
        check_steps([self.camera_step, *self.outer_steps, *own])
        self.spots.check_fit(self.frames, int(accumulations))
        if self.iccd is not None:
            self.iccd.flat.get()  # refuses one of the wrong shape
            self.calibrations = self._fitting_calibrations()
        elif self.darks and self.rig.shutter is None:
            self.darks = self.args["darks"] = 0
            logger.warning(
                "No dark frames are taken: that needs an ICCD, or a laser shutter among the detectors."
            )

    def _fitting_calibrations(self) -> tuple[Any, ...]:
        """Return the rig's calibrations for the camera's binning and region, unless a window has none."""
        if not self.calibrations:
            return ()
        setup, readout, spectrometer = self.iccd.camera_setup, self.iccd.readout, self.rig.spectrometer
        turn = -1 if setup.orientation.transpose else 1
        shape, sensor = readout.shape[::turn], np.divide(readout.sensor, readout.binning)[::turn]
        fitting = tuple(each.for_frames(shape, setup, sensor) for each in self.calibrations)
        if spectrometer is not None:
            now, axis = spectrometer.center_wavelength.get(), spectrometer.wavelengths.get()
            for center in self.args.get("windows") or [now]:
                require_window(fitting, center, float(np.mean(axis[[0, -1]])) - now)
        return fitting

    def _start_document(self) -> dict[str, Any]:
        delay = self.timing.delay
        outer = [signal.name for signal in self.outer_signals]
        stepped = [motor.name for motor in self.taker.step_motors if motor.name not in outer]
        names = [device.name for device in self.devices]
        args = {name: value for name, value in self.args.items() if value is not None or name not in _RARE}
        args |= {name: args[name].name for name in ("delay", "width_signal") if name in args}
        return {
            "plan_name": self.name,
            "plan_args": recorded({"detectors": names, **args}),
            "detectors": names,
            "motors": [*outer, *stepped, delay.signal.name],
            "num_points": self.frames,
            "num_intervals": self.frames - 1,
            **({"instrument": self.rig.name} if self.rig.name else {}),
            **self.timing.metadata(),
            **self.md,
            # One dimension even for a grid: a logarithmic or shuffled sweep lies on no regular mesh.
            "hints": {
                "dimensions": [[[delay.field, *outer], Stream.PRIMARY.value]],
                **self.md.get("hints", {}),
            },
        }

    def _frames(self, body: Plan) -> Plan:
        try:
            if self.iccd is None and self.rig.shutter is not None:
                yield from bps.mv(self.rig.shutter, False)
            if self.iccd is not None and self.iccd.has_flat:
                yield from bps.checkpoint()
                yield from bps.trigger_and_read([self.iccd.flat], name=Stream.FLAT.value)
            if self.calibrations:
                yield from bps.checkpoint()
                record = CalibrationRecord(self.calibrations)
                yield from bps.trigger_and_read([record], name=Stream.CALIBRATION.value)
            yield from body
        except Exception as failure:
            # That failure is the one to tell.
            with suppress(Exception):
                yield from self._wind_up(failure)
            # The device's own message belongs in the stop document and in front of the user.
            if isinstance(failure, FailedStatus) and isinstance(failure.__cause__, LibsError):
                raise failure.__cause__ from failure.__cause__.__cause__
            raise
        yield from self.taker.tally(self.frames)

    def _wind_up(self, failure: Exception) -> Plan:
        if isinstance(failure, FailedStatus):
            # Moves made together often fail together, and a second failure would break into the run's closing.
            for device in (*(each.signal.parent for each in self.timing.signals), *self.devices):
                if isinstance(device, ThreadedDevice) and device is not self.iccd:
                    device.stop(success=True)
            with suppress(FailedStatus):
                yield from bps.sleep(0.05)
        with suppress(IllegalMessageSequence):
            yield from bps.drop()
        if self.iccd is None and self.rig.shutter is not None:
            yield from bps.stop(self.rig.shutter)
        yield from self.taker.tally(self.frames)


def _reads(detector: Any, field: str) -> Plan:
    try:
        return field in ((yield from answer(detector.describe)) or {})
    except RuntimeError:
        # ophyd-async's cameras describe nothing until they are prepared, and read only their frames.
        return False


def _checked_delays(delays: Any, default: Any) -> list[float]:
    given = listed(default if delays is None else delays, "gate delays")
    checked = [finite(delay, "A gate delay in ns") for delay in given]
    # The hardware would round them all to zero, and the shots would be spent.
    if 0 < (latest := max(map(abs, checked))) < 0.01:
        raise InputError(f"Gate delays are in ns, and the latest is {latest:g}. Were they given in seconds?")
    return checked

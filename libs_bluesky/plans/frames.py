"""Takes the frames of one point and saves each as an event: in bursts where the devices allow, else singly."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Triggerable
from bluesky.utils import IllegalMessageSequence, Msg, short_uid, single_gen
from ophyd import PositionerBase, Signal

from ..devices import FixedAperture, Instrument, MotorizedAperture, SlitHeight, Spectrometer
from ..devices.acquisition import Acquisition, TakenFrame
from ..devices.readers import Reader, RecordReader, SettingReader, is_record
from ..schema import Stream
from .arguments import Plan, Step
from .spots import Spots
from .timing import Timing

logger = logging.getLogger(__name__)


def is_setting(device: Any) -> bool:
    """Whether a device only tells how the optics are set, and measures nothing of a shot."""
    return isinstance(device, MotorizedAperture | FixedAperture | Spectrometer | SlitHeight | PositionerBase)


class StepPositions:
    """Reads as text where a user's own step has sent devices that nothing else records, such as "wheel=2".

    Frames that differ in it are not taken for repeats.
    """

    name, parent = "step_positions", None

    def __init__(self) -> None:
        self.sent: dict[str, Any] = {}
        self._text = ""

    def freeze(self) -> None:
        """Keep the positions as they are now, when the camera is triggered."""
        self._text = ", ".join(f"{name}={position}" for name, position in sorted(self.sent.items()))

    def read(self) -> Any:
        return {self.name: {"value": self._text, "timestamp": time.time()}}

    def describe(self) -> Any:
        return {self.name: {"source": "per_step", "dtype": "string", "shape": []}}


class FrameTaker:
    """Reads ``devices`` with each frame.

    A burst runs ahead of the plan, so it cannot go with a device that must be triggered for each shot, with
    a gate that the camera cannot watch, or with a user's own step.

    Attributes
    ----------
    positions
        Where each device was last sent, so that it is not moved again.
    step_motors
        The readers that a user's ``per_step`` may change.
    kept
        Frames saved in the primary stream.
    """

    def __init__(
        self,
        rig: Instrument,
        devices: list[Any],
        timing: Timing,
        spots: Spots,
        positions: Step,
        per_step: Callable[..., Plan] | None,
        *,
        bursts: bool,
    ) -> None:
        self.rig, self.iccd, self.timing, self.spots = rig, rig.iccd, timing, spots
        self.positions, self.per_step = positions, per_step
        self.kept = self._saved = 0
        self._counted: TakenFrame | None = None
        others = [each for each in devices if each is not self.iccd and each is not rig.sample_stage]
        self.bursts = bursts and self.iccd is not None and per_step is None and not timing.others
        self.bursts &= all(is_setting(each) or is_record(each) for each in others)
        self.beside = [each for each in others if is_setting(each)] if self.bursts else []
        records = [] if self.iccd is None else filter(is_record, others)
        self._records = {each: RecordReader(each, rig) for each in records}
        stand_ins = {**self._records, **{each: SettingReader(each, self.iccd) for each in self.beside}}
        self.readers = [stand_ins.get(each, each) for each in devices]
        # What the user's step may move, and what must therefore tell the frames apart.
        self.step_motors: list[Any] = []
        self._step_positions = StepPositions()
        if per_step is not None:
            stage = rig.sample_stage.motors if rig.sample_stage else ()
            self.step_motors = [each for each in others if hasattr(each, "position") and each not in stage]
            self.step_motors.append(self._step_positions)
            self.readers.append(self._step_positions)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Follow the records' updates."""
        with ExitStack() as stack:
            for reader in self._records.values():
                stack.callback(reader.unstage)
                reader.stage()
            yield

    def darks(self, count: int) -> Plan:
        """Take frames with the intensifier off and the shutter closed, at the present settings."""
        if self.iccd is not None and count:
            yield from self._acquire([Stream.DARK] * count, dark=True)
            return
        for _ in range(count):
            yield from self._close_shutter()
            yield from bps.trigger_and_read(self.readers, name=Stream.DARK.value)

    def lit(self, step: Step, frames: int, accumulations: int, *, cleaning: int = 0) -> Plan:
        """Go to ``step``, fire the cleaning shots, and take the frames."""
        streams = [Stream.CLEANING] * cleaning + [Stream.PRIMARY] * frames
        if self.bursts:
            yield from bps.move_per_step(step, self.positions)
            gate = {signal.attr_name: ns for signal, ns in step.items() if signal.parent is self.iccd.gate}
            yield from self._acquire(streams, gate=gate, beside=self.beside)
            return
        for stream in streams:
            self.spots.count(accumulations)
            yield from self._with_open_shutter(self._stock_step(step, stream))
            self.kept += stream is Stream.PRIMARY
        if self.iccd is None and self.rig.shutter is not None:
            yield from self._close_shutter()

    def take_frame(self, choose: Callable[[], Stream], acquisition: Acquisition | None = None) -> Plan:
        """Trigger the ICCD and the other devices, and save the frame. Return its stream, which ``choose`` gives.

        A pause takes the frame again, unless it waits in an ``acquisition``. It is then judged again too.
        """
        dark = acquisition is not None and acquisition.request.dark
        readers, group = [self.iccd] if dark else self.readers, short_uid("trigger")
        for device in readers if acquisition is None else [self.iccd]:
            if isinstance(device, Triggerable):
                yield from bps.trigger(device, group=group)
        yield from bps.wait(group)
        while True:
            # In a dry run there is no frame.
            frame = self.iccd.latest_frame
            stream = choose() if frame is None or frame.valid else Stream.TRIAL
            if frame is not None and frame is not self._counted and not dark:
                self._counted = frame
                self.spots.count(frame.values["accumulations"])
            yield from bps.create(stream.value)
            for reader in readers:
                yield from bps.read(reader)
            # Or a pause just after it would save the next frame under this one's number.
            if (yield from bpp.rewindable_wrapper(self._save(frame, stream, acquisition), False)):
                return stream

    def tally(self, planned: int) -> Plan:
        """Say and store what was lost, for a camera that takes bursts or knows the laser's period."""
        if self.iccd is None or not (
            self.iccd.laser_period or self.iccd.interlock.driver.longest_burst() > 1
        ):
            return
        counts = {"frames": self.kept, "missing_frames": planned - self.kept}
        if self.kept < planned:
            logger.warning(
                "The sweep ended early: %d of %d frames are kept, and %d are missing.",
                *(self.kept, planned, planned - self.kept),
            )
        if lost := self.iccd.losses.frames:
            counts["lost_frames"] = lost
            logger.warning("The camera's driver lost %d frames. They were taken again.", lost)
        if (missed := self.iccd.missed_pulses) is not None:
            counts["missed_pulses"] = missed
        if missed:
            logger.warning(
                "%d laser pulses fell between the sweep's %d frames, and were missed.", missed, self.kept
            )
        signals = [Signal(name=name, value=value) for name, value in counts.items()]
        yield from bps.trigger_and_read(signals, name=Stream.TALLY.value)

    def _save(self, frame: TakenFrame | None, stream: Stream, acquisition: Acquisition | None) -> Plan:
        if self.iccd.latest_frame is not frame:
            yield from bps.drop()
            return False
        if acquisition is not None and acquisition.waiting:
            acquisition.waiting.popleft()
        self.kept += stream is Stream.PRIMARY
        self._saved += stream is not Stream.TRIAL
        yield from bps.save()
        return True

    def _acquire(self, streams: list[Stream], **request: Any) -> Plan:
        """Save a frame in each of the ``streams``. A frame that is not valid goes to "trial" instead."""
        for reader in self.readers:
            if isinstance(reader, Reader):
                reader.remember()
        self._saved = 0
        with self.iccd.acquire(len(streams), **request) as acquisition:
            try:
                while self._saved < len(streams):
                    yield from bps.checkpoint()
                    yield from self.take_frame(lambda: streams[self._saved], acquisition)
            except Exception:
                # Whatever ended the sweep is the error to tell, not a failure to save what is left.
                with suppress(Exception):
                    self.iccd.pause()
                    with suppress(IllegalMessageSequence):
                        yield from bps.drop()
                    while acquisition.waiting and self._saved < len(streams):
                        yield from self.take_frame(lambda: streams[self._saved], acquisition)
                raise

    def _stock_step(self, step: Step, stream: Stream) -> Plan:
        if self.per_step is not None and stream is Stream.PRIMARY:
            own = self.per_step(self.readers, step, self.positions)
            yield from bpp.msg_mutator(own, lambda message: self._note_move(message, step))
            return
        yield from bps.move_per_step(step, self.positions)
        yield from self.timing.hold(step)
        yield from bps.trigger_and_read(self.readers, name=stream.value)

    def _note_move(self, message: Msg, step: Step) -> Msg:
        device = message.obj
        if message.command == "set" and not (device in step or device in self.step_motors):
            # The camera records its own settings, and a fresh spot of the sample is a repeat.
            stage = self.rig.sample_stage.motors if self.rig.sample_stage else ()
            if not (getattr(device, "root", device) in (self.iccd, self.rig.shutter) or device in stage):
                self._step_positions.sent[device.name] = message.args[0]
        elif message.command == "trigger":
            self._step_positions.freeze()
        return message

    def _with_open_shutter(self, plan: Plan) -> Plan:
        """Open the shutter for another maker's camera. An ICCD does that itself."""
        if self.iccd is not None or self.rig.shutter is None:
            return (yield from plan)
        opened = False

        def insert(message: Msg) -> tuple[Plan | None, None]:
            nonlocal opened
            # A pause closes the shutter, so it is opened after each checkpoint.
            opened &= message.command != "checkpoint"
            if opened or message.command not in ("trigger", "create"):
                return None, None
            opened = True
            return bpp.pchain(bps.mv(self.rig.shutter, True), single_gen(message)), None

        return (yield from bpp.plan_mutator(plan, insert))

    def _close_shutter(self) -> Plan:
        yield from bps.checkpoint()
        yield from bps.mv(self.rig.shutter, False)

"""A gate-delay sweep that sets its own exposure."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from ..devices import MotorizedAperture
from ..errors import InputError
from ..options.values import finite, positive
from ..schema import Stream
from ..units import format_time
from .arguments import Detectors, Plan, Step, check_steps, guarded_plan, is_dry_run, listed
from .sweep import Sweep

# Few distinct settings mean few reconstruction operators to build, and few sets of dark frames.
_THROUGHPUT_STEP = math.sqrt(2)
_ACCUMULATIONS = sorted({round(2 ** (half / 2)) for half in range(41)})

_BOLDEST_STEP = 50.0
"""The most by which one trial shot may raise the exposure: a dim frame's peak is mostly noise."""

_STEEPEST_FALL = 8.0
"""The most by which the light is trusted to have fallen from one delay to the next."""


@dataclass(frozen=True)
class ExposureSettings:
    opening: float | None
    throughput: float
    width: float
    accumulations: int

    @property
    def amount(self) -> float:
        """In sr ns; the signal is proportional to it."""
        return self.throughput * self.width * self.accumulations


@dataclass(frozen=True)
class ExposureRange:
    """The exposures that a sweep may use. ``stops`` holds (opening, throughput), narrowest first."""

    stops: list[tuple[float | None, float]]
    min_width: float
    max_width: float
    max_width_fraction: float
    max_accumulations: int

    def widest_gate(self, delay: float) -> float:
        return max(self.min_width, min(round(self.max_width_fraction * delay, 3), self.max_width))

    def nearest(self, amount: float, delay: float) -> ExposureSettings:
        """Spend ``amount`` on the aperture first, then on the gate's width, then on accumulations."""
        amount = max(amount, 1e-300)
        opening, throughput = min(self.stops, key=lambda stop: _distance(stop[1] * self.min_width, amount))
        if opening != self.stops[-1][0]:
            return ExposureSettings(opening, throughput, self.min_width, 1)
        width = min(max(round(amount / throughput, 1), self.min_width), self.widest_gate(delay))
        counts = [*(n for n in _ACCUMULATIONS if n < self.max_accumulations), self.max_accumulations]
        accumulations = min(counts, key=lambda n: _distance(n * width * throughput, amount))
        return ExposureSettings(opening, throughput, width, accumulations)


def aperture_stops(
    aperture: MotorizedAperture, narrowest: float, widest: float
) -> list[tuple[float | None, float]]:
    """Return openings whose throughputs rise in even steps, with those throughputs."""
    openings = np.geomspace(narrowest, widest, 24)
    light = np.log([aperture.geometry_at(opening).throughput for opening in openings])
    # Past the acceptance cone a wider opening brings nothing.
    useful = int(np.argmax(light >= light[-1] - 1e-4)) + 1
    levels = np.linspace(
        light[0], light[useful - 1], 1 + math.ceil(np.ptp(light) / math.log(_THROUGHPUT_STEP))
    )
    chosen = np.exp(np.interp(levels, light[:useful], np.log(openings[:useful]))).round(2)
    return [
        (opening, aperture.geometry_at(opening).throughput)
        for opening in np.unique(chosen.clip(narrowest, widest)).tolist()
    ]


@dataclass
class ExposurePredictor:
    """Predicts the exposure that a delay needs from the frames before it.

    Levels are peaks above the dark level, as parts of the range from there to saturation.
    """

    target: float
    _needed: list[tuple[float, float]] = field(default_factory=list)

    def predict(self, delay: float) -> float:
        """Return the amount to try first; with nothing to go on, none at all."""
        if not self._needed:
            return 0.0
        last_delay, last = self._needed[-1]
        if len(self._needed) < 2 or self._needed[-2][0] <= 0:
            return last
        # A power law. A plume's decay steepens with time, so this errs on the dim side.
        earlier_delay, earlier = self._needed[-2]
        # Two delays close together give a slope that is mostly jitter, so it is not carried far.
        reach = min(math.log(delay / last_delay) / math.log(last_delay / earlier_delay), 2.0)
        return last * min((last / earlier) ** reach, _STEEPEST_FALL)

    def correct(self, amount: float, level: float) -> float:
        """Return the amount that would have put a frame on target."""
        if level >= 1:
            return amount * self.target / 5  # a saturated peak hides how high it is
        return amount * self.target / max(level, self.target / _BOLDEST_STEP)

    def accepts(self, level: float) -> bool:
        return level < 1 and 0.55 <= level / self.target <= 1.8

    def remember(self, delay: float, needed: float) -> None:
        if self._needed and self._needed[-1][0] == delay:
            self._needed.pop()
        self._needed = [*self._needed[-1:], (delay, needed)]


def _distance(a: float, b: float) -> float:
    return abs(math.log(a) - math.log(b))


logger = logging.getLogger(__name__)

_MOST_TRIALS = 8


@guarded_plan
def self_exposing_sweep(
    detectors: Detectors,
    delays: Sequence[float] | None = None,
    *,
    target: float = 0.5,
    max_width_fraction: float = 0.1,
    min_width: float | None = None,
    max_accumulations: int | None = None,
    openings: Sequence[float] | None = None,
    windows: Sequence[float] | None = None,
    heights: Sequence[float] | None = None,
    shots: int = 1,
    gain: float | None = None,
    darks: int = 3,
    shots_per_spot: int | None = None,
    cleaning_shots: int | None = None,
    area: Sequence[Sequence[float]] | None = None,
    pitch: float | None = None,
    first_spot: int | None = None,
    delay: Any = None,
    time_unit: str | None = None,
    md: dict[str, Any] | None = None,
) -> Plan:
    """Sweep the gate delay, earliest first, holding the frame's peak near a part of full scale.

    It starts from the least exposure. As the light fades it opens the aperture, then widens the gate, then
    accumulates. Each frame is judged once taken: one that is saturated, or off target when a better exposure
    exists, goes to the stream "trial" and is taken again. A finished sweep puts the three settings back.

    Parameters
    ----------
    detectors
        An instrument, or a list with one ICCD, its aperture and spectrometer, and anything else to read.
    delays
        From the laser pulse to the opening of the gate, ns. By default the instrument's.
    target
        The peak's height, as a part of the range from the dark level to saturation; at most 0.8.
    max_width_fraction
        The widest gate, as a part of the delay.
    min_width
        The gate while the aperture is still opening, ns. By default the camera's shortest.
    max_accumulations
        The most laser shots to spend on a frame. By default 100, or the camera's limit if that is lower.
    openings
        The aperture's narrowest and widest opening, mm. By default its travel.
    windows
        Centre wavelengths at which to repeat the sweep, nm. By default the instrument's, if it has any.
    heights
        Heights of the slit above the sample at which to repeat the sweep, mm.
    shots
        Frames kept at each delay.
    gain
        Of the intensifier. It stays fixed, so that emissivities can be compared. By default as it is now.
    darks
        Dark frames for each number of accumulations that is used.
    shots_per_spot, cleaning_shots, area, pitch, first_spot
        As for `gate_sweep`. Trials and accumulations spend spots too, so the area may run out on the way.
    delay, time_unit
        As for `gate_sweep`. The camera must still be an ICCD, since the sweep goes by its limits.
    md
        Metadata for the start document.

    Returns
    -------
    Plan
        It returns the run's uid.
    """
    sweep = Sweep("self_exposing_sweep", **locals())
    iccd, aperture = sweep.iccd, sweep.rig.motorized_aperture
    if iccd is None:
        raise InputError("A self-exposing sweep needs an ICCD, whose limits it goes by. Use gate_sweep.")
    sweep.delays.sort()
    if windows is not None or sweep.rig.windows:
        sweep.repeat_in_windows(windows)
    if not 0 < finite(target, "target") <= 0.8:
        raise InputError(f"The target is a part of full scale, above 0 and at most 0.8, not {target}.")
    if iccd.camera_setup.full_scale is None:
        raise InputError(
            f"A self-exposing sweep needs the counts at which {iccd.name} saturates: its full_scale."
        )
    if not sweep.darks and iccd.camera_setup.bias is None:
        raise InputError(f"A self-exposing sweep needs dark frames, or else the bias of {iccd.name}.")

    min_width = iccd.limits.min_gate_width if min_width is None else min_width
    if max_accumulations is None:
        max_accumulations = min(100, iccd.limits.max_accumulations, sweep.spots.per_spot or 100)
    check_steps([{iccd.gate.width: min_width, iccd.accumulations: max_accumulations}])
    sweep.spots.check_fit(1, int(max_accumulations))
    allowed = ExposureRange(
        _stops(aperture, openings),
        float(min_width),
        iccd.limits.max_gate_width,
        positive(max_width_fraction, "max_width_fraction"),
        int(max_accumulations),
    )

    yield from sweep.meet_devices(bursts=False)

    def body() -> Plan:
        control = _ExposureControl(sweep, allowed, dry=(yield from is_dry_run()))
        # Left as they end, the settings would overexpose the early delays of the next scan.
        signals = [iccd.gate.width, *([aperture.opening] if aperture else [])]
        found = {signal: signal.get() for signal in signals}
        accumulations = iccd.accumulations.get()
        try:
            for outer in sweep.outer_steps:
                predictor = ExposurePredictor(target)
                for each in sweep.delays:
                    for _ in range(sweep.shots):
                        yield from control.keep_one(predictor, each, sweep.camera_step | outer)
        finally:
            iccd.accumulations.put(accumulations)  # touches no hardware, so no ending prevents it
        for signal, value in found.items():
            if signal.low_limit <= value <= signal.high_limit:
                yield from bps.mv(signal, value)

    ends = [allowed.stops[0][0], allowed.stops[-1][0]] if aperture else None
    sweep.args.update(min_width=min_width, max_accumulations=max_accumulations, openings=ends)
    return (yield from sweep.run(body(), [sweep.timing.step(each) for each in sweep.delays]))


def _stops(
    aperture: MotorizedAperture | None, openings: Sequence[float] | None
) -> list[tuple[float | None, float]]:
    if aperture is None:
        if openings is not None:
            raise InputError("Openings were given, but this instrument has no motorised aperture.")
        return [(None, 1.0)]
    if openings is None:
        low, high = aperture.opening.limits
        if not np.isfinite(high):
            raise InputError(
                f"The travel of {aperture.name} is unknown; give its narrowest and widest openings."
            )
        openings = low if low > 0 else high / 20, high
    ends = [finite(opening, "An opening in mm") for opening in listed(openings, "aperture openings")]
    check_steps({aperture: end} for end in ends)
    return aperture_stops(aperture, min(ends), max(ends))


class _ExposureControl:
    """Takes frames until one is worth keeping, and the darks that they need."""

    def __init__(self, sweep: Sweep, allowed: ExposureRange, *, dry: bool) -> None:
        self.iccd, self.aperture, self.allowed = sweep.iccd, sweep.rig.motorized_aperture, allowed
        self.sweep, self.dry = sweep, dry
        self.dark_frames: dict[int, Any] = {}

    def keep_one(self, predictor: ExposurePredictor, delay: float, fixed: Step) -> Plan:
        exposure = self.allowed.nearest(predictor.predict(delay), delay)
        tried: set[ExposureSettings] = set()
        needed, better = 0.0, exposure

        def no_better() -> bool:
            return better in tried or len(tried) > _MOST_TRIALS

        def judge() -> Stream:
            nonlocal needed, better
            if self.dry:
                return Stream.PRIMARY
            level = self._level(exposure)
            needed = predictor.correct(exposure.amount, level)
            better = self.allowed.nearest(needed, delay)
            return Stream.PRIMARY if predictor.accepts(level) or (no_better() and level < 1) else Stream.TRIAL

        while True:
            tried.add(exposure)
            yield from self._get_ready(exposure, fixed | self.sweep.timing.step(delay))
            kept = (yield from self.sweep.taker.take_frame(judge)) is Stream.PRIMARY
            yield from bps.checkpoint()
            if kept or no_better():
                break
            exposure = better
        if not self.dry:
            # What the limits allowed, not what was wished for: a faint peak may be noise alone.
            predictor.remember(delay, min(needed, 2 * better.amount))
        if not kept:
            logger.warning(
                "No frame was kept at %s: each one saturated. Lower the gain, or dim the light.",
                format_time(delay),
            )

    def _get_ready(self, exposure: ExposureSettings, step: Step) -> Plan:
        iccd, sweep = self.iccd, self.sweep
        step = step | {iccd.gate.width: exposure.width, iccd.accumulations: exposure.accumulations}
        if self.aperture is not None:
            step[self.aperture] = exposure.opening
        yield from bps.move_per_step(step, sweep.positions)
        if sweep.darks and exposure.accumulations not in self.dark_frames:
            yield from sweep.taker.darks(sweep.darks)
            self.dark_frames[exposure.accumulations] = iccd.image.get()
        yield from sweep.make_room(step, 1, exposure.accumulations)
        yield from bps.checkpoint()
        yield from sweep.timing.hold(step)

    def _level(self, exposure: ExposureSettings) -> float:
        """Return the latest frame's peak as a part of the range above the dark level; 1 if it saturated."""
        frame, setup = self.iccd.image.get(), self.iccd.camera_setup
        dark = self.dark_frames.get(exposure.accumulations, setup.bias or 0.0)
        assert setup.full_scale is not None
        # A pixel that is stuck at full scale in the dark says nothing about the light.
        if np.any((frame >= setup.full_scale) & (dark < setup.full_scale)):
            return 1.0
        levels = (frame.astype(np.float32) - dark) / np.maximum(setup.full_scale - np.float32(dark), 1)
        # Not the very brightest pixel, which may be a cosmic ray.
        rank = min(self.iccd.limits.saturated_pixels, levels.size)
        return float(np.partition(levels.ravel(), -rank)[-rank])

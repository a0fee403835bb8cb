"""From a shot to the data of its derived event: reconstruct, scale, judge the gate, analyse."""

import json
import logging
import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..flags import RunFlag, merge_flags
from ..numerics.arrays import Array, block_means
from ..results.fields import FIELDS, STACK_FIELDS
from ..results.run import AXES
from ..results.same_setting import KnownSettings, Setting, same
from ..tomography import Reconstructor, Result
from ..tomography.inversion import invert, plain_profile
from ..tomography.optics.apertures import aperture_to_json
from ..tomography.preprocess.frame import checked_frame
from ..tomography.stacking import Stack
from .camera import Exposure
from .corrections import PER_ENERGY
from .diagnostics import Diagnostics
from .layout import Layout, Records
from .settings import Settings, defocus_at, optics_keywords
from .shots import Shot, explain

logger = logging.getLogger(__name__)

# Emissivity below this share of the plume's peak may be a glow of stray light.
_FAINT = 0.15
# A gate is long if, from its opening to its closing, the plume changes by more than these factors.
MOST_GROWTH = 1.25
MOST_FADING = 2.0
# A point blast's radius goes as time to this power. It stands in until the sweep has shown better.
BLAST_EXPONENT = 0.4
_REMEMBERED = 256


@dataclass
class Solved:
    """The values and flags of a shot's event so far. ``reconstructor`` is None if the frame failed.

    Results were multiplied by ``scale``, to put them per ns of open gate, or with a calibration in W/m³/sr/nm.
    """

    shot: Shot
    values: dict[str, Any]
    flags: list[str]
    reconstructor: Reconstructor | None = None
    scale: float = 1.0


class RunReconstruction:
    """Reconstructs the shots of one run. Whatever a shot holds, it gives a value for each of ``fields``.

    `solve` changes nothing here, so several threads may call it. `finish` takes its results in the run's order.
    With ``of_stacks``, or without the setting ``each_shot``, single shots are only checked and described.
    """

    def __init__(self, settings: Settings, first: Shot, *, of_stacks: bool = False) -> None:
        self._solves_shots = settings.each_shot and not of_stacks
        self._settings = settings
        self._first_gain = first.exposure.gain
        self.records = Records.find(first)
        self.frame_shape = shape = first.camera.expected_shape(first.counts.shape)
        per_ns = math.isfinite(first.exposure.open_time)
        absolute = per_ns and first.radiance is not None
        self._layout = layout = Layout(shape, first.camera.setup, per_ns, self.records.motors, absolute)
        self._has_response = first.radiance is not None
        self.fields = layout.fields(of_stacks=of_stacks) | self.records.fields
        self._diagnostics = None
        if settings.diagnostics and layout.spectral and layout.has_rows:
            self._diagnostics = Diagnostics(
                layout,
                settings.model_copy(update={"response": PER_ENERGY}) if self._has_response else settings,
            )
            self.fields |= self._diagnostics.fields
        elif settings.self_absorption and not of_stacks:
            logger.warning(
                "`self_absorption=True` fits a spectrometer's frames, so this run is taken as thin. For an image, "
                "give `absorption=`."
            )
        if not (settings.each_shot or of_stacks):
            self.fields = {name: it for name, it in self.fields.items() if not it.dims or name in AXES}
        self._judge = GateJudge()
        self._known = KnownSettings()

    def solve(self, shot: Shot, stack: Stack | None = None) -> Solved:
        """Return the shot's emissivity. If that fails, what was known before is kept, with the reason.

        With a ``stack``, that is solved, and ``shot`` only describes it.
        """
        solved = Solved(shot, self._described(shot), list(shot.flags))
        if "wavelength" in self.fields and "wavelength" not in solved.values:
            solved.flags.append(RunFlag.NO_WAVELENGTHS)
        try:
            if stack is not None:
                solved.shot = shot = replace(shot, **stack.mean()._asdict())
            self._check(shot)
            reconstructor = self._set_up(solved, shot.exposure.open_time if stack is None else stack.exposure)
            if self._solves_shots or stack is not None:
                self._reconstruct(solved, reconstructor, stack)
            elif shot.saturated is not None:
                solved.flags.append("saturated")
            solved.reconstructor = reconstructor
        except Exception as error:
            solved.flags.insert(0, RunFlag.FAILED)
            solved.values["message"] = explain(error)
        return solved

    def finish(self, solved: Solved) -> dict[str, Any]:
        """Add what depends on the earlier shots, and return the derived event's data."""
        values, flags = solved.values, solved.flags
        if solved.reconstructor is not None and "emissivity" in values:
            try:
                self._analyse(solved, solved.reconstructor)
            except Exception as error:
                flags.append(RunFlag.ANALYSIS_FAILED)
                values["message"] = explain(error)
        if self._layout.absolute and "sigma" in values and (made := solved.shot.calibration):
            # Only now: this error is the same at all wavelengths, so the lines' fits must not see it.
            for name in values.keys() & {"sigma", "sigma_common"} if made.response_error else ():
                values[name] = np.hypot(values[name], made.response_error * values["emissivity"])
        values["flags"] = merge_flags(flags)
        return {
            name: field.cast(values[name]) if name in values else field.blank()
            for name, field in self.fields.items()
        }

    def _described(self, shot: Shot) -> dict[str, Any]:
        """Return the values that say how a shot was taken."""
        values = self._layout.constants() | _taken_from("exposure", shot.exposure)
        values |= self.records.values(shot.readings) | _taken_from("shot", shot)
        values["aperture"] = aperture_to_json(shot.aperture)
        values["throughput"] = 1.0 if shot.aperture is None else shot.aperture.throughput
        if shot.wavelengths is not None and len(shot.wavelengths) == self._layout.frame_shape[0]:
            values |= {"wavelength": shot.wavelengths} if "wavelength" in self.fields else {}
        return values

    def _check(self, shot: Shot) -> None:
        layout, setup = self._layout, shot.camera.setup
        if shot.problem:
            raise InputError(shot.problem)
        if (shape := shot.counts.shape) != (expected := layout.frame_shape):
            raise InputError(
                f"The frame is {shape[0]} x {shape[1]} pixels; the run's are {expected[0]} x {expected[1]}."
            )
        if layout.spectral and shape[1] == 1:
            raise InputError("This is a spectrum with no spatial axis, so it cannot be inverted.")
        if (shot.radiance is not None) != self._has_response:
            raise InputError(
                "Only some of the run's frames have a calibrated response, so they cannot be compared."
            )
        if setup.pixel_size != layout.setup.pixel_size:
            raise InputError("The pixel size has changed since the run's first frame.")
        if setup.table != layout.setup.table:
            raise InputError("The camera's region or optics have changed since the run's first frame.")

    def _set_up(self, solved: Solved, open_time: float) -> Reconstructor:
        """Find the scale and the flags that need no solve, and return the solver for the shot's optics."""
        layout, shot, values, flags = self._layout, solved.shot, solved.values, solved.flags
        if "preview" in self.fields:
            values["preview"] = block_means(shot.counts, *layout.preview_blocks)
        if "preview" in self.fields and shot.saturated is not None:
            values["preview_saturated"] = block_means(shot.saturated, *layout.preview_blocks) > 0
        if layout.per_ns and math.isfinite(shot.exposure.open_time):
            solved.scale = (shot.radiance or 1) / open_time
        else:
            flags.append(RunFlag.UNKNOWN_GATE)
            if layout.per_ns:
                raise InputError("The frame's open-gate time is unknown, and the run's values are per ns.")
        gain = shot.exposure.gain
        if math.isfinite(gain + self._first_gain) and not same("gain", gain, self._first_gain):
            flags.append(RunFlag.GAIN_CHANGED)
        if layout.setup.pixel_size is None:
            raise InputError(_missing_facts(flags, shot))
        optics: dict[str, Any] = self._optics[0] | {"defocus": defocus_at(layout.setup, shot.wavelengths)}
        optics |= {
            name: getattr(layout.setup, name) for name in ("pixel_size", "row_size", "symmetry", "rows")
        }
        return Reconstructor(shot.aperture, **self._settings.solver(), **optics)

    def _reconstruct(self, solved: Solved, reconstructor: Reconstructor, stack: Stack | None) -> None:
        layout, shot, values, flags = self._layout, solved.shot, solved.values, solved.flags
        arrays = shot.arrays()
        frame = checked_frame(arrays.pop("counts"), **arrays, **self._optics[1])
        frame = replace(frame, scale=frame.scale * solved.scale)
        result, prepared = invert(frame, reconstructor) if stack is None else stack.solve(frame)
        row = values["profile_row"] = _profile_row(result) if layout.has_rows else _fullest_row(shot.counts)
        values["profile_uncorrected"] = plain_profile(prepared, row, reconstructor)
        flags += result.flags
        values |= _taken_from("result", result)
        values["assumptions"] = json.dumps(result.assumptions)
        if "height_above_surface" in self.fields:
            surface = result.surface_row * (layout.setup.row_size or math.nan)
            values["height_above_surface"] = values["height"] - surface

    def _analyse(self, solved: Solved, reconstructor: Reconstructor) -> None:
        layout, shot, values, flags = self._layout, solved.shot, solved.values, solved.flags
        trusted = layout.per_ns and not {"no_signal", "saturated"} & set(flags)
        setting = Setting.of(values, layout.motors)
        series = self._known.snap(
            Setting(gain=setting.gain, window=setting.window, positions=setting.positions)
        )
        if self._judge.is_long(shot.exposure, values["projection"] if trusted else None, series):
            flags.append(RunFlag.LONG_GATE)
        if self._diagnostics is not None:
            derived = values | {"flags": merge_flags(flags)}
            found, doubts = self._diagnostics(derived, shot, reconstructor, solved.scale)
            values |= {name: self.fields[name].cast(value) for name, value in found.items()}
            flags += doubts

    @cached_property
    def _optics(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return optics_keywords(self._layout.setup, self._layout.frame_shape[0])


def _missing_facts(flags: list[str], shot: Shot) -> str:
    """Name all that another detector's run lacks, so that one more try is enough."""
    lacking = {
        "aperture (`aperture=`)": RunFlag.NO_APERTURE in flags,
        "gate delay (`gate_delay=`)": math.isnan(shot.exposure.delay),
        "gate width (`gate_width=`)": RunFlag.UNKNOWN_GATE in flags,
        "dark level (`bias=`)": RunFlag.NO_DARK in flags,
    }
    others = ", ".join(fact for fact, lacks in lacking.items() if lacks)
    needed = "The run does not record its pixel size. Give `pixel_size=`."
    return f"{needed} It also lacks: {others}." if others else needed


def _taken_from(source: str, holder: Any) -> dict[str, Any]:
    """Return the values of the fields that are declared as attributes of ``source``."""
    values = {}
    for name, field in (FIELDS | STACK_FIELDS).items():
        owner, _, attribute = field.source.partition(".")
        if owner == source and (value := getattr(holder, attribute)) is not None:
            values[name] = value
    return values


def _profile_row(result: Result) -> int:
    """Return the row that emits most. A wide glow can outweigh a small plume; then only the plume counts."""
    emissivity = result.emissivity
    # Weighted by the radius, or a hollow plume would seem brightest near its ends.
    weights = result.r.astype(emissivity.dtype)
    row = _fullest_row(emissivity, weights)
    peaks = np.fmax.reduce(emissivity, axis=1)
    if not peaks[row] < _FAINT * np.fmax.reduce(peaks):
        return row
    # Noise, and what is left of a cosmic ray, are high on the axis but fill no three rows.
    sure = np.nan_to_num(np.fmax.reduce(emissivity - 3 * result.sigma, axis=1))
    level = _FAINT * np.minimum(sure[1:-1], np.minimum(sure[2:], sure[:-2])).max(initial=0)
    return row if peaks[row] >= level else _fullest_row(np.where(emissivity > level, emissivity, 0), weights)


def _fullest_row(image: Array, weights: Array | None = None) -> int:
    """Return the row with the greatest weighted sum of its finite values."""
    weights = np.ones(image.shape[1], image.dtype) if weights is None else weights
    totals = image @ weights
    if not np.isfinite(totals).all():
        totals = np.where(np.isfinite(image), image, 0) @ weights
    return int(np.argmax(totals))


class _Measurement(NamedTuple):
    series: Hashable
    time: float
    log_radius: float
    log_brightness: float


class GateJudge:
    """Judges whether the plume changed while the gate was open.

    It takes the plume's radius and brightness as powers of time between a frame and the nearest earlier one.
    Only earlier frames count as evidence, so a frame is judged alike live and in replay.
    """

    def __init__(self) -> None:
        self._seen: deque[_Measurement] = deque(maxlen=_REMEMBERED)

    def is_long(self, exposure: Exposure, projection: NDArray[Any] | None, series: Hashable) -> bool:
        """Judge one frame.

        ``projection`` is per ns, or None if it cannot be trusted. Only frames of one ``series`` compare.
        """
        middle = exposure.delay + exposure.width / 2
        if not (exposure.width > 0 and exposure.delay + exposure.width > 0):
            return False
        if middle <= 0:
            return True
        growth, fading = BLAST_EXPONENT, 0.0
        now = None if projection is None else _measure(projection, series, middle)
        if now is not None:
            # Between frames closer than a gate, shot-to-shot jitter would pass for fast change.
            others = [s for s in self._seen if s.series == series and abs(s.time - middle) >= exposure.width]
            if others:
                other = min(others, key=lambda seen: abs(math.log(seen.time / middle)))
                span = math.log(middle / other.time)
                growth = abs((now.log_radius - other.log_radius) / span)
                fading = abs((now.log_brightness - other.log_brightness) / span)
            self._remember(now)
        share = exposure.width / middle
        return growth * share > math.log(MOST_GROWTH) or fading * share > math.log(MOST_FADING)

    def _remember(self, measurement: _Measurement) -> None:
        # Many shots at one delay must not push the other delays out.
        if (
            (last := self._seen and self._seen[-1])
            and last.series == measurement.series
            and same("delay", last.time, measurement.time)
        ):
            self._seen.pop()
        self._seen.append(measurement)


def _measure(projection: NDArray[Any], series: Hashable, time: float) -> _Measurement | None:
    rows = np.atleast_2d(projection)
    profile = np.nansum(rows[:: max(1, len(rows) // 128)], axis=0, dtype=np.float64)
    # Noise far from the axis would outweigh the plume in the mean radius.
    plume = np.maximum(profile - 0.1 * profile.max(), 0)
    if not (profile.sum() > 0 and plume.sum() > 0):
        return None
    radius = np.average(np.arange(plume.size) + 0.5, weights=plume)
    return _Measurement(series, time, math.log(radius), math.log(profile.sum()))

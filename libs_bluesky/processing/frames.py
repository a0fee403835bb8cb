"""Turns one raw event's data into one derived event's."""

import dataclasses
import json
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, Self

import numpy as np

from ..errors import InputError, LibsError
from ..flags import RunFlag, describe_flag, merge_flags, split_flags
from ..options.table import RECORDED
from ..results.fields import FIELDS
from ..results.plasma import PLASMA_FIELDS
from ..results.same_setting import KnownSettings, Setting
from ..schema import Suffix
from ..tomography import Aperture, Reconstructor, Result, aperture_from_dict
from ..tomography.arrays import scaled
from ..tomography.optics.apertures import aperture_to_json
from .analysis import analyses_for
from .calibration import Calibrated, Calibration
from .layout import Layout
from .long_gate import GateJudge
from .preview import block_mean
from .profile import fullest_row, profile_row
from .raw import Camera, Document, Exposure, reading
from .records import Records
from .settings import Settings
from .table import table_keywords

logger = logging.getLogger(__name__)

# The solver's options that mean the same for one row as for its frame.
_OF_ONE_ROW = "method", "nonnegative", "side", "noise_correlation"


@dataclass
class Shot:
    """A frame on its way. ``values`` and ``flags`` grow step by step, so a failure keeps what was already known."""

    raw: Document
    exposure: Exposure
    values: dict[str, Any]
    flags: list[str]
    failed: bool = False
    frame: Calibrated = dataclasses.field(init=False)
    reconstructor: Reconstructor = dataclasses.field(init=False)
    scale: float = dataclasses.field(init=False)

    def attempt(self, step: Callable[[Self], None]) -> None:
        if self.failed:
            return
        try:
            step(self)
        except Exception as error:
            self.failed = True
            self.flags.insert(0, RunFlag.FAILED)
            self.values["message"] = _explain(error)


class FrameProcessor:
    """Reconstructs the frames of one run. Whatever a frame holds, it gives a full set of values.

    `begin` and `finish` take the frames in order. `solve`, between them, may work on several at once.
    """

    def __init__(
        self,
        settings: Settings,
        calibration: Calibration,
        camera: Camera,
        first: Document,
        descriptor: Document,
        start: Document,
    ) -> None:
        self._settings = settings
        self._calibration = calibration
        exposure = camera.exposure(first)
        self._first_gain = exposure.gain
        layout = Layout(camera.expected_shape(first), camera.setup, math.isfinite(exposure.open_time))
        taken = {*FIELDS, *PLASMA_FIELDS}
        self.records = Records.find(descriptor, start, camera, camera.without_strangers(first), taken)
        self._layout = replace(layout, motors=self.records.motors)
        self._analyses = analyses_for(self._layout, settings, start)
        self._judge = GateJudge()
        self._known = KnownSettings()
        self._count = 0
        self.fields = self._layout.fields() | self.records.fields
        for analysis in self._analyses:
            self.fields |= analysis.fields

    def begin(self, camera: Camera, raw: Document) -> Shot:
        raw, exposure = camera.without_strangers(raw), camera.exposure(raw)
        values = self._layout.constants() | _taken_from("exposure", exposure)
        values |= self.records.values(raw) | {"raw_index": self._count, "aperture": "null"}
        self._count += 1
        shot = Shot(raw, exposure, values, split_flags(camera.flags(raw)))
        shot.attempt(partial(self._prepare, camera))
        return shot

    def solve(self, shot: Shot) -> None:
        shot.attempt(self._reconstruct)

    def finish(self, shot: Shot) -> dict[str, Any]:
        """Return the derived event's data."""
        shot.attempt(self._judge_gate)
        shot.attempt(self._analyse)
        values = shot.values | {"flags": merge_flags(shot.flags)}
        return {
            name: field.cast(values[name]) if name in values else field.blank()
            for name, field in self.fields.items()
        }

    def _prepare(self, camera: Camera, shot: Shot) -> None:
        raw, exposure, values, flags = shot.raw, shot.exposure, shot.values, shot.flags
        layout = self._layout
        if "wavelength" in self.fields:
            if (wavelengths := camera.wavelengths(raw, layout.frame_shape[0])) is None:
                flags.append(RunFlag.NO_WAVELENGTHS)
            else:
                values["wavelength"] = wavelengths
        aperture = self._aperture(raw, flags)
        values["aperture"] = aperture_to_json(aperture)
        values["throughput"] = 1.0 if aperture is None else aperture.throughput

        if RunFlag.BLANK in flags:
            raise InputError(describe_flag(RunFlag.BLANK))
        frame = shot.frame = self._calibrate(camera, raw, exposure)
        flags += frame.flags
        values |= _taken_from("calibrated", frame)
        values["preview"] = block_mean(frame.counts)
        if frame.saturated is not None:
            values["preview_saturated"] = block_mean(frame.saturated) > 0

        shot.scale = self._scale(exposure, flags)
        if not exposure.has_gain(self._first_gain):
            flags.append(RunFlag.GAIN_CHANGED)
        making = self._table[0]
        if layout.setup.pixel_size is None:
            raise InputError(_missing_facts(flags, exposure))
        shot.reconstructor = self._reconstructor(aperture, **self._settings.solver(), **making)

    def _reconstruct(self, shot: Shot) -> None:
        layout, frame, scale, values, flags = self._layout, shot.frame, shot.scale, shot.values, shot.flags
        rows = slice(None) if layout.frame_shape[0] > 1 else 0
        result = _solve(shot.reconstructor, frame, rows, **self._table[1])
        row = profile_row(result) if layout.has_rows else fullest_row(frame.counts)
        uncorrected = self._ignoring_aperture(frame, row, result) * (scale / values["throughput"])
        flags += result.flags
        values |= _taken_from("result", result, scale)
        values |= {"profile_row": row, "profile_uncorrected": uncorrected}
        values["assumptions"] = json.dumps(result.assumptions)
        if "height_above_surface" in self.fields:
            surface = result.surface_row * (layout.setup.row_size or math.nan)
            values["height_above_surface"] = values["height"] - surface

    def _judge_gate(self, shot: Shot) -> None:
        layout, exposure, values, flags = self._layout, shot.exposure, shot.values, shot.flags
        trusted = layout.per_ns and not {"no_signal", "saturated"} & set(flags)
        evidence = values["projection"] if trusted else None
        positions = tuple(
            (motor, at) for motor in layout.motors if isinstance(at := values.get(motor), float)
        )
        series = self._known.snap(
            Setting(gain=exposure.gain, window=Setting.of(values).window, positions=positions)
        )
        if self._judge.is_long(exposure, evidence, series):
            flags.append(RunFlag.LONG_GATE)

    def _aperture(self, raw: Document, flags: list[str]) -> Aperture | None:
        if self._settings.aperture != RECORDED:
            return _parse_aperture(json.dumps(self._settings.aperture))
        recorded = reading(raw, Suffix.GEOMETRY)
        if recorded is None:
            flags.append(RunFlag.NO_APERTURE)
            return None
        return _parse_aperture(str(recorded))

    def _calibrate(self, camera: Camera, raw: Document, exposure: Exposure) -> Calibrated:
        if camera.problems:
            raise InputError(" ".join(camera.problems))
        frame = camera.frame(raw)
        shape, expected = camera.setup.orientation.apply(frame).shape, self._layout.frame_shape
        if shape != expected:
            raise InputError(
                f"The frame is {shape[0]} x {shape[1]} pixels; the run's are {expected[0]} x {expected[1]}."
            )
        if self._layout.spectral and shape[1] == 1:
            raise InputError("This is a spectrum with no spatial axis, so it cannot be inverted.")
        if camera.setup.pixel_size != self._layout.setup.pixel_size:
            raise InputError("The pixel size has changed since the run's first frame.")
        if camera.setup.table != self._layout.setup.table:
            raise InputError("The camera's region or table has changed since the run's first frame.")
        with np.errstate(invalid="ignore", over="ignore"):
            return self._calibration.apply(frame, exposure, camera.setup)

    def _scale(self, exposure: Exposure, flags: list[str]) -> float:
        if self._layout.per_ns and math.isfinite(exposure.open_time):
            return 1 / exposure.open_time
        flags.append(RunFlag.UNKNOWN_GATE)
        if self._layout.per_ns:
            raise InputError("The frame's open-gate time is unknown, and the run's values are per ns.")
        return 1.0

    @cached_property
    def _table(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return table_keywords(self._layout.setup, self._layout.frame_shape[0])

    def _reconstructor(self, aperture: Aperture | None, **options: Any) -> Reconstructor:
        setup = self._layout.setup
        optics = {name: getattr(setup, name) for name in ("pixel_size", "row_size", "symmetry", "rows")}
        return Reconstructor(aperture, **optics, **options)

    def _ignoring_aperture(self, frame: Calibrated, row: int, result: Result) -> Any:
        """Return a plain Abel inversion of one row, for comparison."""
        upright = self._settings.tilt == 0 and math.isfinite(result.center)
        options = {name: getattr(self._settings, name) for name in _OF_ONE_ROW}
        try:
            plain = self._reconstructor(None, center=result.center if upright else None, **options)
            return _solve(plain, frame, row).emissivity
        except InputError:
            return self.fields["profile_uncorrected"].blank()

    def _analyse(self, shot: Shot) -> None:
        raw, values, flags = shot.raw, shot.values, shot.flags
        solved = shot.frame, shot.reconstructor, shot.scale
        for analysis in self._analyses:
            try:
                found, doubts = analysis(values | {"flags": ",".join(flags)}, raw, *solved)
                values |= {name: self.fields[name].cast(value) for name, value in found.items()}
                flags += doubts
            except Exception as error:
                flags.append(RunFlag.ANALYSIS_FAILED)
                values["message"] = _explain(error)


def _solve(reconstruct: Reconstructor, frame: Calibrated, rows: Any, **given: Any) -> Result:
    variance, dead, saturated = (
        None if image is None else image[rows] for image in (frame.variance, frame.dead, frame.saturated)
    )
    return reconstruct(frame.counts[rows], variance=variance, mask=dead, saturated=saturated, **given)


def _missing_facts(flags: list[str], exposure: Exposure) -> str:
    """Name all that another detector's run lacks, so that one more try is enough."""
    lacking = {
        "aperture (`aperture=`)": RunFlag.NO_APERTURE in flags,
        "gate delay (`gate_delay=`)": math.isnan(exposure.delay),
        "gate width (`gate_width=`)": RunFlag.UNKNOWN_GATE in flags,
        "dark level (`bias=`)": RunFlag.NO_DARK in flags,
    }
    others = ", ".join(fact for fact, lacks in lacking.items() if lacks)
    needed = "The run does not record its pixel size. Give `pixel_size=`."
    return needed + f" It also lacks: {others}." * bool(others)


def _taken_from(source: str, holder: Any, scale: float = 1.0) -> dict[str, Any]:
    """Return the values of the fields that are declared as attributes of ``source``.

    Those per ns are scaled in place, once all are read.
    """
    values = {}
    for name, field in FIELDS.items():
        owner, _, attribute = field.source.partition(".")
        if owner == source and (value := getattr(holder, attribute)) is not None:
            values[name] = value
    for name in values:
        if "{per_ns}" in FIELDS[name].units:
            values[name] = scaled(np.require(values[name], requirements="W"), scale)
    return values


@lru_cache(maxsize=64)
def _parse_aperture(text: str) -> Aperture | None:
    try:
        description = json.loads(text)
    except ValueError:
        raise InputError(f"The aperture's reading {text[:80]!r} does not describe an aperture.") from None
    return None if description is None else aperture_from_dict(description)


def _explain(error: Exception) -> str:
    if isinstance(error, LibsError):
        return str(error)
    logger.debug("Unexpected failure on a frame", exc_info=error)
    return f"{type(error).__name__}: {error}"

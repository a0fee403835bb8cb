"""The sections of an instrument file. What only a live rig needs is optional, and asked for on connecting."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, create_model, field_validator, model_validator

from ...errors import InputError
from ...lazy import CAMERAS, driver_names
from ...options import values as v
from ...options.files import APERTURE_SIZES
from ...options.settings import RunOptions
from ...options.values import Model, options_of
from ...schema import NoiseModel, Orientation
from . import values as f


class Section(Model):
    """A section of the file."""

    @field_validator("driver", "kind", "symmetry", "block", mode="before", check_fields=False)
    @classmethod
    def _in_any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _checked(self) -> Self:
        self.check()
        return self

    def check(self) -> None:
        """Raise an ``InputError`` if the section's keys do not go together."""

    def need(self, section: str, key: str, example: str) -> Any:
        """Return the value of a key that is optional elsewhere."""
        if getattr(self, key) is None:
            raise InputError(
                f"{section}.{key} is missing; under [{section}] add a line like {key} = {example}"
            )
        return getattr(self, key)

    def refuse(self, keys: Iterable[str], choice: str) -> None:
        if stray := sorted(self.model_fields_set.intersection(keys)):
            raise InputError(f"{' and '.join(stray)} cannot be used with {choice}; remove it.")


def _options_in(section: str) -> Any:
    """Return a section whose keys are the options that name it as theirs."""
    names = [name for name, option in options_of(RunOptions).items() if option.section == section]
    keys: Any = {
        name: (field.annotation, field) for name in names for field in [RunOptions.model_fields[name]]
    }
    return create_model(section.capitalize(), __base__=Section, **keys)


CameraKeys: Any = _options_in("camera")
OpticsKeys: Any = _options_in("optics")
OpticalKeys: Any = _options_in("table")
RigDefaults: Any = _options_in("reconstruction")


def _monotonic(points: list[tuple[float, float]]) -> bool:
    steps = np.diff(sorted(points), axis=0)
    return bool(steps[:, 0].all() and ((steps[:, 1] > 0).all() or (steps[:, 1] < 0).all()))


class ChannelAccessSection(Section):
    addresses: Annotated[list[f.Address], Field(min_length=1)] | None = None
    timeout: Annotated[f.Seconds, f.between(0.1, 600, "s")] = 5.0
    repeater: bool = False


class HDF5Section(Section):
    prefix: f.RecordName
    folder: f.FileName
    ioc_folder: Annotated[f.FileName, Field(max_length=200)] | None = None
    swmr: bool = True


class CameraSection(CameraKeys):
    driver: str | None = None
    prefix: f.RecordName | None = None
    image_prefix: f.RecordName | None = None
    hdf5: HDF5Section | None = None
    pixel_pitch: Annotated[v.Length, f.between(0.0005, 0.5, "mm")]
    flat: f.FileName | None = None
    calibration: v.Files | None = None
    gain: v.NonNegative | None = None
    frame_timeout: f.Seconds = 10.0
    laser_period: f.Seconds | None = None
    record_lag: Annotated[f.Lag, f.between(-10, 10, "s")] = 0.0
    exposure: f.Seconds | None = None
    exposure_unit: Literal["s", "ms"] = "s"
    image_mode: str = "Single"
    burst_image_mode: str = "Multiple"
    trigger_mode: str = "External"
    dark_trigger_mode: str = "Internal"
    gain_record: f.RecordName | None = None
    enable_record: f.RecordName | None = None
    sums_exposures: bool = False
    first_pixel: Annotated[v.Whole, Field(ge=0, le=1)] = 0

    @field_validator("driver")
    @classmethod
    def _known(cls, driver: str) -> str:
        if driver not in driver_names(CAMERAS):
            raise InputError(f"it must be one of {', '.join(map(repr, driver_names(CAMERAS)))}.")
        return driver

    def check(self) -> None:
        if self.bias is not None and self.full_scale is not None and self.bias >= self.full_scale:
            raise InputError("bias must be below full_scale.")


class OpticsSection(OpticsKeys):
    magnification: v.Positive
    focal_length: v.Length | None = None
    acceptance_f_number: v.FNumber | None = None


class LimitsSection(Section):
    max_gain: v.NonNegative
    max_gate_width: v.Duration
    min_gate_width: v.Duration | None = None
    min_gate_delay: v.Time | None = None
    max_gate_delay: v.Time | None = None
    max_accumulations: v.Count | None = None
    saturated_pixels: v.Count | None = None
    saturated_frames: v.Count | None = None


class GateSection(Section):
    driver: Literal["camera", "dg645"] = "camera"
    time_zero: v.Time = 0.0
    prefix: f.RecordName | None = None
    output: Literal["AB", "CD", "EF", "GH"] = "AB"
    reference: Literal["T0", "A", "B", "C", "D", "E", "F", "G", "H"] = "T0"
    trigger: Literal["Ext rising edge", "Ext falling edge", "Internal", "Line"] = "Ext rising edge"
    block: Literal["trigger", "inhibit"] = "trigger"
    polarity: Literal["POS", "NEG"] = "POS"

    def check(self) -> None:
        if self.driver == "camera":
            self.refuse(
                ["prefix", "output", "reference", "trigger", "block", "polarity"],
                'driver = "camera", the default',
            )
        if self.reference in self.output:
            raise InputError(f"reference cannot be a channel of the gate's own output, {self.output}.")
        if self.block == "inhibit" and self.output != "AB":
            raise InputError('block = "inhibit" needs output = "AB": no other can be inhibited alone.')


class BladesSection(Section):
    motors: tuple[f.RecordName, f.RecordName]
    slit: f.RecordName | None = None
    outward: bool = False

    def check(self) -> None:
        if self.slit is not None:
            self.refuse(["outward"], "slit, whose CoordSys record says the same")
        if self.motors[0] == self.motors[1]:
            raise InputError("motors names one motor twice; each blade needs its own.")


class TravelSection(Section):
    diameter: f.Travel | None = None
    width: f.Travel | None = None
    height: f.Travel | None = None
    center_u: f.Travel | None = None
    center_v: f.Travel | None = None


_MOVING = ("travel", "tolerance", "timeout", "unit")
MOTORIZED_KINDS = {
    "iris": ("motor", "calibration", *_MOVING),
    "slit": ("across", "along", *_MOVING),
    "mask": ("half_width", "along", *_MOVING),
}


class ApertureSection(Section):
    kind: Literal["none", "circular", "rectangular", "hyperbolic", "polygon", "iris", "slit", "mask"]
    offset: tuple[v.Position, v.Position] = (0.0, 0.0)
    radius: v.Length | None = None
    half_width: v.Length | None = None
    half_height: v.Length | None = None
    vertices: list[tuple[v.Position, v.Position]] | None = None
    motor: f.RecordName | None = None
    calibration: Annotated[list[tuple[v.Number, v.Position]], Field(min_length=2)] | None = None
    across: BladesSection | None = None
    along: BladesSection | None = None
    unit: Literal["mm", "um", "cm", "m", "inch"] | None = None
    travel: TravelSection = TravelSection()
    tolerance: v.Length = 0.02
    timeout: f.Seconds = 60.0

    def check(self) -> None:
        used = {"kind", *(APERTURE_SIZES | MOTORIZED_KINDS).get(self.kind, ())}
        if self.kind != "none":
            used.add("offset")
        self.refuse(type(self).model_fields.keys() - used, f'kind = "{self.kind}"')
        if self.calibration is not None:
            self.refuse(["unit"], "calibration")
            if not _monotonic(self.calibration):
                raise InputError(
                    "in calibration, the diameter must only rise or only fall with the position."
                )
        motors = [motor for blades in (self.across, self.along) if blades for motor in blades.motors]
        if len(set(motors)) < len(motors):
            raise InputError("across and along share a motor; each blade needs its own.")


class WindowSection(Section):
    center: v.Wavelength
    points: Annotated[list[tuple[v.Number, v.Wavelength]], Field(min_length=2)]

    def check(self) -> None:
        if not _monotonic(self.points):
            raise InputError("in points, the wavelength must only rise or only fall with the pixel.")


class GratingSection(Section):
    windows: list[WindowSection] | None = None
    dispersion: f.Dispersion | None = None
    grooves_per_mm: v.Positive | None = None
    instrument_width: Annotated[v.Wavelength, Field(gt=0)] | None = None
    slit_width: v.Length | None = None
    wavelength_range: f.WavelengthRange | None = None

    def check(self) -> None:
        if self.dispersion is not None:
            self.refuse(["grooves_per_mm"], "dispersion")


class SpectrometerSection(Section):
    driver: Literal["lightfield", "shamrock"] | None = None
    prefix: f.RecordName | None = None
    slit: Literal["side", "front", "manual"] = "manual"
    slit_record: f.RecordName | None = None
    slit_width: v.Length | None = None
    reversed: bool = False
    focal_length: v.Length | None = None
    inclusion_angle: f.Angle | None = None
    detector_angle: f.Angle = 0.0
    center_pixel: v.NonNegative | None = None
    timeout: f.Seconds = 60.0
    gratings: dict[Annotated[int, Field(ge=1, le=16)], GratingSection] = Field({})

    def check(self) -> None:
        if self.slit == "manual":
            self.refuse(["slit_record"], 'slit = "manual", the default')
        else:
            self.refuse(["slit_width"], "a motorised slit, which is read back")
        if self.driver == "shamrock":
            reason = "a Shamrock, which has its own calibration"
            self.refuse(["focal_length", "inclusion_angle", "detector_angle", "center_pixel"], reason)
            self.refuse(["slit_record"], "a Shamrock")
            for grating in self.gratings.values():
                grating.refuse(["dispersion", "grooves_per_mm", "windows"], reason)
        if any(grating.grooves_per_mm for grating in self.gratings.values()):
            self.need("spectrometer", "focal_length", '"300 mm"')
            self.need("spectrometer", "inclusion_angle", '"30.4 deg"')


class SampleStageSection(Section):
    x: f.RecordName
    y: f.RecordName | None = None
    area_x: f.Travel
    area_y: f.Travel | None = None
    pitch: v.Length
    shots_per_spot: v.Count
    tolerance: v.Length = 0.02
    timeout: f.Seconds = 60.0

    def check(self) -> None:
        if self.y is None:
            self.refuse(["area_y"], "a stage that has no y")
        else:
            self.need("sample_stage", "area_y", '["-5 mm", "5 mm"]')
        if self.x == self.y:
            raise InputError("x and y name one motor; for a stage with one axis, remove y and area_y.")


class HeightSection(Section):
    motor: f.RecordName
    surface: v.Position
    scale: v.Number = 1.0
    tolerance: v.Length = 0.02
    timeout: f.Seconds = 60.0


class ShutterSection(Section):
    record: f.RecordOrField
    readback: f.RecordOrField | None = None
    open: f.State = 1
    closed: f.State = 0
    settle: f.Seconds | None = None
    timeout: f.Seconds = 2.0

    def check(self) -> None:
        if self.open == self.closed:
            raise InputError("open and closed must differ.")
        if type(self.open) is not type(self.closed):
            raise InputError("give both open and closed, as numbers or as names.")


class SweepSection(Section):
    delays: tuple[v.Time, ...] = ()
    width: v.Duration | None = None
    width_fraction: v.Positive | None = None
    windows: tuple[v.Wavelength, ...] = ()
    cleaning_shots: Annotated[v.Whole, Field(ge=0)] = 0

    def check(self) -> None:
        if self.width is not None:
            self.refuse(["width_fraction"], "width")


class SimulationSection(Section):
    instrument: str = "sim"
    brightness: v.Positive | None = None
    wander: v.Width | None = None
    flicker: v.Fraction | None = None
    pixels: v.Count | None = None


class SimulationFile(Section):
    """A file that describes a built-in simulation, in place of a rig."""

    simulation: SimulationSection


class InstrumentFile(Section):
    name: str | None = None
    channel_access: ChannelAccessSection = ChannelAccessSection()
    camera: CameraSection
    optics: OpticsSection
    orientation: Orientation = Orientation()
    # Its rows and its kernel count in pixels of the whole unbinned sensor.
    table: OpticalKeys = OpticalKeys()
    reconstruction: RigDefaults = RigDefaults()
    noise: NoiseModel | None = None
    limits: LimitsSection | None = None
    gate: GateSection = GateSection()
    aperture: ApertureSection | None = None
    spectrometer: SpectrometerSection | None = None
    sample_stage: SampleStageSection | None = None
    height: HeightSection | None = None
    shutter: ShutterSection | None = None
    records: Annotated[dict[f.FieldName, f.RecordOrField], Field(max_length=100)] = Field({})
    sweep: SweepSection = SweepSection()

    def check(self) -> None:
        if self.aperture is not None and self.aperture.kind != "none":
            self.optics.need("optics", "focal_length", '"100 mm"')
        if self.aperture is not None and self.sample_stage is not None:
            blades = [
                motor for pair in (self.aperture.across, self.aperture.along) if pair for motor in pair.motors
            ]
            for motor in {self.aperture.motor, *blades} & {self.sample_stage.x, self.sample_stage.y} - {None}:
                raise InputError(
                    f"sample_stage: {motor} is given for both the aperture and the sample stage."
                )
        if (
            self.height
            and self.sample_stage
            and self.height.motor in (self.sample_stage.x, self.sample_stage.y)
        ):
            raise InputError(f"height: {self.height.motor} is also a motor of the sample stage.")
        if self.sweep.windows and self.spectrometer is None:
            raise InputError("sweep.windows needs a [spectrometer] section; add one, or remove the windows.")
        if self.limits is not None and (self.camera.gain or 0) > self.limits.max_gain:
            raise InputError(f"camera.gain is above limits.max_gain, {self.limits.max_gain:g}; lower it.")

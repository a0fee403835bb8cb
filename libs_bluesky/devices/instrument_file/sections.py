"""The sections of an instrument file, after the types of value that only they have.

What only a live rig needs is optional, and asked for on connecting.
"""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, create_model, field_validator, model_validator

from ...errors import InputError
from ...lazy import CAMERAS, driver_names
from ...options import values as v
from ...options.files import APERTURE_SIZES
from ...options.settings import RunOptions
from ...options.values import Model, Text, options_of
from ...schema import NoiseModel, Orientation
from ...units import parse_length, parse_quantity, parse_time, parse_wavelength

_TAKEN = re.compile(
    r"(iccd|aperture|spectrometer|shutter)(_.*)?|sample(_[xy].*|_spot|_shot)?|slit_height|step_positions|time|seq_num|uid"
)


def between(lowest: float, highest: float, unit: str) -> AfterValidator:
    """Return bounds whose message names their unit, as the file may have used another."""

    def check(value: float) -> float:
        if not lowest <= value <= highest:
            raise InputError(f"it must lie between {lowest:g} and {highest:g} {unit}.")
        return value

    return AfterValidator(check)


def _parse_angle(text: str) -> float:
    return parse_quantity(text.replace("°", "deg"), "deg", kind="angle", example="30deg")


def _parse_dispersion(text: str) -> float:
    wavelength, _, per = text.partition("/")
    if not per.strip().isalpha() or "pix" in per or "px" in per:
        raise InputError(f'{text!r} is not a dispersion; write it like "2.7 nm/mm".')
    return parse_wavelength(wavelength) / parse_length(f"1 {per.strip()}")


def _record_name(name: str) -> str:
    if "$(" in name or "${" in name:
        raise InputError("replace its macros with their values.")
    if not re.fullmatch(r"[A-Za-z0-9_\-+:\[\]<>;{}]{1,60}", name):
        raise InputError(
            f"{name!r} cannot be part of a record's name. Leave out spaces and any field, such as .VAL."
        )
    return name


def _record_or_field(name: str) -> str:
    _record_name(re.sub(r"\.[A-Z][A-Z0-9]{0,3}$", "", name))
    return name


def _address(text: str) -> str:
    match = re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.\-]*(?::([0-9]{1,5}))?", text)
    if match is None or (match[1] and not 0 < int(match[1]) < 65536):
        raise InputError(f'{text!r} is not one address; write it like "192.0.2.7" or "camera-pc:5064".')
    return text


def _path(text: str) -> str:
    if re.search(r"[\x00-\x1f]", text):
        raise InputError("a backslash in double quotes begins an escape; put the path in single quotes.")
    return text


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise InputError("give the lowest value first, and then the highest.")
    return pair


def _state(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str) or value == "":
        raise InputError('write a whole number, or the name of a choice in quotes, such as "Open".')
    return value


def _field_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise InputError("name it with up to 40 letters, digits and underscores, such as pulse_energy.")
    if _TAKEN.fullmatch(name):
        raise InputError("that name is kept for the rig's own fields; choose another.")
    return name


Lag = Annotated[float, Text("TIME", lambda text: parse_time(text) / 1e9, "5 s")]
Seconds = Annotated[Lag, Field(gt=0)]
Angle = Annotated[float, Text("ANGLE", _parse_angle, "30 deg"), between(-89.9, 89.9, "deg")]
Dispersion = Annotated[float, Text("DISPERSION", _parse_dispersion, "2.7 nm/mm"), Field(gt=0)]
Travel = Annotated[tuple[v.Position, v.Position], AfterValidator(_rising)]
WavelengthRange = Annotated[tuple[v.Wavelength, v.Wavelength], AfterValidator(_rising)]

RecordName = Annotated[str, AfterValidator(_record_name)]
RecordOrField = Annotated[str, AfterValidator(_record_or_field)]
Address = Annotated[str, AfterValidator(_address)]
FileName = Annotated[str, Field(min_length=1), AfterValidator(_path)]
State = Annotated[Any, BeforeValidator(_state)]
FieldName = Annotated[str, AfterValidator(_field_name)]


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
    addresses: Annotated[list[Address], Field(min_length=1)] | None = None
    timeout: Annotated[Seconds, between(0.1, 600, "s")] = 5.0
    repeater: bool = False


class HDF5Section(Section):
    prefix: RecordName
    folder: FileName
    ioc_folder: Annotated[FileName, Field(max_length=200)] | None = None
    swmr: bool = True


class CameraSection(CameraKeys):
    driver: str | None = None
    prefix: RecordName | None = None
    image_prefix: RecordName | None = None
    hdf5: HDF5Section | None = None
    pixel_pitch: Annotated[v.Length, between(0.0005, 0.5, "mm")]
    flat: FileName | None = None
    calibration: v.Files | None = None
    gain: v.NonNegative | None = None
    frame_timeout: Seconds = 10.0
    laser_period: Seconds | None = None
    record_lag: Annotated[Lag, between(-10, 10, "s")] = 0.0
    exposure: Seconds | None = None
    exposure_unit: Literal["s", "ms"] = "s"
    image_mode: str = "Single"
    burst_image_mode: str = "Multiple"
    trigger_mode: str = "External"
    dark_trigger_mode: str = "Internal"
    gain_record: RecordName | None = None
    enable_record: RecordName | None = None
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
    prefix: RecordName | None = None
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
    motors: tuple[RecordName, RecordName]
    slit: RecordName | None = None
    outward: bool = False

    def check(self) -> None:
        if self.slit is not None:
            self.refuse(["outward"], "slit, whose CoordSys record says the same")
        if self.motors[0] == self.motors[1]:
            raise InputError("motors names one motor twice; each blade needs its own.")


class TravelSection(Section):
    diameter: Travel | None = None
    width: Travel | None = None
    height: Travel | None = None
    center_u: Travel | None = None
    center_v: Travel | None = None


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
    motor: RecordName | None = None
    calibration: Annotated[list[tuple[v.Number, v.Position]], Field(min_length=2)] | None = None
    across: BladesSection | None = None
    along: BladesSection | None = None
    unit: Literal["mm", "um", "cm", "m", "inch"] | None = None
    travel: TravelSection = TravelSection()
    tolerance: v.Length = 0.02
    timeout: Seconds = 60.0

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
    dispersion: Dispersion | None = None
    grooves_per_mm: v.Positive | None = None
    instrument_width: Annotated[v.Wavelength, Field(gt=0)] | None = None
    slit_width: v.Length | None = None
    wavelength_range: WavelengthRange | None = None

    def check(self) -> None:
        if self.dispersion is not None:
            self.refuse(["grooves_per_mm"], "dispersion")


class SpectrometerSection(Section):
    driver: Literal["lightfield", "shamrock"] | None = None
    prefix: RecordName | None = None
    slit: Literal["side", "front", "manual"] = "manual"
    slit_record: RecordName | None = None
    slit_width: v.Length | None = None
    reversed: bool = False
    focal_length: v.Length | None = None
    inclusion_angle: Angle | None = None
    detector_angle: Angle = 0.0
    center_pixel: v.NonNegative | None = None
    timeout: Seconds = 60.0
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
    x: RecordName
    y: RecordName | None = None
    area_x: Travel
    area_y: Travel | None = None
    pitch: v.Length
    shots_per_spot: v.Count
    tolerance: v.Length = 0.02
    timeout: Seconds = 60.0

    def check(self) -> None:
        if self.y is None:
            self.refuse(["area_y"], "a stage that has no y")
        else:
            self.need("sample_stage", "area_y", '["-5 mm", "5 mm"]')
        if self.x == self.y:
            raise InputError("x and y name one motor; for a stage with one axis, remove y and area_y.")


class HeightSection(Section):
    motor: RecordName
    surface: v.Position
    scale: v.Number = 1.0
    tolerance: v.Length = 0.02
    timeout: Seconds = 60.0


class ShutterSection(Section):
    record: RecordOrField
    readback: RecordOrField | None = None
    open: State = 1
    closed: State = 0
    settle: Seconds | None = None
    timeout: Seconds = 2.0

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
    records: Annotated[dict[FieldName, RecordOrField], Field(max_length=100)] = Field({})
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

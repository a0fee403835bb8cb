"""The options of a reconstruction, and the rule by which one source of them overrides another."""

import re
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from ..errors import InputError
from . import values as v
from .values import Model, Option, options_of

AUTO = "auto"


def _row_or_auto(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() == AUTO:
        return AUTO
    return None if value is None else v.check(v.Row, value, "unless it is auto or none, it")


def _width_or_kernel(value: Any, info: ValidationInfo) -> Any:
    if value is None:
        return None
    value = str(value) if info.context == v.IN_A_FILE else value
    is_number = isinstance(value, Real) or getattr(value, "shape", None) == ()
    # 80um is a width, and 80um.npy is a file.
    is_length = isinstance(value, str) and re.fullmatch(r"\s*[-+−]?[\d.,]+([eE][-+]?\d+)?\s*\w*\s*", value)
    return v.validate(v.Width if is_number or is_length else v.Map, value)


def _time_or_field(time: Any, value: Any) -> Any:
    is_field = isinstance(value, str) and re.match(r"[^\W\d]", value)
    return value if value is None or is_field else v.validate(time, value)


_Optical = partial(Option, section="table")
_RigDefault = partial(Option, section="reconstruction")


class OpticalOptions(Model):
    """The sample, blur, defocus and absorption that frames are seen through. Lengths are mm at the plume.

    This is the one description of them: for keywords, command options, instrument files and stored runs.
    """

    surface: Annotated[
        float | Literal["auto"] | None,
        PlainValidator(_row_or_auto),
        _Optical(
            "The row of the sample's surface, from 0, in the frame once it is cropped, binned, transposed and "
            "flipped. auto finds it in each frame.",
            metavar="ROW|auto",
            none="none",
        ),
    ] = None
    edge_distance: Annotated[
        v.Length | None, _Optical("From the plume's axis to the sample's edge that faces the lens.")
    ] = None
    reflectance: Annotated[v.Fraction, _Optical("The sample's reflectance at grazing angles, 0 to 1.")] = 0.0
    height: Annotated[
        v.Length | None, _Optical("The height above the surface at which a spectrometer or a profile looks.")
    ] = None
    blur: Annotated[
        float | dict[str, Any] | None,
        PlainValidator(_width_or_kernel),
        _Optical(
            "The blur's full width at half maximum at the plume, or a file with the camera's image of a point.",
            metavar="LENGTH|FILE",
            none="none",
        ),
    ] = None
    defocus: Annotated[
        v.Position | None,
        _Optical("How much nearer the lens the plume's axis is than the plane in focus.", none="none"),
    ] = None
    window_defocus: Annotated[
        v.ByWavelength | None,
        _Optical(
            "The defocus of each spectrometer window, as 515nm:2.6mm,656nm:5.1mm. It replaces the one defocus, "
            "and is interpolated to the middle of each frame's wavelengths.",
            none="none",
        ),
    ] = None
    aberration: Annotated[
        v.Aberration | None,
        _Optical(
            "The lens's spherical aberration in mm: a ray of slope s has A s^2 + B s^4 + C s^6 more defocus.",
            none="none",
        ),
    ] = None
    absorption: Annotated[
        v.Map | None,
        Option("Absorption per mm, with the emissivity's rows and radii.", metavar="FILE", none="none"),
    ] = None
    surface_error: Annotated[v.RowError, _Optical("Standard deviation of the surface's row, in rows.")] = 0.0
    edge_distance_error: Annotated[v.Width, _Optical("Standard deviation of the edge's distance.")] = 0.0
    reflectance_error: Annotated[v.Fraction, _Optical("Standard deviation of the reflectance.")] = 0.0
    blur_error: Annotated[v.Width, _Optical("Standard deviation of the blur's width.")] = 0.0
    defocus_error: Annotated[v.Width, _Optical("Standard deviation of the defocus.")] = 0.0


class OrientationOptions(Model):
    transpose: Annotated[bool, Option("Swap rows and columns, before any flip.", "orientation")] = False
    flip_rows: Annotated[bool, Option("Reverse the order of the rows.", "orientation")] = False
    flip_columns: Annotated[bool, Option("Reverse the order of the columns.", "orientation")] = False


class CountOptions(Model):
    full_scale: Annotated[
        v.Positive | None, Option("Pixels with at least so many counts are saturated.", "camera")
    ] = None
    bias: Annotated[
        v.NonNegative | None, Option("Counts of an unlit pixel; used if there is no dark frame.", "camera")
    ] = None


class CameraOptions(CountOptions):
    pixel_pitch: Annotated[v.Length | None, Option("The size of the sensor's unbinned pixels: 13um.")] = None
    magnification: Annotated[v.Positive, Option("Size on the sensor over size at the plume.")] = 1.0
    binning: Annotated[v.Binning, Option("The binning with which the frames were taken: 2 or 4x1.")] = (1, 1)


class PlumeOptions(Model):
    symmetry: Annotated[Literal["axial", "spherical"], Option("The plume's symmetry.", "optics")] = "axial"
    rows: Annotated[Literal["height", "wavelength"], Option("What changes from row to row.")] = "height"


class FrameOptions(OpticalOptions, OrientationOptions, CameraOptions):
    """What a camera's frames mean. Each option that is given replaces what the run recorded."""

    pixel_size: Annotated[v.Length | None, Option("The width of a frame's pixel at the plume: 20um.")] = None


class SolverOptions(Model):
    """The keywords of `Reconstructor` that a run passes on as they are."""

    method: Annotated[
        Literal["joint", "recurrence"],
        _RigDefault("joint: one regularised solve. recurrence: the paper's algorithm, with no smoothing."),
    ] = "joint"
    center: Annotated[
        v.Number | None,
        Option("The column of the plume's axis, from 0.", spellings=("--center", "--centre"), none=AUTO),
    ] = None
    strength: Annotated[
        v.NonNegative | None, Field(le=1e4), Option("The smoothing, as a length in columns.", none=AUTO)
    ] = None
    nonnegative: Annotated[
        bool,
        _RigDefault("Keep the emissivity at or above zero.", spellings=("--nonnegative/--allow-negative",)),
    ] = False
    side: Annotated[Literal["both", "left", "right"], Option("Which side of the axis to use.")] = "both"
    tilt: Annotated[
        v.Number | None, Field(ge=-45, le=45), Option("The tilt of the plume's axis, in degrees.", none=AUTO)
    ] = 0.0
    smear: Annotated[
        v.Fraction | None,
        Option(
            "The share of a column's light that each pixel gains in a read-out with no shutter.", none=AUTO
        ),
    ] = 0.0
    noise_correlation: Annotated[v.NonNegative | None, Field(le=10)] = None

    @model_validator(mode="after")
    def _recurrence_is_not_regularised(self) -> Self:
        if self.method == "recurrence" and (self.nonnegative or self.strength is not None):
            raise InputError(
                'The recurrence is not regularised: `strength=` and `nonnegative=True` need `method="joint"`.'
            )
        return self


class StackOptions(Model):
    each_shot: Annotated[
        bool,
        _RigDefault(
            "Reconstruct each shot, as well as each stack of repeated shots. Thousands of faint shots are much "
            "faster without."
        ),
    ] = True


class RecordOptions(Model):
    """How a run's documents are used."""

    field: Annotated[str | None, Option("The field that holds the frames, for another detector.")] = None
    stream: Annotated[str, Option("The stream that holds the frames. Default: primary.")] = "primary"
    gate_delay: Annotated[
        float | str | None,
        PlainValidator(partial(_time_or_field, v.Time)),
        Option("The field with the gate delay, or a delay for frames that have none.", metavar="FIELD|TIME"),
    ] = None
    gate_width: Annotated[
        float | str | None,
        PlainValidator(partial(_time_or_field, v.Duration)),
        Option(
            "The field with the gate width, or a width for frames that have none.",
            spellings=("--gate-width", "--width"),
            metavar="FIELD|TIME",
        ),
    ] = None
    dark: Annotated[bool, Option("Subtract the dark frames.")] = True
    flat: Annotated[bool, Option("Apply the flat field.")] = True


class LineFitOptions(Model):
    """How the lines of any spectrum are fitted."""

    instrument_width: Annotated[
        v.Wavelength | None,
        Option("The spectrometer's line width (full width at half maximum), in place of the recorded one."),
    ] = None
    wavelength_tolerance: Annotated[
        v.Wavelength, _RigDefault("How far the wavelength calibration may be off. Default: 0.3nm.")
    ] = 0.3
    self_absorption: Annotated[
        bool, _RigDefault("Fit the lines as optically thick, by radiative transfer. It is slow.")
    ] = False


class FitOptions(LineFitOptions):
    """How the frames of a spectrometer run are fitted."""

    diagnostics: Annotated[bool, Option("Fit the lines of a spectrometer run.")] = True
    shot_spread: Annotated[
        v.NonNegative, _RigDefault("How much the brightness varies from shot to shot. Default: 0.05.")
    ] = 0.05
    pool_radii: Annotated[bool, _RigDefault("Average noisy radii with their neighbours.")] = True

    @model_validator(mode="after")
    def _self_absorption_needs_a_fit(self) -> Self:
        if self.self_absorption and not self.diagnostics:
            raise InputError(
                "`self_absorption=True` is a fit of the lines, so it cannot go with `diagnostics=False`."
            )
        return self


class RunOptions(FitOptions, SolverOptions, PlumeOptions, FrameOptions, RecordOptions, StackOptions):
    """All the options above."""


OVERRIDES = {*FrameOptions.model_fields, *PlumeOptions.model_fields}
"""The options that replace something which the run recorded."""

REMOVABLE = {name for name, option in options_of(OpticalOptions).items() if option.none}
"""Those of `OVERRIDES` for which None removes what was recorded. For the others, None means "not given"."""


def merge(*sources: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of all ``sources``; a later source overrides an earlier one.

    The order is: what the run recorded, the rig's defaults, an earlier reconstruction's settings, and last
    what was typed.
    """
    merged: dict[str, Any] = {}
    for source in sources:
        if source.keys() & {"pixel_pitch", "magnification"}:
            merged.pop("pixel_size", None)
        for name in source.keys() & REMOVABLE:
            merged.pop(f"{name}_error", None)  # An error belongs to the value that it was measured with.
        merged |= source
    return {k: value for k, value in merged.items() if value is not None or k not in OVERRIDES - REMOVABLE}

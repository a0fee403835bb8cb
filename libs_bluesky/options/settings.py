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
        _Optical(metavar="ROW|auto", none="none"),
    ] = None
    """The row of the sample's surface, from 0, in the frame once it is cropped, binned, transposed and flipped.
    auto finds it in each frame."""
    edge_distance: Annotated[v.Length | None, _Optical()] = None
    """The distance from the plume's axis to the sample's edge that faces the lens."""
    reflectance: Annotated[v.Fraction, _Optical()] = 0.0
    """The sample's reflectance at grazing angles, 0 to 1."""
    height: Annotated[v.Length | None, _Optical()] = None
    """For a spectrometer or a single row of pixels: its height above the sample's surface."""
    blur: Annotated[
        float | dict[str, Any] | None,
        PlainValidator(_width_or_kernel),
        _Optical(metavar="LENGTH|FILE", none="none"),
    ] = None
    """The blur's full width at half maximum at the plume, or a file with the camera's image of a point."""
    defocus: Annotated[v.Position | None, _Optical(none="none")] = None
    """The distance from the plane in focus to the plume's axis. It is positive if the plume is nearer the lens."""
    window_defocus: Annotated[v.ByWavelength | None, _Optical(none="none")] = None
    """The defocus of each spectrometer window, like 515nm:2.6mm,656nm:5.1mm. It is used in place of --defocus,
    and is interpolated to the middle of each frame's wavelengths."""
    aberration: Annotated[v.Aberration | None, _Optical(none="none")] = None
    """The lens's spherical aberration in mm: a ray of slope s has A s^2 + B s^4 + C s^6 more defocus."""
    absorption: Annotated[v.Map | None, Option(metavar="FILE", none="none")] = None
    """A map of the plume's absorption per mm. It has the same rows and radii as the emissivity."""
    surface_error: Annotated[v.RowError, _Optical()] = 0.0
    """The uncertainty of the surface's row, in rows, as one standard deviation."""
    edge_distance_error: Annotated[v.Width, _Optical()] = 0.0
    """The uncertainty of the edge's distance, as one standard deviation."""
    reflectance_error: Annotated[v.Fraction, _Optical()] = 0.0
    """The uncertainty of the reflectance, as one standard deviation."""
    blur_error: Annotated[v.Width, _Optical()] = 0.0
    """The uncertainty of the blur's width, as one standard deviation."""
    defocus_error: Annotated[v.Width, _Optical()] = 0.0
    """The uncertainty of the defocus, as one standard deviation."""


class OrientationOptions(Model):
    transpose: Annotated[bool, Option(section="orientation")] = False
    """Swap rows and columns, before any flip."""
    flip_rows: Annotated[bool, Option(section="orientation")] = False
    """Reverse the order of the rows."""
    flip_columns: Annotated[bool, Option(section="orientation")] = False
    """Reverse the order of the columns."""


class CountOptions(Model):
    full_scale: Annotated[v.Positive | None, Option(section="camera")] = None
    """The counts at which a pixel is saturated."""
    bias: Annotated[v.NonNegative | None, Option(section="camera")] = None
    """Counts of an unlit pixel; used if there is no dark frame."""


class CameraOptions(CountOptions):
    pixel_pitch: v.Length | None = None
    """The size of the sensor's unbinned pixels: 13um."""
    magnification: v.Positive = 1.0
    """The size of the image on the sensor, divided by the size of the plume."""
    binning: v.Binning = (1, 1)
    """The binning with which the frames were taken: 2 or 4x1."""


class PlumeOptions(Model):
    symmetry: Annotated[Literal["axial", "spherical"], Option(section="optics")] = "axial"
    """The plume's symmetry. Default: axial."""
    rows: Literal["height", "wavelength"] = "height"
    """What changes from row to row: the height in an image, or the wavelength in a spectrometer's frame."""


class FrameOptions(OpticalOptions, OrientationOptions, CameraOptions):
    """What a camera's frames mean. Each option that is given replaces what the run recorded."""

    pixel_size: v.Length | None = None
    """The width of a frame's pixel at the plume: 20um."""


class SolverOptions(Model):
    """The keywords of `Reconstructor` that a run passes on as they are."""

    method: Annotated[Literal["joint", "recurrence"], _RigDefault()] = "joint"
    """joint, the default, is one smoothed fit to the whole frame. recurrence is the paper's method, unsmoothed."""
    center: Annotated[v.Number | None, Option(spellings=("--center", "--centre"), none=AUTO)] = None
    """The column of the plume's axis, counted from 0. Default: it is found in each frame."""
    strength: Annotated[v.NonNegative | None, Field(le=1e4), Option(none=AUTO)] = None
    """How much the result is smoothed, as a length in columns. Default: it is chosen from the noise."""
    nonnegative: Annotated[bool, _RigDefault(spellings=("--nonnegative/--allow-negative",))] = False
    """Keep the emissivity at or above zero. By default, noise may take it below."""
    side: Literal["both", "left", "right"] = "both"
    """Which side of the axis to use."""
    tilt: Annotated[v.Number | None, Field(ge=-45, le=45), Option(none=AUTO)] = 0.0
    """The tilt of the plume's axis, in degrees. auto finds it. Default: 0."""
    smear: Annotated[v.Fraction | None, Option(none=AUTO)] = 0.0
    """For a camera with no shutter: the share of a column's light that each pixel gains during the read-out."""
    noise_correlation: Annotated[v.NonNegative | None, Field(le=10), Option(spellings=None)] = None

    @model_validator(mode="after")
    def _recurrence_is_not_regularised(self) -> Self:
        if self.method == "recurrence" and (self.nonnegative or self.strength is not None):
            raise InputError(
                'The recurrence is not regularised: `strength=` and `nonnegative=True` need `method="joint"`.'
            )
        return self


class StackOptions(Model):
    each_shot: Annotated[bool, _RigDefault()] = True
    """Reconstruct each single shot, and not only the stack (the aligned sum) of repeated shots. With thousands of
    faint shots, --no-each-shot is much faster."""


class RecordOptions(Model):
    """How a run's documents are used."""

    field: str | None = None
    """The field that holds the frames, for another detector."""
    stream: str = "primary"
    """The stream that holds the frames. Default: primary."""
    gate_delay: Annotated[
        float | str | None, PlainValidator(partial(_time_or_field, v.Time)), Option(metavar="FIELD|TIME")
    ] = None
    """The field with the gate delay, or a delay for frames that have none."""
    gate_width: Annotated[
        float | str | None,
        PlainValidator(partial(_time_or_field, v.Duration)),
        Option(spellings=("--gate-width", "--width"), metavar="FIELD|TIME"),
    ] = None
    """The field with the gate width, or a width for frames that have none."""
    dark: bool = True
    """Subtract the dark frames."""
    flat: bool = True
    """Apply the flat field."""


class LineFitOptions(Model):
    """How the lines of any spectrum are fitted."""

    instrument_width: v.Wavelength | None = None
    """The spectrometer's line width (full width at half maximum), in place of the recorded one."""
    wavelength_tolerance: Annotated[v.Wavelength, _RigDefault()] = 0.3
    """How far the wavelength calibration may be off. Default: 0.3nm."""
    self_absorption: Annotated[bool, _RigDefault()] = False
    """Correct optically thick lines, by a fit of the radiative transfer. It is slow."""


class FitOptions(LineFitOptions):
    """How the frames of a spectrometer run are fitted."""

    diagnostics: bool = True
    """Fit the lines of a spectrometer run."""
    shot_spread: Annotated[v.NonNegative, _RigDefault()] = 0.05
    """The relative standard deviation of the brightness from shot to shot. Default: 0.05."""
    pool_radii: Annotated[bool, _RigDefault()] = True
    """Average noisy radii with their neighbours."""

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

"""Reads a raw run's descriptors and events: where the frame is, and what it was taken with."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from ..errors import InputError
from ..schema import CameraSetup, Suffix
from ..units import conversion_factor
from .settings import Settings

Document = Mapping[str, Any]

_FLAGS_SUFFIX = "_flags"
_APERTURE = "aperture" + Suffix.GEOMETRY
_COLOURS = (3, 4)
# In ns. No gate is shorter than a picosecond, so a smaller number with no unit is in seconds or the like.
_SHORTEST = 1e-3
# In s. A camera's clock that differs from the event's by more than this has never been set.
_CLOCK_TOLERANCE = 3600


@dataclass(frozen=True)
class Exposure:
    """The gate and gain of one frame. Times are in ns. NaN, or 0 accumulations, means unknown."""

    delay: float
    width: float
    gain: float
    accumulations: int

    @property
    def open_time(self) -> float:
        return self.width * self.accumulations if self.width > 0 and self.accumulations > 0 else math.nan


@dataclass(frozen=True)
class GateTime:
    """Where the events of one descriptor have a gate's delay or width.

    Attributes
    ----------
    field
        In the events, or else in the configuration, whose value is then ``configured``.
    factor
        From the field's unit to ns. NaN if that is no unit of time.
    otherwise
        In ns, for a frame whose own is unknown.
    shortest
        A time below this is taken as unknown.
    problem, doubt
        Why no frame can be reconstructed; what the user should be warned of.
    """

    part: str
    field: str
    factor: float = 1.0
    configured: Any = None
    otherwise: float = math.nan
    shortest: float = 0.0
    problem: str = ""
    doubt: str = ""

    @classmethod
    def find(cls, part: str, given: Any, own: str, descriptor: Document, start: Document) -> Self:
        """Take the field that is ``given``, or that the plan names in its start document, or the camera's own.

        A number from either stands in where the field has no value.
        """
        plan = start["gate"] if isinstance(start.get("gate"), Mapping) else {}
        choices = given, plan.get(part)
        field = next((each for each in choices if isinstance(each, str)), own)
        otherwise = next((as_number(each) for each in choices if isinstance(each, int | float)), math.nan)
        key, configured = descriptor["data_keys"].get(field), None
        for device in descriptor.get("configuration", {}).values() if key is None and field != own else ():
            if field in device.get("data", {}):
                key, configured = device.get("data_keys", {}).get(field, {}), device["data"][field]
        if key is None:
            listed = ", ".join(descriptor["data_keys"])
            missing = f"The run has no field {field!r} for `gate_{part}=`. It has: {listed}."
            return cls(part, field, otherwise=otherwise, problem=missing if isinstance(given, str) else "")
        units = key.get("units") or plan.get("units", {}).get(field)
        factor, doubt = 1.0, ""
        try:
            factor = conversion_factor(units or "ns", "ns")
        except InputError:
            factor = math.nan
            doubt = f"{field} is in {units!r}, no unit of time, so the gate's {part} is unknown."
        if not units and field != own:
            doubt = f"{field} is recorded without a unit, and is taken to be in ns."
        return cls(part, field, factor, configured, otherwise, 0.0 if units else _SHORTEST, doubt=doubt)

    def nanoseconds(self, data: Document) -> float:
        """Return the time in an event's ``data``, or NaN."""
        time = as_number(data.get(self.field, self.configured))
        if self.factor != 1:
            # 1e-7 s must be 100 ns, not 99.99999999999999.
            time = float(f"{time * self.factor:.13g}")
        unknown = math.isnan(time) or 0 < time < self.shortest or (self.part == "width" and time <= 0)
        return self.otherwise if unknown else time


@dataclass(frozen=True)
class Camera:
    """The camera of one descriptor, and the fields that say how its frames were taken.

    ``spectrometer`` is the name of the device that gives the wavelengths. ``problems`` say why the frames cannot
    be used; ``doubts`` are for a warning.
    """

    field: str
    name: str
    setup: CameraSetup
    descriptor: Document
    delay: GateTime
    width: GateTime
    spectrometer: str
    problems: tuple[str, ...]
    doubts: tuple[str, ...]

    @classmethod
    def find(cls, descriptor: Document, settings: Settings, start: Document) -> Self | None:
        """Return the camera whose frames are to be reconstructed, or None if the stream has none."""
        devices = descriptor.get("configuration", {}).values()
        configuration = {key: value for device in devices for key, value in device.get("data", {}).items()}
        keys = descriptor["data_keys"]
        fields = [settings.field] if settings.field else _likely_fields(keys, configuration, settings, start)
        if not fields or fields[0] not in keys:
            return None
        field, problems, doubts = fields[0], [], []
        if len(fields) > 1:
            doubts.append(
                f"The run has several images: {', '.join(fields)}. {field} is reconstructed; "
                "choose with `field=`."
            )
        name = field.removesuffix(Suffix.IMAGE)
        setup = CameraSetup()
        try:
            setup = CameraSetup.model_validate_json(configuration.get(name + Suffix.SETUP, "{}"))
            setup = settings.camera(setup)
        except ValidationError as error:
            first = error.errors()[0]
            where = " ".join(map(str, first["loc"]))
            problems.append(f"The camera's set-up cannot be read: {where}: {first['msg']}.")
        except InputError as error:
            problems.append(str(error))
        delay = GateTime.find("delay", settings.gate_delay, name + Suffix.GATE_DELAY, descriptor, start)
        width = GateTime.find("width", settings.gate_width, name + Suffix.GATE_WIDTH, descriptor, start)
        problems += filter(None, (delay.problem, width.problem))
        doubts += filter(None, (delay.doubt, width.doubt))
        spectrometer = _spectrometer(keys, name, ours=name + Suffix.SETUP in configuration)
        return cls(field, name, setup, descriptor, delay, width, spectrometer, tuple(problems), tuple(doubts))

    @property
    def keys(self) -> Document:
        return self.descriptor["data_keys"]

    def images(self, data: Document) -> Iterator[tuple[NDArray[Any], Document]]:
        """Yield each image of an event, in the project's orientation, with the other readings that belong to it."""
        images = _as_images(data.get(self.field), self.field)
        readings = {key: value for key, value in data.items() if key != self.field}
        # A reading may come with a value for each image.
        each = {
            key: value
            for key, value in readings.items()
            if isinstance(value, list | tuple | np.ndarray)
            and len(self.keys.get(key, {}).get("shape") or ()) == 1
            and len(value) == len(images)
            and not key.endswith(Suffix.WAVELENGTHS)
        }
        for index, image in enumerate(images):
            own = {key: values[index] for key, values in each.items()}
            yield self.setup.orientation.apply(image), readings | own

    def expected_shape(self, first: tuple[int, ...]) -> tuple[int, int]:
        """Return the oriented shape of the run's frames. The ``first`` frame's may be wrong, or empty."""
        declared = [size or 0 for size in self.keys[self.field].get("shape") or ()]
        declared = declared[:-1] if _has_one_colour(declared) else declared
        shape = tuple([1, *declared][-2:])[:: -1 if self.setup.orientation.transpose else 1]
        # Some detectors declare no shape, and some declare width before height.
        if not declared or min(shape) < 1 or shape[::-1] == first:
            shape = first
        return max(shape[0], 1), max(shape[1], 1)

    def exposure(self, data: Document) -> Exposure:
        accumulations = as_number(data.get(self.name + Suffix.ACCUMULATIONS, 1))
        return Exposure(
            delay=self.delay.nanoseconds(data),
            width=self.width.nanoseconds(data),
            gain=as_number(data.get(self.name + Suffix.GAIN)),
            accumulations=int(accumulations) if accumulations > 0 else 0,
        )

    def flags(self, data: Document) -> str:
        """Return the flags that the frame's source gave it."""
        flags = data.get(self.name + _FLAGS_SUFFIX)
        return flags if isinstance(flags, str) else ""

    def time(self, event: Document) -> float:
        """Return when the frame was taken. A burst's events are saved later; a camera's clock may be unset."""
        own = as_number(event.get("timestamps", {}).get(self.field))
        return own if abs(own - event["time"]) < _CLOCK_TOLERANCE else event["time"]

    def wavelengths(self, data: Document, rows: int) -> NDArray[np.float64] | None:
        """Return each oriented row's wavelength in nm, or None if the event does not say."""
        key = self.spectrometer + Suffix.WAVELENGTHS
        try:
            factor = conversion_factor(self.keys[key].get("units") or "nm", "nm")
            wavelengths = np.array(data[key], dtype=np.float64) * factor
        except (InputError, KeyError, TypeError, ValueError):
            return None
        if wavelengths.shape != (rows,) or not np.isfinite(wavelengths).all():
            return None
        return wavelengths[::-1].copy() if self.setup.orientation.flip_rows else wavelengths

    def slit_width(self, data: Document) -> float:
        """Return the width of the spectrometer's slit in mm, or NaN."""
        configured = self.descriptor.get("configuration", {}).get(self.spectrometer, {}).get("data", {})
        return as_number({**configured, **data}.get(f"{self.spectrometer}_slit_width"))

    def instrument_width(self, data: Document) -> float | None:
        """Return the spectrometer's instrument width in nm, or None if the event does not say."""
        width = as_number(data.get(self.spectrometer + Suffix.INSTRUMENT_WIDTH))
        return width if width > 0 else None


def aperture_field(data: Document) -> str:
    """Return the field that describes the aperture, or "". Another device's field may end in the same way."""
    fields = (key for key in data if key.endswith(Suffix.GEOMETRY) and _is_aperture(data[key]))
    return _APERTURE if _APERTURE in data else next(fields, "")


def as_number(value: Any) -> float:
    """Return a reading as a finite number, or NaN. The reading may be in a detector's file."""
    try:
        number = float(np.asarray(value, float).item())
    except (InputError, TypeError, ValueError):
        return math.nan
    return number if math.isfinite(number) else math.nan


def image_fields(keys: Document) -> list[str]:
    """Return the fields that are declared with two or more axes."""
    shapes = {name: key.get("shape") or () for name, key in sorted(keys.items())}
    return [name for name, shape in shapes.items() if sum(size != 1 for size in shape) > 1]


def _is_aperture(reading: Any) -> bool:
    return isinstance(reading, str) and (reading == "null" or '"focal_length"' in reading)


def _spectrometer(keys: Document, camera: str, *, ours: bool) -> str:
    """Return the device whose wavelengths are those of the frames. A run may hold other spectrometers too."""
    devices = [key.removesuffix(Suffix.WAVELENGTHS) for key in keys if key.endswith(Suffix.WAVELENGTHS)]
    likely = [name for name in devices if name in (camera, "spectrometer")]
    # The project's spectrometers report their width too.
    likely += [name for name in devices if name + Suffix.INSTRUMENT_WIDTH in keys]
    if len(devices) == 1 and not ours:
        likely += devices
    return next(iter(likely), "spectrometer")


def _likely_fields(keys: Document, configuration: Document, settings: Settings, start: Document) -> list[str]:
    images = sorted(key for key in keys if key.endswith(Suffix.IMAGE) and keys[key].get("dtype") == "array")
    described = [key for key in images if key.removesuffix(Suffix.IMAGE) + Suffix.SETUP in configuration]
    # Any other detector's run is left alone, unless the settings or the plan show that it is meant.
    meant = settings.pixel_size or settings.pixel_pitch or "gate" in start
    return described or images or (image_fields(keys) if meant else [])


def _has_one_colour(shape: Sequence[int]) -> bool:
    return len(shape) > 2 and shape[-1] == 1 < shape[-3]


def _as_images(value: Any, field: str) -> NDArray[Any]:
    """Return an event's images as ``[image, row, column]``."""
    if value is None or isinstance(value, str):
        raise InputError(f"The event holds no frame in {field!r}, and no Datum says where it is.")
    try:
        images = np.asarray(value)
    except InputError:
        raise  # The detector's file cannot be read.
    except ValueError:
        raise InputError("The frame's rows differ in length.") from None
    if images.size == 0:
        raise InputError("The frame is empty.")
    if images.dtype.kind not in "uif":
        raise InputError(f"The frame holds {images.dtype} values, not counts.")
    if images.ndim == 0 or (images.ndim > 2 and images.shape[-1] in _COLOURS and images.shape[-3] > 1):
        raise InputError(f"The frame has shape {images.shape}; grey images or a profile are needed.")
    # Some cameras give a grey frame one colour: [row, column, 1].
    images = images[..., 0] if _has_one_colour(images.shape) else images
    return images.reshape(-1, *np.atleast_2d(images).shape[-2:])

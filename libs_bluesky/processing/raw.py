"""Reads a raw run's descriptors and events: where the frame is, and what it was taken with."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from ..errors import InputError
from ..results.same_setting import same
from ..schema import CameraSetup, Suffix
from ..units import conversion_factor
from .gate import GateTime, as_number
from .settings import Settings

Document = Mapping[str, Any]

_FLAGS_SUFFIX = "_flags"
_APERTURE = "aperture" + Suffix.GEOMETRY
_COLOURS = (3, 4)


@dataclass(frozen=True)
class Exposure:
    """Times are in ns. NaN means unknown."""

    delay: float
    width: float
    gain: float
    accumulations: int

    @property
    def open_time(self) -> float:
        return self.width * self.accumulations if self.width > 0 and self.accumulations > 0 else math.nan

    def has_gain(self, gain: float) -> bool:
        """Whether ``gain`` is not known to be another."""
        return math.isnan(self.gain + gain) or same("gain", self.gain, gain)


@dataclass(frozen=True)
class Camera:
    """The camera of one descriptor.

    ``problems`` say why its frames cannot be reconstructed; ``doubts`` are for a warning.
    """

    field: str
    name: str
    setup: CameraSetup
    keys: Document
    delay: GateTime
    width: GateTime
    described: bool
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
        described = name + Suffix.SETUP in configuration
        return cls(field, name, setup, keys, delay, width, described, tuple(problems), tuple(doubts))

    def shots(self, data: Document) -> Iterator[Document]:
        """Yield an event's data for each of its images, with that image read, or the error in its place."""
        try:
            stack = _as_stack(data.get(self.field), self.field)
        except InputError as error:
            yield {**data, self.field: error}
            return
        # A reading may come with a value for each image.
        each = {
            key: value
            for key, value in data.items()
            if isinstance(value, list | tuple | np.ndarray)
            and key != self.field
            and len(self.keys.get(key, {}).get("shape") or ()) == 1
            and len(value) == len(stack)
            and not key.endswith(Suffix.WAVELENGTHS)
        }
        for index, frame in enumerate(stack):
            yield {**data, **{key: values[index] for key, values in each.items()}, self.field: frame}

    def frame(self, shot: Document) -> NDArray[Any]:
        """Return the frame of one of `shots`: a 2-D array in the camera's orientation."""
        if isinstance(frame := shot[self.field], InputError):
            raise frame
        return frame

    def without_strangers(self, data: Document) -> Document:
        """Return an event's data without other devices' fields that only end like the rig's."""
        apertures = [key for key in data if key.endswith(Suffix.GEOMETRY) and _is_aperture(data[key])]
        devices = [key.removesuffix(Suffix.WAVELENGTHS) for key in data if key.endswith(Suffix.WAVELENGTHS)]
        # The project's spectrometers report their width too.
        ours = [name for name in devices if name + Suffix.INSTRUMENT_WIDTH in data]
        ours = [name for name in devices if name in (self.name, "spectrometer")] or ours
        spectrometer = next(
            iter(ours or devices * (len(devices) == 1 and not self.described)), "spectrometer"
        )
        kept = {_APERTURE if _APERTURE in data else next(iter(apertures), "")}
        kept |= {spectrometer + Suffix.WAVELENGTHS, spectrometer + Suffix.INSTRUMENT_WIDTH}
        ends = Suffix.GEOMETRY, Suffix.WAVELENGTHS, Suffix.INSTRUMENT_WIDTH
        return {key: value for key, value in data.items() if key in kept or not key.endswith(ends)}

    def expected_shape(self, shot: Document) -> tuple[int, int]:
        """Return the oriented shape of the run's frames, given its first shot."""
        declared = [size or 0 for size in self.keys[self.field].get("shape") or ()]
        shape = tuple([1, *declared][-2:]) if declared and min(declared[-2:]) > 0 else None
        actual = getattr(shot[self.field], "shape", None)
        # Some detectors declare no shape, and some declare width before height.
        if shape is None or shape[::-1] == actual:
            shape = actual
        rows, columns = shape or (1, 1)
        return (columns, rows) if self.setup.orientation.transpose else (rows, columns)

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
        return own if abs(own - event["time"]) < 3600 else event["time"]

    def wavelengths(self, data: Document, rows: int) -> NDArray[np.float64] | None:
        """Return each oriented row's wavelength in nm, or None if the event does not say."""
        key = next((key for key in data if key.endswith(Suffix.WAVELENGTHS)), "")
        try:
            factor = conversion_factor(self.keys[key].get("units") or "nm", "nm")
            wavelengths = np.array(data[key], dtype=np.float64) * factor
        except (InputError, KeyError, TypeError, ValueError):
            return None
        if wavelengths.shape != (rows,) or not np.isfinite(wavelengths).all():
            return None
        return wavelengths[::-1].copy() if self.setup.orientation.flip_rows else wavelengths


def reading(data: Document, suffix: Suffix) -> Any:
    """Return the value of the field that ends in ``suffix``, whatever its device is called, or None."""
    return next((value for key, value in data.items() if key.endswith(suffix)), None)


def image_fields(keys: Document) -> list[str]:
    """Return the fields that are declared with two or more axes."""
    shapes = {name: key.get("shape") or () for name, key in sorted(keys.items())}
    return [name for name, shape in shapes.items() if sum(size != 1 for size in shape) > 1]


def _is_aperture(reading: Any) -> bool:
    return isinstance(reading, str) and (reading == "null" or '"focal_length"' in reading)


def _likely_fields(keys: Document, configuration: Document, settings: Settings, start: Document) -> list[str]:
    images = sorted(key for key in keys if key.endswith(Suffix.IMAGE) and keys[key].get("dtype") == "array")
    described = [key for key in images if key.removesuffix(Suffix.IMAGE) + Suffix.SETUP in configuration]
    # Any other detector's run is left alone, unless the settings or the plan show that it is meant.
    meant = settings.pixel_size or settings.pixel_pitch or "gate" in start
    return described or images or (image_fields(keys) if meant else [])


def _as_stack(value: Any, field: str) -> NDArray[Any]:
    """Return an event's images as ``[image, row, column]``."""
    if value is None or isinstance(value, str):
        raise InputError(f"The event holds no frame in {field!r}, and no Datum says where it is.")
    try:
        images = np.asarray(value)
    except InputError:
        raise
    except ValueError:
        raise InputError("The frame's rows differ in length.") from None
    if images.size == 0:
        raise InputError("The frame is empty.")
    if images.dtype.kind not in "uif":
        raise InputError(f"The frame holds {images.dtype} values, not counts.")
    if images.ndim == 0 or (images.ndim > 2 and images.shape[-1] in _COLOURS and images.shape[-3] > 1):
        raise InputError(f"The frame has shape {images.shape}; grey images or a profile are needed.")
    return images.reshape(-1, *np.atleast_2d(images).shape[-2:])

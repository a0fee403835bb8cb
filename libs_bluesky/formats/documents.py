"""A series of frames as the documents of a raw run, just as a plan would have emitted them."""

import hashlib
import json
import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import event_model
import numpy as np
from numpy.typing import NDArray

from ..calibration.stored import NEAR_WINDOW, Calibration, CalibrationRecord
from ..errors import InputError
from ..flags import RunFlag
from ..schema import SLIT_HEIGHT, CameraSetup, Orientation, Stream, Suffix, data_key
from ..tomography import Aperture
from ..tomography.optics.apertures import aperture_to_json
from .recording import Frames
from .series import Part, Series

logger = logging.getLogger(__name__)

Documents = Iterator[tuple[str, Any]]

_CAMERA = "iccd"
_EXPOSURE_FIELDS = {"delay": Suffix.GATE_DELAY, "width": Suffix.GATE_WIDTH, "gain": Suffix.GAIN}
_UNITS = {Suffix.GATE_DELAY: "ns", Suffix.GATE_WIDTH: "ns", Suffix.WAVELENGTHS: "nm", SLIT_HEIGHT: "mm"}
_SIXTEEN_BITS = 65535
# The full scale over what a dark leaves of it.
_LARGEST_DARK = 1.25
# Raw counts do not fall below this share of the dark level, but for this share of pixels that may be dead.
_BELOW_DARK, _DEAD_PIXELS = 0.8, 0.05
LARGEST_RESPONSE = 2.0
"""A flat field whose typical value is above this is in counts. Otherwise it is a relative response."""


def recorded_setup(series: Series, base: CameraSetup | None = None, rows: str | None = None) -> CameraSetup:
    """Return what the files say about the camera, on top of an instrument's set-up if there is one.

    ``rows="height"`` takes the frames as images even if they carry a wavelength axis.
    """
    region = series.region
    setup = base or CameraSetup()
    changes: dict[str, Any] = {"binning": region.binning}
    if region.dispersion is not None and rows != "height":
        flips = setup.orientation.model_dump(exclude={"transpose"})
        changes |= {
            "rows": "wavelength",
            "orientation": Orientation(transpose=region.dispersion == 1, **flips),
        }
    peaks = np.concatenate([part.survey.peaks for part in series.parts])
    peak = np.nanmax(peaks)
    # SIF and text keep a 16-bit converter's counts as floats, whose type shows no ceiling.
    ceilings = [_SIXTEEN_BITS, *_SIXTEEN_BITS * series.exposures["accumulations"]]
    ceilings += compress(peaks, (clipped for part in series.parts for clipped in part.survey.clipped))
    if setup.full_scale is None and peak in ceilings:
        changes["full_scale"] = float(peak)
    return setup.model_copy(update=changes)


@dataclass(frozen=True)
class FileRun:
    """Everything that an imported run holds. ``chosen`` says which of the ``calibrations`` serves each file."""

    series: Series
    setup: CameraSetup
    aperture: Aperture | None = None
    dark: Series | None = None
    flat: Series | None = None
    instrument_width: float | None = None
    calibrations: tuple[Calibration, ...] = ()
    chosen: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        region = self.series.region
        for role, other in (("dark", self.dark), ("flat", self.flat)):
            if other is not None and other.region.frames.shape != region.frames.shape:
                sizes = ["{} x {}".format(*each.region.frames.shape) for each in (other, self.series)]
                several = other.region.dispersion is not None and 1 in region.frames.shape
                raise InputError(
                    f"The {role} file {other.name} has frames of {sizes[0]} pixels, but {self.series.name} has "
                    f"{sizes[1]}."
                    + ' If it is a table of several spectra, give `columns="frames"`.'
                    * several
                )
            if other is not None and other.parts[0].sha256 in {part.sha256 for part in self.series.parts}:
                raise InputError(f"The {role} file {other.name} is also among the frames to be corrected.")
        crossed = region.dispersion not in (None, self.setup.orientation.transpose)
        if crossed and self.setup.rows == "wavelength":
            raise InputError(
                f"{self.series.name} is turned by its own wavelength axis, and this orientation would invert "
                'along the spectrum. Leave out `transpose=`, or give `rows="height"` for an image.'
            )

    @property
    def obstacle(self) -> str | None:
        """Why these frames cannot be inverted, if so."""
        rows, columns = self.series.region.frames.shape[:: -1 if self.setup.orientation.transpose else 1]
        if columns == 1 and self.setup.rows == "wavelength":
            return (
                f"it is a spectrum of {rows} points with no spatial axis, so it cannot be inverted. That "
                "needs the intensity across the plume: record the slit's image without binning it to one row."
            )
        if columns == 1:
            return "it has one pixel across the plume, so no spatial axis, and cannot be inverted."
        if all(self.series.blank):
            return "it is blank: every pixel of a frame has the same value."
        return None

    @cached_property
    def source(self) -> dict[str, Any]:
        """The start document's account of where the frames came from.

        ``sha256`` is the file's, or for several files the hash of theirs. ``recipe`` also covers the options.
        """
        first = self.series.parts[0]
        files = {
            role: [{"name": part.path.name, "sha256": part.sha256} for part in series.parts]
            for role, series in (("files", self.series), ("dark", self.dark), ("flat", self.flat))
            if series is not None
        }
        sums = {role: [file["sha256"] for file in listed] for role, listed in files.items()}
        selection = {name: value for name, value in asdict(first.selection).items() if value}
        exposures = {name: values.tolist() for name, values in self.series.exposures.items()}
        aperture = self.aperture and self.aperture.to_dict()
        optics: list[Any] = [self.setup.model_dump(), aperture, self.instrument_width]
        if self.calibrations:
            optics += [self.chosen, [hashlib.sha256(it.to_bytes()).hexdigest() for it in self.calibrations]]
        single = len(self.series.parts) == 1
        return {
            "name": first.path.name if single else first.path.resolve().parent.name,
            "sha256": first.sha256 if single else _digest(sorted(sums["files"])),
            "format": first.recording.format,
            "camera": first.recording.camera,
            **selection,
            **files,
            "recipe": _digest([sums, {"region": 1} | selection, exposures, optics]),
        }

    def documents(self, md: Mapping[str, Any] | None = None) -> Documents:
        """Yield the run's ``(name, document)`` pairs, with one frame in memory at a time."""
        start = {
            "plan_name": "import",
            **(md or {}),
            "detectors": [_CAMERA],
            "num_points": self.series.count,
            "hints": {"dimensions": [[[_CAMERA + Suffix.GATE_DELAY], Stream.PRIMARY.value]]},
            "source": self.source,
        }
        if "height" in self.series.exposures:
            start["motors"] = [SLIT_HEIGHT]
        run = event_model.compose_run(metadata=start, validate=False)
        yield "start", run.start_doc
        if self.calibrations:
            yield from self._stream(run, Stream.CALIBRATION, [CalibrationRecord(self.calibrations).data])
        if self.flat is not None:
            flat = flat_field(self.flat, (self.setup.bias or 0.0) if self.dark is None else _mean(self.dark))
            yield from self._stream(run, Stream.FLAT, [{_CAMERA + Suffix.FLAT: flat}])
        if self.dark is not None:
            yield from self._stream(run, Stream.DARK, self._dark_readings(self.dark))
        yield from self._stream(run, Stream.PRIMARY, self._primary_readings())
        yield "stop", run.compose_stop(validate=False)

    def _dark_readings(self, dark: Series) -> Iterator[dict[str, Any]]:
        # A dark file that does not give its accumulations is taken to match the frames, whichever they have.
        lit = np.nan_to_num(self.series.exposures["accumulations"], nan=1).tolist()
        for usual in dict.fromkeys(lit if np.isnan(dark.exposures["accumulations"]).all() else lit[:1]):
            yield from compress(self._readings(dark, usual), _taken(dark))

    def _readings(self, series: Series, usual: float = 1) -> Iterator[dict[str, Any]]:
        accumulations = np.nan_to_num(series.exposures["accumulations"], nan=usual)
        dtype = series.dtype
        for index, frame in enumerate(series.frames()):
            yield {
                _CAMERA + Suffix.IMAGE: frame.astype(dtype, copy=False),
                **{
                    _CAMERA + end: float(series.exposures[name][index])
                    for name, end in _EXPOSURE_FIELDS.items()
                },
                _CAMERA + Suffix.ACCUMULATIONS: int(accumulations[index]),
            }

    def _primary_readings(self) -> Iterator[dict[str, Any]]:
        shared = {"aperture" + Suffix.GEOMETRY: aperture_to_json(self.aperture)}
        parts = self.series.parts
        known = self.series.wavelengths
        origins = ((place, number) for place, part in enumerate(parts) for number in range(part.count))
        frames = zip(self._readings(self.series), self._flags(), origins, strict=True)
        for index, (data, flags, (place, number)) in enumerate(frames):
            if self.chosen:
                data[_CAMERA + Suffix.CALIBRATION] = self.chosen[place]
            if "height" in self.series.exposures:
                data[SLIT_HEIGHT] = float(self.series.exposures["height"][index])
            data[f"{_CAMERA}_flags"] = flags
            if known:
                own = parts[place].region.wavelengths
                wavelengths = np.full_like(known[0][0], np.nan) if own is None else own[number % len(own)]
                data["spectrometer" + Suffix.WAVELENGTHS] = np.array(wavelengths)
                data["spectrometer" + Suffix.INSTRUMENT_WIDTH] = self.instrument_width or float("nan")
            yield data | shared

    def _flags(self) -> Iterator[str]:
        """Yield each frame's flag. Files of different exposures may saturate at different counts."""
        surveys = [part.survey for part in self.series.parts]
        highest = np.nanmax([peak for survey in surveys for peak in survey.peaks])
        # The user's full scale stands, unless a clipped top lies just below it, as after a dark was subtracted.
        guessed = highest <= (self.setup.full_scale or highest) <= _LARGEST_DARK * abs(highest)
        for survey in surveys:
            for blank, clipped in zip(survey.blank, survey.clipped, strict=True):
                yield RunFlag.BLANK.value if blank else "saturated" if clipped and guessed else ""

    def _stream(self, run: Any, name: Stream, readings: Iterable[dict[str, Any]]) -> Documents:
        stream = None
        for data in readings:
            if stream is None:
                stream = self._describe(run, name, data)
                yield "descriptor", stream.descriptor_doc
            yield "event", stream.compose_event(data, dict.fromkeys(data, time.time()), validate=False)

    def _describe(self, run: Any, name: Stream, data: dict[str, Any]) -> Any:
        devices: dict[str, list[str]] = {}
        for key in data:
            devices.setdefault(key.partition("_")[0], []).append(key)
        key, setup = _CAMERA + Suffix.SETUP, self.setup.model_dump_json()
        configuration = {
            "data": {key: setup},
            "timestamps": {key: time.time()},
            "data_keys": {key: _data_key(key, setup)},
        }
        return run.compose_descriptor(
            name.value,
            {key: _data_key(key, value) for key, value in data.items()},
            configuration={_CAMERA: configuration},
            object_keys=devices,
            validate=False,
        )


def on_pixels_of(series: Series, other: Series | None, *, any_window: bool) -> Series | None:
    """Return ``other``, a dark or a flat field, with the pixels of ``series``, as far as wavelengths show them.

    ``any_window``: it describes the sensor alone, so it holds wherever the grating stands. A dark does. A flat
    field also holds the lamp's spectrum, unless a response takes that over.
    """
    if other is None or not series.wavelengths:
        return other
    turned = not series.region.dispersion

    def resampled(part: Part) -> Part:
        region = part.region
        if region.wavelengths is None or region.binning != series.region.binning:
            return part
        places = _places(part.path, region.wavelengths, np.concatenate(series.wavelengths), any_window)
        if region.dispersion == series.region.dispersion and places is None:
            return part
        stack = np.array([frame if region.dispersion else frame.T for frame in part.frames()], np.float32)
        if places is not None:
            below, above = (stack[..., whole(places).astype(int)] for whole in (np.floor, np.ceil))
            stack = below + (above - below) * (places % 1)
        frames = Frames.of(stack.transpose(0, 2, 1) if turned else stack)
        return replace(part, region=replace(region, frames=frames), kept=list(frames))

    return replace(other, parts=list(map(resampled, other.parts)))


def _places(path: Path, own: NDArray[Any], wanted: NDArray[Any], any_window: bool) -> NDArray[Any] | None:
    """Return where the ``wanted`` wavelengths lie among a file's ``own``, or None if each is in its place.

    Both are ``[frame, pixel]``.
    """
    pixels, axis, step = np.arange(own.shape[1]), wanted[0], np.ptp(wanted[0]) / wanted.shape[1]
    if backwards := (own[0, -1] - own[0, 0]) * (axis[-1] - axis[0]) < 0:
        own, pixels = own[:, ::-1], pixels[::-1]
    spans = (
        f"{path}: its wavelengths are {own.min():g} to {own.max():g} nm, but those of the frames are "
        f"{wanted.min():g} to {wanted.max():g} nm."
    )
    if len(pixels) == len(axis):
        shift = np.ptp(np.concatenate([own, wanted]), axis=0).max()
        if any_window or shift <= NEAR_WINDOW * np.ptp(axis):
            if shift > step / 2:
                logger.warning("%s It is taken to show the same pixels of the sensor.", spans)
            return pixels if backwards else None
    covers = own.min() - step / 2 <= axis.min() and axis.max() <= own.max() + step / 2
    one_window = max(np.ptp(own, axis=0).max(), np.ptp(wanted, axis=0).max()) <= step / 2
    if not (covers and one_window and np.ptp(np.sign(np.diff(own[0]))) == 0):
        raise InputError(f"{spans} Take it again with the same window and pixels as the frames.")
    order = own[0].argsort()
    places = np.interp(axis, own[0, order], pixels[order])
    # Two files may round the wavelengths of the same pixels differently.
    if np.abs(places - places.round()).max() < 0.25 and (np.abs(np.diff(places.round())) == 1).all():
        return places.round()
    logger.warning("%s It has other steps, and was interpolated: single pixels are not corrected.", spans)
    return places


def flat_field(flat: Series, dark: NDArray[Any] | float | None) -> NDArray[np.float32]:
    """Return a flat field as a run records it: the mean frame, less the ``dark`` level if it is in counts."""
    response = _mean(flat)
    if np.median(response[np.isfinite(response)]) > LARGEST_RESPONSE:
        if dark is None:
            raise InputError("it is in counts, so camera.bias is needed; give 0 if it is subtracted already.")
        if np.mean(response < _BELOW_DARK * np.nanmedian(dark)) > _DEAD_PIXELS:
            logger.warning(
                "%s lies below the dark level, so its own dark is taken as subtracted already.", flat.name
            )
        else:
            response -= dark
    return response.astype(np.float32)


def _data_key(key: str, value: Any) -> dict[str, Any]:
    units = next(({"units": unit} for suffix, unit in _UNITS.items() if key.endswith(suffix)), {})
    return data_key(value, "file") | units


def _mean(series: Series) -> NDArray[np.float64]:
    total = np.zeros(series.region.frames.shape)
    for frame in compress(series.frames(), _taken(series)):
        total += frame
    return total / sum(_taken(series))


def _taken(series: Series) -> list[bool]:
    """Which frames of a dark or flat file count: not the blank ones that end an aborted series."""
    uniform = all(series.blank)
    return [uniform or not blank for blank in series.blank]


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()

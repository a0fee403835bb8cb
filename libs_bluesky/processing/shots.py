"""The one way from a raw run's documents to calibrated shots, for live, replayed and imported frames alike."""

import json
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import event_model
import numpy as np

from ..calibration.stored import (
    Calibration,
    CalibrationRecord,
    OtherWindow,
    choose,
    completed,
    refuse_second_response,
)
from ..errors import InputError, LibsError
from ..filling import Filler
from ..flags import RunFlag, describe_flag, split_flags
from ..formats.documents import FileRun
from ..numerics.arrays import Array
from ..options.values import RECORDED
from ..results.measures import Spectrum
from ..results.words import parse_aperture
from ..schema import RAW_UID, Orientation, Stream, Suffix
from ..tomography import Aperture
from .camera import Camera, Document, Exposure, aperture_field
from .corrections import Calibrated, Darks, Flat, Pixels, corrected, saturated_pixels
from .settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Shot(Pixels):
    """One lit frame's `Pixels`, and all that is known of it.

    Attributes
    ----------
    start, camera
        The raw run's start document, and the camera with its ``setup``.
    index, images
        The frame's place in the run, from 0, and how many frames its event holds.
    readings
        The event's other data.
    problem
        Why the frame cannot be used. Its ``counts`` are then empty.
    peak_fraction
        The highest raw pixel over the full scale.
    wavelengths, instrument_width
        Of each row, and of the spectrometer's image of a sharp line, in nm. None: unknown.
    calibration, radiance
        The calibration that was applied. If it has a response, the factor from counts per mm, sr and ns to W/m³/sr/nm.
    """

    start: Document
    camera: Camera
    index: int
    images: int
    time: float
    exposure: Exposure
    readings: Document
    flags: tuple[str, ...]
    problem: str = ""
    aperture: Aperture | None = None
    peak_fraction: float = math.nan
    wavelengths: Array | None = None
    instrument_width: float | None = None
    calibration: Calibration | None = None
    radiance: float | None = None

    def flagged(self, *flags: str) -> "Shot":
        return replace(self, flags=(*self.flags, *flags))


class ShotReader(event_model.DocumentRouter):
    """Takes the documents of any raw runs, and calls ``on_shot`` with each lit frame.

    Frames may be in events, in pages or in a detector's files. A document that makes no sense is logged and
    skipped. ``on_stop`` is called with the uid of each run that ends.
    """

    def __init__(
        self,
        settings: Settings,
        on_shot: Callable[[Shot], object],
        on_stop: Callable[[str], object] = str,
        filler: Filler | None = None,
    ) -> None:
        super().__init__()
        self._settings, self._on_shot, self._on_stop = settings, on_shot, on_stop
        self._filler = filler or Filler()
        self._runs: dict[str, _RawRun] = {}

    def __call__(self, name: str, doc: Any, validate: bool = False) -> tuple[str, Any]:
        self._route(self._filler(name, doc), name)
        return name, doc

    def finish(self) -> None:
        """Read the frames that are still held, of runs whose stop document will not come."""
        self._route(self._filler.finish(), "held")
        self._runs.clear()

    def start(self, doc: Any) -> None:
        if RAW_UID not in doc:
            self._runs[doc["uid"]] = _RawRun(doc, self._settings)

    def descriptor(self, doc: Any) -> None:
        if doc["run_start"] in self._runs:
            self._runs[doc["run_start"]].describe(doc)

    def event(self, doc: Any) -> Any:
        for run in self._runs.values():
            for shot in run.read(doc):
                self._on_shot(shot)

    def stop(self, doc: Any) -> None:
        if run := self._runs.pop(doc["run_start"], None):
            run.check_streams()
            self._on_stop(doc["run_start"])

    def _route(self, documents: Iterator[tuple[str, Any]], kind: str) -> None:
        with _skipping(kind):
            for name, doc in documents:
                with _skipping(name):
                    super().__call__(name, doc)


def read_shots(documents: Iterable[tuple[str, Any]], settings: Settings | None = None) -> Iterator[Shot]:
    """Yield the shots in a run's ``(name, document)`` pairs, such as ``store.documents(run)``."""
    shots: list[Shot] = []
    reader = ShotReader(settings or Settings(), shots.append)
    for name, doc in documents:
        reader(name, doc)
        yield from shots
        shots.clear()
    reader.finish()
    yield from shots


def read_spectra(run: FileRun, settings: Settings | None = None) -> Iterator[Spectrum]:
    """Yield each frame of a spectrometer's files, summed along the slit."""
    for part in () if run.calibrations else run.series.parts:
        if part.region.wavelengths is None or part.region.dispersion is None:
            raise InputError(
                f"{part.path}: it holds no wavelengths, so no line can be found in it. If a table's first column "
                'has them, in nm, give `first_column="wavelength"`. Or give a `calibration=`.'
            )
    origins = ((str(part.path), index + 1) for part in run.series.parts for index in range(part.count))
    for origin, shot in zip(origins, read_shots(run.documents(), settings), strict=True):
        if shot.wavelengths is None or (shot.problem and RunFlag.BLANK not in shot.flags):
            raise InputError(f"{origin[0]}: {shot.problem or describe_flag(RunFlag.NO_WAVELENGTHS)}")
        counts = np.zeros((len(shot.wavelengths), 1)) if shot.problem else shot.counts.astype(float)
        for unknown in (shot.mask, shot.saturated):
            counts = counts if unknown is None else np.where(unknown, np.nan, counts)
        # Places along the slit that the flat field leaves unlit hold nothing.
        summed = counts[:, np.isfinite(counts).any(axis=0)].sum(axis=1)
        # A line's fit removes an even dark level, but not one that was divided by a flat field.
        flags = {*shot.flags} - ({RunFlag.NO_DARK} if run.flat is None and shot.radiance is None else set())
        flags |= set() if shot.saturated is None else {"saturated"}
        gate, energy = (shot.exposure.delay, shot.exposure.width), shot.radiance is not None
        yield Spectrum(*origin, *gate, shot.wavelengths, summed, (*flags,), shot.instrument_width, energy)


def explain(error: Exception) -> str:
    """Return the message that is stored with a frame that failed."""
    if isinstance(error, LibsError):
        return str(error)
    logger.debug("Unexpected failure on a frame", exc_info=error)
    return f"{type(error).__name__}: {error}"


class _RawRun:
    """One run's streams, and the darks and flat fields that it has had so far."""

    def __init__(self, start: Document, settings: Settings) -> None:
        self._start, self._settings = start, settings
        self._streams: dict[str, tuple[str, Camera | None]] = {}
        self._darks: defaultdict[tuple[str, Orientation], Darks] = defaultdict(Darks)
        self._recorded_flats: dict[str, Any] = {}
        self._flats: dict[tuple[str, Orientation], Flat | None] = {}
        self._recorded_calibrations: list[Calibration] = []
        self._calibrations: dict[tuple[int, str, tuple[int, ...]], Calibrated] = {}
        self._count = 0
        self._warned: set[str] = set()

    def describe(self, descriptor: Document) -> None:
        settings, stream = self._settings, descriptor.get("name", Stream.PRIMARY.value)
        camera = Camera.find(descriptor, settings, self._start)
        self._streams[descriptor["uid"]] = stream, camera
        if stream == settings.stream and camera is not None:
            self._warn(*camera.doubts)
        elif stream == settings.stream and settings.field:
            fields = ", ".join(descriptor["data_keys"])
            self._warn(f"The run has no field {settings.field!r} to reconstruct. It has: {fields}.")

    def read(self, event: Document) -> Iterator[Shot]:
        """Yield the shots of a lit event, or keep its darks or its flat field."""
        stream, camera = self._streams.get(event["descriptor"], ("", None))
        if camera is not None and stream == self._settings.stream:
            yield from self._shots(camera, event)
        elif camera is not None and stream == Stream.DARK and self._settings.dark:
            try:
                for frame, readings in camera.images(event["data"]):
                    self._darks[camera.name, camera.setup.orientation].add(frame, camera.exposure(readings))
            except InputError as error:
                self._warn(f"A dark frame was left out. {error}")
        elif stream == Stream.FLAT and self._settings.flat:
            self._recorded_flats |= {k: it for k, it in event["data"].items() if k.endswith(Suffix.FLAT)}
            self._flats.clear()
        elif stream == Stream.CALIBRATION and "calibration_facts" in event["data"]:
            self._recorded_calibrations = CalibrationRecord.calibrations(event["data"])
            self._calibrations.clear()

    def check_streams(self) -> None:
        """Warn if the frames are in another stream than the one that was read."""
        streams = {stream for stream, camera in self._streams.values() if camera}
        chosen = self._settings.stream
        others = streams - ({chosen} if chosen != Stream.PRIMARY else set(Stream))
        if others and chosen not in streams:
            self._warn(
                f"The run has no frames in the stream {chosen!r}, but some in: {', '.join(sorted(others))}. "
                "Choose with `stream=`."
            )

    def _shots(self, camera: Camera, event: Document) -> Iterator[Shot]:
        problem = " ".join(camera.problems)
        try:
            images = list(camera.images(event["data"]))
        except InputError as error:
            images, problem = [(np.empty((0, 0)), event["data"])], problem or str(error)
        for frame, readings in images:
            flags = tuple(split_flags(camera.flags(readings)))
            shot = Shot(
                self._start,
                camera,
                self._count,
                len(images),
                camera.time(event),
                camera.exposure(readings),
                readings,
                flags,
                describe_flag(RunFlag.BLANK) if RunFlag.BLANK in flags else problem,
                wavelengths=camera.wavelengths(readings, camera.expected_shape(frame.shape)[0]),
                instrument_width=camera.instrument_width(readings),
            )
            self._count += 1
            try:
                shot, calibrated = self._with_calibration(self._with_aperture(shot), frame)
                shot = shot if shot.problem else self._corrected(shot, frame, calibrated)
            except Exception as error:
                shot = replace(shot, problem=explain(error))
            yield shot

    def _with_aperture(self, shot: Shot) -> Shot:
        if self._settings.aperture != RECORDED:
            return replace(shot, aperture=parse_aperture(json.dumps(self._settings.aperture)))
        if recorded := aperture_field(shot.readings):
            return replace(shot, aperture=parse_aperture(str(shot.readings[recorded])))
        return shot.flagged(RunFlag.NO_APERTURE)

    def _calibration(self, shot: Shot, shape: tuple[int, ...]) -> Calibrated | None:
        """Return the calibration for the shot's window: one that the settings give, or else the run's own."""
        camera, given, nominal = shot.camera, self._settings.calibration, shot.wavelengths
        index = shot.readings.get(camera.name + Suffix.CALIBRATION)
        own = self._recorded_calibrations if index is None else self._recorded_calibrations[int(index) :][:1]
        if nominal is None and len(own) == 1 and own[0].wavelength is not None:
            nominal = own[0].wavelength[:, 0]
        if not (offered := own if isinstance(given, str) else given):
            return None
        chosen = own[0] if offered is own and index is not None else choose(offered, nominal)
        if (key := (id(chosen), camera.descriptor["uid"], shape)) not in self._calibrations:
            self._calibrations[key] = Calibrated(chosen, shape, camera.setup)
        return self._calibrations[key]

    def _with_calibration(self, shot: Shot, frame: Array) -> tuple[Shot, Calibrated | None]:
        """Add what the calibration says of a shot. A blank frame needs that too, if it is its run's first."""
        camera, settings = shot.camera, self._settings
        known = self._recorded_calibrations if isinstance(settings.calibration, str) else settings.calibration
        if known:
            setup = completed(camera.setup, known, settings.model_fields_set)
            shot = replace(shot, camera=replace(camera, setup=setup))
        try:
            calibrated = self._calibration(shot, camera.expected_shape(frame.shape))
        except OtherWindow as error:
            self._warn(str(error))
            return shot.flagged(RunFlag.NOT_CALIBRATED), None
        if calibrated is None:
            return shot, None
        made = calibrated.calibration
        refuse_second_response([made], settings.response)
        if changes := calibrated.changes(shot.exposure.gain, camera.slit_width(shot.readings), shot.aperture):
            self._warn(f"Since the calibration was made, {' and '.join(changes)}.")
            shot = shot.flagged(RunFlag.CALIBRATION_MISMATCH)
        return replace(
            shot,
            wavelengths=shot.wavelengths if made.wavelength is None else calibrated.wavelengths,
            instrument_width=made.instrument_width or shot.instrument_width,
            calibration=made,
            radiance=calibrated.radiance(shot.aperture),
        ), calibrated

    def _corrected(self, shot: Shot, frame: Array, calibrated: Calibrated | None) -> Shot:
        """Return ``shot`` with its raw ``frame`` corrected. Every correction of a frame's pixels is made here."""
        camera, setup, flags = shot.camera, shot.camera.setup, []
        dark = self._darks[camera.name, setup.orientation].nearest(frame.shape, shot.exposure)
        if dark is None and self._settings.dark and self._settings.bias is None:
            flags.append(RunFlag.NO_DARK)
        if dark is not None and any(dark.distance(shot.exposure)[:2]):
            flags.append(RunFlag.DARK_MISMATCH)
        flat = self._flat(camera)
        if calibrated and calibrated.flat:
            # The response holds the flat field. Dividing by both would take the lamp out twice.
            flat = calibrated.flat
        elif camera.name + Suffix.FLAT in self._recorded_flats and not (
            flat and flat.factor.shape == frame.shape
        ):
            flat = None
            flags.append(RunFlag.FLAT_UNUSED)

        per_count = None if setup.noise is None else setup.noise.slope(shot.exposure.gain)
        unlit = 0.0 if setup.noise is None else setup.noise.read_noise**2
        shared = 0.0
        if dark is not None:
            # Frames summed after readout are noisier than one readout, which the darks show.
            shared = max(unlit, dark.variance) / dark.count
            unlit = shared * (dark.count + 1)
        level = (setup.bias or 0.0) if dark is None else dark.mean
        counts, variance = corrected(frame, level, flat.factor if flat else None, per_count, unlit)
        peak = float(np.fmax.reduce(frame, axis=None))
        pixels = Pixels(
            counts=counts,
            variance=variance,
            shared_variance=shared * flat.squared if flat and shared else shared,
            mask=flat.dead if flat else None,
            saturated=saturated_pixels(frame, peak, setup.full_scale, clipped="saturated" in shot.flags),
        )
        pixels = calibrated.straightened(pixels) if calibrated else pixels
        return replace(
            shot.flagged(*flags), **vars(pixels), peak_fraction=peak / (setup.full_scale or math.nan)
        )

    def _flat(self, camera: Camera) -> Flat | None:
        key, name = (camera.name, camera.setup.orientation), camera.name + Suffix.FLAT
        if key not in self._flats and name in self._recorded_flats:
            self._flats[key] = None
            try:
                flat = Flat.of(self._recorded_flats[name], camera.setup.orientation)
                if flat and camera.setup.rows == "wavelength" and self._settings.response is not None:
                    self._warn(
                        "The flat field evens out single pixels only; the spectrum's shape is left to the response."
                    )
                    flat = flat.without_spectrum()
                self._flats[key] = flat
            except (InputError, TypeError, ValueError) as error:
                self._warn(f"The flat field {name} was left out. {error}")
        return self._flats.get(key)

    def _warn(self, *messages: str) -> None:
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                logger.warning("%s", message)


@contextmanager
def _skipping(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        logger.warning("The reconstruction skipped a %s document: %s", kind, error)
        logger.debug("It was skipped here", exc_info=error)

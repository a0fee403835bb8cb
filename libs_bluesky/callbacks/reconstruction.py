"""The callback that turns a raw run's documents into a derived run's."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import event_model

from ..errors import InputError
from ..filling import Filler
from ..flags import RunFlag, split_flags
from ..processing.calibration import Calibration
from ..processing.frames import FrameProcessor, Shot
from ..processing.raw import Camera, Document
from ..processing.settings import Settings
from ..processing.solving import Solving
from ..schema import RAW_UID, Stream, Suffix
from .subscribers import Subscribable, Subscriber

logger = logging.getLogger(__name__)

# Keys of a derived start document, and the raw start document's that they copy.
_COPIED = {
    "raw_scan_id": "scan_id",
    "raw_plan_name": "plan_name",
    "sample": "sample",
    "num_points": "num_points",
}


class LiveReconstruction(Subscribable):
    """Reconstruct each frame of a run as it streams, and emit the results as a derived run.

    The call returns when the frame is done; `libs_bluesky.attach` runs it in the background instead.
    It never raises on a document: a frame that cannot be reconstructed is flagged, and a subscriber that
    fails is logged.

    Parameters
    ----------
    field : str, optional
        The field that holds the frames, or says which files do. Default: the one that ends in ``_image``.
    stream : str, optional
        The stream that holds them. Default: ``"primary"``.
    gate_delay, gate_width : str or float, optional
        A field of any device, in its own units, in place of the camera's. Or a time in ns, for the frames
        whose own is unknown.
    surface : float, "auto", Surface or None, optional
        The sample's row in the oriented frame, in place of the recorded one. None: no sample.
    blur : float, array, path or None, optional
        A full width at half maximum at the plume, in mm, or a kernel in the camera's orientation and pixels.
    defocus : float or None, optional
        In mm, as for `Reconstructor`.
    aperture : Aperture or None, optional
        In place of the one read back with each frame. None: parallel rays.
    pixel_size : float, optional
        At the plume, in mm, in place of the one the camera records.
    md : dict, optional
        Added to each derived run's start document.
    **settings
        The rest of those listed in ``docs/how-to/live.md``, among them the keywords of `Reconstructor`.

    Examples
    --------
    >>> reconstruction = LiveReconstruction(field="det_image", pixel_size=0.02)
    >>> reconstruction.subscribe(lambda name, doc: print(name))
    0
    >>> RE.subscribe(reconstruction)  # doctest: +SKIP
    """

    def __init__(self, *, md: Document | None = None, **settings: Any) -> None:
        super().__init__()
        self._md = dict(md or {})
        self._settings = Settings.of(**settings)
        self._settings.spectral_lines()
        self._failing: set[int] = set()
        self._runs: dict[str, _Run] = {}
        self._filler = Filler()
        self._solving = Solving()

    def abort(self, reason: str) -> None:
        """End the derived runs of raw runs whose stop document will not come, giving ``reason``."""
        self._take(self._filler.finish(), "held")
        self._solving.finish()
        while self._runs:
            self._runs.popitem()[1].stop("abort", reason)

    def __call__(self, name: str, doc: Document) -> None:
        """Take a raw run's document ``doc``, whose kind is ``name``, such as "event"."""
        self._take(self._filler(name, doc), name)

    def _take(self, documents: Iterator[tuple[str, Any]], kind: str) -> None:
        with _skipping(kind):
            for name, doc in documents:
                with _skipping(name):
                    self._route(name, doc)

    def _route(self, name: str, doc: Any) -> None:
        if name == "start" and RAW_UID not in doc:
            self._failing.clear()
            self._runs[doc["uid"]] = _Run(doc, self._md, self._settings, self._emit, self._solving)
        elif name == "descriptor" and doc["run_start"] in self._runs:
            self._runs[doc["run_start"]].descriptor(doc)
        elif name == "event":
            for run in self._runs.values():
                run.event(doc)
        elif name == "stop" and doc["run_start"] in self._runs:
            # However the scan ended, its reconstruction is now complete.
            self._solving.finish()
            self._runs.pop(doc["run_start"]).stop("success")

    def _emit(self, name: str, doc: Any) -> None:
        for token, subscriber in list(self._subscribers.items()):
            try:
                subscriber(name, doc)
            except Exception as error:
                if token not in self._failing:
                    self._failing.add(token)
                    logger.warning("A subscriber to the reconstruction failed; the run goes on: %r", error)


class Overlapped(LiveReconstruction):
    """The same results, from a ``solving`` that has threads. A call may return before its frame is done."""

    def __init__(self, solving: Solving, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._solving = solving


class _Run:
    """One raw run. Its derived run begins with its first frame, so a run without frames has none."""

    def __init__(
        self, start: Document, md: Document, settings: Settings, emit: Subscriber, solving: Solving
    ) -> None:
        self._solving = solving
        self._start = start
        self._md = md
        self._settings = settings
        self._emit = emit
        self._calibrations: defaultdict[str, Calibration] = defaultdict(lambda: Calibration(settings))
        self._streams: dict[str, tuple[Document, Camera | None]] = {}
        self._derived: _Derived | None = None
        self._warned: set[str] = set()

    def descriptor(self, doc: Document) -> None:
        settings = self._settings
        camera = Camera.find(doc, settings, self._start)
        self._streams[doc["uid"]] = doc, camera
        if _stream_of(doc) != settings.stream:
            return
        for doubt in camera.doubts if camera else ():
            self._warn(doubt)
        if camera is None and settings.field:
            fields = ", ".join(doc["data_keys"])
            self._warn(f"The run has no field {settings.field!r} to reconstruct. It has: {fields}.")

    def event(self, doc: Document) -> None:
        if doc["descriptor"] not in self._streams:
            return
        descriptor, camera = self._streams[doc["descriptor"]]
        stream, data = _stream_of(descriptor), doc["data"]
        if camera is not None and stream == self._settings.stream:
            shots = list(camera.shots(data))
            derived = self._derived or self._begin(descriptor, camera, shots)
            for shot in shots:
                derived.add(camera, shot, camera.time(doc))
        elif camera is not None and stream == Stream.DARK:
            try:
                for shot in camera.shots(data):
                    self._calibrations[camera.name].add_dark(camera.frame(shot), camera.exposure(shot))
            except InputError as error:
                self._warn(f"A dark frame was left out. {error}")
        elif stream == Stream.FLAT:
            for key in (key for key in data if key.endswith(Suffix.FLAT)):
                try:
                    self._calibrations[key.removesuffix(Suffix.FLAT)].set_flat(data[key])
                except (InputError, TypeError, ValueError) as error:
                    self._warn(f"The flat field {key} was left out. {error}")

    def stop(self, status: str, reason: str = "") -> None:
        if self._derived is not None:
            self._derived.stop(status, reason)
            return
        streams = {_stream_of(doc) for doc, camera in self._streams.values() if camera}
        chosen = self._settings.stream
        others = streams - ({chosen} if chosen != Stream.PRIMARY else set(Stream))
        if others and chosen not in streams:
            self._warn(
                f"The run has no frames in the stream {chosen!r}, but some in: {', '.join(sorted(others))}. "
                "Choose with `stream=`."
            )

    def _begin(self, descriptor: Document, camera: Camera, shots: list[Document]) -> "_Derived":
        self._settings = self._settings.over(camera.setup.reconstruction)
        calibration = self._calibrations[camera.name]
        process = FrameProcessor(self._settings, calibration, camera, shots[0], descriptor, self._start)
        metadata = self._metadata(camera) | process.records.metadata()
        if self._settings.stream != Stream.PRIMARY:
            metadata.pop("num_points", None)
        elif isinstance(metadata.get("num_points"), int):
            metadata["num_points"] *= len(shots)
        self._derived = _Derived(metadata, process, self._emit, self._solving)
        return self._derived

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning("%s", message)

    def _metadata(self, camera: Camera) -> dict[str, Any]:
        copied = {ours: self._start.get(theirs) for ours, theirs in _COPIED.items()}
        return {
            **{key: value for key, value in copied.items() if value is not None},
            **self._md,
            RAW_UID: self._start["uid"],
            "plan_name": "reconstruction",
            "settings": json.dumps(self._settings.stored(), ensure_ascii=False, separators=(",", ":")),
            "camera": camera.setup.model_dump_json(),
            "versions": dict(versions()),
        }


class _Derived:
    def __init__(
        self, metadata: dict[str, Any], process: FrameProcessor, emit: Subscriber, solving: Solving
    ) -> None:
        self._solving = solving
        self._process = process
        self._any_result = False
        self._emit = emit
        self._run = event_model.compose_run(metadata=metadata, validate=False)
        emit("start", self._run.start_doc)
        data_keys = {name: field.data_key() for name, field in process.fields.items()}
        self._stream = self._run.compose_descriptor(Stream.PRIMARY.value, data_keys, validate=False)
        emit("descriptor", self._stream.descriptor_doc)

    def add(self, camera: Camera, raw: Document, time: float) -> None:
        shot = self._process.begin(camera, raw)
        self._solving.add(partial(self._process.solve, shot), partial(self._finish, shot, time))

    def _finish(self, shot: Shot, time: float) -> None:
        data = self._process.finish(shot)
        timestamps = dict.fromkeys(data, time)
        self._any_result |= RunFlag.FAILED not in split_flags(data["flags"])
        self._emit("event", self._stream.compose_event(data, timestamps, time=time, validate=False))

    def stop(self, status: Any, reason: str) -> None:
        if status == "success" and not self._any_result:
            # So that a replay with unusable settings does not displace an earlier, good reconstruction.
            status, reason = "fail", "No frame could be reconstructed."
        self._emit("stop", self._run.compose_stop(status, reason, validate=False))


def _stream_of(descriptor: Document) -> str:
    return descriptor.get("name", Stream.PRIMARY.value)


@contextmanager
def _skipping(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        logger.warning("The reconstruction skipped a %s document: %s", kind, error)
        logger.debug("It was skipped here", exc_info=error)


@cache
def versions() -> dict[str, str]:
    """Return the versions of the packages that decide a result."""
    return {name.replace("-", "_"): version(name) for name in ("libs-bluesky", "numpy", "scipy")}

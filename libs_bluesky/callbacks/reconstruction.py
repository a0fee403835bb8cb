"""The callback that turns a raw run's documents into a derived run's."""

import json
import logging
from collections import deque
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from typing import Any

import event_model

from ..filling import Filler
from ..flags import RunFlag, split_flags
from ..processing.camera import Document
from ..processing.reconstruction import RunReconstruction, Solved
from ..processing.settings import Settings
from ..processing.shots import Shot, ShotReader
from ..schema import RAW_UID, Stream
from .subscribers import Subscribable, Subscriber

logger = logging.getLogger(__name__)

# Keys of a derived start document, and the raw start document's that they copy.
_COPIED = {"raw_scan_id": "scan_id", "raw_plan_name": "plan_name", "sample": "sample"}
# Frames that an executor may be solving at once. More would mostly wait for the interpreter, and take memory.
_MOST_IN_HAND = 2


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
    executor : concurrent.futures.Executor, optional
        Its threads solve the frames, so a call may return before its frame is done; see `flush`. Subscribers are
        still called in order, by the thread that gives the documents.
    filler : optional
        Reads the frames that a detector wrote to its own files, in place of the usual one.
    **settings
        The rest of those listed in ``docs/how-to/live.md``, among them the keywords of `Reconstructor`.

    Examples
    --------
    >>> reconstruction = LiveReconstruction(field="det_image", pixel_size=0.02)
    >>> reconstruction.subscribe(lambda name, doc: print(name))
    0
    >>> RE.subscribe(reconstruction)  # doctest: +SKIP
    """

    def __init__(
        self,
        *,
        md: Document | None = None,
        executor: Executor | None = None,
        filler: Filler | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._md = dict(md or {})
        self._settings = Settings.of(**settings)
        self._settings.spectral_lines()
        self._executor = executor
        self._reader = ShotReader(self._settings, self._add, self._stop, filler)
        self._runs: dict[str, _DerivedRun] = {}
        self._in_hand: deque[tuple[_DerivedRun, Future[Solved]]] = deque()
        self._failing: set[int] = set()

    def __call__(self, name: str, doc: Document) -> None:
        """Take a raw run's document ``doc``, whose kind is ``name``, such as "event"."""
        self._reader(name, doc)

    def flush(self) -> None:
        """Wait for the frames that the ``executor`` is solving, and emit their results."""
        self._emit_solved(but=0)

    def abort(self, reason: str) -> None:
        """End the derived runs of raw runs whose stop document will not come, giving ``reason``."""
        self._reader.finish()
        self.flush()
        while self._runs:
            self._runs.popitem()[1].stop("abort", reason)

    def _add(self, shot: Shot) -> None:
        # A derived run begins with its first frame, so a run without frames has none.
        if (run := self._runs.get(shot.start["uid"])) is None:
            self._failing.clear()
            run = self._runs[shot.start["uid"]] = _DerivedRun(shot, self._settings, self._md, self._emit)
        # An executor that takes no more work, as when Python is exiting, leaves it to this thread.
        future = None
        with suppress(RuntimeError):
            future = self._executor.submit(run.reconstruction.solve, shot) if self._executor else None
        if future is None:
            self.flush()
            run.add(run.reconstruction.solve(shot))
        else:
            self._in_hand.append((run, future))
            self._emit_solved(but=_MOST_IN_HAND)

    def _emit_solved(self, but: int) -> None:
        """Emit the results in order. Only the latest ``but`` frames are not waited for."""
        while self._in_hand and (len(self._in_hand) > but or self._in_hand[0][1].done()):
            run, future = self._in_hand.popleft()
            if not future.cancelled():
                run.add(future.result())

    def _stop(self, uid: str) -> None:
        self.flush()
        if uid in self._runs:
            # However the scan ended, its reconstruction is now complete.
            self._runs.pop(uid).stop("success")

    def _emit(self, name: str, doc: Any) -> None:
        for token, subscriber in list(self._subscribers.items()):
            try:
                subscriber(name, doc)
            except Exception as error:
                if token not in self._failing:
                    self._failing.add(token)
                    logger.warning("A subscriber to the reconstruction failed; the run goes on: %r", error)


class _DerivedRun:
    """Composes and emits the documents of one raw run's results."""

    def __init__(self, first: Shot, settings: Settings, md: Document, emit: Subscriber) -> None:
        settings = Settings.of(first.camera.setup.reconstruction, settings.keywords())
        self.reconstruction = RunReconstruction(settings, first)
        self._emit = emit
        self._any_result = False
        metadata = _metadata(first, settings, md) | self.reconstruction.records.metadata()
        self._run = event_model.compose_run(metadata=metadata, validate=False)
        emit("start", self._run.start_doc)
        data_keys = {name: field.data_key() for name, field in self.reconstruction.fields.items()}
        self._stream = self._run.compose_descriptor(Stream.PRIMARY.value, data_keys, validate=False)
        emit("descriptor", self._stream.descriptor_doc)

    def add(self, solved: Solved) -> None:
        data, time = self.reconstruction.finish(solved), solved.shot.time
        self._any_result |= RunFlag.FAILED not in split_flags(data["flags"])
        event = self._stream.compose_event(data, dict.fromkeys(data, time), time=time, validate=False)
        self._emit("event", event)

    def stop(self, status: Any, reason: str = "") -> None:
        if status == "success" and not self._any_result:
            # So that a replay with unusable settings does not displace an earlier, good reconstruction.
            status, reason = "fail", "No frame could be reconstructed."
        self._emit("stop", self._run.compose_stop(status, reason, validate=False))


def _metadata(first: Shot, settings: Settings, md: Document) -> dict[str, Any]:
    """Return the derived run's start document, without its uid and time."""
    raw = first.start
    copied = {ours: raw[theirs] for ours, theirs in _COPIED.items() if raw.get(theirs) is not None}
    if settings.stream == Stream.PRIMARY and isinstance(raw.get("num_points"), int):
        copied["num_points"] = raw["num_points"] * first.images
    return {
        **copied,
        **md,
        RAW_UID: raw["uid"],
        "plan_name": "reconstruction",
        "settings": json.dumps(settings.stored(), ensure_ascii=False, separators=(",", ":")),
        "camera": first.camera.setup.model_dump_json(),
        "versions": dict(versions()),
    }


@cache
def versions() -> dict[str, str]:
    """Return the versions of the packages that decide a result."""
    return {name.replace("-", "_"): version(name) for name in ("libs-bluesky", "numpy", "scipy")}

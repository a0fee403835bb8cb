"""The callback that turns a raw run's documents into a derived run's."""

import itertools
import json
import logging
from collections import deque
from collections.abc import Callable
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
from ..processing.shots import Shot, ShotReader, explain
from ..processing.stacking import Stacker
from ..schema import RAW_UID, Stream

logger = logging.getLogger(__name__)

# Keys of a derived start document, and the raw start document's that they copy.
_COPIED = {"raw_scan_id": "scan_id", "raw_plan_name": "plan_name", "sample": "sample"}
# Frames that an executor may be solving at once. More would mostly wait for the interpreter, and take memory.
_MOST_IN_HAND = 2


Subscriber = Callable[[str, Any], object]


class Subscribable:
    def __init__(self) -> None:
        self._subscribers: dict[int, Subscriber] = {}
        self._tokens = itertools.count()

    def subscribe(self, callback: Subscriber) -> int:
        """Call ``callback`` with each derived document's name and content. Return a token for `unsubscribe`."""
        token = next(self._tokens)
        self._subscribers[token] = callback
        return token

    def unsubscribe(self, token: int) -> None:
        """Stop calling the callback for which `subscribe` gave this ``token``."""
        self._subscribers.pop(token, None)


class LiveReconstruction(Subscribable):
    """Reconstruct each frame of a run as it streams, and emit the results as a derived run.

    The call returns when the frame is done; `libs_bluesky.attach` runs it in the background instead.
    It never raises on a document: a frame that cannot be reconstructed is flagged, and a subscriber that
    fails is logged.

    Repeated shots are also stacked, and solved as one frame. These results form a second stream, ``stacks``. So
    that no other callback mistakes them for shots, a subscriber gets that stream only if it has the attribute
    ``takes_stacks = True``, as a `LiveView` and a store have.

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
    defocus, aberration : float, (a, b, c) or None, optional
        In mm, as for `Reconstructor`.
    window_defocus : pairs of (nm, mm) or None, optional
        The defocus of each spectrometer window, in place of ``defocus``.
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

    def _emit(self, name: str, doc: Any, without_stacks: Any) -> None:
        """Send ``doc``. Subscribers that take no stacks get ``without_stacks`` instead, unless that is None."""
        for token, subscriber in list(self._subscribers.items()):
            takes_stacks = getattr(getattr(subscriber, "__self__", subscriber), "takes_stacks", False)
            try:
                if takes_stacks or without_stacks is not None:
                    subscriber(name, doc if takes_stacks else without_stacks)
            except Exception as error:
                if token not in self._failing:
                    self._failing.add(token)
                    logger.warning("A subscriber to the reconstruction failed; the run goes on: %r", error)


class _DerivedRun:
    """Composes and emits the documents of one raw run's results."""

    def __init__(self, first: Shot, settings: Settings, md: Document, emit: Callable[..., None]) -> None:
        settings = Settings.of(first.camera.setup.reconstruction, settings.keywords())
        self.reconstruction = RunReconstruction(settings, first)
        self._stacker = Stacker(settings, first)
        self._emit = emit
        self._streams: dict[Stream, Any] = {}
        self._time = first.time
        self._any_result = False
        metadata = _metadata(first, settings, md) | self.reconstruction.records.metadata()
        self._run = event_model.compose_run(metadata=metadata, validate=False)
        emit("start", self._run.start_doc, self._run.start_doc)

    def add(self, solved: Solved) -> None:
        stacks = self._stacker.add(solved)
        self._time = solved.shot.time
        self._event(Stream.PRIMARY, self.reconstruction.finish(solved))
        for stack in stacks:
            self._event(Stream.STACKS, stack)

    def stop(self, status: Any, reason: str = "") -> None:
        # An abort must be quick. The stacks that it leaves unsolved are made from the raw run when they are read.
        try:
            for stack in self._stacker.finish() if status == "success" else ():
                self._event(Stream.STACKS, stack)
        except Exception as error:
            status, reason = "fail", f"The last stacks could not be solved. {explain(error)}"
        if status == "success" and not self._any_result:
            # So that a replay with unusable settings does not displace an earlier, good reconstruction.
            status, reason = "fail", "No frame could be reconstructed."
        stop = self._run.compose_stop(status, reason, validate=False)
        shots = {name: count for name, count in stop["num_events"].items() if name != Stream.STACKS}
        self._emit("stop", stop, {**stop, "num_events": shots})

    def _event(self, stream: Stream, data: dict[str, Any]) -> None:
        of_shot = stream is Stream.PRIMARY
        if stream not in self._streams:
            fields = (self.reconstruction if of_shot else self._stacker.reconstruction).fields
            data_keys = {name: field.data_key() for name, field in fields.items()}
            self._streams[stream] = self._run.compose_descriptor(stream.value, data_keys, validate=False)
            descriptor = self._streams[stream].descriptor_doc
            self._emit("descriptor", descriptor, descriptor if of_shot else None)
        self._any_result |= "emissivity" in data and RunFlag.FAILED not in split_flags(data["flags"])
        times = dict.fromkeys(data, self._time)
        event = self._streams[stream].compose_event(data, times, time=self._time, validate=False)
        self._emit("event", event, event if of_shot else None)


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

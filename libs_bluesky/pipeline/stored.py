"""Reconstructs a stored run into the store. Live scans come this way too, as they are written."""

import json
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, nullcontext, suppress
from typing import Any, Self

from ..callbacks.reconstruction import LiveReconstruction, Subscriber
from ..errors import InputError
from ..filling import Filler
from ..flags import RunFlag, split_flags
from ..numerics.threads import CORES, limited_blas_threads
from ..processing.settings import Settings
from ..results.run import is_stack
from ..schema import RAW_UID
from ..store import RunSummary, Store
from ..store.journal.summary import latest_whole
from .replaying import copying
from .sources import Source

# Frames solved at once. More would mostly wait for the interpreter, and each takes memory.
SOLVING_THREADS = min(2, CORES)


def reprocess(store: Store, run: Any, *, subscribers: Iterable[Subscriber] = (), **settings: Any) -> str:
    """Reconstruct a stored run again, and store the result beside those it has.

    Parameters
    ----------
    store
        From `open_store`.
    run
        A uid, its beginning, a scan id, or -1. A reconstruction's uid repeats that reconstruction.
    subscribers
        Callbacks for the derived documents.
    **settings
        Those of `LiveReconstruction` that are to differ from the run's latest reconstruction.

    Returns
    -------
    str
        The uid of the new reconstruction.
    """
    raw, earlier = raw_and_reconstruction(store, run)
    uid = reconstruct_run(store, raw, settings_of(earlier).changed(**settings), subscribers)
    return require_frames(raw, uid)


def require_frames(raw: RunSummary, derived_uid: str | None) -> str:
    if derived_uid is None:
        raise InputError(
            f"Run {raw.uid[:8]} has no frames to reconstruct. If they are in a field whose name does not end "
            "in _image, name it with `field=`; if in another stream than primary, with `stream=`."
        )
    return derived_uid


def raw_and_reconstruction(
    store: Store, run: Any, source: Source | None = None
) -> tuple[RunSummary, RunSummary | None]:
    """Return a raw run, and the reconstruction that ``run`` names or else its latest, if it has one."""
    if source is not None:
        raw = run if isinstance(run, RunSummary) else source.find(run)
        return raw, raw_and_reconstruction(store, raw)[1] if store.holds(raw.uid) else None
    named = store.summary(run)
    if RAW_UID in named.start:
        return store.summary(named.start[RAW_UID]), named
    return named, latest_whole(store.reconstructions(named))


def settings_of(reconstruction: RunSummary | None, *, afresh: bool = False) -> Settings:
    """Return a reconstruction's settings; or ``afresh``, those that its run gets at first: the rig's defaults."""
    if reconstruction is None:
        return Settings()
    if afresh:
        return Settings.of(json.loads(reconstruction.start.get("camera", "{}")).get("reconstruction", {}))
    return Settings.of(json.loads(reconstruction.start["settings"]))


def reconstruct_run(
    store: Store,
    raw: RunSummary,
    settings: Settings,
    subscribers: Iterable[Subscriber] = (),
    *,
    source: Source | None = None,
    md: dict[str, Any] | None = None,
) -> str | None:
    """Reconstruct a run of the store's, or one of ``source``, which is copied into the store meanwhile."""
    with copying(store, source, raw) if source else nullcontext(store.documents(raw)) as documents:
        return reconstruct_into(store, documents, settings, subscribers, md=md)


class _Solvers(ThreadPoolExecutor):
    """Refuses frames while a scan needs the other core. The caller then solves them itself."""

    def __init__(self, scanning: Callable[[], bool]) -> None:
        super().__init__(SOLVING_THREADS, "libs-bluesky-solve")
        self._scanning = scanning

    def submit(self, *args: Any, **kwargs: Any) -> Any:
        if CORES <= SOLVING_THREADS and self._scanning():
            raise RuntimeError("The other core is left to the scan.")
        return super().submit(*args, **kwargs)


def reconstruct_into(
    store: Store,
    documents: Iterable[tuple[str, Any]],
    settings: Settings,
    subscribers: Iterable[Subscriber] = (),
    *,
    md: dict[str, Any] | None = None,
) -> str | None:
    """Return the derived run's uid, or None if the raw run in ``documents`` has no frames."""
    with StoredReconstruction(store, settings, subscribers, md=md) as reconstruction:
        for name, doc in documents:
            reconstruction(name, doc)
    return reconstruction.uid


class StoredReconstruction(LiveReconstruction):
    """A context in which results go to ``store`` and to ``subscribers``.

    A result that cannot be stored ends the derived run, and the store's error is raised. While ``scanning()`` is
    true, a core is left to the scan, and its detectors' files are waited for.
    """

    takes_stacks = True

    def __init__(
        self,
        store: Store,
        settings: Settings,
        subscribers: Iterable[Subscriber],
        *,
        md: dict[str, Any] | None = None,
        scanning: Callable[[], bool] = bool,
    ) -> None:
        store.check_writable()
        self.uid: str | None = None
        self._store = store
        self._failure: Exception | None = None
        self._solvers = _Solvers(scanning)
        self._writer = ThreadPoolExecutor(1, "libs-bluesky-results")
        self._writing: Future[None] | None = None
        self._undo = ExitStack()
        super().__init__(
            md=md, executor=self._solvers, filler=Filler(scanning=scanning), **settings.keywords()
        )
        for subscriber in (self._save, *subscribers):
            self.subscribe(subscriber)

    def __call__(self, name: str, doc: Any) -> None:
        super().__call__(name, doc)
        if self._failure is not None:
            raise self._failure

    def __enter__(self) -> Self:
        # In a replay too: the number of threads can change the last digits of a result.
        self._undo.enter_context(limited_blas_threads())
        self._undo.enter_context(self._writer)
        self._undo.enter_context(self._solvers)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._undo:
            if kind is KeyboardInterrupt:
                self._in_hand.clear()
                self._solvers.shutdown(wait=False, cancel_futures=True)
            self.abort("The reconstruction stopped before the end of the raw run.")
        if kind is None and self._failure is not None:
            raise self._failure

    def _save(self, name: str, doc: Any) -> None:
        """Store an event while the next frame is solved, and any other document at once."""
        if self._writing is not None:
            self._writing.result()
        if name == "event":
            # When Python is exiting, an executor takes no more work.
            with suppress(RuntimeError):
                self._writing = self._writer.submit(self._write, name, doc)
                return
        self._write(name, doc)

    def _write(self, name: str, doc: Any) -> None:
        if self._failure is not None:
            # After a gap, only the stop document is still written, and it says so.
            if name != "stop":
                return
            doc = {**doc, "exit_status": "abort", "reason": f"A result could not be stored. {self._failure}"}
        try:
            self._store.write(name, doc)
        # The callback would only log a subscriber's failure.
        except Exception as error:
            self._failure = self._failure or error
        if name == "start":
            self.uid = doc["uid"]


class Tally:
    """A subscriber to derived documents. ``message`` is the first failed frame's."""

    def __init__(self) -> None:
        self.frames = 0
        self.flagged = 0
        self.flags: Counter[str] = Counter()
        self.message = ""

    def __call__(self, name: str, doc: Any) -> None:
        if name == "event" and not is_stack(doc["data"]):
            flags = split_flags(doc["data"]["flags"])
            self.frames += 1
            self.flagged += bool(flags)
            self.flags.update(flags)
            self.message = self.message or doc["data"]["message"]

    @property
    def all_failed(self) -> bool:
        return 0 < self.frames == self.flags[RunFlag.FAILED]

    def __str__(self) -> str:
        return f"{self.frames} frame{'s' * (self.frames != 1)}, {self.flagged or 'none'} flagged"

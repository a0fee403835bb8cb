"""Reconstructs a stored run into the store. Live scans come this way too, as they are written."""

import json
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

from ..callbacks.reconstruction import LiveReconstruction
from ..callbacks.subscribers import Subscriber
from ..errors import InputError
from ..filling import Filler
from ..numerics.threads import CORES, limited_blas_threads
from ..processing.settings import Settings
from ..schema import RAW_UID
from ..store import RunSummary, Store
from .replaying import copying
from .sources import Source
from .threads import SOLVING_THREADS
from .write_behind import WriteBehind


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
    derived = store.reconstructions(named)
    complete = [summary for summary in derived if summary.status == "success"]
    return named, next(reversed(complete or derived), None)


def settings_of(reconstruction: RunSummary | None) -> Settings:
    return Settings.of(**json.loads(reconstruction.start["settings"])) if reconstruction else Settings()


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
    documents: Iterable[tuple[str, Any] | None],
    settings: Settings,
    subscribers: Iterable[Subscriber] = (),
    *,
    md: dict[str, Any] | None = None,
    scanning: Callable[[], bool] = bool,
) -> str | None:
    """Return the derived run's uid, or None if the raw run in ``documents`` has no frames.

    A None among ``documents`` says that the next must be waited for, so the frames in hand are finished first.
    While ``scanning()`` is true, a core is left to the scan, and its detectors' files are waited for.
    """
    store.check_writable()
    solvers = _Solvers(scanning)
    filler = Filler(scanning=scanning)
    reconstruction = LiveReconstruction(md=md, executor=solvers, filler=filler, **settings.keywords())
    uids: list[str] = []
    # In a replay too: the number of threads can change the last digits of a result.
    with limited_blas_threads(), solvers, WriteBehind(store.write) as write:

        def save(name: str, doc: Any) -> None:
            write(name, doc)
            if name == "start":
                uids.append(doc["uid"])

        for subscriber in (save, *subscribers):
            reconstruction.subscribe(subscriber)
        try:
            for document in documents:
                if document is None:
                    reconstruction.flush()
                else:
                    reconstruction(*document)
                # The callback would only log a failure of the store.
                write.check()
        except KeyboardInterrupt:
            solvers.shutdown(wait=False, cancel_futures=True)
            raise
        finally:
            reconstruction.abort("The reconstruction stopped before the end of the raw run.")
    return uids[-1] if uids else None

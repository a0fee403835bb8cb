"""Plays any stored run to a callback, with its frames."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import InputError
from ..filling import Filler, Reference
from ..store import RunSummary, Store
from ..store.journal.codec import map_data
from ..store.journal.summary import INTERRUPTED, SummaryBuilder
from .sources import Source, documents_of
from .sources.source import Pair

logger = logging.getLogger(__name__)


def replay(run: Any, callback: Callable[[str, Any], object]) -> None:
    """Send a stored run's documents to a callback, with each event's frames in it.

    Frames are read as they are sent, from the detector's files or through the Tiled server. The run is only
    read. A field that cannot be read gets a warning and stays unfilled.

    Parameters
    ----------
    run
        A Tiled run, a header or run of databroker 1 or 2, or an iterable of ``(name, doc)`` pairs.
    callback
        Called as ``callback(name, doc)`` with the start, descriptor, event and stop documents. A run that has
        no stop document is given one, which says that it was interrupted.

    Examples
    --------
    >>> live = LiveReconstruction(pixel_size=0.02)  # doctest: +SKIP
    >>> replay(catalog[uid], live)  # doctest: +SKIP
    """
    for name, doc in filled(documents_of(run)):
        callback(name, doc)


def filled(documents: Iterable[Pair]) -> Iterator[Pair]:
    """Yield whole runs, with the data of their events read."""
    unreadable: set[str] = set()
    unfinished: dict[str, SummaryBuilder] = {}

    def load(field: str, value: Any) -> Any:
        try:
            return np.asarray(value) if isinstance(value, Reference) else value
        except InputError as error:
            if field not in unreadable:
                unreadable.add(field)
                logger.warning("%s is left unfilled. %s", field, error)
            return value

    for name, doc in _joined(documents):
        if name == "start":
            unfinished[doc["uid"]] = SummaryBuilder()
        elif name == "event":
            doc = map_data(name, doc, load)
            if left := [field for field, value in doc["data"].items() if isinstance(value, Reference)]:
                doc["filled"] = {**doc.get("filled", {}), **dict.fromkeys(left, False)}
        for uid, summary in unfinished.items():
            if uid in (doc.get("uid"), doc.get("run_start")) or doc.get("descriptor") in summary.streams:
                summary.add(name, doc)
        if name == "stop":
            unfinished.pop(doc["run_start"], None)
        yield name, doc
    for uid, summary in unfinished.items():
        logger.warning("Run %s has no stop document; it is replayed as far as it goes.", uid[:8])
        yield "stop", summary.summary(INTERRUPTED).stop


def _joined(documents: Iterable[Pair]) -> Iterator[Pair]:
    filler = Filler()
    for pair in documents:
        try:
            name, doc = pair
            yield from filler(name, doc)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{pair!r:.80} is not a Bluesky (name, doc) pair: {cause}.") from error
    yield from filler.finish()


@contextmanager
def copying(store: Store, source: Source, run: RunSummary) -> Iterator[Iterator[Pair]]:
    """Give a run's documents from ``source``. As they pass, ``store`` gets a copy: a whole one, or none."""
    wanted, half_written = not store.holds(run.uid), False

    def as_text(_field: str, value: Any) -> Any:
        return repr(value) if isinstance(value, Reference) else value

    def documents() -> Iterator[Pair]:
        nonlocal half_written
        for name, doc in filled(source.documents(run)):
            if wanted:
                store.write(name, map_data(name, doc, as_text))
                half_written = name != "stop"
            yield name, doc

    try:
        yield documents()
    finally:
        if half_written:
            store.discard(run.uid)

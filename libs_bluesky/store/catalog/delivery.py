"""Sends the runs in a spool to their server, in the background and again after any failure."""

import logging
import shutil
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from filelock import FileLock

from ...errors import StoreError
from ..journal.codec import ArrayRef, unpack_events
from ..journal.folder import FORMAT, Folder
from ..journal.run import FolderRun, State
from ..journal.summary import RUNNING, RunSummary, raw_uid_of
from . import nodes
from .api import Api, NodePath, Unreachable
from .ingest import create_containers, ingest_run, run_path
from .stream_layout import rows_in_file

_PAUSE_SECONDS = 2.0
# A delivered run stays this long, for a reconstruction that is still working through it.
_KEEP_SECONDS = 600

logger = logging.getLogger("libs_bluesky.store")


class Delivery:
    def __init__(self, api: Api, spool: Folder) -> None:
        self._api = api
        self._spool = spool
        self._guard = threading.Lock()
        self._sent: dict[str, tuple[int, str]] = {}
        self._done: dict[FolderRun, float] = {}
        self._ready = False
        self._stopping = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="libs-bluesky-delivery", daemon=True)
        if not spool.read_only:
            self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def deliver(self) -> None:
        """Send all that is unsent. One run's failure does not hold back the others."""
        failure = None
        with self._guard:
            for run in (*self._spool.runs(), *self._spool.derived_runs()):
                try:
                    self._deliver(run)
                # Whatever a server or a proxy answers, the thread must live to try again.
                except Exception as error:
                    known = isinstance(error, StoreError)
                    failure = str(error) if known else f"Cannot send run {run.uid}: {error!r}."
                    if isinstance(error, Unreachable):
                        break
        if failure is not None:
            raise StoreError(
                f"{failure} Unsent documents are safe in {self._spool.path}. They are sent "
                "whenever this store is open for writing, as by `libs-bluesky sync`."
            ) from None

    def discard(self, discard: Callable[[], RunSummary]) -> None:
        """Discard a run from the spool, and whatever part of it the server has."""
        with self._guard, FileLock(self._spool.path / "delivery.lock"):
            summary = discard()
            for path in ((JOURNALS, summary.uid), run_path(summary)):
                if self._api.get(path):
                    self._api.delete(path)

    def close(self) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join()
        try:
            self.deliver()
        except StoreError as error:
            logger.warning("%s", error)
        self._prune(older_than=0)

    def _work(self) -> None:
        pause, failing = _PAUSE_SECONDS, False
        while True:
            self._wake.wait(pause)
            self._wake.clear()
            if self._stopping:
                return
            began = time.thread_time()
            try:
                self.deliver()
                self._prune(older_than=_KEEP_SECONDS)
            except StoreError as error:
                if not failing:
                    logger.warning("%s", error)
                failing = True
            else:
                if failing:
                    logger.warning("All documents have now been sent to %s.", self._api.name)
                failing = False
            # A long journal takes longer to go through; acquisition keeps nine tenths of the interpreter.
            pause = min(60, max(_PAUSE_SECONDS, 10 * (time.thread_time() - began)))

    def _deliver(self, run: FolderRun) -> None:
        if self._sent.get(run.uid) == run.state().progress:
            return
        with FileLock(self._spool.path / "delivery.lock"):
            # Another process may have delivered and removed it.
            if not run.path.exists():
                return
            if not self._ready:
                create_containers(self._api)
                self._api.create((JOURNALS,), {})
                self._ready = True
            state = run.state()
            upload_run(self._api, run, state)
        self._sent[run.uid] = state.progress
        if state.summary.status != RUNNING and not state.fault:
            self._done[run] = time.monotonic()

    def _prune(self, older_than: float) -> None:
        with self._guard:
            for run in [run for run, when in self._done.items() if time.monotonic() - when >= older_than]:
                del self._done[run]
                with suppress(OSError), FileLock(self._spool.path / "delivery.lock", timeout=1):
                    # Renamed first, so that no one finds half a run.
                    shutil.rmtree(run.path.rename(run.path.with_name(f"sent-{run.path.name}")))
                    if run.path.parent.parent != self._spool.path:
                        run.path.parent.rmdir()


JOURNALS = "journals"
JOURNAL = "journal"
_JOURNAL_CHUNK = 2**18


def upload_run(api: Api, run: FolderRun, state: State) -> None:
    """The journal's metadata are written last, and count only what has arrived."""
    home = (JOURNALS, run.uid)
    node = api.get(home)
    sent = State.loads(node["metadata"]["state"]) if node and "state" in node["metadata"] else None
    if sent is not None:
        if sent.dumps() == state.dumps():
            return
        if sent.summary.status != RUNNING or sent.size > state.size:
            raise StoreError(f"The server {api.name} already holds another run {run.uid}.")
    metadata = {"format": FORMAT, "raw_uid": raw_uid_of(state.summary.start)}
    api.create(home, metadata)
    old = dict(api.children(home, include_data_sources=True))
    placed = ingest_run(api, run, state, upload=True)
    for first, length in _files(run, state.size).items():
        # The arrays of a field whose shape or type changed have no place in databroker's layout.
        if first.file not in placed:
            name = first.file.split("-")[0]
            placed[first.file] = (*home, name)
            nodes.upload(api, (*home, name), old.get(name), rows_in_file(run, first, length))
    _upload_journal(api, (*home, JOURNAL), run, sent.size if sent else 0, state.size)
    api.set_metadata(home, metadata | {"state": state.dumps(), "arrays": list(placed.items())})


def _files(run: FolderRun, size: int) -> Counter[ArrayRef]:
    """Return the first row and the length of each array file."""
    events = (event for name, doc, _ in run.records(0, size) for event in unpack_events(name, doc))
    values = (value for event in events for value in event["data"].values())
    return Counter(value._replace(row=0) for value in values if isinstance(value, ArrayRef))


def _upload_journal(api: Api, path: NodePath, run: FolderRun, sent: int, size: int) -> None:
    if not sent:
        api.create(path, {}, source=nodes.array_source(np.dtype(np.uint8), (0,), [_JOURNAL_CHUNK]))
    for start in range(sent, size, step := 16 * _JOURNAL_CHUNK):
        api.write_rows(path, start, np.frombuffer(run.read_journal(start, min(start + step, size)), np.uint8))

"""Writes documents into the journals of their runs."""

import copy
import io
import shutil
import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, StoreError
from . import codec
from .arrays import ArrayFile, belongs_in_file
from .codec import Document
from .disk import (
    NamedLock,
    force_to_disk,
    format_size,
    release_from_memory,
    replace_text,
    require_writable,
    write_at,
    write_failure,
)
from .folder import Folder
from .run import JOURNAL, SUMMARY, FolderRun, State
from .summary import RunSummary, SummaryBuilder, raw_uid_of

# Left free for the journal, the catalog and the rest of the computer.
RESERVE_BYTES = 20_000_000

# The key by which each kind of document names the one that it belongs to.
_PARENT = {
    "descriptor": "run_start",
    "resource": "run_start",
    "stream_resource": "run_start",
    "stop": "run_start",
    "event": "descriptor",
    "event_page": "descriptor",
    "stream_datum": "descriptor",
    "datum": "resource",
    "datum_page": "resource",
}


# Documents held in memory while the disk refuses them. A RunEngine stops at the first refusal.
MOST_WAITING = 32


class RunWriter:
    """Writes one run: arrays first, then the journal line that refers to them.

    Raises OSError when a document cannot be written, and tries it again with the next.
    """

    def __init__(self, run: FolderRun) -> None:
        self.run = run
        self.finished = False
        self._guard = threading.RLock()
        self._builder = SummaryBuilder()
        self._size = 0
        self._waiting: deque[tuple[str, Document]] = deque()
        self._overflowed = False
        self._files: dict[tuple[Any, ...], ArrayFile] = {}
        self._current: dict[tuple[str, str], ArrayFile] = {}
        self._lock = NamedLock(run.path / "writer")
        run.path.mkdir(parents=True)
        self._lock.acquire()
        try:
            self._journal = io.FileIO(run.path / JOURNAL, "w")
        except OSError:
            self._lock.release()
            raise
        run.written_here = True

    def write(self, name: str, doc: Document) -> None:
        with self._guard:
            try:
                self.retry()
                if self._overflowed:
                    raise OSError("earlier documents of this run could not be written")
                self._append(name, doc)
            except OSError:
                # After a gap the run must never be closed as if it were whole.
                self._overflowed |= len(self._waiting) >= MOST_WAITING
                if not self._overflowed:
                    # A detector may reuse its buffer.
                    self._waiting.append((name, copy.deepcopy(doc)))
                raise

    def retry(self) -> None:
        with self._guard:
            while self._waiting:
                self._append(*self._waiting[0])
                self._waiting.popleft()
            if self._overflowed:
                self.close()

    def close(self) -> None:
        """Let go of the run. Without a stop document it is then an interrupted one."""
        with self._guard:
            self.finished = True
            for close in (*(file.close for file in self._current.values()), self._journal.close):
                with suppress(OSError):
                    close()
            self._lock.release()
            self.run.written_here = False

    def _append(self, name: str, doc: Document) -> None:
        if self.finished:
            raise OSError("the run is closed")
        appended: list[ArrayFile] = []

        def to_file(key: str, value: Any) -> Any:
            if hasattr(value, "__array__") and not isinstance(value, np.generic):
                value = np.asarray(value)
            if not belongs_in_file(value):
                return value
            file = self._file_for(self._builder.streams[doc["descriptor"]], key, value)
            ref = file.append(value)
            appended.append(file)
            return ref

        try:
            line = (codec.dumps([name, codec.map_data(name, doc, to_file)]) + "\n").encode("ascii")
            write_at(self._journal, self._size, line)
        except BaseException:
            for file in appended:
                file.rows -= 1
            with suppress(OSError):
                self._journal.truncate(self._size)
            raise
        self._size += len(line)
        # The summary must not change if the caller later edits the document.
        self._builder.add(name, codec.loads(line)[1] if name in ("start", "stop") else doc)
        if name == "stop":
            # Readers can work this out from the journal, only more slowly.
            with suppress(OSError):
                replace_text(self.run.path / SUMMARY, State(self._builder.summary(), self._size).dumps())
            self.close()

    def _file_for(self, stream: str, key: str, array: Any) -> ArrayFile:
        kind = (stream, key, array.dtype.str, array.shape)
        if kind not in self._files:
            label = "".join(c if c.isascii() and c.isalnum() else "_" for c in f"{stream}_{key}")[:48]
            self._files[kind] = ArrayFile(self.run.path / f"{len(self._files)}-{label}.h5", *kind[2:])
        file = self._files[kind]
        # A field whose shape keeps changing must not use up the process's file handles.
        if (previous := self._current.get((stream, key), file)) is not file:
            previous.close()
        self._current[stream, key] = file
        return file


class JournalRouter:
    """Sorts documents into their runs, and holds the writer's lock while a scan is open.

    ``exclusive`` admits one process's scans at a time. Derived runs never need the lock.
    """

    def __init__(self, folder: Folder, *, exclusive: bool) -> None:
        self._folder = folder
        self._lock = NamedLock(folder.path / "writer") if exclusive else None
        self._guard = threading.RLock()
        self._writers: dict[str, RunWriter] = {}
        self._scans: list[RunWriter] = []
        self._refused: str | None = None
        self._syncer = ThreadPoolExecutor(1, "libs-bluesky-fsync")
        self._syncs: list[Future[None]] = []
        self._releasing: Future[None] | None = None

    def write(self, name: str, doc: Document) -> None:
        try:
            if name == "start":
                self._start(doc)
            elif name != "stop" or doc.get("run_start") != self._refused:
                self._continue(name, doc)
        except OSError as error:
            raise write_failure(self._folder.path, error) from error

    def check_space(self, nbytes: float) -> None:
        path = self._folder.path
        try:
            free = shutil.disk_usage(path).free
            if free < nbytes + RESERVE_BYTES:
                raise StoreError(
                    f"Not enough free space for the store {path}: about "
                    f"{format_size(nbytes + RESERVE_BYTES)} is needed and the disk has {format_size(free)}."
                )
            self.check_writable()
            with self._guard:
                self._take_lock()
                self._release_lock_if_idle()
        except OSError as error:
            raise write_failure(path, error) from error

    def check_writable(self) -> None:
        try:
            for folder in filter(Path.is_dir, (self._folder.path, self._folder.path / "reconstructions")):
                require_writable(folder)
        except OSError as error:
            raise write_failure(self._folder.path, error) from error

    def discard(self, uid: str) -> RunSummary:
        with self._guard:
            writer = self._writers.get(uid)
            if writer is None or writer.run.uid != uid:
                raise StoreError(f"Run {uid} cannot be discarded: it is not being written by this store.")
            summary = writer.run.state().summary
            writer.close()
            shutil.rmtree(writer.run.path, ignore_errors=True)
            self._retire_if_finished(writer)
        return summary

    def flush(self) -> None:
        with self._guard:
            writers = set(self._writers.values())
        try:
            for writer in writers:
                self._retry(writer)
                _force_run_to_disk(writer.run.path)
            with self._guard:
                syncs, self._syncs = self._syncs, []
            for sync in syncs:
                sync.result()
        except OSError as error:
            raise write_failure(self._folder.path, error) from error

    def close(self) -> None:
        try:
            self.flush()
        finally:
            with self._guard:
                for writer in set(self._writers.values()):
                    writer.close()
                    self._retire_if_finished(writer)
            self._syncer.shutdown()

    def _start(self, doc: Document) -> None:
        uid, raw_uid = doc.get("uid"), raw_uid_of(doc)
        if not (uid and isinstance(uid, str) and isinstance(doc.get("time"), Real)):
            raise InputError("A start document needs a uid and a time.")
        with self._guard:
            # A RunEngine still sends the stop document of a run whose start was refused.
            self._refused = uid
            for earlier in set(self._writers.values()):
                self._retry(earlier)
            writer = None
            try:
                if not raw_uid:
                    self._take_lock()
                writer = RunWriter(self._folder.new_run(uid, raw_uid))
                writer.write("start", doc)
            except BaseException:
                if writer is not None:
                    writer.close()
                    shutil.rmtree(writer.run.path, ignore_errors=True)
                self._release_lock_if_idle()
                raise
            self._refused = None
            self._writers[uid] = writer
            if not raw_uid:
                self._scans.append(writer)

    def _continue(self, name: str, doc: Document) -> None:
        if name not in _PARENT:
            raise InputError(f"{name!r} is not a kind of Bluesky document.")
        with self._guard:
            parent = doc.get(_PARENT[name])
            writer = self._writers.get(parent or "")
            # Resources need not name their run.
            if not parent and name.endswith("resource") and self._scans:
                writer = self._scans[-1]
            if writer is None:
                raise StoreError(
                    f"This {name} document belongs to no run that is open in the store {self._folder.path}. "
                    "Subscribe the store before the run starts."
                )
            if name in ("descriptor", "resource"):
                self._writers[doc["uid"]] = writer
        try:
            writer.write(name, doc)
        finally:
            self._retire_if_finished(writer)
        # Only results are released, since raw frames are still to be solved. Another thread does it, in case the
        # disk is slow.
        if name == "event" and writer not in self._scans and (not self._releasing or self._releasing.done()):
            with suppress(RuntimeError):
                self._releasing = self._syncer.submit(release_from_memory, writer.run.path)

    def _retry(self, writer: RunWriter) -> None:
        try:
            writer.retry()
        finally:
            self._retire_if_finished(writer)

    def _retire_if_finished(self, writer: RunWriter) -> None:
        if not writer.finished:
            return
        with self._guard:
            if writer.run.uid not in self._writers:
                return
            self._writers = {uid: other for uid, other in self._writers.items() if other is not writer}
            self._scans = [other for other in self._scans if other is not writer]
            self._release_lock_if_idle()
            self._syncs = [sync for sync in self._syncs if not sync.done() or sync.exception()]
            try:
                self._syncs.append(self._syncer.submit(_force_run_to_disk, writer.run.path))
            except RuntimeError:
                # Python is exiting, and starts no more threads.
                _force_run_to_disk(writer.run.path)

    def _take_lock(self) -> None:
        if self._lock is not None and not self._scans and not self._lock.acquire():
            raise StoreError(
                f"The store {self._folder.path} is in use: it is being written by "
                f"{self._lock.describe_holder()}. Wait for that scan to end, or use another store. "
                "A Tiled server takes several writers at once."
            )

    def _release_lock_if_idle(self) -> None:
        if self._lock is not None and not self._scans:
            self._lock.release()


def _force_run_to_disk(path: Path) -> None:
    force_to_disk(*path.glob("*.h5"), *path.glob("*.jsonl"), path, path.parent)

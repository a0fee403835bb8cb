"""Reads a stored run."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ...errors import StoreError
from ...schema import Stream
from . import codec
from .arrays import read_rows
from .codec import ArrayRef, Document, unpack_events
from .disk import NamedLock, replace_text
from .summary import DAMAGED, INTERRUPTED, RUNNING, RunSummary, SummaryBuilder

JOURNAL = "journal.jsonl"
SUMMARY = "summary.json"
_BLOCK = 2**18
# A run on another computer, whose lock cannot be tried, counts as interrupted after this silence.
_SILENCE_SECONDS = 3600


class State(NamedTuple):
    """A run at one moment: its summary, and the bytes of journal that the summary covers."""

    summary: RunSummary
    size: int
    fault: str = ""
    """Why a damaged run cannot be read further."""

    @property
    def progress(self) -> tuple[int, str]:
        return self.size, self.summary.status

    def dumps(self) -> str:
        return codec.dumps({"size": self.size, **vars(self.summary)})

    @classmethod
    def loads(cls, text: str) -> "State":
        saved = codec.loads(text)
        return cls(RunSummary(saved["status"], saved["start"], saved["stop"], saved["events"]), saved["size"])


class _CutShort(StoreError):
    pass


class Run(ABC):
    """A journal and its arrays, in a folder or on a server."""

    uid: str

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def read_journal(self, start: int, stop: int) -> bytes: ...

    @abstractmethod
    def read_rows(self, first: ArrayRef, count: int = 1) -> NDArray[Any]: ...

    def records(self, start: int, stop: int) -> Iterator[tuple[str, Document, int]]:
        """Yield each whole line between two bytes: a document, its arrays by reference, and its end."""
        rest = b""
        position = start
        for block in range(start, stop, _BLOCK):
            *lines, rest = (rest + self.read_journal(block, min(block + _BLOCK, stop))).split(b"\n")
            for line in lines:
                try:
                    name, doc = codec.loads(line)
                except (ValueError, TypeError):
                    raise StoreError(
                        f"The journal of run {self.uid} is damaged at byte {position}."
                    ) from None
                position += len(line) + 1
                yield name, doc, position

    def load(self, value: Any) -> Any:
        return self.read_rows(value)[0] if isinstance(value, ArrayRef) else value


class Tail:
    """Reads a run's documents, with their arrays, as the run grows."""

    def __init__(self, run: Run) -> None:
        self.has_ended = False
        self._run = run
        self._position = 0

    def read(self) -> Iterator[tuple[str, Document]]:
        """Yield what was written since the last call. An interrupted run ends with a stop that says so."""
        summary, size, fault = self._run.state()
        for name, doc, end in self._run.records(self._position, size):
            self._position = end
            yield name, codec.map_data(name, doc, lambda _key, value: self._run.load(value))
        self.has_ended = summary.status != RUNNING
        if summary.status == INTERRUPTED and summary.stop:
            yield "stop", dict(summary.stop)
        if fault:
            raise StoreError(fault)


class FolderRun(Run):
    def __init__(self, path: Path, uid: str, *, read_only: bool) -> None:
        self.path = path
        self.uid = uid
        self.written_here = False
        self._read_only = read_only
        self._guard = threading.Lock()
        self._final: State | None = None
        self._builder = SummaryBuilder()
        self._bytes_read = 0
        self._file_sizes: dict[str, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(FolderRun, read_only=True), (self.path, self.uid)

    def read_journal(self, start: int, stop: int) -> bytes:
        try:
            with (self.path / JOURNAL).open("rb") as file:
                file.seek(start)
                return file.read(stop - start)
        except OSError as error:
            raise StoreError(f"Cannot read {self.path / JOURNAL}: {error.strerror}.") from error

    def read_rows(self, first: ArrayRef, count: int = 1) -> NDArray[Any]:
        return read_rows(self.path, first, count)

    def state(self) -> State:
        """Return the state now. Its size is 0 if not even the start document has been written."""
        with self._guard:
            if self._final is not None:
                return self._final
            state = self._saved_state() or self._state_from_journal()
            if state.summary.status not in (RUNNING, INTERRUPTED, DAMAGED):
                self._final = state
            return state

    def _saved_state(self) -> State | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            state = State.loads((self.path / SUMMARY).read_text(encoding="utf-8"))
            if state.size == self._size_of(JOURNAL):
                return state
        return None

    def _state_from_journal(self) -> State:
        fault = self._read_the_rest()
        if self._builder.stop is None:
            if self._has_writer():
                return State(self._builder.summary(RUNNING), self._bytes_read)
            # The writer may have finished since we looked.
            fault = self._read_the_rest()
        if not self._builder.start:
            nameless = RunSummary(DAMAGED, {"uid": self.uid, "time": 0.0}, None, {})
            return State(nameless, self._size_of(JOURNAL) if fault else 0, str(fault))
        # After a power cut, or in a copy made during the scan, a journal can be ahead of its arrays.
        if fault and (not isinstance(fault, _CutShort) or (self.path / SUMMARY).exists()):
            return State(self._builder.summary(DAMAGED), self._bytes_read, str(fault))
        state = State(self._builder.summary(INTERRUPTED), self._bytes_read)
        if not (fault or self._read_only):
            with suppress(OSError):
                replace_text(self.path / SUMMARY, state.dumps())
        return state

    def _read_the_rest(self) -> StoreError | None:
        """Go as far as the journal's whole lines and their arrays can be read; return what stopped that."""
        try:
            for name, doc, end in self.records(self._bytes_read, self._size_of(JOURNAL)):
                codec.map_data(name, doc, self._check_present)
                self._builder.add(name, doc)
                self._bytes_read = end
        except StoreError as error:
            return error
        except (KeyError, TypeError, AttributeError):
            return StoreError(f"The journal of run {self.uid} is damaged at byte {self._bytes_read}.")
        return None

    def _check_present(self, _key: str, value: Any) -> None:
        if isinstance(value, ArrayRef):
            end = value.offset + (value.row + 1) * value.nbytes
            if end > self._file_sizes.get(value.file, 0):
                self._file_sizes[value.file] = self._size_of(value.file)
                if end > self._file_sizes[value.file]:
                    raise _CutShort(f"{self.path / value.file} is missing or cut short.")

    def _size_of(self, name: str) -> int:
        try:
            return (self.path / name).stat().st_size
        except OSError:
            return 0

    def _has_writer(self) -> bool:
        if self.written_here:
            return True
        lock = NamedLock(self.path / "writer")
        if not self._read_only:
            with suppress(OSError):
                return lock.is_held()
        alive = lock.holder_is_alive()
        if alive is None:
            return (
                self._bytes_read > 0
                and time.time() - (self.path / JOURNAL).stat().st_mtime < _SILENCE_SECONDS
            )
        return alive


@dataclass
class Columns:
    """One stream. A value that an event lacks is None."""

    descriptors: list[Document] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    data: dict[str, list[Any]] = field(default_factory=dict)
    timestamps: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def data_keys(self) -> dict[str, Document]:
        return {key: spec for doc in self.descriptors for key, spec in doc["data_keys"].items()}

    def add(self, event: Document) -> None:
        for columns, values in ((self.data, event["data"]), (self.timestamps, event.get("timestamps", {}))):
            for key in values:
                if key not in columns:
                    columns[key] = [None] * len(self.times)
            for key, column in columns.items():
                column.append(values.get(key))
        self.times.append(event["time"])


def read_streams(run: Run, size: int) -> dict[str, Columns]:
    """Return the streams in the first ``size`` bytes of a run's journal."""
    return collect_streams((name, doc) for name, doc, _ in run.records(0, size))


def collect_streams(documents: Iterable[tuple[str, Document]]) -> dict[str, Columns]:
    streams: dict[str, Columns] = {}
    by_descriptor: dict[str, Columns] = {}
    for name, doc in documents:
        if name == "descriptor":
            by_descriptor[doc["uid"]] = streams.setdefault(doc.get("name", Stream.PRIMARY), Columns())
            by_descriptor[doc["uid"]].descriptors.append(doc)
        for event in unpack_events(name, doc):
            by_descriptor[event["descriptor"]].add(event)
    return streams

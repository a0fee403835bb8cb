"""Runs in the msgpack and JSON Lines files that suitcase and Bluesky's JSONLinesWriter write."""

import json
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import msgpack

from ...errors import InputError
from ...store import RunSummary
from ..feed import unpack_array
from .source import Pair, Source, is_start, summarise

logger = logging.getLogger(__name__)

_TAIL_BYTES = 2**16
_MSGPACK_STOP = msgpack.packb(["stop", None])[:-1]
_JSON_DATA = re.compile(r'\s*(\[|\{\s*"name"\s*:)\s*"(event|datum|stream_datum)')
_ERRORS = (ValueError, TypeError, KeyError, IndexError, RecursionError, msgpack.UnpackException)


class FileSource(Source):
    """One file, or those in a folder. A file may hold several runs, interleaved too."""

    def __init__(self, path: Path) -> None:
        self.location = str(path)
        found = sorted(path.iterdir()) if path.is_dir() else [path]
        self._files = [file for file in found if file.suffix.lower() in _READERS and file.name[0] != "."]
        if not self._files:
            raise InputError(f"{path} is no store, and has no runs in .msgpack or .jsonl files.")
        self._file_of: dict[str, Path] = {}

    def all_runs(self) -> Iterator[RunSummary]:
        for file in self._files:
            try:
                runs = _summaries(file)
            except InputError as error:
                if len(self._files) == 1:
                    raise
                logger.warning("%s It is left out.", error)
                continue
            yield from (run for run in runs if self._file_of.setdefault(run.uid, file) == file)

    def documents(self, run: RunSummary) -> Iterator[Pair]:
        descriptors = set()
        for name, doc in _records(self._file_of[run.uid]):
            if name == "start":
                ours = doc["uid"] == run.uid
            elif "descriptor" in doc:
                ours = doc["descriptor"] in descriptors
            else:
                ours = (doc.get("run_start") or run.uid) == run.uid
            if ours:
                yield name, doc
                if name == "descriptor":
                    descriptors.add(doc["uid"])
                elif name == "stop":
                    return


def _summaries(file: Path) -> list[RunSummary]:
    starts, stops = [], {}
    with closing(_records(file, with_data=False)) as records:
        for name, doc in records:
            if name == "stop":
                stops[doc.get("run_start")] = doc
            elif name == "start":
                starts.append(doc)
                # suitcase gives each run a file of its own, whose gigabytes need not be read to list it.
                if len(starts) == 1 and (stop := _last_msgpack_stop(file)).get("run_start") == doc["uid"]:
                    return [summarise(doc, stop)]
    if not starts:
        raise InputError(f"{file} holds no start document.")
    return [summarise(start, stops.get(start["uid"])) for start in starts]


def _last_msgpack_stop(file: Path) -> dict[str, Any]:
    with suppress(*_ERRORS), file.open("rb") as stream:
        stream.seek(max(0, file.stat().st_size - _TAIL_BYTES))
        tail = stream.read()
        return dict(msgpack.unpackb(tail[tail.rindex(_MSGPACK_STOP) :], object_hook=unpack_array)[1])
    return {}


def _records(file: Path, *, with_data: bool = True) -> Any:
    """Yield a file's documents. A last one that is cut short, as a killed writer leaves it, is left out."""
    number = 1
    try:
        for record in _READERS[file.suffix.lower()](file, with_data):
            if record is not None:
                name, doc = (record["name"], record["doc"]) if isinstance(record, dict) else record
                if not (isinstance(name, str) and isinstance(doc, dict)):
                    raise ValueError("it is no [name, document] pair")
                if name == "start" and not is_start(doc):
                    raise ValueError("a start document needs a uid and a time")
                yield name, doc
            number += 1
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    except _ERRORS as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise InputError(
            f"{file} cannot be read as Bluesky documents, at number {number}: {cause}."
        ) from None


def _from_msgpack(file: Path, with_data: bool) -> Iterator[Any]:
    with file.open("rb") as stream:
        # No length in the file can exceed its own.
        limit = min(max(file.stat().st_size, 2**16), 2**31 - 1)
        yield from msgpack.Unpacker(
            stream, object_hook=unpack_array, strict_map_key=False, max_buffer_size=limit, read_size=2**16
        )


def _from_jsonl(file: Path, with_data: bool) -> Iterator[Any]:
    with file.open("rb") as stream:
        encoding = json.detect_encoding(stream.read(4))
    with file.open(encoding=encoding) as lines:
        for line in filter(str.strip, lines):
            try:
                yield json.loads(line) if with_data or not _JSON_DATA.match(line) else None
            except json.JSONDecodeError:
                if line.endswith("\n"):
                    raise


_READERS: dict[str, Callable[[Path, bool], Iterator[Any]]] = {
    ".msgpack": _from_msgpack,
    ".jsonl": _from_jsonl,
}

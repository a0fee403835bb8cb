"""Runs on Tiled, read through the server a frame at a time.

A run's own ``documents()`` would hold all its arrays as JSON, and name files that only the server can see.
"""

import heapq
import io
import itertools
import math
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from operator import itemgetter
from tempfile import SpooledTemporaryFile
from typing import IO, Any, Self
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...filling import Reference
from ...store import RunSummary
from ...store.catalog.api import Api, Node, NodePath, Refused, equals
from ...store.catalog.ingest import RAW
from ...store.catalog.remote import connect
from ...store.journal.summary import raw_uid_of
from ...store.search import find_run
from ...store.strict_json import as_given
from .source import Pair, Source, is_start, summarise

# Small frames are asked for together, up to the size of one megapixel frame.
_REQUEST_BYTES = 2**21
# TiledWriter keeps a whole batch of events' frames in one chunk, which the server unpacks for each request.
# So much of it is asked for at once, and waits in a temporary file.
_BATCH_BYTES = 2**27


class TiledSource(Source):
    def __init__(self, api: Api) -> None:
        self._api = api
        self.location = api.name
        # The URL of a store.
        self._home: NodePath = (RAW,) if _version(api.get((RAW,)), "CatalogOfBlueskyRuns") else ()

    @classmethod
    def at(cls, url: str) -> Self:
        return cls(connect(url))

    def all_runs(self, **query: Any) -> Iterator[RunSummary]:
        for _, node in self._api.children(self._home, fields="metadata", **query):
            yield from _summary(node)

    def find(self, run: str) -> RunSummary:
        """Ask the server first, since a beamline's catalog takes minutes to list."""
        text = run.strip()
        with suppress(InputError, Refused):
            if re.fullmatch(r"-[0-9]{1,9}", text):
                on_mongo = _version(self._api.get(self._home), "CatalogOfBlueskyRuns").startswith(("1", "2"))
                order = "-time" if on_mongo else "-start.time"
                newest = (one for one in self.all_runs(sort=order) if not raw_uid_of(one.start))
                likely = list(itertools.islice(newest, -int(text)))
            elif re.fullmatch(r"[0-9]{1,9}", text):
                likely = list(self.all_runs(**equals("start.scan_id", int(text))))
            else:
                likely = _summary(self._api.get((*self._home, text)))
            raw = [one for one in likely if not raw_uid_of(one.start)]
            return find_run(run, sorted(raw, key=lambda one: one.time), self.location)
        return super().find(run)

    def documents(self, run: RunSummary) -> Iterator[Pair]:
        return _documents(self._api, (*self._home, run.uid))


def api_of(client: Any, name: str) -> Api:
    """Return the way to a Tiled client's node, over its own connection and login."""
    base, _, path = client.uri.partition("/api/v1/metadata")
    root = tuple(unquote(part) for part in path.split("/") if part)
    return Api(client.context.http_client, base + "/api/v1", root, name)


def client_documents(run: Any) -> Iterable[Pair]:
    if "start" not in run.metadata:
        raise InputError(f"{run.uri} is not a Bluesky run. Take one from a catalog, as in catalog[uid].")
    return _documents(api_of(run, run.uri), ())


def _summary(node: Node | None) -> list[RunSummary]:
    metadata = (node or {}).get("metadata") or {}
    start = metadata.get("start")
    if not is_start(start):
        return []
    return [summarise(as_given("start", start), as_given("stop", metadata.get("stop")))]


def _version(node: Node | None, spec: str) -> str:
    specs = (node or {}).get("specs") or ()
    return next((str(one.get("version") or "1") for one in specs if one["name"] == spec), "")


def _documents(api: Api, path: NodePath) -> Iterator[Pair]:
    node = api.get(path)
    if node is None:
        raise InputError(f"The run is no longer on {api.name}.")
    if _version(node, "BlueskyRun")[:1] in ("1", "2"):
        # A server on MongoDB keeps the documents themselves. It cannot fill them.
        yield from ((record["name"], record["doc"]) for record in api.json_records("documents", path))
        return
    (run,) = _summary(node)
    nodes = dict(api.children(path))
    if "streams" in nodes and not _version(nodes["streams"], "BlueskyEventStream"):
        nodes = dict(api.children(path := (*path, "streams")))
    names = [name for name, child in nodes.items() if "data_keys" in child["metadata"]]
    # Asked for one by one, which is what brings a store's own catalog up to date.
    streams = [_Stream(api, (*path, name), run.uid) for name in names]
    unsent = {descriptor["uid"]: descriptor for stream in streams for descriptor in stream.descriptors}
    yield "start", run.start
    with ExitStack() as files:
        for event in heapq.merge(*(stream.events(files) for stream in streams), key=itemgetter("time")):
            if event["descriptor"] in unsent:
                yield "descriptor", unsent.pop(event["descriptor"])
            yield "event", event
    yield from (("descriptor", descriptor) for descriptor in unsent.values())
    if run.stop:
        yield "stop", run.stop


class _Stream:
    def __init__(self, api: Api, path: NodePath, run_uid: str) -> None:
        self._api, self._path = api, path
        self.descriptors = _descriptors((api.get(path) or {})["metadata"], path[-1], run_uid)

    def events(self, files: ExitStack) -> Iterator[dict[str, Any]]:
        keys, nodes = self.descriptors[0]["data_keys"], dict(self._api.children(self._path))
        table = self._table(name for name, node in nodes.items() if node["structure_family"] == "table")
        numbers = table.get("seq_num", [])
        arrays = {
            name: _Array(self._api, (*self._path, name), node["structure"], keys[name], len(numbers))
            for name, node in nodes.items()
            if node["structure_family"] == "array" and name in keys
        }
        for array in arrays.values():
            files.callback(array.close)
        if not table:
            # A flyer's stream.
            numbers = list(range(1, 1 + max((array.events for array in arrays.values()), default=0)))
        times = table.get("time") or [self.descriptors[0]["time"]] * len(numbers)
        # After a pause a seq_num repeats, while the arrays have a row for every shot.
        repeats = len(set(numbers)) < len(numbers)
        changes = [descriptor["time"] for descriptor in self.descriptors[1:]]
        for place, row in enumerate(np.argsort(times if repeats else numbers, kind="stable").tolist()):
            data = {key: _cell(table[key][row], keys[key]) for key in keys if key in table}
            for key, array in arrays.items():
                in_step = array.events == len(numbers)
                data[key] = array.value(place if in_step else None if repeats else numbers[row] - 1)
            descriptor = self.descriptors[bisect_right(changes, times[row])]["uid"]
            yield {
                "uid": f"{descriptor}-{place + 1}",
                "descriptor": descriptor,
                "seq_num": numbers[row],
                "time": times[row],
                "data": data,
                "timestamps": {key: table.get(f"ts_{key}", times)[row] for key in data},
                "filled": {key: True for key in arrays if keys[key].get("external")},
            }

    def _table(self, names: Iterable[str]) -> dict[str, list[Any]]:
        """A wide table is kept as several."""
        tables: list[pa.Table] = [self._api.read_table((*self._path, name)) for name in names]
        return {name: column for table in tables for name, column in table.to_pydict().items()}


def _cell(value: Any, key: Node) -> Any:
    """SQL has no NaN."""
    return math.nan if value is None and key.get("dtype") == "number" else value


def _descriptors(metadata: Node, name: str, run_uid: str) -> list[Node]:
    """Tiled keeps a stream's first descriptor, and of later ones their configuration."""
    owners: dict[str, list[str]] = {}
    for field, key in metadata["data_keys"].items():
        if key.get("object_name"):
            owners.setdefault(key["object_name"], []).append(field)
    first = {key: value for key, value in metadata.items() if key not in ("_config_updates", "stream_name")}
    descriptors = [first | {"name": name, "run_start": run_uid, "object_keys": owners}]
    for update in metadata.get("_config_updates", ()):
        configuration = descriptors[-1].get("configuration", {}) | update.get("configuration", {})
        descriptors.append(descriptors[-1] | update | {"configuration": configuration})
    return [as_given("descriptor", descriptor) for descriptor in descriptors]


class _Array:
    """A field's node, whose first dimension counts events or, if they were concatenated, their images."""

    def __init__(self, api: Api, path: NodePath, structure: Node, key: Node, events: int) -> None:
        from tiled.structures.array import ArrayStructure

        self._api, self._path = api, path
        self._dtype = ArrayStructure.from_json(structure).data_type.to_numpy_dtype()
        length, *each = structure["shape"] or [0]
        declared = list(key.get("shape") or ())
        concatenated = length != events and declared[1:] == each and declared and declared[0]
        self._rows = declared[0] if concatenated else 1
        self._shape: list[int] = declared if concatenated else each
        self.events = length // self._rows
        self._bytes = self._dtype.itemsize * math.prod(self._shape)
        batch = 0 if key.get("external") or not length else structure["chunks"][0][0]
        most = max(_REQUEST_BYTES, min(batch * self._bytes, _BATCH_BYTES))
        self._step = max(1, most // max(1, self._bytes))
        self._block: IO[bytes] = io.BytesIO()
        self._block_start: int | None = None

    def close(self) -> None:
        self._block.close()
        self._block_start = None

    def value(self, index: int | None) -> Any:
        reference = Reference(partial(self._read, index), f"{'/'.join(self._path[-2:])} on {self._api.name}")
        if not self._shape:
            with suppress(InputError):
                return np.asarray(reference).item()
        return reference

    def _read(self, index: int | None) -> Any:
        if index is None:
            raise LookupError("shots were taken again, and the array's rows cannot be matched to them")
        if index >= self.events:
            raise LookupError(f"it ends before event {index + 1}")
        start = index - index % self._step
        if self._block_start != start:
            self.close()
            # Kept for the next events; `close` ends it.
            self._block = SpooledTemporaryFile(max(_REQUEST_BYTES, self._bytes))  # noqa: SIM115
            stop = min(start + self._step, self.events)
            try:
                for piece in self._api.read_bytes(self._path, start * self._rows, stop * self._rows):
                    self._block.write(piece)
            except Refused as refusal:
                raise LookupError(refusal) from None
            self._block_start = start
        self._block.seek((index - start) * self._bytes)
        return np.frombuffer(self._block.read(self._bytes), self._dtype).reshape(self._shape).copy()

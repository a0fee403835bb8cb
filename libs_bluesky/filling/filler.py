"""Joins events to the Datum and StreamDatum documents that say where their data are."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import event_model
import numpy as np

from ..errors import InputError
from ..schema import Stream
from .files import Document, Handlers, Reference, ResourceFiles, stream_reference

Pair = tuple[str, Any]


class Filler:
    """Turns the documents of any runs into start, descriptor, event and stop documents with their data.

    Data in a detector's files become a `Reference`, and lists become arrays of their declared type. The given
    documents are not changed. ``event_model.Filler`` would read every detector's files, and no StreamDatum.

    Parameters
    ----------
    handlers
        By spec, those to use before the installed ones.
    scanning
        While this returns true, a file that cannot be opened yet is waited for. Not for the RunEngine's thread.
    """

    def __init__(self, handlers: Handlers | None = None, scanning: Callable[[], bool] = bool) -> None:
        self._scanning = scanning
        self._handlers = handlers or {}
        self._runs: dict[str, _Run] = {}
        self._run_of: dict[str, _Run] = {}
        # Resources need not name their run.
        self._resources: dict[str, Any] = {}
        self._datums: dict[str, tuple[ResourceFiles, Document]] = {}

    def __call__(self, name: str, doc: Any) -> Iterator[Pair]:
        """Yield the documents that this one completes."""
        name = getattr(name, "name", name)
        if name == "start":
            self._runs[doc["uid"]] = _Run(self._datums)
            yield name, doc
        elif name == "descriptor" and doc.get("run_start") in self._runs:
            run = self._run_of[doc["uid"]] = self._runs[doc["run_start"]]
            yield name, run.descriptor(doc)
        elif name in ("event", "event_page") and doc["descriptor"] in self._run_of:
            for event in [doc] if name == "event" else event_model.unpack_event_page(doc):
                yield from self._run_of[doc["descriptor"]].event(event)
        elif name == "resource":
            self._resources[doc["uid"]] = ResourceFiles(doc, self._handlers, self._scanning)
        elif name == "stream_resource":
            self._resources[doc["uid"]] = doc
        elif name in ("datum", "datum_page") and doc["resource"] in self._resources:
            for datum in [doc] if name == "datum" else event_model.unpack_datum_page(doc):
                self._datums[datum["datum_id"]] = self._resources[doc["resource"]], datum["datum_kwargs"]
            for run in self._runs.values():
                yield from run.release()
        elif name == "stream_datum" and doc["descriptor"] in self._run_of:
            yield from self._run_of[doc["descriptor"]].stream_datum(
                doc, self._resources[doc["stream_resource"]]
            )
        elif name == "stop":
            yield from self._end(doc["run_start"])
            yield name, doc

    def finish(self) -> Iterator[Pair]:
        """Yield what is still held of runs whose stop document will not come."""
        for uid in list(self._runs):
            yield from self._end(uid)

    def _end(self, uid: str) -> Iterator[Pair]:
        if run := self._runs.pop(uid, None):
            self._run_of = {descriptor: its for descriptor, its in self._run_of.items() if its is not run}
            yield from run.end()
        if not self._runs:
            self._resources.clear()
            self._datums.clear()


class _Stream:
    def __init__(self, name: str) -> None:
        self.name = name
        self.descriptor: Document = {}
        self.streamed: dict[int, dict[str, Reference]] = defaultdict(dict)
        """By seq_num, what StreamDatum documents have given and no event has yet taken."""
        self.made_up: set[int] = set()
        self.has_events = False

    @property
    def only_streamed(self) -> bool:
        """Such a stream may have no events: a flyer sends none, and databroker drops them."""
        return all(key.get("external") == "STREAM:" for key in self.descriptor["data_keys"].values())


class _Run:
    """Holds events back while their references are missing, since Tiled sends those after all the events."""

    def __init__(self, datums: dict[str, tuple[ResourceFiles, Document]]) -> None:
        self._datums = datums
        self._streams: dict[str, _Stream] = {}
        self._descriptors: dict[str, tuple[Document, _Stream]] = {}
        self._held: list[Document] = []
        self._complete = 0
        """How many of the held events, from the first, are known to lack nothing."""

    def descriptor(self, doc: Document) -> Document:
        name = doc.get("name", Stream.PRIMARY)
        stream = self._streams.setdefault(name, _Stream(name))
        stream.descriptor = doc
        self._descriptors[doc["uid"]] = doc, stream
        if not any("external" in key for key in doc["data_keys"].values()):
            return doc
        keys = {
            field: {part: value for part, value in key.items() if part != "external"}
            for field, key in doc["data_keys"].items()
        }
        return {**doc, "data_keys": keys}

    def event(self, doc: Document) -> Iterator[Pair]:
        stream = self._descriptors[doc["descriptor"]][1]
        stream.has_events = True
        self._make_up_for_flyers()
        if doc.get("seq_num") in stream.made_up:
            stream.made_up.remove(doc["seq_num"])
        else:
            self._held.append(doc)
        yield from self.release()

    def stream_datum(self, doc: Document, resource: Document) -> Iterator[Pair]:
        descriptor, stream = self._descriptors[doc["descriptor"]]
        indices = range(doc["indices"]["start"], doc["indices"]["stop"])
        # Only a RunEngine fills in the seq_nums. Tiled's one datum for a whole stream counts files in them.
        whole_stream = doc["uid"] == f"sd-{doc['descriptor']}-{resource['data_key']}-0"
        first = 1 if whole_stream else doc["seq_nums"]["start"] or indices.start + 1
        for number, index in enumerate(indices, first):
            stream.streamed[number][resource["data_key"]] = stream_reference(resource, descriptor, index)
        # A stream's first datum, if it is for one event, may be a step scan's, whose event comes next.
        self._make_up_for_flyers(but=None if stream.made_up or len(stream.streamed) > 1 else stream)
        yield from self.release()

    def release(self) -> Iterator[Pair]:
        while self._complete < len(self._held) and not self._lacks_data(self._held[self._complete]):
            self._complete += 1
        if self._complete == len(self._held) and not self._awaits_calibration():
            yield from self._let_go()

    def end(self) -> Iterator[Pair]:
        for stream in self._streams.values():
            if not stream.has_events:
                self._make_up_events(stream, least_fields=1)
        yield from self._let_go()

    def _make_up_for_flyers(self, but: _Stream | None = None) -> None:
        for stream in self._streams.values():
            if stream is not but and not stream.has_events and stream.only_streamed:
                self._make_up_events(stream, least_fields=len(stream.descriptor["data_keys"]))

    def _make_up_events(self, stream: _Stream, least_fields: int) -> None:
        uid, time = stream.descriptor["uid"], stream.descriptor.get("time", 0.0)
        for number in sorted(stream.streamed.keys() - stream.made_up):
            if len(stream.streamed[number]) >= least_fields:
                stream.made_up.add(number)
                event = {"uid": f"{uid}-{number}", "descriptor": uid, "seq_num": number, "time": time}
                self._held.append(event | {"data": {}, "timestamps": {}})

    def _awaits_calibration(self) -> bool:
        return any(
            stream.only_streamed and not (stream.has_events or stream.made_up)
            for stream in self._streams.values()
            if stream.name in (Stream.DARK, Stream.FLAT)
        )

    def _lacks_data(self, event: Document) -> bool:
        descriptor, stream = self._descriptors[event["descriptor"]]
        return any(
            self._find(event, stream, field) is None
            for field, key in descriptor["data_keys"].items()
            if _is_elsewhere(event, field, key)
        )

    def _find(self, event: Document, stream: _Stream, field: str) -> Reference | None:
        if (datum_id := event["data"].get(field)) in self._datums:
            files, datum_kwargs = self._datums[datum_id]
            return files.reference(datum_kwargs, event["time"])
        return stream.streamed.get(event.get("seq_num", 0), {}).get(field)

    def _let_go(self) -> Iterator[Pair]:
        held, self._held, self._complete = self._held, [], 0
        for event in sorted(held, key=lambda event: event.get("time", 0.0)):
            yield "event", self._filled(event)

    def _filled(self, event: Document) -> Document:
        descriptor, stream = self._descriptors[event["descriptor"]]
        found, arrays = {}, {}
        for field, key in descriptor["data_keys"].items():
            if _is_elsewhere(event, field, key):
                found[field] = self._find(event, stream, field) or Reference(partial(_no_datum, field), field)
            elif key.get("dtype") == "array" and isinstance(event["data"].get(field), list):
                arrays[field] = _as_declared(event["data"][field], key)
        stream.streamed.pop(event.get("seq_num", 0), None)
        if not (found or arrays):
            return event
        return {
            **event,
            "data": {**event["data"], **arrays, **found},
            "timestamps": {**dict.fromkeys(found, event["time"]), **event.get("timestamps", {})},
            "filled": {**event.get("filled", {}), **{key: event["data"].get(key) or True for key in found}},
        }


def _is_elsewhere(event: Document, field: str, key: Document) -> bool:
    unfilled = isinstance(event["data"].get(field), str | None) and not event.get("filled", {}).get(field)
    return bool(key.get("external")) and unfilled


def _no_datum(field: str) -> None:
    raise InputError(f"The detector wrote {field!r} to a file, but no Datum or StreamDatum says where.")


def _as_declared(values: list[Any], key: Document) -> Any:
    """JSON forgets an array's type, which tells where a frame saturates, and writes NaN as null."""
    try:
        array = np.asarray(values)
        if array.dtype.hasobject:
            array = array.astype(float)
        if array.dtype.kind not in "iuf":
            return values
        declared = np.dtype(key.get("dtype_numpy") or key.get("dtype_str") or array.dtype)
    except (TypeError, ValueError):
        return values
    if declared.kind not in "iuf":
        return array
    with np.errstate(invalid="ignore", over="ignore"):
        typed = array.astype(declared)
    # A float32 is written with only the digits that tell it from its neighbours.
    rounded = declared.kind == "f" and np.allclose(typed, array, rtol=1e-6, atol=0, equal_nan=True)
    return typed if rounded or np.array_equal(typed, array) else array

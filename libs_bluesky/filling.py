"""Gives events the frames that their detectors wrote to files, live and in a replay alike.

A file is opened anew for each event: it may have grown, and its detector must not find it held.
"""

import copy
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import event_model
import numpy as np
from numpy.typing import NDArray

from .errors import InputError, LibsError
from .schema import Stream


class Reference:
    """Stands for an array in a file or on a server. Each ``np.asarray`` of it reads it, or says why not."""

    def __init__(self, read: Callable[[], Any], where: str) -> None:
        self._read = read
        self._where = where

    def __repr__(self) -> str:
        return f"<data in {self._where}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        # This adds the HDF5 compression filters that areaDetector can write with, such as Blosc.
        import hdf5plugin  # noqa: F401

        try:
            return np.asarray(self._read(), dtype)
        except LibsError:
            raise
        # Handlers and adapters are plugins, and raise what they like.
        except Exception as error:
            cause = str(error).rstrip(".") or type(error).__name__
            raise InputError(f"Cannot read the data in {self._where}: {cause}.") from error


Document = Mapping[str, Any]
Handlers = Mapping[str, Callable[..., Any]]

# How long a detector may take to finish a file, after its event and after its scan.
_WRITING_SECONDS = 1.0
_CLOSING_SECONDS = 10.0
_PAUSE_SECONDS = 0.1


class ResourceFiles:
    """The files of a Resource, read by the handler of its spec: one of ``handlers``, or an installed one."""

    def __init__(self, resource: Document, handlers: Handlers, scanning: Callable[[], bool]) -> None:
        self._scanning = scanning
        self._resource = resource
        self._handlers = handlers
        self._path = os.path.join(resource.get("root") or "", resource["resource_path"])  # noqa: PTH118
        self._worth_waiting = True

    def reference(self, datum_kwargs: Document, event_time: float) -> Reference:
        return Reference(partial(self._read_when_written, datum_kwargs, event_time), self._path)

    def _read_when_written(self, datum_kwargs: Document, event_time: float) -> Any:
        deadline = min(event_time, time.time()) + _WRITING_SECONDS
        while True:
            try:
                return self._read(datum_kwargs)
            except (OSError, ValueError):
                if self._scanning() and Path(self._path).is_file():
                    # Without SWMR, areaDetector holds its HDF5 file until it is unstaged.
                    deadline = time.time() + _CLOSING_SECONDS
                if not self._worth_waiting or time.time() > deadline:
                    # A file that stays unreadable until the scan ends must not hold up every shot.
                    self._worth_waiting = False
                    raise
            time.sleep(_PAUSE_SECONDS)

    def _read(self, datum_kwargs: Document) -> Any:
        spec = self._resource["spec"]
        try:
            handler = self._open(spec)
        except OSError:
            # areaDetector gives the same spec to a file that it writes in SWMR mode.
            if spec != "AD_HDF5" or not Path(self._path).exists():
                raise
            handler = self._open("AD_HDF5_SWMR")
        with ExitStack() as stack:
            if hasattr(handler, "close"):
                stack.callback(handler.close)
            return np.asarray(handler(**datum_kwargs))

    def _open(self, spec: str) -> Any:
        handler = self._handlers.get(spec) or _installed_handler(spec)
        if handler is None:
            raise LookupError(f"no installed package has a handler for the spec {spec!r}")
        return handler(self._path, **self._resource.get("resource_kwargs", {}))


@cache
def _installed_handler(spec: str) -> Any:
    return next((entry.load() for entry in entry_points(group="databroker.handlers", name=spec)), None)


def stream_reference(resource: Document, descriptor: Document, index: int) -> Reference:
    """Return the data at one index of a StreamResource."""
    parameters = resource.get("parameters", {})
    one_file = resource.get("mimetype") == "application/x-hdf5" and not parameters.get("template")
    read = _read_hdf5 if one_file else _read_with_tiled
    return Reference(partial(read, resource, descriptor, index), resource.get("uri", "a StreamResource"))


def _read_with_tiled(resource: Document, descriptor: Document, index: int) -> Any:
    from bluesky_tiled_plugins.writing.consolidators import consolidator_factory

    consolidator = consolidator_factory(copy.deepcopy(resource), descriptor)
    datum = {"indices": {"start": index, "stop": index + 1}, "seq_nums": {"start": 1, "stop": 2}}
    consolidator.consume_stream_datum(datum)
    if consolidator.assets[0].data_uri == resource["uri"] and index:
        raise LookupError(f"one event cannot be read from a file of the type {resource['mimetype']}")
    rows = consolidator.init_adapter().read()
    return rows[0] if consolidator.join_method == "stack" else rows


def _read_hdf5(resource: Document, descriptor: Document, index: int) -> Any:
    """Tiled's adapter would refuse a file that has grown, and read all of a contiguous one for each frame."""
    from tiled.utils import path_from_uri

    parameters = resource["parameters"]
    if parameters.get("slice"):
        raise LookupError("a slice of a dataset can be read only through Tiled")
    declared = list(descriptor["data_keys"][resource["data_key"]].get("shape") or ())
    with _open_hdf5(path_from_uri(resource["uri"])) as file:
        dataset = file[parameters.get("dataset") or parameters["path"]]
        # An event's images follow one another in the file, unless it has a dimension for events.
        count = parameters.get("multiplier") if dataset.ndim <= 3 else None
        count = count or (declared[0] if len(declared) == dataset.ndim else None)
        if (index + 1) * (count or 1) > len(dataset):
            raise LookupError(f"it ends before event {index + 1}")
        return dataset[index * count : (index + 1) * count] if count else dataset[index]


def _open_hdf5(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except FileNotFoundError:
        raise LookupError("this computer has no such file") from None
    except OSError:
        return h5py.File(path, "r", swmr=True, locking=False)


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

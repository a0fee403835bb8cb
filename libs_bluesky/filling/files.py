"""Reads one event's data from a detector's files.

A file is opened anew for each event: it may have grown, and its detector must not find it held.
"""

import copy
import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, LibsError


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

"""Tiled inside this process, on a store's own folder. It opens no port.

The catalog is an index of the journals, brought up to date just before each request that would notice:
start and stop documents before a search, a run's data before the run is read. Acquisition never waits for it.
"""

import logging
import os
import re
import secrets
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import adbc_driver_manager
import httpx
import numpy as np
import psutil
from filelock import FileLock, Timeout
from sqlalchemy.exc import SQLAlchemyError
from tiled.adapters.array import ArrayAdapter
from tiled.adapters.hdf5 import HDF5Adapter
from tiled.client import Context, from_context
from tiled.server.app import build_app_from_config

from ...errors import StoreError
from ..journal.disk import require_writable
from ..journal.folder import Folder
from ..journal.run import FolderRun
from ..journal.writing import RESERVE_BYTES
from ..strict_json import make_broker
from . import sqlite_files
from .api import Api
from .ingest import DERIVED, PROGRESS, RAW, create_containers, ingest_metadata, ingest_run
from .nodes import OFFSET, file_uri, path_of

_REQUEST = re.compile(rf"/api/v1/(.+?)/({RAW}|{DERIVED})(?:/([^/]+)(/.+)?)?/?")
_LOCK_TIMEOUT = 600
_MANY_RUNS = 200

logger = logging.getLogger("libs_bluesky.store")


class EmbeddedCatalog:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._guard = threading.RLock()
        self._updating = False
        self._statuses: dict[str, dict[str, str]] = {}
        self._ingested: dict[str, tuple[int, str]] = {}
        self._runs: dict[str, FolderRun] = {}
        self._brokers: dict[str, Any] = {}
        with ExitStack() as stack, self._update():
            home, earlier = folder.path / "catalog", {}
            if not _can_hold_catalog(folder):
                earlier = sqlite_files.run_metadata(home)
                scratch = tempfile.TemporaryDirectory(prefix="libs-bluesky-", ignore_cleanup_errors=True)
                home = Path(stack.enter_context(scratch)).resolve() / "catalog"
            self._lock = FileLock(home.with_suffix(".lock"), timeout=_LOCK_TIMEOUT)
            with self._lock:
                earlier |= sqlite_files.prepare(home, folder.path)
                self._context = stack.enter_context(_start_tiled(home, folder.path))
                client = self._context.http_client
                self._api = Api(client, str(self._context.api_uri).rstrip("/"), (), str(folder.path))
                create_containers(self._api)
                for run in (*folder.runs(), *folder.derived_runs()) if earlier else ():
                    ingest_metadata(self._api, run.state().summary, earlier.get(run.uid))
            client.event_hooks["request"].append(self._before_request)
            self._cleanup = stack.pop_all()

    def broker(self, *, derived: bool) -> Any:
        name = DERIVED if derived else RAW
        if name not in self._brokers:
            self._brokers[name] = make_broker(from_context(self._context, node_path_parts=[name]))
        return self._brokers[name]

    def update_all(self) -> None:
        with self._update():
            for container in (RAW, DERIVED):
                self._update_metadata(container)
            for run in self._runs.values():
                self._update_run(run)

    def close(self) -> None:
        self._cleanup.close()

    def _before_request(self, request: httpx.Request) -> None:
        match = _REQUEST.fullmatch(request.url.path)
        if match is None or request.method != "GET":
            return
        route, container, uid, rest = match.groups()
        with self._guard:
            if self._updating:
                return
            with self._update():
                if uid not in self._runs:
                    self._update_metadata(container)
                # A run must not grow between the requests that make up one read, which begins at its stream.
                begins_a_read = route == "metadata" and (rest or "").count("/") <= 1
                if uid in self._runs and (begins_a_read or uid not in self._ingested):
                    self._update_run(self._runs[uid])

    @contextmanager
    def _update(self) -> Iterator[None]:
        with self._guard:
            self._updating = True
            try:
                yield
            except Timeout:
                raise StoreError(
                    f"Another process keeps the catalog of {self._folder.path} locked."
                ) from None
            except (OSError, SQLAlchemyError, adbc_driver_manager.Error) as error:
                raise StoreError(
                    f"Cannot update the catalog of {self._folder.path}: {getattr(error, 'orig', error)}. "
                    "The runs themselves are intact, and replay does not need the catalog."
                ) from error
            finally:
                self._updating = False

    def _update_metadata(self, container: str) -> None:
        if container not in self._statuses:
            nodes = self._api.children((container,), fields="metadata")
            marks = {uid: node["metadata"].get(PROGRESS) for uid, node in nodes}
            self._statuses[container] = {uid: mark["status"] for uid, mark in marks.items() if mark}
        statuses = self._statuses[container]
        runs = {
            run.uid: run for run in (self._folder.runs() if container == RAW else self._folder.derived_runs())
        }
        self._runs |= runs
        for uid in statuses.keys() - runs.keys():
            # Its folder has been removed.
            with self._lock:
                if self._api.get((container, uid)):
                    self._api.delete((container, uid))
            for known in (statuses, self._runs, self._ingested):
                known.pop(uid, None)
        if (new := len(runs) - len(statuses)) > _MANY_RUNS:
            logger.warning("Adding %d runs to the catalog. This takes a while, and is done only once.", new)
        for uid, run in runs.items():
            if statuses.get(uid) != run.state().summary.status:
                with self._lock:
                    # Asked again under the lock, or a finished run could be set back to running.
                    summary = run.state().summary
                    ingest_metadata(self._api, summary)
                statuses[uid] = summary.status

    def _update_run(self, run: FolderRun) -> None:
        state = run.state()
        if state.size and self._ingested.get(run.uid) != state.progress:
            with self._lock:
                state = run.state()
                ingest_run(self._api, run, state, upload=False)
            self._ingested[run.uid] = state.progress


def _can_hold_catalog(folder: Folder) -> bool:
    # Database URIs have no way to spell these characters that all of Tiled's drivers share.
    if folder.read_only or re.search(r"[%?#]", str(folder.path)):
        return False
    try:
        require_writable(folder.path)
    except OSError:
        return False
    files = folder.path.glob("catalog/*")
    return shutil.disk_usage(folder.path).free > RESERVE_BYTES and all(os.access(f, os.W_OK) for f in files)


@contextmanager
def _start_tiled(home: Path, store: Path) -> Iterator[Context]:
    # Other detectors' files can be anywhere, and this Tiled reads for no one but its own process.
    drives = {store.anchor, *(Path(disk.mountpoint).anchor for disk in psutil.disk_partitions())}
    config = {
        "catalog": {
            "uri": f"sqlite+aiosqlite:///{(home / sqlite_files.CATALOG).as_posix()}",
            "init_if_not_exists": True,
            # Tables go to SQLite, because DuckDB locks other processes out.
            "writable_storage": [
                file_uri(home / "arrays"),
                f"sqlite:///{(home / sqlite_files.TABLES).as_posix()}",
            ],
            "readable_storage": sorted(drives),
            "adapters_by_mimetype": {"application/x-hdf5": f"{__name__}:FrameAdapter"},
        },
        "authentication": {"single_user_api_key": secrets.token_hex(16)},
        "media_types": {
            "BlueskyRun": {"application/json-seq": "bluesky_tiled_plugins.exporters:json_seq_exporter"}
        },
        "routers": ["bluesky_tiled_plugins.routers.validator:router"],
    }
    with warnings.catch_warnings(), ExitStack() as undo:
        # They would announce the version and the new database.
        for log in map(logging.getLogger, ("tiled.server.app", "tiled.catalog.adapter")):
            undo.callback(log.setLevel, log.level)
            log.setLevel(logging.WARNING)
        warnings.filterwarnings("ignore", "No path_separator found")
        warnings.filterwarnings("ignore", "Pydantic serializer warnings")
        warnings.filterwarnings("ignore", "Using `httpx` with `starlette.testclient`")
        context = Context.from_app(build_app_from_config(config), headers={"accept-encoding": "identity"})
    with context:
        yield context


class FrameAdapter(HDF5Adapter):
    """Maps the store's own HDF5 files into memory. Tiled would take a contiguous dataset as one chunk."""

    @classmethod
    def from_catalog(cls, data_source: Any, node: Any, /, *args: Any, **parameters: Any) -> Any:
        if OFFSET not in node.metadata_:
            return HDF5Adapter.from_catalog(data_source, node, *args, **parameters)
        structure = data_source.structure
        path = path_of(data_source.assets[0].data_uri)
        dtype = structure.data_type.to_numpy_dtype()
        frames = np.memmap(path, dtype, "r", node.metadata_[OFFSET], tuple(structure.shape))
        return ArrayAdapter(np.asarray(frames), structure, metadata=node.metadata_, specs=node.specs)

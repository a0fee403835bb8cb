"""Copies a run from its journal into Tiled. Doing it again, or after a crash, sends only what is new."""

import json
import logging
from typing import Any

from ...schema import Stream
from ..journal.codec import Document
from ..journal.run import Columns, FolderRun, Run, State, read_streams
from ..journal.summary import RunSummary, raw_uid_of
from ..strict_json import for_tiled, map_json, plain_json
from . import nodes
from .api import Api, Node, NodePath, Refused
from .stream_layout import TABLE, lay_out, node_name

RAW = "raw"
DERIVED = "reconstructions"
PROGRESS = "libs_bluesky"
"""Key of a run's metadata: its status, and how many bytes of its journal Tiled shows."""

logger = logging.getLogger("libs_bluesky.store")


def create_containers(api: Api) -> None:
    for name in (RAW, DERIVED):
        if api.get((name,)) is None:
            api.create((name,), {}, specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}])


def run_path(summary: RunSummary) -> NodePath:
    return (DERIVED if raw_uid_of(summary.start) else RAW, summary.uid)


def ingest_metadata(api: Api, summary: RunSummary, earlier: Node | None = None) -> Node:
    """Show a run's start and stop documents, which is enough to find it. Return its metadata.

    ``earlier`` is the run's metadata in a former catalog, with any notes that users added there.
    """
    path = run_path(summary)
    documents = {"start": for_tiled(summary.start)} | (
        {"stop": for_tiled(summary.stop)} if summary.stop else {}
    )
    if earlier and earlier.get(PROGRESS, {}).get("status") != summary.status:
        earlier = {key: value for key, value in earlier.items() if key != "stop"}
    metadata = documents | (earlier or {}) | {PROGRESS: {"status": summary.status, "size": 0}}
    if api.create(path, metadata, specs=[{"name": "BlueskyRun", "version": "3.0"}]):
        return metadata
    metadata = (api.get(path) or {})["metadata"]
    mark = metadata.get(PROGRESS, {"size": 0})
    if mark.get("status") != summary.status:
        metadata.pop("stop", None)
        metadata |= documents | {PROGRESS: mark | {"status": summary.status}}
        api.set_metadata(path, metadata)
    return metadata


def ingest_run(api: Api, run: FolderRun, state: State, *, upload: bool) -> dict[str, NodePath]:
    """Show all of a run. Its array files are registered where they lie, unless ``upload`` sends them.

    Return the node of each file that is shown whole.
    """
    path = run_path(state.summary)
    # A stop document tells readers that the data are all there, so it goes last.
    unfinished = RunSummary("running", state.summary.start, None, {})
    node = api.get(path)
    metadata = node["metadata"] if node else ingest_metadata(api, unfinished)
    shown = {"size": state.size}
    if not upload and shown.items() <= metadata.get(PROGRESS, {}).items():
        ingest_metadata(api, state.summary)
        return {}
    streams = read_streams(run, state.size)
    sources = _external_sources(run, state, streams)
    placed: dict[str, NodePath] = {}
    for name, stream in streams.items():
        own = {key: source for (owner, key), source in sources.items() if owner == name}
        placed |= _ingest_stream(api, (*path, node_name(name)), run, stream, own, upload=upload)
    metadata = ingest_metadata(api, state.summary)
    api.set_metadata(path, metadata | {PROGRESS: {"status": state.summary.status} | shown})
    return placed


def _external_sources(
    run: FolderRun, state: State, streams: dict[str, Columns]
) -> dict[tuple[str, str], Node]:
    if not any(spec.get("external") for stream in streams.values() for spec in stream.data_keys.values()):
        return {}
    try:
        return external_sources(run, state.size)
    # Any detector's documents may come here, and the journal keeps them whatever the catalog makes of them.
    except Exception as error:
        logger.warning("The catalog cannot show the detector files of run %s: %s", run.uid, error)
        return {}


def _ingest_stream(
    api: Api, path: NodePath, run: FolderRun, stream: Columns, sources: dict[str, Node], *, upload: bool
) -> dict[str, NodePath]:
    # Events that came filled have their arrays in the store.
    sources = {
        key: source for key, source in sources.items() if isinstance(stream.data.get(key, [""])[0], str)
    }
    layout = lay_out(run, stream, set(sources))
    metadata = _stream_metadata(stream.descriptors, layout.data_keys)
    specs: list[Node] = [{"name": "BlueskyEventStream", "version": "3.0"}, {"name": "composite"}]
    old: dict[str, Node] = {}
    if not api.create(path, metadata, specs=specs):
        api.set_metadata(path, metadata)
        old = dict(api.children(path, include_data_sources=True))

    for name in old.keys() - {TABLE, *layout.arrays, *map(node_name, sources)}:
        api.delete((*path, name))
    for name, rows in layout.arrays.items():
        about = {"units": str(units)} if (units := layout.data_keys[name].get("units")) else {}
        if upload or name not in layout.files:
            nodes.upload(api, (*path, name), old.get(name), rows, about)
        else:
            first = layout.files[name]
            source = nodes.hdf5_source(run.path / first.file, rows)
            nodes.register(api, (*path, name), old.get(name), source, about | {nodes.OFFSET: first.offset})
    for key, source in sources.items():
        try:
            nodes.register(api, (*path, node_name(key)), old.get(node_name(key)), source, {})
        except Refused as refusal:
            logger.warning("The catalog cannot show the detector files of run %s: %s", run.uid, refusal)
    if stream.times:
        nodes.append_table(api, (*path, TABLE), old.get(TABLE), layout.table)
    return {first.file: (*path, name) for name, first in layout.files.items()}


def _stream_metadata(descriptors: list[Document], data_keys: dict[str, Document]) -> Node:
    """The first descriptor, and the configuration of later ones, as bluesky-tiled-plugins keeps them."""
    first = for_tiled(*descriptors) | {"data_keys": plain_json(data_keys)}
    for owner, keys in descriptors[0].get("object_keys", {}).items():
        for name in set(map(node_name, keys)) & set(data_keys):
            first["data_keys"][name]["object_name"] = owner
    metadata = {key: value for key, value in first.items() if key not in ("name", "object_keys", "run_start")}
    metadata.setdefault("configuration", {})
    if later := descriptors[1:]:
        kept = ("uid", "time", "configuration")
        metadata["_config_updates"] = [
            plain_json({key: doc[key] for key in kept if key in doc}) for doc in later
        ]
    # databroker refuses a descriptor with a dot or a slash in any key.
    return map_json(metadata, key=lambda key: key.replace(".", "_").replace("/", "_"))


def external_sources(run: Run, size: int) -> dict[tuple[str, str], Node]:
    """Return the Tiled data source of each ``(stream, key)`` that resource documents describe."""
    from bluesky_tiled_plugins.writing.consolidators import consolidator_factory
    from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer
    from tiled.utils import safe_json_dump

    known: dict[str, Document] = {}
    joined: set[str] = set()
    consolidators: dict[tuple[str, str], Any] = {}

    def collect(name: Any, doc: Document) -> None:
        name = getattr(name, "name", name)
        if name in ("descriptor", "stream_resource"):
            known[doc["uid"]] = doc
        elif name == "stream_datum":
            resource, descriptor = known[doc["stream_resource"]], known[doc["descriptor"]]
            field = (descriptor.get("name", Stream.PRIMARY), resource["data_key"])
            if field not in consolidators:
                consolidators[field] = consolidator_factory(resource, descriptor)
            elif resource["uid"] not in joined:
                consolidators[field].update_from_stream_resource(resource)
            joined.add(resource["uid"])
            consolidators[field].consume_stream_datum(doc)

    # It turns the older Resource and Datum documents into StreamResource and StreamDatum.
    normalizer = RunNormalizer()
    normalizer.subscribe(collect)
    for name, doc, _ in run.records(0, size):
        if name != "start":
            normalizer(name, doc)
    return {field: json.loads(safe_json_dump(one.get_data_source())) for field, one in consolidators.items()}

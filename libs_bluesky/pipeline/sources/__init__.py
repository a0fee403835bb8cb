"""Runs that other programs keep: on Tiled, in databroker, or in msgpack and JSONL files. They are only read."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...filling import Filler
from ...store import RunSummary
from ...store.core import locate
from ...store.journal.folder import is_store
from .source import Pair, Source, StoreSource, summarise


def open_source(name: str | os.PathLike[str]) -> Source:
    """Return the source at a URL or a path, or else the databroker catalog of that name."""
    if not os.fspath(name).strip():
        raise InputError("The name of the source is empty.")
    location = locate(name)
    if not isinstance(location, Path):
        from .tiled import TiledSource

        return TiledSource.at(location)
    if is_store(location):
        return StoreSource(location)
    if location.exists():
        from .files import FileSource

        return FileSource(location)

    return named_catalog(os.fspath(name))


def documents_of(run: Any) -> Iterable[Pair]:
    """Return the documents of a Tiled run, a databroker run or header, or any ``(name, doc)`` pairs."""
    if type(run).__name__ == "Header":
        if not hasattr(run.db, "v2"):
            return run.documents(fill=True)
        run = run.v2 if hasattr(run, "v2") else run.db.v2[run.start["uid"]]
    if _is_on_tiled(run):
        from .tiled import client_documents

        return client_documents(run)
    if hasattr(run, "fillers"):
        return _from_databroker_1(run)
    if isinstance(run, str | bytes) or hasattr(run, "keys") or not isinstance(run, Iterable):
        raise InputError(
            f"{run!r:.80} is not a run. Give a Tiled run, a databroker header or run, or (name, doc) pairs, "
            "such as store.documents(-1)."
        )
    return run


def named_catalog(name: str) -> Source:
    import databroker

    names = sorted(databroker.catalog)
    if name not in names:
        known = f" Its catalogs are: {', '.join(names)}." if names else ""
        raise InputError(f"There is no folder or file {name!r}, and databroker has no such catalog.{known}")
    catalog = databroker.catalog[name]
    if _is_on_tiled(catalog):
        from .tiled import TiledSource, api_of

        return TiledSource(api_of(catalog, name))
    return _Catalog(catalog, name)


def _is_on_tiled(thing: Any) -> bool:
    return any(kind.__module__.startswith("tiled.client") for kind in type(thing).__mro__)


def _from_databroker_1(run: Any) -> Iterator[Pair]:
    """With the catalog's handlers and root map. Its own filling loads a hundred events at a time."""
    theirs = run.fillers["yes"]
    filler = Filler(theirs.handler_registry)
    for name, doc in run.documents(fill="no"):
        if name == "resource" and doc.get("root") in theirs.root_map:
            doc = {**doc, "root": theirs.root_map[doc["root"]]}
        yield from filler(name, doc)
    yield from filler.finish()


class _Catalog(Source):
    def __init__(self, catalog: Any, name: str) -> None:
        self._catalog = catalog
        self.location = name

    def all_runs(self) -> Iterator[RunSummary]:
        for uid in self._catalog:
            metadata = self._catalog[uid].metadata
            yield summarise(metadata["start"], metadata["stop"])

    def documents(self, run: RunSummary) -> Iterator[Pair]:
        return iter(documents_of(self._catalog[run.uid]))

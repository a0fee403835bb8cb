"""The embedded catalog's SQLite files.

The catalog is only an index of the journals. Tiled writes absolute paths into it, and its schema changes between
versions. So a catalog is never repaired or migrated: one that does not fit is set aside, and made again.
"""

import json
import logging
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from tiled.catalog.core import REQUIRED_REVISION

from .api import Node

CATALOG = "catalog.sqlite"
TABLES = "tables.sqlite"
_MADE_FOR = "made_for.json"

logger = logging.getLogger("libs_bluesky.store")


def prepare(home: Path, store: Path) -> dict[str, Node]:
    """Make the folder ``home`` ready for Tiled to index the runs in ``store``. The caller holds its lock.

    Return the `run_metadata` of a catalog that had to be set aside.
    """
    purpose = json.dumps({"store": str(store), "schema": REQUIRED_REVISION})
    earlier = {}
    if home.exists() and not _is_usable(home, purpose):
        earlier = run_metadata(home)
        aside = home.rename(home.with_name(f"{home.name}-old-{time.time_ns()}"))
        logger.warning(
            "The catalog is damaged, or was made for another folder or version. It is made again from the "
            "runs. The old one is kept as %s, and may be deleted.",
            aside,
        )
    if not home.exists():
        (home / "arrays").mkdir(parents=True)
        for name in (CATALOG, TABLES):
            # Tiled gets empty files in this mode. Otherwise a reader can make a writer fail: "database is locked".
            with closing(sqlite3.connect(home / name)) as database:
                database.execute("PRAGMA journal_mode=WAL")
        (home / _MADE_FOR).write_text(purpose, encoding="utf-8")
    return earlier


def run_metadata(home: Path) -> dict[str, Node]:
    """Return each run's metadata by its uid, as far as the catalog can be read.

    Users can add notes there through Tiled's client, and the journals do not have those. Tiled cannot open a
    catalog of another schema, so this is the one place that reads Tiled's own table. It changes nothing.
    """
    # Without "immutable", SQLite would make files beside the database even to read it.
    mode = "mode=ro" if (home / f"{CATALOG}-wal").exists() else "immutable=1"
    query = "SELECT key, metadata FROM nodes WHERE json_extract(metadata, '$.start.uid') = key"
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"{(home / CATALOG).as_uri()}?{mode}", uri=True)) as old,
    ):
        return {uid: json.loads(metadata) for uid, metadata in old.execute(query)}
    return {}


def _is_usable(home: Path, purpose: str) -> bool:
    try:
        for name in (CATALOG, TABLES):
            with closing(
                sqlite3.connect(f"{(home / name).as_uri()}?mode=rw", uri=True, timeout=30)
            ) as database:
                if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                    return False
        return (home / _MADE_FOR).read_text(encoding="utf-8") == purpose
    except (OSError, sqlite3.DatabaseError):
        return False

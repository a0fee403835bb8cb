"""The store as its users see it."""

import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import platformdirs

from ..errors import InputError, StoreError
from .journal.codec import Document
from .journal.folder import Folder, is_store
from .journal.run import Columns, Run, Tail, read_streams
from .journal.summary import RunSummary, latest_whole, raw_uid_of
from .journal.writing import JournalRouter
from .search import Moment, find_run, run_filter

if TYPE_CHECKING:
    import databroker
    import xarray

    from .catalog.embedded import EmbeddedCatalog
    from .catalog.remote import RemoteCatalog

# How often to look for what another process has written.
POLL_SECONDS = 0.1


def open_store(folder_or_url: str | os.PathLike[str] | None = None, *, read_only: bool = False) -> "Store":
    """Open a store, creating it if need be.

    Parameters
    ----------
    folder_or_url
        A folder, or the URL of a Tiled server, whose API key is taken from ``TILED_API_KEY``.
        By default ``LIBS_BLUESKY_STORE``, else a folder among the user's data.
    read_only
        Change nothing in the store, and refuse to write.

    Returns
    -------
    Store
        To be closed, or used as a context manager.

    Examples
    --------
    >>> with open_store("runs") as store:  # doctest: +SKIP
    ...     RE.subscribe(store.write)
    ...     RE(count([camera], 5))
    ...     store.broker[-1].table()
    """
    return Store(locate(folder_or_url), read_only=read_only)


def open_existing(folder_or_url: str | os.PathLike[str] | None) -> "Store":
    """Open a store to look at it: a mistyped name must not create one, nor a look deliver to a server."""
    location = locate(folder_or_url)
    return Store(location, read_only=not (isinstance(location, Path) and is_store(location)))


def sync_store(folder_or_url: str | os.PathLike[str] | None) -> str:
    """Make Tiled show everything that was written. Return the store's location."""
    location = locate(folder_or_url)
    if isinstance(location, Path) and not is_store(location):
        raise StoreError(f"There is no store at {location}.")
    with Store(location) as store:
        store._started_catalog().update_all()
        return store.location


def tail_of(store: "Store", run: Any) -> Tail:
    """Return a reader of the documents of ``run`` that never waits for more."""
    return Tail(store._find(run))


def streams_of(store: "Store", run: Any) -> dict[str, Columns]:
    """Return the events of ``run`` as columns, with their arrays unread."""
    found = store._find(run)
    return read_streams(found, found.state().size)


def locate(folder_or_url: str | os.PathLike[str] | None) -> Path | str:
    """Return an absolute folder, or a URL."""
    if folder_or_url is None:
        folder_or_url = os.environ.get("LIBS_BLUESKY_STORE") or data_folder() / "store"
    text = os.fspath(folder_or_url)
    if not text.strip():
        raise InputError("The name of the store is empty. Give a folder, or the URL of a Tiled server.")
    # pathlib folds the two slashes of a URL into one.
    if web := re.match(r"(https?):/+(.*)", text, re.IGNORECASE | re.DOTALL):
        return f"{web[1].lower()}://{web[2]}"
    if scheme := re.match(r"[A-Za-z][\w+.-]+://", text):
        raise InputError(f"A store is a folder or an http(s) URL of a Tiled server, not {scheme[0]}...")
    return Path(text).expanduser().resolve()


def data_folder() -> Path:
    return platformdirs.user_data_path("libs-bluesky", appauthor=False)


class Store:
    """Runs in a folder or on a Tiled server. Made by `open_store`.

    Wherever a method takes a ``run``, it is a scan id, a uid or its beginning, a count from the end such as
    -1, a `RunSummary`, or a databroker header.

    Parameters
    ----------
    location, read_only
        As given to `open_store`.

    Attributes
    ----------
    location : str
        The folder or URL.
    """

    takes_stacks = True
    """Tells a `LiveReconstruction` to send `write` the stacks of repeated shots too."""

    def __init__(self, location: Path | str, *, read_only: bool = False) -> None:
        self._read_only = read_only
        self._closed = False
        self._written = threading.Condition()
        self._writes = 0
        self._guard = threading.Lock()
        self._server: RemoteCatalog | None = None
        self._catalog: EmbeddedCatalog | RemoteCatalog | None = None
        if isinstance(location, Path):
            self._folder = Folder(location, read_only=read_only)
            self.location = str(location)
        else:
            from .catalog import remote

            spools = Path(os.environ.get("LIBS_BLUESKY_SPOOL") or data_folder() / "spool")
            self._catalog = self._server = remote.RemoteCatalog(location, spools, read_only=read_only)
            self._folder = self._server.spool
            self.location = self._server.url
        self._index = self._server or self._folder
        self._router = JournalRouter(self._folder, exclusive=self._server is None)

    def __repr__(self) -> str:
        return f"<Store {self.location}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except StoreError:
            # The first failure is the one to tell.
            if error is None:
                raise

    def write(self, name: str, doc: Document) -> None:
        """Store ``doc``, of the kind ``name``: a Bluesky callback for raw and derived runs, from any thread.

        Once this has returned, the document survives the death of the process.
        """
        self._check_writable()
        self._router.write(str(getattr(name, "name", name)), doc)
        self._notify_followers()
        if self._server is not None and name == "stop":
            self._server.delivery.wake()

    def discard(self, uid: str) -> None:
        """Remove the run ``uid``, which this store must still be writing, such as an import that failed."""
        self._check_writable()
        if self._server is None:
            self._router.discard(uid)
        else:
            self._server.delivery.discard(lambda: self._router.discard(uid))

    def check_space(self, nbytes: float) -> None:
        """Raise `StoreError` unless a scan of ``nbytes`` could be written now."""
        self._check_writable()
        self._router.check_space(nbytes)

    def check_writable(self) -> None:
        """Raise `StoreError` unless a reconstruction could be stored."""
        self._check_writable()
        self._router.check_writable()

    def flush(self) -> None:
        """Wait until all that was written is on the disk and, for a URL, on the server."""
        if not (self._read_only or self._closed):
            self._router.flush()
            if self._server is not None:
                self._server.delivery.deliver()

    def close(self) -> None:
        """Flush and let go of the store. Runs that are still open become interrupted ones."""
        if self._closed:
            return
        self._closed = True
        try:
            self._router.close()
        finally:
            self._notify_followers()
            if self._catalog is not None:
                self._catalog.close()

    @property
    def broker(self) -> "databroker.Broker":
        """The raw runs in databroker, always up to date. The first use takes seconds, to start Tiled."""
        return self._broker(derived=False)

    @property
    def derived_broker(self) -> "databroker.Broker":
        """The reconstructions in databroker."""
        return self._broker(derived=True)

    def runs(
        self,
        *,
        since: Moment | None = None,
        until: Moment | None = None,
        sample: str | None = None,
        plan: str | None = None,
    ) -> list[RunSummary]:
        """Return the raw runs that match, in the order in which they were stored.

        Parameters
        ----------
        since, until
            A date, a date and time (local unless it has a zone), the same as ISO text, or Unix time.
            A date includes the whole of its day.
        sample, plan
            A name in either case, which may hold the wildcards ``*`` and ``?``.
        """
        matches = run_filter(since, until, sample, plan)
        return list(filter(matches, (run.state().summary for run in self._index.runs())))

    def summary(self, run: Any) -> RunSummary:
        """Return ``run`` in brief."""
        return self._find(run).state().summary

    def holds(self, uid: str) -> bool:
        """Return whether a raw run with this whole ``uid`` is stored."""
        return any(run.uid == uid for run in self._index.runs())

    def next_scan_id(self) -> int:
        """Return one more than the highest scan id stored."""
        return max((run.scan_id or 0 for run in self.runs()), default=0) + 1

    def documents(self, run: Any, *, follow: bool = False) -> Iterator[tuple[str, Document]]:
        """Yield the ``(name, document)`` pairs of ``run`` as they were written, one in memory at a time.

        An interrupted run ends with a stop document that says so. For a run in progress this yields what is
        there, or with ``follow`` waits for the rest.
        """
        return self._documents(Tail(self._find(run)), follow)

    def replay(self, run: Any, callback: Callable[[str, Document], object]) -> None:
        """Call ``callback`` with each of the `documents` of ``run``. `libs_bluesky.replay` also fills them."""
        for name, doc in self.documents(run):
            callback(name, doc)

    def reconstructions(self, run: Any) -> list[RunSummary]:
        """Return the runs derived from the raw ``run``, oldest first."""
        return [derived.state().summary for derived in self._index.runs(self._find(run).uid)]

    def reconstruction(self, run: Any) -> "xarray.Dataset":
        """Return a raw run's latest reconstruction, or the one that ``run`` itself names.

        One that failed or is unfinished is passed over for an earlier whole one. The dataset's first
        dimension is ``frame``. Its arrays are read when used, also after the store is closed.
        """
        from .dataset import build_dataset

        found = self._find(run)
        summary = found.state().summary
        if raw_uid := raw_uid_of(summary.start):
            return build_dataset(
                found, next((raw for raw in self._index.runs("") if raw.uid == raw_uid), None)
            )
        derived = {one.uid: one for one in self._index.runs(found.uid)}
        latest = latest_whole([one.state().summary for one in derived.values()])
        if latest is None:
            raise InputError(
                f"Run {found.uid[:8]} has no reconstruction. `libs-bluesky replay {found.uid[:8]}` makes one."
            )
        return build_dataset(derived[latest.uid], found)

    def _documents(self, tail: Tail, follow: bool) -> Iterator[tuple[str, Document]]:
        while True:
            writes, closed = self._writes, self._closed
            yield from tail.read()
            if tail.has_ended or not follow or closed:
                return
            with self._written:
                if writes == self._writes:
                    self._written.wait(POLL_SECONDS)

    def _notify_followers(self) -> None:
        with self._written:
            self._writes += 1
            self._written.notify_all()

    def _find(self, run: Any) -> Run:
        if self._server is not None and (known := self._server.lookup(getattr(run, "uid", run))):
            return known
        listed: dict[str, Run] = {}

        def summaries(runs: Sequence[Run]) -> list[RunSummary]:
            found = [one.state().summary for one in runs]
            listed.update(zip((summary.uid for summary in found), runs, strict=True))
            return found

        scans, where = summaries(self._index.runs()), f"the store {self.location}"
        return listed[find_run(run, scans, where, derived=lambda: summaries(self._index.derived_runs())).uid]

    def _broker(self, *, derived: bool) -> Any:
        if (installed := version("databroker")).startswith(("0.", "1.")):
            raise StoreError(
                f"A store's broker needs databroker 2, and {installed} is installed. Without it, use "
                "store.runs(), store.documents() and store.reconstruction(); or copy a run to your own "
                "databroker with libs_bluesky.replay(store.documents(-1), db.insert)."
            )
        return self._started_catalog().broker(derived=derived)

    def _started_catalog(self) -> "EmbeddedCatalog | RemoteCatalog":
        with self._guard:
            self._check_open()
            if self._catalog is None:
                from .catalog import embedded

                self._catalog = embedded.EmbeddedCatalog(self._folder)
            return self._catalog

    def _check_open(self) -> None:
        if self._closed:
            raise StoreError(f"The store {self.location} has been closed.")

    def _check_writable(self) -> None:
        self._check_open()
        if self._read_only:
            raise StoreError(f"The store {self.location} was opened read-only.")
        if self._server is not None:
            self._server.require_key()

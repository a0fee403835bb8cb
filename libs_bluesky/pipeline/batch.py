"""Reconstructs many stored runs again, here or on a Dask cluster."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import StrEnum
from typing import Any, NamedTuple

from ..callbacks.reconstruction import versions
from ..errors import InputError, LibsError
from ..store import RunSummary, Store, open_store
from .sources import Source
from .stored import Tally, raw_and_reconstruction, reconstruct_run, settings_of

LOCAL = "local"
_CONNECT_SECONDS = 10


class Verdict(StrEnum):
    DONE = "reconstructed"
    ALREADY = "already done"
    SKIPPED = "skipped"
    FAILED = "failed"


class Outcome(NamedTuple):
    uid: str
    verdict: Verdict
    detail: str


def reprocess_all(
    store: Store,
    runs: Sequence[RunSummary],
    changes: dict[str, Any],
    *,
    again: bool = False,
    afresh: bool = False,
    client: Any = None,
    source: Source | None = None,
) -> Iterator[Outcome]:
    """Yield each run's outcome as it ends. One run's failure stops no other.

    A run that an earlier batch finished with the same settings and versions is left, unless ``again``.
    With ``afresh``, the ``changes`` apply to the defaults, and not to each run's latest settings.
    """
    if client is None:
        yield from (_reprocess_one(store, run, changes, again, afresh, source) for run in runs)
        return
    from distributed import as_completed

    # Each worker reads and writes the store itself, so no frame passes through the scheduler.
    futures = {
        client.submit(
            _reprocess_there, store.location, uid, json.dumps(changes), again, afresh, pure=False
        ): uid
        for uid in (run.uid for run in runs)
    }
    for future in as_completed(futures, loop=client.loop):
        try:
            yield future.result()
        except Exception as error:
            yield Outcome(futures[future], Verdict.FAILED, f"The cluster could not finish it: {error}")


@contextmanager
def cluster_client(address: str, workers: int | None = None) -> Iterator[Any]:
    """Connect to a Dask scheduler, or for ``local`` start a cluster on this computer's loopback."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("A cluster needs Dask: pip install distributed") from None
    with ExitStack() as stack:
        target: Any = address
        if address == LOCAL:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
            )
            target = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(target, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
        yield client


def _reprocess_there(location: str, uid: str, changes: str, again: bool, afresh: bool) -> Outcome:
    # Opening a folder that this worker does not share would make an empty store there.
    with open_store(location, read_only=True) as store:
        run = store.summary(uid)
    with open_store(location) as store:
        outcome = _reprocess_one(store, run, json.loads(changes), again, afresh)
        store.flush()
        return outcome


def _reprocess_one(
    store: Store,
    run: RunSummary,
    changes: dict[str, Any],
    again: bool,
    afresh: bool,
    source: Source | None = None,
) -> Outcome:
    uid = run.uid
    try:
        raw, latest = raw_and_reconstruction(store, run, source)
        if raw.status == "running":
            return Outcome(uid, Verdict.SKIPPED, "it is still being taken")
        settings = settings_of(latest, afresh=afresh).changed(**changes)
        if (
            not again
            and latest is not None
            and latest.status == "success"
            and latest.start.get("batch")
            and latest.start["versions"] == versions()
            and settings_of(latest) == settings
        ):
            return Outcome(uid, Verdict.ALREADY, latest.uid[:8])
        tally = Tally()
        derived = reconstruct_run(store, raw, settings, [tally], source=source, md={"batch": True})
    except (LibsError, OSError) as error:
        return Outcome(uid, Verdict.FAILED, str(error))
    if derived is None:
        return Outcome(uid, Verdict.SKIPPED, "it has no frames")
    if tally.all_failed:
        return Outcome(uid, Verdict.FAILED, tally.message)
    return Outcome(uid, Verdict.DONE, f"{derived[:8]}  {tally}")

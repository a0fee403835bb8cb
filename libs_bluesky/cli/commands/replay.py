"""The commands that reconstruct runs taken earlier or elsewhere: ``replay`` and ``follow``."""

from collections import Counter
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError, LibsError
from ...options.files import ApertureOptions
from ...options.settings import RecordOptions
from ...options.values import Count, Model, Option, Switch
from ..options import CalibrationOptions, NoViewOption, RunAnalysisOptions, Search, StoreOption, run_settings
from ..terminal import note, progress_bar, result, warn
from .runs import From

if TYPE_CHECKING:
    from ...pipeline.sources import Source
    from ...store import RunSummary, Store


class _Replay(Model):
    defaults: Switch = False
    """Start from the default settings, not from those of the latest reconstruction."""
    every: Annotated[bool, Option(spellings=("--all",))] = False
    """Replay every run in the store."""
    again: Switch = False
    """With a search: also replay the runs that already have a reconstruction with these settings."""
    cluster: Annotated[str | None, Option(metavar="ADDRESS|local")] = None
    """With a search: share the runs among the workers of a Dask cluster."""
    workers: Count | None = None
    """How many processes --cluster local starts."""


def replay(
    how: _Replay,
    records: RecordOptions,
    aperture: ApertureOptions,
    analysis: RunAnalysisOptions,
    calibration: CalibrationOptions,
    search: Search,
    run: Annotated[
        str | None, typer.Argument(metavar="RUN", help="A scan number, a uid or its beginning, or -1.")
    ] = None,
    store: StoreOption = None,
    no_view: NoViewOption = False,
    source: From = None,
) -> None:
    """Reconstruct a stored run again, or all that a search finds.

    The settings are those of each run's latest reconstruction, except for the options that you give. Raw runs and
    earlier reconstructions are kept. If you stop a search, the same command continues it. With --from, the runs
    are first copied into the store.
    """
    searching = how.every or bool(search.given())
    if searching == (run is not None):
        raise InputError(
            "Give either a run, such as -1, or a search: --since, --until, --sample, --plan, --where, --all."
        )
    if not searching and (how.again or how.cluster):
        raise InputError("--again and --cluster go with a search, not with one run.")
    if how.workers is not None and how.cluster != "local":
        raise InputError("--workers goes with --cluster local.")
    if source is not None and how.cluster:
        raise InputError("--cluster works on a store's own runs. Take them --from their source without it.")
    changes = run_settings(analysis, records, aperture, calibration)

    from ...pipeline.sources import open_source
    from ...store import open_store
    from ...store.core import locate

    # The runs are found first, so that a mistyped name creates no store.
    origin = None if source is None else open_source(source)
    if origin is None:
        with open_store(store, read_only=True) as opened:
            found = search.among(opened.runs) if run is None else [opened.summary(run)]
    elif origin.location == str(locate(store)).rstrip("/"):
        raise InputError("A source is only read, so --store must be somewhere else than --from.")
    else:
        found = search.among(origin.search) if run is None else [origin.find(run)]
    if not found:
        raise InputError(f"No run in {(origin or opened).location} matches the search.")
    with open_store(store) as opened:
        opened.check_writable()
        if run is not None:
            _replay_one(opened, found[0], origin, changes, afresh=how.defaults, view=not no_view)
        else:
            _replay_all(opened, found, origin, changes, how)


def _replay_one(
    store: "Store",
    run: "RunSummary",
    source: "Source | None",
    changes: dict[str, Any],
    *,
    afresh: bool,
    view: bool,
) -> None:
    from ...pipeline.stored import raw_and_reconstruction, reconstruct_run, require_frames, settings_of
    from ..watching import Watch

    raw, earlier = raw_and_reconstruction(store, run, source)
    settings = settings_of(earlier, afresh=afresh).changed(**changes)
    if earlier is not None:
        first = settings_of(earlier, afresh=True).changed(**changes)
        _note_kept_settings(earlier, settings.stored(), first.stored())
    with Watch(store, view=view) as watch:
        uid = require_frames(raw, reconstruct_run(store, raw, settings, watch.subscribers, source=source))
    store.flush()
    watch.require_results()
    _note_effects(store, uid, changes)
    watch.linger()


def _note_kept_settings(earlier: "RunSummary", in_force: dict[str, Any], afresh: dict[str, Any]) -> None:
    """An option tried once stays in force, which is easily forgotten."""
    differing = {name: value for name, value in in_force.items() if value != afresh[name]}
    if kept := [name if isinstance(v, dict | list) else f"{name}={v}" for name, v in differing.items()]:
        note(f"Kept from reconstruction {earlier.uid[:8]}: {', '.join(kept)}. --defaults starts afresh.")


def _note_effects(store: "Store", uid: str, changes: dict[str, Any]) -> None:
    """Say where an option did not do what its name suggests."""
    from ...processing.settings import warn_of_pixel_size
    from ...schema import CameraSetup

    warn_of_pixel_size(CameraSetup.model_validate_json(store.summary(uid).start["camera"]), changes)
    width = changes.get("gate_width")
    if isinstance(width, float | int) and width not in store.reconstruction(uid)["gate_width"].values:
        warn(
            "--gate-width was not used: every frame records its own. To correct an imported file's, "
            "import it again with --width."
        )


def _replay_all(
    store: "Store", runs: list["RunSummary"], source: "Source | None", changes: dict[str, Any], how: _Replay
) -> None:
    from ...pipeline.batch import Verdict, cluster_client, reprocess_all

    scan_ids = {run.uid: run.scan_id for run in runs}
    verdicts: Counter[Verdict] = Counter()
    cluster = cluster_client(how.cluster, how.workers) if how.cluster else nullcontext()
    with cluster as client, progress_bar() as bar:
        task = bar.add_task("Runs", total=len(runs))
        outcomes = reprocess_all(
            store, runs, changes, client=client, source=source, again=how.again, afresh=how.defaults
        )
        for uid, verdict, detail in outcomes:
            verdicts[verdict] += 1
            result(f"Scan {scan_ids[uid]} ({uid[:8]}) {verdict}: {detail}")
            bar.advance(task)
    store.flush()
    note(", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()) + ".")
    if verdicts[Verdict.ALREADY] == len(runs):
        note("To redo them with the same settings, add --again.")
    if verdicts[Verdict.FAILED]:
        raise LibsError(f"{verdicts[Verdict.FAILED]} of {len(runs)} runs could not be reconstructed.")


class _Follow(Model):
    prefix: str = ""
    """On a proxy, the prefix of the RunEngine to follow."""
    runs: Count | None = None
    """End after this many runs."""


def follow(
    how: _Follow,
    records: RecordOptions,
    aperture: ApertureOptions,
    analysis: RunAnalysisOptions,
    address: Annotated[
        str, typer.Argument(metavar="[HOST:]PORT", help="The address of scan --publish, or of a 0MQ proxy.")
    ] = "5578",
    store: StoreOption = None,
    no_view: NoViewOption = False,
) -> None:
    """Store and reconstruct the runs on a RunEngine's 0MQ feed, until Ctrl-C."""
    from ...pipeline.feed import Receiver
    from ...pipeline.follower import Follower
    from ...pipeline.recorder import Recorder
    from ...processing.settings import Settings
    from ...store import open_store
    from ..watching import POLL_SECONDS, Watch

    settings = Settings.of(**run_settings(analysis, records, aperture))
    with (
        Receiver(address, prefix=how.prefix) as feed,
        open_store(store) as opened,
        Watch(opened, view=not no_view) as watch,
    ):
        recorder = Recorder(opened, settings)
        for subscriber in watch.subscribers:
            recorder.subscribe(subscriber)
        follower = Follower(recorder)
        note(f"Following {feed.address} into {opened.location}.")
        last_problem = ""
        try:
            while how.runs is None or follower.finished < how.runs:
                try:
                    if received := feed.receive(POLL_SECONDS):
                        follower(*received)
                except InputError as problem:
                    if str(problem) != last_problem:
                        warn(last_problem := str(problem))
            watch.wait_for(recorder.wait)
        finally:
            follower.end("The follower was stopped.")
            recorder.cancel()

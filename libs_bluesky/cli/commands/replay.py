from collections import Counter
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError, LibsError
from ..options import ApertureOptions, NoViewOption, OpticsOptions, ReconstructionOptions, StoreOption
from ..options.diagnostics import DiagnosticsOptions
from ..options.optics import note_pixel_size
from ..options.run_settings import RunOptions, run_settings
from ..terminal import note, progress_bar, result, warn
from .runs import From, Plan, Sample, Since, Until

if TYPE_CHECKING:
    from ...pipeline.sources import Source
    from ...store import RunSummary, Store


def command(
    solver: ReconstructionOptions,
    records: RunOptions,
    optics: OpticsOptions,
    aperture: ApertureOptions,
    plasma: DiagnosticsOptions,
    run: Annotated[
        str | None, typer.Argument(metavar="RUN", help="A scan number, a uid or its beginning, or -1.")
    ] = None,
    store: StoreOption = None,
    no_view: NoViewOption = False,
    defaults: Annotated[
        bool, typer.Option("--defaults", help="Start from the defaults, not from the latest settings.")
    ] = False,
    since: Since = None,
    until: Until = None,
    sample: Sample = None,
    plan: Plan = None,
    every: Annotated[bool, typer.Option("--all", help="Every run in the store.")] = False,
    again: Annotated[bool, typer.Option("--again", help="Redo the runs that a search has done.")] = False,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS|local", help="Spread a search over a Dask cluster.")
    ] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", min=1, help="Of --cluster local.")] = None,
    source: From = None,
) -> None:
    """Reconstruct a stored run again, or all that a search finds.

    The settings are those of each run's latest reconstruction, but for the options given. Raw runs and
    earlier reconstructions are kept. A search that was stopped goes on where it was when you repeat it.
    A run taken --from elsewhere is copied into the store, which is made if it is new.
    """
    search = {"since": since, "until": until, "sample": sample, "plan": plan}
    searching = every or any(value is not None for value in search.values())
    if searching == (run is not None):
        raise InputError(
            "Give either a run, such as -1, or a search: --since, --until, --sample, --plan, --all."
        )
    if not searching and (again or cluster):
        raise InputError("--again and --cluster go with a search, not with one run.")
    if workers is not None and cluster != "local":
        raise InputError("--workers goes with --cluster local.")
    if source is not None and cluster:
        raise InputError("--cluster works on a store's own runs. Take them --from their source without it.")
    changes = run_settings(solver, records, optics, aperture, plasma)

    from ...pipeline.sources import open_source
    from ...processing.settings import Settings
    from ...store import open_store
    from ...store.core import locate

    if defaults:
        changes = Settings.of(**changes).stored()
    # The runs are found first, so that a mistyped name creates no store.
    origin = None if source is None else open_source(source)
    if origin is None:
        with open_store(store, read_only=True) as opened:
            found = opened.runs(**search) if run is None else [opened.summary(run)]
    elif origin.location == str(locate(store)).rstrip("/"):
        raise InputError("A source is only read, so --store must be somewhere else than --from.")
    else:
        found = origin.search(**search) if run is None else [origin.find(run)]
    if not found:
        raise InputError(f"No run in {(origin or opened).location} matches the search.")
    with open_store(store) as opened:
        opened.check_writable()
        if run is not None:
            _replay_one(opened, found[0], origin, changes, view=not no_view)
        else:
            _replay_all(opened, found, origin, changes, again, cluster, workers)


def _replay_one(
    store: "Store", run: "RunSummary", source: "Source | None", changes: dict[str, Any], *, view: bool
) -> None:
    from ...pipeline.stored import raw_and_reconstruction, reconstruct_run, require_frames, settings_of
    from ..watching import Watch

    raw, earlier = raw_and_reconstruction(store, run, source)
    settings = settings_of(earlier).changed(**changes)
    _note_kept_settings(earlier, changes)
    with Watch(store, view=view) as watch:
        uid = require_frames(raw, reconstruct_run(store, raw, settings, watch.subscribers, source=source))
    store.flush()
    watch.require_results()
    _note_effects(store, uid, changes)
    watch.linger()


def _note_kept_settings(earlier: "RunSummary | None", changes: dict[str, Any]) -> None:
    """An option tried once stays in force, which is easily forgotten."""
    from ...pipeline.stored import settings_of

    in_force, defaults = settings_of(earlier).changed(**changes).stored(), settings_of(None).stored()
    differing = {name: v for name, v in in_force.items() if v != defaults[name] and name not in changes}
    kept = [name if isinstance(v, dict | list) else f"{name}={v}" for name, v in differing.items()]
    if earlier is not None and kept:
        note(f"Kept from reconstruction {earlier.uid[:8]}: {', '.join(kept)}. --defaults starts afresh.")


def _note_effects(store: "Store", uid: str, changes: dict[str, Any]) -> None:
    """Say where an option did not do what its name suggests."""
    from ...schema import CameraSetup

    typed = {name: value for name, value in changes.items() if value is not None}
    note_pixel_size(CameraSetup.model_validate_json(store.summary(uid).start["camera"]), typed)
    width = typed.get("gate_width")
    if isinstance(width, float | int) and width not in store.reconstruction(uid)["gate_width"].values:
        warn(
            "--gate-width was not used: every frame records its own. To correct an imported file's, "
            "import it again with --width."
        )


def _replay_all(
    store: "Store",
    runs: list["RunSummary"],
    source: "Source | None",
    changes: dict[str, Any],
    again: bool,
    cluster: str | None,
    workers: int | None,
) -> None:
    from ...pipeline.batch import Verdict, cluster_client, reprocess_all

    scan_ids = {run.uid: run.scan_id for run in runs}
    verdicts: Counter[Verdict] = Counter()
    with cluster_client(cluster, workers) if cluster else nullcontext() as client, progress_bar() as bar:
        task = bar.add_task("Runs", total=len(runs))
        outcomes = reprocess_all(store, runs, changes, again=again, client=client, source=source)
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

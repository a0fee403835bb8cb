from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError, LibsError
from ..options import ApertureOptions, OpticsOptions, ReconstructionOptions, StoreOption, parse_metadata
from ..options.common import MetadataOption, SampleOption
from ..options.diagnostics import SpectraOptions
from ..options.files import ReadingOptions, SeriesOptions
from ..terminal import complain, note, progress_bar, result, warn

if TYPE_CHECKING:
    from ...formats.documents import FileRun
    from ...store import Store
    from ..file_runs import FileRuns


def command(
    paths: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Files of frames, or folders of them.")
    ],
    series: SeriesOptions,
    reading: ReadingOptions,
    optics: OpticsOptions,
    aperture: ApertureOptions,
    solver: ReconstructionOptions,
    plasma: SpectraOptions,
    join: Annotated[
        bool | None,
        typer.Option(
            "--join/--separate",
            show_default=False,
            help="One run of all the files, or one of each. Default: one of a folder, and one of files that "
            "come with --delays or --pattern.",
        ),
    ] = None,
    sample: SampleOption = None,
    md: MetadataOption = None,
    again: Annotated[bool, typer.Option("--again", help="Import what the store already has.")] = False,
    store: StoreOption = None,
) -> None:
    """Store vendor files, images or tables as runs, and reconstruct them.

    An imported run replays, reports and exports like a live one. Gates come from the file, or else from
    --delays or --pattern; they are never invented.
    """
    from ...store import open_store
    from ..file_runs import FileRuns

    metadata = parse_metadata(md, sample)
    if "source" in metadata:
        raise InputError("The metadata key 'source' is set by the program; choose another name.")
    runs = FileRuns(reading, series, optics, aperture, solver, plasma)
    groups = _groups(runs, paths, join, swept=series.delays is not None or series.pattern is not None)
    failures = 0
    for files in groups:
        try:
            run = runs.load(files)
        except InputError as error:
            if len(groups) == 1:
                raise
            complain(error)
            failures += 1
            continue
        with open_store(store) as opened:
            if _is_new(opened, run) or again:
                _reconstruct(opened, _write(opened, run, metadata), run, runs)
    if failures:
        raise LibsError(f"{failures} of {len(groups)} could not be imported.")


def _groups(runs: "FileRuns", paths: list[Path], join: bool | None, *, swept: bool) -> list[list[Path]]:
    """Return the files of each run."""
    from ...formats.names import in_order

    ordered = in_order(paths)
    groups = [runs.files(path) for path in ordered]
    files = [file for group in groups for file in group]
    if join or (join is None and swept and not any(path.is_dir() for path in paths)):
        if ordered != paths:
            note("The files are taken in natural order: 2 comes before 10.")
        return [files]
    return groups if join is None else [[file] for file in files]


def _is_new(store: "Store", run: "FileRun") -> bool:
    """Say if these files were imported before, and return whether this import would differ."""
    earlier = [
        summary
        for summary in store.runs()
        if summary.status == "success"
        and isinstance(source := summary.start.get("source"), dict)
        and source.get("sha256") == run.source["sha256"]
    ]
    same = [summary for summary in earlier if summary.start["source"].get("recipe") == run.source["recipe"]]
    for summary in (same or earlier)[-1:]:
        told = f"{run.series.name} was already imported as scan {summary.scan_id} ({summary.uid[:8]})"
        warn(f"{told}. Only --again imports it a second time." if same else f"{told}, with other options.")
    return not same


def _write(store: "Store", run: "FileRun", metadata: dict[str, Any]) -> str:
    series = run.series
    rows, columns = series.region.frames.shape
    store.check_space(series.count * rows * columns * series.dtype.itemsize)
    scan_id = store.next_scan_id()
    frames = f"{series.count} frame(s) of {rows} x {columns}"
    uid = ""
    try:
        with progress_bar() as bar:
            task = bar.add_task("Importing", total=series.count + (run.dark.count if run.dark else 0))
            for name, doc in run.documents(metadata | {"scan_id": scan_id}):
                uid = uid or doc["uid"]
                store.write(name, doc)
                bar.advance(task, name == "event")
    except BaseException:
        if uid:
            store.discard(uid)
        raise
    result(f"Imported {series.name} as scan {scan_id} ({uid[:8]}): {frames}.")
    return uid


def _reconstruct(store: "Store", uid: str, run: "FileRun", runs: "FileRuns") -> None:
    from ...pipeline.stored import reconstruct_into
    from ..file_runs import GIVE_PIXEL_SIZE, warn_of_unknown_gates
    from ..watching import Watch

    name = run.series.name
    warn_of_unknown_gates(run.series, "delay", "width")
    if run.obstacle:
        warn(f"{name} is stored but not reconstructed: {run.obstacle}")
    elif run.setup.pixel_size is None:
        warn(
            f"{name} is stored but not reconstructed: its pixel size at the plume is unknown. "
            f"Run 'libs-bluesky replay {uid[:8]}' with {GIVE_PIXEL_SIZE}."
        )
    else:
        with Watch(view=False) as watch:
            reconstruct_into(store, store.documents(uid), runs.settings, watch.subscribers)
        if watch.tally.all_failed:
            warn(f"{name} is stored, but no frame could be reconstructed. {watch.tally.message}")

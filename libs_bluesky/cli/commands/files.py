"""The commands that read files of frames: ``info``, ``reconstruct`` and ``import``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError, LibsError
from ...options.files import ApertureOptions, ReadingOptions, SeriesOptions
from ...options.values import Model, Option, Switch
from ...units import format_time
from ..options import (
    AnalysisOptions,
    ForceOption,
    JsonOption,
    MetadataOption,
    SampleOption,
    StoreOption,
    parse_metadata,
    run_settings,
)
from ..terminal import as_options, complain, note, progress_bar, result, result_json, result_table, warn

if TYPE_CHECKING:
    import xarray

    from ...formats.documents import FileRun
    from ...formats.recording import Region
    from ...pipeline.importing import FileRuns
    from ...store import Store


def info(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A camera's file, a picture, an array or a table.")
    ],
    reading: ReadingOptions,
    as_json: JsonOption = False,
) -> None:
    """Show what a file of frames holds: its frames, gates, regions and wavelengths."""
    from ...formats.reading import opened
    from ...formats.series import Selection
    from ...formats.sources import checksum

    selection = Selection(**reading.keywords())
    with opened(file, selection) as recording:
        chosen = _describe(selection.region_of(recording))
        regions = [
            chosen if number == (reading.region or 1) else _describe(region)
            for number, region in enumerate(recording.regions, 1)
        ]
    delays, widths = recording.gate_delays.tolist(), recording.gate_widths.tolist()
    facts = {
        "file": str(file),
        "format": recording.format,
        "camera": recording.camera or None,
        "sha256": checksum(file),
        **chosen,
        "gate_delays_ns": None if all(map(math.isnan, delays)) else delays,
        "gate_widths_ns": None if all(map(math.isnan, widths)) else widths,
        "gain": None if math.isnan(recording.gain) else recording.gain,
        "accumulations": recording.accumulations,
        "regions": regions,
        "notes": recording.notes,
    }
    if as_json:
        result_json(facts)
    else:
        result_table(_rows(facts))
    for remark in recording.notes:
        warn(f"{file}: {remark}")


def _describe(region: "Region") -> dict[str, Any]:
    from ...formats.series import Survey

    frames, wavelengths = region.frames, region.wavelengths
    survey = Survey.of(iter(frames))
    return {
        "frames": frames.count,
        "shape": list(frames.shape),
        "dtype": frames.dtype.name,
        "binning": list(region.binning),
        "total_counts": sum(survey.totals),
        "wavelength_range_nm": None if wavelengths is None else [wavelengths.min(), wavelengths.max()],
        "spatial_axis": region.dispersion is None or frames.shape[1 - region.dispersion] > 1,
        "blank_frames": [number for number, blank in enumerate(survey.blank, 1) if blank],
    }


def _rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [(name.capitalize(), facts[name]) for name in ("file", "format", "camera") if facts[name]]
    rows.append(("Frames", str(facts["frames"])))
    for number, region in enumerate(facts["regions"], 1):
        binned = "" if region["binning"] == [1, 1] else ", binned {} x {}".format(*region["binning"])
        name = f"Region {number}" if len(facts["regions"]) > 1 else "Shape"
        rows.append((name, "{} x {} ".format(*region["shape"]) + region["dtype"] + binned))
        rows.append(("Total counts", f"{region['total_counts']:.12g}"))
        if region["wavelength_range_nm"]:
            rows.append(("Wavelengths", "{:.2f} to {:.2f} nm".format(*region["wavelength_range_nm"])))
        if not region["spatial_axis"]:
            rows.append(("Spatial axis", "none: this spectrum can be imported, but not inverted"))
        if region["blank_frames"]:
            rows.append(("Blank frames", _abridged(list(map(str, region["blank_frames"])))))
    return [
        *rows,
        ("Gate delay", _times(facts["gate_delays_ns"], "--delays or --pattern")),
        ("Gate width", _times(facts["gate_widths_ns"], "--width or --pattern")),
        ("Gain", "unknown" if facts["gain"] is None else f"{facts['gain']:g}"),
        ("Accumulations", str(facts["accumulations"] or "unknown")),
        ("SHA-256", facts["sha256"]),
    ]


def _times(values: list[float] | None, remedy: str) -> str:
    if values is None:
        return f"unknown; give it to import with {remedy}"
    return _abridged([format_time(value) for value in (values[:1] if len(set(values)) == 1 else values)])


def _abridged(items: list[str]) -> str:
    return ", ".join(items if len(items) <= 10 else [*items[:4], "...", *items[-2:]])


def reconstruct(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file of frames, or a folder of them.")],
    aperture: ApertureOptions,
    series: SeriesOptions,
    reading: ReadingOptions,
    analysis: AnalysisOptions,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="OUT", help="Save as .npz, .h5, .csv, .tif, .png, .pdf or .html."
        ),
    ] = None,
    force: ForceOption = False,
) -> None:
    """Reconstruct the frames of one file, with no store.

    It reads SIF, SPE, Hamamatsu IMG, FITS, TIFF, PNG, BMP, JPEG, NPY, HDF5, MATLAB, Excel and text, compressed
    too. The plume's axis must run down the frame; give --transpose if it runs across.
    """
    from tempfile import TemporaryDirectory

    from ...flags import describe_flag
    from ...output.export import check_output, export
    from ...pipeline.importing import GIVE_PIXEL_SIZE, FileRuns, warn_of_unknown_gates
    from ...pipeline.stored import Tally, reconstruct_into
    from ...store import open_store

    runs = FileRuns(reading, series, aperture, **run_settings(analysis, mark=reading.decimal))
    files = runs.files(file)
    if output is not None:
        _refuse_input(output, [*files, *filter(None, (series.dark, series.flat))])
        check_output(output, force=force)
    run = runs.load(files)
    if run.obstacle:
        raise InputError(f"{file}: {run.obstacle}")
    if run.setup.pixel_size is None:
        raise InputError(f"The pixel size at the plume is needed: give {GIVE_PIXEL_SIZE}.")
    warn_of_unknown_gates(run.series, *(["delay"] if run.series.count > 1 else []))

    tally = Tally()
    # The results wait in a scratch store, so that a long series need not fit in memory.
    with (
        TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        open_store(Path(scratch, "store")) as store,
    ):
        with progress_bar() as bar:
            task = bar.add_task("Reconstructing", total=run.series.count)
            subscribers: list[Any] = [tally, lambda name, _: bar.advance(task, name == "event")]
            uid = reconstruct_into(
                store, run.documents(), runs.settings, subscribers, md={"source": run.source}
            )
        if tally.all_failed:
            raise InputError(f"{file}: {tally.message}")
        dataset = store.reconstruction(uid)
        _print(dataset)
        for flag, count in tally.flags.items():
            remedy = {"unknown_gate": " Give --width.", "no_dark": " Give --dark or --bias."}.get(flag, "")
            warn(f"{flag}, on {count} of {tally.frames} frame(s). {describe_flag(flag)}{remedy}")
        if output is None:
            note("Nothing was saved; give -o OUT for that.")
        else:
            export(
                dataset.isel(frame=0) if tally.frames == 1 and analysis.each_shot else dataset,
                output,
                force=force,
            )
            note(f"Wrote {output}")


def _refuse_input(output: Path, inputs: list[Path]) -> None:
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is being read; save the results under another name.")


def _print(dataset: "xarray.Dataset") -> None:
    import numpy as np

    from ...results.repeats import true_stacks
    from ...results.run import Frames, RunInfo, is_stack
    from ...results.words import describe_stack
    from ..watching import COLUMNS

    optional = {"slit_height", "temperature", "electron_density"}.intersection(dataset)
    extra = [column for column in COLUMNS if column.field in optional]
    rows = []
    shown = [dataset if RunInfo.from_dataset(dataset).each_shot else None, true_stacks(dataset)]
    for frame in Frames(*(each for each in shown if each is not None)):
        number = describe_stack(frame) if is_stack(frame) else frame["raw_index"] + 1
        remarks = filter(None, (frame["flags"].replace(",", ", "), as_options(frame["message"])))
        numbers = [f"{frame['center']:.2f}", f"{np.fmax.reduce(frame['emissivity'], axis=None):.4g}"]
        numbers += [column.text(frame) for column in extra]
        rows.append((number, format_time(frame["gate_delay"]), *numbers, ": ".join(remarks)))
    units = dataset.emissivity.attrs["units"].replace(" ", "")
    heads = [f"highest emissivity ({units})", *(column.head for column in extra)]
    result_table(rows, ("frame", "delay", "center", *heads, "flags"))
    if "temperature" in dataset:
        notes = [text for text in dataset["diagnostics_note"].values if text]
        result(
            " ".join(
                ["T and ne are at the radius where the lines are brightest.", *map(as_options, notes[-1:])]
            )
        )


class _Import(Model):
    join: Annotated[bool | None, Option(spellings=("--join/--separate",))] = None
    """Make one run of all the files, or one run of each. Default: a folder is one run, and so are files that come
    with --delays or --pattern."""
    again: Switch = False
    """Import files again, even if their options and metadata are the same as before."""


def import_(
    paths: Annotated[list[Path], typer.Argument(metavar="FILE", help="Files of frames, or folders of them.")],
    how: _Import,
    series: SeriesOptions,
    reading: ReadingOptions,
    aperture: ApertureOptions,
    analysis: AnalysisOptions,
    sample: SampleOption = None,
    md: MetadataOption = None,
    store: StoreOption = None,
) -> None:
    """Store vendor files, images or tables as runs, and reconstruct them.

    An imported run replays, reports and exports like a live one. Gate delays and widths come from the file, or
    else from --delays, --width or --pattern. Importing the same files with other options stores a new run.
    """
    from ...pipeline.importing import FileRuns
    from ...store import open_store

    metadata = parse_metadata(md, sample)
    if "source" in metadata:
        raise InputError("The metadata key 'source' is set by the program; choose another name.")
    runs = FileRuns(reading, series, aperture, **run_settings(analysis, mark=reading.decimal))
    groups = runs.groups(paths, how.join)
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
            if runs.is_new(run, metadata, opened) or how.again:
                _reconstruct(opened, _write(opened, run, metadata), run, runs)
    if failures:
        raise LibsError(f"{failures} of {len(groups)} could not be imported.")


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
    from ...pipeline.importing import GIVE_PIXEL_SIZE, warn_of_unknown_gates
    from ...pipeline.stored import reconstruct_into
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

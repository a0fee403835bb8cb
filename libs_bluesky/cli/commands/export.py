"""The commands that save a reconstruction: ``export`` and ``report``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import Field

from ...errors import InputError
from ...options import values as v
from ...options.values import Option
from ...units import parse_number
from ..options import ForceOption, RunArgument, Search, StoreOption
from ..terminal import note, result, warn

if TYPE_CHECKING:
    import xarray

    from ...store import RunSummary, Store


def _limits(texts: list[str]) -> dict[str, Any]:
    limits = {}
    for text in texts:
        found = re.fullmatch(r"\s*([^=]+?)\s*=([^:]*):([^:]*)", text)
        if found is None or found[1] in limits:
            raise InputError(
                f"--keep takes NAME=LOW:HIGH, once for each name, such as pulse_energy=48:52; not {text!r}."
            )
        what = f"A limit of {found[1]}, in that reading's own unit,"
        limits[found[1]] = tuple(
            parse_number(end, what) if end.strip() else None for end in found.groups()[1:]
        )
    return limits


class _Report(v.Model):
    output: Annotated[Path, Option(spellings=("--output", "-o"), metavar="FILE.html")]
    """The page to write."""
    keep: Annotated[list[str], Option(metavar="NAME=LOW:HIGH", repeatable=True)] = Field([])
    """Keep only the shots whose reading is within these limits, in its own unit: pulse_energy=48:52. One end may be
    open, as in sample_shot=3: for 3 or more. May be repeated."""


class _Export(_Report):
    output: Annotated[Path, Option(spellings=("--output", "-o"))]
    """Data: .h5, .nxs, .csv, .tif or .npz. A figure: .png, .svg or .pdf."""
    frame: v.Whole | None = None
    """Only this frame, counted from 1."""
    delays: Annotated[v.Times | None, Option(spellings=("--delays", "--delay"))] = None
    """Only the frames at these delays: 500ns,2us."""
    quantity: Annotated[str | None, Option(metavar="NAME")] = None
    """What a .csv, a .tif or a figure holds: emissivity, temperature, atom_density, plume_radius, ... The figure is
    then as wide as a journal's column."""
    average: v.Switch = False
    """Save one result for the repeated shots at each delay, and not one for each shot."""


def export_runs(
    options: _Export,
    search: Search,
    runs: Annotated[
        list[str] | None,
        typer.Argument(metavar="RUN", help="Scan numbers or uids, or -1 for the latest."),
    ] = None,
    force: ForceOption = False,
    store: StoreOption = None,
) -> None:
    """Save the reconstruction of one run, or of several, as data or as a figure.

    Several runs give one .csv table with their metadata as columns, or one figure that compares them. Name them,
    or find them with --where, --sample, --plan, --since and --until.
    """
    from ...output.export import check_output, export
    from ...store.core import open_existing

    if bool(runs) == bool(search.given()):
        raise typer.BadParameter(
            "Give either runs, such as -1 or 3 4 5, or a search, such as --where gas=argon."
        )
    if options.frame is not None and options.delays is not None:
        raise InputError("Give either --frame or --delays.")
    how: dict[str, Any] = {"force": force, "quantity": options.quantity, "average": options.average}
    check_output(options.output, runs=len(runs) if runs else 1, **how)
    limits = _limits(options.keep)
    with open_existing(store) as opened:
        found = list(map(opened.reconstruction, runs)) if runs else _search(opened, search)
        chosen = [_chosen(run, options.frame, options.delays, limits) for run in found]
        # A search gives the same columns however many runs it finds.
        export(chosen[0] if runs and len(runs) == 1 else chosen, options.output, **how)
    result(f"Wrote {options.output}")


def _search(store: "Store", search: Search) -> "list[xarray.Dataset]":
    """Return the reconstructions of the runs that match, and warn of runs that the user may not expect."""
    if not (runs := search.among(store.runs)):
        raise InputError(f"No run in {store.location} matches the search.")
    found = []
    imports: dict[Any, RunSummary] = {}
    for run in runs:
        try:
            found.append(store.reconstruction(run))
        except InputError as error:
            warn(f"Scan {run.scan_id} is left out. {error}")
            continue
        source = run.start.get("source")
        if isinstance(source, dict) and (first := imports.setdefault(source.get("sha256"), run)) is not run:
            warn(f"Scans {first.scan_id} and {run.scan_id} are imports of the same files. Both are exported.")
    note(f"Found {len(found)} run(s).")
    return found


def _chosen(
    run: "xarray.Dataset", frame: int | None, delays: list[float] | None, limits: Any
) -> "xarray.Dataset":
    """Return the frames of a reconstruction that the options select."""
    from ...results.repeats import keep_shots
    from ...results.selection import at_delays
    from ...results.words import rejections

    name = f"Scan {run.attrs.get('scan_id', run.attrs['raw_uid'][:8])}"
    count, status = run.sizes.get("frame", 0), run.attrs["status"]
    if status != "success":
        warn(
            f"{name}: the reconstruction's status is '{status}', with {count} frame(s). A replay makes a new one."
        )
    try:
        if frame is not None and not 1 <= frame <= count:
            raise InputError(f"There is no frame {frame}: the run has frames 1 to {count}.")
        run = run if frame is None else run.isel(frame=frame - 1)
        run = keep_shots(run if delays is None else at_delays(run, delays), **limits)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    for sentence in rejections(run):
        note(f"{name}: {sentence}")
    return run


def report(run: RunArgument, options: _Report, force: ForceOption = False, store: StoreOption = None) -> None:
    """Write a run's report: one page that opens with no network."""
    if options.output.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"{options.output}: a report's name must end in .html. For other formats, use export."
        )
    export_runs(_Export(**options.given()), Search(), [run], force, store)

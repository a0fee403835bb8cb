"""The commands that save a reconstruction: ``export`` and ``report``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError
from ...units import parse_delays, parse_number
from ..options import ForceOption, RunArgument, Search, StoreOption
from ..terminal import note, result, warn

if TYPE_CHECKING:
    import xarray

KeepOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=LOW:HIGH",
        help="Reject the shots whose reading is outside these limits, in its own unit: pulse_energy=48:52, "
        "or sample_shot=3: with one end open. May be repeated.",
    ),
]


def export_runs(
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Data: .h5, .nxs, .csv, .tif, .npz. Figure: .png, .svg, .pdf.",
        ),
    ],
    search: Search,
    runs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[RUN]...", help="Scan numbers, uids or their beginnings, or -1 for the latest."
        ),
    ] = None,
    frame: Annotated[int | None, typer.Option(metavar="N", help="Only this frame, counted from 1.")] = None,
    delays: Annotated[
        str | None,
        typer.Option(
            "--delays", "--delay", metavar="LIST", help="Only the frames at these delays: 500ns,2us."
        ),
    ] = None,
    quantity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="What a .csv, a .tif or a figure holds: emissivity, temperature, atom_density, plume_radius, ... "
            "The figure is then as wide as a journal's column.",
        ),
    ] = None,
    average: Annotated[
        bool,
        typer.Option(
            "--average", help="Save one result for the repeated shots at each delay, not each shot."
        ),
    ] = False,
    keep: KeepOption = None,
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
        raise InputError("Give either runs, such as -1 or 3 4 5, or a search, such as --where gas=argon.")
    if frame is not None and delays is not None:
        raise InputError("Give either --frame or --delays.")
    check_output(output, force=force, quantity=quantity, average=average, runs=len(runs) if runs else 1)
    limits, times = _parse_limits(keep), None if delays is None else parse_delays(delays)
    with open_existing(store) as opened:
        if not (found := runs or search.among(opened.runs)):
            raise InputError(f"No run in {opened.location} matches the search.")
        chosen = [_chosen(opened.reconstruction(run), frame, times, limits) for run in found]
        # A search gives the same columns however many runs it finds.
        one_or_all = chosen[0] if runs and len(runs) == 1 else chosen
        export(one_or_all, output, force=force, quantity=quantity, average=average)
    result(f"Wrote {output}")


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


def report(
    run: RunArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.html", help="The page to write.")],
    keep: KeepOption = None,
    force: ForceOption = False,
    store: StoreOption = None,
) -> None:
    """Write a run's report: one page that opens with no network."""
    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{output}: a report's name must end in .html. For other formats, use export.")
    export_runs(output, Search(), [run], keep=keep, force=force, store=store)


def _parse_limits(texts: list[str] | None) -> dict[str, tuple[float | None, float | None]]:
    limits = {}
    for text in texts or ():
        found = re.fullmatch(r"\s*([^=]+?)\s*=([^:]*):([^:]*)", text)
        if found is None or found[1] in limits:
            raise InputError(
                f"--keep takes NAME=LOW:HIGH, once for each name, such as pulse_energy=48:52; not {text!r}."
            )
        what = f"A limit of {found[1]}, in that reading's own unit,"
        low, high = (parse_number(end, what) if end.strip() else None for end in found.groups()[1:])
        limits[found[1]] = low, high
    return limits

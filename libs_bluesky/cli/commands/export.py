"""The commands that save a reconstruction: ``export`` and ``report``."""

import re
from pathlib import Path
from typing import Annotated

import typer

from ...errors import InputError
from ...units import parse_number
from ..options import ForceOption, RunArgument, StoreOption
from ..terminal import note, result, warn

KeepOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=LOW:HIGH",
        help="Reject the shots whose reading is outside these limits, in its own unit: pulse_energy=48:52, "
        "or sample_shot=3: with one end open. May be repeated.",
    ),
]


def export_run(
    run: RunArgument,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Data: .h5, .nxs, .csv, .tif, .npz. Figure: .png, .svg, .pdf.",
        ),
    ],
    frame: Annotated[int | None, typer.Option(metavar="N", help="Only this frame, counted from 1.")] = None,
    quantity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="What a .csv or .tif holds: emissivity, sigma, temperature, plume_radius, ...",
        ),
    ] = None,
    average: Annotated[
        bool, typer.Option("--average", help="The mean and spread of the shots at each delay, not each shot.")
    ] = False,
    keep: KeepOption = None,
    force: ForceOption = False,
    store: StoreOption = None,
) -> None:
    """Save a run's reconstruction as data or as a figure."""
    from ...output.export import check_output, export
    from ...results.repeats import keep_shots
    from ...results.words import rejections
    from ...store.core import open_existing

    check_output(output, force=force, quantity=quantity, average=average)
    limits = _parse_limits(keep)
    with open_existing(store) as opened:
        dataset = opened.reconstruction(run)
        count, status = dataset.sizes.get("frame", 0), dataset.attrs["status"]
        if status != "success":
            warn(
                f"The reconstruction's status is '{status}', with {count} frame(s). A replay makes a new one."
            )
        if frame is not None:
            if not 1 <= frame <= count:
                raise InputError(f"There is no frame {frame}: the run has frames 1 to {count}.")
            dataset = dataset.isel(frame=frame - 1)
        dataset = keep_shots(dataset, **limits)
        for sentence in rejections(dataset):
            note(sentence)
        export(dataset, output, force=force, quantity=quantity, average=average)
    result(f"Wrote {output}")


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
    export_run(run, output, keep=keep, force=force, store=store)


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

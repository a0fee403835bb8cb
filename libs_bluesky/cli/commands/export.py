from pathlib import Path
from typing import Annotated

import typer

from ...errors import InputError
from ..options import RunArgument, StoreOption
from ..options.output import ForceOption, KeepOption, parse_limits
from ..terminal import note, result, warn


def command(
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
    limits = parse_limits(keep)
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

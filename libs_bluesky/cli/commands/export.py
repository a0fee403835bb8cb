from pathlib import Path
from typing import Annotated

import typer

from ..options import RunArgument, StoreOption
from ..options.output import ForceOption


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
    force: ForceOption = False,
    store: StoreOption = None,
) -> None:
    """Save a run's reconstruction as data or as a figure."""
    from ..saving import save_run

    save_run(store, run, output, force=force, frame=frame, quantity=quantity, average=average)

"""Which store, which run, and whether to open a window."""

from typing import Annotated

import typer

StoreOption = Annotated[
    str | None,
    typer.Option(
        "--store",
        metavar="FOLDER|URL",
        help="Where runs are kept. Default: LIBS_BLUESKY_STORE, else your data folder.",
    ),
]
NoViewOption = Annotated[bool, typer.Option("--no-view", help="Open no window.")]
RunArgument = Annotated[
    str, typer.Argument(metavar="RUN", help="A scan number, a uid or its beginning, or -1 for the latest.")
]

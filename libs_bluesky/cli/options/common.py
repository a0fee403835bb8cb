"""Which store, which run, what to note in it, and whether to open a window."""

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
SampleOption = Annotated[str | None, typer.Option("--sample", metavar="NAME", help="What is ablated.")]
MetadataOption = Annotated[
    list[str] | None, typer.Option("--md", metavar="KEY=VALUE", help="Metadata; repeatable.")
]
RunArgument = Annotated[
    str, typer.Argument(metavar="RUN", help="A scan number, a uid or its beginning, or -1 for the latest.")
]

"""Whether a file that exists may be replaced."""

from typing import Annotated

import typer

ForceOption = Annotated[bool, typer.Option("--force", help="Overwrite the output if it exists.")]

"""Options that say how frames are reconstructed."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

import typer

from .groups import OptionGroup, option_name
from .values import parse_number


class Method(StrEnum):
    JOINT = "joint"
    RECURRENCE = "recurrence"


class Symmetry(StrEnum):
    AXIAL = "axial"
    SPHERICAL = "spherical"


class Rows(StrEnum):
    HEIGHT = "height"
    WAVELENGTH = "wavelength"


class Side(StrEnum):
    BOTH = "both"
    LEFT = "left"
    RIGHT = "right"


@dataclass(frozen=True)
class ReconstructionOptions(OptionGroup):
    method: Annotated[Method | None, typer.Option(help="One regularised solve, or the recurrence.")] = None
    center: Annotated[
        str | None,
        typer.Option("--center", "--centre", metavar="COLUMN|auto", help="Of the plume's axis, from 0."),
    ] = None
    symmetry: Annotated[Symmetry | None, typer.Option(help="Of the plume.")] = None
    rows: Annotated[Rows | None, typer.Option(help="What changes from row to row.")] = None
    strength: Annotated[str | None, typer.Option(metavar="NUMBER|auto", help="Of the smoothing.")] = None
    nonnegative: Annotated[
        bool | None,
        typer.Option("--nonnegative/--allow-negative", help="Keep emissivity from going below zero."),
    ] = None
    side: Annotated[Side | None, typer.Option(help="Which side of the axis to use.")] = None
    tilt: Annotated[str | None, typer.Option(metavar="DEGREES|auto", help="Of the plume's axis.")] = None

    def settings(self) -> dict[str, Any]:
        """Return the options given, as keywords of ``Reconstructor`` and ``LiveReconstruction``."""
        settings = self.typed()
        for name, value in settings.items():
            if isinstance(value, StrEnum):
                settings[name] = value.value
            elif isinstance(value, str):
                automatic = value.strip().lower() == "auto"
                settings[name] = None if automatic else parse_number(value, option_name(name))
        return settings

"""Options that say what a camera's frames mean."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError
from ...units import parse_length
from ..terminal import note
from .groups import OptionGroup

if TYPE_CHECKING:
    from ...schema import CameraSetup


def _switch(name: str, help: str) -> Any:
    return typer.Option(f"--{name}/--no-{name}", help=help, show_default=False)


@dataclass(frozen=True)
class OpticsOptions(OptionGroup):
    pixel_size: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Width of a frame's pixel at the plume: 20um.")
    ] = None
    pixel_pitch: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Of the unbinned sensor, instead of --pixel-size.")
    ] = None
    magnification: Annotated[
        float | None, typer.Option(metavar="M", help="Size on the sensor over size at the plume.")
    ] = None
    binning: Annotated[
        str | None, typer.Option(metavar="ROWSxCOLUMNS", help="With which the frames were taken: 2 or 4x1.")
    ] = None
    transpose: Annotated[bool | None, _switch("transpose", "Swap rows and columns, before any flip.")] = None
    flip_rows: Annotated[bool | None, _switch("flip-rows", "Reverse the order of the rows.")] = None
    flip_columns: Annotated[bool | None, _switch("flip-columns", "Reverse the order of the columns.")] = None
    full_scale: Annotated[
        float | None, typer.Option(metavar="COUNTS", help="Pixels at or above this are saturated.")
    ] = None
    bias: Annotated[
        float | None,
        typer.Option(metavar="COUNTS", help="Of an unlit pixel; used if there is no dark frame."),
    ] = None
    variance_per_count: Annotated[
        float | None, typer.Option(metavar="COUNTS", help="The camera's noise, with --read-noise.")
    ] = None
    read_noise: Annotated[float | None, typer.Option(metavar="COUNTS", help="One standard deviation.")] = None

    def settings(self) -> dict[str, Any]:
        """Return the options given, as keywords of ``LiveReconstruction``."""
        settings = self.typed()
        if "pixel_size" in settings and settings.keys() & {"pixel_pitch", "magnification"}:
            raise InputError(
                "--pixel-size is measured at the plume, so it excludes --pixel-pitch and --magnification."
            )
        for name in settings.keys() & {"pixel_size", "pixel_pitch"}:
            settings[name] = parse_length(settings[name])
        if self.binning is not None:
            match = re.fullmatch(r"(\d{1,5})(?:\s*[x×,]\s*(\d{1,5}))?", self.binning.strip().lower())
            if match is None:
                raise InputError(f"--binning takes a whole number or two, like 4x1, not {self.binning!r}.")
            settings["binning"] = (int(match[1]), int(match[2] or match[1]))
        noise = {
            name: settings.pop(name) for name in ("variance_per_count", "read_noise") if name in settings
        }
        if len(noise) == 1:
            raise InputError("--variance-per-count and --read-noise must be given together.")
        return settings | ({"noise": noise} if noise else {})


def note_pixel_size(setup: "CameraSetup", typed: Iterable[str]) -> None:
    """Spell out a pixel size that was typed in part, since the rest may not be what the user expects."""
    parts = {"pixel_size", "pixel_pitch", "magnification"}.intersection(typed)
    if parts in ({"pixel_pitch"}, {"magnification"}) and setup.pixel_size and setup.pixel_pitch:
        note(
            f"A pixel is {1000 * setup.pixel_size:.4g} µm at the plume: a pitch of "
            f"{1000 * setup.pixel_pitch:.4g} µm, any binning, and a magnification of {setup.magnification:g}. "
            "If that is wrong, give both --pixel-pitch and --magnification."
        )

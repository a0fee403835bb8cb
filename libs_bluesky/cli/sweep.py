"""The options that choose a plan and its points."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from ..errors import InputError
from ..options import values as v
from ..options.values import Model, Option, Text
from ..units import parse_length, parse_series, split_list
from .terminal import option_name

if TYPE_CHECKING:
    from ..devices import Instrument

_SELF_EXPOSING = {"target", "max_width_fraction", "min_width", "max_accumulations"}
_OF_THE_SAMPLE = {"shots_per_spot", "cleaning_shots", "area", "pitch", "first_spot"}
_BY_HAND = {"width", "width_fraction", "accumulations", "shuffle"}


def _opening(text: str) -> Any:
    if "=" not in text:
        return parse_length(text)
    pairs = (part.partition("=") for part in text.split(":"))
    return {axis.strip(): parse_length(value) for axis, _, value in pairs}


def _ends(text: str) -> list[str]:
    if text.count(":") != 1:
        raise InputError(f"it takes the two ends of each axis, such as 0mm:10mm,0mm:5mm, not {text!r}.")
    return text.split(":")


_LIST = Text("LIST", split_list)
_Openings = Annotated[list[Annotated[Any, Text("", _opening)]], _LIST]
_Area = Annotated[list[Annotated[list[v.Position], Text("", _ends)]], Text("X1:X2,Y1:Y2", split_list)]


class SweepOptions(Model):
    delays: Annotated[
        v.Times | None,
        Option(
            "Gate delays: 20ns,50ns,1us. An item may be a range, FIRST:LAST:POINTS or "
            "FIRST:LAST:POINTS:log. Default: the instrument's."
        ),
    ] = None
    width: Annotated[v.Times | None, Option("Gate width: one, or one for each delay.")] = None
    width_fraction: Annotated[v.Number | None, Option("Gate width as a part of the delay, like 0.1.")] = None
    shots: Annotated[v.Whole | None, Option("Frames at each point. Default: 1.")] = None
    accumulations: Annotated[v.Whole | None, Option("Gates summed in each frame.")] = None
    gain: Annotated[v.Number | None, Option("The intensifier's gain setting.")] = None
    darks: Annotated[v.Whole | None, Option("How many dark frames to take. Default: 3.")] = None
    shuffle: Annotated[
        bool, Option("Take the points in random order, against crater drift.", spellings=("--shuffle",))
    ] = False
    seed: Annotated[v.Whole | None, Field(ge=0), Option("The random seed of --shuffle and a simulation.")] = (
        None
    )
    openings: Annotated[
        _Openings | None,
        Option(
            "Repeat the sweep at these openings of the aperture: 20mm,100mm, or by axis, "
            "width=20mm:height=2mm. With --auto-expose: the narrowest and the widest."
        ),
    ] = None
    windows: Annotated[
        list[v.Wavelength] | None,
        _LIST,
        Option("Repeat the sweep at these centre wavelengths: 520nm,656.3nm."),
    ] = None
    heights: Annotated[
        list[float] | None,
        Text("LIST", lambda text: parse_series(text, parse_length, "0.5mm:3mm:6")),
        Option(
            "Repeat the sweep with the slit at these heights above the sample: 0.5mm,1mm or 0.5mm:3mm:6. "
            "The instrument file names the motor, under [height]."
        ),
    ] = None
    auto_expose: Annotated[
        bool, Option("Set aperture, gate and accumulations at each delay.", spellings=("--auto-expose",))
    ] = False
    target: Annotated[
        v.Number | None, Option("The part of full scale at which --auto-expose holds the peak. Default: 0.5.")
    ] = None
    max_width_fraction: Annotated[
        v.Number | None, Option("The longest gate of --auto-expose, as a part of the delay. Default: 0.1.")
    ] = None
    min_width: Annotated[v.Time | None, Option("The shortest gate that --auto-expose may use.")] = None
    max_accumulations: Annotated[v.Whole | None, Option("The most gates that --auto-expose may sum.")] = None
    shots_per_spot: Annotated[
        v.Whole | None,
        Option(
            "Laser shots before the sample stage moves to a fresh spot; 0 keeps it still. Default: the "
            "instrument's. Any option about spots gives a simulation a stage, a shutter and a crater."
        ),
    ] = None
    cleaning_shots: Annotated[v.Whole | None, Option("Laser shots on each fresh spot before measuring.")] = (
        None
    )
    area: Annotated[_Area | None, Option("The part of the sample to use for spots: 0mm:10mm,0mm:5mm.")] = None
    pitch: Annotated[v.Position | None, Option("The distance from one spot on the sample to the next.")] = (
        None
    )
    first_spot: Annotated[
        v.Whole | None, Option("The spot to start on; 1 for a new sample. Default: the stage's next spot.")
    ] = None

    @property
    def spends_spots(self) -> bool:
        return bool(self.model_fields_set & _OF_THE_SAMPLE)

    def keywords(self) -> dict[str, Any]:
        """Return the options given, as a plan's keywords. It needs no instrument, so mistakes show early."""
        keywords = self.given()
        keywords.pop("auto_expose", None)
        if stray := sorted(keywords.keys() & (_BY_HAND if self.auto_expose else _SELF_EXPOSING)):
            needs = "cannot be used with" if self.auto_expose else "can only be used with"
            raise InputError(f"{' and '.join(map(option_name, stray))} {needs} --auto-expose.")
        if self.openings is not None and self.windows is not None and not self.auto_expose:
            raise InputError("One scan repeats its sweep over --openings or over --windows, not both.")
        if not self.shuffle:
            keywords.pop("seed", None)
        if self.width is not None and len(self.width) == 1:
            keywords["width"] = self.width[0]
        return keywords

    def plan(self, instrument: "Instrument", md: dict[str, Any]) -> Any:
        from .. import plans

        choice: Any = plans.gate_sweep
        if self.auto_expose:
            choice = plans.self_exposing_sweep
        elif self.openings is not None:
            choice = plans.aperture_grid
        elif self.windows is not None or instrument.windows:
            choice = plans.window_sweep
        return (yield from choice(instrument, md=md, **self.keywords()))

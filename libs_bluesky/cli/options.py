"""The options that several commands share, and how a model's fields become a command's options."""

import inspect
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin, get_type_hints

import typer
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from ..errors import InputError
from ..options import values as v
from ..options.files import DECIMAL_MARKS
from ..options.settings import (
    FitOptions,
    FrameOptions,
    LineFitOptions,
    PlumeOptions,
    SolverOptions,
    StackOptions,
)
from ..options.values import Model, Option, Text, annotations_in, explain, options_of
from ..units import parse_number, parse_wavelength
from .terminal import option_name

StoreOption = Annotated[
    str | None,
    typer.Option(
        "--store",
        metavar="FOLDER|URL",
        help="Where runs are kept. Default: LIBS_BLUESKY_STORE, else your data folder.",
    ),
]
NoViewOption = Annotated[bool, typer.Option("--no-view", help="Open no window.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Overwrite the output if it exists.")]
SampleOption = Annotated[str | None, typer.Option("--sample", metavar="NAME", help="The name of the sample.")]
MetadataOption = Annotated[
    list[str] | None,
    typer.Option("--md", metavar="KEY=VALUE", help="A note on the run, like energy_mJ=35. May be repeated."),
]
RunArgument = Annotated[
    str, typer.Argument(metavar="RUN", help="A scan number, a uid or its beginning, or -1 for the latest.")
]


def expand_models(command: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``command`` with each parameter that is a `Model` replaced by that model's options.

    Typer only collects the text. The model converts and checks it, and knows which options were given.
    """
    hints = get_type_hints(command, include_extras=True)
    own = inspect.signature(command).parameters
    models = {name: hints[name] for name in own if isinstance(hints[name], type(Model))}
    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=hints[name])
        for name, parameter in own.items()
        if name not in models
    ]
    options = {model: options_of(model) for model in models.values()}
    for model, own_options in options.items():
        for name, option in own_options.items():
            if option.spellings is not None:
                parameters.append(_parameter(name, model.model_fields[name], option))

    def expanded(**typed: Any) -> Any:
        built = {}
        for name, model in models.items():
            texts = {field: typed.pop(field, None) for field in options[model]}
            built[name] = _read(model, {field: text for field, text in texts.items() if text is not None})
        return command(**typed, **built)

    expanded.__doc__ = command.__doc__
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return expanded


# Text that is no number is wrong usage (status 2) for these options, and so is any mistake in a count. Scripts
# may rely on that.
_PLAIN_NUMBERS = re.compile("gain|counts|target|(max_)?width_fraction|variance_per_count|read_noise")


def _read(model: type[Model], given: dict[str, Any]) -> Model:
    """Return the model, or raise an error that names the first wrong option."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
    if not first["loc"]:
        raise InputError(explain(first, ()))
    name, *inside = first["loc"]
    message = explain(first, [option_name(name := str(name)), *inside])
    is_count = int in annotations_in(model.model_fields[name].annotation) and name != "binning"
    if is_count or (_PLAIN_NUMBERS.fullmatch(name) and first["type"] == "float_parsing"):
        raise typer.BadParameter(message)
    raise InputError(message)


def _parameter(name: str, field: FieldInfo, option: Option) -> inspect.Parameter:
    parts = [*field.metadata, *annotations_in(field.annotation)]
    spelling = option_name(name)
    kind: Any = list[str] if option.repeatable else str
    metavar = option.metavar or next((part.metavar for part in parts if isinstance(part, Text)), None)
    if bool in parts:
        kind, spelling = bool, f"{spelling}/--no-{spelling[2:]}" if option.negatable else spelling
    elif Path in parts:
        kind, metavar = Path, metavar or "FILE"
    elif metavar is None:
        kind = next((part for part in parts if get_origin(part) is Literal), kind)
        metavar = "TEXT" if kind is str else None
    if option.none:
        metavar = f"{metavar}|{option.none}"
    shown = typer.Option(
        *option.spellings or [spelling], metavar=metavar, help=field.description, case_sensitive=False
    )
    parameter = inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[kind | None, shown]
    )
    return parameter if field.is_required() else parameter.replace(default=None)


class Search(Model):
    since: Annotated[str | None, Option(metavar="DATE")] = None
    """Only runs from this date or time on: 2026-03-14 or 2026-03-14T15:30."""
    until: Annotated[str | None, Option(metavar="DATE")] = None
    """Only runs up to this time, or up to the end of this date."""
    sample: Annotated[str | None, Option(metavar="NAME")] = None
    """Only this sample; * and ? are wildcards."""
    plan: Annotated[str | None, Option(metavar="NAME")] = None
    """Only this plan; * and ? are wildcards."""
    where: Annotated[list[str] | None, Option(metavar="KEY=VALUE", repeatable=True)] = None
    """Only runs with this metadata: gas=argon, a range like energy=20:50, or file=Cu*. May be repeated."""

    def among(self, search: Callable[..., Any]) -> list[Any]:
        """Return the runs that match, from the function that searches a store or another source."""
        from ..store.search import runs_where

        return runs_where(search(**self.model_dump(exclude={"where"})), self.where or ())


class OpticsOptions(FrameOptions):
    variance_per_count: v.NonNegative | None = None
    """How much a pixel's variance grows with each count of light. Give --read-noise too."""
    read_noise: v.Positive | None = None
    """The camera's read noise, in counts rms."""

    def settings(self) -> dict[str, Any]:
        given = self.given()
        if "pixel_size" in given and given.keys() & {"pixel_pitch", "magnification"}:
            raise InputError(
                "--pixel-size is measured at the plume, so it excludes --pixel-pitch and --magnification."
            )
        noise = {name: given.pop(name) for name in ("variance_per_count", "read_noise") if name in given}
        if len(noise) == 1:
            raise InputError("--variance-per-count and --read-noise must be given together.")
        return given | ({"noise": noise} if noise else {})


class CalibrationOptions(Model):
    calibration: Annotated[v.Files | None, Option(none="none")] = None
    """The .npz files that libs-bluesky calibrate wrote, one for each window. They replace those of the run or the
    instrument."""


class LineOptions(LineFitOptions):
    """Those that a single spectrum takes."""

    lines: Annotated[str | None, Option(metavar="ELEMENT|FILE")] = None
    """The lines of the Boltzmann plot: an element like Ti or "Ti II", or a table. Default: Cu."""
    species: Annotated[str | None, Option(metavar="NAME")] = None
    """The species to use from the table in --lines, like "Fe I". Fe means Fe I and Fe II."""
    elements: Annotated[str | None, Option(metavar="SYMBOL,...|none")] = None
    """The sample's elements, like Cu,Zn. Their lines are fitted together, in place of --lines, and give the
    composition."""
    gas: Annotated[str | None, Option(metavar="SYMBOL,...|none")] = None
    """Other elements that emit, like Ar,H. They are fitted too, but are not part of the composition."""
    stark: Annotated[list[str] | None, Option(metavar="LINE:WIDTH[:EXPONENT]", repeatable=True)] = None
    """A line's full Stark width at 1e17 cm^-3, like 515.324nm:0.19nm or H-alpha:0.549nm. May be repeated."""
    response: Annotated[str | None, Option(metavar="FILE|none")] = None
    """The spectral response: a table of wavelength and sensitivity."""
    response_per: Literal["photon", "energy", "count"] | None = None
    """Whether --response lists counts per photon, counts per energy, or energy per count. With no --response, energy
    says that the spectra are proportional to energy already."""

    def settings(self, mark: str | None = None) -> dict[str, Any]:
        """Return the options given, as keywords of ``LiveReconstruction``. Files are read now.

        ``mark`` is the frames' ``--decimal``. It also serves for these files, where they leave theirs open.
        """
        from ..formats.line_lists import named_set, read_lines
        from ..formats.responses import read_response
        from ..processing.corrections import PER_ENERGY

        given = super().settings()
        decimal: Any = DECIMAL_MARKS[given.pop("decimal", mark)]
        species, per = given.pop("species", None), given.pop("response_per", None)
        if self.lines is not None and not named_set(self.lines):
            given["lines"] = read_lines(self.lines, species=species, decimal=decimal)
        elif species is not None:
            raise InputError("--species goes with --lines FILE.")
        if self.response is not None and (self.response.lower() != "none" or Path(self.response).exists()):
            given["response"] = read_response(self.response, per=per, decimal=decimal)
        elif per == "count":
            raise InputError("--response-per count goes with --response FILE.")
        elif per or self.response:
            given["response"] = PER_ENERGY if per == "energy" else None
        if stark := given.pop("stark", None):
            given["stark_lines"] = [_stark_line(text) for text in stark if text.lower() != "none"]
        return given


class AnalysisOptions(LineOptions, FitOptions, OpticsOptions, StackOptions, PlumeOptions, SolverOptions):
    """How frames are reconstructed, and how their lines are fitted."""


class RunAnalysisOptions(AnalysisOptions):
    """The same for commands that read no files of frames, and so have no ``--decimal`` of their own."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of --lines and --response, if it cannot be seen from their numbers."""


def _stark_line(text: str) -> Any:
    from ..diagnostics import H_ALPHA, H_BETA, Line

    name, *parts = text.split(":")
    if len(parts) not in (1, 2):
        raise InputError(
            f"--stark {text!r} is not LINE:WIDTH; write it like 515.324nm:0.19nm or H-alpha:0.549nm."
        )
    hydrogen = {"halpha": H_ALPHA, "hα": H_ALPHA, "hbeta": H_BETA, "hβ": H_BETA}
    line = hydrogen.get("".join(filter(str.isalpha, name.lower())))
    if line is None:
        wavelength = parse_wavelength(name)
        # So that hydrogen keeps its exponent however it is named.
        line = next((h for h in hydrogen.values() if abs(h.wavelength - wavelength) < 0.2), Line(wavelength))
    exponent = parse_number(parts[1], "--stark") if len(parts) == 2 else line.stark_exponent
    return replace(line, stark_width=parse_wavelength(parts[0]), stark_exponent=exponent)


def run_settings(analysis: AnalysisOptions, *others: Model, mark: str | None = None) -> dict[str, Any]:
    """Return the settings of all these options, checked, with their files read, in a form that JSON can carry."""
    from ..processing.settings import Settings

    return Settings.of(analysis.settings(mark), *(each.settings() for each in others)).keywords()


_RESERVED = {"uid", "time", "scan_id", "raw_uid", "hints", "plan_args", "num_points", "detectors", "versions"}
# Bluesky's schema, or a search, needs these as text.
_TEXT = {"sample", "owner", "group", "project", "data_session", "plan_name"}
# JSON's grammar leaves a serial number such as 007 as text.
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][-+]?\d{1,2})?", re.ASCII)


def parse_metadata(pairs: Iterable[str] | None, sample: str | None = None) -> dict[str, Any]:
    """Return ``KEY=VALUE`` pairs as a dictionary. Plain numbers become numbers, except a sample's name."""
    metadata: dict[str, Any] = {}
    for pair in [*(pairs or ()), *([] if sample is None else [f"sample={sample}"])]:
        key, equals, value = pair.partition("=")
        key = key.strip()
        if not equals or not key:
            raise InputError(f"--md takes KEY=VALUE, such as sample=copper, not {pair!r}.")
        if "." in key or "/" in key:
            raise InputError(f"Bluesky allows no '.' or '/' in the metadata key {key!r}.")
        if key in _RESERVED:
            raise InputError(f"The metadata key {key!r} is set by the program; choose another name.")
        if key in metadata:
            raise InputError(f"--md gives {key!r} twice.")
        metadata[key] = json.loads(value) if key not in _TEXT and _NUMBER.fullmatch(value) else value
    return metadata

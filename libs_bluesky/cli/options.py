"""The options that several commands share, and how a model's fields become a command's options."""

import inspect
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin, get_type_hints

import typer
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
from ..options.values import Model, Option, Text, annotations_in, options_of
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
SampleOption = Annotated[str | None, typer.Option("--sample", metavar="NAME", help="What is ablated.")]
MetadataOption = Annotated[
    list[str] | None, typer.Option("--md", metavar="KEY=VALUE", help="Metadata of the run; repeatable.")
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
    for model in models.values():
        for name, option in options_of(model).items():
            parameters.append(_parameter(name, model.model_fields[name], option))

    def expanded(**typed: Any) -> Any:
        built = {}
        for name, model in models.items():
            given = {field: text for field in options_of(model) if (text := typed.pop(field)) is not None}
            built[name] = model.read(given, option_name)
        return command(**typed, **built)

    expanded.__doc__ = command.__doc__
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return expanded


def _parameter(name: str, field: FieldInfo, option: Option) -> inspect.Parameter:
    parts = [*field.metadata, *annotations_in(field.annotation)]
    spelling = option_name(name)
    kind: Any = list[str] if option.repeatable else str
    metavar = option.metavar or next((part.metavar for part in parts if isinstance(part, Text)), None)
    if bool in parts:
        kind, spelling = bool, f"{spelling}/--no-{spelling[2:]}"
    elif Path in parts:
        kind, metavar = Path, metavar or "FILE"
    elif metavar is None:
        kind = next((part for part in parts if get_origin(part) is Literal), kind)
        metavar = "TEXT" if kind is str else None
    if option.none:
        metavar = f"{metavar}|{option.none}"
    shown = typer.Option(
        *option.spellings or [spelling], metavar=metavar, help=option.help, case_sensitive=False
    )
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, keyword, default=None, annotation=Annotated[kind | None, shown])


class Search(Model):
    since: Annotated[
        str | None, Option("Only runs from then on: 2026-03-14 or 2026-03-14T15:30.", metavar="DATE")
    ] = None
    until: Annotated[str | None, Option("Only runs up to then; a date includes its day.", metavar="DATE")] = (
        None
    )
    sample: Annotated[str | None, Option("Only this sample; * and ? are wildcards.", metavar="NAME")] = None
    plan: Annotated[str | None, Option("Only this plan; * and ? are wildcards.", metavar="NAME")] = None
    where: Annotated[
        list[str] | None,
        Option(
            "Only runs with this metadata: gas=argon, a range like energy=20:50, or file=Cu*. Repeatable.",
            metavar="KEY=VALUE",
            repeatable=True,
        ),
    ] = None

    def among(self, search: Callable[..., Any]) -> list[Any]:
        """Return the runs that match, from the function that searches a store or another source."""
        from ..store.search import runs_where

        return runs_where(search(**self.model_dump(exclude={"where"})), self.where or ())


class ReconstructionOptions(StackOptions, PlumeOptions, SolverOptions):
    pass


class OpticsOptions(FrameOptions):
    variance_per_count: Annotated[
        v.NonNegative | None, Option("The camera's variance for each count of light; goes with --read-noise.")
    ] = None
    read_noise: Annotated[v.Positive | None, Option("The camera's read noise, in counts rms.")] = None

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
    calibration: Annotated[
        v.Files | None,
        Option(
            "From libs-bluesky calibrate: an .npz file for each window, in place of the run's or the instrument's.",
            none="none",
        ),
    ] = None


class LineOptions(LineFitOptions):
    """Those that a single spectrum takes."""

    lines: Annotated[
        str | None,
        Option(
            'The lines of the Boltzmann plot: an element like Ti or "Ti II", or a table. Default: Cu.',
            metavar="ELEMENT|FILE",
        ),
    ] = None
    species: Annotated[
        str | None,
        Option('Which species of the table in --lines, like "Fe I". Fe means Fe I and II.', metavar="NAME"),
    ] = None
    elements: Annotated[
        str | None,
        Option(
            "The sample's elements, like Cu,Zn. Their lines are fitted together, in place of --lines, and give the "
            "composition.",
            metavar="SYMBOL,...|none",
        ),
    ] = None
    gas: Annotated[
        str | None,
        Option("Other elements that emit, like Ar,H. They count in no fraction.", metavar="SYMBOL,...|none"),
    ] = None
    stark: Annotated[
        list[str] | None,
        Option(
            "A line's full Stark width at 1e17 cm^-3, like 515.324nm:0.19nm or H-alpha:0.549nm; repeatable.",
            metavar="LINE:WIDTH[:EXPONENT]",
            repeatable=True,
        ),
    ] = None
    response: Annotated[
        str | None,
        Option("The spectral response: a table of wavelength and sensitivity.", metavar="FILE|none"),
    ] = None
    response_per: Annotated[
        Literal["photon", "energy", "count"] | None,
        Option(
            "The unit of light in --response, or without it in the spectra. count: it lists energy per count."
        ),
    ] = None

    def settings(self, mark: str | None = None) -> dict[str, Any]:
        """Return the options given, as keywords of ``LiveReconstruction``. Files are read now.

        ``mark`` is the frames' ``--decimal``. It also serves for these files, where they leave theirs open.
        """
        from ..formats.line_lists import named_set, read_lines
        from ..formats.responses import read_response
        from ..processing.corrections import PER_ENERGY

        given = self.given()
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


class SpectraOptions(LineOptions, FitOptions):
    """For commands whose ``--decimal`` is that of the frames, which need not be that of these files."""


class DiagnosticsOptions(SpectraOptions):
    decimal: Annotated[
        Literal["point", "comma"] | None,
        Option("The decimal mark of --lines and --response, if those files leave it open."),
    ] = None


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


def run_settings(*models: Model, mark: str | None = None) -> dict[str, Any]:
    """Return the settings of all ``models``, checked, with their files read, in a form that JSON can carry."""
    from ..processing.settings import Settings

    given = (model.settings(mark) if isinstance(model, LineOptions) else model.settings() for model in models)
    return Settings.of(*given).keywords()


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

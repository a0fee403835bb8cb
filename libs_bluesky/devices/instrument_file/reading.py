"""Parses an instrument file, and says of each mistake where it is and how to mend it."""

import difflib
import logging
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_origin

from pydantic import ValidationError

from ...errors import InputError
from ...formats.maps import maps_in
from ...formats.sources import PathLike, blaming
from ...formats.text.dialect import read_text_and_encoding
from ...options.files import APERTURE_SIZES
from ...options.values import IN_A_FILE, Model, annotations_in, explain
from ...schema import CameraSetup, RecordedOptics
from ...tomography import Aperture, aperture_from_dict
from .sections import MOTORIZED_KINDS, InstrumentFile, SimulationFile

logger = logging.getLogger(__name__)

_MOST_CHARACTERS = 200_000
_MOST_PROBLEMS = 10
_SYNTAX_CURES = (
    (r"[“”„‘’]", 'Use straight quotes, ", not curly ones.'),
    (r'"[^"]*\\', "Put a path that has backslashes in single quotes."),
    (r"=\s*[-+]?\d+,\d", "Use a decimal point, not a comma."),
    (r"=\s*(?:True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b", "Write true or false."),
    (r"=\s*[-+]?(?:\.\d|\d+\.(?!\d))", "Put a digit on each side of the decimal point."),
    (r"=[\s\[]*[^\s\"'\[#][^\"'#]*(?:#|$)", 'Put text, and numbers with units, in quotes: "13 um".'),
    (r"^\s*(?:;|//)", "Begin a comment with #."),
)


def read_instrument_file(path: PathLike) -> InstrumentFile:
    """Return the file's sections, with quantities in the project's units."""
    if isinstance(file := read_rig_or_simulation(path), SimulationFile):
        raise InputError(f"{path} describes a simulation, so only `scan` and `calibrate` can scan with it.")
    return file


def read_rig_or_simulation(path: PathLike) -> InstrumentFile | SimulationFile:
    """As `read_instrument_file`, but the file may also be one with the single section [simulation]."""
    with blaming(path):
        text, encoding = read_text_and_encoding(path)
        sections = _parse(text)
        # The name goes into every run, and a file does not say which code page it is in.
        if encoding == "cp1252" and not (name := str(sections.get("name", ""))).isascii():
            advice = "If that is wrong, save it as UTF-8."
            logger.warning("%s is not UTF-8, so its name was read as %r. %s", path, name, advice)
        kind = SimulationFile if "simulation" in sections else InstrumentFile
        try:
            return kind.model_validate(sections, context=IN_A_FILE)
        except ValidationError as error:
            # A misspelt key also leaves the right one missing, so it is told first.
            found = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
            problems = list(dict.fromkeys(_explain(each) for each in found[:_MOST_PROBLEMS]))
        if len(problems) > 1:
            problems.insert(0, "it has several mistakes:")
        raise InputError("\n  ".join(problems))


def _parse(text: str) -> dict[str, Any]:
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"it is no instrument file: those have at most {_MOST_CHARACTERS:,} characters.")
    # Text pasted from a web page or a word processor has spaces that TOML does not know.
    text = re.sub(r"[\u00a0\u2009\u202f]", " ", text).replace("\u200b", "")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("it is no instrument file: its lists are nested too deeply.") from None
    except ValueError as error:
        problem = str(error)
    place = re.search(r"line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
    cure = next((cure for pattern, cure in _SYNTAX_CURES if re.search(pattern, line)), "")
    if re.search("overwrite|twice", problem):
        cure = "It is given twice; remove one."
    raise InputError(f"it is not valid TOML: {problem}. {cure}".strip() + (f"\n  {line}" if line else ""))


def _explain(error: Any) -> str:
    """Add to the usual wording where a key belongs."""
    place = error["loc"]
    names = [part for part in place if isinstance(part, str)]
    section = ".".join(names[:-1])
    if error["type"] == "extra_forbidden":
        return f"{'.'.join(names)} is not a known key. {_meant(names)}"
    if error["type"] == "missing" and isinstance(place[-1], str):
        if not section:
            return f"the section [{names[0]}] is missing; add it."
        return f"{section}.{names[-1]} is missing; add it under [{section}]."
    return explain(error, place)


def _meant(names: list[str]) -> str:
    section = ".".join("N" if name.isdecimal() else name for name in names[:-1])
    known = dict(_keys(SimulationFile if names[0] == "simulation" else InstrumentFile, ""))
    homes = [f"[{home}]" if home else "the file's first lines" for home in known if names[-1] in known[home]]
    if homes:
        return f"It belongs under {' or '.join(homes)}."
    here = known.get(section, [])
    if close := difflib.get_close_matches(names[-1].lower(), here, 1):
        return f"Did you mean {close[0]}?"
    return f"Known here: {', '.join(here)}."


def _keys(section: type[Model], path: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the dotted name and the keys of ``section``, and of each section inside it."""
    yield path, list(section.model_fields)
    for name, field in section.model_fields.items():
        numbered = ".N" if get_origin(field.annotation) is dict else ""
        for inner in annotations_in(field.annotation):
            if isinstance(inner, type) and issubclass(inner, Model):
                yield from _keys(inner, f"{path}.{name}{numbered}".lstrip("."))


@dataclass(frozen=True)
class RigOptics:
    """The optics of a rig. None means that the file does not say.

    Attributes
    ----------
    setup
        Its ``model_fields_set`` names what the file gave.
    aperture
        The geometry of a fixed aperture.
    motorized
        Whether the aperture moves, so that the file cannot know its size.
    instrument_width
        In nm, if all gratings share it.
    flat
        The file that holds the flat field.
    calibrations
        The files of the calibrations.
    windows
        For each centre wavelength, the pairs of pixel and wavelength that the file gives.
    """

    setup: CameraSetup
    aperture: Aperture | None
    motorized: bool
    focal_length: float | None
    acceptance_f_number: float | None
    instrument_width: float | None
    flat: Path | None
    calibrations: list[Path]
    windows: dict[float, list[tuple[float, float]]]


def load_optics(path: PathLike) -> RigOptics:
    """Read the optics from an instrument file, which need name no driver. Nothing is connected."""
    with blaming(path):
        return optics_of(read_instrument_file(path), Path(path).parent)


def optics_of(file: InstrumentFile, folder: Path) -> RigOptics:
    gratings = file.spectrometer.gratings.values() if file.spectrometer else []
    widths = {grating.instrument_width for grating in gratings}
    return RigOptics(
        setup=_setup(file, folder),
        aperture=_fixed_aperture(file),
        motorized=file.aperture is not None and file.aperture.kind in MOTORIZED_KINDS,
        focal_length=file.optics.focal_length,
        acceptance_f_number=file.optics.acceptance_f_number,
        instrument_width=widths.pop() if len(widths) == 1 else None,
        flat=None if file.camera.flat is None else folder / Path(file.camera.flat).expanduser(),
        calibrations=[folder / Path(name).expanduser() for name in file.camera.calibration or ()],
        windows={window.center: window.points for grating in gratings for window in grating.windows or ()},
    )


def _setup(file: InstrumentFile, folder: Path) -> CameraSetup:
    given: dict[str, Any] = file.camera.given() | file.optics.given()
    given |= {name: value for name, value in file.given().items() if name in ("orientation", "noise")}
    if defaults := file.reconstruction.given():
        given["reconstruction"] = defaults
    if table := file.table.given():
        given["table"] = _table(table, folder)
    if file.spectrometer is not None:
        given["rows"] = "wavelength"
    return CameraSetup(**{key: given[key] for key in CameraSetup.model_fields if key in given})


def _table(keys: dict[str, Any], folder: Path) -> RecordedOptics:
    try:
        return RecordedOptics().changed(keys | maps_in(keys, folder))
    except InputError as error:
        raise InputError("table: " + re.sub(r"`(\w+)=`", r"\1", str(error))) from None


def _fixed_aperture(file: InstrumentFile) -> Aperture | None:
    section = file.aperture
    if section is None or section.kind not in APERTURE_SIZES:
        return None
    example = (
        '[["-9 mm", "0 mm"], ["9 mm", "0 mm"], ["0 mm", "5 mm"]]' if section.kind == "polygon" else '"5 mm"'
    )
    sizes = {key: section.need("aperture", key, example) for key in APERTURE_SIZES[section.kind]}
    lens = {"focal_length": file.optics.focal_length, "acceptance_f_number": file.optics.acceptance_f_number}
    try:
        return aperture_from_dict(
            {"shape": section.kind.capitalize(), "offset": section.offset, **lens, **sizes}
        )
    except InputError as error:
        raise InputError(f"aperture: {error}") from None

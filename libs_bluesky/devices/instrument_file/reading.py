"""Parses an instrument file, and says of each mistake where it is and how to mend it."""

import difflib
import logging
import re
import tomllib
from collections.abc import Iterator
from typing import Any, get_origin

from pydantic import ValidationError

from ...errors import InputError
from ...formats.sources import PathLike, blaming
from ...formats.text.decoding import read_text_and_encoding
from ...options.values import IN_A_FILE, Model, annotations_in, explain
from .tables import InstrumentFile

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
    with blaming(path):
        text, encoding = read_text_and_encoding(path)
        sections = _parse(text)
        # The name goes into every run, and a file does not say which code page it is in.
        if encoding == "cp1252" and not (name := str(sections.get("name", ""))).isascii():
            advice = "If that is wrong, save it as UTF-8."
            logger.warning("%s is not UTF-8, so its name was read as %r. %s", path, name, advice)
        try:
            return InstrumentFile.model_validate(sections, context=IN_A_FILE)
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
    known = dict(_keys(InstrumentFile, ""))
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

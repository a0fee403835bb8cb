"""The types of the options' values, and the one wording of what is wrong with a value.

A quantity is given as a number in the project's unit (mm, ns or nm), or as text with any unit: ``"13 um"``.
"""

import base64
import os
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
)
from pydantic_core import core_schema

from ..errors import InputError
from ..units import parse_delays, parse_length, parse_time, parse_wavelength, split_list

RECORDED = "recorded"
"""As an option's value: use what the run recorded."""

IN_A_FILE = "instrument file"
"""The validation context in which a quantity must carry its unit."""


class Model(BaseModel):
    """A frozen set of options. The docstring below a field is its help, and must make sense when read alone."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, use_attribute_docstrings=True)

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """Return the model, or raise an ``InputError`` that names the first wrong keyword."""
        try:
            return cls.model_validate(keywords)
        except ValidationError as error:
            first = error.errors()[0]
        raise InputError(explain(first, first["loc"]))

    def given(self) -> dict[str, Any]:
        """Return the options that were given."""
        return {name: value for name, value in self if name in self.model_fields_set}

    def settings(self) -> dict[str, Any]:
        """Return the options that were given as keywords of ``LiveReconstruction``, where those differ."""
        return self.given()


@dataclass(frozen=True)
class Option:
    """Annotates a field with what the command line and the instrument file need to know of it.

    Attributes
    ----------
    section
        The section of an instrument file that has this option as a key. None: no key.
    spellings
        On the command line, if not just the keyword with dashes. None: it is no command option.
    metavar
        What the help calls a value, if not that of its type's `Text`.
    none
        The word that stands for None in text. ``"auto"`` means: find the value. ``"none"`` means: remove
        what the run recorded. Such an option also takes `RECORDED`, which undoes an earlier change.
    repeatable
        Whether the command option may be given several times. The field then gets a list of texts.
    negatable
        Whether the command line has ``--no-name`` beside the switch ``--name``.
    """

    section: str | None = None
    spellings: tuple[str, ...] | None = ()
    metavar: str | None = None
    none: str | None = None
    repeatable: bool = False
    negatable: bool = True

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_wrap_validator_function(self._read, handler(source))

    def _read(self, value: Any, validate: Callable[[Any], Any]) -> Any:
        word = value.strip().lower() if isinstance(value, str) else ""
        if word == RECORDED and self.none == "none":
            return RECORDED
        return None if word == self.none else validate(value)


@dataclass(frozen=True)
class Text:
    """Annotates a type with how its value is read from text.

    Attributes
    ----------
    metavar
        What the help calls such a value.
    parse
        Returns the value, or raises an ``InputError``. The type's own checks follow.
    example
        Of a quantity with its unit. An instrument file that gives a bare number is refused, and shown this.
    """

    metavar: str
    parse: Callable[[str], Any] = str
    example: str | None = None

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.with_info_before_validator_function(self._read, handler(source))

    def _read(self, value: Any, info: Any) -> Any:
        if isinstance(value, str):
            return self.parse(value)
        if self.example and info.context == IN_A_FILE:
            raise InputError(f'it needs a number and its unit, in quotes; write it like "{self.example}".')
        value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's numbers and arrays
        # Pydantic would read True as 1. As a word, it is refused.
        return str(value) if isinstance(value, bool) else value


def annotations_in(kind: Any) -> Iterator[Any]:
    """Yield a type, and each type and annotation inside it, from the outside in."""
    yield kind
    for part in reversed(get_args(kind)):
        yield from annotations_in(part)


def options_of(model: type[BaseModel]) -> dict[str, Option]:
    """Return the `Option` of each field."""
    return {
        name: next((each for each in field.metadata if isinstance(each, Option)), Option())
        for name, field in model.model_fields.items()
    }


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def validate(kind: Any, value: Any) -> Any:
    """Return ``value`` as the type ``kind``. For use inside a validator; elsewhere, use `check`."""
    return _adapter(kind).validate_python(value)


def check(kind: Any, value: Any, name: str) -> Any:
    """Return ``value`` as the type ``kind``, or raise an ``InputError`` that calls it ``name``."""
    try:
        return validate(kind, value)
    except ValidationError as error:
        first = error.errors()[0]
    raise InputError(explain(first, [name, *first["loc"]]))


def check_attributes(owner: object, *models: type[Model]) -> None:
    """Check and convert each attribute of a frozen dataclass that one of ``models`` has as a field."""
    for model in models:
        for name, value in model.of(**{name: getattr(owner, name) for name in model.model_fields}):
            object.__setattr__(owner, name, value)


_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
# By the first word of pydantic's name for the error.
_WANTED = {
    "bool": "true or false",
    "float": "a finite number",
    "finite": "a finite number",
    "int": "a whole number",
    "string": "text, in quotes",
    "list": "a list, in square brackets",
    "tuple": "a list, in square brackets",
    "dict": "a section with keys and values",
    "model": "a section with keys and values",
}


def explain(error: Any, place: Sequence[str | int]) -> str:
    """Put one of pydantic's errors in plain words. ``place`` leads to the value, by keys and list indices."""
    kind, context = error["type"], error.get("ctx", {})
    key = ".".join(part for part in place if isinstance(part, str) and part != "[key]")
    name = key + "".join(f", item {part + 1}," for part in place if isinstance(part, int))
    if kind == "value_error":
        cause = str(context["error"])
        names_itself = not key or cause.startswith((key, f"`{key}="))
        return cause if names_itself else f"{name.rstrip(',')}: {cause}"
    if kind == "missing":
        return f"{key} is missing." if name == key else f"{key} needs more values."
    for side, words in _BOUNDS.items():
        if side in context:
            return f"{name} must be {words} {format(context[side], 'g') if context[side] else 'zero'}."
    wanted = context.get("expected") or _WANTED.get(kind.partition("_")[0])
    if wanted and "short" not in kind and "long" not in kind:
        return f"{name} must be {wanted}, not {error['input']!r:.60}."
    return f"{name}: {error['msg'].replace(' after validation', '').replace('Tuple', 'List')}."


def packed(array: Any) -> dict[str, Any]:
    """Return a 2-D array as JSON can carry it: little-endian float32, compressed, in base 64."""
    data = zlib.compress(array.astype("<f4").tobytes())
    return {"shape": list(array.shape), "float32": base64.b64encode(data).decode()}


def unpacked(value: dict[str, Any]) -> Any:
    """Return the array that `packed` made ``value`` of."""
    import numpy as np

    return np.frombuffer(zlib.decompress(base64.b64decode(value["float32"])), "<f4").reshape(value["shape"])


def _map(value: Any) -> Any:
    import numpy as np

    if isinstance(value, str | os.PathLike):
        return Path(value)
    try:
        array = unpacked(value) if isinstance(value, dict) else np.atleast_2d(np.asarray(value, "<f4"))
    except (KeyError, TypeError, ValueError, zlib.error):
        array = np.empty(0)
    if array.ndim != 2 or not array.size or not np.isfinite(array).all():
        raise InputError("it must be a 2-D array of finite numbers, or a file of one.")
    return value if isinstance(value, dict) else packed(array)


def _listed(value: Any) -> Any:
    return value if isinstance(value, str | list | tuple) else [value]


def _file_names(text: str) -> list[str]:
    return [text] if Path(text).is_file() else [name.strip() for name in text.split(",") if name.strip()]


def _without_f(text: str) -> str:
    return re.sub(r"^\s*[fF]\s*/", "", text)


def _rows_and_columns(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"(\d{1,5})(?:\s*[x×,]\s*(\d{1,5}))?", text.strip().lower())
    if match is None:
        raise InputError(f"it takes a whole number or two, like 4x1, not {text!r}.")
    return match[1], match[2] or match[1]


def _millimetres(value: Any) -> Any:
    """Read text as a length in any unit, and a bare number as mm."""
    return parse_length(value) if isinstance(value, str) and value.strip()[-1:].isalpha() else value


def _three_lengths(text: str) -> list[str]:
    if len(parts := text.replace("−", "-").split(",")) != 3:
        raise InputError(f"it takes three numbers in mm, like -269,-177,332, not {text!r}.")
    return parts


def _pairs(text: str) -> list[list[str]]:
    pairs = [pair.split(":") for pair in text.split(",")]
    if {len(pair) for pair in pairs} != {2}:
        raise InputError(f"it takes pairs like 515nm:2.6mm,656nm:5.1mm, not {text!r}.")
    return pairs


_Finite = Annotated[float, Field(allow_inf_nan=False)]
_Coefficient = Annotated[_Finite, BeforeValidator(_millimetres)]

Switch = Annotated[bool, Option(negatable=False)]
Number = Annotated[_Finite, Text("NUMBER")]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
# Checks of a caller's number, each given the value and what to call it.
finite, positive = partial(check, Number), partial(check, Positive)
Fraction = Annotated[Number, Field(ge=0, le=1)]
FNumber = Annotated[_Finite, Field(gt=0), Text("N", _without_f)]
Row = Annotated[Number, Field(ge=-1e6, le=1e6)]
RowError = Annotated[Number, Field(ge=0, le=1e3)]
Whole = Annotated[int, Text("N")]
Count = Annotated[Whole, Field(gt=0)]
Counts = Annotated[
    list[Annotated[Count, Field(le=2**31)]], Text("N,...", split_list), BeforeValidator(_listed)
]
Binning = Annotated[tuple[Count, Count], Text("ROWSxCOLUMNS", _rows_and_columns)]

Position = Annotated[_Finite, Text("LENGTH", parse_length, "25 mm")]
Width = Annotated[Position, Field(ge=0)]
Length = Annotated[Position, Field(gt=0)]
Time = Annotated[_Finite, Text("TIME", parse_time, "500 ns")]
Duration = Annotated[Time, Field(gt=0)]
Times = Annotated[list[float], Text("LIST", parse_delays)]
Wavelength = Annotated[_Finite, Field(ge=0), Text("WAVELENGTH", parse_wavelength, "656.3 nm")]
Wavelengths = Annotated[list[Wavelength], Text("WAVELENGTH,...", split_list)]
Files = Annotated[list[str], Field(min_length=1), Text("FILE,...", _file_names), BeforeValidator(_listed)]
Aberration = Annotated[tuple[_Coefficient, _Coefficient, _Coefficient], Text("A,B,C", _three_lengths)]
ByWavelength = Annotated[
    tuple[tuple[Wavelength, Position], ...], Field(min_length=1), Text("WAVELENGTH:LENGTH,...", _pairs)
]

Map = Annotated[dict[str, Any], PlainValidator(_map)]
"""A 2-D array, held `packed`; or the ``Path`` of a file that is still to be read."""

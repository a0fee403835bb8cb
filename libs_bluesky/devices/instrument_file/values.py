"""The types of value that only an instrument file has: EPICS names, addresses, seconds and angles."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from ...errors import InputError
from ...options.values import Position, Text, Wavelength
from ...units import parse_length, parse_quantity, parse_time, parse_wavelength

_TAKEN = re.compile(
    r"(iccd|aperture|spectrometer|shutter)(_.*)?|sample(_[xy].*|_spot|_shot)?|slit_height|step_positions|time|seq_num|uid"
)


def between(lowest: float, highest: float, unit: str) -> AfterValidator:
    """Return bounds whose message names their unit, as the file may have used another."""

    def check(value: float) -> float:
        if not lowest <= value <= highest:
            raise InputError(f"it must lie between {lowest:g} and {highest:g} {unit}.")
        return value

    return AfterValidator(check)


def _parse_angle(text: str) -> float:
    return parse_quantity(text.replace("°", "deg"), "deg", kind="angle", example="30deg")


def _parse_dispersion(text: str) -> float:
    wavelength, _, per = text.partition("/")
    if not per.strip().isalpha() or "pix" in per or "px" in per:
        raise InputError(f'{text!r} is not a dispersion; write it like "2.7 nm/mm".')
    return parse_wavelength(wavelength) / parse_length(f"1 {per.strip()}")


def _record_name(name: str) -> str:
    if "$(" in name or "${" in name:
        raise InputError("replace its macros with their values.")
    if not re.fullmatch(r"[A-Za-z0-9_\-+:\[\]<>;{}]{1,60}", name):
        raise InputError(
            f"{name!r} cannot be part of a record's name. Leave out spaces and any field, such as .VAL."
        )
    return name


def _record_or_field(name: str) -> str:
    _record_name(re.sub(r"\.[A-Z][A-Z0-9]{0,3}$", "", name))
    return name


def _address(text: str) -> str:
    match = re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.\-]*(?::([0-9]{1,5}))?", text)
    if match is None or (match[1] and not 0 < int(match[1]) < 65536):
        raise InputError(f'{text!r} is not one address; write it like "192.0.2.7" or "camera-pc:5064".')
    return text


def _path(text: str) -> str:
    if re.search(r"[\x00-\x1f]", text):
        raise InputError("a backslash in double quotes begins an escape; put the path in single quotes.")
    return text


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise InputError("give the lowest value first, and then the highest.")
    return pair


def _state(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str) or value == "":
        raise InputError('write a whole number, or the name of a choice in quotes, such as "Open".')
    return value


def _field_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise InputError("name it with up to 40 letters, digits and underscores, such as pulse_energy.")
    if _TAKEN.fullmatch(name):
        raise InputError("that name is kept for the rig's own fields; choose another.")
    return name


Lag = Annotated[float, Text("TIME", lambda text: parse_time(text) / 1e9, "5 s")]
Seconds = Annotated[Lag, Field(gt=0)]
Angle = Annotated[float, Text("ANGLE", _parse_angle, "30 deg"), between(-89.9, 89.9, "deg")]
Dispersion = Annotated[float, Text("DISPERSION", _parse_dispersion, "2.7 nm/mm"), Field(gt=0)]
Travel = Annotated[tuple[Position, Position], AfterValidator(_rising)]
WavelengthRange = Annotated[tuple[Wavelength, Wavelength], AfterValidator(_rising)]

RecordName = Annotated[str, AfterValidator(_record_name)]
RecordOrField = Annotated[str, AfterValidator(_record_or_field)]
Address = Annotated[str, AfterValidator(_address)]
FileName = Annotated[str, Field(min_length=1), AfterValidator(_path)]
State = Annotated[Any, BeforeValidator(_state)]
FieldName = Annotated[str, AfterValidator(_field_name)]

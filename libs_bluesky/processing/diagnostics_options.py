"""The options that say how temperature and electron density are found from spectra."""

import os
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import PlainValidator, ValidationInfo, model_validator

from ..diagnostics import Line, Response, SpectrumDiagnosis, diagnose_spectrum
from ..diagnostics.line_choice import chosen_lines
from ..diagnostics.lines import H_ALPHA, H_BETA, LINE_SETS, MAX_LISTED, with_stark_lines
from ..errors import InputError
from ..formats.element_lines import element, element_lines
from ..formats.line_lists import named_set, read_lines
from ..formats.responses import read_response
from ..options.settings import FitOptions


def _built(model: type, value: Any, name: str) -> Any:
    """Return ``value``, or the ``model`` whose fields it holds."""
    try:
        return value if isinstance(value, model) else model(**value)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{name} takes a {model.__name__}, not {reprlib.repr(value)}.") from None


def _lines(value: Any, info: ValidationInfo) -> Any:
    """A file is read at once, so that the stored setting holds its numbers and a replay needs no file."""
    name = str(info.field_name)
    if isinstance(value, str | os.PathLike):
        return (name == "lines" and isinstance(value, str) and named_set(value)) or read_lines(value)
    listed = list(value) if isinstance(value, Iterable) and not isinstance(value, Mapping) else None
    if listed is None or len(listed) > MAX_LISTED:
        raise InputError(f"{name} must be a list of at most {MAX_LISTED} lines, not {reprlib.repr(value)}.")
    return tuple(_built(Line, line, name) for line in listed)


def _symbols(value: Any, info: ValidationInfo) -> tuple[str, ...]:
    """Return the elements' symbols in a list, or in a text like ``"Cu,Zn"``. An unknown one is refused at once."""
    names = value.replace(",", " ").split() if isinstance(value, str) else value or ()
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"`{info.field_name}=` takes symbols like 'Cu,Zn', not {reprlib.repr(value)}.")
    return tuple(dict.fromkeys(element(name.capitalize()).symbol for name in names if name.lower() != "none"))


def _response(value: Any) -> Response:
    is_file = isinstance(value, str | os.PathLike)
    return read_response(value) if is_file else _built(Response, value, "response")


class DiagnosticsOptions(FitOptions):
    """Which lines are fitted, and through what spectral response."""

    lines: Annotated[str | tuple[Line, ...], PlainValidator(_lines)] = "Cu I"
    stark_lines: Annotated[tuple[Line, ...], PlainValidator(_lines)] = ()
    elements: Annotated[tuple[str, ...], PlainValidator(_symbols)] = ()
    gas: Annotated[tuple[str, ...], PlainValidator(_symbols)] = ()
    response: Annotated[Response, PlainValidator(_response)] | None = None

    @model_validator(mode="after")
    def _gas_goes_with_elements(self) -> Self:
        if self.gas and not self.elements:
            raise InputError("`gas=` names what emits beside the sample's elements, so it needs `elements=`.")
        if both := [name for name in self.gas if name in self.elements]:
            raise InputError(f"{both[0]} is in both `elements=` and `gas=`. Name it in one of them.")
        return self

    @property
    def chooses_lines(self) -> bool:
        """Whether the lines are chosen for each window, from all of an element's."""
        return isinstance(self.lines, str) and self.lines not in LINE_SETS and not self.elements

    def spectral_lines(
        self, wavelengths: Any = (), instrument_width: float | None = None
    ) -> tuple[Line, ...]:
        """Return the lines to fit. A Stark line lends its width to a listed one at the same wavelength.

        An element's lines are chosen for the window's ``wavelengths`` and ``instrument_width``, in nm.
        """
        listed = LINE_SETS.get(self.lines, self.lines) if isinstance(self.lines, str) else self.lines
        if isinstance(listed, str):
            listed = element_lines(listed).in_window(wavelengths, instrument_width)
        return with_stark_lines(with_stark_lines(listed, (H_ALPHA, H_BETA), keep=True), self.stark_lines)

    def diagnose(
        self, wavelengths: Any, counts: Any, recorded_width: float | None, electron_density: float | None
    ) -> SpectrumDiagnosis:
        """Return `diagnose_spectrum` of one spectrum, with these options."""
        width = recorded_width if self.instrument_width is None else self.instrument_width
        found = diagnose_spectrum(
            wavelengths,
            counts,
            self.spectral_lines(wavelengths, width),
            self_absorption=self.self_absorption,
            electron_density=electron_density,
            elements=list(map(element, self.elements)),
            gas=list(map(element, self.gas)),
            instrument_width=width,
            response=self.response,
            tolerance=self.wavelength_tolerance,
        )
        chosen = [chosen_lines(str(self.lines), found.fits.lines)] if self.chooses_lines else []
        return replace(found, notes=(*chosen, *found.notes))

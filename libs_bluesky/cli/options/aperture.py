"""Options that describe an aperture."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError
from ...units import parse_length
from .groups import OptionGroup, option_name
from .values import parse_f_number, parse_list

if TYPE_CHECKING:
    from ...tomography import Aperture


class Shape(StrEnum):
    NONE = "none"
    CIRCULAR = "circular"
    RECTANGULAR = "rectangular"
    HYPERBOLIC = "hyperbolic"
    POLYGON = "polygon"


_SIZES = {
    Shape.CIRCULAR: ("radius",),
    Shape.RECTANGULAR: ("half_width", "half_height"),
    Shape.HYPERBOLIC: ("half_width", "half_height"),
    Shape.POLYGON: ("vertices",),
}


def _length(help: str) -> Any:
    return typer.Option(metavar="LENGTH", help=help)


@dataclass(frozen=True)
class ApertureOptions(OptionGroup):
    shape: Annotated[
        Shape | None,
        typer.Option(
            "--aperture", "--shape", case_sensitive=False, help="The aperture's shape; none: parallel rays."
        ),
    ] = None
    f_number: Annotated[str | None, typer.Option(metavar="N", help="A round aperture of f/N.")] = None
    focal_length: Annotated[str | None, _length("Of the lens in whose focal plane the aperture lies.")] = None
    radius: Annotated[str | None, _length("Of a circular aperture.")] = None
    half_width: Annotated[str | None, _length("Of a rectangular or hyperbolic one, across the plume.")] = None
    half_height: Annotated[str | None, _length("Likewise, along the plume's axis.")] = None
    vertices: Annotated[
        str | None, typer.Option(metavar="U,V;U,V;...", help="Of a polygon: '-9mm,0mm;9mm,0mm;0mm,5mm'.")
    ] = None
    offset: Annotated[
        str | None, typer.Option(metavar="U,V", help="Of the aperture from the optical axis: 1mm,0mm.")
    ] = None
    acceptance: Annotated[
        str | None, typer.Option(metavar="N", help="Clip it to the f/N cone of the lens or spectrometer.")
    ] = None

    def settings(self) -> dict[str, Any]:
        """Return ``{"aperture": ...}``, or nothing if no aperture option was given."""
        return {"aperture": self.build()} if self.typed() else {}

    def build(self) -> "Aperture | None":
        """Return the aperture described; None for ``--aperture none`` or when no option was given."""
        from ...tomography import aperture_from_dict

        typed = self.typed()
        if not typed:
            return None
        shape = typed.pop("shape", None) or self._implied_shape()
        if shape is Shape.NONE:
            _refuse_leftovers(typed, "--aperture none")
            return None

        description: dict[str, Any] = {"shape": shape.capitalize()}
        if shape is Shape.CIRCULAR and "f_number" in typed:
            if "offset" in typed and "focal_length" not in typed:
                raise InputError("--offset needs --focal-length, since it acts through their ratio.")
            # Only the ratio of radius to focal length matters.
            focal_length = parse_length(typed.pop("focal_length", "100mm"))
            radius = focal_length / (2 * parse_f_number(typed.pop("f_number")))
            description |= {"focal_length": focal_length, "radius": radius}
            chosen = "--f-number"
        else:
            needed = ("focal_length", *_SIZES[shape])
            if missing := [option_name(name) for name in needed if name not in typed]:
                raise InputError(f"A {shape} aperture needs {' and '.join(missing)}.")
            for name in needed:
                description[name] = (_parse_points if name == "vertices" else parse_length)(typed.pop(name))
            chosen = f"a {shape} aperture"
        if "offset" in typed:
            description["offset"] = _parse_point(typed.pop("offset"))
        if "acceptance" in typed:
            description["acceptance_f_number"] = parse_f_number(typed.pop("acceptance"))
        _refuse_leftovers(typed, chosen)
        return aperture_from_dict(description)

    def _implied_shape(self) -> Shape:
        if self.f_number is not None or self.radius is not None:
            return Shape.CIRCULAR
        if self.vertices is not None:
            return Shape.POLYGON
        raise InputError(
            "Name the aperture: --f-number N, or --aperture circular, rectangular, hyperbolic or polygon."
        )


def _refuse_leftovers(typed: dict[str, Any], chosen: str) -> None:
    if typed:
        raise InputError(f"{' and '.join(map(option_name, typed))} cannot be used with {chosen}.")


def _parse_point(text: str) -> tuple[float, float]:
    if text.count(",") != 1:
        raise InputError(f"{text!r} is not a point of the aperture's plane; write it like 10mm,-5mm.")
    u, v = parse_list(text, parse_length)
    return u, v


def _parse_points(text: str) -> list[tuple[float, float]]:
    return [_parse_point(point) for point in text.strip().strip(";").split(";")]

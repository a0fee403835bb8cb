from typing import Annotated

import typer

from ...errors import InputError
from ...units import parse_length
from ..options import ApertureOptions
from ..options.values import parse_f_number
from ..terminal import result_json, result_table


def command(
    aperture: ApertureOptions,
    against: Annotated[
        str, typer.Option(metavar="N", help="Compare the light with that of an f/N cone.")
    ] = "5",
    plume_radius: Annotated[str, typer.Option(metavar="LENGTH", help="For the axial resolution.")] = "1mm",
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Work out an aperture's throughput, light gain and axial resolution."""
    opening = aperture.build()
    if opening is None:
        raise InputError(
            "Describe an aperture, such as --f-number 1, or "
            "--aperture hyperbolic --focal-length 100mm --half-width 100mm --half-height 5mm."
        )
    f_number, radius = parse_f_number(against), parse_length(plume_radius)
    gain, resolution = opening.light_gain(f_number), opening.axial_resolution(radius)
    if as_json:
        result_json(
            {
                "aperture": opening.to_dict(),
                "throughput_sr": opening.throughput,
                "light_gain": gain,
                "against_f_number": f_number,
                "axial_resolution_mm": resolution,
                "plume_radius_mm": radius,
            }
        )
        return
    result_table(
        [
            ("Throughput", f"{opening.throughput:.4g} sr"),
            ("Light gain", f"{gain:.3g} times f/{f_number:g}"),
            ("Axial resolution", f"{resolution:.3g} mm row by row, for a plume of radius {radius:g} mm"),
        ]
    )

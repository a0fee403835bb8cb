from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ...errors import InputError
from ...options.files import ApertureOptions
from ...options.values import FNumber, check
from ...units import parse_length
from ..options import OpticsOptions
from ..terminal import result, result_json, result_table

_COUNTS = 500.0


def command(
    aperture: ApertureOptions,
    optics: OpticsOptions,
    instrument: Annotated[
        Path | None,
        typer.Option(metavar="FILE|sim-table", help="The instrument whose optics and camera to use."),
    ] = None,
    counts: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            help=f"Counts of the brightest pixel, at the f-number of --against. Default: {_COUNTS:g}.",
        ),
    ] = None,
    against: Annotated[
        str, typer.Option(metavar="N", help="Compare the light with that of an f/N cone.")
    ] = "5",
    plume_radius: Annotated[str, typer.Option(metavar="LENGTH", help="The radius of your plume.")] = "1mm",
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Work out an aperture's light gain, or find the aperture with the least error for your set-up.

    Give an aperture for its throughput and axial resolution. Give --instrument, --counts, or optics such as
    --edge-distance 10mm --blur 80um, to have a model plume reconstructed through a range of apertures.
    """
    from ...tomography import aperture_from_dict

    description = aperture.description()
    opening = None if description is None else aperture_from_dict(description)
    advises = instrument is not None or counts is not None or bool(optics.given())
    if opening is None and not advises:
        raise InputError(
            "Describe an aperture, such as --f-number 1, or "
            "--aperture hyperbolic --focal-length 100mm --half-width 100mm --half-height 5mm; "
            "or your optics, such as --edge-distance 10mm."
        )
    f_number, radius = check(FNumber, against, "--against"), parse_length(plume_radius)
    figures: dict[str, Any] = {"against_f_number": f_number, "plume_radius_mm": radius}
    if opening is not None:
        gain, resolution = opening.light_gain(f_number), opening.axial_resolution(radius)
        figures |= {
            "aperture": opening.to_dict(),
            "throughput_sr": opening.throughput,
            "light_gain": gain,
            "axial_resolution_mm": resolution,
        }
        if not as_json:
            result_table(
                [
                    ("Throughput", f"{opening.throughput:.4g} sr"),
                    ("Light gain", f"{gain:.3g} times f/{f_number:g}"),
                    (
                        "Axial resolution",
                        f"{resolution:.3g} mm row by row, for a plume of radius {radius:g} mm",
                    ),
                ]
            )
    if advises:
        from ..aperture_advice import advice, best

        counts = _COUNTS if counts is None else counts
        rows = advice(opening, instrument, optics.settings(), radius, counts, f_number)
        figures |= {
            "counts": counts,
            "apertures": [asdict(row) for row in rows],
            "best": best(rows, "error").name,
        }
        if not as_json:
            result_table(
                (
                    (
                        row.name,
                        f"{row.peak:.0f}",
                        f"{row.error:.2%}",
                        f"{row.error_by_eye:.2%}",
                        f"{row.defocus:.2f}",
                    )
                    for row in rows
                ),
                ("aperture", "peak/counts", "error", "error by eye", "defocus/mm"),
            )
            result(
                f"Choose {figures['best']}; if your optics are only estimated by eye, "
                f"{best(rows, 'error_by_eye').name}. Errors are rms over the peak, for a simulated hollow plume "
                f"of radius {radius:g} mm that gives {counts:g} counts at f/{f_number:g}."
            )
    if as_json:
        result_json(figures)

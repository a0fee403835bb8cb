from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from ...errors import InputError
from ...options import values as v
from ...options.files import ApertureOptions
from ..options import JsonOption, OpticsOptions
from ..terminal import result, result_json, result_table


class _Comparison(v.Model):
    instrument: Annotated[Path | None, v.Option(metavar="FILE|sim-table")] = None
    """The instrument whose optics and camera to use."""
    counts: v.Number = 500.0
    """The counts of the brightest pixel, at the f-number of --against. Default: 500."""
    against: v.FNumber = 5.0
    """Compare the light with that of a round aperture of this f-number. Default: 5."""
    plume_radius: v.Length = 1.0
    """The radius of your plume. Default: 1mm."""


def command(
    comparison: _Comparison, aperture: ApertureOptions, optics: OpticsOptions, as_json: JsonOption = False
) -> None:
    """Work out an aperture's light gain, or find the aperture with the least error for your set-up.

    Give an aperture for its throughput and axial resolution. Give --instrument, --counts, or optics such as
    --edge-distance 10mm --blur 80um, to have a model plume reconstructed through a range of apertures.
    """
    from ...tomography import aperture_from_dict

    description = aperture.description()
    opening = None if description is None else aperture_from_dict(description)
    advises = optics.given() or comparison.given().keys() & {"instrument", "counts"}
    if opening is None and not advises:
        raise InputError(
            "Describe an aperture, such as --f-number 1, or "
            "--aperture hyperbolic --focal-length 100mm --half-width 100mm --half-height 5mm; "
            "or your optics, such as --edge-distance 10mm."
        )
    f_number, radius, counts = comparison.against, comparison.plume_radius, comparison.counts
    figures: dict[str, Any] = {"against_f_number": f_number, "plume_radius_mm": radius}
    if opening is not None:
        gain, resolution = opening.light_gain(f_number), opening.axial_resolution(radius)
        figures |= {"aperture": opening.to_dict(), "throughput_sr": opening.throughput}
        figures |= {"light_gain": gain, "axial_resolution_mm": resolution}
        lines = {
            "Throughput": f"{opening.throughput:.4g} sr",
            "Light gain": f"{gain:.3g} times f/{f_number:g}",
            "Axial resolution": f"{resolution:.3g} mm row by row, for a plume of radius {radius:g} mm",
        }
        if not as_json:
            result_table(lines.items())
    if advises:
        from ..aperture_advice import advice, best

        rows = advice(opening, comparison.instrument, optics.settings(), radius, counts, f_number)
        figures |= {"counts": counts, "apertures": list(map(asdict, rows)), "best": best(rows, "error").name}
        if not as_json:
            cells = [
                (
                    row.name,
                    f"{row.peak:.0f}",
                    f"{row.error:.2%}",
                    f"{row.error_by_eye:.2%}",
                    f"{row.defocus:.2f}",
                )
                for row in rows
            ]
            result_table(cells, ("aperture", "peak/counts", "error", "error by eye", "defocus/mm"))
            result(
                f"Choose {figures['best']}; if your optics are only estimated by eye, "
                f"{best(rows, 'error_by_eye').name}. Errors are rms over the peak, for a simulated hollow plume "
                f"of radius {radius:g} mm that gives {counts:g} counts at f/{f_number:g}."
            )
    if as_json:
        result_json(figures)

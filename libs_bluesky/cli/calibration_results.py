"""What ``calibrate`` measures in its frames, saves and prints."""

import json
import re
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ..calibration.lamps import lamp_names
from ..calibration.stored import Calibration
from ..errors import InputError
from ..formats.responses import read_certificate
from ..options.files import ApertureOptions
from ..output.atomic import refuse_to_replace, written_whole
from ..processing import calibrate
from ..processing.shots import Shot
from ..tomography import aperture_from_dict
from ..tomography.calibration import Measured, MeasuredBlur, best_defocus, trace_lens
from ..units import parse_length, split_list
from .terminal import note, result, result_json

_LENGTHS = ("blur", "defocus", "edge_distance")
_LISTS = ("aberration", "window_defocus")
# A calibration, and what was found: for JSON, and as lines of text.
_Made = tuple[Calibration, dict[str, Any], list[str]]


class LampCalibration:
    """A calibration of wavelength, response or scale. Its files are checked before any frame is taken."""

    def __init__(self, what: str, options: Any, files: list[str] | None, decimal: str | None) -> None:

        self._what, self._options, output = what, options, options.output
        self._base = Calibration.load(files[0]) if files else Calibration()
        loses_response = what == "wavelength" and self._base.response is not None
        if loses_response:
            note("The new calibration has no response. Run calibrate response again on it.")
        # A calibration may be added to in its own file.
        in_place = files and output and output.exists() and output.samefile(files[0])
        self._force = options.force or bool(in_place and not loses_response)
        if output is not None:
            if output.suffix.lower() != ".npz":
                raise InputError(f"A calibration is an .npz file, so it cannot be named {output}.")
            refuse_to_replace(output, force=self._force)
        if options.lamp is not None:
            lamp_names(options.lamp)
        if options.certificate is not None:
            read = {"unit": options.certificate_unit, "diffuser": options.diffuser}
            self._certificate = read_certificate(options.certificate, **read, decimal=decimal)
            if options.certificate_error is not None:
                self._certificate[:, 2] = options.certificate_error

    def measure(self, shots: list[Shot], *, as_json: bool) -> None:
        """Make the calibration, save it, and print what was found."""

        made, facts, lines = getattr(self, f"_{self._what}")(shots)
        if (output := self._options.output) is not None:
            with written_whole(output, force=self._force) as file:
                file.write(made.to_bytes())
            note(f"Wrote {output}")
        if as_json:
            result_json(facts)
        else:
            result("\n".join(lines))

    def _wavelength(self, shots: list[Shot]) -> _Made:
        from ..output.figures.style import house_style
        from ..output.figures.summary import lamp_figure

        options = self._options
        fit = calibrate.wavelength(shots, options.lamp, options.span, self._base)
        picture = options.output.with_suffix(".lines.png")
        with house_style(), written_whole(picture, force=True) as file:
            lamp_figure(fit).savefig(file, format="png", dpi=150)
        note(f"Wrote {picture}; look at the lines and their residuals there.")
        made, (first, last) = fit.calibration, fit.wavelengths[[0, -1]]
        facts = made.model_dump(include={"wavelength_error", "instrument_width", "instrument_width_error"})
        facts |= {key: getattr(fit, key) for key in ("lines", "lamps", "rows", "residuals", "smile", "tilt")}
        return made, facts | {"span": [first, last]}, [
            f"{first:.3f} to {last:.3f} nm in air, ± {made.wavelength_error:.2g} nm, from {len(fit.lines)} lines.",
            f"Instrument width {made.instrument_width:.4f} ± {made.instrument_width_error:.4f} nm.",
            f"Smile {fit.smile:.2f} pixels and tilt {fit.tilt:.2f} pixels, over the whole slit.",
        ]  # fmt: skip

    def _response(self, shots: list[Shot]) -> _Made:

        made: Any = calibrate.response(shots, self._certificate, self._base, self._options.wavelength)
        usual, dead = float(np.nanmedian(made.response)), float(np.isnan(made.response).mean())
        if not made.response_error:
            note(
                "The certificate states no uncertainty, so the results' errors lack it. Give `certificate_error=`."
            )
        if made.gain is None:
            note("The lamp's gain is unknown, so a change of gain cannot be flagged. Give `gain=`.")
        facts = {"response": usual, "response_error": made.response_error, "dead_share": dead}
        return made, facts, [
            f"A typical pixel gives {usual:.4g} counts a second for 1 W/m²/sr/nm. {dead:.1%} are dead or unlit.",
            "This holds for the same gain, slit and optics, and for any gate.",
        ]  # fmt: skip

    def _scale(self, shots: list[Shot]) -> _Made:

        spacing = self._options.spacing
        made, size = calibrate.scale(shots, spacing, self._base)
        note(f"The marks are {spacing / size.value:.2f} columns apart. If that is not so, check `spacing=`.")
        facts = {"pixel_size": size.value, "pixel_size_error": size.error}
        lines = [
            f"# A column is {size.value:.5g} ± {size.error:.1g} mm at the plume: --pixel-size={size.value:.5g}mm"
        ]
        if (setup := shots[0].camera.setup).pixel_size:
            facts["magnification"] = setup.magnification * setup.pixel_size / size.value
            lines += ["[optics]", f"magnification = {facts['magnification']:.5g}"]
        return made, facts, lines


def measure_optics(
    what: str, shots: list[Shot], pinhole: float, edge_distance: float | None
) -> dict[str, Any]:
    """Measure the blur, focus, lens or surface, and return the instrument file's keys with their values."""
    if what == "blur":
        return _blur(calibrate.blur(shots, pinhole), shots[0].camera.setup)
    if what == "focus":
        return _with_errors(defocus=calibrate.defocus(shots))
    if what == "lens":
        lens = calibrate.lens(shots, pinhole)
        return _with_errors(blur=lens.blur, defocus=lens.defocus) | {"aberration": _rounded(lens.aberration)}
    seen = calibrate.surface(shots, edge_distance)
    return _with_errors(surface=seen.row, edge_distance=seen.edge_distance, reflectance=seen.reflectance)


def from_catalogue(
    options: ApertureOptions, prescription: str, at: list[float] | None, lenses: int
) -> dict[str, Any]:
    """Return the aberration, and the defocus if the sharpest image is sought at the first wavelength."""
    if (description := options.description()) is None or not at:
        raise InputError(
            "Give the widest opening and the wavelengths, such as --f-number 4 --at 515nm,656nm."
        )
    aperture, parts = aperture_from_dict(description), []
    for place, text in enumerate(split_list(prescription)):
        is_number = re.fullmatch(r"[-+]?([\d.]*\d|inf)", text.strip(), re.IGNORECASE) and text.count(".") < 2
        parts.append(float(text) if is_number else text.strip() if place % 3 == 2 else parse_length(text))
    traced = [trace_lens(parts, aperture, each, lenses=lenses) for each in at]
    focus, aberration = traced[0]
    best = best_defocus(aperture, aberration)
    note(f"The defocus holds if you focus for the smallest spot at {at[0]:g} nm, through this opening.")
    found = {"defocus": round(best, 2), "aberration": _rounded(aberration)}
    windows = [(nm, round(best + each - focus, 2)) for nm, (each, _) in zip(at, traced, strict=True)]
    return found | ({"window_defocus": windows} if len(windows) > 1 else {})


def _rounded(values: tuple[float, ...]) -> list[float]:
    return [float(f"{each:.4g}") for each in values]


def _blur(found: MeasuredBlur, setup: Any) -> dict[str, Any]:
    """Describe the blur. If it has a halo, save it as a kernel."""
    note(
        f"The {found.target} is blurred by {found.width.value / setup.pixel_size:.2f} columns, in full width."
    )
    if found.halo_share is None or found.halo_width is None:
        return _with_errors(blur=found.width)
    names = (f"blur{f'-{number}' * (number > 1)}.npy" for number in count(1))
    path = next(path for name in names if not (path := Path.cwd() / name).exists())
    np.save(path, found.kernel(setup.pixel_pitch / setup.magnification))
    note(
        f"{100 * found.halo_share.value:.1f} ± {100 * found.halo_share.error:.1f} % of the light lies in a halo "
        f"{found.halo_width.value:.2g} mm wide, so the blur is a kernel, in unbinned pixels: {path}"
    )
    return _with_errors(blur=found.width) | {"blur": path}


def _with_errors(**measured: Measured | None) -> dict[str, Any]:
    """Return each value that was measured, and its error, rounded to the error's second digit."""
    found: dict[str, Any] = {}
    for name, each in measured.items():
        if each is not None:
            digits = 1 - int(f"{each.error or 0.1:e}".partition("e")[2])
            found |= {name: round(each.value, digits) + 0.0, f"{name}_error": round(each.error, digits)}
    return found


def print_optics(found: dict[str, Any], setup: Any, as_json: bool) -> None:
    """JSON and options count in the frames' rows; an instrument file counts in the whole sensor's."""
    if as_json:
        result_json(found)
        return
    keys = dict(found)
    if "surface" in found:
        keys["surface"] = round(setup.sensor_row(found["surface"]), 3)
        keys["surface_error"] *= setup.sensor_row(1) - setup.sensor_row(0)
    result("[table]")
    for key, value in keys.items():
        text = _text(key, value, " ")
        result(
            f"{key} = {json.dumps(text, ensure_ascii=False) if key.startswith(_LENGTHS + _LISTS) else text}"
        )
    if not (isinstance(found.get("blur"), Path) and max(setup.binning) > 1):
        options = (f"--{key.replace('_', '-')}={_text(key, value)}" for key, value in found.items())
        result(f"# As options, for frames like these: {' '.join(options)}")


def _text(key: str, value: Any, space: str = "") -> str:
    if isinstance(value, Path):
        return value.as_posix() if space else value.name
    if key == "window_defocus":
        return f",{space}".join(f"{at:g}{space}nm:{each:g}{space}mm" for at, each in value)
    if key == "aberration":
        return f",{space}".join(f"{each:g}" for each in value)
    return f"{value:g}" + f"{space}mm" * key.startswith(_LENGTHS)

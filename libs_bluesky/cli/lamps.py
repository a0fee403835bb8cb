"""The options and the output of ``calibrate wavelength``, ``response`` and ``scale``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from ..errors import InputError
from ..options import values as v
from ..options.values import Model, Option, Text
from .terminal import note, result, result_json

if TYPE_CHECKING:
    from ..calibration import Calibration
    from ..processing.shots import Shot

# The options that each needs, and the others that it takes.
_OPTIONS = {
    "wavelength": (("lamp", "output"), ("span",)),
    "response": (
        ("certificate", "output"),
        ("certificate_unit", "certificate_error", "diffuser", "wavelength"),
    ),
    "scale": (("spacing",), ("output",)),
}


def _share(text: str) -> float:
    return v.check(v.Number, text.strip().removesuffix("%"), "it") / (100 if "%" in text else 1)


_Share = Annotated[v.Fraction, Text("PERCENT", _share)]


class LampOptions(Model):
    lamp: Annotated[str | None, Option(metavar="Hg,Ar")] = None
    """wavelength: the lamp's elements, of Hg, Ar, Ne, Kr, Xe and He."""
    span: (
        Annotated[tuple[v.Wavelength, v.Wavelength], Text("FIRST:LAST", lambda text: text.split(":"))] | None
    ) = None
    """wavelength: roughly that of the first and last rows, like 459nm:533nm. Default: the frames' own."""
    certificate: Path | None = None
    """response: the lamp's table of wavelength and radiance or irradiance."""
    certificate_unit: Annotated[str | None, Option(metavar="UNIT")] = None
    """response: the certificate's unit, if it gives none: uW/cm2/sr/nm."""
    certificate_error: _Share | None = None
    """response: the certificate's relative standard deviation, like 3%."""
    diffuser: _Share | None = None
    """response: with an irradiance, the reflectance of the white screen, like 99%."""
    wavelength: Annotated[v.Wavelength | None, Option(spellings=("--filter", "--wavelength"))] = None
    """response: for an image through a filter, the filter's centre."""
    spacing: v.Length | None = None
    """scale: from one of the ruler's finest marks to the next."""
    output: Annotated[Path | None, Option(spellings=("--output", "-o"))] = None
    """wavelength, response, scale: the calibration's .npz file."""
    force: bool = False
    """Overwrite the output if it exists."""

    def check(self, what: str) -> None:
        """Raise unless these are the options of ``calibrate what``."""
        needed, optional = _OPTIONS.get(what, ((), ()))
        for name in self.given().keys() - {*needed, *optional, "force"}:
            raise InputError(f"`{name}=` does not go with calibrate {what}.")
        for name in (name for name in needed if name not in self.given()):
            raise InputError(f"calibrate {what} needs `{name}=`.")


class LampCalibration:
    """One such calibration. Its options and files are checked when it is built, before any frame is taken."""

    def __init__(self, what: str, options: LampOptions, files: list[str] | None, decimal: str | None) -> None:
        from ..calibration.lamps import lamp_names
        from ..calibration.stored import Calibration
        from ..formats.responses import read_certificate
        from ..output.atomic import refuse_to_replace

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
            read: dict[str, Any] = {"unit": options.certificate_unit, "diffuser": options.diffuser}
            self._certificate = read_certificate(options.certificate, **read, decimal=decimal)
            if options.certificate_error is not None:
                self._certificate[:, 2] = options.certificate_error

    def measure(self, shots: "list[Shot]", *, as_json: bool) -> None:
        """Make the calibration, save it, and print what was found."""
        from ..output.atomic import written_whole

        made, facts, lines = getattr(self, f"_{self._what}")(shots)
        if (output := self._options.output) is not None:
            with written_whole(output, force=self._force) as file:
                file.write(made.to_bytes())
            note(f"Wrote {output}")
        if as_json:
            result_json(facts)
        else:
            result("\n".join(lines))

    def _wavelength(self, shots: "list[Shot]") -> "tuple[Calibration, dict[str, Any], list[str]]":
        from ..output.atomic import written_whole
        from ..output.figures.spectrum import lamp_figure
        from ..output.figures.style import house_style
        from ..processing import calibrate

        options: Any = self._options
        fit = calibrate.wavelength(shots, options.lamp, options.span, self._base)
        picture = options.output.with_suffix(".lines.png")
        with house_style(), written_whole(picture, force=True) as file:
            lamp_figure(fit).savefig(file, format="png", dpi=150)
        note(f"Wrote {picture}; look at the lines and their residuals there.")
        made, (first, last) = fit.calibration, fit.wavelengths[[0, -1]]
        facts = {
            name: getattr(made, name)
            for name in ("wavelength_error", "instrument_width", "instrument_width_error")
        }
        facts |= {
            name: getattr(fit, name) for name in ("lines", "lamps", "rows", "residuals", "smile", "tilt")
        }
        return made, facts | {"span": [first, last]}, [
            f"{first:.3f} to {last:.3f} nm in air, ± {made.wavelength_error:.2g} nm, from {len(fit.lines)} lines.",
            f"Instrument width {made.instrument_width:.4f} ± {made.instrument_width_error:.4f} nm.",
            f"Smile {fit.smile:.2f} pixels and tilt {fit.tilt:.2f} pixels, over the whole slit.",
        ]  # fmt: skip

    def _response(self, shots: "list[Shot]") -> "tuple[Calibration, dict[str, Any], list[str]]":
        import numpy as np

        from ..processing import calibrate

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

    def _scale(self, shots: "list[Shot]") -> "tuple[Calibration, dict[str, Any], list[str]]":
        from ..processing import calibrate

        spacing: Any = self._options.spacing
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

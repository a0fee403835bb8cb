"""The command ``spectrum``: the results of single spectra, as text, as JSON and as a figure."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError
from ...flags import describe_flag, in_order
from ...options import values as v
from ...options.files import ReadingOptions, SeriesOptions
from ...options.settings import CountOptions
from ...units import format_time
from ..options import ForceOption, JsonOption, LineOptions
from ..terminal import note, progress_bar, result_json, result_table, warn

if TYPE_CHECKING:
    from ...diagnostics import SpectrumDiagnosis
    from ...formats.documents import FileRun
    from ...results.measures import Spectrum

_FIGURES = (".png", ".svg", ".pdf")
_MEASURED = ("area", "width", "optical_depth")


class _Spectrum(v.Model):
    electron_density: v.Number | None = None
    """The electron density in cm^-3 for a Saha-Boltzmann plot, in place of the measured one."""
    output: Annotated[Path | None, v.Option(spellings=("--output", "-o"))] = None
    """Draw the fits and the Boltzmann plot, as .png, .svg or .pdf."""


def command(
    paths: Annotated[list[Path], typer.Argument(metavar="FILE", help="Spectra, or a folder of them.")],
    options: _Spectrum,
    reading: ReadingOptions,
    series: SeriesOptions,
    plasma: LineOptions,
    counts: CountOptions,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Find the temperature, electron density and composition of spectra, as averages along the line of sight.

    With --json, one spectrum gives an object, and a series gives a list of them.
    """
    from ...diagnostics.verdict import LINE_OF_SIGHT
    from ...output.atomic import refuse_to_replace
    from ...processing.corrections import PER_ENERGY
    from ...processing.settings import Settings
    from ...processing.shots import read_spectra

    output, density = options.output, options.electron_density
    if output is not None:
        if output.suffix.lower() not in _FIGURES:
            raise InputError("--output draws a figure: name it .png, .svg, .pdf. For numbers, use --json.")
        refuse_to_replace(output, force=force)
    settings = Settings.of(plasma.settings(reading.decimal), counts.given())
    run = _load(paths, reading, series, response=settings.response, **counts.given())
    found = []
    with progress_bar() as bar:
        for spectrum in bar.track(read_spectra(run, settings), run.series.count, description="Fitting"):
            own = settings.model_copy(update={"response": PER_ENERGY}) if spectrum.energy else settings
            measured = spectrum.wavelengths, spectrum.counts, spectrum.instrument_width
            found.append((spectrum, own.diagnose(*measured, density)))

    facts = [_facts(*each) for each in found]
    if as_json:
        result_json(facts[0] if len(facts) == 1 else facts)
    elif len(facts) == 1:
        result_table(_summary(facts[0]))
    else:
        result_table(*_by_spectrum(facts))
    for sentence in dict.fromkeys(sentence for each in facts for sentence in each["notes"]):
        note(sentence)
    note(LINE_OF_SIGHT)
    for flag in in_order(flag for each in facts for flag in each["flags"]):
        warn(f"{flag}: {describe_flag(flag)}")
    if output is not None:
        _draw(found, output, force)


def _load(paths: list[Path], reading: ReadingOptions, series: SeriesOptions, **settings: Any) -> "FileRun":
    from ...pipeline.importing import FileRuns

    runs = FileRuns(reading, series, **settings)
    run = runs.load(runs.groups(paths, join=True)[0])
    region = run.series.region
    if region.dispersion is not None and (places := region.frames.shape[1 - region.dispersion]) > 1:
        warn(
            f"{run.series.name}: each frame's {places} places along the slit are summed. If the columns are separate "
            "spectra, give --columns frames. For values by radius, use reconstruct."
        )
    return run


def _facts(spectrum: "Spectrum", found: "SpectrumDiagnosis") -> dict[str, Any]:
    facts = {name: getattr(spectrum, name) for name in ("file", "frame", "gate_delay", "gate_width")}
    for name, each in (("temperature", found.temperature), ("electron_density", found.density)):
        facts |= {name: each.value, f"{name}_sigma": each.sigma, f"{name}_sigma_atomic": each.sigma_atomic}
        facts[f"{name}_reason"] = each.reason.name.lower() if each.reason else None
    if (shares := found.composition) is not None:
        for name in ("atomic_fraction", "mass_fraction"):
            for suffix, values in zip(("", "_sigma", "_sigma_atomic"), getattr(shares, name), strict=True):
                facts[name + suffix] = dict(zip(shares.sample, values[:, 0], strict=False))
    fits = found.fits
    names = ["center", "poor", *(name + end for name in _MEASURED for end in ("", "_sigma"))]
    columns = {name: values for name in names if (values := getattr(fits, name)) is not None}
    lines = [
        {"wavelength": line.wavelength}
        | ({"species": line.species} if line.element else {})
        | {name: values[place] for name, values in columns.items()}
        for place, line in enumerate(fits.lines)
        if fits.seen[place]
    ]
    flags = list(in_order([*spectrum.flags, *found.flags]))
    return facts | {"flags": flags, "average": "line of sight", "lines": lines, "notes": list(found.notes)}


def _measured(facts: dict[str, Any], name: str, unit: float = 1.0) -> tuple[str, str]:
    """Return a value with its error, and its systematic error."""
    from ...results.words import number, plus_minus

    value, sigma, atomic = (facts[name + suffix] / unit for suffix in ("", "_sigma", "_sigma_atomic"))
    return plus_minus(value, sigma), f"± {number(atomic, '.2g')}" if math.isfinite(atomic) else "–"


def _share(facts: dict[str, Any], kind: str, symbol: str) -> str:
    """Return a fraction in per cent, with its errors from the measurement and the atomic data together."""
    from ...results.words import plus_minus

    value, *errors = (100 * facts[f"{kind}_fraction{end}"][symbol] for end in ("", "_sigma", "_sigma_atomic"))
    return f"{plus_minus(value, math.hypot(*errors))} %" if math.isfinite(value) else "unknown"


def _summary(facts: dict[str, Any]) -> list[tuple[str, str]]:
    from ...results.words import plus_minus

    rows = [("Gate delay", format_time(facts["gate_delay"]))] if math.isfinite(facts["gate_delay"]) else []
    for title, name, unit, form, source in (
        ("Temperature", "temperature", 1.0, "{} K, and {} K", "transition probabilities"),
        ("Electron density", "electron_density", 1e16, "({})e16 cm^-3, and {}e16", "Stark parameters"),
    ):
        text = f"{form.format(*_measured(facts, name, unit))} from the {source}"
        rows.append((title, text if math.isfinite(facts[name]) else "none"))
    for symbol in facts.get("atomic_fraction", ()):
        atoms, mass = (_share(facts, kind, symbol) for kind in ("atomic", "mass"))
        rows.append(
            (symbol, "no usable line" if atoms == "unknown" else f"{atoms} of the atoms, {mass} of the mass")
        )
    # A composition rests on too many lines to list; --json has them.
    for line in [] if "atomic_fraction" in facts else facts["lines"]:
        parts = [f"area {plus_minus(line['area'], line['area_sigma'])}"]
        parts.append(f"width {plus_minus(line['width'], line['width_sigma'])} nm")
        if math.isfinite(line.get("optical_depth", math.nan)):
            parts.append(f"optical depth {plus_minus(line['optical_depth'], line['optical_depth_sigma'])}")
        parts += ["poorly fitted"] if line["poor"] else []
        rows.append((f"{line['wavelength']:.3f} nm", ", ".join(parts)))
    return [*rows, ("Flags", ", ".join(facts["flags"]) or "none")]


def _by_spectrum(series: list[dict[str, Any]]) -> tuple[list[list[str]], list[str]]:
    symbols = list(series[0].get("atomic_fraction", ()))
    rows = [
        [
            Path(facts["file"]).name,
            str(facts["frame"]),
            format_time(facts["gate_delay"]) if math.isfinite(facts["gate_delay"]) else "–",
            *_measured(facts, "temperature"),
            *_measured(facts, "electron_density", 1e16),
            *(_share(facts, "atomic", symbol) for symbol in symbols),
            ",".join(facts["flags"]),
        ]
        for facts in series
    ]
    measured = ["T (K)", "Systematic", "n_e (1e16 cm^-3)", "Systematic"]
    return rows, ["File", "Frame", "Delay", *measured, *symbols, "Flags"]


def _draw(found: list[tuple["Spectrum", "SpectrumDiagnosis"]], output: Path, force: bool) -> None:
    from ...output.atomic import written_whole
    from ...output.figures.style import house_style
    from ...output.figures.summary import spectrum_figure

    with house_style(), written_whole(output, force=force) as file:
        spectrum_figure(found).savefig(file, format=output.suffix[1:].lower(), dpi=200)
    note(f"Wrote {output}")

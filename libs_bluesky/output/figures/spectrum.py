"""Single spectra: their fits, their Boltzmann plot and their course in a series; and a calibration lamp's."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...calibration.wavelength import WavelengthFit
from ...diagnostics import SpectrumDiagnosis
from ...diagnostics.results import Stretch
from ...diagnostics.verdict import LINE_OF_SIGHT
from ...flags import describe_flag, in_order
from ...results.measures import Spectrum
from ...results.run import FRAME
from ...results.words import number, plus_minus
from ...units import format_time
from .curves import DELAY, Panel, Trace
from .plasma import QUANTITIES, BoltzmannPlot
from .style import BLUE, GREY, ORANGE, Sheet, highest, label_with_power, noted_sheet

_MOST_STRETCHES = 9


def spectrum_figure(series: Sequence[tuple[Spectrum, SpectrumDiagnosis]]) -> Figure:
    """Return the figure of one spectrum, or of a series with the fits of one from its middle."""
    counts = [np.isfinite([found.temperature.value, found.density.value]).sum() for _, found in series]
    fullest = np.flatnonzero(counts == max(counts))
    spectrum, found = series[fullest[len(fullest) // 2]]
    heights = dict(zip(found.fits.lines, np.where(found.fits.seen, found.fits.area, 0), strict=True))
    stretches = sorted(found.fits.stretches, key=lambda each: -max(heights[line] for line in each.lines))
    stretches = [each for each in stretches[:_MOST_STRETCHES] if any(heights[line] for line in each.lines)]

    flags = in_order(flag for each, diagnosis in series for flag in (*each.flags, *diagnosis.flags))
    notes = [LINE_OF_SIGHT, *map(describe_flag, flags), *found.notes]
    rows = math.ceil(len(stretches) / 3)
    number_in_series = f"frame {spectrum.frame}" if len(series) > 1 else ""
    when = format_time(spectrum.gate_delay) if math.isfinite(spectrum.gate_delay) else number_in_series
    sheet = noted_sheet(1 + rows + (len(series) > 1), Path(spectrum.file).name, when, notes)

    whole = sheet.cell(0, 0, columns=2)
    _draw_fits(whole, spectrum, stretches, slice(None))
    density = found.density
    title = f"nₑ = {plus_minus(density.value / 1e16, density.sigma / 1e16)} × 10¹⁶ cm⁻³"
    systematic = f", ± {number(density.sigma_atomic / 1e16, '.2g')} from the Stark parameters"
    whole.set_title(title + systematic if math.isfinite(density.value) else "Spectrum")
    BoltzmannPlot(sheet.cell(0, 2)).draw(
        found.temperature, "Boltzmann plot", found.temperature.reason.sentence
    )
    for place, stretch in enumerate(sorted(stretches, key=lambda each: each.wavelengths[0])):
        axes = sheet.cell(1 + place // 3, place % 3)
        shown = (stretch.wavelengths[0] <= spectrum.wavelengths) & (
            spectrum.wavelengths <= stretch.wavelengths[-1]
        )
        _draw_fits(axes, spectrum, [stretch], shown)
        names = [f"{line.wavelength:.1f}" for line in stretch.lines if heights[line]]
        axes.set_title(", ".join(names[:3]) + ", …" * (len(names) > 3) + " nm")
    if len(series) > 1:
        delays = np.array([each.gate_delay for each, _ in series])
        against, x = (DELAY, delays) if np.isfinite(delays).any() else (FRAME, np.arange(len(series)) + 1.0)
        for place, (name, kind) in enumerate(zip(QUANTITIES, ("temperature", "density"), strict=True)):
            results = [getattr(each, kind) for _, each in series]
            points = np.array([(at, each.value, each.sigma) for at, each in zip(x, results, strict=True)])
            trend = Panel(name, QUANTITIES[name][2], [Trace("", *points[np.argsort(x)].T)], against)
            trend.draw_alone(sheet.cell(1 + rows, 1.5 * place, columns=1.5), QUANTITIES[name][0])
    return sheet.figure


def _draw_fits(
    axes: Axes, spectrum: Spectrum, stretches: Sequence[Stretch], shown: slice | np.ndarray
) -> None:
    x, counts = spectrum.wavelengths[shown], spectrum.counts[shown]
    if isinstance(shown, slice):
        axes.plot(x, counts, color=GREY, lw=0.5)
    else:
        axes.plot(x, counts, ".", color=BLUE, ms=2.5, label="measured")
    for stretch in stretches:
        axes.plot(stretch.wavelengths, stretch.fitted, color=ORANGE, lw=0.9, label="fitted")
    if not isinstance(shown, slice):
        axes.legend(loc="upper right", borderaxespad=0)
    axes.set_xlabel("wavelength (nm)")
    label_with_power(axes.yaxis, "counts", highest(counts))


def lamp_figure(fit: WavelengthFit) -> Figure:
    """Draw the lamp's spectrum with the lines that were used, and below it how far the fit misses each."""
    sheet, axis = Sheet(2), fit.wavelengths
    above, below = sheet.cell(0, 0, rows=1.25, columns=3), sheet.cell(1.25, 0, rows=0.75, columns=3)
    # The square root shows faint lines beside bright ones.
    height = np.sqrt((fit.spectrum - fit.spectrum.min()) / np.ptp(fit.spectrum))
    above.plot(axis, height, color=BLUE, linewidth=0.8)
    above.set(title=f"{len(fit.lines)} identified lines", ylabel="√(counts / highest)", ylim=(0, 1.3))
    tops, named = height[np.rint(fit.rows).astype(int)] + 0.02, np.empty(0)
    above.plot(fit.lines, tops, "|", color=ORANGE)
    for index in np.argsort(-tops):
        # Where names would overlap, the brighter line has its name.
        if not (np.abs(named - fit.lines[index]) < 0.012 * np.ptp(axis)).any():
            named, name = np.append(named, fit.lines[index]), f"{fit.lamps[index]} {fit.lines[index]:.2f}"
            above.text(fit.lines[index], tops[index] + 0.03, name, rotation=90, ha="center", fontsize=7)
    band = fit.errors / np.abs(np.gradient(axis))
    below.fill_between(
        axis, -band, band, color=GREY, alpha=0.25, linewidth=0, label="the axis's standard deviation"
    )
    below.plot(fit.lines, fit.residuals, "o", color=ORANGE, label="fit minus listed wavelength")
    reach = 1.5 * np.abs(fit.residuals).max() + 0.01
    below.set(title="Residuals", xlabel="wavelength in air (nm)", ylabel="pixels", ylim=(-reach, reach))
    below.legend(ncols=2, loc="upper right")
    for axes in (above, below):
        axes.set_xlim(axis.min(), axis.max())
    return sheet.figure

"""The figure by which a wavelength calibration is judged."""

import numpy as np
from matplotlib.figure import Figure

from ...calibration.wavelength import WavelengthFit
from .style import BLUE, GREY, ORANGE, Sheet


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

"""Whole sheets of panels: for one frame, a run, single spectra, and a calibration lamp."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...diagnostics import SpectrumDiagnosis
from ...diagnostics.results import Stretch
from ...diagnostics.verdict import LINE_OF_SIGHT
from ...flags import describe_flag, in_order, split_flags
from ...results import words
from ...results.evolution import Course, Series, course_of
from ...results.measures import MEASURES, Spectrum, has_failed
from ...results.repeats import averaging_notes, true_stacks
from ...results.run import FRAME, Frame, Frames, RunInfo, as_run, is_stack
from ...results.selection import at_delays
from ...schema import SLIT_HEIGHT
from ...units import format_time
from . import curves, pictures, style
from .curves import DELAY, RADIUS, Panel, Trace, evenly
from .plasma import ELEMENT_QUANTITIES, QUANTITIES, BoltzmannPlot, ElementProfiles, PlasmaProfile
from .quantity import Quantity
from .style import BLUE, GREY, ORANGE, Sheet, highest, noted_sheet

if TYPE_CHECKING:
    from ...calibration.wavelength import WavelengthFit

logger = logging.getLogger(__name__)

_STRIP_HEIGHT = 0.8


def frame_panels(sheet: Sheet, info: RunInfo, first: Frame, *, plasma: bool = False) -> list[Any]:
    """Fill the sheet's first row with a frame, its emissivity and its profile; with ``plasma``, a second too."""
    panels: list[Any]
    if pictures.is_single_row(info, first):
        panels = [pictures.CameraRow(sheet.cell(0, 0, columns=1.5))]
        panels.append(curves.RadialProfile(sheet.cell(0, 1.5, columns=1.5), info))
    else:
        panels = [
            pictures.CameraFrame(sheet.cell(0, 0, bar=True), info),
            pictures.EmissivityMap(sheet.cell(0, 1, bar=True), info),
        ]
        panels.append(curves.RadialProfile(sheet.cell(0, 2), info))
    if plasma:
        panels += [PlasmaProfile(sheet.cell(1, column), name) for column, name in enumerate(QUANTITIES)]
        panels.append(BoltzmannPlot(sheet.cell(1, 2)))
    return panels + _element_panels(sheet, 2, info) if plasma else panels


def plasma_rows(reconstruction: xarray.Dataset) -> int:
    """Return how many rows of a sheet the diagnostics take."""
    return bool(plasma_quantities(reconstruction)) * (1 + (ELEMENT_QUANTITIES[0] in reconstruction))


def _element_panels(sheet: Sheet, row: float, info: RunInfo) -> list[ElementProfiles]:
    names = [name for name in ELEMENT_QUANTITIES if name in info.units]
    return [ElementProfiles(sheet.cell(row, column), info, name) for column, name in enumerate(names)]


def frame_figure(reconstruction: xarray.Dataset) -> Figure:
    """Return the figure of the first frame."""
    info, frame = RunInfo.from_dataset(reconstruction), Frames(reconstruction)[0]
    plasma = plasma_rows(reconstruction)
    gate = f"Delay {format_time(frame['gate_delay'])}, gate {words.gate_width(frame)}"
    gate += f", {words.describe_stack(frame)}" if is_stack(frame) else ""
    sheet = noted_sheet(1 + plasma, words.run_title(info), gate, words.remarks(frame))
    for panel in frame_panels(sheet, info, frame, plasma=bool(plasma)):
        panel.show(frame)
    return sheet.figure


def run_figure(reconstruction: xarray.Dataset) -> Figure:
    """Return the plume at several delays, its profiles, radius and emission, and its diagnostics."""
    info, (stacks, averaged, course) = RunInfo.from_dataset(reconstruction), courses(reconstruction)
    frames, count = Frames(stacks), reconstruction.sizes.get("frame", 1)
    if count == 1 or not averaged.series:
        return frame_figure(reconstruction)
    shown = leading_series(averaged)
    strips = [] if pictures.is_single_row(info, frames[0]) else shown
    quantities = plasma_quantities(stacks)
    notes = run_remarks(reconstruction, stacks)
    if strips:
        each = "the stack of a setting's shots" if is_stack(stacks) else "one shot"
        each += f", at {shown[0].label}" if SLIT_HEIGHT in stacks and shown[0].label else ""
        notes.insert(
            0,
            f"Each map of the emissivity is {each}; its peak is in {words.typeset(info.units['emissivity'])}.",
        )
    row = _STRIP_HEIGHT * len(strips)
    mapped = {
        name: maps
        for name in quantities
        if SLIT_HEIGHT in stacks
        for maps in Quantity(stacks, name).maps().values()
    }
    below = 1 + plasma_rows(stacks)
    height = row + below + _STRIP_HEIGHT * len(mapped)
    sheet = noted_sheet(height, words.run_title(info), f"{count} frames", notes)
    for place, series in enumerate(strips):
        _draw_strip(sheet, place * _STRIP_HEIGHT, info, frames, averaged, series)
    r = frames[0]["r"]
    curves.draw_profiles(sheet.cell(row, 0), r, averaged, shown[0])
    curves.RadiusMap(sheet.cell(row, 1, bar=True), info).show(r, course, leading_series(course)[0])
    curves.Curve(sheet.cell(row, 2), info, "total").show(course)
    if quantities:
        draw_plasma_row(sheet, row + 1, stacks)
    for place, name in enumerate(mapped):
        _draw_height_strip(sheet, row + below + place * _STRIP_HEIGHT, mapped[name], name)
    return sheet.figure


def courses(reconstruction: xarray.Dataset) -> tuple[xarray.Dataset, Course, Course]:
    """Return the stacks (or the shots, if there are none) and their course, then the course of the whole run.

    The last has the shots' spread. If the delay never changes, it has each shot.
    """
    info, stacks = RunInfo.from_dataset(reconstruction), true_stacks(reconstruction)
    if stacks is None:
        course = course_of(info, Frames(reconstruction))
        return reconstruction, course, course
    return stacks, course_of(info, Frames(stacks)), course_of(info, Frames(reconstruction, stacks))


def leading_series(course: Course, most: int = 3) -> list[Series]:
    """Return the fullest series of each spectrometer window; of equals, that of the widest aperture."""
    by_size = sorted(course.series, key=lambda series: len(series.points))
    fullest = {series.points[0].setting.window or (): series for series in by_size}
    return evenly([fullest[window] for window in sorted(fullest)], most)


def plasma_quantities(reconstruction: xarray.Dataset) -> list[str]:
    """Return those of the temperature and the electron density that have a value somewhere."""
    names = [name for name in QUANTITIES if name in reconstruction]
    return [name for name in names if np.isfinite(reconstruction[name].values).any()]


def compared_quantities(runs: Sequence[xarray.Dataset]) -> list[str]:
    """Return what a comparison of runs shows, unless a quantity is chosen."""
    if plasma := [name for name in QUANTITIES if all(name in plasma_quantities(run) for run in runs)]:
        return plasma
    several_delays = any(np.unique(run["gate_delay"].values).size > 1 for run in runs)
    return list(MEASURES) if several_delays else ["emissivity"]


def warn_of_flags(runs: Sequence[xarray.Dataset]) -> None:
    """A figure for print has no footnotes, so its reader must be told in another way."""
    for run in map(as_run, runs):
        for remark in _flag_remarks(true_stacks(run) or run) + averaging_notes(run):
            logger.warning("%s, %s", words.run_title(RunInfo.from_dataset(run)), remark)


def draw_plasma_row(sheet: Sheet, row: float, reconstruction: xarray.Dataset) -> None:
    frames, quantities = Frames(reconstruction), plasma_quantities(reconstruction)
    known = np.flatnonzero(np.isfinite(reconstruction[quantities[0]].values).any(axis=1))
    delays = reconstruction["gate_delay"].values
    frame = frames[known[np.argsort(delays[known])][len(known) // 2]]
    when = f"{format_time(frame['gate_delay'])}, " if np.isfinite(frame["gate_delay"]) else ""
    # In a scan of heights, the profiles of all delays would hide each other.
    one_delay = bool(when) and SLIT_HEIGHT in frame
    shown = at_delays(reconstruction, [frame["gate_delay"]]) if one_delay else reconstruction
    for column, name in enumerate(quantities):
        Quantity(shown, name).panels()[0].draw_alone(sheet.cell(row, column), f"{QUANTITIES[name][0]} ± 1σ")
    if "temperature" in quantities:
        when += f"{frame[SLIT_HEIGHT]:.3g} mm up, " if SLIT_HEIGHT in frame else ""
        BoltzmannPlot(sheet.cell(row, len(quantities))).show(frame, when)
        for panel in _element_panels(sheet, row + 1, RunInfo.from_dataset(reconstruction)):
            panel.show(frame)
            panel.axes.set_title(f"{panel.axes.get_title('left').removesuffix(' ± 1σ')}, {when}".rstrip(", "))


def _flag_remarks(reconstruction: xarray.Dataset) -> list[str]:
    flags = [name for text in reconstruction["flags"].values for name in split_flags(text)]
    count = f"{reconstruction.sizes['frame']} {'stacks' if is_stack(reconstruction) else 'frames'}"
    return [f"{flags.count(name)} of {count}: {describe_flag(name)}" for name in dict.fromkeys(flags)]


def run_remarks(reconstruction: xarray.Dataset, shown: xarray.Dataset) -> list[str]:
    """Return what a reader must be told of a run's figure, which has the frames or stacks that are ``shown``."""
    remarks = _flag_remarks(shown)
    if is_stack(shown) and (failed := sum(map(has_failed, Frames(reconstruction)))):
        remarks.append(f"{failed} frame(s) could not be reconstructed, and are in no stack.")
    if "temperature" in plasma_quantities(shown):
        remarks.append("The temperature's bands leave out the error of the atomic data, which all share.")
    return (
        words.rejections(reconstruction)
        + averaging_notes(reconstruction)
        + remarks
        + words.diagnostics_notes(shown)
    )


def _draw_height_strip(sheet: Sheet, row: float, maps: pictures.Maps, name: str) -> None:
    count = len(maps.values)
    strip = sheet.stack(row, 0, count, rows=_STRIP_HEIGHT, columns=min(3, count), bar=True, across=True)
    bar = pictures.color_bar(strip[-1], maps.draw(strip, count))
    style.label_color_bar(bar, QUANTITIES[name][2], QUANTITIES[name][1])
    strip[0].set_ylabel(maps.rows[0].label)
    for axes in strip:
        axes.set_xlabel(RADIUS)
        axes.locator_params("x", prune="upper")


def _draw_strip(
    sheet: Sheet, row: float, info: RunInfo, frames: Frames, course: Course, series: Series
) -> None:
    points = evenly(series.points, 4 if info.spectral else 6)
    strip = sheet.stack(row, 0, max(len(points), 3), rows=_STRIP_HEIGHT, columns=3, bar=True, across=True)
    for axes in strip[len(points) :]:
        axes.remove()
    for place, (axes, point) in enumerate(zip(strip, points, strict=False)):
        frame = frames[point.index]
        values, rows, columns = pictures.emissivity_picture(info, frame)
        picture = pictures.Picture(axes, style.colormap("inferno"), spectral=info.spectral)
        surface = pictures.SurfaceLine(axes, hatched=True)
        picture.show(values / highest(values), rows, columns)
        surface.show(frame, rows)
        axes.set_title(
            format_time(frame["gate_delay"]) if course.by_delay else f"Frame {frame['raw_index'] + 1}"
        )
        peak = words.number(float(np.fmax.reduce(values, axis=None)))
        axes.text(0.04, 0.96, f"peak {peak}", transform=axes.transAxes, va="top", color="white", size=8)
        axes.locator_params(nbins=4)
        if info.spectral:
            axes.set_ylim(0, curves.plume_reach(frame["r"], series))
        else:
            pictures.unsigned_radii(axes)
        if place:
            axes.set_ylabel("")
            axes.tick_params(labelleft=False)
    pictures.color_bar(axes, picture.image).set_label("emissivity / its peak")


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
    title = f"nₑ = {words.plus_minus(density.value / 1e16, density.sigma / 1e16)} × 10¹⁶ cm⁻³"
    systematic = f", ± {words.number(density.sigma_atomic / 1e16, '.2g')} from the Stark parameters"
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
    style.label_with_power(axes.yaxis, "counts", highest(counts))


def lamp_figure(fit: "WavelengthFit") -> Figure:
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

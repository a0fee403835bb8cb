"""Everything about one shot on one sheet: what the live view shows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...flags import split_flags
from ...results import words
from ...results.evolution import Course
from ...results.measures import has_failed
from ...results.run import Frame, RunInfo
from ...schema import SLIT_HEIGHT
from ...units import format_time
from .curves import Curve, RadiusMap
from .plasma import ELEMENT_QUANTITIES, QUANTITIES, BoltzmannPlot, ElementProfiles, HeightMap, PlasmaProfile
from .style import CELL_HEIGHT, CELL_WIDTH, GREEN, GREY, HEADING, ORANGE, RED, Sheet, delay_colors, wrapped
from .summary import frame_panels

_SIDE, _FOOT = 2.5, 0.4
SIZE = (3 * CELL_WIDTH + _SIDE, HEADING + 2 * CELL_HEIGHT + _FOOT)


class Dashboard:
    """Build it, and call `show`, within `house_style`."""

    def __init__(self, figure: Figure, info: RunInfo, first: Frame) -> None:
        sheet = self._sheet = Sheet(2, above=HEADING, below=_FOOT, beside=_SIDE, figure=figure)
        self._info = info
        self._subtitle = sheet.heading(words.run_title(info), right=3 * CELL_WIDTH - 0.1)
        self._panels = [*frame_panels(sheet, info, first), _Status(sheet)]
        self._radius: RadiusMap | None = None
        self._total: Curve | None = None
        self._plasma: list[PlasmaProfile] = []
        self._maps: list[HeightMap] = []
        if info.has_diagnostics:
            self._add_diagnostics(sheet)
        else:
            self._radius = RadiusMap(sheet.cell(1, 0, columns=2, bar=True), info)
            self._total = Curve(sheet.cell(1, 2), info, "total")

    def _add_diagnostics(self, sheet: Sheet) -> None:
        """Fill the second row. Maps over the height, and densities, take the place of what says less."""
        info, elements = self._info, list(enumerate(self._info.elements))
        if SLIT_HEIGHT in info.motors:
            for axes, name in zip(
                _as_one(sheet.stack(1, 0, 2, bar=True), "Maps at this delay"), QUANTITIES, strict=True
            ):
                self._maps.append(HeightMap(axes, info, name))
            # Counts with no absolute scale give fractions, but no densities.
            names = ELEMENT_QUANTITIES[2:] if "counts" in info.units["emissivity"] else ELEMENT_QUANTITIES[:2]
            for column, name in enumerate(names if elements else (), 1):
                cells = _as_one(sheet.stack(1, column, min(len(elements), 3), bar=True), "")
                self._maps += [
                    HeightMap(axes, info, name, each) for axes, each in zip(cells, elements, strict=False)
                ]
            if elements:
                return
        elif elements:
            upper, lower = sheet.stack(1, 0, 2)
            self._panels.append(ElementProfiles(upper, info, *ELEMENT_QUANTITIES[:2]))
            self._panels.append(ElementProfiles(lower, info, ELEMENT_QUANTITIES[2]))
            _as_one([upper, lower], "Atoms, ions (thin) and fractions")
        else:
            self._radius = RadiusMap(sheet.cell(1, 0, bar=True), info)
        cells = sheet.stack(1, 1, 2)
        self._plasma = list(map(PlasmaProfile, cells, QUANTITIES))
        _as_one(cells, "Temperature and electron density")
        self._panels.append(BoltzmannPlot(sheet.cell(1, 2)))

    def show(self, frame: Frame, course: Course) -> None:
        self._subtitle.set_text(words.frame_title(self._info, frame))
        for panel in self._panels:
            panel.show(frame)
        for each in self._maps:
            each.show(frame, course)
        series = course.series_of(frame)
        if self._radius is not None:
            self._radius.show(frame["r"], course, series)
            self._radius.mark(course, frame)
        if self._total is not None:
            self._total.show(course)
            self._total.mark(course, frame)
        for profile in self._plasma:
            profile.show(frame, series)
        if self._plasma:
            reach = max(profile.axes.get_xlim()[1] for profile in self._plasma)
            for profile in self._plasma:
                profile.axes.set_xlim(0, reach)

    def slider_axes(self) -> Axes:
        return self._sheet.axes(0.72, self._sheet.height - _FOOT + 0.06, 3 * CELL_WIDTH - 1.5, 0.22)


def _as_one(cells: list[Axes], title: str) -> list[Axes]:
    """Give axes that stand one above the other one title and one radius axis."""
    for axes in cells:
        axes.set_title(title if axes is cells[0] else "")
        axes.xaxis.set_visible(axes is cells[-1])
    return cells


class ApertureOutline:
    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        axes.plot(0, 0, "+", color=GREY)
        axes.set(xlabel="u (mm)", ylabel="v (mm)", aspect="equal")
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=8)

    def show(self, *descriptions: str) -> bool:
        """Draw the openings, and return whether there is any."""
        axes, apertures = self._axes, list(filter(None, map(words.parse_aperture, descriptions)))
        axes.set_visible(bool(apertures))
        for shape in list(axes.patches):
            shape.remove()
        # At least the cone of f/1, so that the opening is seen to change along a sweep.
        reach = 1.12 * max((max(np.abs(a.outline()).max(), a.focal_length / 2) for a in apertures), default=1)
        for aperture, color in zip(apertures, delay_colors(len(apertures)), strict=True):
            axes.fill(*aperture.outline().T, fill=len(apertures) == 1, facecolor="#CFE6F5", edgecolor=color)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
        return bool(apertures)


class _Status:
    """Whether the shot is good, its gate and aperture, and its flags in plain words."""

    def __init__(self, sheet: Sheet) -> None:
        left = 3 * CELL_WIDTH + 0.15
        right = sheet.width - 0.15
        badge = {"boxstyle": "round,pad=0.35", "lw": 0}
        self._verdict = sheet.text(
            left + 0.05, 0.35, size=12, weight="bold", color="white", va="baseline", bbox=badge
        )
        self._names = sheet.text(left, 0.68, color=GREY, linespacing=1.45)
        self._values = sheet.text(right, 0.68, ha="right", linespacing=1.45)
        self._aperture = sheet.text(left, 2.08, weight="bold")
        self._outline = ApertureOutline(sheet.axes(left + 0.75, 2.34, 1.05, 1.05))
        self._remarks = sheet.text(left, 3.98, size=8.5, linespacing=1.25)

    def show(self, frame: Frame) -> None:
        flags = split_flags(frame["flags"])
        verdict, color = f"{len(flags)} flag{'s' * (len(flags) != 1)}", ORANGE
        if has_failed(frame) or not flags:
            verdict, color = ("Failed", RED) if flags else ("No flags", GREEN)
        self._verdict.set(text=verdict, backgroundcolor=color)
        facts = {
            "gate delay": format_time(frame["gate_delay"]),
            "gate width": words.gate_width(frame),
            "gain": words.number(frame["gain"], "g"),
            "peak / full scale": words.number(frame["peak_fraction"], ".1%"),
            "fit, reduced χ²": words.number(frame["chi2"]).replace("unknown", "none"),
            "throughput (sr)": words.number(frame["throughput"]),
        }
        self._names.set_text("\n".join(facts))
        self._values.set_text("\n".join(facts.values()))
        self._aperture.set_text(words.describe_aperture(frame["aperture"]))
        self._outline.show(frame["aperture"])
        self._remarks.set_text("\n".join(wrapped(words.remarks(frame), 35, 19, bullet="• ")))

"""Curves: radial profiles with their errors, and how the plume changes along a run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.legend import Legend
from matplotlib.patheffects import withStroke
from matplotlib.ticker import NullLocator

from ...results.evolution import Course, Point, Series
from ...results.measures import Array, has_failed, shown_row, total_units
from ...results.run import FRAME, Frame, RunInfo, heights
from ...results.words import parse_aperture
from ...tomography.stacking import ShotMean
from ...units import format_time
from ..export.contents import describe
from . import style
from .pictures import Scale, cell_edges, color_bar, from_the_axis
from .style import BLUE, GREY, ORANGE, SERIES_COLORS, delay_colors, highest

RADIUS, HEIGHT, DELAY = "radius (mm)", "slit height (mm)", "delay"
MOST_DELAYS = 6
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "os^Dv"


class Band:
    """A line between its error bounds."""

    def __init__(self, axes: Axes, color: Any, alpha: float = 0.28, **look: Any) -> None:
        self.fill = axes.fill_between([], [], [], color=color, alpha=alpha, lw=0)
        (self.line,) = axes.plot([], [], color=color, **look)

    def show(self, x: Array, y: Array, sigma: Array) -> None:
        self.line.set_data(x, y)
        self.fill.set_data(x, y - sigma, y + sigma)


def radius_axis(axes: Axes, reach: float) -> None:
    axes.set(xlabel="radius (mm)", xlim=(0, reach if reach > 0 else 1))


def plume_reach(r: Array, series: Series) -> float:
    """Return a radius that takes in the plume at every delay, and little of the dark beyond."""
    radii = series.values("radius")
    return min(r.max(), 2 * highest(radii)) if np.isfinite(radii).any() else r.max()


def over_its_peak(profile: ShotMean) -> tuple[Array, Array]:
    """Return a profile and its error over its peak, but without blowing mere noise up to a plume."""
    known = profile.sigma[np.isfinite(profile.sigma)]
    peak = highest(profile.value, 5 * np.median(known) if known.size else 0.0)
    return profile.value / peak, profile.sigma / peak


def evenly(items: Sequence[Any], most: int) -> list[Any]:
    """Return at most ``most`` of ``items``, the first and the last among them."""
    return [items[i] for i in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def point_name(course: Course, point: Point) -> str:
    return format_time(point.x) if course.by_delay else f"frame {point.x:.0f}"


def key(axes: Axes, entries: dict[str, Any], **look: Any) -> Legend:
    return axes.legend(
        entries.values(), entries.keys(), **{"loc": "upper right", "borderaxespad": 0.1, **look}
    )


class RadialProfile:
    """The brightest row, beside what ignoring the aperture would give."""

    def __init__(self, axes: Axes, info: RunInfo) -> None:
        self._axes = axes
        self._info = info
        axes.axhline(0, color=GREY, lw=0.5)
        (self._ignored,) = axes.plot([], [], color=ORANGE, lw=1.2, ls="--")
        self._band = Band(axes, BLUE)
        self._notice = style.notice(axes)

    def show(self, frame: Frame) -> None:
        info, r = self._info, frame["r"]
        values, sigma = shown_row(info, frame, "emissivity"), shown_row(info, frame, "sigma")
        self._band.show(r, values, sigma)
        entries: dict[str, Any] = {"emissivity ± 1σ": (self._band.fill, self._band.line)}
        ignored = frame["profile_uncorrected"]
        if parse_aperture(frame["aperture"]) is None:
            ignored = np.full(r.shape, np.nan)
        else:
            entries["aperture and sample ignored" if "surface_row" in frame else "aperture ignored"] = (
                self._ignored
            )
        self._ignored.set_data(r, ignored)
        key(self._axes, entries)

        top = highest(values, ignored)
        top = min(highest(values + sigma, ignored, values), 2 * top)
        bottom = np.min(values, initial=-0.04 * top, where=np.isfinite(values))
        self._axes.set(ylim=(1.1 * bottom, top + 0.2 * (top - bottom)), title=self._title(frame))
        radius_axis(self._axes, r.max())
        style.label_with_power(self._axes.yaxis, info.units["emissivity"], top)
        self._notice.set_text("No result" if has_failed(frame) else "")

    def _title(self, frame: Frame) -> str:
        if not self._info.has_rows or has_failed(frame):
            return "Radial profile"
        row = frame["profile_row"]
        name, places = ("", frame["wavelength"]) if self._info.spectral else heights(frame)
        if not np.isfinite(place := places[row]):
            return f"Profile of row {row}"
        if self._info.spectral:
            return f"Profile at {place:.2f} nm"
        return (
            f"Profile at height {place:.3g} mm"
            if name == "height"
            else f"Profile {place:.3g} mm above the surface"
        )


def draw_profiles(axes: Axes, r: Array, course: Course, series: Series, most: int = 6) -> None:
    """Overlay the profiles at several delays, each over its own peak."""
    points = evenly(series.points, most)
    for point, color in zip(points, delay_colors(len(points)), strict=True):
        Band(axes, color, lw=1.3, label=point_name(course, point)).show(
            r, *over_its_peak(point.means["profile"])
        )
    axes.axhline(0, color=GREY, lw=0.5)
    axes.set(title="Radial profiles ± 1σ", ylabel="emissivity / its peak", ylim=(-0.08, 1.2))
    radius_axis(axes, plume_reach(r, series))
    axes.legend(loc="upper right", borderaxespad=0.1, title=series.label or None, title_fontsize=8)


def time_axis(axes: Axes, x: Array, *, by_delay: bool) -> Array:
    """Scale and label the x axis for the values ``x``, and return the edges of a cell about each."""
    x = np.unique(x[np.isfinite(x)])
    log = by_delay and len(x) > 2 and x[0] > 0 and x[-1] / x[0] >= style.LOGARITHMIC_RATIO
    log = log and np.diff(x).max() > 2 * np.diff(x).min()
    edges = cell_edges(x, log=log)
    axes.set(xscale="linear", xlim=edges[[0, -1]])
    if log:
        axes.set_xscale("log")
    micro = by_delay and np.abs(x).max(initial=0) >= 2000
    if log:
        style.decade_ticks(axes.xaxis, edges[0], edges[-1])
    else:
        style.few_ticks(axes.xaxis, integer=not by_delay)
    axes.xaxis.set_major_formatter(lambda value, _: f"{value / 1000 if micro else value:g}".replace("-", "−"))
    axes.tick_params(labelbottom=bool(len(x)))
    axes.set_xlabel(f"gate delay ({'µs' if micro else 'ns'})" if by_delay else "frame")
    return edges


def value_axis(axes: Axes, values: Array, units: str, name: str = "") -> None:
    """Scale the y axis from zero, or logarithmically if the values span decades."""
    positive = values[values > 0]
    top = highest(values)
    low = positive.min() if positive.size == np.isfinite(values).sum() > 0 else top
    if top / low >= style.LOGARITHMIC_RATIO:
        axes.set(ylim=(low / 1.9, top * 1.9), yscale="log")
        style.label_decades(axes.yaxis, units, low, top, name)
        return
    bottom = np.min(values, initial=0, where=np.isfinite(values))
    axes.set(yscale="linear", ylim=(1.1 * bottom, 1.2 * top))
    axes.yaxis.set_minor_locator(NullLocator())
    style.few_ticks(axes.yaxis)
    style.label_with_power(axes.yaxis, units, top, name)


def fitted_axis(axes: Axes, curves: Sequence[Array], units: str, name: str) -> None:
    """Scale the y axis so that each of ``curves`` can be read, however faint."""
    values = np.concatenate(curves)
    low, top = np.fmin.reduce(values), highest(values)
    peaks = [highest(curve) for curve in curves if (curve > 0).any()]
    if peaks and top / min(peaks) >= style.LOGARITHMIC_RATIO:
        values = values[values > min(peaks) / 10]  # Below that is the noise around the faintest curve.
    value_axis(axes, values, units, name)
    if low > top / 4 and axes.get_yscale() == "linear":
        margin = 0.1 * (top - low) + 0.03 * top
        axes.set_ylim(low - margin, top + margin)


def _all_x(course: Course) -> Array:
    return np.array([point.x for series in course.series for point in series.points])


def _plot(axes: Axes, series: Series, name: str, color: Any, **look: Any) -> list[Any]:
    """Draw the means, with bars for the spread of repeated shots. Flagged points are hollow."""
    x, y, spread = series.x, series.values(name), series.values(name, "spread")
    flagged = np.array([point.flagged for point in series.points])
    size = 4.5 if len(x) < 50 else 2.5
    return [
        *axes.plot(x, y, "o-", color=color, lw=1.2, ms=size, **look),
        axes.vlines(x, y - spread, y + spread, color=color, lw=1),
        *axes.plot(x[flagged], y[flagged], "o", color=color, mfc="white", ms=size + 1),
    ]


class _Trend:
    """A panel that is drawn afresh from a run's course, and can mark one frame's place in it."""

    def __init__(self, axes: Axes, info: RunInfo) -> None:
        self.axes = axes
        self._info = info
        self._drawn: list[Any] = []
        self._cursor = axes.axvline(1, color=GREY, lw=1, ls=":", zorder=5, visible=False)

    def _begin(self, course: Course) -> None:
        while self._drawn:
            self._drawn.pop().remove()
        time_axis(self.axes, _all_x(course), by_delay=course.by_delay)

    def mark(self, course: Course, frame: Frame) -> None:
        x = frame["gate_delay"] if course.by_delay else frame["raw_index"] + 1
        self._cursor.set(xdata=[x, x], visible=True)


class RadiusMap(_Trend):
    """The radial profile against delay, each over its own peak, and the plume's radius."""

    def __init__(self, axes: Axes, info: RunInfo) -> None:
        super().__init__(axes, info)
        self._colors = ScalarMappable(Normalize(0, 1), style.colormap("inferno"))
        color_bar(axes, self._colors).set_label("emissivity / its peak")
        self._cursor.set_color("white")
        axes.spines[:].set_visible(True)
        axes.set(ylabel="radius (mm)", facecolor="#E5E7EB")

    def show(self, r: Array, course: Course, series: Series | None) -> None:
        axes = self.axes
        self._begin(course)
        title = f"Radius against {'delay' if course.by_delay else 'frame'}"
        label = series.label if series else ""
        axes.set_title(f"{title}, {label}" if 0 < len(label) <= 14 else f"{title}\n{label}".strip())
        if series is None:
            return
        # A self-exposing sweep may come back to a delay, and each cell can show one profile.
        x, first = np.unique(series.x, return_index=True)
        profiles = np.array([over_its_peak(series.points[place].means["profile"])[0] for place in first])
        r, profiles = from_the_axis(r, profiles)
        every = np.unique(_all_x(course))
        cells = np.full((len(every), len(r)), np.nan)
        cells[np.searchsorted(every, x)] = profiles
        if not course.by_delay:
            every, cells = x, profiles
        radii = Scale("", r).edges
        edges = cell_edges(every, log=axes.get_xscale() == "log"), np.linspace(*radii, len(r) + 1)
        look: Any = {"cmap": self._colors.cmap, "vmin": 0, "vmax": 1, "rasterized": True}
        self._drawn.append(axes.pcolormesh(*edges, cells.T, **look))
        outline = [withStroke(linewidth=2.2, foreground="black", alpha=0.5)]
        self._drawn += _plot(axes, series, "radius", "#56B4E9", path_effects=outline)
        self._drawn.append(
            key(axes, {"radius at half maximum": self._drawn[1]}, loc="upper left", labelcolor="white")
        )
        axes.set_ylim(0, plume_reach(r, series))


class Curve(_Trend):
    """The plume's ``"radius"`` or its ``"total"`` emission, for each series."""

    def __init__(self, axes: Axes, info: RunInfo, name: str) -> None:
        super().__init__(axes, info)
        self._name = name
        total = "Total emission in the window" if info.spectral else "Total emission"
        axes.set_title(total if name == "total" else "Plume radius at half maximum")

    def show(self, course: Course) -> None:
        self._begin(course)
        entries = {}
        for place, series in enumerate(course.series):
            drawn = _plot(self.axes, series, self._name, SERIES_COLORS[place % len(SERIES_COLORS)])
            self._drawn += drawn
            if series.label and len(course.series) <= len(SERIES_COLORS):
                entries[series.label] = drawn[0]
        if any(point.flagged for series in course.series for point in series.points):
            (entries["flagged"],) = self.axes.plot([], [], "o", color=GREY, mfc="white")
            self._drawn.append(entries["flagged"])
        values = np.array([value for series in course.series for value in series.values(self._name)])
        if self._name == "total":
            value_axis(self.axes, values, total_units(self._info))
        else:
            self.axes.set(ylabel="radius (mm)", ylim=(0, 1.2 * highest(values)))
        self._drawn.append(key(self.axes, entries, loc="best"))


class Trace(NamedTuple):
    label: str
    x: Array
    y: Array
    sigma: Array


class Panel(NamedTuple):
    """Curves of one quantity. They are drawn against `RADIUS`, against `DELAY`, or against any named number."""

    name: str
    units: str
    traces: list[Trace]
    against: str
    title: str = ""

    def draw(self, axes: Axes, labels: list[str], colors: Any) -> dict[str, Any]:
        """Draw each trace in the style of its place in ``labels``, and return the entries of a legend."""
        entries: dict[str, Any] = {}
        for label, x, y, sigma in self.traces:
            place = labels.index(label) if label else 0
            color = colors[place] if label else BLUE
            # Dashes and markers differ too, for print in grey.
            if self.against == RADIUS:
                band = Band(axes, color, alpha=0.22, lw=1.2, ls=_DASHES[place % len(_DASHES)])
                band.show(x, y, sigma)
                entries[label] = band.line
            else:
                marker = _MARKERS[place % len(_MARKERS)]
                entries[label] = axes.errorbar(
                    x, y, sigma, color=color, marker=marker, ms=3.5, lw=1, capsize=1.5
                )
        if self.against in (DELAY, FRAME):
            time_axis(axes, np.concatenate([each.x for each in self.traces]), by_delay=self.against == DELAY)
        else:
            axes.set_xlabel(self.against)
        if self.against == RADIUS:
            axes.set_xlim(0, style.reach(*((each.x, each.y) for each in self.traces)))
        fitted_axis(axes, [each.y for each in self.traces], self.units, describe(self.name))
        errors = np.concatenate([each.sigma[np.isfinite(each.sigma)] for each in self.traces])
        if errors.size and (low := axes.get_ylim()[0]) > 0 and axes.get_yscale() == "linear":
            # Room for a typical error; the few large ones at the plume's edge would flatten the curves.
            axes.set_ylim(max(0, low - np.median(errors)), axes.get_ylim()[1] + np.median(errors))
        axes.set_title(self.title)
        return {label: entry for label, entry in entries.items() if label}

    def draw_alone(self, axes: Axes, title: str) -> None:
        """Draw it in one cell of a sheet, with its own legend."""
        shown = self._replace(
            traces=evenly(self.traces, MOST_DELAYS), title=", ".join(filter(None, [title, self.title]))
        )
        labels = [each.label for each in shown.traces]
        entries = shown.draw(axes, labels, delay_colors(len(labels)))
        texts = [style.drawable(label, 80) for label in entries]
        axes.legend(entries.values(), texts, frameon=bool(texts), edgecolor="none")

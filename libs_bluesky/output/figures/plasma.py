"""Temperature, electron density and the Boltzmann plot."""

import math
from collections import ChainMap
from collections.abc import Iterable
from itertools import cycle
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ...diagnostics import Reason
from ...diagnostics.lines import BOLTZMANN
from ...results.evolution import Course, Series
from ...results.measures import Array, has_failed
from ...results.run import Frame, RunInfo
from ...results.words import number, plus_minus
from ...schema import SLIT_HEIGHT
from ..export.contents import by_saha, describe
from . import style
from .curves import Band, evenly, fitted_axis, key, radius_axis
from .pictures import cell_edges, color_bar, color_scale, draw_map
from .style import BLUE, GREEN, GREY, ORANGE, RED, SERIES_COLORS, highest, notice, wrapped

# A quantity's title, symbol, units, colour, and the field and words for radii at which it is doubtful.
QUANTITIES = {
    "temperature": ("Temperature", "T", "K", ORANGE, "boltzmann_crooked", "crooked plot"),
    "electron_density": ("Electron density", "nₑ", "cm^-3", GREEN, "mcwhirter_failed", "McWhirter fails"),
}
ELEMENT_QUANTITIES = ("atom_density", "ion_density", "atomic_fraction")
# The attributes of a `Temperature`, and the fields of a frame that hold them.
_BOLTZMANN_FIELDS = {
    "value": "temperature",
    **{name: f"temperature_{name}" for name in ("sigma", "sigma_atomic")},
    **{name: f"boltzmann_{name}" for name in ("intercept", "y", "y_sigma")},
}


def why_missing(frame: Frame, name: str) -> str:
    """Return the commonest reason for which ``frame`` has no value of ``name``."""
    codes = frame[f"{name}_reason"]
    reason = Reason(int(np.bincount(codes[codes > 0], minlength=1).argmax()))
    return reason.sentence if reason and not has_failed(frame) else "No result"


def _scale(axes: Axes, name: str, values: Array, sigma: Array) -> None:
    _, symbol, units, *_ = QUANTITIES[name]
    top = min(highest(values + sigma, values), 1.5 * highest(values))
    axes.set_ylim(0, 1.15 * top)
    power = 3 if name == "temperature" else math.floor(math.log10(top))
    style.label_with_power(axes.yaxis, units, top, symbol, power=power if np.isfinite(values).any() else 0)
    axes.tick_params(labelleft=bool(np.isfinite(values).any()))


class PlasmaProfile:
    """One frame's temperature or electron density, over the run's other delays in grey."""

    def __init__(self, axes: Axes, name: str) -> None:
        self.axes = axes
        self._name = name
        title, _, _, color, _, _ = QUANTITIES[name]
        self._others = LineCollection([], color="#C9CDD4", lw=0.8)
        axes.add_collection(self._others, autolim=False)
        self._atomic = Band(axes, color, alpha=0.12, lw=0)
        self._band = Band(axes, color, alpha=0.35, marker=".", ms=2.5, lw=1.3)
        (self._doubtful,) = axes.plot([], [], "x", color=RED, ms=4)
        self._notice = notice(axes)
        axes.set_title(title)

    def show(self, frame: Frame, series: Series | None = None) -> None:
        name, r = self._name, frame["r"]
        values, sigma = frame[name], frame[f"{name}_sigma"]
        *_, doubt, doubt_words = QUANTITIES[name]
        known = np.isfinite(values).any()
        self._band.show(r, values, sigma)
        doubtful = frame[doubt] > 0
        self._doubtful.set_data(r[doubtful], values[doubtful])
        others = evenly(list(series.values(name)), 12) if series and known else []
        self._others.set_segments([np.column_stack([r, other]) for other in others])
        entries: dict[str, Any] = {"± 1σ": (self._band.fill, self._band.line)}
        if f"{name}_sigma_atomic" in frame:
            self._atomic.show(r, values, frame[f"{name}_sigma_atomic"])
            entries["atomic data"] = self._atomic.fill
        entries |= {"other delays": self._others} if len(others) > 1 else {}
        entries |= {doubt_words: self._doubtful} if doubtful.any() else {}
        place = "lower left" if name == "temperature" else "upper right"
        columns = 1 + (name == "temperature")
        key(self.axes, entries if known else {}, loc=place, ncols=columns, columnspacing=0.8)
        _scale(self.axes, name, np.array([values, *others]) if name == "temperature" else values, sigma)
        radius_axis(
            self.axes,
            style.reach(*((r, each) for each in (frame["temperature"], frame["electron_density"], *others))),
        )
        self._notice.set_text("" if known else "\n".join(wrapped([why_missing(frame, name)], 40, 5)))


def _with_elements(frame: Frame, info: RunInfo) -> Any:
    """A live event does not name its elements."""
    return ChainMap(cast(Any, frame), {"element": info.elements})


class ElementProfiles:
    """One frame's densities or fractions, in a colour for each element. Atoms beside ions are the thicker curves.

    A curve is dotted if no line of it is seen, so that it comes from Saha's equation.
    """

    def __init__(self, axes: Axes, info: RunInfo, *names: str) -> None:
        self.axes, self._names, self._info = axes, names, info
        colors = dict(zip(info.elements, cycle(SERIES_COLORS)))
        self._bands = {
            (name, element): Band(axes, color, alpha=0.2, lw=width)
            for name, width in zip(names, (1.7, 0.7), strict=False)
            for element, color in colors.items()
        }
        self._notice = notice(axes)
        axes.set_title(f"{describe(names[0]).capitalize()} ± 1σ")

    def show(self, frame: Frame) -> None:
        frame = _with_elements(frame, self._info)
        r = frame["r"]
        entries: dict[str, Any] = {}
        curves, any_unseen = [], False
        for name in self._names:
            for place, element in enumerate(frame["element"]):
                band, values = self._bands[name, element], frame[name][place]
                band.show(r, values, frame[f"{name}_sigma"][place])
                band.line.set_linestyle(":" if (unseen := element in by_saha(frame, name)) else "-")
                if np.isfinite(values).any():
                    entries.setdefault(element, Line2D([], [], color=band.line.get_color()))
                    curves.append(values)
                    any_unseen |= unseen
        if any_unseen:
            entries["by Saha"] = Line2D([], [], color=GREY, ls=":")
        key(self.axes, entries, ncols=1 + len(entries) // 6, columnspacing=0.8)
        fitted_axis(self.axes, curves or [r * np.nan], self._info.units[self._names[0]], "")
        self.axes.tick_params(labelleft=bool(curves))
        radius_axis(self.axes, 1.3 * style.reach((r, frame["temperature"])))
        self._notice.set_text("" if curves else "No result; the notes say why")


class HeightMap:
    """A quantity over the radius and the slit's height, at the delay of the frame that is shown."""

    def __init__(self, axes: Axes, info: RunInfo, name: str, element: tuple[int, str] | None = None) -> None:
        self.axes, self._name, self._info = axes, name, info
        self._part: Any = element[0] if element else ...
        self._element = element[1] if element else ""
        self._mesh: Any = None
        self._bar = color_bar(axes, ScalarMappable(cmap=style.colormap("inferno")))
        place: Any = {"transform": axes.transAxes, "ha": "right", "va": "top", "size": 8.5}
        self._title = axes.text(
            0.98, 0.95, "", **place, bbox={"fc": "white", "alpha": 0.8, "lw": 0, "pad": 1.5}
        )
        axes.set(xlabel="radius (mm)", ylabel="height (mm)" if element is None else "")

    def show(self, frame: Frame, course: Course) -> None:
        unseen = self._element in by_saha(_with_elements(frame, self._info), self._name)
        self._title.set_text(
            ", ".join(filter(None, [self._element, describe(self._name), "by Saha" * unseen]))
        )
        points = sorted((point for series in course.series for point in series.points), key=lambda p: p.index)
        # The last window at a height holds the result of all its windows.
        profiles = {
            height: point.means[self._name].value[self._part]
            for point in points
            if (height := dict(point.setting.positions)[SLIT_HEIGHT]) is not None
            and (not course.by_delay or point.covers(frame["gate_delay"]))
        }
        if self._mesh is not None:
            self._mesh = self._mesh.remove()
        if profiles:
            heights = np.array(sorted(profiles))
            values = np.array([profiles[height] for height in heights])
            self._mesh = draw_map(self.axes, frame["r"], heights, values, color_scale([values]))
            # The same for all maps, which share one radius axis.
            reach = style.reach(*((frame["r"], point.means["temperature"].value) for point in points))
            self.axes.set(xlim=(0, reach), ylim=cell_edges(heights)[[0, -1]])
            self.axes.locator_params("y", nbins=3, min_n_ticks=2)
            self._bar.update_normal(self._mesh)
            style.label_color_bar(self._bar, self._info.units[self._name], "")


class BoltzmannPlot:
    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self._drawn: list[Any] = []
        self._notice = notice(axes)
        axes.set(xlabel="upper level (eV)", ylabel="ln(I / gA)")

    def show(self, frame: Frame, when: str = "") -> None:
        index = frame["boltzmann_index"]
        at = {name: frame[field][..., index] for name, field in _BOLTZMANN_FIELDS.items()}
        lines = [SimpleNamespace(wavelength=wavelength) for wavelength in frame["line_wavelength"]]
        plot = SimpleNamespace(**at, energy=frame["line_energy"], lines=lines)
        title = f"{when}r = {frame['r'][index]:.2g} mm"
        gap = ", " if len(title) < 21 else "\n"
        self.draw(plot, f"Boltzmann plot{gap}{title}", why_missing(frame, "temperature"))

    def draw(self, plot: Any, title: str, why_empty: str) -> None:
        """Draw one spectrum's ``plot``, which has the attributes of a `Temperature`."""
        axes, seen = self._axes, np.isfinite(plot.y)
        while self._drawn:
            self._drawn.pop().remove()
        x, y, sigma = plot.energy[seen], plot.y[seen], plot.y_sigma[seen]
        axes.tick_params(labelleft=bool(seen.any()), labelbottom=bool(seen.any()))
        self._notice.set_text("" if seen.any() else "\n".join(wrapped([why_empty], 40, 5)))
        axes.set_title(title if seen.any() else "Boltzmann plot")
        if not seen.any():
            return
        self._drawn += [*axes.plot(x, y, "o", color=BLUE), axes.vlines(x, y - sigma, y + sigma, color=BLUE)]
        width, height = max(np.ptp(x), 0.5), max(np.ptp(y), 0.5)
        ends = np.array([x.min() - 0.12 * width, x.max() + 0.32 * width])
        axes.set(xlim=ends, ylim=(y.min() - 0.4 * height, y.max() + 0.4 * height))
        self._drawn += self._labels(x, y, np.array([line.wavelength for line in plot.lines])[seen], width)
        temperature, error, atomic = float(plot.value), float(plot.sigma), float(plot.sigma_atomic)
        if math.isfinite(temperature):
            (line,) = axes.plot(
                ends, plot.intercept - ends / (BOLTZMANN * temperature), color=ORANGE, lw=1.2, zorder=1
            )
            text = f"T = {plus_minus(temperature, error)} K"
            text += f"\n± {number(atomic, '.2g')} K from atomic data" if math.isfinite(atomic) else ""
            self._drawn += [line, key(axes, {text: line}, loc="lower left")]

    def _labels(self, x: Array, y: Array, wavelengths: Array, width: float) -> Iterable[Any]:
        """Name the lines, unless there are too many. Those from nearly the same level share a label."""
        order = np.argsort(x)
        groups = np.split(order, np.flatnonzero(np.diff(x[order]) > 0.12 * width) + 1)
        for group in groups if len(x) <= 12 else ():
            text = "\n".join(f"{wavelength:.1f} nm" for wavelength in np.sort(wavelengths[group])[:4])
            if len(group) > 4:
                text += "\n…"
            at = x[group].max(), y[group].max()
            yield self._axes.annotate(
                text, at, (4, 3), textcoords="offset points", size=7.5, color=GREY, va="bottom"
            )

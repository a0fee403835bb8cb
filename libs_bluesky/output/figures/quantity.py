"""One quantity of one run or of several, as a figure for a journal's column."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import InputError
from ...results import words
from ...results.measures import Array, has_failed
from ...results.plasma import PLASMA_FIELDS, plasma_at_delays
from ...results.repeats import combine_repeats
from ...results.run import FRAME, Frames, RunInfo, as_run
from ...results.selection import height_maps
from ...units import format_time
from ..export.contents import choose, describe, from_saha, noted_in
from . import style
from .curves import Band, evenly, fitted_axis, time_axis
from .pictures import Scale, color_scale, draw_map, row_scale, unsigned_radii

COLUMN = 3.37
"""The width of a journal's column, in inches: 85.6 mm."""

_PANEL_HEIGHT, _MAP_HEIGHT, _LEGEND_LINE = 2.3, 1.4, 0.17
RADIUS, DELAY = "radius (mm)", "delay"
_MOST_DELAYS = 6
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "os^Dv"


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
            color = colors[place] if label else style.BLUE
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
        axes.set_title(self.title)
        return {style.drawable(label, 80): entry for label, entry in entries.items() if label}

    def draw_alone(self, axes: Axes, title: str) -> None:
        """Draw it in one cell of a sheet, with its own legend."""
        shown = self._replace(traces=evenly(self.traces, _MOST_DELAYS), title=_joined(title, self.title))
        labels = [each.label for each in shown.traces]
        entries = shown.draw(axes, labels, style.delay_colors(len(labels)))
        axes.legend(entries.values(), entries.keys(), frameon=True, edgecolor="none")


class _Map(NamedTuple):
    title: str
    r: Array
    rows: Scale
    values: Array


class _Points:
    """One run's quantity at each delay and setting. Repeated shots are averaged, if the quantity has an average."""

    def __init__(self, run: xarray.Dataset, name: str) -> None:
        run = as_run(run)
        self.name, self.info, self.dims = name, RunInfo.from_dataset(run), choose(run, name).dims[1:]
        if "line" in self.dims or self.dims[-1:] not in ((), ("r",)):
            raise InputError(f"{name} has too many values for a single figure. Save it as .csv or .h5.")
        if all(map(has_failed, Frames(run))):
            raise InputError(f"{words.run_title(self.info)} has no {describe(name)}: every frame failed.")
        if name in PLASMA_FIELDS:
            averages = plasma_at_delays(run).drop_vars(FRAME).swap_dims(gate_delay=FRAME)
        else:
            averages = combine_repeats(run).rename_dims(point=FRAME)
        self.data = averages if name in averages and run.sizes[FRAME] > 1 else run
        self.frames = Frames(self.data)
        self.units = self.data[name].attrs.get("units", "")
        self.delays = self.data["gate_delay"].values
        self.time = DELAY if np.isfinite(self.delays).any() else FRAME
        self.elements = {"": 0}
        if "element" in self.dims:
            # By its label, the place of each element that has a value.
            self.elements = {
                f"{symbol} (by Saha)" if from_saha(self.data, name, np.s_[:, place]) else symbol: place
                for place, symbol in enumerate(self.data["element"].values.tolist())
                if np.isfinite(self.data[name].values[:, place]).any()
            }
        if not self.elements:
            cause = " ".join(words.diagnostics_notes(run))
            raise InputError(f"{words.run_title(self.info)} has no {describe(name)}. {cause}")
        self.settings = self._settings()

    def _settings(self) -> list[str]:
        """Say what tells each point from the others at its delay."""
        forms: dict[str, Callable[[Any], str]] = {
            **{motor: partial(words.reading, motor, self.info.units[motor]) for motor in self.info.motors},
            "wavelength": lambda wavelengths: f"{wavelengths.mean():.0f} nm",
            "aperture": words.describe_aperture,
            "gate_width": lambda width: f"gate {format_time(width)}",
            "gain": "gain {:g}".format,
        }
        keys = [(format_time(delay),) for delay in self.delays]
        for name in filter(self.data.__contains__, forms):
            longer: Any = [
                (*key, forms[name](frame[name])) for key, frame in zip(keys, self.frames, strict=True)
            ]
            keys = longer if len(set(longer)) > len(set(keys)) else keys
        return [", ".join(key[1:]) for key in keys]

    def title(self, point: int) -> str:
        delay = self.delays[point]
        return _joined(
            format_time(delay) if math.isfinite(delay) else f"no. {point + 1}", self.settings[point]
        )

    def at(self, point: int, element: str) -> tuple[Array, Array]:
        """Return a number or a radial profile, and its error. A map gives its brightest row."""
        frame = self.frames[point]
        errors = "sigma" if self.name == "emissivity" else f"{self.name}_sigma", f"{self.name}_spread"
        values = np.asarray(frame[self.name], float)
        sigma = np.asarray(next((frame[name] for name in errors if name in frame), values * np.nan))
        if values.ndim < 2:
            return values, sigma
        row = self.elements[element] if element else np.nansum(values, axis=1).argmax()
        return values[row], sigma[row]

    def profiles(self, element: str) -> list[Trace]:
        points = evenly(range(len(self.frames)), _MOST_DELAYS)
        return [Trace(self.title(point), self.data["r"].values, *self.at(point, element)) for point in points]

    def trends(self, element: str, radius: float) -> list[Trace]:
        """Return a curve over the delay for each setting; of a profile, for its value at ``radius``."""
        place = np.abs(self.data["r"].values - radius).argmin() if self.dims else ()
        values = np.array([[part[place] for part in self.at(n, element)] for n in range(len(self.frames))])
        x = self.delays if self.time == DELAY else np.arange(1.0, len(values) + 1)
        order, settings = np.argsort(x, kind="stable"), np.array(self.settings)
        chosen = {label: order[settings[order] == label] for label in self.settings}
        return [Trace(label, x[points], *values[points].T) for label, points in chosen.items()]

    def maps(self, most: int) -> dict[str, list[_Map]]:
        """Return each element's maps over the radius and the height or wavelength. Profiles alone give none."""
        r = self.data["r"].values
        if len(self.dims) == 2 and "element" not in self.dims:
            frames = {
                self.title(point): self.frames[point] for point in evenly(range(len(self.frames)), most)
            }
            return {
                "": [_Map(title, r, row_scale(self.info, f), f[self.name]) for title, f in frames.items()]
            }
        if not self.dims or (grid := height_maps(self.data, [self.name])) is None:
            return {}
        rows = Scale("slit height (mm)", grid["slit_height"].values)
        values = grid[self.name].values.reshape(grid.sizes["gate_delay"], -1, len(rows.centers), len(r))
        delays = evenly(list(enumerate(grid["gate_delay"].values)), most)
        return {
            element: [_Map(format_time(delay), r, rows, values[index, place]) for index, delay in delays]
            for element, place in self.elements.items()
        }


def innermost(data: xarray.Dataset, name: str) -> float:
    """Return the smallest of the radii at which the field ``name`` is known most often."""
    r = data["r"].values
    return float(
        r[np.argmax(sum(np.isfinite(part.values).reshape(-1, len(r)).sum(0) for part in data[name]))]
    )


def profiles_and_trend(run: xarray.Dataset, name: str) -> tuple[Panel, Panel]:
    """Return a run's radial profiles of ``name``, and its value near the axis against the delay."""
    points = _Points(run, name)
    radius = innermost(points.data, name)
    trend = Panel(name, points.units, points.trends("", radius), points.time, f"r = {radius:.2g} mm")
    return Panel(name, points.units, points.profiles(""), RADIUS), trend


def quantity_figure(runs: Sequence[xarray.Dataset], *names: str, columns: int = 1) -> Figure:
    """Return a figure of the quantities ``names``, as wide as so many of a journal's ``columns``.

    For one run it shows maps if the quantity has them, else radial profiles, else a number against the delay.
    For several runs it shows their profiles if each has one delay, and else the value near the axis against the
    delay. Build and save the figure within `house_style`.
    """
    quantities = [[_Points(run, name) for run in runs] for name in names]
    first = quantities[0][0]
    if len(runs) == len(names) == 1 and (maps := first.maps(_MOST_DELAYS * columns)):
        return _map_figure(maps, first, columns)
    noted = _differences(runs)
    panels = [panel for points in quantities for panel in _panels(points, noted)]
    labels = list(dict.fromkeys(trace.label for panel in panels for trace in panel.traces if trace.label))
    # The legend stands below the panels, where it hides no data.
    across = max(1, min(len(labels), 44 * columns // (7 + max(map(len, labels), default=0))))
    below = _LEGEND_LINE * math.ceil(len(labels) / across)
    wide = min(columns, len(panels))
    rows = math.ceil(len(panels) / wide)
    figure = Figure((COLUMN * columns, _PANEL_HEIGHT * rows + below), layout="constrained")
    is_ordered = len(labels) > len(style.SERIES_COLORS) or (len(runs) == 1 and labels != list(first.elements))
    colors = style.delay_colors(len(labels)) if is_ordered else style.SERIES_COLORS
    entries: Any = {}
    for place, panel in enumerate(panels, 1):
        entries |= panel.draw(figure.add_subplot(rows, wide, place), labels, colors)
    if entries:
        figure.legend(
            entries.values(), entries.keys(), loc="outside lower center", ncols=across, columnspacing=1
        )
    return figure


def _panels(runs: list[_Points], noted: list[dict[str, Any]]) -> list[Panel]:
    """Return one quantity's panel, or one for each element. ``noted`` tells the runs apart."""
    first = runs[0]
    if len(units := {run.units for run in runs}) > 1:
        raise InputError(f"The runs give {first.name} in different units: {' and '.join(sorted(units))}.")
    several_delays = any(len(set(map(format_time, run.delays))) > 1 for run in runs)
    is_trend = not first.dims or (len(runs) > 1 and several_delays)
    if is_trend and len({run.time for run in runs}) > 1:
        raise InputError(
            "The delays of some of the runs are unknown, so they cannot be drawn with the others."
        )
    against = first.time if is_trend else RADIUS
    radius = max(innermost(run.data, run.name) for run in runs) if first.dims and is_trend else math.nan
    same_delay = len({format_time(delay) for run in runs for delay in run.delays}) == 1
    by_element: dict[str, list[Trace]] = {}
    for run, values in zip(runs, noted, strict=True):
        name = _in_words(values)
        for element in run.elements:
            curves = run.trends(element, radius) if is_trend else run.profiles(element)
            is_alone = len(curves) == 1 and (same_delay or is_trend)
            named = (curve._replace(label=_joined(name, "" if is_alone else curve.label)) for curve in curves)
            by_element.setdefault(element, []).extend(named)

    numbers = [key for key in noted[0] if all(isinstance(values.get(key), Real) for values in noted)]
    if is_trend and same_delay and numbers and all(len(run.frames) == 1 for run in runs):
        against, by_element = style.drawable(numbers[0], 40), {"": _against(numbers[0], runs, noted)}
    if len(runs) == 1 and all(len(curves) == 1 for curves in by_element.values()):
        by_element = {"": [curves[0]._replace(label=element) for element, curves in by_element.items()]}
    where = "" if math.isnan(radius) else f"r = {radius:.2g} mm"
    return [
        Panel(first.name, first.units, traces, against, _joined(each, where))
        for each, traces in by_element.items()
    ]


def _against(key: str, runs: list[_Points], noted: list[dict[str, Any]]) -> list[Trace]:
    """Return one number of each run against ``key`` of its metadata. Other metadata makes separate traces."""
    points: dict[str, list[Any]] = {}
    for run, values in zip(runs, noted, strict=True):
        others = {name: value for name, value in values.items() if name not in (key, "scan", "file")}
        points.setdefault(_in_words(others), []).append((values[key], *run.at(0, "")))
    return [Trace(label, *np.array(sorted(rows), float).T) for label, rows in points.items()]


def _in_words(metadata: dict[str, Any]) -> str:
    return ", ".join(str(value) if key == "sample" else f"{key} {value}" for key, value in metadata.items())


def _differences(runs: Sequence[xarray.Dataset]) -> list[dict[str, Any]]:
    """Return, for each run, the fewest of its metadata that tell it from the other runs."""
    noted = list(map(noted_in, runs))
    found: list[dict[str, Any]] = [{} for _ in runs]
    keys = dict.fromkeys(key for values in noted for key in values)
    # The number of the scan and the name of the file say least about a run.
    for key in sorted(keys, key=lambda key: (key == "scan", key == "file")):
        longer = [
            some | ({key: every[key]} if key in every else {})
            for some, every in zip(found, noted, strict=True)
        ]
        if len(set(map(str, longer))) > len(set(map(str, found))):
            found = longer
    return found


def _map_figure(maps: dict[str, list[_Map]], points: _Points, columns: int) -> Figure:
    count = len(next(iter(maps.values())))
    wide = count if count <= 3 * columns else 2 * columns
    rows = math.ceil(count / wide)
    height = _MAP_HEIGHT * (1.4 if rows == len(maps) == 1 else 1)
    figure = Figure((COLUMN * columns, (height * rows + 0.4) * len(maps)), layout="constrained")
    for part, (element, own) in zip(
        figure.subfigures(len(maps), squeeze=False).flat, maps.items(), strict=True
    ):
        cells = part.subplots(rows, wide, squeeze=False, sharex=True).ravel()
        norm = color_scale([each.values for each in own])
        reach = style.reach(*((each.r, each.values) for each in own))
        for place, (axes, each) in enumerate(zip(cells, own, strict=False)):
            mesh = draw_map(axes, each.r, each.rows.centers, each.values, norm)
            axes.set_title(style.drawable(each.title, 24))
            axes.set(xlim=(0, reach), xlabel=RADIUS if place >= count - wide else "")
            same_rows = place % wide and np.array_equal(each.rows.centers, own[place - 1].rows.centers)
            axes.tick_params(labelleft=not same_rows, labelbottom=place >= count - wide)
            if each.rows.in_mm:
                # An image shows the whole plume in its true shape: the same values on both sides of the axis.
                draw_map(axes, -each.r, each.rows.centers, each.values, norm)
                axes.set(xlim=(-reach, reach), ylim=_lit_rows(own), aspect="equal")
                unsigned_radii(axes)
            axes.locator_params("x", nbins=max(2, 6 * columns // wide))
        part.supylabel(own[0].rows.label, size="medium")
        for axes in cells[count:]:
            axes.remove()
        bar = part.colorbar(mesh, ax=list(cells[:count]), aspect=14 * rows, pad=0.02)
        style.label_color_bar(bar, points.units, _joined(describe(points.name), element))
    return figure


def _lit_rows(maps: list[_Map]) -> tuple[float, float]:
    """Return the heights between which the plume lies, with a margin, so that an image shows little dark."""
    rows = maps[0].rows
    lit = rows.centers[
        np.any([(m.values > 0.02 * style.highest(m.values)).any(axis=1) for m in maps], axis=0)
    ]
    if len(lit) < 2:
        return rows.edges
    margin = 0.1 * np.ptp(lit)
    return max(rows.edges[0], lit.min() - margin), min(rows.edges[1], lit.max() + margin)


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))

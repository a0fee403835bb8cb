"""One quantity of one run or of several, as a figure for a journal's column."""

import logging
import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure

from ...errors import InputError
from ...results import words
from ...results.measures import Array, has_failed
from ...results.plasma import PLASMA_FIELDS, plasma_at_delays
from ...results.repeats import combine_repeats
from ...results.run import FRAME, Frames, RunInfo, as_run
from ...results.selection import height_maps
from ...schema import SLIT_HEIGHT
from ...units import format_time
from ..export.contents import IDENTIFIERS, by_saha, choose, describe, noted_in
from . import style
from .curves import DELAY, HEIGHT, MOST_DELAYS, RADIUS, Panel, Trace, evenly
from .pictures import Maps, Scale, row_scale

logger = logging.getLogger(__name__)

COLUMN = 3.37
"""The width of a journal's column, in inches: 85.6 mm."""

_PANEL_HEIGHT, _MAP_HEIGHT, _LEGEND_LINE = 2.3, 1.4, 0.17
_MOST_CURVES = len(style.SERIES_COLORS)


class Quantity:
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
        if has_heights := SLIT_HEIGHT in self.data:
            self.data = self.data.sortby(["gate_delay", SLIT_HEIGHT])
        self.frames, self.units = Frames(self.data), self.data[name].attrs.get("units", "")
        self.delays = self.data["gate_delay"].values
        self.one_delay = len(set(map(format_time, self.delays))) == 1
        self.when = format_time(self.delays[0]) if self.one_delay and math.isfinite(self.delays[0]) else ""
        if self.one_delay and has_heights and len(self.frames) > 1:
            self.against, self._x = HEIGHT, self.data[SLIT_HEIGHT].values
        elif np.isfinite(self.delays).any():
            self.against, self._x = DELAY, self.delays
        else:
            self.against, self._x = FRAME, np.arange(len(self.frames)) + 1.0
        self.elements = {"": 0}
        if "element" in self.dims:
            # By its label, the place of each element that has a value.
            self.elements = {
                f"{symbol} (by Saha)" if symbol in by_saha(self.data, name) else symbol: place
                for place, symbol in enumerate(self.data["element"].values.tolist())
                if np.isfinite(self.data[name].values[:, place]).any()
            }
        self._settings, self._notes = self._differences(), " ".join(words.diagnostics_notes(run))

    def _differences(self) -> dict[str, list[str]]:
        """Return, in words for each point, the settings that tell it from the others at its delay."""
        forms: dict[str, Callable[[Any], str]] = {
            **{motor: partial(words.reading, motor, self.info.units[motor]) for motor in self.info.motors},
            "wavelength": lambda wavelengths: f"{wavelengths.mean():.0f} nm",
            "aperture": words.describe_aperture,
            "gate_width": lambda width: f"gate {format_time(width)}",
            "gain": "gain {:g}".format,
        }
        found: dict[str, list[str]] = {}
        delays = list(map(format_time, self.delays))
        for name in filter(self.data.__contains__, forms):
            texts, known = [forms[name](frame[name]) for frame in self.frames], [delays, *found.values()]
            if len(set(zip(*known, texts, strict=True))) > len(set(zip(*known, strict=True))):
                found[name] = texts
        return found

    def why_empty(self) -> str:
        """Return why there is no value to draw, or nothing if there is one."""
        if any(np.isfinite(frame[self.name]).any() for frame in self.frames):
            return ""
        return f"{words.run_title(self.info)} has no {describe(self.name)}. {self._notes}".strip()

    def title(self, point: int) -> str:
        """Return what tells a point from the others."""
        delay = "" if self.one_delay else format_time(self.delays[point])
        title = _joined(delay, *(texts[point] for texts in self._settings.values()))
        return _joined(f"no. {point + 1}", title) if self.against == FRAME and len(self.frames) > 1 else title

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
        points = evenly(range(len(self.frames)), MOST_DELAYS)
        return [Trace(self.title(point), self.data["r"].values, *self.at(point, element)) for point in points]

    def trends(self, element: str, radius: float) -> list[Trace]:
        """Return a curve over ``against`` for each setting; of a profile, for its value at ``radius``."""
        place = np.abs(self.data["r"].values - radius).argmin() if self.dims else ()
        values = np.array([[part[place] for part in self.at(n, element)] for n in range(len(self.frames))])
        own = [
            texts for name, texts in self._settings.items() if (name, self.against) != (SLIT_HEIGHT, HEIGHT)
        ]
        curves: dict[str, list[int]] = {}
        for point in np.argsort(self._x, kind="stable"):
            curves.setdefault(_joined(*(texts[point] for texts in own)), []).append(point)
        return [Trace(label, self._x[points], *values[points].T) for label, points in curves.items()]

    def maps(self, most: int = MOST_DELAYS) -> dict[str, Maps]:
        """Return each element's maps over the radius and the height or wavelength. Profiles alone give none."""
        r = self.data["r"].values
        if len(self.dims) == 2 and "element" not in self.dims:
            points = evenly(range(len(self.frames)), most)
            rows = [row_scale(self.info, self.frames[point]) for point in points]
            values = [self.frames[point][self.name] for point in points]
            return {"": Maps(r, [_joined(self.when, self.title(point)) for point in points], rows, values)}
        if not self.dims or (grid := height_maps(self.data, [self.name])) is None:
            return {}
        grid = grid.isel(gate_delay=evenly(range(grid.sizes["gate_delay"]), most))
        titles = [self.when] if self.one_delay else list(map(format_time, grid["gate_delay"].values))
        heights = grid[SLIT_HEIGHT].values
        rows = [Scale(HEIGHT, heights)] * len(titles)
        by_element = grid[self.name].values.reshape(len(titles), -1, len(heights), len(r)).swapaxes(0, 1)
        return {
            label: Maps(r, titles, rows, list(by_element[place])) for label, place in self.elements.items()
        }

    def panels(self) -> tuple[Panel, Panel]:
        """Return the radial profiles, and the value near the axis against the delay or the height."""
        radius = innermost(self.data, self.name)
        where = _joined(self.when, f"r = {radius:.2g} mm")
        trend = Panel(self.name, self.units, self.trends("", radius), self.against, where)
        return Panel(self.name, self.units, self.profiles(""), RADIUS, self.when), trend


def innermost(data: xarray.Dataset, name: str) -> float:
    """Return the smallest of the radii at which the field ``name`` is known most often."""
    r = data["r"].values
    known = sum(np.isfinite(part.values).reshape(-1, len(r)).sum(axis=0) for part in data[name])
    return float(r[np.argmax(known)])


def quantity_figure(runs: Sequence[xarray.Dataset], *names: str, columns: int = 1) -> Figure:
    """Return a figure of the quantities ``names``, as wide as so many of a journal's ``columns``.

    For one run it shows maps if the quantity has them, else radial profiles, else a number against the delay.
    For several runs it shows their profiles if each has one delay, and else the value near the axis against the
    delay. Many runs of one result each are drawn against a number in their metadata.
    Build and save the figure within `house_style`.
    """
    noted = _differences(runs)
    if len(runs) > _MOST_CURVES:
        # Their colours are then a scale, which must follow the metadata.
        order = sorted(
            range(len(runs)), key=lambda n: [(k, isinstance(v, str), v) for k, v in noted[n].items()]
        )
        runs, noted = [runs[n] for n in order], [noted[n] for n in order]
    quantities = [[Quantity(run, name) for run in runs] for name in names]
    for each in quantities:
        if all(reasons := [quantity.why_empty() for quantity in each]):
            raise InputError(reasons[0])
        for reason in filter(None, reasons):
            logger.warning("%s", reason)
    first = quantities[0][0]
    if len(runs) == len(names) == 1 and (maps := first.maps(MOST_DELAYS * columns)):
        return _map_figure(maps, first, columns)
    panels = [panel for each in quantities for panel in _panels(each, noted)]
    labels = list(dict.fromkeys(trace.label for panel in panels for trace in panel.traces if trace.label))
    # The legend stands below the panels, where it hides no data.
    wrapped = {label: textwrap.wrap(style.drawable(label, 200), 48 * columns) for label in labels}
    across = max(1, min(len(labels), 44 * columns // (7 + max(map(len, labels), default=0))))
    below = _LEGEND_LINE * math.ceil(sum(map(len, wrapped.values())) / across)
    wide = min(columns, len(panels))
    rows = math.ceil(len(panels) / wide)
    figure = Figure((COLUMN * columns, _PANEL_HEIGHT * rows + below), layout="constrained")
    is_ordered = len(labels) > _MOST_CURVES or (len(runs) == 1 and labels != list(first.elements))
    colors = style.delay_colors(len(labels)) if is_ordered else style.SERIES_COLORS
    entries: Any = {}
    for place, panel in enumerate(panels, 1):
        entries |= panel.draw(figure.add_subplot(rows, wide, place), labels, colors)
    if entries:
        texts = ["\n".join(wrapped[label]) for label in entries]
        figure.legend(entries.values(), texts, loc="outside lower center", ncols=across, columnspacing=1)
    return figure


def _panels(runs: list[Quantity], noted: list[dict[str, Any]]) -> list[Panel]:
    """Return one quantity's panel, or one for each element. ``noted`` tells the runs apart."""
    first = runs[0]
    if len(units := {run.units for run in runs}) > 1:
        raise InputError(f"The runs give {first.name} in different units: {' and '.join(sorted(units))}.")
    other_delays = len({format_time(delay) for run in runs for delay in run.delays}) > 1
    one_result_each = len(runs) > 1 and all(len(run.frames) == 1 for run in runs)
    key = _varied_number(noted) if one_result_each and not other_delays else None
    is_trend = not first.dims or (len(runs) > 1 and not all(run.one_delay for run in runs))
    is_trend |= key not in (None, "scan") and len(runs) > _MOST_CURVES
    if is_trend and len({run.against for run in runs}) > 1:
        raise InputError(
            "Only some of the runs are scans of the delay. Choose one delay with `delays=`, or other runs."
        )
    against = RADIUS if not is_trend else first.against if key is None else style.drawable(key, 40)
    # Runs of one point each are joined in one curve, unless their metadata differs.
    unlisted = (key, *IDENTIFIERS) if is_trend and one_result_each and (key or other_delays) else ()
    radius = max(innermost(run.data, run.name) for run in runs) if first.dims and is_trend else math.nan

    shown: dict[str, list[Trace]] = {}
    for run, values in zip(runs, noted, strict=True):
        name = _in_words({k: value for k, value in values.items() if k not in unlisted})
        name = _joined(name, run.when) if other_delays and not is_trend else name
        for element in run.elements:
            curves = run.trends(element, radius) if is_trend else run.profiles(element)
            for label, x, y, sigma in curves:
                x = np.array([values[key]], float) if is_trend and key else x
                shown.setdefault(element, []).append(Trace(_joined(name, label), x, y, sigma))
    if unlisted:
        shown = {element: _by_label(points) for element, points in shown.items()}
    if len(runs) == 1 and all(len(curves) == 1 for curves in shown.values()):
        shown = {"": [curves[0]._replace(label=element) for element, curves in shown.items()]}
    when = "" if other_delays else first.when
    where = "" if math.isnan(radius) else f"r = {radius:.2g} mm"
    return [
        Panel(first.name, first.units, shown[each], against, _joined(each, when, where)) for each in shown
    ]


def _by_label(points: list[Trace]) -> list[Trace]:
    """Join the traces of one point each that have the same label, in the order of ``x``."""
    curves: dict[str, list[Any]] = {}
    for label, *point in points:
        curves.setdefault(label, []).append(np.ravel(point).tolist())
    return [Trace(label, *np.transpose(sorted(rows))) for label, rows in curves.items()]


def _varied_number(noted: list[dict[str, Any]]) -> str | None:
    """Return the key of the metadata whose numbers differ most often, or else the scan's number."""
    keys = [key for key in noted[0] if all(isinstance(values.get(key), Real) for values in noted)]
    return max(keys, key=lambda key: (key != "scan", len({values[key] for values in noted})), default=None)


def _in_words(metadata: dict[str, Any]) -> str:
    return ", ".join(str(value) if key == "sample" else f"{key} {value}" for key, value in metadata.items())


def _differences(runs: Sequence[xarray.Dataset]) -> list[dict[str, Any]]:
    """Return, for each run, the metadata that tells it from the other runs.

    A key with another value in each run, such as a file's name, is left out if the others tell the runs apart.
    """
    noted = list(map(noted_in, runs))
    for run, values in zip(runs, noted, strict=True):
        if SLIT_HEIGHT in run and len(heights := np.unique(run[SLIT_HEIGHT].values.round(2))) == 1:
            values[HEIGHT] = float(heights[0])
    keys = dict.fromkeys(key for values in noted for key in values)

    def variety(*chosen: str) -> int:
        return len({str([values.get(key) for key in chosen]) for values in noted})

    chosen = [key for key in keys if key not in IDENTIFIERS and 1 < variety(key) < len(runs)]
    # A number says most about a run, and its identifiers say least.
    metadata, number = [key for key in keys if key not in IDENTIFIERS], _varied_number(noted)
    for key in (*sorted(metadata, key=lambda key: key != number), *IDENTIFIERS):
        if variety(*chosen, key) > variety(*chosen):
            chosen.append(key)
    return [{key: values[key] for key in keys if key in chosen and key in values} for values in noted]


def _map_figure(maps: dict[str, Maps], quantity: Quantity, columns: int) -> Figure:
    first = next(iter(maps.values()))
    count = len(first.values)
    wide = count if count <= (2 if first.rows[0].in_mm else 3) * columns else 2 * columns
    rows = math.ceil(count / wide)
    height = _MAP_HEIGHT * (1.3 if rows == len(maps) == 1 else 0.85 if first.rows[0].in_mm else 1)
    figure = Figure((COLUMN * columns, (height * rows + 0.6) * len(maps)), layout="constrained")
    for part, (element, own) in zip(
        figure.subfigures(len(maps), squeeze=False).flat, maps.items(), strict=True
    ):
        cells = part.subplots(rows, wide, squeeze=False, sharex=True).ravel()
        mesh = own.draw(list(cells), wide)
        cells[0].locator_params("x", nbins=max(3, 6 * columns // wide))
        for axes in cells[count:]:
            axes.remove()
        part.suptitle(element, size="medium", weight="bold", visible=bool(element))
        part.supxlabel(RADIUS, size="medium", x=0.45)
        part.supylabel(own.rows[0].label, size="medium")
        bar = part.colorbar(mesh, ax=list(cells[:count]), aspect=14 * rows, pad=0.02)
        style.label_color_bar(bar, quantity.units, describe(quantity.name))
    return figure


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))

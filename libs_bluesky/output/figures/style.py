"""The look and the layout that all figures share, whatever the user's own matplotlib settings are."""

import math
import re
import textwrap
from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from ...results.words import printable, superscript, typeset

BLUE, ORANGE, GREEN, RED, GREY, INK = "#0072B2", "#D55E00", "#007A55", "#D7191C", "#6B7280", "#1F2430"
LOGARITHMIC_RATIO = 8
"""Values that span this factor get a logarithmic scale."""

SERIES_COLORS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", INK)

# DejaVu Sans comes with matplotlib. Where these are installed, they supply the scripts that it lacks.
_FONTS = ("DejaVu Sans", "Noto Sans CJK JP", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS")
# The groups of settings that change how a figure looks.
_DRAWING = re.compile(r"(axes|figure|font|grid|image|legend|lines|patch|savefig|text|[xy]tick)\.")
_STYLE = {
    "font.size": 9,
    # No mathtext or TeX, so that a name such as $x_1 stays text.
    "text.parse_math": False,
    "text.color": INK,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.labelspacing": 0.3,
    "lines.markersize": 4.5,
    "image.origin": "lower",
    "image.interpolation_stage": "data",
    "figure.raise_window": False,
    # Text stays editable in a drawing program.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
}


def house_style(*, for_print: bool = False) -> AbstractContextManager[Any]:
    """Return a context in which to build, change and save figures; ``for_print``, with a journal's 8 pt text."""
    sizes = dict.fromkeys(("font.size", "xtick.labelsize", "ytick.labelsize", "axes.titlesize"), 8)
    return mpl.rc_context(_settings() | sizes | {"axes.titleweight": "normal"} if for_print else _settings())


@cache
def _settings() -> Any:
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if _DRAWING.match(key)}
    return defaults | _STYLE | {"font.family": _installed_fonts()}


@cache
def _installed_fonts() -> list[str]:
    names = set(font_manager.get_font_names())
    return [name for name in _FONTS if name in names]


@cache
def _glyphs() -> frozenset[int]:
    fonts = (font_manager.get_font(font_manager.findfont(name)) for name in _installed_fonts())
    return frozenset(code for font in fonts for code in font.get_charmap())


def drawable(text: str, longest: int = 2000) -> str:
    """Return a user's ``text`` as one line, with the characters that no font has spelled out."""
    line = " ".join(printable(text[: longest + 1]).split())
    line = "".join(char if ord(char) in _glyphs() else ascii(char)[1:-1] for char in line)
    return line if len(line) <= longest else f"{line[: longest - 1]}…"


def colormap(name: str) -> Any:
    """Return a colour map that shows unknown values in grey."""
    return mpl.colormaps[name].with_extremes(bad="#B8BCC4")


def delay_colors(count: int) -> Any:
    return mpl.colormaps["viridis"](np.linspace(0, 0.8, count))


def highest(*arrays: Any) -> float:
    """Return the top of a scale for ``arrays``; 1 if they hold nothing positive."""
    top = max(float(np.max(array, initial=0, where=np.isfinite(array))) for array in arrays)
    return top if top > 1e-30 else 1.0


def label_with_power(axis: Axis, units: str, top: float, name: str = "", *, power: int | None = None) -> None:
    """Keep the tick labels short by moving a power of ten into the units."""
    if power is None:
        power = 0 if 0.1 <= top < 800 else math.floor(math.log10(1.25 * top))
        power = 3 if power == 4 else power
    axis.set_major_formatter(lambda value, _: f"{round(value / 10.0**power, 9) + 0:g}".replace("-", "−"))
    text = f"10{superscript(power)} {typeset(units)}" if power else typeset(units)
    text = text.strip()
    # A long name would be taller than its axis.
    gap = "\n" if len(name + text) > 27 else " "
    axis.set_label_text(f"{name}{gap}({text})" if name and text else name or text)


def label_color_bar(bar: Colorbar, units: str, name: str) -> None:
    low, top = bar.norm.vmin or 0, bar.norm.vmax or 1
    if isinstance(bar.norm, LogNorm):
        label_decades(bar.ax.yaxis, units, low, top, name)
    else:
        few_ticks(bar.ax.yaxis)
        label_with_power(bar.ax.yaxis, units, top, name)


def label_decades(axis: Axis, units: str, low: float, top: float, name: str = "") -> None:
    """Tick and label a logarithmic axis whose values run from ``low`` to ``top``."""
    decade_ticks(axis, *sorted(axis.get_view_interval()))
    if top / low < 300:
        label_with_power(
            axis, units, top, name, power=0 if low > 0.1 and top < 1000 else round(math.log10(low))
        )
    else:
        label_with_power(axis, units, top, name, power=0)
        axis.set_major_locator(ticker.LogLocator(numticks=8))
        axis.set_major_formatter(lambda value, _: f"10{superscript(round(math.log10(value)))}")


def reach(*profiles: tuple[Any, Any]) -> float:
    """Return a radius a little past the last at which any of the pairs ``(r, values)`` has a notable value."""
    radii = [0.0]
    for r, values in profiles:
        notable = np.reshape(values > 0.02 * highest(values), (-1, len(r))).any(axis=0)
        radii.append(min(r[-1], 1.15 * r[notable].max(initial=0)))
    return max(radii) or float(profiles[0][0][-1]) or 1.0


def few_ticks(*axes: Axis, integer: bool = False) -> None:
    for axis in axes:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1))


def decade_ticks(axis: Axis, low: float, high: float) -> None:
    """Tick a logarithmic axis."""
    decades = math.log10(high / low)
    subs = (1, 2, 5) if decades < 2 else (1, 3) if decades < 3 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=8))
    axis.set_minor_locator(ticker.NullLocator())


def pin_label(axis: Axis, inches: float) -> None:
    """Fix a label's distance from its axis, so that it holds still and needs no measuring at each draw."""
    axes = axis.axes
    across = axis is axes.xaxis
    x, y, right, up = (0.5, 0.0, 0.0, inches) if across else (float(inches > 0), 0.5, inches, 0.0)
    shift = ScaledTranslation(right, up, axes.figure.dpi_scale_trans)
    axis.set_label_coords(x, y, transform=axes.transAxes + shift)


# Layout. Fixed margins draw several times faster than a layout engine, and never jump.

# In inches, as are all places here, which count from the top left corner.
CELL_WIDTH, CELL_HEIGHT = 3.65, 3.1
HEADING = 0.5
_LINE = 0.16
_LEFT, _RIGHT, _TOP, _BOTTOM, _COLOR_BAR = 0.68, 0.14, 0.36, 0.52, 0.62


class Sheet:
    """A grid of cells, with room above, below and to the right of it."""

    def __init__(
        self,
        rows: float,
        columns: float = 3,
        *,
        above: float = 0.0,
        below: float = 0.0,
        beside: float = 0.0,
        figure: Figure | None = None,
    ) -> None:
        self.width = columns * CELL_WIDTH + beside
        self.height = above + rows * CELL_HEIGHT + below
        self.figure = Figure((self.width, self.height)) if figure is None else figure
        self._above = above

    def cell(self, row: float, column: float, **size: Any) -> Axes:
        """Return the axes of one cell. ``size`` has the keywords of `stack`."""
        return self.stack(row, column, 1, **size)[0]

    def stack(
        self,
        row: float,
        column: float,
        count: int,
        *,
        rows: float = 1,
        columns: float = 1,
        bar: bool = False,
        across: bool = False,
    ) -> list[Axes]:
        """Return ``count`` axes that share a cell, one above the other or side by side."""
        left, top = column * CELL_WIDTH + _LEFT, self._above + row * CELL_HEIGHT + _TOP
        width = columns * CELL_WIDTH - _LEFT - _RIGHT - _COLOR_BAR * bar
        height = rows * CELL_HEIGHT - _TOP - _BOTTOM
        gap = 0.12
        step = ((width if across else height) + gap) / count
        if across:
            return [self.axes(left + i * step, top, step - gap, height) for i in range(count)]
        return [self.axes(left, top + i * step, width, step - gap) for i in range(count)]

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        x, y = self.place(left, top + height)
        axes = self.figure.add_axes((x, y, width / self.width, height / self.height))
        few_ticks(axes.xaxis, axes.yaxis)
        pin_label(axes.xaxis, -0.26)
        pin_label(axes.yaxis, -0.4)
        return axes

    def place(self, left: float, top: float) -> tuple[float, float]:
        return left / self.width, 1 - top / self.height

    def text(self, left: float, top: float, text: str = "", **style: Any) -> Text:
        return self.figure.text(*self.place(left, top), text, **{"va": "top", **style})

    def heading(self, title: str, right: float | None = None) -> Text:
        """Write the title, and return the text at the heading's other end."""
        self.text(0.2, 0.35, drawable(title, 52), size=14, weight="bold", va="baseline")
        return self.text(right or self.width - 0.2, 0.35, size=12, ha="right", va="baseline")


def wrapped(sentences: Iterable[str], width: int, most: int, bullet: str = "") -> list[str]:
    """Return at most ``most`` lines of ``width`` characters."""
    indents: Any = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
    lines = [line for sentence in sentences for line in textwrap.wrap(drawable(sentence), width, **indents)]
    return lines if len(lines) <= most else [*lines[: most - 1], "… and more"]


def noted_sheet(rows: float, title: str, subtitle: str, sentences: Iterable[str]) -> Sheet:
    """Return a sheet with a heading above its cells, and ``sentences`` as footnotes below them."""
    notes = wrapped(sentences, 165, 14)
    sheet = Sheet(rows, above=HEADING, below=_LINE * len(notes) + 0.08)
    sheet.heading(title).set_text(subtitle)
    sheet.text(0.2, sheet.height - _LINE * len(notes) - 0.06, "\n".join(notes), size=8.5, color=GREY)
    return sheet


def notice(axes: Axes) -> Text:
    """Return a text in the middle of ``axes``, to say why they are empty."""
    return axes.text(0.5, 0.5, "", transform=axes.transAxes, ha="center", va="center", size=8.5)

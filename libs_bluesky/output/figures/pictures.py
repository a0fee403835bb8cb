"""The camera's frame and the emissivity, as pictures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from ...results.measures import Array, has_failed
from ...results.run import Frame, RunInfo, heights, uncropped
from . import style
from .style import BLUE, RED, colormap, few_ticks, highest, label_with_power, notice

_SAMPLE = "#F0F1F3"
_EMPTY = np.full((1, 1), np.nan)


class Scale(NamedTuple):
    """A picture's axis: its label, the centre of each pixel, and whether that is in mm."""

    label: str
    centers: Array
    in_mm: bool = False

    @classmethod
    def of(cls, label: str, centers: Array | None, count: int, fallback: str) -> "Scale":
        if centers is None or not np.isfinite(centers).all() or (count > 1 and centers[0] == centers[-1]):
            return cls(f"{fallback} (pixel)", np.arange(count, dtype=float))
        return cls(label, centers, label.endswith("(mm)"))

    @property
    def edges(self) -> tuple[float, float]:
        low, high, count = self.centers.min(), self.centers.max(), len(self.centers)
        half = (high - low) / (count - 1) / 2 if count > 1 else 0.5
        return float(low - half), float(high + half)

    def order(self) -> Any:
        """Return the pixel to draw at each even step, since wavelengths may fall or run unevenly."""
        rising = np.argsort(self.centers)
        steps = np.linspace(self.centers.min(), self.centers.max(), len(rising))
        return rising[np.interp(steps, self.centers[rising], np.arange(len(rising))).round().astype(int)]

    def at(self, pixels: Any) -> Any:
        """Return the place of fractional ``pixels``, which may lie a little past the last."""
        last = len(self.centers) - 1
        step = (self.centers[-1] - self.centers[0]) / max(last, 1)
        return np.interp(pixels, np.arange(last + 1), self.centers) + step * np.maximum(pixels - last, 0)

    def blocks(self, size: int, count: int) -> "Scale":
        return self._replace(centers=self.at(np.arange(count) * size + (size - 1) / 2))


class Picture:
    """An image on true scales. Wavelength runs across, as on a spectrometer."""

    def __init__(self, axes: Axes, colors: Any, *, spectral: bool = False) -> None:
        self.axes = axes
        self._spectral = spectral
        self.image = axes.imshow(_EMPTY, cmap=colors, norm=Normalize(0, 1), aspect="auto")
        axes.spines[:].set_visible(True)

    def show(self, values: Array, rows: Scale, columns: Scale, top: float = 1.0) -> None:
        values = values[rows.order()]
        across, up = (rows, columns) if self._spectral else (columns, rows)
        self.image.set(
            data=values.T if self._spectral else values, extent=(*across.edges, *up.edges), clim=(0, top)
        )
        shape = np.ptp(up.edges) / np.ptp(across.edges)
        true_shape = across.in_mm and up.in_mm and 0.4 < shape < 2.5
        self.axes.set(xlabel=across.label, ylabel=up.label, aspect="equal" if true_shape else "auto")
        self.axes.set(xlim=across.edges, ylim=up.edges)


def cell_edges(x: Array, *, log: bool = False) -> Array:
    if len(x) < 2:
        return (x[0] if len(x) else 1.0) + np.array([-1, 1]) * max(0.1 * np.abs(x).sum(), 0.5)
    places = np.log(x) if log else x
    middles = (places[1:] + places[:-1]) / 2
    edges = np.r_[2 * places[0] - middles[0], middles, 2 * places[-1] - middles[-1]]
    return np.exp(edges) if log else edges


def color_scale(maps: Sequence[Array]) -> Normalize:
    """Return one scale for all ``maps``: logarithmic if their peaks differ much, as the plume fades."""
    peaks = [highest(values) for values in maps if (values > 0).any()] or [1.0]
    low, top = np.fmin.reduce([np.fmin.reduce(values, axis=None) for values in maps]), max(peaks)
    if top / min(peaks) >= style.LOGARITHMIC_RATIO:
        return LogNorm(max(low, min(peaks) / 20), top, clip=True)
    return Normalize(low if top / 4 < low < top else 0, top)


def draw_map(axes: Axes, r: Array, rows: Array, values: Array, norm: Normalize) -> Any:
    """Draw ``values`` over the radius and over ``rows``, which need not be evenly spaced."""
    axes.spines[:].set_visible(True)
    few_ticks(axes.xaxis, axes.yaxis)
    # A logarithmic scale would show noise below zero as unknown.
    values = np.maximum(values, norm.vmin or 0)
    edges = cell_edges(r), cell_edges(rows)
    return axes.pcolormesh(*edges, values, norm=norm, cmap=colormap("inferno"), rasterized=True)


def color_bar(axes: Axes, mappable: Any) -> Colorbar:
    width = axes.get_position(original=True).width * axes.figure.bbox.width / axes.figure.dpi
    bar = axes.figure.colorbar(mappable, cax=axes.inset_axes((1 + 0.07 / width, 0, 0.11 / width, 1)))
    few_ticks(bar.ax.yaxis)
    style.pin_label(bar.ax.yaxis, 0.37)
    return bar


def row_scale(info: RunInfo, frame: Frame, *, whole: bool = False) -> Scale:
    """Return the scale along the rows of the result, or of the ``whole`` frame."""
    if info.has_rows:
        if info.spectral:
            centers = uncropped(frame, "wavelength") if whole else frame["wavelength"]
            return Scale.of("wavelength (nm)", centers, len(centers), "row")
        name, centers = heights(frame, whole=whole)
        return Scale.of(f"{name} (mm)", centers, len(centers), "row")
    count = len(frame["preview"]) * frame["preview_row_block"]
    return Scale.of("height (mm)", np.arange(count) * (info.camera.row_size or np.nan), count, "row")


class SurfaceLine:
    """The sample's surface, across a picture whose heights count from it."""

    def __init__(self, axes: Axes, *, hatched: bool) -> None:
        self.line = axes.axhline(0, color=_SAMPLE, lw=1.1, label="surface", visible=False)
        self._sample = axes.axhspan(
            -1, 0, facecolor="#4B5563", edgecolor="#9CA3AF", hatch="///", lw=0, visible=False
        )
        self._hatched = hatched

    def show(self, frame: Frame, rows: Scale) -> bool:
        """Draw it if it is known, and return whether it is."""
        known = rows.in_mm and bool(np.isfinite(frame.get("surface_row", np.nan)))
        self.line.set_visible(known)
        self._sample.set(visible=known and self._hatched, y=0, height=min(rows.edges[0], 0))
        return known


def from_the_axis(r: Array, values: Array) -> tuple[Array, Array]:
    """Return a selection of radii in even steps from 0, with NaN values where it has none."""
    step = np.diff(np.unique(r)).min(initial=r.max())
    if not step > 0 or np.allclose(r, step * np.arange(len(r))):
        return r, values
    even = step * np.arange(round(r.max() / step) + 1)
    gaps = np.abs(even[:, None] - r)
    return even, np.where(gaps.min(axis=1) < 0.6 * step, values[..., gaps.argmin(axis=1)], np.nan)


def emissivity_picture(info: RunInfo, frame: Frame) -> tuple[Array, Scale, Scale]:
    """Return a cut through the plume's axis, or for a spectrum its half."""
    r, values = from_the_axis(frame["r"], frame["emissivity"])
    radii = Scale.of("radius (mm)", r, len(r), "radius")
    if info.spectral:
        return values, row_scale(info, frame), radii
    across = radii._replace(centers=np.r_[-radii.centers[:0:-1], radii.centers])
    if info.has_rows:
        return np.hstack([values[:, :0:-1], values]), row_scale(info, frame), across
    steps = np.arange(1 - len(r), len(r))
    cut = np.interp(np.hypot(steps, steps[:, None]), np.arange(len(r)), values, right=np.nan)
    return cut, across._replace(label=across.label.replace("radius", "height")), across


def unsigned_radii(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")


def is_single_row(info: RunInfo, frame: Frame) -> bool:
    return not info.has_rows and len(frame["preview"]) == 1


class EmissivityMap:
    def __init__(self, axes: Axes, info: RunInfo) -> None:
        self._info = info
        self._picture = Picture(axes, colormap("inferno"), spectral=info.spectral)
        self._bar = color_bar(axes, self._picture.image)
        self._surface = SurfaceLine(axes, hatched=True)
        self._notice = notice(axes)
        # Ticks at the edges show the profile's row and hide nothing.
        edges = axes.get_xaxis_transform() if info.spectral else axes.get_yaxis_transform()
        look: Any = {"color": "#56B4E9", "transform": edges, "lw": 1.6, "scalex": False, "scaley": False}
        (self._row,) = axes.plot([], [], **look)
        axes.set_title("Emissivity")
        if not info.spectral:
            unsigned_radii(axes)

    def show(self, frame: Frame) -> None:
        info = self._info
        values, rows, columns = emissivity_picture(info, frame)
        top = highest(values)
        self._picture.show(values, rows, columns, top)
        self._surface.show(frame, rows)
        few_ticks(self._bar.ax.yaxis)
        label_with_power(self._bar.ax.yaxis, info.units["emissivity"], top)
        self._notice.set_text("No result" if has_failed(frame) else "")
        row = rows.centers[frame["profile_row"]] if info.has_rows and not has_failed(frame) else np.nan
        marks = [0, 0.05, np.nan, 0.95, 1], [row] * 5
        self._row.set_data(*(marks[::-1] if info.spectral else marks))


class CameraFrame:
    """The frame less its dark, with the plume's axis and the saturated pixels marked."""

    def __init__(self, axes: Axes, info: RunInfo) -> None:
        self._info = info
        self._axes = axes
        self._picture = Picture(axes, colormap("viridis"), spectral=info.spectral)
        self._saturated = Picture(axes, ListedColormap(["none", RED]), spectral=info.spectral)
        self._saturated.image.set_interpolation("nearest")
        self._bar = color_bar(axes, self._picture.image)
        (self._axis,) = axes.plot([], [], color="white", lw=0.9, ls=(0, (5, 4)), label="axis")
        # Rays that rise from the sample light the rows below it too, so those stay in sight.
        self._surface = SurfaceLine(axes, hatched=False)
        (self._key,) = axes.plot([], [], "s", color=RED, label="saturated")
        self._notice = notice(axes)
        axes.set_title("Camera frame")

    def show(self, frame: Frame) -> None:
        counts, saturated = frame["preview"], frame["preview_saturated"]
        rows = row_scale(self._info, frame, whole=True)
        columns = _column_scale(frame)
        scales = rows.blocks(frame["preview_row_block"], len(counts)), _preview_columns(frame)
        top = highest(counts)
        self._picture.show(counts, *scales, top)
        self._saturated.image.set_visible(saturated.any())
        if saturated.any():
            self._saturated.show(saturated, *scales)
        few_ticks(self._bar.ax.yaxis)
        label_with_power(self._bar.ax.yaxis, "counts", top)
        self._notice.set_text("" if np.isfinite(counts).any() else "No frame")

        ends = np.array([0, len(rows.centers) - 1])
        # The axis that was used: a tilt is measured even where it is not corrected.
        given = self._info.settings.get("tilt", 0.0)
        slope = np.tan(np.radians(np.nan_to_num(frame["tilt"] if given is None else given)))
        camera = self._info.camera
        slope *= camera.row_size / camera.pixel_size if camera.row_size and camera.pixel_size else 1
        line = columns.at(frame["center"] + slope * (ends - ends.mean())), rows.centers[ends]
        self._axis.set_data(*(line[::-1] if self._info.spectral else line))
        keys = [self._axis] * bool(np.isfinite(frame["center"])) + [self._key] * bool(saturated.any())
        keys += [self._surface.line] * self._surface.show(frame, rows)
        self._axes.legend(handles=keys, loc="upper right", labelcolor="white", borderaxespad=0.2)


class CameraRow:
    """The same for a frame of one row."""

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        (self._counts,) = axes.plot([], [], color=BLUE, lw=1.2)
        (self._saturated,) = axes.plot([], [], "s", color=RED, ms=3, label="saturated")
        self._axis = axes.axvline(0, color="black", lw=0.9, ls=(0, (5, 4)), label="axis")
        axes.set_title("Camera frame")

    def show(self, frame: Frame) -> None:
        counts, saturated = frame["preview"][0], frame["preview_saturated"][0] > 0
        columns, top = _preview_columns(frame), highest(counts)
        self._counts.set_data(columns.centers, counts)
        self._saturated.set_data(columns.centers[saturated], counts[saturated])
        self._axis.set_xdata([_column_scale(frame).at(frame["center"])] * 2)
        self._axes.set(xlim=columns.edges, xlabel=columns.label, ylim=(-0.05 * top, 1.1 * top))
        label_with_power(self._axes.yaxis, "counts", top)
        self._axes.legend(handles=[self._axis, *[self._saturated] * bool(saturated.any())], loc="upper right")


def _column_scale(frame: Frame) -> Scale:
    count, r = frame["preview"].shape[1] * frame["preview_block"], uncropped(frame, "r")
    return Scale.of("position (mm)", np.arange(count) * r[1] if len(r) > 1 else None, count, "column")


def _preview_columns(frame: Frame) -> Scale:
    return _column_scale(frame).blocks(frame["preview_block"], frame["preview"].shape[1])


class Maps(NamedTuple):
    """Maps of one quantity over the radius, on one colour scale. Each has its title, rows and values."""

    r: Array
    titles: list[str]
    rows: list[Scale]
    values: list[Array]

    def draw(self, cells: Sequence[Axes], wide: int) -> Any:
        """Draw them in rows of ``wide`` cells, and return what the colour bar shows."""
        norm, widest = color_scale(self.values), style.reach(*((self.r, each) for each in self.values))
        for place, (axes, title, rows, values) in enumerate(zip(cells, *self[1:], strict=False)):
            mesh = draw_map(axes, self.r, rows.centers, values, norm)
            axes.set(
                title="\n".join(style.drawable(part, 20) for part in title.replace("slit ", "").split(", ")),
                xlim=(0, widest),
            )
            same_rows = place % wide and np.array_equal(rows.centers, self.rows[place - 1].centers)
            axes.tick_params(labelleft=not same_rows, labelbottom=place >= len(self.values) - wide)
            if rows.in_mm:
                # An image shows the whole plume in its true shape: the same values on both sides of the axis.
                draw_map(axes, -self.r, rows.centers, values, norm)
                axes.set(xlim=(-widest, widest), ylim=self._lit_rows(), aspect="equal")
                unsigned_radii(axes)
        return mesh

    def _lit_rows(self) -> tuple[float, float]:
        """Return the heights between which the plume lies, with a margin, so that an image shows little dark."""
        rows = self.rows[0]
        lit = rows.centers[np.any([each > 0.02 * highest(each) for each in self.values], axis=(0, 2))]
        if len(lit) < 2:
            return rows.edges
        margin = 0.1 * np.ptp(lit)
        return max(rows.edges[0], lit.min() - margin), min(rows.edges[1], lit.max() + margin)

"""Ray-traces any axial plume on a laser table: a sample, defocus, absorption and an intensifier's blur.

Of the reconstruction it takes only the descriptions, `Aperture` and `Surface`, so that each can test the other.
A ray through the pixel at (y, z) passes through (y, z) + (depth + defocus) * (u, v) / f, where depth counts
from the plume's axis towards the lens. With aberration each ray has its own defocus. The plume is then traced in
focus, one direction at a time, and each direction's image is moved by its own displacement.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.fft import irfftn, rfftn
from scipy.interpolate import CubicSpline

from ..errors import InputError
from . import rays, sensor
from .plume import Array

if TYPE_CHECKING:
    from ..tomography import Aperture, Surface

Field = Callable[[Array, Array], ArrayLike]
"""A function of r ``[1, n]`` and z ``[m, 1]``, both in mm."""

_FINE = 128
_GUARD_ROWS = 2


@dataclass(frozen=True)
class Sample:
    """A plane at ``height`` (mm) that ends ``edge_distance`` (mm) in front of the axis."""

    height: float
    edge_distance: float
    reflectance: float = 0.0


@dataclass(frozen=True)
class Traced:
    """A ray-traced frame and its truth.

    Attributes
    ----------
    r
        0, ``pixel_size``, ... up to half the frame's width, mm.
    emissivity, absorption
        ``[row, r]`` at each row's centre, and zero below the surface; in frame units per mm per sr, and per mm.
    sharp, kernel
        The light on the intensifier, with a margin of half the kernel; the intensifier's blur.
    """

    r: Array
    emissivity: Array
    absorption: Array | None
    sharp: Array
    kernel: Array

    @property
    def frame(self) -> Array:
        """The noise-free frame, ``[row, column]``."""
        return sensor.blurred(self.sharp, self.kernel)

    def noisy(self, seed: Any = None, variance_per_count: float = 2.0, read_noise: float = 5.0) -> Array:
        """Return the frame with shot noise that has passed through the blur, and read noise that has not."""
        rng = np.random.default_rng(seed)
        shots = rng.normal(self.sharp, np.sqrt(variance_per_count * np.maximum(self.sharp, 0)))
        return rng.normal(sensor.blurred(shots, self.kernel), read_noise)

    def error(self, found: Array) -> float:
        """Return the rms error of ``[row, r]`` where the truth is above 5 % of its peak, over that peak."""
        truth = self.emissivity[:, : found.shape[1]]
        difference = (found[:, : truth.shape[1]] - truth)[truth > 0.05 * truth.max()]
        return float(np.sqrt(np.mean(difference**2)) / truth.max())


def trace(
    emissivity: Field,
    aperture: "Aperture | None",
    shape: tuple[int, int],
    pixel_size: float,
    *,
    center: float | None = None,
    row_size: float | None = None,
    surface: "Surface | None" = None,
    blur: float | ArrayLike | None = None,
    defocus: float = 0.0,
    aberration: Sequence[float] | None = None,
    absorption: Field | None = None,
    peak: float | None = None,
    radius: float | None = None,
    steps: int = 40,
) -> Traced:
    """Return the frame of an axial plume, by integrating along the rays that the aperture admits.

    Parameters
    ----------
    emissivity, absorption
        Functions of r and z = row x ``row_size`` (mm) that broadcast; per mm per sr, and per mm. They are not
        asked below the surface.
    aperture, pixel_size, center, row_size, surface, blur, defocus, aberration
        As for `Reconstructor`. The axis is on the middle column unless ``center`` is given.
    shape
        Rows and columns of the frame.
    peak
        Scale the emissivity so that the frame's brightest pixel has this value.
    radius
        Beyond which nothing emits or absorbs, mm. None: half the frame's width.
    steps
        Along ``radius``. The plume's finest detail should span about four.

    Examples
    --------
    >>> from libs_bluesky.tomography import Circular
    >>> ball = lambda r, z: np.exp(-(r**2 + (z - 0.8) ** 2) / 0.1)
    >>> table = {"surface": Surface(row=8.5, edge_distance=5.0), "blur": 0.1}
    >>> trace(ball, Circular.from_f_number(2), (40, 41), 0.05, peak=2e4, **table).noisy(seed=0).shape
    (40, 41)
    """
    (rows, columns), row_size = shape, row_size or pixel_size
    center = (columns - 1) / 2 if center is None else center
    sample = None
    if surface is not None:
        if surface.row is None:
            raise InputError("Rays cannot be traced without the surface's row.")
        sample = Sample(surface.row * row_size, surface.edge_distance, surface.reflectance)
    kernel = sensor.blur_kernel(blur, (row_size, pixel_size))
    above, beside = (size // 2 for size in kernel.shape)
    sharp = pixel_means(
        emissivity,
        None if aperture is None else aperture.to_dict(),
        (np.arange(-beside, columns + beside + 1) - 0.5 - center) * pixel_size,
        (np.arange(-above, rows + above + 1) - 0.5) * row_size,
        radius=radius or columns / 2 * pixel_size,
        sample=sample,
        defocus=defocus,
        aberration=aberration,
        absorption=absorption,
        steps=steps,
    )
    scale = 1.0 if peak is None else peak / sensor.blurred(sharp, kernel).max()
    r, z = np.arange(columns // 2 + 1) * pixel_size, np.arange(rows) * row_size
    floor = -math.inf if sample is None else sample.height

    def truth(field: Field) -> Array:
        return _tabulated(field, r, np.maximum(z, floor)) * (z > floor)[:, None]

    return Traced(r, scale * truth(emissivity), absorption and truth(absorption), scale * sharp, kernel)


def pixel_means(
    emissivity: Field,
    aperture: Mapping[str, Any] | None,
    y_edges: Array,
    z_edges: Array,
    *,
    radius: float,
    sample: Sample | None = None,
    defocus: float = 0.0,
    aberration: Sequence[float] | None = None,
    absorption: Field | None = None,
    steps: int = 40,
) -> Array:
    """Return the light ``[row, column]`` of the pixels between these rising edges, mm from the plume's axis."""
    step = radius / steps
    lens = (
        None
        if aperture is None or not np.any(aberration)
        else _Lens(aperture, (defocus, *(aberration or ())))
    )
    if lens is not None:
        z_edges, defocus = lens.widened(z_edges), 0.0
    z, to_rows = _heights(z_edges, sample)
    fan = _fan(aperture, z, sample, defocus, radius, step) if lens is None else lens.fan(z, sample)
    if fan is None:
        return np.zeros((len(z_edges) - 1, len(y_edges) - 1))
    u, v, weights = fan
    widest = np.abs(u).max()
    reach = math.ceil(
        (radius * math.hypot(1, widest) + abs(defocus) * widest + (lens.spread if lens else 0)) / step
    )
    y, r = np.arange(-reach, reach + 1) * step, np.arange(steps + 1) * step
    between_radii = _between_radii(steps)
    climb = (radius + abs(defocus)) * np.abs(v).max() + step
    low, high = z.min() - climb, z.max() + climb
    if sample is not None:
        low, high = max(low, sample.height), sample.height + max(high - sample.height, sample.height - low)
    emission = _by_height(emissivity, r, low, high, step / 4)
    opacity = absorption and _by_height(absorption, r, low, high, step / 4)
    path = (step * np.sqrt(1 + u**2 + v[..., None] ** 2)).astype(np.float32)
    weights = weights.astype(np.float32) * path

    light = np.zeros((len(z), len(y)) if lens is None else (*path.shape, len(y)), np.float32)
    passed: Any = np.float32(1)
    for depth in np.arange(steps - 1, -steps, -1) * step:
        distance = np.hypot(y + (depth + defocus) * u[:, None], depth).ravel()
        across = between_radii[np.minimum(distance / step * _FINE + 0.5, steps * _FINE + 1).astype(np.intp)]
        height, share = z[:, None] + (depth + defocus) * v, np.ones(v.shape, np.float32)
        if sample is not None:
            # Behind the point where a ray meets the sample, it comes from the plume's mirror image.
            clear = np.clip(0.5 + (height - sample.height) / np.maximum(np.abs(v) * step, 1e-12), 0, 1)
            share[:] = clear + sample.reflectance * (1 - clear)
            height = sample.height + np.abs(height - sample.height)
        seen = weights * share[..., None]
        if opacity is None and lens is None:
            mixed = seen.transpose(0, 2, 1) @ emission(height)
            across = across.reshape(len(u), len(y), -1).transpose(0, 2, 1).reshape(-1, len(y))
            light += mixed.reshape(len(z), -1) @ across
            continue
        emitted = (emission(height).reshape(-1, len(r)) @ across.T).reshape(*path.shape, -1)
        if opacity is not None:
            absorbed = (opacity(height).reshape(-1, len(r)) @ across.T).reshape(*path.shape, -1)
            half_step = np.exp(absorbed * (path[..., None] / -2))
            emitted *= passed * half_step
            passed = passed * np.square(half_step)
        emitted *= seen[..., None]
        light += emitted.sum(axis=(1, 2)) if lens is None else emitted
    by_row = np.tensordot(to_rows.astype(np.float32), light, 1)
    if lens is not None:
        by_row = lens.moved(by_row, z_edges[1] - z_edges[0], step)
    summed = CubicSpline(y, by_row, axis=1).antiderivative()
    return np.diff(summed(np.clip(y_edges, y[0], y[-1]))) / np.diff(y_edges)


class _Lens:
    """The rays of an aperture, each with its own defocus: a polynomial in the slope's square, of terms ``focus``."""

    def __init__(self, aperture: Mapping[str, Any], focus: Sequence[float]) -> None:
        self._u, v, self._light = (each[2::5] for each in rays.admitted_rays(aperture))
        self._v, self._light = np.broadcast_to(v, self._u.shape), 5 * self._light
        self._focus = polyval(self._u**2 + self._v**2, focus)
        self.spread = float(np.abs(self._focus * np.hypot(self._u, self._v)).max(initial=0))
        self._margin = 0

    def widened(self, edges: Array) -> Array:
        """Return evenly spaced ``edges`` of rows, with as many more at each end as light can come from."""
        self._margin = math.ceil(self.spread / (edges[1] - edges[0])) + _GUARD_ROWS
        return edges[0] + (edges[1] - edges[0]) * np.arange(-self._margin, len(edges) + self._margin)

    def fan(self, z: Array, sample: Sample | None) -> tuple[Array, Array, Array]:
        """Return the slopes ``[u]`` and ``[z, v]`` to trace, and the part of each band of v that clears the sample."""
        angles, shares = rays.interpolation(np.arctan(self._u.ravel()))
        self._shares = shares.reshape(*self._u.shape, -1) * self._light[..., None]
        count = min(len(self._v), 8 + int(80 * np.ptp(self._v)))
        self._bands = np.array_split(np.argsort(self._v[:, 0]), count)
        means, clear = np.zeros(count), np.ones((len(z), count))
        for index, band in enumerate(self._bands):
            v, light = self._v[band, 0], self._light[band].sum(axis=1)
            means[index] = np.average(v, weights=light)
            if sample is not None:
                clear[:, index] = (
                    (z[:, None] + sample.edge_distance * v > sample.height) @ light / light.sum()
                )
        return np.tan(angles), np.broadcast_to(means, clear.shape), clear[..., None]

    def moved(self, images: Array, row_size: float, step: float) -> Array:
        """Return ``[row, y]``: the sum of ``images``, ``[row, v, u, y]``, each shifted as its rays are."""
        rows, columns = len(images), images.shape[-1]
        # Mirrored, the rows have no jump where they wrap around.
        waves = rfftn(np.concatenate([images, images[::-1]]), axes=(0, 3))
        along, across = np.fft.fftfreq(2 * rows, row_size), np.fft.rfftfreq(columns, step)
        total = np.zeros((2 * rows, across.size), complex)
        for index, band in enumerate(self._bands):
            up, right = (
                _phases(np.outer(k, self._focus[band] * slope[band]))
                for k, slope in ((along, self._v), (across, self._u))
            )
            shares = self._shares[band].reshape(up.shape[1], -1).T.astype(np.float32)
            total += np.einsum("kuq,ukq->kq", waves[:, index], up @ (shares[..., None] * right.T))
        return irfftn(total, (2 * rows, columns))[self._margin : rows - self._margin]


def _phases(cycles: Array) -> Any:
    """Return exp(2 pi i ``cycles``). A sine and a cosine are many times faster than the complex function."""
    angles = (2 * np.pi * cycles).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def _heights(edges: Array, sample: Sample | None) -> tuple[Array, Array]:
    """Return heights, and the matrix that averages them over each row. The surface splits its row."""
    breaks = edges if sample is None else np.union1d(edges, np.clip(sample.height, edges[0], edges[-1]))
    z, weights = (each.ravel() for each in _gauss(breaks, 2))
    row = np.searchsorted(edges, z).clip(1, len(edges) - 1) - 1
    return z, (row == np.arange(len(edges) - 1)[:, None]) * weights / np.diff(edges)[:, None]


def _fan(
    aperture: Mapping[str, Any] | None,
    z: Array,
    sample: Sample | None,
    defocus: float,
    radius: float,
    step: float,
) -> tuple[Array, Array, Array] | None:
    """Return the slopes ``[u]`` and ``[z, v]`` of the rays that reach each height, and their throughput."""
    if aperture is None:
        lit = np.ones(len(z)) if sample is None else 1.0 * (z > sample.height)
        return np.zeros(1), np.zeros((len(z), 1)), lit[:, None, None]
    u, v, light = rays.admitted_rays(aperture)
    if not len(v):
        return None
    angles, shares = rays.interpolation(np.arctan(u.ravel()), int(abs(defocus) * np.ptp(u) / step / 4))
    slopes, strip = np.unique(v, return_inverse=True)
    by_strip = np.zeros((len(slopes), len(angles)))
    np.add.at(by_strip, strip.ravel(), np.einsum("sr,sru->su", light, shares.reshape(*light.shape, -1)))
    totals = by_strip.sum(axis=1)
    thickness = np.diff(slopes).min() if len(slopes) > 1 else 1e-9
    ends = np.append(slopes[0] - thickness / 2, slopes + thickness / 2)
    below = np.append(0, totals.cumsum())

    # Gauss's rule runs over the light below a slope, in pieces: from the lowest ray that clears the sample's
    # edge, to the first that meets the surface inside the plume, and on in two steps.
    breaks = np.tile(ends[[0, -1]], (len(z), 1))
    count = 8 + int(12 * np.ptp(ends))
    if sample is not None:
        lowest = (sample.height - z) / (sample.edge_distance + defocus)
        meeting = np.maximum(np.abs(sample.height - z) / (radius + abs(defocus)), lowest)
        breaks = np.column_stack([lowest, meeting, np.sqrt(meeting * abs(ends[-1])), breaks[:, 1]])
        breaks, count = np.maximum.accumulate(breaks, axis=1), count // 2 + 1
    quantiles, weights = (each.reshape(len(z), -1) for each in _gauss(np.interp(breaks, ends, below), count))
    v = np.interp(quantiles, below, ends)
    mix = np.stack([np.interp(v, slopes, each / totals) for each in by_strip.T], axis=-1)
    return np.tan(angles), v, weights[..., None] * mix


@lru_cache(maxsize=4)
def _between_radii(steps: int) -> Any:
    """Return the matrix from values at the steps in r to ``_FINE`` times as many, and to zero beyond."""
    spline = CubicSpline(
        np.arange(steps + 1), np.eye(steps + 1), bc_type=((1, np.zeros(steps + 1)), "not-a-knot")
    )
    fine = np.pad(spline(np.arange(steps * _FINE + 1) / _FINE), ((0, 1), (0, 0)))
    return np.where(np.abs(fine) > 1e-7, fine, 0).astype(np.float32)


def _gauss(breaks: Array, count: int) -> tuple[Array, Array]:
    nodes, weights = leggauss(count)
    half = np.diff(breaks)[..., None] / 2
    return breaks[..., :-1, None] + half * (1 + nodes), half * weights


def _tabulated(field: Field, r: Array, z: Array) -> Array:
    return np.broadcast_to(np.asarray(field(r[None, :], z[:, None]), dtype=float), (len(z), len(r)))


def _by_height(field: Field, r: Array, low: float, high: float, spacing: float) -> Callable[[Array], Any]:
    """Return a quick stand-in for ``field``, from heights ``[...]`` to values ``[..., r]``."""
    table = _tabulated(field, r, low + np.arange(int((high - low) / spacing) + 3) * spacing)
    # Faint tails would become subnormal numbers, which are slow.
    table = np.where(np.abs(table) > 1e-12 * np.abs(table).max(), table, 0).astype(np.float32)
    rise = np.diff(table, axis=0)

    def at(height: Array) -> Any:
        fraction, index = np.modf((height - low) / spacing)
        index = index.astype(np.intp)
        values = rise.take(index, axis=0)
        values *= fraction.astype(np.float32)[..., None]
        values += table.take(index, axis=0)
        return values

    return at

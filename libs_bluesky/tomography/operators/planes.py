"""The image of an axial plume, cut into planes that face the lens.

The ray into the pixel at (y, z) crosses the plane at depth d in (y + dy + d u, z + dz + d v); see `Rays`. Each plane's
image is thus the plane itself, shifted: in Fourier space, a phase for each ray. `WaveImages` sums the phases over the
whole aperture. `Slices` keeps bundles of rays apart, so that a sample can hide or mirror some of them.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array

from ...numerics.arrays import Array
from ..arrays import sharing_matrix
from ..optics import Optics, Rays
from .basis import Basis
from .cache import operator
from .cosines import first_cosines

# In units of the knots' Nyquist wavenumber. Beyond it a smooth plume has nothing left.
_BANDWIDTH = 1.5
# The most that a phase turns between neighbouring slopes of the aperture.
_RADIANS = 3.0
_FEWEST_SLOPES = 64
_BINS_ACROSS = 129
_FEWEST_STRIPS, _MOST_STRIPS = 12, 64


class Planes:
    """The planes that a ``basis`` needs, for axial wavenumbers up to ``along``.

    Attributes
    ----------
    depths, step, x
        Of the planes, from the back; between them; and of the samples in the right half of each.
    q, to_amplitudes
        The wavenumbers across, and [cosine, q]: the cosine amplitudes of a row that they make.
    """

    def __init__(self, optics: Optics, basis: Basis, along: float) -> None:
        self.optics, self.basis, chords = optics, basis, optics.chords
        widest, limit = max(-chords.left.min(), chords.right.max()), _BANDWIDTH * np.pi / basis.spacing
        # Neither the finest spline nor the steepest ray's phase may turn a whole cycle from plane to plane.
        self.step = 2 * np.pi / (1.1 * limit * np.hypot(1, widest) + along * np.abs(chords.v).max())
        half = math.ceil(basis.reach / self.step)
        self.depths = (np.arange(-half, half) + 0.5) * self.step
        self.x = (np.arange(2 * basis.size + 2) + 0.5) * basis.spacing / 2

        # The image must not wrap around into the frame, however far the widest ray spreads it.
        period = basis.radius + 1 + basis.reach * np.hypot(1, widest) + min(optics.spread, 4 * basis.radius)
        self.q = q = np.arange(0, limit, 2 * np.pi / period)
        waves = (
            np.cos(np.outer(q, np.arange(basis.radius + 1))) * np.sinc(q / (2 * np.pi))[:, None] * 2 / period
        )
        waves[0] /= 2
        self.to_amplitudes = first_cosines(waves, False, basis.cosines)[0].T.astype(np.float32)

    @cached_property
    def front_splines(self) -> csr_array:
        """The splines' values in the planes nearer than the axis, [plane and x, spline]."""
        radii = np.minimum(np.hypot(self.depths[len(self.depths) // 2 :, None], self.x), self.basis.reach)
        return self.basis.at(radii.ravel()).astype(np.float32)

    @cached_property
    def splines(self) -> list[csr_array]:
        """For each plane, the splines' values, [x, spline]."""
        values = self.front_splines
        front = [values[start : start + self.x.size] for start in range(0, values.shape[0], self.x.size)]
        return front[::-1] + front

    @cached_property
    def waves(self) -> Array:
        """[parity, q, x]: the Fourier transform of a plane's even and of its odd part, times its thickness."""
        angle = np.outer(self.q, self.x)
        return (np.array([np.cos(angle), np.sin(angle)]) * self.basis.spacing * self.step).astype(np.float32)


class WaveImages(NamedTuple):
    """The images of waves along the axis, through optics that are the same at every height.

    A plane reaches the image at the wavenumbers (q, k) times the mean over the rays of cos(q y) cos(k z), where
    (y, z) is the ray's shift. Folding the frame averages (q, k) with (-q, k), which leaves this real operator for
    every aperture, symmetric or not. The blur is one more factor of (q, k).

    Attributes
    ----------
    rises, phases
        [plane, rise]: the shifts z. [plane, q, rise]: the light that has each, times cos(q y).
    sections
        [q, plane, spline]: the Fourier transform of each spline in each plane.
    """

    optics: Optics
    q: Array
    to_amplitudes: Array
    rises: Array
    phases: Array
    sections: Array

    def at(self, wavenumbers: Array) -> Array:
        """Return the cosine amplitudes that each spline gives, [wavenumber, cosine, spline]."""
        passed = self.phases @ np.cos(np.multiply.outer(self.rises, wavenumbers, dtype=np.float32))
        images = passed.transpose(1, 2, 0) @ self.sections
        if self.optics.blur is not None:
            images *= self.optics.blur.transfer(self.q, wavenumbers).real[..., None]
        return self.to_amplitudes @ images.swapaxes(0, 1)


@operator
def wave_images(optics: Optics, basis: Basis, highest: float) -> WaveImages:
    """Return what all axial wavenumbers up to ``highest`` share."""
    planes = Planes(optics, basis, highest)
    q, front = planes.q.astype(np.float32), len(planes.depths) // 2
    # Planes at d and -d hold the same.
    levers = planes.depths[front:, None] + ([optics.defocus, -optics.defocus] if optics.defocus else [0])
    u, v, light = _light(optics, q[-1] * levers.max(), highest * levers.max())
    shifts, rises = (np.multiply.outer(levers, each).astype(np.float32) for each in (u, v))
    light *= 2 / levers.shape[1]
    phases = np.array([np.cos(np.multiply.outer(q, each)).reshape(-1, u.size) @ light for each in shifts])

    values = planes.front_splines.tocoo()
    plane, x = np.divmod(values.row, planes.x.size)
    splines = csr_array(
        (values.data, (plane * basis.size + values.col, x)), (front * basis.size, planes.x.size)
    )
    sections = np.ascontiguousarray((splines @ planes.waves[0].T).T).reshape(-1, front, basis.size)
    return WaveImages(
        optics,
        planes.q,
        planes.to_amplitudes,
        rises.reshape(front, -1),
        phases.reshape(front, q.size, -1),
        sections,
    )


def _light(optics: Optics, across: float, along: float) -> tuple[Array, Array, Array]:
    """Return slopes |u| and |v|, and the light at each pair, for phases of so many radians a unit of slope."""
    chords = optics.chords
    most = max(-chords.left.min(), chords.right.max()), np.abs(chords.v).max() + 1e-9
    sizes = [max(_FEWEST_SLOPES, math.ceil(turn / _RADIANS)) for turn in np.multiply(most, (across, along))]
    rays = optics.rays(2 * sizes[0])
    u, v = (np.arange(size + 3) / size * end for size, end in zip(sizes, most, strict=True))
    return u, v, _histogram(rays.u / u[1], rays.v / v[1], rays.light, (u.size, v.size))


def _histogram(across: Array, along: Array, light: Array, shape: tuple[int, int]) -> Array:
    """Return the ``light`` at these places, folded into one quadrant of a grid of unit steps."""
    columns, rows = sharing_matrix(np.abs(across), shape[0], light), sharing_matrix(np.abs(along), shape[1])
    counts = (columns.T @ rows).toarray()
    for axis in (0, 1):
        # Sharing light between two steps widens it a little; this takes that back.
        np.moveaxis(counts, axis, 0)[0] *= 2
        counts = correlate1d(counts, [-1 / 12, 7 / 6, -1 / 12], axis=axis, mode="mirror")
        np.moveaxis(counts, axis, 0)[0] /= 2
    return counts.astype(np.float32)


class Slices(Planes):
    """Planes, and bundles of rays that rise alike. With no axial wavenumber ``along``, for a row that stands alone.

    Attributes
    ----------
    v, dz
        Each bundle's slope and displacement along the axis.
    """

    def __init__(self, optics: Optics, basis: Basis, along: float = 0.0) -> None:
        super().__init__(optics, basis, along)
        self._rays = rays = optics.rays(96)
        lowest, highest = (rays.v - rays.height / 2).min(), (rays.v + rays.height / 2).max()
        # Strips must be so close that the finest axial wave cannot tell them from a whole aperture.
        turns = along * (basis.radius + abs(rays.weight @ rays.focus)) * (highest - lowest) / (1.5 * np.pi)
        strips = min(_FEWEST_STRIPS + math.ceil(turns), _MOST_STRIPS) if along else _MOST_STRIPS
        self._strip_width = (highest - lowest) / strips
        self._bundle = bundle = np.unique((rays.v - lowest) // self._strip_width, return_inverse=True)[1]
        self.v, self.dz, self._focus = _means(bundle, rays.light, rays.v, rays.dz, rays.focus)

        # A row that stands alone is taken to cross a sphere's centre, as in the ideal model.
        u, light = (rays.u, rays.light) if along else _in_a_sphere(rays)
        self._u, step = np.linspace(u.min(), u.max(), _BINS_ACROSS - 1, retstep=True)
        self._u = np.append(self._u, u.max() + step)
        places = bundle * _BINS_ACROSS + (u - u.min()) / step
        shares = sharing_matrix(places, self.v.size * _BINS_ACROSS, light).T.astype(np.float32)
        turn = (
            np.outer(rays.dy.astype(np.float32), self.q.astype(np.float32))
            if rays.spread
            else np.zeros((u.size, 1))
        )
        moved = (shares @ np.cos(turn) + 1j * (shares @ np.sin(turn))).astype(np.complex64)
        self._light = np.ascontiguousarray(moved.reshape(self.v.size, _BINS_ACROSS, -1).T)

    def phases(self, power: int = 0) -> Array:
        """Return [plane, q, bundle]: what each passes of a plane's wave, its light weighted by ``u ** power``."""
        turn = np.multiply.outer(self.q, np.outer(self.depths, self._u), dtype=np.float32)
        light = self._light * (self._u[:, None] ** power).astype(np.float32) * (-1j) ** (power % 2)
        return (np.cos(turn) @ light.real.copy() - np.sin(turn) @ light.imag.copy()).swapaxes(0, 1)

    def visible(self, middles: Array, sizes: Array) -> Array:
        """Return [bundle, cell]: the part of each bundle that clears the sample's edge, for cells along the axis."""
        sample, rays = self.optics.sample, self._rays
        if sample is None:
            return np.ones((self.v.size, middles.size))
        # The rays of one chord in one bundle pass the edge together.
        _, first, part = np.unique(self._bundle + 1j * rays.v, return_index=True, return_inverse=True)
        distance = sample.edge_distance + rays.focus
        rise, width = _means(part, rays.light, rays.v * distance, rays.height * distance)
        clear = _above(middles + rise[:, None] - sample.height, np.hypot(sizes, width[:, None]))
        shares = (self._bundle[first] == np.arange(self.v.size)[:, None]) * np.bincount(part, rays.light)
        return shares @ clear / shares.sum(axis=1, keepdims=True)

    def sources(self, depth: float, middles: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """Return the height in a plane that each [bundle, cell] sees, and the parts seen directly and mirrored."""
        sample = self.optics.sample
        heights = middles + (depth * self.v + self.dz)[:, None]
        if sample is None:
            return heights, np.ones_like(heights), np.zeros_like(heights)
        # The emissivity jumps at the surface, which may cut through a cell, a plane or a bundle.
        within = np.hypot(self.step * self.v, (depth + self._focus) * self._strip_width)
        widths = np.hypot(sizes, within[:, None])
        heights -= sample.height
        direct = _above(heights, widths)
        mirrored = (1 - direct) * (sample.reflectance if depth < sample.edge_distance else 0.0)
        up, down = (np.maximum(sign * heights, (sign * heights + widths / 2) / 2) for sign in (1, -1))
        return sample.height + (direct * up + mirrored * down) / (direct + mirrored + 1e-12), direct, mirrored

    def row_phases(self, power: int = 0) -> Array:
        """Return [plane, q]: `phases` over all that a lone row at height 0 sees, of a plume alike at all heights."""
        row, blur = np.zeros(1), self.optics.blur
        seen = self.visible(row, row) * [sum(self.sources(depth, row, row)[1:]) for depth in self.depths]
        phases = (self.phases(power) @ seen)[..., 0]
        return phases if blur is None else phases * blur.transfer(self.q, row).real[:, 0]

    def row_image(self) -> Array:
        """Return the cosine amplitudes, [cosine, spline], that each spline gives in a row that stands alone."""
        planes = zip(self.row_phases(), self.splines, strict=True)
        return self.to_amplitudes @ sum(phases[:, None] * (self.waves[0] @ each) for phases, each in planes)


@operator
def spline_images(optics: Optics, basis: Basis, step: float | None, count: int) -> Array:
    """Return each spline's amplitudes, [cosine, spline]: in a lone row, or at ``count`` multiples of a wavenumber."""
    if step is None:
        return Slices(optics, basis).row_image()
    return wave_images(optics, basis, step * (count - 1)).at(step * np.arange(count))


def _in_a_sphere(rays: Rays) -> tuple[Array, Array]:
    """Return the slope and light of the level rays that pass a sphere's centre as closely as these do."""
    u = rays.u / np.hypot(1, rays.v)
    return u, rays.weight * np.hypot(1, u)


def _means(groups: Array, weight: Array, *values: Array) -> list[Array]:
    return [np.bincount(groups, weight * each) / np.bincount(groups, weight) for each in values]


def _above(middle: Array, width: Array) -> Array:
    """Return the part of an interval that lies above zero."""
    return np.clip(middle / (width + 1e-12) + 0.5, 0, 1)

"""The image of an axial plume, cut into planes that face the lens.

The ray into the pixel at (y, z) crosses the plane at depth d in (y + dy + d u, z + dz + d v); see `Rays`. Each plane's
image is thus the plane itself, shifted: in Fourier space, a phase for each ray. `Slices` sums the phases over
bundles of rays, of which a sample can hide or mirror some. `WaveImages` goes on to sum over the whole aperture.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, sharing_matrix
from ..optics import Optics, Rays
from .basis import Basis, first_cosines
from .cache import operator

# In units of the knots' Nyquist wavenumber. Beyond it a smooth plume has nothing left.
_BANDWIDTH = 1.5
# The most that the finest wave's phase turns between neighbouring bins of u, and across a strip of v.
_RADIANS_ACROSS, _RADIANS_ALONG = 3.0, 4.7
_FEWEST_BINS = 96
_FEWEST_STRIPS, _MOST_STRIPS = 12, 128


class Slices:
    """The planes and bundles of rays that a ``basis`` needs, for axial wavenumbers up to ``along``.

    With no such wavenumber, they are those of a row that stands alone.

    Attributes
    ----------
    depths, step, x
        Of the planes, from the back; between them; and of the samples in the right half of each.
    q, to_amplitudes
        The wavenumbers across, and [cosine, q]: the cosine amplitudes of a row that they make.
    light, v, rises, thickness
        Each bundle's light and slope. [plane, bundle]: how far above its pixel it crosses a plane, and over what range.
    """

    def __init__(self, optics: Optics, basis: Basis, along: float = 0.0) -> None:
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

        lever = basis.reach + np.abs(optics.rays().focus).max()
        turns = limit * lever * (chords.right.max() - chords.left.min()) / _RADIANS_ACROSS
        self._rays = rays = optics.rays(_FEWEST_BINS * min(max(1, round(turns / _FEWEST_BINS)), 4))
        lowest, highest = (rays.v - rays.height / 2).min(), (rays.v + rays.height / 2).max()
        strips = min(
            _FEWEST_STRIPS + math.ceil(along * lever * (highest - lowest) / _RADIANS_ALONG), _MOST_STRIPS
        )
        # Aberration moves the rays of one strip by different amounts, so that it splits into layers.
        layer = np.rint((rays.focus - rays.weight @ rays.focus) * rays.v * along / _RADIANS_ALONG)
        strip = (rays.v - lowest) // ((highest - lowest) / strips)
        self._bundle = np.unique(strip + strips * (layer - layer.min()), return_inverse=True)[1]
        self.light = np.bincount(self._bundle, rays.light)
        self.v, dz = _means(self._bundle, rays.light, rays.v, rays.dz)
        dv, ddz = rays.v - self.v[self._bundle], rays.dz - dz[self._bundle]
        moments = _means(self._bundle, rays.light, dv**2, 2 * dv * ddz, ddz**2)
        self.rises = np.outer(self.depths, self.v) + dz
        self.thickness = np.sqrt(np.abs(12 * np.vander(self.depths, 3) @ moments))
        self._bins = max(_FEWEST_BINS, min(math.ceil(turns), 4 * _FEWEST_BINS))
        self._is_lone = not along

    @cached_property
    def splines(self) -> Array:
        """The splines' values, [plane, x, spline]."""
        radii = np.hypot(self.depths[:, None], self.x)
        return self.basis.at(radii).astype(np.float32).toarray().reshape(*radii.shape, -1)

    @cached_property
    def waves(self) -> Array:
        """[parity, q, x]: the Fourier transform of a plane's even and of its odd part, times its thickness."""
        angle = np.outer(self.q, self.x)
        return (np.array([np.cos(angle), np.sin(angle)]) * self.basis.spacing * self.step).astype(np.float32)

    def phases(self, power: int = 0) -> Array:
        """Return [plane, q, bundle]: what each passes of a plane's wave, its light weighted by ``u ** power``."""
        rays, q = self._rays, self.q.astype(np.float32)
        # A row that stands alone is taken to cross a sphere's centre, as in the ideal model.
        u, light = _in_a_sphere(rays) if self._is_lone else (rays.u, rays.light)
        step = np.ptp(u) / (self._bins - 2)
        places = self._bundle * self._bins + (u - u.min()) / step
        shares = sharing_matrix(places, self.v.size * self._bins, light * u**power).T
        displaced = np.outer(rays.dy.astype(np.float32), q if rays.spread else q[:1]) - np.float32(
            power % 2 * np.pi / 2
        )
        cosines, sines = (
            np.ascontiguousarray((shares @ wave(displaced)).reshape(self.v.size, self._bins, -1).T)
            for wave in (np.cos, np.sin)
        )
        front = np.outer(q, self.depths[len(self.depths) // 2 :]).astype(np.float32)[..., None]
        turn = front * (u.min() + step * np.arange(self._bins)).astype(np.float32)
        even, odd = np.cos(turn) @ cosines, np.sin(turn) @ sines
        # Sharing light between two bins widens the aperture a little; this takes that back.
        narrowing = (7 - np.cos(front * np.float32(step))) / 6
        return np.hstack([(narrowing * (even + odd))[:, ::-1], narrowing * (even - odd)]).swapaxes(0, 1)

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
        return shares @ clear / self.light[:, None]

    def sources(self, middles: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """Return the height that each [plane, bundle, cell] sees, and the parts seen directly and mirrored."""
        sample, heights = self.optics.sample, (middles + self.rises[..., None]).astype(np.float32)
        if sample is None:
            return heights, np.ones_like(heights), np.zeros_like(heights)
        # The emissivity jumps at the surface, which may cut through a cell, a plane or a bundle.
        widths = np.hypot(sizes, np.hypot(self.step * self.v, self.thickness)[..., None], dtype=np.float32)
        heights -= sample.height
        direct = _above(heights, widths)
        mirrored = (1 - direct) * sample.reflectance * (self.depths < sample.edge_distance)[:, None, None]
        up, down = (np.maximum(sign * heights, (sign * heights + widths / 2) / 2) for sign in (1, -1))
        return sample.height + (direct * up + mirrored * down) / (direct + mirrored + 1e-12), direct, mirrored

    def row_phases(self, power: int = 0) -> Array:
        """Return [plane, q]: `phases` over all that a lone row at height 0 sees, of a plume alike at all heights."""
        row, blur = np.zeros(1), self.optics.blur
        seen = self.visible(row, row) * sum(self.sources(row, row)[1:])
        phases = (self.phases(power) @ seen)[..., 0]
        return phases if blur is None else phases * blur.transfer(self.q, row).real[:, 0]

    def row_image(self) -> Array:
        """Return the cosine amplitudes, [cosine, spline], that each spline gives in a row that stands alone."""
        return self.to_amplitudes @ np.einsum("pq,pqs->qs", self.row_phases(), self.waves[0] @ self.splines)


def both_sides(by_plane: Array) -> tuple[Array, Array]:
    """Return the planes in front of the axis, and their mirror images behind it."""
    half = len(by_plane) // 2
    return by_plane[half:], by_plane[half - 1 :: -1]


class WaveImages(NamedTuple):
    """The images of waves along the axis, through optics that are the same at every height.

    A plane reaches the image at the wavenumbers (q, k) times the mean over the rays of cos(q y) cos(k z), where
    (y, z) is the ray's shift. Folding the frame averages (q, k) with (-q, k), which leaves this real operator for
    every aperture, symmetric or not. The blur is one more factor of (q, k).

    Attributes
    ----------
    rises, thickness, phases
        Those of `Slices`, with each plane's mirror image as further bundles.
    sections
        [q, plane, spline]: the Fourier transform of each spline in each plane.
    """

    optics: Optics
    q: Array
    to_amplitudes: Array
    rises: Array
    thickness: Array
    phases: Array
    sections: Array

    def at(self, wavenumbers: Array, wave: np.ufunc = np.cos, shares: Array | None = None) -> Array:
        """Return the cosine amplitudes that each spline gives, [wavenumber, cosine, spline].

        With ``shares``, only so much of each bundle counts. The image of a cosine along the axis then also has a
        part that is minus a sine, which the ``wave`` `numpy.sin` gives.
        """
        k = wavenumbers.astype(np.float32)
        waves = wave(self.rises[..., None] * k) * np.sinc(self.thickness[..., None] * (k / (2 * np.pi)))
        if shares is not None:
            waves *= np.tile(shares, 2)[:, None]
        images = (self.phases @ waves).transpose(1, 2, 0) @ self.sections
        if self.optics.blur is not None:
            images *= self.optics.blur.transfer(self.q, wavenumbers).real[..., None]
        return self.to_amplitudes @ images.swapaxes(0, 1)


@operator
def wave_images(optics: Optics, basis: Basis, highest: float) -> WaveImages:
    """Return what all axial wavenumbers up to ``highest`` share."""
    slices = Slices(optics, basis, highest + 1e-9)
    bundles = slices.rises, slices.thickness, slices.phases()
    rises, thickness, phases = (
        np.concatenate(both_sides(each), axis=-1, dtype=np.float32) for each in bundles
    )
    sections = np.ascontiguousarray((slices.waves[0] @ both_sides(slices.splines)[0]).swapaxes(0, 1))
    return WaveImages(optics, slices.q, slices.to_amplitudes, rises, thickness, phases, sections)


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

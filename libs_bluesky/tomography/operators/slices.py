"""The plume's `Planes`, and the aperture cut into strips of one upward slope, which a sample hides or mirrors."""

import math

import numpy as np

from ..arrays import Array, spread
from ..optics import Optics
from .planes import Planes
from .splines import Basis

_BINS_ACROSS = 129
_FEWEST_STRIPS, _MOST_STRIPS = 12, 64


class Slices(Planes):
    """Planes, and strips of the slopes ``v``. With no axial wavenumber ``along``, for a row that stands alone."""

    def __init__(self, table: Optics, basis: Basis, along: float = 0.0) -> None:
        super().__init__(table.imaging, basis, along)
        self.table, chords = table, table.imaging.chords
        lowest, highest = (chords.v - chords.height / 2).min(), (chords.v + chords.height / 2).max()
        # Strips must be so close that the finest axial wave cannot tell them from a whole aperture.
        turns = along * (basis.radius + abs(table.imaging.defocus)) * (highest - lowest) / (1.5 * np.pi)
        wanted = min(_FEWEST_STRIPS + math.ceil(turns), _MOST_STRIPS) if along else _MOST_STRIPS
        self._strip_width = (highest - lowest) / wanted
        _, strip = np.unique((chords.v - lowest) // self._strip_width, return_inverse=True)

        u, v, weight = (part.reshape(chords.v.size, -1) for part in chords.directions(96))
        # A row that stands alone is taken to cross a sphere's centre, as in the ideal model.
        u = u if along else u / np.hypot(1, v)
        weight = weight * np.sqrt(1 + u**2 + (v**2 if along else 0)) / weight.sum()
        self._u = np.linspace(u.min(), u.max(), _BINS_ACROSS)
        place = strip[:, None] * (_BINS_ACROSS + 1) + np.interp(u, self._u, np.arange(_BINS_ACROSS))
        light = spread(place, weight, (strip.max() + 1) * (_BINS_ACROSS + 1))
        self._light = light.reshape(-1, _BINS_ACROSS + 1)[:, :-1]
        self._chord_shares = np.eye(len(self._light))[:, strip] * weight.sum(axis=1)
        self._chord_shares /= self._chord_shares.sum(axis=1, keepdims=True)
        self.v = self._chord_shares @ chords.v

    def phases(self, depth: float, power: int = 0) -> Array:
        """Return [q, strip]: what each strip passes of a plane's wave, its light weighted by ``u ** power``."""
        imaging = self.table.imaging
        moved = depth * self._u + imaging.defocus * (self._u - imaging.chords.mean_u)
        wave = (np.sin if power % 2 else np.cos)(np.outer(self.q, moved).astype(np.float32))
        return wave @ (self._light * self._u**power).T.astype(np.float32)

    def visible(self, middles: Array, sizes: Array) -> Array:
        """Return [strip, cell]: the part of each strip that clears the sample's edge, for cells along the axis."""
        sample, chords = self.table.sample, self.table.imaging.chords
        if sample is None:
            return np.ones((self.v.size, middles.size))
        distance = sample.edge_distance + self.table.imaging.defocus
        clearance = middles + chords.v[:, None] * distance - sample.height
        return self._chord_shares @ _above(clearance, np.hypot(sizes, chords.height[:, None] * distance))

    def sources(self, depth: float, middles: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """Return the height in a plane that each [strip, cell] sees, and the parts seen directly and mirrored."""
        lever, sample = depth + self.table.imaging.defocus, self.table.sample
        heights = middles + lever * self.v[:, None]
        if sample is None:
            return heights, np.ones_like(heights), np.zeros_like(heights)
        # The emissivity jumps at the surface, which may cut through a cell, a plane or a strip.
        widths = np.sqrt(sizes**2 + (self.step * self.v[:, None]) ** 2 + (lever * self._strip_width) ** 2)
        heights -= sample.height
        direct = _above(heights, widths)
        mirrored = (1 - direct) * (sample.reflectance if depth < sample.edge_distance else 0.0)
        up, down = (np.maximum(sign * heights, (sign * heights + widths / 2) / 2) for sign in (1, -1))
        return sample.height + (direct * up + mirrored * down) / (direct + mirrored + 1e-12), direct, mirrored

    def row_phases(self, power: int = 0) -> Array:
        """Return [plane, q]: `phases` over all that a lone row at height 0 sees, of a plume alike at all heights."""
        row = np.zeros(1)
        visible, blur = self.visible(row, row), self.table.imaging.blur
        phases = np.array(
            [
                self.phases(depth, power) @ (visible * sum(self.sources(depth, row, row)[1:]))[:, 0]
                for depth in self.depths
            ]
        )
        return phases if blur is None else phases * blur.transfer(self.q, row).real[:, 0]

    def row_image(self) -> Array:
        """Return the cosine amplitudes, [cosine, spline], that each spline gives in a row that stands alone."""
        planes = zip(self.row_phases(), self.splines, strict=True)
        return self.to_amplitudes @ sum(phases[:, None] * (self.waves[0] @ each) for phases, each in planes)


def _above(middle: Array, width: Array) -> Array:
    """Return the part of an interval that lies above zero."""
    return np.clip(middle / (width + 1e-12) + 0.5, 0, 1)

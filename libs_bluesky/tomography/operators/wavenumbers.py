"""The image of an axial plume through any aperture, one axial wavenumber at a time.

The plane at depth d reaches the image at wavenumbers (q, k) times the mean over the aperture of
cos(q u (d + defocus)) cos(k v (d + defocus)). Folding the frame averages (q, k) with (-q, k), which leaves this real
operator for every aperture, symmetric or not. The blur is one more factor of (q, k).
"""

import math

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array

from ...numerics.threads import in_parallel
from ..arrays import Array, row_chunks, spread
from ..optics import Optics
from ..optics.rays import Chords
from .planes import Planes
from .splines import Basis

# The most that a phase turns between neighbouring slopes of the aperture.
_RADIANS = 3.0
_FEWEST_SLOPES = 64
# Wavenumbers that are worked out at once.
BLOCK = 16


def images_by_wavenumber(imaging: Optics, basis: Basis, wavenumbers: Array) -> Array:
    """Return the cosine amplitudes that each spline gives, [wavenumber, cosine, spline]."""
    images = Images(imaging, basis, wavenumbers[-1])
    return np.concatenate(
        in_parallel(images.at, np.split(wavenumbers, range(BLOCK, wavenumbers.size, BLOCK)))
    )


class Images:
    """What all wavenumbers up to ``highest`` share."""

    def __init__(self, imaging: Optics, basis: Basis, highest: float) -> None:
        self._blur, self._planes = imaging.blur, Planes(imaging, basis, highest)
        planes, front = self._planes, len(self._planes.depths) // 2
        # Planes at d and -d hold the same.
        levers = planes.depths[front:, None] + (
            [imaging.defocus, -imaging.defocus] if imaging.defocus else [0]
        )
        u, v, light = _light(imaging.chords, planes.q[-1] * levers.max(), highest * levers.max())
        light *= 2 / levers.shape[1]
        across, self._along = (np.multiply.outer(levers, each).astype(np.float32) for each in (u, v))
        self._along = self._along.reshape(front, -1)

        values = planes.front_splines.tocoo()
        plane, x = np.divmod(values.row, planes.x.size)
        shape = front * basis.size, planes.x.size
        splines = csr_array((values.data, (plane * basis.size + values.col, x)), shape)
        self._phases = np.empty((front, planes.q.size, self._along.shape[1]), np.float32)
        self._sections = np.empty((planes.q.size, front, basis.size), np.float32)

        def fill(part: slice) -> None:
            phases = np.cos(planes.q[part, None, None].astype(np.float32) * across[:, None])
            self._phases[:, part] = (phases.reshape(front, -1, u.size) @ light).reshape(*phases.shape[:2], -1)
            self._sections[part] = (splines @ planes.waves[0, part].T).T.reshape(-1, front, basis.size)

        in_parallel(fill, row_chunks(planes.q.size))

    def at(self, wavenumbers: Array) -> Array:
        """Return [wavenumber, cosine, spline]."""
        passed = self._phases @ np.cos(np.multiply.outer(self._along, wavenumbers, dtype=np.float32))
        images = passed.transpose(1, 2, 0) @ self._sections
        if self._blur is not None:
            images *= self._blur.transfer(self._planes.q, wavenumbers).real[..., None]
        return self._planes.to_amplitudes @ images.swapaxes(0, 1)


def _light(chords: Chords, across: float, along: float) -> tuple[Array, Array, Array]:
    """Return slopes |u| and |v|, and the light at each pair, for phases of so many radians a unit of slope."""
    widest, tallest = max(-chords.left.min(), chords.right.max()), np.abs(chords.v).max() + 1e-9
    sizes = [max(_FEWEST_SLOPES, math.ceil(turn / _RADIANS)) for turn in (across * widest, along * tallest)]
    u, v, weight = (part.reshape(chords.v.size, -1) for part in chords.directions(2 * sizes[0]))
    # A slanted ray has a longer path through each unit of depth.
    weight = weight * np.sqrt(1 + u**2 + v**2) / weight.sum()
    place = np.abs(u) / widest * sizes[0] + np.arange(len(u))[:, None] * (sizes[0] + 3)
    by_chord = spread(place, weight, len(u) * (sizes[0] + 3)).reshape(len(u), -1)
    shares = np.maximum(
        1 - np.abs(np.abs(chords.v)[:, None] / tallest * sizes[1] - np.arange(sizes[1] + 3)), 0
    )
    light = by_chord.T @ shares
    for axis in (0, 1):
        # Sharing light between two slopes widens the aperture a little; this takes that back.
        ends = np.moveaxis(light, axis, 0)[:1]
        ends *= 2
        light = correlate1d(light, [-1 / 12, 7 / 6, -1 / 12], axis=axis, mode="mirror")
        np.moveaxis(light, axis, 0)[0] /= 2
    u, v = (np.arange(size + 3) / size * most for size, most in zip(sizes, (widest, tallest), strict=True))
    return u, v, light.astype(np.float32)

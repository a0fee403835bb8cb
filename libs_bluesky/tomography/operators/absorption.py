"""How much light leaves each point of an absorbing plume: exp(-optical depth from there to the lens).

It is held as a polynomial in the ray's slopes u and v.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...numerics.arrays import Array, cubic_matrix, interpolation_matrix
from ..optics import Optics
from .basis import Basis, cosines_at
from .cache import operator
from .planes import Slices

# Below this rms slope, all of an aperture's rays are absorbed alike.
_NARROW = 0.02
# An optical depth.
_TRANSPARENT = 1e-4
_KNOTS = 32
_ROWS_AT_ONCE = 256
# The least transmission that light is divided by.
_DARKEST = 1e-3

Transmission = dict[tuple[int, int], Array]
"""By powers of u and v, each coefficient as [plane, height or row, x]."""


def transmission_at(slices: Slices, heights: Array, aspect: float) -> Transmission:
    """Return the transmission from evenly spaced ``heights`` of the plume."""
    optics, spacing = slices.optics, heights[1] - heights[0]
    assert optics.absorption is not None
    values = optics.absorption.values
    steepest = np.abs(optics.chords.v).max()
    margin = min(math.ceil(steepest * (slices.basis.reach + values.shape[1]) / spacing), 2 * heights.size)
    grid = heights[0] + spacing * np.arange(-margin, heights.size + margin)
    rows = np.arange(len(values)) * aspect
    looked_up, first = grid, 0
    if optics.sample is not None:
        # A mirrored ray crosses the plume's mirror image.
        looked_up = optics.sample.height + np.abs(grid - optics.sample.height)
        first = min(int(np.searchsorted(rows, optics.sample.height, "right")), rows.size - 1)
    absorption = interpolation_matrix(looked_up, rows[first:]) @ values[first:]
    found = _polynomial(slices, absorption, lambda v: cubic_matrix(grid + v * slices.step, grid))
    return {powers: each[:, margin : margin + heights.size] for powers, each in found.items()}


def _polynomial(slices: Slices, absorption: Array, rise: Callable[[float], Array] | None) -> Transmission:
    """Fit the transmission along a few directions, which are placed as for a Gauss quadrature.

    ``rise`` gives the matrix that moves heights on by one plane at a slope v. None: the rows stand alone.
    """
    rays = slices.optics.rays()
    slopes = [
        math.sqrt(2 * np.average(each**2, weights=rays.weight)) for each in (rays.u, rays.v * bool(rise))
    ]
    across, along = ([0.0] if slope < _NARROW else [-slope, 0.0, slope] for slope in slopes)
    directions = list(itertools.product(across, along))
    powers = [(a, b) for a in range(len(across)) for b in range(len(along)) if a + b <= 2]
    roots = np.array([math.sqrt((2 - bool(u)) * (2 - bool(v))) for u, v in directions])
    design = np.array([[u**a * v**b for a, b in powers] for u, v in directions])
    fit = (np.linalg.pinv(roots[:, None] * design) * roots).astype(np.float32)

    paths = _Paths(slices, absorption, slopes[0])
    passed = {
        (u, v): paths.transmission(u, v, rise(v) if rise and v else None) for u, v in directions if u >= 0
    }
    # Leaning left from one half of a plane is leaning right from the other.
    half = slices.x.size
    right = [
        passed[u, v][..., half:] if u >= 0 else passed[-u, v][..., half - 1 :: -1] for u, v in directions
    ]
    return dict(zip(powers, np.tensordot(fit, np.array(right), 1), strict=True))


class _Paths:
    """Sums the optical depth from the front plane backwards. The absorber may be wider than the plume."""

    def __init__(self, slices: Slices, absorption: Array, steepest: float) -> None:
        self._slices, step, spacing = slices, slices.step, slices.basis.spacing / 2
        outermost = np.flatnonzero(absorption.max(axis=0) * absorption.shape[1] > _TRANSPARENT).max(initial=0)
        front = max(math.ceil((outermost + 1) / step), len(slices.depths) // 2)
        self._depths = (np.arange(front, -len(slices.depths) // 2, -1) - 0.5) * step
        beyond = min(outermost + 1 - slices.basis.reach, steepest * (outermost + slices.basis.reach))
        self._margin = max(0, math.ceil(beyond / spacing)) + 2
        half = slices.x.size + self._margin
        self._x = (np.arange(-half, half) + 0.5) * spacing
        # A shell thinner than a plane must not slip between two.
        averaged = uniform_filter1d(absorption, int(step / 2) * 2 + 1, axis=1, mode="mirror")
        self._absorption = np.pad(averaged, ((0, 0), (0, 2))).astype(np.float32)

    def transmission(self, u: float, v: float, rise: Array | None) -> Array:
        """Return [plane, height, x], for x on both sides of the axis."""
        lean = cubic_matrix(self._x + u * self._slices.step, self._x).T if u else None
        half_path = np.float32(self._slices.step * math.sqrt(1 + u**2 + v**2) / 2)
        depth, kept = np.zeros((len(self._absorption), self._x.size), np.float32), []
        for plane in self._depths:
            r = np.minimum(np.hypot(plane, self._x), self._absorption.shape[1] - 2)
            below, part = r.astype(int), (r % 1).astype(np.float32)
            half = half_path * (
                self._absorption[:, below] * (1 - part) + self._absorption[:, below + 1] * part
            )
            depth = depth if lean is None else depth @ lean
            depth = (depth if rise is None else rise @ depth) + half
            kept.append(depth[:, self._margin : -self._margin])
            depth = depth + half
        return np.exp(-np.array(kept[::-1][: len(self._slices.depths)]))


class AbsorbingRows(NamedTuple):
    """Each spline's amplitudes when ``clear``, [spline, cosine], and when ``absorbed``, [row, spline, cosine].

    ``passed``, [row, x], is the transmission from the plane of the axis. Fine detail comes from where a line of sight
    passes the axis, and is dimmed by that. The rest of absorption's effect is smooth, so a coarse basis holds it.
    """

    basis: Basis
    clear: Array
    absorbed: Array
    x: Array
    passed: Array

    def dimming(self, y: Array) -> Array:
        """Return the part of fine detail that is left at the samples ``y``, [row, sample]."""
        return np.maximum(self.passed @ interpolation_matrix(y, self.x).T, _DARKEST)

    def remainder(self, coefficients: Array, y: Array) -> Array:
        """Return what the image of ``coefficients``, [row, spline], has more than their dimmed clear one."""
        cosines = cosines_at(y, self.basis.radius, self.basis.cosines)
        absorbed = (coefficients[:, None] @ self.absorbed)[:, 0]
        return absorbed @ cosines - self.dimming(y) * (coefficients @ self.clear @ cosines)


@operator
def absorbing_rows(optics: Optics, radius: int) -> AbsorbingRows:
    """Return the images of rows that stand alone, each through its own absorption."""
    assert optics.absorption is not None
    basis = Basis(radius, min(_KNOTS, radius))
    slices, absorption = Slices(optics, basis), optics.absorption.values
    splines = slices.splines
    kernels: dict[int, Array] = {}
    absorbed, passed = [], []
    for start in range(0, len(absorption), _ROWS_AT_ONCE):
        terms = _polynomial(slices, absorption[start : start + _ROWS_AT_ONCE], None)
        images = np.zeros(1, np.float32)
        for (power, _), part in terms.items():
            if power not in kernels:
                waves = (slices.to_amplitudes * slices.row_phases(power)[:, None]) @ slices.waves[power % 2]
                kernel = splines[..., None] * waves.swapaxes(1, 2)[:, :, None].astype(np.float32)
                kernels[power] = kernel.reshape(-1, basis.size * basis.cosines)
            images = images + part.swapaxes(0, 1).reshape(part.shape[1], -1) @ kernels[power]
        absorbed.append(images.reshape(-1, basis.size, basis.cosines))
        passed.append(terms[0, 0][len(splines) // 2 - 1 :][:2].mean(axis=0))
    return AbsorbingRows(
        basis, slices.row_image().T, np.concatenate(absorbed), slices.x, np.concatenate(passed)
    )

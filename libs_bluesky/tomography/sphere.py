"""A spherical plume's whole image as one profile of rings."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded
from scipy.sparse import diags_array

from .arrays import Array
from .center import find_center
from .inspection import Folded
from .problem import Problem
from .settings import Settings

# Unless the aperture is round, its blur depends on the direction from the centre. It is worked out along these
# directions, and interpolated between them as a cosine series.
ANGLES = (np.arange(6) + 0.5) * np.pi / 12
_BINS_PER_PIXEL = 16


def ring_problem(folded: Folded, settings: Settings) -> Problem:
    """Return the mean of each ring, at radii 0, 1, ..., with the directions that contribute to it."""
    aspect = settings.aspect or 1.0
    rows, samples = folded.values.shape
    radius = folded.fold.radius
    middle = find_center(folded.values.sum(axis=1)) if rows >= 5 else (rows - 1) / 2
    z, y = np.meshgrid(
        (np.arange(rows) - middle) * aspect, np.arange(samples) + folded.fold.staggered / 2, indexing="ij"
    )
    rho = np.hypot(y, z)
    # A sample on the axis is one pixel, not two.
    weight = np.where(y == 0, 0.5, 1.0) * (rho <= radius + 1)
    if folded.bad is not None:
        weight *= np.where(folded.fold.variance(folded.bad) >= folded.fold.variance_shares, 1e-4, 1)
    used = weight > 0
    rings = _Rings(rho[used], weight[used], radius)

    spline = rings.fit(folded.values[used])
    r = np.arange(radius + 1.0)
    # A pixel's mean also spans the curve of the ring, which a profile's does not.
    across = np.append(spline(0, nu=2), spline(r[1:], nu=1) / r[1:])
    profile = spline(r) - ((1 + aspect**2) / 48 * (across + spline(r, nu=2)) - spline(r, nu=2) / 24)

    direction = np.arctan2(np.abs(z[used]), y[used])
    harmonics = np.arange(ANGLES.size)
    moments = np.column_stack([rings.fit(np.cos(2 * order * direction))(r) for order in harmonics])
    angles = moments @ np.linalg.inv(np.cos(2 * np.outer(ANGLES, harmonics)))

    correlation = folded.noise.correlation
    along_ring = float(correlation.power(0.0, 0.0) / correlation.power(0.0))
    count = np.maximum(rings.total(1.0), 1e-4)
    variance = rings.total(folded.variance[used]) / count**2 * along_ring
    variance[0] /= 2
    variance = np.minimum(variance, folded.variance.max())
    doubt = (
        None if folded.doubt is None else (rings.total(folded.doubt[used]) / count)[None].astype(np.float32)
    )
    values, variance = (part[None].astype(np.float32) for part in (profile, variance))
    return Problem(values, variance, doubt, False, correlation, settings.aperture, angles=angles)


class _Rings:
    """Least-squares fits of a smooth function of the radius to weighted pixels."""

    def __init__(self, rho: Array, weight: Array, radius: int) -> None:
        self._weight, self._radius = weight, radius
        self._ring = np.rint(rho).astype(int)
        self._bin = (rho * _BINS_PER_PIXEL).astype(int)
        totals = np.bincount(self._bin, weight)
        self._occupied = totals > 0
        places = np.bincount(self._bin, weight * rho)[self._occupied] / totals[self._occupied]
        self._knots = np.arange(-3.0, radius + 6)
        design = BSpline.design_matrix(places, self._knots, 3).tolil()
        # The function is even, so the spline centred on -1 is the one centred on +1.
        design[:, [2]] += design[:, [0]]
        self._design = design.tocsr()[:, 1:]
        size = self._design.shape[1]
        bending = diags_array([1.0, -4, 6, -4, 1], offsets=range(5), shape=(size - 4, size))
        normal = (
            self._design.T @ diags_array(totals[self._occupied]) @ self._design + 1e-4 * bending.T @ bending
        )
        self._bands = np.array([np.pad(normal.diagonal(band), (0, band)) for band in range(5)])

    def fit(self, values: Array) -> BSpline:
        sums = np.bincount(self._bin, self._weight * values)[self._occupied]
        coefficients = solveh_banded(self._bands, self._design.T @ sums, lower=True)
        return BSpline(self._knots, np.append(coefficients[1], coefficients), 3)

    def total(self, values: Array | float) -> Array:
        return np.bincount(self._ring, self._weight * values, minlength=self._radius + 1)[: self._radius + 1]

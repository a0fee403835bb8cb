"""The bases of the emissivity and of its image. Lengths are in columns.

The emissivity is a sum of even cubic B-splines in the radius, times cosines along the axis. A row of the folded
image is a sum of cosines across the plume.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.sparse import csr_array

from ...numerics.arrays import Array, even_splines, row_chunks
from .cache import operator


class Basis(NamedTuple):
    """``knots`` equal intervals out to ``radius``. The splines reach a little further, and end at zero."""

    radius: int
    knots: int

    @property
    def spacing(self) -> float:
        return self.radius / self.knots

    @property
    def size(self) -> int:
        return self.knots + 2

    @property
    def reach(self) -> float:
        return (self.size + 1) * self.spacing

    @property
    def cosines(self) -> int:
        """How many cosine amplitudes of a row the splines can tell apart."""
        return min(self.radius + 1, self.size + self.knots // 4)

    @property
    def wavenumbers(self) -> Array:
        """Of the cosines that are level on the axis and zero at the first spline that is left out."""
        return np.pi * (np.arange(self.size) + 0.5) / (self.size * self.spacing)

    @property
    def cosine_shapes(self) -> Array:
        """The coefficients of those cosines, [wavenumber, spline], each with a square that integrates to 1."""
        places = np.arange(self.size) * self.spacing
        return np.cos(np.outer(self.wavenumbers, places)) * np.sqrt(2 / (self.size * self.spacing))

    def at(self, r: Array) -> csr_array:
        """Return the splines' values, [r, spline]."""
        return even_splines(r / self.spacing, self.size)

    def derivative(self, order: int) -> Array:
        """Return D such that |D c|**2 is the integral of the squared derivative, by differences of c."""
        unit = np.eye(self.size)
        differences = np.diff(
            np.vstack([unit[order:0:-1], unit, np.zeros((order, self.size))]), order, axis=0
        )
        place = np.arange(len(differences)) - order / 2
        weight = np.where(place > 0, 1, 0.5) * self.spacing ** (1 - 2 * order)
        return (np.sqrt(weight)[:, None] * differences)[place >= 0]


@operator
def at_pixels(basis: Basis) -> Array:
    """Return the splines at r = 0, 1, ..., [spline, r]."""
    return basis.at(np.arange(basis.radius + 1.0)).T.toarray(order="C").astype(np.float32)


class Heights(NamedTuple):
    """``size`` cosines over ``length`` from ``low``, orthonormal over rows that are ``aspect`` high."""

    low: float
    length: float
    size: int
    aspect: float

    @property
    def spacing(self) -> float:
        return self.length / self.size

    @property
    def nodes(self) -> Array:
        """The heights whose values fix the cosines."""
        return self.low + (np.arange(self.size) + 0.5) * self.spacing

    @property
    def wavenumbers(self) -> Array:
        return np.pi * np.arange(self.size) / self.length

    @property
    def from_nodes(self) -> Array:
        """[cosine, node]: the matrix from values at the nodes to the cosines' amounts."""
        return self.at(self.nodes).T * np.float32(self.spacing / self.aspect)

    def at(self, heights: Array, sizes: Array | float = 0.0) -> Array:
        """Return [..., cosine]: the cosines' means over ``sizes`` around ``heights``."""
        k = self.wavenumbers
        waves = np.cos(np.multiply.outer(heights - self.low, k, dtype=np.float32))
        norms = np.sqrt(np.where(k > 0, 2, 1) * self.aspect / self.length)
        waves *= (norms * np.sinc(np.multiply.outer(sizes, k / (2 * np.pi)))).astype(np.float32)
        return waves


@operator
def at_rows(heights: Heights, rows: range, surface: float, means: bool) -> Array:
    """Return [row, cosine]: the cosines at each row's middle, or their ``means`` over it. Zero below ``surface``."""
    middles = np.array(rows) * heights.aspect
    if not means:
        return heights.at(middles) * (middles >= surface - 1e-6)[:, None]
    above = np.clip(middles - surface + heights.aspect / 2, 0, heights.aspect)
    shares = (above / heights.aspect).astype(np.float32)
    return heights.at(middles + (heights.aspect - above) / 2, above) * shares[:, None]


def to_cosines(even: Array, staggered: bool) -> Array:
    """Return orthonormal cosine amplitudes, [row, radius + 1], which are the same on either grid."""
    return first_cosines(even, staggered, even.shape[1] + staggered)[0]


def first_cosines(even: Array, staggered: bool, cosines: int) -> tuple[Array, Array]:
    """Return the first ``cosines`` amplitudes of `to_cosines`, and each row's power in the rest."""
    radius = even.shape[1] - (not staggered)
    amplitudes, beyond = np.zeros((len(even), cosines), even.dtype), np.empty(len(even))
    signs = (1 - 2 * (np.arange(cosines) % 2)).astype(even.dtype)
    for rows in row_chunks(len(even)):
        sums, kept = dct(even[rows], 2 if staggered else 1), amplitudes[rows]
        kept[:, : sums.shape[1]] = sums[:, :cosines]
        if staggered:
            # Midpoint and trapezoid sums differ by the slope at the outer end.
            kept += (even[rows, -1:] - even[rows, -2:-1]) / 4 * signs
        else:
            sums[:, -1] /= math.sqrt(2)
        beyond[rows] = np.vecdot(sums[:, cosines:], sums[:, cosines:])
    amplitudes *= _cosine_norms(radius)[:cosines].astype(even.dtype)
    return amplitudes, beyond / (2 * radius)


@operator
def cosine_matrix(radius: int, staggered: bool, cosines: int) -> Array:
    """Return `to_cosines` as a matrix, [sample, cosine], for the first ``cosines``."""
    return first_cosines(np.eye(radius + (not staggered), dtype=np.float32), staggered, cosines)[0]


def cosines_at(y: Array, radius: int, cosines: int) -> Array:
    """Return [cosine, y]: the matrix that makes samples of the first ``cosines`` amplitudes of `to_cosines`."""
    waves = np.cos(np.outer(np.arange(cosines), np.pi * y / radius))
    return 2 * _cosine_norms(radius)[:cosines, None] * waves


def _cosine_norms(radius: int) -> Array:
    norms = np.full(radius + 1, 1 / math.sqrt(2 * radius))
    norms[[0, -1]] /= math.sqrt(2)
    return norms


def slope(even: Array, staggered: bool) -> Array:
    """Return the derivative along the rows of folded samples."""
    derivative = np.empty_like(even)
    derivative[:, 1:-1] = (even[:, 2:] - even[:, :-2]) / 2
    derivative[:, -1] = 2 * (even[:, -1] - even[:, -2]) - derivative[:, -2]
    derivative[:, 0] = (even[:, 1] - even[:, 0]) / 2 if staggered else 0
    return derivative


def curvature(even: Array, staggered: bool) -> Array:
    """Return the second difference along the rows of folded samples."""
    second = np.empty_like(even)
    flat, inner = even.ravel(), second.ravel()[1:-1]
    np.add(flat[2:], flat[:-2], out=inner)
    inner -= flat[1:-1]
    inner -= flat[1:-1]
    second[:, 0] = (even[:, 1] - even[:, 0]) * (1 if staggered else 2)
    second[:, -1] = second[:, -2]
    return second

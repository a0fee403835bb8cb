"""The emissivity's basis: even cubic B-splines in the radius, times cosines along the axis. Lengths are in columns."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...numerics.arrays import Array, even_splines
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

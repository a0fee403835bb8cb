"""The directions that an aperture admits, and how they spread over the stretch factor mu."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import roots_legendre

from ...numerics.arrays import Array

_STRIPS = 512
_legendre = lru_cache(maxsize=16)(roots_legendre)


def gauss_nodes(breaks: Array) -> tuple[Array, Array]:
    """Return quadrature nodes and weights over the panels between ``breaks``."""
    x, weight = _legendre(max(8, _STRIPS // max(1, breaks.size - 1)))
    middle, half = (breaks[1:] + breaks[:-1])[:, None] / 2, np.diff(breaks)[:, None] / 2
    # The sine removes the square-root ends of a circle's chords.
    angle = np.pi / 2 * x
    return (middle + half * np.sin(angle)).ravel(), (half * np.pi / 2 * np.cos(angle) * weight).ravel()


@dataclass(frozen=True, eq=False)
class Stretches:
    """An aperture's light as a signed sum of hyperbolic slits, whose integrals over mu have closed forms.

    Slit ``i`` admits ``weight[i] * cos(theta)**2 dtheta`` up to ``theta = limit[i]``, with mu = cos(theta).
    The thin strip beside u = 0, on which the recurrence's diagonal rests, is thus exact at any resolution.
    """

    limit: Array
    weight: Array

    @property
    def total(self) -> float:
        return float(self.weight @ _cos_squared_integral(self.limit))

    def above(self, mu: Array) -> tuple[Array, Array]:
        """Return the share of light stretched by ``mu`` or more, and that share weighted by 1 / mu."""
        order = np.argsort(self.limit)
        limit, weight = self.limit[order], self.weight[order] / self.total
        theta = np.arccos(mu)
        ended = np.searchsorted(limit, theta)
        still_open = np.append(np.cumsum(weight[::-1])[::-1], 0)[ended]
        share, over_mu = (
            np.append(0, np.cumsum(weight * integral(limit)))[ended] + still_open * integral(theta)
            for integral in (_cos_squared_integral, np.sin)
        )
        return share, over_mu


@dataclass(frozen=True, eq=False)
class Chords:
    """Horizontal strips that tile an aperture, in units of the focal length."""

    v: Array
    height: Array
    left: Array
    right: Array

    @cached_property
    def stretches(self) -> Stretches:
        """The spread of mu along the row through a sphere's centre."""
        secant = np.hypot(1, self.v)
        theta = np.arctan(np.stack([self.right, self.left]) / secant)
        weight = np.sign(theta) * [[1], [-1]] * self.height / secant**3
        return Stretches(np.abs(theta).ravel(), weight.ravel())

    @cached_property
    def throughput(self) -> float:
        return self.stretches.total

    @cached_property
    def axial_slope(self) -> float:
        """The rms slope of the rays along the plume's axis."""
        u, v, weight = self.directions(8)
        return float(np.sqrt(np.average(v**2 / (1 + u**2), weights=weight)))

    @cached_property
    def widest_angle(self) -> float:
        return float(np.arctan(np.hypot(np.maximum(-self.left, self.right), self.v).max()))

    def directions(self, per_strip: int) -> tuple[Array, Array, Array]:
        """Return u, v and the weight cos(theta) dOmega of a quadrature over the aperture."""
        x, x_weight = _legendre(per_strip)
        half = (self.right - self.left)[:, None] / 2
        u = self.left[:, None] + half * (x + 1)
        v = np.broadcast_to(self.v[:, None], u.shape)
        weight = half * x_weight * self.height[:, None] / (1 + u**2 + v**2) ** 2
        return u.ravel(), v.ravel(), weight.ravel()


@dataclass(frozen=True, eq=False)
class Rays:
    """A quadrature over the directions that reach a pixel. Every array is [ray], strip after strip.

    The ray into the pixel at (y, z) crosses the plane at depth d, towards the lens, at
    ``(y + dy + d * u, z + dz + d * v)``, where y counts from the axis of the image.

    Attributes
    ----------
    u, v
        The slopes across the plume and along its axis.
    weight
        Each ray's share of the throughput. They sum to 1.
    height
        The range of ``v`` that the ray's strip covers.
    focus
        How much nearer to the lens the plume's axis is than this ray's focus.
    """

    u: Array
    v: Array
    weight: Array
    height: Array
    focus: Array

    @cached_property
    def light(self) -> Array:
        """The weight times the ray's path through a unit of depth."""
        return self.weight * np.sqrt(1 + self.u**2 + self.v**2)

    @cached_property
    def shift(self) -> float:
        """How far the image's axis lies to the right of the plume's."""
        return -float(self.weight @ (self.focus * self.u))

    @cached_property
    def dy(self) -> Array:
        return self.focus * self.u + self.shift

    @cached_property
    def dz(self) -> Array:
        return self.focus * self.v

    @cached_property
    def spread(self) -> float:
        """The largest displacement."""
        return float(np.abs(self.focus * np.hypot(self.u, self.v)).max())

    @cached_property
    def skew(self) -> float:
        """The largest first or third moment of the displacements, which is zero if a point's image is even."""
        moments = [self.weight @ (self.focus * slope) ** n for slope in (self.u, self.v) for n in (1, 3)]
        return float(np.abs(moments).max())


PARALLEL = Chords(*np.array([[0.0], [2e-9], [-1e-9], [1e-9]]))
"""A pinhole on the optical axis."""


def _cos_squared_integral(theta: Array) -> Array:
    return theta / 2 + np.sin(2 * theta) / 4

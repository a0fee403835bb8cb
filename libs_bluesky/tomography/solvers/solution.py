"""What a solver returns: plain data."""

from math import nan
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, CoarseMap, scaled


class Misfit(NamedTuple):
    """Sums of squares over ``samples``: what a fit leaves, what noise alone would leave, and the signal."""

    left: float
    expected: float
    signal: float
    samples: int


class Errors(NamedTuple):
    """The emissivity's variance in three independent parts, each [row, r] at some ``rows`` and ``radii``.

    Attributes
    ----------
    noise
        From the frame's noise. Only this part averages out over shots.
    smoothing
        From the detail that the regularisation removed, from pixels that were filled in, and from rounding.
    optics
        From the stated errors of the optics, and from a misfit that shows their description to be wrong.
    shape, scale
        Of the emissivity, and the factor from the square root of a part to the emissivity's units.
    """

    noise: Array
    smoothing: Array
    optics: Array
    rows: Array
    radii: Array
    shape: tuple[int, int]
    scale: float

    def sigma(self) -> Array:
        """Return one standard deviation at every point, [row, r], from all three parts."""
        sigma = scaled(np.sqrt(self.noise + self.smoothing + self.optics, dtype=np.float32), self.scale)
        return CoarseMap(sigma, self.rows, self.radii).expanded(*self.shape)


class Solution(NamedTuple):
    """A solver's answer, [row, r], in the caller's units. It is zero outside ``window``.

    Attributes
    ----------
    roundness
        The misfit of a sphere's whole image, which that of its rings would hide.
    is_limited
        Whether the frame has finer detail than the largest basis holds.
    """

    emissivity: Array
    projection: Array
    errors: Errors
    strength: float = nan
    window: tuple[slice, slice] = (slice(None), slice(None))
    misfit: Misfit | None = None
    roundness: Misfit | None = None
    is_limited: bool = False

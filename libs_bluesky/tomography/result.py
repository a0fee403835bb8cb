"""What a reconstruction returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import nan
from typing import Any, NamedTuple

from .arrays import Array


class Solution(NamedTuple):
    """A solver's answer, [row, r], in the caller's units."""

    emissivity: Array
    sigma: Callable[[], Array]
    projection: Callable[[], Array]
    strength: float = nan
    chi2: float = nan
    flags: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Result:
    """One frame's reconstruction. `sigma` and `projection` are worked out when first read.

    Attributes
    ----------
    r
        0, ``pixel_size``, ... in mm: ``columns // 2 + 1`` radii, wherever the axis lies.
    emissivity
        Frame units per mm per sr: [r] for a profile or a sphere, else [row, r]. NaN where nothing was measured.
    center
        The axis's column.
    flags
        Names of what makes the result doubtful; `FLAGS` explains each. Empty for a clean frame.
    strength
        Of the smoothing, as a length in columns. NaN for the recurrence.
    chi2
        The misfit over that expected from the noise; near 1 for a good fit. NaN where nothing is fitted.
    asymmetry
        The rms of half the difference of the halves over the rms of their mean, with the noise taken out.
    tilt
        Of the axis in the frame as it was given, degrees; positive if it moves right from row to row.
    background
        The constant that was subtracted, in frame units.
    """

    r: Array = field(repr=False)
    emissivity: Array = field(repr=False)
    center: float
    flags: tuple[str, ...]
    strength: float
    chi2: float
    asymmetry: float
    tilt: float
    background: float
    _sigma: Callable[[], Array] = field(repr=False)
    _projection: Callable[[], Array] = field(repr=False)

    @cached_property
    def sigma(self) -> Array:
        """One standard deviation of `emissivity`."""
        return self._sigma()

    @cached_property
    def projection(self) -> Array:
        """The intensity in parallel rays, as a mean over each pixel: frame units per sr."""
        return self._projection()

    def __getstate__(self) -> dict[str, Any]:
        return {
            **vars(self),
            "sigma": self.sigma,
            "projection": self.projection,
            "_sigma": None,
            "_projection": None,
        }

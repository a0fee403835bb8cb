"""What a reconstruction returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import nan
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array, CoarseMap


class Findings(NamedTuple):
    """What the checks found. `Result` explains each."""

    flags: tuple[str, ...]
    asymmetry: float
    tilt: float
    background: float
    assumptions: Mapping[str, str] = {}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One frame's reconstruction, as plain data.

    Attributes
    ----------
    r
        0, ``pixel_size``, ... in mm: ``columns // 2 + 1`` radii, wherever the axis lies.
    emissivity
        Frame units per mm per sr: [r] for a profile or a sphere, else [row, r]. NaN where nothing was measured.
    center
        The axis's column.
    strength
        Of the smoothing, as a length in columns. NaN for the recurrence.
    chi2
        The misfit over that expected from the noise; near 1 for a good fit. NaN where nothing is fitted.
    surface_row
        The row of the sample's surface, as given or found. NaN without one.
    shots
        How many shots were stacked.
    wander
        The standard deviation of the shots' positions across the axis, in mm. NaN for one shot, or for shots that are
        too faint to locate.
    flicker
        The standard deviation of the shots' brightness, over its mean. NaN for one shot.
    """

    r: Array
    emissivity: Array
    center: float
    strength: float
    chi2: float
    _sigma: Array
    _projection: Array
    _findings: Findings
    surface_row: float = nan
    shots: int = 1
    wander: float = nan
    flicker: float = nan
    _common_part: CoarseMap = CoarseMap(np.ones((1, 1)), np.zeros(1), np.zeros(1))

    @property
    def sigma(self) -> Array:
        """One standard deviation of `emissivity`: `sigma_noise` and `sigma_common`, added in quadrature."""
        return self._sigma

    @property
    def sigma_noise(self) -> Array:
        """The part of `sigma` from the frame's own noise. It averages out over repeated shots."""
        return self._sigma * np.sqrt(np.maximum(1 - np.square(self._common_share()), 0))

    @property
    def sigma_common(self) -> Array:
        """The part of `sigma` that repeated shots share: smoothing, the dark frame, and errors of the optics."""
        return self._sigma * self._common_share()

    def _common_share(self) -> Array:
        return self._common_part.expanded(*np.atleast_2d(self._sigma).shape).reshape(self._sigma.shape)

    @property
    def projection(self) -> Array:
        """The intensity in parallel rays, as a mean over each pixel: frame units per sr."""
        return self._projection

    @property
    def flags(self) -> tuple[str, ...]:
        """Names of what makes the result doubtful; `FLAGS` explains each. Empty for a clean frame."""
        return self._findings.flags

    @property
    def asymmetry(self) -> float:
        """The rms of half the difference of the halves over the rms of their mean, with the noise taken out."""
        return self._findings.asymmetry

    @property
    def tilt(self) -> float:
        """Of the axis in the frame as it was given, degrees; positive if it moves right from row to row."""
        return self._findings.tilt

    @property
    def background(self) -> float:
        """The constant that was subtracted, in frame units."""
        return self._findings.background

    @property
    def assumptions(self) -> dict[str, str]:
        """For surface, blur, defocus, absorption and symmetry: "modelled", "checked" or "assumed"."""
        return dict(self._findings.assumptions)

    def __repr__(self) -> str:
        return f"Result(shape={self.emissivity.shape}, center={self.center:.2f}, flags={self.flags})"

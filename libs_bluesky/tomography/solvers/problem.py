"""What both solvers are given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics.noise import Correlation
from ..arrays import Array, block_means
from ..optics import Optics
from ..optics.apertures import Aperture
from ..preprocess.folded import Folded
from ..settings import SLIT_SLOPE, Settings

# How far a table's operators are off, as the noise of each of 5,000 samples over the peak.
_MODEL_ERROR = 1e-4


@dataclass(frozen=True)
class Problem:
    """Folded samples, [row, sample], to invert. Lengths are in columns, and the throughput is 1.

    Attributes
    ----------
    staggered
        Whether samples lie at 0.5, 1.5, ... from the axis, and not at 0, 1, ...
    aspect
        A row's height, where the rows are heights of one plume; None where each row stands alone.
    angles
        For rings around a sphere's centre, [sample, angle]: the share of each of `stretch.ANGLES` in the ring.
    table
        None for the ideal model.
    first_row, open_ends
        Where the rows start in the frame, and whether the plume is bright at either end of them.
    read_noise
        The part of each sample's variance that a known blur has not spread.
    uncropped
        The radius before the dark around the plume was cut off, if it was.
    """

    values: Array
    variance: Array
    doubt: Array | None
    staggered: bool
    correlation: Correlation
    aperture: Aperture | None
    aspect: float | None = None
    angles: Array | None = None
    table: Optics | None = None
    first_row: int = 0
    open_ends: tuple[bool, bool] = (False, False)
    read_noise: Array | None = None
    uncropped: int | None = None

    @classmethod
    def of(cls, folded: Folded, settings: Settings) -> "Problem":
        """Return the problem of a folded frame's rows."""
        aspect = settings.aspect if settings.joins(len(folded.even)) else None
        noise = folded.variance, folded.doubt, folded.fold.staggered, folded.noise.correlation
        table = settings.table(len(folded.even), folded.surface_row, folded.frame.absorption)
        white = folded.noise.white
        read_noise = None if white is None else white * folded.fold.variance_shares
        problem = cls(folded.light, *noise, settings.imaging.aperture, aspect)
        return replace(problem, table=table, open_ends=folded.survey.open_ends, read_noise=read_noise)

    @property
    def is_wide(self) -> bool:
        """Whether the rows are heights that the optics mix, so that each wavenumber needs its own operator."""
        is_tall = self.aperture is not None and self.aperture.chords.axial_slope > SLIT_SLOPE
        return self.aspect is not None and (is_tall or self.table is not None)

    @property
    def is_dense(self) -> bool:
        """Whether the table mixes the wavenumbers too, or blurs in light from beyond the frame's ends."""
        if self.aspect is None or self.table is None:
            return False
        return not self.table.is_uniform or (self.table.imaging.blur is not None and any(self.open_ends))

    @cached_property
    def model_noise(self) -> float:
        """The power in each amplitude that the operator's own error would pass for."""
        if self.table is None:
            return 0.0
        samples = self.values.size if self.aspect is not None else self.values.shape[1]
        return (_MODEL_ERROR * float(self.values.max())) ** 2 * samples / 5000

    def with_even_colour(self) -> "Problem":
        """Return the problem with one correlation for all of it, and the variance that then errs least.

        Blurred shot noise rules under the plume and white read noise beside it. At the broad scales that the
        solution keeps, the first counts many times as much.
        """
        if self.read_noise is None or self.aspect is None:
            return self
        white, blurred = self.read_noise[: self.values.shape[1]], replace(self.correlation, share=1.0)
        share = float(np.clip(1 - white.mean() / self.variance.mean(), 0.01, 0.9999))
        gain = max(1.0, float(blurred.power(0.0, 0.0, self.aspect)) / 2)
        variance = self.variance - white * (1 - 1 / gain)
        variance *= gain / (1 - share + share * gain)
        return replace(self, variance=variance, correlation=replace(blurred, share=share), read_noise=None)

    @property
    def radius(self) -> int:
        return self.values.shape[1] - (not self.staggered)

    @property
    def sample_variance(self) -> Array:
        """The variance, counting that a sample on the axis is one pixel and not the mean of two."""
        variance = self.variance.copy()
        if not self.staggered:
            variance[:, 0] *= 2
        return variance


def coarsened(values: Array, variance: Array) -> tuple[Array, Array]:
    """Return both as means over some 32 by 32 blocks."""
    size = [max(1, length // 32) for length in values.shape]
    return block_means(values, *size), block_means(variance, *size).astype(float)

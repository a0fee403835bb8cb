"""A coarse look at a folded frame: where the plume is, what lies under it, and how lopsided it is."""

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.noise import Correlation
from ..arrays import Array, Mask, block_means, block_sizes
from ..settings import Settings
from .folding import Fold
from .lopsidedness import Halves, block_width, lopsidedness
from .medians import median

# Thresholds, as fractions of the peak.
_BACKGROUND = 0.005
_RUNS_OFF = 0.01
_NEGLIGIBLE = 2e-6
_SIGNIFICANT = 5.0


@dataclass(frozen=True)
class Survey:
    """What a frame's coarse blocks show.

    Attributes
    ----------
    rows, radius
        The extent of all that stands above the noise.
    open_ends, bright_ends
        Whether the plume reaches the first and the last row, and whether with light that matters.
    blocks, sigma
        The folded frame less the background, [band, block], and its noise.
    halves
        How the halves differ. None if they cannot be compared.
    tilt
        The turn, in degrees, that would best explain that difference.
    """

    peak: float
    background: float
    rows: range
    radius: int
    open_ends: tuple[bool, bool]
    bright_ends: tuple[bool, bool]
    blocks: Array
    sigma: Array
    halves: Halves | None
    tilt: float
    flags: frozenset[str]

    @property
    def asymmetry(self) -> float:
        """The rms of half the halves' difference over the rms of their mean, with the noise taken out."""
        return math.nan if self.halves is None else self.halves.asymmetry


def band_height(rows: int) -> int:
    """Return how many rows are averaged into one band."""
    return max(1, rows // 64)


def survey(
    fold: Fold,
    bands: Array,
    even: Array,
    rows: int,
    variance: Array,
    correlation: Correlation,
    guessed: Mask | None,
    settings: Settings,
) -> Survey:
    """Survey a frame from its ``bands`` of rows, their ``even`` fold, and a folded pixel's ``variance``.

    ``guessed`` marks the samples of ``even`` that rest on no measurement.
    """
    height, width = band_height(rows), block_width(fold)
    blocks = block_means(even, 1, width)
    pixels = np.outer(block_sizes(rows, height), block_sizes(fold.samples, width))
    independent = np.maximum(pixels / correlation.power(0.0, 0.0 if height > 1 else None), 1)
    sigma = np.sqrt(block_means(variance, 1, width) / independent)
    if not fold.staggered:
        sigma[:, 0] *= math.sqrt(1 + 1 / width)

    background = _background(blocks, sigma)
    blocks = blocks - background
    peak = float(np.abs(blocks).max())
    lit = np.abs(blocks) > _SIGNIFICANT * sigma + _NEGLIGIBLE * peak
    flags = {"background"} if abs(background) > _BACKGROUND * peak else set()
    if not _has_signal(blocks, sigma):
        everywhere = range(rows), fold.radius, (False, False), (False, False)
        return Survey(
            peak, background, *everywhere, blocks, sigma, None, math.nan, frozenset(flags | {"no_signal"})
        )

    edge = (even[:, -1] - background > _RUNS_OFF * peak) & lit[:, -1]
    if edge.any():
        flags.add("runs_off_side")
    first, last = (bool((lit[end] & (blocks[end] > 1e-3 * peak)).any()) and rows > 1 for end in (0, -1))
    low, high = ((blocks[[0, -1]] * lit[[0, -1]]).max(axis=1) > _RUNS_OFF * peak) & (rows > 1)
    # A plume that barely clears the noise has wings that do not, so all of the frame is kept.
    if (blocks / sigma).max() < 4 * _SIGNIFICANT:
        lit[:] = True
    lit_rows, lit_columns = np.flatnonzero(lit.any(axis=1)), np.flatnonzero(lit.any(axis=0))
    extent = range(lit_rows[0] * height, min(rows, (lit_rows[-1] + 1) * height))

    lopsided = lopsidedness(fold, bands, even - background, sigma, guessed, rows, height, settings)
    radius = int(lit_columns[-1] + 1) * width
    return Survey(
        peak,
        background,
        extent,
        radius,
        (first, last),
        (low, high),
        blocks,
        sigma,
        lopsided.halves,
        lopsided.tilt,
        lopsided.flags | flags,
    )


def _background(blocks: Array, sigma: Array) -> float:
    """Return the level of the frame's outer edge if that is flat and not zero, as no plume's wing is."""
    span = max(1, blocks.shape[1] // 10)
    outer, inner = blocks[:, -span:], blocks[:, -2 * span : -span]
    level = median(outer)
    error = 1.3 * median(sigma[:, -span:]) / math.sqrt(outer.size)
    if abs(level) <= _SIGNIFICANT * error:
        return 0.0
    return level if abs(median(inner) - level) < 0.05 * abs(level) + 3 * math.sqrt(2) * error else 0.0


def _has_signal(blocks: Array, sigma: Array) -> bool:
    if (blocks > (_SIGNIFICANT + 1) * sigma).any():
        return True
    for size in (2, 4, 8):
        count = np.outer(*(block_sizes(length, size) for length in blocks.shape))
        noise = np.sqrt(block_means(sigma**2, size, size) / count)
        if (block_means(blocks, size, size) > (_SIGNIFICANT + 1) * noise).any():
            return True
    return False

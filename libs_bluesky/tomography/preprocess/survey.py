"""A coarse look at a folded frame: where the plume is, and what light is not the plume's.

That light is a level background, one that ends at an intensifier's rim, or the smear of a read-out.
The factors that describe those shapes are empirical; ``benchmarks/frame_checks.py`` tries them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion

from ...numerics.arrays import Array, Mask, block_means, block_sizes
from ...numerics.noise import robust_sigma
from ..thresholds import ANYWHERE, BACKGROUND, FAINT, FIELD, LIKELY, ROUNDING, RUNS_OFF, SIGNIFICANT
from .axis import Fold
from .noise import Noise

# A plume whose brightest block is less than so many times significant has wings that hide in the noise.
_CLEAR = 4
# In blocks from the first lit one: one outside the rim, then those that must be level.
_ACROSS_RIM = np.array([-1, 2, 3, 4, 5, 6])


@dataclass(frozen=True)
class Survey:
    """What a frame shows in means over some 64 bands of rows.

    Attributes
    ----------
    bands
        The folded frame less the ``background``, [band, sample].
    blocks, sigma
        The same in some 32 blocks of samples, [band, block], and their noise.
    overlap
        How many blocks share their noise, behind an intensifier's blur.
    rows, radius
        The extent of all that stands above the noise.
    open_ends, bright_ends
        Whether the plume reaches the first and the last row, and whether with light that matters.
    bright_side
        Whether such light reaches the frame's side.
    """

    bands: Array
    blocks: Array
    sigma: Array
    overlap: float
    background: float
    peak: float
    has_signal: bool
    rows: range
    radius: int
    open_ends: tuple[bool, bool] = (False, False)
    bright_ends: tuple[bool, bool] = (False, False)
    bright_side: bool = False


def band_height(rows: int) -> int:
    """Return how many rows are averaged into one band."""
    return max(1, rows // 64)


def block_width(fold: Fold) -> int:
    """Return how many samples are averaged into one block."""
    return max(1, fold.samples // 32)


def survey(fold: Fold, even: Array, variance: Array, rows: int, noise: Noise, aspect: float | None) -> Survey:
    """Survey a frame of so many ``rows`` from its ``even`` fold in bands, and the ``variance`` of one sample.

    ``aspect`` is a row's height over a column's width, or None where rows are wavelengths.
    """
    height, width = band_height(rows), block_width(fold)
    blocks, variance = block_means(even, 1, width), block_means(variance, 1, width)
    variance = noise.in_sums(variance, fold.variance_shares[::width], height, width, aspect or 1)
    pixels = np.outer(block_sizes(rows, height), block_sizes(fold.samples, width))
    sigma = np.sqrt(variance / pixels)
    if not fold.staggered:
        sigma[:, 0] *= math.sqrt(1 + 1 / width)

    background, error = _background(blocks, sigma)
    even, blocks = even - background, blocks - background
    peak = float(np.abs(blocks).max())
    best = (blocks / sigma).max()
    known = even, blocks, sigma, noise.overlap(height, width, aspect or 1), background, peak
    if best <= ANYWHERE and not _has_faint_signal(blocks, sigma, noise, background, error):
        return Survey(*known, False, range(rows), fold.radius)

    lit = np.abs(blocks) > SIGNIFICANT * sigma + ROUNDING * peak
    ends = (blocks[[0, -1]] * lit[[0, -1]]).max(axis=1) * (rows > 1)
    is_open, is_bright = (tuple((ends > least * peak).tolist()) for least in (FAINT, RUNS_OFF))
    side = bool(((even[:, -1] > RUNS_OFF * peak) & lit[:, -1]).any())
    if best < _CLEAR * SIGNIFICANT:
        # Each line of a spectrum has its own width, so no box suits them all.
        lit = _with_faint_wings(lit, blocks, sigma) if aspect and lit.any() else np.ones_like(lit)
    lit_rows, lit_columns = _box(lit)
    extent = range(lit_rows.start * height, min(rows, lit_rows.stop * height))
    return Survey(*known, True, extent, lit_columns.stop * width, is_open, is_bright, side)


def _box(lit: Mask) -> tuple[slice, slice]:
    """Return the bands, and the blocks from the axis outwards, that hold all that is ``lit``."""
    rows, columns = np.flatnonzero(lit.any(axis=1)), np.flatnonzero(lit.any(axis=0))
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(0, int(columns[-1]) + 1)


def _with_faint_wings(lit: Mask, blocks: Array, sigma: Array) -> Mask:
    """Return a box that holds a faint plume. It is doubled until it gains no light, and none is left outside.

    The whole frame would hold the plume too, but a small plume among much noise would be smoothed far too much.
    """
    while not lit.all():
        rows, columns = _box(lit)
        margin, box = (rows.stop - rows.start + 1) // 2, np.zeros_like(lit)
        box[max(0, rows.start - margin) : rows.stop + margin, : 2 * columns.stop] = True
        if all(blocks[part].sum() <= LIKELY * np.linalg.norm(sigma[part]) for part in (box & ~lit, ~box)):
            return box
        lit = box
    return lit


def _background(blocks: Array, sigma: Array) -> tuple[float, float]:
    """Return the level of the frame's outer edge and its error, if it is flat and not zero, as no plume's wing is."""
    span = max(1, blocks.shape[1] // 10)
    parts = np.array([blocks[:, -span:], blocks[:, -2 * span : -span], sigma[:, -span:]]).reshape(3, -1)
    count = parts.shape[1]
    # The medians.
    level, further_in, noise = np.sort(parts)[:, [(count - 1) // 2, count // 2]].sum(axis=1) / 2
    error = noise * math.sqrt(math.pi / 2 / count)
    is_flat = abs(further_in - level) < 0.05 * abs(level) + LIKELY * math.sqrt(2) * error
    return (float(level), float(error)) if is_flat and abs(level) > SIGNIFICANT * error else (0.0, 0.0)


def _has_faint_signal(blocks: Array, sigma: Array, noise: Noise, background: float, error: float) -> bool:
    """Return whether larger blocks stand above the noise of a dark frame, with more than a few photoelectrons."""
    variance = in_dark = np.square(sigma)
    if not noise.trusts_stated:
        in_dark = variance * noise.dark / noise.variance(blocks + background, None)
    for size in (2, 4, 8, 16, 32):
        count = np.outer(*(block_sizes(length, size) for length in blocks.shape))
        light, own, dark = (block_means(each, size, size) for each in (blocks, variance, in_dark))
        limit = np.sqrt(np.maximum(ANYWHERE**2 * dark, LIKELY**2 * own) / count)
        if (light > np.hypot(limit, SIGNIFICANT * error)).any():
            return True
    return False


def smear_share(found: Survey, has_surface: bool) -> float:
    """Return the part of each column's mean that runs unchanged through the frame's first or last rows, else 0."""
    blocks, count = found.blocks, max(2, len(found.blocks) // 24)
    if len(blocks) < 24 or not found.has_signal:
        return 0.0
    column = blocks.mean(axis=0, dtype=float)
    power = float(column @ column)
    shares = []
    # A sample's mirror image may be as level.
    for way in (-1,) if has_surface else (1, -1):
        end, next_in = blocks[::way][: 2 * count].reshape(2, count, -1).mean(axis=1, dtype=float)
        share = float(end @ column) / power
        if not BACKGROUND * found.peak < share * column.max() < 0.4 * found.peak or share > 0.8:
            continue
        variance = np.square(found.sigma[::way][:count], dtype=float).mean(axis=0) / count
        error = math.sqrt(variance @ column**2) / power
        is_level = abs(next_in @ column / power - share) < 0.04 * share + 2.5 * error
        misfit = np.square(end - share * column).sum() - 2 * variance.sum()
        if share > 20 * error and is_level and misfit < (0.08 * share) ** 2 * power:
            shares.append(share)
    return sum(shares) / len(shares) if shares else 0.0


def without_field(values: Array, bands: Array) -> Array | None:
    """Return the frame less a level background that ends inside it, or None if it has none.

    No optically thin plume looks like that: its image falls towards its outline, or is brightest there.
    """
    rows, columns = values.shape
    if min(rows, columns) < 32:
        return None
    blocks = block_means(bands, 1, width := max(1, columns // 64))
    dark = float(blocks[[0, 0, -1, -1], [0, -1, 0, -1]].mean())
    blocks = blocks - dark
    level = _level_inside_rim(blocks)
    if level is None:
        return None
    bright, square = blocks > level / 2, np.ones((3, 3), bool)
    inside, near = binary_erosion(bright, square, border_value=1), binary_dilation(bright, square)
    typical, chords = blocks[inside] / level, bright.mean(axis=1)
    # A stripe through every row is a smear's.
    is_wide = max(chords.max(), bright.mean(axis=0).max()) > 0.6
    is_round = is_wide and min(chords[[0, -1]]) < 0.85 * chords.max()
    if not is_round or np.mean(np.abs(typical - 1) < 0.15) < 0.25 or np.mean(typical < 0.75) > 0.1:
        return None
    offsets, kept = (
        each.astype(np.float32).repeat(band_height(rows), axis=0).repeat(width, axis=1)[:rows, :columns]
        for each in (inside * level + dark, inside | ~near)
    )
    # The rim's own pixels are lit in part, and hold nothing of use.
    return (values - offsets) * kept + dark


def _level_inside_rim(blocks: Array) -> float | None:
    peak, both_ways = float(blocks.max()), np.concatenate([blocks, blocks[:, ::-1]])
    first = np.argmax(both_ways > max(4 * robust_sigma(blocks.T[::3]), FIELD / 2 * peak), axis=1)
    crossing = np.flatnonzero((first > 0) & (first + _ACROSS_RIM[-1] < blocks.shape[1]))
    if crossing.size < 12:
        return None
    across = both_ways[crossing[:, None], first[crossing, None] + _ACROSS_RIM]
    outside, *inside = np.sort(across, axis=0)[crossing.size // 2].tolist()
    level = sum(inside) / len(inside)
    is_level = max(inside) - min(inside) < 0.1 * level and outside < 0.2 * level
    return level if is_level and FIELD * peak < level < 0.6 * peak else None

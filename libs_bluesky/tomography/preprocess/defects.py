"""Finding hot and dead pixels, and standing in for pixels that hold no measurement."""

import numpy as np
from scipy.linalg import solveh_banded

from ...numerics.arrays import Array, Mask
from ...numerics.noise import robust_sigma
from ..thresholds import BAD_PIXEL, BRIGHTEST_PHOTOELECTRON, SIGNIFICANT, SPIKE
from .axis import Fold, interpolation_taps
from .noise import Noise
from .survey import band_height

_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3])


def find_spikes(
    values: Array, stated: Array | None, band_variance: Array, fold: Fold, noise: Noise, peak: float
) -> Mask | None:
    """Return the pixels that stand out from their row and from their mirror image, or None.

    Suspects are sought where that is cheap: in each column's extremes within bands of rows, against the
    ``band_variance`` of a pixel. No pixel is suspect that one photoelectron could explain.
    """
    height = band_height(len(values))
    least = max(BAD_PIXEL * peak, BRIGHTEST_PHOTOELECTRON * noise.per_count)
    limit = np.maximum(SIGNIFICANT * np.sqrt(band_variance), 0.7 * least)
    stacked = values[: len(values) // height * height].reshape(-1, height, fold.columns)
    extremes = stacked.max(axis=1) + stacked.min(axis=1)
    if (rest := values[stacked.shape[0] * height :]).size:
        extremes = np.vstack([extremes, rest.max(axis=0) + rest.min(axis=0)])
    is_suspect = np.abs(np.diff(extremes, 2)) > (2.4 if height > 1 else 4.8) * limit[:, 1:-1]
    if not is_suspect.any():
        return None
    # A spike on a cluster's flank, or at the frame's side, is found through its neighbour.
    bands, columns = np.divmod(np.flatnonzero(is_suspect), fold.columns - 2)
    places = np.unique((bands * fold.columns + columns)[:, None] + np.arange(3))
    bands, columns = np.divmod(places.repeat(height), fold.columns)
    rows = np.minimum(bands * height + np.arange(bands.size) % height, len(values) - 1)
    own, beside = values[rows, columns], _around(values, rows, columns, _NEIGHBOURS[2:4])
    is_used = fold.column_weights(fold.samples)[columns] > 0
    kept = is_used & (np.abs(own - beside).max(axis=0) > limit[bands, columns])
    if not kept.any():
        return None
    rows, columns = rows[kept], columns[kept]

    rise, scatter = _prominence(values, rows, columns)
    # A variance that follows the counts is too low at a pixel that happens to be dim.
    around = _around(values, rows, columns), None if stated is None else _around(stated, rows, columns)
    found = rise > np.maximum(SPIKE * np.sqrt(noise.variance(*around).max(axis=0)), least)
    if not found.any():
        return None
    mirrors = round(2 * fold.center) - columns
    echo = np.max([_prominence(values, rows, mirrors + shift)[0] for shift in (-1, 0, 1)], axis=0)
    has_mirror = (np.abs(mirrors - columns) > 3) & (mirrors >= 0) & (mirrors < fold.columns)
    found &= rise > np.where(has_mirror, np.maximum(3 * echo, 1.5 * scatter), 4 * scatter)
    spikes = np.zeros(values.shape, bool)
    spikes[rows[found], columns[found]] = True
    return spikes if found.any() else None


def _around(values: Array, rows: Array, columns: Array, offsets: Array = _NEIGHBOURS) -> Array:
    """Return [neighbour, pixel] from the pixels' own rows, which are mirrored at their ends."""
    last = values.shape[1] - 1
    return values[rows, last - np.abs(last - np.abs(columns + offsets[:, None]))]


def _prominence(values: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Return how far pixels lie outside the middle of their neighbours, and how much those neighbours vary."""
    columns = np.clip(columns, 0, values.shape[1] - 1)
    own, around = values[rows, columns], np.sort(_around(values, rows, columns), axis=0)
    return np.abs(own - np.clip(own, around[2], around[3])), around[-2] - around[1]


def find_dead_rows(sums: Array, variance: Array) -> Array:
    """Return the rows whose sum is under a tenth of their neighbours', where those are bright and steady."""
    beside = np.minimum(sums[2:], sums[:-2])
    rows = 1 + np.flatnonzero((np.abs(sums[1:-1]) < 0.1 * beside) & (beside > BAD_PIXEL * np.abs(sums).max()))
    if not (rows := rows[(rows >= 2) & (rows < len(sums) - 2)]).size:
        return rows
    around = rows[:, None] + _NEIGHBOURS[1:-1]
    dimmest, brightest = sums[around].min(axis=1), sums[around].max(axis=1)
    # The sums' own roughness shows offsets between rows, which the noise's model lacks.
    noise = np.maximum(np.sqrt(variance[around].max(axis=1)), SIGNIFICANT * robust_sigma(sums, quantile=0.25))
    return rows[(dimmest > SPIKE * noise) & (brightest < 2 * dimmest)]


def bridge(values: Array, bad: Mask) -> Array:
    """Return ``values`` with straight lines across the gaps of each row, and across empty rows."""
    bridged, empty = values.astype(np.float32), np.asarray(bad.all(axis=1))
    lines = [(bridged[row], bad[row]) for row in np.flatnonzero(bad.any(axis=1) & ~empty)]
    for line, gaps in lines + ([(column, empty) for column in bridged.T] if empty.any() else []):
        line[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), line[~gaps])
    return bridged


def fill(bridged: Array, bad: Mask, center: float, use_mirror: bool) -> tuple[Array, Array | None]:
    """Replace bad pixels by their mirror images, or where those are bad too, by a smooth curve along the row.

    Return the pixels, and the likely error of those that were interpolated along the row, or None.
    """
    values, holes, width = bridged.copy(), bad.copy(), bad.shape[1]
    if use_mirror:
        rows, columns = np.nonzero(bad)
        mirrors = 2 * center - columns
        taps, weights = interpolation_taps(mirrors, width)
        is_inside = (mirrors >= 0) & (mirrors <= width - 1)
        known = is_inside & ((bad[rows, taps] * np.abs(weights)).sum(axis=0) < 0.02)
        values[rows[known], columns[known]] = (bridged[rows, taps] * weights).sum(axis=0)[known]
        holes[rows[known], columns[known]] = False
    if not holes.any():
        return values, None
    # A gap at a row's end has support on one side only. It keeps the last value, with an error as large.
    at_ends = np.logical_and.accumulate(holes, axis=1)
    at_ends |= np.logical_and.accumulate(holes[:, ::-1], axis=1)[:, ::-1]
    measured = (~holes).sum(axis=1, keepdims=True) >= 4
    error = np.abs(values) * (at_ends & measured)
    inside = holes & ~at_ends & measured
    if (affected := inside.any(axis=1)).any():
        gaps = inside[affected]
        stiff, supple = (_whittaker(values[affected], gaps, order) for order in (3, 2))
        error[affected] += np.abs(stiff - supple) * gaps
        values[affected] = np.where(gaps, stiff, values[affected])
    return values, error


def _whittaker(values: Array, gaps: Mask, order: int) -> Array:
    """Return each row's Whittaker smooth: least squares with a penalty on the differences of this ``order``.

    A row is smoothed over a length that suits its widest gap.
    """
    rows, width = values.shape
    columns = np.arange(width)
    widest = (columns - np.maximum.accumulate(np.where(gaps, -1, columns), axis=1)).max(axis=1)
    stiffness = np.clip((widest + 1) / 8, 0.3, 12) ** (2 * order)
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    bands = np.zeros((order + 1, rows, width))
    for band in range(order + 1):
        products = stencil[band:] * stencil[: order + 1 - band]
        bands[band, :, : width - band] = np.convolve(np.ones(width - order), products)
    bands *= stiffness[:, None]
    weight = np.where(gaps, 1e-12 * stiffness[:, None], 1.0)
    bands[0] += weight
    smooth = solveh_banded(bands.reshape(order + 1, -1), (weight * values).ravel(), lower=True)
    return smooth.reshape(rows, width)

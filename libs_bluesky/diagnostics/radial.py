"""Steadies a radial profile near the axis, where an inversion's noise is greatest."""

from dataclasses import replace

import numpy as np

from ..numerics.arrays import Array
from .results import LineFits
from .thresholds import CONSISTENT, DETECTED

# The widths of the pools to try, as the radius on the axis over that of the plume.
_POOLS = (0.12, 0.2, 0.28, 0.36)
_MOST_RADII = 64


def with_core_threshold(fits: LineFits) -> LineFits:
    """Return fits over [line, r] that ask half the usual evidence of a line that is plain further out.

    That holds only at radii where some line passes the usual test.
    """
    plain = fits.area > 2 * DETECTED * fits.area_sigma
    enclosed = np.logical_or.accumulate(plain[:, ::-1], axis=1)[:, ::-1] & fits.seen.any(axis=0)
    return replace(fits, threshold=np.where(enclosed, DETECTED / 2, DETECTED))


def pool_radii(value: Array, sigma: Array, correlation: Array, precision: float) -> tuple[Array, Array]:
    """Return a positive profile over r = 0, 1, ... and its sigma, pooled where less precise than asked.

    Such a value is read from a local straight line of the logarithm against r², which suits any smooth
    profile near the axis. The pool grows until the relative error is ``precision`` or the data contradict it.
    ``correlation`` is that of the noise, [r, r].
    """
    known = np.flatnonzero(np.isfinite(value) & (sigma > 0))
    if len(known) < 8:
        return value, sigma
    logs, errors = np.log(value[known]), sigma[known] / value[known]
    area = np.square(known / known[-1])
    # Finely sampled profiles hold no more detail, so a selection of radii stands for them all.
    sources = np.arange(0, len(known), -(-len(known) // _MOST_RADII))
    covariance = correlation[np.ix_(known[sources], known[sources])] * np.outer(
        errors[sources], errors[sources]
    )

    best, best_errors = logs.copy(), errors.copy()
    low, high = logs - CONSISTENT * errors, logs + CONSISTENT * errors
    growing = np.flatnonzero(errors > precision)
    for pool in _POOLS:
        if not growing.size:
            break
        distance = (area[sources] - area[growing, None]) / pool**2
        weights = _local_line(distance, np.exp(-0.5 * distance**2) / errors[sources] ** 2)
        pooled = weights @ logs[sources]
        spread = np.sqrt(np.abs(((weights @ covariance) * weights).sum(axis=1)))
        # Part of each error is common to all radii, and no pooling removes that.
        least = np.where(np.abs(distance) < 2, errors[sources], np.inf).min(axis=1, initial=np.inf)
        spread = np.maximum(spread, np.minimum(least, errors[growing]))
        fits = (low[growing] < pooled) & (pooled < high[growing])
        growing, pooled, spread = growing[fits], pooled[fits], spread[fits]
        gains = spread < best_errors[growing]
        best[growing[gains]], best_errors[growing[gains]] = pooled[gains], spread[gains]
        low[growing] = np.maximum(low[growing], pooled - CONSISTENT * spread)
        high[growing] = np.minimum(high[growing], pooled + CONSISTENT * spread)
        growing = growing[best_errors[growing] > precision]

    value, sigma = value.copy(), sigma.copy()
    value[known] = np.exp(best)
    sigma[known] = value[known] * best_errors
    return value, sigma


def _local_line(distance: Array, weights: Array) -> Array:
    """Return the linear map from values to a weighted straight line's height at distance 0."""
    weights = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
    mean = (weights * distance).sum(axis=1, keepdims=True)
    variance = (weights * np.square(distance - mean)).sum(axis=1, keepdims=True)
    return weights * (1 - mean * (distance - mean) / (variance + 1e-6))


def noise_correlation(spectra: Array, sigma: Array) -> Array:
    """Return [r, r] for a reconstruction's [row, r]. Each row is another draw of the same radial noise."""
    step = max(1, len(spectra) // 400)
    bends = (spectra[4::step] - 2 * spectra[2:-2:step] + spectra[:-4:step]).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        bends /= sigma[2:-2:step]
    bends[~np.isfinite(bends)] = 0
    # A line bends all radii alike, and would pass for shared noise.
    bends = bends[np.argsort(np.square(bends).max(axis=1))[: 3 * len(bends) // 4]]
    product = bends.T @ bends
    scale = np.sqrt(np.diagonal(product)) + 1e-150
    return product / np.outer(scale, scale)

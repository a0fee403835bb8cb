"""Temperature and electron density by radius, from reconstructed spectra.

An inversion's noise is greatest near the axis, so noisy radii are pooled with their neighbours.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.ndimage import convolve1d

from ..numerics.arrays import Array
from .boltzmann import boltzmann_temperature
from .lines import BOLTZMANN
from .results import Density, LineFits, Temperature
from .stark import stark_density
from .thresholds import CONSISTENT, DENSITY_PRECISION, DETECTED, TEMPERATURE_PRECISION

# The widths of the pools to try, as the radius on the axis over that of the plume.
_POOLS = (0.12, 0.2, 0.28, 0.36)
_MOST_RADII = 64


Profile = TypeVar("Profile", Temperature, Density)


def smoothed_sigma(sigma: Array) -> Array:
    """Return a reconstruction's sigma, [row, r], without the part that follows each row's own noise."""
    variance = np.square(sigma, dtype=float)
    smooth = convolve1d(variance, [0.3, 0.4, 0.3], axis=0)
    return np.sqrt(np.where(np.isfinite(smooth), smooth, variance))


def radial_density(windows: Sequence[LineFits], correlation: Array | None) -> Density:
    """Return the electron density over r. With the noise's ``correlation``, [r, r], noisy radii are pooled."""
    return _pooled(stark_density(*windows), correlation, DENSITY_PRECISION)


def radial_temperature(
    windows: Sequence[LineFits], density: Density, correlation: Array | None, shot_spread: float
) -> Temperature:
    """Return the temperature over r, pooled as in `radial_density`. The fit of thick lines is smooth already."""
    plot = boltzmann_temperature(*windows, shot_spread=shot_spread, density=density)
    if all(fits.optical_depth is not None for fits in windows):
        return plot
    pooled = _pooled(plot, correlation, TEMPERATURE_PRECISION)
    # The fitted line turns about its points' weighted mean energy when its slope is changed.
    weights = np.nan_to_num(1 / (np.square(plot.y_sigma) + 1e-3))
    pivot = plot.energy @ weights / (weights.sum(axis=0) + 1e-300) / BOLTZMANN
    return replace(pooled, intercept=plot.intercept + pivot * (1 / pooled.value - 1 / plot.value))


def _pooled(profile: Profile, correlation: Array | None, precision: float) -> Profile:
    if correlation is None:
        return profile
    value, sigma = pool_radii(profile.value, profile.sigma, correlation, precision)
    return replace(
        profile, value=value, sigma=sigma, sigma_atomic=profile.sigma_atomic * value / profile.value
    )


def with_core_threshold(fits: LineFits) -> LineFits:
    """Return fits over [line, r] in which a line that is bright further out needs only half the usual evidence.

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
    """Return [r, r] for a reconstruction's [row, r]. It is measured over the rows, which all have the same."""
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

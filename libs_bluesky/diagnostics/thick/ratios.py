"""A quick test for self-absorption, from the ratios of the lines' areas.

To first order in its optical depth a Lorentzian stays a Lorentzian, only wider and weaker, so its shape tells
nothing. But by Kirchhoff's law the loss is in proportion to the line's height over Planck's function.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...numerics.arrays import Array, Mask
from .. import thresholds as limits
from ..lines import BOLTZMANN, EV_NM, TYPICAL_TEMPERATURE, Line
from ..results import LineFits
from ..search import one_multiplet
from ..voigt import full_width


def planck(wavelength: Array, temperature: Array | float) -> Array:
    """Return Planck's function in photons, on an arbitrary scale."""
    return (500 / wavelength) ** 4 / np.expm1(EV_NM / (BOLTZMANN * wavelength * temperature))


def instrument_widths(fits: LineFits) -> Array:
    """Return the Gaussian full width at each line, as fitted."""
    widths = {line: stretch.gaussian for stretch in fits.stretches for line in stretch.lines}
    return np.array([widths.get(line, 0.0) for line in fits.lines])


def ratio_covariance(lines: Sequence[Line], areas: Array, full_widths: Array, moved_share: float) -> Array:
    """Return how far the logarithms of thin lines' areas may lie from Boltzmann's law, [line, line].

    ``moved_share`` is the share of a blend's light that a wrong profile may move from one of its lines to another.
    """
    wavelength, energy, accuracy, charge = np.array(
        [(a.wavelength, a.energy, a.accuracy, a.charge) for a in lines]
    ).T
    unlike = np.square((energy - energy[:, None]) / limits.ALIKE_ENERGY)
    unlike += np.square(np.log(wavelength / wavelength[:, None]) / limits.ALIKE_WAVELENGTH)
    covariance = (
        np.exp(-unlike / 2)
        * (charge == charge[:, None])
        * np.outer(accuracy, accuracy)
        * limits.MULTIPLET_GRADE**2
    )
    covariance += limits.AREA_ERROR**2 * np.eye(len(lines))
    for one, other in np.argwhere(np.triu(_blended(wavelength, full_widths), 1)):
        moved = np.zeros(len(lines))
        moved[[one, other]] = (
            moved_share * max(areas[one], areas[other]) * np.array([1, -1]) / areas[[one, other]]
        )
        covariance += np.outer(moved, moved)
    return covariance


def _blended(wavelengths: Array, full_widths: Array) -> Mask:
    return np.abs(wavelengths - wavelengths[:, None]) < full_widths + full_widths[:, None]


def looks_thick(fits: LineFits, correlation: Array | None = None) -> bool:
    """Return whether the tallest lines are too weak for the others, or have lost their tops."""
    if any(stretch.flattened for stretch in fits.stretches):
        return True
    depth, sigma = apparent_depth(fits, correlation)
    return depth > max(limits.LEAST_DEPTH, limits.HINT * sigma)


def apparent_depth(fits: LineFits, correlation: Array | None = None) -> tuple[float, float]:
    """Return a first-order estimate of the greatest optical depth, and its sigma: infinite if the lines cannot show it.

    Several spectra, as of a plume's radii, are judged by their weighted sum. ``correlation`` is that of the noise
    of the first of them.
    """
    listed = np.flatnonzero([line.energy is not None for line in fits.lines])
    if len(listed) < 3:
        return 0.0, math.inf
    area, width, width_sigma, seen, poor = (
        values.reshape(len(values), -1)[listed]
        for values in (fits.area, fits.width, fits.width_sigma, fits.seen, fits.poor)
    )
    covariance = fits.covariance.reshape(len(fits.lines), len(fits.lines), -1)[listed[:, None], listed]
    # The weaker line of a blend may be lost in the stronger, whose area then holds its light.
    wavelength = np.array([fits.lines[place].wavelength for place in listed])
    gaussians = instrument_widths(fits)[listed]
    found = _blended(wavelength, gaussians + 1e-9)[seen.any(axis=1)].any(axis=0) & np.isfinite(area).any(
        axis=1
    )
    spectra = np.flatnonzero(np.isfinite(area[found]).all(axis=0) & seen.any(axis=0))
    if found.sum() < 3 or not spectra.size:
        return 0.0, math.inf
    area, covariance = area[found][:, spectra], covariance[found][:, found][..., spectra]
    noise = np.sqrt(np.abs(covariance.sum(axis=(0, 1)))) + 1e-300
    weights = area.sum(axis=0) / noise / (noise / noise.min())
    weights /= weights.sum()
    total, covariance = area @ weights, covariance @ weights**2
    if correlation is not None:
        covariance *= max((weights * noise) @ correlation[spectra[:, None], spectra] @ (weights * noise), 0)
        covariance /= np.square(weights * noise).sum()

    def mean(values: Array) -> Array:
        values = values[found][:, spectra]
        shares = weights * np.where(np.isfinite(values), area + 1e-9 * area.max(), 0)
        return (shares * np.where(shares > 0, values, 0)).sum(axis=1) / (shares.sum(axis=1) + 1e-300)

    gaussians = gaussians[found]
    width = np.maximum(
        np.maximum(mean(width), mean(width_sigma) * np.sqrt(weights @ weights)), 0.02 * gaussians
    )
    lines = [fits.lines[place] for place in listed[found]]
    full = full_width(width, gaussians)
    # Absorption skews a blend, and so the parting of its lines. Those from one level are parted by their gA.
    shared = one_multiplet(lines, 2 * full) * [[line.strength] for line in lines]
    shared /= shared.sum(axis=0)
    total, covariance = shared @ total, shared @ covariance @ shared.T
    if not ((total > 0) & (width > 0)).all():
        return 0.0, math.inf
    errors = covariance / np.outer(total, total)
    model = np.diag(np.square(limits.POOR_AREA_ERROR * mean(poor))) + ratio_covariance(
        lines, total, full, limits.THIN_FIT_MIXING
    )
    depth, sigma = _regressed(lines, total, width, errors + model)
    if depth < limits.HINT * sigma:
        return _by_multiplet(lines, total, errors + ratio_covariance(lines, total, full, 0)) or (
            depth,
            sigma,
        )
    return depth, sigma


def _by_multiplet(lines: Sequence[Line], area: Array, errors: Array) -> tuple[float, float] | None:
    """Return the depth and its sigma if the brightest line is clearly too weak beside another from its level.

    That test still works when the lines are so thick that all are as tall as Planck's function.
    """
    energy, strength, charge = np.array([(a.energy, a.strength, a.charge) for a in lines]).T
    top = np.argmax(area)
    weaker = (
        (np.abs(energy - energy[top]) < limits.ONE_LEVEL)
        & (charge == charge[top])
        & (strength < strength[top])
    )
    excess = np.log(area / area[top] * strength[top] / strength)
    error = np.sqrt(np.abs(np.diagonal(errors) + errors[top, top] - 2 * errors[top]) + 1e-12)
    plain = weaker & (excess > np.maximum(limits.MULTIPLET_EXCESS, limits.DETECTED * error))
    best = np.argmax(plain * excess / error)
    # A line of half the strength loses an eighth of the depth less.
    return (8 * float(excess[best]), 8 * float(error[best])) if plain.any() else None


def _regressed(lines: Sequence[Line], area: Array, width: Array, errors: Array) -> tuple[float, float]:
    """Fit ln(area / gA) by a level for each stage, a slope, and the loss that each line's height predicts."""
    wavelength, energy, strength, charge = np.array(
        [(a.wavelength, a.energy, a.strength, a.charge) for a in lines]
    ).T
    summed = (width + width[:, None]) / 2
    overlap = summed / (np.square(wavelength - wavelength[:, None]) + summed**2)
    loss = overlap @ area / planck(wavelength, TYPICAL_TEMPERATURE)
    stages = [charge == stage for stage in set(charge)]
    # A line of central depth tau loses a quarter of tau.
    design = np.column_stack([*stages, energy.mean() - energy, -loss / loss.max() / 4])
    y = np.log(area / strength)
    y += (energy - energy.mean()) / (BOLTZMANN * TYPICAL_TEMPERATURE)
    weights = np.linalg.inv(errors)
    # Where the upper levels give no slope, any temperature of such a plasma will do.
    prior = np.diag([0.0] * len(stages) + [float(np.ptp(energy) < limits.LEAST_SPAN) + 1e-6, 1e-6])
    spread = np.linalg.inv(design.T @ weights @ design + prior)
    solution = spread @ design.T @ weights @ y
    residual = y - design @ solution
    spare = len(lines) - design.shape[1]
    scatter = max(residual @ weights @ residual / spare, 1) if spare > 0 else 1
    return float(solution[-1]), float(np.sqrt(spread[-1, -1] * scatter))

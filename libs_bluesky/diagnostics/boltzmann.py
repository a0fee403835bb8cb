"""Temperature from the slope of a Boltzmann or Saha-Boltzmann plot.

In local thermodynamic equilibrium a thin line's area F, in photons, obeys::

    ln(F / gA) = constant - E / kT

where g and E belong to its upper level. An ion's lines lie on the same straight line as its atom's, once the
atom's ionisation energy is added to E and F is divided by `ion_factor`. No partition function enters.
The line is fitted by generalised least squares, with the full covariance of the areas.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, ndtri

from ..errors import InputError
from ..numerics.arrays import Array, Mask
from . import thresholds as limits
from .lines import BOLTZMANN, TYPICAL_TEMPERATURE, Line, ion_factor
from .results import Density, LineFits, Reason, Temperature, common_shape

# Outliers are dropped only from a plot of at least so many lines, and no more than so many of them.
_MANY, _MOST_DROPPED = 6, 3
_SAHA_PASSES = 8
_BY_SPECTRUM = ("area", "seen", "poor", "unresolved", "width", "width_sigma")


def boltzmann_temperature(
    *windows: LineFits, shot_spread: float = 0.05, density: Density | ArrayLike | None = None
) -> Temperature:
    """Return the excitation temperature from the lines, of one element, in one or more windows.

    Parameters
    ----------
    *windows
        From `fit_lines`, on one scale of intensity. Lines without atomic data are passed over.
    shot_spread
        The relative scatter in brightness from one window's shot to another's.
    density
        The electron density, from `stark_density` or in cm^-3, for each spectrum. With it the lines of an atom
        and its ion make a Saha-Boltzmann plot. Where it is unknown, only one of the two is plotted.

    Returns
    -------
    Temperature
        Numbers for one spectrum, and arrays over [spectrum] for several.

    Examples
    --------
    >>> lines = [Line(510.555, 2.0e6, 4, 3.816692), Line(521.820, 7.5e7, 6, 6.192025)]
    >>> result = boltzmann_temperature(LineFits.from_areas(lines, [1.0, 3.573], 0.01))
    >>> round(result.value, -1)
    10000.0
    """
    shape = common_shape(windows)
    if not 0 <= shot_spread < np.inf:
        raise InputError(f"The shot spread must be zero or more, not {shot_spread}.")
    points = Points.of(windows)
    if len({line.charge for line in points.lines}) < 2:
        result = _plotted(points, shot_spread)
    else:
        # The ions' ordinates hold the temperature, so the fit is repeated until that settles.
        temperature = np.full(len(points.area), TYPICAL_TEMPERATURE)
        for _ in range(_SAHA_PASSES):
            result = _plotted(_with_ions_moved(points, density, temperature), shot_spread)
            temperature, before = np.where(result.reason, temperature, result.value), temperature
            if np.abs(temperature / before - 1).max() < 3e-4:
                break
    return result if shape else result.of_spectrum(0)


@dataclass(frozen=True)
class Points:
    """Lines with atomic data. Their areas, [spectrum, line], are over gA, and so compare as populations.

    Attributes
    ----------
    window
        The window that each line is in.
    atomic
        The covariance of the areas' logarithms that comes from the atomic data, [line, line].
    """

    lines: tuple[Line, ...]
    energy: Array
    window: Array
    atomic: Array
    area: Array
    covariance: Array
    seen: Mask
    poor: Mask
    unresolved: Mask
    width: Array
    width_sigma: Array

    @classmethod
    def of(cls, windows: Sequence[LineFits]) -> Self:
        count = int(np.prod(windows[0].area.shape[1:]))
        used = [np.flatnonzero([line.energy is not None for line in window.lines]) for window in windows]
        lines = tuple(line for window in windows for line in window.lines if line.energy is not None)
        labels = np.repeat(np.arange(len(windows)), [len(own) for own in used])
        area, seen, poor, unresolved, *widths = (
            np.vstack(
                [
                    np.broadcast_to(getattr(each, name), each.area.shape)[own].reshape(len(own), count)
                    for each, own in zip(windows, used, strict=True)
                ]
            ).T
            for name in _BY_SPECTRUM
        )
        covariance = np.zeros((count, len(lines), len(lines)))
        for label, (window, own) in enumerate(zip(windows, used, strict=True)):
            block = window.covariance[own[:, None], own].reshape(len(own) ** 2, count)
            covariance[:, (labels == label) & (labels == label)[:, None]] = block.T
        energy, strength, accuracy = np.reshape(
            [(a.energy, a.strength, a.accuracy) for a in lines], (-1, 3)
        ).T
        places = np.array([lines.index(line) for line in lines])
        atomic = (places == places[:, None]) * np.outer(accuracy, accuracy)
        return cls(
            lines,
            energy,
            labels,
            atomic,
            area / strength,
            covariance / np.outer(strength, strength),
            seen,
            poor,
            unresolved & ~seen,
            *widths,
        )

    @cached_property
    def sigma(self) -> Array:
        return np.sqrt(np.abs(np.einsum("sii->si", self.covariance)))

    @property
    def entangled(self) -> Mask:
        """Where a line's area is strongly anticorrelated with another's, as in a blend."""
        return np.any(self.covariance < -0.5 * self.sigma[:, None] * self.sigma[..., None], axis=2)

    def of_spectra(self, which: Array) -> Self:
        return replace(self, **{name: getattr(self, name)[which] for name in (*_BY_SPECTRUM, "covariance")})

    def of_lines(self, which: Array) -> Self:
        return type(self)(
            tuple(self.lines[place] for place in which),
            self.energy[which],
            self.window[which],
            self.atomic[which[:, None], which],
            covariance=self.covariance[:, which[:, None], which],
            **{name: getattr(self, name)[:, which] for name in _BY_SPECTRUM},
        )


def _with_ions_moved(points: Points, density: Any, temperature: Array) -> Points:
    """Return the points with the ion's on the atom's straight line, given a `Density`, numbers in cm^-3, or None."""
    value = np.asarray(np.nan if density is None else getattr(density, "value", density), float).ravel()
    if value.size not in (1, len(points.area)) or (value <= 0).any():
        raise InputError("`density=` must be above zero, in cm^-3: one number, or one for each spectrum.")
    value = np.broadcast_to(value, len(points.area))
    noise, systematic = (
        np.nan_to_num(getattr(density, name, 0.0) / value) for name in ("sigma", "sigma_atomic")
    )
    ion, known = np.array([line.charge > 0 for line in points.lines]), np.isfinite(value)[:, None]
    # Without a density the stages cannot be joined. The one whose energies spread further is plotted alone.
    leverage = [
        np.count_nonzero(seen) * np.var(points.energy[seen]) if seen.any() else 0.0
        for seen in (points.seen.any(axis=0) & stage for stage in (~ion, ion))
    ]
    left_out = ~known & (ion if leverage[0] >= leverage[1] else ~ion)
    scale = np.where(ion & known, ion_factor(temperature, value)[:, None], 1)
    area = np.where(left_out, np.nan, points.area / scale)
    moved = np.nan_to_num(area) * ion * noise[:, None]
    return replace(
        points,
        energy=points.energy + [line.charge * (line.ionization_energy or 0) for line in points.lines],
        atomic=points.atomic + np.outer(ion, ion) * systematic.max() ** 2,
        area=area,
        covariance=points.covariance / scale[:, None] / scale[..., None] + moved[:, None] * moved[..., None],
        seen=points.seen & ~left_out,
    )


def _plotted(points: Points, shot_spread: float) -> Temperature:
    """Return the plot of each spectrum, as arrays."""
    lines, energy, area, seen = points.lines, points.energy, points.area, points.seen
    reason = np.full(len(area), Reason.WEAK_SIGNAL, np.uint8)
    reason[_span(energy, np.isfinite(area)) < limits.LEAST_SPAN] = Reason.NO_FIT
    value, noise, atomic, intercept = np.full((4, len(area)), np.nan)
    crooked = np.zeros(len(area), bool)

    if (good := np.flatnonzero(_span(energy, seen) >= limits.LEAST_SPAN)).size:
        level, slope, by_noise, by_atoms, bent, missing, _ = _fit_with_outlier_rejection(
            points.of_spectra(good), shot_spread
        )
        sharp = by_noise < limits.VAGUEST * np.abs(slope)
        reason[good] = np.select(
            [missing, ~sharp, slope <= 0],
            [Reason.LINES_MISSING, Reason.WEAK_SIGNAL, Reason.RISING_PLOT],
            Reason.NONE,
        )
        kept = reason[good] == Reason.NONE
        good = good[kept]
        value[good] = 1 / (BOLTZMANN * slope[kept])
        noise[good], atomic[good] = (
            value[good] * error[kept] / slope[kept] for error in (by_noise, by_atoms)
        )
        intercept[good], crooked[good] = level[kept], bent[kept]
    crowded = (reason != Reason.NONE) & (2 * points.unresolved.sum(axis=1) > seen.sum(axis=1) + 1)
    # Light at some lines' places is another element's, if there is none at the line that should be brightest.
    light = np.array(
        [a.strength * np.exp(-(a.energy or 0) / (BOLTZMANN * TYPICAL_TEMPERATURE)) for a in lines]
    )
    charges = np.array([line.charge for line in lines])
    leading = [np.argmax(light * (charges == charge)) for charge in np.unique(charges)]
    shows = (seen | points.unresolved | np.isnan(area))[:, leading].any(axis=1)
    reason[crowded] = np.where(shows, Reason.UNRESOLVED, Reason.LINES_MISSING)[crowded]
    if len(lines) < 2 or np.ptp(energy) < limits.LEAST_SPAN:
        reason[:] = Reason.NO_LINES if len(lines) < 2 else Reason.ONE_ENERGY

    shown = np.where(seen, area, np.nan)
    y, y_sigma = np.log(shown).T, (points.sigma / shown).T
    return Temperature(value, noise, atomic, reason, crooked, lines, energy, y, y_sigma, intercept)


def _span(energy: Array, among: Mask) -> Array:
    highest = np.where(among, energy, -np.inf).max(axis=1, initial=-np.inf)
    return highest - np.where(among, energy, np.inf).min(axis=1, initial=np.inf)


class _Straight(NamedTuple):
    """A fitted line, for each spectrum. The slope is 1 / kT, with its errors from measurement and from atomic data.

    ``pulls`` are the points' distances from it, in standard deviations. ``lines_missing``: lines that it
    predicts to be plain are not detected.
    """

    intercept: Array
    slope: Array
    by_noise: Array
    by_atoms: Array
    nonlinear: Mask
    lines_missing: Mask
    pulls: Array


def _fit_with_outlier_rejection(points: Points, shot_spread: float) -> _Straight:
    """Fit the points, less any that lie far above the line of many others. Such a point hides a blend."""
    first = found = _fit(points, shot_spread)
    rows = np.arange(len(points.area))
    for _ in range(_MOST_DROPPED):
        worst = np.abs(found.pulls).argmax(axis=1)
        drop = (
            found.nonlinear & (found.pulls[rows, worst] > limits.OUTLIER) & (points.seen.sum(axis=1) >= _MANY)
        )
        area, seen = points.area.copy(), points.seen.copy()
        area[drop, worst[drop]], seen[drop, worst[drop]] = np.nan, False
        if not drop.any() or (_span(points.energy, seen) < limits.LEAST_SPAN).any():
            break
        points = replace(points, area=area, seen=seen)
        found = _fit(points, shot_spread)
    return found._replace(nonlinear=first.nonlinear)


def _fit(points: Points, shot_spread: float) -> _Straight:
    design = np.column_stack([np.ones(len(points.energy)), -points.energy])
    area, seen, sigma = points.area, points.seen, points.sigma
    known = np.isfinite(area) & np.isfinite(sigma)
    errors = np.where(points.poor, limits.POOR_AREA_ERROR, limits.AREA_ERROR)
    floor = np.square(errors)[..., None] * np.eye(len(design))
    floor += (points.window == points.window[:, None]) * shot_spread**2
    used, scale = seen, np.where(seen, area, 1.0)
    y = np.log(scale)
    for first in (True, False):
        pairs = used[:, None] & used[..., None]
        measurement = np.where(pairs, points.covariance / scale[:, None] / scale[..., None], 0) + floor
        weighted = design.T @ _inverse(measurement + limits.WEIGHED_GRADE**2 * points.atomic, pairs)
        estimator = np.linalg.solve(weighted @ design, weighted)
        line = (estimator @ y[..., None])[..., 0]
        fitted = line @ design.T
        if first:
            expected = np.exp(np.clip(fitted, -300, 300))
            due = known & (expected > limits.DUE * sigma)
            absent = due & ~seen & (area < limits.MISSING * expected)
            # A weak line enters by its area, not its logarithm: to leave it out would favour lucky ones.
            # So does each line of a blend, whose sum is known better than its parts.
            used, scale = known, np.where(seen & ~points.entangled, area, expected)
            y = np.log(scale) + np.where(known, area / scale - 1, 0)

    slope = estimator[:, 1]
    by_noise, by_atoms = (
        np.sqrt(np.abs(((slope[:, None] @ spread)[:, 0] * slope).sum(axis=1)))
        for spread in (measurement, points.atomic)
    )
    inverse = _inverse(measurement + limits.SIGMA_PER_GRADE**2 * points.atomic, pairs)
    nonlinear, pulls = _nonlinearity(design, inverse, y - fitted, known)
    missing = absent.sum(axis=1) > limits.MISSING * due.sum(axis=1)
    return _Straight(line[:, 0], line[:, 1], by_noise, by_atoms, nonlinear, missing, pulls)


def _nonlinearity(design: Array, inverse: Array, residual: Array, known: Mask) -> tuple[Mask, Array]:
    """Return whether each plot fails the chi-squared test or lacks light from its lowest levels, and the pulls."""
    weighted, energy = design.T @ inverse, -design[:, 1]
    beyond_line = inverse - weighted.mT @ np.linalg.solve(weighted @ design, weighted)
    pulls = (beyond_line @ residual[..., None])[..., 0]
    spare = known.sum(axis=1) - 2
    scattered = (pulls * residual).sum(axis=1) > chdtri(np.maximum(spare, 1), limits.NONLINEAR)
    # Self-absorption dims the lines from the lowest levels, and a test for just that is more sensitive.
    lowest = np.where(known, energy, np.inf).min(axis=1, keepdims=True)
    low = (known & (energy < lowest + limits.LEAST_SPAN)).astype(float)
    variance = ((low[:, None] @ beyond_line)[:, 0] * low).sum(axis=1)
    deficient = (pulls * low).sum(axis=1) < ndtri(limits.NONLINEAR) * np.sqrt(np.maximum(variance, 1e-6))
    sigma = np.sqrt(np.abs(np.einsum("sii->si", beyond_line)) + 1e-6)
    return (spare > 0) & (scattered | deficient), pulls / sigma


def _inverse(covariance: Array, pairs: Mask) -> Array:
    """Invert the part of each matrix that ``pairs`` selects, leaving zeros elsewhere."""
    return np.linalg.inv(np.where(pairs, covariance, np.eye(pairs.shape[1]))) * pairs

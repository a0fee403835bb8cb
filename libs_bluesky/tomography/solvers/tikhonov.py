"""Tikhonov regularisation in the modes of a generalised singular value decomposition (GSVD).

The solve minimises |A e - d|**2 + weight * |L e|**2, where A images the emissivity e and L measures its roughness.
In the GSVD's modes this multiplies each amplitude of the frame d by a filter factor, f = s**2 / (s**2 + weight).
Read as a Gaussian prior on L e, the same filter is Wiener's. The weight is then that of greatest marginal likelihood,
and a mode with the noise power N has the error variance f**2 N from noise and f (1 - f) N from smoothing.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.ndimage import gaussian_filter

from ...numerics.arrays import Array
from ..operators.basis import Basis, Heights, at_pixels, at_rows
from ..operators.cache import operator
from ..optics import Optics
from .problem import Errors, Misfit, Problem

_BINS_PER_DECADE = 8
# The prior is equally rough everywhere, but a plume's bias gathers at a few sharp features. With this factor on it,
# two sigma cover the truth in benchmarks/table_accuracy.py; without it, up to a third of a faint plume lay outside.
_BIAS_FACTOR = 1.7
# The operators' own accuracy, as a fraction of the peak: through an ideal lens, and otherwise.
_IDEAL_ACCURACY, _ACCURACY = 1e-4, 1e-3
# Error bars are worked out at about so many points each way, or more if the basis is finer.
_FEWEST_POINTS = 64
_ITERATIONS = 300
# Of the peak: what may stay below zero, and is clipped.
_NEGATIVE = 1e-4


class Modes(Protocol):
    """A GSVD of the imaging, and one problem's data in its modes.

    Coefficients are [..., cosine of ``heights``, spline of ``basis``]. Rows that stand alone have no ``heights``,
    and their coefficients and amplitudes run over the rows.

    Attributes
    ----------
    order, squared_values
        Of the derivative in L, and s**2 of each mode. The first mode is the broadest.
    amplitudes, noise
        Of the problem's values in each mode, and the noise's power there.
    mismatch
        More power in every mode, which comes from a wrong description of the optics.
    weight_factor
        An empirical factor from the likeliest weight to the one with the least error.
    leftover
        The misfit of all that lies outside the modes.
    """

    problem: Problem
    basis: Basis
    heights: Heights | None
    order: int
    squared_values: Array
    amplitudes: Array
    noise: Array
    mismatch: Array | float
    weight_factor: float
    leftover: Misfit

    def analyse(self, samples: Array) -> Array:
        """Return the amplitudes of other ``samples``, [row, sample]."""

    def synthesise(self, amplitudes: Array) -> Array:
        """Return the coefficients of the emissivity whose image has these ``amplitudes``."""

    def transposed(self, coefficients: Array) -> Array:
        """Return the transpose of `synthesise`."""

    def imaged(self, coefficients: Array, optics: Optics) -> Array:
        """Return the amplitudes of the image that other ``optics`` would make."""

    def propagated(self, factors: Array, rows: Array, radii: Array) -> tuple[Array, Array]:
        """Return the variances, [row, r], that the noise and the mismatch leave after these filter ``factors``."""


class Fit:
    """The ``modes``, filtered at the given ``strength`` or else at the one that the data call for.

    The strength is a length, in columns: the weight is ``strength ** (2 * order + 1)``, so that it means much the
    same for any order. ``cost`` is twice the negative logarithm of the marginal likelihood, less a constant.

    ``rival`` is a fit in the same basis that the data cannot rule out. The error bars are then at least its own.
    """

    rival: "Fit | None" = None

    def __init__(self, modes: Modes, strength: float | None) -> None:
        self.modes, problem, exponent = modes, modes.problem, 2 * modes.order + 1
        self._power = problem.pooled(np.square(modes.amplitudes, dtype=float))
        noise = np.broadcast_to(modes.noise + modes.mismatch, self._power.shape)
        self._colour = noise / modes.noise.flat[0]
        self._contrast = modes.squared_values / self._colour
        # The likelihood spreads the plume's roughness over the whole window, and would smooth a small one too much.
        share = problem.noise_share * modes.weight_factor
        likelihood = _Likelihood(self._power / noise, self._contrast)
        self._likeliest = likelihood.best_weight() * problem.noise_share
        weight = self._likeliest * modes.weight_factor if strength is None else strength**exponent
        self.strength = weight ** (1 / exponent) if strength is None else strength
        self.cost = float(likelihood.cost(np.log10([weight / share + 1e-60]))[0])
        self.factors = _filter_factors(self._contrast, weight)

    @cached_property
    def misfit(self) -> Misfit:
        problem, (left, expected, signal, samples) = self.modes.problem, self.modes.leftover
        # A fit that passes nearly everything leaves too little to judge by.
        spare, stopped = 8 * problem.level, 1 - self.factors
        left += float((self._power * np.square(stopped)).sum()) + spare
        expected = max(expected + float((self.modes.noise * stopped).sum()), 0) + spare
        if any(problem.padding):
            # The rows that continue the frame carry no noise.
            by_row = problem.variance.sum(axis=1)
            expected *= float(by_row[problem.padding[0] :][: len(problem.measured_rows)].sum() / by_row.sum())
        return Misfit(left, expected, signal + 1e-300, samples)

    @cached_property
    def _solved(self) -> Array:
        """The coefficients of the solution, of its bias and of its response to doubtful pixels, in one pass.

        The residual amplitudes (1 - f) a have the variance (1 - f) N. Times the root of the Wiener factor, they
        are therefore one draw of the smoothing's error, and one that is largest where the frame was fitted worst.
        """
        modes, doubt = self.modes, self.modes.problem.doubt
        bias = _BIAS_FACTOR * (1 - self.factors) * np.sqrt(_filter_factors(self._contrast, self._likeliest))
        parts = [modes.amplitudes * self.factors, modes.amplitudes * bias]
        return modes.synthesise(
            np.array(parts if doubt is None else [*parts, modes.analyse(doubt) * self.factors])
        )

    @property
    def coefficients(self) -> Array:
        return self._solved[0]

    def by_row(self, coefficients: Array, means: bool = False) -> Array:
        """Return [measured row, spline]: at each row's middle, or as ``means`` over its height."""
        heights, problem = self.modes.heights, self.modes.problem
        if heights is None:
            return coefficients.copy()
        # Counted from the first row, so that a window that wanders finds the matrix in the cache.
        rows, start = range(len(problem.measured_rows)), problem.measured_rows.start * heights.aspect
        return (
            at_rows(heights._replace(low=heights.low - start), rows, problem.surface - start, means)
            @ coefficients
        )

    def nonnegative(self) -> Array:
        """Return the coefficients under the constraint that the emissivity is nowhere negative.

        That solution is the free one plus its posterior covariance times the constraints' Lagrange multipliers,
        which are found by accelerated projected gradients. Non-negative B-spline coefficients suffice.
        """
        modes, rng, heights = self.modes, np.random.default_rng(0), self.modes.heights
        variances, to_nodes = self.factors * self._colour.astype(np.float32), None
        if heights is not None:
            rows = modes.problem.rows
            low, high = max(modes.problem.surface, rows[0] * heights.aspect), rows[-1] * heights.aspect
            to_nodes = heights.at(np.linspace(low, high, min(len(rows), 2 * heights.size)))

        def at_nodes(coefficients: Array) -> Array:
            return coefficients if to_nodes is None else to_nodes @ coefficients

        def covariance_times(multipliers: Array) -> Array:
            waves = multipliers if to_nodes is None else to_nodes.T @ multipliers
            return modes.synthesise(variances * modes.transposed(waves))

        # Steps are scaled by each spline's own variance, and then by the largest eigenvalue that remains.
        draws = rng.standard_normal(
            (max(2, 2**13 // modes.amplitudes.size), *modes.amplitudes.shape), np.float32
        )
        step = 1 / np.square(at_nodes(modes.synthesise(draws * np.sqrt(variances)))).mean(axis=(0, 1))
        free = at_nodes(self.coefficients)
        probe: Array = rng.standard_normal(free.shape, np.float32)
        for _ in range(20):
            probe = step * at_nodes(covariance_times(probe / np.linalg.norm(probe)))
        step /= 1.2 * np.linalg.norm(probe)

        multipliers = ahead = np.zeros_like(free)
        for iteration in range(_ITERATIONS):
            current = free + at_nodes(covariance_times(ahead))
            if current.min() >= -_NEGATIVE * np.abs(free).max() and (iteration == 0 or iteration > 30):
                break
            previous, multipliers = multipliers, np.maximum(ahead - step * current, 0)
            ahead = multipliers + np.float32(iteration / (iteration + 3)) * (multipliers - previous)
        return self.coefficients + covariance_times(multipliers)

    def errors(self, shape: tuple[int, int], scale: float) -> Errors:
        """Return the error bars for a frame's [row, r] of this ``shape``. They vary no faster than the basis."""
        modes, problem, basis, heights = self.modes, self.modes.problem, self.modes.basis, self.modes.heights
        rows, radii, to_rows, splines, cells = _error_grid(
            basis, heights, problem.measured_rows, len(problem.values), problem.surface
        )

        def squared(coefficients: Array) -> Array:
            return np.square((coefficients if to_rows is None else to_rows @ coefficients) @ splines)

        noise, optics = modes.propagated(self.factors, rows, radii)
        for other in problem.optics.perturbed():
            change = modes.imaged(self.coefficients, other) - modes.amplitudes * self.factors
            optics = optics + squared(modes.synthesise(change * self.factors))
        # One draw shows where errors lie only to within a cell of the basis, so it is spread over one.
        solution, *others = squared(self._solved)
        smoothing = gaussian_filter(sum(others), cells, truncate=2.5, mode="mirror")
        peak = solution.max(axis=1, keepdims=True) if heights is None else solution.max()
        floor = (_IDEAL_ACCURACY if problem.optics.is_ideal else _ACCURACY) ** 2 * peak
        if heights is not None and (first := np.ceil(problem.surface / heights.aspect - 1e-6)) > 0:
            # Below the surface the emissivity is known to be zero.
            noise, smoothing, optics = (np.vstack([0 * part[0], part]) for part in (noise, smoothing, optics))
            rows = np.append(first - 1, rows)
        smoothing = smoothing + floor
        if self.rival is not None:
            smoothing = np.maximum(smoothing, sum(self.rival.errors(shape, scale)[:3]) - noise - optics)
        return Errors(noise, smoothing, optics, rows, radii, shape, scale)


class _Likelihood:
    """The marginal likelihood of a weight, from each mode's ``power`` over its noise's.

    That ratio is expected to be 1 + ``contrast`` / weight. Modes of nearly equal contrast are pooled, for speed.
    """

    def __init__(self, power: Array, contrast: Array) -> None:
        logarithms = np.log10(contrast).ravel()
        bins = ((logarithms - logarithms.min()) * _BINS_PER_DECADE).astype(int)
        used = np.flatnonzero(count := np.bincount(bins))
        self._count, self._power = count[used], np.bincount(bins, power.ravel())[used]
        self._logarithms = np.bincount(bins, logarithms)[used] / self._count
        self._contrast = 10**self._logarithms

    def cost(self, log_weights: Array) -> Array:
        signal = 10 ** -log_weights[:, None] * self._contrast
        return np.log1p(signal) @ self._count + (1 / (1 + signal)) @ self._power

    def best_weight(self) -> float:
        low, high = self._logarithms[0] - 12, self._logarithms[-1] + 2
        for _ in range(3):
            trials = low + (step := (high - low) / 30) * np.arange(31)
            best = trials[self.cost(trials).argmin()]
            low, high = best - step, best + step
        return float(10**best)


def _filter_factors(contrast: Array, weight: float) -> Array:
    # Modes that the aperture hides stay out even when the caller asks for no smoothing.
    factors = (contrast / (contrast + weight + 1e-24 * contrast.max())).astype(np.float32)
    # What is left of the rest would only slow the arithmetic, as denormal numbers.
    factors[factors < 1e-7] = 0
    return factors


@operator
def _error_grid(
    basis: Basis, heights: Heights | None, measured: range, length: int, surface: float
) -> tuple[Array, Array, Array | None, Array, tuple[float, float]]:
    """Return the rows and radii of the error bars, the basis there, and its cell in steps of that grid."""
    rows, cell = np.array(measured), 0.0
    if heights is not None:
        rows, cell = rows[rows * heights.aspect >= surface - 1e-6], heights.spacing / heights.aspect
    height, width = _step(cell, length), _step(basis.spacing, basis.radius)
    rows = np.union1d(rows[::height], rows[-1])
    # Noise rises steeply towards the axis, and its response swings between one knot and the next.
    near = np.arange(0, 3 * width, min(width, max(1, int(basis.spacing / 2))))
    radii = np.unique(np.minimum(np.append(near, np.arange(0, basis.radius + width, width)), basis.radius))
    to_rows = heights and heights.at(rows * heights.aspect)
    return rows, radii, to_rows, at_pixels(basis)[:, radii], (cell / height, basis.spacing / width)


def _step(cell: float, length: int) -> int:
    """Return the pixels between error bars, along a ``length`` whose basis has one function for each ``cell``."""
    return max(1, int(max(cell / 2.5, min(2 * cell, length / _FEWEST_POINTS))))

"""The modes of optics that treat heights differently, as a sample or absorption does: one GSVD of the whole window."""

import numpy as np
from scipy.fft import dct
from scipy.ndimage import gaussian_filter

from ...numerics.arrays import Array, block_centers, block_means, interpolated_rows, interpolation_matrix
from ..operators.basis import Heights, cosine_matrix, to_cosines
from ..operators.coupled import ORDER, Grid, coupled_gsvd, coupled_images, noise_by_cosine, noise_map
from ..optics import Optics
from .problem import Misfit, Problem
from .refined import refined_fit
from .separable import above_noise
from .tikhonov import Fit

# The time to build grows as the cube of these.
UNKNOWNS = (400, 800, 1600)
# A filter that passes more than this share of the modes is cut short by the basis (benchmarks/table_accuracy.py).
_CROWDED = 0.8
# Cosines are level at their ends, so they run on by this share of the window past an end where the plume is not.
_RUN_ON = 0.15
# Nothing shines from below a surface. There the share is this over the root of the unknowns: a few of the finest waves.
_RUN_UNDER = 3.0
# The measured noise may be this much too low.
_NOISE_TOLERANCE = 1.3
# The share of a point's noise that comes from distant pixels.
_DISTANT = 0.1
# The much slower, iterative solve takes over where the most unknowns leave this share of the image's rms unexplained.
_UNRESOLVED = 0.01
# A wrong description leaves most of its error inside the modes, where it cannot be seen. They are taken to hold so
# many times the power that is seen outside them (benchmarks/lenses.py).
_HIDDEN_MISMATCH = 4


def coupled_fit(problem: Problem, strength: float | None) -> tuple[Fit, bool]:
    """Return the fit with the fewest unknowns that hold the plume's detail, and whether even the most do not."""
    # Only the detail across tells, since the sample's surface gives every image a sharp edge along the axis.
    height = problem.rows.stop * (problem.aspect or 1) - max(
        problem.surface, problem.first_row * (problem.aspect or 1)
    )
    per_squared_cosine = np.pi / 4 * height / problem.radius
    # The search goes 1.5 times beyond the cosines of the largest basis, to show whether that basis is too coarse.
    searched = min(int(1.5 * (UNKNOWNS[-1] / per_squared_cosine) ** 0.5), problem.radius) + 1
    amplitudes = problem.values @ cosine_matrix(problem.radius, problem.staggered, searched)
    needed = (
        per_squared_cosine * above_noise(problem, np.square(dct(amplitudes, axis=0, norm="ortho")))[1] ** 2
    )
    for unknowns in [each for each in UNKNOWNS if each >= needed] or UNKNOWNS[-1:]:
        modes = CoupledModes(problem, unknowns)
        fit = Fit(modes, None)
        is_limited = (fit.factors.mean() > _CROWDED or needed > unknowns) and not modes.grid.is_finest
        if not is_limited:
            break
    left, expected, signal, _ = fit.misfit
    if (
        is_limited
        and left - expected > _UNRESOLVED**2 * signal
        and (refined := refined_fit(problem, strength))
    ):
        return refined
    return fit if strength is None else Fit(modes, strength), bool(is_limited)


class CoupledModes:
    """`Modes` whose amplitudes are [mode]."""

    # Errors count most where the plume is bright, and its noise above the mean (benchmarks/table_accuracy.py).
    weight_factor = 1.7

    def __init__(self, problem: Problem, unknowns: int) -> None:
        assert problem.aspect is not None
        self.problem, self.order, aspect, rows = problem, ORDER, problem.aspect, problem.rows
        low, high = max(problem.surface, (rows.start - 0.5) * aspect), (rows.stop - 0.5) * aspect
        below, above = (_RUN_ON * (high - low) * is_open for is_open in problem.open_ends)
        if low == problem.surface:
            below = min(below, _RUN_UNDER * (high - low) / unknowns**0.5)
        self.grid = grid = Grid.over(problem.radius, low - below, high + above, rows, aspect, unknowns)
        self.basis = grid.basis
        self.heights: Heights | None = grid.heights
        self._data_vectors, self._solution_vectors, self.squared_values, _ = coupled_gsvd(
            problem.optics, grid
        )

        data = to_cosines(grid.binned(problem.values), problem.staggered)
        self.amplitudes = data[:, : self.grid.cosines].ravel() @ self._data_vectors
        share = problem.correlation.share
        white, freedom = noise_by_cosine(problem.optics, grid, 0.0)
        blurred, coloured = noise_by_cosine(problem.optics, grid, problem.correlation.width * bool(share))
        self._colour = (1 - share) + share * blurred.sum(axis=0)
        self.noise = problem.level * self._colour + problem.model_noise
        amounts = (1 - share) * problem.level + problem.model_noise, share * problem.level

        # What lies outside the modes, and how much of it is noise, for each cosine.
        cosines, residual = self.grid.cosines, data.copy()
        residual[:, :cosines] -= (self._data_vectors @ self.amplitudes).reshape(-1, cosines)
        left = np.square(residual, dtype=float).sum(axis=0)
        expected = amounts[0] * freedom + amounts[1] * coloured
        self.leftover = Misfit(
            float(left.sum()), float(expected.sum()), float(np.square(data, dtype=float).sum()), data.size
        )
        # What no plume could give is a fault in the description of the optics.
        freedom = np.maximum(freedom[:cosines], 1)
        unexplained = left[:cosines] - expected[:cosines] * (_NOISE_TOLERANCE + 3 * np.sqrt(2 / freedom))
        self.mismatch: Array | float = _HIDDEN_MISMATCH * (np.maximum(unexplained, 0) / freedom) @ white

    def analyse(self, samples: Array) -> Array:
        cosines = to_cosines(self.grid.binned(samples), self.problem.staggered)
        return cosines[:, : self.grid.cosines].ravel() @ self._data_vectors

    def synthesise(self, amplitudes: Array) -> Array:
        # One vector at a time is faster than a product with a few rows.
        return self.grid.coefficients((amplitudes[..., None, :] @ self._solution_vectors)[..., 0, :])

    def transposed(self, coefficients: Array) -> Array:
        return self._solution_vectors @ self.grid.transposed(coefficients)

    def imaged(self, coefficients: Array, optics: Optics) -> Array:
        return coupled_images(optics, self.grid) @ self.grid.unknowns_of(coefficients) @ self._data_vectors

    def propagated(self, factors: Array, rows: Array, radii: Array) -> tuple[Array, Array]:
        """Take a point's noise mostly from the pixels that look past it most closely."""
        problem, grid, basis, aspect = self.problem, self.grid, self.basis, self.grid.heights.aspect
        to_rows = interpolation_matrix(rows * aspect, grid.heights.nodes)
        to_radii = interpolation_matrix(radii, np.arange(basis.knots + 1) * basis.spacing).T

        def gain(power: Array) -> Array:
            return to_rows @ noise_map(problem.optics, grid, np.square(factors) * power) @ to_radii

        width = max(1, int(basis.spacing))
        coarse = gaussian_filter(block_means(problem.variance, grid.binning, width), 1.5, mode="nearest")
        lit = np.maximum(rows, problem.surface / aspect + 2 * grid.binning) - problem.first_row
        nearby = interpolated_rows(coarse, lit, block_centers(len(grid.rows), grid.binning))
        nearby = nearby @ interpolation_matrix(radii, block_centers(problem.variance.shape[1], width)).T
        noise = gain(self._colour) * ((1 - _DISTANT) * nearby + _DISTANT * problem.level)
        return noise, gain(np.asarray(self.mismatch)) if np.any(self.mismatch) else np.zeros_like(noise)

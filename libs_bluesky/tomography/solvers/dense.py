"""The joint solve on a table with a sample or absorption: one system for the whole window."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from ..arrays import Array, block_centers, block_means, interpolated_rows, interpolation_matrix
from ..operators.cosines import to_cosines
from ..operators.dense import ORDER, Grid, blurred_noise, dense_gsvd, dense_images, mode_gains
from ..optics import Optics
from ..result import Misfit
from .fit import Variance
from .problem import Problem, coarsened
from .regularisation import marginal_likelihood_parameter, noise_share, wiener_filter
from .uncertainty import local_variance

# The time to build grows as the cube of these.
UNKNOWNS = (400, 800, 1600)
# Where the finest fifth of the modes hold this many times the plume's noise, it has detail beyond them.
_CROWDED = 1.7
_POOR = 1.5
# The noise under the plume's bright parts, where errors count, is about this many times the mean.
_BRIGHTER = 2.0
# Cosines are level at their ends, so they run on past an end where the plume is not.
_RUN_ON = 0.15


def dense_fit(problem: Problem, strength: float | None) -> "DenseFit":
    """Return the fit with the fewest unknowns that hold the plume's detail."""
    before = np.inf
    for unknowns in UNKNOWNS:
        fit = DenseFit(problem, strength, unknowns)
        chi2 = fit.misfit.left / fit.misfit.expected
        # A misfit that more unknowns did not mend has another cause.
        if not fit.is_limited and not _POOR < chi2 < 0.7 * before:
            break
        before = chi2
    return fit


class DenseFit:
    """A `Fit` whose ``coefficients`` run over the nodes of `Heights`, and then over splines."""

    def __init__(self, problem: Problem, strength: float | None, unknowns: int) -> None:
        assert problem.table is not None
        assert problem.aspect is not None
        self.problem, self._table, aspect = problem, problem.table, problem.aspect
        rows = range(problem.first_row, problem.first_row + len(problem.values))
        self._surface = -np.inf if self._table.sample is None else self._table.sample.height
        low, high = max(self._surface, (rows.start - 0.5) * aspect), (rows.stop - 0.5) * aspect
        below, above = (_RUN_ON * (high - low) * is_open for is_open in problem.open_ends)
        self._grid = grid = Grid.over(problem.radius, low - below, high + above, rows, aspect, unknowns)
        self.basis, self._gsvd = grid.basis, dense_gsvd(self._table, grid)

        self._data = to_cosines(grid.binned(problem.values), problem.staggered)
        self._amplitudes = self._in_modes(self._data)
        self._level = float(problem.variance.mean())
        self._colour, by_cosine = (
            np.ones(self._amplitudes.size),
            np.full(problem.radius + 1, len(self._data), float),
        )
        if share := problem.correlation.share:
            in_modes, in_cosines = blurred_noise(self._table, grid, problem.correlation.width)
            self._colour += share * (in_modes - 1)
            by_cosine += share * (in_cosines - by_cosine)
        noise = self._level * self._colour + problem.model_noise
        by_cosine = self._level * by_cosine + problem.model_noise * len(self._data)
        power = np.square(self._amplitudes, dtype=float)

        # What no plume could give is a fault in the table's description. As much of it lies in the modes.
        outside = self._data.astype(float)
        inside = outside[:, : self.basis.cosines]
        inside -= (self._gsvd.data_vectors @ self._amplitudes).reshape(inside.shape)
        unexplained = np.square(inside).sum() - 1.3 * (by_cosine[: self.basis.cosines].sum() - noise.sum())
        self._extra = problem.model_noise + 2 * max(unexplained, 0) / max(inside.size - power.size, 1)
        total = self._level * self._colour + self._extra

        values, variance = coarsened(problem.values, problem.variance)
        bright = np.square(variance).mean() / variance.mean()
        finest = (power / (bright * self._colour + self._extra))[-power.size // 5 :]
        self.is_limited = bool(finest.mean() > _CROWDED) and not grid.is_finest

        part = _BRIGHTER * noise_share(values, variance)
        given = None if strength is None else strength ** (2 * ORDER + 1) / part
        weight, _ = marginal_likelihood_parameter(power, total, self._gsvd.squared_values, given)
        self.strength = (weight * part) ** (1 / (2 * ORDER + 1)) if strength is None else strength
        self._factors = wiener_filter(self._gsvd.squared_values, weight * part * total / total[0])

        # A fit that passes nearly everything leaves too little to judge by.
        spare, stopped = 8 * self._level, np.square(1 - self._factors)
        left = np.square(outside).sum() + power @ stopped + spare
        expected = max(by_cosine.sum() - noise @ self._factors, 0) + spare
        signal = np.square(self._data, dtype=float).sum() + 1e-300
        self.misfit = Misfit(float(left), float(expected), float(signal), outside.size)

    @cached_property
    def coefficients(self) -> Array:
        return self._grid.coefficients(self._unknowns)

    @cached_property
    def _unknowns(self) -> Array:
        return (self._amplitudes * self._factors) @ self._gsvd.solution_vectors

    def respond(self, samples: Array) -> Array:
        return self._filtered(self._in_modes(to_cosines(self._grid.binned(samples), self.problem.staggered)))

    def change_with(self, table: Optics) -> Array:
        amplitudes = dense_images(table, self._grid) @ self._unknowns @ self._gsvd.data_vectors
        return self._filtered(amplitudes - self._amplitudes * self._factors)

    def by_row(self, coefficients: Array, at_centers: bool = True) -> Array:
        aspect = self._grid.aspect
        heights = np.array(self._grid.rows) * aspect
        if at_centers:
            return self._grid.heights.at(heights) @ coefficients * self._in_plume[:, None]
        part = np.clip((heights - self._surface) / aspect + 0.5, 0, 1)
        means = self._grid.heights.at(heights + (1 - part) * aspect / 2, part * aspect)
        return means @ coefficients * part[:, None].astype(np.float32)

    def at_nodes(self, coefficients: Array) -> Array:
        return self._constrained @ coefficients

    def pushed(self, forces: Array) -> Array:
        amplitudes = self._gsvd.solution_vectors @ self._grid.transposed(self._constrained.T @ forces)
        return self._filtered(amplitudes * self._colour.astype(np.float32))

    @property
    def node_variance(self) -> Array:
        gain = self._gain(self._factors * self._colour)[self._grid.heights.nodes > self._surface].mean(axis=0)
        return np.pad(gain, (0, self.basis.size - gain.size), mode="edge")

    def variance(self, shifts: Sequence[Array]) -> Variance:
        problem, grid, basis = self.problem, self._grid, self.basis
        nodes, knots = grid.heights.nodes, np.arange(basis.knots + 1) * basis.spacing
        splines = basis.at(knots).T.toarray().astype(np.float32)
        # Most of a point's noise comes from the pixels that look past it most closely.
        width = max(1, int(basis.spacing))
        coarse = block_means(problem.variance, grid.binning, width)
        coarse = gaussian_filter(coarse, 1.5, mode="nearest")
        bins = (block_centers(len(grid.rows), grid.binning) + grid.rows.start) * grid.aspect
        lit = np.maximum(nodes, self._surface + 2 * grid.binning * grid.aspect)
        nearby = interpolated_rows(coarse, lit, bins)
        nearby = nearby @ interpolation_matrix(knots, block_centers(problem.variance.shape[1], width)).T
        coloured = self._gain(self._factors**2 * (self._colour + self._extra / self._level))
        variance = (
            coloured * (0.9 * nearby + 0.1 * self._level + self._extra) / (1 + self._extra / self._level)
        )
        removed = self._filtered(self._amplitudes * (1 - self._factors)) @ splines
        doubt = None if problem.doubt is None else self.respond(problem.doubt) @ splines
        variance += local_variance(problem, removed, doubt, (1.0, 1.0))
        variance += sum(np.square(shift @ splines) for shift in shifts)
        by_row = interpolated_rows(variance.astype(np.float32), np.array(grid.rows) * grid.aspect, nodes)
        return Variance(by_row * self._in_plume[:, None], np.arange(len(by_row)), knots)

    @cached_property
    def _in_plume(self) -> Array:
        return np.array(self._grid.rows) * self._grid.aspect >= self._surface - 1e-6

    @cached_property
    def _constrained(self) -> Array:
        heights = self._grid.heights
        low = max(heights.low, self._surface)
        return heights.at(np.linspace(low, heights.low + heights.length, 2 * heights.size))

    def _in_modes(self, data: Array) -> Array:
        return data[:, : self.basis.cosines].astype(np.float32).ravel() @ self._gsvd.data_vectors

    def _filtered(self, amplitudes: Array) -> Array:
        return self._grid.coefficients((amplitudes * self._factors) @ self._gsvd.solution_vectors)

    def _gain(self, weights: Array) -> Array:
        gain = weights.astype(np.float32) @ mode_gains(self._table, self._grid)
        return gain.reshape(self._grid.heights.size, -1)

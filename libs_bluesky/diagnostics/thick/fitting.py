"""Fits a `Plume` to measured spectra through the instrument, by least squares with a Gaussian prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from ...errors import InputError
from ...numerics.arrays import Array
from ..voigt import FWHM_PER_SIGMA
from .plume import Plume, radiance

# The fit has settled when a step lowers chi-squared by less than this.
_SETTLED = 0.5
# The precision of the penalty on a negative optical depth: one standard deviation is 0.03.
_WALL = 1e3


class Band(NamedTuple):
    """Adjacent rows of the spectra. ``others`` [row, term] is all that is not thick, in any amounts."""

    rows: slice
    gaussian: float
    others: Array


@dataclass(frozen=True)
class Measured:
    """``values`` and ``variance`` are [row, column]. The bands hold all rows, in order.

    ``optics`` are matrices [column, ray]: as stated, and then with each number off by its stated error.
    """

    wavelengths: Array
    values: Array
    variance: Array
    bands: Sequence[Band]
    optics: Sequence[Array]
    gaussian_error: float


class Solution(NamedTuple):
    """``lines`` is their fitted light, and ``residual`` is in sigmas; each is [row, column]."""

    parameters: Array
    covariance: Array
    lines: Array
    residual: Array


class ThickFit:
    """The parameters are the plume's, and then the logarithm of a factor on each band's instrument width."""

    def __init__(self, plume: Plume, measured: Measured, first: Array | None = None) -> None:
        self._plume, self._measured = plume, measured
        count, self._size = len(measured.bands), len(plume.mean)
        self._mean = np.append(plume.mean, np.zeros(count))
        self._first = np.append(plume.first, np.zeros(count)) if first is None else first
        errors = measured.gaussian_error**2 * (1 + 0.2 * np.eye(count))
        self._precision = block_diag(plume.precision, np.linalg.inv(errors))
        self._weights = measured.variance.T**-0.5
        self._others = [
            _orthonormal(band.others * self._weights[:, band.rows, None]) for band in measured.bands
        ]
        self._lay_grid(self._first)

    def _lay_grid(self, parameters: Array) -> None:
        """Choose wavelengths fine enough for the instrument everywhere, and for each line near its centre."""
        own, x = parameters[: self._size], self._measured.wavelengths
        centers, cores = self._plume.centers(own)[0][0], np.exp(self._plume.log_widths(own)[0][0]) / 5
        grids, steps, rows, columns = (list[Any]() for _ in range(4))
        first = 0
        for band, factor in zip(self._measured.bands, np.exp(parameters[self._size :]), strict=True):
            sigma, at = band.gaussian * factor / FWHM_PER_SIGMA, x[band.rows]
            grid, step = _graded_grid(at[0] - 6 * sigma, at[-1] + 6 * sigma, sigma, centers, cores)
            row, column = np.nonzero(np.abs(at[:, None] - grid) < 6 * sigma)
            for parts, part in (
                (grids, grid),
                (steps, step),
                (rows, row + band.rows.start),
                (columns, column + first),
            ):
                parts.append(part)
            first += len(grid)
        self._grid, self._steps, self._rows, self._columns = map(
            np.concatenate, (grids, steps, rows, columns)
        )

    def _instrument(self, parameters: Array) -> tuple[csr_array, csr_array]:
        """Return the instrument's blur, [row, wavelength], and its derivative by the logarithm of its width."""
        measured, places = self._measured, (self._rows, self._columns)
        widths = (
            np.exp(parameters[self._size :]) * [band.gaussian for band in measured.bands] / FWHM_PER_SIGMA
        )
        sigma = np.repeat(widths, [len(band.others) for band in measured.bands])[self._rows]
        square = np.square((measured.wavelengths[self._rows] - self._grid[self._columns]) / sigma)
        blur = np.exp(-square / 2) * self._steps[self._columns] / (np.sqrt(2 * np.pi) * sigma)
        shape = len(measured.wavelengths), len(self._grid)
        return csr_array((blur, places), shape), csr_array((blur * (square - 1), places), shape)

    def _evaluated(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the light, [ray, row], the residuals, [column, row], and the Jacobian, [pixel, parameter]."""
        plume, measured, own = self._plume, self._measured, parameters[: self._size]
        emission, emission_slopes = plume.emission(own, self._grid)
        ratio, ratio_slopes = plume.kirchhoff(own, self._grid)
        light, by_emission, by_absorption = radiance(emission, emission * ratio, plume.shells.paths)
        by_emission += by_absorption * ratio[:, None].astype(by_emission.dtype)
        by_absorption *= emission[:, None]
        slopes = (by_emission @ emission_slopes + by_absorption @ ratio_slopes).reshape(len(light), -1)

        blur, by_width = self._instrument(parameters)
        slopes = (blur.astype(slopes.dtype) @ slopes).reshape(blur.shape[0], light.shape[1], -1)
        jacobian = np.zeros((*self._weights.shape, len(parameters)))
        jacobian[..., : self._size] = (measured.optics[0].astype(slopes.dtype) @ slopes).swapaxes(0, 1)
        rays = (blur @ light).T
        lines, widening = measured.optics[0] @ rays, measured.optics[0] @ (by_width @ light).T
        residual = (measured.values.T - lines) * self._weights
        for place, (band, others) in enumerate(zip(measured.bands, self._others, strict=True), self._size):
            jacobian[:, band.rows, place] = widening[:, band.rows]
            jacobian[:, band.rows] *= self._weights[:, band.rows, None]
            for values in (jacobian[:, band.rows], residual[:, band.rows, None]):
                values -= others @ (others.swapaxes(1, 2) @ values)
        return rays, residual, jacobian.reshape(residual.size, -1)

    def solve(self) -> Solution:
        """Return the fit, or raise an ``InputError`` if it does not settle."""
        first, places, pixels = self._first, self._plume.places, np.count_nonzero(self._weights)
        evaluated = lru_cache(maxsize=1)(lambda step: self._evaluated(first + step))

        @lru_cache(maxsize=1)
        def reduced(step: tuple[float, ...]) -> tuple[Array, Array]:
            # SciPy would decompose a Jacobian of many thousand rows at each step. Its square Cholesky factor has
            # the same normal equations, and one more residual keeps the same sum of squares.
            at, wall = first + step, np.zeros(len(first))
            # A penalty keeps the depth from going far below zero, in fewer steps than SciPy's bounds take.
            wall[places["depth"]] = _WALL * (at[places["depth"]] < 0)
            with np.errstate(all="ignore"):
                _, residual, jacobian = evaluated(step)
                pull = self._precision @ (self._mean - at)
                normal = jacobian.T @ jacobian + self._precision + np.diag(wall)
            if not np.isfinite(normal).all():
                return np.full(len(first) + 1, np.inf), normal
            root = cholesky(normal + 1e-10 * np.diag(np.diagonal(normal)))
            part = solve_triangular(root, jacobian.T @ residual.ravel() + pull - wall * at, trans="T")
            rest = np.square(residual).sum() + pull @ (self._mean - at) + wall @ at**2 - part @ part + pixels
            return np.append(-part, np.sqrt(rest)), np.vstack([root, 0 * first])

        step, scale = np.zeros(len(first)), np.ones(len(first))
        scale[places["centers"]], scale[places["atoms"]] = 0.1, 3
        # The first method is three times as quick, but it may stall in a curved valley.
        for method, evaluations in (("dogbox", 15), ("trf", 100)):
            if not np.isfinite(reduced(tuple(step))[0]).all():
                raise InputError("The fit of thick lines found no first guess.")
            found = least_squares(
                lambda step: reduced(tuple(step))[0],
                step,
                lambda step: reduced(tuple(step))[1],
                method=method,
                x_scale=scale,
                ftol=_SETTLED / (2 * pixels),
                max_nfev=evaluations,
            )
            step = found.x
            if np.square(found.fun[:-1]).sum() < _SETTLED * found.cost / pixels:
                break
        else:
            if not found.success:
                raise InputError("The fit of thick lines did not settle.")

        rays, residual, jacobian = evaluated(tuple(step))
        information = jacobian.T @ jacobian
        covariance = np.linalg.inv(information / _inflation(residual, self._weights > 0) + self._precision)
        lines, *perturbed = (optics @ rays for optics in self._measured.optics)
        for other in perturbed:
            change = jacobian.T @ ((other - lines) * self._weights).ravel()
            moved = np.linalg.solve(information + self._precision, change)
            covariance += np.outer(moved, moved)
        return Solution(first + step, covariance, lines.T, residual.T)


def _inflation(residual: Array, valid: Array) -> float:
    """Return the factor on the variances that the residuals ask for, by their size and their correlation."""
    power = np.square(residual).sum() + 1e-300
    factor = max(power / max(valid.sum(), 1), 1)
    for values in (residual, residual.T):
        shared = sum((values[lag:] * values[:-lag]).sum() for lag in range(1, min(5, len(values))))
        factor *= max(1 + 2 * shared / power, 1)
    return float(factor)


def _orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of each matrix's columns, padded with zeros."""
    vectors, sizes, _ = np.linalg.svd(
        columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300), False
    )
    return vectors * (sizes > 1e-6)[:, None]


def _graded_grid(
    low: float, high: float, coarsest: float, centers: Array, cores: Array
) -> tuple[Array, Array]:
    """Return wavelengths and their weights: even steps of a smooth map, so that sums converge fast."""
    near = (low < centers) & (centers < high)
    centers, cores = centers[near], cores[near]

    def count(x: Array) -> Array:
        return x / coarsest + 1.5 * np.arcsinh((x[:, None] - centers) / cores).sum(axis=1)

    def density(x: Array) -> Array:
        return 1 / coarsest + 1.5 * (1 / np.hypot(x[:, None] - centers, cores)).sum(axis=1)

    around = centers[:, None] + cores[:, None] * np.sinh(np.linspace(-8, 8, 97))
    table = np.unique(np.clip(np.append(np.linspace(low, high, 200), around), low, high))
    counts = count(table)
    wanted = np.arange(counts[0], counts[-1])
    grid = np.interp(wanted, counts, table)
    for _ in range(2):
        grid -= (count(grid) - wanted) / density(grid)
    return grid, 1 / density(grid)

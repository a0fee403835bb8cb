"""Builds the linear system that suits a frame, and lays its solution out on the frame's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np

from ..arrays import Array, banded_product, interpolated_rows, interpolation_matrix, scaled
from ..operators.splines import at_pixels, parallel_projection
from ..optics import Optics
from ..preprocess.folded import Folded
from ..result import Misfit, Solution
from ..settings import Settings
from .absorbed import without_absorption
from .dense import dense_fit
from .fit import Fit
from .joint import JointFit
from .nonnegative import nonnegative_coefficients
from .problem import Problem
from .recurrence import Recurrence, ring_matrices, row_matrices
from .sphere import Sphere
from .window import Window, window

# The operators' own accuracy, as a fraction of the peak: the ideal model's, and a table's.
_FLOOR, _TABLE_FLOOR = 1e-4, 1e-3


class System(Protocol):
    """Samples with their operators."""

    def solve(self) -> Solution: ...


def build(folded: Folded, settings: Settings) -> System:
    """Return the system of the chosen method: over a sphere's rings, or over the rows."""
    fold, survey, rows = folded.fold, folded.survey if settings.method == "joint" else None, len(folded.even)
    scale = folded.frame.scale / settings.throughput
    if settings.rows == "height" and rows > 1 and settings.symmetry == "spherical":
        sphere = Sphere(folded, settings)
        rings = sphere.problem()
        if survey is None:
            recurrence = Recurrence(
                rings.values, ring_matrices(rings), lambda: rings, scale, settings.pixel_size
            )
            return _Rings(recurrence, sphere, scale)
        survey = replace(
            survey, radius=max(survey.radius, int(len(survey.rows) * (settings.aspect or 1) / 2))
        )
        return _Rings(_Joint(window(rings, survey, fold.columns // 2), settings, scale), sphere, scale)
    if survey is None:
        matrices = row_matrices(settings.imaging.aperture, fold.radius, fold.staggered)
        return Recurrence(
            folded.even, matrices, lambda: Problem.of(folded, settings), scale, settings.pixel_size
        )
    problem = Problem.of(folded, settings)
    nearby = [] if problem.table is None else settings.nearby_tables(problem.table, folded.surface_row_error)
    return _Joint(window(problem, survey, fold.columns // 2), settings, scale, nearby)


@dataclass(frozen=True)
class _Rings:
    rings: System
    sphere: Sphere
    scale: float

    def solve(self) -> Solution:
        solution = self.rings.solve()
        return solution._replace(roundness=self.sphere.misfit(solution.projection()[0] / self.scale))


@dataclass(frozen=True)
class _Joint:
    """The projection comes out times ``scale``, and the emissivity also over the pixel size.

    ``nearby`` are tables that each differ from the problem's by the error of one of its numbers.
    """

    cropped: Window
    settings: Settings
    scale: float
    nearby: Sequence[Optics] = ()

    def solve(self) -> Solution:
        cropped, settings, problem = self.cropped, self.settings, self.cropped.problem
        fit: Fit
        if problem.is_dense:
            fit = dense_fit(problem, settings.strength)
        else:
            fit = JointFit(without_absorption(problem), settings.strength)
        coefficients = nonnegative_coefficients(fit) if settings.nonnegative else fit.coefficients
        basis, factor = fit.basis, self.scale / settings.pixel_size

        (above, below), (_, beyond) = cropped.margins
        shape = above + cropped.rows.stop - cropped.rows.start + below, basis.radius + 1 + beyond

        def evaluated(matrix: Array, scale: float, at_centers: bool) -> Array:
            by_row = scaled(fit.by_row(coefficients, at_centers)[cropped.kept].copy(), scale)
            values = np.zeros(shape, by_row.dtype)
            inside = banded_product(by_row, matrix, values[cropped.rows, : basis.radius + 1])
            if settings.nonnegative:
                np.maximum(inside, 0, out=inside)
            return values

        emissivity = evaluated(at_pixels(basis), factor, at_centers=True)
        peak = emissivity.max(axis=1, keepdims=True) if problem.aspect is None else emissivity.max()

        @cache
        def sigma() -> Array:
            variance, rows, radii = fit.variance([fit.change_with(table) for table in self.nearby])
            variance += np.square((_FLOOR if problem.table is None else _TABLE_FLOOR) * peak / factor)
            # Outside the window, it stays as at its edge.
            wanted = np.clip(
                np.arange(shape[0]) - above + cropped.padding, cropped.kept.start, cropped.kept.stop - 1
            )
            by_row = interpolated_rows(scaled(np.sqrt(variance), factor), wanted, rows)
            across = interpolation_matrix(np.arange(shape[1]), radii).T
            return banded_product(by_row, across, np.empty(shape, by_row.dtype))

        return Solution(
            emissivity,
            sigma,
            lambda: evaluated(parallel_projection(basis), self.scale, at_centers=False),
            fit.strength,
            window=(cropped.rows, slice(basis.radius + 1)),
            misfit=self._misfit(fit),
            is_limited=fit.is_limited,
        )

    def _misfit(self, fit: Fit) -> Misfit:
        variance, kept = fit.problem.variance, self.cropped.kept
        if len(variance[kept]) == len(variance):
            return fit.misfit
        # The rows that continue the frame carry no noise.
        return fit.misfit._replace(
            expected=fit.misfit.expected * float(variance[kept].sum() / variance.sum())
        )

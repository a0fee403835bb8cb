"""Chooses the solver that suits a frame, and lays its solution out on the frame's grid."""

from dataclasses import replace

import numpy as np

from ...numerics.arrays import Array, banded_product, scaled
from ..operators.abel import parallel_projection
from ..operators.basis import at_pixels
from ..optics import Optics
from ..preprocess.prepare import Prepared
from ..settings import Settings
from .coupled import coupled_fit
from .problem import Problem, Solution, problem_of, window_radius
from .recurrence import solve_by_recurrence
from .separable import separable_fit
from .sphere import Sphere


def solve(prepared: Prepared, settings: Settings) -> Solution:
    """Return the emissivity by the chosen method: of a sphere's rings, or of the rows."""
    fold, survey, scale = prepared.fold, prepared.survey, prepared.frame.scale / settings.throughput
    if settings.rows != "height" or prepared.rows == 1 or settings.symmetry != "spherical":
        if settings.method == "recurrence":
            rows = Problem(*prepared.cut(), fold.staggered, prepared.noise.correlation, settings.optics)
            return solve_by_recurrence(rows, scale, settings.pixel_size)
        return _solve_jointly(
            problem_of(prepared, settings), settings, scale, (prepared.rows, fold.radius + 1)
        )

    sphere = Sphere(prepared, settings)
    rings = sphere.problem()
    if settings.method == "recurrence":
        solution = solve_by_recurrence(rings, scale, settings.pixel_size)
    else:
        radius = window_radius(
            prepared, max(survey.radius, int(len(survey.rows) * (settings.aspect or 1) / 2))
        )
        values, variance = rings.values[:, : radius + 1], rings.variance[:, : radius + 1]
        doubt = None if rings.doubt is None else rings.doubt[:, : radius + 1]
        rings = replace(rings, values=values, variance=variance, doubt=doubt)
        solution = _solve_jointly(rings, settings, scale, (1, fold.radius + 1))
    return solution._replace(roundness=sphere.misfit(solution.projection[0] / scale))


def solve_plainly(prepared: Prepared, row: int, settings: Settings) -> Array:
    """Return one row's emissivity, [1, r], for parallel rays. It is only for comparison, and has no error bars."""
    fold, is_joint = prepared.fold, settings.method == "joint"
    radius = window_radius(prepared, prepared.survey.radius) if is_joint else fold.radius
    samples = prepared.cut(slice(row, row + 1), radius + (not fold.staggered))
    problem = Problem(*samples, fold.staggered, prepared.noise.correlation, Optics(None))
    scale = prepared.frame.scale / settings.throughput
    if not is_joint:
        return solve_by_recurrence(problem, scale, settings.pixel_size).emissivity
    fit, profile = separable_fit(problem, None)[0], np.zeros((1, fold.radius + 1), np.float32)
    coefficients = fit.nonnegative() if settings.nonnegative else fit.coefficients
    profile[:, : radius + 1] = coefficients @ at_pixels(fit.modes.basis)
    return scaled(profile.clip(0) if settings.nonnegative else profile, scale / settings.pixel_size)


def _solve_jointly(problem: Problem, settings: Settings, scale: float, shape: tuple[int, int]) -> Solution:
    """The projection comes out times ``scale``, and the emissivity also over the pixel size."""
    fit, is_limited = (coupled_fit if problem.is_coupled else separable_fit)(problem, settings.strength)
    coefficients, basis = fit.nonnegative() if settings.nonnegative else fit.coefficients, fit.modes.basis
    rows = fit.modes.problem.measured_rows
    window = slice(rows.start, rows.stop), slice(basis.radius + 1)

    def evaluated(by_row: Array, matrix: Array) -> Array:
        values = np.zeros(shape, by_row.dtype)
        inside = banded_product(by_row, matrix, values[window])
        if settings.nonnegative:
            np.maximum(inside, 0, out=inside)
        return values

    return Solution(
        evaluated(scaled(fit.by_row(coefficients), scale / settings.pixel_size), at_pixels(basis)),
        evaluated(scaled(fit.by_row(coefficients, means=True), scale), parallel_projection(basis)),
        fit.errors(shape, scale / settings.pixel_size),
        fit.strength,
        window,
        fit.misfit,
        is_limited=is_limited,
    )

"""Restores the light that absorption took from rows that stand alone, so that they can share one operator."""

from dataclasses import replace

import numpy as np

from ..operators.absorbing_rows import absorbing_rows
from ..operators.cosines import cosine_matrix
from .problem import Problem

# What a row's image shows more faintly than this, against a clear plume's broadest shape, is left undetermined.
_FAINTEST = 3e-4


def without_absorption(problem: Problem) -> Problem:
    """Return the problem that the same plume would give if it were transparent."""
    if problem.table is None or problem.table.absorption is None:
        return problem
    rows = absorbing_rows(problem.table, problem.radius)
    images, basis = rows.absorbed.astype(float), rows.basis
    amplitudes = problem.values @ cosine_matrix(problem.radius, problem.staggered, basis.cosines)
    ridge = np.square(_FAINTEST * np.linalg.norm(rows.clear, 2)) * np.eye(basis.size)
    coarse = np.linalg.solve(images @ images.swapaxes(1, 2) + ridge, images @ amplitudes[..., None])[..., 0]
    y = np.arange(problem.values.shape[1]) + problem.staggered / 2
    dimming = rows.dimming(y)
    return replace(
        problem,
        values=((problem.values - rows.remainder(coarse, y)) / dimming).astype(np.float32),
        variance=problem.variance / dimming**2,
        doubt=None if problem.doubt is None else problem.doubt / dimming,
        table=replace(problem.table, absorption=None),
    )

"""Shabanov and Gornushkin's recurrence, their Eq. (a13), and then an Abel inversion, each as one matrix.

With the intensity constant within each pixel, the aperture's blur is a lower-triangular system. Nothing is smoothed.
"""

from functools import partial

import numpy as np
from scipy.fft import dct, idct
from scipy.linalg import solve_triangular

from ...errors import InputError
from ...numerics.arrays import Array, scaled
from ..operators.abel import around_rings, pixel_blur
from ..operators.basis import cosines_at, curvature, to_cosines
from ..operators.cache import operator
from ..optics.apertures import Aperture
from .problem import Errors, Problem, Solution

_MAX_AMPLIFICATION = 1e5

Matrices = tuple[Array, Array]
"""The [sample, r] matrices that give the projection and the emissivity."""


def solve_by_recurrence(problem: Problem, scale: float, pixel_size: float) -> Solution:
    """The projection comes out times ``scale``, and the emissivity also over ``pixel_size``."""
    aperture, radius = problem.optics.aperture, problem.radius
    if problem.angles is None:
        deblur, invert = _row_matrices(aperture, radius, problem.staggered)
    else:
        deblur, invert = _inverses(around_rings(partial(pixel_blur, aperture, radius), problem.angles), False)
    response = invert
    if problem.correlation.share:
        colour = problem.correlation.power(np.linspace(0, np.pi, len(invert)))
        response = idct(dct(invert, axis=0) * np.sqrt(colour, dtype=np.float32)[:, None], axis=0)
    noise = problem.sample_variance @ np.square(response)
    rows, radii = noise.shape
    none = np.broadcast_to(np.float32(0), noise.shape)
    guessed = none if problem.doubt is None else np.square(problem.doubt @ invert)
    return Solution(
        scaled(problem.values @ invert, scale / pixel_size),
        scaled(problem.values @ deblur, scale),
        Errors(noise, guessed, none, np.arange(rows), np.arange(radii), (rows, radii), scale / pixel_size),
    )


@operator
def _row_matrices(aperture: Aperture | None, radius: int, staggered: bool) -> Matrices:
    return _inverses(pixel_blur(aperture, radius, 0.0), staggered)


def _inverses(blur: Array, staggered: bool) -> Matrices:
    size = len(blur)
    samples = np.eye(size)
    if staggered:
        samples = (to_cosines(np.eye(size - 1), True) @ cosines_at(np.arange(size), size - 1, size)).T
    # Forward substitution is the recurrence, run here on every unit frame at once.
    deblur = (
        solve_triangular(blur, samples, lower=True, check_finite=False)
        if blur.diagonal().min() > 1e-9
        else None
    )
    if deblur is None or not np.abs(deblur).max() < _MAX_AMPLIFICATION:
        raise InputError(
            "The recurrence needs an aperture that is open around u = 0, and is unstable for this one. "
            'Use `method="joint"`.'
        )
    return deblur.T.astype(np.float32, order="C"), (_abel_inverse(size) @ deblur).T.astype(
        np.float32, order="C"
    )


def _abel_inverse(size: int) -> Array:
    """Return the Abel inversion, [r, y], for a slope that is linear between pixel edges and 0 beyond the last."""
    edges = np.append(0, np.arange(size) + 0.5)
    r = np.arange(size)[:, None]
    y = np.maximum(edges, r)
    root = np.sqrt(y**2 - r**2)
    # On the axis the first cell's logarithm diverges, but the slope that it multiplies is zero.
    constant, linear = np.diff(np.log(np.maximum(y + root, 1e-9))), np.diff(root)
    rising = (linear - edges[:-1] * constant) / np.diff(edges)
    by_slope = -(rising[:, :-1] + (constant - rising)[:, 1:]) / np.pi
    inverse = -np.diff(by_slope, axis=1, prepend=0, append=0)
    # Differences of pixel means blur the slope by an eighth of its curvature. That matters only beside the axis,
    # and undoing it further out would just add noise.
    return inverse - np.exp(-((r / 3) ** 2)) / 8 * (inverse @ curvature(np.eye(size), staggered=False).T)

"""The solve on a sample for detail that is too fine for one GSVD of the whole window.

Above the surface, a row that loses some rays is much like a fainter row in free space. So the separable modes nearly
fit, and conjugate gradients remove the rest of the difference. They need only products with the true operator, which
is a few row weights times operators that are the same at every height.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.sparse.linalg import LinearOperator, cg

from ...numerics.arrays import Array
from ..operators.basis import Basis, Heights
from ..operators.cache import operator
from ..operators.gsvd import orders, times
from ..operators.planes import Slices, wave_images
from ..optics import Optics, Sample
from .problem import Problem, continued
from .separable import SeparableModes, Spectrum
from .tikhonov import Fit

# Which rays each row sees is held in at most so many terms, down to this share of the first.
_MOST_TERMS, _LEAST_TERM = 4, 0.01
# The iterations end within this share of the noise.
_TOLERANCE, _MOST_ITERATIONS = 0.1, 60


def refined_fit(problem: Problem, strength: float | None) -> tuple[Fit, bool] | None:
    """Return the fit of the rows above the surface, and whether the frame has detail beyond its basis.

    None: this solve does not apply, or does not converge.
    """
    optics = problem.optics
    if optics.sample is None or optics.absorption is not None or (optics.blur and not optics.blur.is_upright):
        return None
    assert problem.aspect is not None
    rows = range(max(problem.first_row, math.ceil(problem.surface / problem.aspect)), problem.rows.stop)
    part, seen = (
        slice(rows.start - problem.first_row, None),
        _seen_share(problem.optics, rows, problem.aspect),
    )
    problem = replace(
        problem,
        values=problem.values[part] / seen,
        variance=problem.variance[part] / seen**2,
        doubt=None if problem.doubt is None else problem.doubt[part] / seen,
        first_row=rows.start,
        open_ends=(False, problem.open_ends[1]),
    )
    spectrum = Spectrum(continued(problem) if problem.open_ends[1] else problem)
    modes = RefinedModes(spectrum, orders(spectrum.basis)[0])
    # Until the sample is allowed for, its edge passes for fine detail. So the first strength is too strong.
    fit = Fit(modes, problem.radius / max(spectrum.cosines_needed, 1) if strength is None else strength)
    if strength is None:
        modes.refine(fit.factors)
        fit = Fit(modes, None)
    return (_RefinedFit(modes, fit.strength), spectrum.is_limited) if modes.refine(fit.factors) else None


class _RefinedFit(Fit):
    modes: "RefinedModes"

    @cached_property
    def coefficients(self) -> Array:
        return self.modes.synthesise(self.modes.solution)


class RefinedModes(SeparableModes):
    """Separable modes whose ``amplitudes`` become those of the ``solution`` in free space, plus its misfit."""

    def __init__(self, spectrum: Spectrum, order: int) -> None:
        super().__init__(spectrum, order)
        assert self.heights is not None
        self._measured, self.solution = self.amplitudes, np.zeros_like(self.amplitudes)
        self._layout = self.problem.optics, self.basis, self.heights._replace(size=spectrum.room)
        self._images = _terms(*self._layout).images

    def refine(self, factors: Array) -> bool:
        """Solve with the true operator C, at the strength of these filter factors f. Return whether it converged.

        For the noise power N, the normal equations are (C' C / N + (1 - f) / (f N)) x = C' a / N. In unknowns
        x / sqrt(f N) their matrix is close to the identity, as C is.
        """
        noise, optics = self.noise.astype(np.float32), self.problem.optics
        scale = np.sqrt(factors * noise)

        def normal(flat: Array) -> Array:
            unknowns = flat.reshape(scale.shape)
            image = self._image(self.synthesise(scale * unknowns), optics)
            return (scale * self._backwards(image / noise) + (1 - factors) * unknowns).ravel()

        unknowns, failure = cg(
            LinearOperator((scale.size,) * 2, normal, dtype=np.float32),
            (scale * self._backwards(self._measured / noise)).ravel(),
            np.divide(self.solution, scale, out=np.zeros_like(scale), where=scale > 0).ravel(),
            rtol=0,
            atol=_TOLERANCE * math.sqrt(factors.sum()),
            maxiter=_MOST_ITERATIONS,
        )
        self.solution = scale * unknowns.reshape(scale.shape)
        left = self._measured - self._image(self.synthesise(self.solution), optics)
        self.amplitudes = self.solution + left
        self._filtered = self.amplitudes * factors
        return not failure

    def imaged(self, coefficients: Array, optics: Optics) -> Array:
        own = self.problem.optics
        image = super().imaged if optics.sample == own.sample else self._image
        return self._filtered + image(coefficients, optics) - image(coefficients, own)

    def _image(self, coefficients: Array, optics: Optics) -> Array:
        extended, to_rows = _along(*self._layout, optics.sample, len(coefficients))
        waves = (extended @ coefficients)[..., None]
        terms = zip(to_rows, self._images, strict=True)
        cosines = np.sum([rows @ (images[: len(waves)] @ waves)[..., 0] for rows, images in terms], axis=0)
        return times(cosines, self._data_vectors)

    def _backwards(self, amplitudes: Array) -> Array:
        """Return the transpose of `synthesise` and then `_image`."""
        extended, to_rows = _along(*self._layout, self.problem.optics.sample, len(amplitudes))
        cosines = times(amplitudes, [block.mT for block in self._data_vectors])
        terms = zip(to_rows, self._images, strict=True)
        waves = np.sum(
            [(rows.T @ cosines)[:, None] @ images[: len(extended)] for rows, images in terms], axis=0
        )
        return self.transposed(extended.T @ waves[:, 0])


class _Terms(NamedTuple):
    """``shares``, [term, bundle], and for each of those and each of the waves its ``images``, [k, cosine, spline].

    ``heights`` are the waves. They reach as far below the surface as a ray does.
    """

    heights: Heights
    shares: Array
    images: tuple[Array, ...]


@operator
def _seen_share(optics: Optics, rows: range, aspect: float) -> Array:
    """Return the share of the aperture's light that clears the sample's edge, [row, 1]."""
    slices, middles = Slices(optics, Basis(1, 1), 1e-9), np.array(rows) * aspect
    seen = slices.light @ slices.visible(middles, np.full(middles.size, aspect)) / slices.light.sum()
    return np.maximum(seen, _LEAST_TERM)[:, None].astype(np.float32)


def _visible(optics: Optics, basis: Basis, heights: Heights) -> tuple[Array, Array]:
    """Return the root of each bundle's light, and that times the part of it that each row sees, [bundle, row]."""
    slices = Slices(optics, basis, heights.wavenumbers[-1] + 1e-9)
    rows = heights._replace(size=round(heights.length / heights.aspect))
    roots = np.sqrt(slices.light)
    return roots, roots[:, None] * slices.visible(rows.nodes, np.full(rows.size, rows.aspect))


def _waves(optics: Optics) -> tuple[np.ufunc, ...]:
    """In focus, the planes before and behind the axis cancel each other's sines."""
    return (np.cos, np.sin) if optics.rays().spread else (np.cos,)


@operator
def _terms(optics: Optics, basis: Basis, heights: Heights) -> _Terms:
    roots, visible = _visible(optics, basis, heights)
    vectors, values, _ = np.linalg.svd(visible, full_matrices=False)
    shares = vectors.T[values > _LEAST_TERM * values[0]][:_MOST_TERMS] / roots
    images = wave_images(optics, basis, heights.wavenumbers[-1])
    more = math.ceil((np.abs(images.rises).max() + optics.spread + 2 * heights.aspect) / heights.spacing)
    depth = more * heights.spacing
    below = Heights(heights.low - depth, heights.length + depth, heights.size + more, heights.aspect)
    parts = np.array_split(below.wavenumbers, 1 + below.size // 32)
    terms = [
        np.concatenate([images.at(k, wave, each) for k in parts])
        for each in shares
        for wave in _waves(optics)
    ]
    return _Terms(below, shares, tuple(terms))


@operator
def _along(
    optics: Optics, basis: Basis, heights: Heights, sample: Sample | None, count: int
) -> tuple[Array, Array]:
    """Return the two matrices along the axis, for ``count`` cosines and a ``sample`` that may be a little off.

    The first, [wave, cosine], continues the plume below the surface as its mirror image. The second,
    [term, cosine, wave], weighs each term's image by row and takes the problem's cosine amplitudes.
    """
    assert sample is not None
    below, shares, _ = _terms(optics, basis, heights)
    below = below._replace(size=math.ceil(below.size * count / heights.size))
    fine = below._replace(size=4 * below.size)
    above = fine.nodes - sample.height
    direct = np.clip(above / fine.spacing + 0.5, 0, 1)
    light = (direct + (1 - direct) * sample.reflectance) * fine.spacing / fine.aspect
    plume = heights._replace(size=count).at(
        np.maximum(sample.height + np.abs(above), heights.low - heights.aspect)
    )
    extended = below.at(fine.nodes).T * light @ plume

    roots, visible = _visible(replace(optics, sample=sample), basis, heights)
    first = round(heights.low / heights.aspect + 0.5)
    rows = range(first, first + visible.shape[1])
    weights = shares * roots @ visible / _seen_share(optics, rows, heights.aspect).T
    turn = np.outer(np.array(rows) * heights.aspect - below.low, below.wavenumbers)
    norms = below.at(np.array(below.low), heights.aspect)
    to_rows = [each[:, None] * wave(-turn) * norms for each in weights for wave in _waves(optics)]
    return extended.astype(np.float32), dct(np.array(to_rows, np.float32), axis=1, norm="ortho")[:, :count]

"""The basis and the operators that a problem's detail calls for."""

import math
from dataclasses import replace

import numpy as np

from ...numerics.noise import Correlation
from ..arrays import Array
from ..operators.cache import operator
from ..operators.gsvd import GSVD, orders, ring_gsvd, row_gsvd, slit_gsvd, table_images, wide_gsvd
from ..operators.splines import Basis
from ..optics import Optics
from .problem import Problem
from .regularisation import rung
from .spectrum import Spectrum

# A tall aperture needs a matrix for each wavenumber. These bound their memory and the time to build them.
MAX_WIDE_KNOTS = 128
MAX_WIDE_ELEMENTS = 256 * 130**2
# Reading those matrices is most of a solve, so they are read only this far beyond the frame's wavenumbers.
_HEADROOM, _ALWAYS_READ = 1.4, 64


class JointModel:
    """A ``basis`` and a ``count`` of wavenumbers, and the operator's GSVD for each order of regulariser.

    A small plume is a large one seen with larger pixels, so a cropped window borrows the whole frame's GSVD. That
    takes amplitudes times ``sharpening``, [cosine], and gives coefficients over ``gain``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, rows = problem, len(problem.values)
        is_capped = problem.is_wide or problem.table is not None
        finest = Basis(problem.radius, min(problem.radius, MAX_WIDE_KNOTS) if is_capped else problem.radius)
        self.spectrum = Spectrum(problem, finest.cosines)
        count, knots = (
            min(rung(self.spectrum.needed[0]), rows),
            min(rung(self.spectrum.needed[1]), problem.radius),
        )
        self.basis = finest._replace(knots=min(knots, finest.knots))
        self.count = self._built = rows if problem.aspect is None else count
        self._step = None if problem.aspect is None else np.pi / (rows * problem.aspect)
        self.is_limited = self.basis.knots < knots
        self._borrowed = self.basis
        if problem.is_wide and problem.table is None and 2 * self.basis.knots <= problem.radius:
            self._borrowed = self.basis._replace(radius=problem.uncropped or problem.radius)
        self._zoom = self._borrowed.radius / problem.radius
        self.sharpening, self.gain = _sharpening(self._borrowed, problem.radius), self._zoom**1.5
        if problem.is_wide:
            self._built = min(count, MAX_WIDE_ELEMENTS // self.basis.size**2)
            self.is_limited |= self._built < count
            self.count = min(max(_ALWAYS_READ, math.ceil(_HEADROOM * self.spectrum.needed[0])), self._built)
        self.gsvds = {order: self._gsvd(order) for order in orders(self.basis)}

    def colours(self, order: int) -> Array | float:
        """Return the noise power of each mode over that of white noise."""
        problem, correlation = self.problem, self.problem.correlation
        white: Array | float = 1.0
        if self._zoom != 1:
            white = _wide_colours(0.0, problem.radius, *self._wide(order))
            # A mode that only fills its place has no data vector.
            white = np.where(white, white, 1)
        if not correlation.share or problem.angles is not None:
            return white
        if problem.is_wide:
            across = _wide_colours(correlation.width, problem.radius, *self._wide(order))
        else:
            across = _colours_across(correlation.width, problem.radius, self.basis, self.gsvds[order])
        blurred = Correlation(correlation.width / (problem.aspect or 1), 1.0)
        along = np.ones(1) if problem.aspect is None else blurred.power(self.spectrum.along[: self.count])
        return (1 - correlation.share) * white + correlation.share * along[:, None] * across + 1e-4

    def images(self, table: Optics) -> Array:
        """Return the amplitudes that each spline would give on another ``table``."""
        images = table_images(replace(table, absorption=None), self.basis, self._step, self._built)
        return images if self._step is None else images[: self.count]

    def _gsvd(self, order: int) -> GSVD:
        problem, basis = self.problem, self.basis
        if problem.angles is not None:
            # Outer rings hold far more pixels than inner ones.
            relative = problem.sample_variance[0] / problem.variance.mean() + 1e-4
            colour = problem.correlation.power(np.pi * np.arange(basis.cosines) / basis.radius)
            return ring_gsvd(problem.aperture, basis, order, problem.angles, (relative, colour))
        if self._step is None:
            return row_gsvd(problem.table or problem.aperture, basis, order)
        if not problem.is_wide:
            return slit_gsvd(problem.aperture, basis, order, self._step * np.arange(self.count))
        gsvd = wide_gsvd(*self._wide(order))
        return gsvd._replace(squared_values=gsvd.squared_values / self._zoom ** (2 * order + 2))

    def _wide(self, order: int) -> tuple[Optics, Basis, int, float, int, int]:
        imaging = Optics(self.problem.aperture) if self.problem.table is None else self.problem.table.imaging
        return imaging, self._borrowed, order, (self._step or 0.0) / self._zoom, self._built, self.count


def _sharpening(basis: Basis, radius: int) -> Array:
    """Return each cosine's contrast in the pixels of ``basis``, over that where ``radius`` pixels span it."""
    half_cycles = np.arange(basis.cosines) / 2
    return (np.sinc(half_cycles / basis.radius) / np.sinc(half_cycles / radius)).astype(np.float32)


def _colours_across(width: float, radius: int, basis: Basis, gsvd: GSVD) -> Array:
    power = Correlation(width, 1.0).power(np.pi * np.arange(basis.cosines) / radius).astype(np.float32)
    power *= np.square(_sharpening(basis, radius))
    return np.einsum("c,...cm,...cm->...m", power, gsvd.data_vectors, gsvd.data_vectors)


@operator
def _wide_colours(
    width: float, radius: int, imaging: Optics, basis: Basis, order: int, step: float, room: int, count: int
) -> Array:
    return _colours_across(width, radius, basis, wide_gsvd(imaging, basis, order, step, room, count))

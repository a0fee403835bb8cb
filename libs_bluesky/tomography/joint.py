"""One regularised solve from pixels to emissivity."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.fft import dct, idct

from .arrays import Array
from .cache import operator
from .folding import to_cosines
from .modes import Modes, ring_modes, row_modes, slit_modes, times, wide_modes
from .problem import Problem
from .selection import likeliest_strength, needed_resolution
from .settings import SLIT_SLOPE
from .splines import Basis, row_image

# A tall aperture needs a matrix for each wavenumber. These bound their memory and the time to build them.
MAX_WIDE_KNOTS = 128
MAX_WIDE_ELEMENTS = 256 * 130**2


class JointFit:
    """A problem's amplitudes in its modes, and the strength that they call for.

    Arrays of amplitudes and coefficients run over wavenumbers if the rows are heights, else over the rows.
    """

    def __init__(self, problem: Problem, strength: float | None) -> None:
        self.problem = problem
        self.spectrum = self.transform(problem.values)
        power = np.square(self.spectrum)
        self.across = np.linspace(0, np.pi, problem.radius + 1)
        self.along = np.pi * np.arange(len(power)) / len(power)

        row_variance = problem.variance.mean(axis=1, dtype=float)
        if problem.aspect is None:
            # One filter for every row keeps line shapes and ratios; the bright rows choose it.
            self._row_weights = power.sum(axis=1, dtype=float) + 1e-300
            self._row_weights /= self._row_weights.sum()
            self._level = float(self._row_weights @ row_variance)
            pooled, rows = (self._row_weights @ power)[None], 1 / np.square(self._row_weights).sum()
            variance = self._row_weights @ problem.variance
        else:
            self._level, pooled, rows = float(row_variance.mean()), power, 1.0
            variance = problem.variance[:: 1 + len(power) // 64]
        independence = rows * float(variance.mean(dtype=float) ** 2 / np.square(variance, dtype=float).mean())
        self.needed = needed_resolution(pooled, self._noise_terms(), independence)
        self.basis, self.count, self.modes = self._choose_modes()

        self.amplitudes = times(self.spectrum[: self.count, : self.basis.cosines], self.modes.patterns)
        self.strength = self._likeliest_strength() if strength is None else strength
        visibility = self.modes.visibility
        # Modes that the aperture hides stay out even when the caller asks for no smoothing.
        self.passed = (visibility / (visibility + self.strength + 1e-22 * visibility.max())).astype(
            np.float32
        )
        self.coefficients = times(self.amplitudes * self.passed, self.modes.causes)

        self.signal_power = float(power.sum(dtype=float))
        unseen = power[: self.count, self.basis.cosines :].sum(dtype=float) + power[self.count :].sum(
            dtype=float
        )
        self._unseen_power, self._row_variance = float(unseen), row_variance

    def transform(self, samples: Array) -> Array:
        """Return cosine amplitudes of folded ``samples``, also along the axis if the rows are heights."""
        amplitudes = to_cosines(samples, self.problem.staggered)
        return (
            amplitudes
            if self.problem.aspect is None
            else dct(amplitudes, axis=0, norm="ortho", overwrite_x=True)
        )

    def respond(self, samples: Array) -> Array:
        """Return the coefficients that the same filter makes of other ``samples``."""
        amplitudes = times(self.transform(samples)[: self.count, : self.basis.cosines], self.modes.patterns)
        return times(amplitudes * self.passed, self.modes.causes)

    def by_row(self, coefficients: Array, at_centers: bool = True) -> Array:
        """Return spline coefficients for each row: at its middle, or as a mean over its height."""
        if self.problem.aspect is None:
            return coefficients
        if at_centers:
            coefficients = coefficients / self.row_response[:, None]
        return idct(coefficients, n=len(self.spectrum), axis=0, norm="ortho")

    def colour(self, across: Array, along: Array | float) -> Array:
        """Return the noise power over that of white noise."""
        aspect = self.problem.aspect
        return self.problem.correlation.power(across, None if aspect is None else along, aspect or 1.0)

    @cached_property
    def row_response(self) -> Array:
        """How much of each wavenumber survives the mean over a row's height."""
        return np.sinc(self.along[: self.count] / (2 * np.pi)).astype(np.float32)

    @cached_property
    def misfit(self) -> tuple[float, float]:
        """The power that the fit leaves in the frame, and what noise alone would leave."""
        kept = self.spectrum[: self.count, : self.basis.cosines]
        residual = kept - times(self.amplitudes * self.passed, self.modes.patterns.swapaxes(-1, -2))
        per_level = self._row_variance.sum() / self._level if self.problem.aspect is None else 1
        everything = sum(along.sum() * across.sum() for along, across in self._noise_terms())
        absorbed = (self._mode_noise * self.passed).sum()
        expected = max(everything - absorbed, 0.1 * everything) * per_level
        return float(np.square(residual, dtype=float).sum()) + self._unseen_power, float(expected)

    @property
    def is_limited(self) -> bool:
        """Whether the data hold detail that the bounds on a tall aperture's operator leave out."""
        count, knots = self.needed
        return self.basis.knots < min(knots, self.basis.radius) or self.count < min(count, len(self.spectrum))

    def _noise_terms(self) -> tuple[tuple[Array, Array], ...]:
        """Return the noise power of the spectrum as a sum of outer products."""
        correlation, aspect = self.problem.correlation, self.problem.aspect
        if aspect is None:
            return ((np.array([self._level]), correlation.power(self.across)),)
        white = np.full(self.along.size, self._level * (1 - correlation.share)), np.ones(self.across.size)
        blurred = replace(correlation, share=1.0)
        along = replace(blurred, width=blurred.width / aspect).power(self.along)
        return white, (self._level * correlation.share * along, blurred.power(self.across))

    def _choose_modes(self) -> tuple[Basis, int, Modes]:
        problem, (count, knots) = self.problem, self.needed
        aperture, rows = problem.aperture, len(self.spectrum)
        basis, count = Basis(problem.radius, min(knots, problem.radius)), min(count, rows)
        if problem.aspect is None:
            if problem.angles is None or aperture is None:
                return basis, rows, row_modes(aperture, basis)
            return basis, rows, ring_modes(aperture, basis, problem.angles)
        step = np.pi / (rows * problem.aspect)
        if aperture is None or aperture.chords.axial_slope <= SLIT_SLOPE:
            return basis, count, slit_modes(aperture, basis, step * np.arange(count))
        basis = basis._replace(knots=min(basis.knots, MAX_WIDE_KNOTS))
        count = min(count, MAX_WIDE_ELEMENTS // basis.size**2)
        return basis, count, wide_modes(aperture, basis, step, count)

    @cached_property
    def _mode_noise(self) -> Array:
        """The noise power of each mode, [wavenumber or 1, mode]."""
        cosines, patterns = self.basis.cosines, self.modes.patterns
        if not self.problem.correlation.share:
            return np.full(
                (1 if self.problem.aspect is None else self.count, patterns.shape[-1]), self._level
            )
        power = sum(np.outer(along[: self.count], across[:cosines]) for along, across in self._noise_terms())
        return (
            times((power / self._level).astype(np.float32), np.square(patterns)).astype(float) * self._level
        )

    def _likeliest_strength(self) -> float:
        power = np.square(self.amplitudes, dtype=float)
        if self.problem.aspect is None:
            power = (self._row_weights @ power)[None]
        noise = self._mode_noise + 1e-4 * self._level
        return likeliest_strength(power, noise, np.broadcast_to(self.modes.visibility, power.shape))


@operator
def parallel_projection(basis: Basis) -> Array:
    """Return each spline's parallel-ray intensity as pixel means, [spline, pixel]."""
    return row_image(None, basis, 0.0).T.astype(np.float32, order="C")

"""The modes of optics that are the same at every height: one radial GSVD for each wavenumber along the axis.

Rows that stand alone, and the rings of a sphere, are the case of a single GSVD.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.fft import dct

from ...numerics.arrays import Array, block_centers, block_means, block_sizes, interpolated_rows
from ...numerics.noise import Correlation
from ..operators.basis import Basis, Heights, at_pixels, cosine_matrix, first_cosines
from ..operators.cache import operator
from ..operators.gsvd import BLOCK, GSVD, orders, ring_gsvd, row_gsvd, slit_gsvd, times, wide_gsvd
from ..operators.planes import spline_images
from ..optics import Optics
from .problem import Misfit, Problem
from .tikhonov import Fit

# A tall aperture needs a matrix for each wavenumber. These bound their memory and the time to build them.
MAX_WIDE_KNOTS = 128
MAX_WIDE_ELEMENTS = 256 * 130**2
# Reading those matrices is most of a solve, so they are read only this far beyond the frame's wavenumbers.
_HEADROOM, _ALWAYS_READ = 1.4, 64
_FEWEST = 16
# Splines follow a wave closely up to this part of their Nyquist wavenumber.
_FAITHFUL = 0.6
# Up to this part they do well enough to be preferred to a basis that is too fine for the smoother prior. That halves
# the error on benchmarks/growing_shell.py.
_NEARLY_FAITHFUL = 0.85
# The wavenumbers fall into so many groups of equal noise, each of which spreads it as its middle one does.
_GROUPS = 3
# A plume that needs more knots than this has sharp features. They fill little of it, so that its average roughness
# would smooth them too much. The factor on the weight is from benchmarks/growing_shell.py.
_SHARP_KNOTS, _UNDER_SMOOTHING = 64, 0.25
# The smoother prior claims that no fine detail hides in the noise. Unless it lowers an image's cost by this much, the
# error bars allow for the rougher one too. Otherwise a faint plume could lose its hollow with small error bars
# (benchmarks/faint_shots.py).
_SMOOTH_EVIDENCE = 50.0


def separable_fit(problem: Problem, strength: float | None) -> tuple[Fit, bool]:
    """Return the fit with the likelier order of regulariser, and whether the frame has detail beyond its basis."""
    spectrum = Spectrum(problem)
    fits = [Fit(SeparableModes(spectrum, order), strength) for order in orders(spectrum.basis)]
    rough, best = fits[0], min(fits, key=lambda fit: fit.cost)
    if best is not rough and problem.aspect is not None and rough.cost - best.cost < _SMOOTH_EVIDENCE:
        best.rival = rough
    return best, spectrum.is_limited


class Spectrum:
    """A problem's cosine amplitudes, and the basis that holds all of them that stand above the noise.

    Attributes
    ----------
    amplitudes
        [wavenumber or lone row, cosine]: those that the ``basis`` can image. ``leftover`` is the misfit of the rest.
    cosines_needed, room
        How many cosines across stand above the noise, and how many wavenumbers the operator is laid out for.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, rows, radius = problem, len(problem.values), problem.radius
        finest = Basis(
            radius, radius if problem.is_ideal and not problem.is_wide else min(radius, MAX_WIDE_KNOTS)
        )
        amplitudes, beyond = first_cosines(problem.values, problem.staggered, finest.cosines)
        if problem.aspect is not None:
            amplitudes = dct(amplitudes, axis=0, norm="ortho", overwrite_x=True)
        power = problem.pooled(np.square(amplitudes))
        along, across = _noise_spectrum(problem.correlation, rows, radius, problem.aspect)
        waves, cosines = above_noise(problem, power)
        self.cosines_needed, knots = cosines, min(_basis_size(cosines), radius)
        if cosines <= _NEARLY_FAITHFUL * _SHARP_KNOTS:
            knots = min(knots, _SHARP_KNOTS)
        self.basis, self.is_limited = Basis(radius, min(knots, finest.knots)), knots > finest.knots
        count = self.room = rows if problem.aspect is None else min(_basis_size(waves), rows)
        if problem.is_wide:
            self.room = min(count, MAX_WIDE_ELEMENTS // self.basis.size**2)
            self.is_limited |= self.room < count
            count = min(max(_ALWAYS_READ, BLOCK * math.ceil(_HEADROOM * waves / BLOCK)), self.room)

        cosines, finer = self.basis.cosines, float(problem.pooled(beyond).sum())
        self.amplitudes = amplitudes[:count, :cosines]
        left = float(power[:count, cosines:].sum() + power[count:].sum()) + finer
        expected = along[:, :count].sum(1) @ across[:, cosines:].sum(1) + along[:, count:].sum(
            1
        ) @ across.sum(1)
        self.leftover = Misfit(
            left, problem.level * float(expected), float(power.sum()) + finer, len(power) * (radius + 1)
        )


class SeparableModes:
    """`Modes` whose amplitudes are [wavenumber or lone row, mode].

    Through an ideal lens a small plume is a large one seen with larger pixels. So a cropped window borrows the
    whole frame's GSVD, which spares a growing plume most builds (benchmarks/reconstruction_speed.py).
    """

    mismatch: Array | float = 0.0

    def __init__(self, spectrum: Spectrum, order: int) -> None:
        self.problem = problem = spectrum.problem
        self.basis = lent = basis = spectrum.basis
        self.order, self.leftover = order, spectrum.leftover
        self.weight_factor = _UNDER_SMOOTHING if basis.knots > _SHARP_KNOTS else 1.0
        self._count, self._room, rows = len(spectrum.amplitudes), spectrum.room, len(problem.values)
        if problem.is_wide and problem.optics.is_ideal and 2 * basis.knots <= basis.radius:
            lent = basis._replace(radius=problem.uncropped or basis.radius)
        zoom, self._sharpening = lent.radius / basis.radius, _sharpening(lent, basis.radius)
        self.heights, self._step, self._along = None, None, np.zeros(1)
        if (aspect := problem.aspect) is not None:
            self.heights = Heights((problem.first_row - 0.5) * aspect, rows * aspect, self._count, aspect)
            self._step, self._along = np.pi / self.heights.length, self.heights.wavenumbers * aspect
        # A pixel is a mean over its row's height, and the coefficients are those of the emissivity at a point.
        self._row_response = np.sinc(self._along / (2 * np.pi))[:, None].astype(np.float32)
        self._gain = np.float32(zoom**1.5) / self._row_response

        # One division of whole numbers, so that all windows of one shape get exactly the same step.
        step = np.pi / (aspect or 1) * (basis.radius / (lent.radius * rows))
        wide = problem.optics, lent, order, step, self._room, self._count
        gsvds = wide_gsvd(*wide) if problem.is_wide else [self._shared_gsvd()]
        self._data_vectors, self._solution_vectors, values, self._norms = zip(*gsvds, strict=True)
        self.squared_values = np.vstack(values) / zoom ** (2 * order + 2)
        self.amplitudes = self._in_modes(spectrum.amplitudes)

        def across(width: float) -> Array:
            if problem.is_wide:
                return _wide_colours(width, basis.radius, *wide)
            return _colours(width, basis.radius, basis, gsvds)

        # Rings are already weighted by their noise's colour.
        correlation = problem.correlation if problem.angles is None else Correlation()
        colour = np.ones(self.squared_values.shape) if zoom == 1 else across(0.0)
        if share := correlation.share:
            along = (
                1
                if aspect is None
                else Correlation(correlation.width / aspect, 1).power(self._along[:, None])
            )
            colour = (1 - share) * colour + share * along * across(correlation.width) + 1e-4
        self.noise = problem.level * colour + problem.model_noise

    def _shared_gsvd(self) -> GSVD:
        problem, basis = self.problem, self.basis
        if problem.angles is not None:
            # Outer rings hold far more pixels than inner ones.
            relative = problem.sample_variance[0] / problem.level + 1e-4
            colour = problem.correlation.power(np.pi * np.arange(basis.cosines) / basis.radius)
            return ring_gsvd(problem.optics, basis, self.order, problem.angles, (relative, colour))
        if self.heights is None:
            return row_gsvd(problem.optics, basis, self.order)
        return slit_gsvd(problem.optics, basis, self.order, self.heights.wavenumbers)

    def _in_modes(self, cosines: Array) -> Array:
        return times(cosines * self._sharpening, self._data_vectors)

    def analyse(self, samples: Array) -> Array:
        cosines = samples @ cosine_matrix(self.basis.radius, self.problem.staggered, self.basis.cosines)
        return self._in_modes(
            cosines if self.heights is None else dct(cosines, axis=0, norm="ortho")[: self._count]
        )

    def synthesise(self, amplitudes: Array) -> Array:
        return times(amplitudes * self._gain, self._solution_vectors)

    def transposed(self, coefficients: Array) -> Array:
        return times(coefficients, [block.mT for block in self._solution_vectors]) * self._gain

    def imaged(self, coefficients: Array, optics: Optics) -> Array:
        images = spline_images(optics, self.basis, self._step, self._room)
        images = images if self.heights is None else images[: self._count]
        return self._in_modes((images @ (coefficients * self._row_response)[..., None])[..., 0])

    def propagated(self, factors: Array, rows: Array, radii: Array) -> tuple[Array, Array]:
        """Take each row's noise from the variance along that row, since the filter mixes only nearby rows."""
        problem, splines = self.problem, at_pixels(self.basis)[:, radii]
        # The response to noise swings between one knot and the next.
        height, stride = max(1, len(problem.values) // len(rows)), max(1, round(self.basis.spacing / 2))
        stride = min(stride, max(radii[1], 2))
        samples = block_means(problem.variance, height, stride)
        samples = interpolated_rows(
            samples, rows - problem.first_row, block_centers(len(problem.values), height)
        )
        if not problem.staggered:
            # A sample on the axis is one pixel, and not the mean of two.
            samples[:, 0] *= 1 + 1 / stride
        sampling = cosine_matrix(problem.radius, problem.staggered, self.basis.cosines)
        samples *= block_sizes(len(sampling), stride)
        sampling = sampling[block_centers(len(sampling), stride).astype(int)] * self._sharpening
        across = np.pi * np.arange(self.basis.cosines) / problem.radius
        gain = np.zeros((len(sampling), radii.size), np.float32)
        for wave, weight in self._noise_groups(factors):
            along = None if self.heights is None else self._along[wave]
            colour = np.sqrt(
                problem.correlation.power(across, along, problem.aspect or 1.0), dtype=np.float32
            )
            data, solution = (
                each[0] if each[0].ndim == 2 else each[wave // BLOCK][wave % BLOCK]
                for each in (self._data_vectors, self._solution_vectors)
            )
            passed = factors[wave] > 0.003 * factors[wave].max()
            filtered = colour[:, None] * data[:, passed] * (factors[wave, passed] * self._gain[wave])
            gain += np.float32(weight) * np.square(sampling @ (filtered @ (solution[passed] @ splines)))
        variance = samples @ gain
        return variance, np.zeros_like(variance)

    def _noise_groups(self, factors: Array) -> list[tuple[int, float]]:
        """Return the middle wavenumber of each group, and how many times its own noise the group holds in a row."""
        if self.heights is None:
            return [(0, 1.0)]
        own = (np.square(factors * self._gain) * self.noise * np.vstack(self._norms)).sum(axis=1) + 1e-300
        total = np.cumsum(own)
        waves = np.searchsorted(total, (np.arange(_GROUPS) + 0.5) / _GROUPS * total[-1])
        return [(wave, total[-1] / _GROUPS / own[wave] / len(self.problem.values)) for wave in waves]


@lru_cache(maxsize=64)
def _noise_spectrum(
    correlation: Correlation, rows: int, radius: int, aspect: float | None
) -> tuple[Array, Array]:
    """Return [term, wavenumber] and [term, cosine], whose outer products sum to the power of unit noise."""
    across, blurred = np.linspace(0, np.pi, radius + 1), replace(correlation, share=1.0)
    if aspect is None:
        return np.ones((1, 1)), correlation.power(across)[None]
    along = replace(blurred, width=blurred.width / aspect).power(np.pi * np.arange(rows) / rows)
    shares = np.array([np.full(rows, 1 - correlation.share), correlation.share * along])
    return shares, np.array([np.ones(across.size), blurred.power(across)])


@lru_cache(maxsize=64)
def _tiles(length: int) -> tuple[Array, Array]:
    """Return the borders of the tiles along one side of a spectrum, and [place, tile] to sum over them."""
    starts = np.append(0, np.rint(_FAITHFUL * _FEWEST * 2 ** (np.arange(-4, 30) / 2) - 0.5).astype(int))
    borders = np.append(starts[starts < max(1, length - 1)], length)
    return borders, np.eye(borders.size - 1, dtype=np.float32).repeat(np.diff(borders), axis=0)


def above_noise(problem: Problem, power: Array) -> tuple[int, int]:
    """Return how many wavenumbers and cosines hold every tile of ``power`` that stands 5 sigma above the noise."""
    variance, weights = problem.coarse[1], problem.row_weights
    # Uneven noise makes neighbouring amplitudes depend on each other.
    independence = (
        variance.mean() ** 2 / np.square(variance).mean() / (1 if weights is None else weights @ weights)
    )
    (rows, down), (columns, sideways) = map(_tiles, power.shape)
    along, across = _noise_spectrum(problem.correlation, len(power), problem.radius, problem.aspect)
    expected = problem.level * (along @ down).T @ (across[:, : len(sideways)] @ sideways)
    count = np.outer(np.diff(rows), np.diff(columns)) * independence
    # The measured noise may itself be 30 % low.
    row, column = np.nonzero(
        down.T @ power @ sideways > expected * (1.3 + 5 * np.sqrt(2 / count) + 8 / count)
    )
    return int(rows[1:][row].max(initial=0)), int(columns[1:][column].max(initial=0))


def _basis_size(cosines: int) -> int:
    """Round the number of basis functions for so many ``cosines`` up to a power of two, so frames share operators."""
    return _FEWEST * 2 ** max(0, math.ceil(math.log2(max(cosines, 1) / (_FAITHFUL * _FEWEST)) - 1e-9))


@lru_cache(maxsize=64)
def _sharpening(basis: Basis, radius: int) -> Array:
    """Return each cosine's contrast in the pixels of ``basis``, over that where ``radius`` pixels span it."""
    half_cycles = np.arange(basis.cosines) / 2
    return (np.sinc(half_cycles / basis.radius) / np.sinc(half_cycles / radius)).astype(np.float32)


def _colours(width: float, radius: int, basis: Basis, gsvds: list[GSVD]) -> Array:
    """Return the power in each mode of unit noise that a Gaussian of ``width`` has spread along the rows."""
    power = Correlation(width, 1.0).power(np.pi * np.arange(basis.cosines) / radius).astype(np.float32)
    power *= np.square(_sharpening(basis, radius))
    return np.vstack([power @ np.square(gsvd.data_vectors) for gsvd in gsvds])


@operator
def _wide_colours(
    width: float, radius: int, optics: Optics, basis: Basis, order: int, step: float, room: int, count: int
) -> Array:
    return _colours(width, radius, basis, wide_gsvd(optics, basis, order, step, room, count))

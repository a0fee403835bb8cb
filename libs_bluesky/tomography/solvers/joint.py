"""One regularised solve from pixels to emissivity."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from ..arrays import Array, block_centers
from ..operators.cosines import cosine_matrix
from ..operators.gsvd import GSVD, orders, times
from ..optics import Optics
from ..result import Misfit
from .fit import Variance
from .model import JointModel
from .problem import Problem
from .regularisation import marginal_likelihood_parameter, noise_share, wiener_filter
from .uncertainty import joint_variance

# Sharp features fill little of a plume, so its average roughness would smooth them too much.
_SHARP_FEATURES = 0.25


class _Candidate(NamedTuple):
    cost: float
    order: int
    weight: float
    gsvd: GSVD
    amplitudes: Array
    colour: Array | float
    noise: Array


class JointFit:
    """A `Fit`: a problem's amplitudes in the GSVD's modes, filtered at the strength that they call for.

    ``coefficients`` run over what the spectrum's amplitudes do, and then over splines.
    """

    def __init__(self, problem: Problem, strength: float | None) -> None:
        model = JointModel(problem)
        self.problem, self.spectrum, self._model = problem, model.spectrum, model
        self.basis, self.count, self.is_limited = model.basis, model.count, model.is_limited
        self._best = min(self._candidate(model, order, strength) for order in model.gsvds)
        _, order, weight, self.gsvd, self.amplitudes, self.colour, noise = self._best
        self.strength = weight ** (1 / (2 * order + 1)) if strength is None else strength
        # A blur that is undone took the fine noise away with the fine detail, so the filter can pass more of both.
        colour = 1.0 if problem.table is None else noise / noise.flat[0]
        self.filter_factors = wiener_filter(self.gsvd.squared_values, weight * colour)
        self.sharpening, self.gains = model.sharpening, self.filter_factors * np.float32(model.gain)
        # Both at once, since the time goes into reading the matrices.
        passed = self.amplitudes * self.gains
        both = np.stack([passed, passed * (1 - self.filter_factors)], axis=1)
        self.coefficients, self.removed = times(both, self.gsvd.solution_vectors).swapaxes(0, 1)

    def respond(self, samples: Array) -> Array:
        """Return the coefficients that the same filter makes of other ``samples``."""
        cosines = cosine_matrix(self.problem.radius, self.problem.staggered, self.basis.cosines)
        touched = samples.any(axis=1)
        amplitudes = np.zeros((len(samples), self.basis.cosines), np.float32)
        amplitudes[touched] = samples[touched] @ cosines
        if self.problem.aspect is not None:
            amplitudes = dct(amplitudes, axis=0, norm="ortho")
        return self._filtered(times(amplitudes[: self.count] * self.sharpening, self.gsvd.data_vectors))

    def change_with(self, table: Optics) -> Array:
        images = self._model.images(table)
        amplitudes = times(times(self.coefficients, images), self.gsvd.data_vectors)
        return self._filtered(amplitudes - self.amplitudes * self.filter_factors)

    def variance(self, shifts: Sequence[Array]) -> Variance:
        return joint_variance(self, shifts)

    def at_nodes(self, coefficients: Array) -> Array:
        if self.problem.aspect is None:
            return coefficients
        return idct(coefficients, n=min(len(self.problem.values), 2 * self.count), axis=0, norm="ortho")

    def pushed(self, forces: Array) -> Array:
        waves = forces if self.problem.aspect is None else dct(forces, axis=0, norm="ortho")[: self.count]
        return self._filtered(times(waves, self.gsvd.solution_vectors.swapaxes(-1, -2)))

    @property
    def node_variance(self) -> Array:
        squares = times(np.atleast_2d(self.gains), np.square(self.gsvd.solution_vectors))
        return np.atleast_2d(squares).mean(axis=0)

    def _filtered(self, amplitudes: Array) -> Array:
        return times(amplitudes * self.gains, self.gsvd.solution_vectors)

    def by_row(self, coefficients: Array, at_centers: bool = True) -> Array:
        if self.problem.aspect is None:
            return coefficients
        if at_centers:
            coefficients = coefficients / self.row_response[:, None]
        return idct(coefficients, n=len(self.problem.values), axis=0, norm="ortho")

    def by_band(self, coefficients: Array, height: int) -> Array:
        """Return `by_row` as means over bands of ``height`` rows."""
        if self.problem.aspect is None or height == 1:
            return self.by_row(coefficients)
        rows, along = len(self.problem.values), self.spectrum.along[: self.count]
        weights = (
            np.sinc(along * height / (2 * np.pi)) / self.row_response**2 * np.sqrt((1 + (along > 0)) / rows)
        )
        waves = np.cos(np.multiply.outer(block_centers(rows, height) + 0.5, along, dtype=np.float32))
        return waves * weights.astype(np.float32) @ coefficients

    @cached_property
    def row_response(self) -> Array:
        """How much of each wavenumber survives the mean over a row's height."""
        return np.sinc(self.spectrum.along[: self.count] / (2 * np.pi)).astype(np.float32)

    @cached_property
    def misfit(self) -> Misfit:
        spectrum = self.spectrum
        power = spectrum.pooled(spectrum.power)
        left = (
            float(power[: self.count, self.basis.cosines :].sum() + power[self.count :].sum())
            + spectrum.beyond
        )
        stopped = (1 - self.filter_factors) * (self.gsvd.squared_norms > 0)
        left += spectrum.pooled(np.square(self.amplitudes * stopped)).sum()
        expected = (self._best.noise * stopped).sum()
        expected += sum(
            along[: self.count].sum() * across[self.basis.cosines :].sum()
            + along[self.count :].sum() * across.sum()
            for along, across in spectrum.noise
        )
        # A fit that passes nearly everything leaves too little to judge by.
        spare = 8 * spectrum.level
        signal, samples = float(power.sum()) + spectrum.beyond + 1e-300, len(power) * spectrum.across.size
        return Misfit(float(left + spare), float(expected + spare), signal, samples)

    def _candidate(self, model: JointModel, order: int, strength: float | None) -> _Candidate:
        spectrum, gsvd, colour = self.spectrum, model.gsvds[order], model.colours(order)
        amplitudes = times(
            spectrum.amplitudes[: self.count, : self.basis.cosines] * model.sharpening, gsvd.data_vectors
        )
        power = spectrum.pooled(np.square(amplitudes, dtype=float))
        noise = np.broadcast_to(spectrum.level * colour + self.problem.model_noise, power.shape)
        share = noise_share(*spectrum.coarse) if self.problem.angles is None else 1.0
        if orders(self.basis) == (2,):
            share *= _SHARP_FEATURES
        given = None if strength is None else strength ** (2 * order + 1) / share
        weight, cost = marginal_likelihood_parameter(
            power, noise, np.broadcast_to(gsvd.squared_values, power.shape), given
        )
        return _Candidate(cost, order, weight * share, gsvd, amplitudes, colour, noise)

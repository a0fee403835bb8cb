"""Judges fits by their residuals: the errors of the parameters, and whether the profiles fit at all.

A least-squares fit with the Jacobian J, in units of each pixel's sigma, has the covariance
``(J J')^-1 J C J' (J J')^-1`` if the noise has the covariance C. The size and the correlation of the noise are
measured from the residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d

from ..numerics.arrays import Array, Mask
from ..numerics.noise import Correlation, fit_correlation, fit_variance_law
from .selection import LineModel
from .thresholds import DETECTED, GROSS, HINT
from .voigt import HEIGHT, Fit, Model

# Shot noise that is measured from a misfit would excuse that misfit. So it may exceed the median only this far.
_MOST_SHOT_NOISE = 10


@dataclass(frozen=True)
class StretchFit:
    """The fit of a ``chosen`` model to many spectra. ``model`` is that model on the binned pixels."""

    chosen: LineModel
    model: Model
    binning: int
    fit: Fit
    weights: Array

    @cached_property
    def centers(self) -> Array:
        return self.model.line_centers(self.fit.parameters)

    @cached_property
    def widths(self) -> Array:
        return self.model.full_widths(self.fit.parameters)

    @cached_property
    def at_bound(self) -> Mask:
        return self.chosen.at_bound(self.fit.parameters)

    @cached_property
    def signal(self) -> Array:
        """The lines without the continuum, [spectrum, pixel], in units of sigma."""
        return (self.fit.parameters[:, None, self.model.areas] @ self.fit.jacobian[:, self.model.areas])[:, 0]

    @property
    def valid(self) -> Mask:
        """Whether the fit converged with the line in its place, and whole."""
        ends = self.model.wavelengths[[0, -1]]
        whole = np.minimum(self.centers - ends[0], ends[1] - self.centers) > self.widths
        return whole & ~self.at_bound & self.fit.converged[:, None]


def errors_and_misfits(parts: Sequence[StretchFit], stated: bool) -> list[tuple[Array, Array]]:
    """Return each part's covariance, and the `_misfits` of its lines.

    ``stated``: the weights come from real sigmas. Parts with the same binning share one estimate of the noise.
    """
    found = {}
    for binning in {part.binning for part in parts}:
        alike = [part for part in parts if part.binning == binning]
        residual, signal = np.hstack([a.fit.residual for a in alike]), np.hstack([a.signal for a in alike])
        valid, ends = (
            np.hstack([a.weights > 0 for a in alike]),
            np.cumsum([a.weights.shape[1] for a in alike]),
        )
        # The noise of spectra that hold light differs from that of the dark ones.
        light = np.square(signal).sum(axis=1)
        bright = light >= min(4 * DETECTED**2, np.sort(light)[len(light) // 2])
        correlation = fit_correlation(residual[bright], valid[bright].sum())
        # With stated sigmas the brightest spectrum stands for all, which is much quicker.
        some = [int(np.argmax(light))] if stated else slice(None)
        freedom = np.hstack([_freedom(part.fit, some, correlation) for part in alike]) * valid
        squares = np.square(residual)
        variance = squares if stated else fit_variance_law(signal, squares, freedom)(signal) + 1e-6
        pooled = squares[bright].sum() / (freedom[bright].sum() + 1e-300)
        for part, end in zip(alike, ends, strict=True):
            own = slice(end - part.weights.shape[1], end)
            if stated:
                noise, allowed = _inflation(squares[:, own], freedom[:, own], pooled, correlation), np.ones(1)
            else:
                noise = variance[:, own]
                allowed = np.minimum(noise, _MOST_SHOT_NOISE * np.median(noise, axis=1, keepdims=True))
            if correlation.share or not stated:
                sigma = np.sqrt(noise)[:, None]
                covariance = part.fit.covariance(_correlated(part.fit.jacobian * sigma, correlation) * sigma)
            else:
                covariance = part.fit.covariance() * noise[:, None]
            found[id(part)] = covariance, _misfits(part, allowed)
    return [found[id(part)] for part in parts]


def _correlated(values: Array, correlation: Correlation) -> Array:
    """Return ``values`` times the correlation matrix, along the last axis."""
    return convolve1d(values, correlation.kernel, mode="constant") if correlation.share else values


def _freedom(fit: Fit, some: list[int] | slice, correlation: Correlation) -> Array:
    """Return the share of each pixel's noise variance that stays in its residual. At a narrow peak it is small.

    It is the diagonal of ``(1 - H) C (1 - H)'``, with the hat matrix H and the correlation matrix C.
    """
    jacobian = fit.jacobian[some]
    solved, correlated = fit.covariance()[some] @ jacobian, _correlated(jacobian, correlation)
    return np.clip(1 - (solved * (2 * correlated - correlated @ jacobian.mT @ solved)).sum(axis=1), 0.02, 1)


def _inflation(squares: Array, freedom: Array, pooled: float, correlation: Correlation) -> Array:
    """Return the variance over the stated one, [spectrum, 1]. Residuals can raise it, but never lower it.

    A spectrum has its own reduced chi-squared if that is beyond chance, and otherwise the ``pooled`` one of all.
    """
    count = np.maximum(freedom.sum(axis=1, keepdims=True), 1)
    own = squares.sum(axis=1, keepdims=True) / count
    chance = 1 + HINT * np.sqrt(2 * correlation.kernel.sum() / count)
    return np.where(own > chance, own, np.minimum(max(pooled, 1), chance))


def _misfits(part: StretchFit, variance: Array) -> Array:
    """Return, [spectrum, line], the rms misfit across each line beyond the noise, as a share of its height."""
    near = np.abs(part.model.wavelengths - part.centers[..., None]) < 1.5 * part.widths[..., None]
    across = (near & (part.weights > 0)[:, None]).astype(float)
    chance = 1 + GROSS * np.sqrt(2 / np.maximum(across.sum(axis=2), 1))
    terms = np.stack(np.broadcast_arrays(np.square(part.fit.residual), variance, np.square(part.weights)), -1)
    squares, noise, weight = np.moveaxis(across @ terms, -1, 0)
    whole = np.square(HEIGHT * part.model.line_areas(part.fit.parameters) / part.widths) * weight
    return np.sqrt(np.maximum(squares - chance * noise, 0) / (whole + 1e-100))

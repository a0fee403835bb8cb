"""Least-squares fits of overlapping Voigt profiles on a continuum, to many spectra at once.

A Voigt profile of unit area is ``Re w(z) / (sigma sqrt(2 pi))``, where w is the Faddeeva function,
``z = (x - centre + i gamma) / (sigma sqrt(2))``, gamma is the Lorentzian's half width, and sigma is the Gaussian's
standard deviation. All widths outside `Model.shape` are full widths at half maximum.

SciPy's optimisers take one spectrum at a time. A frame has hundreds, so the Gauss-Newton steps are written here.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import wofz

from ..numerics.arrays import Array, Mask

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
HEIGHT = 0.8
"""A peak's height times its full width, over its area: between a Lorentzian's 0.64 and a Gaussian's 0.94."""

_ITERATIONS = 25
# A step is the last if it lowers chi-squared by less than this, or changes lines by a slight share.
_CONVERGED = 1.0
_SLIGHT = 0.02
# No step changes a line's width or place by more than this share of its width.
_LONGEST = 0.6
# From this size of z, a continued fraction stands for the Faddeeva function.
_FAR = 4.5


def full_width(lorentzian: Array, gaussian: Array | float) -> Array:
    """Return a Voigt profile's full width at half maximum.

    This is the approximation of Olivero and Longbothum (1977). It holds for any ratio of the two widths.
    """
    return 0.5346 * lorentzian + np.sqrt(0.2166 * lorentzian**2 + np.square(gaussian))


def lorentzian_width(full: Array, gaussian: Array | float) -> Array:
    """Return roughly the Lorentzian part of a Voigt profile's width."""
    return np.maximum(full - gaussian**2 / full, 0)


def humped_width(lorentzian: Array, split: Array) -> Array:
    """Return the full width at half maximum of two equal Lorentzians whose centres are ``±sqrt(split)``."""
    total = split + lorentzian**2 / 4
    top = np.maximum(2 * np.sqrt(split * total) - total, 0)
    half = (top + total) / (np.square(top + total) - 4 * split * top + 1e-30) / 2
    middle = 2 * split - total + 0.5 / half
    return 2 * np.sqrt(middle + np.sqrt(np.abs(middle**2 - total**2 + total / half)))


@dataclass(frozen=True)
class Model:
    """Lines over one stretch of spectrum.

    The parameters are each multiplet's area, the continuum's terms, each blend's Lorentzian full width, each
    blend's shift, the square of half the distance between humps if a line has two, and the Gaussian full
    width that all share.

    Attributes
    ----------
    shares
        Each line's share of each multiplet's area, [line, multiplet]. A line on its own is a multiplet of one.
    blends
        The blend of each line, counted from 0. A line on its own is a blend of one.
    blur
        Further Gaussian full width, which stands for the binning of pixels.
    terms
        Of the continuum's polynomial: 2 for a straight line.
    humped
        The line, if any, that is two equal humps.
    """

    wavelengths: Array
    centers: Array
    shares: Array
    blends: Array
    blur: float = 0.0
    terms: int = 2
    humped: int | None = None

    @cached_property
    def areas(self) -> slice:
        return slice(0, self.shares.shape[1])

    @cached_property
    def linear(self) -> slice:
        return slice(0, self.areas.stop + self.terms)

    @cached_property
    def widths(self) -> slice:
        return slice(self.linear.stop, self.linear.stop + int(self.blends.max()) + 1)

    @cached_property
    def shifts(self) -> slice:
        return slice(self.widths.stop, 2 * self.widths.stop - self.widths.start)

    @cached_property
    def size(self) -> int:
        return self.shifts.stop + 1 + (self.humped is not None)

    @cached_property
    def _members(self) -> Mask:
        return self.blends == np.arange(self.blends.max() + 1)[:, None]

    @cached_property
    def continuum(self) -> Array:
        return continuum_terms(self.wavelengths, self.terms)

    def line_areas(self, parameters: Array) -> Array:
        """Return each line's area, [spectrum, line]."""
        return parameters[:, self.areas] @ self.shares.T

    def line_centers(self, parameters: Array) -> Array:
        return self.centers + parameters[:, self.shifts][:, self.blends]

    def full_widths(self, parameters: Array) -> Array:
        """Return each line's full width as it is seen, and no less than a pixel, [spectrum, line]."""
        pixel = (self.wavelengths[-1] - self.wavelengths[0]) / len(self.wavelengths)
        return np.maximum(full_width(np.maximum(self.stark_widths(parameters), 0), parameters[:, -1:]), pixel)

    def stark_widths(self, parameters: Array) -> Array:
        """Return each line's full width without the instrument's, [spectrum, line]."""
        widths = parameters[:, self.widths][:, self.blends]
        if self.humped is not None:
            widths[:, self.humped] = humped_width(np.abs(widths[:, self.humped]), parameters[:, -2])
        return widths

    def stark_variances(self, parameters: Array, covariance: Array) -> Array:
        """Return the variances of `stark_widths`."""
        places = self.widths.start + self.blends
        variances = covariance[:, places, places]
        if self.humped is not None:
            pair = [places[self.humped], self.size - 2]
            at = np.abs(parameters[:, pair])
            whole = humped_width(*at.T)
            steps = 1e-4 * np.column_stack([whole, whole**2]) + 1e-30
            slopes = (
                np.column_stack([humped_width(*(at + steps * way).T) - whole for way in np.eye(2)]) / steps
            )
            variances[:, self.humped] = np.einsum(
                "si,sij,sj->s", slopes, covariance[:, pair][..., pair], slopes
            )
        return np.abs(variances)

    def jacobian(self, parameters: Array, shape: "Shape | None" = None) -> Array:
        """Return [spectrum, parameter, pixel]. ``shape``, if known, is that of all the spectra."""
        profile, slope, by_gaussian, by_split = self.shape(parameters) if shape is None else shape
        areas = self.line_areas(parameters)
        amounts = (self._members * areas[:, None]).astype(np.float32)
        by_blend = (amounts @ slope.view(np.float32)).view(np.complex64)
        jacobian = np.empty((len(parameters), self.size, len(self.wavelengths)))
        jacobian[:, self.areas] = self.shares.T.astype(np.float32) @ profile
        jacobian[:, self.areas.stop : self.linear.stop] = self.continuum
        jacobian[:, self.widths] = 0.5 * by_blend.imag
        jacobian[:, self.shifts] = by_blend.real
        jacobian[:, -1:] = amounts.sum(axis=1, keepdims=True) @ by_gaussian
        if self.humped is not None:
            jacobian[:, -2] = by_split * areas[:, self.humped, None]
        return jacobian

    def shape(self, parameters: Array) -> "Shape":
        gaussian = parameters[:, -1, None, None]
        total = np.hypot(gaussian, self.blur)
        scale = FWHM_PER_SIGMA / math.sqrt(2) / total
        centers = self.line_centers(parameters)
        widths = parameters[:, self.widths][:, self.blends]
        if (humped := self.humped) is not None:
            apart = np.sqrt(parameters[:, -2])
            centers = np.column_stack([centers, centers[:, humped] + apart])
            centers[:, humped] -= apart
            widths = np.column_stack([widths, widths[:, humped]])
        z = np.empty((*centers.shape, len(self.wavelengths)), np.complex64)
        z.real = (self.wavelengths - centers[..., None]) * scale
        z.imag = 0.5 * widths[..., None] * scale
        w, slope = _faddeeva(z)
        height = scale / math.sqrt(math.pi)
        by_gaussian = (w + (z * slope).real) * (-gaussian / total**2 * height).astype(np.float32)
        slope *= (-scale * height).astype(np.float32)
        parts = w * height.astype(np.float32), slope, by_gaussian
        if humped is None:
            return Shape(*parts, None)
        by_split = (slope[:, -1] - slope[:, humped]).real / (4 * apart[:, None])
        for part in parts:
            part[:, humped] = (part[:, humped] + part[:, -1]) / 2
        return Shape(parts[0][:, :-1], parts[1][:, :-1], parts[2][:, :-1], by_split)


class Shape(NamedTuple):
    """Profiles of unit area, [spectrum, line, pixel], and their derivatives.

    The real part of ``slope`` is that by the centre, and its imaginary part that by the half width.
    """

    profile: Array
    slope: Array
    by_gaussian: Array
    by_split: Any


def continuum_terms(wavelengths: Array, terms: int) -> Array:
    """Return the first powers of a ramp from -1 to 1, [term, pixel]."""
    ramp = (2 * wavelengths - wavelengths[0] - wavelengths[-1]) / (wavelengths[-1] - wavelengths[0])
    return ramp ** np.arange(terms)[:, None]


def _faddeeva(z: Array) -> tuple[Array, Array]:
    """Return the real part of the Faddeeva function, and its complex derivative."""
    near = np.abs(z) < _FAR
    close, z = z[near].astype(complex), np.where(near, _FAR, z)
    # Most pixels lie in the wings, where five levels of the continued fraction are good to 2e-6 and far quicker.
    square = z * z
    factor = np.complex64(1j / np.sqrt(np.pi)) / (z * (square * (square - 5) + 3.75))
    w, slope = (square * (square - 4.5) + 2) * factor, (3.5 - square) * z * factor
    w[near] = exact = wofz(close)
    slope[near] = 2j / np.sqrt(np.pi) - 2 * close * exact
    return w.real, slope


@dataclass(frozen=True)
class Prior:
    """Where each parameter starts, how far it is expected to stray (infinity: any way), and its bounds."""

    mean: Array
    sigma: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Fit:
    """``jacobian`` and ``residual`` are in units of each pixel's sigma; ``precision`` is the prior's."""

    parameters: Array
    jacobian: Array
    residual: Array
    precision: Array
    converged: Mask

    def covariance(self, noise: Array | None = None) -> Array:
        """Return [spectrum, parameter, parameter]. ``noise``: ``jacobian`` times the noise's covariance."""
        if noise is None:
            return self._inverse
        return (
            self._inverse @ regularised(noise @ self.jacobian.swapaxes(1, 2), self.precision) @ self._inverse
        )

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(regularised(self.jacobian @ self.jacobian.swapaxes(1, 2), self.precision))


def fit_profiles(model: Model, values: Array, weights: Array, prior: Prior, slight: float = _SLIGHT) -> Fit:
    """Fit ``values`` [spectrum, pixel] by Gauss-Newton steps. ``weights`` are 1 / sigma, or 0."""
    count, linear = len(values), model.linear
    target = values * weights
    precision = prior.sigma**-2.0
    trial = np.tile(prior.mean, (count, 1))
    shape = model.shape(trial[:1])
    design = np.vstack([model.shares.T @ shape.profile[0], model.continuum])
    normal = regularised((np.square(weights)[:, None] * design) @ design.T, precision[linear])
    amounts = np.linalg.solve(normal, ((target * weights) @ design.T)[..., None])[..., 0]
    trial[:, linear] = np.maximum(amounts, prior.low[linear])

    jacobian = model.jacobian(trial, shape)
    jacobian *= weights[:, None]
    fit = Fit(trial.copy(), jacobian, target.copy(), precision, np.zeros(count, bool))
    cost = np.full(count, np.inf)
    active = np.arange(count)
    for iteration in range(_ITERATIONS):
        if iteration:
            jacobian = model.jacobian(trial)
            jacobian *= weights[active, None]
        residual = target[active] - (trial[:, None, linear] @ jacobian[:, linear])[:, 0]
        pull = precision * (off := prior.mean - trial)
        now = np.einsum("sx,sx->s", residual, residual) + np.einsum("sp,sp->s", pull, off)
        better = now <= cost[active]
        kept = active[better]
        fit.parameters[kept] = trial[better]
        if iteration:
            fit.jacobian[kept] = jacobian if better.all() else jacobian[better]
        fit.residual[kept], cost[kept] = residual[better], now[better]

        gradient = (jacobian @ residual[..., None])[..., 0] + pull
        step, settled = _bounded_step(jacobian, precision, gradient, prior.low - trial, prior.high - trial)
        change = _change(model, trial, step)
        gain = (step * gradient).sum(axis=1)
        step /= np.maximum(change / _LONGEST, 1)[:, None]
        ahead = np.minimum(np.maximum(trial + step, prior.low), prior.high)
        # Against the misfit too, so that a spectrum with understated noise settles as soon as any other.
        tolerance = _CONVERGED * np.maximum(cost[active] / values.shape[1], 1)
        last = better & settled & ((change < slight) | (gain < tolerance))
        fit.parameters[active[last]] = ahead[last]
        fit.residual[active[last]] -= ((ahead - trial)[:, None] @ jacobian)[last, 0]
        done = last | (~better & (now - cost[active] < tolerance))
        fit.converged[active[done]] = True
        if done.all():
            break
        trial = np.where(better[:, None], ahead, (trial + fit.parameters[active]) / 2)[~done]
        active = active[~done]
    return fit


def _bounded_step(
    jacobian: Array, precision: Array, gradient: Array, least: Array, most: Array
) -> tuple[Array, Mask]:
    """Return the Gauss-Newton step, in which a parameter that would pass its bound stops there.

    The mask says where no further bound was met.
    """
    normal = regularised(jacobian @ jacobian.swapaxes(1, 2), precision)
    step, pinned = np.zeros(gradient.shape), np.where(gradient < 0, least, most) == 0
    some: Any = slice(None)
    settled = np.ones(len(step), bool)
    for _ in range(6):
        system, right = normal[some], gradient[some]
        if (held := pinned[some]).any():
            system = np.where(held[..., None], np.eye(held.shape[1]), system)
            right = np.where(held, step[some], right)
        free = np.linalg.solve(system, right[..., None])[..., 0]
        step[some] = stopped = np.minimum(np.maximum(free, least[some]), most[some])
        passed = (stopped != free) & ~held
        settled[some] = ~passed.any(axis=1)
        if settled.all():
            break
        pinned[some] |= passed
        some = ~settled
    return step, settled


def _change(model: Model, parameters: Array, step: Array) -> Array:
    """Return the most that a step changes any line's width or place, as a share of its width."""
    widths = full_width(np.maximum(parameters[:, model.widths], 0), np.hypot(parameters[:, -1:], model.blur))
    step = np.abs(step)
    if model.humped is not None:
        blend = model.blends[model.humped]
        step[:, model.shifts.start + blend] += step[:, -2] / widths[:, blend]
    return (np.maximum(np.maximum(step[:, model.widths], step[:, model.shifts]), step[:, -1:]) / widths).max(
        axis=1
    )


def regularised(normal: Array, precision: Array) -> Array:
    """Add the prior, and a trace more so that lines that coincide or have no pixels stay solvable."""
    diagonal = np.einsum("spp->sp", normal)
    diagonal *= 1 + 1e-9
    diagonal += precision + 1e-30
    return normal

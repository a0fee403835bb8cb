"""The results of the diagnostics, as plain data: fitted lines, a temperature and an electron density."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, Mask
from .lines import Line
from .thresholds import DETECTED


class Reason(IntEnum):
    """Why a temperature or density is NaN. The numbers are stored with results."""

    NONE = 0
    NO_LINES = 1
    WEAK_SIGNAL = 2
    ONE_ENERGY = 3
    RISING_PLOT = 4
    UNRESOLVED = 5
    NO_FIT = 6
    LINES_MISSING = 7
    AXIS_OFF = 8

    @property
    def sentence(self) -> str:
        """The reason in words."""
        return _SENTENCES[self]


_SENTENCES = {
    Reason.NONE: "There is a value.",
    Reason.NO_LINES: "The spectrum does not cover the lines that are needed.",
    Reason.WEAK_SIGNAL: "The lines are absent, or too weak.",
    Reason.ONE_ENERGY: "The lines in the spectrum have upper levels less than 0.5 eV apart.",
    Reason.RISING_PLOT: "The Boltzmann plot does not fall with energy.",
    Reason.UNRESOLVED: "The lines are bright but unresolved: too narrow, or too close, for the instrument.",
    Reason.NO_FIT: "The lines could not be fitted: check the wavelengths, and that the lines are whole.",
    Reason.LINES_MISSING: "Lines that should be plain are missing, so those found belong to something else.",
    Reason.AXIS_OFF: "The lines are not at their wavelengths, but they fit if the wavelength axis is moved.",
}


class Peaks(NamedTuple):
    """Each peak's centre and full width at half maximum, nm, and its area."""

    centers: Array
    widths: Array
    areas: Array

    def part(self, which: Mask | slice) -> "Peaks":
        return Peaks(*(values[which] for values in self))


class Stretch(NamedTuple):
    """One fitted part of the spectrum. For several spectra it is the fit of their weighted mean.

    Attributes
    ----------
    lines, wavelengths, fitted
        The listed lines in it, and the fitted curve.
    gaussian, terms
        The instrument's full width as fitted, nm, and the number of terms in the continuum's polynomial.
    peaks
        The listed lines as fitted, and after them the other lines that were fitted with them.
    shoulder_share
        For each listed line, the light in its shoulders over the light in its Voigt profile.
    flattened
        Whether a line with atomic data has a flat or self-reversed top.
    """

    lines: tuple[Line, ...]
    wavelengths: Array
    fitted: Array
    gaussian: float
    terms: int
    peaks: Peaks
    shoulder_share: Array
    flattened: bool


@dataclass(frozen=True, eq=False)
class LineFits:
    """The lines of one spectrum, as arrays over [line], or of several, over [line, spectrum].

    Attributes
    ----------
    lines
        Those that the spectrum covers, in order of wavelength.
    area, covariance
        Above the continuum, in the spectrum's units times nm, and its covariance, [line, line, ...]. An area is
        never negative, and is NaN if the line is cut off or ran as far from its place or width as it may.
    width, width_sigma
        The full width at half maximum, nm, that is left when the instrument's is removed.
    center
        As fitted, nm.
    poor
        Where the line does not have the fitted shape, or an unlisted line lies on top of it.
    threshold
        The standard deviations at which an area counts as seen.
    unresolved
        Where a line is part of a bright blend, and cannot be told from the rest of it.
    optical_depth, optical_depth_sigma
        At each line's centre, [line]; through the axis, for a plume. None if the lines were taken as thin.
        Otherwise ``area`` and ``width`` are what was emitted, before any was absorbed.
    stretches
        The parts of the spectrum that were fitted, each with its ``wavelengths`` and ``fitted`` curve.
    misfit
        The difference from the fitted profile beyond the noise, as a share of the line's height: its rms, or that at
        the centre if it is greater.
    """

    lines: tuple[Line, ...]
    area: Array
    covariance: Array
    width: Array
    width_sigma: Array
    center: Array
    poor: Mask
    threshold: Array | float = DETECTED
    unresolved: Mask | bool = False
    optical_depth: Array | None = None
    optical_depth_sigma: Array | None = None
    stretches: tuple[Stretch, ...] = ()
    misfit: Array | float = 0.0

    @property
    def area_sigma(self) -> Array:
        """One standard deviation of `area`."""
        return np.sqrt(np.abs(np.einsum("ii...->i...", self.covariance)))

    @property
    def seen(self) -> Mask:
        """Where a line stands clear of the noise."""
        return self.area > self.threshold * self.area_sigma

    @property
    def shows_levels(self) -> bool:
        """Whether any line with atomic data shows in any spectrum."""
        return bool((self.seen | self.unresolved)[[line.energy is not None for line in self.lines]].any())

    def of_spectrum(self, index: int) -> Self:
        """Return the fits of the spectrum at ``index``, from 0, among several."""
        arrays: dict[str, Any] = {
            name: v[..., index] for name, v in vars(self).items() if isinstance(v, np.ndarray) and v.ndim > 1
        }
        return replace(self, **arrays)

    @classmethod
    def from_areas(cls, lines: Sequence[Line], area: ArrayLike, sigma: ArrayLike) -> Self:
        """Return intensities measured in some other way, in photons, ready for a Boltzmann plot.

        Parameters
        ----------
        lines
            With their atomic data.
        area, sigma
            [line] or [line, spectrum], on any one scale. ``sigma`` may be one number for all.
        """
        area = np.array(area, float)
        if area.ndim not in (1, 2) or len(area) != len(lines):
            raise InputError(f"There are {len(lines)} lines, but the areas have shape {area.shape}.")
        covariance = np.zeros((len(area), *area.shape))
        np.einsum("ii...->i...", covariance)[...] = np.square(sigma_like(sigma, area))
        unknown = np.full(area.shape, np.nan)
        return cls(tuple(lines), area, covariance, unknown, unknown, unknown, np.zeros(area.shape, bool))


@dataclass(frozen=True, eq=False)
class Temperature:
    """A Boltzmann plot and its temperature: numbers for one spectrum, arrays for several.

    Attributes
    ----------
    value, sigma, sigma_atomic
        K. ``sigma`` comes from the measurement and ``sigma_atomic`` from the transition probabilities.
    reason
        The `Reason` for a NaN.
    crooked
        Whether the plot is nonlinear: the points leave the straight line by more than their errors allow.
    lines, energy, y, y_sigma
        The points: upper energy in eV, [line], and ln(area / gA), [line, ...]; NaN for a line not seen.
        In a Saha-Boltzmann plot an ion's are moved onto the atom's line.
    intercept
        The fitted line is ``intercept - energy / (k * value)``.
    """

    value: Any
    sigma: Any
    sigma_atomic: Any
    reason: Any
    crooked: Any
    lines: tuple[Line, ...]
    energy: Array
    y: Array
    y_sigma: Array
    intercept: Any

    def of_spectrum(self, index: int) -> Self:
        """Return the plot of the spectrum at ``index``, from 0, among several."""
        names = ("value", "sigma", "sigma_atomic", "crooked", "intercept")
        numbers = {name: getattr(self, name)[index].item() for name in names}
        reason = Reason(int(self.reason[index]))
        return replace(self, reason=reason, y=self.y[:, index], y_sigma=self.y_sigma[:, index], **numbers)


@dataclass(frozen=True, eq=False)
class Density:
    """An electron density: numbers for one spectrum, arrays for several.

    Attributes
    ----------
    value, sigma
        cm^-3. ``sigma`` leaves out the error of the Stark parameters.
    reason
        The `Reason` for a NaN.
    disagree
        Whether several lines give densities that differ by more than their errors and 30 %.
    line, width, width_sigma
        The line that counted most, or None, and its Stark full width in nm.
    sigma_atomic
        The systematic error from the Stark parameters, cm^-3.
    poor
        Whether it rests only on lines that are fitted poorly.
    """

    value: Any
    sigma: Any
    reason: Any
    disagree: Any
    line: Line | None
    width: Any
    width_sigma: Any
    sigma_atomic: Any = np.nan
    poor: Any = False


def common_shape(windows: Sequence[LineFits]) -> tuple[int, ...]:
    shapes = {window.area.shape[1:] for window in windows}
    if len(shapes) != 1:
        raise InputError("Give the fits of one or more windows, each with the same number of spectra.")
    return shapes.pop()


def shaped(shape: tuple[int, ...], *arrays: Array) -> list[Any]:
    """Return the arrays, or for a single spectrum their plain numbers."""
    return [array if shape else array.item() for array in arrays]


def sigma_like(sigma: ArrayLike, values: Array) -> Array:
    sigma = np.asarray(sigma, float)
    if sigma.ndim and sigma.shape != values.shape:
        raise InputError(f"sigma has shape {sigma.shape}, and the values {values.shape}.")
    if (sigma < 0).any():
        raise InputError("sigma must not be negative.")
    return np.broadcast_to(sigma, values.shape)

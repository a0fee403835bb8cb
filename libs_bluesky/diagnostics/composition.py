"""The densities of atoms and ions, and the composition, from the lines of several elements at one temperature.

In local thermodynamic equilibrium a thin line of a stage with the density n and the partition function U emits::

    F = n gA exp(-E / kT) / (4 pi U)

photons per unit of volume, time and solid angle. All lines of all elements are fitted to this by generalised least
squares. The unknowns are the temperature, the electron density, and for each element its atoms' density and the
departure of its ions from Saha's equation. The Stark density and Saha's equation enter as priors. So a stage with
visible lines follows them, and any other stage follows Saha's equation. The fractions are closed to a sum of one, as in
the calibration-free method of Ciucci and others (1999).

A Lorentzian line with the optical depth tau at its centre keeps this share of its area::

    exp(-tau / 2) (I0(tau / 2) + I1(tau / 2))

The depth is the line's emission over Planck's function, summed along the ray. On an absolute scale it is known.
On a relative scale one factor is unknown, and that is fitted too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import i0e, i1e

from ..numerics.arrays import Array, Mask
from . import thresholds as limits
from .boltzmann import Points
from .elements import Element
from .lines import BOLTZMANN, EV_NM, TYPICAL_DENSITY, TYPICAL_TEMPERATURE, ion_factor
from .results import Density, LineFits, Reason, Temperature
from .thick.ratios import planck

PHOTONS_PER_JOULE_NM = 1 / (EV_NM * 1.602176634e-19)
"""Times a wavelength in nm, the photons in one joule."""

# `planck` times this is in photons / s / m^2 / sr / nm: 2 c / (500 nm)^4.
_PLANCK = 2 * 299792458 / 500e-9**4 * 1e-9
_ITERATIONS = 8
# The degrees of freedom of Student's distribution, which takes the weight from outliers.
_STUDENT = 4
# On a relative scale, the greatest apparent optical depths that are tried.
_TRIAL_DEPTHS = 0.3 * 2.0 ** np.arange(9)


class Estimate(NamedTuple):
    """Values over [element, ...], with their errors from the measurement and from the atomic data."""

    value: Array
    sigma: Array
    sigma_atomic: Array


@dataclass(frozen=True, eq=False)
class Composition:
    """The elements of a plasma. Arrays are [element, spectrum].

    Attributes
    ----------
    sample, symbols
        The sample's elements; and those followed by the gas's, as the arrays have them.
    atoms, ions
        Densities in cm^-3. They are NaN without an absolute scale.
    atomic_fraction, mass_fraction
        Shares of the sample's nuclei, in any stage, and of its mass. They are NaN for the gas.
    from_saha
        [stage, element, spectrum]: where the atom or the ion has no visible line.
    missing
        The elements that have no usable line. They count in no fraction.
    charge
        The electrons that all these elements supply, cm^-3, [spectrum].
    temperature
        With one Saha-Boltzmann plot, on which each element's points are moved onto the first one's line.
    optical_depth
        At the centre of each of the plot's lines, through the axis.
    thick
        [spectrum]: where some element has only thick lines.
    """

    sample: tuple[str, ...]
    symbols: tuple[str, ...]
    atoms: Estimate
    ions: Estimate
    atomic_fraction: Estimate
    mass_fraction: Estimate
    from_saha: Mask
    missing: tuple[str, ...]
    charge: Array
    temperature: Temperature
    optical_depth: Array
    thick: Mask


class _Solution(NamedTuple):
    """``parameters`` are [spectrum, parameter]; ``cost`` is -2 ln(likelihood) of the lines that are seen."""

    parameters: Array
    by_noise: Array
    by_atoms: Array
    predicted: Array
    pulls: Array
    cost: float


def find_composition(
    windows: Sequence[LineFits],
    sample: Sequence[Element],
    gas: Sequence[Element],
    density: Density,
    *,
    shot_spread: float = 0.0,
    radial_step: float | None = None,
    photons: float | None = None,
    scale_error: float = 0.0,
    self_absorption: bool = False,
) -> Composition:
    """Return the temperature, densities and fractions that the lines of all ``windows`` give together.

    Parameters
    ----------
    windows
        From `fit_elements`, with areas in proportion to photons, on one scale.
    sample, gas
        The elements that count in the fractions, and the others.
    density
        The electron density. Where it is NaN, it is fitted, which needs both stages of some element.
    shot_spread
        The relative scatter in brightness from one window to another.
    radial_step
        The spectra are a plume's radii, so many mm apart. None: each is a uniform slab.
    photons, scale_error
        The photons / s / m^3 / sr in a unit of area, and the relative error of that. None: the scale is only relative.
    self_absorption
        Trust the correction of thick lines. If not, they count only where an element has no thin line.
    """
    everything = Points.of(windows)
    # A line that shows nowhere may have a wrong transition probability, so it only serves to check the result.
    points = everything.of_lines(np.flatnonzero(everything.seen.any(axis=0)))
    plasma, whole = (_Plasma(each, [*sample, *gas], density, shot_spread) for each in (points, everything))
    absorption = _Absorption(plasma, radial_step)
    error = limits.THICK_ERROR if self_absorption else 1.0
    best = thin = plasma.solve(np.ones(points.area.shape), error)
    depths = np.zeros(points.area.shape)
    if photons is None:
        apparent = absorption.depths(thin, 1.0, turns=1)[0][points.seen].max(initial=0)
        scales = _TRIAL_DEPTHS / apparent if apparent > 0 else np.empty(0)
    else:
        scales = np.full(3, photons / _PLANCK * (radial_step or 0) * 1e-3)
    for scale in scales:
        tried, kept = absorption.depths(best, scale)
        found = plasma.solve(kept, error if photons else limits.THICK_ERROR)
        if photons or found.cost < min(best.cost, thin.cost - limits.CONSISTENT**2):
            best, depths = found, tried
        if (
            tried.max(initial=0) < limits.LEAST_DEPTH
            if photons
            else found.cost > best.cost + limits.CONSISTENT**2
        ):
            break
    return _composition(plasma, whole, best, len(sample), photons, scale_error, depths)


class _Plasma:
    """The parameters are ln(n / U) of each element's atoms, each one's departure from Saha, ln n_e, and 1 / kT."""

    def __init__(
        self, points: Points, elements: Sequence[Element], density: Density, shot_spread: float
    ) -> None:
        self.points, self.elements, count = points, elements, len(elements)
        self.members = np.array(
            [[a.element == each.symbol for each in elements] for a in points.lines], bool
        ).reshape(-1, count)
        wavelength, accuracy, self.ion = np.reshape(
            [(a.wavelength, a.accuracy, a.charge) for a in points.lines], (-1, 3)
        ).T
        self.wavelength = wavelength
        self.energy = points.energy + self.ion * (
            self.members @ [each.ionization_energies[0] for each in elements]
        )
        # The lines of a multiplet share their errors.
        unlike = np.square((self.energy - self.energy[:, None]) / limits.ALIKE_ENERGY)
        unlike += np.square((wavelength - wavelength[:, None]) / limits.WIDEST)
        self._alike = np.exp(-unlike / 2) * (self.members @ self.members.T) * 0.99 + 0.01 * np.eye(
            len(wavelength)
        )
        self._atomic = self._alike * np.outer(accuracy, accuracy)
        self._shots = (points.window == points.window[:, None]) * shot_spread**2

        value, noise, atomic = np.reshape([density.value, density.sigma, density.sigma_atomic], (3, -1))
        self.density = np.where(np.isfinite(value), value, TYPICAL_DENSITY)
        by_symbol = {each.symbol: each for each in elements}
        typical = [by_symbol[str(line.element)].typical_width(line) for line in points.lines]
        # Doppler broadening adds about this share of the wavelength.
        self.widths = self.density[:, None] / TYPICAL_DENSITY * typical + 1e-5 * wavelength
        self._mean, self._noise, self._systematic = np.zeros((3, len(points.area), 2 * count + 2))
        self._mean[:, -2], self._mean[:, -1] = np.log(self.density), 1 / (BOLTZMANN * TYPICAL_TEMPERATURE)
        self._noise[:, :count], self._noise[:, -1] = 100, 1
        self._noise[:, -2], self._systematic[:, -2] = (
            np.nan_to_num(noise / value, nan=3),
            np.nan_to_num(atomic / value),
        )
        self._systematic[:, count:-2] = limits.SAHA_ERROR
        self._precision = 1 / (
            self._noise**2 + self._systematic**2 * np.r_[np.ones(2 * count), limits.WEIGHED_GRADE**2, 1]
        )

    def logs(self, parameters: Array) -> Array:
        """Return ln(area / gA) of each line, [spectrum, line]."""
        count, slope = len(self.elements), parameters[:, -1:]
        ions = parameters[:, count:-2] + np.log(
            ion_factor(1 / (BOLTZMANN * slope), np.exp(parameters[:, -2:-1]))
        )
        return (
            parameters[:, :count] @ self.members.T + self.ion * (ions @ self.members.T) - slope * self.energy
        )

    def stages(self, parameters: Array) -> Array:
        """Return the densities of atoms, ions and double ions, [stage, element, spectrum], in the areas' unit."""
        count, slope = len(self.elements), parameters[:, -1]
        temperature, density = 1 / (BOLTZMANN * slope), np.exp(parameters[:, -2])
        first, second = np.array([each.ionization_energies for each in self.elements]).T[..., None]
        atoms = np.exp(parameters[:, :count].T)
        ions = atoms * np.exp(parameters[:, count:-2].T - slope * first) * ion_factor(temperature, density)
        doubles = ions * np.exp(-slope * second) * ion_factor(temperature, density, charge=2)
        return np.array([atoms, ions, doubles]) * np.stack(
            [each.partition(temperature) for each in self.elements], 1
        )

    def solve(self, kept: Array, thick_error: float) -> _Solution:
        """Fit the lines, of whose light the share ``kept`` was not absorbed."""
        points, count, unit = self.points, len(self.elements), np.eye(len(self.energy))
        known = np.isfinite(points.area) & (points.sigma > 0)
        area, sigma = np.where(known, points.area / kept, 0), np.where(known, points.sigma / kept, 1)
        pairs, seen = known[:, None] & known[..., None], points.seen & known
        covariance = np.where(pairs, points.covariance / kept[:, None] / kept[..., None], 0)
        is_stark = np.array([line.stark_width is not None for line in points.lines], bool)
        errors = np.hypot(limits.ELEMENT_AREA_ERROR, limits.BROAD_AREA_ERROR * self.widths * ~is_stark)
        errors = np.hypot(np.hypot(errors, limits.POOR_AREA_ERROR * points.poor), thick_error * np.log(kept))

        parameters, mean = self._mean.copy(), self._mean.copy()
        pattern = np.exp(self.logs(parameters))
        weights = known * pattern / (sigma**2 + np.square(0.3 * area))
        power = (weights * pattern) @ self.members + 1e-300
        mean[:, :count] = parameters[:, :count] = np.log(
            np.maximum((weights * area) @ self.members / power, power**-0.5).clip(max=1e100)
        )
        ions = self.members * self.ion[:, None]
        design = np.tile(np.column_stack([self.members, ions, -self.ion, -self.energy]), (len(area), 1, 1))
        for turn in range(_ITERATIONS):
            predicted = np.exp(self.logs(parameters).clip(-300, 300))
            # A weak line enters by its area and not by its logarithm, which would favour lucky ones.
            scale = np.where(seen, area, np.maximum(predicted, 1e-6 * sigma))
            misfit = known * (np.log(scale / predicted) * seen + (area - predicted) / scale * ~seen)
            slopes = design * np.where(seen, 1, predicted / scale)[..., None]
            slopes[..., -1] -= slopes[..., -2] * -1.5 / parameters[:, -1:]
            noise = covariance / scale[:, None] / scale[..., None] + self._shots
            noise += self._alike * errors[:, None] * errors[..., None]
            variance = np.einsum("sii->si", noise) + limits.WEIGHED_GRADE**2 * np.diagonal(self._atomic)
            # Real lines scatter more than their errors say. The allowance starts wide, so that all lines pull at first.
            scatter = np.maximum(_scatter(misfit, variance, seen), 0.1**turn)
            outlying = np.maximum(misfit**2 - variance - scatter, 0) / (_STUDENT + 1)
            noise += unit * (scatter + outlying)[..., None]
            weighted = slopes.mT @ (
                np.linalg.inv(np.where(pairs, noise + limits.WEIGHED_GRADE**2 * self._atomic, unit)) * pairs
            )
            inverse = np.linalg.inv(weighted @ slopes + self._precision[..., None] * np.eye(mean.shape[1]))
            step = (
                inverse @ (weighted @ misfit[..., None] + (self._precision * (mean - parameters))[..., None])
            )[..., 0]
            step /= np.maximum(np.abs(step[:, -1:]) / (0.3 * parameters[:, -1:]), 1)
            parameters = parameters + step.clip(-5, 5)
            parameters[:, -2] = parameters[:, -2].clip(np.log(1e13), np.log(1e20))

        gain, prior = inverse @ weighted, inverse * self._precision[:, None]
        by_noise, by_atoms = (
            gain @ lines @ gain.mT + (prior * spread[:, None] ** 2) @ prior.mT
            for lines, spread in ((noise, self._noise), (self._atomic, self._systematic))
        )
        pulls = misfit / np.sqrt(variance + scatter + limits.SIGMA_PER_GRADE**2 * np.diagonal(self._atomic))
        cost = (_STUDENT + 1) * np.log1p(misfit**2 / (variance + scatter) / _STUDENT) + np.log(
            variance + scatter
        )
        # Neighbouring radii are much alike, so they count as one spectrum.
        return _Solution(
            parameters,
            by_noise,
            by_atoms,
            predicted * kept,
            pulls,
            cost[seen].sum() / max(seen.any(axis=1).sum(), 1),
        )


def _scatter(misfit: Array, variance: Array, seen: Mask) -> Array:
    """Return the variance, [spectrum, 1], that must be added for the median line to lie as far off as noise puts it."""
    excess = np.sort(np.where(seen, misfit**2 / 0.455 - variance, np.inf), axis=1)
    middle = np.take_along_axis(
        np.pad(excess, ((0, 0), (0, 1))), seen.sum(axis=1, keepdims=True) // 2, axis=1
    )
    return np.maximum(np.nan_to_num(middle, posinf=0), 0)


class _Absorption:
    """The optical depths of the lines, in a round plume or in a slab."""

    def __init__(self, plasma: _Plasma, radial_step: float | None) -> None:
        self._plasma, count = plasma, len(plasma.points.area)
        self._width, sigma = plasma.points.width, plasma.points.width_sigma
        self._trust = np.nan_to_num(
            (self._width > limits.HINT * sigma) / (1 + np.square(sigma / plasma.widths))
        )
        edges, impacts = np.arange(count + 1) - 0.5, np.arange(count)[:, None]
        chords = 2 * np.diff(np.sqrt(np.maximum(np.maximum(edges, 0) ** 2 - impacts**2, 0)))
        self._paths = chords if radial_step else np.eye(count)

    def depths(self, solution: _Solution, scale: float, turns: int = 12) -> tuple[Array, Array]:
        """Return each line's depth along each ray, and the share of its area that appears; both [spectrum, line].

        ``scale`` turns an area over a width, times a path in radial steps, into the unit of `planck`.
        """
        plasma, points = self._plasma, self._plasma.points
        lit = points.seen.sum(axis=1, keepdims=True) > 1
        apparent = lit * np.where(
            points.seen, points.area, np.fmin(solution.predicted, limits.DETECTED * points.sigma)
        )
        apparent = np.nan_to_num(apparent) * [line.strength for line in points.lines]
        source = planck(plasma.wavelength, 1 / (BOLTZMANN * solution.parameters[:, -1:].clip(0.2, 3)))
        rays, emitted, escape = self._paths @ apparent, apparent, np.ones(apparent.shape)
        apart = np.square(plasma.wavelength - plasma.wavelength[:, None]) + 1e6 * (
            points.window != points.window[:, None]
        )
        for _ in range(turns):
            # Absorption widens a line by about the share that it keeps, to the power -1.17.
            width = np.nan_to_num(self._width) * escape**1.17 * self._trust + plasma.widths * (
                1 - self._trust
            )
            width = np.maximum(width, plasma.widths / 3)[..., None]
            heights = (emitted[..., None] * 2 / (np.pi * width) / (1 + 4 * apart / width**2)).sum(axis=1)
            depth = scale * self._paths @ (heights / source)
            escape, before = i0e(depth / 2) + i1e(depth / 2), escape
            emitted = np.clip(
                solve_triangular(self._paths, rays / escape), apparent, apparent / escape.min(axis=0) ** 2
            )
            if np.abs(escape / before - 1).max(initial=0) < 0.02:
                break
        return depth, np.where(apparent > 0, apparent / (emitted + 1e-300), 1)


def _composition(
    plasma: _Plasma,
    whole: _Plasma,
    found: _Solution,
    metals: int,
    photons: float | None,
    scale_error: float,
    depths: Array,
) -> Composition:
    points, parameters = plasma.points, found.parameters
    good = points.seen & (np.abs(found.pulls) < limits.CONSISTENT)
    # What was taken for an element's line is another's, if a line that should be much brighter is absent.
    due, checked = np.exp(whole.logs(parameters).clip(-300, 300)), whole.points
    absent = (checked.area < limits.MISSING * due) & (due > limits.DUE * checked.sigma) & ~checked.seen
    best, worst = (
        ((areas * [a.strength for a in each.points.lines])[..., None] * each.members).max(axis=1, initial=0)
        for each, areas in (
            (plasma, good * np.exp(plasma.logs(parameters).clip(-300, 300))),
            (whole, absent * due),
        )
    )
    good &= (best > worst) @ plasma.members.T
    visible = np.array([(good & (plasma.ion == charge)) @ plasma.members for charge in (0, 1)]).mT
    slope = parameters[:, -1]
    noise, atomic = (np.sqrt(each[:, -1, -1]) / slope for each in (found.by_noise, found.by_atoms))
    reason = np.where(
        (noise < limits.VAGUEST) & (good.sum(axis=1) > 1), Reason.NONE, Reason.WEAK_SIGNAL
    ).astype(np.uint8)
    if len(whole.energy) < 2 or np.ptp(whole.energy) < limits.LEAST_SPAN:
        reason[:] = Reason.NO_LINES if len(whole.energy) < 2 else Reason.ONE_ENERGY
    valid = np.where(reason == Reason.NONE, 1, np.nan)
    # An element is present if it shows at a fair share of the radii. One or two could be noise, or another's line.
    present = (visible.any(axis=0) & (reason == Reason.NONE)).sum(axis=1) > limits.FLAGGED_SHARE / 2 * np.sum(
        reason == Reason.NONE
    )
    counted = (present & (np.arange(len(present)) < metals))[:, None]
    masses = np.array([[each.mass] for each in plasma.elements])

    def quantities(at: Array) -> Array:
        stages = plasma.stages(at)
        nuclei = stages.sum(axis=0) * counted
        shares = (each / (each.sum(axis=0) + 1e-300) for each in (nuclei, nuclei * masses))
        return np.log(np.array([*stages[:2], *shares]) + 1e-300)

    logs = quantities(parameters)
    slopes = (
        np.stack([quantities(parameters + step) - logs for step in 1e-5 * np.eye(parameters.shape[1])], -1)
        / 1e-5
    )
    errors = [
        np.sqrt(np.abs(np.einsum("qesi,sij,qesj->qes", slopes, each, slopes)))
        for each in (found.by_noise, found.by_atoms)
    ]
    errors[0][:2] = np.hypot(errors[0][:2], scale_error)
    unit = np.nan if photons is None else 4e-6 * np.pi * photons
    factors = np.where(
        [present[:, None], present[:, None], counted, counted], [[[unit]], [[unit]], [[1]], [[1]]], np.nan
    )
    values = np.where(errors[0] < limits.VAGUEST_DENSITY, np.exp(logs), np.nan) * factors * valid
    atoms, ions, by_atoms, by_mass = map(Estimate, values, values * errors[0], values * errors[1])

    temperature = valid / (BOLTZMANN * slope)
    intercept = parameters[:, np.argmax(present)]
    shown = np.where(points.seen, points.area, np.nan)
    y = np.log(shown / found.predicted) + intercept[:, None] - slope[:, None] * plasma.energy
    crooked = (points.seen & ~good).sum(axis=1) > limits.MISSING * points.seen.sum(axis=1)
    plot: list[Any] = [points.lines, plasma.energy, y.T, (points.sigma / shown).T, intercept * valid]
    has_thin = (good & (depths < limits.LEAST_DEPTH)) @ plasma.members
    return Composition(
        tuple(each.symbol for each in plasma.elements[:metals]),
        tuple(each.symbol for each in plasma.elements),
        atoms,
        ions,
        by_atoms,
        by_mass,
        ~visible & present[:, None] & (reason == Reason.NONE),
        tuple(each.symbol for each, there in zip(plasma.elements, present, strict=True) if not there),
        unit * valid * np.einsum("z,zes,e->s", [0, 1, 2], plasma.stages(parameters), present),
        Temperature(
            temperature, temperature * noise, temperature * atomic, reason, crooked & (reason == 0), *plot
        ),
        depths.max(axis=0, initial=0),
        (visible.any(axis=0).T & ~has_thin)[:, :metals].any(axis=1),
    )

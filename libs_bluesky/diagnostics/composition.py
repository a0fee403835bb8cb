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
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import i0e, i1e

from ..numerics.arrays import Array, Mask
from . import thresholds as limits
from .boltzmann import Points
from .elements import Element
from .lines import BOLTZMANN, EV_NM, TYPICAL_DENSITY, TYPICAL_TEMPERATURE, ion_factor
from .radial import pool_radii
from .results import Density, LineFits, Reason, Temperature
from .thick.ratios import planck

PHOTONS_PER_JOULE_NM = 1 / (EV_NM * 1.602176634e-19)
"""Times a wavelength in nm, the photons in one joule."""

# `planck` times this is in photons / s / m^2 / sr / nm: 2 c / (500 nm)^4.
_PLANCK = 2 * 299792458 / 500e-9**4 * 1e-9
# Steps of the fit, and how many of them are first taken without Saha's equation.
_ITERATIONS, _WITHOUT_SAHA = 12, 3
# From about this optical depth, a line's width no longer shows its Stark width.
_WIDTH_HIDDEN = 10
# Absorption widens a line by about the share of its light that escapes, to minus this power.
_WIDENING = 1.17
# The degrees of freedom of Student's distribution, which takes the weight from outliers.
_STUDENT = 4
# On a relative scale, the greatest apparent optical depths that are tried.
_TRIAL_DEPTHS = 0.3 * 2.0 ** np.arange(11)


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
    density
        The electron density that was used. On an absolute scale it is corrected for its line's optical depth.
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
    density: Density
    charge: Array
    temperature: Temperature
    optical_depth: Array
    thick: Mask


class _Solution(NamedTuple):
    """A fit of each spectrum: its ``parameters``, and their covariances from the noise and from the atomic data.

    For each line there are its ``predicted`` area over gA, its optical ``depths``, the share of its light that is
    ``kept``, and its distance from the fit in ``pulls``.
    ``scatter`` is that of the lines' logarithms beyond their errors, and ``cost`` is -2 ln(likelihood).
    """

    parameters: Array
    by_noise: Array
    by_atoms: Array
    predicted: Array
    depths: Array
    kept: Array
    pulls: Array
    scatter: Array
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
    correlation: Array | None = None,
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
    correlation
        That of the noise, [r, r]. With it, a noisy temperature is pooled over neighbouring radii.
    """
    everything = Points.of(windows)
    # A line that shows nowhere may have a wrong transition probability, so it only serves to check the result.
    points = everything.of_lines(np.flatnonzero(everything.seen.any(axis=0)))
    model = partial(_Plasma, elements=[*sample, *gas], shot_spread=shot_spread, radial_step=radial_step)
    plasma, whole = model(points, density), model(everything, density)
    if photons is None:
        best = _with_fitted_depth(plasma)
    else:
        scale = photons / _PLANCK * (radial_step or 0) * 1e-3
        error = limits.THICK_ERROR if self_absorption else 1.0
        best = plasma.solve(scale, error)
        if (thin := _unabsorbed(density, plasma, best)) is not density:
            plasma = model(points, thin)
            best = plasma.solve(scale, error)
    # Lines from the fit of a thick plume are smooth already and share their errors, so pooling would only add bias.
    if correlation is not None and all(fits.optical_depth is None for fits in windows):
        best = _pooled(best, correlation)
    return _composition(plasma, whole, best, len(sample), photons, scale_error)


def _unabsorbed(density: Density, plasma: "_Plasma", found: _Solution) -> Density:
    """Return the density without the widening of its line by absorption. A thin line's is returned as it is."""
    if density.line not in plasma.points.lines:
        return density
    place = plasma.points.lines.index(density.line)
    share = found.kept[:, place] ** (_WIDENING / density.line.stark_exponent)
    if share.min() > 1 - limits.DENSITY_PRECISION:
        return density
    return replace(
        density,
        value=density.value * share,
        sigma=np.hypot(density.sigma, limits.THICK_ERROR * (1 - share) * density.value) * share,
        sigma_atomic=density.sigma_atomic * share,
    )


def _pooled(found: _Solution, correlation: Array) -> _Solution:
    """Pool 1 / kT over radii. Every other parameter follows it, as far as their errors are correlated."""
    slope, variance = found.parameters[:, -1], found.by_noise[:, -1, -1]
    sharp = np.where(variance < np.square(limits.VAGUEST * slope), slope, np.nan)
    sharp[len(correlation) :] = np.nan
    pooled, sigma = pool_radii(sharp, np.sqrt(variance), correlation, limits.COMPOSITION_PRECISION)
    gain = found.by_noise[:, -1] / variance[:, None]
    return found._replace(
        parameters=found.parameters + gain * np.nan_to_num(pooled - slope)[:, None],
        by_noise=found.by_noise - gain[:, None] * gain[..., None] * (variance - sigma**2)[:, None, None],
    )


def _with_fitted_depth(plasma: "_Plasma") -> _Solution:
    """Try ever greater optical depths while the fit gets no worse. Thin lines win unless they clearly fail."""
    tried, points = [plasma.solve(0.0, 0.0)], plasma.points
    seen = np.where(points.seen, points.area, 0)
    apparent = plasma.absorbed(seen, tried[0].parameters, 1.0, np.zeros(seen.shape))[0].max(initial=0)
    margin = limits.CONSISTENT**2
    for depth in _TRIAL_DEPTHS if apparent > 0 else ():
        tried.append(plasma.solve(depth / apparent, limits.THICK_ERROR, tried[-1]))
        if tried[-1].cost > min(each.cost for each in tried) + limits.DETECTED**2:
            break
    best = min(tried, key=lambda each: each.cost + margin * (each is not tried[0]))
    # The other depths that fit almost as well add to the error.
    others = np.array(
        [each.parameters - best.parameters for each in tried if each.cost < best.cost + limits.HINT**2]
    )
    return best._replace(by_noise=best.by_noise + np.einsum("tsi,tsj->sij", others, others) / len(others))


class _Plasma:
    """The parameters are ln(n / U) of each element's atoms, each one's departure from Saha, ln n_e, and 1 / kT."""

    def __init__(
        self,
        points: Points,
        density: Density,
        elements: Sequence[Element],
        shot_spread: float,
        radial_step: float | None,
    ) -> None:
        self.points, self.elements, count = points, elements, len(elements)
        self.members = np.array(
            [[a.element == each.symbol for each in elements] for a in points.lines], bool
        ).reshape(-1, count)
        wavelength, accuracy, self.ion = np.reshape(
            [(a.wavelength, a.accuracy, a.charge) for a in points.lines], (-1, 3)
        ).T
        self.wavelength, self.strength = wavelength, np.array([line.strength for line in points.lines])
        self.energy = points.energy + self.ion * (
            self.members @ [each.ionization_energies[0] for each in elements]
        )
        # The lines of a multiplet share their errors, so together they count as one.
        unlike = np.square((self.energy - self.energy[:, None]) / limits.ALIKE_ENERGY)
        unlike += np.square((wavelength - wavelength[:, None]) / limits.WIDEST)
        alike = np.exp(-unlike / 2) * (self.members @ self.members.T) * 0.99 + 0.01 * np.eye(len(wavelength))
        self._atomic, self.sizes = alike * np.outer(accuracy, accuracy), alike.sum(axis=1)
        self._shots = (points.window == points.window[:, None]) * shot_spread**2

        value, noise, atomic = np.reshape([density.value, density.sigma, density.sigma_atomic], (3, -1))
        self.density, start = density, np.where(np.isfinite(value), value, TYPICAL_DENSITY)
        by_symbol = {each.symbol: each for each in elements}
        typical = [by_symbol[str(line.element)].typical_width(line) for line in points.lines]
        # Doppler broadening adds about this share of the wavelength.
        self.widths = start[:, None] / TYPICAL_DENSITY * typical + 1e-5 * wavelength
        edges, impacts = np.maximum(np.arange(len(value) + 1) - 0.5, 0), np.arange(len(value))[:, None]
        chords = 2 * np.diff(np.sqrt(np.maximum(edges**2 - impacts**2, 0)))
        self._paths = chords if radial_step else np.eye(len(value))
        self._mean, self._noise, self._systematic = np.zeros((3, len(points.area), 2 * count + 2))
        self._mean[:, -2], self._mean[:, -1] = np.log(start), 1 / (BOLTZMANN * TYPICAL_TEMPERATURE)
        self._noise[:, :count], self._noise[:, -1] = 100, 1
        self._noise[:, -2], self._systematic[:, -2] = (
            np.maximum(np.nan_to_num(noise / value, nan=3), 1e-4),
            np.nan_to_num(atomic / value),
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

    def absorbed(self, emitted: Array, parameters: Array, scale: float, depths: Array) -> tuple[Array, Array]:
        """Return each line's optical depth along each ray, and the share of it that appears; both [spectrum, line].

        ``emitted`` is its area over gA, and ``depths`` are the last estimate. ``scale`` turns an area over a width,
        times a path in radial steps, into the unit of `planck`.
        """
        points = self.points
        lit = points.seen.sum(axis=1, keepdims=True) > 1
        emitted = lit * emitted * self.strength
        # A measured width counts where it is precise.
        trust = np.nan_to_num(
            (points.width > limits.HINT * points.width_sigma)
            / (1 + np.square(points.width_sigma / self.widths))
        )
        trust /= 1 + np.square(depths / _WIDTH_HIDDEN)
        widths = np.nan_to_num(points.width) * _escape(depths) ** _WIDENING * trust + self.widths * (
            1 - trust
        )
        widths = np.maximum(widths, self.widths / np.exp(limits.TYPICAL_WIDTH_ERROR))[..., None]
        apart = np.square(self.wavelength - self.wavelength[:, None]) + 1e6 * (
            points.window != points.window[:, None]
        )
        heights = (emitted[..., None] * 2 / (np.pi * widths) / (1 + 4 * apart / widths**2)).sum(axis=1)
        source = planck(self.wavelength, 1 / (BOLTZMANN * parameters[:, -1:].clip(0.2, 3)))
        depths = scale * self._paths @ (heights / source)
        escape = _escape(depths)
        apparent = solve_triangular(self._paths, self._paths @ emitted * escape)
        return depths, np.clip(
            np.where(emitted > 0, apparent / np.maximum(emitted, 1e-100), 1), escape.min(axis=0) ** 2, 1
        )

    def solve(self, scale: float, thick_error: float, start: _Solution | None = None) -> _Solution:
        """Fit the lines by Gauss-Newton steps. ``scale`` is as for `absorbed`."""
        points, count, unit = self.points, len(self.elements), np.eye(len(self.energy))
        known = np.isfinite(points.area) & (points.sigma > 0)
        area, sigma = np.where(known, points.area, 0), np.where(known, points.sigma, 1)
        pairs, seen = known[:, None] & known[..., None], points.seen & known
        is_stark = np.array([line.stark_width is not None for line in points.lines], bool)
        least = np.hypot(limits.ELEMENT_AREA_ERROR, limits.BROAD_AREA_ERROR * self.widths * ~is_stark)
        least = np.hypot(least, limits.POOR_AREA_ERROR * points.poor)

        # Each element starts from a linear fit, in which the lines that should be brightest count most.
        mean = self._mean.copy()
        pattern = np.exp(self.logs(mean))
        weights = known * pattern / (sigma**2 + np.square(0.3 * area))
        power = (weights * pattern) @ self.members + 1e-300
        mean[:, :count] = np.log(
            np.maximum((weights * area) @ self.members / power, power**-0.5).clip(max=1e100)
        )
        parameters, depths = (start.parameters, start.depths) if start else (mean, np.zeros(area.shape))
        kept, shares = np.ones(area.shape), np.r_[np.ones(2 * count), limits.WEIGHED_GRADE, 1]
        ions = self.members * self.ion[:, None]
        design = np.tile(np.column_stack([self.members, ions, -self.ion, -self.energy]), (len(area), 1, 1))
        for turn in range(_ITERATIONS):
            emitted = np.exp(self.logs(parameters).clip(-300, 300))
            if scale and (start or turn > 1):
                # Where an element does not show, its lines are no brighter than the noise could hide.
                shows = (seen @ self.members @ self.members.T) | (emitted < limits.DETECTED * sigma)
                depths, kept = self.absorbed(emitted * shows, parameters, scale, depths)
            predicted, errors = emitted * kept, np.hypot(least, thick_error * (1 - kept))
            # A weak line enters by its area and not by its logarithm, which would favour lucky ones.
            size = np.where(seen, area, np.maximum(predicted, 1e-6 * sigma))
            misfit = known * np.where(seen, np.log(size / predicted), (area - predicted) / size)
            # A thick line's area grows more slowly than its emission, and in the end as the square root.
            slopes = (
                design * (np.where(seen, 1, predicted / size) * i0e(depths / 2) / _escape(depths))[..., None]
            )
            slopes[..., -1] += 1.5 * slopes[..., -2] / parameters[:, -1:]
            noise = np.where(pairs, points.covariance / size[:, None] / size[..., None], 0) + self._shots
            variance = np.einsum("sii->si", noise) + errors**2
            variance += limits.WEIGHED_GRADE**2 * np.diagonal(self._atomic)
            # Real lines scatter more than their errors say. The allowance starts wide, so that all lines pull at first.
            scatter = np.maximum(_scatter(misfit, variance, seen), 0 if start else 0.1**turn)
            more = errors**2 + scatter + np.maximum(misfit**2 - variance - scatter, 0) / (_STUDENT + 1)
            noise += unit * (more * self.sizes)[..., None]
            weighted = slopes.mT @ (
                np.linalg.inv(np.where(pairs, noise + limits.WEIGHED_GRADE**2 * self._atomic, unit)) * pairs
            )
            # Where the lines fit one temperature badly, Saha's equation holds no better.
            systematic = self._systematic.copy()
            # One false line of an ion could set the temperature, so each stage's own lines give it first.
            # That takes known optical depths, since thick lines flatten a stage's plot.
            is_early = scale > 0 and not start and turn < _WITHOUT_SAHA
            systematic[:, count:-2] = 30 if is_early else np.sqrt(limits.SAHA_ERROR**2 + scatter)
            precision = 1 / (self._noise**2 + np.square(systematic * shares))
            inverse = np.linalg.inv(weighted @ slopes + precision[..., None] * np.eye(len(shares)))
            step = (inverse @ (weighted @ misfit[..., None] + (precision * (mean - parameters))[..., None]))[
                ..., 0
            ]
            step /= np.maximum(np.abs(step[:, -1:]) / (0.3 * parameters[:, -1:]), 1)
            parameters = parameters + step.clip(-5, 5)
            parameters[:, -2] = parameters[:, -2].clip(np.log(1e13), np.log(1e20))
            if is_early and turn == _WITHOUT_SAHA - 1:
                parameters[:, count:-2] = 0

        # A very thick line's area goes as the root of its Stark width, whose estimate errs alike in a whole stage.
        by_width = (1 - _escape(depths / _WIDTH_HIDDEN)) * limits.TYPICAL_WIDTH_ERROR / 2
        one_stage = (self.members @ self.members.T) & (self.ion == self.ion[:, None])
        atomic = self._atomic + one_stage * by_width[:, None] * by_width[..., None]
        gain, prior = inverse @ weighted, inverse * precision[:, None]
        by_noise, by_atoms = (
            gain @ lines @ gain.mT + (prior * spread[:, None] ** 2) @ prior.mT
            for lines, spread in ((noise, self._noise), (atomic, systematic))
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
            predicted,
            depths,
            kept,
            pulls,
            np.sqrt(scatter[:, 0]),
            cost[seen].sum() / max(seen.any(axis=1).sum(), 1),
        )


def _scatter(misfit: Array, variance: Array, seen: Mask) -> Array:
    """Return the variance, [spectrum, 1], that must be added for the median line to lie as far off as noise puts it."""
    excess = np.sort(np.where(seen, misfit**2 / 0.455 - variance, np.inf), axis=1)
    middle = np.take_along_axis(
        np.pad(excess, ((0, 0), (0, 1))), seen.sum(axis=1, keepdims=True) // 2, axis=1
    )
    return np.maximum(np.nan_to_num(middle, posinf=0), 0)


def _escape(depth: Array) -> Array:
    return i0e(depth / 2) + i1e(depth / 2)


def _is_borne_out(plasma: _Plasma, whole: _Plasma, parameters: Array) -> Mask:
    """Return [spectrum, element]: false where what was taken for an element's lines belongs to something else.

    That is so if, for each of its multiplets that is seen, one that should be brighter than all of them is absent.
    Thick lines may all be equally bright, so an absent line must be far fainter than those seen.
    """

    def greatest(values: Array) -> Array:
        return ((values * plasma.points.seen)[..., None] * plasma.members).max(
            axis=1, initial=0
        ) @ whole.members.T

    own, due = (np.exp(each.logs(parameters).clip(-300, 300)) * each.strength for each in (plasma, whole))
    brightest = greatest(np.nan_to_num(plasma.points.area) * plasma.strength)
    area, sigma = whole.points.area * whole.strength, whole.points.sigma * whole.strength
    absent = (area < limits.MISSING * brightest) & (
        np.minimum(due, brightest) - area > limits.CONSISTENT * sigma
    )
    absent &= (due > greatest(own)) & ~whole.points.seen
    return plasma.points.seen / plasma.sizes @ plasma.members > absent / whole.sizes @ whole.members + 0.1


def _composition(
    plasma: _Plasma,
    whole: _Plasma,
    found: _Solution,
    metals: int,
    photons: float | None,
    scale_error: float,
) -> Composition:
    points, parameters = plasma.points, found.parameters
    good = points.seen & (np.abs(found.pulls) < limits.CONSISTENT)
    good &= _is_borne_out(plasma, whole, parameters) @ plasma.members.T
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
    reported = np.array([present[:, None]] * 2 + [counted] * 2)
    reported = reported & (errors[0] < np.where(visible.any(axis=0), 3, 1) * limits.VAGUEST_DENSITY)
    values = np.where(reported, np.exp(logs), np.nan) * valid
    values[:2] *= unit
    atoms, ions, by_atoms, by_mass = map(Estimate, values, values * errors[0], values * errors[1])

    temperature = valid / (BOLTZMANN * slope)
    intercept = parameters[:, np.argmax(present)]
    shown = np.where(points.seen, points.area, np.nan)
    y = np.log(shown / found.predicted) + intercept[:, None] - slope[:, None] * plasma.energy
    crooked = (points.seen & ~good).sum(axis=1) > limits.MISSING * points.seen.sum(axis=1)
    crooked |= found.scatter > limits.WIDEST_SCATTER
    plot: list[Any] = [points.lines, plasma.energy, y.T, (points.sigma / shown).T, intercept * valid]
    has_thin = (good & (found.depths < limits.LEAST_DEPTH)) @ plasma.members
    return Composition(
        tuple(each.symbol for each in plasma.elements[:metals]),
        tuple(each.symbol for each in plasma.elements),
        atoms,
        ions,
        by_atoms,
        by_mass,
        ~visible & present[:, None] & (reason == Reason.NONE),
        tuple(each.symbol for each, shows in zip(plasma.elements, present, strict=True) if not shows),
        plasma.density,
        unit * valid * np.einsum("z,zes,e->s", [0, 1, 2], plasma.stages(parameters), present),
        Temperature(
            temperature, temperature * noise, temperature * atomic, reason, crooked & (reason == 0), *plot
        ),
        found.depths.max(axis=0, initial=0),
        (visible.any(axis=0).T & ~has_thin)[:, :metals].any(axis=1),
    )

"""An expanding, cooling, hollow plume and its light. It is a test object, not a model of any real plasma.

Emission is in photoelectrons per sensor pixel, per mm, per sr and per ns.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import voigt_profile

Array = NDArray[np.floating]

EDGE = 1.35
"""The scaled radius beyond which nothing emits."""

_ONSET = 30.0  # ns; keeps the power laws finite at the laser pulse


@dataclass(frozen=True)
class Plume:
    """An ellipsoid whose state depends on the time ``t`` (ns) and the scaled radius ``rho``.

    Attributes
    ----------
    size
        Radius at about 1 µs, mm.
    elongation
        Height over width. 1 is a sphere.
    rise
        How far the centre climbs for each mm that the radius grows.
    ground
        The height of the sample that it grows out of, mm. None: it hangs in empty space.
    """

    size: float = 1.45
    elongation: float = 1.0
    rise: float = 0.0
    ground: float | None = None

    @classmethod
    def on_sample(cls, ground: float, size: float = 1.45) -> "Plume":
        return cls(size, elongation=1.15, rise=0.55, ground=ground)

    def radius(self, t: float) -> float:
        return self.size * _age(t) ** 0.25

    def height(self, t: float) -> float:
        """Return the centre's height above the optical axis, mm."""
        if self.ground is not None:
            return self.ground + self.rise * self.radius(t)
        return self.rise * (self.radius(t) - self.size)

    def scaled_radius(self, r: Array, height: Array | float, t: float) -> Array:
        return np.hypot(r, (height - self.height(t)) / self.elongation) / self.radius(t)

    def temperature(self, rho: Array, t: float) -> Array:
        """Return the temperature, K."""
        return 11000 * _age(t) ** -0.15 * (0.7 + 0.3 * np.exp(-2 * rho**2))

    def electron_density(self, rho: Array, t: float) -> Array:
        """Return the electron density, cm^-3."""
        return 1.5e17 * _age(t) ** -0.8 * (0.3 + 0.7 * np.exp(-2.5 * rho**2))

    def atom_density(self, rho: Array, t: float) -> Array:
        """Return the density of neutral atoms, in arbitrary units. They are scarce in the hot core."""
        return _age(t) ** -0.75 * (0.2 + 5 * rho**2) * np.exp(-5 * rho**4)

    def spectrum(self, rho: Array, t: float, wavelengths: Array, instrument_width: float) -> Array:
        """Return the emission ``[wavelength, rho]``: Cu I lines, H-alpha and a flat continuum.

        Each line is a Lorentzian of its Stark width, convolved with a Gaussian of the instrument's.
        """
        density = self.electron_density(rho, t) / 1e17
        atoms, temperature = self.atom_density(rho, t), self.temperature(rho, t)
        lines = [
            (center, rate * weight * _copper_population(self, rho, t, energy), stark * density)
            for center, rate, weight, energy, stark in COPPER
        ]
        # Milder than hydrogen's Boltzmann factor, so that one exposure suits both windows over a sweep.
        hydrogen = _HYDROGEN * atoms * np.exp(-6.0 / (BOLTZMANN * temperature)) * density**0.3
        lines.append((H_ALPHA, hydrogen, alpha_width(density)))

        emission = np.tile(continuum_emission(self, rho, t), (len(wavelengths), 1))
        for center, strength, stark_width in lines:
            detuning = (wavelengths - center)[:, None]
            if np.abs(detuning).min() < 30:
                emission += strength * voigt_profile(
                    detuning, instrument_width / FWHM_PER_SIGMA, stark_width / 2
                )
        return SCALE * emission


def gate_quadrature(delay: float, width: float) -> list[tuple[float, float]]:
    """Return times and weights (ns) that integrate over a gate. There is no plume before the laser pulse."""
    if delay + width <= 0:
        return []
    first, last = np.log(max(delay, 0) + _ONSET), np.log(delay + width + _ONSET)
    span = last - first
    nodes, weights = np.polynomial.legendre.leggauss(1 if span < 0.02 else min(2 + int(5 * span), 24))
    ages = np.exp(first + span * (nodes + 1) / 2)
    return list(zip(ages - _ONSET, weights * ages * span / 2, strict=True))


def _age(t: float) -> float:
    return (t + _ONSET) / 1000


BOLTZMANN = 8.617333262e-5  # eV/K
HC = 1.986446e-16  # J nm
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))

# NIST ASD: air wavelength (nm), A (1/s), upper weight, upper energy (eV).
# The last column is a made-up Stark width at 1e17 cm^-3, nm.
COPPER = (
    (465.112, 3.8e7, 8, 7.737027, 0.04),
    (510.555, 2.0e6, 4, 3.816692, 0.02),
    (515.324, 6.0e7, 4, 6.191175, 0.08),
    (521.820, 7.5e7, 6, 6.192025, 0.08),
    (522.007, 1.5e7, 4, 6.191175, 0.08),
    (529.252, 1.09e7, 8, 7.737027, 0.04),
    (570.024, 2.4e5, 4, 3.816692, 0.02),
    (578.213, 1.65e6, 2, 3.785898, 0.02),
)
H_ALPHA = 656.282
FILTER = 521.8  # nm, the middle of the built-in filter

# These put the built-in instruments' default sweeps well inside the camera's range.
SCALE = 1.7e-3
_HYDROGEN = 4e8
_CONTINUUM = 4e3
# A pixel takes 52 µm by 50 µm by 0.07 nm, and a tenth of its photons gives an electron.
_RESPONSE = 0.1 * 52e-6 * 50e-6 * 0.07 * 1e-9 / HC


def photoelectron_rate(radiance: Array, wavelength: Array) -> Array:
    """Return the photoelectrons per pixel, sr and ns of a radiance in W/m²/sr/nm. The detector counts photons."""
    return _RESPONSE * radiance * wavelength


def filtered_emission(plume: Plume, rho: Array, t: float, band: tuple[float, float] | None = None) -> Array:
    """Return the emission of Cu I 521.8 nm alone, or of all that lies between the ends of ``band``, nm."""
    lines = [COPPER[3]] if band is None else [line for line in COPPER if band[0] <= line[0] <= band[1]]
    light = 0.0 if band is None else (band[1] - band[0]) * continuum_emission(plume, rho, t)
    for _, rate, weight, energy, _ in lines:
        light = light + rate * weight * _copper_population(plume, rho, t, energy)
    return SCALE * np.asarray(light)


def alpha_width(density: Array) -> Array:
    """Return H-alpha's Stark full width in nm, for an electron density in units of 1e17 cm^-3."""
    return 1.098 * density**0.67965


def continuum_emission(plume: Plume, rho: Array, t: float) -> Array:
    """Return the emission for each nm, which is the same at all wavelengths."""
    density = plume.electron_density(rho, t) / 1e17
    return _CONTINUUM * density**2 * np.sqrt(1e4 / plume.temperature(rho, t)) * np.exp(-8 * rho**4)


def _copper_population(plume: Plume, rho: Array, t: float, energy: float) -> Array:
    kt = BOLTZMANN * plume.temperature(rho, t)
    partition = 2 + 10 * np.exp(-1.49 / kt) + 6 * np.exp(-3.81 / kt) + 60 * np.exp(-5.5 / kt)
    return plume.atom_density(rho, t) * np.exp(-energy / kt) / partition

"""Line-of-sight spectra with what misleads a fitter: humps, a detector's edge, unlisted and absent lines."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import voigt_profile

from libs_bluesky.sim.plume import BOLTZMANN, COPPER, FWHM_PER_SIGMA, Array


class Broadband(NamedTuple):
    """A spectrum and its truth. ``temperature`` is NaN without copper, and ``density`` without hydrogen."""

    wavelengths: Array
    counts: Array
    instrument_width: float
    temperature: float
    density: float


def voigt(wavelengths: Array, center: float, width: float, instrument_width: float) -> Array:
    """Return a line of unit area, given its Lorentzian and Gaussian full widths, nm."""
    return voigt_profile(wavelengths - center, instrument_width / FWHM_PER_SIGMA, width / 2)


def h_alpha(wavelengths: Array, density: float, instrument_width: float) -> Array:
    return voigt(wavelengths, 656.282, 1.098 * (density / 1e17) ** 0.67965, instrument_width)


def h_beta(
    wavelengths: Array, density: float, instrument_width: float, dip: float = 0.19, blue: float = 1.0
) -> Array:
    """Return two humps whose middle is lower by the share ``dip``. The blue one is ``blue`` times the red."""
    x = np.linspace(-8, 8, 3201)

    def humps(apart: float) -> Array:
        return blue / (1 + (x + apart) ** 2) + 1 / (1 + (x - apart) ** 2)

    apart = brentq(lambda apart: 1 - humps(apart)[len(x) // 2] / humps(apart).max() - dip, 0.3, 3)
    unit = 4.8 * (density / 1e17) ** 0.68116 / np.ptp(x[humps(apart) > humps(apart).max() / 2])
    parts = (
        voigt(wavelengths, 486.133 + side * apart * unit, 2 * unit, instrument_width) for side in (-1, 1)
    )
    return (blue * next(parts) + next(parts)) / (blue + 1)


def counted(light: Array, rng: np.random.Generator) -> Array:
    """Return ``light`` with an intensifier's shot noise and a camera's read noise."""
    return 2.0 * rng.poisson(light / 2) + rng.normal(0, 5, light.shape)


def broadband(seed: int, strangers: int) -> Broadband:
    """Return a random spectrum from 420 to 720 nm, with so many unlisted lines."""
    rng = np.random.default_rng(seed)
    instrument, offset = float(np.exp(rng.uniform(np.log(0.06), np.log(0.6)))), rng.uniform(-0.15, 0.15)
    wavelengths = np.arange(420, 720, instrument / rng.uniform(2, 4))
    x, temperature, density = wavelengths - offset, rng.uniform(7000, 14000), 10 ** rng.uniform(16, 17.7)

    light = rng.uniform(100, 4000) * (0.3 + np.exp(-np.square((x - rng.uniform(450, 650)) / 120)))
    for _ in range(3):
        light *= 1 + rng.uniform(0, 0.7) * np.exp(
            -np.square((x - rng.uniform(440, 700)) / rng.uniform(11, 35))
        )
    light *= np.where(x > rng.uniform(440, 700), 1, rng.uniform(0.2, 1))

    def as_tall(profile: Array, low: float, high: float) -> float:
        return float(10 ** rng.uniform(low, high) / profile.max())

    has_copper, has_alpha, has_beta = rng.random(3) < (0.6, 0.7, 0.5)
    if has_copper:
        copper = np.sum(
            [
                rate
                * weight
                * np.exp(-energy / (BOLTZMANN * temperature))
                * voigt(x, center, stark * density / 1e17, instrument)
                for center, rate, weight, energy, stark in COPPER
            ],
            axis=0,
        )
        light += copper * as_tall(copper, 4, 4.8)
    if has_alpha:
        alpha = h_alpha(x, density, instrument)
        light += as_tall(alpha, 3, 4.4) * (alpha + 0.25 * has_beta * h_beta(x, density, instrument))
    for center in rng.uniform(420, 720, strangers):
        stranger = voigt(x, center, rng.uniform(0.02, 0.15), instrument)
        light += stranger * as_tall(stranger, 2, 3.8)
    truth = (temperature if has_copper else np.nan, density if has_alpha else np.nan)
    return Broadband(wavelengths, counted(light, rng), instrument, *truth)

"""Plumes of alloys in a gas, with known densities. Only the atomic data are shared with the product."""

import zlib
from typing import NamedTuple

import numpy as np
from scipy.constants import c, e, epsilon_0, h, k, m_e
from scipy.ndimage import gaussian_filter1d

from libs_bluesky import Reconstructor
from libs_bluesky.diagnostics.composition import find_composition
from libs_bluesky.diagnostics.elements import fit_elements
from libs_bluesky.diagnostics.radial import noise_correlation, radial_density, smoothed_sigma
from libs_bluesky.formats.element_lines import element

PIXEL, SHELLS = 0.07, 24  # mm


class Plasma(NamedTuple):
    """Over r: K, cm^-3, and each element's densities of atoms, ions and double ions, [stage, r]."""

    temperature: np.ndarray
    electron_density: np.ndarray
    stages: dict[str, np.ndarray]

    def fractions(self, symbols):
        nuclei = np.array([self.stages[symbol].sum(axis=0) for symbol in symbols])
        return nuclei / nuclei.sum(axis=0)


def in_equilibrium(nuclei, temperature, density):
    """Share out each element's ``nuclei``, cm^-3, among its stages by Saha's equation, in SI."""
    temperature, density, stages = np.atleast_1d(temperature), np.atleast_1d(density), {}
    states = 2 * (2 * np.pi * m_e * k * temperature / h**2) ** 1.5 / (density * 1e6)
    lowering = e**2 / (4 * np.pi * epsilon_0 * np.sqrt(epsilon_0 * k * temperature / (density * 1e6 * e**2)))
    for symbol, total in nuclei.items():
        first, second = (
            states * np.exp(-(energy * e - charge * lowering) / (k * temperature))
            for charge, energy in enumerate(element(symbol).ionization_energies, 1)
        )
        shares = element(symbol).partition(temperature) * [np.ones_like(first), first, first * second]
        stages[symbol] = total * shares / shares.sum(axis=0)
    return Plasma(temperature, density, stages)


def plume(shares, gas, *, metals=2e14, hottest=12_000.0, density=8e16):
    """Return a plume whose ``shares`` of metals change with the radius, in a ``gas`` given in cm^-3."""
    r = np.arange(SHELLS) * PIXEL
    core, edge = np.exp(-np.square(r / 1.3)), np.exp(-((r / 1.05) ** 4))
    nuclei = {
        name: metals * share * edge * (1 + 0.3 * place * r**2)
        for place, (name, share) in enumerate(shares.items())
    }
    nuclei |= {name: amount * edge for name, amount in gas.items()}
    return in_equilibrium(nuclei, hottest * (0.75 + 0.25 * core), density * (0.2 + 0.8 * core))


def _width(symbol, line, density):
    """Made up: wider from higher levels, and different for each level by a factor of up to 2 either way."""
    if symbol == "H":
        reference, power = {656: (1.098, 0.67965), 486: (4.8, 0.68116)}.get(int(line.wavelength), (5.5, 0.68))
        return reference * (density / 1e17) ** power
    binding = abs(element(symbol).ionization_energies[line.charge] - line.energy) + 0.3
    chance = zlib.crc32(f"{symbol}{line.energy:.1f}".encode()) / 2**31 - 1
    return 0.015 + min(0.6 * (line.wavelength / 500 / binding) ** 2, 1.5) * 2**chance * density / 1e17


def coefficients(plasma, wavelengths):
    """Return emission in photons / s / m^3 / sr / nm and absorption in 1 / m, each [wavelength, r]."""
    found = []
    for symbol, stages in plasma.stages.items():
        levels = stages * 1e6 / element(symbol).partition(plasma.temperature) / (4 * np.pi)
        for line in element(symbol).lines:
            if wavelengths[0] - 3 < line.wavelength < wavelengths[-1] + 3:
                area = (
                    levels[line.charge] * line.strength * np.exp(-line.energy * e / (k * plasma.temperature))
                )
                found.append((line.wavelength, area, _width(symbol, line, plasma.electron_density) / 2))
    top = max(area.max() for _, area, _ in found)
    emission = np.zeros((len(wavelengths), len(plasma.temperature)))
    for center, area, half in found:
        if area.max() > 3e-4 * top:
            emission += area * half / np.pi / (np.square(wavelengths - center)[:, None] + half**2)
    metres = wavelengths[:, None] * 1e-9
    return emission, emission * np.expm1(h * c / (metres * k * plasma.temperature)) / (2e-9 * c / metres**4)


def _seen(fine, light, instrument, rng, peak):
    """Return wavelengths, and noisy light on a continuum with its variance. The tallest line has ``peak`` counts."""
    every = round(instrument / 3 / (fine[1] - fine[0]))
    light = gaussian_filter1d(light, instrument / 2.3548 / (fine[1] - fine[0]), axis=0)[::every]
    light, unit = light + 0.02 * light.max(axis=0), light.max() / peak
    variance = (2 * light / unit + 36) * unit**2
    return fine[::every], light + np.sqrt(variance) * rng.normal(size=light.shape), variance


def slab_spectrum(plasma, low, high, *, length=1e-6, instrument=0.15, seed=0, peak=5e4):
    """Return the wavelengths and the photons of a uniform plasma, ``length`` mm deep."""
    fine = np.arange(low, high, 0.01)
    emission, absorption = coefficients(plasma, fine)
    light = emission * -np.expm1(-absorption * length * 1e-3) / absorption
    x, counts, _ = _seen(fine, light, instrument, np.random.default_rng(seed), peak)
    return x, counts[:, 0]


def frame(plasma, low, high, *, instrument=0.2, seed=0, peak=5e4):
    """Return wavelengths, a frame along parallel rays in photons / s / m^2 / sr / nm, and its variance."""
    fine, r = np.arange(low, high, 0.01), np.arange(SHELLS) * PIXEL
    emission, absorption = (each.astype(np.float32) for each in coefficients(plasma, fine))
    step, across = PIXEL / 2, np.arange(SHELLS + 2) * PIXEL
    light = np.zeros((len(fine), len(across)), np.float32)
    for depth in np.arange(-r[-1] + step / 2, r[-1], step):
        weights = np.array(
            [np.interp(np.hypot(across, depth) ** 2, r**2, unit, right=0) for unit in np.eye(SHELLS)]
        )
        weights = (weights * step * 1e-3).astype(np.float32)
        passed = np.exp(-absorption @ weights / 2)
        light = (light * passed + emission @ weights) * passed
    return _seen(
        fine, np.hstack([light[:, :0:-1], light]).astype(float), instrument, np.random.default_rng(seed), peak
    )


def measured(plasma, windows, sample, gas, *, seed=0, instrument=0.2, absolute=True, **options):
    """Return the composition that the product finds in frames of these ``windows``."""
    sample, gas, fits = list(map(element, sample)), list(map(element, gas)), []
    for low, high in windows:
        x, light, variance = frame(plasma, low, high, instrument=instrument, seed=seed + low)
        unit = light.max() / 1e4
        result = Reconstructor(None, pixel_size=PIXEL, rows="wavelength")(light / unit, variance / unit**2)
        emissivity, sigma = (
            each[:, :SHELLS].astype(float) * unit * 1e3 for each in (result.emissivity, result.sigma)
        )
        fits.append(
            fit_elements(
                x, emissivity, sample + gas, sigma=smoothed_sigma(sigma), instrument_width=instrument
            )
        )
    correlation, photons = noise_correlation(emissivity, sigma), 1.0 if absolute else None
    density = radial_density(fits, correlation)
    return find_composition(
        fits, sample, gas, density, radial_step=PIXEL, photons=photons, correlation=correlation, **options
    )

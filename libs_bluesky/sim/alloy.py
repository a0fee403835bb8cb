"""A plume of brass with some hydrogen, in local thermodynamic equilibrium, on an absolute scale.

It takes only atomic data from the diagnostics. Saha's and Boltzmann's equations are written again here, so that a
mistake in either place shows. The electron density is the plume's own: a gas that is not seen supplies most electrons.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import voigt_profile

from ..calibration import Calibration
from ..formats.element_lines import element
from . import sensor
from .plume import (
    BOLTZMANN,
    FWHM_PER_SIGMA,
    H_ALPHA,
    HC,
    SCALE,
    Array,
    Plume,
    alpha_width,
    continuum_emission,
    photoelectron_rate,
)
from .scene import Scene

METALS, GAS = ("Cu", "Zn"), ("H",)

_METAL_DENSITY = 2e15  # cm^-3 of nuclei at the centre, at about 1 µs. The lines are then nearly thin.
_HYDROGEN_PER_METAL = 20.0
_SAHA = 4.8294e15  # 2 (2 pi m k / h^2)^(3/2), cm^-3 K^(-3/2)
_WINGS = 20.0  # nm beyond the window from which a line still counts


@dataclass(frozen=True)
class Brass(Plume):
    """Zinc makes up 30 % of the metal's nuclei at the centre, and 40 % at the plume's radius."""

    def densities(self, symbol: str, rho: Array, t: float) -> tuple[Array, Array]:
        """Return the densities of an element's atoms and ions, cm^-3. There are too few double ions to count."""
        zinc = 0.3 + 0.1 * rho**2
        share: Any = {"Cu": 1 - zinc, "Zn": zinc, "H": _HYDROGEN_PER_METAL}[symbol]
        nuclei = _METAL_DENSITY * share * (self.size / self.radius(t)) ** 3 * np.exp(-5 * rho**4)
        data, temperature, electrons = (
            element(symbol),
            self.temperature(rho, t),
            self.electron_density(rho, t),
        )
        atom, ion = data.partition(temperature)[:2]
        # Debye screening lowers the ionisation energy.
        energy = data.ionization_energies[0] - 0.066 * np.sqrt(electrons / 1e17 * 1e4 / temperature)
        ratio = (
            _SAHA * temperature**1.5 * ion / atom * np.exp(-energy / (BOLTZMANN * temperature)) / electrons
        )
        return nuclei / (1 + ratio), nuclei * ratio / (1 + ratio)

    def spectrum(self, rho: Array, t: float, wavelengths: Array, instrument_width: float) -> Array:
        temperature, electrons = self.temperature(rho, t), self.electron_density(rho, t) / 1e17
        emissivity = np.zeros((len(wavelengths), len(rho)))  # W/m³/sr/nm
        for data in map(element, METALS + GAS):
            per_weight = 1e6 * np.array(self.densities(data.symbol, rho, t)) / data.partition(temperature)[:2]
            for line in data.lines:
                detuning = (wavelengths - line.wavelength)[:, None]
                if np.abs(detuning).min() < _WINGS:
                    upper = (
                        per_weight[line.charge]
                        * line.weight
                        * np.exp(-(line.energy or 0) / (BOLTZMANN * temperature))
                    )
                    area = upper * line.probability * HC / line.wavelength / (4 * np.pi)
                    is_alpha = abs(line.wavelength - H_ALPHA) < 0.01 and data.symbol == "H"
                    stark = alpha_width(electrons) if is_alpha else data.typical_width(line) * electrons
                    emissivity += area * voigt_profile(detuning, instrument_width / FWHM_PER_SIGMA, stark / 2)
        # The simulator's emission is for each mm of path.
        return photoelectron_rate(1e-3 * emissivity, wavelengths[:, None]) + 0.2 * SCALE * continuum_emission(
            self, rho, t
        )


def brass_scene(*, pixels: int = 128, **options: Any) -> Scene:
    """Return a plume of brass on a spectrometer's slit. Its runs name the elements."""
    scene = Scene(Brass(), (pixels, 1024), spectral=True, **options)
    defaults = {"elements": list(METALS), "gas": list(GAS)}
    scene.setup = scene.setup.model_copy(update={"reconstruction": defaults})
    return scene


def true_calibrations(rig: Any) -> tuple[Calibration, ...]:
    """Return what perfect lamps would show of a simulated spectrometer, for each of its windows."""
    spectrometer, iccd = rig.spectrometer, rig.iccd
    offsets = spectrometer.wavelengths.get() - spectrometer.center_wavelength.get()
    gain, throughput = iccd.gain.get(), rig.aperture.geometry_at().throughput
    counts = 1e9 * throughput * sensor.counts_per_photoelectron(gain) * np.prod(iccd.readout.binning)
    maps = [np.repeat((window + offsets)[:, None], iccd.readout.shape[0], axis=1) for window in rig.windows]
    return tuple(
        Calibration(
            wavelength=wavelength,
            response=counts * photoelectron_rate(np.ones(1), wavelength),
            instrument_width=spectrometer.instrument_width.get(),
            gain=gain,
            throughput=throughput,
            window=float(wavelength.mean()),
            camera=iccd.camera_setup,
        )
        for wavelength in maps
    )

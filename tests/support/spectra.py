"""Spectra with a known answer, and simulated spectrometer sweeps with their truth."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import voigt_profile
from support.runs import dataset_from_documents

from libs_bluesky.diagnostics import CU_I

from .runs import Collected, reconstructed

K = 8.617333262e-5
GREEN = np.linspace(506.5, 533.5, 384)
RED = GREEN + 136.3
INSTRUMENT = 0.22


def profile(x, center, lorentzian, gaussian=INSTRUMENT):
    """Return a line of unit area, given its full widths."""
    return voigt_profile(x - center, gaussian / 2.354820045, lorentzian / 2)


def areas(lines, temperature):
    """Return photons in proportion, with 1000 for Cu I 521.8 nm."""
    return np.array(
        [
            1000 * line.strength / 4.5e8 * np.exp((6.192025 - line.energy) / (K * temperature))
            for line in lines
        ]
    )


def thermal(x, temperature, lines=CU_I, *, lorentzian=0.1, gaussian=INSTRUMENT, factors=1.0, continuum=50.0):
    amounts = areas(lines, temperature) * factors
    peaks = [
        a * profile(x, line.wavelength, lorentzian, gaussian) for a, line in zip(amounts, lines, strict=True)
    ]
    return continuum * (1 + (x - x.mean()) / 100) + sum(peaks)


def h_alpha(x, density, gaussian=INSTRUMENT):
    return 50 + 3000 * profile(x, 656.282, 1.098 * (density / 1e17) ** 0.67965, gaussian)


def noisy(clean, count, *, blur=0.0, seed=0):
    """Return [pixel, count] draws with shot noise, blurred along the pixels if asked, and their sigma."""
    noise = np.random.default_rng(seed).normal(size=(len(clean), count))
    if blur:
        noise = gaussian_filter1d(noise, blur, axis=0, mode="wrap")
        noise /= noise.std()
    sigma = np.sqrt(clean + 10)[:, None] * np.ones(count)
    return clean[:, None] + sigma * noise, sigma


def record(RE, plan):
    documents = Collected()
    RE(plan, lambda name, doc: documents(name, doc))
    return documents


def dataset(documents, **settings):
    return dataset_from_documents(reconstructed(documents, stacks=True, **settings), documents)


def against_truth(reconstruction, shots):
    """Return relative errors and errors over sigma, by quantity, where emission exceeds 10 % of its peak.

    Each quantity is compared with the shot whose window it comes from.
    """
    found = {"temperature": [], "electron_density": []}
    r = reconstruction["r"].values
    for frame, shot in enumerate(shots):
        name = "temperature" if shot.rows.mean() < 600 else "electron_density"
        emission = shot.emissivity(r).sum(axis=0)
        bright = emission > 0.1 * emission.max()
        truth = getattr(shot, name)(r)
        error = reconstruction[name].values[frame] - truth
        found[name].append(
            np.array([error / truth, error / reconstruction[name + "_sigma"].values[frame]])[:, bright]
        )
    return {name: np.hstack(parts) for name, parts in found.items() if parts}

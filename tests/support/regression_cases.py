"""Frames and spectra with a known answer, whose results in a release are kept in ``released_results.json``.

Run this file with a release on the path to write those results.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import voigt_profile

from libs_bluesky import Circular, Hyperbolic, Reconstructor, Rectangular, Surface
from libs_bluesky.diagnostics import CU_I, FE_I, H_ALPHA, diagnose_spectrum
from libs_bluesky.sim.tracer import trace

RELEASED_RESULTS = Path(__file__).parents[1] / "released_results.json"
SHAPE, PIXEL_SIZE = (72, 71), 0.035
F1, F2, F4 = (Circular.from_f_number(number) for number in (1, 2, 4))
SAMPLE = Surface(row=13.6, edge_distance=9.0)


def blob(r, z, radius, height, at):
    return np.exp(-((r / radius) ** 2) - ((z - at) / height) ** 2)


def mushroom(r, z):
    return blob(r, z, 0.5, 0.22, 1.45) + 0.8 * blob(r, z, 0.17, 0.35, 0.95)


def torus(r, z):
    return blob(r - 0.42, z, 0.17, 0.25, 1.15) + blob(r + 0.42, z, 0.17, 0.25, 1.15)


def dome(r, z):
    return np.exp(-(((np.hypot(r, z - 1.15) - 0.5) / 0.16) ** 2)) + 0.3 * blob(r, z, 0.3, 0.3, 1.1)


def with_hot_pixels(frame):
    frame[[20, 33, 47], [30, 44, 25]] += 9000
    return frame


def lopsided(frame):
    return frame * np.linspace(0.7, 1.3, frame.shape[1])


def reconstruct(plume, aperture, optics=None, *, seed, peak=1.5e4, spoil=np.asarray, **settings):
    optics = optics or {}
    truth = trace(plume, aperture, SHAPE, PIXEL_SIZE, center=34.7, peak=peak, steps=32, **optics)
    described = {key: value for key, value in optics.items() if key != "absorption"} | settings
    frame = spoil(truth.noisy(seed))
    result = Reconstructor(aperture, PIXEL_SIZE, **described)(frame, absorption=truth.absorption)
    bright, top = truth.emissivity > 0.05 * truth.emissivity.max(), truth.emissivity.max()
    return {
        "error": truth.error(result.emissivity),
        "sigma": np.median(result.sigma[bright]) / top,
        "outside": np.mean((np.abs(result.emissivity - truth.emissivity) > 2 * result.sigma)[bright]),
        "center": result.center,
        "emissivity": (result.emissivity[18:54:6, 0:24:4] / top).ravel().round(4).tolist(),
        "flags": sorted(result.flags),
    }


FRAMES = {
    "parallel rays": partial(reconstruct, mushroom, None),
    "f/4": partial(reconstruct, torus, F4),
    "f/2": partial(reconstruct, dome, F2),
    "f/1": partial(reconstruct, mushroom, F1),
    "slit": partial(reconstruct, torus, Hyperbolic(focal_length=100, half_width=50, half_height=1)),
    "rectangle": partial(reconstruct, dome, Rectangular(focal_length=100, half_width=35, half_height=20)),
    "dim": partial(reconstruct, torus, F2, peak=200),
    "non-negative": partial(reconstruct, torus, F2, peak=800, nonnegative=True),
    "recurrence": partial(reconstruct, mushroom, F4, method="recurrence"),
    "blur": partial(reconstruct, mushroom, F2, {"blur": 0.11}),
    "doubtful blur": partial(reconstruct, dome, F2, {"blur": 0.12}, blur=0.1, blur_error=0.02),
    "defocus": partial(reconstruct, torus, F1, {"defocus": 0.25}),
    "sample": partial(reconstruct, mushroom, F2, {"surface": SAMPLE}),
    "mirror": partial(reconstruct, dome, F4, {"surface": Surface(17.2, 4.0, 0.5)}),
    "surface found": partial(
        reconstruct, dome, F2, {"surface": Surface(22.4, 9.0)}, surface=Surface(None, 9.0)
    ),
    "sample, blur, defocus": partial(
        reconstruct, torus, F2, {"surface": SAMPLE, "blur": 0.09, "defocus": 0.2}
    ),
    "absorption": partial(reconstruct, dome, F2, {"absorption": lambda r, z: blob(r, z, 0.6, 0.6, 1.2)}),
    "offset": partial(reconstruct, mushroom, F2, spoil=lambda frame: frame + 400),
    "hot pixels": partial(reconstruct, torus, F2, spoil=with_hot_pixels),
    "lopsided": partial(reconstruct, dome, F4, spoil=lopsided),
    "sample not described": partial(reconstruct, dome, F2, {"surface": Surface(26.4, 9.0)}, surface=None),
}


def diagnose(
    lines, span, *, seed, temperature=10500.0, density=0.0, width=0.12, peak=2e4, others=(), off=0.0
):
    x = np.arange(*span, width / 3)

    def line(center, lorentzian):
        return voigt_profile(x - center - off, width / 2.35482, lorentzian / 2)

    if density:
        light = line(656.282, 1.098 * (density / 1e17) ** 0.67965)
    else:
        light = sum(
            each.strength * np.exp(-each.energy / (8.617333e-5 * temperature)) * line(each.wavelength, 0.05)
            for each in lines
            if each.energy is not None
        )
    light = light / light.max() + sum(tall * line(at, 0.06) / line(at, 0.06).max() for at, tall in others)
    rng = np.random.default_rng(seed)
    counts = rng.poisson(peak * (light + 0.02 + 0.0003 * (x - x[0]))) + rng.normal(0, 5, x.shape)
    found = diagnose_spectrum(x, counts, lines, instrument_width=width)
    result, truth = (found.density, density) if density else (found.temperature, temperature)
    return {
        "value": float(result.value) / truth,
        "sigma": float(result.sigma) / truth,
        "flags": sorted(found.flags),
    }


GREEN, RED = (505, 535), (642, 671)
SPECTRA = {
    "copper": partial(diagnose, CU_I, GREEN),
    "cool copper": partial(diagnose, CU_I, (455, 585), temperature=7200, width=0.3),
    "faint copper": partial(diagnose, CU_I, GREEN, peak=400),
    "copper beside unlisted lines": partial(diagnose, CU_I, GREEN, others=[(514.95, 0.15), (522.7, 0.1)]),
    "copper on a shifted axis": partial(diagnose, CU_I, GREEN, off=0.2),
    "iron": partial(diagnose, FE_I, (368, 390), temperature=8800, width=0.05),
    "H-alpha": partial(diagnose, [H_ALPHA], RED, density=8e16),
    "narrow H-alpha": partial(diagnose, [H_ALPHA], RED, density=1.2e16, width=0.25),
    "wide, faint H-alpha": partial(diagnose, [H_ALPHA], RED, density=4e17, peak=600),
    "H-alpha beside an unlisted line": partial(
        diagnose, [H_ALPHA], RED, density=1.5e17, others=[(654.6, 0.4)]
    ),
}


def result_of(name):
    cases = FRAMES | SPECTRA
    return cases[name](seed=100 + list(cases).index(name))


if __name__ == "__main__":
    results = {name: json.loads(json.dumps(result_of(name), default=float)) for name in FRAMES | SPECTRA}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results.items())
    RELEASED_RESULTS.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")

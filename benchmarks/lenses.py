"""Errors through real lenses, with a description that is right, measured or wrong; and for a thin shock front.

Run: python benchmarks/lenses.py
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.ndimage import gaussian_filter
from table_accuracy import PEAK, PIXEL_SIZE, SAMPLE, random_plume

from libs_bluesky import Circular, Reconstructor, Rectangular, Surface
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography.calibration import measure_lens

SINGLET, DOUBLET, BLUR = (-269, -177, 332), (-49, 417, 6675), 0.0875
CASES = {
    "doublets, f/2.1": (Circular.from_f_number(2.1), 0.65, DOUBLET, None),
    "singlets, f/5": (Circular.from_f_number(5), 1.8, SINGLET, None),
    "singlets, f/3.3": (Circular.from_f_number(3.3), 3.6, SINGLET, None),
    "singlets, f/4, sample": (Circular.from_f_number(4), 2.6, SINGLET, SAMPLE),
    "singlets, slit, sample": (
        Rectangular(focal_length=100, half_width=14, half_height=2),
        3.0,
        SINGLET,
        SAMPLE,
    ),
}


def narrowed(aperture, share):
    if isinstance(aperture, Circular):
        return Circular(focal_length=100, radius=share * aperture.radius)
    return Rectangular(
        focal_length=100, half_width=share * aperture.half_width, half_height=aperture.half_height
    )


def pinhole(aperture, defocus, aberration):
    """Return a point's image, by counting rays on pixels that are three times smaller."""
    u, v = np.random.default_rng(0).uniform(-0.25, 0.25, (2, 2_000_000))
    wide, tall = np.abs(aperture.outline()).max(axis=0) / 100
    inside = np.hypot(u, v) < wide if isinstance(aperture, Circular) else (abs(u) < wide) & (abs(v) < tall)
    u, v = u[inside], v[inside]
    moved = -polyval(u**2 + v**2, [defocus, *aberration]) / PIXEL_SIZE * 3
    spot = np.histogram2d(moved * v, moved * u, [np.arange(-121.5, 122)] * 2)[0]
    image = gaussian_filter(spot, 3 * BLUR / 2.355 / PIXEL_SIZE).reshape(81, 3, 81, 3).sum(axis=(1, 3))
    return image * PEAK / image.max()


def score(result, truth):
    bright = truth.emissivity > 0.05 * truth.emissivity.max()
    outside = np.mean((np.abs(result.emissivity - truth.emissivity) > 2 * result.sigma)[bright])
    return f"{truth.error(result.emissivity):.1%} ({outside:.0%}) {' '.join(result.flags)}"


if __name__ == "__main__":
    rng = np.random.default_rng(11)
    print("error (outside 2 sigma) flags: lens | told | from measure_lens | a pinhole as blur | not told")
    for name, (aperture, defocus, aberration, surface) in CASES.items():
        told = {"blur": BLUR, "defocus": defocus, "aberration": aberration}
        truth = trace(random_plume(rng), aperture, (150, 161), PIXEL_SIZE, peak=PEAK, surface=surface, **told)
        openings = [narrowed(aperture, share) for share in (0.4, 0.7, 1)]
        spots = [pinhole(each, defocus, aberration) for each in openings]
        lens = measure_lens(
            [rng.normal(each, np.sqrt(2 * each + 25)) for each in spots], openings, PIXEL_SIZE
        )
        measured = {"blur": lens.blur.value, "defocus": lens.defocus.value, "aberration": lens.aberration}
        results = (
            Reconstructor(aperture, PIXEL_SIZE, surface=surface, **optics)(truth.noisy(0))
            for optics in (told, measured, {"blur": spots[-1]}, {"blur": BLUR})
        )
        print(name, *(score(each, truth) for each in results), sep=" | ")

    def front(r, z):
        distance = np.hypot(r, z - 0.8)
        return 0.5 ** (((distance - 2) / 0.02) ** 2) + 0.15 * np.exp(-(distance**2))

    aperture, surface = Circular.from_f_number(2), Surface(30.3, 12.5)
    truth = trace(front, aperture, (160, 241), 0.02, peak=PEAK, steps=240, surface=surface)
    result = Reconstructor(aperture, 0.02, surface=surface)(truth.noisy(0))
    print("A shock front on a sample, whose full width is 1/100 of its diameter:", score(result, truth))

"""The error on noisy frames of a real set-up, traced by the simulator, beside PyAbel's on the same frames.

Run: python benchmarks/table_accuracy.py [SEED]. With a seed, the plumes are drawn at random. The solver's
empirical factors were chosen on the fixed plumes and on the seeds 1 and 2, so any other seed is a fair test.
"""

import sys

import numpy as np

from libs_bluesky import Circular, Reconstructor, Surface
from libs_bluesky.sim.tracer import trace

SHAPE, PIXEL_SIZE, PEAK = (128, 121), 0.025, 20000
SAMPLE = Surface(row=27.3, edge_distance=12.5)


def blob(r, z, radius, height, at):
    return np.exp(-((r / radius) ** 2) - ((z - at) / height) ** 2)


def shell(r, z, radius, width, at):
    return np.exp(-(((np.hypot(r, z - at) - radius) / width) ** 2))


def hollow(r, z):
    return blob(r, z, 0.55, 0.5, 1.4) - 0.75 * blob(r, z, 0.3, 0.27, 1.3) + 0.4 * blob(r, z, 0.2, 0.15, 1.9)


def random_plume(rng):
    """Return a shell, a core and a ring of random sizes, places and brightness."""
    wall = rng.uniform([0.45, 0.09, 1.1], [0.8, 0.22, 1.5])
    core = rng.uniform([0.15, 0.15, 0.9], [0.45, 0.45, 1.6])
    out, *ring = rng.uniform([0.2, 0.12, 0.12, 0.9], [0.6, 0.25, 0.25, 1.8])
    a, b, c = rng.uniform(0, 1, 3) ** 2 + 0.05
    return lambda r, z: (
        a * shell(r, z, *wall)
        + b * blob(r, z, *core)
        + c * (blob(r - out, z, *ring) + blob(r + out, z, *ring))
    )


PLUMES = {
    "hollow": hollow,
    "shell": lambda r, z: shell(r, z, 0.7, 0.11, 1.35) + 0.5 * blob(r, z, 0.25, 0.25, 1.1),
    "jet": lambda r, z: blob(r, z, 0.15, 0.45, 1.4) + 0.6 * blob(r, z, 0.6, 0.16, 0.9),
}
TABLES = {
    "ideal, f/2": (2, {}),
    "a black sample, f/2": (2, {"surface": SAMPLE}),
    "a polished sample, f/4": (4, {"surface": Surface(27.3, 5, 0.6)}),
    "a blur of 5 pixels, f/2": (2, {"blur": 0.125}),
    "0.3 mm of defocus, f/1": (1, {"defocus": 0.3}),
    "an optical depth of 1, f/2": (2, {"absorption": lambda r, z: 0.9 * blob(r, z, 0.63, 0.7, 1.4)}),
    "sample, 3.5 pixels of blur and defocus, f/2": (2, {"surface": SAMPLE, "blur": 0.0875, "defocus": 0.3}),
    "the same, f/1": (1, {"surface": SAMPLE, "blur": 0.0875, "defocus": 0.3}),
}


def pyabel_error(frame, aperture, truth):
    """Return the error of Daun's method, given the true centre and throughput and the penalty that suits the truth."""
    import abel

    middle = SHAPE[1] // 2
    half = (frame[:, middle:] + frame[:, middle::-1]) / 2 / aperture.throughput
    options = {"dr": PIXEL_SIZE, "degree": 1, "basis_dir": None, "verbose": False}
    return min(
        truth.error(abel.daun.daun_transform(half, reg=("diff", strength), **options))
        for strength in np.geomspace(1, 1e4, 9)
    )


def scores(plume, f_number, table, seed):
    aperture = Circular.from_f_number(f_number)
    truth = trace(plume, aperture, SHAPE, PIXEL_SIZE, peak=PEAK, steps=56, **table)
    frame, described = truth.noisy(seed), {key: value for key, value in table.items() if key != "absorption"}
    result = Reconstructor(aperture, PIXEL_SIZE, **described)(frame, absorption=truth.absorption)
    bright = truth.emissivity > 0.05 * truth.emissivity.max()
    return (
        truth.error(result.emissivity),
        np.mean((np.abs(result.emissivity - truth.emissivity) > 2 * result.sigma)[bright]),
        np.median(result.sigma[bright]) / truth.emissivity.max(),
        truth.error(Reconstructor(aperture, PIXEL_SIZE)(frame).emissivity),
        pyabel_error(frame, aperture, truth),
    )


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    rng = np.random.default_rng(first)
    plumes = [random_plume(rng) for _ in range(3)] if first else PLUMES.values()
    print(
        "median of the plumes (worst): set-up | error | outside 2 sigma | median sigma | undescribed | PyAbel"
    )
    for name, (f_number, table) in TABLES.items():
        each = np.array(
            [scores(plume, f_number, table, seed) for seed, plume in enumerate(plumes, 3 * first)]
        )
        print(name, *(f"{np.median(column):.2%} ({column.max():.2%})" for column in each.T), sep=" | ")

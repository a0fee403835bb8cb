"""Stacks of 100 faint shots: their error and error bars, and how much shorter the gate can be through a wide aperture.

python benchmarks/faint_shots.py errors
python benchmarks/faint_shots.py gate
"""

import argparse

import numpy as np
from scipy.ndimage import gaussian_filter, shift

from libs_bluesky import Circular, Reconstructor, Surface
from libs_bluesky.sim.tracer import trace

SHAPE, PIXEL_SIZE, BLUR, SHOTS = (96, 91), 0.025, 0.0625, 100
COUNTS_PER_PHOTOELECTRON, READ_NOISE, FLICKER = 50, 5, 0.2
PLACES = {"in free space": None, "on a sample": Surface(20.4, 10.0)}


def blob(r, z, radius, height, at):
    return np.exp(-((r / radius) ** 2) - ((z - at) / height) ** 2)


PLUMES = {
    "ball": lambda r, z: blob(r, z, 0.35, 0.4, 1.0),
    "hollow": lambda r, z: blob(r, z, 0.38, 0.42, 1.2) - 0.75 * blob(r, z, 0.2, 0.22, 1.15),
    "shell": lambda r, z: (
        np.exp(-(((np.hypot(r, z - 1.1) - 0.5) / 0.13) ** 2)) + 0.4 * blob(r, z, 0.2, 0.2, 0.9)
    ),
    "jet": lambda r, z: blob(r, z, 0.14, 0.4, 1.2) + 0.6 * blob(r, z, 0.5, 0.15, 0.8),
}


def stacked(traced, aperture, surface, photoelectrons_per_unit, wander, seed):
    """Return the stack's rms error and median sigma over the peak, the share outside two sigma, and its flags."""
    rng = np.random.default_rng(seed)
    brightness = photoelectrons_per_unit * rng.lognormal(0, FLICKER, SHOTS)

    def frames():
        for factor in brightness:
            light = factor * shift(traced.frame, (0, rng.normal(0, wander))).clip(0)
            # The pulse heights of a microchannel plate scatter widely.
            charge = rng.gamma(1.5 * rng.poisson(light), COUNTS_PER_PHOTOELECTRON / 1.5)
            yield rng.normal(gaussian_filter(charge, BLUR / PIXEL_SIZE / 2.35482), READ_NOISE)

    result = Reconstructor(aperture, PIXEL_SIZE, surface=surface, blur=BLUR).stack(frames())
    truth = traced.emissivity * brightness.mean() * COUNTS_PER_PHOTOELECTRON
    bright = truth > 0.05 * truth.max()
    error, sigma = (result.emissivity - truth)[bright], result.sigma[bright]
    rms = np.sqrt(np.mean(error**2))
    return (
        rms / truth.max(),
        np.median(sigma) / truth.max(),
        np.mean(abs(error) > 2 * sigma),
        bool(result.flags),
    )


def errors():
    aperture = Circular.from_f_number(2)
    print(
        "median (worst) of 4 plumes x 2 seeds: photoelectrons | wander | error | sigma | outside 2 sigma | flagged"
    )
    for place, surface in PLACES.items():
        plumes = [trace(plume, aperture, SHAPE, PIXEL_SIZE, surface=surface) for plume in PLUMES.values()]
        for peak, wander in ((1000, 2), (10, 2), (1, 2), (0.1, 0), (0.1, 2), (0.01, 0), (0.01, 2)):
            *columns, flagged = np.transpose(
                [
                    stacked(traced, aperture, surface, peak / traced.frame.max(), wander, seed)
                    for traced in plumes
                    for seed in range(2)
                ]
            )
            cells = (f"{np.median(column):.1%} ({column.max():.1%})" for column in columns)
            print(place, peak, wander, *cells, int(flagged.sum()), sep=" | ")


def gate(wanted=0.03):
    """The light is in proportion to the gate. Find the gate that gives the ``wanted`` error through each aperture."""
    wide, narrow = (Circular.from_f_number(number) for number in (1, 5))
    print(f"f/1 gathers {wide.throughput / narrow.throughput:.1f} times the light of f/5.")
    for place, surface in PLACES.items():
        ratios = {}
        for name, plume in PLUMES.items():
            gates = []
            for aperture in (narrow, wide):
                traced = trace(plume, aperture, SHAPE, PIXEL_SIZE, surface=surface)
                tried = np.geomspace(0.03, 30, 10) / traced.frame.max()
                found = [
                    stacked(traced, aperture, surface, each, 1, seed)[0] for seed, each in enumerate(tried)
                ]
                # The error follows a power of the light closely.
                slope, offset = np.polyfit(np.log(tried), np.log(found), 1)
                gates.append(np.exp((np.log(wanted) - offset) / slope))
            ratios[name] = gates[0] / gates[1]
        each = ", ".join(f"{name} {ratio:.0f}" for name, ratio in ratios.items())
        print(
            f"{place}, for {wanted:.0%}: the gate is {np.median([*ratios.values()]):.0f} times shorter ({each})"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["errors", "gate"])
    {"errors": errors, "gate": gate}[parser.parse_args().part]()

"""The checks of a frame's geometry: false alarms on clean frames, the faults that they name, and the surfaces found.

Run ``python benchmarks/frame_checks.py [plumes]``. Frames come from the simulator's rays.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import ndimage

from libs_bluesky import Circular, Reconstructor, Rectangular, Surface
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography.preprocess.frame import checked_frame
from libs_bluesky.tomography.preprocess.prepare import prepare

APERTURES = (
    None,
    Rectangular(focal_length=100, half_width=40, half_height=2),
    *(Circular.from_f_number(f_number) for f_number in (4, 2, 1)),
)
GEOMETRY = {
    *("asymmetric", "tilted", "half_image", "sideways", "ghost", "negative_image", "field_edge", "smear"),
    *("stray_light", "undescribed_surface", "undescribed_blur"),
}
PEAKS = (30, 300, 3000, 30000)


def random_plume(rng):
    """Return the emissivity of one to three lobes, shells or drops in a frame 2 mm square."""
    parts = [
        (
            rng.integers(3),
            rng.uniform(0.3, 1),
            *rng.uniform(0.12, 0.3, 2),
            rng.uniform(0.8, 1.2),
            rng.uniform(0.08, 0.3),
        )
        for _ in range(rng.integers(1, 4))
    ]

    def emissivity(r, z):
        total = 0
        for kind, brightness, width, height, middle, wall in parts:
            x, h = r / width, (z - middle) / height
            shapes = (
                x**2 + h**2,
                ((np.hypot(x, h) / 1.7 - 1) / wall) ** 2,
                (x / (1 + 0.3 * np.tanh(h))) ** 2 + h**4 / 4,
            )
            total = total + brightness * np.exp(-shapes[kind])
        return total

    return emissivity


def clean_frames(count):
    rng = np.random.default_rng(1)
    for _ in range(count):
        size, aperture = int(rng.choice([48, 64, 100, 160, 256])), APERTURES[rng.integers(len(APERTURES))]
        shape, center = (size, size + rng.integers(2)), size / 2 + rng.uniform(-3, 3)
        frame = trace(random_plume(rng), aperture, shape, 2 / size, center=center, peak=1.0, steps=80).frame
        yield Reconstructor(aperture, 2 / size), np.maximum(frame, 0), center, rng


def noisy(light, rng):
    return rng.normal(light, np.sqrt(2 * np.maximum(light, 0) + 25))


def faults(frame, center, rng):
    """Yield each flag with a frame that should raise it."""
    size = len(frame)
    z, y = np.ogrid[:size, : frame.shape[1]]
    way = rng.choice([-1, 1])
    yield "tilted", ndimage.rotate(frame, way * rng.uniform(2, 5), reshape=False)
    yield "half_image", frame[:, round(center) :][:, ::way]
    yield "sideways", frame.T
    offset = size * rng.uniform(-0.2, 0.2), way * size * rng.uniform(0.03, 0.15)
    yield "ghost", frame + rng.uniform(0.04, 0.1) * ndimage.shift(frame, offset)
    yield "negative_image", 1.2 - frame
    rim = np.hypot(y - size * rng.uniform(0.47, 0.53), z - size / 2) < size * rng.uniform(0.46, 0.58)
    yield "field_edge", frame + rng.uniform(0.02, 0.2) * rim
    yield "smear", frame + rng.uniform(0.1, 0.5) * frame.mean(axis=0)
    spark = ndimage.affine_transform(frame, [5, 5], offset=(-size * rng.uniform(1, 3), -4 * center))
    glow = np.exp(-((y - center) ** 2 + (z - size / 2) ** 2) / (size / 4) ** 2)
    yield "stray_light", spark + rng.uniform(0.08, 0.2) * glow


def alarms(count):
    false, frames, named, told = Counter(), 0, Counter(), Counter()
    for reconstruct, frame, center, rng in clean_frames(count):
        for peak in PEAKS:
            light = frame * peak
            for variance in (None, 2 * light + 25):
                raised = GEOMETRY.intersection(reconstruct(noisy(light, rng), variance).flags)
                false.update([*raised, *["any"] * bool(raised)])
                frames += 1
        control = set(reconstruct(noisy(1e4 * frame, rng)).flags)
        for flag, faulty in faults(frame, center, rng):
            raised = set(reconstruct(noisy(1e4 * faulty, rng)).flags) - control
            named[flag] += flag in raised
            told[flag] += bool(raised)
    print(
        f"False alarms: {false.pop('any', 0)} in {frames} clean frames of {count} plumes {dict(false) or ''}"
    )
    print(f"Of {count} faulty frames of each kind, at a peak of 10,000 counts:")
    print("  (Turning a round plume, or transposing one with two mirror lines, leaves nothing to find.)")
    for flag in named:
        print(f"  {flag:15} named in {named[flag]:3}, some new flag in {told[flag]:3}")


def surfaces(count):
    """Cut each plume by a sample, dull or polished. Some plumes hardly touch it."""
    rng, errors, told = np.random.default_rng(2), [], Counter()
    for seed in range(count):
        size, aperture = int(rng.choice([64, 90, 128])), APERTURES[rng.integers(2, len(APERTURES))]
        surface = Surface(
            size * rng.uniform(0.3, 0.48), rng.uniform(4, 20), rng.choice([0, 0, 0.2, 0.5, 0.7])
        )
        blur, plume, peak = rng.choice([0, 6 / size]), random_plume(rng), rng.choice(PEAKS[1:])
        standing, floating = (
            trace(plume, aperture, (size, size), 2 / size, surface=each, blur=blur, peak=peak).noisy(seed)
            for each in (surface, None)
        )
        sought = Reconstructor(aperture, 2 / size, surface=replace(surface, row=None), blur=blur)
        found, made_up = (
            prepare(checked_frame(each, None, None, None), sought).edge for each in (standing, floating)
        )
        errors += [(found.row - surface.row, found.error)] if found else []
        told["made up"] += made_up is not None
        told["undescribed"] += "undescribed_surface" in Reconstructor(aperture, 2 / size)(standing).flags
    error, sigma = np.abs(errors).T
    print(
        f"Of {count} surfaces, {error.size} were found, and {told['undescribed']} flagged when not described."
    )
    print(f"  Median error {np.median(error):.2f} rows; beyond 2 sigma: {np.sum(error > 2 * sigma)}.")
    print(f"  Made up under as many plumes in free space: {told['made up']}.")


if __name__ == "__main__":
    for part in (alarms, surfaces):
        part(int(sys.argv[1]) if len(sys.argv) > 1 else 40)

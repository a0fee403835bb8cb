"""Clipped tops that a subtracted dark has made uneven, against lines that are only noisy."""

import numpy as np
from scipy.special import voigt_profile

from libs_bluesky.formats.series import plateau_level


def random_line(random):
    width = 10 ** random.uniform(-0.2, 1.4)
    line = voigt_profile(
        np.arange(400) - 200 - random.random(), width * random.uniform(0.1, 1), width * random.random()
    )
    return line / line.max()


def test_noise_and_self_absorption_seldom_pass_for_clipping():
    random, alarms = np.random.default_rng(0), 0
    for trial in range(1000):
        line, gain = random_line(random), random.choice([0.2, 1, 5])
        if trial % 4 == 0:
            line = np.convolve(1 - np.exp(-5 * line), [0.25, 0.5, 0.25], "same")
        counts = gain * random.poisson(10 ** random.uniform(2.5, 4.8) * line / gain + 20) + random.normal(
            0, 5, 400
        )
        alarms += np.isfinite(plateau_level(counts[:, np.newaxis]))
    assert alarms <= 2


def test_clipped_pixels_are_found_under_the_darks_pattern():
    random, found = np.random.default_rng(1), []
    for _ in range(300):
        dark = random.normal(800, random.choice([2, 8, 20]), 400)
        raw = np.minimum(
            dark + random.poisson(16000 * random.uniform(1.1, 4) * random_line(random) + 50), 16383
        )
        if np.count_nonzero(clipped := raw == 16383) >= 3:
            level = plateau_level((raw - dark)[:, np.newaxis])
            found.append(level > 15000 and ((raw - dark)[clipped] >= level).all())
    assert np.mean(found) > 0.9

"""The noise and the checks hold from single photoelectrons up, for one shot and for a sum of many."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift
from support.ray_truth import HOLLOW

from libs_bluesky import Reconstructor
from libs_bluesky.tomography.preprocess.frame import checked_frame
from libs_bluesky.tomography.preprocess.prepare import prepare

LIGHT = HOLLOW.scaled(0.7).frame(None, 104, 101, 49.7)
GAIN, READ_NOISE = 120.0, 5.0


def shot(rng, photoelectrons, blur, shots=1):
    """Return the sum of so many shots. Pulse heights are exponential, which doubles the variance."""
    arrived = rng.poisson(LIGHT * (shots * photoelectrons / LIGHT.max()))
    return rng.normal(gaussian_filter(rng.gamma(arrived, GAIN), blur), READ_NOISE * shots**0.5)


def measured(frame, reconstruct):
    prepared = prepare(checked_frame(frame, None, None, None), reconstruct)
    noise, scale = prepared.noise, prepared.frame.scale
    return noise.per_count * scale, noise.dark * scale**2, noise.correlation.width


@pytest.mark.parametrize("shots", [1, 100])
@pytest.mark.parametrize("photoelectrons", [0.1, 1, 30, 1000])
@pytest.mark.parametrize("blur", [0, 1.2])
def test_the_noise_is_measured_and_a_symmetric_plume_has_no_flags(blur, photoelectrons, shots):
    rng, reconstruct = np.random.default_rng(0), Reconstructor(None, 1, blur=2.355 * blur)
    frames = [shot(rng, photoelectrons, blur, shots) for _ in range(7)]
    assert {flag for frame in frames for flag in reconstruct(frame).flags} == set()
    per_count, dark, width = np.median([measured(frame, reconstruct) for frame in frames], axis=0)
    # The power at broad scales, which is what reaches the emissivity.
    # The faintest frame holds 130 photoelectrons, and so few are allowed for by a larger variance.
    most = 1.4 if shots * photoelectrons < 1 else 1.25
    assert 0.75 < per_count * (4 * np.pi * width**2 or 1) / (2 * GAIN) < most
    assert width == pytest.approx(blur, abs=0.15)
    if photoelectrons <= 1:
        # The darkest parts of this frame still hold some of the plume.
        assert 0.9 < dark / (shots * READ_NOISE**2) < 1.7


def test_a_sum_of_shifted_shots_keeps_its_noise():
    rng, reconstruct = np.random.default_rng(1), Reconstructor(None, 1, blur=2.355 * 1.2)
    frame = sum(shift(shot(rng, 1, 1.2, 5), (0, step), mode="nearest") for step in rng.uniform(-0.5, 0.5, 20))
    assert measured(frame, reconstruct)[0] == pytest.approx(2 * GAIN / (4 * np.pi * 1.2**2), rel=0.25)
    assert not reconstruct(frame).flags


@pytest.mark.parametrize("blur", [0, 1.2])
def test_a_hot_pixel_is_still_found_among_photoelectrons(blur):
    frame = shot(np.random.default_rng(2), 1, blur)
    frame[40, 30] = 30000
    assert Reconstructor(None, 1, blur=2.355 * blur)(frame).flags == ("bad_pixels",)


@pytest.mark.parametrize("photoelectrons", [0.1, 1])
def test_a_plume_of_few_pixels_behind_a_blur_has_no_flags(photoelectrons):
    """Each block is one pixel here, so many blocks share the noise of one photoelectron."""
    rng, reconstruct = np.random.default_rng(3), Reconstructor(None, 1, blur=2.355 * 1.2)
    light = HOLLOW.scaled(0.42).frame(None, 62, 61, 30.2)
    arrived = rng.poisson(light * (photoelectrons / light.max()), (25, *light.shape))
    frames = rng.normal(gaussian_filter(rng.gamma(arrived, GAIN), (0, 1.2, 1.2)), READ_NOISE)
    assert {flag for frame in frames for flag in reconstruct(frame).flags} <= {"no_signal"}

"""Stacks of faint, wandering shots, against closed-form frames."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, shift
from support.ray_truth import HOLLOW

from libs_bluesky import Circular, LibsError, Reconstructor, Surface
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography.alignment import shifted
from libs_bluesky.tomography.stacking import Stack

F2, PIXEL, BLUR = Circular.from_f_number(2), 0.025, 2.4
PLUME, ROWS, COLUMNS = HOLLOW.scaled(0.7), 96, 91
RECONSTRUCT = Reconstructor(F2, PIXEL, blur=BLUR * PIXEL)


@cache
def free_plume():
    return PIXEL * PLUME.frame(F2, ROWS, COLUMNS, 45.0, aspect=1.0), PLUME.on_grid(ROWS, COLUMNS)


def photoelectron_shots(peak, *, wander=(0, 0), flicker=0.2, count=100, seed=0, plume=None, exposures=1.0):
    """Return an intensified camera's frames, the emissivity of their mean, and each shot's offset and brightness."""
    frame, emissivity = plume or free_plume()
    rng = np.random.default_rng(seed)
    offsets, brightness = rng.normal(0, wander, (count, 2)), rng.lognormal(0, flicker, count)
    offsets -= offsets.mean(axis=0)
    light = brightness * exposures * peak / frame.max()
    frames = []
    for offset, factor in zip(offsets, light, strict=True):
        charge = rng.gamma(2 * rng.poisson(shift(frame, offset).clip(0) * factor), 25)
        frames.append(rng.normal(gaussian_filter(charge, BLUR / 2.35482), 5))
    return np.array(frames), 50 * light.mean() * emissivity, offsets, brightness


def scores(result, truth):
    """Return the rms error and the median sigma over the peak, and the share of the truth outside two sigma."""
    bright = truth > 0.05 * truth.max()
    error, sigma = (result.emissivity - truth)[bright], result.sigma[bright]
    return (
        np.sqrt(np.mean(error**2)) / truth.max(),
        np.median(sigma) / truth.max(),
        np.mean(abs(error) > 2 * sigma),
    )


@pytest.mark.parametrize(
    ("peak", "wander", "limit"), [(1000, 2, 0.006), (10, 2, 0.02), (1, 2, 0.045), (0.1, 0, 0.11)]
)
def test_a_hundred_shots_give_the_plume_with_true_error_bars(peak, wander, limit):
    frames, truth, offsets, brightness = photoelectron_shots(peak, wander=(0, wander))
    result = RECONSTRUCT.stack(frames)
    error, sigma, outside = scores(result, truth)
    assert error < limit
    assert sigma < 1.6 * limit
    assert outside < 0.12
    assert (result.flags, result.shots) == ((), 100)
    if wander:
        assert result.wander / PIXEL == pytest.approx(offsets[:, 1].std(), abs=0.2)
    assert result.flicker == pytest.approx(brightness.std() / brightness.mean(), abs=0.03)
    assert result.center == pytest.approx(45, abs=0.1 if peak > 1 else 0.5)


def test_a_free_plume_is_aligned_along_its_axis_too_and_stays_at_its_mean_place():
    frames, truth, *_ = photoelectron_shots(1000, wander=(2.5, 1.5), count=30)
    assert scores(RECONSTRUCT.stack(frames), truth)[0] < 0.006
    assert scores(RECONSTRUCT(frames.mean(axis=0)), truth)[0] > 0.02


def test_a_sample_stays_where_it_is():
    surface = Surface(18.4, 9.0)
    low, high = (
        trace(
            lambda r, z, at=at: np.exp(-(r**2 + (z - at) ** 2) / 0.1),
            F2,
            (64, 61),
            PIXEL,
            surface=surface,
            steps=24,
        )
        for at in (0.6, 0.8)
    )
    stack = Stack(Reconstructor(F2, PIXEL, surface=surface))
    for frame in (low.frame, high.frame) * 2:
        stack.add(frame)
    np.testing.assert_allclose(stack.mean().counts, (low.frame + high.frame) / 2, atol=1e-4 * low.frame.max())


@pytest.mark.parametrize(("peak", "wander"), [(1, 6), (0.25, 3)])
def test_a_small_faint_plume_is_aligned_though_it_wanders_by_its_own_size(peak, wander):
    small = trace(lambda r, z: np.exp(-(r**2 + (z - 0.6) ** 2) / 0.15**2), F2, (48, COLUMNS), PIXEL, steps=24)
    frames, truth, offsets, _ = photoelectron_shots(
        peak, wander=(0, wander), plume=(small.frame, small.emissivity)
    )
    result = RECONSTRUCT.stack(frames)
    error, _, outside = scores(result, truth)
    assert (error < 0.06, outside < 0.12) == (True, True)
    assert result.wander / PIXEL == pytest.approx(offsets[:, 1].std(), rel=0.15)


def test_shots_too_faint_to_locate_are_not_sharpened():
    frames, *_ = photoelectron_shots(0.008, count=200)
    stack = Stack(RECONSTRUCT)
    for frame in frames:
        stack.add(frame)

    def width(frame):
        sums = frame.sum(axis=0)[15:76]
        return np.sqrt(sums @ np.arange(-30, 31) ** 2 / sums.sum())

    assert np.isnan(stack.wander)
    assert width(stack.mean().counts) == pytest.approx(width(frames.mean(axis=0)), rel=0.02)


@pytest.mark.parametrize("long_first", [True, False])
def test_a_core_that_saturates_in_the_long_exposures_comes_from_the_short_ones(long_first):
    exposures = np.repeat([4.0, 1.0] if long_first else [1.0, 4.0], 15)
    frames, truth, _, brightness = photoelectron_shots(500, wander=(0, 1.5), count=30, exposures=exposures)
    result = RECONSTRUCT.stack(np.minimum(frames, 5e4), saturated=frames >= 5e4, exposure=exposures)
    error, _, outside = scores(result, truth)
    assert (frames[exposures > 1] >= 5e4).any(axis=(1, 2)).all()
    assert (error < 0.01, outside < 0.12, result.flags) == (True, True, ())
    assert result.flicker == pytest.approx(brightness.std() / brightness.mean(), abs=0.04)


def test_a_pixel_that_no_shot_measured_is_flagged():
    frames, *_ = photoelectron_shots(1000, count=3, flicker=0)
    assert "saturated" in RECONSTRUCT.stack(frames, saturated=frames > 0.8 * frames.max()).flags
    assert RECONSTRUCT.stack(
        frames, mask=np.broadcast_to(np.arange(COLUMNS) == 30, frames.shape[1:])
    ).flags == ("masked_pixels",)


def test_a_masked_pixel_does_not_make_a_stack_saturated_where_one_shot_was():
    frames, *_ = photoelectron_shots(1000, count=3, flicker=0)
    mask, saturated = np.zeros(frames.shape[1:], bool), np.zeros(frames.shape, bool)
    mask[20, 30] = saturated[1, 50, 40] = True
    assert RECONSTRUCT.stack(frames, mask=mask, saturated=saturated).flags == ("masked_pixels",)


@pytest.mark.parametrize(("peak", "flags"), [(1, ("saturated",)), (1000, ())])
def test_saturation_by_noise_is_flagged_because_the_other_shots_are_then_too_dim(peak, flags):
    frames, *_ = photoelectron_shots(peak, wander=(0, 2), count=30)
    ceiling = frames.mean(axis=0).max()
    assert RECONSTRUCT.stack(np.minimum(frames, ceiling), saturated=frames >= ceiling).flags == flags


def test_misfires_neither_move_the_others_nor_spoil_the_mean():
    exposures = (np.arange(30) % 5 > 0) * 1.0
    frames, truth, *_ = photoelectron_shots(1000, wander=(0, 2), count=30, exposures=exposures)
    result = RECONSTRUCT.stack(frames)
    assert (scores(result, truth)[0] < 0.006, result.flags) == (True, ())


def test_a_plume_that_is_even_along_its_axis_is_aligned():
    y = np.arange(-60, 61.0)
    frames = [np.tile(np.exp(-(((y - at) / 12) ** 2)), (16, 1)) for at in (-2.3, 0.4, 1.9)]
    result = Reconstructor(None, 1.0).stack(frames)
    assert result.wander == pytest.approx(np.std([-2.3, 0.4, 1.9], ddof=1), rel=0.01)
    assert result.emissivity[8, 0] == pytest.approx(1 / (12 * np.sqrt(np.pi)), rel=0.005)


def test_one_shot_is_its_own_result():
    (frame,), *_ = photoelectron_shots(100, count=1)
    single, stacked = RECONSTRUCT(frame), RECONSTRUCT.stack([frame])
    np.testing.assert_array_equal(stacked.emissivity, single.emissivity)
    assert np.isnan([stacked.wander, stacked.flicker]).all()


def test_only_the_noise_part_of_sigma_falls_with_more_shots():
    frames, truth, *_ = photoelectron_shots(1000, flicker=0, count=16)
    doubtful = Reconstructor(F2, PIXEL, blur=BLUR * PIXEL, blur_error=0.04, strength=1.5)
    one, many = doubtful(frames[0]), doubtful.stack(frames)
    bright = truth > 0.3 * truth.max()
    np.testing.assert_allclose(np.hypot(many.sigma_noise, many.sigma_common), many.sigma, rtol=1e-4)
    assert np.median((many.sigma_noise / one.sigma_noise)[bright]) == pytest.approx(1 / 4, rel=0.25)
    assert np.median((many.sigma_common / one.sigma_common)[bright]) > 0.6


@pytest.mark.parametrize("stated", [False, True])
def test_the_noise_of_a_shared_dark_does_not_average_out(stated):
    (frame, emissivity), rng = free_plume(), np.random.default_rng(1)
    gain = 300 / frame.max()
    frames = gain * frame + rng.normal(0, 6, (50, *frame.shape)) - rng.normal(0, 6, frame.shape)
    result = Reconstructor(F2, PIXEL).stack(frames, 72.0 if stated else None, shared_variance=36.0)
    assert scores(result, gain * emissivity)[2] < 0.12
    assert np.median((result.sigma_noise / result.sigma)[emissivity > 0.1]) < 0.35


def test_memory_does_not_grow_with_the_shots():
    frames, *_ = photoelectron_shots(100, wander=(0, 2), count=10)
    stack, held = Stack(RECONSTRUCT), []
    tracemalloc.start()
    for _ in range(6):
        for frame in frames:
            stack.add(frame, 30.0)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[1] < frames[0].nbytes


@given(st.floats(-9, 9), st.floats(-3, 3), st.integers(0, 1))
def test_a_shift_moves_a_smooth_profile_exactly_also_on_a_slope(distance, slope, axis):
    def profile(x):
        return np.tile(np.exp(-((x / 4) ** 2)) + slope * np.tanh(x / 6), (3, 1)).swapaxes(1, axis)

    x = np.arange(-50.0, 51)
    np.testing.assert_allclose(shifted(profile(x), distance, axis), profile(x - distance), atol=0.006)


@pytest.mark.parametrize(
    ("frames", "keywords", "message"),
    [
        ([], {}, "one or more frames"),
        (5.0, {}, "one or more frames"),
        ([np.ones((8, 20)), np.ones((8, 21))], {}, r"Shot 1 .* shape \(8, 21\)"),
        ([np.ones((8, 20)), np.full((8, 20), np.nan)], {}, "Shot 1 .*NaN"),
        (np.ones((3, 8, 20)), {"exposure": [1, 2]}, "2 shots, but there are 3"),
        (np.ones((3, 8, 20)), {"exposure": [1, 0, 1]}, "above zero"),
        (np.ones((3, 8, 20)), {"shared_variance": -1}, "zero or more"),
    ],
)
def test_a_wrong_stack_is_refused_with_its_cause(frames, keywords, message):
    with pytest.raises(LibsError, match=message):
        RECONSTRUCT.stack(frames, **keywords)


def test_a_hot_pixel_and_cosmic_rays_do_not_wander_with_the_shots():
    frames, truth, *_ = photoelectron_shots(10, wander=(0, 2), count=30)
    clean = scores(RECONSTRUCT.stack(frames), truth)[0]
    frames[:, 60, 55] += 5000
    frames[[3, 11, 20], [5, 40, 70], [80, 30, 45]] += 30_000
    result = RECONSTRUCT.stack(frames)
    assert scores(result, truth)[0] < 1.1 * clean
    assert set(result.flags) <= {"bad_pixels"}

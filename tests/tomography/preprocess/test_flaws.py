"""What goes wrong with real frames is handled, flagged, or refused."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support.ray_truth import HOLLOW, SPHERE, Plume, noisy, worst

from libs_bluesky import Circular, Hyperbolic, LibsError, Reconstructor
from libs_bluesky.errors import InputError
from libs_bluesky.tomography import FLAGS
from libs_bluesky.tomography.operators import cache

DISC = Circular(focal_length=100, radius=50)
SLIT = Hyperbolic(focal_length=100, half_width=70, half_height=2)
CENTER = 62.3
CLEAN = HOLLOW.frame(SLIT, 160, 129, CENTER)
COUNTS, VARIANCE, GAIN = noisy(CLEAN, 20000, np.random.default_rng(5))
TRUTH = HOLLOW.on_grid(160, 129) * GAIN
methods = pytest.mark.parametrize("method", ["joint", "recurrence"])


def solve(frame, variance=None, mask=None, saturated=None, **settings):
    return Reconstructor(SLIT, 1, **settings)(frame, variance, mask=mask, saturated=saturated)


@methods
@pytest.mark.parametrize(
    "places", [[(80, 50)], [(80, 62)], [(70, 52), (70, 72), (70, 73)], [(slice(None), 45)], [(5, 0)]]
)
def test_nan_pixels_do_not_spread(method, places):
    frame = CLEAN * GAIN
    for place in places:
        frame[place] = np.nan
    result = solve(frame, method=method)
    assert result.flags == ("masked_pixels",)
    assert worst(result.emissivity, solve(CLEAN * GAIN, method=method).emissivity) <= 2e-3


def test_a_fifth_of_the_pixels_missing():
    mask = np.random.default_rng(0).random(CLEAN.shape) < 0.2
    result = solve(np.ma.array(COUNTS, mask=mask), VARIANCE)
    assert result.flags == ("masked_pixels",)
    assert worst(result.emissivity, TRUTH) <= 0.04


def test_the_unlit_corners_of_a_round_intensifier():
    z, y = np.ogrid[-80:80, -64:65]
    result = solve(COUNTS, VARIANCE, mask=np.hypot(y, z) > 70)
    assert result.flags == ("masked_pixels",)
    assert worst(result.emissivity[15:-15], TRUTH[15:-15]) <= 0.02


def test_a_missing_row_is_nan_and_its_neighbours_are_not():
    frame = COUNTS.copy()
    frame[75] = np.nan
    result = solve(frame)
    assert np.isnan(result.emissivity[75]).all()
    assert worst(np.delete(result.emissivity, 75, axis=0), np.delete(TRUTH, 75, axis=0)) <= 0.03


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(
    ("place", "value"),
    [
        ((80, 50), 65000),
        ((80, 62), 65000),
        ((85, 70), 0),
        ((20, 110), 3000),
        ((90, 125), 9000),
        ((slice(None), 55), 0),
        ((slice(60, 62), slice(80, 82)), 40000),
    ],
)
def test_hot_and_dead_pixels_are_found(place, value, stated):
    frame = COUNTS.copy()
    frame[place] = value
    result = solve(frame, 2 * np.maximum(frame, 0) + 25 if stated else None)
    assert result.flags == ("bad_pixels",)
    assert result.center == pytest.approx(CENTER, abs=0.02)
    assert worst(result.emissivity, solve(COUNTS, VARIANCE).emissivity) <= 0.01


@methods
def test_a_hot_pixel_in_a_profile(method):
    profile = SPHERE.profile(SLIT, 129, CENTER)
    expected = solve(profile, method=method).emissivity
    profile[40] = 5 * profile.max()
    result = solve(profile, method=method)
    assert result.flags == ("bad_pixels",)
    assert worst(result.emissivity, expected) <= 2e-3


@pytest.mark.parametrize("place", [(300, 100), (300, 128), (5, 20), (529, 150), (slice(None), 90)])
def test_the_recurrences_quick_look_at_a_tall_frame_finds_a_hot_pixel(place):
    clean = np.tile(SPHERE.scaled(2).profile(SLIT, 257, 128.2), (530, 1))
    counts, variance, _ = noisy(clean, 20000, np.random.default_rng(0))
    assert not solve(counts, method="recurrence", center=128.2).flags
    counts[place] += 15 * np.sqrt(variance[place]) + 400
    assert solve(counts, method="recurrence", center=128.2).flags == ("bad_pixels",)


def test_a_dead_row_is_found():
    frame = COUNTS.copy()
    frame[75] = 0
    result = solve(frame)
    assert result.flags == ("bad_pixels",)
    assert worst(np.delete(result.emissivity, 75, axis=0), np.delete(TRUTH, 75, axis=0)) <= 0.03


@pytest.mark.parametrize("peak", [1, 5])
def test_sparse_photon_counts_are_not_taken_for_defects(peak):
    counts = np.random.default_rng(0).poisson(CLEAN / CLEAN.max() * peak)
    assert not solve(counts).flags
    assert not solve(counts, variance=counts).flags


@pytest.mark.parametrize("rows", ["height", "wavelength"])
def test_the_axis_of_a_small_dim_plume_in_a_large_frame(rows):
    frame = np.zeros((1024, 600))
    frame[400:440, 280:321] = HOLLOW.scaled(0.15).frame(SLIT, 40, 41, 20.3)
    result = solve(noisy(frame, 100, np.random.default_rng(0))[0], rows=rows)
    assert result.center == pytest.approx(300.3, abs=0.3)
    assert not result.flags


def test_a_pixel_with_a_vast_variance_is_left_out():
    frame, variance = COUNTS.copy(), VARIANCE.copy()
    frame[80, 50], variance[80, 50] = 0, 1e15
    assert worst(solve(frame, variance).emissivity, TRUTH) <= 0.025


@pytest.mark.parametrize("aperture", [SLIT, DISC])
def test_saturation_is_flagged_and_the_error_bars_own_up(aperture):
    counts, variance, gain = noisy(HOLLOW.frame(aperture, 160, 129, CENTER), 75000, np.random.default_rng(0))
    truth = HOLLOW.on_grid(160, 129) * gain
    result = Reconstructor(aperture, 1)(np.clip(counts, 0, 65535).astype(np.uint16), variance)
    assert "saturated" in result.flags
    assert worst(result.emissivity[:, 20:], truth[:, 20:]) * truth[:, 20:].max() / truth.max() <= 0.01
    behind = (counts[:, 62:127] > 65535) & (truth > 0)
    assert np.mean((np.abs(result.emissivity - truth) > 2 * result.sigma)[behind]) <= 0.10


@methods
@pytest.mark.parametrize("level", [600, -300])
def test_a_leftover_background_is_flagged_and_removed(method, level):
    wide = HOLLOW.frame(SLIT, 160, 161, 80.2) * GAIN
    result = solve(wide + level, method=method)
    assert result.flags == ("background",)
    assert result.background == pytest.approx(level, rel=0.01)
    assert worst(result.emissivity, HOLLOW.on_grid(160, 161) * GAIN) <= 0.015


@methods
def test_a_plume_that_runs_off_the_sides_is_flagged(method):
    result = solve(COUNTS[:, 35:92], method=method)
    assert "runs_off_side" in result.flags
    assert result.center == pytest.approx(CENTER - 35, abs=0.05)


def test_a_plume_cut_on_one_side_is_solved_from_the_other():
    result = solve(CLEAN[:, 45:] * GAIN)
    assert result.center == pytest.approx(CENTER - 45, abs=0.01)
    assert worst(result.emissivity, TRUTH[:, :43]) <= 5e-3
    assert not result.flags


def test_half_a_profile_with_the_axis_at_its_end():
    result = solve(SPHERE.profile(SLIT, 70, 0), center=0)
    assert worst(result.emissivity, SPHERE.emissivity(np.arange(36))) <= 1e-3


@methods
def test_asymmetry_is_measured_and_either_half_can_be_used(method):
    side = np.sign(np.arange(129) - 64)
    shape = HOLLOW.frame(SLIT, 160, 129, 64)
    extra = Plume(((0.5, 14, 20, 0), (-0.5 * 14 / 10, 10, 20, 0)))
    frame = shape + (side > 0) * extra.frame(SLIT, 160, 129, 64) * 2
    both, left, right = (
        solve(frame, center=64, side=side, method=method) for side in ("both", "left", "right")
    )
    odd, even = (frame - frame[:, ::-1]) / 2, (frame + frame[:, ::-1]) / 2
    assert both.asymmetry == pytest.approx(np.linalg.norm(odd) / np.linalg.norm(even), rel=0.05)
    assert "asymmetric" in both.flags
    assert "asymmetric" not in left.flags
    assert worst(left.emissivity, HOLLOW.on_grid(160, 129)) <= 0.015
    assert worst(right.emissivity, HOLLOW.on_grid(160, 129) + 2 * extra.on_grid(160, 129)) <= 0.05


@pytest.mark.parametrize("tilt", [-6, 4])
def test_a_tilted_axis_is_measured_flagged_and_on_request_corrected(tilt):
    plume = Plume(((1.0, 14, 28, 0), (-0.7, 8, 16, -3)))
    counts, variance, gain = noisy(
        plume.frame(None, 160, 129, CENTER, tilt=tilt), 20000, np.random.default_rng(0)
    )
    ignored = Reconstructor(None, 1)(counts, variance)
    assert "tilted" in ignored.flags
    assert ignored.tilt == pytest.approx(tilt, rel=0.15)
    for setting in (tilt, None):
        result = Reconstructor(None, 1, tilt=setting)(counts, variance)
        assert result.tilt == pytest.approx(tilt, abs=0.1)
        assert worst(result.emissivity, plume.on_grid(160, 129) * gain) <= 0.03
        assert not result.flags


def test_a_slanted_spectrum_is_straightened_without_mixing_rows():
    shifts = 0.1 * (np.arange(80) - 39.5)
    frame = np.array(
        [SPHERE.profile(None, 141, 70 + shift) * (row % 3 != 1) for row, shift in enumerate(shifts)]
    )
    result = Reconstructor(None, 1, rows="wavelength", tilt=None)(frame)
    assert result.tilt == pytest.approx(np.degrees(np.arctan(0.1)), abs=0.05)
    assert worst(result.emissivity[::3], SPHERE.emissivity(np.arange(71))) <= 5e-3
    assert np.abs(result.emissivity[1::3]).max() <= 1e-5


@methods
@pytest.mark.parametrize("shape", [(129,), (64, 100)])
def test_no_signal(method, shape):
    noise = np.random.default_rng(1).normal(0, 5, shape)
    assert solve(noise, method=method).flags == ("no_signal",)
    assert solve(noise + 600, method=method).flags == ("no_signal", "background")
    blank = solve(np.zeros(shape), method=method)
    assert blank.flags == ("no_signal",)
    assert not blank.emissivity.any()


def test_a_frame_that_no_emissivity_explains():
    dipped = COUNTS * (1 - 0.8 * np.exp(-(((np.arange(129) - CENTER) / 6) ** 2)))
    assert "negative_emissivity" in solve(dipped).flags
    assert "poor_fit" in solve(COUNTS * (1 + 0.2 * np.sin(np.arange(129) / 2)), VARIANCE).flags
    assert "poor_fit" in solve(COUNTS, VARIANCE, strength=15).flags
    assert "poor_fit" in solve(COUNTS, VARIANCE, symmetry="spherical").flags


def test_a_tall_aperture_on_rows_that_stand_alone_is_flagged():
    assert Reconstructor(DISC, 1)(SPHERE.profile(DISC, 129, 64)).flags == ("rows_mixed",)


@pytest.mark.parametrize(
    ("frame", "arguments", "cause"),
    [
        ([], {}, "empty"),
        (np.zeros((0, 20)), {}, "empty"),
        (np.full((9, 20), np.nan), {}, "Every pixel of the frame is NaN"),
        (np.full((9, 20), 65535, np.uint16), {}, "saturated"),
        (np.ones((2, 9, 20)), {}, r"shape \(2, 9, 20\)"),
        (3.0, {}, "1-D profile or a 2-D image"),
        (np.ones((200, 1)), {}, "transposing"),
        ([[1, 2], [3]], {}, "rectangular"),
        (["a"] * 9, {}, "real numbers"),
        (np.ones(20, complex), {}, "real numbers"),
        (np.broadcast_to(np.uint16(1), (10**5, 4000)), {}, "the limit is"),
        (np.ones(5000), {}, "the limit is"),
        (np.ones(20), {"variance": np.ones(19)}, r"variance has shape \(19,\)"),
        (np.ones(20), {"variance": -1}, "cannot be negative"),
        (np.ones(20), {"mask": np.ones(3)}, "mask has shape"),
        (np.ones(20), {"center": 25}, "outside the frame"),
        (np.ones(20), {"center": 1, "side": "left"}, "too few pixels"),
        (np.ones(20), {"method": "basex"}, "method must be 'joint' or 'recurrence'"),
        (np.ones(20), {"strength": -1}, "strength"),
        (np.ones(20), {"method": "recurrence", "nonnegative": True}, "not regularised"),
    ],
)
def test_bad_input_is_refused_with_its_cause(frame, arguments, cause):
    with pytest.raises(LibsError, match=cause):
        solve(frame, **arguments)


@given(
    st.tuples(st.integers(1, 12), st.integers(7, 24)).flatmap(
        lambda shape: arrays(float, shape, elements=st.floats(-1e9, 1e9) | st.just(np.nan))
    ),
    st.sampled_from([None, DISC]),
    st.fixed_dictionaries(
        {
            "method": st.sampled_from(["joint", "recurrence"]),
            "symmetry": st.sampled_from(["axial", "spherical"]),
            "rows": st.sampled_from(["height", "wavelength"]),
            "tilt": st.sampled_from([0, None]),
        }
    ),
)
def test_any_frame_gives_a_result_or_a_clear_refusal_and_is_left_untouched(frame, aperture, settings):
    before = frame.copy()
    refusal = result = None
    try:
        result = Reconstructor(aperture, 1, **settings)(frame)
    except LibsError as error:
        refusal = str(error)
    np.testing.assert_array_equal(frame, before)
    if result is None:
        assert "nothing to invert" in refusal
    else:
        assert result.emissivity.shape == result.sigma.shape == result.projection.shape
        assert np.array_equal(np.isfinite(result.emissivity), np.isfinite(result.sigma))
        assert set(result.flags) <= set(FLAGS)


@methods
def test_a_wandering_centre_builds_no_new_operators(method):
    reconstruct = Reconstructor(DISC, 1, method=method)

    def shot(center):
        counts, variance, _ = noisy(HOLLOW.frame(DISC, 160, 129, center), 3000, np.random.default_rng(0))
        assert reconstruct(counts, variance).sigma.shape == (160, 65)

    shot(64), shot(64.5)
    built = set(cache.operators)
    for center in (61.2, 62.9, 65.4, 66.7):
        shot(center)
    assert set(cache.operators) <= built
    assert cache.operators.currsize <= cache.CACHE_BYTES


def test_a_result_survives_pickling_and_later_changes_to_the_frame():
    frame = COUNTS.copy()
    result = solve(frame, method="recurrence", center=CENTER)
    frame[:] = 0
    again = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(
        again.projection, solve(COUNTS, method="recurrence", center=CENTER).projection
    )
    assert again.flags == ()


def spot(shape, width, peak, seed=0):
    """Return a noisy Gaussian plume off the frame's middle, its axis, and the emissivity in its own middle."""
    z, y = np.indices(shape)
    center = 0.55 * shape[1]
    light = peak * np.exp(-((y - center) ** 2 + (z - shape[0] // 2) ** 2) / width**2)
    return (
        np.random.default_rng(seed).normal(light, np.sqrt(2 * light + 25)),
        center,
        peak / width / np.pi**0.5,
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_small_faint_plume_in_a_large_frame(seed):
    frame, center, middle = spot((200, 200), 6, 20, seed)
    result = Reconstructor(None, 1)(frame)
    assert result.center == pytest.approx(center, abs=0.6)
    assert abs(result.emissivity[100, 0] - middle) < 3 * result.sigma[100, 0] < middle


@pytest.mark.parametrize(
    ("pixels", "value", "flag"),
    [
        (np.s_[5, 7], 4e9, "bad_pixels"),
        (np.s_[28], 0, "bad_pixels"),
        (np.s_[5, 7], np.finfo(float).max, "saturated"),
    ],
)
def test_an_absurd_pixel_or_a_dead_row_on_the_flank_is_mended(pixels, value, flag):
    frame, _, middle = spot((72, 96), 11, 3000)
    frame[pixels] = value
    result = Reconstructor(None, 1)(frame)
    assert result.flags == (flag,)
    assert result.emissivity[27, 0] == pytest.approx(middle * np.exp(-((9 / 11) ** 2)), rel=0.04)


@pytest.mark.parametrize("dtype", [np.uint16, float])
def test_the_ceiling_of_a_twelve_bit_camera_is_saturation(dtype):
    frame, _, middle = spot((72, 96), 11, 4600)
    result = Reconstructor(None, 1)((frame + 50).round().clip(0, 4095).astype(dtype))
    assert "saturated" in result.flags
    assert result.emissivity[36, 0] == pytest.approx(middle, rel=0.05)


def test_offsets_that_differ_from_row_to_row_are_no_surface():
    for seed in range(8):
        frame = spot((130, 200), 6, 300, seed)[0] + np.random.default_rng(seed).normal(0, 2, (130, 1))
        assert "undescribed_surface" not in Reconstructor(None, 1)(frame).flags


def test_numbers_that_the_solver_cannot_use_are_refused():
    frame = spot((30, 30), 4, 300)[0]
    with pytest.raises(InputError, match="units squared"):
        Reconstructor(None, 1)(frame, 1e60)
    with pytest.raises(InputError, match="both are in mm"):
        Reconstructor(None, 0.02, row_size=2e-5)

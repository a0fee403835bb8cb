"""Error bars, the choice of strength, and non-negativity."""

import numpy as np
import pytest
from support.ray_truth import HOLLOW, SPHERE, noisy, rms

from libs_bluesky import Circular, Hyperbolic, Reconstructor
from libs_bluesky.tomography import combine_shots

DISC = Circular(focal_length=100, radius=50)
SLIT = Hyperbolic(focal_length=100, half_width=70, half_height=2)
LINES = np.exp(-(((np.arange(60)[:, None] - 20) / 3) ** 2)) + 0.3 * np.exp(
    -(((np.arange(60)[:, None] - 40) / 6) ** 2)
)
RADIAL = SPHERE.emissivity(np.arange(65))
CASES = {
    "profile": (DISC, {"symmetry": "spherical"}, SPHERE.profile(DISC, 129, 63.7), RADIAL, 60),
    "sphere": (DISC, {"symmetry": "spherical"}, SPHERE.frame(DISC, 120, 129, 63.7), RADIAL, 20),
    "slit": (SLIT, {}, HOLLOW.frame(SLIT, 160, 129, 62.5), HOLLOW.on_grid(160, 129), 5),
    "disc": (DISC, {}, HOLLOW.frame(DISC, 160, 129, 65.2), HOLLOW.on_grid(160, 129), 5),
    "cut": (DISC, {}, HOLLOW.frame(DISC, 160, 129, 65.2)[:90], HOLLOW.on_grid(160, 129)[:90], 6),
    "spectrum": (SLIT, {"rows": "wavelength"}, LINES * SPHERE.profile(SLIT, 129, 64), LINES * RADIAL, 8),
}


def shots(case, peak, *, stated=True, correlation=0.0, **settings):
    aperture, arguments, frame, truth, count = CASES[case]
    reconstruct, rng = Reconstructor(aperture, 1, **arguments, **settings), np.random.default_rng(7)
    frames = [noisy(frame, peak, rng, correlation) for _ in range(count)]
    return [
        reconstruct(counts, variance if stated else None) for counts, variance, _ in frames
    ], truth * frames[0][2]


def error(results, truth):
    return rms(np.array([result.emissivity for result in results]), truth)


def assert_honest(results, truth):
    deviations = np.array([np.abs(result.emissivity - truth) / result.sigma for result in results])
    deviations = deviations[:, truth > 0.05 * truth.max()]
    assert np.mean(deviations > 2) <= 0.10
    assert np.mean(deviations < 1) <= 0.88


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("peak", [500, 20000])
@pytest.mark.parametrize(("stated", "correlation"), [(True, 0), (False, 0), (True, 1.0), (False, 1.0)])
def test_error_bars_are_honest_and_clean_frames_have_no_flags(case, peak, stated, correlation):
    results, truth = shots(case, peak, stated=stated, correlation=correlation)
    assert_honest(results, truth)
    assert {flag for result in results for flag in result.flags} == (
        {"runs_off_end"} if case == "cut" else set()
    )
    assert 0.6 < np.median([result.chi2 for result in results]) < 1.5


@pytest.mark.parametrize("case", ["profile", "slit", "spectrum"])
@pytest.mark.parametrize("correlation", [0, 1.0])
def test_the_recurrence_propagates_noise(case, correlation):
    assert_honest(*shots(case, 2000, method="recurrence", correlation=correlation))


def test_correlated_noise_does_not_fool_the_choice_of_strength():
    aware = error(*shots("disc", 2000, correlation=1.2))
    assert aware < 0.5 * error(*shots("disc", 2000, correlation=1.2, noise_correlation=0))
    assert aware < 1.2 * error(*shots("disc", 2000, correlation=1.2, noise_correlation=1.2))


@pytest.mark.parametrize("case", ["profile", "disc"])
def test_the_automatic_strength_is_near_the_best_by_hand(case):
    results, truth = shots(case, 2000)
    best = min(
        error(*shots(case, 2000, strength=results[0].strength * factor)) for factor in (0.5, 0.7, 1, 1.4, 2)
    )
    assert error(results, truth) < 1.3 * best


@pytest.mark.parametrize("case", CASES)
def test_the_recorded_strength_reproduces_the_result(case):
    first = shots(case, 2000)[0][0]
    again = shots(case, 2000, strength=first.strength)[0][0]
    assert again.strength == first.strength
    assert again.emissivity == pytest.approx(first.emissivity, abs=1e-4 * float(first.emissivity.max()))


def test_empty_rows_do_not_oversmooth_a_faint_line():
    line = np.exp(-(((np.arange(2048)[:, None] - 700) / 2) ** 2))
    counts, variance, gain = noisy(line * SPHERE.profile(SLIT, 129, 64), 100, np.random.default_rng(0))
    reconstruct = Reconstructor(SLIT, 1, rows="wavelength")
    among, alone = reconstruct(counts, variance), reconstruct(counts[695:706], variance[695:706])
    assert among.strength == pytest.approx(alone.strength, rel=0.2)
    assert_honest([among], line * RADIAL * gain)


def test_a_spheres_image_beats_its_middle_row():
    assert error(*shots("sphere", 2000)) < 0.5 * error(*shots("profile", 2000))


@pytest.mark.parametrize("case", ["profile", "slit", "disc", "spectrum"])
def test_nonnegativity_is_a_constraint_and_not_a_clip(case):
    free, truth = shots(case, 60)
    bound, _ = shots(case, 60, nonnegative=True)
    assert (
        min(result.emissivity.min() for result in free)
        < 0
        <= min(result.emissivity.min() for result in bound)
    )
    assert error(bound, truth) <= 1.02 * error(free, truth)
    clipped = np.array([np.maximum(result.emissivity, 0) for result in free])
    # Clipping adds light; the constraint takes it back from the neighbours.
    assert np.sum(np.array([result.emissivity for result in bound]) * np.arange(65)) < np.sum(
        clipped * np.arange(65)
    )


def test_a_variance_that_is_too_small_is_flagged_and_overruled():
    _, _, frame, truth, _ = CASES["slit"]
    counts, variance, gain = noisy(frame, 2000, np.random.default_rng(0))
    result = Reconstructor(SLIT, 1)(counts, variance / 10)
    assert result.flags == ("poor_fit",)
    assert result.chi2 == pytest.approx(10, rel=0.2)
    assert_honest([result], truth * gain)


def test_a_symmetrised_frame_still_has_its_noise_found():
    frame, truth = HOLLOW.frame(SLIT, 160, 129, 64), HOLLOW.on_grid(160, 129)
    counts, _, gain = noisy(frame, 2000, np.random.default_rng(0))
    result = Reconstructor(SLIT, 1)((counts + counts[:, ::-1]) / 2)
    assert error([result], truth * gain) < 0.01


def test_shots_combine_into_a_mean_with_their_spread():
    combined = combine_shots(
        [[1, 4, np.nan], [3, 4, 5], [5, 4, np.nan]], [[0.1, 3, 1], [0.1, 3, 2], [0.1, 3, 1]]
    )
    assert combined.mean == pytest.approx([3, 4, 5])
    assert combined.spread == pytest.approx([2, 0, np.nan], nan_ok=True)
    assert combined.sigma == pytest.approx([2 / 3**0.5, 3, 2])
    assert combined.shots.tolist() == [3, 3, 1]

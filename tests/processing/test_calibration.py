import numpy as np
import pytest

from libs_bluesky.processing.calibration import Calibration
from libs_bluesky.processing.raw import Exposure
from libs_bluesky.processing.settings import Settings
from libs_bluesky.schema import CameraSetup, NoiseModel

SHAPE = (200, 200)
SETUP = CameraSetup(bias=90, full_scale=4000, noise=NoiseModel(variance_per_count=2, read_noise=5))


def exposure(width=10.0, gain=50.0, accumulations=1):
    return Exposure(100.0, width, gain, accumulations)


def level(counts):
    return np.full(SHAPE, counts, np.uint16)


def subtracted(calibration, **taken):
    frame = calibration.apply(level(1000), exposure(**taken), SETUP)
    return 1000 - frame.counts.mean(), frame.flags


def test_darks_are_matched_by_accumulations_then_gain_then_width():
    calibration = Calibration(Settings())
    calibration.add_dark(level(100), exposure())
    calibration.add_dark(level(102), exposure())
    calibration.add_dark(level(400), exposure(accumulations=4))
    calibration.add_dark(level(110), exposure(gain=80))
    calibration.add_dark(level(120), exposure(width=1000))
    calibration.add_dark(np.zeros((5, 5)), exposure())
    assert subtracted(calibration) == (101, ())
    assert subtracted(calibration, width=900) == (120, ())
    assert subtracted(calibration, width=900, gain=80) == (110, ())
    assert subtracted(calibration, width=900, accumulations=4) == (400, ())
    assert subtracted(calibration, accumulations=5) == (400, ("dark_mismatch",))
    assert subtracted(calibration, gain=20)[1] == ("dark_mismatch",)


def test_darks_taken_again_replace_the_old():
    calibration = Calibration(Settings())
    calibration.add_dark(level(100), exposure(width=np.nan, gain=np.nan))
    assert subtracted(calibration) == (100, ())
    calibration.add_dark(level(130), exposure(width=np.nan, gain=np.nan))
    calibration.add_dark(np.full(SHAPE, np.nan), exposure(width=np.nan, gain=np.nan))
    assert subtracted(calibration) == (130, ())


def test_missing_dark_is_flagged_unless_the_user_chose_so():
    assert subtracted(Calibration(Settings())) == (90, ("no_dark",))
    declined = Calibration(Settings(dark=False))
    declined.add_dark(level(500), exposure())
    assert subtracted(declined) == (90, ())


def test_counts_below_the_dark_do_not_wrap_around():
    calibration = Calibration(Settings())
    calibration.add_dark(level(100), exposure())
    assert (calibration.apply(level(97), exposure(), SETUP).counts == -3).all()


@pytest.mark.parametrize(("darks", "readouts"), [(1, 1), (4, 1), (4, 9)])
def test_variance_is_that_of_the_calibrated_counts(darks, readouts):
    rng = np.random.default_rng(0)
    response = np.where(np.arange(SHAPE[1]) % 2, 0.6, 1.3) * np.ones(SHAPE)

    def frame(counts):
        return 100 + 2 * rng.poisson(counts * response / 2) + rng.normal(0, 5 * readouts**0.5, SHAPE)

    calibration = Calibration(Settings())
    calibration.set_flat(response)
    for _ in range(darks):
        calibration.add_dark(frame(0), exposure())
    lit = calibration.apply(frame(80), exposure(), SETUP)
    for columns in (np.s_[:, ::2], np.s_[:, 1::2]):
        assert lit.counts[columns].mean() == pytest.approx(80, rel=0.01)
        assert lit.counts[columns].var() == pytest.approx(lit.variance[columns].mean(), rel=0.03)


def test_flat_in_counts_is_made_relative_and_its_dead_pixels_are_masked():
    flat = np.full(SHAPE, 20_000.0)
    flat[:120] = 3.0
    flat[150, :3] = 0, np.nan, 10_000
    calibration = Calibration(Settings())
    calibration.set_flat(flat)
    frame = calibration.apply(level(190), exposure(), SETUP)
    assert frame.counts[150, 2:4].tolist() == [200, 100]
    assert frame.dead.sum() == 120 * SHAPE[1] + 2


def test_flat_of_another_shape_is_flagged():
    calibration = Calibration(Settings(dark=False))
    calibration.set_flat(np.ones((3, 3)))
    assert subtracted(calibration) == (90, ("flat_unused",))


def test_saturation_is_judged_on_raw_counts():
    calibration, frame = Calibration(Settings()), level(3999)
    assert calibration.apply(frame, exposure(), SETUP).saturated is None
    frame[0, :2] = 4000, 65535
    assert calibration.apply(frame, exposure(), SETUP).saturated.sum() == 2
    assert calibration.apply(frame, exposure(), CameraSetup()).saturated.sum() == 1

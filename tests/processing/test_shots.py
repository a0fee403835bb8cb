import event_model
import numpy as np
import pytest
from support.runs import raw_run, shot

from libs_bluesky.processing.calibrate import of_one_gate
from libs_bluesky.processing.settings import Settings
from libs_bluesky.processing.shots import read_shots
from libs_bluesky.schema import CameraSetup, NoiseModel, Orientation

SHAPE = (200, 200)
NOISE = NoiseModel(variance_per_count=2, read_noise=5)
SETUP = CameraSetup(pixel_pitch=0.02, bias=90, full_scale=4000, noise=NOISE)


def lit(counts=1000, **exposure):
    return shot(np.full(SHAPE, counts, np.uint16) if isinstance(counts, int) else counts, **exposure)


def dark(counts, **exposure):
    return "dark", lit(counts, **exposure)


def flat(response):
    return "flat", {"iccd_flat": response}


def read(*events, setup=SETUP, **settings):
    return list(read_shots(raw_run(*events, setup=setup, shape=SHAPE), Settings.of(**settings)))


def subtracted(*events, **settings):
    return [(1000 - each.counts.mean(), each.flags) for each in read(*events, **settings)]


def test_darks_are_matched_by_accumulations_then_gain_then_width():
    darks = dark(100), dark(102), dark(400, accumulations=4), dark(110, gain=80), dark(120, width=1000)
    shots = lit(), lit(width=900), lit(width=900, gain=80), lit(width=900, accumulations=4)
    *matched, more, weaker = subtracted(
        *darks, dark(np.zeros((5, 5))), *shots, lit(accumulations=5), lit(gain=20)
    )
    assert matched == [(101, ()), (120, ()), (110, ()), (400, ())]
    assert more == (400, ("dark_mismatch",))
    assert weaker[1] == ("dark_mismatch",)


def test_darks_taken_again_replace_the_old():
    unknown = {"width": np.nan, "gain": np.nan}
    again = dark(130, **unknown), dark(np.full(SHAPE, np.nan), **unknown)
    assert subtracted(dark(100, **unknown), lit(), *again, lit()) == [(100, ()), (130, ())]


def test_missing_dark_is_flagged_unless_the_user_chose_so():
    assert subtracted(lit()) == [(90, ("no_dark",))]
    assert subtracted(dark(500), lit(), dark=False) == [(90, ())]


def test_counts_below_the_dark_do_not_wrap_around():
    assert (read(dark(100), lit(97))[0].counts == -3).all()


@pytest.mark.parametrize(("darks", "readouts"), [(1, 1), (4, 1), (4, 9)])
def test_variance_is_that_of_the_calibrated_counts(darks, readouts):
    rng = np.random.default_rng(0)
    response = np.where(np.arange(SHAPE[1]) % 2, 0.6, 1.3) * np.ones(SHAPE)

    def frame(counts):
        return 100 + 2 * rng.poisson(counts * response / 2) + rng.normal(0, 5 * readouts**0.5, SHAPE)

    (found,) = read(flat(response), *(dark(frame(0)) for _ in range(darks)), lit(frame(80)))
    for columns in (np.s_[:, ::2], np.s_[:, 1::2]):
        assert found.counts[columns].mean() == pytest.approx(80, rel=0.01)
        assert found.counts[columns].var() == pytest.approx(found.variance[columns].mean(), rel=0.03)


def test_flat_in_counts_is_made_relative_and_its_dead_pixels_are_masked():
    response = np.full(SHAPE, 20_000.0)
    response[:120] = 3.0
    response[150, :3] = 0, np.nan, 10_000
    (found,) = read(flat(response), lit(190))
    assert found.counts[150, 2:4].tolist() == [200, 100]
    assert found.mask.sum() == 120 * SHAPE[1] + 2


@pytest.mark.parametrize("response", [np.ones((3, 3)), np.zeros(SHAPE), "text"])
def test_an_unusable_flat_is_flagged(response):
    assert subtracted(flat(response), lit(), dark=False) == [(90, ("flat_unused",))]


def test_another_cameras_flat_is_not_applied():
    assert subtracted(("flat", {"other_flat": np.full(SHAPE, 0.5)}), dark(100), lit()) == [(100, ())]


def test_the_dark_and_the_flat_turn_with_the_frame():
    level, response = np.random.default_rng(0).uniform(0.6, 1.4, (2, *SHAPE))
    light = np.arange(SHAPE[1]) * np.ones(SHAPE)
    setup = SETUP.model_copy(update={"orientation": Orientation(transpose=True, flip_rows=True)})
    (found,) = read(flat(response), dark(100 * level), lit(100 * level + light * response), setup=setup)
    np.testing.assert_allclose(found.counts, light.T[::-1], atol=1e-3)


def test_saturation_is_judged_on_raw_counts():
    frame = np.full(SHAPE, 3999, np.uint16)
    assert read(lit(frame))[0].saturated is None
    frame[0, :2] = 4000, 65535
    assert read(lit(frame))[0].saturated.sum() == 2
    assert read(lit(frame), setup=CameraSetup())[0].saturated.sum() == 1


def test_pages_give_the_same_shots_as_events():
    documents = raw_run(dark(100), lit(300), lit(500), setup=SETUP, shape=SHAPE)
    *head, first, second, stop = documents
    paged = [*head, ("event_page", event_model.pack_event_page(first[1], second[1])), stop]
    for run in (documents, paged):
        assert [(each.index, each.counts.mean()) for each in of_one_gate(read_shots(run))] == [
            (0, 200),
            (1, 400),
        ]

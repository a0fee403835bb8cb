"""The profile that ignores the aperture is a plain Abel inversion of the frame's row, in the emissivity's units."""

import numpy as np
import pytest
from support.runs import BIAS, PIXEL, dark, emissivity, light, raw_run, reconstructed, shot

from libs_bluesky import Circular

R = np.arange(33) * PIXEL


def profile(image, **settings):
    (frame,) = reconstructed(raw_run(dark(), shot(image + BIAS)), **settings).frames
    return frame["profile_uncorrected"]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "recurrence"},
        {"nonnegative": True},
        {"side": "left"},
        {"strength": 20},
        {"blur": 0.2},
        {"symmetry": "spherical"},
    ],
    ids=str,
)
def test_it_is_the_closed_form_whatever_the_frame_is_solved_with(settings):
    np.testing.assert_allclose(profile(light(), **settings), emissivity(R), atol=1)


def test_only_the_apertures_throughput_is_allowed_for():
    wide = Circular.from_f_number(1)
    np.testing.assert_allclose(profile(light() * wide.throughput, aperture=wide), emissivity(R), atol=1)


def test_radii_that_the_frame_does_not_reach_are_unknown():
    found = profile(np.roll(light(size=0.2), -10, axis=1), side="left")
    np.testing.assert_allclose(found[:22], emissivity(R, 0.2)[:22], atol=1)
    assert np.isnan(found[24:]).all()

"""One model of the settings: what is given, what overrides what, and what is stored."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from libs_bluesky import Reconstructor, Surface
from libs_bluesky.errors import InputError
from libs_bluesky.options.settings import RunOptions, SolverOptions
from libs_bluesky.processing.settings import Settings
from libs_bluesky.schema import CameraSetup, RecordedOptics

RECORDED = CameraSetup(
    pixel_pitch=0.013,
    magnification=2,
    table=RecordedOptics(surface=9, edge_distance=8, reflectance=0.2, blur=0.1, blur_error=0.02),
)


def test_a_quantity_is_a_number_or_text():
    assert Settings.of(pixel_size="20 µm", gate_width="1us") == Settings.of(pixel_size=0.02, gate_width=1000)
    assert Reconstructor(None, np.float32(0.5), blur=np.array(2)).blur == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"pixel_size": 0}, "pixel_size must be above zero."),
        ({"pixel_size": True}, "pixel_size must be a finite number"),
        ({"tilt": np.nan}, "tilt must be a finite number, not nan."),
        ({"tilt": 46}, "tilt must be at most 45."),
        ({"side": "up"}, "side must be 'both', 'left' or 'right', not 'up'."),
        ({"binning": (1, 0.5)}, "binning, item 2, must be a whole number, not 0.5."),
        ({"blur": -1}, "blur must be at least zero."),
        ({"defocus": "3"}, "defocus: The length '3' has no unit"),
        ({"noise": {"read_noise": 1}}, "noise.variance_per_count is missing."),
    ],
)
def test_a_wrong_value_is_named(keywords, message):
    with pytest.raises(InputError) as error:
        Settings.of(**keywords)
    assert str(error.value).startswith(message)


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.sampled_from(["", "1", "1mm", "auto", "none", "recorded"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("shape"), inner),
    max_leaves=3,
)


@given(name=st.sampled_from(list(RunOptions.model_fields)), value=VALUES)
def test_any_value_is_refused_by_name_or_survives_storage(name, value):
    try:
        settings = Settings.of(**{name: value})
    except InputError as error:
        outcome = name in str(error) or name == "blur"
    else:
        outcome = Settings.of(json.loads(json.dumps(settings.stored(), allow_nan=False))) == settings
    assert outcome


def test_stored_defaults_replace_nothing_that_was_recorded():
    assert Settings.of(Settings().stored()).camera(RECORDED) == RECORDED


def test_a_later_source_wins_and_an_error_goes_with_its_value():
    earlier = Settings.of(pixel_size=0.05, defocus=0.3, defocus_error=0.1, side="left").stored()
    settings = Settings.of(
        {"method": "recurrence", "nonnegative": False}, earlier, magnification=4, defocus=0.5
    )
    setup = settings.changed(blur=0.2).camera(RECORDED)
    assert (settings.method, settings.side, setup.pixel_size) == ("joint", "left", 0.013 / 4)
    assert setup.table == RecordedOptics(surface=9, edge_distance=8, reflectance=0.2, blur=0.2, defocus=0.5)


def test_none_removes_and_recorded_restores():
    bare = Settings.of(surface=None, blur="none", reflectance=None)
    assert bare.camera(RECORDED).table == RecordedOptics()
    assert bare.changed(surface="recorded", blur="recorded").camera(RECORDED) == RECORDED


def test_a_surface_is_spelled_out():
    optics = Settings.of(surface=Surface(None, 5, row_error=0.5)).camera(RECORDED).table
    assert (optics.surface, optics.edge_distance, optics.reflectance, optics.surface_error) == (
        "auto",
        5,
        0,
        0.5,
    )


def test_a_run_has_the_defaults_of_a_reconstructor():
    plain = Reconstructor(None, 1)
    assert dict(SolverOptions()) == {name: getattr(plain, name) for name in SolverOptions.model_fields}

import json

import numpy as np
import pytest
from support.runs import BIAS, SETUP, SHAPE, dark, light, raw_run, send, shot

from libs_bluesky import Circular, Rectangular, open_store
from libs_bluesky.pipeline import reprocess
from libs_bluesky.results.repeats import combine_repeats


def combined(folder, *events, **keywords):
    with open_store(folder) as store:
        send(raw_run(dark(), *events, **keywords), store.write)
        reprocess(store, -1)
        return combine_repeats(store.reconstruction(-1))


def test_shuffled_shots_give_mean_and_spread_at_each_delay(tmp_path):
    shots = [(900.0, 0.9), (500.0, 2.0), (900.0, 1.1), (900.0, np.nan), (900.0, 1.0)]
    points = combined(tmp_path, *(shot(light() * factor + BIAS, delay=delay) for delay, factor in shots))
    assert points.gate_delay.values.tolist() == [500, 900]
    assert points.shots.values.tolist() == [1, 3]
    axis = points.isel(height=5, r=0)
    assert axis.emissivity.values == pytest.approx([200, 100], rel=0.02)
    assert axis.spread.values == pytest.approx([np.nan, 10], rel=0.02, nan_ok=True)
    assert axis.flicker.values[1] == pytest.approx(0.1, rel=0.02)
    assert points.spread.attrs["units"] == "counts / mm / sr / ns"


def test_windows_apertures_and_unknown_delays_stay_apart(tmp_path):
    def taken(center=520, f_number=20, delay=1000.0):
        return shot(
            delay=delay,
            spectrometer_wavelengths=center + np.arange(SHAPE[0], dtype=float),
            aperture_geometry=json.dumps(Circular.from_f_number(f_number).to_dict()),
        )

    events = [taken(), taken(656), taken(f_number=10), taken(f_number=20.001), *[taken(delay=np.nan)] * 2]
    points = combined(tmp_path, *events, setup=SETUP.model_copy(update={"rows": "wavelength"}))
    assert points.shots.values.tolist() == [2, 1, 1, 1, 1]
    assert points.wavelength.values[:2, 0].tolist() == [520, 656]


def test_only_failed_frames_give_no_points(tmp_path):
    assert combined(tmp_path, shot(np.full(SHAPE, np.nan))).sizes["point"] == 0


def test_slits_of_one_throughput_stay_apart_and_flicker_does_not(tmp_path):
    def taken(half_width, half_height, offset=0.0):
        slit = Rectangular(
            focal_length=100, half_width=half_width, half_height=half_height, offset=(offset, 0)
        )
        return shot(aperture_geometry=json.dumps(slit.to_dict()))

    events = taken(10, 5), taken(5, 10), taken(10.001, 4.999, 0.002), taken(10, 5, 1.0)
    assert combined(tmp_path, *events).shots.values.tolist() == [2, 1, 1]

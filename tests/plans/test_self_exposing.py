import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.rig import run

from libs_bluesky.plans import log_delays, self_exposing_sweep
from libs_bluesky.plans.self_exposing import ExposureRange
from libs_bluesky.sim import simulated_instrument
from libs_bluesky.tomography import aperture_from_dict


def levels(documents):
    return (documents.column("iccd_peak") - 600) / (65535 - 600)


def throughputs(documents):
    return np.array(
        [aperture_from_dict(json.loads(text)).throughput for text in documents.column("aperture_geometry")]
    )


@pytest.mark.parametrize(
    ("aperture", "count", "gain", "target"),
    [("iris", 20, 65, 0.5), ("iris", 5, 65, 0.7), ("slit", 12, 70, 0.3), ("mask", 12, 60, 0.5)],
)
def test_the_peak_is_held_over_a_thousandfold_fall(RE, aperture, count, gain, target):
    rig = simulated_instrument(seed=count, pixels=64, aperture=aperture)
    delays = np.array(log_delays(20, 12_000, count))
    documents = run(RE, self_exposing_sweep(rig, delays, gain=gain, target=target, max_width_fraction=0.015))
    level, light = levels(documents), throughputs(documents)
    width, accumulations = documents.column("iccd_gate_width"), documents.column("iccd_accumulations")

    brightness = level / (light * width * accumulations)
    assert brightness[0] / brightness[-1] > 1000
    assert documents.column("iccd_gate_delay") == pytest.approx(delays, abs=0.01)
    assert level.max() < 1
    assert (np.abs(np.log2(level / target)) < 1).all()
    assert 0 < len(documents.events("trial")) <= count
    assert documents.column("iccd_peak", "trial").max() < 65535

    widest_gate = np.maximum(2, 0.015 * delays)
    assert (width <= widest_gate + 0.01).all()
    assert light[0] < light.max()
    assert (light[width > 2] == light.max()).all()
    assert accumulations.max() > 1
    assert width[accumulations > 1] == pytest.approx(widest_gate[accumulations > 1], abs=0.01)


def test_each_number_of_accumulations_has_darks_before_it_and_settings_are_put_back(RE, rig):
    documents = run(RE, self_exposing_sweep(rig, [8000, 500, 2000], gain=25, darks=2))
    darkened = []
    for event in documents.named("event"):
        if documents.stream_of(event) == "dark":
            darkened.append(event["data"]["iccd_accumulations"])
        assert event["data"]["iccd_accumulations"] in darkened
    assert len(darkened) == 2 * len(set(darkened)) > 2
    assert documents.column("iccd_gate_delay").tolist() == [500, 2000, 8000]
    assert (rig.iccd.accumulations.get(), rig.iccd.gate.width.get(), rig.aperture.opening.get()) == (
        1,
        50,
        100,
    )


def test_too_little_light_gives_the_most_that_the_limits_allow(RE, rig):
    rig.iccd.limits = rig.iccd.limits.model_copy(update={"max_gate_width": 100, "max_accumulations": 5})
    documents = run(RE, self_exposing_sweep(rig, [5000, 9000], gain=10, openings=[20, 60]))
    for field, most in (("iccd_gate_width", 100), ("iccd_accumulations", 5), ("aperture_diameter", 60)):
        assert documents.column(field).tolist() == [most, most]
    assert levels(documents).max() < 0.1


def test_a_delay_that_saturates_at_the_least_exposure_is_skipped_and_said_so(RE, rig, caplog):
    documents = run(RE, self_exposing_sweep([rig.iccd], [20, 3000], gain=70))
    assert documents.column("iccd_gate_delay").tolist() == [3000]
    assert documents.column("iccd_peak", "trial")[0] == 65535
    assert "No frame was kept at 20 ns" in caplog.text


def test_a_sudden_rise_costs_a_trial_and_no_kept_frame(RE, rig):
    documents = run(RE, self_exposing_sweep(rig, [-50, 50, 100], shots=2))
    assert documents.column("iccd_gate_delay").tolist() == [-50, -50, 50, 50, 100, 100]
    assert (np.abs(np.log2(levels(documents)[2:] / 0.5)) < 1).all()


def test_a_stuck_pixel_does_not_pass_for_light(RE, rig, driver):
    frames = driver.frames

    def with_stuck_pixel(*args, dark):
        for frame in frames(*args, dark=dark):
            frame.pixels[0, 0] = 65535
            yield frame

    driver.frames = with_stuck_pixel
    frame = run(RE, self_exposing_sweep(rig, [500])).column("iccd_image")[0]
    assert 16_000 < frame[1:].max() < 65535


def test_each_window_is_exposed_afresh(RE):
    rig = simulated_instrument("sim-spectrometer", seed=0, pixels=32)
    documents = run(RE, self_exposing_sweep(rig, [500, 800]))
    assert documents.column("spectrometer_center_wavelength").tolist() == [520, 520, 656.3, 656.3]
    assert (np.abs(np.log2(levels(documents) / 0.5)) < 1).all()


@given(st.lists(st.floats(-4, 6), min_size=2, max_size=6), st.floats(-100, 1e5))
def test_exposures_rise_with_the_need_and_stay_within_limits(exponents, delay):
    allowed = ExposureRange([(10 * 2 ** (n / 4), 0.01 * 2 ** (n / 2)) for n in range(9)], 2, 500, 0.1, 20)
    least, most = 0.02, 0.16 * allowed.widest_gate(delay) * 20
    exposures = [allowed.nearest(10**exponent, delay) for exponent in sorted(exponents)]
    assert all(a.amount <= b.amount for a, b in pairwise(exposures))
    for exponent, exposure in zip(sorted(exponents), exposures, strict=True):
        assert 2 <= exposure.width <= 500
        assert abs(np.log2(exposure.amount / np.clip(10**exponent, least, most))) <= 0.51

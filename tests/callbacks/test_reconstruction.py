import json
import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import event_model
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count
from ophyd import Signal
from support.runs import (
    BIAS,
    PIXEL,
    SETUP,
    SHAPE,
    Collected,
    dark,
    emissivity,
    flags,
    light,
    raw_run,
    reconstructed,
    send,
    shot,
)

from libs_bluesky import Circular, LiveReconstruction
from libs_bluesky.errors import InputError
from libs_bluesky.processing.diagnostics import Diagnostics
from libs_bluesky.processing.reconstruction import RunReconstruction
from libs_bluesky.schema import Orientation
from libs_bluesky.sim import simulated_instrument


def assert_true_emissivity(frame, factor=1.0):
    truth = np.broadcast_to(factor * emissivity(frame["r"]), frame["emissivity"].shape)
    np.testing.assert_allclose(frame["emissivity"], truth, atol=factor * 1.5)


def changed(**values):
    return SETUP.model_copy(update=values)


def test_values_are_per_ns_of_open_gate():
    run = raw_run(dark(), dark(accumulations=3), shot(), shot(width=40.0), shot(width=5.0, accumulations=3))
    derived = reconstructed(run)
    for frame in derived.frames:
        assert_true_emissivity(frame)
        assert frame["flags"] == ""
    assert derived.named("descriptor")[0]["data_keys"]["emissivity"]["units"] == "counts / mm / sr / ns"


def test_derived_run_is_valid_and_names_its_source():
    run = raw_run(dark(), shot(), ("trial", shot()), shot(), sample="Cu", num_points=2)
    derived = reconstructed(run, center=32.0)
    assert [name for name, _ in derived] == ["start", "descriptor", "event", "event", "stop"]
    for name, doc in derived:
        event_model.schema_validators[event_model.DocumentNames(name)].validate(doc)
    start, keys = derived[0][1], derived[1][1]["data_keys"]
    assert (start["raw_uid"], start["sample"], start["num_points"]) == (run[0][1]["uid"], "Cu", 2)
    assert [frame["raw_index"] for frame in derived.frames] == [0, 1]
    assert {key: list(np.shape(value)) for key, value in derived.frames[0].items()} == {
        key: described["shape"] for key, described in keys.items()
    }
    again = reconstructed(run, **json.loads(start["settings"]))
    np.testing.assert_equal(again.frames, derived.frames)


def test_unknown_gate_is_never_invented():
    run = raw_run(dark(), shot(light(10) + BIAS, width=np.nan))
    derived = reconstructed(run)
    assert derived.named("descriptor")[0]["data_keys"]["emissivity"]["units"] == "counts / mm / sr"
    assert flags(derived.frames[0]) == {"unknown_gate"}
    assert_true_emissivity(derived.frames[0], factor=10)

    (by_hand,) = reconstructed(run, gate_width=10).frames
    assert by_hand["flags"] == ""
    assert_true_emissivity(by_hand)


def test_frame_of_unknown_gate_gives_no_number_in_a_run_that_is_per_ns():
    _, unknown = reconstructed(raw_run(dark(), shot(), shot(light(10) + BIAS, width=np.nan))).frames
    assert flags(unknown) == {"failed", "unknown_gate"}
    assert np.isnan(unknown["emissivity"]).all()


@pytest.mark.parametrize("position", [0, 1])
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (shot(np.empty((0, 0))), "empty"),
        (shot(np.full(SHAPE, np.nan)), "NaN"),
        (shot(np.ones((3, 5))), "3 x 5"),
        (shot(np.ones((*SHAPE, 3))), "grey images"),
        (shot("datum/0"), "no Datum"),
        (shot([[1, 2], [3]]), "rows differ"),
        (shot(np.full(SHAPE, "x")), "not counts"),
        (shot(aperture_geometry="{"), "aperture"),
        (shot(aperture_geometry='{"shape": "Circular", "focal_length": 100, "radius": 0}'), "radius"),
    ],
)
def test_unusable_frame_is_flagged_and_the_others_go_on(bad, cause, position):
    shots = [shot()]
    shots.insert(position, bad)
    frames = reconstructed(raw_run(dark(), *shots)).frames
    failed = frames.pop(position)
    assert "failed" in flags(failed)
    assert cause in failed["message"]
    assert np.isnan(failed["emissivity"]).all()
    assert failed["emissivity"].shape == frames[0]["emissivity"].shape
    assert_true_emissivity(frames[0])


def test_a_spectrum_with_one_column_fails_without_raising():
    (frame,) = reconstructed(raw_run(shot(np.ones((50, 1))), shape=(50, 1)), rows="wavelength").frames
    assert "no spatial axis" in frame["message"]
    assert "failed" in flags(frame)


def test_missing_pixel_size_is_named():
    (frame,) = reconstructed(raw_run(shot(), setup=None)).frames
    assert "pixel size" in frame["message"]


def test_failing_subscriber_stops_nothing_and_is_reported_once(caplog):
    callback, derived = LiveReconstruction(), Collected()
    callback.subscribe(lambda name, doc: 1 / 0)
    token = callback.subscribe(derived)
    with caplog.at_level(logging.WARNING):
        send(raw_run(shot(), shot()), callback)
    assert len(derived.frames) == 2
    assert caplog.text.count("ZeroDivisionError") == 1
    callback.unsubscribe(token)
    send(raw_run(shot()), callback)
    assert len(derived.frames) == 2


def test_another_detector_on_a_stock_run_engine():
    camera = Signal(name="pilatus", value=light(1.0)[np.newaxis])
    callback, derived = (
        LiveReconstruction(field="pilatus", pixel_size=PIXEL, aperture=None, gate_width=1, bias=0),
        Collected(),
    )
    callback.subscribe(derived)
    RunEngine({}, context_managers=[])(count([camera], 2), callback)
    assert [frame["flags"] for frame in derived.frames] == ["", ""]
    assert_true_emissivity(derived.frames[1])


def test_wrong_field_is_reported_with_those_there_are(caplog):
    assert reconstructed(raw_run(shot()), field="camera") == []
    assert "iccd_image" in caplog.text


def test_aperture_is_the_one_read_back_for_each_frame_unless_given():
    narrow, wide = (Circular.from_f_number(number) for number in (20, 10))
    run = raw_run(*(shot(aperture_geometry=json.dumps(aperture.to_dict())) for aperture in (narrow, wide)))

    def throughputs(**settings):
        return [frame["throughput"] for frame in reconstructed(run, **settings).frames]

    assert throughputs() == pytest.approx([np.pi / 1601, np.pi / 401])
    assert throughputs(aperture=wide) == pytest.approx([np.pi / 401] * 2)
    assert throughputs(aperture=None) == [1, 1]


def test_orientation_reaches_frames_darks_and_wavelengths():
    setup = changed(orientation=Orientation(transpose=True, flip_rows=True), rows="wavelength")
    brightness = np.arange(1, SHAPE[0] + 1)[:, np.newaxis]
    offset = np.random.default_rng(0).uniform(50, 500, SHAPE[::-1])
    wavelengths = np.linspace(530, 510, SHAPE[0])
    lit = shot((light() * brightness).T + offset, spectrometer_wavelengths=wavelengths)
    (frame,) = reconstructed(raw_run(("dark", shot(offset)), lit, setup=setup, shape=SHAPE[::-1])).frames
    np.testing.assert_array_equal(frame["wavelength"], wavelengths[::-1])
    assert_true_emissivity(frame | {"emissivity": frame["emissivity"] / brightness[::-1]})
    assert frame["profile_row"] == 0


def test_spectrometer_frame_without_wavelengths_is_flagged():
    (frame,) = reconstructed(raw_run(dark(), shot(), setup=changed(rows="wavelength"))).frames
    assert flags(frame) == {"no_wavelengths"}


def test_binning_and_magnification_set_both_axes():
    setup = changed(pixel_pitch=0.01, binning=(3, 10), magnification=2.0)
    (frame,) = reconstructed(raw_run(dark(), shot(), setup=setup)).frames
    assert (frame["r"][1], frame["height"][1]) == pytest.approx((0.05, 0.015))


def test_a_profile_gives_a_profile():
    (frame,) = reconstructed(raw_run(shot(light()[0] + BIAS), shape=SHAPE[1:])).frames
    assert frame["emissivity"].shape == frame["r"].shape
    assert_true_emissivity(frame)


def test_saturated_pixels_are_left_out_and_marked():
    image = light() + BIAS
    image[4, 40] = 65535
    (frame,) = reconstructed(raw_run(dark(), shot(image))).frames
    assert "saturated" in flags(frame)
    assert frame["peak_fraction"] == 1
    assert np.argwhere(frame["preview_saturated"]).tolist() == [[4, 40 // frame["preview_block"]]]
    assert_true_emissivity(frame)


def test_flags_of_the_source_and_a_changed_gain_are_passed_on():
    run = raw_run(dark(), dark(gain=60.0), shot(iccd_flags="blank"), shot(gain=60.0, iccd_flags=""))
    assert [flags(frame) for frame in reconstructed(run).frames] == [{"failed", "blank"}, {"gain_changed"}]


def test_event_pages_and_interleaved_runs():
    first, second = raw_run(dark(), shot()), raw_run(dark(900.0), shot(light() + 900))
    mixed = [document for pair in zip(first, second, strict=True) for document in pair]
    paged = [("event_page", event_model.pack_event_page(d)) if n == "event" else (n, d) for n, d in mixed]
    frames = reconstructed(paged).frames
    assert len(frames) == 2
    for frame in frames:
        assert_true_emissivity(frame)


def test_derived_runs_are_not_reconstructed_again():
    assert reconstructed(reconstructed(raw_run(shot())), field="preview") == []


def test_a_failure_of_the_diagnostics_spares_the_emissivity(monkeypatch):
    monkeypatch.setattr(Diagnostics, "__call__", lambda *_: 1 / 0)
    lit = shot(spectrometer_wavelengths=np.arange(SHAPE[0]) + 500.0)
    (frame,) = reconstructed(raw_run(dark(), lit, setup=changed(rows="wavelength"))).frames
    assert frame["flags"] == "analysis_failed"
    assert "ZeroDivisionError" in frame["message"]
    assert np.isnan(frame["temperature"]).all()
    assert_true_emissivity(frame)


def test_frames_that_are_solved_out_of_order_are_emitted_in_order_by_the_calling_thread(monkeypatch):
    second_solved, solve, emitted = threading.Event(), RunReconstruction.solve, []

    def second_first(self, shot):
        assert shot.index == 1 or second_solved.wait(60)
        solved = solve(self, shot)
        second_solved.set()
        return solved

    monkeypatch.setattr(RunReconstruction, "solve", second_first)
    with ThreadPoolExecutor(2) as executor:
        callback = LiveReconstruction(executor=executor)
        callback.subscribe(
            lambda name, doc: (
                name == "event" and emitted.append((doc["data"]["raw_index"], threading.get_ident()))
            )
        )
        send(raw_run(shot(), shot(delay=2000.0)), callback)
    assert emitted == [(0, threading.get_ident()), (1, threading.get_ident())]


@pytest.mark.parametrize(
    "settings",
    [
        {"pixel_size": -1},
        {"method": "magic"},
        {"centre": 3},
        {"aperture": 5},
        {"aperture": "wide"},
        {"tilt": 400},
    ],
)
def test_wrong_setting_is_refused_at_once_by_name(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        LiveReconstruction(**settings)


@pytest.mark.parametrize(
    ("with_aperture", "settings", "flagged"),
    [(False, {}, True), (True, {}, False), (False, {"aperture": None}, False)],
)
def test_a_stock_plan_that_leaves_out_the_aperture_is_flagged(with_aperture, settings, flagged):
    rig, raw = simulated_instrument("sim", seed=0, pixels=48), Collected()
    detectors = [rig.iccd, rig.aperture] if with_aperture else [rig.iccd]
    RunEngine({}, context_managers=[])(count(detectors), raw.__call__)
    [frame] = reconstructed(raw, **settings).frames
    assert flags(frame) & {"no_aperture", "failed"} == ({"no_aperture"} if flagged else set())


@pytest.mark.parametrize("stranger", ["sample_geometry", "usb_wavelengths", "usb_instrument_width"])
def test_a_field_that_only_ends_like_the_rigs_changes_nothing(stranger):
    setup = SETUP.model_copy(update={"rows": "wavelength"})
    data = shot(spectrometer_wavelengths=np.arange(SHAPE[0]) + 500.0)
    alone, beside = (
        reconstructed(raw_run(event, setup=setup)).frames[0]
        for event in (data, {stranger: np.arange(SHAPE[0]) + 300.0} | data)
    )
    assert "failed" not in flags(beside)
    np.testing.assert_equal(beside, alone)


def test_a_rigs_own_defaults_yield_to_keywords_and_are_stored():
    documents = raw_run(shot(), setup=SETUP.model_copy(update={"reconstruction": {"method": "recurrence"}}))
    for given, used in (({}, "recurrence"), ({"method": "joint"}, "joint")):
        [start] = reconstructed(documents, **given).named("start")
        assert json.loads(start["settings"])["method"] == used


@pytest.mark.parametrize("glow", [0.0, 0.03])
def test_the_profile_is_the_plumes_even_where_stray_light_outweighs_it(glow):
    shape = 60, 101
    rows = np.arange(shape[0])[:, None]
    plume = light(size=0.12, shape=shape) * np.exp(-(((rows - 46) / 3) ** 2))
    stray = light(size=1.0, shape=shape) * np.exp(-(((rows - 22) / 12) ** 2))
    assert 0.03 * stray.sum(axis=1).max() > 2 * plume.sum(axis=1).max()
    image = np.random.default_rng(0).poisson(20 * (plume + glow * stray) + BIAS)
    assert reconstructed(raw_run(shot(image), shape=shape)).frames[0]["profile_row"] == 46

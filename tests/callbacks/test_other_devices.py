"""Runs of other people's cameras, delay generators and motors, made by a stock RunEngine."""

import copy

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.plans import count, list_scan
from ophyd import Component, Device, Signal
from ophyd.sim import SynAxis
from support.detectors import KINDS, in_files
from support.runs import (
    BIAS,
    PIXEL,
    SHAPE,
    Collected,
    dark,
    dataset_from_documents,
    flags,
    light,
    raw_run,
    reconstructed,
    shot,
)

from libs_bluesky.shots import combine_repeats
from libs_bluesky.units import conversion_factor

FACTS = {"pixel_size": PIXEL, "aperture": None, "bias": BIAS}


class Record(Signal):
    def __init__(self, *args, units=None, **kwargs):
        super().__init__(*args, **kwargs)
        self._units = units

    def describe(self):
        return {self.name: super().describe()[self.name] | ({"units": self._units} if self._units else {})}


class Cam(Device):
    image = Component(Signal, value=light(50.0) + BIAS)
    gate_width = Component(Record, value=5e-8, units="s")
    gate_delay = Component(Record, value=1.5, units="us")
    temperature = Component(Signal, value=-20.0)


def documents(plan):
    raw = Collected()
    RunEngine({}, context_managers=[])(plan, raw.__call__)
    return raw


def on_axis(frame):
    return pytest.approx(frame["emissivity"][:, 0].mean(), rel=0.01)


def test_a_gate_is_converted_from_the_units_that_it_is_recorded_in():
    (frame,) = reconstructed(documents(count([Cam(name="cam")])), **FACTS).frames
    assert (frame["gate_delay"], frame["gate_width"], on_axis(frame), frame["flags"]) == (1500, 50, 100, "")


@pytest.mark.parametrize(
    ("units", "factor"),
    [("S", 1e9), ("sec", 1e9), ("Seconds", 1e9), ("uSec", 1e3), ("µs", 1e3), ("mS", 1e6), (" ps", 1e-3)],
)
def test_units_as_iocs_spell_them(units, factor):
    assert conversion_factor(units, "ns") == factor


@pytest.mark.parametrize(("width", "units"), [(50.0, "ticks"), (50.0, "V"), (5e-8, None)])
def test_a_width_in_doubtful_units_is_unknown(width, units):
    run = raw_run(dark(), shot(light() + BIAS, width=width), units={"iccd_gate_width": units})
    assert flags(reconstructed(run).frames[0]) == {"unknown_gate"}
    assert on_axis(reconstructed(run, gate_width=10).frames[0]) == 100


def test_named_fields_override_the_cameras_own_and_a_number_does_not():
    generator = [Record(name="dg_delay", value=0.002, units="ms"), Record(name="dg_width", value=25.0)]
    run = documents(count([Cam(name="cam"), *generator]))
    (frame,) = reconstructed(run, gate_delay="dg_delay", gate_width="dg_width", **FACTS).frames
    assert (frame["gate_delay"], frame["gate_width"], on_axis(frame)) == (2000, 25, 200)
    (frame,) = reconstructed(run, gate_delay=7, gate_width=7, **FACTS).frames
    assert (frame["gate_delay"], frame["gate_width"]) == (1500, 50)
    (frame,) = reconstructed(run, gate_width="dg_wdith", **FACTS).frames
    assert "failed" in flags(frame)
    assert "'dg_wdith'" in frame["message"]
    assert "dg_width" in frame["message"]


def test_a_named_field_may_be_configuration():
    class Generator(Device):
        width = Component(Record, value=0.1, units="us", kind="config")
        delay = Component(Record, value=3.0, units="us")

    run = documents(count([Cam(name="cam"), Generator(name="dg")]))
    assert reconstructed(run, gate_width="dg_width", **FACTS).frames[0]["gate_width"] == 100


def test_a_plan_can_name_the_gates_fields():
    gate = {"delay": "dg", "width": 50, "units": {"dg": "us"}}
    devices = [Signal(name="cam", value=light(50.0) + BIAS), Signal(name="dg", value=2.0)]
    (frame,) = reconstructed(documents(count(devices, md={"gate": gate})), **FACTS).frames
    assert (frame["gate_delay"], on_axis(frame)) == (2000, 100)


def test_wavelengths_are_converted_too():
    data = shot(spectrometer_wavelengths=5000.0 + np.arange(SHAPE[0]))
    run = raw_run(data, units={"spectrometer_wavelengths": "Å"})
    assert reconstructed(run, rows="wavelength", diagnostics=False).frames[0]["wavelength"][0] == 500


def test_two_images_are_named_in_a_warning(caplog):
    run = documents(count([Cam(name="cam"), Cam(name="beam")], 2))
    reconstructed(run, field="cam_image", **FACTS)
    assert not caplog.text
    reconstructed(run, **FACTS)
    [warning] = caplog.messages
    assert all(word in warning for word in ("beam_image", "cam_image", "`field=`"))


def test_a_foreign_runs_missing_facts_are_all_named():
    (frame,) = reconstructed(documents(count([Signal(name="cam_image", value=light())]))).frames
    for keyword in ("pixel_size", "aperture", "gate_delay", "gate_width", "bias"):
        assert f"`{keyword}=`" in frame["message"]


def test_a_stream_is_taken_alone(caplog):
    cam = Cam(name="cam")

    @bpp.run_decorator()
    def plan(streams):
        for stream in streams:
            yield from bps.trigger_and_read([cam], name=stream)

    run = documents(plan(["primary", "burst", "burst"]))
    assert [len(reconstructed(run, **FACTS, **given).frames) for given in ({}, {"stream": "burst"})] == [1, 2]
    assert reconstructed(documents(plan(["burst"])), **FACTS) == []
    assert "burst. Choose with `stream=`" in caplog.text


@pytest.mark.parametrize("lead", [(), (1,)])
def test_a_frame_with_one_colour_is_one_frame(lead):
    frame = (light() + BIAS).reshape(*lead, *SHAPE, 1)
    derived = reconstructed(raw_run(shot(frame), shape=frame.shape))
    assert [on_axis(each) for each in derived.frames] == [100]


def test_a_stack_gives_a_result_for_each_image_with_its_own_readings():
    stack = np.array([light(), 2 * light()]) + 300
    darks = ("dark", shot(np.array([np.full(SHAPE, 200), np.full(SHAPE, 400)])))
    run = raw_run(darks, shot(stack, delay=[500.0, 900.0]), shape=stack.shape, num_points=1)
    derived = reconstructed(run)
    assert [(on_axis(f), f["gate_delay"], f["raw_index"]) for f in derived.frames] == [
        (100, 500, 0),
        (200, 900, 1),
    ]
    assert derived.named("start")[0]["num_points"] == 2


@pytest.mark.parametrize("kind", KINDS)
def test_frames_in_a_detectors_files_give_what_frames_in_events_give(kind, tmp_path):
    response = np.linspace(0.8, 1.2, SHAPE[1]) * np.ones(SHAPE)
    lit = [(light() * response * n + 300).astype(np.uint16) for n in (1, 2)]
    lit[1][3, 30] = 65535
    darks = ("dark", shot(np.full(SHAPE, 300, np.uint16)))
    run = raw_run(("flat", {"iccd_flat": response}), darks, *map(shot, lit))
    referred = in_files(run, tmp_path, kind)
    given = copy.deepcopy(referred)
    frames = reconstructed(referred).frames
    np.testing.assert_equal(frames, reconstructed(run).frames)
    assert (on_axis(frames[0]), "saturated" in flags(frames[1])) == (100, True)
    assert referred == given


def test_a_missing_file_fails_its_frame_by_name(tmp_path):
    run = in_files(raw_run(shot(), shot()), tmp_path, "NPY_SEQ")
    next(tmp_path.glob("*_0.npy")).unlink()
    lost, kept = reconstructed(run).frames
    assert "_0.npy" in lost["message"]
    assert on_axis(kept) == 100


@pytest.mark.parametrize("as_stored", [np.ndarray.tolist, np.float64])
def test_saturation_survives_a_catalog_that_forgets_the_type(as_stored):
    image = (light() + BIAS).astype(np.uint16)
    image[4, 40] = 65535
    live, stored = (
        reconstructed(raw_run(shot(each), setup=None), **FACTS) for each in (image, as_stored(image))
    )
    assert "saturated" in flags(stored.frames[0])
    np.testing.assert_equal(stored.frames, live.frames)


def test_motors_and_other_records_reach_the_derived_run():
    energy, clash = Record(name="pulse_energy", value=41, units="mJ"), Signal(name="center", value=7.0)
    plan = list_scan([Cam(name="cam"), energy, clash], SynAxis(name="sample_x"), [0, 1.5, 2] * 2)
    derived = reconstructed(documents(plan), **FACTS)
    [start], [descriptor] = derived.named("start"), derived.named("descriptor")
    assert start["motors"] == ["sample_x"]
    assert set(start["records"]) == {"pulse_energy", "raw_center", "sample_x_setpoint"}
    assert descriptor["data_keys"]["pulse_energy"]["units"] == "mJ"
    assert [frame["sample_x"] for frame in derived.frames] == [0, 1.5, 2] * 2
    assert [derived.frames[0][name] for name in ("pulse_energy", "raw_center", "center")] == pytest.approx(
        [41, 7, 32]
    )


def test_a_frame_keeps_the_time_at_which_it_was_taken():
    run = raw_run(shot(), shot())
    first, second = (doc for name, doc in run if name == "event")
    first["timestamps"]["iccd_image"] = first["time"] - 5
    assert [doc["time"] for doc in reconstructed(run).named("event")] == [first["time"] - 5, second["time"]]


@pytest.mark.parametrize(("asked", "flagged"), [(12.4, False), (12.5, False), (13.0, True)])
def test_a_gain_that_the_camera_rounds_matches_its_darks(asked, flagged):
    (frame,) = reconstructed(raw_run(dark(gain=asked), shot(gain=12.0))).frames
    assert ("dark_mismatch" in flags(frame)) == flagged


def test_shots_at_different_positions_are_not_averaged():
    plan = list_scan([Cam(name="cam")], SynAxis(name="sample_x"), [0, 1, 2] * 2)
    points = combine_repeats(dataset_from_documents(reconstructed(documents(plan), **FACTS)))
    assert (points["sample_x"].values.tolist(), points["shots"].values.tolist()) == ([0, 1, 2], [2, 2, 2])


def test_a_text_valued_motor_tells_points_apart():
    plan = list_scan([Cam(name="cam")], Signal(name="filter", value="Cu"), ["Cu", "H", "Cu"])
    points = combine_repeats(dataset_from_documents(reconstructed(documents(plan), **FACTS)))
    assert dict(zip(points["filter"].values, points["shots"].values, strict=True)) == {"Cu": 2, "H": 1}

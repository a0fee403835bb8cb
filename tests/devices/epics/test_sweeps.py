"""Sweeps through Channel Access, held against what the simulated hardware really did."""

import json
import os
import re
from pathlib import Path

import bluesky.plans as bp
import numpy as np
import psutil
import pytest
from ophyd import EpicsMotor
from support.epics import Bench, every_driver
from support.rig import Documents

from libs_bluesky import LiveReconstruction
from libs_bluesky.devices.epics.build import building
from libs_bluesky.errors import DeviceError, InputError
from libs_bluesky.plans import aperture_grid, self_exposing_sweep, window_sweep

EXAMPLES = Path(__file__).parents[3] / "examples" / "instruments"


def assert_recovers_the_plume(bench, plan):
    live, derived = LiveReconstruction(), Documents()
    live.subscribe(derived)
    bench.RE.subscribe(live)
    raw = bench.run(plan)
    r = derived.column("r")[0][:-2]
    for found, shot in zip(derived.column("emissivity")[..., :-2], bench.ioc.scene.shots, strict=True):
        truth = shot.emissivity(r)
        assert np.sqrt(np.mean((found - truth) ** 2, where=truth > 0.1 * truth.max())) < 0.02 * truth.max()
        assert (found * truth).sum() / (truth**2).sum() == pytest.approx(1, abs=0.015)
    return raw


@pytest.mark.parametrize(
    ("driver", "aperture", "read_back"),
    [("lightfield", "iris", 500.12), ("istar", "2slit", 500.123456), ("dg645", "mask", 500.125)],
)
def test_a_sweep_recovers_the_plume_and_stores_the_delays_read_back(bench, driver, aperture, read_back):
    ioc, _ = bench.start(driver, aperture=aperture, pixels=96)
    raw = assert_recovers_the_plume(bench, bench.sweep([500.123456, 2000], darks=2, gain=30, accumulations=3))
    stored = [doc["data"] for name, doc in bench.store.documents(-1) if name == "event"][2:4]
    assert [data["iccd_gate_delay"] for data in stored] == [read_back, 2000]
    assert [shot.exposure.delay for shot in ioc.scene.shots] == pytest.approx([read_back, 2000], abs=1e-6)
    assert raw.column("iccd_peak", "dark").max() < 650
    assert ioc.camera.safe


@pytest.mark.parametrize("driver", ["lightfield", "istar"])
def test_the_wavelengths_follow_grating_window_binning_and_region(bench, driver):
    ioc, rig = bench.start(driver, spectrometer=True, pixels=64)
    for name, value in {"BinX": 3, "MinX": 30, "SizeX": 331}.items():
        bench.put(f"cam1:{name}", value)
    rig.spectrometer.grating.put(2)
    raw = assert_recovers_the_plume(bench, window_sweep(rig, [800], [518.3], darks=1, gain=25))
    ((event,), (shot,)) = raw.events(), ioc.scene.shots
    assert event["iccd_image"].shape == (64, 110)
    assert event["spectrometer_wavelengths"] == pytest.approx(shot.rows.reshape(-1, 3).mean(axis=1), abs=1e-4)
    assert event["spectrometer_center_wavelength"] == pytest.approx(518.3, abs=0.01)
    assert event["spectrometer_instrument_width"] == shot.exposure.instrument_width


@every_driver
def test_dark_frames_are_dark_while_the_laser_fires(bench, driver):
    ioc, _ = bench.start(driver)
    raw = bench.run(bench.sweep([500], width=50, darks=2))
    assert len(ioc.scene.shots) == 1
    assert raw.column("iccd_image", "dark").mean() == pytest.approx(600, abs=1)
    assert raw.column("iccd_gate_width", "dark", "primary").tolist() == [50] * 3
    assert ioc.scene.shots[0].exposure.width == pytest.approx(50)


def test_a_self_exposing_sweep_moves_the_iris_and_puts_it_back(bench):
    _, rig = bench.start("lightfield")
    raw = bench.run(self_exposing_sweep(rig, [100, 3000], gain=70, darks=1))
    assert raw.column("iccd_peak") / 65535 == pytest.approx([0.55, 0.55], abs=0.35)
    assert np.ptp(raw.column("aperture_diameter")) > 10
    assert rig.aperture.diameter.get() == pytest.approx(100, abs=0.01)


def test_a_fixed_aperture_is_recorded_and_cannot_be_swept(bench):
    _, rig = bench.start("istar", {"aperture.offset": ["1 mm", "0 mm"]}, aperture="fixed")
    (geometry,) = bench.run(self_exposing_sweep(rig, [500], gain=25, darks=0)).column("aperture_geometry")
    assert (json.loads(geometry)["radius"], json.loads(geometry)["offset"]) == (50, [1, 0])
    with pytest.raises(InputError, match="motorised aperture"):
        bench.run(aperture_grid(rig, [500], [20]))


def test_a_stock_plan_takes_a_dg645_as_its_front_panel_was_left(bench):
    ioc, rig = bench.start("dg645", {"camera.gain": 10, "gate.time_zero": "100 ns"})
    assert rig.iccd.gate.width.get() == 50
    ioc.camera.generator.delays |= {"A": 8e-7, "B": 8.5e-7}
    (event,) = bench.run(bp.count(list(rig))).events()
    exposure = ioc.scene.shots[0].exposure
    assert (event["iccd_gate_delay"], event["iccd_gate_width"]) == (700, 50)
    assert (exposure.delay, exposure.width, exposure.accumulations) == pytest.approx((800, 50, 1))


def test_a_dg645_that_times_the_laser_is_blocked_without_stopping_it(bench):
    ioc, _ = bench.start("dg645", {"gate.block": "inhibit"})
    raw = bench.run(bench.sweep([500], darks=1))
    assert raw.column("iccd_peak", "dark")[0] < 650 < 1000 < raw.column("iccd_peak")[0]
    assert ("dg1:TriggerSourceMO", "Single shot") not in bench.writes()
    assert ioc.camera.safe


def test_a_gain_knob_and_a_driver_that_may_not_sum_are_not_pretended_to_obey(bench):
    bench.start("dg645", {"camera.gain_record": None, "camera.sums_exposures": None})
    with pytest.raises(InputError, match="iccd_gain of 10 is outside its limits, 50 to 50"):
        bench.run()
    with pytest.raises(InputError, match="iccd_accumulations of 2 is outside its limits, 1 to 1"):
        bench.run(bench.sweep(gain=None, accumulations=2))
    assert bench.run(bench.sweep([500], gain=None)).column("iccd_gain").tolist() == [50]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"camera.exposure": "400 ns"}, "ends before the gate"),
        ({"camera.laser_period": "1 ms"}, "several shots"),
    ],
)
def test_an_exposure_that_does_not_hold_exactly_one_gate_is_refused(bench, changes, message):
    ioc, _ = bench.start("dg645", changes)
    with pytest.raises(DeviceError, match=message):
        bench.run()
    assert not ioc.scene.shots


def test_a_flat_field_in_counts_loses_its_bias(bench):
    np.save(bench.folder / "flat.npy", np.full((2, 24, 24), 1600, np.uint16))
    bench.start("lightfield", {"camera.flat": "flat.npy"})
    assert (bench.run(bench.sweep([500])).column("iccd_flat", "flat") == 1000).all()


def test_two_rigs_with_the_same_names_each_reach_their_own_ioc(bench, tmp_path_factory):
    environment, children = dict(os.environ), psutil.Process().children()
    with Bench(tmp_path_factory.mktemp("other")) as other:
        for each, delay in ((bench, 111), (other, 222)):
            each.start("lightfield")[1].iccd.gate.delay.put(delay)
        assert [each["cam1:LFRepGateDelay_RBV"] for each in (bench, other)] == [111e-9, 222e-9]
    assert dict(os.environ) == environment
    assert psutil.Process().children() == children
    with pytest.raises(DeviceError, match="has been closed"):
        other.rig.iccd.gate.delay.get()


MOTOR_FIELDS = {"VAL", "RBV", "EGU", "DMOV", "MOVN", "STOP", "VELO", "HLM", "LLM", "LVIO", "HLS", "LLS"}
MOTOR_FIELDS |= {"SPMG"} | {
    name.suffix[1:] for name in map(EpicsMotor.__dict__.get, EpicsMotor.component_names)
}
TEMPLATES = {
    "image1:": "NDStdArrays",
    "HDF1:": "NDFileHDF5",
    "sham1:": "Shamrock",
    "dg1:": "DG645",
    "Slit1H": "2slit",
    "Slit1V": "2slit",
}


@pytest.mark.parametrize(
    ("driver", "template", "example", "changes"),
    [
        ("lightfield", "LightField", "pimax_lightfield", {"spectrometer.slit": "front"}),
        ("istar", "AndorIstar", "istar_shamrock", {"spectrometer.slit": "front"}),
        ("dg645", "Andor3", "camera_dg645", {"gate.block": "inhibit"}),
    ],
)
def test_every_record_is_in_the_drivers_templates(bench, test_data, driver, template, example, changes):
    known = json.loads((test_data / "hardware" / "pv_names.json").read_text(encoding="utf-8"))
    ioc = bench.serve(driver, changes, spectrometer=True, aperture="2slit")
    names = set(ioc.database.channels)
    for path in (bench.path, EXAMPLES / f"{example}.toml"):
        with building(path) as (instrument, connection), instrument:
            names |= set(connection.records)
    templates = TEMPLATES | {"cam1:": template}
    for name in (name for name in names if ":laser:" not in name):
        device, suffix = re.fullmatch(r"\w+:(m\d\.|height\.|Slit1.|\w+:)(.+)", name).groups()
        assert suffix.partition(".")[0] in (known[templates[device]] if device in templates else MOTOR_FIELDS)

"""Where a driver does not do what its records suggest."""

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from support.cli import run_cli
from support.epics import until
from support.rig import Documents

from libs_bluesky import LiveReconstruction
from libs_bluesky.errors import DeviceError


@pytest.mark.parametrize("driver", ["lightfield", "istar"])
def test_a_restart_between_two_shots_changes_neither_gate_nor_modes(bench, driver):
    bench.start(driver, {"camera.hdf5": None})

    def restart_and_go_on(detectors, step, positions):
        yield from bps.one_nd_step(detectors, step, positions)
        shots.extend(bench.ioc.scene.shots)
        bench.restart_ioc()

    shots = []
    raw = bench.run(bench.sweep([200], shots=2, width=30, per_step=restart_and_go_on))
    taken = [
        (shot.exposure.delay, shot.exposure.width, shot.exposure.gain, shot.exposure.accumulations)
        for shot in shots
    ]
    assert taken == [pytest.approx((200, 30, 10, 1))] * 2
    assert raw.column("iccd_gate_delay").tolist() == [200, 200]


def test_a_gain_that_the_camera_rounds_matches_the_runs_own_darks(bench):
    bench.start("istar")
    live, derived = LiveReconstruction(), Documents()
    live.subscribe(derived)
    bench.RE.subscribe(live)
    assert bench.run(bench.sweep([500], gain=12.4, darks=1)).column(
        "iccd_gain", "dark", "primary"
    ).tolist() == [12, 12]
    assert "dark_mismatch" not in derived.column("flags")[0]


def test_lightfield_overwrites_no_spe_file(bench):
    ioc, _ = bench.start("lightfield")
    for _ in range(2):
        bench.run(bench.sweep([500, 700]))
    assert len(set(ioc.camera.saved) - {"users_own"}) == 4


def test_a_dg645_with_the_wrong_polarity_is_refused_though_its_record_is_stale(bench):
    ioc, _ = bench.start("dg645")
    ioc.camera.generator.menus["ABOutputPolarity"] = "NEG"
    with pytest.raises(DeviceError, match="ABOutputPolarityBI is NEG, which holds the gate open"):
        bench.run()
    assert not ioc.scene.shots
    assert ioc.camera.hardware["MCPGain"] == 0


def test_a_dg645_that_refuses_a_delay_or_does_not_answer(bench):
    ioc, rig = bench.start("dg645", {"limits.min_gate_delay": "-1 us"})
    with pytest.raises(DeviceError, match="refused a delay of -100 ns, with error 10"):
        rig.iccd.gate.delay.put(-100)
    ioc.camera.generator.answering = False
    with pytest.raises(DeviceError, match=r"ADelayAI is in alarm \(INVALID, READ\)"):
        rig.iccd.gate.delay.put(500)


def test_an_invalid_readback_stops_a_scan(bench):
    ioc, _ = bench.start("istar")
    bench.set_alarm("cam1:AndorDDGGateWidth_RBV", "COMM")
    with pytest.raises(DeviceError, match=r"GateWidth_RBV is in alarm \(INVALID, COMM\)"):
        bench.run()
    assert not ioc.scene.shots


def test_a_camera_whose_state_is_invalid_is_still_stopped(bench):
    ioc, rig = bench.start("lightfield")
    bench.put("cam1:Acquire", "Acquire", wait=False)
    until(lambda: ioc.camera.acquiring)
    bench.set_alarm("cam1:DetectorState_RBV", "COMM")
    with pytest.raises(DeviceError, match="could not be confirmed off"):
        rig.make_safe()
    until(lambda: ioc.camera.safe)


def test_a_byte_rate_that_no_frame_can_pass_is_lifted(bench):
    bench.start("istar")
    bench.put("image1:MaxByteRate", 100.0)
    bench.works()


def test_a_driver_that_counts_pixels_from_one(bench):
    np.save(bench.folder / "flat.npy", np.linspace(0.9, 1.1, 24 * 24).reshape(24, 24))
    bench.start("dg645", {"camera.flat": "flat.npy"})
    bench.put("cam1:SizeX", 20)
    bench.put("cam1:MinX", 5)
    (flat,) = bench.run(bench.sweep([500])).column("iccd_flat", "flat")
    assert flat == pytest.approx(np.load(bench.folder / "flat.npy")[:, 4:])


def test_such_a_driver_is_noticed_if_the_file_does_not_say_so(bench):
    bench.start("dg645", {"camera.first_pixel": None})
    with pytest.raises(DeviceError, match=r"from 1, give that as camera\.first_pixel"):
        bench.run()


@pytest.mark.parametrize(
    ("setting", "value"), [("ABTriggerPrescale", 2), ("TriggerPrescale", 3), ("TriggerHoldoff", 0.15)]
)
def test_a_dg645_that_would_skip_gates_is_refused_though_its_records_are_stale(bench, setting, value):
    ioc, _ = bench.start("dg645", {"camera.laser_period": "0.1 s"})
    generator = ioc.camera.generator
    generator.menus |= {"TriggerAdvancedMode": "Enable", "TriggerHoldoff": 0.05, "CDTriggerPrescale": 5}
    bench.works()
    generator.menus[setting] = value
    assert generator.pulses_per_gate(0.1) > 1
    with pytest.raises(DeviceError, match=f"dg1:{setting}.I is {value}"):
        bench.run()
    assert f"dg1:{setting}" in run_cli("check", "--instrument", bench.path).out
    generator.menus["TriggerAdvancedMode"] = "Disable"
    bench.works()


def test_the_istars_darks_do_not_wait_out_periods_that_were_left_long(bench):
    changes = {
        "camera.laser_period": "0.01 s",
        "camera.frame_timeout": "5 s",
        "limits.max_accumulations": 300,
    }
    bench.start("istar", changes)
    bench.put("cam1:AcquirePeriod", 60.0)
    raw = bench.run(bench.sweep([3000], darks=2, accumulations=250, gain=1, width=2))
    assert raw.column("iccd_accumulations", "dark").tolist() == [250, 250]


@pytest.mark.parametrize(
    ("driver", "mode", "caught"), [("lightfield", "Normal", 2), ("istar", "Multiple", 1)]
)
def test_the_simulated_drivers_can_lose_a_frame_of_a_burst_without_counting_it(bench, driver, mode, caught):
    ioc = bench.serve(driver)
    ioc.conditions.frames_to_lose = 1
    lit = {"LFIntensifierEnable": "Enable"} if driver == "lightfield" else {}
    for name, value in {"ImageMode": mode, "NumImages": 3, "TriggerMode": "External", **lit}.items():
        bench.put(f"cam1:{name}", value)
    bench.put("cam1:Acquire", "Acquire")
    assert [n for n, pulse in enumerate(ioc.laser.pulses) if pulse.delay is not None] == [0, caught]
    assert (bench["cam1:ArrayCounter_RBV"], ioc.conditions.frames_to_lose) == (2, 0)


@pytest.mark.parametrize(("field", "value"), [("SET", "Set"), ("SPMG", "Pause"), ("SPMG", "Move")])
def test_a_motor_that_would_not_move_is_refused_and_keeps_its_offset(bench, field, value):
    ioc, rig = bench.start("istar", aperture="2slit", extras=True)
    for motor in ("sample:y", "m2"):
        bench.put(f"{motor}.{field}", value)
    with pytest.raises(DeviceError, match=f"sample:y.{field} is {value}"):
        bench.run()
    with pytest.raises(DeviceError, match=f"m2.{field} is {value}"):
        rig.aperture.set(50).wait(60)
    assert not [name for name, _ in bench.writes() if name.endswith((".VAL", "size"))]
    assert run_cli("check", "--instrument", bench.path).out.count(f".{field} is {value}") == 2
    bench.put("sample:y.VAL", 2.0)
    assert (bench["sample:y.OFF"], ioc.stage[1].dial) == {"Set": (2, 0), "Pause": (0, 0), "Move": (0, 2)}[
        value
    ]


@pytest.mark.parametrize(("unit", "millimetres"), [("MM", 1), ("Microns", 1e-3), ("INCH", 25.4), ("", 1)])
def test_a_stage_goes_to_its_spot_however_its_unit_is_spelled(bench, unit, millimetres):
    bench.start("istar", extras=True)
    bench.post("sample:x.EGU", unit)
    for field, value in {"LLM": -25, "HLM": 25, "VELO": 250}.items():
        bench.put(f"sample:x.{field}", value / millimetres)
    assert bench.run(bench.sweep([500])).column("sample_x") * millimetres == pytest.approx([-9.75])

"""The sample stage, the shutter and the meters, and what subscribers hear of the EPICS devices."""

import threading
from operator import attrgetter

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky.simulators import summarize_plan
from bluesky.suspenders import SuspendCeil
from support.cli import run_cli
from support.epics import until

from libs_bluesky.devices.epics.ca.connection import Clock
from libs_bluesky.errors import DeviceError
from libs_bluesky.plans import self_exposing_sweep


def test_a_sweep_moves_to_fresh_spots_and_pairs_each_frame_with_its_pulses_energy(bench):
    changes = {"sample_stage.shots_per_spot": 3, "sweep.cleaning_shots": 1}
    ioc, _ = bench.start("lightfield", changes, laser=40, extras=True)
    raw = bench.run(bench.sweep([500, 900], shots=3, darks=2))
    energies = [doc["data"]["pulse_energy"] for doc in raw.named("event") if "pulse_energy" in doc["data"]]
    assert energies == [pulse.energy for pulse in ioc.laser.pulses if pulse.delay]
    assert raw.column("pressure").tolist() == [1013] * 6
    spots = np.transpose([raw.column("sample_x"), raw.column("sample_y")])
    assert np.abs(np.diff(spots, axis=0)).sum(axis=1) == pytest.approx([0, 0, 0.5, 0, 0])
    assert spots[-1] == pytest.approx([bench[f"sample:{axis}.RBV"] for axis in "xy"])
    assert raw.column("iccd_peak").min() > 1000
    assert not ioc.laser.shutter_open


def test_a_stage_that_stops_short_or_loses_its_ioc_fails_its_move(bench):
    ioc, rig = bench.start("istar", {"channel_access.timeout": "2 s"}, extras=True)
    x = rig.sample_stage.x
    ioc.stage[0].switches = (-3, 3)
    with pytest.raises(DeviceError, match=r"sample_x ended at 3 mm, not 5 mm: .* high limit switch"):
        x.set(5).wait(60)
    bench.put("sample:x.VELO", 0.1)
    for fault, message in ((lambda: bench.put("sample:x.STOP", 1), "was stopped"), (ioc.stop, "is lost")):
        move = x.set(-2)
        until(lambda: bench["sample:x.MOVN"] and not bench["sample:x.HLS"])
        fault()
        with pytest.raises(DeviceError, match=message):
            move.wait(60)
    bench.restart_ioc()
    x.set(1).wait(60)
    assert bench["sample:x.RBV"] == 1


def test_a_stage_that_is_too_slow_or_is_paused_is_stopped(bench):
    _, rig = bench.start("istar", {"sample_stage.timeout": "0.5 s"}, extras=True)
    x = rig.sample_stage.x
    bench.put("sample:x.VELO", 0.01)
    with pytest.raises(DeviceError, match="did not finish a write in"):
        x.set(5).wait(60)
    until(lambda: not bench["sample:x.MOVN"])
    move = x.set(5, timeout=60)
    until(lambda: bench["sample:x.MOVN"])
    x.stop(success=True)
    move.wait(60)
    until(lambda: bench["sample:x.VAL"] < 1)


def test_a_shutter_that_sticks_stops_the_scan_before_any_frame(bench):
    ioc, _ = bench.start("istar", {"shutter.timeout": "0.2 s"}, extras=True)
    ioc.database.channels["LIBS:laser:Shutter"].handler = None
    with pytest.raises(DeviceError, match="LIBS:laser:Shutter_RBV reads Closed"):
        bench.run()
    assert not ioc.laser.pulses
    assert ioc.camera.safe


def test_check_tells_of_the_stage_the_shutter_and_the_meters(bench):
    changes = {"sample_stage.area_y": ["0 mm", "30 mm"], "shutter.open": "Up", "shutter.closed": "Closed"}
    bench.serve(
        "istar", changes | {"records.humidity": "LIBS:none", "channel_access.timeout": "3 s"}, extras=True
    )
    bench.set_alarm("laser:Energy", "COMM")
    bench.put("image1:MaxByteRate", 100.0)
    bench.ioc.database.writes.clear()
    done = run_cli("check", "--instrument", bench.path)
    for text in (
        "0 to 30 mm, lies beyond the soft limits of LIBS:sample:y",
        "2400 spots of 30 shots",
        "has no choice 'Up'",
        "LIBS:laser:Energy is in alarm (INVALID, COMM)",
        "1013 mbar",
        "missing  LIBS:none",
        "MaxByteRate of 100",
        "bursts, through",
    ):
        assert text in done.out
    assert (done.status, bench.writes()) == (1, [])


@pytest.mark.parametrize("skew", [-3600, -0.3, 0, 0.05, 3600])
def test_a_meters_times_are_brought_onto_our_clock_whatever_holds_up_its_updates(skew):
    times, clock = 1.8e9 + np.arange(40) / 10, Clock()
    delays = np.random.default_rng(1).choice([0.001, 0.08], 40)
    found = [clock.local(time + skew, time + delay) for time, delay in zip(times, delays, strict=True)]
    assert found[10:] - times[10:] == pytest.approx(0, abs=0.002)


@pytest.mark.parametrize(
    ("driver", "signal", "record", "value", "expected"),
    [
        ("lightfield", "iccd.gate.delay", "cam1:LFRepGateDelay", 3e-6, 3000),
        ("dg645", "iccd.gate.delay", "dg1:ADelayAO", 2e-7, 200),
        ("istar", "aperture.width", "m2.VAL", 50.0, 150),
        ("istar", "spectrometer.grating", "sham1:Grating", "Grating 2", 2),
    ],
)
def test_subscribers_hear_of_another_clients_change_also_after_a_restart(
    bench, driver, signal, record, value, expected
):
    _, rig = bench.start(driver, spectrometer=True)
    heard = []
    attrgetter(signal)(rig).subscribe(lambda value, **_: heard.append(value))
    bench.put(record, value)
    until(lambda: heard[-1] == expected)
    bench.restart_ioc()
    until(lambda: heard[-1] == heard[0] != expected)


def test_a_suspender_holds_a_scan_until_the_iris_closes(bench):
    ioc, rig = bench.start("istar")
    suspender = SuspendCeil(rig.aperture.diameter, 110)
    bench.RE.install_suspender(suspender)
    bench.put("m1.VAL", 90.0)
    until(lambda: suspender.tripped)
    threading.Timer(0.3, bench.put, ["m1.VAL", 30.0]).start()
    assert bench.run(bench.sweep([500])).column("aperture_diameter")[0] <= 110
    assert ioc.scene.shots[0].exposure.aperture["radius"] <= 55


def test_relative_moves_and_dry_runs(bench, capsys):
    ioc, rig = bench.start("dg645", extras=True)
    bench.RE(bps.mvr(rig.aperture, -20, rig.iccd.gate.delay, 100, rig.sample_stage.x, 2))
    assert (rig.aperture.diameter.get(), rig.iccd.gate.delay.get()) == pytest.approx((80, 600), abs=0.01)
    assert bench["sample:x.RBV"] == 2
    ioc.database.writes.clear()
    summarize_plan(bench.sweep(shots=2))
    summarize_plan(self_exposing_sweep(rig, [500]))
    assert "900" in capsys.readouterr().out
    assert all(name.endswith(".PROC") for name, _ in bench.writes())

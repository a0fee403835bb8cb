"""Bursts through the HDF5 plugin, held against the laser's own log and the plugin's files."""

import threading
import time

import h5py
import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from support.epics import every_driver, record_frames, until

from libs_bluesky.errors import DeviceError


def starts(bench):
    return bench.writes().count(("cam1:Acquire", "Acquire"))


def in_files(bench):
    frames = []
    for path in sorted((bench.folder / "frames").iterdir(), key=lambda path: path.stat().st_mtime_ns):
        with h5py.File(path, swmr=True, locking=False) as file:
            frames += list(file["entry/data/data"])
    return frames


@every_driver
def test_a_burst_uses_every_pulse_and_each_frame_is_an_event_at_its_own_time(bench, driver):
    ioc, _ = bench.start(driver, laser=40)
    frames = record_frames(ioc)
    raw = bench.run(bench.sweep([500, 900], shots=6, darks=2, gain=53))
    np.testing.assert_array_equal(raw.column("iccd_image", "dark", "primary"), frames, strict=True)
    assert raw.column("iccd_gate_delay").tolist() == [500] * 6 + [900] * 6
    assert starts(bench) == 3
    caught = np.array([pulse.time for pulse in ioc.laser.pulses if pulse.delay])
    assert np.diff(caught.reshape(2, 6)) == pytest.approx(0.025, abs=1e-5)
    events = [doc for doc in raw.named("event") if "iccd_image" in doc["data"]][2:]
    assert [doc["timestamps"]["iccd_image"] for doc in events] - caught == pytest.approx(0.011, abs=1e-4)
    assert ioc.camera.safe


def test_a_pulse_that_finds_the_camera_reading_out_is_lost_and_counted(bench):
    ioc, rig = bench.start("istar", laser=100)
    bench.run(bench.sweep([500], shots=5))
    caught = [number for number, pulse in enumerate(ioc.laser.pulses) if pulse.delay]
    assert (np.diff(caught).tolist(), rig.iccd.missed_pulses) == ([2] * 4, 4)


@pytest.mark.parametrize("driver", ["lightfield", "istar"])
def test_a_burst_that_the_driver_leaves_short_is_made_up(bench, driver):
    ioc, rig = bench.start(driver)
    rig.iccd.timeout, ioc.conditions.frames_to_lose = 1, 2
    raw = bench.run(bench.sweep([500], shots=4, darks=3))
    assert (len(raw.events("dark")), len(raw.events())) == (3, 4)
    assert raw.events("tally") == [{"frames": 4, "missing_frames": 0, "lost_frames": 2}]
    assert ioc.camera.safe


def test_accumulations_in_a_burst_miss_no_pulse(bench):
    ioc, rig = bench.start("lightfield", laser=40)
    bench.run(bench.sweep([500], shots=3, accumulations=2))
    assert (sum(bool(pulse.delay) for pulse in ioc.laser.pulses), rig.iccd.missed_pulses) == (6, 0)


def test_frames_are_stored_while_the_burst_goes_on(bench):
    ioc, _ = bench.start("istar")
    expose, stored = ioc.scene.expose, threading.Event()
    ioc.scene.expose = lambda exposure: (not ioc.scene.shots or stored.wait(60)) and expose(exposure)
    seen = []
    bench.run(bench.sweep([500], shots=3), lambda: seen.append(bench["HDF1:NumCaptured_RBV"]) or stored.set())
    assert (seen, starts(bench)) == ([1], 1)


@pytest.mark.parametrize(
    ("changes", "acquisitions"), [({"camera.hdf5": None}, 5), ({"camera.hdf5.swmr": False}, 2)]
)
def test_without_the_plugin_frames_are_single_and_without_swmr_bursts_are_short(bench, changes, acquisitions):
    ioc, _ = bench.start("dg645", changes)
    frames = record_frames(ioc)
    np.testing.assert_array_equal(bench.run(bench.sweep([500], shots=5)).column("iccd_image"), frames)
    assert starts(bench) == acquisitions


def pace_by_the_client(bench, ahead):
    """Hold the camera to ``ahead`` frames beyond those looked at, however slow this computer is."""
    iccd, expose, looked = bench.rig.iccd, bench.ioc.scene.expose, []
    count = iccd.interlock.count_saturation
    iccd.interlock.count_saturation = lambda *frame: looked.append(count(*frame))

    def paced(exposure):
        until(lambda: len(bench.ioc.scene.shots) < len(looked) + ahead or not bench.ioc.camera.acquiring)
        return expose(exposure)

    bench.ioc.scene.expose = paced


def test_saturation_stops_a_burst(bench):
    ioc, _ = bench.start("lightfield", extras=True)
    pace_by_the_client(bench, 1)
    with pytest.raises(DeviceError, match="frames in a row were saturated"):
        bench.run(bench.sweep([500], shots=25, gain=80))
    assert 3 <= bench.store.summary(-1).frames == len(in_files(bench)) <= 4
    assert ioc.camera.safe
    assert not ioc.laser.shutter_open


def stop_the_laser_then(bench, action):
    """After three frames, do ``action`` once they are all in the file."""
    ioc = bench.ioc
    fire = ioc.laser._fire

    async def counted(moment):
        ioc.conditions.laser_firing = len(ioc.laser.pulses) != 2
        return await fire(moment)

    def wait_and_act():
        until(lambda: bench["HDF1:NumCaptured_RBV"] == 3)
        action()

    ioc.laser._fire = counted
    threading.Thread(target=wait_and_act).start()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda bench: bench.put("cam1:Acquire", "Done"), "the exposure was stopped"),
        (lambda bench: bench.put("HDF1:Capture", "Done"), "something else stopped the plugin"),
        (
            lambda bench: vars(bench.ioc.conditions).update(disk_full=True, laser_firing=True),
            "Error writing file",
        ),
        (
            lambda bench: vars(bench.ioc.conditions).update(plugin_drops=True, laser_firing=True),
            "wrote only 3",
        ),
    ],
)
def test_a_burst_that_is_cut_short_keeps_its_frames_and_tells_what_is_missing(bench, caplog, fault, message):
    ioc, _ = bench.start("istar", extras=True)
    stop_the_laser_then(bench, lambda: fault(bench))
    with pytest.raises(DeviceError, match=message) as failure:
        bench.run(bench.sweep([500], shots=8))
    np.testing.assert_array_equal(bench.documents.column("iccd_image"), in_files(bench))
    assert bench.store.summary(-1).frames == 3
    assert "5 " in str(failure.value) + caplog.text
    assert ioc.camera.safe
    assert (ioc.laser.shutter_open, bench["HDF1:Capture_RBV"]) == (False, "Done")


def test_frames_that_were_not_yet_read_when_the_ioc_died_are_kept(bench):
    ioc, rig = bench.start("lightfield", {"channel_access.timeout": "2 s"})
    read = rig.iccd.driver.files.frames
    rig.iccd.driver.files.frames = lambda start, stop: () if stop and bench.ioc is ioc else read(start, stop)
    stop_the_laser_then(bench, ioc.stop)
    with pytest.raises(DeviceError, match="is lost"):
        bench.run(bench.sweep([500], shots=4))
    assert bench.store.summary(-1).frames == 3
    bench.restart_ioc()
    assert len(bench.run(bench.sweep([500], shots=2)).events()) == 2


@pytest.mark.parametrize(("ending", "frames"), [("abort", 3), ("resume", 6)])
def test_a_paused_burst_is_safe_and_loses_and_repeats_nothing(bench, ending, frames):
    ioc, _ = bench.start("dg645", extras=True)
    stop_the_laser_then(bench, bench.RE.request_pause)
    with pytest.raises(RunEngineInterrupted):
        bench.run(bench.sweep([500], shots=6))
    assert ioc.camera.safe
    assert not ioc.laser.shutter_open
    ioc.conditions.laser_firing = True
    getattr(bench.RE, ending)()
    np.testing.assert_array_equal(bench.documents.column("iccd_image"), in_files(bench))
    assert bench.store.summary(-1).frames == frames


@pytest.mark.parametrize(
    ("driver", "meddle"),
    [
        ("lightfield", lambda bench: bench.put("cam1:LFRepGateDelay", 3e-6)),
        ("dg645", lambda bench: bench.ioc.camera.generator.delays.update(A=3e-6)),
        ("dg645", lambda bench: bench.ioc.camera.generator.menus.update(AReference="C")),
    ],
)
def test_a_gate_that_changes_in_a_burst_is_put_back_and_no_frame_is_mislabelled(
    bench, caplog, driver, meddle
):
    ioc, _ = bench.start(driver)
    frames = record_frames(ioc)
    if driver == "dg645":
        ioc.camera.generator.delays["C"] = 1e-6
    stop_the_laser_then(bench, lambda: [meddle(bench), vars(ioc.conditions).update(laser_firing=True)])
    raw = bench.run(bench.sweep([200], shots=6, width=20))
    delays = {
        frame.tobytes(): shot.exposure.delay for frame, shot in zip(frames, ioc.scene.shots, strict=False)
    }
    assert "put back" in caplog.text
    assert [delays[frame.tobytes()] for frame in raw.column("iccd_image")] == pytest.approx([200] * 6)


def test_a_gain_that_changes_in_a_burst_is_put_back_and_no_frame_is_mislabelled(bench):
    ioc, _ = bench.start("dg645")
    frames = record_frames(ioc)
    stop_the_laser_then(
        bench, lambda: [bench.put("cam1:MCPGain", 30), vars(ioc.conditions).update(laser_firing=True)]
    )
    raw = bench.run(bench.sweep([500], shots=5))
    gains = {
        frame.tobytes(): shot.exposure.gain for frame, shot in zip(frames, ioc.scene.shots, strict=False)
    }
    assert [gains[frame.tobytes()] for frame in raw.column("iccd_image")] == [10] * 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"camera.hdf5.folder": "absent"}, "absent, is no folder on this computer"),
        ({"camera.hdf5.folder": "."}, "which the IOC does not find"),
    ],
)
def test_a_folder_that_either_side_lacks_is_refused_before_any_shot(bench, changes, message):
    ioc, _ = bench.start("istar", changes)
    with pytest.raises(DeviceError, match=message):
        bench.run(bench.sweep(shots=2))
    assert not ioc.laser.pulses


def test_a_burst_whose_file_cannot_be_seen_is_not_left_unwatched(bench):
    changes = {"camera.hdf5.folder": ".", "camera.hdf5.ioc_folder": str(bench.folder / "frames")}
    ioc, rig = bench.start("istar", changes)
    rig.iccd.timeout = 1
    with pytest.raises(DeviceError, match=r"\.h5 cannot be read while it is written"):
        bench.run(bench.sweep([500], shots=900))
    assert ioc.camera.safe


@pytest.mark.parametrize("shots", [1, 2])
def test_frames_of_an_ioc_whose_clock_is_wrong_are_stamped_by_ours(bench, monkeypatch, shots):
    class Ahead:
        monotonic = staticmethod(time.monotonic)
        time = staticmethod(lambda: time.time() + 3600)

    for module in ("server", "laser", "area_detector"):
        monkeypatch.setattr(f"libs_bluesky.sim.ioc.{module}.time", Ahead)
    monkeypatch.setattr("caproto._data.time", Ahead)
    bench.start("istar")
    began, raw = time.time(), bench.run(bench.sweep([500], shots=shots))
    for doc in raw.named("event"):
        assert began - 60 < doc["timestamps"].get("iccd_image", began) < time.time() + 60

"""Each failure ends soon, names its device and cause, keeps the frames so far, and spoils no later scan."""

import asyncio
import threading
import time

import numpy as np
import pytest
from support.epics import every_driver, record_frames, until

from libs_bluesky.devices import load_instrument
from libs_bluesky.errors import DeviceError
from libs_bluesky.sim.ioc.server import PREFIX

IMPATIENT = {"channel_access.timeout": "2 s"}


def while_waiting_for_the_laser(bench, action):
    def wait_and_act():
        until(lambda: bench["cam1:DetectorState_RBV"] == "Acquire")
        action()

    def start():
        until(lambda: bench["cam1:DetectorState_RBV"] == "Idle")
        bench.ioc.conditions.laser_firing = False
        threading.Thread(target=wait_and_act).start()

    return start


@every_driver
def test_no_laser_trigger(bench, driver):
    ioc, rig = bench.start(driver)

    def stop_the_laser():
        ioc.conditions.laser_firing = False
        rig.iccd.driver.section = table.model_copy(update={"frame_timeout": 0.3})

    table = rig.iccd.driver.section
    bench.fails(r"iccd: no frame came in 0\.3\d* s .* laser's trigger", stop_the_laser)
    assert ioc.camera.safe
    ioc.conditions.laser_firing, rig.iccd.driver.section = True, table
    bench.works()


@every_driver
def test_the_ioc_dies_in_mid_exposure_and_is_restarted(bench, driver):
    ioc, _ = bench.start(driver, IMPATIENT)
    message = r"iccd: the connection to LIBS:\S+ is lost.* could not be confirmed off"
    bench.fails(message, while_waiting_for_the_laser(bench, ioc.stop))
    bench.restart_ioc()
    bench.works()


def test_a_reboot_that_the_client_has_not_noticed_fails_no_read_write_or_move(bench):
    bench.start("istar", spectrometer=True)
    records = bench.rig.iccd.connection.records

    def rebooted(name):
        assert not bench.rig.iccd.connection.missing()
        bench.reboot_ioc()
        assert records[PREFIX + name].connected
        return records[PREFIX + name]

    bench.put("cam1:AndorMCPGain", 7)
    assert rebooted("cam1:AndorMCPGain_RBV").get() == bench["cam1:AndorMCPGain_RBV"] != 7
    rebooted("cam1:AndorMCPGain").put(9)
    assert bench.writes() == [("cam1:AndorMCPGain", 9)]
    rebooted("sham1:Wavelength").put(610.0, timeout=60)
    assert bench.writes() == [("sham1:Wavelength", 610)]


def test_a_move_that_a_restart_cuts_short_is_not_repeated(bench):
    _, rig = bench.start("istar")
    bench.put("m1.VELO", 1.0)
    move = rig.aperture.set(20)
    until(lambda: bench["m1.MOVN"])
    bench.restart_ioc()
    with pytest.raises(DeviceError, match=r"aperture: the connection to LIBS:m1\.VAL is lost"):
        move.wait(60)
    assert "m1.VAL" not in dict(bench.writes())


def test_no_shot_is_taken_with_settings_that_were_checked_before_a_restart(bench, monkeypatch):
    driver = bench.start("lightfield")[1].iccd.driver
    set_up = driver.set_up
    with monkeypatch.context() as patch:
        bench.fails(
            "iccd: LIBS:cam1:Acquire lost its connection while the exposure was being set up",
            lambda: patch.setattr(
                driver, "set_up", lambda *args, dark: (bench.restart_ioc(), set_up(*args, dark=dark))
            ),
        )
    assert not bench.ioc.scene.shots
    assert bench.ioc.camera.safe
    bench.works()


def test_the_ioc_hangs(bench):
    ioc, _ = bench.start("lightfield", IMPATIENT)
    spare = load_instrument(bench.path)
    frozen, thaw = threading.Event(), threading.Event()

    async def hang():
        frozen.set()
        thaw.wait(120)

    try:
        bench.fails(
            r"iccd_gate: LIBS:cam1:\S+ does not answer", lambda: ioc.server.submit(hang()) and frozen.wait()
        )
        began = time.monotonic()
        spare.close()
        assert time.monotonic() - began < 20
    finally:
        thaw.set()
    until(lambda: bench.rig.iccd.connection.missing() == [])
    bench.works()


def test_no_ioc_at_all(bench):
    bench.serve("istar", {"channel_access.timeout": "0.2 s"}).stop()
    with pytest.raises(
        DeviceError, match=r"iccd: no answer from LIBS:cam1:.*aperture: .* at 127\.0\.0\.1:\d+"
    ):
        load_instrument(bench.path)


@pytest.mark.parametrize("driver", ["lightfield", "istar"])
def test_a_delay_that_the_camera_rejects_but_echoes(bench, driver):
    _, rig = bench.start(driver, {"limits.max_gate_delay": "1 s"})
    message = r"iccd_gate: the driver refused 0\.02 for LIBS:cam1:\w+Delay"
    bench.fails(message, None, bench.sweep([500, 2e7], width=50))
    assert rig.iccd.gate.delay.get() == 500
    rig.iccd.gate.width.put(30)
    bench.works()


def test_a_rejected_delay_left_by_somebody_else(bench):
    _, rig = bench.start("lightfield")
    bench.put("cam1:LFRepGateDelay", 5.0)
    with pytest.raises(DeviceError, match="refused 5 for LIBS:cam1:LFRepGateDelay"):
        rig.iccd.trigger().wait(60)
    width = rig.iccd.gate.width.set(40)
    until(lambda: bench["cam1:LFRepGateWidth"] == 40e-9)
    rig.iccd.gate.delay.put(300)
    width.wait(60)
    assert bench.ioc.camera.hardware["LFRepGateWidth"] == 40e-9


def test_a_refused_write(bench):
    ioc, _ = bench.start("dg645")
    bench.fails(
        "iccd_gate: the driver refused 7e-07 for LIBS:dg1:ADelayAO", lambda: bench.refuse("dg1:ADelayAO")
    )
    assert ioc.camera.safe
    bench.refuse()
    bench.works()


def test_a_write_that_access_security_forbids(bench):
    ioc = bench.serve("lightfield")
    ioc.database.channels[f"{PREFIX}cam1:LFRepGateDelay"].writable = False
    bench.load()
    with pytest.raises(DeviceError, match=r"iccd_gate: LIBS:cam1:LFRepGateDelay .* no write access"):
        bench.run()


def test_a_readback_that_never_matches_blocks_no_later_write(bench):
    _, rig = bench.start("dg645", {"limits.max_gate_delay": "1 s"})
    # The driver sends seven digits.
    with pytest.raises(DeviceError, match="set to 123456784 ns but reads back 123456800 ns"):
        rig.iccd.gate.delay.put(123_456_784)
    bench.works()


def test_a_write_that_never_completes_blocks_no_later_write(bench):
    ioc, rig = bench.start("dg645", IMPATIENT)
    channel = ioc.database.channels[f"{PREFIX}dg1:ADelayAO"]
    handler, channel.handler = channel.handler, lambda _: asyncio.sleep(1000)
    with pytest.raises(DeviceError, match="iccd_gate: LIBS:dg1:ADelayAO did not finish a write in 2 s"):
        rig.iccd.gate.delay.put(300)
    channel.handler = handler
    bench.works()


def test_a_gain_that_the_camera_clamps(bench):
    ioc, _ = bench.start("istar", {"limits.max_gain": 4095})
    with pytest.raises(DeviceError, match=r"iccd: LIBS:cam1:AndorMCPGain was set to 300 but reads back 255"):
        bench.run(bench.sweep(gain=300))
    assert ioc.camera.safe
    assert not ioc.scene.shots


@every_driver
def test_every_frame_is_the_new_one_with_all_its_bits(bench, driver):
    """The plugin starts unprimed, lagging and rate-limited, and its waveform is long and signed."""
    ioc, _ = bench.start(driver)
    bench.put("image1:MinCallbackTime", 100.0)
    bench.put("cam1:ArrayCallbacks", "Disable")
    bench.put("cam1:SizeY", 20)
    frames = record_frames(ioc)
    raw = bench.run(bench.sweep(gain=53))
    np.testing.assert_array_equal(raw.column("iccd_image"), frames, strict=True)
    assert 32767 < np.max(frames) < 65535
    assert raw.named("descriptor")[0]["data_keys"]["iccd_image"]["shape"] == [20, 24]


def test_a_change_of_binning_or_depth_needs_no_priming(bench):
    ioc, _ = bench.start("istar", waveform="int32")
    bench.works()
    bench.put("cam1:BinY", 2)
    bench.put("cam1:DataType", "UInt32")
    frames = record_frames(ioc)
    (event,) = bench.run(bench.sweep([500], gain=1, width=20)).events()
    key = bench.documents.named("descriptor")[0]["data_keys"]["iccd_image"]
    assert (key["shape"], key["dtype_numpy"]) == ([12, 24], "<u4")
    assert (event["iccd_image"] == frames[0]).all()


def test_a_region_that_moves_in_mid_scan(bench):
    bench.start("dg645")
    bench.put("cam1:SizeX", 20)
    bench.fails("iccd: its binning or region changed", lambda: bench.put("cam1:MinX", 2))


def test_modes_and_gain_changed_in_mid_scan_are_put_right(bench):
    ioc, _ = bench.start("lightfield")

    def meddle():
        for name, value in {
            "TriggerMode": "Internal",
            "LFIntensifierGain": 90.0,
            "NumAccumulations": 5,
        }.items():
            bench.put(f"cam1:{name}", value)

    bench.run(after_first_frame=meddle)
    assert [(shot.exposure.gain, shot.exposure.accumulations) for shot in ioc.scene.shots] == [(10, 1)] * 3


def test_an_andor_that_is_idle_only_some_time_after_its_frame(bench):
    ioc, _ = bench.start("istar")
    ioc.conditions.idle_lag = 0.3
    assert len(bench.run(bench.sweep([500], shots=3)).events()) == 3


def test_acquire_stays_on_after_the_frame(bench):
    ioc, _ = bench.start("dg645")
    ioc.conditions.acquire_sticks = True
    assert len(bench.run(bench.sweep([500, 700])).events()) == len(ioc.scene.shots) == 2
    assert ioc.camera.safe


def test_an_exposure_stopped_by_somebody_else_is_no_frame(bench):
    bench.start("lightfield")
    stop = while_waiting_for_the_laser(bench, lambda: bench.put("cam1:Acquire", "Done"))
    bench.fails("iccd: the exposure was stopped", stop)
    bench.ioc.conditions.laser_firing = True
    bench.works()


def test_a_frame_that_the_plugin_loses_is_not_replaced_by_the_previous_one(bench):
    ioc, _ = bench.start("istar")
    bench.fails(
        "plugin LIBS:image1: did not pass it on", lambda: setattr(ioc.conditions, "plugin_drops", True)
    )
    ioc.conditions.plugin_drops = False
    bench.works()


def test_lightfield_is_not_ready(bench):
    ioc, _ = bench.start("lightfield", IMPATIENT)

    def become(ready):
        ioc.conditions.ready = ready
        until(lambda: (bench["cam1:LFReadyToRun"] == "Ready") == ready)

    bench.fails("iccd: LightField is not ready", lambda: become(False))
    become(True)
    bench.works()


@pytest.mark.parametrize(
    ("changes", "record", "value", "message"),
    [
        ({"camera.image_mode": "Fixed"}, None, None, "no choice 'Fixed'; it has 'Single', 'Multiple'"),
        ({}, "cam1:DataType", "UInt32", "is int16, too narrow for uint32 frames; .* FTVL=LONG"),
        ({}, "cam1:SizeX", 2000, "too few for 24 x 2000; raise NELEMENTS"),
        ({}, "cam1:ReverseX", "Yes", "ReverseX_RBV is on"),
        ({}, "image1:NDArrayPort", "ROI1", "takes its frames from 'ROI1'"),
    ],
)
def test_a_set_up_that_would_spoil_the_frames_is_refused_before_any_shot(
    bench, changes, record, value, message
):
    ioc, _ = bench.start("dg645", changes)
    if record:
        bench.put(record, value)
    with pytest.raises(DeviceError, match=f"iccd: .*{message}"):
        bench.run()
    assert not ioc.scene.shots

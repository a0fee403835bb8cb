"""However a plan ends, the intensifier is off and the next plan works."""

import signal
import sys
import threading
import time

import bluesky.plans as bp
import pytest
from bluesky.utils import FailedStatus, RunEngineInterrupted
from support.rig import Documents, pause_now, run

from libs_bluesky.errors import DeviceError
from libs_bluesky.plans import gate_sweep, self_exposing_sweep

DELAYS = [500, 600, 700, 800]
PLANS = {
    "gate_sweep": lambda rig: gate_sweep(rig, DELAYS, darks=1),
    "self_exposing": lambda rig: self_exposing_sweep(rig, DELAYS, darks=1),
    "count": lambda rig: bp.count(list(rig), 4),
    "scan": lambda rig: bp.scan(list(rig), rig.iccd.gate.delay, 500, 800, 4),
}
every_plan = pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)


def fail(*args, **kwargs):
    raise TimeoutError("no answer")


def paused(RE, plan):
    documents = Documents()
    with pytest.raises(RunEngineInterrupted):
        RE(plan, documents)
    assert RE.state == "paused"
    return documents


@every_plan
def test_success(RE, rig, plan):
    assert (run(RE, plan(rig)).column("iccd_peak") > 10_000).tolist() == [True] * 4
    assert not rig.iccd.intensifier_on


@every_plan
@pytest.mark.parametrize("ending", ["resume", "abort", "halt", "stop"])
def test_a_pause_in_mid_exposure_and_each_way_out_of_it(RE, rig, driver, plan, ending):
    driver.during_exposure(3, RE.request_pause)
    documents = paused(RE, plan(rig))
    assert not rig.iccd.intensifier_on
    getattr(RE, ending)()
    assert not rig.iccd.intensifier_on
    assert documents.stop["exit_status"] == ("success" if ending in ("resume", "stop") else "abort")
    if ending == "resume":
        assert (documents.column("iccd_peak") > 10_000).tolist() == [True] * 4
    assert len(run(RE, plan(rig)).events()) == 4


@pytest.mark.parametrize("plan", [gate_sweep, self_exposing_sweep])
def test_a_pause_at_any_message_resumes_to_a_whole_run(RE, rig, plan):
    def sweep():
        return plan(rig, [500, 600], darks=1, **({} if plan is gate_sweep else {"openings": [40, 100]}))

    commands = []
    RE.msg_hook = lambda message: commands.append(message.command)
    RE(sweep())
    for place in range(commands.index("open_run"), commands.index("close_run")):
        countdown = iter(range(place, -(10**6), -1))
        RE.msg_hook = lambda _, left=countdown: next(left) or pause_now(RE)
        documents = paused(RE, sweep())
        assert not rig.iccd.intensifier_on
        RE.resume()
        frames = documents.column("iccd_image")
        assert set(documents.column("iccd_gate_delay")) == {500, 600}
        assert len({frame.tobytes() for frame in frames}) == len(frames)
        assert frames.max(axis=(1, 2)).min() > 10_000
        assert documents.column("iccd_peak", "dark").max() < 700


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot signal its own main thread")
def test_ctrl_c(RE, rig, driver):
    def press_twice():
        for _ in range(2):
            signal.pthread_kill(main, signal.SIGINT)
            time.sleep(0.3)

    main = threading.main_thread().ident
    driver.during_exposure(2, press_twice)
    documents = paused(RE, gate_sweep(rig, DELAYS))
    assert not rig.iccd.intensifier_on
    assert len(documents.events()) == 1


@every_plan
def test_a_callback_that_fails(RE, rig, plan):
    with pytest.raises(TimeoutError):
        RE(plan(rig), lambda name, doc: name == "event" and rig.iccd.intensifier_on and fail())
    assert not rig.iccd.intensifier_on


def test_a_device_that_fails_is_named_in_the_error_and_the_stop_document(RE, rig):
    documents = Documents()

    def break_gate(name, doc):
        if len(documents.events()) == 2:
            rig.iccd.gate._write = fail

    with pytest.raises(DeviceError, match="iccd_gate: no answer"):
        RE(gate_sweep(rig, DELAYS), [documents, break_gate])
    assert documents.stop["reason"] == "iccd_gate: no answer"
    assert len(documents.events()) == 2
    assert not rig.iccd.intensifier_on


def test_an_intensifier_that_cannot_be_switched_off_is_reported_and_the_next_scan_works(RE, rig, driver):
    def break_camera(name, doc):
        if name == "stop":
            driver.failing.add("disarm")

    with pytest.raises(DeviceError, match="check it by hand"):
        RE(gate_sweep(rig, [500]), break_camera)
    driver.failing.clear()
    assert len(run(RE, gate_sweep(rig, [500])).events()) == 1
    assert not rig.iccd.intensifier_on


@pytest.mark.parametrize("name", ["gate_sweep", "count"])
def test_repeated_saturation_stops_the_scan_and_keeps_its_frames(RE, rig, name):
    rig.iccd.gain.put(90)
    documents, states = Documents(), []
    with pytest.raises((DeviceError, FailedStatus)) as failure:
        RE(PLANS[name](rig), [documents, lambda name, doc: name == "event" and states.append(rig.iccd.armed)])
    assert "3 frames in a row were saturated" in str(failure.value.__cause__ or failure.value)
    assert len(documents.events()) == len(rig.shots) == 3
    assert states[-3:] == [True, True, False]


def test_saturation_that_does_not_last_stops_nothing(RE, rig):
    documents = run(RE, gate_sweep(rig, [500] * 6, width=[500, 500, 5] * 2))
    assert (documents.column("iccd_peak") == 65535).sum() == 4


@pytest.mark.parametrize("command", ["wait", "create", "read", "rewindable", "save"])
def test_a_frame_retaken_after_a_pause_is_judged_again(RE, rig, driver, command):
    commands, flares = [], []
    rig.iccd.scene.jitter = rig.iccd.scene.noise = False

    def flare_once(frame):
        flares.append(frame)
        return frame._replace(pixels=frame.pixels * 0 + 65535) if len(flares) == 1 else frame

    def sweep():
        return self_exposing_sweep(rig, [500], darks=0, openings=[40, 100])

    def pause_while_keeping_the_frame(message):
        if len(commands) == place:
            pause_now(RE)
        commands.append(message.command)

    RE.msg_hook = lambda message: commands.append(message.command)
    RE(sweep())
    last_trigger = len(commands) - commands[::-1].index("trigger")
    place, commands = commands.index(command, last_trigger), []
    RE.msg_hook = pause_while_keeping_the_frame
    documents = paused(RE, sweep())
    driver.edit = flare_once
    RE.resume()
    (peak,) = documents.column("iccd_peak")
    assert 10_000 < peak < 65535
    assert (65535 in documents.column("iccd_peak", "trial")) == bool(flares)


@pytest.mark.parametrize("lag", [0, 0.001, 0.003, 0.01])
def test_two_moves_that_fail_together_give_one_error_and_a_stop_document(RE, rig, lag):
    rig.iccd.gate._write = lambda setting, value: time.sleep(lag * (setting == "width")) or fail()
    documents = Documents()
    with pytest.raises(DeviceError, match="iccd_gate: no answer"):
        RE(gate_sweep(rig, DELAYS), documents)
    assert documents.stop["reason"] == "iccd_gate: no answer"

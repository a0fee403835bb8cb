"""Signals in a user's own program, under a plain RunEngine."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import RunEngine
from support.rig import Documents, ScriptedDriver, run

from libs_bluesky import shutdown
from libs_bluesky.devices.threaded import waited
from libs_bluesky.errors import DeviceError
from libs_bluesky.plans import gate_sweep
from libs_bluesky.sim import simulated_instrument

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has console events instead")

SCRIPT = """
import os, signal, sys
from bluesky import RunEngine
from support.rig import ScriptedDriver
from libs_bluesky.devices.threaded import sleep
from libs_bluesky.plans import gate_sweep
from libs_bluesky.sim import simulated_instrument

def signalled():
    os.kill(os.getpid(), int(sys.argv[1]))
    sleep(60)

def tell(name, doc):
    if name == "stop":
        print(doc["num_events"]["primary"], rig.iccd.intensifier_on, rig.shutter.signal.get(), flush=True)

rig = simulated_instrument(pixels=16, sample_stage=True)
ScriptedDriver(rig.iccd).before_exposure({5}, signalled)
RunEngine()(gate_sweep(rig, [500], shots=9), tell)
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGSTOP"])
def test_the_rig_is_made_safe_and_the_frames_saved_before_the_signal_ends_the_program(name):
    number = getattr(signal, name)
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", SCRIPT, str(int(number))]
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, **pipes) as process:
        if name == "SIGSTOP":
            # Ctrl-Z, and then the shell's kill. Any thread may get the signal.
            os.waitpid(process.pid, os.WUNTRACED)
            process.send_signal(number := signal.SIGTERM)
            process.send_signal(signal.SIGCONT)
        out, err = process.communicate()
    assert (process.returncode, out) == (-number, "4 False 0\n")
    assert "4 of 9 frames are kept" in err


@pytest.fixture
def rig():
    before = signal.getsignal(signal.SIGTERM)
    with simulated_instrument(pixels=16, sample_stage=True) as rig:
        rig.sample_stage.shots_per_spot = 0
        yield rig
    signal.signal(signal.SIGTERM, before)
    shutdown.carry_on()


@pytest.fixture
def driver(rig):
    return ScriptedDriver(rig.iccd)


def terminate():
    """Signal the calling thread. Unless that is the main one, Python does not wake."""
    signal.pthread_kill(threading.get_ident(), signal.SIGTERM)


def exit_on_terminate():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))


def state(rig):
    return rig.iccd.intensifier_on, rig.shutter.signal.get()


either_plan = pytest.mark.parametrize(
    "plan",
    [lambda rig, shots: gate_sweep(rig, [500], shots=shots), lambda rig, shots: bp.count(list(rig), shots)],
    ids=["sweep", "count"],
)


@either_plan
def test_a_users_handler_finds_the_rig_safe_and_may_let_the_scan_go_on(rig, driver, plan):
    found = []
    signal.signal(signal.SIGTERM, lambda *_: found.append(state(rig)))
    driver.during_exposure(2, terminate)
    assert len(run(RunEngine(), plan(rig, 3)).events()) == 3
    assert found == [(False, 0)]


def test_a_trigger_that_begins_while_a_signal_is_handled_waits_for_the_handler(rig, driver):
    handling, triggers, found = threading.Event(), [], []

    def handle(*_):
        handling.set()
        assert waited(lambda: len(triggers) == 2, 20)
        time.sleep(0.05)
        found.append((driver.exposures, *state(rig)))

    def between_frames():
        for _ in range(3):
            triggers.append((yield from bps.trigger(rig.iccd, group="frame")))
            yield from bps.wait("frame")
            if not handling.is_set():
                terminate()
                assert handling.wait(20)

    signal.signal(signal.SIGTERM, handle)
    RunEngine()(between_frames())
    assert (found, driver.exposures) == ([(1, False, 0)], 3)


@either_plan
@pytest.mark.parametrize("noticed", [False, True], ids=["at-once", "later"])
def test_a_handler_that_exits_before_the_sweep_keeps_the_rig_off(rig, driver, plan, noticed):
    engine, exited = RunEngine(), threading.Event()

    def after_a_move():
        yield from bps.sleep(0.5 * noticed)
        terminate()
        assert exited.wait(20)
        yield from bps.sleep(0.1)
        yield from plan(rig, 5)

    exit_on_terminate()
    with pytest.raises(SystemExit, match="7"):
        engine(after_a_move())
    exited.set()
    assert waited(lambda: engine.state == "idle", 20)
    assert "arm" not in driver.calls
    # A session that lives on may scan again.
    assert len(run(RunEngine(), plan(rig, 1)).events()) == 1


@either_plan
def test_an_ending_at_any_moment_leaves_the_rig_safe_for_good(rig, driver, plan):
    rng = np.random.default_rng(21)
    for _ in range(20):
        # A new one, since an abandoned plan wakes its engine's next caller just after it has become idle.
        engine = RunEngine()
        documents, countdown = Documents(), iter(range(rng.integers(40), -(10**9), -1))
        timer = threading.Timer(rng.uniform(0, 0.005), terminate)
        engine.msg_hook = lambda _, left=countdown, timer=timer: next(left) or timer.start()
        exit_on_terminate()
        handler, steps = signal.getsignal(signal.SIGTERM), plan(rig, 10_000)
        # A stock plan starts behind the user's new handler, which may then exit while one frame is under way.
        under_way = int(signal.getsignal(signal.SIGTERM) is handler)
        with pytest.raises(SystemExit, match="7"):
            engine(steps, documents)
        shots, calls = len(rig.shots), len(driver.calls)
        assert waited(lambda engine=engine: engine.state == "idle", 20)
        assert state(rig) == (False, 0)
        assert max(len(rig.shots) - shots, driver.calls[calls:].count("arm")) <= under_way
        assert len(documents.named("start")) == len(documents.named("stop"))
        assert (documents.column("iccd_peak") > 1000).all()


def test_a_slow_command_to_switch_on_is_undone_before_the_users_handler_runs(rig, driver):
    arm, found = driver.real.arm, []

    def slow_arm(gain):
        if not found:
            seen = len(driver.calls)
            terminate()
            assert waited(lambda: "disarm" in driver.calls[seen:], 20, time.sleep)
            time.sleep(0.05)
        return arm(gain)

    driver.real.arm = slow_arm
    signal.signal(signal.SIGTERM, lambda *_: found.append(driver.calls.count("disarm")))
    RunEngine()(gate_sweep(rig, [500], darks=0))
    # At staging, for the signal, and after the slow command.
    assert found == [3]


def test_a_main_thread_that_cannot_answer_does_not_keep_the_rig_on(rig):
    signal.signal(signal.SIGTERM, lambda *_: None)
    rig.iccd.stage()
    rig.iccd.trigger().wait()
    # As in a long call into a C library, this thread takes no signal and runs no Python.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGURG])
    found = []
    other = threading.Timer(0.05, lambda: (terminate(), found.append(waited(lambda: not rig.iccd.armed, 20))))
    other.start()
    other.join()
    signal.pthread_sigmask(signal.SIG_SETMASK, before)
    assert found == [True]


def test_another_wakeup_file_still_hears_of_signals(rig):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.setblocking(False)
        signal.set_wakeup_fd(theirs.fileno())
        signal.signal(signal.SIGTERM, lambda *_: None)
        shutdown.listen()
        terminate()
        ours.settimeout(20)
        assert ours.recv(9) == bytes([signal.SIGTERM])
        signal.set_wakeup_fd(-1)
        shutdown.listen()


def test_an_ignored_signal_stays_ignored(rig):
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    gate_sweep(rig, [500]).close()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_IGN


WORKER = """
import os, signal, sys, threading, time
from bluesky import RunEngine
from support.rig import ScriptedDriver
from libs_bluesky.devices.threaded import sleep
from libs_bluesky.plans import gate_sweep
from libs_bluesky.sim import simulated_instrument

def work():
    def tell(name, doc):
        if name == "stop":
            print(doc["num_events"]["primary"], rig.iccd.intensifier_on, rig.shutter.signal.get(), flush=True)

    rig = simulated_instrument(pixels=16, sample_stage=True)
    ScriptedDriver(rig.iccd).before_exposure({5}, lambda: (os.kill(os.getpid(), int(sys.argv[1])), sleep(60)))
    RunEngine(context_managers=[])(gate_sweep(rig, [500], shots=9), tell)

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, lambda *_: sys.exit(7))
threading.Thread(target=work).start()
time.sleep(60)
"""


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", -15), ("SIGHUP", 7), ("SIGINT", -2)])
def test_a_rig_that_the_main_thread_never_touches_is_made_safe_too(name, status):
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    command = [sys.executable, "-c", WORKER, str(int(getattr(signal, name)))]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, "4 False 0\n")
    assert "4 of 9 frames are kept" in done.stderr


def test_a_new_plan_forgets_only_the_ending_that_it_has_outlived(rig, monkeypatch):
    exit_on_terminate()
    shutdown.listen()
    with pytest.raises(SystemExit):
        terminate()

    def new_plan_call():
        # The next signal comes at the worst moment: the old ending has been judged, but not yet forgotten.
        monkeypatch.undo()
        with pytest.raises(SystemExit):
            signal.getsignal(signal.SIGTERM)(signal.SIGHUP, None)
        return object()

    monkeypatch.setattr(shutdown, "_plan_call", new_plan_call)
    with ThreadPoolExecutor() as pool:
        pool.submit(shutdown.carry_on).result()
        with pytest.raises(DeviceError, match="stopped by SIGHUP"):
            pool.submit(rig.shutter.open).result()

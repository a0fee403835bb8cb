"""Uses the product as a lab on Windows would: ``python checks.py [NAME ...]``. ``.ci/wine`` runs it under Wine.

It is a plain script, so that it needs nothing but the product.
"""

import ctypes
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import tifffile

from libs_bluesky.sim.ioc import SimulatedIOC

LOOPBACK = {
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    **{f"EPICS_{name}_ADDR_LIST": "127.0.0.1" for name in ("CA", "CAS_INTF", "CAS_BEACON")},
}
EVENTS = {"ctrl_c": 0, "ctrl_break": 1, "close": 2}
PROGRAM = [sys.executable, "-m", "libs_bluesky"]
SCAN = "scan --instrument rig.toml --delays 500ns --shots 900 --no-view --store runs"
LONG_SCAN = {
    "command": [*PROGRAM, *SCAN.split()],
    "script": [
        sys.executable,
        "-c",
        "from bluesky import RunEngine\n"
        "from libs_bluesky.devices import load_instrument\n"
        "from libs_bluesky.plans import gate_sweep\n"
        "RunEngine()(gate_sweep(load_instrument('rig.toml'), [500], shots=900))",
    ],
}


def run(arguments):
    done = subprocess.run([*PROGRAM, *arguments.split()], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def runs(options=""):
    return json.loads(run(f"runs --store runs --json {options}"))


def seconds_until(condition, limit):
    began = time.monotonic()
    while not condition():
        assert time.monotonic() - began < limit, f"waited {limit} s"
        time.sleep(0.01)
    return time.monotonic() - began


@contextmanager
def started(command):
    with Path("output.txt").open("w") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield process
    except Exception:
        print(Path("output.txt").read_text(errors="replace"))
        raise
    finally:
        process.kill()
        process.wait()


def send(process, event):
    """Deliver a console event to one child as Windows does: by running CtrlRoutine in a new thread of it."""
    start = ctypes.WinDLL("kernel32").CreateRemoteThread
    start.argtypes, start.restype = [ctypes.c_void_p] * 7, ctypes.c_void_p
    routine = ctypes.cast(ctypes.WinDLL("kernelbase").CtrlRoutine, ctypes.c_void_p)
    thread = start(int(process._handle), None, None, routine, EVENTS[event], None, None)
    assert thread
    return thread


def end_after_handlers(process, thread):
    """After its console is closed, Windows ends a process when its handlers have returned, or after 5 s."""
    ctypes.windll.kernel32.WaitForSingleObject(thread, 5000)
    process.kill()


def demo():
    run("demo --no-view --store runs")
    for name in ("run.h5", "run.csv", "run.html"):
        run(f"export -1 --store runs -o {name}")
        assert Path(name).stat().st_size > 1000


def burst_scan():
    serve = "ioc --driver lightfield --laser 10Hz --extras --write-instrument rig.toml"
    with started([*PROGRAM, *serve.split()]) as ioc:
        seconds_until(Path("rig.toml").exists, 120)
        assert "bursts, through" in run("check --instrument rig.toml")
        run("scan --instrument rig.toml --delays 300ns,900ns --shots 10 --no-view --store runs")
        send(ioc, "ctrl_c")
        assert ioc.wait(30) == 0
    assert [(each["status"], each["frames"]) for each in runs()] == [("success", 20)]
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            assert "caRepeater" not in psutil.Process(pid).name()


def wildcards():
    across = np.linspace(-3, 3, 41)
    for number in (1, 2):
        tifffile.imwrite(
            f"si_{number}.tif", number * np.exp(-(across**2) - across[:, None] ** 2).astype(np.float32)
        )
    run("import si_*.tif --sample silicon --aperture none --pixel-size 20um --store runs")
    assert [each["frames"] for each in runs("--sample si*")] == [1, 1]


def console_event(kind, event):
    with SimulatedIOC("lightfield", laser=10, extras=True, pixels=32, folder="frames") as ioc:
        Path("rig.toml").write_text(ioc.instrument_file(), encoding="utf-8")
        with started(LONG_SCAN[kind]) as process:
            seconds_until(lambda: len(ioc.scene.shots) > 5, 180)
            assert ioc.laser.shutter_open
            assert not ioc.camera.safe
            thread = ctypes.c_void_p(send(process, event))
            if event == "close":
                threading.Thread(target=end_after_handlers, args=[process, thread]).start()
            safe = seconds_until(lambda: ioc.camera.safe and not ioc.laser.shutter_open, 5)
            process.wait(30)
        assert ioc.camera.safe
        assert not ioc.laser.shutter_open
    if kind == "command":
        (stored,) = runs()
        assert stored["frames"] >= 5
    return f"safe after {safe:.2f} s"


CHECKS = {check.__name__: check for check in (demo, burst_scan, wildcards)}
CHECKS |= {
    f"{event}_in_{kind}": partial(console_event, kind, event) for kind in LONG_SCAN for event in EVENTS
}

if __name__ == "__main__":
    os.environ.update(LOOPBACK)
    logging.getLogger("caproto").setLevel(logging.ERROR)
    failures, home = 0, Path.cwd()
    for name in sys.argv[1:] or CHECKS:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            os.chdir(folder)
            try:
                print(f"{name}: {CHECKS[name]() or 'passed'}")
            except Exception:
                failures += 1
                print(f"{name}: FAILED\n{traceback.format_exc()}")
            os.chdir(home)
    sys.exit(failures)

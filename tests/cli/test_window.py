"""The commands with a real window, on a virtual screen."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from support.cli import run_cli
from support.results import raw
from support.runs import send

from libs_bluesky import open_store


@pytest.fixture(scope="module")
def screen():
    """The environment of a process on the screen, with matplotlib left to choose its backend."""
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("Xvfb and xdotool are not installed")
    pytest.importorskip("tkinter")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0", "1600x1000x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield {"DISPLAY": f":{server.stdout.readline().strip()}"}
        finally:
            server.terminate()


class Window:
    def __init__(self, process, environment):
        self.process, self._environment = process, environment

    def xdotool(self, *words):
        command = ["xdotool", *map(str, words)]
        return subprocess.run(command, env=self._environment, capture_output=True, text=True).stdout.strip()

    def showing(self, title):
        """Wait for a window whose title matches, and return its id."""
        deadline = time.monotonic() + 120
        while not (found := self.xdotool("search", "--onlyvisible", "--name", title)):
            assert self.process.poll() is None, self.process.communicate()
            assert time.monotonic() < deadline, f"No window shows {title}"
            time.sleep(0.2)
        return found

    def press(self, window, key):
        self.xdotool("mousemove", "--window", window, 300, 20, "windowfocus", "--sync", window, "key", key)


@contextmanager
def running(screen, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"} | screen
    command = [sys.executable, "-m", "libs_bluesky", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        try:
            yield Window(process, environment)
        finally:
            process.kill()


def test_replay_has_a_slider(screen, tmp_path):
    with open_store(tmp_path / "store") as store:
        send(raw("sweep"), store.write)
    with running(screen, "replay", "-1", "--store", tmp_path / "store") as window:
        assert "Close the window" in window.process.stderr.readline()
        shown = window.showing("Frame 3 of 3")
        size = dict(line.split("=") for line in window.xdotool("getwindowgeometry", "--shell", shown).split())
        width = int(size["WIDTH"])
        window.xdotool("mousemove", "--window", shown, int(0.08 * width), int(0.511 * width), "click", 1)
        window.showing("Frame 1 of 3, delay 100 ns")
        window.press(shown, "Right")
        window.showing("Frame 2 of 3, delay 400 ns")
        window.press(shown, "q")
        assert window.process.communicate(timeout=120)[1] == ""
        assert window.process.returncode == 0


def test_closing_the_window_does_not_stop_the_demo(screen, tmp_path):
    with running(screen, "demo", "--store", tmp_path / "store") as window:
        window.press(window.showing("Frame [1-9] of 12"), "q")
        out, err = window.process.communicate(timeout=200)
        assert window.process.returncode == 0
    assert "12 frames, none flagged" in out
    assert "Warning" not in err
    assert "Traceback" not in err
    report = Path(out.splitlines()[-1].removeprefix("Report: "))
    assert report.read_text(encoding="utf-8").count('class="slide"') == 12


def test_with_no_display_a_scan_says_so_once_and_carries_on(tmp_path):
    done = run_cli("scan", "--instrument", "sim", "--delays", "100ns,200ns", "--store", tmp_path / "store")
    assert done.status == 0
    assert done.err.count("without the live view") == 1
    assert "2 frames" in done.out

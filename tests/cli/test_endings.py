"""A command whose terminal or pipe goes away."""

import errno
import io
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import pytest
from support.cli import run_cli

from libs_bluesky import open_store
from libs_bluesky.cli import main

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and terminals")
buffered_or_not = pytest.mark.parametrize("unbuffered", ["", "1"], ids=["buffered", "unbuffered"])

# Tells, outside the streams, how many shots were fired; each takes long enough to be in flight at a signal.
SCAN = """
import atexit, pathlib, sys
from libs_bluesky.cli import acquisition, main
from libs_bluesky.sim import simulated_instrument

rig = simulated_instrument(seed=0, pixels=32, frame_time=0.1)
fired, frames = [], rig.iccd.interlock.driver.frames
rig.iccd.interlock.driver.frames = lambda *args, dark: (fired.append(1), frames(*args, dark=dark))[1]
acquisition.open_instrument = lambda *args, **kwargs: rig
atexit.register(lambda: pathlib.Path(sys.argv[1], "fired").write_text(str(len(fired))))
options = "--instrument sim --delays 1us --darks 0 --no-view --shots".split()
main(["scan", *options, sys.argv[2], "--store", sys.argv[1] + "/store"])
"""


@contextmanager
def scanning(folder, shots, unbuffered, channel):
    """Yield a scan whose stdout and stderr lost their reader at its first line."""
    reader, writer = channel()
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    environment |= {"PYTHONUNBUFFERED": "1"} if unbuffered else {}
    command = [sys.executable, "-c", SCAN, str(folder), str(shots)]
    with subprocess.Popen(command, stdout=writer, stderr=writer, env=environment) as process:
        try:
            os.close(writer)
            with os.fdopen(reader, "rb", buffering=0) as output:
                while b"emissivity" not in (line := output.readline()):
                    assert line
            yield process
        finally:
            process.kill()


def outcome(folder):
    with open_store(folder / "store") as store:
        run, result = store.summary(-1), store.reconstruction(-1)
        derived = [doc for name, doc in store.documents(result.attrs["uid"]) if name == "stop"]
    assert run.frames == result.sizes["frame"] == int(Path(folder, "fired").read_text())
    return run.status, derived[0]["exit_status"]


@posix_only
@buffered_or_not
@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"], ids=["ctrl-c-with-tee", "closed-terminal"])
def test_it_ends_as_a_plain_ctrl_c_does(tmp_path, unbuffered, name):
    with scanning(tmp_path, 5000, unbuffered, os.pipe if name == "SIGINT" else os.openpty) as process:
        process.send_signal(getattr(signal, name))
        if name == "SIGHUP":
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.02)
            process.send_signal(signal.SIGHUP)  # one from the kernel, one from the shell
        assert process.wait(120) == 130
    assert outcome(tmp_path)[0] == "abort"


@buffered_or_not
def test_a_scan_outlives_its_reader(tmp_path, unbuffered):
    with scanning(tmp_path, 4, unbuffered, os.pipe) as process:
        assert process.wait(120) == 0
    assert outcome(tmp_path) == ("success", "success")


class Failing(io.StringIO):
    def __init__(self, number):
        super().__init__()
        self.number = number

    def write(self, text):
        raise OSError(self.number, os.strerror(self.number))


@pytest.mark.parametrize(("number", "status"), [(errno.EPIPE, 0), (errno.ENOSPC, 1)])
def test_results_that_nobody_reads_are_no_error_but_results_that_are_lost_are(capsys, number, status):
    with redirect_stdout(Failing(number)), pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == status
    assert ("could not be written" in capsys.readouterr().err) == bool(status)


@posix_only
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_any_command_unwinds_on_a_signal(monkeypatch, name):
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)
    monkeypatch.setattr("libs_bluesky.cli.options.options_of", lambda _: signal.raise_signal(number))
    assert run_cli("replay", "-1").status == 130
    assert signal.signal(number, before) == signal.SIG_DFL

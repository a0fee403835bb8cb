"""A new camera is two files: its driver, and its simulated records."""

import shutil
import sys
from pathlib import Path

from support.cli import run_cli
from support.commands import started
from support.epics import until, write_changed

import libs_bluesky
from libs_bluesky.devices.epics import cameras

DRIVER = """
from ophyd import Component
from ..area_detector import AreaDetectorDriver, AreaDetectorICCD
from ..gates import CameraGate

class ToyDriver(AreaDetectorDriver):
    def _modes(self, accumulations, *, dark):
        return {"ImageMode": "Multiple", "TriggerMode": "External", "NumExposures": accumulations}

    def _intensifier(self, gain):
        return {"ToyGain": gain or 0}

class Toy(AreaDetectorICCD):
    gate = Component(CameraGate, "", delay="ToyDelay", width="ToyWidth")
    driver_class = ToyDriver
"""
RECORDS = """
from ..area_detector import Camera

class Toy(Camera):
    model = "Toy"

    def __init__(self, *args):
        super().__init__(*args)
        self.tables["camera"] = {"driver": "toy"}
        for suffix, value in {"ToyDelay": 0.0, "ToyWidth": 1e-8, "ToyGain": 0}.items():
            self.setting(suffix, value)

    def gated(self):
        delay, width, gain = (self.hardware[f"Toy{name}"] for name in ("Delay", "Width", "Gain"))
        return {"delay": delay * 1e9, "width": width * 1e9, "gain": gain, "lit": gain > 0}
"""


def test_two_files_give_ioc_check_and_a_scan(bench, tmp_path, monkeypatch, request):
    package = shutil.copytree(Path(libs_bluesky.__file__).parent, tmp_path / "libs_bluesky")
    (package / "devices/epics/cameras/toy.py").write_text(DRIVER)
    (package / "sim/ioc/cameras/toy.py").write_text(RECORDS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cameras, "__path__", [str(package / "devices/epics/cameras")])
    request.addfinalizer(lambda: sys.modules.pop(f"{cameras.__name__}.toy", None))
    bench.path = tmp_path / "rig.toml"
    with started("ioc", "--driver", "toy", "--write-instrument", bench.path) as process:
        until(lambda: bench.path.exists() or process.poll() is not None)
        done = run_cli("check", "--instrument", bench.path, "--records")
        assert (done.status, "found    LIBS:cam1:ToyGain_RBV" in done.out) == (0, True)
        with bench.load():
            frames = bench.run(bench.sweep([500, 900]))
    assert frames.column("iccd_gate_delay").tolist() == [500, 900]
    assert frames.column("iccd_peak").min() > 1000
    write_changed(bench.path, bench.path.read_text(), {"camera.exposure": "1 ms"})
    assert 'exposure cannot be used with driver = "toy"' in run_cli("check", "--instrument", bench.path).err

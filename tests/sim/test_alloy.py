from pathlib import Path

import numpy as np
import pytest
from bluesky import RunEngine
from support.cli import run_cli

from libs_bluesky import attach
from libs_bluesky.calibration import Calibration
from libs_bluesky.plans import window_sweep
from libs_bluesky.sim import simulated_instrument


def test_a_scan_of_brass_gives_its_densities_and_composition(tmp_path):
    rig, engine = simulated_instrument("sim-alloy", seed=0, pixels=64), RunEngine()
    with attach(engine, tmp_path) as session:
        engine(window_sweep(rig, [1000], accumulations=6))
        found = session.reconstruction().isel(frame=0).sel(element=["Cu", "Zn"], r=slice(0.2, 0.9))
    truth = np.array([rig.shots[0].densities(symbol, found.r.values) for symbol in ("Cu", "Zn")])
    assert found.flags == ""
    assert found.atom_density.values == pytest.approx(truth[:, 0], rel=0.12)
    assert found.ion_density.values == pytest.approx(truth[:, 1], rel=0.12)
    assert found.atomic_fraction.values == pytest.approx(truth.sum(axis=1) / truth.sum(axis=(0, 1)), abs=0.02)


def test_rehearsed_calibrations_find_the_true_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sim.toml").write_text('[simulation]\ninstrument = "sim-alloy"\npixels = 64')
    certificate = Path(__file__).parents[2] / "examples/simulated_lamp.csv"
    for arguments in (
        ["wavelength", "--lamp", "Hg,Ne"],
        ["response", "--certificate", certificate, "--calibration", "c.npz"],
        ["scale", "--spacing", "1mm", "--calibration", "c.npz"],
    ):
        done = run_cli("calibrate", *arguments, "--instrument", "sim.toml", "--width", "1us", "-o", "c.npz")
        assert done.status == 0, done.err
    rig = simulated_instrument("sim-alloy", pixels=64)
    found, (truth,) = Calibration.load("c.npz"), rig.calibrations
    assert found.wavelength == pytest.approx(truth.wavelength, abs=0.02)
    assert np.median(found.response / truth.response, axis=1) == pytest.approx(1, abs=0.02)
    assert found.pixel_size == pytest.approx(rig.iccd.camera_setup.pixel_size, rel=0.005)

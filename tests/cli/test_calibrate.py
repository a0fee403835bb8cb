import io
import json
import tomllib

import numpy as np
import pytest
from bluesky import RunEngine
from scipy.special import ndtr
from support.cli import run_cli
from support.ray_truth import directions

from libs_bluesky import open_store
from libs_bluesky.cli import acquisition
from libs_bluesky.devices.instrument_file import load_optics
from libs_bluesky.plans import gate_sweep
from libs_bluesky.processing.settings import defocus_at
from libs_bluesky.sim import simulated_instrument
from libs_bluesky.sim.scene import Scene
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography import Circular, Surface
from libs_bluesky.tomography.calibration import half_aperture

OPTICS = '[camera]\npixel_pitch = "20 um"\n[optics]\nmagnification = 1\n'


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibrate(*arguments):
    done = run_cli("calibrate", *arguments, "--store", "store")
    assert done.status == 0, done.err
    return done


def plume(aperture, **table):
    def ball(r, z):
        return np.exp(-(r**2 + (z - 1) ** 2) / 0.15)

    return trace(ball, aperture, (50, 61), 0.04, peak=1e4, steps=20, **table).noisy(0)


def test_after_calibrate_a_scan_of_the_table_is_right_to_2_percent():
    # Each measured number replaces the one that sim-table records.
    options = []
    for what in ("blur", "focus", "surface"):
        done = calibrate(what, "--instrument", "sim-table", "--seed", 1, "--shots", 4, *options)
        assert "Warning" not in done.err
        options += done.out.rpartition(": ")[2].split()
    given = {option.partition("=")[0] for option in options}
    assert given >= {"--blur", "--defocus", "--surface", "--edge-distance", "--reflectance"}
    scan = "scan --instrument sim-table --seed 2 --delays 50ns,3us --store store --no-view"
    assert "none flagged" in run_cli(*scan.split(), *options).out
    rig = simulated_instrument("sim-table", seed=2)
    RunEngine({})(gate_sweep(rig, [50, 3000]))
    with open_store("store") as store:
        result = store.reconstruction(-1)
        for found, shot in zip(result.emissivity.values, rig.shots, strict=True):
            truth = shot.emissivity(result.r.values)
            assert np.sqrt(np.mean((found - truth)[truth > 0.05 * truth.max()] ** 2)) < 0.02 * truth.max()
    again = json.loads(calibrate("focus", "--run", 2, "--run", 3, "--json").out)
    assert f"--defocus={again['defocus']:g}mm" in options


def test_a_slit_halves_itself_and_returns_and_the_laser_stays_off_the_edge(monkeypatch):
    rig = simulated_instrument("sim-table", seed=0, aperture="slit", jitter=False, sample_stage=True)
    rig.aperture.set({"width": 80}).wait()
    monkeypatch.setattr(rig, "close", lambda: None)
    monkeypatch.setattr(acquisition, "open_instrument", lambda *_: rig)
    calibrate("blur", "--instrument", "rig", "--shots", 1)
    assert not rig.iccd.ablation.craters
    rig.iccd.scene.target = "plume"
    found = json.loads(calibrate("focus", "--instrument", "rig", "--shots", 2, "--json").out)
    assert found["defocus"] == pytest.approx(0.25, abs=0.01)
    assert (rig.aperture.width.get(), rig.aperture.center_u.get()) == (80, 0)


def test_a_lens_from_a_catalogue_goes_into_the_instrument_file_and_sets_each_windows_defocus(tmp_path):
    done = calibrate(
        "lens", "--prescription", "46.2mm,4mm,silica,inf", "--f-number", 4, "--at", "500nm,656nm"
    )
    (tmp_path / "rig.toml").write_text(OPTICS + done.out)
    setup = load_optics("rig.toml").setup
    assert setup.table.aberration[0] == pytest.approx(-270, abs=2)
    green, between, red = (defocus_at(setup, np.array([at - 9, at + 9])) for at in (500, 578, 656))
    assert (green, between, red) == pytest.approx(setup.table.defocus + np.array([0, 1.3, 2.6]), abs=0.03)


def test_a_lens_from_files_of_an_edge():
    distance = np.arange(120) - 0.1 * np.arange(60)[:, None] - 55
    for number in (4, 8):
        u, v, weight = directions(Circular.from_f_number(number), 40)
        moved = (2.6 - 269 * (u**2 + v**2)) * u / 0.02
        edge = 1e4 * ndtr((distance[..., None] + moved) / 1.5) @ weight / weight.sum()
        np.save(f"{number}.npy", np.random.default_rng(number).normal(edge, 10))
    done = calibrate("lens", "8.npy", "4.npy", "--f-numbers", "8,4", "--pixel-size", "20um", "--json")
    found = json.loads(done.out)
    assert (found["defocus"], found["aberration"][0]) == pytest.approx((2.6, -269), rel=0.05)


def test_a_scan_measures_the_lens_and_returns_the_iris_to_its_opening(monkeypatch):
    rig = simulated_instrument("sim-table", seed=0)
    rig.iccd.scene = Scene.on_table(seed=0, aberration=(-20, 0, 0))
    rig.aperture.set({"diameter": 50}).wait()
    monkeypatch.setattr(rig, "close", lambda: None)
    monkeypatch.setattr(acquisition, "open_instrument", lambda *_: rig)
    found = json.loads(calibrate("lens", "--instrument", "rig", "--shots", 2, "--json").out)
    rim = np.polyval([*found["aberration"][::-1], found["defocus"]], 0.25**2)
    assert (found["defocus"], rim) == pytest.approx((0.25, -1.0), abs=0.12)
    assert rig.aperture.diameter.get() == 50


def test_a_card_needs_a_person(monkeypatch):
    monkeypatch.setattr("libs_bluesky.cli.commands.calibrate._simulated_scene", lambda rig: None)
    monkeypatch.setattr("sys.stdin", io.StringIO())
    done = run_cli("calibrate", "focus", "--instrument", "sim-table", "--store", "store")
    assert (done.status, done.out.strip()) == (1, "")
    assert "Nobody confirmed" in done.err


def test_a_halo_is_saved_as_a_kernel_that_the_instrument_file_reads(tmp_path):
    distance = np.arange(120) - 0.1 * np.arange(60)[:, None] - 55
    np.save("edge.npy", 100 + 9e3 * ndtr(distance / 1.5) + 1e3 * ndtr(distance / 9))
    (tmp_path / "blur.npy").write_text("mine")
    (tmp_path / "rig.toml").write_text(OPTICS + calibrate("blur", "edge.npy", "--pixel-size", "20um").out)
    assert (tmp_path / "blur.npy").read_text() == "mine"
    assert load_optics("rig.toml").setup.table.blur["shape"] == list(np.load("blur-2.npy").shape)


def test_the_defocus_from_two_files_of_a_turned_camera():
    for side in ("left", "right"):
        np.save(f"{side}.npy", plume(half_aperture(Circular.from_f_number(1.4), side), defocus=-0.2).T)
    options = "left.npy right.npy --f-number 1.4 --pixel-size 40um --transpose --json"
    done = calibrate("focus", *options.split())
    assert json.loads(done.out)["defocus"] == pytest.approx(-0.2, abs=0.01)
    assert "shot to shot" in done.err


def test_the_instrument_file_gets_the_row_of_the_whole_unbinned_sensor(tmp_path):
    for number in (2, 8):
        np.save(f"{number}.npy", plume(Circular.from_f_number(number), surface=Surface(17.3, 9.0))[::-1])
    (tmp_path / "rig.toml").write_text(OPTICS + "[orientation]\nflip_rows = true\n")
    options = (
        "2.npy 8.npy --f-numbers 2,8 --instrument rig.toml --binning 2 --crop :45,: --blur 0mm --defocus 0mm"
    )
    done = calibrate("surface", *options.split())
    table = tomllib.loads(done.out)["table"]
    assert table["surface"] == pytest.approx(2 * 17.3 + 0.5, abs=0.2)
    assert float(table["edge_distance"].removesuffix("mm")) == pytest.approx(9, rel=0.04)
    assert "--surface=12." in done.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("blur", "--instrument to scan with"),
        ("blur --instrument sim-table --width 2us --shots 1", "saturated"),
        ("blur --instrument sim-table --crop 1:,1:", "--crop goes with files"),
        ("blur a.npy", "--pixel-size"),
        ("blur a.npy --pixel-size 40um", "neither a straight"),
        ("focus a.npy --pixel-size 40um", "two files"),
        ("focus a.npy a.npy --pixel-size 40um", "--f-number 2"),
        ("surface a.npy --f-numbers 1,4", "give one each"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    np.save("a.npy", plume(None))
    done = run_cli("calibrate", *arguments.split(), "--store", "store")
    assert (done.status, done.out) == (1, "")
    assert cause in done.err

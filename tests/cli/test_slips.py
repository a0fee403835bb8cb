"""Options and files that would give a plausible, wrong number unless the user is told."""

import numpy as np
import pytest
from support.cli import run_cli

from libs_bluesky import LibsError, open_store
from libs_bluesky.plans import gate_sweep
from libs_bluesky.plans.arguments import resolve
from libs_bluesky.sim import simulated_instrument
from libs_bluesky.tomography.preprocess.frame import is_clipped

PLACES = np.linspace(-0.6, 0.6, 31)


def profile(places=PLACES):
    """The projection of a Gaussian emissivity whose peak is 1000."""
    return 1000 * np.sqrt(2 * np.pi) * 0.15 * np.exp(-0.5 * (places / 0.15) ** 2)


@pytest.fixture
def plume(tmp_path):
    np.save(tmp_path / "plume.npy", profile())
    return tmp_path / "plume.npy"


def test_a_scan_refuses_a_binning_that_it_would_not_set():
    finished = run_cli("scan", "--instrument", "sim", "--binning", 2, "--no-view")
    assert finished.status == 1
    assert "would not bin the camera" in finished.err


def test_a_pitch_alone_is_spelled_out(plume):
    assert "a magnification of 1." in run_cli("reconstruct", plume, "--pixel-pitch", "13um").err
    assert "pitch" not in run_cli("reconstruct", plume, "--pixel-pitch", "13um", "--magnification", 2).err


def test_a_replay_says_what_it_keeps_and_what_it_does_not_use(plume):
    def replay(*options):
        finished = run_cli("replay", "-1", "--no-view", *options)
        assert finished.status == 0
        return finished.err

    assert run_cli("import", plume, "--pixel-size", "40um", "--width", "10ns", "--sample", "007").status == 0
    with open_store() as store:
        assert store.summary(-1).sample == "007"
    assert "Kept" not in replay("--side", "left")
    told = replay("--magnification", 0.5, "--gate-width", "1us")
    assert ": side=left. --defaults" in told
    assert "A pixel is 80 µm at the plume" in told
    assert "--gate-width was not used" in told
    told = replay("--defaults")
    assert not any(words in told for words in ("Kept", "A pixel", "not used"))


def test_a_replay_takes_the_width_that_import_asks_for(plume):
    assert "--width 50ns" in run_cli("import", plume, "--pixel-size", "40um").err
    assert "not used" not in run_cli("replay", "-1", "--width", "10ns", "--no-view").err
    with open_store() as store:
        assert store.reconstruction(-1).emissivity[0, 0] == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    ("places", "title", "status", "words"),
    [
        (PLACES, "x (mm),counts", 0, "0.04 apart"),
        (np.sinh(3 * PLACES) / 5, "x (mm),counts", 1, "unevenly spaced"),
        (np.sinh(3 * PLACES) / 5, "", 0, "unevenly spaced"),
    ],
)
def test_positions_are_not_dropped_in_silence(tmp_path, places, title, status, words):
    table = tmp_path / "profile.csv"
    np.savetxt(table, np.c_[places, profile(places)], "%.5f", ",", header=title, comments="")
    finished = run_cli("reconstruct", table, "--pixel-size", "40um")
    assert finished.status == status
    assert words in finished.err


def test_a_spectral_file_takes_the_options_of_the_diagnostics(tmp_path):
    wavelengths = np.linspace(646, 666, 81)
    # A Lorentzian 2 nm wide, which is 2e17 cm^-3 by the Stark width given below.
    counts = 20 * np.outer(1 / (1 + (wavelengths - 656.282) ** 2), profile())
    table = tmp_path / "spectra.txt"
    np.savetxt(table, np.c_[wavelengths, np.random.default_rng(0).normal(counts, 2)], "%.3f")
    finished = run_cli("reconstruct", table, "--pixel-size", "40um", "--stark", "H-alpha:1nm:1")
    head, row, note = finished.out.splitlines()
    assert head.split()[-2] == "ne/cm^-3"
    assert float(row.split()[5]) == pytest.approx(2e17, rel=0.03)
    assert "No spectral response curve" in note


@pytest.mark.parametrize(
    ("ceiling", "dtype"), [(4095, np.uint16), (3000, np.uint16), (2500.5, np.float32), (9000, np.uint16)]
)
def test_a_flat_top_is_saturation_whatever_the_cameras_depth(tmp_path, ceiling, dtype):
    frame = np.minimum(np.outer(profile(), profile()) / 20, ceiling).astype(dtype)
    np.save(tmp_path / "frame.npy", frame)
    finished = run_cli("reconstruct", tmp_path / "frame.npy", "--pixel-size", "40um")
    assert ("saturated" in finished.out) == (frame.max() == ceiling)


@pytest.mark.parametrize("height", [1, 5, 40, 255, 2000])
def test_a_rounded_top_is_not_saturation(height):
    for width in (2, 10, 60):
        row = np.exp(-0.5 * (np.arange(-150, 150) / width) ** 2)
        for shape in (row[np.newaxis], np.tile(row, (9, 1)), np.outer(row, row)):
            for frame in (np.round(height * shape), np.random.default_rng(0).poisson(height * shape)):
                assert not is_clipped(frame, float(frame.min()), float(frame.max()))


def test_delays_in_another_order_than_the_files_names_are_pointed_out(tmp_path):
    for name in ("200ns", "1us"):
        np.save(tmp_path / f"Cu_{name}.npy", profile())
    told = run_cli("reconstruct", tmp_path, "--pixel-size", "40um", "--delays", "200ns,1us").err
    assert "Cu_1us.npy is given the delay 200 ns, but its name says 1 µs" in told
    assert "name" not in run_cli("reconstruct", tmp_path, "--pixel-size", "40um", "--delays", "1us,200ns").err


def test_a_plan_refuses_delays_in_seconds():
    with pytest.raises(LibsError, match="in seconds"):
        next(iter(gate_sweep(simulated_instrument("sim"), [1e-7, 2e-6])))


def test_a_plan_says_when_it_lacks_the_aperture(caplog):
    rig = simulated_instrument("sim")
    resolve([rig.iccd, rig.aperture])
    assert not caplog.text
    resolve([rig.iccd])
    assert "parallel rays" in caplog.text


def test_wildcards_are_expanded_in_files_and_nowhere_else(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("Cu[1]_1us", "Cu[1]_2us"):
        np.save(f"{name}.npy", profile() + len(name))
    assert "2 frame(s)" in run_cli("import", "Cu[1]*.npy", "--pattern", "*_{delay}.npy", "--sample", "C*").out
    assert "C*" in run_cli("runs", "--sample", "C*").out


def test_a_folder_is_called_one(tmp_path):
    assert "it is a folder" in run_cli("info", tmp_path).err


def test_the_list_of_commands_is_not_cut_short():
    assert "...\n" not in run_cli("--help").out.partition("Commands:")[2]

import gzip
import hashlib
import json
import subprocess
import sys

import event_model
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from support.cli import run_cli
from support.files import counts, plume, table, write_sif, write_spe3

from libs_bluesky import open_store
from libs_bluesky.errors import StoreError
from libs_bluesky.formats import series
from libs_bluesky.store import Store

SIZE = ("--pixel-size", "1mm")
TRUTH = 100 * np.exp(-((np.arange(21) / 5) ** 2))


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def succeed(*arguments):
    done = run_cli(*arguments)
    assert done.status == 0, done.err
    return done


def runs():
    with open_store() as store:
        return store.runs()


def stored(run=-1):
    with open_store() as store:
        return store.reconstruction(run)


def assert_true_emissivity(values, scale=1):
    assert_allclose(values, np.broadcast_to(TRUTH * scale, values.shape), atol=1.5 * scale)


def test_info(tmp_path):
    stack = counts(2, 3, 8)
    path = write_spe3(
        tmp_path / "[red]a.spe", stack, stack[:, :1], tracked={"Delay": [5, 9]}, wavelengths=range(400, 408)
    )
    facts = json.loads(succeed("info", path, "--json").out)
    assert (facts["frames"], facts["shape"], facts["total_counts"]) == (2, [3, 8], stack.sum())
    assert (facts["gate_delays_ns"], facts["gate_widths_ns"]) == ([5, 9], None)
    assert json.loads(succeed("info", path, "--json", "--region", 2).out)["shape"] == [1, 8]
    text = succeed("info", path).out
    for words in ("[red]a.spe", "5 ns, 9 ns", "400.00 to 407.00 nm", "unknown; give it", "not inverted"):
        assert words in text


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.txt", "a.CSV.gz"])
def test_reconstruct_recovers_a_known_plume(tmp_path, name):
    tifffile.imwrite("a.tif", plume())
    np.save("a.npy", plume())
    np.savetxt("a.txt", plume())
    (tmp_path / "a.CSV.gz").write_bytes(gzip.compress(table(plume(), ";", ",").encode("utf-16")))
    succeed("reconstruct", name, *SIZE, "-o", "out.npz")
    with np.load("out.npz") as saved:
        assert saved["emissivity"].shape == (6, 21)
        assert_true_emissivity(saved["emissivity"])
        assert_allclose(saved["r"], np.arange(21))


def test_reconstruct_orients_crops_and_takes_dark_flat_and_gate(tmp_path):
    dark, response = counts(41, 6), np.random.default_rng(0).uniform(0.8, 1.2, (41, 6))
    for name, frame in {"a": plume().T * 20 * response + dark, "dark": dark, "flat": response}.items():
        np.save(name, np.pad(frame, ((3, 0), (0, 0)), constant_values=9999))
    options = ("--transpose", "--crop", "3:,:", "--dark", "dark.npy", "--flat", "flat.npy")
    done = succeed(
        "reconstruct", "a.npy", *SIZE, *options, "--width", "10ns", "--accumulations", 2, "-o", "o.npz"
    )
    assert "no_dark" not in done.err
    with np.load("o.npz") as saved:
        assert_true_emissivity(saved["emissivity"])


def test_the_blank_end_of_a_dark_series_is_not_averaged_in():
    dark = counts(6, 41)
    np.save("a.npy", plume() + dark)
    np.save("dark.npy", [dark, dark, 0 * dark])
    succeed("reconstruct", "a.npy", *SIZE, "--dark", "dark.npy", "-o", "out.npz")
    with np.load("out.npz") as saved:
        assert_true_emissivity(saved["emissivity"])


def test_reconstruct_overwrites_only_when_forced_and_never_its_input(tmp_path):
    np.savez("a.npz", plume())
    (tmp_path / "out.npz").write_text("precious", encoding="utf-8")
    assert "--force" in run_cli("reconstruct", "a.npz", *SIZE, "-o", "out.npz").err
    assert (tmp_path / "out.npz").read_text(encoding="utf-8") == "precious"
    succeed("reconstruct", "a.npz", *SIZE, "-o", "out.npz", "--force")
    assert "being read" in run_cli("reconstruct", "a.npz", *SIZE, "-o", "a.npz", "--force").err


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        (np.zeros((0, 0)), SIZE, "empty"),
        (np.full((9, 9), np.nan), SIZE, "every pixel is NaN"),
        (np.zeros((9, 9)), SIZE, "blank"),
        (np.ones((2, 2, 9, 9)), SIZE, "shape (2, 2, 9, 9)"),
        (counts(9, 2), SIZE, "columns must cross"),
        (plume(), (), "--pixel-size"),
        (plume(), ("--pixel-size", "20"), "no unit"),
        (plume(), (*SIZE, "--delays", "1us,2us"), "2 gate delays were given for 1 frame"),
        (plume(), (*SIZE, "--width", "0ns"), "above zero"),
        (plume(), (*SIZE, "--region", 2), "1 region"),
        (plume(), (*SIZE, "--crop", "0:7,:"), "6 x 41"),
        (plume(), (*SIZE, "--dark", "a.npy"), "also among the frames"),
        (plume(), (*SIZE, "--dark", "small.npy"), "small.npy has frames of 5 x 5"),
    ],
)
def test_reconstruct_names_the_cause_and_writes_nothing(tmp_path, array, options, cause):
    np.save("a.npy", array)
    np.save("small.npy", counts(5, 5))
    done = run_cli("reconstruct", "a.npy", *options, "-o", "out.npz")
    assert done.status == 1
    assert cause in done.err.partition("Error:")[2]
    assert not (tmp_path / "out.npz").exists()


def test_reconstruct_loads_neither_bluesky_nor_tiled():
    tifffile.imwrite("a.tif", plume())
    script = (
        "import atexit, sys; from libs_bluesky.cli import main\n"
        "atexit.register(lambda: print({'bluesky', 'tiled', 'ophyd', 'databroker'} & set(sys.modules)))\n"
        "main(['reconstruct', 'a.tif', '--pixel-size', '1mm', '-o', 'out.npz'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("set()\n")


def test_an_imported_spectral_series_is_a_run_that_replays(tmp_path):
    frames = np.stack([plume().T * 40, plume().T * 20, np.zeros((41, 6))])
    gate = {"version": 65555, "gate": (100_000, 10_000), "step": 50_000, "accumulations": 2}
    path = write_sif(tmp_path / "a.sif", frames, polynomial=(500, 1, 0, 0), **gate)
    done = succeed("import", path, *SIZE, "--flip-rows", "--md", "sample=copper")
    assert "the last 1 of its 3 frames" in done.err

    first = stored()
    assert_array_equal(first.gate_delay, [100, 150, 200])
    assert_array_equal(first.wavelength, np.arange(506, 500, -1))
    assert_true_emissivity(first.emissivity[0].values, 2)
    assert_true_emissivity(first.emissivity[1].values)
    assert ["blank" in flags for flags in first["flags"].values] == [False, False, True]
    succeed("replay", "-1", "--no-view")
    assert_array_equal(stored().emissivity, first.emissivity)

    with open_store() as store:
        documents = list(store.documents(-1))
    for name, doc in documents:
        event_model.schema_validators[event_model.DocumentNames[name]].validate(doc)
    assert_array_equal(
        [doc["data"]["iccd_image"] for name, doc in documents if name == "event"], frames.astype("f4")
    )
    start = documents[0][1]
    assert (start["sample"], start["scan_id"], start["source"]["name"]) == ("copper", 1, "a.sif")
    assert start["source"]["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()


def test_the_aperture_is_kept_in_the_run():
    np.save("a.npy", plume())
    succeed("import", "a.npy", *SIZE, "--f-number", 8)
    succeed("replay", "-1", "--defaults", "--no-view")
    assert json.loads(stored().aperture.item())["shape"] == "Circular"


INSTRUMENT = """
camera = {pixel_pitch = "20 um", bias = 50}
optics = {magnification = 0.04, focal_length = "200 mm"}
orientation = {transpose = true}
"""


def test_the_optics_come_from_an_instrument_file_and_the_binning_from_the_frames(tmp_path):
    (tmp_path / "rig.toml").write_text(INSTRUMENT, encoding="utf-8")
    path = write_sif(tmp_path / "a.sif", plume().T[None] + 50, areas=[(1, 82, 6, 1, 2, 1)])
    succeed("import", path, "--instrument", "rig.toml")
    assert_allclose(stored().r, np.arange(21))
    assert_true_emissivity(stored().emissivity.values)


def test_a_moving_apertures_size_must_be_given(tmp_path):
    iris = 'aperture = {kind = "iris", motor = "a:m1"}'
    (tmp_path / "rig.toml").write_text(INSTRUMENT + iris, encoding="utf-8")
    np.save("a.npy", plume().T + 50)
    assert "aperture moves" in run_cli("import", "a.npy", "--instrument", "rig.toml").err
    succeed("import", "a.npy", "--instrument", "rig.toml", "--radius", "5mm")
    assert json.loads(stored().aperture.item())["focal_length"] == 200


def test_a_folder_with_gates_in_its_names(tmp_path):
    (tmp_path / "sweep").mkdir()
    for width in (2, 10):
        tifffile.imwrite(f"sweep/Cu_{width * 10}ns_w{width}.tif", plume() * width + 50)
    tifffile.imwrite("sweep/dark.tif", np.full((6, 41), 50.0))
    succeed("import", "sweep", *SIZE, "--pattern", "_{delay}_w{width:ns}", "--dark", "sweep/dark.tif")
    assert_array_equal(stored().gate_delay, [20, 100])
    assert_true_emissivity(stored().emissivity.values)


def test_files_are_one_run_with_delays_and_else_one_each():
    names = ["s1.npy", "s10.npy", "s2.npy"]
    for name in names:
        np.save(name, np.stack([plume() * int(name[1:-4])] * 2))
    succeed("import", *names, *SIZE, "--delays", "1us:3us:3", "--shots", 2)
    assert_array_equal(stored().gate_delay, np.repeat([1000, 2000, 3000], 2))
    assert_true_emissivity(stored().emissivity[5].values, 10)
    succeed("import", *names)
    assert [run.frames for run in runs()] == [6, 2, 2, 2]


def test_a_gate_is_never_invented_and_a_contradiction_is_told(tmp_path):
    np.save("a.npy", plume())
    done = succeed("import", "a.npy", *SIZE)
    assert "--delays" in done.err
    assert np.isnan([stored().gate_delay, stored().gate_width]).all()
    path = write_sif(tmp_path / "a.sif", plume()[None], gate=(5000, 2000))
    assert "records the delay 5 ns, but 7 ns" in succeed("import", path, "--delays", "7ns").err


def test_a_run_without_a_pixel_size_is_reconstructed_later():
    np.save("a.npy", plume())
    assert "--pixel-size" in succeed("import", "a.npy").err
    succeed("replay", "-1", *SIZE, "--no-view")
    assert_true_emissivity(stored().emissivity.values)


def test_a_spectrum_imports_but_is_not_inverted(tmp_path):
    path = write_sif(tmp_path / "a.sif", counts(2, 1, 30), polynomial=(500, 1, 0, 0))
    assert "no spatial axis" in succeed("import", path, *SIZE).err
    assert runs()[0].frames == 2
    for command in (("reconstruct", path), ("replay", "-1", "--no-view")):
        done = run_cli(*command, *SIZE)
        assert done.status == 1
        assert "no spatial axis" in done.err


def test_a_calibrated_file_can_be_taken_as_an_image_but_not_inverted_along_its_spectrum(tmp_path):
    path = write_sif(tmp_path / "a.sif", plume()[None], polynomial=(500, 1, 0, 0))
    assert "along the spectrum" in run_cli("import", path, *SIZE, "--no-transpose").err
    succeed("import", path, *SIZE, "--rows", "height")
    assert_true_emissivity(stored().emissivity.values)


def test_a_second_import_says_so(tmp_path):
    np.save("a.npy", plume())
    succeed("import", "a.npy")
    (tmp_path / "a.npy").rename("b.npy")
    assert "already imported as scan 1" in succeed("import", "b.npy").err
    assert len(runs()) == 1
    assert "with other options" in succeed("import", "b.npy", "--delays", "1us").err
    succeed("import", "b.npy", "--again")
    assert len(runs()) == 3


def test_one_bad_file_fails_its_own_run_only(tmp_path):
    np.save("a.npy", plume())
    (tmp_path / "b.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-9])
    assert run_cli("import", "a.npy", "b.npy", "--join").status == 1
    assert not runs()
    done = run_cli("import", "b.npy", "a.npy")
    assert (done.status, len(runs())) == (1, 1)
    assert "b.npy: it is cut off" in done.err


@pytest.mark.parametrize("failure", [StoreError("The disk is full."), KeyboardInterrupt()])
def test_an_import_that_fails_midway_leaves_no_run(monkeypatch, failure):
    np.save("a.npy", counts(5, 6, 9))
    write = Store.write

    def fail_at_the_third_frame(store, name, doc):
        if doc.get("seq_num") == 3:
            raise failure
        write(store, name, doc)

    monkeypatch.setattr(Store, "write", fail_at_the_third_frame)
    assert run_cli("import", "a.npy").status != 0
    assert not runs()


def test_files_too_large_to_keep_are_read_again_and_must_not_have_changed(tmp_path):
    np.save("a.npy", counts(5, 6, 9))
    part = series.Part.load(tmp_path / "a.npy", series.Selection(), room=0)
    assert_array_equal(list(part.frames()), counts(5, 6, 9))
    np.save("a.npy", counts(5, 6, 9, seed=1))
    with pytest.raises(ValueError, match="changed while"):
        list(part.frames())

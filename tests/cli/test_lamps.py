"""From lamps' files and scans to emissivity in W/m³/sr/nm, through the commands."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support.cli import run_cli
from support.lamps import PIXEL, RADIUS, Spectrometer, emissivity, radiance

from libs_bluesky import LiveReconstruction, open_store
from libs_bluesky.calibration import Calibration
from libs_bluesky.diagnostics.lines import vacuum_to_air
from libs_bluesky.sim import lamps

WINDOWS = Spectrometer(610, 680), Spectrometer(660, 585, seed=1)
IMPORT = f"--delays 1us --width 100ns --pixel-size {PIXEL}mm --dark dark.npy --no-diagnostics --store store"


def run(words, status=0):
    done = run_cli(*words.split())
    assert done.status == status, done.err
    return done


def write_certificate(path, wavelengths, values):
    np.savetxt(path, np.column_stack([wavelengths, 100 * values]), header="nm\tuW/cm2/sr/nm", delimiter="\t")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two windows, of which the second's axis falls, with the wavelength along the files' columns."""
    folder = tmp_path_factory.mktemp("lamps")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_certificate("lamp.txt", np.arange(500, 800, 50), radiance(np.arange(500.0, 800, 50)))
        np.save("dark.npy", np.full((48, 400), 500))
        for n, true in enumerate(WINDOWS):
            for name, frame in {
                "arc": true.arc(),
                "lamp": true.lamp(0.001),
                "plume": true.plume(1000 + 2000 * n),
            }.items():
                np.save(f"{name}{n}.npy", frame.T)
            span = f"{min(true.first, true.last) + 2}nm:{max(true.first, true.last)}nm"
            run(f"calibrate wavelength arc{n}.npy --transpose --lamp Ne --span {span} -o w{n}.npz")
            run(
                f"calibrate response lamp{n}.npy --dark dark.npy --width 1ms --gain 50 --certificate lamp.txt "
                f"--certificate-error 4% --calibration w{n}.npz -o w{n}.npz"
            )
    return folder


@pytest.fixture
def lab(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in made.iterdir():
        Path(path.name).write_bytes(path.read_bytes())


def latest():
    with open_store("store") as store:
        return store.reconstruction(-1).load()


def assert_true(results, scale=1.0):
    assert results.emissivity.attrs["units"] == "W / m^3 / sr / nm"
    true = (
        scale * emissivity(results.wavelength.values)[..., None] * np.exp(-((results.r.values / RADIUS) ** 2))
    )
    true = np.broadcast_to(true, results.emissivity.shape)
    assert results.emissivity.values[..., 2:8] == pytest.approx(true[..., 2:8], rel=0.06)
    assert np.mean(results.emissivity.values[..., :8] / true[..., :8]) == pytest.approx(1, abs=0.01)


def test_each_file_gets_its_calibration_and_the_run_keeps_them(lab):
    assert Path("w0.lines.png").stat().st_size > 10_000
    run(
        f"import plume1.npy plume0.npy --calibration w1.npz,w0.npz --accumulations 30,10 --aperture none {IMPORT}"
    )
    for name in ("w0.npz", "w1.npz"):
        Path(name).unlink()
    run("replay -1 --store store --no-view")
    results = latest()
    assert_true(results)
    assert results.wavelength.values[:, 200] == pytest.approx([622.7, 644.7], abs=0.4)
    assert np.median(results.sigma[..., :6] / results.emissivity[..., :6]) == pytest.approx(0.04, abs=0.005)
    assert not {"dark_mismatch", "calibration_mismatch"} & set(",".join(results["flags"].values).split(","))


def test_a_replay_and_the_callback_take_a_calibration_and_keep_it(lab):
    run(f"import plume0.npy --transpose --accumulations 10 --gain 70 --aperture none {IMPORT}")
    run("replay -1 --calibration w0.npz --store store --no-view")
    with open_store("store") as store:
        callback, events = LiveReconstruction(calibration="w0.npz", diagnostics=False), []
        callback.subscribe(lambda name, doc: events.append(doc["data"]) if name == "event" else None)
        for document in store.documents(-1):
            callback(*document)
    Path("w0.npz").unlink()
    assert "the gain is 70, not 50" in run("replay -1 --store store --no-view").err
    assert_true(results := latest())
    assert "calibration_mismatch" in results["flags"].item()
    assert events[0]["emissivity"] == pytest.approx(results.emissivity[0].values, nan_ok=True)
    run("replay -1 --calibration none --store store --no-view")
    assert latest().emissivity.attrs["units"].startswith("counts")


def test_binned_frames_and_another_aperture(lab):
    np.save("binned.npy", np.load("plume0.npy").reshape(48, 200, 2).sum(axis=2) - 500)
    command = f"import binned.npy --calibration w0.npz --accumulations 10 {IMPORT}"
    np.save("dark.npy", np.full((48, 200), 500))
    assert "give --binning" in run(f"{command} --aperture none", 1).err
    run(f"{command} --binning 1x2 --f-number 40")
    assert_true(latest())
    # The lamp was seen through a quarter of the solid angle, so the same counts are a quarter of the light.
    run(
        "calibrate response lamp0.npy --bias 500 --width 1ms --f-number 80 --certificate lamp.txt "
        "--calibration w0.npz -o w0.npz"
    )
    run(f"{command} --binning 1x2 --f-number 40")
    assert_true(latest(), 0.25)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            f"import plume0.npy --calibration w0.npz --flat lamp0.npy --aperture none {IMPORT}",
            "divided out twice",
        ),
        (
            f"import plume0.npy --calibration w0.npz,w1.npz --aperture none {IMPORT}",
            "one for each file or folder",
        ),
        (f"import plume0.npy --calibration w0.npz --flip-rows --aperture none {IMPORT}", "turned otherwise"),
        (
            "calibrate wavelength arc0.npy --transpose --lamp Ar --span 610nm:680nm -o new.npz",
            "do not clearly match",
        ),
        ("calibrate wavelength arc0.npy --transpose --lamp Ne -o new.npz", "a rough --span is needed"),
        ("calibrate wavelength arc0.npy --lamp Ne --span 610nm:680nm -o w0.npz", "exists"),
        (
            "calibrate response lamp0.npy --bias 500 --certificate lamp.txt --calibration w0.npz -o new.npz",
            "Give --width",
        ),
        (
            "calibrate response lamp0.npy --width 1ms --certificate lamp.txt --calibration w0.npz -o new.npz",
            "need --dark",
        ),
        ("calibrate wavelength arc0.npy --lamp Ne --calibration w0.npz -o w0.npz", "exists"),
        ("calibrate scale lamp0.npy", "needs --spacing"),
        ("calibrate blur lamp0.npy --lamp Ne", "does not go with"),
    ],
)
def test_mistakes(lab, words, message):
    assert message in run(words, 1).err
    assert not Path("new.npz").exists()


def test_an_instrument_files_windows_and_calibrations_apply_to_imports(lab):
    tifffile.imwrite("plume.tif", np.load("plume0.npy"))
    rig = 'orientation.transpose = true\naperture.kind = "none"\noptics.magnification = 1\n'
    rig += 'camera.pixel_pitch = "50 um"\n'
    windows = ", ".join(
        f'{{ center = "{c} nm", points = [[0, "{c - 35} nm"], [399, "{c + 35} nm"]] }}' for c in (500, 645)
    )
    Path("rig.toml").write_text(f"{rig}[spectrometer.gratings.1]\nwindows = [{windows}]\n")
    assert "Choose one with --windows" in run(f"import plume.tif --instrument rig.toml {IMPORT}").err
    run(f"import plume.tif --instrument rig.toml --window 645nm --crop :,100: {IMPORT}")
    assert latest().wavelength.values.ravel() == pytest.approx(np.linspace(610, 680, 400)[100:])
    Path("rig.toml").write_text(f'{rig}camera.calibration = "w0.npz"\n')
    run(f"import plume.tif --instrument rig.toml --accumulations 10 --crop 4:44,100: {IMPORT}")
    assert_true(latest())


def test_a_region_in_the_corner_is_converted_but_binned_frames_are_not_taken_for_a_region(lab):
    command = f"--calibration w0.npz --accumulations 10 --aperture none {IMPORT}"
    run(f"import plume0.npy --crop :46,:300 {command}")
    assert_true(latest())
    for name in ("plume0", "dark"):
        np.save(f"{name}.npy", np.load(f"{name}.npy")[:, ::2])
    assert "give --binning" in run(f"import plume0.npy --crop :,10:190 {command}", 1).err


def test_one_spectrum_of_a_lamp_calibrates_whole_frames(lab):
    true = Spectrometer(smile=0)
    np.savetxt("arc.txt", true.arc()[:, 24])
    np.save("plume.npy", true.plume(1000))
    run("calibrate wavelength arc.txt --lamp Ne --span 611nm:682nm -o one.npz")
    run(
        f"import plume.npy --crop :,4:44 --calibration one.npz --aperture none {IMPORT}".replace(
            "--dark dark.npy", ""
        )
    )
    assert latest().wavelength.values.ravel() == pytest.approx(true.wavelength[:, 0], abs=0.1)
    assert "These have 400 x 1" in run("spectrum arc.txt --calibration w0.npz", 1).err


def test_a_measured_scale_replaces_a_recorded_one_but_not_a_typed_one(lab):
    Calibration(pixel_size=0.08).save("scale.npz")
    command = "import plume0.npy --transpose --aperture none --no-diagnostics --store store"
    for words, size in [
        (f"{command} --pixel-pitch 13um --calibration scale.npz", 0.08),
        (f"{command} --pixel-size 0.03mm --calibration scale.npz", 0.03),
        ("replay -1 --store store --calibration scale.npz", 0.08),
        ("replay -1 --store store --pixel-size 0.02mm", 0.02),
    ]:
        run(f"{words} --no-view")
        assert float(latest().r[1]) == pytest.approx(size)


def test_vacuum_wavelengths_become_air(tmp_path):
    path = tmp_path / "spectrum.csv"
    np.savetxt(
        path, np.column_stack([np.linspace(500, 600, 50), np.arange(50) % 7]), header="wavelength counts"
    )
    span = json.loads(run(f"info {path} --vacuum --json").out)["wavelength_range_nm"]
    assert span == pytest.approx([499.8606, vacuum_to_air(600)], abs=1e-4)


def test_a_rehearsal_on_the_simulator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_certificate("lamp.txt", *lamps.CERTIFICATE)
    scan = "--instrument sim-spectrometer --store store --seed 1"
    run(f"calibrate wavelength {scan} --window 520nm --width 1us --shots 2 --lamp Ne -o w.npz")
    run(
        f"calibrate response {scan} --window 520nm --width 1us --certificate lamp.txt --calibration w.npz -o w.npz"
    )
    size = json.loads(
        run(f"calibrate scale {scan} --width 1us --shots 1 --spacing {lamps.RULER_PERIOD}mm --json").out
    )
    assert Calibration.load("w.npz").gain is not None
    sweep = f"scan {scan} --windows 520nm,656nm --delays 1us --no-view --calibration"
    assert "window at 656 nm" in run(f"{sweep} w.npz", 1).err
    run(f"{sweep.replace(',656nm', '')} w.npz")
    assert latest().emissivity.attrs["units"] == "W / m^3 / sr / nm"
    Path("response.txt").write_text("400 1\n800 1\n")
    assert run(f"{sweep} w.npz --response response.txt", 1).err.startswith("Error: The calibration holds")
    run(f"{sweep} none")
    run("replay -1 --calibration w.npz --store store --no-view")
    results = latest()
    assert size["pixel_size"] == pytest.approx(float(results.r[1]), rel=0.005)
    assert results.emissivity.attrs["units"] == "W / m^3 / sr / nm"
    assert ["not_calibrated" in flags for flags in results["flags"].values] == [False, True]
    assert np.isfinite(results.temperature[0, 2])


def test_a_lamps_spectrum_is_not_divided_out_by_both_a_flat_field_and_a_response(lab):
    true = Spectrometer(smile=0)
    np.save("plume.npy", true.plume(3000).T)
    np.save("flat.npy", true.lamp(0.001).T)
    axis, response = true.wavelength[:, 0], true.response.mean(axis=1)
    np.savetxt("response.txt", np.column_stack([axis, response]), header="wavelength\tenergy", delimiter="\t")
    options = "--transpose --rows wavelength --flat flat.npy --response response.txt --aperture none"
    run(f"import plume.npy {options} {IMPORT}")
    # What is left in the frames is the response, which the lines' fit divides out.
    left = latest().emissivity.values[0, :, 2:8].mean(axis=1) / emissivity(axis) / response
    assert left[:40].mean() / left[-40:].mean() == pytest.approx(1, abs=0.01)


def test_each_folder_takes_the_calibration_in_its_place(lab):
    for window, folder in enumerate(("red", "blue")):
        Path(folder).mkdir()
        for shot in range(2):
            np.save(f"{folder}/{shot}.npy", WINDOWS[window].plume(1000).T)
    run(f"import red blue --calibration w0.npz,w1.npz --accumulations 10 --aperture none {IMPORT}")
    assert_true(latest())

import numpy as np
import pytest
from support.lamps import BIAS, Spectrometer, radiance

from libs_bluesky.calibration import Calibration, calibrate_response, calibrate_scale
from libs_bluesky.calibration.stored import calibrations_in, packed
from libs_bluesky.errors import InputError
from libs_bluesky.formats.responses import read_certificate
from libs_bluesky.schema import CameraSetup

KNOWN = np.arange(400.0, 901, 100)
CERTIFICATE = np.column_stack([KNOWN, radiance(KNOWN)])


def test_the_response_follows_from_a_sparse_certificate_and_marks_dead_pixels():
    true = Spectrometer()
    frame = true.lamp(0.001) - BIAS
    frame[7, 9], frame[30, 2], frame[:, 0] = 0, np.inf, true.rng.normal(0, 3, 400)
    made = calibrate_response(frame, CERTIFICATE, "1 ms", Calibration(wavelength=true.wavelength))
    assert np.isnan(made.response).sum() == 402
    assert np.nanmean(made.response / true.response) == pytest.approx(1, abs=3e-4)
    image = calibrate_response(np.full((9, 9), 300.0), CERTIFICATE, 1e9, wavelength=550)
    assert image.response == pytest.approx(300 / radiance(550.0), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda true: {"frame": np.where(true.wavelength > 670, np.inf, 1e4)}, "saturated"),
        (lambda true: {"frame": true.arc() - BIAS}, "continuum"),
        (lambda true: {"frame": true.read_out(0 * true.response) - BIAS}, "continuum"),
        (lambda true: {"frame": np.ones((3, 3))}, "shape"),
        (lambda true: {"certificate": CERTIFICATE[:3]}, "covers 400 to 600 nm"),
        (lambda true: {"calibration": None}, "Give either"),
    ],
)
def test_what_gives_no_response(change, message):
    true = Spectrometer()
    good = {"frame": true.lamp(0.001) - BIAS, "certificate": CERTIFICATE, "width": 1e6}
    with pytest.raises(InputError, match=message):
        calibrate_response(**good | {"calibration": Calibration(wavelength=true.wavelength)} | change(true))


@pytest.mark.parametrize(
    ("title", "value"),
    [
        ("Radiance (W/m2/sr/nm)", 1),
        ("L [µW/cm²/sr/nm]", 0.01),
        ("Spectral radiance (mW m-2 sr-1 nm-1)", 1e-3),
        ("W/(sr cm^2 um)", 10),
        ("radiance W/(sr·m³)", 1e-9),
        ("Radiance (Watts/cm2/sr/nm)", 1e4),
        ("radiance (10^-3 W/m2/sr/Å)", 0.01),
        ("10⁻³ W·m⁻²·sr⁻¹·nm⁻¹", 1e-3),
        ("x10-6 W/(sr*sqm*nm)", 1e-6),
        ("erg s-1 cm-2 sr-1 Å-1", 0.01),
        ("1000 W lamp at 50 cm in uW/cm2/nm at 50 cm", 0.01 * 0.5 / np.pi),
        ("photons/s/cm2/sr/nm", 1e4 * 1.98644586e-25 / 500e-9),
        ("Irradiance (W/cm3)", 1e-3 * 0.5 / np.pi),
        ("E (uW/cm2/nm)", 0.01 * 0.5 / np.pi),
    ],
)
def test_a_certificates_units(tmp_path, title, value):
    path = tmp_path / "lamp.csv"
    path.write_text(f"Wavelength (um),{title},Uncertainty k=2 (%)\n0.5,1,3\n0.6,2,4\n", encoding="utf-8")
    found = read_certificate(path, diffuser=None if "sr" in title else 0.5)
    assert found[0] == pytest.approx([500, value, 0.015], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("title", "message"),
    [
        ("radiance", "does not give the unit"),
        ("W/m2/nm", "irradiance"),
        ("W/m2/sr", "per area and wavelength"),
        ("W/m2/sr/cm-1", "per area and wavelength"),
        ("W/m2/sr/10nm", "per area and wavelength"),
        ("photons/ms/cm2/sr/nm", "per area and wavelength"),
        ("MW/m3/sr", "two ways"),
        ("L x 10^6 (W/m2/sr/nm)", "two ways"),
        ("umol photons/s/m2/sr/nm", "two ways"),
    ],
)
def test_a_certificates_unit_is_never_guessed(tmp_path, title, message):
    (tmp_path / "lamp.csv").write_text(f"nm,{title}\n500,1\n600,2\n")
    with pytest.raises(InputError, match=message):
        read_certificate(tmp_path / "lamp.csv")


@pytest.mark.parametrize(
    ("title", "value"),
    [("Relative uncertainty", 0.02), ("Expanded uncertainty (percent)", 4), ("U 95 % (W/m2/sr/nm)", 0.2)],
)
def test_a_certificates_uncertainty(tmp_path, title, value):
    (tmp_path / "lamp.csv").write_text(f"nm,W/m2/sr/nm,{title}\n500,5,{value}\n600,5,{value}\n")
    assert read_certificate(tmp_path / "lamp.csv")[:, 2] == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("period", "turn", "kind"),
    [
        (23.7, 0, "ruler"),
        (9.3, 8, "ruler"),
        (41.1, -3, "grid"),
        (14.2, 20, "bars"),
        (8.3, 1, "numbered"),
        (33, 2, "short"),
    ],
)
def test_the_scale_of_marks_that_are_turned_and_unevenly_lit(period, turn, kind):
    rows, columns = np.mgrid[:160, :300]
    angle = np.radians(turn)
    x, y = (
        (columns * np.cos(angle) + rows * np.sin(angle)) / period,
        (rows * np.cos(angle) - columns * np.sin(angle)) / period,
    )
    across, along = (np.exp(-((((each + 0.5) % 1 - 0.5) * period / 1.5) ** 2)) for each in (x, y))
    marks = {
        "ruler": across * (y * period < np.where(np.rint(x) % 5, 70, 100)),
        "grid": np.maximum(across, along),
        "bars": x % 1 < 0.5,
        "numbered": across * (rows < 15) + ((x / 10) % 1 < 0.25) * (abs(rows - 80) < 25),
        "short": across * (rows < np.where(np.rint(x) % 5, 25, 150)),
    }[kind]
    light = 1000 * np.exp(-((columns - 120) ** 2 + (rows - 70) ** 2) / 200**2) * (1 - 0.8 * marks)
    found = calibrate_scale(np.random.default_rng(1).poisson(light), "0.5 mm")
    assert found.value == pytest.approx(0.5 / period, rel=2e-3)
    assert found.error < 0.01 * found.value


@pytest.mark.parametrize("light", [0, 1000])
def test_an_image_without_marks_has_no_scale(light):
    frame = np.random.default_rng(2).poisson(100 + light * np.exp(-(np.linspace(-3, 3, 200) ** 2)), (50, 200))
    with pytest.raises(InputError, match="no evenly spaced marks"):
        calibrate_scale(frame, 1)


def test_a_chessboard_a_disc_and_dots_at_a_slant_give_no_scale():
    rows, columns = np.mgrid[:128, :400] / 14.1
    x, y = 0.883 * columns + 0.469 * rows, 0.883 * rows - 0.469 * columns
    for marks in (
        (rows // 1 + columns // 1) % 2,
        np.hypot(rows - 4, columns - 14) < 4,
        (x % 1 < 0.3) & (y % 1 < 0.3),
    ):
        with pytest.raises(InputError, match="no evenly spaced marks"):
            calibrate_scale(np.random.default_rng(3).poisson(20 + 1000 * marks), 1)


def test_a_calibration_is_binned_and_cropped_or_else_refused():
    true = Spectrometer()
    made = Calibration(
        wavelength=true.wavelength, response=true.response, instrument_width=0.5, camera=CameraSetup()
    )
    part = made.for_frames((50, 10), CameraSetup(binning=(2, 4), skipped_rows=100, skipped_columns=8))
    assert part.response[1, 2] == pytest.approx(true.response[102:104, 16:20].sum())
    assert part.wavelength[1, 2] == pytest.approx(true.wavelength[102:104, 16:20].mean())
    assert 0.5 < part.instrument_width < 0.56
    for shape, setup in [((200, 24), {}), ((400, 48), {"skipped_rows": 1}), ((400, 48), {"binning": (2, 1)})]:
        with pytest.raises(InputError, match="is for frames of 400 x 48 pixels"):
            made.for_frames(shape, CameraSetup(**setup))
    with pytest.raises(InputError, match="turned otherwise"):
        made.for_frames((400, 48), CameraSetup(orientation={"flip_rows": True}))


def test_a_file_keeps_all_and_a_bad_one_is_named(tmp_path):
    true, path = Spectrometer(), tmp_path / "window.npz"
    made = Calibration(wavelength=true.wavelength, gain=0, camera=CameraSetup(binning=(2, 1)))
    made.save(path)
    assert Calibration.load(path) == made == calibrations_in(packed(made))[0]
    assert len(packed(made)["npz"]) < path.stat().st_size / 3
    assert np.load(path)["wavelength"] == pytest.approx(true.wavelength, abs=1e-6)
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(InputError, match=r"window\.npz is damaged"):
        Calibration.load(path)
    for arrays, message in [
        ({"counts": true.response}, "holds no calibration"),
        ({"wavelength": true.response}, "rise or fall"),
        ({"response": -true.response}, "must be positive"),
        ({"wavelength": np.array([{}])}, "damaged"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(InputError, match=message):
            Calibration.load(path)

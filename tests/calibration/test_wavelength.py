import numpy as np
import pytest
from support.lamps import BIAS, Spectrometer

from libs_bluesky.calibration import calibrate_wavelength
from libs_bluesky.errors import InputError


def miss(fit, spectrometer):
    """In pixels, rms."""
    return np.sqrt(np.mean((fit.calibration.wavelength - spectrometer.wavelength) ** 2)) / spectrometer.step


@pytest.mark.parametrize(
    ("lamp", "first", "last", "shape", "width", "smile"),
    [
        ("Ne", 610, 680, (400, 48), 3.2, 2.5),
        ("Ne", 545, 470, (1024, 30), 2.6, -4),
        ("Ar", 690, 860, (700, 200), 4, 9),
        ("Hg,Ar", 800, 390, (2048, 1), 3, 0),
        ("Kr", 420, 460, (1024, 9), 7, 1),
        ("Xe", 560, 700, (2048, 1), 3, 0),
        ("He", 380, 740, (1024, 1), 3, 0),
    ],
)
def test_any_lamp_span_and_direction(lamp, first, last, shape, width, smile):
    true = Spectrometer(first, last, shape, width, smile, seed=first)
    low, high = sorted((first, last))
    fit = calibrate_wavelength(
        true.arc(lamp) - BIAS, lamp, (low + 0.03 * (high - low), high + 0.01 * (high - low))
    )
    assert miss(fit, true) < max(0.1, 3 * fit.calibration.wavelength_error / true.step)
    assert fit.calibration.wavelength_error < 0.3 * true.step
    assert fit.calibration.instrument_width == pytest.approx(width * true.step, rel=0.02)
    assert fit.smile == pytest.approx(-smile, abs=0.2)


def test_saturated_lines_cosmic_rays_dead_pixels_and_an_unlit_edge():
    true = Spectrometer(shape=(500, 60))
    frame = true.arc(peak=2e5).astype(float)
    frame = np.where(frame == 65535, np.inf, frame - BIAS)
    frame[:, :5] = true.rng.normal(0, 3, (500, 5))
    for value in (3e4, np.nan):
        frame[true.rng.integers(500, size=40), true.rng.integers(60, size=40)] = value
    frame[:, 20] = np.nan
    assert miss(calibrate_wavelength(frame, "Ne", (608, 682)), true) < 0.1


@pytest.mark.parametrize(("lamp", "span"), [("Ar", (610, 680)), ("Kr,Xe", (610, 680)), ("Ne", (470, 540))])
def test_a_wrong_lamp_or_span_is_refused(lamp, span):
    with pytest.raises(InputError, match="do not clearly match"):
        calibrate_wavelength(Spectrometer().arc(), lamp, span)


def test_peaks_at_random_places_are_never_named():
    rng, x = np.random.default_rng(24), np.arange(1024)
    for lamp in ("Ne", "Xe", "Hg,Ar", "Kr"):
        peaks = np.exp(-(((x[:, None] - rng.uniform(0, 1024, 25)) / 2) ** 2)) @ rng.lognormal(7, 1, 25)
        with pytest.raises(InputError, match="do not clearly match"):
            calibrate_wavelength(peaks + rng.normal(0, 2, 1024), lamp, (480, 580))


@pytest.mark.parametrize(
    ("frame", "lamp", "span", "message"),
    [
        (Spectrometer().arc().T, "Ne", (610, 680), "transpose=True"),
        (Spectrometer().lamp(0.001), "Ne", (610, 680), "at least 4 are needed"),
        (np.zeros((50, 9)), "Ne", (610, 680), "at least 4 are needed"),
        (np.zeros((2, 2, 2)), "Ne", (610, 680), "A frame or a spectrum"),
        (Spectrometer().arc(), "Na", (610, 680), "no lamp 'Na'"),
        (Spectrometer().arc(), "Ne", (6100, 6800), "between 100 and 2000 nm"),
    ],
    ids=range(6),
)
def test_bad_input(frame, lamp, span, message):
    with pytest.raises(InputError, match=message):
        calibrate_wavelength(frame, lamp, span)


@pytest.mark.parametrize("case", ["brass", "al_mg"])
def test_the_traced_arcs(test_data, case):
    with np.load(test_data / "densities" / f"{case}.npz") as data:
        for window, lamp in enumerate(["Ne", "Ne" if case == "brass" else "Hg-Ar"]):
            true, span = data["wavelength"][window], data["nominal_wavelength"][window, [0, -1]].round()
            fit = calibrate_wavelength(data["arc"][window] - data["lamp_dark"].astype(float), lamp, span)
            assert np.sqrt(np.mean((fit.calibration.wavelength - true) ** 2)) < 0.03 * np.ptp(true) / 1024


@pytest.mark.parametrize(
    ("name", "lamp", "span"), [("hg_ar_ne", "HgArNe", (365, 765)), ("xe", "Xe", (842, 329))]
)
def test_real_lamps_agree_with_their_owners_lines(test_data, name, lamp, span):
    counts, lines = (
        np.loadtxt(test_data / "densities" / "real" / f"arc_{name}{end}.csv", delimiter=",", skiprows=1)
        for end in ("", "_lines")
    )
    y, axis = counts[:, 1], calibrate_wavelength(counts[:, 1], lamp, span).wavelengths
    top = np.array([row - 2 + np.argmax(y[row - 2 : row + 3]) for row in lines[:, 0].astype(int)])
    centres = top + (y[top - 1] - y[top + 1]) / (2 * (y[top - 1] - 2 * y[top] + y[top + 1]))
    misses = np.abs(np.interp(lines[:, 1], axis, np.arange(len(y))) - centres)
    assert np.median(misses) < 0.25
    assert misses.max() < 1


def test_a_strong_line_is_named_though_a_weak_one_is_listed_on_its_flank():
    lines = [404.656, 435.834, 546.075, 576.961, 579.067, 696.543, 706.722, 738.398, 763.511]
    axis = np.linspace(360, 790, 2048)
    counts = np.exp(-(((axis[:, None] - lines) / 0.3) ** 2)).sum(axis=1)
    fit = calibrate_wavelength(np.random.default_rng(0).poisson(20 + 3e4 * counts), "Hg,Ar,Ne", (355, 788))
    assert sorted(fit.lines) == pytest.approx(lines, abs=0.1)


def test_a_frame_in_which_most_lines_are_saturated():
    true = Spectrometer(585, 680, (1024, 7))
    fit = calibrate_wavelength(true.arc(peak=4e5), "Ne", (586, 679))
    assert miss(fit, true) < min(0.25, fit.calibration.wavelength_error / true.step)
    assert fit.calibration.instrument_width == pytest.approx(3.2 * true.step, rel=0.03)

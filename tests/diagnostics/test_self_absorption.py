import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from support.absorption import plume_frame, slab
from support.runs import flags, raw_run, reconstructed, shot
from support.single_spectra import counted

from libs_bluesky import Circular, LiveReconstruction
from libs_bluesky.diagnostics import CU_I, H_ALPHA, diagnose_spectrum, fit_lines
from libs_bluesky.diagnostics.thick.plume import SLAB, Shells, radiance
from libs_bluesky.errors import InputError
from libs_bluesky.flags import describe_flag
from libs_bluesky.schema import CameraSetup

X = np.arange(508, 531.5, 0.06)
Y = (np.arange(64) - 31.3) * 0.065
WIDTHS = np.array([0.1, 0.05, 0.2, 0.22, 0.22, 0.1, 0.04, 0.04])
LENS = Circular(radius=30, focal_length=100)


def slab_spectrum(depth, temperature=9500, seed=0):
    light, depths = slab(X, temperature, depth, WIDTHS, 0.15)
    return counted(200 + 4e4 * light, np.random.default_rng(seed)), depths[1:6]


def temperature(r):
    return 7000 + 4500 * np.exp(-np.square(r / 0.9))


def plume(depth, **optics):
    def atoms(r):
        return (1 + 3 * r**2) * np.exp(-((r / 1.1) ** 4))

    def widths(r):
        return 0.005 + np.outer(0.3 + 0.7 * np.exp(-np.square(r / 0.9)), WIDTHS)

    light, depths = plume_frame(
        X, Y, 1.9, temperature, atoms, widths, depth=depth, instrument_width=0.15, **optics
    )
    return 3e4 * light + 400 * np.exp(-np.square(Y / 0.8)), depths


def fitted(frame, pixel=0.065, x=X, instrument=0.15, **settings):
    event = shot(frame, spectrometer_wavelengths=x, spectrometer_instrument_width=instrument)
    setup = CameraSetup(pixel_pitch=pixel, rows="wavelength", symmetry="axial", bias=0)
    (data,) = reconstructed(
        raw_run(event, setup=setup, shape=frame.shape), **{"aperture": None} | settings
    ).frames
    assert data["message"] == ""
    return data


def error(data, truth=None):
    truth = temperature(data["r"]) if truth is None else truth
    return np.sqrt(np.mean(np.square(data["temperature"] / truth - 1)[data["r"] <= 1]))


@pytest.fixture(scope="module")
def thick():
    light, depths = plume(2.0)
    return counted(light, np.random.default_rng(0)), depths


def test_transfer_through_uniform_bodies():
    shells = Shells.of_plume(12)
    for paths, chords in ((shells.paths, 2 * np.sqrt(1 - shells.impacts**2)), (SLAB.paths, 1)):
        uniform = np.ones((1, paths.shape[1]))
        np.testing.assert_allclose(
            radiance(3 * uniform, 2 * uniform, paths)[0][0], -1.5 * np.expm1(-2 * chords), 1e-5
        )


def test_the_transfers_derivatives_match_differences():
    both, paths = np.random.default_rng(0).uniform(0, 3, (2, 1, 6)), Shells.of_plume(6).paths.astype(float)
    slopes = radiance(*both, paths)[1:]
    for which, shell in np.ndindex(2, 6):
        step = 1e-6 * (np.arange(12) == 6 * which + shell).reshape(both.shape)
        difference = radiance(*both + step, paths)[0] - radiance(*both - step, paths)[0]
        np.testing.assert_allclose(slopes[which][..., shell], difference / 2e-6, atol=1e-5)


@pytest.mark.parametrize("depth", [0, 1, 3, 12])
def test_a_slab_is_flagged_or_fitted(depth):
    counts, depths = slab_spectrum(depth)
    thin, found = (
        diagnose_spectrum(X, counts, CU_I, instrument_width=0.15, self_absorption=asked)
        for asked in (False, True)
    )
    assert ("self_absorbed" in thin.flags) == (depth > 0)
    assert thin.fits.optical_depth is None
    assert (found.temperature.value, found.flags) == (pytest.approx(9500, rel=0.025), ())
    assert abs(found.temperature.value - 9500) < 3 * found.temperature.sigma
    assert (np.abs(found.fits.optical_depth - depths) < 3 * found.fits.optical_depth_sigma).all()


def test_thin_spectra_are_seldom_flagged_though_their_multiplets_are_off():
    rng, light = np.random.default_rng(0), slab(X, 9500, 0, WIDTHS, 0.15)[0]
    multiplet = np.digitize(X, [513, 526])
    spectra = [
        counted(200 + 4e4 * light * np.exp(rng.normal(0, 0.045, 3))[multiplet], rng) for _ in range(20)
    ]
    assert (
        sum("self_absorbed" in diagnose_spectrum(X, y, CU_I, instrument_width=0.15).flags for y in spectra)
        <= 1
    )


def test_two_lines_cannot_tell_their_depth():
    counts, kept = slab_spectrum(0.5)[0], X < 518
    found = diagnose_spectrum(X[kept], counts[kept], CU_I, instrument_width=0.15, self_absorption=True)
    assert found.flags == ("taken_as_thin",)
    assert "cannot tell their optical depth" in " ".join(found.notes)
    with pytest.raises(InputError, match="one spectrum at a time"):
        fit_lines(X, np.column_stack([counts, counts]), CU_I, self_absorption=True)


def test_a_thick_frame_is_flagged_with_the_option(thick):
    data = fitted(thick[0])
    assert "self_absorbed" in flags(data)
    assert "`self_absorption=True`" in describe_flag("self_absorbed")
    assert error(data) > 0.05
    assert "optical_depth" not in data


def test_a_thick_frame_gives_its_temperature_and_depths(thick):
    data = fitted(thick[0], self_absorption=True)
    assert flags(data) == {"no_dark"}
    assert error(data) < 0.012
    assert (np.abs(data["temperature"] - temperature(data["r"])) < 3 * data["temperature_sigma"])[:16].all()
    covered = np.isfinite(data["optical_depth"])
    assert (
        np.abs(data["optical_depth"][covered] - thick[1][1:6]) < 3 * data["optical_depth_sigma"][covered]
    ).all()
    assert json.loads(data["assumptions"])["absorption"] == "modelled"


def test_a_thin_frame_keeps_its_emissivity():
    frame = counted(plume(0)[0], np.random.default_rng(0))
    thin, found = fitted(frame), fitted(frame, self_absorption=True)
    assert flags(thin) == flags(found) == {"no_dark"}
    assert error(found) < 0.012
    np.testing.assert_allclose(found["line_emissivity"][4, 4:16], thin["line_emissivity"][4, 4:16], rtol=0.06)


def test_the_fit_goes_through_aperture_blur_and_defocus_and_past_clipped_peaks():
    rng = np.random.default_rng(1)
    frame = gaussian_filter1d(
        counted(plume(3, aperture=LENS.to_dict(), defocus=0.5)[0], rng), 0.2 / 2.355 / 0.065
    )
    frame = np.minimum(frame + rng.normal(0, 5, frame.shape), 27000)
    optics = {"aperture": LENS, "blur": 0.2, "defocus": 0.5, "full_scale": 27000, "self_absorption": True}
    data, doubted = fitted(frame, **optics), fitted(frame, **optics, blur_error=0.1)
    assert "saturated" in flags(data)
    assert error(data) < 0.012
    # Where the profile bends most. Further out, the effect of a wrong blur passes through zero.
    assert doubted["line_emissivity_sigma"][4, 7] > 1.2 * data["line_emissivity_sigma"][4, 7]
    added = np.sqrt(doubted["line_emissivity_sigma"][4, 7] ** 2 - data["line_emissivity_sigma"][4, 7] ** 2)
    moved = fitted(frame, **optics | {"blur": 0.3})["line_emissivity"] - data["line_emissivity"]
    assert added == pytest.approx(abs(moved[4, 7]), rel=0.3)


def test_wrong_transition_probabilities_are_not_taken_for_depth(thick):
    lines = [
        replace(line, probability=line.probability * f)
        for line, f in zip(CU_I[1:6], (1, 0.9, 1.05, 1.2, 1), strict=True)
    ]
    data = fitted(thick[0], self_absorption=True, lines=lines)
    assert np.nanmax(data["optical_depth"]) == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"aperture": LENS, "height": 0.2, "edge_distance": 12.0}, "meet the sample inside the plume"),
        ({"absorption": np.full((len(X), 33), 1e-3)}, "absorption was given"),
    ],
)
def test_what_the_fit_cannot_honour_is_flagged(thick, settings, why):
    data = fitted(thick[0], self_absorption=True, **settings)
    assert "taken_as_thin" in flags(data)
    assert why in data["diagnostics_note"]
    assert np.isnan(data["optical_depth"]).all()


def test_the_option_is_never_ignored(caplog):
    with pytest.raises(InputError, match="diagnostics=False"):
        LiveReconstruction(self_absorption=True, diagnostics=False)
    reconstructed(raw_run(shot()), self_absorption=True)
    assert "taken as thin" in caplog.text


@pytest.mark.parametrize("name", ["thin", "tau3"])
def test_the_ray_traced_copper_frames(test_data, name):
    with np.load(test_data / "table" / f"copper_{name}.npz") as saved:
        data = fitted(saved["noisy"], 0.04, saved["wavelength"], 0.12, self_absorption=True)
        assert error(data, saved["temperature"]) < 0.015


@pytest.mark.parametrize(("name", "expected"), [("thin", ()), ("thick", ("self_absorbed",))])
def test_the_copper_slabs(test_data, name, expected):
    x, y = np.loadtxt(test_data / "spectra" / f"copper_{name}.csv", delimiter=",", skiprows=1).T
    assert diagnose_spectrum(x, y, [*CU_I, H_ALPHA], instrument_width=0.1).flags == expected
    found = diagnose_spectrum(x, y, [*CU_I, H_ALPHA], instrument_width=0.1, self_absorption=True)
    assert (found.temperature.value, found.density.value) == pytest.approx((8000, 1e17), rel=0.015)


def test_an_element_with_few_lines_is_flagged_or_fitted(thick):
    assert "self_absorbed" in flags(fitted(thick[0], elements="Cu"))
    data = fitted(thick[0], elements="Cu", self_absorption=True)
    assert (flags(data), error(data) < 0.015) == ({"no_dark"}, True)

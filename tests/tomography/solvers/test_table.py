"""A sample, blur, defocus and absorption, against the simulator's own rays and closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from support.ray_truth import SPHERE, directions, noisy, worst

from libs_bluesky import Circular, LibsError, Polygon, Reconstructor, Rectangular, Surface
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography import aperture_from_dict, forward_model
from libs_bluesky.tomography.solvers import coupled

PIXEL = 0.03
SHAPE = 84, 81
F2, F1 = Circular(focal_length=100, radius=25), Circular(focal_length=100, radius=50)
SLIT = Rectangular(focal_length=100, half_width=30, half_height=0.5)
TRIANGLE = Polygon(focal_length=100, vertices=[(-20, -10), (25, -5), (0, 25)])
F4, SHORT_SLIT = Circular.from_f_number(4), Rectangular(focal_length=100, half_width=12, half_height=1)
SAMPLE = Surface(17.3, 8.0)
COMET = np.outer([0, 0, 0, 5, 3, 2, 1], [0, 1, 4, 6, 2]) / 143


def plume(r, z):
    return np.exp(-(((np.hypot(r, z - 1.0) - 0.45) / 0.17) ** 2)) + 0.7 * np.exp(
        -(r**2 + (z - 0.8) ** 2) / 0.05
    )


def other_plume(r, z):
    ring = np.exp(-(((r**2 - 0.16) / 0.17) ** 2) - ((z - 1.25) / 0.22) ** 2)
    return ring + 0.8 * np.exp(-((r / 0.3) ** 2) - ((z - 0.75) / 0.3) ** 2)


def absorber(r, z):
    return 1.2 * np.exp(-(r**2 + (z - 1.1) ** 2) / 0.5)


CASES = {
    "sample": (F2, {"surface": SAMPLE}),
    "mirror": (F1, {"surface": Surface(22.0, 3.0, 0.8)}),
    "sample below the frame": (F2, {"surface": Surface(-10, 12.5)}),
    "slit": (SLIT, {"surface": Surface(20.75, 5.0), "blur": 0.07}),
    "parallel": (None, {"surface": SAMPLE}),
    "blur": (F2, {"blur": 0.12}),
    "lopsided blur": (F2, {"blur": COMET}),
    "defocus": (F2, {"defocus": -0.4}),
    "lopsided aperture": (TRIANGLE, {"defocus": 0.3, "surface": SAMPLE}),
    "tall rows": (F2, {"surface": Surface(11.4, 8.0), "blur": 0.1, "row_size": 1.5 * PIXEL}),
    "singlet": (F4, {"defocus": 1.3, "aberration": (-135, -90, 170)}),
    "singlet, slit, sample": (SHORT_SLIT, {"surface": SAMPLE, "defocus": 1.0, "aberration": (-135, 0, 0)}),
    "absorption": (F2, {"absorption": absorber}),
    "all": (F2, {"surface": Surface(17.3, 8.0, 0.5), "blur": 0.08, "defocus": 0.2, "absorption": absorber}),
}


def traced(name, peak=2e4, plume=plume, **more):
    aperture, table = CASES[name]
    truth = trace(plume, aperture, SHAPE, PIXEL, peak=peak, **table, **more)
    absorption = truth.absorption if "absorption" in table else None
    return truth, aperture, {key: value for key, value in table.items() if key != "absorption"}, absorption


def scores(result, truth):
    """Return the rms error and the median sigma over the peak, and the part of the truth outside two sigma."""
    bright, peak = truth > 0.05 * truth.max(), truth.max()
    error, sigma = (result.emissivity - truth)[bright], result.sigma[bright]
    return np.sqrt(np.mean(error**2)) / peak, np.median(sigma) / peak, np.mean(np.abs(error) > 2 * sigma)


@pytest.mark.parametrize("name", CASES)
def test_described_optics_are_undone_with_error_bars_neither_too_narrow_nor_too_wide(name):
    found = []
    for seed, (each, center) in enumerate([(plume, 40.3), (other_plume, 39.6)], 1):
        truth, aperture, table, absorption = traced(name, plume=each, center=center)
        for frame in (truth.noisy(seed), truth.noisy(seed + 10)):
            result = Reconstructor(aperture, PIXEL, **table)(frame, absorption=absorption)
            found.append(scores(result, truth.emissivity))
            assert result.center == pytest.approx(center, abs=0.15)
            assert set(result.flags) <= {"runs_off_end"}
    error, sigma, outside = np.transpose(found)
    assert error.max() < 0.0125
    assert 0.4 < (sigma / error).mean() < 1.6
    assert outside.max() < 0.12
    assert outside.mean() < 0.07


@pytest.mark.parametrize("name", ["mirror", "lopsided blur", "defocus", "tall rows", "singlet", "all"])
def test_the_forward_model_agrees_with_traced_rays(name):
    truth, aperture, table, absorption = traced(name)
    frame = forward_model(aperture, truth.emissivity, PIXEL, absorption=absorption, **table)
    assert worst(frame, truth.frame) < 0.006
    assert frame.sum() == pytest.approx(truth.frame.sum(), rel=0.002)


@pytest.mark.parametrize(
    "name", ["sample_f2", "polished_f4", "blur_f2", "halo_f2", "defocus_f1", "absorbing_f2", "all_f1"]
)
def test_reference_frames_of_a_table(test_data, name):
    with np.load(test_data / "table" / f"{name}.npz") as archive:
        arrays = dict(archive)
    setup = json.loads(str(arrays["setup"]))
    result = Reconstructor(
        aperture_from_dict(setup["aperture"]),
        setup["pixel_size"],
        surface=Surface(**setup["surface"]) if "surface" in setup else None,
        blur=setup.get("blur", arrays.get("blur")),
        defocus=setup.get("defocus", 0),
    )(arrays["noisy"], absorption=arrays.get("absorption"))
    error, sigma, outside = scores(result, arrays["emissivity"])
    assert error < (0.02 if name.endswith("f1") else 0.0125)
    assert sigma < 0.025
    assert outside < 0.12
    assert not result.flags


def lens_frame(folder, name):
    with np.load(folder / "lens" / f"{name}.npz") as archive:
        arrays = dict(archive)
    setup = json.loads(str(arrays["setup"]))
    optics = {key: setup[key] for key in ("defocus", "aberration", "blur") if key in setup}
    optics["surface"] = Surface(**setup["surface"]) if "surface" in setup else None
    return arrays, Reconstructor(aperture_from_dict(setup["aperture"]), setup["pixel_size"], **optics)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("doublet_f4", 0.01),
        ("doublet_f2", 0.01),
        ("singlet_f5", 0.01),
        ("singlet_f3", 0.03),
        ("singlet_f4_sample", 0.025),
    ],
)
def test_reference_frames_of_real_lenses(test_data, name, limit):
    arrays, reconstruct = lens_frame(test_data, name)
    result = reconstruct(arrays["noisy"])
    error, sigma, outside = scores(result, arrays["emissivity"])
    assert (error < limit, sigma < 2 * limit, outside < 0.12, result.flags) == (True, True, True, ())


def test_a_pinholes_image_in_place_of_the_aberration_is_smoothed_and_flagged_on_a_sample():
    lens = {"defocus": 2.6, "aberration": (-269, -177, 332)}
    truth = trace(plume, F4, SHAPE, PIXEL, peak=2e4, surface=SAMPLE, blur=0.09, **lens)
    u, v, weight = directions(F4, 200)
    moved = -np.polyval([332, -177, -269, 2.6], u**2 + v**2) / PIXEL
    spot = np.histogram2d(moved * v, moved * u, [np.arange(-15.5, 16)] * 2, weights=weight)[0]
    result = Reconstructor(F4, PIXEL, surface=SAMPLE, blur=gaussian_filter(spot, 1.27))(truth.noisy(0))
    assert truth.error(result.emissivity) < 0.1
    assert "poor_fit" in result.flags


def test_a_spectrometers_rows_are_corrected_for_aberration():
    # A Gaussian sphere's intensity falls with the square of the ray's distance from its centre.
    aperture, width, y = Rectangular(focal_length=100, half_width=15, half_height=1), 14, np.arange(-64, 65)
    u, v, weight = directions(aperture, 100)
    moved = (100 - 9000 * (u**2 + v**2)) * u
    row = weight @ np.exp(-np.square((y + moved[:, None]) / width) / (1 + u[:, None] ** 2))
    lines = np.array([[1.0], [0.3]])
    truth = lines * np.exp(-np.square(np.arange(65) / width)) / (np.sqrt(np.pi) * width)
    told, untold = (
        Reconstructor(aperture, 1, rows="wavelength", symmetry="spherical", **lens)(lines * row).emissivity
        for lens in ({"defocus": 100, "aberration": (-9000, 0, 0)}, {})
    )
    assert worst(told, truth) < 0.005 < 0.05 < worst(untold, truth)


def test_a_thick_line_is_corrected_for_aberration():
    def column(r, z):
        return np.exp(-((r / 0.6) ** 2)) - 0.6 * np.exp(-((r / 0.3) ** 2)) + 0 * z

    lens = {"blur": 0.08, "defocus": 2.8, "aberration": (-269, -177, 332)}
    truth = trace(column, F4, (4, 141), 0.025, absorption=lambda r, z: np.exp(-2 * r**2) + 0 * z, **lens)
    told, untold = (
        Reconstructor(F4, 0.025, rows="wavelength", **each)(
            truth.frame, absorption=truth.absorption
        ).emissivity
        for each in (lens, {"blur": 0.08})
    )
    assert truth.error(told) < 0.01 < 0.015 < truth.error(untold)


def test_a_blur_far_wider_than_the_plume_gives_finite_numbers():
    result = Reconstructor(F2, PIXEL, blur=2.0)(traced("blur")[0].noisy(0))
    assert np.isfinite([result.emissivity, result.sigma]).all()
    assert "poor_fit" in result.flags


@pytest.mark.parametrize(
    ("aperture", "optics"),
    [
        (F2, {"surface": Surface(12.3, 300)}),
        (SLIT, {"surface": Surface(12.3, 200, 0.6), "blur": 1.0, "defocus": 2.0}),
    ],
)
def test_a_shock_front_too_thin_for_one_decomposition_is_resolved_on_a_sample(aperture, optics, monkeypatch):
    def front(r, z):
        return np.exp(-(((np.hypot(r, z - 20) - 36) / 1.8) ** 2))

    # A smaller limit keeps the frame small. benchmarks/lenses.py has a front of 1/100 at the real one.
    monkeypatch.setattr(coupled, "UNKNOWNS", (200,))
    truth = trace(front, aperture, (72, 97), 1, peak=5e4, steps=72, **optics)
    result = Reconstructor(aperture, 1, **optics)(truth.noisy(0))
    error, sigma, outside = scores(result, truth.emissivity)
    assert (error < 0.02, sigma < 0.03, outside < 0.12, result.flags) == (True, True, True, ())
    again = Reconstructor(aperture, 1, strength=result.strength, **optics)(truth.noisy(0))
    assert worst(again.emissivity, result.emissivity) < 0.01
    lower = replace(optics["surface"], row=11.3, row_error=1)
    unsure = Reconstructor(aperture, 1, **optics | {"surface": lower})(truth.noisy(0))
    assert scores(unsure, truth.emissivity)[2] < 0.12


def test_nothing_lies_below_the_surface():
    truth, aperture, table, _ = traced("sample")
    result = Reconstructor(aperture, PIXEL, **table)(truth.noisy(2))
    assert result.surface_row == SAMPLE.row
    assert not result.emissivity[:18].any()
    assert not result.projection[:17].any()
    parallel = trace(plume, None, SHAPE, PIXEL, **table)
    expected = parallel.frame[:, 40:] * truth.emissivity.max() / parallel.emissivity.max()
    assert worst(result.projection, expected) < 0.02


@pytest.mark.parametrize(
    ("described", "absorption"),
    [
        ({"blur": 0, "defocus": 0}, 0),
        ({"blur": 1e-9, "defocus": 1e-9}, 1e-9),
        ({"blur": [[1.0]], "blur_error": 1e-9, "defocus_error": 1e-9}, 0),
        ({"surface": Surface(-100, 5.0, 0.5, row_error=1)}, 0),
    ],
)
def test_optics_too_slight_to_matter_change_no_number(described, absorption):
    frame = traced("defocus")[0].noisy(3)
    plain = Reconstructor(F2, PIXEL)(frame)
    slight = Reconstructor(F2, PIXEL, **described)(frame, absorption=np.full(41, absorption))
    np.testing.assert_array_equal(slight.emissivity, plain.emissivity)
    np.testing.assert_array_equal(slight.sigma, plain.sigma)


@pytest.mark.parametrize(("described", "absorption"), [({"blur_error": 0.002}, 0), ({}, 5e-4)])
def test_optics_that_just_matter_change_little(described, absorption):
    frame = trace(plume, F2, SHAPE, PIXEL, peak=2e4).noisy(3)
    plain = Reconstructor(F2, PIXEL)(frame)
    slight = Reconstructor(F2, PIXEL, **described)(frame, absorption=np.full(41, absorption))
    assert np.mean(np.abs(slight.emissivity - plain.emissivity) > 2 * plain.sigma) < 0.05
    assert slight.flags == plain.flags


@pytest.mark.parametrize(
    ("name", "wrong", "error"),
    [
        ("sample", {"surface": Surface(18.3, 8.0)}, {"surface": Surface(18.3, 8.0, row_error=1)}),
        ("sample", {"surface": Surface(17.3, 6.0)}, {"surface": Surface(17.3, 6.0, edge_distance_error=2)}),
        ("blur", {"blur": 0.09}, {"blur_error": 0.03}),
        ("defocus", {"defocus": 0}, {"defocus_error": 0.4}),
    ],
)
def test_a_stated_error_covers_what_it_causes(name, wrong, error):
    truth, aperture, table, _ = traced(name, peak=1e5)
    sure, unsure = (
        Reconstructor(aperture, PIXEL, **(table | wrong | more))(truth.noisy(4)) for more in ({}, error)
    )
    assert scores(sure, truth.emissivity)[1] < scores(unsure, truth.emissivity)[1]
    assert scores(unsure, truth.emissivity)[2] < 0.12


def test_the_solvers_other_options_hold_on_a_sample():
    truth, aperture, table, _ = traced("sample", peak=2000)
    frame, mask = truth.noisy(5), np.zeros(SHAPE, bool)
    free = Reconstructor(aperture, PIXEL, **table)(frame)
    again = Reconstructor(aperture, PIXEL, strength=free.strength, **table)(frame)
    assert worst(again.emissivity, free.emissivity) < 1e-4
    positive = Reconstructor(aperture, PIXEL, nonnegative=True, **table)(frame)
    assert free.emissivity.min() < 0 == positive.emissivity.min()
    assert truth.error(positive.emissivity) < 1.1 * truth.error(free.emissivity)
    mask[30:34, 50:54] = True
    for result in (
        Reconstructor(aperture, PIXEL, **table)(frame, mask=mask),
        Reconstructor(aperture, PIXEL, side="left", **table)(frame),
    ):
        assert truth.error(result.emissivity) < 1.5 * truth.error(free.emissivity)


def test_a_blurred_profile_is_restored():
    y, r = np.arange(-64, 65), np.arange(65)
    frame = gaussian_filter1d(SPHERE.profile(F2, y.size, 64), 3)
    blur = 3 * np.sqrt(8 * np.log(2))
    assert worst(forward_model(F2, SPHERE.emissivity(r), 1, blur=blur), frame) < 1e-3
    assert worst(Reconstructor(F2, 1, blur=blur)(frame).emissivity, SPHERE.emissivity(r)) < 0.003
    assert worst(Reconstructor(F2, 1)(frame).emissivity, SPHERE.emissivity(r)) > 0.03


def test_a_spectrometer_sees_only_the_rays_that_clear_the_sample():
    aperture, height, edge = Rectangular(focal_length=100, half_width=2, half_height=4), 200.0, 10000.0
    _, v, weight = directions(aperture, 400)
    part = weight[v > -height / edge].sum() / weight.sum()
    lines = np.array([1.0, 0.2, 0.5])[:, None]
    frame = lines * part * SPHERE.profile(aperture, 129, 64)
    table = {"rows": "wavelength", "surface": Surface(0, edge), "height": height}
    result = Reconstructor(aperture, 1, **table)(frame)
    assert worst(result.emissivity, lines * SPHERE.emissivity(np.arange(65))) < 0.005


@pytest.mark.parametrize("aperture", [None, SLIT])
def test_each_wavelength_has_its_own_absorption(aperture):
    # With absorption in proportion to emission, a ray carries source * (1 - exp(-optical depth)).
    width, depths = 18, np.array([1e-3, 0.5, 1.5, 3])[:, None]
    shape = np.exp(-((np.arange(65) / width) ** 2))
    absorption = depths * shape / (np.sqrt(np.pi) * width)
    y = np.arange(-64, 65)[:, None] + np.linspace(-0.4, 0.4, 5)
    frame = sum(
        weight * -np.expm1(-depths[..., None] * np.exp(-((y / width) ** 2) / (1 + u**2))).mean(axis=-1)
        for u, _, weight in zip(*directions(aperture), strict=True)
    )
    assert (
        worst(forward_model(aperture, absorption, 1, rows="wavelength", absorption=absorption), frame) < 0.004
    )
    counts, _, gain = noisy(frame, 1e6, np.random.default_rng(6))
    result = Reconstructor(aperture, 1, rows="wavelength")(counts, absorption=absorption)
    assert worst(result.emissivity[1:] / depths[1:], gain * absorption[1:] / depths[1:]) < 0.02
    assert np.mean(np.abs(result.emissivity - gain * absorption) > 2 * result.sigma) < 0.12


@pytest.mark.parametrize(
    ("keywords", "frame", "absorption", "words"),
    [
        ({"method": "recurrence", "surface": SAMPLE}, SHAPE, None, "recurrence"),
        ({"method": "recurrence"}, SHAPE, np.ones(5), "absorption="),
        ({"symmetry": "spherical", "blur": 0.1}, SHAPE, None, "sphere"),
        ({"rows": "wavelength", "surface": SAMPLE}, SHAPE, None, "height="),
        ({"surface": SAMPLE}, SHAPE[1:], None, "height="),
        ({"surface": Surface(200, 5)}, SHAPE, None, "flip"),
        ({"blur": 12.0}, SHAPE, None, "blur=.* unit"),
        ({"aberration": (-269e3, 0, 0)}, SHAPE, None, "aberration=.* unit"),
        ({"aberration": (1, 2)}, SHAPE, None, "aberration"),
        ({"method": "recurrence", "aberration": (-269, 0, 0)}, SHAPE, None, "recurrence"),
        ({}, SHAPE, -np.ones(5), "negative"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keywords, frame, absorption, words):
    with pytest.raises(LibsError, match=words):
        Reconstructor(F2, PIXEL, **keywords)(np.ones(frame), absorption=absorption)

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from support.single_spectra import broadband, counted, h_alpha, h_beta, voigt
from support.spectra import GREEN, INSTRUMENT, areas, thermal

from libs_bluesky.diagnostics import (
    CU_I,
    FE_I,
    H_ALPHA,
    H_BETA,
    Line,
    LineFits,
    Reason,
    boltzmann_temperature,
    diagnose_spectrum,
    fit_lines,
)
from libs_bluesky.diagnostics.voigt import Model, humped_width

USUAL = [*CU_I, H_ALPHA, H_BETA]
RED = np.arange(644, 669, 0.02)


def diagnosed(x, light, instrument, continuum=300.0, lines=USUAL):
    counts = counted(continuum + 2e4 * light / max(light.max(), 1e-30), np.random.default_rng(0))
    return diagnose_spectrum(x, counts, lines, instrument_width=instrument)


def shared(test_data, name, instrument, lines=USUAL, between=(0, 1000)):
    x, y = np.loadtxt(test_data / "spectra" / f"{name}.csv", delimiter=",", skiprows=1).T
    kept = (between[0] < x) & (x < between[1])
    return diagnose_spectrum(x[kept], y[kept], lines, instrument_width=instrument)


@pytest.mark.parametrize("seed", range(8))
def test_a_broadband_spectrum_gives_the_truth_or_nothing(seed):
    x, counts, instrument, temperature, density = broadband(seed, strangers=20)
    found = diagnose_spectrum(x, counts, USUAL, instrument_width=instrument)
    assert found.temperature.value == pytest.approx(temperature, rel=0.05, nan_ok=True)
    assert found.density.value == pytest.approx(density, rel=0.15, nan_ok=True)
    assert not (found.fits.area < 0).any()
    crop = (x > 645) & (x < 668)
    alone = fit_lines(x[crop], counts[crop], [H_ALPHA], instrument_width=instrument)
    if alone.seen[0]:
        assert found.fits.width[-1] == pytest.approx(alone.width[0], rel=0.05)


def test_a_far_part_of_the_spectrum_changes_nothing():
    x, counts, instrument, *_ = broadband(2, strangers=20)
    spoilt = np.where((x > 600) & (x < 625), counts * np.random.default_rng(0).uniform(0, 50, len(x)), counts)
    clean, other = (fit_lines(x, y, [*CU_I, H_ALPHA], instrument_width=instrument) for y in (counts, spoilt))
    for name in ("area", "area_sigma", "width"):
        np.testing.assert_allclose(
            getattr(other, name)[clean.seen], getattr(clean, name)[clean.seen], rtol=1e-3
        )


@pytest.mark.parametrize(("center", "width"), [(495, 12), (486, 20), (478, 6)])
def test_a_hump_in_the_continuum_is_no_h_beta(center, width):
    x = np.arange(430, 560, 0.14)
    found = diagnosed(x, 0 * x, 0.3, continuum=4000 + 3000 * np.exp(-0.5 * ((x - center) / width) ** 2))
    assert np.isnan(found.density.value)
    assert not found.fits.seen.any()


def test_a_stranger_at_h_betas_place_needs_h_alpha():
    x = np.arange(470, 680, 0.05)
    stranger = voigt(x, 486.1, 0.2, 0.15)
    assert np.isnan(diagnosed(x, stranger, 0.15).density.value)
    found = diagnosed(x, stranger + 3 * h_alpha(x, 1e17, 0.15), 0.15)
    assert (found.density.value, found.flags) == (pytest.approx(1e17, rel=0.03), ("densities_disagree",))


def test_strangers_at_two_lines_places_give_no_temperature():
    light = voigt(GREEN, 510.6, 0.1, INSTRUMENT) + voigt(GREEN, 529.2, 0.1, INSTRUMENT) / 10
    assert diagnosed(GREEN, light, INSTRUMENT).temperature.reason is Reason.LINES_MISSING


def test_a_hidden_blend_is_dropped_from_a_plot_of_many():
    values = areas(CU_I, 1e4) * np.where(np.arange(8) == 6, 4, 1)
    found = boltzmann_temperature(LineFits.from_areas(CU_I, values, 0.01 * values))
    assert (found.value, found.crooked) == (pytest.approx(1e4), True)


def test_a_detectors_edge_is_not_crossed():
    fits = fit_lines(
        GREEN, thermal(GREEN, 1e4) + 400 * (GREEN > 511.6), CU_I, sigma=3.0, instrument_width=INSTRUMENT
    )
    assert fits.area[0] == pytest.approx(areas(CU_I, 1e4)[1], rel=0.01)


@pytest.mark.parametrize(("density", "dip", "blue"), [(1e16, 0.19, 1), (5e16, 0.35, 1.1), (2e17, 0.1, 1.05)])
def test_h_betas_dip(density, dip, blue):
    x = np.arange(465, 507, 0.05)
    found = diagnosed(x, h_beta(x, density, 0.2, dip, blue), 0.2)
    assert (found.density.value, found.flags) == (pytest.approx(density, rel=0.05), ())
    assert found.density.sigma_atomic == pytest.approx(0.15 * found.density.value)


@pytest.mark.parametrize("apart", [0.0, 0.3, 0.9])
def test_the_width_of_two_humps(apart):
    x = np.linspace(-5, 5, 100_001)
    humps = 1 / (0.25 + (x - apart) ** 2) + 1 / (0.25 + (x + apart) ** 2)
    assert humped_width(1.0, apart**2) == pytest.approx(np.ptp(x[humps > humps.max() / 2]), abs=3e-4)


def test_the_derivatives_of_two_humps_match_differences():
    model = Model(
        np.linspace(480, 492, 200), np.array([486.1]), np.eye(1), np.array([0]), 0.0, terms=3, humped=0
    )
    parameters = np.array([[3, 0.5, 0.1, 0.2, 1.0, 0.1, 0.3, 0.4]])

    def spectrum(at):
        return at[0, model.linear] @ model.jacobian(at)[0, model.linear]

    differences = [
        (spectrum(parameters + step) - spectrum(parameters - step)) / 2e-3 for step in 1e-3 * np.eye(8)
    ]
    np.testing.assert_allclose(model.jacobian(parameters)[0], differences, atol=2e-3)


@pytest.mark.parametrize(
    ("density", "offset", "width", "share"),
    [(1e17, 0.8, 0.6, 0.2), (1e17, -0.4, 0.1, 0.1), (1e16, -0.178, 0.23, 0.5), (2e16, -0.178, 0.37, 0.5)],
)
def test_a_blend_on_h_alpha_is_fitted_and_flagged(density, offset, width, share):
    found = diagnosed(
        RED, h_alpha(RED, density, 0.06) + share * voigt(RED, 656.282 + offset, width, 0.06), 0.06
    )
    assert (found.density.value, found.flags) == (pytest.approx(density, rel=0.07), ("poor_line_fit",))


@pytest.mark.parametrize("power", [1.75, 2.3])
@pytest.mark.parametrize("density", [3e16, 1e17])
def test_an_h_alpha_that_is_not_quite_a_voigt_profile_stays_unflagged(density, power):
    shape = 1 / (1 + np.abs((RED - 656.282) / (0.549 * (density / 1e17) ** 0.67965)) ** power)
    found = diagnosed(RED, gaussian_filter1d(shape, 0.05 / 2.355 / 0.02), 0.05)
    assert (found.density.value, found.flags) == (pytest.approx(density, rel=0.06), ())
    assert found.density.sigma_atomic == pytest.approx(0.3 * found.density.value)


@pytest.mark.parametrize("seed", range(3))
def test_the_model_holds_just_the_lines_that_are_there(seed):
    rng = np.random.default_rng(seed)
    places = 515.324 + rng.uniform(0.55, 1.0, seed) * [1, -1][:seed]
    light = sum(voigt(GREEN, at, 0.1, INSTRUMENT) / 4 for at in places) + voigt(
        GREEN, 515.324, 0.1, INSTRUMENT
    )
    (stretch,) = diagnosed(GREEN, light, INSTRUMENT, lines=CU_I[2:3]).fits.stretches
    np.testing.assert_allclose(np.sort(stretch.peaks.centers[1:]), np.sort(places), atol=0.01)
    assert stretch.terms == 2


def test_a_line_on_its_bound_is_no_result():
    found = diagnosed(RED, h_alpha(RED - 1.2, 3e16, 0.1), 0.1, lines=[H_ALPHA])
    assert np.isnan(found.density.value)


def test_lines_from_one_level_are_parted_by_their_strengths_when_unresolved():
    fits = fit_lines(GREEN, thermal(GREEN, 1e4, lorentzian=0.9), CU_I, sigma=5.0, instrument_width=INSTRUMENT)
    np.testing.assert_allclose(fits.area[:4], areas(CU_I[1:5], 1e4), rtol=0.02)
    assert fits.seen[:4].all()


def test_unresolved_is_told_from_weak():
    lines = [replace(CU_I[1], wavelength=520.0), Line(520.01, 6e7, 4, 6.2), Line(520.02, 1e7, 8, 7.7)]
    light = voigt(GREEN, 520.01, 0.1, INSTRUMENT)
    assert diagnosed(GREEN, light, INSTRUMENT, lines=lines).temperature.reason is Reason.UNRESOLVED
    assert diagnosed(GREEN, 0 * light, INSTRUMENT, lines=lines).temperature.reason is Reason.WEAK_SIGNAL


@pytest.mark.parametrize(("instrument", "lines"), [(0.2, CU_I), (0.3, USUAL), (0.4, CU_I)])
def test_the_broadband_copper_file(test_data, instrument, lines):
    found = shared(test_data, "broadband_copper", instrument, lines)
    assert (found.temperature.value, found.flags) == (pytest.approx(1e4, rel=0.015), ())
    assert not (found.fits.area < 0).any()


@pytest.mark.parametrize(
    ("name", "instrument", "density"),
    [
        ("broadband_copper", 0.3, 3e17),
        ("broadband_iron", 0.3, 3e17),
        ("h_beta_dip", 0.25, 1e16),
        ("h_alpha_blend", 0.1, 1e17),
    ],
)
def test_the_densities_of_misleading_files(test_data, name, instrument, density):
    assert shared(test_data, name, instrument, [H_ALPHA, H_BETA]).density.value == pytest.approx(
        density, rel=0.05
    )


def test_the_broadband_iron_file(test_data):
    found = shared(test_data, "broadband_iron", 0.3, FE_I).temperature
    assert found.reason is Reason.UNRESOLVED or found.value == pytest.approx(9000, rel=0.05)


def test_h_alpha_on_top_of_a_hump_is_found_as_in_its_crop():
    x, counts, instrument, _, density = broadband(32, strangers=0)
    found = diagnose_spectrum(x, counts, [H_ALPHA], instrument_width=instrument).density
    assert found.value == pytest.approx(density, abs=3 * found.sigma)


@pytest.mark.parametrize("seed", range(3))
def test_carbon_beside_h_alpha_is_fitted_with_it(seed):
    rng = np.random.default_rng(seed)
    instrument, density, share = rng.uniform([0.3, 5e16, 0.2], [0.7, 2e17, 1.0])
    x = np.arange(630, 682, instrument / 3)
    carbon = 2 * voigt(x, 657.805, 0.15, instrument) + voigt(x, 658.288, 0.15, instrument)
    found = diagnosed(x, h_alpha(x, density, instrument) + share * carbon / 3, instrument)
    assert found.density.value == pytest.approx(density, rel=0.07)


def test_argon_on_h_beta_is_fitted_with_it():
    x = np.arange(465, 507, 0.07)
    argon = voigt(x, 484.781, 0.05, 0.2) + 2 * voigt(x, 487.986, 0.05, 0.2) + 4 * voigt(x, 487.626, 0.7, 0.2)
    assert diagnosed(x, h_beta(x, 6e16, 0.2) + argon / 30, 0.2).density.value == pytest.approx(6e16, rel=0.07)


@pytest.mark.parametrize("depth", [3, 10])
def test_a_thick_h_alpha_does_not_overrule_h_beta(depth):
    x = np.arange(460, 690, 0.1)
    alpha, beta = h_alpha(x, 1e17, 0.25), h_beta(x, 1e17, 0.25)
    found = diagnosed(x, -np.expm1(-depth * alpha / alpha.max()) + 0.3 * beta / beta.max(), 0.25)
    assert found.density.value == pytest.approx(1e17, rel=0.05)
    assert "densities_disagree" in found.flags


@pytest.mark.parametrize(("offset", "words"), [(-1.7, "1.70 nm too low"), (2.5, "2.50 nm too high")])
def test_an_axis_that_is_off_is_named_and_the_hint_works(offset, words):
    for x, light, name in (
        (RED, h_alpha(RED - offset, 1e17, INSTRUMENT), "density"),
        (GREEN, thermal(GREEN - offset, 1e4), "temperature"),
    ):
        found = diagnosed(x, light, INSTRUMENT)
        assert getattr(found, name).reason is Reason.AXIS_OFF
        assert words in found.notes[-1]
        tolerance = float(found.notes[-1].split()[-1].removesuffix("nm."))
        again = diagnose_spectrum(x, light, USUAL, instrument_width=INSTRUMENT, tolerance=tolerance)
        assert getattr(again, name).reason is Reason.NONE


@pytest.mark.parametrize("instrument", [0.5, 1.5])
def test_copper_is_missing_from_a_mercury_lamp(instrument):
    x = np.arange(400, 700, 0.15)
    light = sum(voigt(x, at, 0.02, instrument) for at in (404.66, 435.83, 546.07, 576.96, 579.07))
    assert diagnosed(x, light, instrument).temperature.reason in (Reason.LINES_MISSING, Reason.WEAK_SIGNAL)


def test_a_forest_of_bright_lines_is_not_called_weak():
    x, rng = np.arange(370, 392, 0.05), np.random.default_rng(0)
    light = sum(rng.exponential() * voigt(x, at, 0.05, 0.25) for at in rng.uniform(370, 392, 150))
    assert diagnosed(x, light, 0.25, lines=FE_I).temperature.reason is not Reason.WEAK_SIGNAL

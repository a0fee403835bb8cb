import doctest

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.spectra import GREEN, INSTRUMENT, RED, areas, h_alpha, noisy, profile, thermal

from libs_bluesky.diagnostics import (
    CU_I,
    H_ALPHA,
    Line,
    Response,
    boltzmann,
    fit_lines,
    fitting,
    stark,
    verdict,
)
from libs_bluesky.diagnostics.voigt import Model
from libs_bluesky.errors import InputError

IN_GREEN = CU_I[1:6]


@pytest.mark.parametrize("module", [fitting, boltzmann, stark, verdict])
def test_the_examples_run(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted > outcome.failed == 0


@pytest.mark.parametrize("instrument", [INSTRUMENT, None, 0.17])
def test_areas_are_freed_of_continuum_and_blends(instrument):
    fits = fit_lines(GREEN, thermal(GREEN, 1e4, continuum=900), CU_I, instrument_width=instrument)
    assert fits.lines == IN_GREEN
    np.testing.assert_allclose(fits.area, areas(IN_GREEN, 1e4), rtol=0.01)
    assert not fits.poor.any()


@given(
    width=st.floats(0.05, 3.0),
    gaussian=st.floats(0.15, 0.6),
    shift=st.floats(-0.25, 0.25),
    decade=st.integers(-20, 20),
    order=st.sampled_from([1, -1]),
)
def test_any_voigt_line_is_recovered(width, gaussian, shift, decade, order):
    spectrum = (3 + 7 * profile(RED, 656 + shift, width, gaussian)) * 10.0**decade
    fits = fit_lines(RED[::order], spectrum[::order], [Line(656, stark_width=0.1)], instrument_width=gaussian)
    np.testing.assert_allclose([fits.area[0] / 10.0**decade, fits.width[0]], [7, width], rtol=0.01)
    assert fits.center[0] == pytest.approx(656 + shift, abs=0.005)


def test_the_derivatives_match_differences():
    model = Model(
        np.linspace(519, 525, 200), np.array([521.8, 522.0, 523.5]), np.eye(3), np.array([0, 0, 1]), 0.05
    )
    parameters = np.array([[3, 1, 2, 0.5, 0.1, 0.1, 0.3, 0.02, -0.03, 0.2]])

    def spectrum(at):
        return at[0, model.linear] @ model.jacobian(at)[0, model.linear]

    steps = 1e-4 * np.eye(model.size)
    differences = [(spectrum(parameters + step) - spectrum(parameters - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(model.jacobian(parameters)[0], differences, atol=5e-3, rtol=1e-3)


def test_spectra_of_very_different_widths_are_fitted_together():
    densities = np.geomspace(5e15, 5e17, 7)
    stack = np.column_stack([h_alpha(RED, density) for density in densities])
    fits = fit_lines(RED, stack, [H_ALPHA], sigma=0.1, instrument_width=INSTRUMENT)
    np.testing.assert_allclose(fits.width[0], 1.098 * (densities / 1e17) ** 0.67965, rtol=0.01)


@pytest.mark.parametrize("blur", [0.0, 0.7, 1.5])
def test_the_errors_of_areas_cover_the_truth(blur):
    draws, sigma = noisy(thermal(GREEN, 1e4), 300, blur=blur)
    fits = fit_lines(GREEN, draws, CU_I, sigma=sigma, instrument_width=INSTRUMENT)
    pulls = (fits.area - areas(IN_GREEN, 1e4)[:, None]) / fits.area_sigma
    np.testing.assert_allclose(np.sqrt(np.mean(pulls**2, axis=1)), 0.95, atol=0.25)


def test_understated_noise_is_made_good():
    draws, sigma = noisy(thermal(GREEN, 1e4), 100)
    told, misled = (
        fit_lines(GREEN, draws, CU_I, sigma=s, instrument_width=INSTRUMENT) for s in (sigma, sigma / 3)
    )
    assert np.median(misled.area_sigma / told.area_sigma) == pytest.approx(1, abs=0.15)


def test_missing_pixels_and_spectra_are_left_out():
    stack = np.column_stack([thermal(GREEN, 1e4)] * 3)
    stack[::9, 0], stack[:, 1], stack[57, 2] = np.nan, np.nan, np.inf
    fits = fit_lines(GREEN, stack, CU_I, sigma=1.0, instrument_width=INSTRUMENT)
    np.testing.assert_allclose(fits.area[:, [0, 2]].T, [areas(IN_GREEN, 1e4)] * 2, rtol=0.01)
    assert np.isnan(fits.area[:, 1]).all()


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_a_featureless_spectrum_shows_no_line(value):
    assert not fit_lines(GREEN, np.full(GREEN.shape, value), CU_I).seen.any()


@pytest.mark.parametrize("sigma", [3.0, None])
def test_an_unlisted_neighbour_is_noticed_and_a_listed_one_removed(sigma):
    spectrum = thermal(GREEN, 1e4) + 200 * profile(GREEN, 510.95, 0.1)
    spectrum += np.random.default_rng(0).normal(0, 3, GREEN.size)
    assert fit_lines(GREEN, spectrum, CU_I, sigma=sigma, instrument_width=INSTRUMENT).poor[0]
    fits = fit_lines(GREEN, spectrum, [*CU_I, Line(510.95)], sigma=sigma, instrument_width=INSTRUMENT)
    assert not fits.poor.any()
    np.testing.assert_allclose(fits.area[:2], [areas(CU_I, 1e4)[1], 200], rtol=0.02)


@pytest.mark.parametrize("removed", [False, True])
def test_a_line_without_its_top_is_fitted_by_its_flanks(removed):
    spectrum = np.where(np.abs(RED - 656.3) < 0.7, np.nan, h_alpha(RED, 3e17))
    kept = np.isfinite(spectrum) | (not removed)
    fits = fit_lines(RED[kept], spectrum[kept], [H_ALPHA], sigma=1.0, instrument_width=INSTRUMENT)
    assert fits.width[0] == pytest.approx(1.098 * 3**0.67965, rel=0.01)


def test_a_line_cut_by_the_edge_has_no_value():
    x = GREEN + 3.95
    fits = fit_lines(x, thermal(x, 1e4), CU_I, sigma=1.0, instrument_width=INSTRUMENT)
    assert np.isnan(fits.area).tolist() == [True, False, False, False, False]


def test_a_large_calibration_offset_needs_its_tolerance():
    spectrum = thermal(GREEN - 0.9, 1e4)
    keywords = {"sigma": 5.0, "instrument_width": INSTRUMENT}
    assert not fit_lines(GREEN, spectrum, CU_I, **keywords).seen.any()
    fits = fit_lines(GREEN, spectrum, CU_I, tolerance=1.2, **keywords)
    np.testing.assert_allclose(fits.area, areas(IN_GREEN, 1e4), rtol=0.01)


@pytest.mark.parametrize("per", ["photon", "energy"])
def test_the_response_is_divided_out(per):
    def per_photon(x):
        return 1 + (x - 500) / 20

    knots = np.linspace(540, 500, 41)
    response = Response(knots, per_photon(knots) * (knots if per == "energy" else 1), per)
    fits = fit_lines(GREEN, thermal(GREEN, 1e4) * per_photon(GREEN), CU_I, response=response)
    np.testing.assert_allclose(
        fits.area / fits.area[0], areas(IN_GREEN, 1e4) / areas(CU_I, 1e4)[1], rtol=0.005
    )


def test_a_response_is_never_extrapolated():
    fits = fit_lines(GREEN, thermal(GREEN, 1e4), CU_I, response=Response((500, 525), (1, 1)))
    assert fits.lines == IN_GREEN[:-1]


def test_of_a_long_list_the_brightest_are_fitted():
    faint = [Line(507 + 0.05 * step, 10.0, 2, 7.0) for step in range(500)]
    assert fit_lines(GREEN, thermal(GREEN, 1e4), [*faint, *CU_I]).lines == IN_GREEN


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fit_lines(GREEN, np.ones((5, 384)), CU_I), "a wavelength for each pixel"),
        (lambda: fit_lines(GREEN * np.nan, GREEN, CU_I), "finite"),
        (lambda: fit_lines(GREEN, GREEN, CU_I, sigma=[1, 2]), "sigma has shape"),
        (lambda: fit_lines(GREEN, GREEN, CU_I, sigma=-1), "negative"),
        (lambda: fit_lines(GREEN, GREEN, CU_I, instrument_width=-1), "instrument width"),
        (lambda: Line(510.5, 2e6), "all of"),
        (lambda: Line(510.5, 2e6, 4, 1.389), "upper level"),
        (lambda: Line(510.5, 2e6, 4, 30783.7), "energy must be"),
        (lambda: Response((500, 510, 505), (1, 1, 1)), "turn back"),
        (lambda: Response((500, 510), (0, 0)), "nowhere above zero"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()

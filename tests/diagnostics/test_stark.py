from dataclasses import replace

import numpy as np
import pytest
from support.spectra import GREEN, INSTRUMENT, RED, h_alpha, noisy, profile

from libs_bluesky.diagnostics import (
    CU_I,
    H_ALPHA,
    H_BETA,
    Line,
    Reason,
    fit_lines,
    mcwhirter_density,
    stark_density,
)
from libs_bluesky.diagnostics.radial import noise_correlation, pool_radii

COPPER = Line(515.324, stark_width=0.19)


def fitted(x, spectrum, line, sigma=None):
    return fit_lines(x, spectrum, [line], sigma=sigma, instrument_width=INSTRUMENT)


def test_h_alpha_in_a_real_boron_spectrum(test_data):
    wavelengths, counts = np.loadtxt(test_data / "samples/sif_parser/boron_0.asc").T
    fits = fit_lines(wavelengths, counts, [H_ALPHA])
    density = stark_density(fits)
    assert density.width == pytest.approx(2.47, rel=0.05)
    assert density.value == pytest.approx(3.3e17, rel=0.05)
    assert not fits.poor.any()


@pytest.mark.parametrize(
    ("line", "width", "density"),
    [
        (H_ALPHA, 1.098, 1e17),
        (H_ALPHA, 0.22959, 1e16),
        (replace(H_ALPHA, stark_width=0.549), 1.098, 2.7728e17),
        (H_BETA, 1.0002, 1e16),
        (H_BETA, 4.8, 1e17),
        (COPPER, 0.38, 2e17),
    ],
)
def test_widths_give_densities_once_the_instrument_is_removed(line, width, density):
    x = line.wavelength + np.linspace(-13, 14, 384)
    found = stark_density(fitted(x, 3 + 50 * profile(x, line.wavelength, width), line))
    assert (found.value, found.width) == pytest.approx((density, width), rel=0.003)
    assert (found.line, found.reason) == (line, Reason.NONE)


@pytest.mark.parametrize(("blur", "stated"), [(0, True), (1.0, True), (2.0, True), (0, False), (1.0, False)])
def test_the_error_covers_the_truth(blur, stated):
    draws, sigma = noisy(h_alpha(RED, 1e17), 300, blur=blur)
    found = stark_density(fitted(RED, draws, H_ALPHA, sigma if stated else None))
    pulls = (found.value - 1e17) / found.sigma
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.17)


@pytest.mark.parametrize(
    ("x", "clean", "reason"),
    [
        (RED, np.full(RED.shape, 50.0), Reason.WEAK_SIGNAL),
        (RED, h_alpha(RED, 1e13), Reason.UNRESOLVED),
        (RED + 12.5, h_alpha(RED + 12.5, 1e17), Reason.NO_FIT),
        (GREEN, np.full(RED.shape, 50.0), Reason.NO_LINES),
    ],
)
def test_no_number_without_evidence(x, clean, reason):
    draws, sigma = noisy(clean, 40)
    found = stark_density(fitted(x, draws, H_ALPHA, sigma))
    assert np.isnan([found.value, found.sigma, found.width]).all()
    assert (found.reason == reason).all()


@pytest.mark.parametrize(("width", "disagree"), [(0.19, False), (0.6, True)])
def test_lines_combine_or_disagree(width, disagree):
    hydrogen = fitted(RED, h_alpha(RED, 1e17), H_ALPHA, 5.0)
    copper = fitted(GREEN, 900 * profile(GREEN, 515.324, width), COPPER, 5.0)
    both = stark_density(hydrogen, copper)
    assert both.disagree is disagree
    assert (both.sigma > stark_density(hydrogen).sigma) is disagree


def test_mcwhirter_uses_coppers_resonance_gap():
    assert mcwhirter_density(1e4, CU_I) == pytest.approx(1.6e12 * 100 * 3.785898**3)


def test_pooling_steadies_the_axis_and_stays_honest():
    r = np.arange(30)
    truth = 1e4 * (0.7 + 0.3 * np.exp(-2 * (r / 30) ** 2))
    sigma = truth * np.maximum(0.06 / (1 + r / 2), 0.008)
    draws = truth + sigma * np.random.default_rng(0).normal(size=(200, 30))
    pooled, errors = np.transpose([pool_radii(draw, sigma, np.eye(30), 0.01) for draw in draws], (1, 0, 2))
    assert np.std(pooled[:, 0] / truth[0]) < 0.015
    assert np.mean(np.abs(pooled - truth) < 2 * errors) > 0.93
    np.testing.assert_allclose(pooled[:, 15:], draws[:, 15:])


def test_pooling_spares_a_core_that_the_data_show():
    profile = np.where(np.arange(30) < 3, 1.3e4, 1e4)
    profile[20] = np.nan
    pooled, _ = pool_radii(profile, 0.02 * profile, np.eye(30), 0.01)
    np.testing.assert_allclose(pooled[:2], 1.3e4, rtol=0.06)
    assert np.isnan(pooled[20])


def test_the_noise_shared_by_radii_is_measured():
    white = np.random.default_rng(0).normal(size=(400, 9))
    correlation = noise_correlation(white[:, 1:] + white[:, :-1], np.ones((400, 8)))
    assert np.diagonal(correlation, 1).mean() == pytest.approx(0.5, abs=0.1)
    assert np.diagonal(correlation, 3).mean() == pytest.approx(0, abs=0.1)

"""Noise that was made with known numbers gives them back."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from libs_bluesky.numerics.arrays import block_centers, block_means
from libs_bluesky.numerics.noise import Correlation, fit_correlation, fit_variance_law, robust_sigma


@pytest.mark.parametrize(("lag", "quantile"), [(1, 0.5), (3, 0.25)])
def test_sigma_is_found_despite_signal_spikes_and_gaps(lag, quantile):
    values = np.random.default_rng(0).normal(1000 * np.sin(np.arange(8000) / 500), 3)
    values[::400], values[100:900], values[2000:3000] = 1e5, np.nan, 0
    assert robust_sigma(values, lag, quantile) == pytest.approx(3, rel=0.06)
    assert robust_sigma(np.zeros(9)) == 0


def test_each_row_gets_its_own_variance_law():
    signal = np.tile(1000 * np.linspace(0, 1, 20000) ** 4, (3, 1))
    dark, per_count = np.array([[25, 25, 100]]).T, np.array([[2, 0, 0.5]]).T
    squares = np.random.default_rng(0).normal(0, np.sqrt(dark + per_count * signal)) ** 2
    squares[:, ::4000] = 1e8
    law = fit_variance_law(signal, squares, clip=4)
    assert law.dark == pytest.approx(dark, rel=0.06)
    assert law.per_count == pytest.approx(per_count, rel=0.08, abs=0.003)


def test_the_variance_law_allows_for_what_a_fit_absorbed():
    squares, freedom = np.array([2.0, 2, 1, np.nan]), np.array([1, 1, 0.5, 0])
    assert fit_variance_law(np.zeros(4), squares, freedom)(np.zeros(1)) == pytest.approx(2)


def test_the_correlation_of_blurred_and_white_noise():
    white, other = np.random.default_rng(0).normal(size=(2, 60, 200))
    assert fit_correlation(white, white.size) == Correlation()
    blurred = gaussian_filter1d(other, 1.2)
    mixed = 2 * blurred / blurred.std() + white
    found = fit_correlation(mixed, mixed.size)
    assert (found.width, found.share) == pytest.approx((1.2, 0.8), rel=0.1)
    measured = np.mean(mixed[:, 1:] * mixed[:, :-1]) / mixed.var()
    assert found.kernel[found.kernel.size // 2 + 1] == pytest.approx(measured, abs=0.05)


@pytest.mark.parametrize("size", [(1, 1), (3, 4), (7, 5), (20, 30)])
def test_the_block_means_of_a_plane_are_its_values_at_their_centers(size):
    rows, columns = np.indices((14, 23))
    expected = 100 * block_centers(14, size[0])[:, None] + block_centers(23, size[1])
    assert block_means(100 * rows + columns, *size) == pytest.approx(expected)

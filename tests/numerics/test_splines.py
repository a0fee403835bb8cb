import numpy as np
from scipy.interpolate import BSpline

from libs_bluesky.numerics.arrays import even_splines, splines

PLACES = np.append(np.random.default_rng(0).uniform(0, 7, 50), [0, 3, 7])


def test_splines_agree_with_scipy():
    expected = BSpline.design_matrix(PLACES, np.arange(-3.0, 11), 3).toarray()
    np.testing.assert_allclose(splines(PLACES, 10).toarray(), expected, atol=1e-14)


def test_even_splines_hold_an_even_parabola_and_vanish_beyond_their_reach():
    np.testing.assert_allclose(even_splines(PLACES, 9) @ (np.arange(9) ** 2 - 1 / 3), PLACES**2, atol=1e-12)
    assert not even_splines([10, 10.5, 300], 9).toarray().any()

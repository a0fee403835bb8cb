"""Apertures that hardly differ share operators, whatever the order of the frames."""

import numpy as np
import pytest
from support.ray_truth import HOLLOW, noisy, worst

from libs_bluesky import Circular, Hyperbolic, Polygon, Reconstructor
from libs_bluesky.tomography.operators.cache import operators
from libs_bluesky.tomography.operators.planes import WaveImages

APERTURES = {
    "iris": lambda off: Circular(focal_length=100, radius=50 + off, offset=(-off, 0)),
    "blades": lambda off: Hyperbolic(focal_length=100, half_width=31.07 + off, half_height=2 - off),
    "mask": lambda off: Polygon(focal_length=100, vertices=[(-20 + off, -10), (25, off - 5), (0, 25)]),
}


@pytest.mark.parametrize("name", APERTURES)
def test_a_flickering_readback_builds_nothing_and_order_does_not_matter(name):
    apertures = [APERTURES[name](off) for off in (-1e-3, 4e-4, 1e-3)]
    frame = noisy(HOLLOW.scaled(0.5).frame(apertures[0], 80, 65, 32.2), 2e4, np.random.default_rng(0))[0]
    results = []
    for order in (apertures, apertures[::-1]):
        operators.clear()
        Reconstructor(order[0], 1)(frame)
        built = len(operators)
        results.append({aperture: Reconstructor(aperture, 1)(frame).emissivity for aperture in order})
        assert len(operators) == built
    for aperture in apertures:
        np.testing.assert_array_equal(results[0][aperture], results[1][aperture])


def test_the_aperture_furthest_from_the_grid_is_still_exact():
    aperture = Circular(focal_length=100, radius=50.0124)
    result = Reconstructor(aperture, 1)(HOLLOW.frame(aperture, 160, 129, 64))
    assert worst(result.emissivity, HOLLOW.on_grid(160, 129)) < 2e-4


def test_a_growing_plume_shares_one_operator_whichever_frame_comes_first():
    aperture, shape = Circular.from_f_number(1), (384, 385)
    plumes = [HOLLOW.scaled(scale) for scale in (0.8, 1.6)]
    frames = [
        noisy(plume.frame(aperture, *shape, 192.2), 2e4, np.random.default_rng(0))[0] for plume in plumes
    ]
    results = []
    for order in ((0, 1), (1, 0)):
        operators.clear()
        results.append({index: Reconstructor(aperture, 1)(frames[index]).emissivity for index in order})
        assert sum(isinstance(each, WaveImages) for each in operators.values()) == 1
    for index, plume in enumerate(plumes):
        found, truth = results[0][index], plume.on_grid(*shape)
        np.testing.assert_array_equal(found, results[1][index])
        assert worst(found * truth.sum() / found.sum(), truth) < 0.04

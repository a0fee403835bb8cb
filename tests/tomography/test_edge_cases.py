import numpy as np
import pytest
from support.ray_truth import HOLLOW, SPHERE, Plume, noisy, worst

from libs_bluesky import Circular, Reconstructor, Rectangular
from libs_bluesky.tomography.solvers import separable

DISC = Circular(focal_length=100, radius=50)


def test_detail_beyond_a_tall_apertures_limit_is_flagged(monkeypatch):
    plume = Plume((*HOLLOW.terms, (3, 2, 2, 0)))
    counts, variance, _ = noisy(plume.frame(DISC, 160, 129, 64), 50000, np.random.default_rng(0))
    assert not Reconstructor(DISC, 1)(counts, variance).flags
    monkeypatch.setattr(separable, "MAX_WIDE_KNOTS", 8)
    assert "resolution_limited" in Reconstructor(DISC, 1)(counts, variance).flags


def test_an_axis_found_beside_the_edge_is_flagged():
    result = Reconstructor(None, 1)(Plume(((1, 6, 6, 0),)).profile(None, 200, 8.2))
    assert result.center == pytest.approx(8.2, abs=0.05)
    assert "axis_near_edge" in result.flags


@pytest.mark.parametrize("rows", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("method", ["joint", "recurrence"])
def test_a_strip_of_a_few_rows(rows, method):
    strip, truth = SPHERE.frame(DISC, rows, 129, 64.3), SPHERE.emissivity(np.arange(65))
    assert worst(Reconstructor(DISC, 1, symmetry="spherical", method=method)(strip).emissivity, truth) <= 0.01
    cylinder = np.tile(SPHERE.profile(None, 129, 64.3), (rows, 1))
    result = Reconstructor(None, 1, method=method)(cylinder)
    assert result.emissivity.shape == (rows, 65)
    assert worst(result.emissivity, truth) <= 0.01
    assert not result.flags


def test_the_acceptance_cone_sets_the_blur_of_a_wider_opening():
    clipped = Rectangular(focal_length=100, half_width=90, half_height=70, acceptance_f_number=1)
    result = Reconstructor(clipped, 1)(HOLLOW.frame(DISC, 160, 129, 64))
    assert worst(result.emissivity, HOLLOW.on_grid(160, 129)) <= 1e-3
    sphere = Reconstructor(clipped, 1, symmetry="spherical")(SPHERE.frame(DISC, 120, 129, 64))
    assert worst(sphere.emissivity, SPHERE.emissivity(np.arange(65))) <= 1e-3


@pytest.mark.parametrize(
    "dtype", [np.uint8, np.int16, np.uint16, ">u2", np.int32, np.uint32, np.int64, np.float16]
)
@pytest.mark.parametrize("method", ["joint", "recurrence"])
def test_every_pixel_type_and_layout_gives_the_same(dtype, method):
    clean = HOLLOW.frame(None, 160, 129, 63.7)
    counts = np.random.default_rng(0).poisson(clean / clean.max() * 180)
    reconstruct = Reconstructor(None, 1, method=method)
    expected, result = reconstruct(counts.astype(float)), reconstruct(np.asfortranarray(counts.astype(dtype)))
    assert worst(result.emissivity, expected.emissivity) <= 1e-3
    assert worst(result.sigma, expected.sigma) <= 1e-2
    assert not result.flags

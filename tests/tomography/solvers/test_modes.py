"""What every implementation of `Modes` promises, against the simulator's rays and against each other."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.ray_truth import worst

from libs_bluesky import Circular, Reconstructor, Rectangular, Surface
from libs_bluesky.numerics.noise import Correlation
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography.operators.basis import Basis, at_pixels
from libs_bluesky.tomography.operators.coupled import Grid, _products, coupled_gsvd, coupled_images
from libs_bluesky.tomography.operators.gsvd import row_gsvd, wide_gsvd
from libs_bluesky.tomography.operators.planes import spline_images
from libs_bluesky.tomography.optics import Optics, Sample
from libs_bluesky.tomography.optics.blur import Blur
from libs_bluesky.tomography.solvers.coupled import CoupledModes
from libs_bluesky.tomography.solvers.problem import Problem
from libs_bluesky.tomography.solvers.separable import SeparableModes, Spectrum
from libs_bluesky.tomography.solvers.tikhonov import Fit

ROWS, RADIUS, NOISE = 64, 32, 10.0
DISC, SLIT = Circular.from_f_number(1.5), Rectangular(focal_length=100, half_width=40, half_height=0.5)
SOFT = {"blur": 2.5, "defocus": 4.0}
CASES = {
    "slit": (SLIT, {}),
    "wide": (DISC, {}),
    "soft": (DISC, SOFT),
    "soft, coupled": (DISC, SOFT),
    "sample, coupled": (DISC, {"surface": Surface(25.3, 150, 0.4), **SOFT}),
}


def plume(r, z):
    return np.exp(-(r**2 + (z - 32) ** 2) / 100) - 0.6 * np.exp(-(r**2 + (z - 34) ** 2) / 35)


@cache
def case(name):
    """Return the modes of a frame without noise that is said to have some, and its true emissivity."""
    aperture, described = CASES[name]
    truth = trace(plume, aperture, (ROWS, 2 * RADIUS + 1), 1, **described)
    values = (truth.frame[:, RADIUS:] * 1e3 / aperture.throughput).astype(np.float32)
    row = described["surface"].row if "surface" in described else -np.inf
    settings = Reconstructor(aperture, 1, **described)
    optics = settings.table(ROWS, row, None) or settings.optics
    problem = Problem(values, np.full_like(values, NOISE**2), None, False, Correlation(), optics, 1.0)
    problem = replace(problem, surface=row, open_ends=(row > 0, False))
    modes = CoupledModes(problem, 400) if "coupled" in name else SeparableModes(Spectrum(problem), 4)
    return modes, 1e3 * truth.emissivity


def emissivity(fit, coefficients):
    return fit.by_row(coefficients) @ at_pixels(fit.modes.basis)


@pytest.mark.parametrize("name", CASES)
def test_the_modes_undo_traced_rays(name):
    modes, truth = case(name)
    fit = Fit(modes, None)
    assert worst(emissivity(fit, fit.coefficients), truth) < 0.02
    assert worst(modes.analyse(modes.problem.values), modes.amplitudes) < 1e-5


@pytest.mark.parametrize("name", CASES)
def test_the_transpose_passes_the_dot_test(name):
    modes, rng = case(name)[0], np.random.default_rng(0)
    amplitudes = rng.standard_normal(modes.amplitudes.shape, np.float32)
    made = modes.synthesise(amplitudes)
    other = rng.standard_normal(made.shape, np.float32)
    size = float(np.linalg.norm(made))
    assert np.vdot(made, other) == pytest.approx(
        np.vdot(amplitudes, modes.transposed(other)), abs=1e-4 * size
    )


@pytest.mark.parametrize("name", CASES)
def test_the_image_of_a_solution_has_its_amplitudes(name):
    fit = Fit(case(name)[0], None)
    imaged = fit.modes.imaged(fit.coefficients, fit.modes.problem.optics)
    assert worst(imaged, fit.modes.amplitudes * fit.factors) < 1e-3


@pytest.mark.parametrize("name", CASES)
def test_noise_is_propagated_as_random_frames_show(name):
    modes, truth = case(name)
    fit, rng = Fit(modes, 1.0), np.random.default_rng(1)
    noise = rng.normal(0, NOISE, (100, ROWS, RADIUS + 1)).astype(np.float32)
    noise[..., 0] *= np.sqrt(2)
    amplitudes = np.array([modes.analyse(each) for each in noise])
    assert np.mean(amplitudes**2 / modes.noise) == pytest.approx(1, abs=0.05)
    scatter = np.std([emissivity(fit, each) for each in modes.synthesise(amplitudes * fit.factors)], axis=0)
    bright = truth > 0.05 * truth.max()
    ratios = fit.errors(truth.shape, 1.0)._replace(smoothing=0, optics=0).sigma()[bright] / scatter[bright]
    assert np.quantile(ratios, [0.1, 0.9]) == pytest.approx(1, abs=0.2)


def test_coupled_and_separable_modes_agree_where_both_apply():
    separable, coupled = (Fit(case(name)[0], 1.0) for name in ("soft", "soft, coupled"))
    assert worst(*(emissivity(fit, fit.coefficients) for fit in (separable, coupled))) < 0.005


@pytest.mark.parametrize("blur", [None, Blur(3.0)])
def test_the_stages_give_the_solution_of_plain_least_squares(blur):
    optics = Optics(DISC, blur, sample=Sample(10.3, 300, 0.2))
    grid = Grid.over(96, 0, 140, range(140), 1.0, 1600)
    data, solutions, squared_values, _ = coupled_gsvd(optics, grid)
    images, roughness = coupled_images(optics, grid).astype(float), _products(grid)[2]
    assert np.abs(data.T @ data - np.eye(squared_values.size))[:900, :900].max() < 1e-3

    rng = np.random.default_rng(0)
    # Filters that close inside each stage, and near the borders between them, but not among the modes left out.
    for weight in squared_values[squared_values > 1e-14 * squared_values[0]][100::100]:
        truth = rng.standard_normal(roughness.size) / np.sqrt(roughness)
        frame = images @ truth + np.sqrt(weight) * rng.standard_normal(len(images))
        exact = np.linalg.solve(images.T @ images + np.diag(weight * roughness), images.T @ frame)
        staged = (frame @ data * squared_values / (squared_values + weight)) @ solutions
        errors = [np.linalg.norm(images @ (each - truth)) for each in (staged, exact)]
        assert errors[0] == pytest.approx(errors[1], rel=0.02)


@pytest.mark.parametrize("order", [2, 4])
def test_a_gsvd_makes_the_operator_and_the_penalty_diagonal(order):
    optics, basis = Optics(DISC, defocus=3.0), Basis(RADIUS, 16)
    waves = wide_gsvd(optics, basis, order, 0.05, 16, 16)[0]
    images = spline_images(optics, basis, 0.05, 16)
    assert np.abs(images @ waves.solution_vectors.mT - waves.data_vectors).max() < 1e-3
    assert np.abs(waves.data_vectors.mT @ waves.data_vectors - np.eye(basis.size)).max() < 1e-3
    row = row_gsvd(optics, basis, order)
    roughness = basis.derivative(order) @ row.solution_vectors.T * np.sqrt(row.squared_values)
    assert np.abs(roughness.T @ roughness - np.eye(basis.size)).max() < 1e-2

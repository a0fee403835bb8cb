import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, simpson
from scipy.optimize import curve_fit
from scipy.special import voigt_profile

from libs_bluesky.errors import InputError
from libs_bluesky.sim import rays, sensor, simulated_instrument
from libs_bluesky.sim.plume import Plume, filtered_emission, gate_quadrature
from libs_bluesky.sim.scene import Exposure, Scene

IRIS = {"shape": "Circular", "focal_length": 100, "radius": 50}
PINHOLE = {"shape": "Circular", "focal_length": 100, "radius": 1}
TRIANGLE = {"shape": "Polygon", "focal_length": 100, "vertices": [(-30, -20), (80, -20), (-30, 60)]}
WIDE_SLIT = {"shape": "Rectangular", "focal_length": 100, "half_width": 100, "half_height": 10}


def window(center):
    return center + (np.arange(384) - 191.5) * 0.07


def fire(scene, **settings):
    frame = scene.expose(Exposure(**{"delay": 600, "width": 60, "aperture": IRIS, **settings}))
    return frame, scene.shots[-1]


def light(frame):
    return frame - sensor.BIAS


@pytest.fixture
def quiet():
    return Scene.imaging(jitter=False, noise=False)


@pytest.mark.parametrize(
    ("aperture", "expected"),
    [
        (IRIS, np.pi * 0.2),
        ({**IRIS, "acceptance_f_number": 2}, np.pi / 17),
        ({**WIDE_SLIT, "half_height": 100, "acceptance_f_number": 1}, np.pi * 0.2),
        ({**WIDE_SLIT, "shape": "Hyperbolic", "half_height": 100}, np.sqrt(0.5) * (np.pi / 2 + 1)),
        ({**IRIS, "offset": (0, 200), "acceptance_f_number": 1}, 0),
        ({**WIDE_SLIT, "half_width": -1}, 0),
    ],
)
def test_rays_add_up_to_the_closed_form_throughput(aperture, expected):
    assert rays.ray_bundle(aperture)[:, 2].sum() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("aperture", [IRIS, TRIANGLE], ids=["iris", "triangle"])
def test_an_image_matches_brute_force_integration(aperture):
    # Polar and collapsed-square rules over the aperture, and a march along each ray.
    nodes, weights = np.polynomial.legendre.leggauss(20)
    a, b = (each.ravel() for each in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    area = np.outer(weights, weights).ravel() / 4
    if aperture is IRIS:
        u, v, area = 50 * a * np.cos(2 * np.pi * b), 50 * a * np.sin(2 * np.pi * b), area * 5000 * np.pi * a
    else:
        u, v, area = -30 + 110 * a, -20 + 80 * b * (1 - a), area * 8800 * (1 - a)
    norm = np.sqrt(100**2 + u**2 + v**2)[:, None]
    path, step = np.linspace(-4, 4, 200, retstep=True)
    plume, t = Plume(elongation=1.4, rise=0.4), 400.0
    y, z = np.array([-0.9, 0.0, 0.5, 1.0]), np.array([-0.8, 0.1, 0.9])

    def brute_force(y, z):
        r = np.hypot(y + path * u[:, None] / norm, path * 100 / norm)
        values = filtered_emission(plume, plume.scaled_radius(r, z + path * v[:, None] / norm, t), t)
        return step * (values * 100**2 / norm**4).sum(axis=1) @ area

    expected = np.array([[brute_force(across, along) for across in y] for along in z])
    found = rays.image(plume, t, filtered_emission(plume, rays.NODES, t), rays.ray_bundle(aperture), y, z)
    assert np.abs(found - expected).max() < 3e-4 * expected.max()


def test_a_spectrum_matches_the_papers_integral_over_a_hyperbolic_aperture():
    plume, y = Plume(), np.linspace(0, 2, 9)
    mask = {"shape": "Hyperbolic", "focal_length": 100, "half_width": 124.8, "half_height": 30}
    radius = plume.radius(970)
    found = rays.spectrum(plume, 970, np.exp(-8 * rays.NODES**2)[None], rays.ray_bundle(mask), y)[0]

    def integrand(theta, y):
        return (
            np.cos(theta) ** 2 * radius * np.sqrt(np.pi / 8) * np.exp(-8 * (y * np.cos(theta) / radius) ** 2)
        )

    expected = [4 * np.sin(np.arctan(0.3)) * quad(integrand, 0, np.arctan(1.248), (at,))[0] for at in y]
    assert found == pytest.approx(expected, abs=3e-4 * expected[0])


@pytest.mark.parametrize("binning", [(1, 1), (2, 4)])
@pytest.mark.parametrize("spectral", [False, True])
def test_the_truth_is_in_the_frames_units(spectral, binning):
    # Through a pinhole each row sums to its emissivity integrated over the plane, whatever the jitter.
    scene = (Scene.spectroscopic if spectral else Scene.imaging)(seed=3, noise=False)
    frame, shot = fire(
        scene, aperture=PINHOLE, gain=90, accumulations=70, binning=binning, wavelengths=window(656), width=9
    )
    rows = light(scene.setup.orientation.apply(frame)) - 3.5
    pixel = scene.setup.model_copy(update={"binning": binning}).pixel_size
    r = np.linspace(0, 3, 200)
    expected = simpson(shot.emissivity(r) * 2 * np.pi * r, x=r) * 9 * 70 * np.pi * 1e-4 / pixel
    assert 1000 < frame.max() < sensor.FULL_SCALE
    assert np.abs(rows.sum(axis=1) - expected).max() < 3e-3 * expected.max()
    profile = rows.sum(axis=0).clip(0) * (rows.max(axis=0) > 1)
    assert np.average(np.arange(len(profile)), weights=profile) == pytest.approx(shot.center, abs=0.02)


@given(st.floats(-100, 3000), st.floats(2, 5000), st.floats(0.1, 0.9))
def test_a_gate_collects_the_sum_of_its_parts(delay, width, part):
    def collected(delay, width):
        return sum(w * filtered_emission(Plume(), np.array(0.5), t) for t, w in gate_quadrature(delay, width))

    parts = collected(delay, width * part) + collected(delay + width * part, width * (1 - part))
    assert parts == pytest.approx(collected(delay, width), rel=1e-3)


def test_the_plume_is_hollow_and_expands_cools_and_fades(quiet):
    r = np.linspace(0, 3, 301)
    shots = [fire(quiet, delay=delay, width=5)[1] for delay in (50, 500, 5000)]
    profiles = np.array(
        [shot.emissivity(r)[shot.emissivity(r)[:, 40:].sum(axis=1).argmax()] for shot in shots]
    )
    assert (profiles[:, 0] < 0.7 * profiles.max(axis=1)).all()
    assert (np.diff(profiles.argmax(axis=1)) > 0).all()
    assert (np.diff(profiles.max(axis=1)) < 0).all()
    assert (np.diff([shot.temperature(0) for shot in shots]) < 0).all()
    assert (np.diff([shot.electron_density(0) for shot in shots]) < 0).all()


def test_counts_follow_gain_accumulations_binning_and_region(quiet):
    plain = light(fire(quiet, gain=30)[0])
    assert light(fire(quiet, gain=40)[0]) == pytest.approx(2 * plain, abs=1.6)
    assert light(fire(quiet, gain=30, accumulations=3)[0]) == pytest.approx(3 * plain, abs=2.1)
    binned = light(fire(quiet, gain=30, binning=(2, 2), start=(40, 30), shape=(10, 20))[0])
    assert binned == pytest.approx(plain[40:60, 30:70].reshape(10, 2, 20, 2).sum(axis=(1, 3)), abs=2.6)
    assert fire(quiet, gain=80)[0].max() == sensor.FULL_SCALE
    assert not light(fire(quiet, delay=-100, width=50)[0]).any()


@pytest.mark.parametrize("gain", [30, 50])
def test_noise_is_what_the_cameras_set_up_states(quiet, gain):
    noisy = Scene.imaging(seed=1, jitter=False)
    mean = light(fire(quiet, gain=gain)[0])
    residual = (light(fire(noisy, gain=gain)[0]) - mean) / np.sqrt(noisy.setup.noise.variance(mean, gain))
    for pixels in (mean > 500, mean == 0):
        assert residual[pixels].std() == pytest.approx(1, abs=0.05)
        assert residual[pixels].mean() == pytest.approx(0, abs=0.08)


def test_a_seed_repeats_the_frames_and_shots_still_differ():
    first, again, other = (Scene.imaging(seed=seed, pixels=32) for seed in (5, 5, 6))
    frames = [fire(first)[0] for _ in range(40)]
    assert np.array_equal(frames[0], fire(again)[0])
    assert not np.array_equal(frames[0], fire(other)[0])
    totals = [light(frame).sum() for frame in frames]
    assert 0.02 < np.std(totals) / np.mean(totals) < 0.07


def test_spectra_hold_the_stated_temperature_and_density():
    scene, r = Scene.spectroscopic(seed=2), 0.7

    def fitted(center, lines, *shapes):
        shot = fire(scene, wavelengths=window(center), width=5)[1]

        def model(x, base, *values):
            profiles = (
                voigt_profile(x - line, 0.22 / 2.35482, abs(w) / 2)
                for line, w in zip(lines, values[::2], strict=True)
            )
            return base + sum(area * profile for area, profile in zip(values[1::2], profiles, strict=True))

        return shot, curve_fit(model, window(center), shot.emissivity(r)[:, 0], [0, *shapes])[0][1:]

    shot, values = fitted(520, (510.555, 515.324, 521.82, 522.007, 529.252), *[0.1, 100] * 5)
    ratio = values[1] / (2.0e6 * 4) / (values[3] / (6.0e7 * 4))
    assert (6.191175 - 3.816692) * 11604.5 / np.log(ratio) == pytest.approx(shot.temperature(r), rel=2e-3)
    shot, (width, _) = fitted(656, (656.282,), 1, 100)
    assert 1e17 * (width / 1.098) ** (1 / 0.67965) == pytest.approx(shot.electron_density(r), rel=2e-3)


def test_rendering_needs_neither_ophyd_nor_the_reconstruction():
    code = (
        "import sys, libs_bluesky.sim.scene;"
        "sys.exit('ophyd' in sys.modules or 'libs_bluesky.tomography' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "simm"}, "choose sim, sim-table, sim-spectrometer or sim-alloy"),
        ({"aperture": "star"}, "iris, slit or mask"),
        ({"pixels": 10**6}, "16 to 2048"),
        ({"seed": -1}, "seed"),
        ({"binning": (0, 1)}, "binning"),
        ({"binning": (1, 200)}, "binning"),
    ],
)
def test_bad_options_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        simulated_instrument(**arguments)

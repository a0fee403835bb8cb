"""A lens's aberration, from spots made here by plain ray counting, and against closed forms."""

import math

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from libs_bluesky import Circular, LibsError, Rectangular
from libs_bluesky.tomography.calibration.lens import best_defocus, measure_lens, trace_lens

PIXEL, BLUR = 0.025, 0.08
SINGLET = 2.6, -269, -177, 332
IRISES = [Circular.from_f_number(each) for each in (8, 5.6, 4)]
SLITS = [Rectangular(focal_length=100, half_width=each, half_height=1.5) for each in (6, 10, 14)]


def target_frame(target, aperture, focus, seed, fine=3):
    """Return a noisy image, worked out on pixels that are ``fine`` times smaller."""
    ends = (
        (aperture.radius,) * 2
        if isinstance(aperture, Circular)
        else (aperture.half_width, aperture.half_height)
    )
    u, v = np.meshgrid(*(np.linspace(-end, end, 400) / 100 for end in ends))
    squared = u**2 + v**2
    weights = (squared <= u.max() ** 2 if isinstance(aperture, Circular) else 1) / (1 + squared) ** 2
    moved = -polyval(squared, focus) / PIXEL * fine
    edges = np.arange(-40 * fine - 0.5, 40 * fine + 1)
    spot = np.histogram2d((moved * v).ravel(), (moved * u).ravel(), [edges] * 2, weights=weights.ravel())[0]
    z, y = np.indices((170 * fine, 180 * fine)) - 86 * fine
    sharp = np.clip(0.09 * z - y + 0.5, 0, 1) if target == "edge" else 1.0 * (y == 0) * (z == 0)
    image = gaussian_filter(fftconvolve(sharp, spot, "valid"), BLUR / 2.355 / PIXEL * fine)
    counts = np.maximum(image.reshape(90, fine, 100, fine).mean(axis=(1, 3)), 0)
    counts *= 2e4 / counts.max()
    return np.random.default_rng(seed).normal(counts, np.sqrt(2 * counts + 25))


@pytest.mark.parametrize(
    ("target", "apertures"),
    [
        ("pinhole", IRISES),
        ("edge", IRISES),
        ("edge", SLITS),
    ],
)
def test_every_rays_displacement_is_found_to_a_part_of_a_pixel(target, apertures, caplog):
    frames = [target_frame(target, each, SINGLET, seed) for seed, each in enumerate(apertures)]
    found = measure_lens(frames, apertures, PIXEL)
    s = np.linspace(0, math.tan(apertures[-1].chords.widest_angle))
    error = (polyval(s**2, [found.defocus.value, *found.aberration]) - polyval(s**2, SINGLET)) * s
    assert np.sqrt(np.mean(error**2)) < 0.3 * PIXEL
    assert found.blur.value == pytest.approx(BLUR, rel=0.05)
    assert not caplog.text


def test_frames_that_cannot_tell_the_aberration_are_refused():
    frames = [target_frame("pinhole", each, SINGLET, 0) for each in IRISES]
    with pytest.raises(LibsError, match="two or more openings"):
        measure_lens(frames[:1], IRISES[:1], PIXEL)
    with pytest.raises(LibsError, match="No lens explains"):
        measure_lens([frames[0], np.roll(frames[2], 12, axis=1)], IRISES[::2], PIXEL)


def test_a_perfect_lens_takes_the_sign_of_its_defocus_from_the_user_or_warns(caplog):
    frames = [target_frame("edge", each, (-0.8, 0, 0, 0), 0) for each in IRISES[::2]]
    assert measure_lens(frames, IRISES[::2], PIXEL, defocus=-0.1).defocus.value == pytest.approx(
        -0.8, abs=0.1
    )
    assert not caplog.text
    assert measure_lens(frames, IRISES[::2], PIXEL).defocus.value == pytest.approx(0.8, abs=0.1)
    assert "sign of the defocus" in caplog.text


def test_frames_in_the_wrong_order_get_a_warning(caplog):
    measure_lens([target_frame("edge", each, SINGLET, 0) for each in IRISES], IRISES[::-1], PIXEL)
    assert "order of the openings" in caplog.text


def test_an_aperture_too_wide_for_three_numbers_is_refused():
    with pytest.raises(LibsError, match="narrower"):
        trace_lens([46.2, 4, "silica", math.inf], Circular.from_f_number(1.5), 500)


def test_a_thin_plano_convex_lens_has_the_aberration_of_third_order_theory():
    n, f = 1.5, 100
    focus, (a, _, _) = trace_lens([(n - 1) * f, 1e-3, n, math.inf], IRISES[0], 500, lenses=1)
    assert focus == pytest.approx(f, rel=1e-4)
    assert a == pytest.approx(-f * (n**3 - 2 * n**2 + 2) / (2 * n * (n - 1) ** 2), rel=2e-3)
    assert best_defocus(IRISES[0], (a, 0, 0)) == pytest.approx(-a * 2 / 3 / 16**2, rel=0.01)


def test_a_silica_relays_focus_moves_with_the_wavelength():
    green, red = (trace_lens([46.2, 4, "silica", math.inf], IRISES[2], each)[0] for each in (500, 656))
    assert red - green == pytest.approx(2 * 100 * (1.4623 - 1.4564) / 0.4564, rel=0.02)


@pytest.mark.parametrize(
    "lens", [[46, 4, "silica"], [-46, 4, 1.5, math.inf], [46, 4, "wood", 9], [0, 4, 1.5, 9]]
)
def test_a_wrong_prescription_is_refused(lens):
    with pytest.raises(LibsError):
        trace_lens(lens, IRISES[2], 500)

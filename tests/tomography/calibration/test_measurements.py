import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from libs_bluesky.errors import InputError
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography import Circular, Hyperbolic, Surface
from libs_bluesky.tomography.calibration import half_aperture, measure_blur, measure_defocus, measure_surface

F1, F2, F4 = map(Circular.from_f_number, (1, 2, 4))
Z, Y = np.indices((420, 420)) - 200
TARGETS = {"edge": 1.0 * (Z + 0.2 * Y > 0) * (1 + Y / 2000), "pinhole": 900.0 * (Z == 1) * (Y == 0)}


def photograph(target, width=3.0, halo=0.0, counts=1e4, binning=1, seed=0):
    """Blur a scene that is three times finer than the pixels, and add noise."""
    fine = gaussian_filter(target, 3 * width / 2.355)
    if halo:
        fine = (1 - halo) * fine + halo * gaussian_filter(target, 3 * 16 / 2.355)
    image = fine.reshape(140 // binning, 3 * binning, 140, 3).mean(axis=(1, 3)) * counts
    return np.random.default_rng(seed).normal(image + 100, np.sqrt(2 * image + 25))


def hollow(r, z):
    return np.exp(-((r / 0.4) ** 2) - ((z - 1) / 0.5) ** 2) - 0.6 * np.exp(-(r**2 + (z - 1) ** 2) / 0.05)


def frame(aperture, seed=0, **table):
    return trace(hollow, aperture, (56, 65), 0.04, peak=1e4, steps=24, **table).noisy(seed)


def within(measured, truth, most):
    return abs(measured.value - truth) < 3 * measured.error < 3 * most


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(("width", "binning"), [(2.0, 1), (4.5, 2)])
def test_the_blur_of_a_target_with_a_hot_and_a_dead_pixel(target, width, binning):
    image = photograph(TARGETS[target], width, binning=binning)
    image[20, 60], image[50, 80] = 5e4, np.nan
    found = measure_blur(image, 0.02, row_size=0.02 * binning)
    assert (found.target, found.halo_share) == (target, None)
    assert within(found.width, 0.02 * width, 0.002)


@pytest.mark.parametrize("target", TARGETS)
def test_a_halo_becomes_a_kernel(target):
    found = measure_blur(photograph(TARGETS[target], halo=0.1), 1.0)
    assert within(found.width, 3, 0.1)
    assert within(found.halo_share, 0.1, 0.01)
    kernel = found.kernel(1.0)
    variance = kernel.sum(axis=0) @ (np.arange(len(kernel)) - len(kernel) // 2) ** 2
    assert variance == pytest.approx((0.9 * 3**2 + 0.1 * 16**2) / 2.355**2, rel=0.1)


def test_a_pinholes_own_width_is_taken_out():
    image = photograph(20.0 * (np.hypot(Z, Y) <= 5.5), 3.0)
    assert measure_blur(image, 1.0).width.value > 3.5
    assert measure_blur(image, 1.0, pinhole=11 / 3).width.value == pytest.approx(3, rel=0.08)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (lambda: photograph(TARGETS["edge"], counts=10), "too faint"),
        (lambda: photograph(TARGETS["edge"], counts=1e5).clip(0, 65535).astype(np.uint16), "saturated"),
        (lambda: photograph(TARGETS["edge"]).clip(0, 6000), "saturated"),
        (lambda: photograph(TARGETS["edge"]).clip(0, 4095).round(), "saturated"),
        (lambda: np.ma.masked_greater(photograph(TARGETS["edge"]), 5000), "masked"),
        (lambda: 1000 * np.exp(-((Y[:40, 180:220] / 2) ** 2)), "a slit"),
        (lambda: photograph(1.0 * (np.hypot(Z, Y) < 120)), "neither a straight"),
        (lambda: photograph(TARGETS["edge"], 30), "into focus"),
        (lambda: frame(F2), "neither a straight"),
        (lambda: np.arange(50.0), "not a profile"),
    ],
)
def test_what_is_no_target_is_refused(image, cause):
    with pytest.raises(InputError, match=cause):
        measure_blur(image(), 1.0)


@pytest.mark.parametrize(
    "whole", [F1, Hyperbolic(focal_length=100, half_width=60, half_height=20, offset=(5, 2))]
)
@pytest.mark.parametrize(("sides", "defocus"), [(("left", "right"), 0.3), (("upper", "lower"), -0.15)])
def test_the_defocus_and_its_sign(whole, sides, defocus):
    halves = [half_aperture(whole, side) for side in sides]
    assert sum(each.throughput for each in halves) == pytest.approx(whole.throughput, rel=1e-3)
    lifted = {"defocus": defocus, "row_size": 0.05}
    raised = [
        trace(lambda r, z: hollow(r, z - 1), each, (80, 81), 0.04, peak=1e4, **lifted) for each in halves
    ]
    found = measure_defocus([each.noisy(0) for each in raised], halves, 0.04, row_size=0.05)
    assert within(found, defocus, 0.02)


def test_frames_that_cannot_tell_the_defocus_are_refused():
    with pytest.raises(InputError, match="same direction"):
        measure_defocus([frame(F1), frame(F2)], [F1, F2], 0.04)
    halves = [half_aperture(F2, side) for side in ("lower", "upper")]
    frames = [trace(hollow, each, (56, 65), 0.04, surface=Surface(12, 10)).frame for each in halves]
    with pytest.raises(InputError, match="left and right"):
        measure_defocus(frames, halves, 0.04)
    with pytest.raises(InputError, match="side of the frame"):
        measure_defocus([each[:, 25:] for each in frames], halves, 0.04)


def test_two_apertures_tell_the_edge_and_correct_a_wrong_defocus():
    table = {"surface": Surface(16.7, 15.0), "blur": 0.09}
    frames = [frame(each, defocus=-0.2, **table) for each in (F1, F4)]
    found = measure_surface(frames, [F1, F4], 0.04, blur=0.09, defocus=0.2)
    assert within(found.row, 16.7, 0.2)
    assert within(found.edge_distance, 15, 0.6)
    assert within(found.reflectance, 0, 0.02)
    assert within(found.defocus, -0.2, 0.03)


def test_one_view_of_a_dull_sample_tells_only_the_row():
    image = frame(F2, surface=Surface(18.2, 12.0), blur=0.08, defocus=0.3)
    found = measure_surface([image], F2, 0.04, blur=0.08, defocus=0.3)
    assert within(found.row, 18.2, 0.3)
    with pytest.raises(InputError, match="edge_distance="):
        _ = found.surface


def test_a_mirror_image_tells_the_edge_too():
    found = measure_surface([frame(F4, surface=Surface(19.4, 5.0, 0.5))], F4, 0.04, blur=0, defocus=0).surface
    assert (found.row, found.edge_distance, found.reflectance) == pytest.approx((19.4, 5, 0.5), rel=0.02)


@pytest.mark.parametrize("image", [lambda: frame(F2), lambda: frame(F2, surface=Surface(18, 12.0))[::-1]])
def test_no_surface_is_made_up(image):
    with pytest.raises(InputError, match=r"no sample's edge.*flip_rows"):
        measure_surface([image()], F2, 0.04, blur=0, defocus=0)

"""The surface's row is found from a frame, or not at all; what nobody described is flagged."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.ray_truth import Plume, noisy

from libs_bluesky import Circular, Reconstructor, Rectangular, Surface
from libs_bluesky.errors import InputError
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography import aperture_from_dict
from libs_bluesky.tomography.preprocess.frame import checked_frame
from libs_bluesky.tomography.preprocess.prepare import prepare

PIXEL = 0.03
F2 = Circular.from_f_number(2)
SLIT = Rectangular(focal_length=100, half_width=40, half_height=2)
BLACK = Surface(row=20.3, edge_distance=10)
POLISHED = Surface(row=30.8, edge_distance=5, reflectance=0.6)


def dome(r, z):
    rho = np.hypot(r, z - 1.1)
    return np.exp(-(((rho - 0.65) / 0.16) ** 2)) + 0.4 * np.exp(-((rho / 0.35) ** 2))


@cache
def shot(aperture=F2, rows=80, **table):
    return trace(dome, aperture, (rows, 81), PIXEL, row_size=PIXEL * 80 / rows, peak=2e4, **table).noisy(0)


def folded(frame, aperture=F2, **table):
    return prepare(checked_frame(frame, None, None, None), Reconstructor(aperture, PIXEL, **table))


@pytest.mark.parametrize(
    ("aperture", "surface", "optics"),
    [
        (F2, BLACK, {}),
        (F2, POLISHED, {"blur": 0.06}),
        (Circular.from_f_number(1), BLACK, {"blur": 0.08, "defocus": 0.3}),
        (Circular(focal_length=100, radius=20, offset=(0, 8)), POLISHED, {"defocus": -0.2}),
        (SLIT, POLISHED, {}),
        (None, BLACK, {}),
    ],
)
def test_the_row_is_found_whatever_the_reflectance_is_thought_to_be(aperture, surface, optics):
    frame = shot(aperture, surface=surface, **optics)
    for reflectance in (surface.reflectance, 0.3):
        found = folded(frame, aperture, surface=replace(surface, row=None, reflectance=reflectance), **optics)
        assert abs(found.surface_row - surface.row) <= min(0.35, 2.5 * found.surface_row_error)
        assert found.surface_row * 8 == round(found.surface_row * 8)


@pytest.mark.parametrize(
    ("surface", "plume"),
    [
        (Surface(14.3, 15, 0.3), dome),
        (Surface(20.6, 12, 0.7), dome),
        (Surface(17.0, 6), lambda r, z: np.exp(-((r / 0.55) ** 2) - ((z - 1.3) / 0.5) ** 2)),
    ],
)
def test_the_row_under_a_plume_that_only_grazes_it(surface, plume):
    frame = trace(plume, F2, (96, 81), PIXEL, peak=2e4, surface=surface).noisy(0)
    found = folded(frame, surface=replace(surface, row=None))
    assert found.surface_row == pytest.approx(surface.row, abs=0.5)


def test_the_row_in_a_frame_of_thin_rows():
    surface = replace(BLACK, row=82.7)
    frame = shot(rows=320, surface=surface)
    found = folded(frame, surface=replace(surface, row=None), row_size=PIXEL / 4).edge
    assert found.row == pytest.approx(82.7, abs=0.3)


@pytest.mark.parametrize("name", ["sample_f2", "polished_f4", "all_f1"])
def test_the_row_of_independently_traced_frames(test_data, name):
    with np.load(test_data / "table" / f"{name}.npz") as archive:
        frame, setup = archive["noisy"], json.loads(str(archive["setup"]))
    aperture, surface = aperture_from_dict(setup["aperture"]), Surface(**setup["surface"])
    optics = {key: setup[key] for key in ("blur", "defocus") if key in setup}
    settings = Reconstructor(aperture, setup["pixel_size"], surface=replace(surface, row=None), **optics)
    found = prepare(checked_frame(frame, None, None, None), settings)
    assert found.surface_row == pytest.approx(surface.row, abs=0.2)
    assert "undescribed_surface" in Reconstructor(None, setup["pixel_size"])(frame).flags


def test_the_row_behind_a_lens_whose_rays_differ_in_focus(test_data):
    with np.load(test_data / "lens" / "singlet_f4_sample.npz") as archive:
        frame, setup = archive["noisy"], json.loads(str(archive["setup"]))
    optics = {key: setup[key] for key in ("blur", "defocus", "aberration")}
    surface, aperture = Surface(**setup["surface"]), aperture_from_dict(setup["aperture"])
    settings = Reconstructor(aperture, setup["pixel_size"], surface=replace(surface, row=None), **optics)
    found = prepare(checked_frame(frame, None, None, None), settings)
    assert found.surface_row == pytest.approx(surface.row, abs=0.4)


@pytest.mark.parametrize("frame", ["floating", "upside down", "dark"])
def test_no_edge_is_never_guessed(frame):
    frames = {
        "floating": shot(),
        "upside down": shot(surface=BLACK)[::-1],
        "dark": np.random.default_rng(0).normal(0, 5, (80, 81)),
    }
    result = Reconstructor(F2, PIXEL, surface=replace(BLACK, row=None))(frames[frame])
    assert math.isnan(result.surface_row)
    assert "surface_not_found" in result.flags
    assert result.assumptions["surface"] == "assumed"


def test_an_ideal_frame_is_clean_and_says_what_was_checked():
    result = Reconstructor(F2, PIXEL)(shot())
    assert not result.flags
    checked, assumed = dict.fromkeys(["surface", "blur", "symmetry"], "checked"), ["defocus", "absorption"]
    assert result.assumptions == checked | dict.fromkeys(assumed, "assumed")


@pytest.mark.parametrize("height", [-25, 0, 20])
def test_a_thin_sheet_is_no_surface(height):
    light = Plume(((1, 30, 36, 0), (0.6, 26, 1.5, height))).frame(F2, 180, 181, 90)
    frame = noisy(light, 2e4, np.random.default_rng(0))[0]
    assert "undescribed_surface" not in Reconstructor(F2, 1, method="recurrence")(frame).flags


def test_one_half_of_a_profile_checks_nothing():
    result = Reconstructor(None, PIXEL, center=0)(shot()[37, 40:])
    assert set(result.assumptions.values()) == {"assumed"}


def test_a_described_table_is_clean():
    table = {"surface": POLISHED, "blur": 0.06}
    result = Reconstructor(F2, PIXEL, **table)(shot(**table))
    assert not result.flags
    assert result.assumptions["surface"] == result.assumptions["blur"] == "modelled"


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("surface", [BLACK, POLISHED])
def test_an_undescribed_surface_is_flagged(surface, way):
    result = Reconstructor(F2, PIXEL, method="recurrence")(shot(surface=surface)[::way])
    assert "undescribed_surface" in result.flags
    assert result.assumptions["surface"] == "assumed"


@pytest.mark.parametrize(
    ("described", "way"),
    [(replace(POLISHED, row=29), 1), (replace(POLISHED, reflectance=0), 1), (POLISHED, -1)],
)
def test_a_contradicted_surface_is_flagged(described, way):
    frame = shot(surface=POLISHED)[::way]
    assert "surface_mismatch" in Reconstructor(F2, PIXEL, surface=described)(frame).flags


@pytest.mark.parametrize("stated", [False, True])
def test_an_undescribed_blur_is_flagged(stated):
    frame = shot(blur=0.12)
    result = Reconstructor(F2, PIXEL)(frame, 2 * np.maximum(frame, 0) + 25 if stated else None)
    assert "undescribed_blur" in result.flags
    assert result.assumptions["blur"] == "assumed"


@pytest.mark.parametrize(
    ("absorption", "cause"),
    [
        (np.ones((3, 9)), "80 rows"),
        ([1.0], "shape"),
        ([1, np.nan], "finite"),
        ([1, -1], "negative"),
        ([1e300] * 60, "no light"),
    ],
)
def test_a_bad_absorption_map_is_refused(absorption, cause):
    with pytest.raises(InputError, match=cause):
        Reconstructor(F2, PIXEL)(shot(), absorption=absorption)

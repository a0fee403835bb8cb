"""A frame whose geometry is not the model's is mended, or flagged with its cause."""

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter, shift
from support.ray_truth import Plume, rms

from libs_bluesky import Circular, Reconstructor, Surface
from libs_bluesky.tomography import FLAGS, checks
from libs_bluesky.tomography.preprocess.frame import checked_frame
from libs_bluesky.tomography.preprocess.prepare import prepare

ROWS, COLUMNS, CENTER = 150, 141, 70.2
DROP = Plume(((1.0, 13, 18, 0), (0.5, 9, 10, 14)))
RING = Plume(((1.0, 22, 26, 0), (-0.85, 15, 24, 0)))
GAIN = 8000 / DROP.frame(None, ROWS, COLUMNS, CENTER).max()
LIGHT, TRUTH = GAIN * DROP.frame(None, ROWS, COLUMNS, CENTER), GAIN * DROP.on_grid(ROWS, COLUMNS)
Z, Y = np.ogrid[:ROWS, :COLUMNS]


def solve(light, saturated=None, **settings):
    counts = np.random.default_rng(3).normal(light, np.sqrt(np.abs(light) + 9))
    return Reconstructor(None, 1, **settings)(counts, saturated=saturated)


def tube(center, radius=20.0, wall=1.0, tilt=0.0, shape=(260, 81)):
    """Return the pixels of a tube of even emissivity that fades towards its ends, from its chords' lengths."""
    z = np.arange(shape[0])[:, None, None] - (shape[0] - 1) / 2
    y = np.arange(shape[1])[:, None] + np.linspace(-0.45, 0.45, 10) - center
    z, y = z + y * np.radians(tilt), y - z * np.radians(tilt)
    outer, inner = (np.sqrt(np.maximum((radius + way * wall) ** 2 - y**2, 0)) for way in (1, -1))
    return 400 * ((outer - inner) * np.exp(-((z / 80) ** 4))).mean(axis=-1)


@pytest.mark.parametrize("peak", [0.005, 0.1, 1, 6])
@pytest.mark.parametrize(
    "light", [LIGHT, GAIN * RING.frame(None, ROWS, COLUMNS, 68.6), tube(40.25)], ids=range(3)
)
def test_clean_frames_have_no_flags(light, peak):
    # A wall as sharp as a pixel rings.
    assert set(solve(peak * light).flags) <= ({"negative_emissivity"} if len(light) != ROWS else set())


@pytest.mark.parametrize(
    ("tilt", "geometry"),
    [
        (1.3, {"center": 40}),
        (-0.6, {"center": 40.3}),
        (0.8, {"center": 300, "radius": 200, "shape": (260, 600)}),
    ],
)
def test_a_small_tilt_of_a_thin_wall_is_flagged_and_mended(tilt, geometry):
    assert "tilted" in solve(tube(tilt=tilt, **geometry)).flags
    assert solve(tube(tilt=tilt, **geometry), tilt=None).tilt == pytest.approx(tilt, abs=0.05)


@pytest.mark.parametrize("tilt", [0, 1.3, -0.7])
@pytest.mark.parametrize("masked", [False, True])
def test_a_tilt_is_named_although_the_halves_differ_for_other_reasons_too(tilt, masked):
    z, y = np.ogrid[-130:130, -40:41]
    core = 20000 * np.exp(-(((y - 2.5) / 6) ** 2) - ((z - 30) / 20) ** 2)
    flame = np.minimum(tube(40, tilt=tilt) * (1 + y / 100 * (1 - z / 150)) + core, 9000)
    saturated = flame == 9000 if masked else None
    result = solve(flame, saturated)
    assert ("tilted" in result.flags) == bool(tilt)
    assert solve(flame, saturated, tilt=None).tilt == pytest.approx(tilt, abs=0.1)


@pytest.mark.parametrize("center", [40, 40.2, 40.35, 39.75])
def test_a_clipped_wall_is_only_saturated(center):
    light = tube(center, wall=1.5) * (1 + 1.5 * np.exp(-(((np.arange(260)[:, None] - 80) / 15) ** 2)))
    assert solve(light, saturated=light > 5000).flags == ("saturated",)


@pytest.mark.parametrize("rows", [slice(None), slice(75, None), 75], ids=["half", "quadrant", "profile"])
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("plume", [DROP, RING], ids=["drop", "ring"])
def test_half_an_image_has_its_axis_at_its_edge(plume, way, rows):
    result = solve(GAIN * plume.frame(None, ROWS, 71, 0)[rows, ::way])
    assert "half_image" in result.flags
    assert result.center == (0 if way == 1 else 70)
    assert rms(result.emissivity, GAIN * plume.on_grid(ROWS, 71)[rows]) < 0.04


@pytest.mark.parametrize("method", ["joint", "recurrence"])
@pytest.mark.parametrize("way", [1, -1])
def test_the_axis_of_half_an_image_may_be_its_outer_border(way, method):
    half = GAIN * RING.frame(None, ROWS, 70, -0.5)[:, ::way]
    result = Reconstructor(None, 1, center=-0.5 if way == 1 else 69.5, method=method)(half)
    assert not result.flags
    assert rms(result.emissivity, GAIN * RING.on_grid(ROWS, 70)) < 0.003


def test_a_half_cut_beside_its_axis_is_flagged():
    assert "half_image" in solve(GAIN * RING.frame(None, ROWS, 71, -4)).flags


def test_a_plume_on_its_side():
    assert "sideways" in solve(LIGHT.T).flags


@pytest.mark.parametrize(("offset", "brightness"), [((22, 4), 0.06), ((-15, -9), 0.04), ((10, 35), 0.1)])
def test_a_ghost(offset, brightness):
    flags = solve(LIGHT + brightness * shift(LIGHT, offset)).flags
    assert "ghost" in flags
    assert "tilted" not in flags


def test_a_negative():
    assert "negative_image" in solve(9000 - LIGHT).flags


@pytest.mark.parametrize(("level", "radius", "column"), [(600, 66, 70), (150, 63, 74), (1500, 82, 70)])
def test_a_background_that_ends_at_a_rim_is_subtracted(level, radius, column):
    result = solve(LIGHT + level * (np.hypot(Y - column, Z - 74) < radius))
    assert result.flags == ("field_edge",)
    assert rms(result.emissivity, TRUTH) < 0.006
    assert (result.emissivity @ result.r).sum() == pytest.approx((TRUTH @ result.r).sum(), rel=0.04)


@pytest.mark.parametrize("smear", [5e-4, 3e-3])
def test_smear_is_flagged_and_on_request_removed(smear):
    smeared = LIGHT + smear * LIGHT.sum(axis=0)
    assert solve(smeared).flags == ("smear",)
    for setting in (smear, None):
        result = solve(smeared, smear=setting)
        assert not result.flags
        assert rms(result.emissivity, TRUTH) < 0.004


def test_a_spectrums_continuum_is_no_smear():
    assert not solve(LIGHT + 0.3 * LIGHT.mean(axis=0), rows="wavelength").flags


@pytest.mark.parametrize("row", [45, 100])
def test_stray_light(row):
    spark = 8000 * np.exp(-(((Y - CENTER) / 3) ** 2) - ((Z - 100) / 4) ** 2)
    assert not solve(spark).flags
    assert "stray_light" in solve(spark + 900 * np.exp(-((np.hypot(Y - CENTER, Z - row) / 25) ** 2))).flags


FIELD = {
    "shell_tilted": "tilted",
    "shell_tilted_clipped": "tilted",
    "ring_half": "half_image",
    "spark_stray_light": "stray_light",
    "plume_sideways": "sideways",
    "plume_ghost": "ghost",
    "plume_negative": "negative_image",
    "plume_field_edge": "field_edge",
    "plume_smear": "smear",
}
CONTROLS = {"shell_clipped": ("saturated",), "plume_offset": ("background",)} | dict.fromkeys(
    ["shell", "ring", "spark", "plume", "flat"], ()
)


@pytest.mark.parametrize("name", [*FIELD, *CONTROLS])
def test_faults_from_the_field(test_data, name):
    counts = tifffile.imread(test_data / "field" / "geometry" / f"{name}.tif")
    saturated = counts == counts.max() if name.endswith("clipped") else None
    flags = Reconstructor(None, 0.05)(counts - 100.0, saturated=saturated).flags
    assert FIELD[name] in flags if name in FIELD else flags == CONTROLS[name]


def odd_frame(rng):
    """Return a few boxes, blobs and stripes of either sign, with or without noise."""
    z, y = np.ogrid[: rng.integers(4, 90), : rng.integers(8, 90)]
    frame = np.zeros((z.size, y.size))
    for _ in range(rng.integers(1, 4)):
        along, across = (
            (at - rng.uniform(0, at.size)) / (at.size * 10 ** rng.uniform(-2, 0.5)) for at in (z, y)
        )
        shapes = (
            np.exp(-(along**2) - across**2),
            np.hypot(along, across) < 1,
            (along > 0) * np.exp(-(across**2)),
        )
        frame += rng.choice([1, 1, 1, -1]) * 10 ** rng.uniform(0, 5) * shapes[rng.integers(3)]
    return frame + rng.choice([0, 5]) * rng.standard_normal(frame.shape)


def check_any_frame(seed):
    rng = np.random.default_rng(seed)
    frame, options = odd_frame(rng), {"smear": rng.choice([0, None]), "tilt": rng.choice([0, None])}
    surface = Surface(
        rng.choice([None, rng.uniform(-10, 100)]), 10 ** rng.uniform(0, 3), rng.choice([0, 0.5, 1])
    )
    for settings in (
        Reconstructor(None, 1, **options),
        Reconstructor(Circular.from_f_number(2), 1, surface=surface, blur=rng.choice([None, 3]), **options),
    ):
        mask = rng.random(frame.shape) < rng.choice([0, 0.01])
        case = checks.gather(prepare(checked_frame(frame, None, mask, None), settings), None, None, settings)
        # The last four need a solution.
        assert {check(case) for check in checks.CHECKS[:-4]} <= {True, False}


@pytest.mark.parametrize("seed", range(20))
def test_the_checks_take_any_frame(seed):
    check_any_frame(seed)


def test_each_flag_has_its_check_or_comes_with_the_frame():
    mended = ["saturated", "masked_pixels", "bad_pixels", "field_edge"]
    assert sorted([check.__name__ for check in checks.CHECKS] + mended) == sorted(FLAGS)


def test_flags_do_not_depend_on_what_the_caller_does_to_the_result():
    rng = np.random.default_rng(0)
    frame = gaussian_filter(rng.normal(LIGHT, np.sqrt(2 * LIGHT)), 2.2) + rng.normal(0, 3, LIGHT.shape)
    result = Reconstructor(None, 1)(frame)
    result.emissivity[...] /= 1000
    assert result.flags == ("undescribed_blur",)

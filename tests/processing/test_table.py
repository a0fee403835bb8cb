"""The table's numbers on their way from an instrument file or an option to the solve."""

import json

import numpy as np
import pytest
from support.runs import flags, raw_run, reconstructed, shot

from libs_bluesky import Circular, Reconstructor, Surface
from libs_bluesky.cli.options import OpticsOptions
from libs_bluesky.devices.instrument_file import load_optics
from libs_bluesky.errors import InputError
from libs_bluesky.options.values import unpacked
from libs_bluesky.processing.settings import Settings
from libs_bluesky.schema import CameraSetup, Orientation, RecordedOptics
from libs_bluesky.sim.tracer import trace

PIXEL, SHAPE, APERTURE = 0.04, (48, 57), Circular.from_f_number(3)
SURFACE = Surface(row=9.3, edge_distance=8.0)
TABLE = {"surface": 9.3, "edge_distance": 8.0, "blur": 0.1, "defocus": 0.2}
# Its light is not even about the middle, along the rows.
KERNEL = np.outer([0, 1, 4, 3, 2], [1, 3, 4, 3, 1]) / 120


def plume(r, z):
    return np.exp(-(r**2 + (z - 0.75) ** 2) / 0.12)


@pytest.fixture(scope="module")
def traced():
    return trace(plume, APERTURE, SHAPE, PIXEL, surface=SURFACE, blur=0.1, defocus=0.2, peak=2e4)


def setup_of(table=TABLE, **others):
    return CameraSetup(pixel_pitch=PIXEL, table=RecordedOptics().changed(table), **others)


def run_of(image, setup):
    data = shot(image, width=1.0, aperture_geometry=json.dumps(APERTURE.to_dict()))
    return raw_run(data, setup=setup, shape=image.shape)


def result(image, setup, **settings):
    return reconstructed(run_of(image, setup), bias=0, **settings).frames[0]


def test_a_recorded_table_gives_the_true_emissivity_and_heights(traced):
    frame = result(traced.noisy(0), setup_of())
    assert traced.error(frame["emissivity"]) < 0.02
    assert frame["surface_row"] == 9.3
    np.testing.assert_allclose(frame["height"], np.arange(48) * PIXEL)
    np.testing.assert_allclose(frame["height_above_surface"], (np.arange(48) - 9.3) * PIXEL, atol=1e-12)
    assumptions = json.loads(frame["assumptions"])
    assert {assumptions[part] for part in ("surface", "blur", "defocus")} == {"modelled"}


def test_a_run_records_the_aberration_and_a_replay_can_remove_it():
    lens = {"defocus": 2.0, "aberration": (-110, 0, 0)}
    truth = trace(plume, APERTURE, SHAPE, PIXEL, peak=2e4, steps=24, **lens)
    told = reconstructed(run_of(truth.noisy(0), setup_of({})), bias=0, defocus=2, aberration="-110,0,0")
    assert truth.error(told.frames[0]["emissivity"]) < 0.01
    assert json.loads(told.named("start")[0]["settings"])["aberration"] == [-110, 0, 0]
    np.testing.assert_equal(result(truth.noisy(0), setup_of(lens)), told.frames[0])
    assert truth.error(result(truth.noisy(0), setup_of(lens), aberration=None)["emissivity"]) > 0.03


def test_keywords_replace_and_remove_what_was_recorded_and_are_stored(traced):
    image, wrong = traced.noisy(0), setup_of({"surface": 3.0, "edge_distance": 1.0, "blur": 0.3})
    derived = reconstructed(run_of(image, wrong), bias=0, surface=SURFACE, blur=0.1, defocus=0.2)
    np.testing.assert_equal(derived.frames[0], result(image, setup_of()))
    stored = json.loads(derived.named("start")[0]["settings"])
    np.testing.assert_equal(
        result(image, wrong, **{k: v for k, v in stored.items() if k != "bias"}), derived.frames[0]
    )
    removed = OpticsOptions(surface="none", blur="None", defocus="none").settings()
    np.testing.assert_equal(result(image, setup_of(), **removed), result(image, setup_of({})))


@pytest.mark.parametrize(
    "turned",
    [{"transpose": True}, {"flip_rows": True}, {"transpose": True, "flip_rows": True, "flip_columns": True}],
)
def test_any_orientation_of_the_camera_gives_the_same(traced, turned):
    orientation, image = Orientation(**turned), traced.noisy(0).astype(np.float32)

    def as_taken(array):
        flipped = orientation.model_copy(update={"transpose": False}).apply(array)
        return flipped.T if orientation.transpose else flipped

    upright = Reconstructor(APERTURE, PIXEL, surface=SURFACE, blur=KERNEL, defocus=0.2)(image).emissivity
    frame = result(as_taken(image), setup_of(orientation=orientation), blur=as_taken(KERNEL))
    np.testing.assert_allclose(frame["emissivity"], upright, atol=1e-3 * np.nanmax(upright))


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("flip_rows", [False, True])
def test_a_rigs_surface_stays_in_place_under_binning_and_a_region(transpose, flip_rows):
    orientation = Orientation(transpose=transpose, flip_rows=flip_rows)
    # Each pixel of the sensor holds its oriented row.
    sensor = np.zeros((60, 80))
    oriented = orientation.apply(sensor)
    oriented += np.arange(len(oriented))[:, None]
    frame = sensor[6:46, 10:70].reshape(20, 2, 20, 3).mean(axis=(1, 3))
    rig = setup_of(TABLE | {"surface": 31.25, "surface_error": 0.6}, orientation=orientation)
    setup = rig.read_out((2, 3), frame.shape, sensor.shape, (6, 10))
    table = setup.table
    assert setup.sensor_row(table.surface) == pytest.approx(31.25)
    assert np.interp(table.surface, np.arange(20), orientation.apply(frame)[:, 0]) == pytest.approx(31.25)
    assert table.surface_error == pytest.approx(0.2 if transpose else 0.3)


def test_a_binned_frame_gives_the_same_emissivity():
    taps = np.exp(-np.square(np.arange(-10, 11) / 2.2) / 2)
    kernel, surface = np.outer(taps, taps) / taps.sum() ** 2, Surface(19.1, 8.0)
    fine = trace(plume, APERTURE, (96, 114), PIXEL / 2, surface=surface, blur=kernel, peak=2e4)
    binned = fine.frame.reshape(48, 2, 57, 2).mean(axis=(1, 3))
    rig = Settings.of(pixel_pitch=PIXEL / 2, surface=surface, blur=kernel).camera(CameraSetup())
    frame = result(binned + np.random.default_rng(0).normal(0, 10, SHAPE), rig.read_out((2, 2), SHAPE))
    truth = plume(frame["r"], (np.arange(48)[:, None] * 2 + 0.5) * PIXEL / 2)
    truth *= fine.emissivity.max() / plume(fine.r, np.arange(96)[:, None] * PIXEL / 2).max()
    error = (frame["emissivity"] - truth)[10:][truth[10:] > 0.05 * truth.max()]
    assert np.sqrt(np.mean(error**2)) < 0.01 * truth.max()


def test_a_surface_that_is_found_does_not_depend_on_other_frames(traced):
    images = [traced.noisy(0), np.roll(traced.noisy(1), 2, axis=0)]
    setup = setup_of(TABLE | {"surface": "auto"})
    shots = [shot(image, width=1.0) for image in images]
    forwards, backwards = (
        reconstructed(raw_run(*order, setup=setup, shape=SHAPE), aperture=APERTURE).frames
        for order in (shots, shots[::-1])
    )
    assert [frame["surface_row"] for frame in forwards] == pytest.approx([9.3, 11.3], abs=0.5)
    np.testing.assert_array_equal(forwards[1]["emissivity"], backwards[0]["emissivity"])


def test_absorption_from_a_file_is_stored_and_undone(tmp_path):
    thick = trace(
        plume, APERTURE, SHAPE, PIXEL, absorption=lambda r, z: 1.5 * plume(r, z), steps=20, peak=2e4
    )
    np.savez(tmp_path / "both.npz", frame=thick.frame, absorption=thick.absorption)
    settings = Settings.of(absorption=tmp_path / "both.npz").keywords()
    (tmp_path / "both.npz").unlink()
    frame = result(thick.noisy(0), setup_of({}), **json.loads(json.dumps(settings)))
    assert thick.error(frame["emissivity"]) < 0.02


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"surface": 9.3}, "`edge_distance=`"),
        ({"edge_distance": 8}, "`surface=`"),
        ({"edge_distance": 8, "height": 1}, "`surface=`"),
        (TABLE | {"method": "recurrence"}, "recurrence cannot"),
    ],
)
def test_a_table_that_cannot_be_honoured_is_never_ignored(traced, settings, cause):
    frame = result(traced.frame, setup_of({}), **settings)
    assert "failed" in flags(frame)
    assert cause in frame["message"]


@pytest.mark.parametrize(
    ("typed", "cause"),
    [({"blur": "0.08"}, "no unit"), ({"blur": "psf.npy"}, "psf.npy"), ({"surface": "2mm"}, "auto or none")],
)
def test_a_mistyped_table_is_refused_at_once(typed, cause):
    with pytest.raises(InputError, match=cause):
        Settings.of(**OpticsOptions.of(**typed).settings())


def test_an_instrument_file_gives_the_table_with_a_kernel_beside_it(tmp_path):
    np.savetxt(tmp_path / "80um.csv", KERNEL, delimiter=",")
    text = '[camera]\npixel_pitch = "13 um"\n[optics]\nmagnification = 1\n[table]\nsurface = 20\n'
    (path := tmp_path / "rig.toml").write_text(text)
    with pytest.raises(InputError, match="give edge_distance"):
        load_optics(path)
    path.write_text(text + 'edge_distance = "1 cm"\nblur = "80um.csv"\ndefocus = "-300 um"\n')
    table = CameraSetup.model_validate_json(load_optics(path).setup.model_dump_json()).table
    assert (table.surface, table.edge_distance, table.defocus) == (20, 10, -0.3)
    np.testing.assert_allclose(unpacked(table.blur), KERNEL, rtol=1e-6)


def test_a_kernel_that_still_has_the_cameras_bias_is_refused(tmp_path):
    np.save(tmp_path / "pinhole.npy", np.pad(KERNEL * 1e5, 10) + 600)
    with pytest.raises(InputError, match="dark frame"):
        Settings.of(blur=tmp_path / "pinhole.npy")

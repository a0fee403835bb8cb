"""The stores that releases wrote must open for ever. Never write one again; a new release gets a new folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.store import AWKWARD_METADATA, assert_same

from libs_bluesky import open_store
from libs_bluesky.pipeline import reprocess
from libs_bluesky.plasma import plasma_by_delay
from libs_bluesky.shots import combine_repeats


@pytest.fixture
def store(tmp_path):
    with open_store(shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "store")) as store:
        yield store


@pytest.fixture
def second_store(tmp_path):
    with open_store(
        shutil.copytree(Path(__file__).with_name("format_1_f645e73"), tmp_path / "store")
    ) as store:
        yield store


def readings(store, run, key):
    return [doc["data"][key] for name, doc in store.documents(run) if name == "event" and key in doc["data"]]


def test_its_sweep_is_read_and_reconstructed_again(store):
    assert (store.summary(1).status, store.summary(1).events) == ("success", {"dark": 1, "primary": 2})
    assert [image.sum() for image in readings(store, 1, "iccd_image")] == [614593, 2084602, 2575567]
    stored = store.reconstruction(1)
    assert stored.emissivity[1, 16, 2] == np.float32(203.75148)
    reprocess(store, 1)
    again = store.reconstruction(1)
    assert again.uid != stored.uid
    assert again.gate_delay.values.tolist() == [200, 1000]
    # The solver may improve, but the frames must go on meaning the same.
    np.testing.assert_allclose(np.nansum(again.projection[1]), np.nansum(stored.projection[1]), rtol=0.05)


def test_its_interrupted_run_is_read_with_its_metadata(store):
    run = store.summary(2)
    assert run.status == "interrupted"
    assert_same(readings(store, 2, "image"), [np.arange(6, dtype="<u2").reshape(2, 3) + n for n in (0, 1)])
    given = AWKWARD_METADATA | {"pair": (1, 2), "set": {3}, "complex": 1j, "array": np.arange(3, dtype="<i2")}
    assert_same({key: run.start[key] for key in given}, given)


def test_the_second_releases_sweep_on_a_sample_is_read_averaged_and_reconstructed_again(second_store):
    sums = [image.sum() for image in readings(second_store, 1, "iccd_image")]
    assert sums == [1382508, 1382703, 3685135, 3573722, 4179180, 4081635]
    stored = second_store.reconstruction(1)
    assert np.nanmax(stored.emissivity) == np.float32(1583.3032)
    assert combine_repeats(stored).shots.values.tolist() == [2, 2]
    reprocess(second_store, 1)
    again = second_store.reconstruction(1)
    assert again.pulse_energy.values.tolist() == stored.pulse_energy.values.tolist()
    np.testing.assert_allclose(np.nansum(again.projection[3]), np.nansum(stored.projection[3]), rtol=0.05)


def test_the_second_releases_spectra_are_read_and_diagnosed_again(second_store):
    stored = plasma_by_delay(second_store.reconstruction(2))
    assert stored.temperature[0, 0] == pytest.approx(12584.04)
    assert stored.electron_density[0, 0] == pytest.approx(1.042559e17)
    reprocess(second_store, 2)
    again = plasma_by_delay(second_store.reconstruction(2))
    assert abs(again.temperature - stored.temperature)[0, 0] < 2 * stored.temperature_sigma[0, 0]

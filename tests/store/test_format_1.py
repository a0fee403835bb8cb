"""The store in ``format_1`` must open for ever. Never write it again; a new format gets a new folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.store import AWKWARD_METADATA, assert_same

from libs_bluesky import open_store
from libs_bluesky.pipeline import reprocess


@pytest.fixture
def store(tmp_path):
    with open_store(shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "store")) as store:
        yield store


def readings(store, run, key):
    return [doc["data"][key] for name, doc in store.documents(run) if name == "event"]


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

"""Operators that are kept on disk give the same results, and no fault of the disk changes a result."""

import os
import threading
from functools import cache as once

import numpy as np
import pytest

from libs_bluesky import Circular, Reconstructor, Surface
from libs_bluesky.sim.tracer import trace
from libs_bluesky.tomography.operators import cache, coupled

SET_UP = {"aperture": Circular.from_f_number(2), "pixel_size": 0.05, "surface": Surface(10.3, 8), "blur": 0.1}


@once
def frame():
    def plume(r, z):
        return np.exp(-(r**2 + (z - 0.9) ** 2) / 0.2)

    return trace(plume, shape=(48, 49), peak=2000, **SET_UP).noisy(0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LIBS_BLUESKY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "LEAST_FREE_BYTES", 0)
    return tmp_path / "cache"


@pytest.fixture
def builds(monkeypatch):
    made, build = [], coupled._decompose
    monkeypatch.setattr(coupled, "_decompose", lambda *given: made.append(given) or build(*given))
    return made


def until_written():
    for thread in threading.enumerate():
        if thread.name == "libs-bluesky-operator":
            thread.join()


def as_a_new_process(absorption=None, **changed):
    cache.operators.clear()
    result = Reconstructor(**SET_UP | changed)(frame(), absorption=absorption)
    until_written()
    return np.array([result.emissivity, result.sigma])


def test_a_kept_operator_is_not_built_again_and_gives_the_same_result(folder, builds):
    first = as_a_new_process()
    assert len(builds) == len(list(folder.iterdir())) > 0
    builds.clear()
    np.testing.assert_array_equal(as_a_new_process(), first)
    as_a_new_process(surface=Surface(10.3, 8, row_error=0.2))
    assert not builds


def test_other_optics_never_get_a_kept_operator(folder, builds):
    kernel = np.pad(np.ones((3, 3)), 20)
    # Too slight to show in NumPy's shortened text of an array.
    other_kernel = kernel + np.pad([[1e-9]], 21)
    for changed in (
        {},
        {"aperture": Circular.from_f_number(2.1)},
        {"surface": Surface(10.31, 8)},
        {"surface": Surface(10.3, 8.01)},
        {"surface": Surface(10.3, 8, 0.01)},
        {"row_size": 0.0501},
        {"defocus": 0.05},
        {"blur": 0.1001},
        {"blur": kernel},
        {"blur": other_kernel},
        {"absorption": np.full(25, 0.1)},
        {"absorption": np.full(25, 0.101)},
    ):
        builds.clear()
        as_a_new_process(**changed)
        assert builds, changed


def test_other_code_never_gets_a_kept_operator(folder, builds, monkeypatch):
    as_a_new_process()
    builds.clear()
    assert any(file.samefile(coupled.__file__) for file in cache._SOURCES)
    monkeypatch.setattr(cache, "_CODE", "another release")
    as_a_new_process()
    assert builds


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:],
        lambda data: data.replace(b"'fortran_order': True, ", b"'fortran_order': False,"),
        lambda data: data.replace(b"<f4", b"<f2", 1),
        lambda data: bytes(len(data)),
    ],
)
def test_a_damaged_file_is_replaced(folder, builds, damage):
    first = as_a_new_process()
    for file in folder.iterdir():
        file.write_bytes(damage(file.read_bytes()))
    for is_built in (True, False):
        builds.clear()
        np.testing.assert_array_equal(as_a_new_process(), first)
        assert bool(builds) == is_built


def test_a_folder_that_cannot_be_made_is_no_error(folder, builds):
    folder.write_text("a file")
    np.testing.assert_array_equal(as_a_new_process(), as_a_new_process())
    assert folder.read_text() == "a file"


def test_nothing_is_kept_on_a_nearly_full_disk(folder, monkeypatch):
    monkeypatch.setattr(cache, "LEAST_FREE_BYTES", np.inf)
    as_a_new_process()
    assert not list(folder.iterdir())


def test_it_can_be_switched_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LIBS_BLUESKY_CACHE", "off")
    monkeypatch.setattr(cache, "user_cache_path", lambda *_, **__: tmp_path)
    as_a_new_process()
    assert not list(tmp_path.iterdir())


def test_an_account_needs_no_home_folder(monkeypatch):
    def homeless(*_, **__):
        raise RuntimeError("Could not determine home directory.")

    expected = as_a_new_process()
    monkeypatch.delenv("LIBS_BLUESKY_CACHE")
    monkeypatch.setattr(cache, "user_cache_path", homeless)
    np.testing.assert_array_equal(as_a_new_process(), expected)


def test_the_longest_unused_files_make_room_and_other_files_stay(folder, monkeypatch):
    def is_built(key):
        made = []
        cache.kept_on_disk(
            key, lambda: made.append(key) or (np.zeros(10_000, np.uint8),), lambda *arrays: arrays
        )
        until_written()
        for file in folder.iterdir():
            os.utime(file, (file.stat().st_mtime - 100,) * 2)
        return bool(made)

    folder.mkdir()
    (folder / "operator-notes.bin").write_bytes(bytes(50_000))
    monkeypatch.setattr(cache, "DISK_BYTES", 25_000)
    assert [is_built(key) for key in "abacab"] == [True, True, False, True, False, True]
    assert len(list(folder.iterdir())) == 3
    assert (folder / "operator-notes.bin").exists()

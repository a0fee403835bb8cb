import copy
import subprocess
import sys
import time

import event_model
import h5py
import hdf5plugin
import numpy as np
import pytest
from support.detectors import KINDS, in_files
from support.runs import raw_run
from support.store import SHAPE, assert_same, frame, make_run

from libs_bluesky.errors import InputError
from libs_bluesky.filling import Filler


def images(count=3, shape=SHAPE, **others):
    rows = ({"cam_image": frame(index, shape), **others} for index in range(count))
    return list(make_run(rows, specs={"cam_image": {"dtype_numpy": "<u2"}}))


def events(documents):
    filler = Filler()
    return [doc for pair in documents for name, doc in filler(*pair) if name == "event"]


def assert_frames(found, count=3, shape=SHAPE):
    frames = [np.asarray(event["data"]["cam_image"]).squeeze() for event in found]
    assert_same(frames, [frame(index, shape) for index in range(count)])


def without(documents, *names):
    return [(name, doc) for name, doc in documents if name not in names]


@pytest.mark.parametrize("shape", [SHAPE, (2, *SHAPE)])
@pytest.mark.parametrize("kind", KINDS)
def test_frames_are_read_from_files_and_the_documents_stay_as_given(tmp_path, kind, shape):
    documents = in_files(images(shape=shape), tmp_path, kind)
    given = copy.deepcopy(documents)
    found = events(documents)
    assert_frames(found, shape=shape)
    assert [event["uid"] for event in found] == [doc["uid"] for name, doc in given if name == "event"]
    assert documents == given


@pytest.mark.parametrize("kind", ["AD_HDF5", "stream_hdf5"])
def test_each_event_comes_out_as_it_goes_in(tmp_path, kind):
    filler = Filler()
    for name, doc in in_files(images(), tmp_path, kind):
        assert [n for n, _ in filler(name, doc)] == [name] * (not name.endswith(("resource", "datum")))


@pytest.mark.parametrize("late", [False, True])
def test_pages_of_datums_before_or_after_their_events(tmp_path, late):
    documents = in_files(images(), tmp_path, "AD_HDF5")
    pages = [
        ("datum_page", event_model.pack_datum_page(*(doc for name, doc in documents if name == "datum"))),
        ("event_page", event_model.pack_event_page(*(doc for name, doc in documents if name == "event"))),
    ]
    assert_frames(events([*documents[:3], *pages[:: -1 if late else 1]]))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("others", [{}, {"delay": 1.0}])
def test_a_flyer_with_no_events(tmp_path, count, others):
    documents = without(in_files(images(count, **others), tmp_path, "stream_hdf5"), "event")
    assert_frames(events(documents), count)
    if count > 1 and not others:
        assert_frames(events(documents[:-1]), count)


def test_a_shot_taken_again_after_a_pause_has_its_own_frame(tmp_path):
    documents = in_files(images(delay=1.0), tmp_path, "stream_hdf5")
    documents[-3][1]["seq_nums"], documents[-2][1]["seq_num"] = {"start": 2, "stop": 3}, 2
    assert_frames(events(documents))


def test_references_after_all_events_leave_the_events_in_order(tmp_path):
    shots = [{"cam_image": frame(index), "delay": 1.0} for index in range(1, 5)]
    run = raw_run(
        ("flat", {"cam_flat": frame(0)}), ("dark", shots[0]), shots[1], ("dark", shots[2]), shots[3]
    )
    documents = in_files(run, tmp_path, "stream_hdf5")
    early = [pair for pair in without(documents[:-1], "stream_datum") if pair[1].get("data", True)]
    late = [pair for pair in documents if pair[0] == "stream_datum"]
    found = events([*early, *reversed(late), documents[-1]])
    frames = [np.asarray(data.get("cam_image", data.get("cam_flat"))) for data in (e["data"] for e in found)]
    assert_same(frames, [frame(index) for index in range(5)])


def test_a_file_is_read_while_it_grows(tmp_path):
    filler, documents = Filler(), in_files(images(), tmp_path, "stream_hdf5")
    found = []
    with h5py.File(next(tmp_path.glob("*.h5")), "w", libver="latest") as file:
        data = file.create_dataset("entry/data/data", (0, *SHAPE), "u2", maxshape=(None, *SHAPE))
        file.swmr_mode = True
        for name, doc in documents:
            if name == "stream_datum":
                data.resize(len(data) + 1, 0)
                data[-1] = frame(len(data) - 1)
                data.flush()
            found += [np.asarray(out["data"]["cam_image"]) for n, out in filler(name, doc) if n == "event"]
    assert_same(found, [frame(index) for index in range(3)])


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_file_is_named_when_its_frame_is_wanted(tmp_path, kind, monkeypatch):
    found = events(in_files(images(), tmp_path, kind))
    for file in tmp_path.iterdir():
        file.unlink()
    clock = iter(np.arange(time.time(), time.time() + 100, 0.6))
    monkeypatch.setattr(time, "time", lambda: next(clock))
    with pytest.raises(InputError, match=f"Cannot read the data in .*{tmp_path.name}"):
        np.asarray(found[1]["data"]["cam_image"])


def test_an_unknown_spec_and_a_missing_datum_are_named(tmp_path):
    documents = in_files(images(), tmp_path, "NPY_SEQ")
    with pytest.raises(InputError, match="no Datum"):
        assert_frames(events(without(documents, "datum")))
    documents[2][1]["spec"] = "HOME_MADE"
    with pytest.raises(InputError, match="handler for the spec 'HOME_MADE'"):
        assert_frames(events(documents))


@pytest.mark.parametrize(
    ("values", "declared", "expected"),
    [
        ([[1, 65535]], "<u2", np.array([[1, 65535]], "u2")),
        ([[1, 70000]], "<u2", np.array([[1, 70000]])),
        ([[1.5, -1]], "<u2", np.array([[1.5, -1]])),
        ([[0.1, None]], "<f4", np.array([[0.1, np.nan]], "f4")),
        ([[1], [2, 3]], "<u2", [[1], [2, 3]]),
    ],
)
def test_lists_get_their_declared_type_if_that_loses_nothing(values, declared, expected):
    documents = images(1)
    documents[1][1]["data_keys"]["cam_image"]["dtype_numpy"] = declared
    documents[2][1]["data"]["cam_image"] = values
    assert_same(events(documents)[0]["data"]["cam_image"], expected)


def test_an_event_waits_for_a_number_that_comes_after_its_frame(tmp_path):
    documents = in_files(images(), tmp_path, "stream_hdf5")
    descriptor, resource = documents[1][1], documents[2][1]
    descriptor["data_keys"]["width"] = {"dtype": "number", "shape": [], "external": "STREAM:"}
    with h5py.File(next(tmp_path.glob("*.h5")), "a") as file:
        file["width"] = [10.0, 20.0, 30.0]
    widths = resource | {"uid": "w", "data_key": "width", "parameters": {"dataset": "width"}}
    spans = {"indices": {"start": 0, "stop": 3}, "seq_nums": {"start": 1, "stop": 4}}
    datum = {"uid": "w/0", "stream_resource": "w", "descriptor": descriptor["uid"], **spans}
    found = events([*documents[:-1], ("stream_resource", widths), ("stream_datum", datum)])
    assert [np.asarray(event["data"]["width"]) for event in found] == [10, 20, 30]


READ_IN_A_NEW_PROCESS = """
import sys, numpy
from libs_bluesky.filling import ResourceFiles
resource = {"spec": "AD_HDF5", "resource_path": sys.argv[1], "resource_kwargs": {"frame_per_point": 1}}
print(numpy.asarray(ResourceFiles(resource, {}, bool).reference({"point_number": 1}, 0)).sum())
"""


def test_a_blosc_compressed_file_is_read_without_the_user_loading_its_filter(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("entry/data/data", data=np.full((2, 50, 50), 3, "u2"), **hdf5plugin.Blosc())
    command = [sys.executable, "-c", READ_IN_A_NEW_PROCESS, tmp_path / "a.h5"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "7500\n"

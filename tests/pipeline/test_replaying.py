"""Runs from elsewhere give what the same frames gave live."""

import json
import os
import pickle
import threading

import msgpack
import numpy as np
import pytest
import suitcase.jsonl
import suitcase.msgpack
from bluesky_tiled_plugins.writing._json_writer import JSONLinesWriter
from support.catalogs import assert_as_live, replayed, sweep
from support.cli import run_cli
from support.detectors import KINDS, in_files
from support.runs import Collected, raw_run, send, shot
from support.store import scan

from libs_bluesky import filling, open_store
from libs_bluesky.errors import InputError, StoreError
from libs_bluesky.pipeline import replay, reprocess
from libs_bluesky.pipeline.follower import Follower
from libs_bluesky.pipeline.recorder import Recorder
from libs_bluesky.processing.settings import Settings
from libs_bluesky.store.journal import writing


@pytest.fixture(scope="module")
def taken():
    return sweep(sample="copper")


def snapshot(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()
    }


def replay_from(source, store, *arguments):
    return run_cli("replay", *(arguments or ["-1"]), "--from", source, "--store", store, "--no-view")


def write_msgpack(documents, folder):
    suitcase.msgpack.export(documents, folder)


def write_jsonl(documents, folder):
    suitcase.jsonl.export(documents, folder)


def write_json_lines(documents, folder):
    # Its older versions take no arrays.
    plain = json.loads(json.dumps(list(documents), default=lambda array: array.tolist()))
    send(plain, JSONLinesWriter(folder))


def write_store(documents, folder):
    with open_store(folder) as store:
        send(documents, store.write)


@pytest.mark.parametrize("write", [write_msgpack, write_jsonl, write_json_lines, write_store])
def test_a_folder_gives_the_live_result_and_is_only_read(taken, tmp_path, write):
    raw, live = taken
    write(raw, tmp_path / "source")
    before, uid = snapshot(tmp_path / "source"), raw[0][1]["uid"]
    (listed,) = json.loads(run_cli("runs", "--from", tmp_path / "source", "--json").out)
    assert (listed["uid"], listed["frames"], listed["status"]) == (uid, 3, "success")
    assert replay_from(tmp_path / "source", tmp_path / "new", uid[:8]).status == 0
    assert snapshot(tmp_path / "source") == before
    with open_store(tmp_path / "new") as store:
        assert_as_live(store.reconstruction(uid), live)
        assert_as_live(store.reconstruction(reprocess(store, -1)), live)


@pytest.mark.parametrize("kind", KINDS)
def test_frames_that_the_store_was_given_as_references_replay(taken, tmp_path, kind):
    with open_store(tmp_path / "store") as store:
        send(in_files(taken[0], tmp_path, kind), store.write)
        assert_as_live(store.reconstruction(reprocess(store, -1)), taken[1])
        given = Collected()
        replay(store.documents(-1), given)
    for found, original in zip(given.frames, taken[0].frames, strict=True):
        for field in found.keys() & {"iccd_image", "iccd_flat"}:
            assert isinstance(found[field], np.ndarray)
            np.testing.assert_array_equal(found[field].squeeze(), original[field])


def test_a_flyer_has_its_frames_counted_and_reconstructed(tmp_path):
    run = raw_run(*[{"iccd_image": shot()["iccd_image"]}] * 3)
    with open_store(tmp_path / "store") as store:
        send([pair for pair in in_files(run, tmp_path, "stream_hdf5") if pair[0] != "event"], store.write)
        assert store.summary(-1).frames == store.summary(reprocess(store, -1)).frames == 3


def test_another_detectors_unreadable_files_cost_one_warning(taken, tmp_path, caplog):
    documents = []
    for name, doc in taken[0]:
        if name == "descriptor":
            key = {"source": "", "dtype": "array", "shape": [4], "external": "FILESTORE:"}
            doc = doc | {"data_keys": doc["data_keys"] | {"xrf": key}}
        documents.append((name, doc | {"data": doc["data"] | {"xrf": "lost"}} if name == "event" else doc))
    assert_as_live(replayed(documents), taken[1])
    assert caplog.text.count("xrf is left unfilled") == 1


def test_missing_facts_are_named_and_then_kept(tmp_path):
    write_msgpack(raw_run(shot(), setup=None), tmp_path / "source")
    refused = replay_from(tmp_path / "source", tmp_path / "store")
    assert refused.status == 1
    assert "--pixel-size" in refused.err
    assert replay_from(tmp_path / "source", tmp_path / "store", "1", "--pixel-size", "50um").status == 0
    assert replay_from(tmp_path / "source", tmp_path / "store").status == 0
    with open_store(tmp_path / "store") as store:
        assert [one.status for one in store.reconstructions(-1)] == ["fail", "success", "success"]


def test_interleaved_runs_in_one_file_are_searched_and_told_apart(tmp_path):
    copper, iron = (raw_run(*[shot()] * n, sample=name, scan_id=n) for n, name in [(2, "Cu"), (3, "Fe")])
    write_json_lines([*copper[:3], *iron[:3], *copper[3:], *iron[3:]], tmp_path / "source")
    done = replay_from(tmp_path / "source", tmp_path / "store", "--sample", "fe")
    assert "3 frames" in done.out
    done = replay_from(tmp_path / "source", tmp_path / "store", "--all")
    assert "2 frames" in done.out
    assert "1 already done" in done.err


@pytest.mark.parametrize("write", [write_msgpack, write_jsonl])
def test_the_file_of_a_killed_writer_replays_as_far_as_it_goes(tmp_path, write):
    write(raw_run(shot(), shot(), shot()), tmp_path / "source")
    (file,) = (tmp_path / "source").iterdir()
    os.truncate(file, file.stat().st_size - 2000)
    assert "unfinished" in run_cli("runs", "--from", file).out
    done = replay_from(file, tmp_path / "store")
    assert done.status == 0
    assert "no stop document" in done.err
    with open_store(tmp_path / "store") as store:
        assert (store.summary(-1).status, store.reconstruction(-1).sizes["frame"]) == ("abort", 2)


def test_a_pickled_array_is_refused_and_leaves_no_half_copy(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    documents = raw_run({"iccd_image": None})
    pickled = {
        b"nd": True,
        b"type": [["", "|O"]],
        b"kind": b"O",
        b"shape": [1],
        b"data": pickle.dumps(Trap()),
    }
    documents[2][1]["data"]["iccd_image"] = pickled
    (tmp_path / "run.msgpack").write_bytes(b"".join(map(msgpack.packb, documents)))
    refused = replay_from(tmp_path, tmp_path / "store")
    assert "array of objects" in refused.err
    assert not (tmp_path / "sprung").exists()
    with open_store(tmp_path / "store") as store:
        assert store.runs() == []


@pytest.mark.parametrize(
    ("source", "run", "message"),
    [
        ("nowhere", "-1", "no folder or file"),
        ("empty", "-1", "no runs in .msgpack or .jsonl"),
        ("good", "7", "no run '7'"),
        ("other.jsonl", "-1", "cannot be read as Bluesky documents"),
        ("other.msgpack", "-1", "cannot be read as Bluesky documents"),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_wrong_source_or_run_makes_no_store(tmp_path, source, run, message):
    (tmp_path / "empty").mkdir()
    write_msgpack(scan(scan_id=1), tmp_path / "good")
    for name in ("other.jsonl", "other.msgpack"):
        (tmp_path / name).write_text('{"level": "info"}\n')
    refused = replay_from(tmp_path / source, tmp_path / "store", run)
    assert (refused.status, message in refused.err) == (1, True), refused.err
    assert not (tmp_path / "store").exists()


def test_the_source_cannot_be_the_store(tmp_path):
    write_msgpack(scan(), tmp_path)
    assert "only read" in replay_from(tmp_path, tmp_path).err
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("run", [-1, "abc123", {"uid": "abc"}, [1, 2], [("start", {})]])
def test_what_is_no_run_is_refused(run):
    with pytest.raises(InputError, match="is not a"):
        replay(run, print)


@pytest.mark.parametrize("arguments", [["-1"], ["--all"]])
def test_a_read_only_store_is_refused_before_any_frame(tmp_path, monkeypatch, arguments):
    def refuse(dir):
        raise PermissionError(13, "Permission denied")

    write_store(raw_run(shot()), tmp_path)
    # Permissions do not bind root; test_nothing_lost.py uses a real read-only disk.
    monkeypatch.setattr(writing, "require_writable", refuse)
    refused = run_cli("replay", *arguments, "--store", tmp_path, "--no-view")
    assert (refused.status, refused.out, refused.err.count("\n")) == (1, "", 1)
    assert "read-only" in refused.err


def test_a_result_that_cannot_be_stored_ends_the_reconstruction_as_aborted(tmp_path, monkeypatch):
    write_store(raw_run(*[shot()] * 12), tmp_path)
    with open_store(tmp_path) as store:

        def write(name, doc, write=store.write):
            if name == "event" and doc["seq_num"] == 2:
                raise StoreError("The disk is full.")
            write(name, doc)

        monkeypatch.setattr(store, "write", write)
        with pytest.raises(StoreError, match="disk is full"):
            reprocess(store, -1)
        assert [(one.status, one.frames) for one in store.reconstructions(-1)] == [("abort", 1)]


def test_a_scan_waits_in_the_background_for_a_file_that_its_detector_holds(taken, tmp_path, monkeypatch):
    refused, closed, read = threading.Semaphore(0), threading.Event(), filling.ResourceFiles._read

    def locked(*arguments):
        if closed.is_set():
            return read(*arguments)
        refused.release()
        raise BlockingIOError("unable to lock file")

    monkeypatch.setattr(filling.ResourceFiles, "_read", locked)
    monkeypatch.setattr(filling, "_WRITING_SECONDS", 0)
    *documents, stop = in_files(taken[0], tmp_path, "AD_HDF5")
    with open_store(tmp_path / "store") as store:
        recorder = Recorder(store, Settings())
        send(documents, recorder)
        assert all(refused.acquire(timeout=60) for _ in range(2))
        recorder(*stop)
        closed.set()
        assert recorder.wait(60)
        assert_as_live(store.reconstruction(-1), taken[1])


def test_a_follower_misses_nothing_of_a_flyer(tmp_path):
    run = in_files(raw_run(*[{"iccd_image": shot()["iccd_image"]}] * 3), tmp_path, "stream_hdf5")
    with open_store(tmp_path / "store") as store:
        send(
            [pair for pair in run if pair[0] != "event"],
            Follower(Recorder(store, Settings(), reconstruct=False)),
        )
        assert (store.summary(-1).status, store.summary(-1).frames) == ("success", 3)

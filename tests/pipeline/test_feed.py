import pickle

import msgpack
import numpy as np
import pytest
import zmq
from bluesky import RunEngine
from hypothesis import given
from hypothesis import strategies as st
from support.cli import run_cli
from support.commands import started
from support.runs import assert_same_results, dark, raw_run, send, shot
from support.tiled_server import free_port

from libs_bluesky import attach, open_store
from libs_bluesky.errors import InputError
from libs_bluesky.pipeline import Publisher, feed
from libs_bluesky.pipeline.feed import Receiver
from libs_bluesky.pipeline.follower import Follower
from libs_bluesky.pipeline.recorder import Recorder
from libs_bluesky.plans import gate_sweep
from libs_bluesky.processing.settings import Settings
from libs_bluesky.sim import simulated_instrument


def test_documents_cross_the_wire_unaltered():
    image = np.arange(12, dtype=">u2").reshape(3, 4).T
    doc = {"image": image, "density": 1e17, "gate": float("nan"), "sample": "Cu µ", "n": np.int64(3)}
    name, received = feed.decode(feed.encode(b"", "event", doc))
    assert (name, received["image"].dtype) == ("event", image.dtype)
    np.testing.assert_equal(received, doc)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (pickle.dumps({"uid": "x"}), "pickled"),
        (
            msgpack.packb({"a": {b"nd": True, b"kind": b"O", b"type": "|O", b"data": pickle.dumps(1)}}),
            "objects",
        ),
        (msgpack.packb({"a": {b"nd": True, b"type": "<f8", b"shape": [9], b"data": b""}}), "cannot be read"),
    ],
)
def test_pickles_and_broken_arrays_are_refused(body, cause):
    with pytest.raises(InputError, match=cause):
        feed.decode(b" start " + body)


@given(st.binary(max_size=30))
def test_any_bytes_give_a_document_or_a_clear_error(body):
    try:
        assert isinstance(feed.decode(b" event " + body)[1], dict)
    except InputError as error:
        assert "feed" in str(error)  # noqa: PT017


def test_an_address_is_on_loopback_unless_a_host_is_named():
    assert feed.parse_address(5578) == feed.parse_address("localhost:5578") == "tcp://127.0.0.1:5578"
    assert feed.parse_address("tcp://rig:80") == "tcp://rig:80"
    for wrong in ("rig", "0", "70000", "udp://rig:80"):
        with pytest.raises(InputError, match="HOST:PORT"):
            feed.parse_address(wrong)


def test_port_in_use_is_named():
    port = free_port()
    with Publisher(port), pytest.raises(InputError, match=str(port)):
        Publisher(port)


def test_prefix_selects_one_run_engine():
    port = free_port()
    with Publisher(port, prefix="ab") as publisher, Receiver(port, prefix="a") as other:
        assert publisher.wait_for_follower(30)
        publisher("start", {})
        assert other.receive(0.2) is None


def test_through_a_proxy():
    context = zmq.Context()
    inlet, outlet = context.socket(zmq.SUB), context.socket(zmq.PUB)
    ports = [end.bind_to_random_port("tcp://127.0.0.1") for end in (inlet, outlet)]
    inlet.subscribe(b"")
    with Publisher(ports[0], proxy=True, prefix="rig") as publisher, Receiver(ports[1], prefix="rig") as feed:
        received = None
        while received is None:
            publisher("start", {"uid": "x"})
            if inlet.poll(100):
                outlet.send(inlet.recv())
            received = feed.receive(0.1)
    context.destroy(linger=0)
    assert received == ("start", {"uid": "x"})


@pytest.fixture
def follow(tmp_path):
    def follow(documents):
        recorder = Recorder(store, Settings())
        send(documents, Follower(recorder))
        assert recorder.wait(60)
        return store

    with open_store(tmp_path) as store:
        yield follow


def test_joining_in_the_middle_of_a_run_waits_for_the_next(follow, caplog):
    store = follow(raw_run(dark(), shot())[2:] + raw_run(dark(), shot()))
    assert [(run.status, run.frames) for run in store.runs()] == [("success", 1)]
    assert "middle of a run" in caplog.text


@pytest.mark.parametrize("lost", [-2, -3])
def test_a_copy_that_lost_events_says_so(follow, lost):
    documents = raw_run(dark(), shot(), shot(), shot())
    del documents[lost]
    (run,) = follow(documents).runs()
    assert (run.status, run.frames) == ("fail", 2)
    assert "dropped 1" in run.stop["reason"]


def test_a_lost_stop_document_does_not_block_the_next_run(follow):
    store = follow(raw_run(shot())[:-1] + raw_run(shot()))
    assert [run.status for run in store.runs()] == ["abort", "success"]
    assert store.reconstruction(-1).sizes["frame"] == 1


def test_a_run_already_in_the_store_is_only_reconstructed(follow):
    documents, store = raw_run(shot(), shot()), follow([])
    send(documents, store.write)
    follow(documents)
    assert len(store.runs()) == 1
    assert store.reconstruction(-1).sizes["frame"] == 2


def test_follow_command_gives_the_result_of_the_publishing_computer(tmp_path):
    port, engine = free_port(), RunEngine({}, context_managers=[])
    with (
        started("follow", port, "--runs", 1, "--store", tmp_path / "far") as follower,
        Publisher(port) as publisher,
    ):
        assert publisher.wait_for_follower(120)
        publisher("start", {"no": "uid"})
        with attach(engine, tmp_path / "near") as session:
            engine(gate_sweep(simulated_instrument(pixels=48, seed=0), [200, 400]), publisher)
            near = session.reconstruction()
        out, err = follower.communicate(timeout=120)
    assert follower.returncode == 0
    assert "2 frames" in out
    assert "malformed" in err
    with open_store(tmp_path / "far") as store:
        assert_same_results(near, store.reconstruction(-1))


def test_scan_publishes(tmp_path):
    port = free_port()
    with Receiver(port) as feed:
        scan = ("scan", "--instrument", "sim", "--delays", "1us", "--darks", 0, "--store", tmp_path)
        done = run_cli(*scan, "--publish", port, "--no-reconstruct")
        assert (done.status, done.err) == (0, "")
        assert [feed.receive(30)[0] for _ in range(4)] == ["start", "descriptor", "event", "stop"]
    with open_store(tmp_path) as store:
        assert store.reconstructions(-1) == []

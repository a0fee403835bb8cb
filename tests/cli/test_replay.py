import json
import tracemalloc

import numpy as np
import psutil
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky.utils import RunEngineInterrupted
from support.cli import run_cli
from support.commands import started
from support.runs import SHAPE, assert_same_results, dark, raw_run, send, shot

from libs_bluesky import attach, open_store
from libs_bluesky.pipeline import batch, reprocess
from libs_bluesky.plans import gate_sweep
from libs_bluesky.schema import CameraSetup
from libs_bluesky.sim import simulated_instrument


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path / "store") as store:
        for scan_id, sample in enumerate(["Cu", "Fe", "Cu", "Cu"], 1):
            send(raw_run(dark(), shot(), shot(), scan_id=scan_id, sample=sample), store.write)
        yield store


def replay(store, *arguments):
    return run_cli("replay", *arguments, "--store", store.location, "--no-view")


def settings(store, run=-1):
    return json.loads(store.reconstruction(run).attrs["settings"])


def reconstructions(store):
    return [[derived.status for derived in store.reconstructions(run)] for run in store.runs()]


def test_new_process_gives_the_live_result_of_a_paused_run(tmp_path):
    engine, rig = RunEngine({}, context_managers=[]), simulated_instrument(seed=0, pixels=48, flat=True)

    def pause_once(*step):
        yield from bps.one_nd_step(*step)
        if len(rig.shots) == 2:
            yield from bps.pause()

    with attach(engine, tmp_path, side="left") as session:
        with pytest.raises(RunEngineInterrupted):
            engine(gate_sweep(rig, [200, 400, 800], per_step=pause_once))
        engine.resume()
        live = session.reconstruction()
        with started("replay", "-1", "--store", tmp_path) as process:
            process.communicate(timeout=120)
        again = session.reconstruction()
    assert process.returncode == 0
    assert again.attrs["uid"] != live.attrs["uid"]
    assert again.gate_delay.values.tolist() == [200, 400, 400, 800]
    assert_same_results(live, again)


def test_options_change_the_latest_settings_and_leave_the_raw_run(store):
    raw = list(store.documents(-1))
    first = reprocess(store, -1, center=32.0, side="left")
    assert replay(store, "-1", "--pixel-size", "100um", "--center", "auto").status == 0
    assert settings(store) == settings(store, first) | {"pixel_size": 0.1, "center": None}
    assert store.reconstruction(-1).emissivity.values[0, 5, 0] == pytest.approx(50, rel=0.02)

    assert replay(store, "4", "--magnification", 2).status == 0
    assert store.reconstruction(-1).r[1] == 0.025
    assert replay(store, first[:8]).status == 0
    assert settings(store) == settings(store, first)
    assert replay(store, "-1", "--defaults").status == 0
    assert settings(store)["side"] == "both"
    np.testing.assert_equal(list(store.documents(-1)), raw)


@pytest.mark.parametrize("runs", ["-1", "--all"])
def test_the_defaults_are_the_rigs_own(tmp_path, runs):
    setup = CameraSetup(pixel_pitch=0.05, reconstruction={"nonnegative": True})
    with open_store(tmp_path / "rig") as store:
        send(raw_run(dark(), shot(), setup=setup), store.write)
        first = reprocess(store, -1)
        reprocess(store, -1, nonnegative=False, side="left")
        assert replay(store, runs, "--defaults").status == 0
        assert settings(store) == settings(store, first)
        assert settings(store)["nonnegative"]


def test_unusable_settings_do_not_displace_a_good_reconstruction(store):
    good = reprocess(store, -1)
    done = replay(store, "-1", "--center", 5000)
    assert done.status == 1
    assert "outside the frame" in done.err
    assert store.reconstruction(-1).attrs["uid"] == good
    assert replay(store, "-1").status == 0


def test_flags_are_explained_once(store):
    send(raw_run(shot(), shot(), scan_id=5), store.write)
    done = replay(store, "-1")
    assert done.out.count("no_dark") == 3  # two shots and their stack
    assert done.err.count("No dark frame") == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["99"], "99"),
        ([], "Give either"),
        (["-1", "--sample", "Cu"], "Give either"),
        (["--sample", "Au"], "matches"),
        (["-1", "--field", "nothing"], "no frames"),
        (["-1", "--cluster", "local"], "search"),
    ],
)
def test_mistakes(store, arguments, cause):
    done = replay(store, *arguments)
    assert (done.status, done.out) == (1, "")
    assert cause in done.err


def test_memory_does_not_grow_with_the_length_of_the_run(store):
    def peak(frames):
        send(raw_run(dark(), *[shot()] * frames), store.write)
        tracemalloc.start()
        try:
            reprocess(store, -1, method="recurrence", center=32.0)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    _, short, long = peak(1), peak(10), peak(100)
    assert long - short < 0.5 * 90 * shot()["iccd_image"].nbytes


def test_mistyped_store_is_not_created(tmp_path):
    assert "no store" in run_cli("replay", "-1", "--store", tmp_path / "typo").err
    assert not (tmp_path / "typo").exists()


def test_search_resumes_where_it_was_stopped(store, monkeypatch):
    class StopInSecondRun(batch.Tally):
        runs = 0

        def __call__(self, name, doc):
            type(self).runs += name == "start"
            if name == "event" and self.runs == 2:
                raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(batch, "Tally", StopInSecondRun)
        assert replay(store, "--sample", "Cu", "--side", "left").status == 130
    assert reconstructions(store) == [["success"], [], ["abort"], []]

    done = replay(store, "--sample", "Cu", "--side", "left")
    assert "1 already done, 2 reconstructed" in done.err
    assert reconstructions(store) == [["success"], [], ["abort", "success"], ["success"]]
    assert "3 reconstructed" in replay(store, "--sample", "Cu", "--side", "right").err
    assert "3 reconstructed" in replay(store, "--sample", "Cu", "--again").err


def test_one_bad_run_stops_no_other_and_is_tried_again(store):
    send(raw_run(shot(np.full(SHAPE, np.nan)), scan_id=5), store.write)
    send(raw_run(dark(), scan_id=6), store.write)
    send(raw_run(shot(), scan_id=7), store.write)
    done = replay(store, "--all")
    assert done.status == 1
    assert "5 reconstructed, 1 failed, 1 skipped" in done.err
    assert "5 already done, 1 failed" in replay(store, "--all").err


def test_cluster_stays_on_loopback_and_gives_the_same_results(store, monkeypatch):
    here = reprocess(store, 1, side="left")
    listening, reprocess_all = set(), batch.reprocess_all

    def note_ports(*arguments, **keywords):
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
            listening.update(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)
        return reprocess_all(*arguments, **keywords)

    monkeypatch.setattr(batch, "reprocess_all", note_ports)
    done = replay(store, "--sample", "Cu", "--side", "left", "--cluster", "local", "--workers", 2)
    assert (done.status, listening) == (0, {"127.0.0.1"})
    assert reconstructions(store) == [["success"] * 2, [], ["success"], ["success"]]
    assert_same_results(store.reconstruction(here), store.reconstruction(1))

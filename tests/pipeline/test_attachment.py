import errno
import shutil
import threading

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky.plans import count
from bluesky.preprocessors import set_run_key_wrapper
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import det
from support.runs import Collected, assert_same_results

from libs_bluesky import attach, open_store
from libs_bluesky.errors import InputError, StoreError
from libs_bluesky.pipeline import reprocess
from libs_bluesky.plans import aperture_grid, gate_sweep
from libs_bluesky.sim import simulated_instrument
from libs_bluesky.store.journal.writing import RunWriter


@pytest.fixture
def engine():
    return RunEngine({}, context_managers=[])


@pytest.fixture
def rig():
    return simulated_instrument("sim", seed=0, pixels=48)


def error_over_peak(frame, shot):
    truth = shot.emissivity(frame.r.values)
    return np.sqrt(np.nanmean((frame.emissivity.values - truth) ** 2)) / truth.max()


@pytest.mark.parametrize("name", ["sim", "sim-spectrometer"])
def test_default_sweep_recovers_the_plume_and_has_no_flags(engine, tmp_path, name):
    rig = simulated_instrument(name, seed=0, flat=True)
    with attach(engine, tmp_path) as session:
        engine(gate_sweep(rig))
        result = session.reconstruction()
    assert result["flags"].values.tolist() == [""] * len(rig.delays)
    for index, shot in enumerate(rig.shots):
        assert error_over_peak(result.isel(frame=index), shot) < 0.02


def test_narrow_and_wide_apertures_give_the_same_values(engine, tmp_path):
    rig = simulated_instrument("sim", seed=0, jitter=False, noise=False)
    with attach(engine, tmp_path) as session:
        engine(aperture_grid(rig, [400], [30, 100]))
        result = session.reconstruction()
    narrow, wide = result.emissivity.values
    assert result.throughput[1] > 8 * result.throughput[0]
    assert np.nanmax(abs(narrow - wide)) < 0.02 * np.nanmax(wide)
    row = int(result.profile_row[1])
    assert np.nanmax(abs(result.profile_uncorrected.values[1] - wide[row])) > 0.04 * np.nanmax(wide)


def test_long_gate_on_the_simulated_plume_is_flagged(engine, rig, tmp_path):
    with attach(engine, tmp_path) as session:
        engine(gate_sweep(rig, [200, 400, 200], width=[10, 20, 300], gain=10))
        assert ["long_gate" in flags for flags in session.reconstruction()["flags"].values] == [
            False,
            False,
            True,
        ]


def test_scan_ends_while_the_reconstruction_is_stuck_and_every_frame_follows(engine, rig, tmp_path):
    release = threading.Event()
    with attach(engine, tmp_path) as session:
        session.subscribe(lambda name, doc: release.wait(60))
        engine(gate_sweep(rig, [200, 400], shots=3))
        engine(gate_sweep(rig, [300]))
        assert [run.frames for run in session.store.runs()] == [6, 1]
        assert not session.wait(0.01)
        release.set()
        assert [session.reconstruction(run).sizes["frame"] for run in (1, 2)] == [6, 1]


def test_paused_run_replays_as_it_was_seen_live(engine, rig, tmp_path):
    def pause_once(detectors, step, positions):
        yield from bps.one_nd_step(detectors, step, positions)
        if len(rig.shots) == 2:
            yield from bps.pause()

    with attach(engine, tmp_path, nonnegative=True) as session:
        with pytest.raises(RunEngineInterrupted):
            engine(gate_sweep(rig, [200, 400, 800], per_step=pause_once))
        with pytest.raises(InputError, match="paused"):
            session.wait()
        engine.resume()
        live = session.reconstruction()
        assert live.gate_delay.values.tolist() == [200, 400, 400, 800]
        uid = reprocess(session.store, -1)
        assert uid != live.attrs["uid"]
        assert_same_results(live, session.store.reconstruction(uid))


def test_stock_plans_work_and_runs_without_frames_are_only_stored(engine, rig, tmp_path):
    with attach(engine, tmp_path) as session:
        engine(count([det]))
        engine(count(list(rig), 2))
        assert session.reconstruction().sizes["frame"] == 2
        assert session.store.reconstructions(1) == []


def test_scan_ids_go_on_from_the_store_and_detach_restores_the_engine(tmp_path):
    for _ in range(2):
        engine = RunEngine({}, context_managers=[])
        source = engine.scan_id_source
        with attach(engine, tmp_path):
            engine(count([det]))
        engine(count([det]))
        assert (engine.preprocessors, engine.scan_id_source) == ([], source)
    with open_store(tmp_path) as store:
        assert [run.scan_id for run in store.runs()] == [1, 2]


def test_attaching_again_replaces_the_earlier_attachment(engine, rig, tmp_path):
    attach(engine, tmp_path)
    second = attach(engine, tmp_path, side="left")
    with attach(engine, second.store, side="right") as third:
        engine(gate_sweep(rig, [200]))
        assert '"right"' in third.reconstruction().attrs["settings"]
        assert len(third.store.reconstructions(-1)) == 1
    assert engine.preprocessors == []


def test_scan_too_big_for_the_disk_fires_no_shot(engine, rig, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=25_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with attach(engine, tmp_path) as session:
        with pytest.raises(StoreError, match="free space"):
            engine(gate_sweep(rig, [200], shots=1000))
        assert (list(rig.shots), session.store.runs()) == ([], [])
        engine(gate_sweep(rig, [200]))


def test_full_disk_stops_the_scan_with_the_intensifier_off(engine, rig, tmp_path, monkeypatch):
    write = RunWriter._append

    def write_until_full(self, name, doc):
        if len(rig.shots) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, doc)

    monkeypatch.setattr(RunWriter, "_append", write_until_full)
    with pytest.raises(StoreError, match=r"full|space"), attach(engine, tmp_path):
        engine(gate_sweep(rig, [200], shots=9))
    monkeypatch.undo()
    assert len(rig.shots) == 3
    assert not rig.iccd.armed
    with open_store(tmp_path) as store:
        derived = Collected()
        reprocess(store, -1, subscribers=[derived])
        assert len(derived.frames) == 2


def test_a_sweep_inside_another_run_is_reconstructed_while_that_is_open(engine, rig, tmp_path):
    results, in_time = threading.Semaphore(0), []

    def nested():
        yield from bps.open_run()
        for _ in range(2):
            yield from set_run_key_wrapper(gate_sweep(rig, [200]), "inner")
            in_time.append(results.acquire(timeout=60))
        yield from bps.close_run()

    with attach(engine, tmp_path) as session:
        session.subscribe(lambda name, doc: name == "event" and results.release())
        engine(nested())
        assert in_time == [True, True]
        assert [session.reconstruction(run).sizes["frame"] for run in (-2, -1)] == [1, 1]

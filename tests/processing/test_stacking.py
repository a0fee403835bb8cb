"""Repeated shots are stacked and solved once, and that is the average wherever one is given."""

import copy
import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky.plans import count
from ophyd import Signal
from ophyd.sim import SynAxis
from support.cli import run_cli
from support.runs import (
    BIAS,
    PIXEL,
    Collected,
    dark,
    dataset_from_documents,
    emissivity,
    light,
    raw_run,
    reconstructed,
    send,
    shot,
)

from libs_bluesky import LiveReconstruction, export, open_store
from libs_bluesky.errors import InputError
from libs_bluesky.output.report import render_report
from libs_bluesky.pipeline import reprocess
from libs_bluesky.processing import stacking
from libs_bluesky.shots import combine_repeats, keep_shots


def lit(factor=1.0, moved=0, **others):
    return shot(np.roll(light(), moved, axis=1) * factor + BIAS, **others)


def dataset(*events, **settings):
    raw = raw_run(dark(), *events)
    return dataset_from_documents(reconstructed(raw, stacks=True, **settings), raw)


def on_axis(points):
    return points.emissivity.isel(height=5, r=0).values


@pytest.fixture
def no_restacking(monkeypatch):
    monkeypatch.setattr(stacking, "restack", None)


def test_faint_shots_of_a_hollow_plume_keep_the_hollow_and_true_error_bars(tmp_path):
    rng, shape = np.random.default_rng(0), (1, 65)
    hollow = light(size=0.5, shape=shape) - light(size=0.3, shape=shape)
    gain = 4 / hollow.max()
    np.save(tmp_path / "faint.npy", rng.normal(BIAS + rng.poisson(gain * hollow, (120, *shape)), 1))
    np.save(tmp_path / "dark.npy", rng.normal(BIAS, 1, (200, *shape)))
    store = "--store", tmp_path / "store"
    options = "--delays 1us --width 10ns --pixel-size 50um --aperture none --no-view --no-each-shot"
    done = run_cli(
        "import", tmp_path / "faint.npy", "--dark", tmp_path / "dark.npy", *options.split(), *store
    )
    assert "120 shots stacked" in done.out
    assert run_cli("export", -1, "--average", "-o", tmp_path / "mean.npz", *store).err == ""
    with np.load(tmp_path / "mean.npz") as mean:
        truth = gain * (emissivity(mean["r"], 0.5) - emissivity(mean["r"], 0.3))
        error, sigma = (mean["emissivity"][0] - truth)[:20], mean["sigma"][0, :20]
        assert (mean["shots"].tolist(), mean["flags"].tolist()) == ([120], [""])
        assert np.sqrt(np.mean(error**2)) < 0.15 * truth.max()
        assert np.mean(np.abs(error) < 2 * sigma) > 0.85
        assert mean["emissivity"][0, 0] < 0.5 * truth.max()
        np.testing.assert_allclose(
            np.hypot(mean["sigma_noise"], mean["sigma_common"]), mean["sigma"], rtol=1e-4
        )


def test_wandering_shots_are_aligned_and_their_wander_and_flicker_are_told(no_restacking):
    factors, moves = [0.8, 1.2, 1.0, 0.9, 1.1], [-3, 3, 0, 2, -2]
    point = combine_repeats(dataset(*map(lit, factors, moves))).isel(point=0)
    np.testing.assert_allclose(point.emissivity[5], emissivity(point.r), atol=1.5)
    assert float(point.wander) == pytest.approx(PIXEL * np.std(moves, ddof=1), rel=0.15)
    assert float(point.flicker) == pytest.approx(np.std(factors, ddof=1), rel=0.15)
    assert float(point.spread[5, 0]) == pytest.approx(100 * np.std(factors, ddof=1), rel=0.02)


@pytest.mark.parametrize("each_shot", [True, False])
def test_interleaved_delays_each_get_one_stack_without_their_failed_shots(no_restacking, each_shot):
    factors = np.nan, 0.5, 1, np.nan, 1.5
    shots = [lit(k * delay / 1000, delay=delay) for k in factors for delay in (2000.0, 1000.0)]
    run = dataset(*shots, lit(3, delay=3000.0), each_shot=each_shot)
    assert np.flatnonzero(run.flags == "failed").tolist() == [0, 1, 6, 7]
    points = combine_repeats(run)
    assert points.shots.values.tolist() == [3, 3, 1]
    assert on_axis(points) == pytest.approx([100, 200, 300], rel=0.02)


def test_a_shots_saturated_pixels_come_from_the_other_shots(no_restacking):
    bright = shot(np.minimum(BIAS + 150 * light(), 65535))
    point = combine_repeats(dataset(lit(60), bright, lit(90))).isel(point=0)
    np.testing.assert_allclose(point.emissivity[5] / 100, emissivity(point.r), atol=2)


@pytest.mark.parametrize(("plan", "widths"), [("self_exposing_sweep", [20]), ("gate_sweep", [10, 30])])
def test_exposures_that_the_sweep_chose_itself_are_one_stack_weighted_by_open_time(
    no_restacking, plan, widths
):
    shots = lit(1), shot(2 * light(60) + BIAS, width=30.0, accumulations=2)
    raw = raw_run(dark(), dark(accumulations=2), *shots, plan_name=plan)
    points = combine_repeats(dataset_from_documents(reconstructed(raw, stacks=True), raw))
    assert points.gate_width.values.tolist() == widths
    assert on_axis(points) == pytest.approx([100, 200] if len(widths) > 1 else [100 * 130 / 70], rel=0.02)


def test_stacks_that_do_not_fit_in_memory_are_joined_from_the_raw_run(monkeypatch):
    shots = [lit(k * delay, delay=1000.0 * delay) for k in (0.5, 1.5) for delay in range(1, 6)]
    roomy = combine_repeats(dataset(*shots)).load()
    monkeypatch.setattr(stacking, "_MOST_OPEN", 2)
    np.testing.assert_array_equal(combine_repeats(dataset(*shots)).emissivity, roomy.emissivity)


@pytest.mark.parametrize("each_shot", [True, False])
def test_kept_shots_are_stacked_again_also_after_the_store_is_closed(tmp_path, each_shot):
    energies = [50.0, 10.0, 40.0, 60.0]
    with open_store(tmp_path) as store:
        send(raw_run(dark(), *(lit(energy / 50, energy=energy) for energy in energies)), store.write)
        reprocess(store, -1, each_shot=each_shot)
        run = store.reconstruction(-1)
    kept = combine_repeats(keep_shots(run, energy=(30, None)))
    alone = combine_repeats(dataset(*(lit(energy / 50) for energy in energies if energy > 30)))
    np.testing.assert_array_equal(kept.emissivity, alone.emissivity)
    assert (on_axis(kept), on_axis(combine_repeats(run))) == pytest.approx((100, 80), rel=0.02)
    assert kept.energy.values.tolist() == [50]


def test_a_selection_of_radii_and_heights_selects_the_same_of_the_stack(no_restacking):
    run, part = dataset(lit(0.5), lit(1.5, 2)), {"r": slice(3, 9), "height": 4}
    whole = combine_repeats(run).isel(part)
    np.testing.assert_array_equal(combine_repeats(copy.deepcopy(run.isel(part))).emissivity, whole.emissivity)


def test_changed_or_pickled_shots_are_averaged_as_they_are_with_a_warning(caplog):
    run = dataset(lit(0.5), lit(1.5)).load()
    assert on_axis(combine_repeats(run.assign(emissivity=2 * run.emissivity))) == pytest.approx(200, rel=0.02)
    assert on_axis(combine_repeats(pickle.loads(pickle.dumps(run)))) == pytest.approx(100, rel=0.02)
    assert on_axis(combine_repeats(run.isel(frame=[0, 0, 1]))) == pytest.approx(250 / 3, rel=0.02)
    run["emissivity"] *= 3
    assert on_axis(combine_repeats(run)) == pytest.approx(300, rel=0.02)
    assert caplog.text.count("own results are averaged") == 4


def test_an_earlier_versions_run_gets_the_cautious_rule_and_is_told_to_replay(caplog):
    derived = reconstructed(raw_run(dark(), *[lit()] * 9))
    for name, doc in derived:
        for new in ("stack_number", "sigma_common") if name in ("descriptor", "event") else ():
            del doc["data" if name == "event" else "data_keys"][new]
    old = dataset_from_documents(derived)
    np.testing.assert_allclose(combine_repeats(old).sigma[0], old.sigma[0], rtol=1e-5)
    assert "replay does better" in caplog.text
    assert "replay does better" in render_report(old)


def test_only_a_subscriber_that_asks_gets_the_stacks_and_they_cost_few_solves():
    raw = raw_run(dark(), *[lit()] * 20, *[lit(delay=2000.0)] * 2)
    plain, full = reconstructed(raw), reconstructed(raw, stacks=True)
    assert [name for name, _ in plain] == ["start", "descriptor", *["event"] * 22, "stop"]
    assert plain[-1][1]["num_events"] == {"primary": 22}
    assert [data["shots"] for data in full.frames if "shots" in data] == [4, 8, 16, 20, 2]


def test_shots_that_were_only_stacked_are_exported_and_drawn_as_stacks(tmp_path):
    run = dataset(lit(0.5), lit(1.5), lit(2, delay=2000.0), each_shot=False)
    assert np.isnan(run.emissivity).all()
    assert np.isnan(run.total_emission).all()
    for name in ("a.npz", "a.png", "a.html"):
        export(run, tmp_path / name)
    with np.load(tmp_path / "a.npz") as saved:
        assert saved["emissivity"][:, 5, 0] == pytest.approx([100, 200], rel=0.02)
    with pytest.raises(InputError, match="each_shot=True"):
        export(run.isel(frame=0), tmp_path / "b.npz")


def test_a_wheel_that_any_plan_moves_between_shots_keeps_them_apart():
    wheel, camera, raw = SynAxis(name="wheel"), Signal(name="cam", value=light()), Collected()
    places = iter([1, 2, 1, 2, 1])

    def per_shot(detectors):
        yield from bps.mv(wheel, next(places))
        yield from bps.trigger_and_read([*detectors, wheel])

    RunEngine({}, context_managers=[])(count([camera], 5, per_shot=per_shot), raw.__call__)
    facts = {
        "field": "cam",
        "pixel_size": PIXEL,
        "aperture": None,
        "gate_delay": 1000,
        "gate_width": 10,
        "bias": 0,
    }
    points = combine_repeats(dataset_from_documents(reconstructed(raw, stacks=True, **facts)))
    assert dict(zip(points.wheel.values, points.shots.values, strict=True)) == {1: 3, 2: 2}


def test_a_run_ends_though_its_last_stack_cannot_be_solved(monkeypatch):
    monkeypatch.setattr(stacking._Repeats, "solve", lambda *_: np.empty(2**55))
    name, stop = reconstructed(raw_run(dark(), lit(), lit()))[-1]
    assert (name, stop["exit_status"]) == ("stop", "fail")
    assert "MemoryError" in stop["reason"]


def test_memory_does_not_grow_with_the_shots():
    *head, event, _ = raw_run(dark(), lit())
    callback, held = LiveReconstruction(each_shot=False), []
    send([*head, *[event] * 20], callback)
    tracemalloc.start()
    for _ in range(2):
        send([event] * 30, callback)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 5 * light().nbytes


@pytest.mark.parametrize(
    ("shots", "solved"),
    [
        ((6, 6, 6), [4, 6, 6, 6]),
        ((6, 9), [4, 6, 6, 9]),
        ((12, 12), [4, 8, 12, 4, 12]),
        ((12, 9), [4, 8, 12, 4, 9]),
    ],
)
def test_a_stack_that_is_nearly_as_large_as_the_last_is_solved_only_when_complete(shots, solved):
    events = [lit(delay=1000.0 * (1 + point)) for point, count in enumerate(shots) for _ in range(count)]
    frames = reconstructed(raw_run(dark(), *events), stacks=True).frames
    assert [data["shots"] for data in frames if "shots" in data] == solved

import json

import bluesky.plan_stubs as bps
import matplotlib.pyplot as plt
import numpy as np
import pytest
from bluesky.callbacks.best_effort import BestEffortCallback
from ophyd import Signal
from support.rig import run

from libs_bluesky.errors import InputError
from libs_bluesky.plans import (
    aperture_grid,
    gate_sweep,
    linear_delays,
    log_delays,
    self_exposing_sweep,
    window_sweep,
)
from libs_bluesky.sim import SIMULATED, simulated_instrument


@pytest.mark.parametrize("name", [name for name in SIMULATED if name != "sim-alloy"])
def test_default_sweeps_are_bright_unsaturated_and_inside_the_frame(RE, name):
    rig = simulated_instrument(name, seed=0)
    documents = run(RE, (window_sweep if rig.windows else gate_sweep)(rig))
    frames = documents.column("iccd_image")
    assert len(frames) == documents.start["num_points"] == 12
    assert (frames.max(axis=(1, 2)) > 8_000).all()
    assert frames.max() < 55_000
    # A sample's reflection runs out of the first row.
    assert frames[:, [-1] if name == "sim-table" else [0, -1]].max() < 650
    assert documents.column("iccd_image", "dark").max() < 650


@pytest.mark.parametrize(
    ("arguments", "widths"),
    [
        ({"width": 7}, [7, 7, 7]),
        ({"width": np.array([2, 5, 9])}, [2, 5, 9]),
        ({"width_fraction": 0.05}, [2, 5, 50]),
        ({}, [2, 10, 100]),
    ],
)
def test_widths_are_fixed_listed_or_in_proportion(RE, rig, arguments, widths):
    documents = run(RE, gate_sweep(rig, log_delays(10, 1000, 3), shots=2, darks=0, **arguments))
    assert documents.column("iccd_gate_delay").tolist() == [10, 10, 100, 100, 1000, 1000]
    assert documents.column("iccd_gate_width")[::2].tolist() == widths
    assert not documents.events("dark")


def test_flat_and_darks_come_first_at_the_sweeps_settings(RE):
    rig = simulated_instrument(seed=0, pixels=32, flat=True)
    documents = run(RE, gate_sweep(rig, [500], gain=30, accumulations=4, darks=2))
    streams = [documents.stream_of(event) for event in documents.named("event")]
    assert streams == ["flat", "dark", "dark", "primary"]
    assert documents.column("iccd_flat", "flat")[0] == pytest.approx(rig.iccd.scene.sensitivity)
    assert documents.column("iccd_gain", "dark", "primary").tolist() == [30] * 3
    assert documents.column("iccd_accumulations", "dark", "primary").tolist() == [4] * 3


def test_a_shuffled_sweep_keeps_each_width_with_its_delay_and_can_be_repeated(RE, rig):
    def sweep(**seed):
        return run(RE, gate_sweep(rig, linear_delays(100, 700, 7), shots=2, shuffle=True, darks=0, **seed))

    documents = sweep()
    order = documents.column("iccd_gate_delay")
    assert sorted(order) == sorted(linear_delays(100, 700, 7) * 2) != order.tolist()
    assert documents.column("iccd_gate_width") == pytest.approx(order / 10)
    again = sweep(seed=documents.start["plan_args"]["seed"])
    assert again.column("iccd_gate_delay").tolist() == order.tolist()


def test_a_grid_records_each_opening(RE):
    rig = simulated_instrument(seed=0, pixels=32, aperture="slit")
    documents = run(RE, aperture_grid(rig, [100, 200], [20, {"width": 60, "height": 4}]))
    geometries = [json.loads(text) for text in documents.column("aperture_geometry")]
    assert [(each["half_width"], each["half_height"]) for each in geometries] == [(10, 10)] * 2 + [
        (30, 2)
    ] * 2
    assert documents.column("iccd_gate_delay").tolist() == [100, 200] * 2


def test_each_window_has_its_own_wavelengths(RE):
    rig = simulated_instrument("sim-spectrometer", seed=0, pixels=16)
    documents = run(RE, window_sweep(rig, [1000], [515, 650]))
    brightest = documents.column("iccd_image").sum(axis=1).argmax(axis=1)
    assert documents.column("spectrometer_wavelengths")[[0, 1], brightest] == pytest.approx(
        [521.82, 656.28], abs=0.1
    )


def test_the_start_document_is_compact_json_and_carries_the_users_metadata(rig):
    plan = gate_sweep(rig, np.arange(100, 5100), shots=np.int64(2), md={"sample": "brass", "hints": {"a": 1}})
    start = next(message.kwargs for message in plan if message.command == "open_run")
    assert len(json.dumps(start, allow_nan=False)) < 1000
    assert start["plan_args"]["delays"] == {"count": 5000, "first": 100, "last": 5099}
    assert (start["sample"], start["num_points"], start["plan_name"]) == ("brass", 10_000, "gate_sweep")
    assert start["hints"].keys() == {"a", "dimensions"}


def test_other_detectors_and_a_users_step_are_honoured(RE, rig):
    energy = Signal(name="energy", value=0.0)

    def step(detectors, positions, cache):
        energy.put(energy.get() + 1)
        yield from bps.one_nd_step(detectors, positions, cache)

    documents = run(RE, gate_sweep([rig, energy], [100, 200], per_step=step))
    assert documents.column("energy").tolist() == [1, 2]
    assert documents.column("iccd_gate_width").tolist() == [10, 20]
    assert run(RE, gate_sweep([rig.iccd], [300])).column("iccd_gate_width").tolist() == [20]


@pytest.mark.parametrize(
    "plan", [gate_sweep, lambda *given: aperture_grid(*given, [50]), self_exposing_sweep]
)
def test_best_effort_callback_tabulates_and_plots_the_peak(RE, rig, capsys, plan):
    run(RE, plan(rig, [100, 250]), BestEffortCallback())
    assert "250.000" in capsys.readouterr().out
    axes = plt.gcf().axes[0]
    assert (axes.get_ylabel(), list(axes.lines[0].get_xdata())) == ("iccd_peak", [100, 250])
    plt.close("all")


@pytest.mark.parametrize(
    ("plan", "arguments", "message"),
    [
        (gate_sweep, {"delays": [100, 2e6], "width": 5}, "iccd_gate_delay of 2000000 ns"),
        (gate_sweep, {"delays": [100, 9e5], "width_fraction": 0.5}, "iccd_gate_width of 450000 ns"),
        (gate_sweep, {"delays": []}, "No gate delays"),
        (gate_sweep, {"delays": "2us"}, "gate delay in ns must be a finite number, not '2us'"),
        (gate_sweep, {"delays": [1, float("nan")]}, "finite"),
        (gate_sweep, {"delays": range(10**12)}, "at most 1,000,000"),
        (gate_sweep, {"shots": 10**6}, "at most 1,000,000"),
        (gate_sweep, {"delays": [1, 2, 3], "width": [5, 5]}, "2 gate widths for 3 delays"),
        (gate_sweep, {"width": 5, "width_fraction": 0.1}, "not both"),
        (gate_sweep, {"width_fraction": -1}, "above zero"),
        (gate_sweep, {"shots": 0}, "shots"),
        (gate_sweep, {"darks": -1}, "darks"),
        (gate_sweep, {"gain": 200}, "iccd_gain"),
        (gate_sweep, {"accumulations": 5000}, "iccd_accumulations"),
        (gate_sweep, {"shuffle": True, "seed": -1}, "seed"),
        (gate_sweep, {"md": "brass"}, "md"),
        (gate_sweep, {"detectors": [100, 200]}, "detectors come first"),
        (gate_sweep, {"detectors": [Signal(name="diode")]}, "one ICCD"),
        (aperture_grid, {"openings": [50, 500]}, "aperture_diameter of 500 mm"),
        (aperture_grid, {}, "No aperture openings"),
        (window_sweep, {"windows": [500]}, "needs a spectrometer"),
        (self_exposing_sweep, {"delays": [100, 2e6]}, "iccd_gate_delay"),
        (self_exposing_sweep, {"target": 50}, "part of full scale"),
        (self_exposing_sweep, {"openings": [1, 50]}, "aperture_diameter of 1 mm"),
        (self_exposing_sweep, {"min_width": 0.1}, "iccd_gate_width"),
        (self_exposing_sweep, {"max_accumulations": 5000}, "iccd_accumulations"),
    ],
)
def test_a_bad_point_is_refused_before_the_first_message(rig, plan, arguments, message):
    with pytest.raises(InputError, match=message):
        next(iter(plan(**{"detectors": rig, **arguments})))


def test_delay_ranges_name_their_faults():
    with pytest.raises(InputError, match="above zero"):
        log_delays(0, 100, 3)
    with pytest.raises(InputError, match="number of delays"):
        linear_delays(0, 100, 10**10)


def test_a_run_names_its_instrument_if_it_was_given_one(RE, rig):
    starts = [run(RE, gate_sweep(detectors, [500], darks=0)).start for detectors in (rig, list(rig))]
    assert [start.get("instrument") for start in starts] == ["sim", None]

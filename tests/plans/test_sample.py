"""Fresh spots, cleaning shots and the laser's shutter."""

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.simulators import summarize_plan
from ophyd import SoftPositioner
from support.rig import run

from libs_bluesky.devices import SampleStage
from libs_bluesky.devices.sample_stage import Raster
from libs_bluesky.errors import DeviceError, InputError
from libs_bluesky.plans import gate_sweep, self_exposing_sweep
from libs_bluesky.sim import simulated_instrument


@pytest.fixture(params=[1, 100], ids=["singles", "bursts"])
def rig(request):
    rig = simulated_instrument(seed=0, pixels=16, sample_stage=True, jitter=False, noise=False)
    rig.iccd.longest_burst = request.param
    return rig


def test_the_spots_fill_the_area_each_next_to_the_last():
    rng = np.random.default_rng(0)
    for axes in [1, 2] * 15:
        area, pitch = rng.uniform(-5, 5, (axes, 2)), rng.uniform(0.7, 2)
        raster = Raster.checked(area, pitch, axes)
        spots = np.array([raster.position(spot + 1) for spot in range(raster.spots)])
        assert len(np.unique(spots, axis=0)) == np.prod(np.maximum(np.ptp(area, axis=1) // pitch, 1))
        assert ((area.min(axis=1) <= spots) & (spots <= area.max(axis=1))).all()
        assert np.linalg.norm(np.diff(spots, axis=0), axis=1) == pytest.approx(pitch)
        assert [raster.spot_at(spot) for spot in spots] == list(range(1, raster.spots + 1))


def test_each_spot_gets_its_cleaning_shots_and_then_its_share(RE, rig):
    plan = gate_sweep(rig, [200, 500], shots=4, shots_per_spot=3, cleaning_shots=2, area=[(0, 1), (2, 3)])
    documents = run(RE, plan)
    assert documents.column("sample_spot").tolist() == [1, 1, 1, 2, 2, 2, 3, 3]
    assert documents.column("sample_shot").tolist() == [3, 4, 5, 3, 4, 5, 3, 4]
    assert documents.column("sample_shot", "cleaning").tolist() == [1, 2] * 3
    assert documents.column("sample_x")[::3].tolist() == [0.25, 0.75, 0.75]
    assert documents.column("sample_y")[::3].tolist() == [2.25, 2.25, 2.75]
    assert list(rig.iccd.ablation.craters.values()) == [5, 5, 4]


def test_accumulations_count_as_shots_and_cleaning_shots_are_single(RE, rig):
    documents = run(RE, gate_sweep(rig, [500], shots=3, accumulations=2, gain=30, cleaning_shots=1))
    assert documents.column("iccd_accumulations").tolist() == [2, 2, 2]
    assert list(rig.iccd.ablation.craters.values()) == [5, 3]


def test_fresh_spots_keep_the_plume_from_fading(RE, rig):
    def fading(**options):
        light = run(RE, gate_sweep(rig, [500], shots=26, darks=0, **options)).column("iccd_peak") - 600
        return light[-1] / light[0]

    assert fading(shots_per_spot=0) == pytest.approx(1 / (1 + 25 / 50), rel=1e-3)
    assert fading(shots_per_spot=5) == pytest.approx(1, rel=1e-3)


def test_a_later_sweep_goes_on_to_unspent_spots(RE, rig):
    def spots(**options):
        return run(RE, gate_sweep(rig, [500], shots=2, shots_per_spot=1, darks=0, **options)).column(
            "sample_spot"
        )

    assert spots().tolist() == [1, 2]
    summarize_plan(gate_sweep(rig, [500], shots=20))
    rig.sample_stage.x.move(-20)
    assert spots().tolist() == [3, 4]
    old = rig.sample_stage
    rig.sample_stage = SampleStage(old.x, old.y, area=old.area, pitch=old.pitch, shots_per_spot=1)
    assert spots().tolist() == [5, 6]
    assert spots(first_spot=1).tolist() == [1, 2]


def test_motors_move_in_their_own_unit(RE, rig):
    motor = SoftPositioner(name="sample_x", init_pos=0, egu="um")
    rig.sample_stage = SampleStage(motor, area=[(0, 1)], pitch=0.5, shots_per_spot=1)
    assert run(RE, gate_sweep(rig, [500], shots=2)).column("sample_x") == pytest.approx([250, 750])


def test_a_self_exposing_sweep_counts_its_trials(RE, rig):
    documents = run(RE, self_exposing_sweep(rig, [100, 5000], shots_per_spot=2, cleaning_shots=1, darks=1))
    craters = rig.iccd.ablation.craters.values()
    assert max(craters) == 3
    assert len(documents.events("cleaning")) == len(craters) > 1
    assert len(documents.events()) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shots": 21, "area": [(0, 1), (0, 1)]}, "needs 5 fresh spots, and the area has 4"),
        ({"shots": 6, "first_spot": 400}, "1 are left after spot 399"),
        ({"accumulations": 6}, "sums 6 laser shots, but a spot takes only 5"),
        ({"area": [(0, 10), (20, 30)]}, "beyond the stage's travel"),
        ({"area": [0, 10]}, "two ends for each"),
        ({"pitch": 0}, "pitch"),
        ({"shots_per_spot": 0, "pitch": 1}, "keeps it still"),
        ({"cleaning_shots": 1.5}, "whole number"),
    ],
)
def test_a_sweep_that_will_not_fit_is_refused_before_the_first_message(arguments, message):
    rig = simulated_instrument(pixels=16, sample_stage=True)
    with pytest.raises(InputError, match=message):
        next(iter(gate_sweep(rig, [500], **arguments)))


def test_spots_need_a_stage():
    with pytest.raises(InputError, match="this instrument has none"):
        next(iter(gate_sweep(simulated_instrument(pixels=16), [500], shots_per_spot=3)))


def test_the_shutter_is_open_for_lit_frames_and_closed_for_darks_and_moves(RE, rig, driver):
    blade, moves, exposures = rig.shutter.signal, [], []
    blade.put(1)
    for signal in (rig.iccd.gate.delay, rig.sample_stage.x):
        signal.subscribe(lambda **_: moves.append(blade.get()), run=False)
    driver.before = lambda dark: exposures.append((dark, blade.get()))
    RE(gate_sweep(rig, [200, 300, 400], shots=3))
    assert exposures == [(True, 0)] * 3 + [(False, 1)] * 9
    assert moves == [0] * 5
    RE(bp.count(list(rig)))
    assert (exposures[-1], blade.get()) == ((False, 1), 0)
    with rig.shutter.kept_closed():
        RE(bp.count(list(rig)))
    assert exposures[-1] == (False, 0)


def test_a_shutter_that_sticks_open_stops_the_scan_before_the_sample_moves(RE, rig):
    blade = rig.shutter.signal
    works = blade.set
    blade.set = lambda value, **_: 1 / 0 if blade.get() else works(value)
    with pytest.raises(DeviceError, match="shutter could not be confirmed closed; check it by hand"):
        RE(gate_sweep(rig, [500], shots=4, shots_per_spot=2))
    assert list(rig.iccd.ablation.craters.values()) == [2]
    assert not rig.iccd.intensifier_on
    del blade.set
    rig.make_safe()
    assert not blade.get()

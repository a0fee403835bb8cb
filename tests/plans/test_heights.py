"""Sweeps that move something besides the gate: the slit's height, or a user's own motor."""

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from ophyd import SoftPositioner
from ophyd.sim import SynAxis
from support.cli import run_cli
from support.rig import run

from libs_bluesky import attach, open_store
from libs_bluesky.devices import SlitHeight
from libs_bluesky.errors import InputError
from libs_bluesky.plans import gate_sweep, self_exposing_sweep, window_sweep
from libs_bluesky.results.repeats import repeated_frames
from libs_bluesky.sim import simulated_instrument


@pytest.mark.parametrize("plan", [window_sweep, self_exposing_sweep])
def test_each_frame_carries_its_height(RE, plan):
    rig = simulated_instrument("sim-spectrometer", pixels=16, height_motor=True, sample_stage=True)
    documents = run(RE, plan(rig, [500], heights=[0.5, 1.5], darks=1))
    assert documents.column("slit_height").tolist() == [0.5, 0.5, 1.5, 1.5]
    assert documents.column("spectrometer_center_wavelength").tolist() == [520, 656.3] * 2
    assert (documents.start["motors"][0], documents.start["num_points"]) == ("slit_height", 4)
    assert rig.shots[-1].exposure.slit_height == 1.5


def test_scan_finds_the_temperature_at_each_height(tmp_path):
    options = "--instrument sim-spectrometer --delays 800ns --heights 1mm:1.8mm:2 --seed 1 --no-view"
    assert run_cli("scan", *options.split(), "--store", tmp_path).status == 0
    with open_store(tmp_path) as store:
        result = store.reconstruction(-1).isel(frame=[0, 2]).sel(r=0.5, method="nearest")
    plume = simulated_instrument("sim-spectrometer", pixels=16).iccd.scene.plume
    truth = plume.temperature(plume.scaled_radius(float(result.r), np.array([0, 0.8]), 840), 840)
    assert result.slit_height.values.tolist() == [1, 1.8]
    assert result.temperature.values == pytest.approx(truth, rel=0.03)


def test_a_height_follows_from_the_motor_and_is_checked_before_anything_moves(RE, rig):
    with pytest.raises(InputError, match=r"under \[height\]"):
        RE(gate_sweep(rig, [500], heights=[1]))
    motor = SoftPositioner(name="lens", init_pos=3000.0, egu="um", limits=(0, 5000))
    rig.slit_height = height = SlitHeight(motor, surface=4, scale=-2)
    with pytest.raises(InputError, match="9 mm is out of reach"):
        RE(gate_sweep(rig, [500], heights=[1, 9]))
    assert (height.position, len(rig.shots)) == (2, 0)
    RE(gate_sweep(rig, [500], heights=[1]))
    assert motor.position == 3500
    for position, read in ((3510, 1), (3550, 0.9)):
        motor.move(position)
        assert height.position == read


@pytest.mark.parametrize("listed", [False, True])
def test_frames_behind_different_filters_are_no_repeats(RE, rig, tmp_path, listed):
    wheel = SynAxis(name="wheel")

    def each_filter(detectors, step, positions):
        for slot in (1, 2):
            yield from bps.mv(wheel, slot)
            yield from bps.one_nd_step(detectors, step, positions)

    with attach(RE, tmp_path) as session:
        RE(gate_sweep([rig, wheel] if listed else rig, [500], shots=2, per_step=each_filter))
        assert repeated_frames(session.reconstruction()) == [[0, 2], [1, 3]]

"""Simulated sweeps through the live reconstruction, held against the plume's truth."""

import bluesky.plans as bp
import numpy as np
import pytest
from support.rig import Documents, run

from libs_bluesky import LiveReconstruction
from libs_bluesky.plans import aperture_grid, gate_sweep, log_delays, self_exposing_sweep, window_sweep
from libs_bluesky.sim import simulated_instrument


def reconstruct(RE, rig, plan, **settings):
    """Return the raw documents, and the found and the true emissivity as [frame, row, r]."""
    live, derived = LiveReconstruction(**settings), Documents()
    live.subscribe(derived)
    raw = run(RE, plan, live)
    lit = [
        raw.stream_of(event) for event in raw.named("event") if raw.stream_of(event) in ("primary", "trial")
    ]
    kept = [shot for shot, stream in zip(rig.shots, lit, strict=True) if stream == "primary"]
    # The last radii may lie beyond the frame's nearer edge.
    r = derived.column("r")[0][:-2]
    return raw, derived.column("emissivity")[..., :-2], np.array([shot.emissivity(r) for shot in kept])


def error(found, truth):
    """Return each frame's rms error, where the plume is above a tenth of its peak, over that peak."""
    peak = truth.max(axis=(1, 2), keepdims=True)
    return np.sqrt(np.mean(((found - truth) / peak) ** 2, axis=(1, 2), where=truth > 0.1 * peak))


def scale(found, truth):
    return (found * truth).sum(axis=(1, 2)) / (truth**2).sum(axis=(1, 2))


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({}, {}),
        ({"flat": True, "aperture": "slit"}, {"delays": [500], "accumulations": 3, "gain": 45}),
        ({"binning": (2, 2), "aperture": "mask"}, {"delays": [1500], "width": 1000, "gain": 20}),
    ],
    ids=["defaults", "flat-slit-accumulated", "binned-mask-long-gate"],
)
def test_a_sweep_recovers_the_true_emissivity(RE, options, arguments):
    rig = simulated_instrument("sim", seed=1, **options)
    _, found, truth = reconstruct(RE, rig, gate_sweep(rig, **arguments))
    assert error(found, truth).max() < 0.02
    assert scale(found, truth) == pytest.approx(1, abs=0.01)


def test_so_does_a_stock_count(RE):
    rig = simulated_instrument("sim", seed=2)
    _, found, truth = reconstruct(RE, rig, bp.count(list(rig)))
    assert error(found, truth).max() < 0.02


def test_so_does_each_spectral_window(RE):
    rig = simulated_instrument("sim-spectrometer", seed=3)
    _, found, truth = reconstruct(RE, rig, window_sweep(rig, [1000]))
    assert error(found, truth).max() < 0.02
    assert scale(found, truth) == pytest.approx(1, abs=0.015)


def test_a_narrow_and_a_wide_aperture_give_the_same_emissivity(RE):
    rig = simulated_instrument("sim", seed=4, jitter=False)
    # Low gain and many shots, so that f/5 has the photons to be compared with f/0.7.
    plan = aperture_grid(rig, [200, 2000], [20, 140], gain=0, accumulations=25)
    raw, found, _ = reconstruct(RE, rig, plan)
    peaks = raw.column("iccd_peak") - 600
    assert (peaks[2:] > 20 * peaks[:2]).all()
    assert error(found[:2], found[2:]).max() < 0.02
    assert scale(found[:2], found[2:]) == pytest.approx(1, abs=0.01)


def test_emissivity_is_continuous_across_a_self_exposing_sweep(RE):
    rig = simulated_instrument("sim", seed=5)
    plan = self_exposing_sweep(rig, log_delays(20, 10_000, 10), gain=62, max_width_fraction=0.015)
    raw, found, truth = reconstruct(RE, rig, plan)
    for field in ("aperture_diameter", "iccd_gate_width", "iccd_accumulations"):
        assert len(set(raw.column(field))) > 2
    assert truth[0].max() > 1000 * truth[-1].max()
    assert np.abs(np.diff(scale(found, truth))).max() < 0.02
    assert error(found, truth).max() < 0.02

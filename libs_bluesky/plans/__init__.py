"""Bluesky plans that sweep the gate delay."""

from .arguments import linear_delays, log_delays
from .fixed_exposure import aperture_grid, gate_sweep, window_sweep
from .self_exposing import self_exposing_sweep

__all__ = [
    "aperture_grid",
    "gate_sweep",
    "linear_delays",
    "log_delays",
    "self_exposing_sweep",
    "window_sweep",
]

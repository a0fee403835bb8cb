"""A sample that the laser digs into, on a stage, behind a shutter and an energy meter."""

import math
from collections import Counter
from typing import Any

import numpy as np
from ophyd import Signal, SoftPositioner

_ENERGY = 50.0  # mJ
_ENERGY_SCATTER = 0.02
_CRATER = 0.1  # mm across
_SHOTS_TO_HALVE = 50


class _EnergyMeter(Signal):
    def describe(self) -> dict[str, Any]:
        return {name: {**key, "units": "mJ"} for name, key in super().describe().items()}


class Ablation:
    """The plume's brightness follows the pulse's energy, and falls as 1 / (1 + n / 50) after n shots on a spot.

    Attributes
    ----------
    craters
        Laser shots on each place of the sample.
    """

    def __init__(self, seed: int | None, *, jitter: bool) -> None:
        self.x, self.y = (
            SoftPositioner(name=f"sample_{axis}", init_pos=0.0, egu="mm", limits=(-25, 25)) for axis in "xy"
        )
        self.blade = Signal(name="shutter_open", value=0)
        self.energy = _EnergyMeter(name="pulse_energy", value=math.nan)
        self.craters: Counter[tuple[int, int]] = Counter()
        self._scatter = _ENERGY_SCATTER * jitter
        self._rng = np.random.default_rng(None if seed is None else [seed, 1])

    def fire(self, pulses: int, time: float) -> float:
        """Return the mean brightness of the plumes that these pulses make; 0 behind a closed shutter."""
        if not self.blade.get():
            return 0.0
        place = round(self.x.position / _CRATER), round(self.y.position / _CRATER)
        depths = self.craters[place] + np.arange(pulses)
        self.craters[place] += pulses
        energies = self._rng.normal(1, self._scatter, pulses)
        self.energy.put(float(_ENERGY * energies[-1]), timestamp=time)
        return float(np.mean(energies / (1 + depths / _SHOTS_TO_HALVE)))

"""The laser, with its shutter and the meters that a table has beside it."""

import asyncio
import time
from collections import Counter, deque
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

import numpy as np

from .motors import Motor
from .server import PREFIX, Database, RecordGroup, sleep_until

_ON_DEMAND_PERIOD = 0.1
_SHUTTER_TRAVEL = 0.015
_METER_LAG = 0.002
_ENERGY, _ENERGY_SCATTER = 50.0, 1.0  # mJ
_CRATER, _SHOTS_TO_HALVE = 0.1, 50  # mm across; until the plume is half as bright
_SHUTTER = ("Closed", "Open")


@dataclass
class Conditions:
    """What is going on around the IOC. Change these to see how a scan copes.

    Attributes
    ----------
    laser_firing
        Whether triggers come.
    ready
        Whether the vendor's software will start an acquisition.
    acquire_sticks
        Acquire stays at 1 after the last frame.
    plugin_drops
        The plugins lose every frame.
    disk_full
        The HDF5 plugin cannot write.
    frames_to_lose
        So many of the next bursts each lose a frame in the driver: LightField's second, and any other's last.
    idle_lag
        Seconds from the fall of Acquire until an Andor is idle.
    """

    laser_firing: bool = True
    ready: bool = True
    acquire_sticks: bool = False
    plugin_drops: bool = False
    disk_full: bool = False
    frames_to_lose: int = 0
    idle_lag: float = 0.01


@dataclass
class Pulse:
    """One shot of the laser.

    Attributes
    ----------
    time
        POSIX seconds.
    on_sample
        Whether the shutter let it pass.
    energy
        On the sample, mJ; 0 if no meter is fitted.
    brightness
        Of its plume, against that of a mean pulse on a fresh spot.
    delay
        Of the gate that caught its plume in a frame, ns; None if none did.
    """

    time: float
    on_sample: bool
    energy: float = 0.0
    brightness: float = 1.0
    delay: float | None = None


class Laser(RecordGroup):
    """Runs free at ``rate`` Hz, or with None fires only when the camera waits for it.

    With the motors of a sample ``stage`` it also has a shutter and meters, and digs craters.

    Attributes
    ----------
    pulses
        The latest, oldest first.
    """

    def __init__(self, database: Database, rate: float | None, seed: int | None, stage: list[Motor]) -> None:
        super().__init__(database, f"{PREFIX}laser:")
        self.rate, self.period = rate, 1 / rate if rate else _ON_DEMAND_PERIOD
        self.conditions = Conditions()
        self.pulses: deque[Pulse] = deque(maxlen=100_000)
        self._fired, self._stage = asyncio.Condition(), stage
        self._rng = np.random.default_rng(seed)
        self._craters: Counter[tuple[int, ...]] = Counter()
        if stage:
            self.setting("Shutter", "Closed", _SHUTTER)
            self.reading("Energy", 0.0, units="mJ", precision=2)
            self.reading("Pressure", 1013.0, units="mbar", precision=1)

    @property
    def shutter_open(self) -> bool:
        return not self._stage or self["Shutter_RBV"] == "Open"

    async def apply(self, suffix: str, value: Any) -> None:
        await asyncio.sleep(_SHUTTER_TRAVEL)
        await self.echo(suffix, value)

    async def run(self) -> None:
        start = time.time()
        # Pulses keep to their times, so that a busy computer only delays the simulation and loses nothing.
        for number in count(1) if self.rate else ():
            await sleep_until(start + number * self.period)
            if self.conditions.laser_firing:
                await self._fire(start + number * self.period)

    async def pulse_after(self, moment: float) -> Pulse:
        """Return the first pulse after a POSIX time, waiting for it if need be."""
        if self.rate:
            async with self._fired:
                await self._fired.wait_for(lambda: self.pulses and self.pulses[-1].time > moment)
            return list(takewhile(lambda pulse: pulse.time > moment, reversed(self.pulses)))[-1]
        await sleep_until(moment)
        while not self.conditions.laser_firing:
            await asyncio.sleep(0.01)
            moment = time.time()
        return await self._fire(moment)

    async def _fire(self, moment: float) -> Pulse:
        pulse = Pulse(moment, self.shutter_open)
        if self._stage and pulse.on_sample:
            place = tuple(round(motor.dial / _CRATER) for motor in self._stage)
            pulse.energy = float(self._rng.normal(_ENERGY, _ENERGY_SCATTER))
            pulse.brightness = pulse.energy / _ENERGY / (1 + self._craters[place] / _SHOTS_TO_HALVE)
            self._craters[place] += 1
        if self._stage:
            await self.database.post(self.prefix + "Energy", pulse.energy, moment + _METER_LAG)
        self.pulses.append(pulse)
        async with self._fired:
            self._fired.notify_all()
        return pulse

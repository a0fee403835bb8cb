"""ophyd devices that look at a simulated scene."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Component, Signal, SoftPositioner, Staged

from ..devices import ICCD, Frame, Gate, Instrument, Readout, SlitHeight, Spectrometer
from ..devices.apertures import FourBladeSlit, HyperbolicMask, Iris, MotorizedAperture
from ..errors import DeviceError
from .scene import Exposure, Scene, Shot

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


class SimGate(Gate):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._times = {"delay": 500.0, "width": 50.0}
        super().__init__(*args, **kwargs)

    def _read(self, setting: str) -> float:
        return self._times[setting]

    def _write(self, setting: str, value: float) -> None:
        self._times[setting] = round(value, 2)  # a timing generator's 10 ps steps


class _SimAperture(MotorizedAperture):
    def __init__(self, *, positions: Mapping[str, float], **kwargs: Any) -> None:
        self._positions = dict.fromkeys(self.axes, 0.0) | dict(positions)
        super().__init__(**kwargs)

    def _position(self, axis: str) -> float:
        return self._positions[axis]

    def _write(self, setting: str, value: float) -> None:
        self._positions[setting] = value

    def _halt(self) -> None:
        """Moves take no time."""


class SimIris(_SimAperture, Iris):
    pass


class SimSlit(_SimAperture, FourBladeSlit):
    pass


class SimMask(_SimAperture, HyperbolicMask):
    pass


class SimSpectrometer(Spectrometer):
    """The slit's width sets the instrument width. The light that it passes is held constant."""

    def __init__(self, **kwargs: Any) -> None:
        self._settings = {"grating": 1, "center_wavelength": 520.0, "slit_width": 0.05}
        super().__init__(**kwargs)

    def _read_setting(self, setting: str) -> float:
        return self._settings[setting]

    def _write(self, setting: str, value: float) -> None:
        self._settings[setting] = value

    def _instrument_width(self) -> float:
        return super()._instrument_width() * float(np.hypot(0.8, 0.6 * self.slit_width.get() / 0.05))


class SimICCD(ICCD):
    """A camera that renders the scene through the aperture and the spectrometer that it is given.

    Attributes
    ----------
    frame_time
        Seconds that each frame takes besides its rendering.
    intensifier_on
        The simulated hardware's own state.
    longest_burst
        The most frames that it takes without waiting for the plan.
    ablation
        The sample, if it is one that wears.
    """

    gate = Component(SimGate, "")
    longest_burst = 1
    ablation: Ablation | None = None

    def __init__(
        self, *, scene: Scene, aperture: MotorizedAperture, frame_time: float = 0.0, **kwargs: Any
    ) -> None:
        self.scene, self.aperture, self.frame_time = scene, aperture, frame_time
        self.spectrometer: Spectrometer | None = None
        self.slit_height: SlitHeight | None = None
        self.intensifier_on = False
        self._hardware_gain = self._pulse_time = 0.0
        self._stopping = False
        self._pixels = Readout(scene.sensor, scene.sensor)
        super().__init__(setup=scene.setup, flat=scene.sensitivity, **kwargs)

    def set_readout(
        self,
        binning: tuple[int, int] = (1, 1),
        start: tuple[int, int] = (0, 0),
        shape: tuple[int, int] | None = None,
    ) -> None:
        """Choose the binning and the region, between scans. See `Readout`."""
        if self._staged == Staged.yes:
            raise DeviceError(f"The binning and region of {self.name} cannot change during a scan.")
        blank = Exposure(delay=0, width=0, aperture={}, binning=binning, start=start, shape=shape, lit=False)
        rows, columns = self.scene.expose(blank).shape
        self._pixels = Readout(self.scene.sensor, (rows, columns), binning, start)
        self.latest_frame = None

    def _readout(self) -> Readout:
        return self._pixels

    def _arm(self, gain: float) -> float:
        self.intensifier_on, self._hardware_gain = True, gain
        return gain

    def _disarm(self) -> None:
        self.intensifier_on = False

    def _longest_burst(self) -> int:
        return self.longest_burst

    def _cut_short(self) -> None:
        self._stopping = True

    def _frames(self, count: int, accumulations: int, *, dark: bool) -> Iterator[Frame]:
        self._stopping = False
        for _ in range(count):
            if not self._stopping:
                yield Frame(self._expose(accumulations, dark=dark), self._pulse_time)

    def _expose(self, accumulations: int, *, dark: bool) -> NDArray[Any]:
        self._sleep(self.frame_time)
        # Some clocks tick more slowly than frames are rendered.
        self._pulse_time = max(time.time(), self._pulse_time + 1e-6)
        brightness = 1.0 if self.ablation is None else self.ablation.fire(accumulations, self._pulse_time)
        dispersed: dict[str, Any] = {}
        if self.spectrometer is not None:
            dispersed["wavelengths"] = self.spectrometer._calibration()
            dispersed["instrument_width"] = self.spectrometer.instrument_width.get()
        if self.slit_height is not None:
            dispersed["slit_height"] = self.slit_height.position
        return self.scene.expose(
            Exposure(
                delay=self.gate.delay.get(),
                width=self.gate.width.get(),
                gain=self._hardware_gain,
                accumulations=accumulations,
                aperture=self.aperture._parameters({}),
                binning=self._pixels.binning,
                start=self._pixels.start,
                shape=self._pixels.shape,
                lit=self.intensifier_on,
                brightness=brightness,
                **dispersed,
            )
        )


@dataclass(kw_only=True)
class SimulatedInstrument(Instrument):
    """An instrument that also knows the truth."""

    iccd: SimICCD

    @property
    def shots(self) -> deque[Shot]:
        """The truth behind each lit frame, trial shots included, oldest first."""
        return self.iccd.scene.shots

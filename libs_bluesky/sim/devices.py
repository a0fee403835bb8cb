"""ophyd devices that look at a simulated scene."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ophyd import Component, Signal, SoftPositioner, Staged

from ..devices import ICCD, CameraDriver, Frame, Gate, Instrument, Readout, SlitHeight, Spectrometer
from ..devices.apertures import FourBladeSlit, HyperbolicMask, Iris, MotorizedAperture
from ..devices.readers import PairedSignal
from ..devices.threaded import sleep
from ..errors import DeviceError
from .scene import Exposure, Scene, Shot

_ENERGY = 50.0  # mJ
_ENERGY_SCATTER = 0.02
_CRATER = 0.1  # mm across
_SHOTS_TO_HALVE = 50


class _EnergyMeter(PairedSignal):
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
        """Return the mean brightness of the plumes that these pulses make on the sample."""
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
        self.driver = SimDriver(self)
        super().__init__(setup=scene.setup, flat=scene.sensitivity, driver=self.driver, **kwargs)

    @property
    def intensifier_on(self) -> bool:
        """The simulated hardware's own state."""
        return self.driver.gain is not None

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
        self.driver.region = Readout(self.scene.sensor, (rows, columns), binning, start)
        self.latest_frame = None


class SimDriver(CameraDriver):
    """Renders the scene of ``camera``, as its devices stand at each frame.

    Attributes
    ----------
    region
        The binning and the region.
    gain
        Of the intensifier; None while it is off.
    """

    def __init__(self, camera: SimICCD) -> None:
        self.camera, self.region = camera, Readout(camera.scene.sensor, camera.scene.sensor)
        self.gain: float | None = None
        self._stopping, self._time = False, 0.0

    def readout(self) -> Readout:
        return self.region

    def longest_burst(self) -> int:
        return self.camera.longest_burst

    def arm(self, gain: float) -> float:
        self.gain = gain
        return gain

    def disarm(self) -> None:
        self.gain = None

    def cut_short(self) -> None:
        self._stopping = True

    def frames(self, count: int, accumulations: int, *, dark: bool) -> Iterator[Frame]:
        self._stopping = False
        for _ in range(count):
            if not self._stopping:
                sleep(self.camera.frame_time)
                yield self._frame(accumulations)

    def _frame(self, accumulations: int) -> Frame:
        camera, sample = self.camera, self.camera.ablation
        # As on a real camera, the time is taken after the pulse has met the shutter.
        on_sample = sample is not None and sample.blade.get()
        # Some clocks tick more slowly than frames are rendered.
        self._time = max(time.time(), self._time + 1e-6)
        optics: dict[str, Any] = {"aperture": camera.aperture._parameters({})}
        if sample is not None:
            optics["brightness"] = sample.fire(accumulations, self._time) if on_sample else 0.0
        if camera.spectrometer is not None:
            optics["wavelengths"] = camera.spectrometer._calibration()
            optics["instrument_width"] = camera.spectrometer.instrument_width.get()
        if camera.slit_height is not None:
            optics["slit_height"] = camera.slit_height.position
        exposure = Exposure(
            delay=camera.gate.delay.get(),
            width=camera.gate.width.get(),
            gain=self.gain or 0.0,
            accumulations=accumulations,
            binning=self.region.binning,
            start=self.region.start,
            shape=self.region.shape,
            lit=self.gain is not None,
            **optics,
        )
        return Frame(camera.scene.expose(exposure), self._time)


@dataclass(kw_only=True)
class SimulatedInstrument(Instrument):
    """An instrument that also knows the truth."""

    iccd: SimICCD

    @property
    def shots(self) -> deque[Shot]:
        """The truth behind each lit frame, trial shots included, oldest first."""
        return self.iccd.scene.shots

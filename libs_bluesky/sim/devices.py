"""ophyd devices that look at a simulated scene, and the built-in instruments that they make up."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ophyd import Component, Signal, SoftPositioner, Staged

from ..devices import (
    ICCD,
    CameraDriver,
    Frame,
    Gate,
    Grating,
    Instrument,
    IntensifierLimits,
    LaserShutter,
    Readout,
    SampleStage,
    SlitHeight,
    Spectrometer,
)
from ..devices.apertures import FourBladeSlit, HyperbolicMask, Iris, MotorizedAperture
from ..devices.readers import PairedSignal
from ..devices.threaded import sleep
from ..errors import DeviceError, InputError
from .alloy import brass_scene, true_calibrations
from .scene import CENTER_HEIGHT, Exposure, Scene, Shot

SIMULATED = ("sim", "sim-table", "sim-spectrometer", "sim-alloy")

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


def simulated_instrument(
    name: str = "sim",
    *,
    seed: int | None = None,
    aperture: str | None = None,
    jitter: bool = True,
    noise: bool = True,
    flat: bool = False,
    binning: tuple[int, int] = (1, 1),
    pixels: int = 128,
    frame_time: float = 0.0,
    sample_stage: bool = False,
    height_motor: bool = False,
    brightness: float = 1.0,
    wander: float = 0.015,
    flicker: float = 0.03,
) -> SimulatedInstrument:
    """Return simulated devices that look at one plume.

    Parameters
    ----------
    name
        "sim" images the plume through a filter; "sim-spectrometer" disperses a slice of it. "sim-table"
        images it on a sample, out of focus and through an intensifier's blur, and describes these in its runs.
        "sim-alloy" is a calibrated spectrometer that looks at brass, for densities and composition.
    seed
        The same seed and the same plan give the same frames.
    aperture
        "iris" (the default for images), "slit" (that of "sim-spectrometer") or "mask".
    jitter, noise
        Whether the plume varies from shot to shot, and whether frames are noisy.
    flat
        Give the sensor an uneven response, and the camera the flat field that corrects it.
    binning
        Along the camera's rows and columns.
    pixels
        Unbinned pixels across the plume. The field of view stays the same.
    frame_time
        Seconds added to each frame.
    sample_stage
        Add a sample stage, a laser shutter, a pulse-energy meter and bursts. Each shot then deepens a crater
        that dims the plume.
    height_motor
        Add a motor that moves a spectrometer's slit up and down the plume, whose centre is 1 mm above the sample.
    brightness
        A factor on the plume's light. At 1e-4 the brightest pixel of the default sweep gets about one photoelectron.
    wander, flicker
        How the plume varies from shot to shot, as one standard deviation: its axis in mm, and its
        brightness as a share.

    Examples
    --------
    >>> rig = simulated_instrument("sim", seed=1)
    >>> rig.iccd.trigger().wait()
    >>> rig.shots[-1].emissivity([0.0, 0.5, 1.0]).shape
    (128, 3)
    """
    if name not in SIMULATED:
        raise InputError(
            f"There is no simulated instrument {name!r}; choose {', '.join(SIMULATED[:-1])} or {SIMULATED[-1]}."
        )
    if not 16 <= pixels <= 2048:
        raise InputError(f"The simulated sensor has 16 to 2048 pixels across the plume, not {pixels}.")
    if seed is not None and seed < 0:
        raise InputError(f"The seed must not be negative, as {seed} is.")
    spectral = name in ("sim-spectrometer", "sim-alloy")
    make_scene = {"sim": Scene.imaging, "sim-table": Scene.on_table, "sim-alloy": brass_scene}.get(
        name, Scene.spectroscopic
    )
    light = {"brightness": brightness, "wander": wander, "flicker": flicker}
    iccd = SimICCD(
        scene=make_scene(pixels=pixels, seed=seed, jitter=jitter, noise=noise, flat=flat, **light),
        aperture=_aperture(aperture or ("slit" if spectral else "iris")),
        limits=IntensifierLimits(max_gain=100, max_gate_width=1e5, min_gate_delay=-1e3, max_gate_delay=1e6),
        gain=50,
        frame_time=frame_time,
    )
    if tuple(binning) != (1, 1):
        iccd.set_readout(binning)
    rig = SimulatedInstrument(name=name, iccd=iccd, aperture=iccd.aperture, width_fraction=0.1)
    if spectral:
        gratings = {1: Grating(2.7, 0.22, (200, 900)), 2: Grating(1.35, 0.11, (200, 700))}
        rig.spectrometer = iccd.spectrometer = SimSpectrometer(camera=iccd, gratings=gratings)
        rig.delays, rig.windows = (300, 500, 800, 1200, 2000, 3000), (520.0, 656.3)
    else:
        rig.delays = (50, 75, 120, 180, 270, 400, 600, 950, 1400, 2200, 3300, 5000)
    if name == "sim-alloy" and rig.spectrometer:
        # One window holds the lines of copper, zinc and hydrogen.
        rig.spectrometer.gratings = {1: Grating(6.3, 0.5, (200, 900))}
        rig.delays, rig.windows = (500, 800, 1200, 2000), (587.0,)
        rig.spectrometer.center_wavelength.put(rig.windows[0])
        rig.calibrations = true_calibrations(rig)
    if sample_stage:
        iccd.ablation = sample = Ablation(seed, jitter=jitter)
        iccd.longest_burst = 1000
        rig.sample_stage = SampleStage(
            sample.x, sample.y, area=((0, 10), (0, 10)), pitch=0.5, shots_per_spot=5
        )
        rig.shutter, rig.records = LaserShutter(sample.blade), (sample.energy,)
    if height_motor and spectral:
        motor = SoftPositioner(name="height_motor", init_pos=CENTER_HEIGHT, egu="mm", limits=(-1, 10))
        rig.slit_height = iccd.slit_height = SlitHeight(motor)
    return rig


def _aperture(kind: str) -> MotorizedAperture:
    if kind == "iris":
        return SimIris(focal_length=100.0, positions={"diameter": 100.0}, travel={"diameter": (10, 140)})
    centers = {"center_u": (-20, 20), "center_v": (-20, 20)}
    if kind == "slit":
        travel = {"width": (4, 200), "height": (1, 100), **centers}
        return SimSlit(focal_length=100.0, positions={"width": 200.0, "height": 20.0}, travel=travel)
    if kind == "mask":
        travel = {"height": (1, 60), "center_v": centers["center_v"]}
        return SimMask(focal_length=100.0, half_width=124.8, positions={"height": 10.0}, travel=travel)
    raise InputError(f"There is no simulated aperture {kind!r}; choose iris, slit or mask.")

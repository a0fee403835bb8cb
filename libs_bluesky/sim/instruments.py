"""The built-in instruments."""

from typing import TYPE_CHECKING, Any

from ..errors import InputError

if TYPE_CHECKING:
    from .devices import SimulatedInstrument

SIMULATED = ("sim", "sim-table", "sim-spectrometer", "sim-alloy")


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
) -> "SimulatedInstrument":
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
    # Imported here so that the scene can be rendered without ophyd.
    from ophyd import SoftPositioner

    from ..devices import Grating, IntensifierLimits, LaserShutter, SampleStage, SlitHeight
    from .alloy import brass_scene, true_calibrations
    from .devices import Ablation, SimICCD, SimSpectrometer, SimulatedInstrument
    from .scene import CENTER_HEIGHT, Scene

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


def _aperture(kind: str) -> Any:
    from .devices import SimIris, SimMask, SimSlit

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

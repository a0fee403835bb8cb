"""One IOC for a whole rig, and the instrument file that describes it."""

import json
import math
import shutil
import tempfile
import weakref
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...formats.sources import PathLike
from ...lazy import driver_class, driver_names
from ..scene import CENTER_HEIGHT, Scene
from . import cameras
from .area_detector import Camera
from .laser import Laser
from .motors import APERTURES, FOCAL_LENGTH, ApertureMotors, Motor
from .plugins import HDF5Plugin, ImagePlugin
from .server import LOOPBACK, PREFIX, Database, Server

HEADING = "# Written by libs-bluesky ioc. It holds only while that IOC runs.\n"
_LASER_RATES = (0.1, 100.0)  # Hz
_SURFACE = 5.0  # mm: the height motor's position at which the slit looks at the sample


class SimulatedIOC(AbstractContextManager["SimulatedIOC"]):
    """Serves a camera, its gate, an aperture and optionally a spectrometer, from now until ``stop``.

    Parameters
    ----------
    driver
        "lightfield", "istar" or "dg645".
    aperture
        "iris", "slit", "2slit", "mask" or "fixed". By default an iris, or a slit for a spectrometer.
    spectrometer
        Add LightField's, or for the other drivers a Shamrock, and a motor for the slit's height.
    port
        On loopback. 0: any that is free.
    waveform
        The NumPy type of the image plugin's waveform.
    laser
        Rate of a free-running laser, Hz. A pulse that finds the camera unready is lost, and writes, arming and
        readout take time. None: the laser fires when the camera waits for it.
    extras
        Add a sample stage, a laser shutter, and meters of the pulse's energy and the pressure.
    table
        Image the plume on a sample, with blur and defocus. The instrument file leaves those to be calibrated.
    folder
        Where the HDF5 plugin keeps its latest files. By default a temporary one.
    **scene
        As for `simulated_instrument`: ``seed``, ``pixels``, ``jitter``, ``brightness``, ``wander``, ``flicker``,
        ``noise`` and ``flat``.

    Attributes
    ----------
    scene
        Its ``shots`` are the truth behind the lit frames.
    conditions
        Faults to switch on and off.
    laser
        Its ``pulses`` tell which reached the sample, and which gave a frame.
    """

    def __init__(
        self,
        driver: str,
        *,
        aperture: str | None = None,
        spectrometer: bool = False,
        port: int = 0,
        waveform: str = "int16",
        laser: float | None = None,
        extras: bool = False,
        table: bool = False,
        folder: PathLike | None = None,
        **scene: Any,
    ) -> None:
        aperture = aperture or ("slit" if spectrometer else "iris")
        drivers = driver_names(cameras.__name__)
        for name, choice, known in (("driver", driver, drivers), ("aperture", aperture, APERTURES)):
            if choice not in known:
                raise InputError(f"There is no simulated {name} {choice!r}; choose {', '.join(known)}.")
        if laser is not None and not _LASER_RATES[0] <= laser <= _LASER_RATES[1]:
            raise InputError(
                f"`laser=` must be {_LASER_RATES[0]:g} to {_LASER_RATES[1]:g} Hz, not {laser:g}."
            )
        if table and spectrometer:
            raise InputError("`table=` is an imaging rig, and cannot have `spectrometer=`.")
        if folder is None:
            # It outlives stop(), as a real IOC's files do.
            folder = tempfile.mkdtemp(prefix="libs-bluesky-ioc-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        Path(folder).mkdir(exist_ok=True)
        database = Database(takes_time=laser is not None)
        self.driver, self.database = driver, database
        self.scene = (Scene.spectroscopic if spectrometer else Scene.on_table if table else Scene.imaging)(
            **scene
        )
        self.aperture = ApertureMotors(database, aperture)
        self.stage = [
            Motor(database, f"{PREFIX}sample:{axis}", 0, (-25, 25), "mm") for axis in "xy" if extras
        ]
        self.laser = Laser(database, laser, scene.get("seed"), self.stage)
        self.conditions = self.laser.conditions
        plugins = [
            ImagePlugin(database, f"{PREFIX}image1:", math.prod(self.scene.sensor), waveform),
            HDF5Plugin(database, f"{PREFIX}HDF1:", Path(folder), self.conditions),
        ]
        camera = driver_class(cameras.__name__, driver, Camera)
        self.camera = camera(plugins, self.laser, self.scene, self.aperture.geometry)
        self._spectrometer = self.camera.add_spectrometer() if spectrometer else None
        if spectrometer:
            self.height = Motor(database, f"{PREFIX}height", _SURFACE + CENTER_HEIGHT, (0, 20), "mm")
            self.camera.slit_height = lambda: self.height.dial - _SURFACE
        self.server = Server(database, [self.camera, self.laser, *plugins, *self.aperture.groups], port)

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def address(self) -> str:
        """Where it serves, as "host:port"."""
        return f"{LOOPBACK}:{self.server.port}"

    def instrument_file(self) -> str:
        """Return the text of an instrument file that reaches this IOC, and nothing else."""
        camera, setup, laser, spectrometer = self.camera, self.scene.setup, self.laser, self._spectrometer
        files: Any
        image, files = camera.plugins
        tables: dict[str, dict[str, Any]] = {
            "channel_access": {"addresses": [self.address]},
            "camera": {
                "prefix": camera.prefix,
                "image_prefix": image.prefix,
                "pixel_pitch": f"{setup.pixel_pitch} mm",
                "full_scale": setup.full_scale,
                "bias": setup.bias,
                "gain": 50,
                **({"laser_period": f"{laser.period:.9g} s"} if laser.rate else {}),
            },
            "camera.hdf5": {"prefix": files.prefix, "folder": str(files.folder)},
            "optics": {
                "focal_length": f"{FOCAL_LENGTH} mm",
                "magnification": setup.magnification,
                "symmetry": setup.symmetry,
            },
            "orientation": setup.orientation.model_dump(),
            **({"noise": setup.noise.model_dump()} if setup.noise else {}),
            "limits": {"max_gain": 100, "max_gate_width": "100 us", "max_gate_delay": "1 ms"},
            "aperture": self.aperture.section(),
            "sweep": {"width_fraction": 0.1},
        }
        for name, table in camera.tables.items():
            tables[name] = tables.get(name, {}) | table
        delays = (300, 500, 800, 1200, 2000, 3000) if spectrometer else (50, 120, 270, 600, 1400, 3300)
        tables["sweep"]["delays"] = [f"{delay} ns" for delay in delays]
        if spectrometer:
            tables["sweep"]["windows"] = ["520 nm", "656.3 nm"]
            tables["height"] = {"motor": self.height.prefix.rstrip("."), "surface": f"{_SURFACE} mm"}
            tables["spectrometer"] = spectrometer[0] | {"slit": "side"}
            for number, grating in enumerate(spectrometer[1], 1):
                tables[f"spectrometer.gratings.{number}"] = grating | {"slit_width": "50 um"}
        if self.stage:
            x, y = (motor.prefix.rstrip(".") for motor in self.stage)
            area = {f"area_{axis}": ["-10 mm", "10 mm"] for axis in "xy"}
            tables["sample_stage"] = {"x": x, "y": y, **area, "pitch": "0.5 mm", "shots_per_spot": 30}
            tables["shutter"] = {"record": f"{laser.prefix}Shutter", "readback": f"{laser.prefix}Shutter_RBV"}
            tables["records"] = {
                "pulse_energy": f"{laser.prefix}Energy",
                "pressure": f"{laser.prefix}Pressure",
            }
        # These strings, numbers and lists are written alike in JSON and TOML.
        return HEADING + "".join(
            f"\n[{name}]\n"
            + "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())
            for name, table in tables.items()
        )

    def stop(self) -> None:
        """Drop every client at once, as a crash would."""
        self.server.stop()

"""One IOC for a whole rig."""

from typing import Any, Self

from ...errors import InputError
from ..scene import Scene
from .andor import IStar, Shamrock
from .area_detector import Camera, Conditions, ImagePlugin
from .database import Block, Database
from .description import describe
from .dg645 import DG645, GatedCamera
from .lightfield import LightField
from .motors import Aperture
from .server import LOOPBACK, Server

PREFIX = "LIBS:"
_CHOICES = {
    "driver": ("lightfield", "istar", "dg645"),
    "aperture": ("iris", "slit", "2slit", "mask", "fixed"),
}


class SimulatedIOC:
    """Serves a camera, its gate, an aperture and optionally a spectrometer, from now until ``stop``.

    Parameters
    ----------
    driver
        "lightfield", "istar" or "dg645".
    aperture
        "iris", "slit", "2slit", "mask" or "fixed". By default an iris, or a slit for a spectrometer.
    spectrometer
        Add LightField's, or for the other drivers a Shamrock.
    port
        On loopback. 0: any that is free.
    waveform
        The NumPy type of the image plugin's waveform.
    **scene
        The ``seed``, ``pixels``, ``jitter``, ``noise`` and ``flat`` of the scene.

    Attributes
    ----------
    scene
        Its ``shots`` are the truth behind the lit frames.
    conditions
        Faults to switch on and off.
    """

    def __init__(
        self,
        driver: str,
        *,
        aperture: str | None = None,
        spectrometer: bool = False,
        port: int = 0,
        waveform: str = "int16",
        **scene: Any,
    ) -> None:
        aperture = aperture or ("slit" if spectrometer else "iris")
        for name, choice in (("driver", driver), ("aperture", aperture)):
            if choice not in _CHOICES[name]:
                raise InputError(
                    f"There is no simulated {name} {choice!r}; choose {', '.join(_CHOICES[name])}."
                )
        self.driver, self.conditions, self.database = driver, Conditions(), Database()
        self.scene = (Scene.spectroscopic if spectrometer else Scene.imaging)(**scene)
        self.aperture = Aperture(self.database, PREFIX, aperture)
        self.camera = self._camera(waveform)
        blocks: list[Block] = [self.camera, *self.aperture.blocks]
        dispersed: Any = dict
        if spectrometer and isinstance(self.camera, LightField):
            dispersed = self.camera.dispersed
        elif spectrometer:
            dispersed = Shamrock(self.database, f"{PREFIX}sham1:", self.scene.sensor[1]).dispersed
        self.camera.optics = lambda: {"aperture": self.aperture.geometry(), **dispersed()}
        self.server = Server(self.database, blocks, port)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def address(self) -> str:
        return f"{LOOPBACK}:{self.server.port}"

    def instrument_file(self) -> str:
        """Return the text of an instrument file that reaches this IOC, and nothing else."""
        return describe(self.driver, self.aperture.kind, self.scene.setup, PREFIX, self.address)

    def stop(self) -> None:
        self.server.stop()

    def _camera(self, waveform: str) -> Camera:
        rows, columns = self.scene.sensor
        plugin = ImagePlugin(self.database, f"{PREFIX}image1:", rows * columns, waveform)
        arguments = self.database, f"{PREFIX}cam1:", plugin, self.scene, self.conditions
        if self.driver == "dg645":
            return GatedCamera(*arguments, generator=DG645(self.database, f"{PREFIX}dg1:"))
        return (LightField if self.driver == "lightfield" else IStar)(*arguments)

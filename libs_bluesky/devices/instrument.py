"""The devices of one rig."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from .apertures import FixedAperture, MotorizedAperture
from .iccd import ICCD
from .interlock import LaserShutter
from .readers import PairedSignal, RecordReader, is_record
from .sample_stage import SampleStage, SlitHeight
from .spectrometer import Spectrometer


@dataclass(kw_only=True)
class Instrument:
    """A camera and the other devices of its set-up. Iterating gives the devices to read, as a plan's detectors.

    Attributes
    ----------
    iccd, aperture, spectrometer
        The camera, and what stands in front of it.
    sample_stage
        Moved to fresh spots by the sweeps.
    slit_height
        Moved by a sweep's ``heights``, and recorded with each frame.
    shutter
        Handed to the camera, which opens it for lit frames only.
    records
        ophyd signals to read with each shot, such as the pulse's energy. Iterating may give stand-ins for them.
    record_lag
        Seconds by which a shot's records may be stamped later than its frame.
    cleaning_shots
        Laser shots on each fresh spot before a sweep measures there.
    name
        Recorded with each sweep, as ``instrument``.
    delays
        Gate delays of a sweep that names none, ns.
    width, width_fraction
        Gate width of a sweep that names none: in ns, or as a part of the delay.
    windows
        Centre wavelengths of a sweep over windows that names none, nm.
    calibrations
        One `libs_bluesky.calibration.Calibration` for each spectral window. Each sweep's run keeps them.
    """

    iccd: ICCD
    aperture: MotorizedAperture | FixedAperture | None = None
    spectrometer: Spectrometer | None = None
    sample_stage: SampleStage | None = None
    slit_height: SlitHeight | None = None
    shutter: LaserShutter | None = None
    records: tuple[Any, ...] = ()
    record_lag: float = 0.0
    cleaning_shots: int = 0
    name: str = ""
    delays: tuple[float, ...] = ()
    width: float | None = None
    width_fraction: float | None = None
    windows: tuple[float, ...] = ()
    calibrations: tuple[Any, ...] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "shutter" and value is not None and self.iccd is not None:
            self.iccd.shutter = value
        if name == "records":
            self._readers = [self._paired(record) for record in value]

    def __iter__(self) -> Iterator[Any]:
        stage = () if self.sample_stage is None else (*self.sample_stage.motors, self.sample_stage)
        parts = (self.iccd, self.aperture, self.spectrometer, self.slit_height, *stage, *self._readers)
        return (device for device in parts if device is not None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def motorized_aperture(self) -> MotorizedAperture | None:
        """The aperture, if it can move."""
        return self.aperture if isinstance(self.aperture, MotorizedAperture) else None

    def close(self) -> None:
        """Switch off an intensifier that is on, and disconnect."""
        self.iccd.interlock.close(self.iccd.timeout)
        # The camera comes last, since its connection serves them all.
        for device in (*filter(None, [self.shutter]), *reversed(list(self))):
            device.destroy()

    def make_safe(self) -> None:
        """Switch the intensifier off and close the shutter. Raises DeviceError if either is in doubt."""
        self.iccd.make_safe()

    def _paired(self, record: Any) -> Any:
        """Return what gives each frame its own reading of ``record``, in any plan."""
        if isinstance(record, PairedSignal):
            record.rig = self
        elif is_record(record):
            return RecordReader(record, self)
        return record

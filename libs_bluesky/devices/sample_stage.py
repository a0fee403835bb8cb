"""Motors around the sample: a stage that brings fresh spots under the laser, and the slit's height."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from ophyd import Component, Device, Signal

from ..errors import InputError
from ..options.values import finite, positive
from ..schema import SLIT_HEIGHT
from ..units import conversion_factor

Area = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Raster:
    """Spots at the centres of square cells of side ``pitch``, numbered from 1, back and forth along x."""

    area: tuple[tuple[float, float], ...]
    pitch: float

    @classmethod
    def checked(cls, area: Any, pitch: Any, axes: int) -> Self:
        try:
            ends = [(first, last) for first, last in area]
        except (TypeError, ValueError):
            ends = []
        if len(ends) != axes:
            example = [(0, 10), (0, 5)][:axes]
            raise InputError(
                f"`area=` needs two ends for each of the stage's axes, as {example}, not {area!r}."
            )
        ranges = tuple(
            (finite(a, "An end of the area in mm"), finite(b, "An end of the area in mm")) for a, b in ends
        )
        raster = cls(ranges, positive(pitch, "The spots' pitch in mm"))
        if max(abs(last - first) for first, last in ranges) / raster.pitch > 1e6:
            raise InputError(f"A pitch of {pitch:g} mm is too fine for this area. Was it given in m?")
        return raster

    @property
    def shape(self) -> list[int]:
        return [max(math.floor(abs(last - first) / self.pitch + 1e-9), 1) for first, last in self.area]

    @property
    def spots(self) -> int:
        return math.prod(self.shape)

    def position(self, spot: int) -> tuple[float, ...]:
        """Return each axis's position for a spot, mm."""
        columns = self.shape[0]
        row, column = divmod(spot - 1, columns)
        indices = (columns - 1 - column if row % 2 else column, row)
        return tuple(self._along(axis, indices[axis]) for axis in range(len(self.area)))

    def spot_at(self, position: Sequence[float]) -> int:
        """Return the number of the spot at a position, or 0 if there is none."""
        indices = [0, 0]
        for axis, at in enumerate(position):
            index = round((at - self._along(axis, 0)) / self._step(axis))
            if not 0 <= index < self.shape[axis] or abs(at - self._along(axis, index)) > self.pitch / 10:
                return 0
            indices[axis] = index
        (column, row), columns = indices, self.shape[0]
        return row * columns + (columns - column if row % 2 else column + 1)

    def _step(self, axis: int) -> float:
        return math.copysign(self.pitch, self.area[axis][1] - self.area[axis][0])

    def _along(self, axis: int, index: int) -> float:
        return round(sum(self.area[axis]) / 2 + (index - (self.shape[axis] - 1) / 2) * self._step(axis), 9)


class SampleStage(Device):
    """The sample's motors, and where and how often a sweep moves them to a fresh spot.

    It reads as the spot's number, from 1, and the laser shots on that spot so far.

    Parameters
    ----------
    x, y
        ophyd positioners, each in the length that its ``egu`` names, else in mm. A stage with one axis has no ``y``.
    area
        The two ends of each axis's part of the sample, mm: ``((0, 10), (0, 5))``.
    pitch
        From one spot to the next, mm. Spots lie at least half of it inside the area.
    shots_per_spot
        Laser shots on each spot, cleaning shots apart. 0 leaves the stage where it is.
    name
        Of the device.
    """

    spot = Component(Signal, value=0)
    shot = Component(Signal, value=0)

    def __init__(
        self, x: Any, y: Any = None, *, area: Area, pitch: float, shots_per_spot: int, name: str = "sample"
    ) -> None:
        self.x, self.y, self.shots_per_spot = x, y, shots_per_spot
        self.motors = (x,) if y is None else (x, y)
        raster = Raster.checked(area, pitch, len(self.motors))
        self.area, self.pitch = raster.area, raster.pitch
        self._latest_spot: dict[Raster, int] = {}
        super().__init__(name=name)

    def last_used(self, raster: Raster) -> int:
        """Return the last spent spot of ``raster``. The one that the stage stands on is an earlier program's."""
        position = [math.nan if each.position is None else each.position * _mm(each) for each in self.motors]
        standing = raster.spot_at(position) if all(map(math.isfinite, position)) else 0
        return max(self._latest_spot.get(raster, 0), standing)

    def moves_to(self, raster: Raster, spot: int) -> dict[Any, float]:
        """Return each motor's position, in its own unit, for this ``spot`` of ``raster``."""
        return {motor: at / _mm(motor) for motor, at in zip(self.motors, raster.position(spot), strict=True)}

    def arrived(self, raster: Raster, spot: int) -> None:
        """Note that the stage stands on this fresh ``spot`` of ``raster``."""
        self._latest_spot[raster] = spot
        self.spot.put(spot)
        self.shot.put(0)


class SlitHeight:
    """The height above the sample that a spectrometer's slit looks at, mm. A Bluesky device, moved by a motor.

    The height is ``scale * (position - surface)``.

    Parameters
    ----------
    motor
        An ophyd positioner, in the length that its ``egu`` names, else in mm. It may move the lens, the
        spectrometer, or the sample with the laser's focus.
    surface
        The motor's position in mm at which the slit looks at the sample's surface.
    scale
        Height gained for each mm that the motor moves. Negative if the height falls.
    tolerance
        A motor within this many mm of its target is recorded as on it, so that repeated shots have one height.
    """

    name, parent = SLIT_HEIGHT, None

    def __init__(
        self, motor: Any, *, surface: float = 0.0, scale: float = 1.0, tolerance: float = 0.02
    ) -> None:
        self.motor, self.tolerance, self._target = motor, tolerance, math.nan
        self.surface, self.scale = finite(surface, "The surface in mm"), finite(scale, "The height's scale")
        if not self.scale:
            raise InputError("The height's scale must not be 0. It is 1 if the motor moves the slit's image.")

    @property
    def position(self) -> float:
        """The present height, mm."""
        found = self.scale * (self.motor.position * _mm(self.motor) - self.surface)
        return (
            self._target if abs(found - self._target) <= abs(self.scale) * self.tolerance else round(found, 3)
        )

    def check_value(self, height: float) -> None:
        """Raise InputError unless the motor can reach ``height``, mm."""
        try:
            self.motor.check_value(self._motor_position(height))
        except ValueError as error:
            raise InputError(f"A height of {height:g} mm is out of reach: {error}") from error

    def set(self, height: float) -> Any:
        """Move to ``height``, mm, and return the move's status."""
        self._target = float(height)
        return self.motor.set(self._motor_position(height))

    def stop(self, *, success: bool = False) -> None:
        """Halt the motor. Unless ``success`` is True, its move fails."""
        self.motor.stop(success=success)

    def read(self) -> dict[str, Any]:
        """Return the height as a reading."""
        return {self.name: {"value": self.position, "timestamp": time.time()}}

    def describe(self) -> dict[str, Any]:
        """Return the data key of `read`."""
        return {self.name: {"source": self.motor.name, "dtype": "number", "shape": [], "units": "mm"}}

    def destroy(self) -> None:
        """Disconnect."""
        self.motor.destroy()

    def _motor_position(self, height: float) -> float:
        return (self.surface + height / self.scale) / _mm(self.motor)


def _mm(motor: Any) -> float:
    unit = getattr(motor, "egu", "") or "mm"
    try:
        return conversion_factor(unit, "mm")
    except InputError:
        raise InputError(f"The unit of {motor.name}, {unit!r}, is not a length.") from None

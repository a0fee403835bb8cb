"""Apertures in the lens's focal plane. Each reports the geometry that it reached."""

import json
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from ophyd import Component
from ophyd.status import Status

from ..errors import InputError
from ..tomography import Aperture, aperture_from_dict
from ..tomography.optics.apertures import aperture_to_json
from .threaded import ReadOnlySignal, SettableSignal, ThreadedDevice

Opening = float | Mapping[str, float]


class FixedAperture(ThreadedDevice):
    """An aperture that cannot move. It puts its geometry into every event.

    Parameters
    ----------
    shape
        Its geometry. None stands for parallel rays.
    name, **kwargs
        As for any ophyd device.
    """

    geometry = Component(ReadOnlySignal)

    def __init__(self, shape: Aperture | None, *, name: str = "aperture", **kwargs: Any) -> None:
        self.shape = shape
        super().__init__(name=name, **kwargs)

    def _read(self, setting: str) -> str:
        return aperture_to_json(self.shape)


class MotorizedAperture(ThreadedDevice):
    """An aperture that is set to an opening: its main axis in mm, or a mapping of axes to mm.

    A driver implements ``_position``, ``_write`` (move one axis and wait) and ``_halt``. It may narrow
    ``_range`` to its motors' limits.

    Parameters
    ----------
    prefix, name, **kwargs
        As for any ophyd device.
    focal_length
        Of the lens, mm.
    travel
        The lowest and highest position of each axis, mm. Sizes must be positive in any case.
    offset
        Where the aperture's zero lies from the optical axis, (u, v) in mm.
    acceptance_f_number
        Of the lens or spectrometer, if its cone can clip the aperture.
    tolerance
        A move that ends farther than this from its target fails, mm.
    """

    geometry = Component(ReadOnlySignal)

    axes: ClassVar[tuple[str, ...]]
    timeout = 60.0

    def __init__(
        self,
        prefix: str = "",
        *,
        name: str = "aperture",
        focal_length: float,
        travel: Mapping[str, tuple[float, float]] | None = None,
        offset: tuple[float, float] = (0.0, 0.0),
        acceptance_f_number: float | None = None,
        tolerance: float = 0.02,
        **kwargs: Any,
    ) -> None:
        self.focal_length, self.acceptance_f_number = focal_length, acceptance_f_number
        self.travel, self.offset, self.tolerance = dict(travel or {}), offset, tolerance
        super().__init__(prefix, name=name, **kwargs)
        self._targets(self.travel)  # refuses an axis that it lacks

    def _position(self, axis: str) -> float:
        """Return an axis's readback, mm."""
        raise NotImplementedError

    def _halt(self) -> None:
        """Stop every motor."""
        raise NotImplementedError

    def _shape(self, **positions: float) -> dict[str, Any]:
        """Return the shape's name and own arguments for these positions."""
        raise NotImplementedError

    @property
    def opening(self) -> SettableSignal:
        """The axis that a plain number sets."""
        return getattr(self, self.axes[0])

    def geometry_at(self, opening: Opening | None = None) -> Aperture:
        """Return the geometry that ``opening`` (mm, or axes to mm) would give, or else the present one."""
        return aperture_from_dict(self._parameters({} if opening is None else self._targets(opening)))

    def check_value(self, opening: Opening) -> None:
        """Raise InputError unless ``opening`` (mm, or a mapping of axes to mm) can be reached."""
        for axis, value in self._targets(opening).items():
            getattr(self, axis).check_value(value)
        self.geometry_at(opening)

    def set(self, opening: Opening) -> Status:
        """Move to ``opening`` (mm, or a mapping of axes to mm), and return the move's status."""
        self.check_value(opening)

        def move() -> None:
            for axis, value in self._targets(opening).items():
                self._sleep(0)
                getattr(self, axis)._apply(value)

        return self._start(move)

    def locate(self) -> dict[str, float]:
        """Return the opening in mm, as "setpoint" and "readback", for relative moves and ``rd``."""
        opening = self.opening.get()
        return {"setpoint": opening, "readback": opening}

    def stop(self, *, success: bool = False) -> None:
        """Halt a move. Unless ``success`` is True, its status fails."""
        if self._interrupt(excused=success):
            self._halt()

    def _targets(self, opening: Any) -> dict[str, float]:
        targets = dict(opening) if isinstance(opening, Mapping) else {self.axes[0]: opening}
        for axis in targets:
            if axis not in self.axes:
                raise InputError(f"{self.name} has no axis {axis!r}; it has {', '.join(self.axes)}.")
        return targets

    def _parameters(self, targets: Mapping[str, float]) -> dict[str, Any]:
        # To the micrometre, so that a flickering encoder does not make every frame a new geometry.
        positions = {
            axis: round(float(targets[axis] if axis in targets else self._position(axis)), 3)
            for axis in self.axes
        }
        return {
            "focal_length": self.focal_length,
            "offset": list(self.offset),
            "acceptance_f_number": self.acceptance_f_number,
            **self._shape(**positions),
        }

    def _read(self, setting: str) -> Any:
        if setting != "geometry":
            return self._position(setting)
        parameters = self._parameters({})
        try:
            return aperture_to_json(aperture_from_dict(parameters))
        except InputError:
            # A closed aperture is still recorded as it is; the reconstruction flags the frame.
            return json.dumps(parameters)

    def _range(self, setting: str) -> tuple[float, float]:
        return self.travel.get(setting, (-math.inf if setting.startswith("center") else 0.0, math.inf))

    def _tolerance(self, setting: str) -> float:
        return self.tolerance


class Iris(MotorizedAperture):
    """A round aperture. Its opening is its diameter.

    Parameters
    ----------
    prefix, name, focal_length, travel, offset, acceptance_f_number, tolerance, **kwargs
        As for `MotorizedAperture`; lengths in mm.
    """

    diameter = Component(SettableSignal, units="mm")
    axes = ("diameter",)

    def _shape(self, **positions: float) -> dict[str, Any]:
        return {"shape": "Circular", "radius": positions["diameter"] / 2}


class FourBladeSlit(MotorizedAperture):
    """A rectangle. Its opening is its full width, across the plume; its height runs along the axis.

    Parameters
    ----------
    prefix, name, focal_length, travel, offset, acceptance_f_number, tolerance, **kwargs
        As for `MotorizedAperture`; lengths in mm.
    """

    width = Component(SettableSignal, units="mm")
    height = Component(SettableSignal, units="mm")
    center_u = Component(SettableSignal, units="mm")
    center_v = Component(SettableSignal, units="mm")
    axes = ("width", "height", "center_u", "center_v")

    def _shape(self, **positions: float) -> dict[str, Any]:
        return {
            "shape": "Rectangular",
            "half_width": positions["width"] / 2,
            "half_height": positions["height"] / 2,
            "offset": [self.offset[0] + positions["center_u"], self.offset[1] + positions["center_v"]],
        }


class HyperbolicMask(MotorizedAperture):
    """A fixed mask with hyperbolic sides, behind two blades. Its opening is the full height between them.

    Parameters
    ----------
    half_width
        Of the mask at its waist, mm.
    prefix, **kwargs
        As for `MotorizedAperture`.
    """

    height = Component(SettableSignal, units="mm")
    center_v = Component(SettableSignal, units="mm")
    axes = ("height", "center_v")

    def __init__(self, prefix: str = "", *, half_width: float, **kwargs: Any) -> None:
        self.half_width = half_width
        super().__init__(prefix, **kwargs)

    def _shape(self, **positions: float) -> dict[str, Any]:
        half_height, center = positions["height"] / 2, positions["center_v"]
        if abs(center) <= self.tolerance or half_height <= 0:
            return {"shape": "Hyperbolic", "half_width": self.half_width, "half_height": half_height}
        # The blades move and the mask does not, so this is no shifted hyperbolic aperture.
        v = center + np.linspace(-half_height, half_height, 33)
        u = self.half_width * np.hypot(1, v / self.focal_length)
        outline = np.concatenate([np.column_stack([u, v]), np.column_stack([-u, v])[::-1]])
        return {"shape": "Polygon", "vertices": outline.round(4).tolist()}

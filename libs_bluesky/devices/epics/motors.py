"""Motor records, and what they move: the sample stage, an iris, a slit and a mask.

A move that falls short fails, and says why. ophyd's ``EpicsMotor`` would count a stopped move as a success, and
wait for ever on an IOC that has died.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from ophyd import Component, PositionerBase
from ophyd.status import Status
from scipy.interpolate import make_interp_spline

from ...errors import DeviceError, InputError
from ...units import conversion_factor
from ..apertures import FourBladeSlit, HyperbolicMask, Iris, MotorizedAperture
from ..threaded import Interrupted, ThreadedDevice, waited
from .ca import Connection, Record, Records, get_together, put_together, settles
from .signals import RecordSignal

_LIMITS = {
    ".HLS": "hit its high limit switch",
    ".LLS": "hit its low limit switch",
    ".LVIO": "refused a target beyond its soft limits",
}
_GO = 3  # of the menu SPMG: Stop, Pause, Move, Go
_BLADES = {
    "width": ("across", "size"),
    "center_u": ("across", "center"),
    "height": ("along", "size"),
    "center_v": ("along", "center"),
}


class Motor:
    """One motor record. Positions are in its own unit: ``unit``, or else its EGU, or else ``default_unit``."""

    def __init__(
        self, connection: Connection, owner: str, name: str, unit: str | None = None, default_unit: str = ""
    ) -> None:
        self.name, self.owner, self._unit, self._default_unit = name, owner, unit, default_unit
        fields = (".RBV", ".DMOV", ".EGU", ".HLM", ".LLM", ".SET", ".SPMG", *_LIMITS)
        self.records = Records(connection, owner, name, commands=(".VAL", ".STOP"), readings=fields)

    def millimetres(self) -> float:
        """Return the length of the record's unit."""
        unit = self._unit or self.records[".EGU"].get().strip() or self._default_unit
        try:
            return conversion_factor(unit, "mm")
        except InputError:
            cure = " Give aperture.unit in the instrument file, or for an iris aperture.calibration."
            raise InputError(
                f"{self.owner}: the unit of {self.name}, {unit!r}, is not a length."
                f"{'' if self._default_unit else cure}"
            ) from None

    def limits(self) -> tuple[float, float]:
        low, high = self.records.get(".LLM", ".HLM")
        # Soft limits that are switched off are equal, whatever the user offset.
        return (-math.inf, math.inf) if low == high else (low, high)

    def check_mode(self) -> None:
        """Raise unless a write to VAL would move the motor."""
        calibrating, state = self.records.get(".SET", ".SPMG")
        if calibrating:
            raise self.records[".SET"].error(
                "is Set, so a move would only overwrite the motor's offset. Change it to Use"
            )
        if state != _GO:
            record = self.records[".SPMG"]
            raise record.error(f"is {record.text()}, so the motor would not follow a scan. Change it to Go")


class Positioner:
    """A length in mm that one or two motors set. A subclass says how it follows from their positions.

    Parameters
    ----------
    label
        What errors call it.
    section
        Of the instrument file. It gives the ``timeout`` and the ``tolerance``.
    """

    def __init__(self, label: str, motors: Sequence[Motor], section: Any) -> None:
        self.label, self.motors, self.section = label, motors, section
        self.readbacks: list[Record] = [motor.records[".RBV"] for motor in motors]

    def position(self) -> float:
        raise NotImplementedError

    def limits(self) -> tuple[float, float]:
        raise NotImplementedError

    def _motor_targets(self, target: float) -> list[float]:
        raise NotImplementedError

    def move(self, target: float, timeout: float | None = None) -> None:
        """Move, wait, and confirm the position. A move that fails or is interrupted is halted."""
        timeout = timeout or self.section.timeout
        for motor in self.motors:
            motor.check_mode()
        done = [motor.records[".DMOV"] for motor in self.motors]
        try:
            self._drive(target, timeout)
            if not waited(lambda: all(get_together(done)), timeout):
                raise DeviceError(f"{self.label} is still moving after {timeout:g} s.")
        except (DeviceError, Interrupted):
            self.halt()
            raise
        if not settles(lambda: abs(self.position() - target) <= self.section.tolerance):
            causes = ", and ".join(self._limits_reached())
            raise DeviceError(
                f"{self.label} ended at {self.position():g} mm, not {target:g} mm: "
                f"{causes or 'the move was stopped, or clamped to the limits of its motors'}."
            )

    def halt(self) -> None:
        for motor in self.motors:
            # One that cannot be reached must not keep the others running.
            with suppress(DeviceError):
                motor.records[".STOP"].send(1)

    def _drive(self, target: float, timeout: float) -> None:
        """Start the motors together, unless one would pass its soft limits."""
        values: dict[Record, float | str] = {}
        for motor, exact in zip(self.motors, self._motor_targets(target), strict=True):
            values[motor.records[".VAL"]] = value = round(exact, 9)
            low, high = motor.limits()
            if not low <= value <= high:
                raise DeviceError(
                    f"{motor.owner}: {motor.name} would have to go to {value:g}, beyond its soft limits, "
                    f"{low:g} to {high:g}."
                )
        put_together(values, timeout)

    def _limits_reached(self) -> Iterator[str]:
        for motor in self.motors:
            yield from (f"{motor.name} {why}" for field, why in _LIMITS.items() if motor.records[field].get())


class Axis(Positioner):
    """One motor. Its unit gives the length, or else ``points`` of (position, mm), joined by straight lines."""

    def __init__(self, label: str, motor: Motor, section: Any, points: Any = None) -> None:
        super().__init__(label, [motor], section)
        self.motor, self._points = motor, points

    def _convert(self, value: float, *, to_motor: bool) -> float:
        if self._points is None:
            scale = self.motor.millimetres()
            return value / scale if to_motor else value * scale
        known, wanted = np.transpose(sorted(point[::-1] if to_motor else point for point in self._points))
        return round(float(make_interp_spline(known, wanted, k=1)(value)), 9)

    def position(self) -> float:
        return self._convert(self.readbacks[0].get(), to_motor=False)

    def limits(self) -> tuple[float, float]:
        ends: Any = self.motor.limits()
        if self._points is not None:
            ends = np.clip(ends, min(self._points)[0], max(self._points)[0])
        low, high = sorted(self._convert(end, to_motor=False) for end in ends)
        return low, high

    def _motor_targets(self, target: float) -> list[float]:
        return [self._convert(target, to_motor=True)]


class Blades(Positioner):
    """The "size" or the "center" of the gap between two blades. The first blade is on the negative side."""

    def __init__(self, label: str, connection: Connection, owner: str, section: Any, axis: str) -> None:
        direction, self.quantity = _BLADES[axis]
        self.pair = getattr(section, direction)
        motors = [Motor(connection, owner, name, section.unit) for name in self.pair.motors]
        super().__init__(label, motors, section)

    def _counts_outward(self) -> bool:
        return self.pair.outward

    def _scales(self) -> list[float]:
        """Return what turns each motor's position into that of its edge."""
        negative, positive = (motor.millimetres() for motor in self.motors)
        return [-negative if self._counts_outward() else negative, positive]

    def _gap(self) -> dict[str, float]:
        low, high = np.multiply(get_together(self.readbacks), self._scales()).tolist()
        return {"size": high - low, "center": (high + low) / 2}

    def position(self) -> float:
        return self._gap()[self.quantity]

    def limits(self) -> tuple[float, float]:
        negative, positive = (
            sorted(limit * scale for limit in motor.limits())
            for motor, scale in zip(self.motors, self._scales(), strict=True)
        )
        if self.quantity == "size":
            return positive[0] - negative[1], positive[1] - negative[0]
        return (negative[0] + positive[0]) / 2, (negative[1] + positive[1]) / 2

    def _motor_targets(self, target: float) -> list[float]:
        gap = self._gap() | {self.quantity: target}
        return np.divide(
            [gap["center"] + side * gap["size"] / 2 for side in (-1, 1)], self._scales()
        ).tolist()


class SlitBlades(Blades):
    """Two blades under the optics module's 2slit database. It has no stop, so its motors are named too."""

    def __init__(self, label: str, connection: Connection, owner: str, section: Any, axis: str) -> None:
        super().__init__(label, connection, owner, section, axis)
        commands, readings = ("size", "center", "sync"), ("t2.C", "t2.D", "DMOV", "CoordSys")
        self.records = Records(connection, owner, self.pair.slit, commands=commands, readings=readings)
        self.readbacks = [self.records["t2.C" if self.quantity == "size" else "t2.D"]]

    def _counts_outward(self) -> bool:
        return self.records["CoordSys"].get() == 1

    def position(self) -> float:
        # The records are labelled mm, but they only add up the motors' own numbers.
        return self.readbacks[0].get() * self.motors[1].millimetres()

    def _drive(self, target: float, timeout: float) -> None:
        # Without a sync, the other quantity would go to the setpoint that a stopped move has left behind.
        put_together({self.records["sync"]: 1}, timeout)
        put_together({self.records[self.quantity]: target / self.motors[1].millimetres()}, timeout)
        settles(self.records["DMOV"].get)


class StageMotor(ThreadedDevice, PositionerBase):
    """One axis of the sample stage or the slit's height, in its record's unit.

    Its signals bear the names of ``EpicsMotor``'s.
    """

    user_readback = Component(RecordSignal, ".RBV", kind="hinted")
    user_setpoint = Component(RecordSignal, ".VAL")
    user_offset = Component(RecordSignal, ".OFF", kind="config")
    user_offset_dir = Component(RecordSignal, ".DIR", kind="config")
    velocity = Component(RecordSignal, ".VELO", kind="config")
    acceleration = Component(RecordSignal, ".ACCL", kind="config")
    motor_egu = Component(RecordSignal, ".EGU", kind="config")

    def __init__(self, connection: Connection, section: Any, axis: str, owner: str = "sample") -> None:
        self.connection, self.owner = connection, owner
        super().__init__(getattr(section, axis), name=f"{owner}_{axis}")
        self.motor = Motor(connection, self.owner, self.prefix, default_unit="mm")
        self.positioner, self.user_readback.name = Axis(self.name, self.motor, section), self.name
        self._followed = False

    def subscribe(self, callback: Any, event_type: str | None = None, run: bool = True) -> int:
        token = super().subscribe(callback, event_type, run)
        if not self._followed:
            self._followed = True
            self.user_readback.subscribe(lambda value, **_: self._set_position(value))
        return token

    @property
    def position(self) -> float:
        return self.user_readback.get()

    @property
    def egu(self) -> str:
        return self.motor_egu.get()

    @property
    def limits(self) -> tuple[float, float]:
        return self.motor.limits()

    @property
    def moving(self) -> bool:
        return not self.motor.records[".DMOV"].get()

    def check_value(self, pos: float) -> None:
        self.motor.check_mode()
        low, high = self.limits
        if not low <= pos <= high:
            raise InputError(f"{self.name} cannot go to {pos:g}: its soft limits are {low:g} to {high:g}.")

    def set(self, position: float, *, timeout: float | None = None, **_: Any) -> Status:
        self.check_value(position)
        self.stop()
        return self._start(lambda: self.positioner.move(position * self.motor.millimetres(), timeout))

    def move(self, position: float, wait: bool = True, timeout: float | None = None, **_: Any) -> Status:
        status = self.set(position, timeout=timeout)
        if wait:
            try:
                status.wait()
            finally:
                self.stop()
        return status


class _EpicsAperture(MotorizedAperture):
    """``section`` is the instrument file's [aperture]."""

    def __init__(self, connection: Connection, section: Any, **kwargs: Any) -> None:
        self.connection, self.timeout = connection, section.timeout
        self._moving = threading.Lock()  # size and centre share their motors
        travel = section.travel.given()
        super().__init__(travel=travel, offset=section.offset, tolerance=section.tolerance, **kwargs)
        self.positioners = {axis: self._positioner(axis, section) for axis in self.axes}

    def _positioner(self, axis: str, section: Any) -> Positioner:
        label = f"{self.name}: its {axis}"
        if axis == "diameter":
            name = section.need("aperture", "motor", '"LAB:m1"')
            return Axis(
                label, Motor(self.connection, self.name, name, section.unit), section, section.calibration
            )
        pair = section.need("aperture", _BLADES[axis][0], '{ motors = ["LAB:m1", "LAB:m2"] }')
        return (SlitBlades if pair.slit else Blades)(label, self.connection, self.name, section, axis)

    def _position(self, axis: str) -> float:
        return self.positioners[axis].position()

    def _watch(self, setting: str, signal: Any) -> None:
        readbacks = {record for each in self.positioners.values() for record in each.readbacks}
        self.connection.monitors.on_change(readbacks, signal.announce)

    def _write(self, setting: str, value: float) -> None:
        with self._moving:
            self.positioners[setting].move(value)

    def _halt(self) -> None:
        """An interrupted move has halted its own motors."""

    def _range(self, setting: str) -> tuple[float, float]:
        (low, high), (least, most) = super()._range(setting), self.positioners[setting].limits()
        return max(low, least), min(high, most)


class EpicsIris(_EpicsAperture, Iris):
    pass


class EpicsSlit(_EpicsAperture, FourBladeSlit):
    pass


class EpicsMask(_EpicsAperture, HyperbolicMask):
    pass

"""ophyd signals on an instrument's own connection: a motor's fields, the laser's shutter and the meters.

``EpicsSignal`` would use pyepics' shared context; ``ca/__init__.py`` says why that does not serve.
"""

import logging
import math
from typing import Any

import numpy as np
from ophyd import Signal
from ophyd.status import Status
from ophyd.utils.epics_pvs import data_shape, data_type

from ...errors import InputError
from ..readers import PairedSignal
from ..threaded import waited
from .ca import INVALID, Connection, Reading

logger = logging.getLogger(__name__)


class RecordSignal(Signal):
    """One record. It never counts as disconnected: a read or a write reconnects, or fails.

    As a device's component, it takes ``connection`` and ``owner`` from that device.
    """

    _readback: Any

    def __init__(self, pvname: str, connection: Any = None, owner: str = "", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.pvname, self.connection = pvname, connection or self.parent.connection
        self.record = self.connection.record(pvname, owner or self.parent.owner)
        self._monitored = False

    def _value(self, reading: Reading) -> Any:
        return self.record.trusted(reading).value

    def get(self, **_: Any) -> Any:
        return self._value(self.record.read())

    def read(self) -> dict[str, Any]:
        reading = self.record.read()
        return {self.name: {"value": self._value(reading), "timestamp": reading.stamp}}

    def describe(self) -> dict[str, Any]:
        reading = self.record.read(control=True)
        value = self._value(reading)
        key = {"source": f"PV:{self.pvname}", "dtype": data_type(value), "shape": list(data_shape(value))}
        if reading.precision is not None:
            key["precision"] = reading.precision
        return {self.name: key | {"units": reading.units}}

    def put(self, value: Any, **_: Any) -> None:
        self.record.put(self.record.encoded(value))

    def set(self, value: Any, **_: Any) -> Status:
        """Write, and return a finished status. ophyd's would refuse to close a shutter that is still opening."""
        self.put(value)
        status = Status(self)
        status.set_finished()
        return status

    def subscribe(self, callback: Any, event_type: str | None = None, run: bool = True) -> int:
        token = super().subscribe(callback, event_type, run)
        if not self._monitored:
            self._monitored = True
            self.connection.monitors.add(self.record, self._tell)
        return token

    def _tell(self, reading: Reading | None) -> None:
        if reading is not None:
            old, self._readback = self._readback, self._value(reading)
            news = {"timestamp": reading.stamp, "severity": reading.severity}
            self._run_subs(sub_type=self.SUB_VALUE, value=self._readback, old_value=old, **news)

    def __repr__(self) -> str:
        # ophyd's own repr reads the value, which may wait on a dead connection.
        return f"{type(self).__name__}({self.pvname!r}, name={self.name!r})"


class ShutterSignal(RecordSignal):
    """A write ends when the readback agrees. ``section`` is the instrument file's [shutter]."""

    def __init__(self, connection: Connection, section: Any) -> None:
        self._section, self._states = section, {section.open: "open", section.closed: "closed"}
        self._command = connection.record(section.record, "shutter", written=True)
        super().__init__(section.readback or section.record, connection, "shutter", name="shutter_state")

    def get(self, **_: Any) -> Any:
        return self.record.text() if isinstance(self._section.open, str) else self.record.get()

    def put(self, value: Any, **_: Any) -> None:
        self._command.put(self._command.encoded(value))
        if not waited(lambda: self.get() == value, self._section.timeout):
            raise self._command.error(f"was set to {value!r}, but {self.pvname} reads {self.record.text()}")

    def check_choices(self) -> None:
        """Raise unless both records know the values for open and closed."""
        for record in (self._command, self.record):
            for value in self._states:
                record.encoded(value)

    def state(self) -> str:
        found = self.get()
        return self._states.get(found, f"neither open nor closed: {found}")


class Meter(PairedSignal, RecordSignal):
    """A record that is read with each shot. Its numbers are floats, and NaN while it is invalid or out of reach."""

    def __init__(self, connection: Connection, name: str, record: str) -> None:
        super().__init__(record, connection, name, name=name)
        self._latest = Reading(None)

    def _value(self, reading: Reading) -> Any:
        if not isinstance(reading.value, int | float):
            return reading.value
        return math.nan if reading.severity == INVALID else float(reading.value)

    def put(self, value: Any, **_: Any) -> None:
        raise InputError(f"{self.name} can only be read.")

    def _tell(self, reading: Reading | None) -> None:
        before = self._latest
        self._latest = reading or Reading(before.value, INVALID, stamp=before.stamp + 1e-6)
        if self._latest.alarmed(INVALID) and not before.alarmed(INVALID):
            logger.warning("%s", self.record.error("is invalid or out of reach, so its shots get NaN"))
        super()._tell(self._latest)

    def catch_up(self) -> None:
        """Wait until subscribers have heard of the present value. A frame may overtake its pulse's energy."""
        self.connection.monitors.catch_up(self.record)

    def state(self) -> str:
        reading = self.record.read(control=True)
        if isinstance(reading.value, np.ndarray):
            return f"{reading.value.size} values {reading.units}".strip()
        value = f"{reading.value:g}" if isinstance(reading.value, float) else reading.text
        return f"{value} {reading.units}".strip()

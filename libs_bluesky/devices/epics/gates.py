"""Gates: those built into the PI-MAX and the iStar, and an SRS DG645. The records are in seconds."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import DeviceError
from ..driver import Gate
from ..threaded import waited
from .ca import Record, Records, Refused, get_together, put_together, read_together, settles

_SETTINGS = ("delay", "width")
_SHORTEST_LASER_PERIOD = 0.001  # s, assumed where the instrument file gives none


class EpicsGate(Gate):
    """Takes its connection and its section of the instrument file from the camera that holds it.

    Attributes
    ----------
    latest
        The delay and the width as they were last read, ns.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section, self.connection = self.parent.gate_section, self.parent.connection
        self.latest = math.nan, math.nan
        self._circuit = 0
        self._writing = threading.RLock()

    def _pair(self, setting: str) -> tuple[Record, Record]:
        """Return the setpoint and the readback."""
        raise NotImplementedError

    def _seconds(self) -> Sequence[float]:
        """Return the delay and the width that the records hold."""
        return get_together([self._pair(setting)[1] for setting in _SETTINGS])

    def _refresh(self) -> None:
        """Make the readbacks ask the hardware."""

    def prepare(self) -> None:
        """Make the readbacks mean what they should, before a scan."""

    def checks(self) -> list[Callable[[], Any]]:
        """Return checks that write nothing. Each raises if the gate's set-up would spoil a scan."""
        return []

    def _recorded(self) -> dict[str, float]:
        delay, width = self._seconds()
        # To a femtosecond, which clears the dust of the conversion.
        return {"delay": round(delay * 1e9 - self.section.time_zero, 6), "width": round(width * 1e9, 6)}

    def _both(self) -> tuple[float, float]:
        self._refresh()
        times = self._recorded()
        self.latest, self._circuit = (times["delay"], times["width"]), self._pair("delay")[1].disconnections
        return self.latest

    def is_at(self, times: Mapping[str, float]) -> bool:
        # A frame is as doubtful under a changed gain, which the next acquisition puts back.
        return super().is_at(times) and self.parent.driver.gain_held()

    def still_checked(self) -> bool:
        """Return whether the connection has held since the gate was last read."""
        return self._circuit == self._pair("delay")[1].disconnections

    def _read(self, setting: str) -> float:
        return self._both()[_SETTINGS.index(setting)]

    def _watch(self, setting: str, signal: Any) -> None:
        readbacks = [self._pair(each)[1] for each in _SETTINGS]
        self.connection.monitors.on_change(readbacks, lambda: signal.announce(self._recorded()[setting]))

    def _write(self, setting: str, value: float) -> None:
        self._pair(setting)[0].put((value + self.section.time_zero * (setting == "delay")) / 1e9)
        # The closest match is awaited, since the old value too may lie within the tolerance.
        if not waited(lambda: abs(self._recorded()[setting] - value) < 0.011, 0.05):
            settles(lambda: self._reached(setting, value))

    def _reached(self, setting: str, value: float) -> bool:
        return abs(self._recorded()[setting] - value) <= self._tolerance(setting)


class CameraGate(EpicsGate):
    """These drivers copy a request to its readback even if the camera rejects it. Only the alarm tells.

    They send delay and width together, so a rejected value left there would spoil the other's next write.
    """

    def __init__(self, *args: Any, delay: str, width: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.suffixes = {"delay": delay, "width": width}
        self.records = Records(self.connection, self.name, self.prefix, settings=self.suffixes.values())

    def _pair(self, setting: str) -> tuple[Record, Record]:
        return self.records[self.suffixes[setting]], self.records[f"{self.suffixes[setting]}_RBV"]

    def _write(self, setting: str, value: float) -> None:
        setpoint, readback = self._pair(setting)
        other = self._pair("width" if setting == "delay" else "delay")[0]
        before = readback.get()
        with self._writing, suppress(Refused):
            return super()._write(setting, value)
        # Somebody else may have left a rejected value in the other, which this step of the plan is mending.
        spoilt = not settles(lambda: not other.read().refused)
        with self._writing:
            try:
                super()._write(setting, value)
            except Refused as error:
                with suppress(Refused):
                    setpoint.put(before)
                cause = f" So is {other.name}, which is sent with it: set both." if spoilt else ""
                raise DeviceError(
                    f"{error} The camera cannot give a {setting} of {value:g} ns.{cause}"
                ) from None

    def _enable(self) -> None:
        setpoints = [self._pair(setting)[0] for setting in _SETTINGS]
        if not any(reading.refused for reading in read_together(setpoints)):
            return
        for setpoint, readback in map(self._pair, _SETTINGS):
            if setpoint.read().refused:
                # Only a write that is accepted proves that the readback is the camera's.
                setpoint.put(readback.get())


class DG645Gate(EpicsGate):
    """An output's first channel is the delay. Its second counts from the first, and is the width.

    The driver polls nothing, so a readback is processed before it is trusted. That briefly disables its
    setpoint, so it must not happen during a write.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        first, second = output = self.section.output
        self._references = {f"{first}ReferenceMO": self.section.reference, f"{second}ReferenceMO": first}
        self._timing = [f"{channel}{name}" for name in ("DelayAI", "ReferenceMI") for channel in output]
        self._polarity = f"{output}OutputPolarityBI"
        self._skipping = ["TriggerAdvancedModeBI", "TriggerHoldoffAI", "TriggerPrescaleLI"]
        self._skipping.append(f"{output}TriggerPrescaleLI")
        self._inhibiting = self.section.block == "inhibit"
        settings = [
            *self._references,
            "TriggerSourceMO",
            "BurstModeBO",
            *(f"{each}DelayAO" for each in output),
        ]
        settings += ["TriggerInhibitMO"] * self._inhibiting
        processed = [*self._timing, self._polarity, *self._skipping, "BurstModeBI", "TriggerSourceMI"]
        self.records = Records(
            self.connection,
            self.name,
            self.section.prefix,
            readbacks={setting: f"{setting[:-1]}I" for setting in settings},
            commands=[f"{readback}.PROC" for readback in processed],
            readings=[
                self._polarity,
                *self._skipping,
                "StatusLI",
                *(f"{channel}DelayWriteAO" for channel in output),
            ],
        )

    def _channel(self, setting: str) -> str:
        return self.section.output[_SETTINGS.index(setting)]

    def _pair(self, setting: str) -> tuple[Record, Record]:
        channel = self._channel(setting)
        return self.records[f"{channel}DelayAO"], self.records[f"{channel}DelayAI"]

    def _process(self, *readbacks: str) -> None:
        if not self.connection.read_only:
            with self._writing:
                put_together({self.records[f"{readback}.PROC"]: 1 for readback in readbacks}, None)

    def _refresh(self) -> None:
        self._process(*self._timing)

    def _channels(self) -> tuple[float, float, str, str]:
        """Return the two channels' seconds, and from where each counts."""
        records = [self.records[suffix] for suffix in self._timing]
        first, second, *origins = map(Record.trusted, records, read_together(records, control=True))
        return first.value, second.value, origins[0].text, origins[1].text

    def _seconds(self) -> tuple[float, float]:
        # A time that counts from an unexpected channel is unknown.
        first, second, first_origin, second_origin = self._channels()
        widths = {first_origin: second - first, self.section.output[0]: second}
        return first if first_origin == self.section.reference else math.nan, widths.get(
            second_origin, math.nan
        )

    def _refer_channels(self) -> None:
        with self._writing:
            self._refresh()
            origins = self._channels()[2:]
            if origins[1] != self.section.output[0]:
                # A channel keeps its number when its reference changes, which would widen the gate.
                self._pair("width")[0].put(float(np.fmax(self._seconds()[1], 0)))
            for (menu, reference), origin in zip(self._references.items(), origins, strict=True):
                if origin != reference:
                    self.records.set({menu: reference})

    def checks(self) -> list[Callable[[], Any]]:
        return [self._check_polarity, self._check_no_gate_is_skipped]

    def _check_polarity(self) -> None:
        record = self.records[self._polarity]
        if (polarity := record.text()) != self.section.polarity:
            raise record.error(
                f"is {polarity}, which holds the gate open between pulses. Set it to {self.section.polarity}; "
                f'or if the gate input needs it so, give gate.polarity = "{polarity}" in the instrument file'
            )

    def _check_no_gate_is_skipped(self) -> None:
        """Refuse a prescaler or a long hold-off. They are not switched off here: they may pace the laser too."""
        advanced, holdoff, *prescalers = self.records.get(*self._skipping)
        if not advanced:
            return
        cure = "or switch off the DG645's advanced triggering"
        for suffix, factor in zip(self._skipping[2:], prescalers, strict=True):
            if factor > 1:
                raise self.records[suffix].error(
                    f"is {factor}, so only one trigger in {factor} would open the gate. Set it to 1, {cure}"
                )
        if holdoff >= (self.parent.laser_period or _SHORTEST_LASER_PERIOD):
            raise self.records["TriggerHoldoffAI"].error(
                f"is {holdoff:g} s, so triggers would be ignored. Make it shorter than camera.laser_period of "
                f"the instrument file ({_SHORTEST_LASER_PERIOD:g} s if not given), {cure}"
            )

    def _check_output(self, *others: str) -> None:
        self._process(self._polarity, *self._skipping, "BurstModeBI", *others)
        for check in self.checks():
            check()
        self.records.set({"BurstModeBO": 0}, force=False)

    def prepare(self) -> None:
        self._check_output()
        self._refer_channels()

    def _write(self, setting: str, value: float) -> None:
        with self._writing:
            self._refer_channels()
            super()._write(setting, value)
            # A failed exchange alarms the record behind the setpoint, and a rejected value alarms none.
            self.records[f"{self._channel(setting)}DelayWriteAO"].get()
            if not self._reached(setting, value) and (code := self.records["StatusLI"].get()):
                raise DeviceError(
                    f"{self.name}: the DG645 refused a {setting} of {value:g} ns, with error {code}."
                )

    def _enable(self) -> None:
        self._check_output(*["TriggerSourceMI"] * self._inhibiting)
        self.records.set({"TriggerSourceMO": self.section.trigger}, force=not self._inhibiting)
        if self._inhibiting:
            self.records.set({"TriggerInhibitMO": "Off"})

    def _disable(self) -> None:
        self.records.set(
            {"TriggerInhibitMO": "AB"} if self._inhibiting else {"TriggerSourceMO": "Single shot"}
        )

"""delaygen's DG645, and a camera whose gate is its output AB and whose trigger is its T0."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ..area_detector import Camera
from ..server import DISABLE_ENABLE, PREFIX, Database, RecordGroup, Rejected

_CHANNELS = "ABCDEFGH"
_SOURCES = (
    *("Internal", "Ext rising edge", "Ext falling edge", "SS ext rise edge", "SS ext fall edge"),
    *("Single shot", "Line"),
)
_INHIBITS = ("Off", "Triggers", "AB", "AB,CD", "AB,CD,EF", "AB,CD,EF,GH")
_BURST_COUNT = 4
_ILLEGAL_VALUE = 10
_READ_AS = {"Disable": "Disabled", "Enable": "Enabled"}


class DG645(RecordGroup):
    """Its inhibit input is held high. The driver polls nothing: a readback asks only when it is processed.

    Attributes
    ----------
    delays, menus
        The instrument's own state, as its front panel would change it: seconds by channel, and the rest by name.
    answering
        Whether exchanges with it succeed.
    """

    write_time = 0.005

    def __init__(self, database: Database, prefix: str) -> None:
        super().__init__(database, prefix)
        self.delays = dict.fromkeys(_CHANNELS, 0.0) | {"A": 5e-7, "B": 5.5e-7}
        self.menus: dict[str, Any] = {}
        self.answering = True
        self.reading("StatusLI", 0)
        for channel, seconds in self.delays.items():
            self.command(f"{channel}DelayAO", seconds, (), partial(self._set_delay, channel), precision=12)
            self.reading(f"{channel}DelayWriteAO", seconds, precision=12)
            self._readback(f"{channel}DelayAI", seconds, (), precision=12)
            self._menu(f"{channel}Reference", "M", "T0", ("T0", *_CHANNELS))
        self._menu("TriggerSource", "M", "Ext rising edge", _SOURCES)
        self._menu("TriggerInhibit", "M", "Off", _INHIBITS)
        self._menu("BurstMode", "B", "Enable", DISABLE_ENABLE)
        self._menu("TriggerAdvancedMode", "B", "Disable", DISABLE_ENABLE)
        self._menu("TriggerHoldoff", "A", 0.0)
        self._menu("TriggerPrescale", "L", 1)
        for output in ("AB", "CD", "EF", "GH"):
            self._menu(f"{output}OutputPolarity", "B", "POS", ("NEG", "POS"))
            self._menu(f"{output}TriggerPrescale", "L", 1)

    def _readback(self, suffix: str, value: Any, choices: Sequence[str], **options: Any) -> None:
        self.reading(suffix, value, choices, **options)
        self.command(f"{suffix}.PROC", 0, (), lambda _: self._ask(suffix))

    def _menu(self, name: str, kind: str, value: Any, choices: tuple[str, ...] = ()) -> None:
        async def choose(choice: Any) -> None:
            if self.answering:
                self.menus[name] = choice
            await self._ask(f"{name}{kind}I")
            if name.endswith("Reference"):
                await self._ask(f"{name[0]}DelayAI")
            if not self.answering:
                raise Rejected

        self.menus[name] = value
        self.command(f"{name}{kind}O", value, choices, choose)
        self._readback(
            f"{name}{kind}I", _READ_AS.get(value, value), [_READ_AS.get(each, each) for each in choices]
        )

    async def _set_delay(self, channel: str, seconds: float) -> None:
        # Sent with seven digits, and kept in steps of 5 ps. One that is out of range changes nothing.
        if self.answering:
            if legal := 0 <= seconds < 2000:
                self.delays[channel] = round(float(f"{seconds:e}") / 5e-12) * 5e-12
            await self.post(StatusLI=0 if legal else _ILLEGAL_VALUE)
        await self.database.set_alarm(
            f"{self.prefix}{channel}DelayWriteAO", None if self.answering else "WRITE"
        )
        await self._ask(f"{channel}DelayAI")

    async def _ask(self, suffix: str) -> None:
        await self.database.set_alarm(self.prefix + suffix, None if self.answering else "READ")
        if not self.answering:
            return
        if suffix.endswith("DelayAI"):
            await self.post(**dict.fromkeys([suffix, f"{suffix[0]}DelayAO"], self.delays[suffix[0]]))
        else:
            await self.post(**{suffix: _READ_AS.get(self.menus[suffix[:-2]], self.menus[suffix[:-2]])})

    def edge(self, channel: str) -> float:
        """Return when a channel switches, in ns after T0."""
        reference = self.menus[f"{channel}Reference"]
        return self.delays[channel] * 1e9 + (0 if reference == "T0" else self.edge(reference))

    def pulses_per_gate(self, laser_period: float) -> int:
        """Return of how many laser pulses one opens the gate. Hold-off and prescalers need advanced triggering."""
        if self.menus["TriggerAdvancedMode"] == "Disable":
            return 1
        held_off = 1 + int(self.menus["TriggerHoldoff"] / laser_period)
        return held_off * self.menus["TriggerPrescale"] * self.menus["ABTriggerPrescale"]

    @property
    def follows_laser(self) -> bool:
        return self.menus["TriggerSource"] == "Ext rising edge" and self.menus["TriggerInhibit"] != "Triggers"

    @property
    def gating(self) -> bool:
        """Whether the intensifier is ever open. An inverted output holds it open between pulses."""
        pulsing = self.menus["TriggerSource"] != "Single shot" and self.menus["TriggerInhibit"] == "Off"
        return pulsing or self.menus["ABOutputPolarity"] == "NEG"


class GatedCamera(Camera):
    """A plain areaDetector camera, with the gain record of an Andor3 and its way of counting pixels."""

    first_pixel = 1

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.generator = DG645(self.database, f"{PREFIX}dg1:")
        self.tables["gate"] = {"driver": "dg645", "prefix": self.generator.prefix}
        self.tables["camera"] = {"driver": "areadetector", "exposure": "2 ms"}
        self.tables["camera"] |= {"gain_record": "MCPGain", "sums_exposures": True, "first_pixel": 1}
        self.setting("MCPGain", 0)

    @property
    def safe(self) -> bool:
        return not self.acquiring and not self.generator.gating and self.hardware["MCPGain"] == 0

    def triggered(self) -> bool:
        return self.generator.follows_laser

    def gated(self) -> dict[str, Any]:
        generator = self.generator
        opens, closes = sorted(generator.edge(channel) for channel in "AB")
        pulses = _BURST_COUNT if generator.menus["BurstMode"] == "Enable" else 1
        skipped = len(self.laser.pulses) % generator.pulses_per_gate(self.laser.period)
        return {
            "delay": opens,
            "width": self.within_exposure(opens, closes - opens),
            "gain": self.hardware["MCPGain"],
            "accumulations": self.hardware["NumExposures"] * pulses,
            # Even an untriggered exposure may catch a shot.
            "lit": generator.gating and self.triggered() and not skipped,
        }

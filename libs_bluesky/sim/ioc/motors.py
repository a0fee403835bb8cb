"""Motor records, the 2slit database, and the apertures built from them."""

import asyncio
import math
import time
from functools import partial
from typing import Any

import numpy as np

from .server import PREFIX, Database, RecordGroup

APERTURES = ("iris", "slit", "2slit", "mask", "fixed")
FOCAL_LENGTH = 100.0
MASK_HALF_WIDTH = 124.8
FIXED_RADIUS = 50.0
IRIS_CALIBRATION = ((0, 10), (30, 40), (60, 85), (90, 140))  # degrees, and mm of diameter


class Motor(RecordGroup):
    """A write to VAL completes when the motor rests, wherever that is.

    With SET at "Set" it changes the offset, and nothing moves. With SPMG at "Stop" or "Pause" it does nothing.

    Attributes
    ----------
    switches
        Where the low and the high limit switch are.
    """

    def __init__(
        self, database: Database, name: str, position: float, limits: tuple[float, float], unit: str
    ) -> None:
        super().__init__(database, f"{name}.")
        self.switches = (-math.inf, math.inf)
        self._target = float(position)
        self.command("VAL", float(position), (), self._go, units=unit, precision=3)
        self.command("STOP", 0, (), self._stop)
        self.command("VELO", 5.0 * (limits[1] - limits[0]))
        self.command("LLM", float(limits[0]))
        self.command("HLM", float(limits[1]))
        self.reading("RBV", float(position), units=unit, precision=3)
        self.reading("EGU", unit)
        for field in ("OFF", "ACCL"):
            self.command(field, 0.0)
        for field in ("DIR", "FOFF", "HOMF", "HOMR"):
            self.command(field, 0)
        self.command("SET", "Use", ("Use", "Set"))
        self.command("SPMG", "Go", ("Stop", "Pause", "Move", "Go"))
        for field in ("DMOV", "MOVN", "HLS", "LLS", "LVIO", "TDIR"):
            self.reading(field, int(field == "DMOV"))

    async def _stop(self, _: int) -> None:
        self._target = self["RBV"]
        await self.post(STOP=0, VAL=self._target)

    @property
    def dial(self) -> float:
        """Where the motor really is."""
        return self["RBV"] - self["OFF"]

    async def _go(self, target: float) -> None:
        if self["SET"] == "Set":
            await self.post(OFF=target - self.dial, RBV=target)
        if self["SET"] == "Set" or self["SPMG"] in ("Stop", "Pause"):
            return
        if self["LLM"] != self["HLM"] and not self["LLM"] <= target <= self["HLM"]:
            await self.post(LVIO=1, VAL=self._target)
            return
        self._target = target
        await self.post(LVIO=0, TDIR=int(target > self["RBV"]))
        if self["DMOV"]:
            await self.post(DMOV=0, MOVN=1)
            await self._travel()
            await self.post(VAL=self["RBV"], MOVN=0, DMOV=1, SPMG=self["SPMG"].replace("Move", "Pause"))
        while not self["DMOV"]:
            await asyncio.sleep(0.01)

    async def _travel(self) -> None:
        low, high = self.switches
        while self["RBV"] != self._target:
            before = time.monotonic()
            await asyncio.sleep(0.01)
            step = self["VELO"] * (time.monotonic() - before)
            free = float(np.clip(self._target, self["RBV"] - step, self["RBV"] + step))
            position = min(max(free, low), high)
            if position != free:
                self._target = position
            await self.post(RBV=position, LLS=int(position == low), HLS=int(position == high))


class TwoSlit(RecordGroup):
    """Setpoints beyond the motors' soft limits are clamped, and outlive a stopped move until a sync."""

    def __init__(
        self, database: Database, prefix: str, negative: Motor, positive: Motor, outward: bool
    ) -> None:
        super().__init__(database, prefix)
        self._negative, self._positive, self._sign = negative, positive, -1 if outward else 1
        self.reading("CoordSys", "RelToCenter" if outward else "Lab", ("Lab", "RelToCenter"))
        self.reading("DMOV", 1.0)
        self.command("sync", 0, (), self._sync)
        for name, field, value in zip(("size", "center"), "CD", self._combined("RBV"), strict=True):
            self.command(name, value, (), partial(self._drive, name), precision=3)
            self.reading(f"t2.{field}", value)

    def _combined(self, field: str) -> tuple[float, float]:
        low, high = self._sign * self._negative[field], self._positive[field]
        return high - low, (high + low) / 2

    async def _sync(self, _: int) -> None:
        size, center = self._combined("VAL")
        await self.post(size=size, center=center)

    async def _drive(self, name: str, value: float) -> None:
        least, most = sorted(self._sign * self._negative[limit] for limit in ("LLM", "HLM"))
        low, high = self._positive["LLM"], self._positive["HLM"]
        ends = (low - most, high - least) if name == "size" else ((low + least) / 2, (high + most) / 2)
        await self.post(**{name: float(np.clip(value, *ends))}, DMOV=0.0)
        size, center = self["size"], self["center"]
        await asyncio.gather(
            self.database.put(self._negative.prefix + "VAL", self._sign * (center - size / 2)),
            self.database.put(self._positive.prefix + "VAL", center + size / 2),
        )

    async def run(self) -> None:
        while True:
            await asyncio.sleep(0.02)
            size, center = self._combined("RBV")
            news = {
                "t2.C": size,
                "t2.D": center,
                "DMOV": float(self._negative["DMOV"] and self._positive["DMOV"]),
            }
            await self.post(**{suffix: value for suffix, value in news.items() if self[suffix] != value})


class ApertureMotors:
    """The motors of one kind of aperture, and the opening that they really make.

    Between them the kinds have each unit and each sense of travel that a rig may have.
    """

    def __init__(self, database: Database, kind: str) -> None:
        self.kind = kind
        blades = [(-100, (-105, 20), "mm"), (100, (-20, 105), "mm"), *[(10, (-20, 50), "mm")] * 2]
        layout: dict[str, Any] = {
            "fixed": [],
            "iris": [(68.182, (0, 90), "degrees")],
            "mask": [(5000, (-20_000, 30_000), "microns")] * 2,
        }
        self.motors = [
            Motor(database, f"{PREFIX}m{number}", *motor)
            for number, motor in enumerate(layout.get(kind, blades), 1)
        ]
        self.groups: list[RecordGroup] = list(self.motors)
        if kind == "2slit":
            for name, (low, high) in (("H", self.motors[:2]), ("V", self.motors[2:])):
                self.groups.append(TwoSlit(database, f"{PREFIX}Slit1{name}", low, high, outward=name == "V"))

    def geometry(self) -> dict[str, Any]:
        at = [motor.dial for motor in self.motors]
        if self.kind in ("fixed", "iris"):
            radius = np.interp(at[0], *np.transpose(IRIS_CALIBRATION)) / 2 if at else FIXED_RADIUS
            return {"shape": "Circular", "focal_length": FOCAL_LENGTH, "radius": float(radius)}
        if self.kind == "mask":
            v = np.linspace(-at[0], at[1], 41) / 1000
            u = MASK_HALF_WIDTH * np.sqrt(1 + (v / FOCAL_LENGTH) ** 2)
            vertices = [*zip(u, v, strict=True), *zip(-u[::-1], v[::-1], strict=True)]
        else:
            vertices = [(at[0], -at[2]), (at[1], -at[2]), (at[1], at[3]), (at[0], at[3])]
        return {"shape": "Polygon", "focal_length": FOCAL_LENGTH, "vertices": np.array(vertices).tolist()}

    def section(self) -> dict[str, Any]:
        """Return the instrument file's [aperture]."""
        first, second = ([f"{PREFIX}m{number}" for number in pair] for pair in ((1, 2), (3, 4)))
        if self.kind == "fixed":
            return {"kind": "circular", "radius": f"{FIXED_RADIUS} mm"}
        if self.kind == "iris":
            calibration = [[angle, f"{diameter} mm"] for angle, diameter in IRIS_CALIBRATION]
            return {"kind": "iris", "motor": first[0], "calibration": calibration}
        if self.kind == "mask":
            blades = {"along.motors": first, "along.outward": True, "travel.height": ["1 mm", "60 mm"]}
            return {"kind": "mask", "half_width": f"{MASK_HALF_WIDTH} mm", **blades}
        blades = {"across.motors": first, "along.motors": second, "travel.width": ["4 mm", "210 mm"]}
        slit = {"kind": "slit", **blades}
        if self.kind == "2slit":
            return slit | {"across.slit": f"{PREFIX}Slit1H", "along.slit": f"{PREFIX}Slit1V"}
        return slit | {"along.outward": True}

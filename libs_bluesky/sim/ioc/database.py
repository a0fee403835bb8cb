"""Records that behave as a driver's do: a rejected write succeeds, and leaves an alarm."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import partial
from typing import Any

import caproto
import numpy as np

_INVALID = caproto.AlarmSeverity.INVALID_ALARM
PREFIX = "LIBS:"
OFF_ON, NO_YES, DISABLE_ENABLE = ("Off", "On"), ("No", "Yes"), ("Disable", "Enable")


class Rejected(Exception):
    """The driver returns an error."""


class Characters(str):
    """Text that is served as a waveform of characters."""


class _Served(caproto.ChannelData):
    name: str
    database: "Database"
    group: "RecordGroup"
    handler: Callable[[Any], Awaitable[None]] | None = None
    writable = False

    def check_access(self, hostname: str, username: str) -> caproto.AccessRights:
        rights = caproto.AccessRights
        return rights.READ | rights.WRITE if self.writable else rights.READ

    async def auth_write(self, *args: Any, **kwargs: Any) -> None:
        await super().auth_write(*args, **kwargs)
        await self.process()

    async def process(self) -> None:
        value = self.database[self.name]
        self.database.writes.append((self.name, value))
        try:
            if self.name in self.database.refusing:
                raise Rejected
            if self.database.takes_time:
                # A driver's port thread serves one write at a time.
                async with self.group.port:
                    await asyncio.sleep(self.group.write_time)
            if self.handler is not None:
                await self.handler(value)
        except Rejected:
            await self.database.set_alarm(self.name, "WRITE")
        else:
            await self.database.set_alarm(self.name, None)


_KINDS = {
    name: type(name, (_Served, getattr(caproto, f"Channel{name}")), {})
    for name in ("Enum", "String", "Short", "Integer", "Float", "Double", "Char")
}
_ARRAYS = {"int16": "Short", "int32": "Integer", "float32": "Float", "float64": "Double"}


class Database:
    """All records, by name.

    Attributes
    ----------
    writes
        The latest (name, value) that clients wrote.
    refusing
        Names of records whose driver rejects every write.
    takes_time
        Whether writes, arming and readout take as long as on a rig.
    """

    def __init__(self, *, takes_time: bool = False) -> None:
        self.takes_time = takes_time
        self.channels: dict[str, Any] = {}
        self.writes: deque[tuple[str, Any]] = deque(maxlen=100_000)
        self.refusing: set[str] = set()
        self._tasks: set[asyncio.Task[None]] = set()

    def __getitem__(self, name: str) -> Any:
        """Return a record's value; a choice by its name."""
        value = self.channels[name].value
        return value.item() if isinstance(value, np.generic) else value

    async def post(self, name: str, value: Any, stamp: float | None = None) -> None:
        """Change a record from inside the IOC, now or as of the POSIX time ``stamp``."""
        if isinstance(value, int) and isinstance(self.channels[name], caproto.ChannelEnum):
            value = self.channels[name].enum_strings[value]
        await self.channels[name].write(value, verify_value=False, timestamp=stamp or time.time())

    async def set_alarm(self, name: str, status: str | None) -> None:
        """Make a record invalid for a reason such as "COMM", or with None clear its alarm."""
        alarm = (caproto.AlarmStatus[status], _INVALID) if status else (0, 0)
        await self.channels[name].alarm.write(status=alarm[0], severity=alarm[1])

    async def put(self, name: str, value: Any) -> None:
        """Write to a record as a client would."""
        await self.post(name, value)
        await self.channels[name].process()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


class RecordGroup:
    """The records of one driver, by their suffix."""

    write_time = 0.0005  # s

    def __init__(self, database: Database, prefix: str) -> None:
        self.database, self.prefix = database, prefix
        self.port = asyncio.Lock()

    def __getitem__(self, suffix: str) -> Any:
        return self.database[self.prefix + suffix]

    async def post(self, **values: Any) -> None:
        for suffix, value in values.items():
            await self.database.post(self.prefix + suffix, value)

    def reading(self, suffix: str, value: Any, choices: Sequence[str] = (), **options: Any) -> Any:
        if choices:
            kind, options["enum_strings"] = "Enum", choices
        elif isinstance(value, np.ndarray):
            kind = _ARRAYS[value.dtype.name]
        elif isinstance(value, Characters):
            kind, value, options["max_length"], options["string_encoding"] = "Char", str(value), 256, "utf-8"
        else:
            kind = {str: "String", int: "Integer", float: "Double"}[type(value)]
        channel = self.database.channels[self.prefix + suffix] = _KINDS[kind](value=value, **options)
        channel.name, channel.database, channel.group = self.prefix + suffix, self.database, self
        return channel

    def command(
        self, suffix: str, value: Any, choices: Sequence[str] = (), handler: Any = None, **options: Any
    ) -> None:
        # As in an IOC, an output record is in alarm until it is first processed.
        alarm = caproto.ChannelAlarm(status=caproto.AlarmStatus.UDF, severity=_INVALID)
        channel = self.reading(suffix, value, choices, alarm=alarm, **options)
        channel.handler, channel.writable = handler, True

    def setting(self, suffix: str, value: Any, choices: Sequence[str] = (), **options: Any) -> None:
        """Add a record and its ``_RBV``. Writes go to ``apply``."""
        self.command(suffix, value, choices, partial(self.apply, suffix), **options)
        self.reading(f"{suffix}_RBV", value, choices, **options)

    async def apply(self, suffix: str, value: Any) -> None:
        await self.echo(suffix, value)

    async def echo(self, suffix: str, value: Any) -> None:
        await self.post(**{f"{suffix}_RBV": value})

    async def run(self) -> None:
        """Do the driver's background work."""


async def sleep_until(moment: float) -> None:
    """Wait for a POSIX time."""
    await asyncio.sleep(max(moment - time.time(), 0))

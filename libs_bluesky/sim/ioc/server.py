"""Records, and the server that offers them on loopback from a thread. It sends no beacons and nothing unasked.

The records behave as a driver's do: a rejected write succeeds, and leaves an alarm.
"""

import asyncio
import socket
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

import caproto
import numpy as np
from caproto.asyncio.server import Context

from ...devices.environment import temporary_environment
from ...errors import DeviceError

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


LOOPBACK = "127.0.0.1"
_ENVIRONMENT = {
    "EPICS_CAS_INTF_ADDR_LIST": LOOPBACK,
    "EPICS_CAS_BEACON_ADDR_LIST": LOOPBACK,
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_CAS_IGNORE_ADDR_LIST": "",
}


class _QuietContext(Context):
    async def broadcast_beacon_loop(self) -> None:
        """Clients are told the port, so there is nothing to announce."""

    async def tcp_handler(self, client: Any, addr: Any) -> None:
        # As in an IOC. Otherwise the answers to reads made together wait 40 ms for an acknowledgement.
        client.writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await super().tcp_handler(client, addr)


class Server:
    def __init__(self, database: Database, groups: Sequence[RecordGroup], port: int) -> None:
        self.port = _free_port(port)
        self._database, self._groups = database, groups
        self._started: Future[None] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="ioc", daemon=True)
        with temporary_environment(_ENVIRONMENT):
            self._thread.start()
            self._started.result(60)

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def submit(self, work: Coroutine[Any, Any, Any]) -> Future[Any]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def stop(self) -> None:
        """Drop every client at once, as a crash would."""
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    async def _serve(self) -> None:
        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        self.context = context = _QuietContext(self._database.channels, [LOOPBACK])
        context.ca_server_port = self.port
        listening = asyncio.Event()

        async def announce(_: Any) -> None:
            listening.set()

        serving = asyncio.create_task(context.run(startup_hook=announce))
        await asyncio.wait([serving, asyncio.create_task(listening.wait())], return_when="FIRST_COMPLETED")
        if serving.done() or context.port != self.port:
            self._started.set_exception(DeviceError(f"The IOC could not serve on port {self.port}; retry."))
        else:
            for group in self._groups:
                self._database.spawn(group.run())
            self._started.set_result(None)
            await self._stopping.wait()
        # On Windows, each socket that is still waiting would report its end as an error.
        self._loop.set_exception_handler(lambda *_: None)
        for circuit in context.circuits:
            circuit.client.writer.transport.abort()
        serving.cancel()
        await asyncio.wait([serving], timeout=1)
        # One that is woken as it is cancelled may go on, so this is repeated.
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=0.1)


def _free_port(wanted: int) -> int:
    """Return a port that is free for both TCP and UDP: the wanted one, or any if that is 0."""
    for _ in range(1 if wanted else 100):
        with socket.socket(type=socket.SOCK_DGRAM) as udp, suppress(OSError):
            udp.bind((LOOPBACK, wanted))
            with socket.create_server(udp.getsockname()):
                return udp.getsockname()[1]
    raise DeviceError(f"Port {wanted} is in use; choose another, or none." if wanted else "No port is free.")

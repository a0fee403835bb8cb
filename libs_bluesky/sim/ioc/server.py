"""Serves a database on loopback, from a thread. It sends no beacons and nothing unasked."""

import asyncio
import socket
import threading
from collections.abc import Coroutine, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from caproto.asyncio.server import Context

from ...devices.environment import temporary_environment
from ...errors import DeviceError
from .database import Database, RecordGroup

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

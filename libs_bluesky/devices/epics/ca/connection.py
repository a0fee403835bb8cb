"""An instrument's connection, the monitors that follow its records, and each device's group of records."""

import atexit
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from ....errors import LibsError
from ...threaded import sleep, waited
from .channels import Channels, Record, get_together, put_settings, read_together
from .libca import Context, Reading

logger = logging.getLogger(__name__)

Listener = Callable[[Reading | None], None]
"""Takes each reading, stamped by this computer's clock, and None when the connection is lost."""

Modes = dict[str, float | str]
"""Values of settings, by the suffix of their record. Choices go by name, since drivers renumber them."""

_SEARCH_PERIOD, _POLL_PERIOD = 1.0, 0.05  # s
_SETTLING = 1.5  # seconds by which a readback record may trail a completed write


class Clock:
    """Brings the times of a record's updates onto this computer's clock, where its IOC's plainly differs."""

    def __init__(self) -> None:
        self._delays: deque[float] = deque(maxlen=100)
        self._latest = self._counted_at = -math.inf

    def local(self, stamp: float, received: float) -> float:
        """Return the time of an update that bears ``stamp``, and came at ``received``; all in POSIX s."""
        if stamp == self._latest:
            # Fields, and records without a working clock, change under the same stamp.
            return received
        self._latest = stamp
        if received - self._counted_at > 0.05:
            self._delays.append(received - stamp)
            self._counted_at = received
        else:
            # After a stall the late updates come all at once. They count as one, or they would pass for an offset.
            self._delays[-1] = min(self._delays[-1], received - stamp)
        # The quickest update shows the offset. Among only a few, all may have been held up on their way.
        offset = min(self._delays)
        return stamp if -0.002 < offset < 0.02 + 1 / len(self._delays) ** 2 else stamp + offset


class _Monitor:
    def __init__(self) -> None:
        self.listeners: list[Listener] = []
        self.clock = Clock()
        self.latest: Reading | None = None
        self.told = Reading(None, stamp=-math.inf)  # with its IOC's own stamp
        self.has_deadband = False


class Monitors:
    """Tells listeners of each change of a record, also after its IOC has been restarted.

    The listeners run one at a time in a separate thread, so they may read and write records.
    """

    def __init__(self) -> None:
        self._monitors: dict[Record, _Monitor] = {}
        self._changed: dict[Record, threading.Event] = {}
        self._news: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ca-monitors", daemon=True)

    def add(self, record: Record, listener: Listener) -> None:
        """Call ``listener`` with the record's present value, and then with each new one."""
        self._news.put(partial(self._add, record, listener))
        with suppress(RuntimeError):  # it runs already
            self._thread.start()
            # Before pyepics takes libca away.
            atexit.register(self.stop)

    def on_change(self, records: Iterable[Record], action: Callable[[], None]) -> None:
        """Do ``action`` whenever one of the records has a new value."""
        for record in records:
            self.add(record, lambda reading: None if reading is None else action())

    def pause_for(self, record: Record) -> Callable[[float], None]:
        """Return a pause between polls that ends when the record changes, and can be interrupted."""
        if record not in self._changed:
            self._changed[record] = threading.Event()
            self.on_change([record], self._changed[record].set)
        changed = self._changed[record]

        def pause(_: float) -> None:
            changed.wait(_POLL_PERIOD)
            changed.clear()
            sleep(0)

        return pause

    def catch_up(self, record: Record) -> None:
        """Wait until the listeners have heard of the record's present value."""
        monitor = self._monitors.get(record)
        if monitor is None or monitor.has_deadband or not record.connected:
            return
        with suppress(LibsError):
            now = record.read()

            def heard() -> bool:
                return monitor.told.stamp >= now.stamp or np.array_equal(monitor.told.value, now.value)

            # A change that is never posted must not hold up every shot.
            monitor.has_deadband = not waited(heard, record.timeout() / 2, time.sleep)

    def stop(self) -> None:
        atexit.unregister(self.stop)
        self._stopping.set()
        self._news.put(lambda: None)
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(1.0)

    def _add(self, record: Record, listener: Listener) -> None:
        monitor = self._monitors.setdefault(record, _Monitor())
        monitor.listeners.append(listener)
        if monitor.latest is not None:
            listener(monitor.latest)

    def _received(self, record: Record, reading: Reading) -> None:
        self._news.put(partial(self._tell, record, reading, time.time()))

    def _tell(self, record: Record, reading: Reading | None, received: float = 0.0) -> None:
        monitor = self._monitors[record]
        monitor.latest = reading and replace(reading, stamp=monitor.clock.local(reading.stamp, received))
        for listener in monitor.listeners:
            self._call(partial(listener, monitor.latest))
        monitor.told = reading or monitor.told

    def _renew(self) -> None:
        for record, monitor in self._monitors.items():
            if record.connected:
                record.subscribe(partial(self._received, record))
                continue
            if monitor.latest is not None:
                self._tell(record, None)
            record.search(_SEARCH_PERIOD)

    def _run(self) -> None:
        while not self._stopping.is_set():
            if self._news.empty():
                self._call(self._renew)
            with suppress(Empty):
                self._call(self._news.get(timeout=0.1))

    def _call(self, work: Callable[[], None]) -> None:
        try:
            work()
        except LibsError as error:
            logger.debug("A monitor could not read its device: %s", error)
        except Exception:
            logger.exception("A subscriber failed.")


class Connection(Channels):
    """The records of one instrument.

    Parameters
    ----------
    addresses
        Where to search. None: wherever the EPICS_CA variables say.
    timeout
        Seconds to wait for an IOC to answer.
    repeater
        Use the computer's caRepeater, in place of a stand-in on loopback.

    Attributes
    ----------
    read_only
        Nothing may be written, not even to make a record ask its instrument.
    """

    def __init__(self, addresses: Sequence[str] | None, timeout: float, *, repeater: bool = False) -> None:
        super().__init__(Context(addresses, repeater=repeater), timeout)
        self.addresses = addresses
        self.search_list = ", ".join(addresses or ["the addresses in the EPICS_CA variables"])
        self.monitors = Monitors()
        self.read_only = self._closed = False

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self.monitors.stop()
            for record in self.records.values():
                record.drop()
            self.context.destroy()


class Records:
    """The records that a device uses under one prefix. It names all at the start, so they can be checked.

    Parameters
    ----------
    settings
        Written, and read back from the record of the same name with ``_RBV``.
    readbacks
        Other settings, each with the suffix of its readback.
    commands
        Written, with no such twin.
    readings
        Only read.
    optional
        Whether a driver may lack them.
    """

    def __init__(
        self,
        connection: Connection,
        owner: str,
        prefix: str,
        *,
        settings: Iterable[str] = (),
        readbacks: Mapping[str, str] | None = None,
        commands: Iterable[str] = (),
        readings: Iterable[str] = (),
        optional: bool = False,
    ) -> None:
        self._readbacks = {name: f"{name}_RBV" for name in settings} | dict(readbacks or {})
        written = dict.fromkeys([*readings, *self._readbacks.values()], False)
        written |= dict.fromkeys([*self._readbacks, *commands], True)
        self._records = {
            suffix: connection.record(prefix + suffix, owner, written=writes, optional=optional)
            for suffix, writes in written.items()
        }

    def __getitem__(self, suffix: str) -> Record:
        return self._records[suffix]

    def readbacks(self, suffixes: Iterable[str]) -> list[Record]:
        return [self[self._readbacks[suffix]] for suffix in suffixes]

    def get(self, *suffixes: str) -> list[Any]:
        """Return the values of several records, from one round trip."""
        return get_together([self[suffix] for suffix in suffixes])

    def set(self, modes: Mapping[str, float | str], *, force: bool = True) -> None:
        """Write whole numbers, texts or choices' names together, and confirm them.

        Without ``force``, only those whose readbacks differ are written.
        """
        if not force:
            modes = {suffix: modes[suffix] for suffix in self.differing(modes)}
        put_settings({self[suffix]: self[suffix].encoded(value) for suffix, value in modes.items()})
        if not settles(lambda: not self.differing(modes)):
            for suffix, found in self.differing(modes).items():
                raise self[suffix].error(f"was set to {modes[suffix]!r} but reads back {found!r}")

    def differing(self, modes: Mapping[str, float | str]) -> Modes:
        """Return what the readbacks say, where that is not what ``modes`` ask for."""
        records, found = self.readbacks(modes), {}
        for suffix, record, reading in zip(modes, records, read_together(records, control=True), strict=True):
            record.trusted(reading)
            found[suffix] = reading.text if isinstance(modes[suffix], str) else reading.value
        return {suffix: value for suffix, value in found.items() if value != modes[suffix]}


def settles(condition: Callable[[], Any]) -> bool:
    """Give a readback the moment that it needs to follow a write."""
    return waited(condition, _SETTLING)

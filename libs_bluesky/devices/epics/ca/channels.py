"""Records: reads that always ask the IOC, and writes that wait for it. Every wait has an end."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from epics import ca, dbr

from ....errors import DeviceError
from ...threaded import sleep, waited
from .libca import DISCONNECTED, INVALID, NO_WRITE_ACCESS, NORMAL, TOO_LARGE, Context, Reading, Request

_SHORTEST_TIMEOUT = 0.3
_NO_ANSWER = "does not answer: its IOC has hung, or the network has failed"
_FAILURES = {
    NO_WRITE_ACCESS: "refused the write: this computer has no write access to it",
    TOO_LARGE: "is too large for its IOC to send; raise EPICS_CA_MAX_ARRAY_BYTES in the IOC",
}
_Answer = TypeVar("_Answer")


class Refused(DeviceError):
    """The driver answered a write with an alarm."""


class Invalid(DeviceError):
    """An IOC does not vouch for a record's value."""


class Disconnected(DeviceError):
    """The connection to an IOC has ended."""


class Channels:
    """The records that share one context. ``timeout`` is how long to wait for an IOC's answer, s."""

    def __init__(self, context: Context, timeout: float) -> None:
        self.context, self.timeout = context, timeout
        self.records: dict[str, Record] = {}
        self.timed_out_at: dict[str, float] = {}  # by the IOC's host and port
        self.disconnected_at = 0.0

    def record(self, name: str, owner: str, *, written: bool = False, optional: bool = False) -> "Record":
        if name not in self.records:
            self.records[name] = Record(self, name, owner, optional=optional)
        self.records[name].written |= written
        self.records[name].optional &= optional
        return self.records[name]

    def connect(self, wanted: Collection["Record"], seconds: float, pause: Callable[[float], None]) -> bool:
        """Look afresh for every record that is not connected, and wait for the wanted ones."""
        searched = -np.inf

        def connected() -> bool:
            nonlocal searched
            # libca is slow to look again for the channels of a circuit that dies meanwhile.
            if searched <= self.disconnected_at:
                searched = time.monotonic()
                with self.context.attached():
                    # An IOC answers in order, so an optional record that exists is there before the others.
                    for record in sorted(self.records.values(), key=lambda each: not each.optional):
                        record.search()
            return all(record.connected for record in wanted)

        return waited(connected, seconds, pause)

    def missing(self) -> list["Record"]:
        """Wait for all records that must exist, and return those that did not connect."""
        needed = [record for record in self.records.values() if not record.optional]
        self.connect(needed, self.timeout, sleep)
        return [record for record in needed if not record.connected]


class Record:
    """One process variable. Its errors name ``owner``, the device that it serves.

    The circuit to an IOC that has been restarted may look alive until it is used. So a read or a setting
    that loses its connection is repeated once, on a fresh channel. A move never is.
    """

    def __init__(self, channels: Channels, name: str, owner: str, *, optional: bool) -> None:
        self.channels, self.name, self.owner, self.optional = channels, name, owner, optional
        self.connected = self.written = False
        self.disconnections = 0
        self._channel: Any = None
        self._searched, self._host, self._kind, self._length = 0.0, "", dbr.DOUBLE, 1
        self._open: set[Request] = set()
        self._subscription: Request | None = None

    def search(self, patience: float = 0.25) -> None:
        """Make a fresh channel, unless one is connected or has been searching for less than ``patience`` s."""
        with self.channels.context.attached():
            searching = self._searched > max(time.monotonic() - patience, self.channels.disconnected_at)
            if self._channel is None or not (self.connected or searching):
                self.drop()
                self._searched = time.monotonic()
                self._channel = self.channels.context.create_channel(self.name, self._on_change)

    def drop(self) -> None:
        """Clear the channel, and with it any request that is still open."""
        with self.channels.context.attached():
            if self._channel is not None:
                ca.clear_channel(self._channel)
            self._channel, self._subscription, self.connected = None, None, False
            self.disconnections += 1
            while self._open:
                self._open.pop().abandon()

    def subscribe(self, listener: Callable[[Reading], None]) -> None:
        """See that a connected channel is monitored. ``listener`` runs in libca's thread, and must not wait."""
        if self._subscription is None:
            with self.channels.context.attached():
                if self.connected and self._subscription is None:
                    self._subscription = Request(array=self._length > 1, listener=listener)
                    self._subscription.subscribe(self._channel, self._kind)
                    ca.libca.ca_flush_io()

    def read(self, *, control: bool = False, count: int = 0) -> Reading:
        """Return the value, or its first ``count`` elements, whatever its alarm."""
        return read_together([self], control=control, count=count)[0]

    def trusted(self, reading: Reading) -> Reading:
        """Return ``reading``, unless the IOC calls it invalid. A setpoint's alarm is about its last write."""
        if reading.alarmed(INVALID) and not self.written:
            raise Invalid(
                f"{self.owner}: {self.name} is in alarm ({reading.alarm}), so it cannot be trusted."
            )
        return reading

    def get(self) -> Any:
        return self.trusted(self.read()).value

    def stamp(self) -> float:
        """Return when the record was last processed."""
        return self.read(count=1).stamp

    def choices(self) -> tuple[str, ...]:
        return self.read(control=True).choices

    def text(self) -> str:
        """Return a choice's name, or the text that the record holds."""
        return self.trusted(self.read(control=True)).text

    def encoded(self, value: float | str) -> float | str:
        """Return what must be written to get ``value``, which may be the name of a choice."""
        _connect([self])
        if not isinstance(value, str) or self._kind != dbr.ENUM:
            return value
        if value not in (choices := self.choices()):
            raise self.error(f"has no choice {value!r}; it has {', '.join(map(repr, choices))}")
        return choices.index(value)

    def capacity(self) -> tuple[int, np.dtype[Any]]:
        """Return how many elements a waveform holds, and their type on the wire."""
        _connect([self])
        return self._length, np.dtype(dbr.NP_Map.get(self._kind, str))

    def writable(self) -> bool:
        _connect([self])
        with self.channels.context.attached():
            return self._channel is not None and bool(ca.write_access(self._channel))

    def send(self, value: float | str) -> None:
        """Write, and do not wait."""

        def ask(_: Record, request: Request) -> None:
            request.write(self._channel, self._kind, value, completion=False)

        _exchange([self], ask, None, _NO_ANSWER)

    def put(self, value: float | str, timeout: float | None = None) -> None:
        """Write, and wait until the IOC has finished. With a timeout it is a move, and can be interrupted."""
        put_settings({self: value}, timeout)

    def error(self, problem: str) -> DeviceError:
        return DeviceError(f"{self.owner}: {self.name} {problem}.")

    def lost(self) -> Disconnected:
        return Disconnected(f"{self.owner}: the connection to {self.name} is lost. Is its IOC running?")

    def timeout(self) -> float:
        """Seconds to wait. An IOC that has just failed to answer gets less, or each step would wait anew."""
        since = time.monotonic() - self.channels.timed_out_at.get(self._host, -np.inf)
        return min(self.channels.timeout, max(since, _SHORTEST_TIMEOUT))

    def _on_change(self, *, chid: int, conn: bool, **_: Any) -> None:
        if conn:
            self._kind, self._length = ca.field_type(chid), ca.element_count(chid)
            self._host = ca.host_name(chid)
        self.connected = conn
        if not conn:
            self.disconnections += 1
            self.channels.disconnected_at = time.monotonic()

    def _settle(self, request: Request) -> Reading:
        """Close a request that has been answered, and raise if it failed."""
        with self.channels.context.lock:
            current = request in self._open
            self._open.discard(request)
            if request.status == DISCONNECTED and current:
                # Without waiting for libca to report it.
                self.drop()
        if request.status == DISCONNECTED:
            raise self.lost()
        if request.status != NORMAL:
            raise self.error(_FAILURES.get(request.status) or f"failed: {ca.message(request.status)}")
        return request.reading


def _connect(records: Collection[Record]) -> None:
    if absent := [record for record in records if not record.connected]:
        channels = absent[0].channels
        if not channels.connect(absent, min(record.timeout() for record in absent), time.sleep):
            record = next((record for record in absent if not record.connected), absent[0])
            channels.timed_out_at[record._host] = time.monotonic()
            raise record.lost()


def _again_if_lost(records: Iterable[Record], attempt: Callable[[], _Answer]) -> _Answer:
    if all(record.connected for record in records):
        with suppress(Disconnected):
            return attempt()
    return attempt()


def _exchange(
    records: Collection[Record], ask: Callable[[Record, Request], None], move: float | None, silence: str
) -> list[Reading]:
    """Send requests in one packet, and wait for all answers: for up to ``move`` seconds, or for the usual time."""
    if not records:
        return []
    _connect(records)
    requests = {record: Request(array=record._length > 1) for record in records}
    with next(iter(records)).channels.context.attached():
        for record, request in requests.items():
            if record.connected:
                record._open.add(request)
                ask(record, request)
            else:
                request.abandon()
        ca.libca.ca_flush_io()
    seconds = move or min(record.timeout() for record in records)
    deadline = time.monotonic() + seconds
    try:
        for record, request in requests.items():
            while not request.answered.wait(0.02):
                if not record.connected:
                    request.abandon()
                elif time.monotonic() > deadline:
                    if silence is _NO_ANSWER:
                        record.channels.timed_out_at[record._host] = time.monotonic()
                    raise record.error(silence.format(seconds))
                if move:
                    sleep(0)  # where a move can be interrupted
            record._settle(request)
            record.channels.timed_out_at.pop(record._host, None)
    finally:
        for record, request in requests.items():
            # An IOC holds up a client's next write to a record until the open one has ended.
            if request in record._open and (not request.answered.is_set() or request.status == DISCONNECTED):
                record.drop()
            record._open.discard(request)
    return [requests[record].reading for record in records]


def read_together(records: Sequence[Record], *, control: bool = False, count: int = 0) -> list[Reading]:
    """Read several records in one round trip. With ``control``, choices and units come in place of times."""

    def ask(record: Record, request: Request) -> None:
        request.read(record._channel, record._kind, min(count, record._length), control=control)

    return _again_if_lost(records, lambda: _exchange(records, ask, None, _NO_ANSWER))


def get_together(records: Sequence[Record]) -> list[Any]:
    """Return the values of several records, none of which may be invalid, from one round trip."""
    return [record.trusted(each).value for record, each in zip(records, read_together(records), strict=True)]


def put_together(values: Mapping[Record, float | str], timeout: float | None) -> None:
    """Write to several records at once, and wait until all have finished. With a timeout it is a move."""

    def ask(record: Record, request: Request) -> None:
        request.write(record._channel, record._kind, values[record], completion=True)

    def attempt() -> None:
        _exchange(values, ask, timeout, "did not finish a write in {:.3g} s")

    if timeout is None:
        return _again_if_lost(values, attempt)
    # A move is not repeated, so a dead circuit must come to light before it.
    read_together(list(values), count=1)
    return attempt()


def put_settings(values: Mapping[Record, float | str], timeout: float | None = None) -> None:
    """Write as `put_together` does, to records whose driver reports a refusal only through their alarm."""
    put_together(values, timeout)
    for (record, value), reading in zip(values.items(), read_together(list(values), count=1), strict=True):
        if reading.refused:
            shown = repr(value) if isinstance(value, str) else f"{value:.9g}"
            raise Refused(f"{record.owner}: the driver refused {shown} for {record.name}, which is in alarm.")


def clock_offset(record: Record) -> float:
    """Return what to add to an IOC's times, in s, for this computer's. ``record`` is written with its value."""
    value, before = record.get(), time.time()
    put_together({record: value}, None)
    after, stamp = time.time(), record.stamp()
    # A time between the two is no sign that the clocks differ.
    return 0.0 if before - 0.002 <= stamp <= after + 0.002 else before - stamp

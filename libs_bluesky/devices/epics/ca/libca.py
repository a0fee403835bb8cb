"""All calls of libca: a client context of one instrument's own, and its reads, writes and subscriptions."""

import ctypes
import socket
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from epics import ca, dbr

from ....errors import DeviceError
from ...environment import temporary_environment

NORMAL, TOO_LARGE, DISCONNECTED, NO_WRITE_ACCESS = 1, 72, 192, 376  # libca's ECA_ statuses
_MAJOR, INVALID = 2, 3
_OF_THE_VALUE = range(3, 9)  # the alarms from HIHI to COS
_UNDEFINED = 17  # the alarm of a record that has not been processed since its IOC started
_LOOPBACK = "127.0.0.1"
_REPEATER_CONFIRM = struct.pack(">HHHHI4s", 17, 0, 0, 0, 0, socket.inet_aton(_LOOPBACK))
# libca would print a page about each lost circuit. The devices report it themselves.
_IGNORE_EXCEPTION = ctypes.CFUNCTYPE(None)(lambda: None)


@dataclass(frozen=True)
class Reading:
    """A record's value and alarm, with either its time or its choices, units and precision.

    Attributes
    ----------
    stamp
        When it was last processed, in POSIX seconds on its IOC's clock.
    """

    value: Any
    severity: int = 0
    status: int = 0
    stamp: float = 0.0
    choices: tuple[str, ...] = ()
    units: str = ""
    precision: int | None = None

    def alarmed(self, severity: int) -> bool:
        """Return whether it has an alarm of at least this severity, other than for being undefined."""
        return self.severity >= severity and self.status != _UNDEFINED

    @property
    def refused(self) -> bool:
        """Whether a setpoint's alarm is its driver's, and not one that its value is meant to raise."""
        return self.alarmed(_MAJOR) and self.status not in _OF_THE_VALUE

    @property
    def alarm(self) -> str:
        return f"{dbr.AlarmSeverity(self.severity).name}, {dbr.AlarmStatus(self.status).name}"

    @property
    def text(self) -> str:
        """A choice's name, or what a string or a waveform of characters holds."""
        if isinstance(self.value, np.ndarray):
            return _decoded(self.value.tobytes().partition(b"\0")[0])
        return dict(enumerate(self.choices)).get(self.value, str(self.value))


class Request:
    """One read, write or subscription.

    libca holds no reference to it, so it must be kept until it is answered or its channel is cleared.
    """

    def __init__(self, *, array: bool = False, listener: Callable[[Reading], None] | None = None) -> None:
        self.array, self.listener = array, listener
        self.answered = threading.Event()
        self.status = NORMAL
        self.reading = Reading(None)

    def read(self, channel: Any, kind: int, count: int, *, control: bool) -> None:
        kind = ca.promote_fieldtype(kind, use_time=not control, use_ctrl=control)
        self._sent(ca.libca.ca_array_get_callback(kind, count, channel, _ANSWER, ctypes.py_object(self)))

    def write(self, channel: Any, kind: int, value: float | str, *, completion: bool) -> None:
        data: Any
        if isinstance(value, str):
            count, kind = (len(value.encode()) + 1, kind) if kind == dbr.CHAR else (1, dbr.STRING)
            data = ctypes.create_string_buffer(value.encode(), len(value.encode()) + dbr.MAX_STRING_SIZE)
        else:
            count, kind = 1, dbr.DOUBLE if kind in (dbr.DOUBLE, dbr.FLOAT) else dbr.LONG
            data = ctypes.byref(ctypes.c_double(value) if kind == dbr.DOUBLE else ctypes.c_int(int(value)))
        if completion:
            own = ctypes.py_object(self)
            self._sent(ca.libca.ca_array_put_callback(kind, count, channel, data, _ANSWER, own))
        else:
            self._sent(ca.libca.ca_array_put(kind, count, channel, data))
            self.answered.set()

    def subscribe(self, channel: Any, kind: int) -> None:
        kind, changes = ca.promote_fieldtype(kind, use_time=True), dbr.DBE_VALUE | dbr.DBE_ALARM
        own = ctypes.py_object(self)
        self._sent(ca.libca.ca_create_subscription(kind, 0, channel, changes, _ANSWER, own, None))

    def abandon(self) -> None:
        if not self.answered.is_set():
            self._sent(DISCONNECTED)

    def _sent(self, status: int) -> None:
        if status != NORMAL:
            self.status = status
            self.answered.set()


def _decoded(text: bytes) -> str:
    return text.decode(errors="replace")


def _reading(answer: Any, *, array: bool) -> Reading:
    head, body = dbr.cast_args(answer)
    value: Any
    if (kind := dbr.native_type(answer.type)) == dbr.STRING:
        value = _decoded(body[0].value) if len(body) else ""
    elif array or len(body) != 1:
        value = np.frombuffer(body, dbr.NP_Map[kind]).copy()
    else:
        value = body[0]
    if hasattr(head, "stamp"):
        return Reading(value, head.severity, head.status, dbr.make_unixtime(head.stamp))
    choices = tuple(_decoded(head.strs[index].value) for index in range(getattr(head, "no_str", 0)))
    units, precision = _decoded(getattr(head, "units", b"")), getattr(head, "precision", None)
    return Reading(value, head.severity, head.status, 0.0, choices, units, precision)


def _on_answer(answer: Any) -> None:
    request = answer.usr
    request.status = answer.status
    if answer.status == NORMAL and answer.raw_dbr:
        request.reading = _reading(answer, array=request.array)
        if request.listener is not None:
            request.listener(request.reading)
    request.answered.set()


_ANSWER = dbr.make_callback(_on_answer, dbr.event_handler_args)


class Context:
    """Searches at ``addresses`` only, or with None wherever the EPICS_CA variables say.

    With ``repeater`` it uses the computer's caRepeater, which libca starts if none runs.
    """

    def __init__(self, addresses: Sequence[str] | None, *, repeater: bool) -> None:
        self.lock = threading.RLock()
        self._has_searched = False
        self._stand_in = None if repeater else _stand_in_repeater()
        self._variables = {"EPICS_CA_MAX_ARRAY_BYTES": str(2**27)}
        if self._stand_in:
            self._variables["EPICS_CA_REPEATER_PORT"] = str(self._stand_in)
        if addresses is not None:
            self._variables |= {
                "EPICS_CA_AUTO_ADDR_LIST": "NO",
                "EPICS_CA_ADDR_LIST": " ".join(addresses),
                "EPICS_CA_NAME_SERVERS": "",
            }
        with _using(None), temporary_environment(self._variables):
            ca.context_create(1)
            ca.libca.ca_add_exception_event(_IGNORE_EXCEPTION, None)
            self._handle = ca.current_context()

    @contextmanager
    def attached(self) -> Iterator[None]:
        """Make this the thread's context, and keep other threads out. Do not wait inside."""
        with self.lock:
            if self._handle is None:
                raise DeviceError("The instrument has been closed; load it again.")
            if ca.current_context() == self._handle:
                yield
                return
            with _using(self._handle):
                yield

    def create_channel(self, name: str, on_change: Callable[..., None]) -> Any:
        with self.attached():
            if self._has_searched:
                return ca.create_channel(name, callback=on_change)
            # With its first channel, libca reads the addresses and looks for a repeater.
            self._has_searched = True
            with temporary_environment(self._variables), socket.socket(type=socket.SOCK_DGRAM) as guard:
                if self._stand_in:
                    # libca starts caRepeater if it can bind this address. Beside the stand-in, only Windows
                    # allows that. There the guard takes the address first, for this one call, and reads nothing.
                    with suppress(OSError):
                        guard.bind(("", self._stand_in))
                return ca.create_channel(name, callback=on_change)

    def destroy(self) -> None:
        """End the context, whose channels must have been cleared."""
        with self.lock:
            handle, self._handle = self._handle, None

        def destroy() -> None:
            ca.attach_context(handle)
            ca.context_destroy()

        # libca waits half a minute for an IOC that has hung.
        closing = threading.Thread(target=destroy, name="ca-close", daemon=True)
        closing.start()
        closing.join(1.0)


@contextmanager
def _using(handle: Any) -> Iterator[None]:
    """Give this thread another context, or none, and then put its own back."""
    previous = ca.current_context()
    ca.detach_context()
    if handle is not None:
        ca.attach_context(handle)
    try:
        yield
    finally:
        ca.detach_context()
        if previous is not None:
            ca.attach_context(previous)


@cache
def _stand_in_repeater() -> int:
    """Answer libca's registrations on a loopback port, and return that port.

    If libca finds no repeater it starts caRepeater, which listens on every interface and outlives this program.
    If nobody confirms its registration it prints warnings. A repeater only passes on the news that an IOC has
    restarted, and `Channels.connect` finds such an IOC without it.
    """
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.bind((_LOOPBACK, 0))

    def confirm_registrations() -> None:
        while listener.fileno() >= 0:
            with suppress(OSError):
                listener.sendto(_REPEATER_CONFIRM, listener.recvfrom(1024)[1])

    threading.Thread(target=confirm_registrations, name="ca-repeater", daemon=True).start()
    return listener.getsockname()[1]

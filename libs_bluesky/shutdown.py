"""The one owner of signals, console events and exit: it makes the rig safe, and keeps it so.

Python runs a signal's handler on the main thread only, and only once that thread wakes. During a plan it sleeps
in Bluesky's wait, which has no time limit. So a watcher thread hears each signal through
`signal.set_wakeup_fd`, and wakes the main thread with SIGURG, which is harmless. Windows cannot wake it; there
the work is done in the thread that brings the console's event.

Only the main thread may install a handler. If it never touches the rig, `faulthandler`, which any thread may
use, diverts each signal to a pipe. The watcher then makes the rig safe, and sends the signal again.

These settings belong to the whole process. They are made when a camera or a shutter is built, since an
intensifier that stays on can be destroyed, and are undone when the last one is closed.
"""

import atexit
import ctypes
import faulthandler
import logging
import os
import select
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import Any, Protocol

from .errors import DeviceError

logger = logging.getLogger(__name__)

# A closed terminal sends SIGHUP, and Ctrl-Backslash SIGQUIT. On Windows, SIGBREAK stands for both.
_ENDINGS = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")]
_CONSOLE_EVENTS = {0: "Ctrl-C", 1: "Ctrl-Break"}
_ANY = 0  # no signal has this number

# Times in s.
_WAKING_TIME = 0.2  # for the main thread to answer, before the watcher makes the rig safe without it
_SWITCH_OFF_TIME = 30.0
_SAVING_TIME = 3.0  # for the frames in hand; Windows allows 5 s after its console is closed
_ECHO_TIME = 0.2  # a shell or a launcher passes on the signal that the whole job has just had


class Hazard(Protocol):
    """Hardware that must not be left on."""

    def shut_down(self) -> None:
        """Make it safe at once. Log a failure; do not raise it."""


class _State:
    """All that this module remembers.

    Attributes
    ----------
    devices, live
        The devices that want the handlers, and the hazards that may be on now.
    holds, hearing, sweeps
        One entry for each signal that a handler has, that the watcher has, and for each sweep that may have
        frames to save.
    endings
        The name of each, and the RunEngine call that the main thread was in at that time.
    pipes
        The reading and writing end of the watcher's pipes: one for each of the signals that can be diverted,
        and under `_ANY` the wake-up file.
    chained
        The wake-up file that ours replaced, with our own copy of it.
    diverted
        The handler that each diverted signal had.
    untried
        Whether no signal has reached a handler of ours since one was put in front of another's.
    wakings, handled
        How often the main thread has been woken, and has begun to handle an ending.
    """

    def __init__(self) -> None:
        self.devices: weakref.WeakSet[object] = weakref.WeakSet()
        self.live: set[Hazard] = set()
        self.holds: list[None] = []
        self.sweeps: list[None] = []
        self.endings: set[tuple[str, FrameType | None]] = set()
        self.hearing: list[None] = []
        self.pipes: dict[int, tuple[int, int]] = {}
        self.diverted: dict[int, Any] = {}
        self.untried = False
        self.chained: tuple[int, int] | None = None
        self.wakings = self.handled = 0


_state = _State()


def register(device: object) -> None:
    """Listen for endings for as long as ``device`` is in use."""
    _state.devices.add(device)
    listen()


def unregister(device: object) -> None:
    """Undo `register`. After the last device, put the process's settings back."""
    _state.devices.discard(device)
    if not _state.devices:
        _undivert()
        if _on_main_thread():
            _uninstall()


def listen() -> None:
    """Go in front of any handler that was installed since. Any thread may call this."""
    # Exit hooks run last first, and this one must run before Channel Access is shut down.
    atexit.unregister(_at_exit)
    atexit.register(_at_exit)
    if _on_main_thread():
        _install()
    elif _state.devices:
        _listen_from_another_thread()


def ask_to_switch_on(hazard: Hazard, sleep: Callable[[float], None]) -> None:
    """Note that ``hazard`` is about to be switched on. Raises DeviceError after an ending.

    While a signal is being handled, wait with ``sleep`` to learn whether the program goes on.
    """
    if not _state.live:
        listen()
    while True:
        # Before the checks, so that an ending which comes after them finds it.
        _state.live.add(hazard)
        if _on_main_thread() or _state.diverted or not _signal_is_on_its_way():
            carry_on()
            if _state.endings or not _state.holds or _on_main_thread():
                break
        sleep(0.005)
    for name, _ in _state.endings.copy():
        raise DeviceError(f"The scan was stopped by {name}.")


def switched_off(hazard: Hazard) -> None:
    """Note that ``hazard`` is safe. It is left alone from now on, since another program may use it."""
    _state.live.discard(hazard)


def carry_on() -> None:
    """Forget an ending if the main thread has outlived it: it calls this itself, or has started a new plan."""
    # One by one, so that an ending which comes meanwhile is kept.
    for name, call in _state.endings.copy():
        if not _state.holds and (_on_main_thread() or _plan_call() not in (None, call)):
            _state.endings.discard((name, call))


def saving_frames() -> Any:
    """Return a context that a fatal signal briefly waits for, so that a sweep can close its run."""
    return _counted(_state.sweeps)


@contextmanager
def handled_by(action: Callable[[], None], *, ctrl_c: bool = False) -> Iterator[None]:
    """Call ``action`` on each ending, and with ``ctrl_c`` on that too. It must end any scan within a second."""
    handler = _CommandHandler(action)
    with ExitStack() as restore:
        for number in [*_ENDINGS, signal.SIGINT] if ctrl_c else _ENDINGS:
            if _on_main_thread() and _can_replace(number):
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def unwinding() -> Iterator[None]:
    """Let SIGTERM raise SystemExit where it would end Python at once, so that ``finally`` blocks run."""
    present = signal.getsignal(signal.SIGTERM)
    with ExitStack() as restore:
        if _on_main_thread() and getattr(present, "previous", present) == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, _Handler(lambda number, _: sys.exit(128 + number)))
            restore.callback(signal.signal, signal.SIGTERM, present)
        yield


class _Handler:
    """Makes the rig safe, and then lets the signal take its course."""

    def __init__(self, previous: Any) -> None:
        self.previous = previous

    def __call__(self, number: int, frame: FrameType | None) -> None:
        name = signal.Signals(number).name
        _state.handled, _state.untried = _state.handled + 1, False
        with _counted(_state.holds):
            try:
                if callable(self.previous):
                    _make_safe()
                    self.previous(number, frame)
                    return
                _end(name)
                _wait_for_sweeps()
            except BaseException:
                # The RunEngine has its own thread, which would go on while this one unwinds.
                _state.endings.add((name, _plan_call()))
                raise
            signal.signal(number, signal.SIG_DFL)
            # Not raise_signal: on Windows that unloads each library first, and can hang there.
            os.kill(os.getpid(), number)


class _CommandHandler:
    """Calls a command's own action, once for a signal and its echoes."""

    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action
        # Shared with the handler that it stands in for, since an echo may come after the scan has ended.
        outer = signal.getsignal(signal.SIGTERM)
        self.heard: dict[int, float] = outer.heard if isinstance(outer, _CommandHandler) else {}

    def __call__(self, number: int, frame: FrameType | None) -> None:
        now, _state.untried = time.monotonic(), False
        hung_up_before = number in self.heard and signal.Signals(number).name == "SIGHUP"
        if not (hung_up_before or any(now - earlier < _ECHO_TIME for earlier in self.heard.values())):
            self.heard[number] = now
            self.action()


def _end(name: str) -> None:
    """Make the rig safe for good. The plan then fails, which saves its frames and closes its run."""
    with _counted(_state.holds):
        _state.endings.add((name, _plan_call()))
        _make_safe()


def _make_safe() -> None:
    # In threads, since the signal may have broken into a call that holds a driver's lock.
    threads = [threading.Thread(target=hazard.shut_down, daemon=True) for hazard in _state.live.copy()]
    for thread in threads:
        thread.start()
    _waited(lambda: not any(thread.is_alive() for thread in threads), _SWITCH_OFF_TIME)


def _wait_for_sweeps() -> None:
    _waited(lambda: not _state.sweeps, _SAVING_TIME)


def _at_exit() -> None:
    _state.endings.add(("the end of the program", None))
    for hazard in _state.live.copy():
        hazard.shut_down()


def _plan_call() -> FrameType | None:
    """Return the call of a RunEngine that the main thread is in. It tells a new plan from an abandoned one."""
    frame = _main_frame()
    while frame is not None:
        in_bluesky = frame.f_globals.get("__name__") == "bluesky.run_engine"
        if in_bluesky and frame.f_code.co_name in ("__call__", "resume"):
            return frame
        frame = frame.f_back
    return None


def _main_frame() -> FrameType | None:
    return sys._current_frames().get(threading.main_thread().ident or 0)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _can_replace(number: int) -> bool:
    # None is a handler from outside Python, which could not be called or put back.
    return signal.getsignal(number) not in (signal.SIG_IGN, None)


def _is_foreign(number: int) -> bool:
    return _can_replace(number) and not _is_ours(number)


def _is_ours(number: int) -> bool:
    return isinstance(signal.getsignal(number), _Handler | _CommandHandler)


@contextmanager
def _counted(entries: list[None]) -> Iterator[None]:
    # A list, whose methods are atomic: a signal's handler cannot take a lock.
    entries.append(None)
    try:
        yield
    finally:
        entries.pop()


def _waited(condition: Callable[[], Any], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _install() -> None:
    if not _state.devices:
        return
    _undivert()
    for number in filter(_is_foreign, _ENDINGS):
        _state.untried = True
        signal.signal(number, _Handler(signal.getsignal(number)))
    _start_watching()


def _uninstall() -> None:
    for number in _ENDINGS:
        if isinstance(handler := signal.getsignal(number), _Handler):
            signal.signal(number, handler.previous)
    _stop_watching()


def _undivert() -> None:
    for number, before in _state.diverted.copy().items():
        present = signal.getsignal(number)
        # Unregistering brings back the handler from before. Only the main thread can then restore a later one.
        if sys.platform != "win32" and (present is before or _on_main_thread()):
            faulthandler.unregister(number)
            _state.diverted.pop(number, None)
            if present is not before:
                signal.signal(number, present)


if sys.platform == "win32":

    def _on_console_event(event: int) -> bool:
        """Windows calls this in a new thread. After a closed console it ends the process when this returns."""
        if event not in _CONSOLE_EVENTS:
            _end("the closing of the console")
            _wait_for_sweeps()
            return False
        number = signal.SIGBREAK if event else signal.SIGINT
        frame = _main_frame()
        waits = frame is not None and frame.f_globals.get("__name__") == "threading"
        asleep = frame is not None and waits and frame.f_locals.get("timeout") in (None, -1)
        # A main thread that is awake pauses the plan on Ctrl-C. One that sleeps wakes only if the plan ends.
        cannot_pause = asleep or (_state.live and _plan_call() is None)
        commanded = isinstance(signal.getsignal(number), _CommandHandler)
        if _can_replace(number) and (cannot_pause or event) and not commanded:
            _end(_CONSOLE_EVENTS[event])
            _wait_for_sweeps()
        return False  # Python's own handler comes next

    _console_handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(_on_console_event)

    def _start_watching() -> None:
        # The latest handler is called first.
        _stop_watching()
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_console_handler, True)

    def _stop_watching() -> None:
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_console_handler, False)

    _listen_from_another_thread = _start_watching

    def _signal_is_on_its_way() -> bool:
        return False

else:

    def _start_watching() -> None:
        if signal.getsignal(signal.SIGURG) == signal.SIG_DFL:
            signal.signal(signal.SIGURG, _on_waking)
        ours = _pipe_to_watcher(_ANY)
        previous = signal.set_wakeup_fd(ours, warn_on_full_buffer=False)
        if previous not in (-1, ours) and _plan_call() is not None:
            # A window's event loop wakes the main thread itself, and afterwards closes whichever file it finds.
            signal.set_wakeup_fd(previous)
        elif previous != ours:
            _chain(previous)

    def _listen_from_another_thread() -> None:
        if signal.getsignal(signal.SIGURG) is _on_waking:
            _wake_main_thread()
            return
        _undivert()
        for number in filter(_is_foreign, _ENDINGS):
            if number in _state.diverted:
                logger.warning(
                    "%s will not make this rig safe. Install your handler before you build the rig.",
                    signal.Signals(number).name,
                )
            else:
                _state.diverted[number] = signal.getsignal(number)
                faulthandler.register(number, _pipe_to_watcher(number))

    def _pipe_to_watcher(number: int) -> int:
        if not _state.pipes:
            _state.pipes = {each: os.pipe() for each in (_ANY, *_ENDINGS)}
            for _, writer in _state.pipes.values():
                os.set_blocking(writer, False)
            threading.Thread(target=_watch, name="signal-watcher", daemon=True).start()
        return _state.pipes[number][1]

    def _stop_watching() -> None:
        if signal.getsignal(signal.SIGURG) is _on_waking:
            signal.signal(signal.SIGURG, signal.SIG_DFL)
        present = signal.set_wakeup_fd(-1)
        with suppress(OSError, ValueError):  # its owner has closed it
            if not _state.pipes or present != _state.pipes[_ANY][1]:
                signal.set_wakeup_fd(present)
            elif _state.chained and os.path.sameopenfile(*_state.chained):
                signal.set_wakeup_fd(_state.chained[0])
        _chain(-1)

    def _chain(file: int) -> None:
        """Pass signals on to another wake-up file. Through a copy, since its number may come to mean another."""
        earlier, _state.chained = _state.chained, None if file == -1 else (file, os.dup(file))
        if earlier:
            os.close(earlier[1])

    def _on_waking(number: int, frame: FrameType | None) -> None:
        _state.wakings += 1
        _install()

    def _wake_main_thread() -> bool:
        """Return whether it woke in time. If so, it has also started every handler that was due."""
        before = _state.wakings

        def woke() -> bool:
            if _state.wakings != before or signal.getsignal(signal.SIGURG) is not _on_waking:
                return True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
            return False

        return _waited(woke, _WAKING_TIME) and _state.wakings != before

    def _signal_is_on_its_way() -> bool:
        """Return whether the watcher has yet to deal with a signal."""
        return bool(_state.pipes and (_pipes_with_news(0) or _state.hearing))

    def _pipes_with_news(timeout: float) -> list[int]:
        poll, numbers = select.poll(), {reader: number for number, (reader, _) in _state.pipes.items()}
        for reader in numbers:
            poll.register(reader, select.POLLIN)
        return [numbers[reader] for reader, _ in poll.poll(1000 * timeout)]

    def _watch() -> None:
        while True:
            handled = _state.handled
            for number in _pipes_with_news(_WAKING_TIME):
                with _counted(_state.hearing):
                    if number == _ANY:
                        _read_wakeup_file(handled)
                    else:
                        _heard_diverted(number)
            if any(map(_is_foreign, _ENDINGS)) and _plan_call() is not None:
                _wake_main_thread()
            # A script whose main thread has died of Ctrl-C still waits for a plan on another thread.
            died = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not hasattr(sys, "ps1")
            if died and not _state.endings:
                _end("Ctrl-C")

    def _heard_diverted(number: int) -> None:
        _end(signal.Signals(number).name)
        _wait_for_sweeps()
        os.read(_state.pipes[number][0], 2**20)  # tracebacks, which nobody needs
        _undivert()
        os.kill(os.getpid(), number)

    def _read_wakeup_file(handled: int) -> None:
        for number in os.read(_state.pipes[_ANY][0], 512).replace(bytes([signal.SIGURG]), b""):
            if chained := _state.chained:
                with suppress(OSError):
                    os.write(chained[1], bytes([number]))
            if number in _ENDINGS:
                _heard(number, handled)
            elif number == signal.SIGINT:
                _wake_main_thread()

    def _heard(number: int, handled: int) -> None:
        """Follow a signal. Before it came, our handlers had been called ``handled`` times."""
        ours = _state.handled != handled or _is_ours(number)
        if not ours:
            # Nobody will learn whether another's handler returns, so it counts as the end.
            _end(signal.Signals(number).name)
        if not _wake_main_thread():
            # It is busy outside Python. The rig waits for it in safety.
            _make_safe()
            while signal.getsignal(signal.SIGURG) is _on_waking and not _wake_main_thread():
                pass
        if ours and not _waited(lambda: _state.handled != handled or not _state.untried, _WAKING_TIME):
            # Another's handler had the signal just before ours went in front of it.
            _end(signal.Signals(number).name)

    def _forget_parent() -> None:
        """A forked child has copies of the devices and of the pipe, but the scan is its parent's."""
        global _state
        if _state.pipes:
            _undivert()
            _uninstall()
        _state = _State()

    os.register_at_fork(after_in_child=_forget_parent)

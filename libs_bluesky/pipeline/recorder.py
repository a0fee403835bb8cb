"""Stores raw documents at once, and reconstructs them from the store in the background."""

import logging
import threading
from collections.abc import Iterator
from typing import Any

from ..callbacks.reconstruction import Subscribable
from ..errors import LibsError, StoreError
from ..processing.settings import Settings
from ..schema import RAW_UID
from ..store import Store
from ..store.core import POLL_SECONDS, tail_of
from .stored import StoredReconstruction

logger = logging.getLogger(__name__)

_LONGEST_FRAME = 10.0  # s


class Recorder(Subscribable):
    """A callback that costs its caller one write to the store. One thread reads the runs back and reconstructs them.

    A failure of that write is raised, so that a scan whose frames would be lost stops.
    """

    def __init__(self, store: Store, settings: Settings, *, reconstruct: bool = True) -> None:
        super().__init__()
        self.store = store
        self._settings = settings
        self._reconstruct = reconstruct
        self._open: set[str] = set()
        self._backlog: dict[str, Iterator[None]] = {}
        """By raw uid, oldest first. Each step of an iterator reconstructs what the run has gained."""
        self._written = threading.Event()
        self._changed = threading.Condition()
        self._failure: Exception | None = None
        self._stalled = False
        self._cancelled = False

    def __call__(self, name: str, doc: Any) -> None:
        if name == "stop":
            if doc["run_start"] not in self._open:
                return  # Its start was refused, and that error must not be buried under another.
            self._open.remove(doc["run_start"])
        try:
            self.store.write(name, doc)
        except StoreError:
            # Until the stop document is on disk the run seems to go on, and waiting for it would not end.
            self._stalled = name == "stop"
            raise
        self._stalled = False
        self._written.set()
        if name == "start":
            self._open.add(doc["uid"])
            if RAW_UID not in doc:
                self.reconstruct(doc["uid"])

    def reconstruct(self, uid: str) -> None:
        """Queue a run that is in the store, finished or not."""
        if not self._reconstruct:
            return
        with self._changed:
            if self._is_idle():
                threading.Thread(target=self._work, name="reconstruction", daemon=True).start()
            self._backlog.setdefault(uid, self._steps(uid))
            self._written.set()

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until every run so far has ended and is reconstructed. Return False after ``timeout`` s.

        Raises the error, once, if a reconstruction could not be read or stored.
        """
        if self._stalled:
            self.store.flush()
            self._stalled = False
        with self._changed:
            done = self._changed.wait_for(self._is_idle, timeout)
            failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        return done

    def cancel(self) -> None:
        """Stop reconstructing after the frame in hand."""
        self._cancelled = True
        self._written.set()
        with self._changed:
            self._changed.wait_for(self._is_idle, _LONGEST_FRAME)

    def _is_scanning(self) -> bool:
        return bool(self._open) and not self._cancelled

    def _is_idle(self) -> bool:
        return not self._backlog

    def _steps(self, uid: str) -> Iterator[None]:
        """Reconstruct a run, and yield whenever its next document is not yet written."""
        tail, subscribers = tail_of(self.store, uid), [*self._subscribers.values()]
        with StoredReconstruction(
            self.store, self._settings, subscribers, scanning=self._is_scanning
        ) as solve:
            while not self._cancelled:
                for name, doc in tail.read():
                    if self._cancelled:
                        return
                    solve(name, doc)
                if tail.has_ended:
                    return
                solve.flush()
                yield

    def _work(self) -> None:
        """Take the runs in turn, so that a run which starts inside another does not wait for that one to end."""
        while True:
            self._written.clear()
            with self._changed:
                backlog = list(self._backlog.items())
            for uid, steps in backlog:
                if self._has_finished(uid, steps):
                    with self._changed:
                        del self._backlog[uid]
                        if self._is_idle():
                            self._changed.notify_all()
                            return
            self._written.wait(POLL_SECONDS)

    def _has_finished(self, uid: str, steps: Iterator[None]) -> bool:
        """Reconstruct what the run has gained. Return whether it has now ended or failed."""
        try:
            return next(steps, True) is True
        except Exception as error:
            self._failure = self._failure or error
            logger.warning(
                "The reconstruction of run %s stopped; replay it later. %s",
                uid[:8],
                error,
                exc_info=not isinstance(error, LibsError),
            )
            return True

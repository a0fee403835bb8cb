"""Stores raw documents at once, and reconstructs them from the store in the background."""

import itertools
import logging
import threading
from collections import defaultdict, deque
from collections.abc import Generator
from contextlib import closing
from typing import Any

from ..callbacks.subscribers import Subscribable
from ..errors import LibsError, StoreError
from ..processing.settings import Settings
from ..schema import RAW_UID
from ..store import Store
from .stored import reconstruct_into

logger = logging.getLogger(__name__)

_LONGEST_FRAME = 10.0  # s


class Recorder(Subscribable):
    """A callback that costs its caller one write to the store. The store itself is the backlog.

    A failure of that write is raised, so that a scan whose frames would be lost stops.
    """

    def __init__(self, store: Store, settings: Settings, *, reconstruct: bool = True) -> None:
        super().__init__()
        self.store = store
        self._settings = settings
        self._reconstruct = reconstruct
        self._open: dict[str, int] = {}
        """Each open run's lane. A lane is a queue with a thread; a run inside another cannot wait in its lane."""
        self._lanes: defaultdict[int, deque[str]] = defaultdict(deque)
        self._one_at_a_time = threading.Lock()
        self._changed = threading.Condition()
        self._failure: Exception | None = None
        self._stalled = False
        self._cancelled = False

    def __call__(self, name: str, doc: Any) -> None:
        if name == "stop":
            if doc["run_start"] not in self._open:
                return  # Its start was refused, and that error must not be buried under another.
            del self._open[doc["run_start"]]
        try:
            self.store.write(name, doc)
        except StoreError:
            # Until the stop document is on disk the run seems to go on, and waiting for it would not end.
            self._stalled = name == "stop"
            raise
        self._stalled = False
        if name == "start":
            lane = next(lane for lane in itertools.count() if lane not in self._open.values())
            self._open[doc["uid"]] = lane
            if RAW_UID not in doc:
                self.reconstruct(doc["uid"], lane)

    def reconstruct(self, uid: str, lane: int = 0) -> None:
        """Queue a run that is in the store, finished or not."""
        if not self._reconstruct:
            return
        with self._changed:
            waiting = self._lanes[lane]
            waiting.append(uid)
            if len(waiting) == 1:
                threading.Thread(
                    target=self._work, args=[waiting], name="reconstruction", daemon=True
                ).start()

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
        unfinished = self._open or self._stalled
        with self._changed:
            # With a run still open the thread may be waiting for a document; closing the store ends that.
            self._changed.wait_for(self._is_idle, 0 if unfinished else _LONGEST_FRAME)

    def _is_scanning(self) -> bool:
        return bool(self._open) and not self._cancelled

    def _is_idle(self) -> bool:
        return not any(self._lanes.values())

    def _taking_turns(self, uid: str) -> Generator[tuple[str, Any] | None, None, None]:
        """Yield a run's documents, so that of all lanes one at a time computes and calls the subscribers."""
        for document in self.store._following(uid):
            with self._one_at_a_time:
                if self._cancelled:
                    return
                yield document

    def _work(self, waiting: deque[str]) -> None:
        while True:
            uid, failure = waiting[0], None
            try:
                with closing(self._taking_turns(uid)) as documents:
                    reconstruct_into(
                        self.store,
                        documents,
                        self._settings,
                        [*self._subscribers.values()],
                        scanning=self._is_scanning,
                    )
            except Exception as error:
                failure = error
                logger.warning(
                    "The reconstruction of run %s stopped; replay it later. %s",
                    uid[:8],
                    error,
                    exc_info=not isinstance(error, LibsError),
                )
            with self._changed:
                self._failure = self._failure or failure
                waiting.popleft()
                self._changed.notify_all()
                if not waiting:
                    return

"""Solves several frames at once, and finishes them in their order."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Solving:
    """Frames in hand. With no ``threads``, each is finished before `add` returns.

    Only the solve runs in another thread, so subscribers are called in the thread that gives the documents.
    While ``sparing()`` is true, that thread solves too: one more would cost the scan pulses.
    """

    def __init__(self, threads: int = 0, sparing: Callable[[], bool] = bool) -> None:
        self._sparing = sparing
        self._most = threads
        self._pool = ThreadPoolExecutor(threads, "libs-bluesky-solve") if threads else None
        self._in_hand: deque[tuple[Future[None], Callable[[], None]]] = deque()

    def add(self, solve: Callable[[], None], finish: Callable[[], None]) -> None:
        try:
            solved = None if self._pool is None or self._sparing() else self._pool.submit(solve)
        except RuntimeError:
            # Python is exiting, and its pools take no more work.
            solved = None
        if solved is None:
            self.finish()
            solve()
            finish()
        else:
            self._in_hand.append((solved, finish))
            self.finish(but=self._most)

    def finish(self, but: int = 0) -> None:
        """Finish all frames, or all ``but`` the latest few that are not yet solved."""
        while self._in_hand and (len(self._in_hand) > but or self._in_hand[0][0].done()):
            self._in_hand[0][0].result()
            self._in_hand.popleft()[1]()

    def close(self) -> None:
        """Drop the frames in hand."""
        self._in_hand.clear()
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)

"""Gathers the spectrometer windows that were taken at one delay."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from cachetools import LRUCache

from ..diagnostics import Line, LineFits
from ..results.same_setting import KnownSettings, Setting

# Windows wait for their partners until this many bytes of later ones have come.
_MEMORY = 2**27


@dataclass(frozen=True)
class Window:
    """One frame's fits. ``correlation`` is that of its noise, [r, r].

    ``refusal`` says why its lines were not fitted as thick. ``stack`` is the number of the stack that the frame is
    the mean of, or 0 for a single shot. ``spread`` is the relative error of its brightness, against other windows.
    """

    fits: LineFits
    setting: Setting
    correlation: Any
    instrument_known: bool
    beyond_response: list[Line]
    flags: str
    refusal: str
    stack: int
    spread: float

    @property
    def bytes(self) -> int:
        return self.correlation.nbytes + self.fits.covariance.nbytes + 9 * self.fits.area.nbytes + 2000


class WindowSets:
    """The k-th shots of each window at one delay and position form a set, in whatever order they are taken.

    Stacks form sets likewise. A stack that comes again, with more shots, replaces itself in its set.
    """

    def __init__(self) -> None:
        self._known = KnownSettings()
        self._shots: Counter[tuple[Any, ...]] = Counter()
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._ranks: dict[int, int] = {}
        self._count = 0
        self._sets: LRUCache[int, tuple[Window, ...]] = LRUCache(
            _MEMORY, getsizeof=lambda windows: min(sum(window.bytes for window in windows), _MEMORY)
        )

    def add(self, window: Window) -> tuple[int, tuple[Window, ...]]:
        """Return the number of the window's set, from 1, and the set so far. An unknown delay joins none."""
        setting = self._known.snap(
            window.setting._replace(width=None, gain=None, accumulations=None, aperture=None)
        )
        if (rank := self._ranks.get(window.stack)) is None:
            rank = self._shots[setting] = self._shots[setting] + 1
            self._ranks |= {window.stack: rank} if window.stack else {}
        shot = setting.delay, setting.positions, rank
        if setting.delay is None or self._numbers.get(shot) not in self._sets:
            self._numbers[shot] = self._count = self._count + 1
        number = self._numbers[shot]
        others = [other for other in self._sets.get(number, ()) if not 0 < other.stack == window.stack]
        self._sets[number] = windows = (*others, window)
        return number, windows

"""Gathers a run's repeated shots into stacks, and solves each stack as one frame.

Solving faint shots one by one smooths each of them heavily, and their average keeps that bias. Their sum needs much
less smoothing. `tomography.stacking` aligns and sums the frames; this module decides which, and when to solve.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..results.same_setting import KnownSettings, Setting
from ..tomography.stacking import Stack
from .layout import Field
from .reconstruction import RunReconstruction, Solved
from .settings import Settings
from .shots import Shot, read_shots

# Stacks stay open for more shots, as a sweep may come back to a delay. These limit their memory to about 300 MB.
_MOST_OPEN, _MOST_OPEN_PIXELS = 64, 2**24
# For the live view, a growing stack is solved at 4, 8, 16, ... shots. So N shots cost log2(N) more solves.
_FIRST_LOOK, _GROWTH = 4, 2.0
# When the scan goes on to another setting, the stack is solved if it has grown by this factor.
_GROWTH_WHEN_LEFT = 1.25


class _Repeats:
    """The shots of one setting so far. A lone shot is only kept, since most sweeps never repeat it."""

    def __init__(self, number: int, first: Solved) -> None:
        assert first.reconstructor is not None
        self.number, self.count, self.solved = number, 1, 0
        self._shot, self._stack = first.shot, Stack(first.reconstructor)

    def add(self, shot: Shot) -> None:
        self._stack_the_first()
        self._sum(shot)
        self.count += 1
        flags = tuple(dict.fromkeys(self._shot.flags + shot.flags))
        peak = float(np.fmax(self._shot.peak_fraction, shot.peak_fraction))
        self._shot = replace(self._shot, flags=flags, peak_fraction=peak)

    def solve(self, reconstruction: RunReconstruction) -> dict[str, Any]:
        """Return the data of the stack's event. How it was taken is told as for its first shot."""
        self._stack_the_first()
        self.solved = self.count
        mean = {
            name: np.atleast_2d(it) for name, it in self._stack.mean()._asdict().items() if it is not None
        }
        solved = reconstruction.solve(replace(self._shot, **mean), self._stack)
        solved.values |= {"stack_number": self.number, "shots": self.count}
        return reconstruction.finish(solved)

    def _stack_the_first(self) -> None:
        if not self._stack.count:
            self._sum(self._shot)
            self._shot = replace(
                self._shot, counts=np.empty((0, 0)), variance=None, mask=None, saturated=None
            )

    def _sum(self, shot: Shot) -> None:
        open_time = shot.exposure.open_time
        self._stack.add(**shot.arrays(), exposure=open_time if math.isfinite(open_time) else 1.0)


class Stacker:
    """Stacks the shots of a run as they come. Its results depend only on the shots, so a replay gives the same.

    A stack that had to be closed for lack of room is begun anew if its setting comes back. `restack` joins such
    parts when the average is asked for.
    """

    def __init__(self, settings: Settings, first: Shot) -> None:
        self.reconstruction = RunReconstruction(settings, first, of_stacks=True)
        self._room = _room(self.reconstruction)
        self._known = KnownSettings()
        self._open: dict[Any, _Repeats] = {}
        self._latest: Any = None
        self._count = 0
        # A run with no repeats needs no stacks, as long as each shot has a result of its own.
        self._wanted = not settings.each_shot

    def add(self, solved: Solved) -> list[dict[str, Any]]:
        """Add a shot, and note in its values which stack it joined. Return the stacks that are due to be shown."""
        if solved.reconstructor is None:
            return []
        setting = self._known.snap(Setting.of(solved.values, self.reconstruction.records.motors))
        key = solved.shot.index if setting.delay is None else setting
        due = []
        if key != self._latest and (left := self._open.get(self._latest)):
            # Closing the latest stack, not the oldest, keeps some whole in a sweep that goes round and round.
            if closing := key not in self._open and (len(self._open) >= self._room or setting.delay is None):
                del self._open[self._latest]
            due += self._solved(left, 1.0 if closing else _GROWTH_WHEN_LEFT)
        self._latest = key
        if repeats := self._open.get(key):
            repeats.add(solved.shot)
            self._wanted = True
        else:
            self._count += 1
            repeats = self._open[key] = _Repeats(self._count, solved)
        solved.values["stack_number"] = repeats.number
        return due + (self._solved(repeats, _GROWTH) if repeats.count >= _FIRST_LOOK else [])

    def finish(self) -> Iterator[dict[str, Any]]:
        """Yield the stacks that have gained a shot since they were last solved."""
        for key in list(self._open):
            yield from self._solved(self._open.pop(key), 1.0)

    def _solved(self, repeats: _Repeats, growth: float) -> list[dict[str, Any]]:
        has_grown = repeats.count > repeats.solved and repeats.count >= growth * repeats.solved
        return [repeats.solve(self.reconstruction)] if self._wanted and has_grown else []


def restack(
    documents: Callable[[], Iterable[tuple[str, Any]]], settings: Settings, groups: Sequence[Sequence[int]]
) -> tuple[dict[str, Field], list[dict[str, Any]]]:
    """Stack chosen shots of a raw run. Return the fields, and the data of each group's stack.

    ``groups`` hold the shots' places in the run. ``documents()`` is read again if the stacks do not all fit in memory.
    """
    waiting = {index: number for number, group in enumerate(groups, 1) for index in group}
    firsts, open_stacks = {min(group) for group in groups}, dict[int, _Repeats]()
    reconstruction, stacks = None, []
    while left := len(waiting):
        for shot in read_shots(documents(), settings):
            reconstruction = reconstruction or RunReconstruction(settings, shot, of_stacks=True)
            if (number := waiting.get(shot.index)) is None:
                continue
            if number not in open_stacks and (
                shot.index not in firsts or len(open_stacks) >= _room(reconstruction)
            ):
                continue
            if (checked := reconstruction.solve(shot)).reconstructor is None:
                raise InputError(
                    f"Frame {shot.index + 1} cannot be stacked again. {checked.values['message']}"
                )
            if number in open_stacks:
                open_stacks[number].add(shot)
            else:
                open_stacks[number] = _Repeats(number, checked)
            del waiting[shot.index]
            if open_stacks[number].count == len(groups[number - 1]):
                stacks.append(open_stacks.pop(number).solve(reconstruction))
        if len(waiting) == left:
            raise InputError(
                f"The raw run has no frame {min(waiting) + 1}, so its shots cannot be stacked again."
            )
    return reconstruction.fields if reconstruction else {}, stacks


def _room(reconstruction: RunReconstruction) -> int:
    """Return how many stacks may be open at once."""
    return min(_MOST_OPEN, max(_MOST_OPEN_PIXELS // math.prod(reconstruction.frame_shape), 1))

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
from ..flags import RunFlag
from ..results.same_setting import KnownSettings, Setting
from ..tomography.stacking import Stack
from .corrections import Pixels
from .layout import Field
from .reconstruction import RunReconstruction, Solved
from .settings import Settings
from .shots import Shot, explain, read_shots

# Stacks stay open for more shots, as a sweep may come back to a delay. These limit their memory to about 200 MB.
_MOST_OPEN, _MOST_OPEN_PIXELS = 64, 2**24
# For the live view, a growing stack is solved at 4, 8, 16, ... shots. So N shots cost log2(N) more solves.
_FIRST_LOOK, _GROWTH = 4, 2.0
# When the scan goes on to another setting, the stack is solved if it has grown by this factor.
_GROWTH_WHEN_LEFT = 1.25
# A stack is expected to end with as many shots as the one before. If its count is within this factor of that number,
# it is not solved until it gets there.
_NEARLY_COMPLETE = 1.5


class _Repeats:
    """The shots of one setting so far. ``solved`` is how many they were when they were last solved."""

    def __init__(self, number: int, first: Solved) -> None:
        assert first.reconstructor is not None
        self.number, self.count, self.solved = number, 0, 0
        self._stack = Stack(first.reconstructor)
        self._unsummed: list[dict[str, Any]] = []
        # The stack is described as its first shot is, but with the flags, highest pixel and mean gate width of all.
        self._shot = replace(first.shot, **vars(Pixels()))

    def add(self, shot: Shot, *, is_clean: bool = False, alone: bool = False) -> None:
        """Add a shot. One that may stay ``alone`` is only kept, which saves a sweep without repeats the work."""
        exposure = np.nan_to_num(shot.exposure.open_time, nan=1.0)
        self._unsummed.append(shot.arrays() | {"exposure": exposure, "is_clean": is_clean})
        if not alone:
            self._sum()
        self.count += 1
        # The stack is saturated only where all of its shots are, which it finds by itself.
        flags = tuple(flag for flag in dict.fromkeys(self._shot.flags + shot.flags) if flag != "saturated")
        peak = float(np.fmax(self._shot.peak_fraction, shot.peak_fraction))
        mean = self._shot.exposure
        mean = replace(mean, width=mean.width + (shot.exposure.width - mean.width) / self.count)
        self._shot = replace(self._shot, flags=flags, peak_fraction=peak, exposure=mean)

    def solve(self, reconstruction: RunReconstruction) -> dict[str, Any]:
        """Return the data of the stack's event."""
        self._sum()
        self.solved = self.count
        solved = reconstruction.solve(self._shot, self._stack)
        solved.values |= {"stack_number": self.number, "shots": self.count}
        return reconstruction.finish(solved)

    def _sum(self) -> None:
        while self._unsummed:
            self._stack.add(**self._unsummed.pop(0))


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
        self._count = self._expected = 0
        # A run with no repeats needs no stacks, as long as each shot has a result of its own.
        self._wanted = not settings.each_shot

    def add(self, solved: Solved) -> list[dict[str, Any]]:
        """Add a shot, and note in its values which stack it joined. Return the stacks that are due to be shown."""
        if solved.reconstructor is None:
            return []
        motors, plan = self.reconstruction.records.motors, solved.shot.start.get("plan_name", "")
        setting = self._known.snap(Setting.of(solved.values, motors, plan))
        key = solved.shot.index if setting.delay is None else setting
        is_new = key not in self._open
        repeats = _Repeats(self._count + 1, solved) if is_new else self._open[key]
        is_clean = "emissivity" in solved.values and "bad_pixels" not in solved.flags
        try:
            repeats.add(solved.shot, is_clean=is_clean, alone=is_new and not self._wanted)
        except Exception as error:
            # If the shot was not solved, nothing has looked at its pixels before.
            solved.flags.insert(0, RunFlag.FAILED)
            solved.values["message"] = explain(error)
            return []
        solved.values["stack_number"] = repeats.number
        self._count += is_new
        self._wanted |= not is_new

        due = []
        if key != self._latest and (left := self._open.get(self._latest)):
            # Closing the latest stack, not the oldest, keeps some whole in a sweep that goes round and round.
            if closing := is_new and (len(self._open) >= self._room or setting.delay is None):
                del self._open[self._latest]
            due += self._solved(left, 1.0 if closing else _GROWTH_WHEN_LEFT)
            self._expected = left.count
        self._latest, self._open[key] = key, repeats
        if repeats.count < _FIRST_LOOK or repeats.count < self._expected <= _NEARLY_COMPLETE * repeats.count:
            return due
        return due + self._solved(repeats, _GROWTH_WHEN_LEFT if repeats.count == self._expected else _GROWTH)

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

    ``groups`` hold the shots' places in the run, in order. ``documents()`` is read again if the stacks do not all
    fit in memory.
    """
    waiting = {index: number for number, group in enumerate(groups, 1) for index in group}
    open_stacks: dict[int, _Repeats] = {}
    reconstruction, stacks = None, []
    while left := len(waiting):
        for shot in read_shots(documents(), settings):
            reconstruction = reconstruction or RunReconstruction(settings, shot, of_stacks=True)
            if (number := waiting.get(shot.index)) is None or shot.problem:
                continue
            group = groups[number - 1]
            has_room = shot.index == group[0] and len(open_stacks) < _room(reconstruction)
            if has_room and (first := reconstruction.solve(shot)).reconstructor:
                open_stacks[number] = _Repeats(number, first)
            if number in open_stacks:
                open_stacks[waiting.pop(shot.index)].add(shot)
                stacks += [open_stacks.pop(number).solve(reconstruction)] if shot.index == group[-1] else []
        if len(waiting) == left:
            raise InputError(
                f"The raw run's frame {min(waiting) + 1} cannot be read, so it cannot be stacked."
            )
    return reconstruction.fields if reconstruction else {}, stacks


def _room(reconstruction: RunReconstruction) -> int:
    """Return how many stacks may be open at once."""
    return min(_MOST_OPEN, max(_MOST_OPEN_PIXELS // math.prod(reconstruction.frame_shape), 1))

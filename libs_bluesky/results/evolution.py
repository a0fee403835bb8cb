"""How the plume changes along a run, gathered frame by frame in bounded memory."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..tomography.stacking import ShotMean
from ..units import format_time
from .measures import Array, has_failed, measure
from .run import Frame, RunInfo, is_stack
from .same_setting import KnownSettings, Setting, same
from .words import describe_aperture, describe_positions, parse_aperture

MOST_POINTS = 240
# What tells one series from another, the most important first, and how a label says it.
_WORDS: dict[str, Callable[[Any], str]] = {
    "window": lambda ends: f"{round(sum(ends) / 2, 1):g} nm",
    "gain": "gain {:g}".format,
    "aperture": describe_aperture,
    "width": lambda width: f"gate {format_time(width)}",
    "accumulations": "{} gates".format,
}


class Stacked(NamedTuple):
    """A stack's value and error, with the spread of its shots' own values."""

    value: Any
    sigma: Any
    spread: Any


@dataclass(frozen=True)
class Point:
    """The shots at one setting and delay, or in a long run at neighbouring delays."""

    setting: Setting
    low: float
    high: float
    shots: int
    flagged: bool
    index: int
    """The place of the shot that stands for the point: its first clean one."""
    means: dict[str, Any]
    """A `ShotMean` or `Stacked` for each quantity."""
    stack: int = 0
    """The number of the stack that this is the result of, if it is."""

    @property
    def x(self) -> float:
        return self.low if self.low == self.high else float(self.means["x"].value)

    def covers(self, delay: float) -> bool:
        return self.low <= delay <= self.high or same("delay", self.low, delay)

    def merged(self, other: "Point") -> "Point":
        if self.stack and self.stack == other.stack:
            return other  # The same stack, with more shots.
        return replace(
            other if self.flagged and not other.flagged else self,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            shots=self.shots + other.shots,
            flagged=self.flagged or other.flagged,
            means={name: mean + other.means[name] for name, mean in self.means.items()},
            stack=0,
        )

    def as_stacked(self, stacks: "dict[Any, Point]") -> "Point":
        """Return these shots with the values and flags of their stack, if they have one."""
        if (stack := stacks.get((self.setting, self.low, self.high))) is None:
            return self
        means = {k: Stacked(it.value, it.sigma, self.means[k].spread) for k, it in stack.means.items()}
        return replace(self, means=means, flagged=stack.flagged)


class Series(NamedTuple):
    label: str
    points: list[Point]

    @property
    def x(self) -> Array:
        return np.array([point.x for point in self.points])

    def values(self, name: str, statistic: str = "value") -> Array:
        return np.array([getattr(point.means[name], statistic) for point in self.points])


class Course(NamedTuple):
    """A run's series, against delay or, where that is unknown or never changes, against frame number."""

    by_delay: bool
    series: list[Series]
    motors: Sequence[str] = ()

    def series_of(self, frame: Frame) -> Series | None:
        """Return the series that ``frame`` belongs to, or else the likeliest."""
        setting = Setting.of(frame, self.motors)

        def agreement(other: Setting) -> list[Any]:
            pairs = zip(setting.positions, other.positions, strict=True)
            near = [
                -abs(a - b) if isinstance(a, float) and isinstance(b, float) else -(a != b)
                for (_, a), (_, b) in pairs
            ]
            return [same(n, getattr(setting, n), getattr(other, n)) for n in _WORDS] + near

        def likeness(series: Series) -> list[Any]:
            return max(map(agreement, {point.setting for point in series.points}))

        return max(self.series, key=likeness, default=None)


class Evolution:
    """Takes a run's shots and stacks in order. `course` may be called from another thread."""

    def __init__(self, info: RunInfo) -> None:
        self.info = info
        self._known = KnownSettings()
        self._shots, self._stacks = _Points(), _Points()

    @property
    def frames(self) -> int:
        return self._shots.count

    def add(self, frame: Frame) -> None:
        points = self._stacks if is_stack(frame) else self._shots
        points.count += 1
        if has_failed(frame) or not (self.info.each_shot or is_stack(frame)):
            return
        measures = measure(self.info, frame)
        means = {
            "profile": ShotMean.of([measures.profile], measures.profile_sigma),
            "radius": ShotMean.of([measures.radius]),
            "total": ShotMean.of([measures.total]),
        }
        for name in ("temperature", "electron_density", "atom_density", "ion_density", "atomic_fraction"):
            if name in frame:
                means[name] = ShotMean.of([frame[name]], frame[f"{name}_sigma"])
        setting = self._known.snap(Setting.of(frame, self.info.motors, self.info.plan)._replace(delay=None))
        flagged = bool(frame["flags"])

        shots, stack = (frame["shots"], frame["stack_number"]) if is_stack(frame) else (1, 0)

        def point(x: float) -> Point:
            return Point(
                setting, x, x, shots, flagged, points.count - 1, means | {"x": ShotMean.of([x])}, stack
            )

        points.by_frame = _with(points.by_frame, point(frame["raw_index"] + 1))
        if math.isfinite(delay := frame["gate_delay"]):
            earlier = (p.low for p in self._shots.by_delay or points.by_delay if same("delay", p.low, delay))
            points.by_delay = _with(points.by_delay, point(next(earlier, delay)))

    def course(self) -> Course:
        """Return the points against delay. Repeats or moves at a single delay are put against frame number."""
        # Shots that were only stacked leave no points.
        own = self._shots if self._shots.by_frame else self._stacks
        stacks = {(point.setting, point.low, point.high): point for point in self._stacks.by_delay}
        points = [point.as_stacked(stacks) for point in own.by_delay]
        repeats = any(point.shots > 1 and not point.stack for point in points)
        moves = len({point.setting.positions for point in points}) > 1
        delays = len({point.x for point in points})
        by_delay = not own.by_frame or delays > 1 or (delays == 1 and not (repeats or moves))
        series = _split(points if by_delay else own.by_frame, points, by_position=by_delay)
        return Course(by_delay, series, self.info.motors)


class _Points:
    def __init__(self) -> None:
        self.count = 0
        self.by_delay: list[Point] = []
        self.by_frame: list[Point] = []


def course_of(info: RunInfo, frames: Iterable[Frame]) -> Course:
    """Return the course of a run's shots, of its stacks, or of the shots and then their stacks."""
    evolution = Evolution(info)
    for frame in frames:
        evolution.add(frame)
    return evolution.course()


def _with(points: list[Point], new: Point) -> list[Point]:
    """Return ``points`` with a ``new`` one. If they are too many, the two lightest neighbours are merged.

    The list is a new one, so that a reader in another thread keeps a whole one.
    """
    for place, point in enumerate(points):
        if point.low <= new.low <= point.high and point.setting == new.setting:
            return [*points[:place], point.merged(new), *points[place + 1 :]]
    if len(points) < MOST_POINTS:
        return [*points, new]
    ordered = sorted([*points, new], key=lambda point: (str(point.setting), point.low))
    pairs = [
        (a.shots + b.shots, b.high - a.low, place)
        for place, (a, b) in enumerate(pairwise(ordered))
        if a.setting == b.setting
    ]
    if not pairs:
        return [*sorted(points, key=lambda point: point.index)[1:], new]
    place = min(pairs)[-1]
    return [*ordered[:place], ordered[place].merged(ordered[place + 1]), *ordered[place + 2 :]]


def _split(points: list[Point], by_delay: list[Point], *, by_position: bool) -> list[Series]:
    """Sort ``points`` into series. An exposure makes its own series only if a delay has more than one."""
    names = ["window", "gain"]
    for name in ("aperture", "width", "accumulations", *["positions"] * by_position):
        seen = {(point.x, *map(point.setting._asdict().get, (*names, name))) for point in by_delay}
        names += [name] * (len(seen) > len({values[:-1] for values in seen}))
    members: dict[tuple[Any, ...], list[Point]] = {}
    for point in sorted(points, key=lambda point: point.x):
        members.setdefault(tuple(getattr(point.setting, name) for name in names), []).append(point)
    varies = [place for place, values in enumerate(zip(*members, strict=True)) if len(set(values)) > 1]

    def label(key: tuple[Any, ...]) -> str:
        words = _WORDS | {"positions": describe_positions}
        return ", ".join(words[names[place]](key[place]) for place in varies if key[place] is not None)

    def order(key: tuple[Any, ...]) -> list[Any]:
        ranks = [getattr(parse_aperture(v), "throughput", 1) if isinstance(v, str) else v for v in key]
        if names[-1] == "positions":
            ranks[-1:] = [at for _, at in key[-1]]
        return [(rank is not None, rank) for rank in ranks]

    return [Series(label(key), members[key]) for key in sorted(members, key=order)]

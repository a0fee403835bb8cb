"""Aligns and sums repeated shots, so that they are solved once.

A single faint shot must be smoothed heavily, and an average of such results keeps that bias however many there are.
The sum of the frames needs much less smoothing. Shots are taken one at a time, so memory stays the same.

Where only the shots' own results are at hand, `ShotMean` and `combine_shots` average those, with a cautious error.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, Mask
from .alignment import SMALLEST_SHIFT, Wander, half_width, lit_span, noise_of, plume_profile, shifted, stepped
from .inversion import invert
from .preprocess.defects import bridge
from .preprocess.frame import MIN_COLUMNS, Frame, checked_frame
from .preprocess.prepare import Prepared, without_defects
from .result import Result
from .settings import Settings

# A pixel counts as measured if the shots in which it was usable hold this share of all light. Its noise is then at
# most ten times that of the other pixels.
_LEAST_COVERAGE = 0.01
# A stack is flagged if its saturated pixels are known to be too dim by this share.
_MOST_LOST = 0.005
_ROWS, _COLUMNS = 0, 1


class MeanFrame(NamedTuple):
    """The mean of the aligned shots, [row, column], under the names that `Reconstructor` takes."""

    counts: Array
    variance: Array | None
    mask: Mask | None
    saturated: Mask | None
    shared_variance: Array | float


class _Pixels(NamedTuple):
    """A frame whose ``bad`` pixels are filled from their neighbours, so that it can be moved without ringing.

    ``clipped`` has the values that its saturated pixels had, and NaN elsewhere.
    """

    values: Array
    variance: Array | None
    bad: Mask | None
    clipped: Array | None = None

    def moved(self, axis: int, shift: float, window: tuple[slice, ...]) -> "_Pixels":
        """Return these pixels moved along ``axis``. For speed, only the ``window`` moves by parts of a pixel."""
        if abs(shift) < SMALLEST_SHIFT:
            return self
        whole, bad = round(shift), self.bad
        values = stepped(self.values, whole, axis)
        if abs(shift - whole) >= SMALLEST_SHIFT:
            values[window] = shifted(values[window], shift - whole, axis)
        variance, clipped = (
            each if each is None or not whole else stepped(each, whole, axis)
            for each in (self.variance, self.clipped)
        )
        if bad is not None:
            bad = stepped(bad, math.floor(shift), axis) | stepped(bad, math.ceil(shift), axis)
        return _Pixels(values, variance, bad, clipped)


class Stack:
    """The sum of repeated shots, each moved onto those before it.

    Shots are moved across the plume's axis. They are moved along it only in an image with no sample, because a sample
    and a spectrometer's wavelengths stay where they are.

    A pixel that is masked, saturated or hit by a cosmic ray in some shots is taken from the others, in proportion to
    their light. That is right if a pixel saturates because its shot is bright. If it saturates because its noise is
    high, as with a few photoelectrons at a high gain, the others are too dim, and the stack is flagged.

    Attributes
    ----------
    count
        The number of shots so far.
    """

    def __init__(self, settings: Settings) -> None:
        self.count = 0
        self._settings = settings
        self._shape: tuple[int, ...] = ()
        self._wanders = {_COLUMNS: Wander()}
        if settings.rows == "height" and settings.surface is None:
            self._wanders[_ROWS] = Wander()
        self._window: tuple[slice, ...] = ()
        self._exposure = 0.0
        self._counts: Any = 0.0
        self._own_variance: Any = 0.0
        self._shared_variance: Any = 0.0
        self._coverage: Any = 1.0
        """For each pixel, the share of all light that came from shots in which that pixel was usable."""
        self._squared_shares = 0.0
        """The sum of each shot's squared share of the light, less its noise, over its exposure."""
        self._flags: frozenset[str] = frozenset()
        self._ever_saturated: Any = False
        self._lost_light = 0.0
        """How much brighter the saturated pixels were, even clipped, than the other shots would make them."""

    @property
    def exposure(self) -> float:
        """The shots' mean exposure. `mean` and `solve` are for one shot of this exposure."""
        return self._exposure / self.count

    @property
    def wander(self) -> float:
        """The standard deviation of the plume's position across its axis, in columns. NaN if it cannot be measured."""
        return self._wanders[_COLUMNS].sigma

    @property
    def flicker(self) -> float:
        """The relative standard deviation of the shots' brightness, beyond that of their noise. NaN for one shot."""
        variance = max(self._squared_shares * self._exposure - 1, 0)
        return math.sqrt(variance * self.count / (self.count - 1)) if self.count > 1 else math.nan

    def add(
        self,
        counts: ArrayLike,
        variance: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        saturated: ArrayLike | None = None,
        exposure: float = 1.0,
        shared_variance: ArrayLike = 0.0,
        is_clean: bool = False,
    ) -> None:
        """Add one shot. `Reconstructor.stack` explains the parameters. A shot that is refused changes nothing.

        ``is_clean`` says that the shot's own reconstruction found no hot or dead pixels, which saves a second search.
        """
        frame = checked_frame(counts, variance, mask, saturated, shared_variance=shared_variance)
        if self.count and np.shape(counts) != self._shape:
            raise InputError(
                f"The frame has the shape {np.shape(counts)}, but the first one has {self._shape}."
            )
        if not 0 < exposure < math.inf:
            raise InputError(f"`exposure=` must be a number above zero, not {exposure}.")
        clipped = None
        if "saturated" in frame.flags:
            at_ceiling = np.asarray(frame.bad if saturated is None else saturated)
            clipped = np.atleast_2d(np.where(at_ceiling, counts, np.nan))
        # A hot pixel stays put while the plume wanders. Once it is moved with the shots, it cannot be recognised.
        frame = frame if is_clean else without_defects(frame, self._settings)
        values = frame.values if frame.bad is None else bridge(frame.values, frame.bad)
        # Single precision is twice as fast, but cannot hold the squares of values that needed a scale.
        scale = np.float32(1) if frame.scale == 1 else np.float64(frame.scale)
        shared: Array = np.asarray(shared_variance, scale.dtype)
        own = None if frame.variance is None else frame.variance * scale**2 - shared
        self._add(_Pixels(values if scale == 1 else values * scale, own, frame.bad, clipped), exposure)
        self._shared_variance = self._shared_variance + (np.atleast_2d(shared) if shared.ndim else shared)
        self._flags |= frame.flags - {"saturated"}
        self._shape = np.shape(counts)

    def mean(self) -> MeanFrame:
        """Return the mean frame, with the plume where it stood on average."""
        values, variance, bad, _ = self._sum()
        # One dark frame was subtracted from all shots, so its noise does not fall with their number.
        shared = self._shared_variance / self.count
        if self._own_variance is not None:
            weight = np.maximum(self._coverage, _LEAST_COVERAGE, dtype=np.float32) * self.count
            variance = np.maximum(self._own_variance / weight**2, 0)
            variance += shared
        mean = _Pixels(values / self.count, variance, bad)
        for axis, wander in self._wanders.items():
            mean = mean.moved(axis, -wander.moved / self.count, self._window)
        is_saturated = mean.bad is not None and (mean.bad & self._ever_saturated).any()
        mask, saturated = (None, mean.bad) if is_saturated else (mean.bad, None)
        return MeanFrame(mean.values, mean.variance, mask, saturated, shared)

    def solve(self, frame: Frame) -> tuple[Result, Prepared]:
        """`invert` the checked `mean`, with what the shots know of it. More shots may be added afterwards."""
        frame = replace(frame, is_profile=len(self._shape) == 1)
        if frame.bad is not None:
            # The shots know why a pixel is missing: masked by the caller, or found to be hot or dead.
            frame = replace(frame, flags=self._flags | (frame.flags & {"saturated"}))
        if self._lost_light > _MOST_LOST * np.sum(self._counts, where=self._ever_saturated) > 0:
            frame = replace(frame, flags=frame.flags | {"saturated"})
        if np.ndim(self._coverage):
            frame = replace(frame, coverage=np.where(self._coverage < _LEAST_COVERAGE, 1, self._coverage))
        (result, prepared), wander = invert(frame, self._settings), self.wander * self._settings.pixel_size
        return replace(result, shots=self.count, wander=wander, flicker=self.flicker), prepared

    def _add(self, shot: _Pixels, exposure: float) -> None:
        share, noise = 1.0, 0.0
        if self.count:
            earlier = self._sum()
            shot = self._aligned(shot, earlier)
            share, noise = _share_of_light(shot, earlier)
        if shot.clipped is not None and share < 1:
            # A pixel that saturates only once may have been hit by a cosmic ray.
            again = self._ever_saturated & (self._coverage >= _LEAST_COVERAGE)
            excess = shot.clipped - earlier.values * (share / (1 - share))
            self._lost_light += float(np.sum(excess, where=again & (excess > 0)))
        if shot.clipped is not None:
            self._ever_saturated = self._ever_saturated | ~np.isnan(shot.clipped)
        self._counts = _added(self._counts, shot.values, shot.bad)
        self._own_variance = _added(self._own_variance, shot.variance, shot.bad)
        usable = 1.0 if shot.bad is None else np.float32(1) - shot.bad
        self._coverage = (1 - share) * self._coverage + share * usable
        self._squared_shares = self._squared_shares * (1 - share) ** 2 + (share**2 - noise) / exposure
        self._exposure += exposure
        self.count += 1

    def _sum(self) -> _Pixels:
        """Return the sum as it would be if every shot had been usable in every pixel."""
        if not np.ndim(self._coverage):
            return _Pixels(self._counts, None, None)
        values = self._counts / np.maximum(self._coverage, _LEAST_COVERAGE)
        bad = self._coverage < _LEAST_COVERAGE
        return _Pixels(bridge(values, bad), None, bad) if bad.any() else _Pixels(values, None, None)

    def _aligned(self, shot: _Pixels, earlier: _Pixels) -> _Pixels:
        profiles = [plume_profile(_sums(earlier.values, 1 - axis)) for axis in (_ROWS, _COLUMNS)]
        self._window = tuple(map(lit_span, profiles))
        for axis, wander in self._wanders.items():
            if shot.values.shape[axis] < MIN_COLUMNS:
                continue
            # Lines across the plume count by their light, and hardly at all if much of them was filled in.
            weights = profiles[1 - axis]
            for bad in (shot.bad, earlier.bad):
                weights = weights if bad is None else weights / (1 + bad.sum(axis)) ** 2
            profile, template = (_sums(each.values, 1 - axis, weights) for each in (shot, earlier))
            shot = shot.moved(axis, wander.correction(profile, template), self._window)
        return shot


def _added(total: Any, values: Array | None, bad: Mask | None) -> Any:
    """Return ``total`` plus the ``values`` that are not ``bad``. None, which is unknown, stays None."""
    if total is None or values is None:
        return None
    return total + (values if bad is None else np.where(bad, 0, values))


def _sums(values: Array, axis: int, weights: Array | None = None) -> Array:
    """Return the sums along ``axis``, with ``weights`` of any scale."""
    weights = np.ones(values.shape[axis]) if weights is None else weights / weights.max()
    return (np.moveaxis(values, axis, -1) @ weights.astype(values.dtype)).astype(float)


def _share_of_light(shot: _Pixels, earlier: _Pixels) -> tuple[float, float]:
    """Return the shot's share of the light of all shots so far, and the variance of that share.

    Only pixels that are usable in both count. Their weights follow the plume, and sum to zero, so that a level
    background adds nothing.
    """
    gaps = [each.bad for each in (shot, earlier) if each.bad is not None]
    usable = ~np.logical_or.reduce(gaps) if gaps else None
    rows = plume_profile(_sums(shot.values, _COLUMNS) + _sums(earlier.values, _COLUMNS))
    new, old = (
        _sums(each.values if usable is None else each.values * usable, _ROWS, rows)
        for each in (shot, earlier)
    )
    seen = np.ones(len(new)) if usable is None else rows @ usable + 1e-300
    columns = plume_profile(new + old)
    weights = columns - np.average(columns, weights=seen)
    if not (light := weights @ (new + old)) > 0:
        return 0.5, 0.25
    share = float(np.clip(weights @ new / light, 0, 1))
    return share, noise_of(weights / light, (1 - share) * new - share * old, half_width(columns))


class Combined(NamedTuple):
    """The shots' mean, its standard error, their standard deviation, and how many had a value."""

    mean: Array
    sigma: Array
    spread: Array
    shots: Array


@dataclass(frozen=True)
class ShotMean:
    """Sums over shots: of their values, squared deviations and variances. Adding two pools their shots."""

    count: Any
    total: Any
    scatter: Any
    variance: Any

    @classmethod
    def of(cls, shots: ArrayLike, sigma: ArrayLike = 0.0) -> Self:
        """Sum along the first axis, leaving out NaN values."""
        values = np.asarray(shots, float)
        known = np.isfinite(values)
        count, total = known.sum(axis=0), values.sum(axis=0, where=known)
        scatter = np.square(values - total / np.maximum(count, 1)).sum(axis=0, where=known)
        return cls(count, total, scatter, np.where(known, np.square(sigma, dtype=float), 0).sum(axis=0))

    def __add__(self, other: "ShotMean") -> "ShotMean":
        count = self.count + other.count
        between = (
            np.nan_to_num(self.value - other.value) ** 2 * self.count * other.count / np.maximum(count, 1)
        )
        scatter = self.scatter + other.scatter + between
        return ShotMean(count, self.total + other.total, scatter, self.variance + other.variance)

    @property
    def value(self) -> Any:
        return self.total / np.where(self.count > 0, self.count, np.nan)

    @property
    def spread(self) -> Any:
        return np.sqrt(self.scatter / np.where(self.count > 1, self.count - 1, np.nan))

    @property
    def sigma(self) -> Any:
        """Only the scatter averages out. What the shots' own errors hold beyond it is taken to be common to all."""
        count = np.where(self.count > 0, self.count, np.nan)
        own, scatter = self.variance / count, np.nan_to_num(np.square(self.spread))
        return np.sqrt(scatter / count + np.where(count > 1, np.fmax(own - scatter, 0), own))


def combine_shots(emissivity: ArrayLike, sigma: ArrayLike) -> Combined:
    """Average repeated shots. NaN values are left out.

    The mean is unweighted: noise grows with brightness, so weights would favour the dim shots. Faint shots are
    each smoothed heavily, and their mean keeps that bias; `Reconstructor.stack` does better with their frames.

    Parameters
    ----------
    emissivity
        Or any other quantity, ``[shot, ...]``.
    sigma
        Each value's standard deviation, in the same shape and unit.

    Returns
    -------
    Combined
        Arrays of one shot's shape. ``sigma² = spread² / N + max(mean(sigma_i²) - spread², 0)``, which errs on
        the wide side. One shot has a spread of NaN.
    """
    values, errors = np.asarray(emissivity, dtype=float), np.asarray(sigma, dtype=float)
    if values.shape != errors.shape or values.ndim == 0 or len(values) == 0:
        raise InputError(
            f"Combining needs one or more shots with sigma of the same shape, not {values.shape} and {errors.shape}."
        )
    mean = ShotMean.of(values, errors)
    return Combined(mean.value, mean.sigma, mean.spread, mean.count)

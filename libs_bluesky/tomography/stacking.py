"""Aligns and sums repeated shots, so that they are solved once.

A single faint shot must be smoothed heavily, and an average of such results keeps that bias however many there are.
The sum of the frames needs much less smoothing. Shots are taken one at a time, so memory stays the same.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, Mask
from .alignment import SMALLEST_SHIFT, Wander, half_width, lit_span, noise_of, plume_profile, shifted, stepped
from .inversion import invert
from .preprocess.defects import bridge
from .preprocess.frame import MIN_COLUMNS, checked_frame
from .preprocess.prepare import without_defects
from .result import Result
from .settings import Settings

# A pixel counts as measured if the shots in which it was usable hold this share of all light. Its noise is then at
# most ten times that of the other pixels.
_LEAST_COVERAGE = 0.01
_ROWS, _COLUMNS = 0, 1


class MeanFrame(NamedTuple):
    """The mean of the aligned shots, as `Reconstructor` takes a frame."""

    counts: Array
    variance: Array | None
    mask: Mask | None
    saturated: Mask | None


class _Pixels(NamedTuple):
    """A frame whose ``bad`` pixels are filled from their neighbours, so that it can be moved without ringing."""

    values: Array
    variance: Array | None
    bad: Mask | None

    def moved(self, axis: int, shift: float, window: tuple[slice, ...]) -> "_Pixels":
        """Return these pixels moved along ``axis``. For speed, only the ``window`` moves by parts of a pixel."""
        if abs(shift) < SMALLEST_SHIFT:
            return self
        whole, variance, bad = round(shift), self.variance, self.bad
        values = stepped(self.values, whole, axis)
        if abs(shift - whole) >= SMALLEST_SHIFT:
            values[window] = shifted(values[window], shift - whole, axis)
        return _Pixels(
            values,
            None if variance is None else stepped(variance, whole, axis),
            None
            if bad is None
            else stepped(bad, math.floor(shift), axis) | stepped(bad, math.ceil(shift), axis),
        )


class Stack:
    """The sum of repeated shots, each moved onto those before it.

    Shots are moved across the plume's axis. They are moved along it only in an image with no sample, because a sample
    and a spectrometer's wavelengths stay where they are.

    A pixel that is masked, saturated or hit by a cosmic ray in some shots is taken from the others, in proportion to
    their light.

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
    ) -> None:
        """Add one shot. `Reconstructor.stack` explains the parameters. A shot that is refused changes nothing."""
        frame = checked_frame(counts, variance, mask, saturated, shared_variance=shared_variance)
        if self.count and np.shape(counts) != self._shape:
            raise InputError(
                f"The frame has the shape {np.shape(counts)}, but the first one has {self._shape}."
            )
        if not 0 < exposure < math.inf:
            raise InputError(f"`exposure=` must be a number above zero, not {exposure}.")
        # A hot pixel stays put while the plume wanders. Once it is moved with the shots, it cannot be recognised.
        frame = without_defects(frame, self._settings)
        self._shape, scale = np.shape(counts), np.float64(frame.scale)
        values = frame.values if frame.bad is None else bridge(frame.values, frame.bad)
        own = None if frame.variance is None else np.maximum(frame.variance - frame.shared_variance, 0)
        shot, share, noise = _Pixels(values, own, frame.bad), 1.0, 0.0
        if self.count:
            earlier = self._sum()
            shot = self._aligned(shot, earlier)
            share, noise = _share_of_light(shot, earlier, scale)
        else:
            self._counts, self._own_variance = (
                np.zeros(values.shape),
                None if own is None else np.zeros(values.shape),
            )
        usable = True if shot.bad is None else ~shot.bad
        self._counts += _times(shot.values, scale * usable)
        if shot.variance is None or self._own_variance is None:
            self._own_variance = None
        else:
            self._own_variance += _times(shot.variance, scale**2 * usable)
        self._shared_variance += frame.shared_variance * scale**2
        self._coverage = (1 - share) * self._coverage + share * usable
        self._squared_shares = self._squared_shares * (1 - share) ** 2 + (share**2 - noise) / exposure
        self._flags |= frame.flags
        self._exposure += exposure
        self.count += 1

    def mean(self) -> MeanFrame:
        """Return the mean frame, with the plume where it stood on average."""
        values, variance, bad = self._sum()
        if self._own_variance is not None:
            # One dark frame was subtracted from all shots, so its noise does not fall with their number.
            weight = np.maximum(self._coverage, _LEAST_COVERAGE) * self.count
            variance = self._own_variance / weight**2 + self._shared_variance / self.count
        mean = _Pixels(values / self.count, variance, bad)
        for axis, wander in self._wanders.items():
            mean = mean.moved(axis, -wander.moved / self.count, self._window)
        variance, bad = (None if each is None else each.reshape(self._shape) for each in mean[1:])
        mask, saturated = (None, bad) if "saturated" in self._flags else (bad, None)
        return MeanFrame(mean.values.reshape(self._shape), variance, mask, saturated)

    def solve(self, absorption: ArrayLike | None = None, mean: MeanFrame | None = None) -> Result:
        """Reconstruct the `mean`, which the caller may have at hand already. More shots may be added afterwards."""
        shared = self._shared_variance / self.count
        frame = checked_frame(*(mean or self.mean()), absorption, shared_variance=shared)
        if frame.bad is not None:
            frame = replace(frame, flags=self._flags)
        if np.ndim(self._coverage):
            frame = replace(frame, coverage=np.where(self._coverage < _LEAST_COVERAGE, 1, self._coverage))
        wander = self.wander * self._settings.pixel_size
        return replace(invert(frame, self._settings), shots=self.count, wander=wander, flicker=self.flicker)

    def _sum(self) -> _Pixels:
        """Return the sum as it would be if every shot had been usable in every pixel."""
        if not np.ndim(self._coverage):
            return _Pixels(self._counts, None, None)
        values, bad = (
            self._counts / np.maximum(self._coverage, _LEAST_COVERAGE),
            self._coverage < _LEAST_COVERAGE,
        )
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


def _times(values: Array, factor: Any) -> Array:
    """Return the product, without a pass over the frame if the factor is 1."""
    return values if np.ndim(factor) == 0 and factor == 1 else values * factor


def _sums(values: Array, axis: int, weights: Array | None = None) -> Array:
    """Return the sums along ``axis``, with ``weights`` of any scale."""
    weights = np.ones(values.shape[axis]) if weights is None else weights / weights.max()
    return (np.moveaxis(values, axis, -1) @ weights.astype(values.dtype)).astype(float)


def _share_of_light(shot: _Pixels, earlier: _Pixels, scale: float) -> tuple[float, float]:
    """Return the shot's share of the light of all shots so far, and the variance of that share.

    Only pixels that are usable in both count. Their weights follow the plume, and sum to zero, so that a level
    background adds nothing.
    """
    gaps = [each.bad for each in (shot, earlier) if each.bad is not None]
    usable = ~np.logical_or.reduce(gaps) if gaps else None
    rows = plume_profile(_sums(shot.values, _COLUMNS) * scale + _sums(earlier.values, _COLUMNS))
    new, old = (
        _sums(each.values if usable is None else each.values * usable, _ROWS, rows)
        for each in (shot, earlier)
    )
    new *= scale
    seen = np.ones(len(new)) if usable is None else rows @ usable + 1e-300
    columns = plume_profile(new + old)
    weights = columns - np.average(columns, weights=seen)
    if not (light := weights @ (new + old)) > 0:
        return 0.5, 0.25
    share = float(np.clip(weights @ new / light, 0, 1))
    return share, noise_of(weights / light, (1 - share) * new - share * old, half_width(columns))

"""From a frame to what the solvers take: folded, mended, and with its noise known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .arrays import Array, Mask, block_means
from .center import find_axis
from .defects import bridge, fill, find_dead_rows, find_spikes
from .folding import Fold, curvature
from .frames import Frame
from .noise import Noise, measure_noise
from .settings import Settings
from .survey import Survey, band_height, survey
from .tilt import straighten

_TILT_ROUNDS = 6
_EDGE = 0.05


@dataclass(frozen=True)
class Folded:
    """The mean of a frame's halves, [row, sample], less any background, with its variance.

    ``doubt`` is the likely error of values that stand in for missing pixels; unlike noise, it does not average out.
    """

    values: Array
    variance: Callable[[], Array]
    doubt: Array | None
    fold: Fold
    noise: Noise
    survey: Survey
    bad: Mask | None
    tilt: float
    flags: frozenset[str]


def inspect(frame: Frame, settings: Settings) -> Folded:
    """Find the axis, the noise and the defects of ``frame``, and fold it."""
    folded, spikes = _fold(frame, settings)
    if (
        settings.method == "joint"
        and settings.aspect is not None
        and (dead := find_dead_rows(folded.values)).any()
    ):
        spikes = np.broadcast_to(dead[:, None], frame.values.shape) | (False if spikes is None else spikes)
    if spikes is not None:
        bad = spikes if frame.bad is None else spikes | frame.bad
        frame = replace(frame, bad=bad, flags=frame.flags | {"bad_pixels"})
        folded, _ = _fold(frame, settings, look_for_spikes=False)
    if settings.tilt == 0 or len(frame.values) < 3:
        return folded

    tilt, center = settings.tilt or 0.0, folded.fold.center
    for _ in range(_TILT_ROUNDS):
        if settings.tilt is None:
            if math.isnan(folded.survey.tilt) or abs(folded.survey.tilt) < 0.01:
                break
            tilt = float(np.clip(tilt + folded.survey.tilt, -45, 45))
        upright = straighten(frame, tilt, center, settings.aspect)
        folded, _ = _fold(upright, settings, look_for_spikes=False)
        if settings.tilt is not None:
            break
    return replace(folded, tilt=tilt)


def _fold(frame: Frame, settings: Settings, look_for_spikes: bool = True) -> tuple[Folded, Mask | None]:
    rows, columns = frame.values.shape
    values = frame.values if frame.bad is None else bridge(frame.values, frame.bad)
    height = band_height(rows)
    bands = block_means(values, height, 1)
    flags = set(frame.flags)
    center = settings.center
    if center is None:
        center = find_axis(bands)
    stated, doubt = frame.variance, None
    if frame.bad is not None:
        bridged = values
        values, doubt = fill(bridged, frame.bad, center, settings.side == "both")
        if settings.center is None:
            center = _recentered(bridged, frame.bad, center)
            values, doubt = fill(bridged, frame.bad, center, settings.side == "both")
        bands = block_means(values, height, 1)
        stated = None if stated is None else bridge(stated, frame.bad)
    fold = Fold(columns, center, settings.side)

    even = fold.even(values)
    brightness = np.repeat(bands.sum(axis=1), height)[:rows]
    noise = measure_noise(fold, values, stated, frame.bad, brightness, settings.noise_correlation)
    folded_stated = (
        None if stated is None or noise.excess > 1 else fold.variance(stated) + np.float32(noise.floor)
    )
    # A sample that has lost one of its two pixels has twice the variance.
    losses = None if frame.bad is None else np.where(fold.variance(frame.bad) > 0, 2, 1).astype(np.float32)
    removed = 0.0

    def variance_of(chosen: Array | slice) -> Array:
        variance = (
            noise.variance(even[chosen], fold, removed) if folded_stated is None else folded_stated[chosen]
        )
        return variance if losses is None else variance * losses[chosen]

    even_bands = fold.even(bands)
    if folded_stated is None and losses is None:
        band_variance = noise.variance(even_bands, fold)
    else:
        band_variance = block_means(variance_of(slice(None)), height, 1)
    seen = survey(fold, bands, even_bands, rows, band_variance, noise.correlation, settings)
    if settings.center is None and "no_signal" in seen.flags and center != (columns - 1) / 2:
        return _fold(frame, replace(settings, center=(columns - 1) / 2), look_for_spikes)
    if settings.center is None and not _EDGE < center / (columns - 1) < 1 - _EDGE:
        flags.add("axis_near_edge")

    bends = curvature(even, fold.staggered)
    spikes = (
        find_spikes(fold, values, bends, band_variance, height, variance_of, seen.peak)
        if look_for_spikes
        else None
    )
    if abs(fold.remainder) > 1e-3:
        bends *= np.float32(fold.remainder**2 / 2)
        even -= bends
    if seen.background:
        removed = seen.background
        even -= np.float32(removed)
    doubt = None if doubt is None else fold.even(doubt)
    return Folded(
        even,
        cache(lambda: variance_of(slice(None))),
        doubt,
        fold,
        noise,
        seen,
        frame.bad,
        0.0,
        frozenset(flags | seen.flags),
    ), spikes


def _recentered(bridged: Array, bad: Mask, center: float) -> float:
    """Return the centre with the gaps filled smoothly, since a straight bridge on one side pulls it."""
    smooth = fill(bridged, bad, center, use_mirror=False).values
    for _ in range(3):
        center = find_axis(block_means(smooth, band_height(len(smooth)), 1))
        smooth = fill(bridged, bad, center, use_mirror=True).values
    return center

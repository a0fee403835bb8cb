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
from .noise import FoldedVariance, Noise, measure_noise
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
    # Only the joint solve would spread a dead row into its neighbours.
    joins_rows = settings.method == "joint" and settings.aspect is not None
    if joins_rows and (dead := find_dead_rows(folded.values)).any():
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
    height, center = band_height(rows), settings.center
    values, stated, doubt = frame.values, frame.variance, None
    if frame.bad is not None:
        values = bridge(values, frame.bad)
        center = _axis_despite_gaps(values, frame.bad) if center is None else center
        values, doubt = fill(values, frame.bad, center, settings.side == "both")
        stated = None if stated is None else bridge(stated, frame.bad)
    bands = block_means(values, height, 1)
    fold = Fold(columns, find_axis(bands) if center is None else center, settings.side)

    even, even_bands = fold.even(values), fold.even(bands)
    brightness = np.repeat(bands.sum(axis=1), height)[:rows]
    noise = measure_noise(fold, values, stated, frame.bad, brightness, settings.noise_correlation)
    variance = FoldedVariance(fold, even, noise, stated, frame.bad)
    band_variance = variance.in_bands(even_bands, height)
    seen = survey(fold, bands, even_bands, rows, band_variance, noise.correlation, settings)
    flags = frame.flags | seen.flags
    if settings.center is None and "no_signal" in flags:
        return _fold(frame, replace(settings, center=(columns - 1) / 2), look_for_spikes)
    if settings.center is None and not _EDGE < fold.center / (columns - 1) < 1 - _EDGE:
        flags |= {"axis_near_edge"}

    bends, spikes = curvature(even, fold.staggered), None
    if look_for_spikes:
        spikes = find_spikes(fold, values, bends, band_variance, height, variance.of_rows, seen.peak)
    if abs(fold.remainder) > 1e-3:
        bends *= np.float32(fold.remainder**2 / 2)
        even -= bends
    plume = even - np.float32(seen.background) if seen.background else even
    doubt = None if doubt is None else fold.even(doubt)
    return Folded(plume, cache(variance.of_rows), doubt, fold, noise, seen, frame.bad, 0.0, flags), spikes


def _axis_despite_gaps(bridged: Array, bad: Mask) -> float:
    """Return the centre with the gaps filled well, since a straight bridge on one side would pull it."""
    height = band_height(len(bridged))
    bands = block_means(bridged, height, 1)
    center = find_axis(bands)
    # A band is as bad as its worst rows only where they are many.
    gaps = block_means(bad, height, 1) > 0.25
    for use_mirror in (False, True, True, True) if gaps.any() else ():
        center = find_axis(fill(bands, gaps, center, use_mirror).values)
    return center

"""Judges whether the plume changed while the gate was open."""

import math
from collections import deque
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..results.same_setting import same
from .camera import Exposure

# A gate is long if, from its opening to its closing, the plume changes by more than these factors.
MOST_GROWTH = 1.25
MOST_FADING = 2.0
# A point blast's radius goes as time to this power. It stands in until the sweep has shown better.
BLAST_EXPONENT = 0.4
_REMEMBERED = 256


class _Measurement(NamedTuple):
    series: Hashable
    time: float
    log_radius: float
    log_brightness: float


class GateJudge:
    """Takes the plume's radius and brightness as powers of time between a frame and the nearest earlier one.

    Only earlier frames count as evidence, so a frame is judged alike live and in replay.
    """

    def __init__(self) -> None:
        self._seen: deque[_Measurement] = deque(maxlen=_REMEMBERED)

    def is_long(self, exposure: Exposure, projection: NDArray[Any] | None, series: Hashable) -> bool:
        """Judge one frame.

        ``projection`` is per ns, or None if it cannot be trusted. Only frames of one ``series`` compare.
        """
        middle = exposure.delay + exposure.width / 2
        if not (exposure.width > 0 and exposure.delay + exposure.width > 0):
            return False
        if middle <= 0:
            return True
        growth, fading = BLAST_EXPONENT, 0.0
        now = None if projection is None else _measure(projection, series, middle)
        if now is not None:
            # Between frames closer than a gate, shot-to-shot jitter would pass for fast change.
            others = [s for s in self._seen if s.series == series and abs(s.time - middle) >= exposure.width]
            if others:
                other = min(others, key=lambda seen: abs(math.log(seen.time / middle)))
                span = math.log(middle / other.time)
                growth = abs((now.log_radius - other.log_radius) / span)
                fading = abs((now.log_brightness - other.log_brightness) / span)
            self._remember(now)
        share = exposure.width / middle
        return growth * share > math.log(MOST_GROWTH) or fading * share > math.log(MOST_FADING)

    def _remember(self, measurement: _Measurement) -> None:
        # Many shots at one delay must not push the other delays out.
        if (
            (last := self._seen and self._seen[-1])
            and last.series == measurement.series
            and same("delay", last.time, measurement.time)
        ):
            self._seen.pop()
        self._seen.append(measurement)


def _measure(projection: NDArray[Any], series: Hashable, time: float) -> _Measurement | None:
    rows = np.atleast_2d(projection)
    profile = np.nansum(rows[:: max(1, len(rows) // 128)], axis=0, dtype=np.float64)
    # Noise far from the axis would outweigh the plume in the mean radius.
    plume = np.maximum(profile - 0.1 * profile.max(), 0)
    if not (profile.sum() > 0 and plume.sum() > 0):
        return None
    radius = np.average(np.arange(plume.size) + 0.5, weights=plume)
    return _Measurement(series, time, math.log(radius), math.log(profile.sum()))

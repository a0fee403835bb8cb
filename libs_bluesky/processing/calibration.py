"""From a camera's raw frame to counts of light with their variance: dark, flat field and saturation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..flags import RunFlag
from ..results.same_setting import KnownSettings, Setting
from ..schema import CameraSetup
from ..tomography.arrays import row_chunks
from .raw import Exposure
from .settings import Settings

# A pixel that responds less than this, relative to the others, is dead.
LEAST_RESPONSE = 0.05
_MOST_DARK_SETS = 16
_SIXTEEN_BITS = 65535


@dataclass(frozen=True)
class Calibrated:
    """A frame in the project's orientation. In ``dead`` and ``saturated``, None means no such pixel."""

    counts: NDArray[np.float32]
    variance: NDArray[np.float32] | None
    dead: NDArray[np.bool_] | None
    saturated: NDArray[np.bool_] | None
    peak_fraction: float
    flags: tuple[str, ...]


class _DarkSet:
    """The running mean of consecutive dark frames taken alike."""

    def __init__(self, frame: NDArray[Any], exposure: Exposure) -> None:
        self.exposure = exposure
        self.mean = frame.astype(np.float32)
        self.count = 1
        self.used = False
        self._scatter = 0.0

    def add(self, frame: NDArray[Any]) -> None:
        step = np.subtract(frame, self.mean, dtype=np.float32)
        self._scatter += _clipped_mean_square(step) * self.count / (self.count + 1)
        self.count += 1
        self.mean += step / np.float32(self.count)

    @property
    def variance(self) -> float:
        """Of a pixel from one dark frame to the next; zero if there is only one."""
        return self._scatter / max(self.count - 1, 1)

    def distance(self, exposure: Exposure) -> tuple[int, bool, float]:
        """How unlike ``exposure`` these darks were taken, the weightiest difference first."""
        widths = abs(self.exposure.width - exposure.width)
        return (
            abs(self.exposure.accumulations - exposure.accumulations),
            # A dark records the gain that was asked for, and a lit frame what the camera rounded it to.
            abs(self.exposure.gain - exposure.gain) > 0.5,
            widths if math.isfinite(widths) else math.inf,
        )


class Calibration:
    """Collects one run's dark frames and flat field, and applies them."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._darks: dict[tuple[tuple[int, ...], Setting], _DarkSet] = {}
        self._known = KnownSettings()
        self._has_flat = False
        self._inverse_flat: NDArray[np.float32] | None = None
        self._dead: NDArray[np.bool_] | None = None

    def add_dark(self, frame: NDArray[Any], exposure: Exposure) -> None:
        if not self._settings.dark or not np.isfinite(frame).any():
            return
        key = (
            frame.shape,
            self._known.snap(Setting(None, exposure.width, exposure.gain, exposure.accumulations)),
        )
        darks = self._darks.pop(key, None)
        # Darks are taken again because the old ones have drifted, so new ones replace them.
        if darks is None or darks.used:
            darks = _DarkSet(frame, exposure)
        else:
            darks.add(frame)
        self._darks[key] = darks
        if len(self._darks) > _MOST_DARK_SETS:
            del self._darks[next(iter(self._darks))]

    def set_flat(self, flat: Any) -> None:
        """Take each pixel's response. If that is not relative already, the typical lit pixel's is made 1."""
        if not self._settings.flat:
            return
        self._has_flat, self._inverse_flat = True, None
        response = np.atleast_2d(np.asarray(flat, dtype=np.float32))
        response = response.reshape(-1, *response.shape[-2:]).mean(axis=0)
        lit = response[np.isfinite(response) & (response > 0)]
        if lit.size == 0:
            return
        # An intensifier may leave much of the sensor unlit, and those pixels must not set the scale.
        typical = np.median(lit[lit > LEAST_RESPONSE * np.percentile(lit, 99)])
        # Rescaling a relative flat would make the values depend on which region of the sensor is read.
        if not 0.5 <= typical <= 2:
            response = response / typical
        dead = ~(np.isfinite(response) & (response >= LEAST_RESPONSE))
        self._inverse_flat = (1 / np.where(dead, 1, response)).astype(np.float32)
        self._dead = dead if dead.any() else None

    def apply(self, frame: NDArray[Any], exposure: Exposure, setup: CameraSetup) -> Calibrated:
        flags: list[str] = []
        darks = self._darks_for(frame.shape, exposure, flags)
        dark = np.broadcast_to(np.float32(setup.bias or 0), frame.shape) if darks is None else darks.mean
        flat, dead = self._inverse_flat, self._dead
        if flat is None or flat.shape != frame.shape:
            flat = dead = None
            flags += [RunFlag.FLAT_UNUSED] * self._has_flat
        slope = None if setup.noise is None else setup.noise.slope(exposure.gain)
        unlit = 0.0 if setup.noise is None else setup.noise.read_noise**2
        if darks is not None:
            # Frames summed after readout are noisier than one readout, which the darks show.
            unlit = max(unlit, darks.variance) * (1 + 1 / darks.count)

        counts = np.empty(frame.shape, np.float32)
        variance = None if slope is None else np.empty_like(counts)
        for rows in row_chunks(len(frame)):
            light = counts[rows]
            light[...] = frame[rows]
            light -= dark[rows]
            if variance is not None:
                noise = np.multiply(light, np.float32(slope), out=variance[rows])
                noise += np.float32(unlit)
                np.maximum(noise, np.full(noise.shape[1], unlit, np.float32), out=noise)
                if flat is not None:
                    noise *= np.square(flat[rows])
            if flat is not None:
                light *= flat[rows]

        peak = float(np.fmax.reduce(frame, axis=None))
        ceiling = np.iinfo(frame.dtype).max if frame.dtype.kind in "ui" else math.nan
        # A catalog may keep a 16-bit converter's counts in a wider type.
        full_scale = setup.full_scale or (peak if peak == _SIXTEEN_BITS else ceiling)
        saturated = frame >= full_scale if peak >= full_scale else None

        def orient(image: Any) -> Any:
            return None if image is None else np.ascontiguousarray(setup.orientation.apply(image))

        peak_fraction = peak / (setup.full_scale or math.nan)
        return Calibrated(
            orient(counts), orient(variance), orient(dead), orient(saturated), peak_fraction, tuple(flags)
        )

    def _darks_for(self, shape: tuple[int, ...], exposure: Exposure, flags: list[str]) -> _DarkSet | None:
        newest_first = [darks for darks in reversed(self._darks.values()) if darks.mean.shape == shape]
        if not newest_first:
            if self._settings.dark and self._settings.bias is None:
                flags.append(RunFlag.NO_DARK)
            return None
        darks = min(newest_first, key=lambda darks: darks.distance(exposure))
        if any(darks.distance(exposure)[:2]):
            flags.append(RunFlag.DARK_MISMATCH)
        darks.used = True
        return darks


def _clipped_mean_square(values: NDArray[np.float32]) -> float:
    """Return the mean square without the cosmic rays."""
    squares = np.square(values).ravel()
    if not np.isfinite(squares.sum()):
        squares = np.square(values[np.isfinite(values)], dtype=np.float64)
    if not squares.size:
        return 0.0
    rays = squares > 25 * squares.mean()
    squares[rays] = 0
    return float(squares.sum()) / (squares.size - np.count_nonzero(rays))

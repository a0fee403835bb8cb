"""From a camera's raw frame to counts of light and their variance: dark, flat field, saturation and calibration."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..calibration.stored import LEAST_RESPONSE, Calibration, row_resampler
from ..diagnostics import Response
from ..formats.documents import LARGEST_RESPONSE
from ..formats.series import plateau_level
from ..numerics.arrays import Array, Mask
from ..results.same_setting import KnownSettings, Setting, same
from ..schema import CameraSetup, Orientation
from ..tomography import Aperture
from .camera import Exposure

# Limits the memory of a run whose every exposure has its own darks.
_MOST_DARKS = 16
# A dark records the gain that was asked for, and a lit frame what the camera rounded it to.
_GAIN_ROUNDING = 0.5
# In standard deviations. A dark pixel that differs more from its mean was hit by a cosmic ray.
_COSMIC_RAY = 5
# A polynomial of this degree follows a lamp and a grating, and leaves the single pixels alone.
_SPECTRUM_DEGREE = 8
_SIXTEEN_BITS = 65535
# So many rows stay in the processor's cache through all steps of a correction.
_ROWS_AT_ONCE = 64
PER_ENERGY = Response((100, 2000), (1, 1), "energy")
"""What is left of the spectral response in calibrated frames: they count energy, where a sensor counts photons."""

# A straightened pixel is spoilt if more than this share of it comes from dead or saturated ones.
_SPOILT = 0.02
SAME_SIZE = 0.02
"""Two slits or apertures that differ by less than this share are the same."""


class Dark:
    """The running mean of consecutive dark frames that were taken alike."""

    def __init__(self, frame: Array, exposure: Exposure) -> None:
        self.exposure = exposure
        self.mean = frame.astype(np.float32, order="C")
        self.count = 1
        self.used = False
        self._scatter = 0.0

    def add(self, frame: Array) -> None:
        step = np.subtract(frame, self.mean, dtype=np.float32)
        self._scatter += _clipped_mean_square(step) * self.count / (self.count + 1)
        self.count += 1
        self.mean += step / np.float32(self.count)

    @property
    def variance(self) -> float:
        """Of a pixel from one dark frame to the next; zero if there is only one."""
        return self._scatter / max(self.count - 1, 1)

    def distance(self, exposure: Exposure) -> tuple[int, bool, float]:
        """Return how far these darks are from ``exposure`` in accumulations, gain and gate width."""
        widths = abs(self.exposure.width - exposure.width)
        return (
            abs(self.exposure.accumulations - exposure.accumulations),
            abs(self.exposure.gain - exposure.gain) > _GAIN_ROUNDING,
            widths if math.isfinite(widths) else math.inf,
        )


class Darks:
    """One camera's darks, by the exposure that they were taken with."""

    def __init__(self) -> None:
        self._darks: dict[tuple[tuple[int, ...], Setting], Dark] = {}
        self._known = KnownSettings()

    def add(self, frame: Array, exposure: Exposure) -> None:
        if not np.isfinite(frame).any():
            return
        setting = self._known.snap(Setting(None, exposure.width, exposure.gain, exposure.accumulations))
        dark = self._darks.pop((frame.shape, setting), None)
        # Darks are taken again because the old ones have drifted, so new ones replace them.
        if dark is None or dark.used:
            dark = Dark(frame, exposure)
        else:
            dark.add(frame)
        self._darks[frame.shape, setting] = dark
        if len(self._darks) > _MOST_DARKS:
            del self._darks[next(iter(self._darks))]

    def nearest(self, shape: tuple[int, ...], exposure: Exposure) -> Dark | None:
        """Return the dark of this shape that was taken most like ``exposure``. It takes no more frames."""
        newest_first = (dark for dark in reversed(self._darks.values()) if dark.mean.shape == shape)
        dark = min(newest_first, key=lambda dark: dark.distance(exposure), default=None)
        if dark is not None:
            dark.used = True
        return dark


@dataclass(frozen=True)
class Flat:
    """The factor that evens out each pixel's response, and the dead pixels, if there are any."""

    factor: Array
    dead: Mask | None

    @cached_property
    def squared(self) -> Array:
        """The factor by which a variance grows."""
        return np.square(self.factor)

    @classmethod
    def of(cls, recorded: Any, orientation: Orientation) -> Self | None:
        """Take a flat field without its dark. Return None if it holds no light."""
        response = np.atleast_2d(np.asarray(recorded, dtype=np.float32))
        response = orientation.apply(response.reshape(-1, *response.shape[-2:]).mean(axis=0)).copy()
        lit = response[np.isfinite(response) & (response > 0)]
        if lit.size == 0:
            return None
        # An intensifier may leave much of the sensor unlit, and those pixels must not set the scale.
        typical = np.median(lit[lit > LEAST_RESPONSE * np.percentile(lit, 99)])
        # Rescaling a relative flat would make the values depend on which region of the sensor is read.
        if not 1 / LARGEST_RESPONSE <= typical <= LARGEST_RESPONSE:
            response /= typical
        dead = ~(np.isfinite(response) & (response >= LEAST_RESPONSE))
        return cls(1 / np.where(dead, np.float32(1), response), dead if dead.any() else None)

    def without_spectrum(self) -> Self:
        """Return it without its slow change from row to row, which is the lamp's spectrum times the response."""
        live = np.ones(self.factor.shape, bool) if self.dead is None else ~self.dead
        rows = np.flatnonzero(live.any(axis=1))
        level = np.log((live / self.factor).sum(axis=1)[rows] / live.sum(axis=1)[rows])
        trend = np.polynomial.Legendre.fit(rows, level, min(_SPECTRUM_DEGREE, len(rows) // 4))
        shape = np.exp(trend(np.clip(np.arange(len(live)), rows[0], rows[-1])) - level.mean())
        return replace(self, factor=(self.factor * shape[:, None]).astype(np.float32))


def corrected(
    frame: Array, dark: Array | float, factor: Array | None, per_count: float | None, unlit: float
) -> tuple[Array, Array | None]:
    """Return ``(frame - dark) * factor`` and its variance, in one pass through memory.

    Before the ``factor``, the variance is ``unlit + per_count * counts``. It is None if ``per_count`` is.
    """
    darks = np.broadcast_to(np.asarray(dark, np.float32), frame.shape)
    counts = np.empty(frame.shape, np.float32)
    variance = None if per_count is None else np.empty_like(counts)
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in (slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(frame), _ROWS_AT_ONCE)):
            light = counts[rows]
            light[...] = frame[rows]
            light -= darks[rows]
            if variance is not None:
                noise = np.multiply(light, np.float32(per_count), out=variance[rows])
                noise.clip(0, np.inf, out=noise)
                noise += np.float32(unlit)
                if factor is not None:
                    noise *= np.square(factor[rows])
            if factor is not None:
                light *= factor[rows]
    return counts, variance


def saturated_pixels(frame: Array, peak: float, full_scale: float | None, *, clipped: bool) -> Mask | None:
    """Return the pixels of a raw frame that are at the camera's ceiling, or None if there are none.

    If its source says that it is ``clipped``, the ceiling is its flat top or its highest value, ``peak``. Else it is
    ``full_scale``, or where that is unknown the largest number that the frame's type can hold.
    """
    largest = np.iinfo(frame.dtype).max if frame.dtype.kind in "ui" else math.nan
    # A catalog may keep a 16-bit converter's counts in a wider type.
    ceiling = full_scale or (peak if peak == _SIXTEEN_BITS else largest)
    ceiling = np.fmin(peak, plateau_level(frame)) if clipped else ceiling
    return np.ascontiguousarray(frame >= ceiling) if peak >= ceiling else None


def _clipped_mean_square(values: Array) -> float:
    """Return the mean square without the cosmic rays."""
    squares = np.square(values).ravel()
    if not np.isfinite(squares.sum()):
        squares = np.square(values[np.isfinite(values)], dtype=np.float64)
    if not squares.size:
        return 0.0
    rays = squares > _COSMIC_RAY**2 * squares.mean()
    squares[rays] = 0
    return float(squares.sum()) / (squares.size - np.count_nonzero(rays))


@dataclass(frozen=True, eq=False, kw_only=True)
class Pixels:
    """A corrected frame, ``[row, column]`` in the project's orientation.

    Attributes
    ----------
    counts
        Less the dark, and divided by the flat field.
    variance
        Of ``counts``. None: the camera's noise is unknown.
    shared_variance
        The part of that variance which other shots share: the noise of the mean dark, and of the response.
    mask, saturated
        The dead pixels, and those at the camera's ceiling. None: there are none.
    """

    counts: Array = field(default_factory=lambda: np.empty((0, 0), np.float32))
    variance: Array | None = None
    shared_variance: Array | float = 0.0
    mask: Mask | None = None
    saturated: Mask | None = None

    def arrays(self) -> dict[str, Any]:
        """Return the frame as the tomography takes it. A frame of one row is a profile."""
        rows = slice(None) if len(self.counts) > 1 else 0
        arrays = {each.name: getattr(self, each.name) for each in fields(Pixels)}
        return {name: array[rows] if np.ndim(array) else array for name, array in arrays.items()}


class Calibrated:
    """One calibration, made ready for frames of one shape and set-up.

    Attributes
    ----------
    flat
        Evens out the response, and leaves the counts about as large as they were. None: there is no response.
    wavelengths
        Of a straightened frame's rows, in nm. None: the frames are images.
    """

    def __init__(self, calibration: Calibration, shape: tuple[int, ...], setup: CameraSetup) -> None:
        self.calibration = fitted = calibration.for_frames(shape, setup)
        self.flat = self.wavelengths = self._straightener = None
        self._usual, self._first_throughput = math.nan, math.nan
        if fitted.response is not None:
            self._usual, dead = float(np.nanmedian(fitted.response)), np.isnan(fitted.response)
            self.flat = Flat(np.where(dead, 1, self._usual / fitted.response), dead if dead.any() else None)
        if (axis := fitted.wavelength) is not None:
            # The straightened rows span the wavelengths that every column has.
            middle, rows = axis[:, axis.shape[1] // 2], np.arange(len(axis))
            first, last = _rows_of(axis[[0, -1]], middle)
            self.wavelengths = wanted = np.interp(
                np.linspace(first.max(), last.min(), len(rows)), rows, middle
            )
            if np.ptp(axis, axis=1).any():
                source = np.column_stack([_rows_of(wanted, column) for column in axis.T])
                self._straightener = matrix = row_resampler(source)
                taps = matrix.data.reshape(matrix.shape[0], -1)
                self._nearest = matrix.indices[matrix.indptr[:-1] + taps.argmax(axis=1)].reshape(shape)

    def radiance(self, aperture: Aperture | None) -> float | None:
        """Return the factor from counts per mm, sr and ns to W/m³/sr/nm. None: there is no response.

        The lamp's counts are in proportion to the solid angle of its aperture. The inversion divides by that of the
        shot's ``aperture``, so the lamp's is multiplied back in here. If it is unknown, the two are taken as equal.
        """
        if self.flat is None:
            return None
        throughput = 1.0 if aperture is None else self.calibration.throughput or aperture.throughput
        return 1e3 * 1e9 * throughput / self._usual  # mm in a metre, and ns in a second

    def changes(self, gain: float, slit_width: float, aperture: Aperture | None) -> list[str]:
        """Return what differs from when the calibration was made, and does not carry over."""
        made, throughput = self.calibration, 1.0 if aperture is None else aperture.throughput
        self._first_throughput = throughput if math.isnan(self._first_throughput) else self._first_throughput
        changed = []
        if abs(slit_width / (made.slit_width or math.nan) - 1) > SAME_SIZE:
            changed.append(f"the slit is {1000 * slit_width:g} µm, not {1000 * (made.slit_width or 0):g} µm")
        if self.flat and made.gain is not None and math.isfinite(gain) and not same("gain", gain, made.gain):
            changed.append(f"the gain is {gain:g}, not {made.gain:g}")
        if self.flat and not made.throughput and abs(throughput / self._first_throughput - 1) > SAME_SIZE:
            changed.append("the aperture has moved, and the lamp's is unknown")
        return changed

    def straightened(self, pixels: Pixels) -> Pixels:
        """Return the ``pixels`` with one wavelength in each row."""
        variance, shared, matrix = pixels.variance, pixels.shared_variance, self._straightener
        if variance is not None and self.calibration.response_noise:
            pattern = np.square(np.float32(self.calibration.response_noise) * pixels.counts)
            variance, shared = variance + pattern, shared + pattern
        if matrix is None:
            return replace(pixels, variance=variance, shared_variance=shared)

        def moved(image: Any) -> Any:
            return (matrix @ image.ravel()).reshape(image.shape)

        mask, saturated = (
            None if each is None else np.abs(moved(each)) > _SPOILT
            for each in (pixels.mask, pixels.saturated)
        )
        # Interpolation makes a pixel quieter, but its neighbours alike. A line's area is as noisy as before.
        variance = None if variance is None else variance.take(self._nearest)
        shared = shared.take(self._nearest) if isinstance(shared, np.ndarray) else shared
        counts = moved(pixels.counts)
        return Pixels(
            counts=counts, variance=variance, shared_variance=shared, mask=mask, saturated=saturated
        )


def _rows_of(wavelengths: Array, axis: Array) -> Array:
    """Return the fractional rows at which a rising or falling ``axis`` has ``wavelengths``."""
    sign = np.sign(axis[-1] - axis[0])
    return np.interp(sign * wavelengths, sign * axis, np.arange(len(axis)))

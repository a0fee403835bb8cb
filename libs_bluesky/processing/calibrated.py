"""Applies a spectrometer's or a camera's calibration to its frames: the response first, then the straightening."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..calibration.stored import Calibration, row_resampler
from ..diagnostics import Response
from ..numerics.arrays import Array, Mask
from ..results.same_setting import same
from ..schema import CameraSetup
from ..tomography import Aperture
from .corrections import Flat

PER_ENERGY = Response((100, 2000), (1, 1), "energy")
"""What is left of the spectral response in calibrated frames: they count energy, where a sensor counts photons."""

# A straightened pixel is spoilt if more than this share of it comes from dead or saturated ones.
_SPOILT = 0.02
SAME_SIZE = 0.02
"""Two slits or apertures that differ by less than this share are the same."""


@dataclass(frozen=True)
class Pixels:
    """The arrays of a `Shot`, which explains them."""

    counts: Array
    variance: Array | None
    shared_variance: Array | float
    mask: Mask | None
    saturated: Mask | None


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
            return Pixels(pixels.counts, variance, shared, pixels.mask, pixels.saturated)

        def moved(image: Any) -> Any:
            return (matrix @ image.ravel()).reshape(image.shape)

        mask, saturated = (
            None if each is None else np.abs(moved(each)) > _SPOILT
            for each in (pixels.mask, pixels.saturated)
        )
        # Interpolation makes a pixel quieter, but its neighbours alike. A line's area is as noisy as before.
        variance = None if variance is None else variance.take(self._nearest)
        shared = shared.take(self._nearest) if isinstance(shared, np.ndarray) else shared
        return Pixels(moved(pixels.counts), variance, shared, mask, saturated)


def _rows_of(wavelengths: Array, axis: Array) -> Array:
    """Return the fractional rows at which a rising or falling ``axis`` has ``wavelengths``."""
    sign = np.sign(axis[-1] - axis[0])
    return np.interp(sign * wavelengths, sign * axis, np.arange(len(axis)))

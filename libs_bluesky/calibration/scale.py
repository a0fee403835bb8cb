"""The size of a pixel at the plume, from an image of a ruler or a grid."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.optimize import minimize

from ..errors import InputError
from ..numerics.arrays import Array
from ..options import values as v
from ..tomography.calibration import Measured
from .stored import as_frame

_FEWEST_MARKS = 4
_MOST_TURN = math.radians(30)  # of the marks, from the columns' direction
# A wave this much above the median amplitude around it is not noise, which reaches 6 once in 1e11 tries.
_STANDS_OUT = 6


def calibrate_scale(frame: ArrayLike, spacing: float | str, *, aspect: float | None = 1.0) -> Measured:
    """Return the width of a column at the plume, in mm, with its error.

    The marks' period is the strongest wave in the image's Fourier transform. Its error is taken from the
    difference between the two halves of the image, so it includes the lens's distortion.

    Parameters
    ----------
    frame
        ``[row, column]``, of marks that repeat from column to column. They may be turned by up to 30 degrees.
    spacing
        From one of the finest marks to the next: in mm, or as text like ``"0.5 mm"``.
    aspect
        A row's height over a column's width. None for a spectrometer's frame, whose rows are wavelengths.
    """
    counts, distance = as_frame(frame), v.check(v.Length, spacing, "spacing")
    finite = counts[np.isfinite(counts)]
    counts = np.nan_to_num(
        counts.T if counts.shape[1] == 1 else counts, nan=np.median(finite), posinf=finite.max()
    )
    if aspect is None:
        counts, aspect = counts.mean(axis=0, keepdims=True), 1.0
    rows, columns = counts.shape
    # Uneven lighting is slow, and would outweigh the marks.
    marks = counts - ndimage.uniform_filter1d(counts, max(columns // _FEWEST_MARKS, 1), axis=1)
    along, across = np.meshgrid(fft.fftfreq(rows), fft.rfftfreq(2 * columns), indexing="ij")
    size = np.abs(fft.rfft2(_tapered(marks), (rows, 2 * columns)))
    allowed = (across * columns >= _FEWEST_MARKS) & (np.abs(along) <= aspect * across * math.tan(_MOST_TURN))
    peaks = allowed & (size == ndimage.maximum_filter1d(size, 9, axis=1))
    top = np.unravel_index(np.argmax(size * peaks), size.shape)
    around = size[top[0]][across[0] < 2 * across[top] + 16 / columns]
    if not (peaks.any() and size[top] > _STANDS_OUT * np.median(around)):
        raise InputError(
            f"The frame shows no evenly spaced marks. At least {_FEWEST_MARKS + 2} must lie side by side across the "
            "columns; if they lie along them, give `transpose=True`."
        )
    # Thin marks have overtones that are as strong as their fundamental wave.
    wave = np.array([along[top], across[top]])
    strength = {n: _strength(marks, wave / n) for n in range(1, 9) if wave[1] / n * columns >= _FEWEST_MARKS}
    wave /= max(n for n in strength if strength[n] > 0.7 * strength[1])

    def per_column(part: Array) -> float:
        found = minimize(
            lambda cycles: -_strength(part, wave + cycles / part.shape) / strength[1],
            np.zeros(2),
            method="Nelder-Mead",
            options={"initial_simplex": [[0, 0], [0.2, 0], [0, 0.2]]},
        )
        down, right = wave + found.x / part.shape
        return math.hypot(down / aspect * (rows > 1), right) * distance

    left, right = (per_column(half) for half in np.array_split(marks, 2, axis=1))
    return Measured(per_column(marks), abs(left - right) / 2)


def _tapered(image: Array) -> Array:
    rows, columns = (np.hanning(size + 2)[1:-1] for size in image.shape)
    return image * rows[:, None] * columns


def _strength(image: Array, wave: Array) -> float:
    """Return the amplitude of one ``wave``, in cycles per row and per column."""
    down, right = (
        np.hanning(n + 2)[1:-1] * np.exp(2j * np.pi * k * np.arange(n))
        for k, n in zip(wave, image.shape, strict=True)
    )
    return float(abs(down @ (image @ right.real + 1j * (image @ right.imag))))

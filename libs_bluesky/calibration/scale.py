"""The size of a pixel at the plume, from an image of a ruler or a grid."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.optimize import minimize
from scipy.signal import find_peaks

from ..errors import InputError
from ..numerics.arrays import Array
from ..numerics.noise import robust_sigma
from ..options import values as v
from ..tomography.calibration import Measured
from .stored import as_frame

_FEWEST_MARKS = 6
_MOST_TURN = math.radians(30)  # of the marks, from the columns' direction
# Among neighbouring marks the gaps differ by less than this share, and none is fainter than this share of another.
_EVEN = 0.15
# A mark stands out by this many standard deviations of the noise, and by this share of the image's contrast.
_DETECTION, _FAINTEST = 7, 0.04
_NO_MARKS = (
    f"The frame shows no evenly spaced marks. At least {_FEWEST_MARKS} lines or dots must lie side by side across "
    "the columns; if they lie along them, give `transpose=True`. A chessboard does not serve."
)


def calibrate_scale(frame: ArrayLike, spacing: float | str, *, aspect: float | None = 1.0) -> Measured:
    """Return the width of a column at the plume, in mm, with its error.

    The finest marks are found first, so that a ruler's longer marks and its numbers cannot mislead. Their exact
    period and direction are those of the strongest such wave in the image's Fourier transform. The error is taken
    from the difference between the left and the right of the image, so it includes the lens's distortion.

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
    if not len(runs := np.array(list(_even_runs(counts)))):
        raise InputError(_NO_MARKS)
    gaps, firsts, lasts = runs[runs[:, 0] < (1 + 2 * _EVEN) * runs[:, 0].min()].T
    period, counts = np.median(gaps), counts[:, int(firsts.min()) : int(lasts.max()) + 1]
    if aspect is None:
        counts, aspect = counts.mean(axis=0, keepdims=True), 1.0
    # Uneven lighting is slow, and would outweigh the marks.
    marks = counts - ndimage.gaussian_filter1d(counts, period, axis=1)
    rows, columns = marks.shape
    along, across = np.meshgrid(fft.fftfreq(rows), fft.rfftfreq(2 * columns), indexing="ij")
    size = np.abs(fft.rfft2(marks * np.hanning(columns), (rows, 2 * columns)))
    fitting = np.abs(across * period - 1) < _EVEN
    upright = np.abs(along) <= aspect * across * math.tan(_MOST_TURN)
    top = np.argmax(size * fitting * upright)
    wave, amplitude = np.array([along.flat[top], across.flat[top]]), size.flat[top]
    # A stronger wave in another direction shows that the strips have cut a pattern at a slant.
    slanted = np.abs(along * wave[1] - across * wave[0]) > 2 * wave[1] / rows
    rivals = slanted & (fitting | upright & (across * period > 1 / 3))
    if size[rivals].max(initial=0) > 1.2 * amplitude:
        raise InputError(_NO_MARKS)

    def per_column(part: Array) -> float:
        found = minimize(
            lambda cycles: -_strength(part, wave + cycles / part.shape) / amplitude,
            np.zeros(2),
            method="Nelder-Mead",
            options={"initial_simplex": [[0, 0], [0.2, 0], [0, 0.2]]},
        )
        down, right = wave + found.x / part.shape
        return math.hypot(down / aspect * (rows > 1), right) * distance

    # Two thirds each, since a half may hold too few marks. Their middles lie a third of the width apart.
    left, right = per_column(marks[:, : -columns // 3]), per_column(marks[:, columns // 3 :])
    return Measured(per_column(marks), 0.75 * abs(left - right))


def _even_runs(counts: Array) -> Iterator[tuple[float, float, float]]:
    """Yield the gap and the first and last column of each few even marks, in strips of several heights."""
    noise = robust_sigma(counts.T if len(counts) > 8 else counts)
    faintest = _FAINTEST * np.ptp(np.quantile(counts, [0.001, 0.999]))
    for strips in {min(number, len(counts)) for number in (1, 4, 16, 64)}:
        for strip in np.array_split(counts, strips):
            profile, least = strip.mean(axis=0), max(_DETECTION * noise / math.sqrt(len(strip)), faintest)
            # The marks may be dark or bright.
            for light in (profile, -profile):
                found = find_peaks(light, prominence=least, width=0)[1]
                places = (found["left_ips"] + found["right_ips"]) / 2
                for first in range(len(places) - _FEWEST_MARKS + 1):
                    run, depths = (it[first : first + _FEWEST_MARKS] for it in (places, found["prominences"]))
                    if (
                        np.ptp(gaps := np.diff(run)) < _EVEN * gaps.mean()
                        and depths.min() > _EVEN * depths.max()
                    ):
                        yield gaps.mean(), run[0], run[-1]


def _strength(image: Array, wave: Array) -> float:
    """Return the amplitude of one ``wave``, in cycles per row and per column."""
    down, right = (np.exp(2j * np.pi * k * np.arange(n)) for k, n in zip(wave, image.shape, strict=True))
    right *= np.hanning(len(right))
    return float(abs(down @ (image @ right.real + 1j * (image @ right.imag))))

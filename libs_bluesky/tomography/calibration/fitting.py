"""What the calibrations share: frames that are checked and cleaned, and least squares with robust errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.optimize import least_squares

from ...errors import InputError
from ...numerics.arrays import Array
from ...numerics.noise import robust_sigma
from ..optics.apertures import Aperture
from ..preprocess.frame import MIN_COLUMNS, checked_frame, is_clipped
from ..thresholds import NOISELESS, SPIKE

# In standard deviations of a pixel's noise. A fainter frame gives no width or place to a tenth.
_LEAST_CONTRAST = 15.0
# Of the bright pixels. Neighbours can stand in for every second one, but not for more.
_MOST_MISSING = 0.6


class Measured(NamedTuple):
    """A ``value``, and its ``error`` as one standard deviation."""

    value: float
    error: float


class Fit(NamedTuple):
    values: Array
    errors: Array
    residuals: Array


def fit(
    residuals: Callable[[Array], Array],
    start: ArrayLike,
    bounds: tuple[ArrayLike, ArrayLike],
    steps: ArrayLike,
    blocks: Array,
    tries: int = 25,
) -> Fit:
    """Minimise the residuals' squares. ``steps`` are those of the derivatives, small beside each parameter's range.

    ``blocks`` numbers the groups of residuals whose noise may be shared. Each error is the larger of that for
    white noise and the cluster-robust (sandwich) estimate.
    """
    step = np.asarray(steps, dtype=float)

    def jacobian(values: Array) -> Array:
        here = residuals(values)
        return np.column_stack([residuals(values + each) - here for each in np.diag(step)]) / step

    found = least_squares(residuals, start, jacobian, bounds, x_scale=step, ftol=1e-3, max_nfev=tries)
    slopes, left = found.jac * step, found.fun
    normal = slopes.T @ slopes
    inverse = np.linalg.inv(normal + 1e-12 * (np.trace(normal) + 1e-100) * np.eye(len(step)))
    scores = np.array([np.bincount(blocks, column * left) for column in slopes.T])
    white = np.diag(inverse) * (left @ left) / max(len(left) - len(step), 1)
    return Fit(found.x, step * np.sqrt(np.maximum(white, np.square(inverse @ scores).sum(axis=1))), left)


def cleaned(frame: ArrayLike) -> Array:
    """Return an image with its missing pixels mended, or say why it cannot be measured.

    Saturated pixels are those that are infinite, or at a ceiling: the top of their type's range, or a flat top.
    """
    checked = checked_frame(frame, None, None, None)
    if len(checked.values) < MIN_COLUMNS:
        raise InputError(f"A calibration needs an image of at least {MIN_COLUMNS} rows, not a profile.")
    values = checked.values.astype(float) * checked.scale
    given = np.asarray(frame, float)
    clipped = given == (np.fmax.reduce(given, axis=None) if "saturated" in checked.flags else np.inf)
    if checked.bad is not None:
        nearest = ndimage.distance_transform_edt(checked.bad, return_distances=False, return_indices=True)
        values = values[tuple(nearest)]
    smooth = ndimage.median_filter(values, 3)
    low, high = np.percentile(smooth, 2), smooth.max()
    bright = smooth > (low + high) / 2
    # A computed frame has a flat top too, but no noise.
    is_noisy = np.abs(values - smooth)[~bright].mean() > NOISELESS * (high - low)
    if is_noisy and is_clipped(values, low, values.max()):
        clipped |= values == values.max()
    # A few saturated pixels among many bright ones, or in the dark, are hot pixels or cosmic rays.
    if (clipped & bright).sum() > 0.002 * bright.sum():
        raise InputError(
            "The frame is saturated, which flattens what is to be measured. Shorten the gate or lower the gain."
        )
    if checked.bad is not None and checked.bad[bright].sum() > _MOST_MISSING * bright.sum():
        raise InputError("Most of the frame's bright pixels are masked or NaN, so it cannot be measured.")
    if high - low <= _LEAST_CONTRAST * (noise := robust_sigma(values)):
        raise InputError(
            f"The frame is too faint or too even: its contrast is {high - low:.3g} and its noise {noise:.3g}. "
            "Lengthen the gate, or average more frames."
        )
    return values


def without_spikes(values: Array) -> Array:
    """Return an image with its hot pixels and cosmic rays replaced by their neighbours' median."""
    smooth = ndimage.median_filter(values, 3)
    around = ndimage.maximum_filter(smooth, 3)
    is_spike = values - around > (around - smooth.min()) / 2 + SPIKE * robust_sigma(values)
    return np.where(is_spike, smooth, values)


@dataclass(frozen=True)
class Plumes:
    """Frames of one plume ``[frame, row, column]``, without their background and cut to the lit columns.

    ``rows`` are the lit ones, and ``groups`` the frames that were taken through each distinct aperture.
    """

    frames: Array
    rows: range
    groups: dict[Aperture, list[int]]

    @classmethod
    def of(cls, frames: Sequence[ArrayLike], apertures: Sequence[Aperture] | Aperture) -> "Plumes":
        apertures = apertures if isinstance(apertures, Sequence) else [apertures] * len(frames)
        if not len(frames) or len(apertures) != len(frames):
            raise InputError(f"There are {len(frames)} frames and {len(apertures)} apertures; give one each.")
        if not all(isinstance(each, Aperture) for each in apertures):
            raise InputError("This calibration needs each frame's aperture, such as `f_number=2`.")
        images = [without_spikes(cleaned(frame)) for frame in frames]
        if len({image.shape for image in images}) > 1:
            raise InputError("The frames differ in shape. Take them all with one binning and region.")
        mean = ndimage.uniform_filter(np.mean(images, axis=0), 3)
        mean -= np.percentile(mean, 10)
        threshold = max(0.01 * mean.max(), 3 * np.median(np.abs(mean[mean < 0])) if mean.min() < 0 else 0)
        if mean[:, [0, -1]].max() > 0.03 * mean.max():
            raise InputError(
                "The light reaches the side of the frame. The whole width of the plume must be in view: "
                "use an earlier gate, or check `transpose=`."
            )
        patches, _ = ndimage.label(mean > threshold)
        rows, columns = ndimage.find_objects(patches)[patches.flat[mean.argmax()] - 1]
        margin = 2 + (columns.stop - columns.start) // 12
        kept = slice(max(columns.start - margin, 0), columns.stop + margin)
        beside = np.ones(mean.shape[1], bool)
        beside[kept], beside[[0, -1]] = False, True
        groups: dict[Aperture, list[int]] = {}
        for index, aperture in enumerate(apertures):
            groups.setdefault(aperture, []).append(index)
        lit = range(max(rows.start - margin, 0), min(rows.stop + margin, len(mean)))
        return cls(np.array([image[:, kept] - image[:, beside].mean() for image in images]), lit, groups)

    def centroids(self, axis: int = 1) -> Array:
        """Return the mean column of each frame's light, or with ``axis`` 0 its mean row, from the first kept."""
        light = self.frames[:, self.rows].sum(axis=2 - axis)
        return light @ np.arange(light.shape[1]) / light.sum(axis=1)

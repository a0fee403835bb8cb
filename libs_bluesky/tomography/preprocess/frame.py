"""A caller's frame, checked and brought into working form."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.arrays import Array, Mask
from ..thresholds import CEILINGS, FEWEST_CLIPPED, LOWEST_CEILING, SHOULDER

MIN_COLUMNS = 7
MAX_COLUMNS = 4096
MAX_PIXELS = 4096 * 4096
# A pixel is masked if its variance exceeds so many times its neighbours' median. Its weight is then nothing.
_MASK_VARIANCE_RATIO = 1e4
# In units of a frame's scale: the largest variance whose sum over all pixels fits in single precision.
_MOST_VARIANCE = 1e30


@dataclass(frozen=True)
class Frame:
    """Pixels as [row, column], in single precision and in units of ``scale``. Those in ``bad`` hold no measurement.

    Attributes
    ----------
    flags
        What was done to the frame so far.
    shared_variance
        The part of each pixel's variance that other shots have too, from the dark frame.
    coverage
        In a mean of shots, the share of their light that each pixel had. Its variance is greater by one over that.
    """

    values: Array
    variance: Array | None
    bad: Mask | None
    scale: float
    is_profile: bool
    flags: frozenset[str]
    corrected_tilt: float = 0.0
    absorption: Array | None = None
    shared_variance: float = 0.0
    coverage: Array | None = None


def checked_frame(
    frame: ArrayLike,
    variance: ArrayLike | None,
    mask: ArrayLike | None,
    saturated: ArrayLike | None,
    absorption: ArrayLike | None = None,
    shared_variance: ArrayLike = 0.0,
) -> Frame:
    """Return the frame in working form, or say why it cannot be used. The arguments are never written to."""
    values = _numbers(frame, "The frame")
    _check_shape(values.shape)
    masks = [np.ma.getmask(frame), False if mask is None else _like(mask, values, "The mask")]
    clipped = np.asarray(False) if saturated is None else _like(saturated, values, "The saturation mask")
    extremes = float(values.min()), float(values.max())
    if not math.isfinite(sum(extremes)):
        masks.append(~np.isfinite(values))
    # Other flat tops may be a computed frame's own.
    largest = float((np.finfo if values.dtype.kind == "f" else np.iinfo)(values.dtype).max)
    if extremes[1] == largest or (extremes[1] in CEILINGS and is_clipped(values, *extremes)):
        clipped = np.logical_or(clipped, values == values.max())
    noise = None if variance is None else _like(variance, values, "The variance")
    if noise is not None:
        masks.append(_masked_by_variance(noise))

    if not 0 <= (shared := float(np.mean(_numbers(shared_variance, "`shared_variance=`")))) < math.inf:
        raise InputError(f"`shared_variance=` must be zero or more, not {shared}.")

    missing = [part for part in masks if np.any(part)]
    flags = {"masked_pixels"} if missing else set()
    if clipped.any():
        missing.append(clipped)
        flags.add("saturated")
    bad = np.array(reduce(np.logical_or, missing), bool) if missing else None
    if bad is not None:
        if (~bad).sum(axis=-1).max() < MIN_COLUMNS:
            amount = "Every pixel" if bad.all() else "Nearly every pixel"
            raise InputError(
                f"{amount} of the frame is NaN, masked or saturated. There is nothing to invert."
            )
        values = np.where(bad, 0, values)
        extremes = float(values.min()), float(values.max())
        noise = None if noise is None else np.where(bad, 0, noise)

    # The squares of the values must stay well within single precision.
    peak = max(map(abs, extremes))
    scale = 1.0 if peak == 0 or 1e-3 < peak < 1e7 else peak
    if noise is not None:
        if not float(noise.max()) / scale / scale < _MOST_VARIANCE:
            raise InputError(
                f"The variance reaches {noise.max():.3g}, but the frame only {peak:.3g}. "
                "Give it in the frame's units squared, and leave pixels out with `mask=`."
            )
        noise = np.atleast_2d(noise if scale == 1 else noise / scale / scale)
    return Frame(
        np.ascontiguousarray(np.atleast_2d(values if scale == 1 else values / scale), np.float32),
        noise,
        None if bad is None else np.atleast_2d(bad),
        scale,
        values.ndim == 1,
        frozenset(flags),
        absorption=None if absorption is None else checked_absorption(absorption, len(np.atleast_2d(values))),
        shared_variance=min(shared / scale / scale, _MOST_VARIANCE),
    )


def checked_absorption(absorption: ArrayLike, rows: int) -> Array:
    """Return the absorption coefficient as [row, r], per mm."""
    given = _numbers(absorption, "`absorption=`")
    if not given.ndim or given.shape[:-1] not in ((), (rows,)) or not 2 <= given.shape[-1] <= MAX_COLUMNS:
        raise InputError(
            f"`absorption=` has shape {given.shape}, but must be [r] or [row, r] with the frame's {rows} rows, "
            f"and 2 to {MAX_COLUMNS} radii at 0, `pixel_size=`, ... from the axis."
        )
    if np.ma.is_masked(absorption) or not np.isfinite(given).all():
        raise InputError("`absorption=` must be finite everywhere. Use 0 where the plume does not absorb.")
    if (lowest := given.min()) < 0:
        raise InputError(f"`absorption=` cannot be negative, but its lowest value is {lowest:g} per mm.")
    return np.broadcast_to(given.astype(float), (rows, given.shape[-1]))


def is_clipped(frame: Array, lowest: float, peak: float) -> bool:
    """Return whether the frame's highest value, ``peak``, is a ceiling that its light has run into."""
    top = frame == peak
    count = np.count_nonzero(top)
    if count < FEWEST_CLIPPED or not peak > max(lowest, LOWEST_CEILING):
        return False
    if peak in CEILINGS:
        return True
    # A rounded top has about as many pixels just below its peak as at it.
    rest = frame[np.isfinite(frame) & ~top]
    shoulder = min(float(rest.max()), peak - SHOULDER * (peak - lowest))
    if count <= 3 * np.count_nonzero(rest >= shoulder):
        return False
    for axis, size in enumerate(frame.shape):
        top = sliding_window_view(top, min(size, FEWEST_CLIPPED), axis).all(axis=-1)
    return bool(top.any())


def _numbers(value: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array.view(np.uint8) if array.dtype.kind == "b" else array


def _check_shape(shape: tuple[int, ...]) -> None:
    pixels = math.prod(shape)
    if pixels == 0:
        raise InputError(f"The frame is empty: its shape is {shape}.")
    if len(shape) not in (1, 2):
        raise InputError(
            f"A frame is a 1-D profile or a 2-D image, [row, column], but this has shape {shape}."
        )
    if shape[-1] < MIN_COLUMNS:
        raise InputError(
            f"The frame has shape {shape}, but at least {MIN_COLUMNS} columns must cross the plume. "
            "Does it need transposing?"
        )
    if shape[-1] > MAX_COLUMNS or pixels > MAX_PIXELS:
        raise InputError(
            f"The frame has shape {shape}; the limit is {MAX_COLUMNS} columns and {MAX_PIXELS:,} pixels. "
            "Bin or crop it."
        )


def _like(value: ArrayLike, frame: Array, name: str) -> Array:
    array = _numbers(value, name)
    if array.ndim and array.shape != frame.shape:
        raise InputError(f"{name} has shape {array.shape}, but the frame has shape {frame.shape}.")
    return np.broadcast_to(array, frame.shape)


def _masked_by_variance(variance: Array) -> Mask:
    """Return the pixels whose variance is not finite, or is far above their neighbours'."""
    lowest, highest = float(np.fmin.reduce(variance, axis=None)), float(variance.max())
    if lowest < 0:
        raise InputError(
            f"The variance cannot be negative, but its lowest value is {lowest:g}. "
            "If it follows the counts, clip those at zero first."
        )
    if highest <= _MASK_VARIANCE_RATIO * lowest < math.inf:
        return np.asarray(False)
    masked = ~np.isfinite(variance)
    known = np.where(masked, 0, variance)
    high = np.nonzero(known > max(30 * known.mean(), _MASK_VARIANCE_RATIO * lowest))
    columns = np.clip(high[-1][:, None] + np.arange(-4, 5), 0, known.shape[-1] - 1)
    around = np.median(known[(*(index[:, None] for index in high[:-1]), columns)], axis=1)
    masked[high] = known[high] > _MASK_VARIANCE_RATIO * np.where(around > 0, around, known.max())
    return masked

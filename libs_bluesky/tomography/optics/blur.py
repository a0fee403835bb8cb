"""The blur of an intensifier and its lens: the same everywhere in the frame. Lengths are in columns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...numerics.arrays import Array

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
MAX_KERNEL = 513


@dataclass(frozen=True)
class Blur:
    """A Gaussian of ``sigma``, after a ``kernel`` if there is one, whose rows are ``aspect`` high.

    The kernel is held as bytes, so that a blur can be the key of a cached operator.
    """

    sigma: float = 0.0
    kernel: bytes = b""
    columns: int = 1
    aspect: float = 1.0

    @classmethod
    def of_kernel(cls, kernel: Array, aspect: float) -> "Blur":
        return cls(0.0, kernel.tobytes(), kernel.shape[1], aspect)

    def transfer(self, across: Array, along: Array) -> Array:
        """Return the transfer function, [across, along], of the part that is even about `shift`."""
        gaussian = np.outer(*(np.exp(-np.square(self.sigma * each) / 2) for each in (across, along)))
        weights, y, z = self._taps
        return gaussian * (
            np.cos(np.outer(across, y - self.shift)) @ weights.T @ np.exp(-1j * np.outer(z, along))
        )

    @cached_property
    def shift(self) -> float:
        """How far the blur moves the image to the right."""
        weights, y, _ = self._taps
        return float(weights.sum(axis=0) @ y)

    @cached_property
    def reach(self) -> float:
        """The distance within which all but a thousandth of the light stays."""
        weights, y, z = self._taps
        distance = np.maximum(np.abs(y), np.abs(z)[:, None]).ravel()
        order = np.argsort(distance)
        inside = np.argmax(np.cumsum(weights.ravel()[order]) >= 0.999)
        return float(distance[order][inside]) + 3.5 * self.sigma

    @cached_property
    def width(self) -> float:
        """The standard deviation of the Gaussian that halves the contrast of the same detail."""
        across = np.geomspace(1e-3, np.pi, 400)
        halved = self.transfer(across, np.zeros(1)).real[:, 0] < 0.5
        return FWHM_PER_SIGMA / 2 / float(across[halved.argmax()]) if halved.any() else self.sigma

    @cached_property
    def is_upright(self) -> bool:
        """Whether it spreads light alike upwards and downwards."""
        along = np.linspace(0, np.pi / self.aspect, 256)
        return bool(np.abs(self.transfer(np.zeros(1), along).imag).max() < 0.01)

    @cached_property
    def _taps(self) -> tuple[Array, Array, Array]:
        weights = np.frombuffer(self.kernel).reshape(-1, self.columns) if self.kernel else np.ones((1, 1))
        z, y = (np.arange(size) - (size - 1) / 2 for size in weights.shape)
        return weights, y, z * self.aspect


def checked_kernel(kernel: Any) -> Array:
    """Return a point-spread function that sums to 1 and has a middle pixel, or say what is wrong with it."""
    try:
        weights = np.array(kernel, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.ndim != 2 or not weights.size or not np.isfinite(weights).all():
        raise InputError("`blur=` must be a width in mm, or a 2-D kernel of finite numbers, [row, column].")
    if max(weights.shape) > MAX_KERNEL:
        raise InputError(
            f"The blur's kernel has shape {weights.shape}; the limit is {MAX_KERNEL} pixels a side."
        )
    if weights.sum() <= 0 or weights.min() < -0.1 * weights.max():
        raise InputError("The blur's kernel must be the image of a point: bright on a background of zero.")
    weights /= weights.sum()
    for axis, size in enumerate(weights.shape):
        if size % 2 == 0:
            # Of the two pixels beside the middle, the one nearer to the light becomes it.
            before = int(weights.sum(axis=1 - axis) @ np.arange(size) < (size - 1) / 2)
            weights = np.pad(weights, [(before, 1 - before) if each == axis else (0, 0) for each in (0, 1)])
    return weights

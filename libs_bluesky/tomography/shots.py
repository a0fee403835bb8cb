"""The mean over repeated shots, with its error and their spread."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array


class Combined(NamedTuple):
    """The shots' mean, its standard error, their standard deviation, and how many had a value."""

    mean: Array
    sigma: Array
    spread: Array
    shots: Array


@dataclass(frozen=True)
class ShotMean:
    """Sums over shots: of their values, squared deviations and variances. Adding two pools their shots."""

    count: Any
    total: Any
    scatter: Any
    variance: Any

    @classmethod
    def of(cls, shots: ArrayLike, sigma: ArrayLike = 0.0) -> Self:
        """Sum along the first axis, leaving out NaN values."""
        values = np.asarray(shots, float)
        known = np.isfinite(values)
        count, total = known.sum(axis=0), values.sum(axis=0, where=known)
        scatter = np.square(values - total / np.maximum(count, 1)).sum(axis=0, where=known)
        return cls(count, total, scatter, np.where(known, np.square(sigma, dtype=float), 0).sum(axis=0))

    def __add__(self, other: "ShotMean") -> "ShotMean":
        count = self.count + other.count
        between = (
            np.nan_to_num(self.value - other.value) ** 2 * self.count * other.count / np.maximum(count, 1)
        )
        scatter = self.scatter + other.scatter + between
        return ShotMean(count, self.total + other.total, scatter, self.variance + other.variance)

    @property
    def value(self) -> Any:
        return self.total / np.where(self.count > 0, self.count, np.nan)

    @property
    def spread(self) -> Any:
        return np.sqrt(self.scatter / np.where(self.count > 1, self.count - 1, np.nan))

    @property
    def sigma(self) -> Any:
        """Only the scatter averages out. What the shots' own errors hold beyond it is taken to be common to all."""
        count = np.where(self.count > 0, self.count, np.nan)
        own, scatter = self.variance / count, np.nan_to_num(np.square(self.spread))
        return np.sqrt(scatter / count + np.where(count > 1, np.fmax(own - scatter, 0), own))


def combine_shots(emissivity: ArrayLike, sigma: ArrayLike) -> Combined:
    """Average repeated shots. NaN values are left out.

    The mean is unweighted: noise grows with brightness, so weights would favour the dim shots. Faint shots are
    each smoothed heavily, and their mean keeps that bias; `Reconstructor.stack` does better with their frames.

    Parameters
    ----------
    emissivity
        Or any other quantity, ``[shot, ...]``.
    sigma
        Each value's standard deviation, in the same shape and unit.

    Returns
    -------
    Combined
        Arrays of one shot's shape. ``sigma² = spread² / N + max(mean(sigma_i²) - spread², 0)``, which errs on
        the wide side. One shot has a spread of NaN.
    """
    values, errors = np.asarray(emissivity, dtype=float), np.asarray(sigma, dtype=float)
    if values.shape != errors.shape or values.ndim == 0 or len(values) == 0:
        raise InputError(
            f"Combining needs one or more shots with sigma of the same shape, not {values.shape} and {errors.shape}."
        )
    mean = ShotMean.of(values, errors)
    return Combined(mean.value, mean.sigma, mean.spread, mean.count)

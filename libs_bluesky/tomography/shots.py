"""Several shots at one delay, as a mean and a spread."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .arrays import Array


class Combined(NamedTuple):
    """The shots' mean, its standard error, their standard deviation, and how many had a value."""

    mean: Array
    sigma: Array
    spread: Array
    shots: Array


def combine_shots(emissivity: ArrayLike, sigma: ArrayLike) -> Combined:
    """Combine shots, which run along the first axis. NaN values are left out.

    The mean is unweighted: noise grows with brightness, so weights would favour the dim shots. Its error is
    the larger of what the shots' own errors and their spread imply. One shot has a spread of NaN.
    """
    values, errors = np.asarray(emissivity, dtype=float), np.asarray(sigma, dtype=float)
    if values.shape != errors.shape or values.ndim == 0 or len(values) == 0:
        raise InputError(
            f"Combining needs one or more shots with sigma of the same shape, not {values.shape} and {errors.shape}."
        )
    known = np.isfinite(values)
    shots = known.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = values.sum(axis=0, where=known) / shots
        spread = np.sqrt(((values - mean) ** 2).sum(axis=0, where=known) / np.maximum(shots - 1, 0))
        from_noise = np.sqrt((errors**2).sum(axis=0, where=known)) / shots
        return Combined(mean, np.fmax(from_noise, spread / np.sqrt(shots)), spread, shots)

"""An intensified CCD: photoelectrons in, 16-bit counts out."""

import numpy as np
from numpy.typing import NDArray

from ..schema import NoiseModel
from .plume import Array

BIAS = 600.0
FULL_SCALE = 65535
NOISE = NoiseModel(variance_per_count=4.0, read_noise=6.0, gain=50.0, gain_doubling=10.0)

_DARK_COUNTS = 0.05  # for each accumulation


def counts_per_photoelectron(gain: float) -> float:
    return 2 * 2 ** ((gain - 50) / 10)


def digitize(
    photoelectrons: Array, gain: float, accumulations: int, rng: np.random.Generator | None
) -> NDArray[np.uint16]:
    """Return the frame for these mean photoelectrons; without ``rng``, free of noise."""
    signal = photoelectrons
    level: Array | float = BIAS + _DARK_COUNTS * accumulations
    if rng is not None:
        # Each electron's gain in the microchannel plate is exponential, which doubles the variance.
        signal = rng.standard_gamma(rng.poisson(np.minimum(photoelectrons, 1e9)))
        level = rng.normal(level, NOISE.read_noise, signal.shape)
    counts = signal * counts_per_photoelectron(gain) + level
    return np.clip(np.rint(counts), 0, FULL_SCALE).astype(np.uint16)


def sensitivity(shape: tuple[int, int]) -> Array:
    """Return an uneven response with a mean of 1: a slope, and the ripple of a fibre bundle."""
    rows, columns = np.indices(shape)
    response = (1 + 0.3 * (columns / shape[1] - 0.5)) * (1 + 0.05 * np.sin(rows / 2) * np.sin(columns / 2))
    return response / response.mean()

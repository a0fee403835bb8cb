"""A spectrometer's relative sensitivity."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array

MAX_POINTS = 50_000


@dataclass(frozen=True)
class Response:
    """Counts for a unit of light against wavelength, on any scale. A spectrum is divided by it.

    Attributes
    ----------
    wavelengths, values
        The curve; wavelengths in nm. It is unknown beyond its ends and where it is not positive.
    per
        The unit of light: ``"photon"`` for a quantum efficiency, ``"energy"`` for a calibration against a
        lamp's radiance or irradiance.
    """

    wavelengths: tuple[float, ...]
    values: tuple[float, ...]
    per: Literal["photon", "energy"] = "photon"

    def __post_init__(self) -> None:
        wavelengths, values = np.asarray(self.wavelengths, float), np.asarray(self.values, float)
        if self.per not in ("photon", "energy"):
            raise InputError(f"A response is per 'photon' or per 'energy', not per {self.per!r}.")
        if wavelengths.ndim != 1 or wavelengths.shape != values.shape or not 2 <= len(values) <= MAX_POINTS:
            raise InputError(f"A response curve needs 2 to {MAX_POINTS:,} wavelengths, each with one value.")
        if not (np.isfinite(wavelengths).all() and np.isfinite(values).all() and wavelengths.min() > 0):
            raise InputError("A response curve needs positive wavelengths and finite values.")
        if values.max() <= 0:
            raise InputError("The response curve is nowhere above zero.")
        steps = np.diff(wavelengths)
        if not ((steps > 0).all() or (steps < 0).all()):
            turn = wavelengths[1 + np.argmax(steps * np.sign(np.median(steps)) <= 0)]
            raise InputError(f"The response curve's wavelengths repeat or turn back at {turn:g} nm.")
        order = 1 if steps[0] > 0 else -1
        object.__setattr__(self, "wavelengths", tuple(wavelengths[::order].tolist()))
        object.__setattr__(self, "values", tuple(values[::order].tolist()))

    def __call__(self, wavelengths: ArrayLike) -> Array:
        """Return the counts per photon at ``wavelengths``, nm, relative to the curve's highest; NaN where unknown."""
        x = np.asarray(wavelengths, float)
        # The curve is a straight line between its points in its own unit, however few they are.
        values = np.interp(x, *self._relative, left=np.nan, right=np.nan)
        return values / x if self.per == "energy" else values

    @cached_property
    def _relative(self) -> tuple[Array, Array]:
        wavelengths, values = np.array(self.wavelengths), np.array(self.values)
        highest = (values / wavelengths if self.per == "energy" else values).max()
        return wavelengths, np.where(values > 0, values / highest, np.nan)

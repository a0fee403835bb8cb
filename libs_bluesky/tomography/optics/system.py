"""All that lies between the plume and the pixels.

Lengths are in columns, and heights count from the first row. Only `Surface`, which the user gives, is in mm.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ...errors import InputError
from ...numerics.arrays import Array
from ...options.values import Fraction, Length, Model, Row, RowError, Width, check_attributes
from .apertures import Aperture
from .blur import FWHM_PER_SIGMA, Blur
from .rays import PARALLEL, Chords, Rays

# A part of the optics is ignored if it changes no detail of the image by more than about a thousandth.
NEGLIGIBLE_SPREAD = 0.02  # columns
NEGLIGIBLE_OPTICAL_DEPTH = 1e-3
# The optical depth of one column that lets no light through. Larger ones would only overflow.
_OPAQUE = 50.0


class Sample(NamedTuple):
    """A `Surface`, in columns."""

    height: float
    edge_distance: float
    reflectance: float


class StatedErrors(NamedTuple):
    """One standard deviation of the blur's own standard deviation, of the defocus, and of each number of `Sample`."""

    blur: float = 0.0
    defocus: float = 0.0
    sample: Sample = Sample(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Absorption:
    """The absorption coefficient per column, held as bytes so that it can be the key of a cached operator."""

    data: bytes
    radii: int

    @classmethod
    def of(cls, per_mm: Array | None, pixel_size: float) -> "Absorption | None":
        """Return None if even the ray through the axis is hardly absorbed."""
        if per_mm is None or 2 * per_mm.sum(axis=1).max() * pixel_size < NEGLIGIBLE_OPTICAL_DEPTH:
            return None
        return cls(np.minimum(per_mm * pixel_size, _OPAQUE).astype(np.float32).tobytes(), per_mm.shape[1])

    @property
    def values(self) -> Array:
        """[row, r]."""
        return np.frombuffer(self.data, np.float32).reshape(-1, self.radii)


@dataclass(frozen=True)
class Optics:
    """Aperture, point-spread function, focus, sample and absorption. Rows that stand alone lie at height 0.

    A ray of slope s, with s**2 = u**2 + v**2, is out of focus by ``defocus + a s**2 + b s**4 + c s**6``, where
    (a, b, c) is the lens's spherical ``aberration``. Equal optics share their operators, whatever their ``errors``.
    The repr leaves those out too, since it is the key of the operators on disk.
    """

    aperture: Aperture | None
    blur: Blur | None = None
    defocus: float = 0.0
    aberration: tuple[float, ...] = (0.0, 0.0, 0.0)
    sample: Sample | None = None
    absorption: Absorption | None = None
    errors: StatedErrors = field(default=StatedErrors(), compare=False, repr=False)

    def rays(self, per_strip: int = 8) -> Rays:
        """Return a quadrature over the aperture, with so many rays in each strip of `chords`."""
        return _rays(self.chords, (self.defocus, *self.aberration), per_strip)

    def perturbed(self) -> list["Optics"]:
        """Return these optics with each of their numbers in turn off by its stated error."""
        errors, found = self.errors, []
        if errors.blur > NEGLIGIBLE_SPREAD:
            blur = self.blur or Blur()
            sigma = math.sqrt(blur.sigma**2 + (blur.width + errors.blur) ** 2 - blur.width**2)
            found.append(replace(self, blur=replace(blur, sigma=sigma)))
        if errors.defocus * math.tan(self.chords.widest_angle) > NEGLIGIBLE_SPREAD:
            # Away from the focus, since a step across it could give the same blur again.
            found.append(replace(self, defocus=self.defocus + math.copysign(errors.defocus, self.defocus)))
        if self.sample is not None:
            steps = np.diag(errors.sample)[np.flatnonzero(errors.sample)]
            found += [replace(self, sample=Sample(*(step + self.sample).tolist())) for step in steps]
        return found

    def with_height_error(self, error: float) -> "Optics":
        """Return these optics with the error of the sample's height, which may depend on the frame."""
        # Downwards, so that the plume's foot stays above the perturbed surface.
        return replace(self, errors=self.errors._replace(sample=self.errors.sample._replace(height=-error)))

    def significant(self) -> "Optics":
        """Return these optics without a blur, or a defocus and aberration, that is too small to matter."""
        is_blurred = self.blur is not None and self.blur.reach > 3.5 * NEGLIGIBLE_SPREAD
        optics = self if self.rays().spread > NEGLIGIBLE_SPREAD else Optics(self.aperture, errors=self.errors)
        return replace(optics, blur=self.blur if is_blurred else None)

    def sample_matters(self, lowest: float, radius: float) -> bool:
        """Return whether the sample stops or mirrors a ray to a pixel above ``lowest``, in a plume of ``radius``."""
        if self.sample is None:
            return False
        rays = self.rays()
        # A falling ray is lowest at the sample's edge, and a rising one behind the plume.
        depth = np.where(rays.v < 0, self.sample.edge_distance, -radius)
        drop = min(0.0, float((depth * rays.v + rays.dz).min())) - (self.blur.reach if self.blur else 0.0)
        return lowest + drop < self.sample.height

    @property
    def imaging(self) -> "Optics":
        """The part that is the same at every height."""
        return replace(self, sample=None, absorption=None)

    @property
    def is_ideal(self) -> bool:
        """Whether there is only an aperture, as in Shabanov and Gornushkin's paper."""
        return self == Optics(self.aperture)

    @property
    def chords(self) -> Chords:
        return PARALLEL if self.aperture is None else self.aperture.chords

    @property
    def shift(self) -> float:
        """How far the image's axis lies to the right of the plume's."""
        return self.rays().shift + (self.blur.shift if self.blur else 0.0)

    @property
    def spread(self) -> float:
        """How far blur, defocus and aberration carry light."""
        return self.rays().spread + (self.blur.reach if self.blur else 0.0)

    @property
    def is_symmetric(self) -> bool:
        """Whether a point's image is even both ways, so that cosines stay cosines."""
        return self.rays().skew < NEGLIGIBLE_SPREAD and (self.blur is None or self.blur.is_upright)

    @cached_property
    def is_uniform(self) -> bool:
        """Whether it treats every height, and up and down, alike. Axial wavenumbers then stay apart."""
        return self.sample is None and self.absorption is None and self.is_symmetric


def refuse_wider_than(optics: Optics, columns: int) -> None:
    """Raise an ``InputError`` if a point's image is wider than a frame of so many ``columns``."""
    if optics.blur is not None and (width := optics.blur.width * FWHM_PER_SIGMA) > columns:
        raise InputError(
            f"`blur=` is {width:.0f} columns wide, and the frame only {columns}. Check its unit."
        )
    if (spread := optics.rays().spread) > columns:
        raise InputError(
            f"`defocus=` and `aberration=` move the steepest ray by {spread:.3g} columns, and the frame has "
            f"only {columns}. Check their unit, and that the aberration was measured for so wide an aperture."
        )


@lru_cache(maxsize=32)
def _rays(chords: Chords, focus: tuple[float, ...], per_strip: int) -> Rays:
    u, v, weight = chords.directions(per_strip)
    return Rays(u, v, weight / weight.sum(), chords.height.repeat(per_strip), polyval(u**2 + v**2, focus))


class _Checks(Model):
    row: Row | None
    edge_distance: Length
    reflectance: Fraction
    row_error: RowError
    edge_distance_error: Width
    reflectance_error: Fraction


@dataclass(frozen=True)
class Surface:
    """A flat sample under the plume. It hides the rays that would pass through it, and may reflect.

    The plume lies at rows above ``row``; flip the frame's rows if it does not.

    Parameters
    ----------
    row
        Where the surface meets the plume's axis, in rows of the frame. It may be fractional, or outside the
        frame. None: found in each frame.
    edge_distance
        From the plume's axis to the sample's edge that faces the lens, mm.
    reflectance
        The part of the light that the surface mirrors at grazing angles, 0 to 1.
    row_error, edge_distance_error, reflectance_error
        One standard deviation of each, in its unit. They enter `Result.sigma`.
    """

    row: float | None
    edge_distance: float
    reflectance: float = 0.0
    row_error: float = 0.0
    edge_distance_error: float = 0.0
    reflectance_error: float = 0.0

    def __post_init__(self) -> None:
        check_attributes(self, _Checks)

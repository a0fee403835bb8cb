"""The choices that a reconstruction depends on."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, lru_cache
from numbers import Real
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from ..options.settings import PlumeOptions, SolverOptions
from ..options.values import Length, Model, Position, Width, check, check_attributes
from .optics import Absorption, Optics, Sample, StatedErrors
from .optics.apertures import Aperture, rounded
from .optics.blur import FWHM_PER_SIGMA, Blur, checked_kernel
from .optics.system import Surface

# The rms slope of rays along the axis. Up to the first an aperture is a slit, whose rows are solved alike;
# from the second, solving row by row costs about half a percent of the peak.
SLIT_SLOPE = 0.02
TALL_SLOPE = 0.09
# In columns. The operators of thinner rows would fill the memory.
_THINNEST_ROW = 0.005
_NO_SURFACE = Surface(None, 1.0)

# A run makes its settings anew for each frame, and a `Blur` keeps what it has worked out.
_shared = lru_cache(maxsize=64)(lambda blur: blur)


class _Lengths(Model):
    pixel_size: Length
    row_size: Length | None
    blur_error: Width
    defocus: Position | None
    defocus_error: Width
    aberration: tuple[Position, Position, Position] | None
    height: Length | None


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `Reconstructor`, checked."""

    aperture: Aperture | None
    pixel_size: float
    _: KW_ONLY
    method: Literal["joint", "recurrence"] = "joint"
    center: float | None = None
    strength: float | None = None
    nonnegative: bool = False
    side: Literal["both", "left", "right"] = "both"
    tilt: float | None = 0.0
    smear: float | None = 0.0
    noise_correlation: float | None = None
    symmetry: Literal["axial", "spherical"] = "axial"
    rows: Literal["height", "wavelength"] = "height"
    row_size: float | None = None
    surface: Surface | None = None
    blur: float | ArrayLike | None = None
    blur_error: float = 0.0
    defocus: float = 0.0
    defocus_error: float = 0.0
    height: float | None = None
    aberration: tuple[float, float, float] | None = None

    def __post_init__(self) -> None:
        if self.aperture is not None and not isinstance(self.aperture, Aperture):
            raise InputError(
                f"The aperture must be Circular, Hyperbolic, Rectangular, Polygon or None, not {self.aperture!r}."
            )
        check_attributes(self, SolverOptions, PlumeOptions, _Lengths)
        if (self.aspect or 1) < _THINNEST_ROW:
            raise InputError(
                f"`row_size=` is under {_THINNEST_ROW:g} times `pixel_size=`. Check their units: both are in mm."
            )
        if self.surface is not None and not isinstance(self.surface, Surface):
            raise InputError(f"`surface=` must be a Surface or None, not {self.surface!r}.")
        if isinstance(self.blur, Real | str) or getattr(self.blur, "shape", None) == ():
            object.__setattr__(self, "blur", check(Width, self.blur, "blur"))
        elif self.blur is not None:
            object.__setattr__(self, "blur", checked_kernel(self.blur))
        if self.surface is not None and self.surface.edge_distance + (self.defocus or 0) <= 0:
            raise InputError("The plane in focus must lie behind the sample's edge: check `defocus=`.")
        self.refuse_unless_joint(
            *(
                name
                for name in ("surface", "blur", "defocus", "aberration", "blur_error", "defocus_error")
                if np.count_nonzero(getattr(self, name))
            )
        )
        if self.surface is not None and self.rows == "wavelength" and self.height is None:
            raise InputError(
                "A spectrometer sees one height. With a surface, give it: `height=`, in mm above it."
            )

    def refuse_unless_joint(self, *given: str) -> None:
        """Raise an ``InputError`` if parts of the optics were ``given`` that this solve cannot allow for."""
        names = " and ".join(f"`{name}=`" for name in given)
        if given and self.method == "recurrence":
            raise InputError(f'The recurrence cannot allow for {names}. Use `method="joint"`.')
        if given and self.symmetry == "spherical" and self.rows == "height":
            raise InputError(f'A sphere\'s rings cannot allow for {names}. Use `symmetry="axial"`.')

    @cached_property
    def optics(self) -> Optics:
        """The aperture, blur, defocus and aberration, in columns, with all stated errors. `table` adds the sample."""
        size, surface = self.pixel_size, self.surface or _NO_SURFACE
        if isinstance(self.blur, np.ndarray):
            blur = Blur.of_kernel(self.blur, self.aspect or 1.0)
        else:
            blur = Blur(cast(float, self.blur or 0) / FWHM_PER_SIGMA / size)
        errors = StatedErrors(
            self.blur_error / FWHM_PER_SIGMA / size,
            self.defocus_error / size,
            Sample(0.0, surface.edge_distance_error / size, surface.reflectance_error),
        )
        aperture = self.aperture and rounded(self.aperture)
        defocus, *aberration = (each / size for each in (self.defocus or 0, *(self.aberration or (0, 0, 0))))
        return Optics(aperture, _shared(blur), defocus, tuple(aberration), errors=errors).significant()

    @property
    def imaging(self) -> Optics:
        """Another name of `optics`."""
        return self.optics

    def table(self, rows: int, surface_row: float, absorption: Array | None) -> Optics | None:
        """Return `optics` with the sample and absorption of a frame of so many ``rows``.

        None: they are ideal, and no error of theirs was stated.
        """
        sample = None
        if self.surface is not None and not math.isnan(surface_row):
            sample = self._sample(self.surface, rows, surface_row)
        optics = replace(self.optics, sample=sample, absorption=Absorption.of(absorption, self.pixel_size))
        return None if optics.is_ideal and not optics.perturbed() else optics

    def _sample(self, surface: Surface, rows: int, surface_row: float) -> Sample:
        height = surface_row * (self.aspect or 1)
        if self.joins(rows):
            if surface_row > rows - 4:
                raise InputError(
                    f"The surface, at row {surface_row:g}, leaves none of the frame's {rows} rows for the plume. "
                    "The plume must lie at higher rows than `surface=`; flip the frame's rows if it does not."
                )
        elif self.height is not None:
            height = -self.height / self.pixel_size
        elif rows > 1 or not height < 0:
            raise InputError(
                "A profile or a strip of under four rows sees one height. "
                "With a surface, give it: `height=`, in mm above it."
            )
        return Sample(height, surface.edge_distance / self.pixel_size, surface.reflectance)

    def nearby_tables(self, table: Optics, row_error: float) -> list[Optics]:
        """Return `Optics.perturbed` of a `table` whose surface's row is known to ``row_error``."""
        stated = replace(table, errors=self.optics.errors)
        return stated.with_height_error(row_error * (self.aspect or 1)).perturbed()

    @property
    def aspect(self) -> float | None:
        """A row's height over a column's width; None where rows are wavelengths."""
        return (
            None if self.rows == "wavelength" else float((self.row_size or self.pixel_size) / self.pixel_size)
        )

    @property
    def blur_width(self) -> float:
        """The standard deviation of the described blur, in columns."""
        return 0.0 if self.optics.blur is None else self.optics.blur.width

    @property
    def axial_slope(self) -> float:
        return 0.0 if self.aperture is None else self.optics.chords.axial_slope

    @property
    def throughput(self) -> float:
        return 1.0 if self.aperture is None else self.aperture.throughput

    def joins(self, rows: int) -> bool:
        """Return whether so many rows are solved together, as the heights of one plume."""
        return self.method == "joint" and self.rows == "height" and rows >= 4

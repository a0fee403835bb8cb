"""What error to expect from a set-up: a model plume is ray-traced, given a camera's noise, and reconstructed."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..tomography import Aperture, Reconstructor, Surface
from .plume import EDGE, Array, Plume, filtered_emission
from .tracer import Traced, trace

_DELAY = 970.0  # ns, at which the plume's radius is its size
# Which way each of the five numbers is off, in each of four trials.
_SIGNS = ((1, 1, 1, 1, 1), (1, -1, -1, -1, 1), (-1, 1, -1, 1, -1), (-1, -1, 1, -1, -1))


@dataclass(frozen=True, kw_only=True)
class Rehearsal:
    """The simulator's hollow plume, seen through the optics of a real set-up.

    Attributes
    ----------
    radius, pixel_size
        Of the plume, and of a square pixel at it, mm.
    brightness
        The frame's peak in counts per sr, through a narrow aperture and with no sample or blur.
    surface, blur, blur_error, defocus, defocus_error, aberration
        As for `Reconstructor`. Of the surface's row only the error matters.
    variance_per_count, read_noise
        Of the shot noise before the blur, and in counts.
    full_scale
        In counts. A brighter frame is taken at a lower gain, which keeps its shot noise.
    """

    radius: float
    pixel_size: float
    brightness: float
    surface: Surface | None = None
    blur: Any = None
    blur_error: float = 0.0
    defocus: float = 0.0
    defocus_error: float = 0.0
    aberration: tuple[float, float, float] | None = None
    variance_per_count: float = 4.0
    read_noise: float = 6.0
    full_scale: float = math.inf

    @property
    def table(self) -> dict[str, Any]:
        """The surface, blur, defocus and aberration, as keywords of `Reconstructor` and `trace`."""
        surface = self.surface
        if surface is not None:
            surface = Surface(self._ground, surface.edge_distance, surface.reflectance)
        return {"surface": surface, "blur": self.blur, "defocus": self.defocus, "aberration": self.aberration}

    def spread(self, aperture: Aperture) -> float:
        """Return how far, mm, defocus and aberration move a ray at most."""
        lens = Reconstructor(aperture, 1.0, defocus=self.defocus, aberration=self.aberration)
        return lens.optics.rays().spread

    def emissivity(self, r: Array, z: Array) -> Array:
        """Return the plume's shape at ``r`` and ``z`` (mm), with no unit."""
        return filtered_emission(self._plume, self._plume.scaled_radius(r, z, _DELAY), _DELAY)

    def traced(self, aperture: Aperture, **changes: Any) -> Traced:
        """Return the frame through ``aperture``. ``changes`` are keywords of `trace`, for what is really there."""
        depth, step = np.linspace(-EDGE, EDGE, 101, retstep=True)
        across = np.hypot(depth, np.linspace(0, 1, 21)[:, None]) * self.radius
        height = self._plume.height(_DELAY)
        scale = self.brightness / (
            self.emissivity(across, np.array(height)).sum(axis=1).max() * step * self.radius
        )
        half = math.ceil((1.6 * self.radius + self.spread(aperture)) / self.pixel_size) + 4
        return trace(
            lambda r, z: scale * self.emissivity(r, z),
            aperture,
            (math.ceil(self._ground + 1.5 * half), 2 * half + 1),
            self.pixel_size,
            radius=EDGE * self.radius,
            steps=28,
            **self.table | changes,
        )

    def error_of(
        self, traced: Traced, aperture: Aperture, seed: int = 0, absorption: Array | None = None
    ) -> float:
        """Return `Traced.error` for one noisy frame, in the rows above both the real surface and the stated one."""
        excess = max(1.0, traced.frame.max() / self.full_scale)
        frame = traced.noisy(seed, self.variance_per_count, self.read_noise * excess)
        found = Reconstructor(aperture, self.pixel_size, **self.table)(
            frame, absorption=absorption
        ).emissivity
        first = math.ceil(self._ground) * (self.surface is not None)
        return replace(traced, emissivity=traced.emissivity[first:]).error(found[first:])

    def error(self, aperture: Aperture) -> float:
        """Return the rms error over the peak, with each number of the optics off by its stated error."""
        trials = (self.traced(aperture, **self._missed(*signs)) for signs in _SIGNS)
        return math.hypot(*(self.error_of(each, aperture, seed) for seed, each in enumerate(trials))) / 2

    def by_eye(self) -> Self:
        """Return this set-up with the errors of numbers that were only estimated."""
        surface = self.surface and replace(
            self.surface,
            row_error=0.025 / self.pixel_size,
            edge_distance_error=0.1 * self.surface.edge_distance,
            reflectance_error=0.1,
        )
        blur_error = 0.2 * self.blur if isinstance(self.blur, float) else 0.0
        return replace(self, surface=surface, blur_error=blur_error, defocus_error=0.1)

    @property
    def _ground(self) -> float:
        return math.ceil(self.radius / self.pixel_size) + 0.3

    @property
    def _plume(self) -> Plume:
        return Plume.on_sample(self._ground * self.pixel_size, self.radius)

    def _missed(self, row: int, edge: int, reflectance: int, blur: int, defocus: int) -> dict[str, Any]:
        table, errors = self.table, self.surface
        if errors is not None:
            table["surface"] = replace(
                table["surface"],
                row=table["surface"].row + row * errors.row_error,
                edge_distance=errors.edge_distance
                * math.exp(edge * errors.edge_distance_error / errors.edge_distance),
                reflectance=float(np.clip(errors.reflectance + reflectance * errors.reflectance_error, 0, 1)),
            )
        if isinstance(self.blur, float):
            table["blur"] = abs(self.blur + blur * self.blur_error)
        return table | {"defocus": self.defocus + defocus * self.defocus_error}

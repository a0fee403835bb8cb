"""Renders the frames of a camera that looks at the plume, and keeps the truth behind each. Needs no ophyd."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..schema import CameraSetup, Orientation
from . import emission, rays, sensor
from .plume import Array, Plume, gate_quadrature

_PITCH = 0.026
_FIELD = 128 * 0.052  # mm across the plume, whatever the number of pixels
_SHOTS_KEPT = 10_000


@dataclass(frozen=True, kw_only=True)
class Exposure:
    """The rig's state during one frame. Pairs are (rows, columns) as the camera gives them.

    Attributes
    ----------
    aperture
        Its parameters, as ``Aperture.to_dict`` names them.
    start, shape
        The region's first unbinned pixel, and its size in binned ones. None: to the sensor's edge.
    wavelengths
        Of each of the sensor's unbinned columns, for a spectrometer.
    lit
        False while the intensifier is off.
    """

    delay: float
    width: float
    aperture: Mapping[str, Any]
    gain: float = 50.0
    accumulations: int = 1
    binning: tuple[int, int] = (1, 1)
    start: tuple[int, int] = (0, 0)
    shape: tuple[int, int] | None = None
    wavelengths: Array | None = None
    instrument_width: float = 0.22
    lit: bool = True


@dataclass(frozen=True)
class Shot:
    """The truth behind one frame, with that shot's jitter.

    Attributes
    ----------
    rows
        Height (mm) or wavelength (nm) of each unbinned row of the oriented frame.
    y
        Distance of each unbinned column from the plume's axis, mm.
    binning
        Of the oriented frame.
    """

    exposure: Exposure
    plume: Plume
    brightness: float
    spectral: bool
    rows: Array
    y: Array
    binning: tuple[int, int]

    @property
    def center(self) -> float:
        """The column of the plume's axis in the oriented frame."""
        return float((0.5 - self.y[0] / (self.y[1] - self.y[0])) / self.binning[1] - 0.5)

    def emissivity(self, r: ArrayLike) -> Array:
        """Return ``[row, r]`` in counts per mm per sr per ns of open gate, averaged over the gate."""
        r = np.atleast_1d(np.asarray(r, dtype=float))
        total = np.zeros((len(self.rows), len(r)))
        for t, weight in gate_quadrature(self.exposure.delay, self.exposure.width):
            height = 0.0 if self.spectral else self.rows[:, None]
            total += weight * self._emission(self.plume.scaled_radius(r, height, t), t)
        counts = sensor.counts_per_photoelectron(self.exposure.gain) * self.binning[1]
        return _binned(total, (self.binning[0], 1)) * counts / self.exposure.width

    def temperature(self, r: ArrayLike, height: float = 0.0) -> Array:
        """Return the temperature in the middle of the gate, K."""
        return self.plume.temperature(*self._at_mid_gate(r, height))

    def electron_density(self, r: ArrayLike, height: float = 0.0) -> Array:
        """Return the electron density in the middle of the gate, cm^-3."""
        return self.plume.electron_density(*self._at_mid_gate(r, height))

    def photoelectrons(self) -> Array:
        """Return the mean for each unbinned pixel of the oriented frame."""
        bundle, y = rays.ray_bundle(self.exposure.aperture), _padded(self.y)
        light = np.zeros((len(self.rows), len(y)))
        for t, weight in gate_quadrature(self.exposure.delay, self.exposure.width):
            table = weight * self._emission(rays.NODES, t)
            if self.spectral:
                light += rays.spectrum(self.plume, t, table, bundle, y)
            else:
                light += _pixel_mean(rays.image(self.plume, t, table, bundle, y, _padded(self.rows)))
        return np.maximum(_pixel_mean(light.T).T, 0) * self.exposure.accumulations

    def _emission(self, rho: Array, t: float) -> Array:
        if self.spectral:
            width = self.exposure.instrument_width
            return self.brightness * emission.spectral(self.plume, rho, t, self.rows, width)
        return self.brightness * emission.filtered(self.plume, rho, t)

    def _at_mid_gate(self, r: ArrayLike, height: float) -> tuple[Array, float]:
        t = max(self.exposure.delay + self.exposure.width / 2, 0)
        return self.plume.scaled_radius(np.asarray(r, dtype=float), height, t), t


class Scene:
    """The plume, the lens and the sensor.

    Parameters
    ----------
    shape
        Of the sensor, as the camera gives it.
    jitter
        Whether the plume's brightness, size and place vary from shot to shot.
    noise
        Whether frames have shot noise and read noise.
    flat
        Whether the sensor's response is uneven. ``sensitivity`` then holds it.

    Attributes
    ----------
    shots
        The truth behind the latest lit frames, oldest first.
    """

    def __init__(
        self,
        plume: Plume,
        shape: tuple[int, int],
        *,
        spectral: bool,
        seed: int | None = None,
        jitter: bool = True,
        noise: bool = True,
        flat: bool = False,
    ) -> None:
        self.plume, self.sensor, self.spectral = plume, shape, spectral
        self.jitter, self.noise = jitter, noise
        self.sensitivity = sensor.sensitivity(shape) if flat else None
        self.shots: deque[Shot] = deque(maxlen=_SHOTS_KEPT)
        self._jitter_rng, self._noise_rng = np.random.default_rng(seed).spawn(2)
        self.setup = CameraSetup(
            pixel_pitch=_PITCH,
            magnification=round(_PITCH * shape[0 if spectral else 1] / _FIELD, 12),
            orientation=Orientation(transpose=spectral),
            rows="wavelength" if spectral else "height",
            symmetry="spherical" if spectral else "axial",
            noise=sensor.NOISE,
            full_scale=sensor.FULL_SCALE,
            bias=sensor.BIAS,
        )

    @classmethod
    def imaging(cls, *, pixels: int = 128, **options: Any) -> Self:
        """Return an axial, rising plume seen through a filter."""
        return cls(Plume(elongation=1.15, rise=0.4), (pixels, pixels), spectral=False, **options)

    @classmethod
    def spectroscopic(cls, *, pixels: int = 128, **options: Any) -> Self:
        """Return a plume on a spectrometer's slit, dispersed along the camera's columns.

        It is a sphere: a slit sees one height, so a tall aperture would mix an axial plume's beyond recovery.
        """
        return cls(Plume(), (pixels, 384), spectral=True, **options)

    def expose(self, exposure: Exposure) -> NDArray[np.uint16]:
        """Return one frame, as the camera gives it."""
        region = self._region(exposure)
        electrons = np.zeros(self.sensor)[region]
        if exposure.lit and exposure.width > 0:
            shot = self._fire(exposure, region)
            electrons = self.setup.orientation.apply(shot.photoelectrons())
            if self.sensitivity is not None:
                electrons = electrons * self.sensitivity[region]
            self.shots.append(shot)
        rng = self._noise_rng if self.noise else None
        return sensor.digitize(
            _binned(electrons, exposure.binning), exposure.gain, exposure.accumulations, rng
        )

    def _region(self, exposure: Exposure) -> tuple[slice, ...]:
        region = []
        for axis, (size, start, binning) in enumerate(
            zip(self.sensor, exposure.start, exposure.binning, strict=True)
        ):
            count = exposure.shape[axis] if exposure.shape else (size - start) // max(binning, 1)
            if start < 0 or binning < 1 or count < 2 or start + count * binning > size:
                raise InputError(f"That binning and region do not fit a sensor of {self.sensor} pixels.")
            region.append(slice(start, start + count * binning))
        return tuple(region)

    def _fire(self, exposure: Exposure, region: tuple[slice, ...]) -> Shot:
        # One plume stands for all the accumulated shots, with the scatter of their mean.
        brightness, size, shift = self._jitter_rng.normal(0, (0.03, 0.01, 0.015)) * (
            self.jitter / np.sqrt(exposure.accumulations)
        )
        pixel = _PITCH / self.setup.magnification
        rows, columns = ((np.arange(n) - (n - 1) / 2) * pixel for n in self.sensor)
        rows, columns, binning = rows[region[0]], columns[region[1]], exposure.binning
        if self.spectral:
            if exposure.wavelengths is None or len(exposure.wavelengths) != self.sensor[1]:
                raise InputError(f"A spectrometer frame needs {self.sensor[1]} wavelengths.")
            rows, columns, binning = np.array(exposure.wavelengths[region[1]], float), rows, binning[::-1]
        plume = replace(self.plume, size=self.plume.size * (1 + size))
        return Shot(exposure, plume, 1 + brightness, self.spectral, rows, columns - shift, binning)


def _padded(points: Array) -> Array:
    return np.pad(points, 1, mode="reflect", reflect_type="odd")


def _pixel_mean(samples: Array) -> Array:
    """Turn padded samples at the centres of the rows into means over them, to fourth order."""
    return (samples[:-2] + 22 * samples[1:-1] + samples[2:]) / 24


def _binned(values: Array, binning: tuple[int, int]) -> Array:
    rows, columns = values.shape
    return values.reshape(rows // binning[0], binning[0], columns // binning[1], binning[1]).sum(axis=(1, 3))

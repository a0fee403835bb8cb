"""Renders the frames of a camera that looks at the plume, and keeps the truth behind each. Needs no ophyd."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..options.values import Fraction, Positive, Width, check
from ..schema import CameraSetup, Orientation, RecordedOptics
from . import lamps, rays, sensor, tracer
from .plume import EDGE, Array, Plume, filtered_emission, gate_quadrature

_PITCH = 0.026
_FIELD = 128 * 0.052  # mm across the plume, whatever the number of pixels
_SHOTS_KEPT = 10_000
_GROUND = -1.675  # mm above the optical axis
CENTER_HEIGHT = 1.0  # mm from the sample to the centre of the plume that a spectrometer sees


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
    brightness
        A factor on the plume's emission, from the pulse's energy and the crater. 0: the laser is shuttered.
    slit_height
        Of a spectrometer's slit above the sample, mm.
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
    brightness: float = 1.0
    slit_height: float = CENTER_HEIGHT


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
    table
        The sample, blur and defocus that the plume is seen through, if any.
    band
        The ends of the filter's pass band in nm, if it is not the built-in filter.
    """

    exposure: Exposure
    plume: Plume
    brightness: float
    spectral: bool
    rows: Array
    y: Array
    binning: tuple[int, int]
    table: RecordedOptics | None = None
    band: tuple[float, float] | None = None

    @property
    def slit(self) -> float:
        """The slit's height above the optical axis, mm."""
        return self.exposure.slit_height - CENTER_HEIGHT

    @property
    def center(self) -> float:
        """The column of the plume's axis in the oriented frame."""
        return float((0.5 - self.y[0] / (self.y[1] - self.y[0])) / self.binning[1] - 0.5)

    def emissivity(self, r: ArrayLike) -> Array:
        """Return ``[row, r]`` in counts per mm per sr per ns of open gate, averaged over the gate."""
        r = np.atleast_1d(np.asarray(r, dtype=float))
        total = self._over_gate(r, self.slit if self.spectral else self.rows[:, None])
        if self.plume.ground is not None:
            total = total * (self.rows[:, None] > self.plume.ground)
        counts = sensor.counts_per_photoelectron(self.exposure.gain) * self.binning[1]
        return _binned(total, (self.binning[0], 1)) * counts / self.exposure.width

    def temperature(self, r: ArrayLike, height: float = 0.0) -> Array:
        """Return the temperature in the middle of the gate, K. ``height`` counts from the slit, if there is one."""
        return self.plume.temperature(*self._at_mid_gate(r, height))

    def electron_density(self, r: ArrayLike, height: float = 0.0) -> Array:
        """Return the electron density in the middle of the gate, cm^-3."""
        return self.plume.electron_density(*self._at_mid_gate(r, height))

    def densities(self, symbol: str, r: ArrayLike) -> tuple[Array, Array]:
        """Return the densities of an element's atoms and ions in a plume of brass, cm^-3."""
        brass: Any = self.plume
        atoms, ions = brass.densities(symbol, *self._at_mid_gate(r, 0.0))
        return self.brightness * atoms, self.brightness * ions

    def photoelectrons(self, margin: int = 0) -> Array:
        """Return the mean for each unbinned pixel of the oriented frame; on a table, ``margin`` more all round."""
        if self.table is not None:
            return self._on_table(self.table, margin) * self.exposure.accumulations
        bundle, y = rays.ray_bundle(self.exposure.aperture), _padded(self.y)
        light = np.zeros((len(self.rows), len(y)))
        for t, weight in gate_quadrature(self.exposure.delay, self.exposure.width):
            table = weight * self._emission(rays.NODES, t)
            if self.spectral:
                light += rays.spectrum(self.plume, t, table, bundle, y, self.slit)
            else:
                light += _pixel_mean(rays.image(self.plume, t, table, bundle, y, _padded(self.rows)))
        return np.maximum(_pixel_mean(light.T).T, 0) * self.exposure.accumulations

    def _on_table(self, table: RecordedOptics, margin: int) -> Array:
        assert self.plume.ground is not None
        assert table.edge_distance is not None
        y, z = (_edges(centers, margin) for centers in (self.y, self.rows))
        light = tracer.pixel_means(
            self._over_gate,
            self.exposure.aperture,
            y,
            z,
            radius=EDGE * self.plume.radius(max(self.exposure.delay + self.exposure.width, 0)),
            sample=tracer.Sample(self.plume.ground, table.edge_distance, table.reflectance),
            defocus=table.defocus or 0.0,
            aberration=table.aberration,
            steps=28,
        )
        return np.maximum(light, 0)

    def _over_gate(self, r: Array, height: Array | float) -> Array:
        total = np.zeros((len(self.rows), len(r)) if self.spectral else np.broadcast(r, height).shape)
        for t, weight in gate_quadrature(self.exposure.delay, self.exposure.width):
            total += weight * self._emission(self.plume.scaled_radius(r, height, t), t)
        return total

    def _emission(self, rho: Array, t: float) -> Array:
        if self.spectral:
            width = self.exposure.instrument_width
            return self.brightness * self.plume.spectrum(rho, t, self.rows, width)
        return self.brightness * filtered_emission(self.plume, rho, t, self.band)

    def _at_mid_gate(self, r: ArrayLike, height: float) -> tuple[Array, float]:
        t = max(self.exposure.delay + self.exposure.width / 2, 0)
        return self.plume.scaled_radius(np.asarray(r, dtype=float), height + self.slit, t), t


class Scene:
    """The plume, the lens and the sensor.

    Parameters
    ----------
    shape
        Of the sensor, as the camera gives it.
    jitter
        Whether the plume's brightness, size and place vary from shot to shot.
    brightness
        A factor on the plume's light. A small one starves the frames.
    wander, flicker
        With ``jitter``, one standard deviation of the axis's place in mm, and of the brightness as a share.
    noise
        Whether frames have shot noise and read noise.
    flat
        Whether the sensor's response is uneven. ``sensitivity`` then holds it.
    table
        The sample under ``plume.ground``, the blur's width and the defocus. The set-up describes them.

    Attributes
    ----------
    shots
        The truth behind the latest lit frames, oldest first.
    target
        What stands at the plume's place: the ``"plume"``, or one of the sources of `lamps`.
    lamp
        The elements of the ``"arc"``.
    band
        Returns the ends of the filter's pass band in nm, for an image. None: only Cu I 521.8 nm passes.
    open_half
        ``"left"`` or ``"right"`` while a card covers the aperture's other half.
    """

    def __init__(
        self,
        plume: Plume,
        shape: tuple[int, int],
        *,
        spectral: bool,
        seed: int | None = None,
        jitter: bool = True,
        brightness: float = 1.0,
        wander: float = 0.015,
        flicker: float = 0.03,
        noise: bool = True,
        flat: bool = False,
        table: RecordedOptics | None = None,
    ) -> None:
        self.plume, self.sensor, self.spectral = plume, shape, spectral
        self.jitter, self.noise, self.table = jitter, noise, table
        self.brightness = check(Positive, brightness, "brightness")
        self.wander, self.flicker = check(Width, wander, "wander"), check(Fraction, flicker, "flicker")
        self.target: lamps.Target = "plume"
        self.lamp = "Hg,Ar"
        self.band: Callable[[], tuple[float, float] | None] = lambda: None
        self.open_half: Literal["left", "right"] | None = None
        self.sensitivity = sensor.sensitivity(shape) if flat else None
        self.shots: deque[Shot] = deque(maxlen=_SHOTS_KEPT)
        self._jitter_rng, self._noise_rng = np.random.default_rng(seed).spawn(2)
        self.setup = CameraSetup(
            pixel_pitch=_PITCH,
            magnification=round(_PITCH * shape[0 if spectral else 1] / _FIELD, 12),
            orientation=Orientation(transpose=spectral),
            rows="wavelength" if spectral else "height",
            symmetry="spherical" if spectral else "axial",
            # A blur smooths the shot noise by an amount that depends on the binning, so frames must tell it.
            noise=None if table else sensor.NOISE,
            table=table or RecordedOptics(),
            full_scale=sensor.FULL_SCALE,
            bias=sensor.BIAS,
        )

    @classmethod
    def imaging(cls, *, pixels: int = 128, **options: Any) -> Self:
        """Return an axial, rising plume seen through a filter."""
        return cls(Plume(elongation=1.15, rise=0.4), (pixels, pixels), spectral=False, **options)

    @classmethod
    def on_table(cls, *, pixels: int = 128, aberration: Any = None, **options: Any) -> Self:
        """Return that plume on a sample, out of focus, and through an intensifier's blur."""
        row = round(_GROUND / _FIELD * pixels + (pixels - 1) / 2, 6)
        table = RecordedOptics(
            surface=row, edge_distance=8.0, reflectance=0.2, blur=0.12, defocus=0.25, aberration=aberration
        )
        return cls(Plume.on_sample(_GROUND), (pixels, pixels), spectral=False, table=table, **options)

    @classmethod
    def spectroscopic(cls, *, pixels: int = 128, **options: Any) -> Self:
        """Return a plume on a spectrometer's slit, dispersed along the camera's columns.

        It is a sphere: a slit sees one height, so a tall aperture would mix an axial plume's beyond recovery.
        """
        return cls(Plume(), (pixels, 384), spectral=True, **options)

    def expose(self, exposure: Exposure) -> NDArray[np.uint16]:
        """Return one frame, as the camera gives it."""
        region = self._region(exposure)
        blur = self.table.blur if self.table else None
        kernel = sensor.blur_kernel(blur, (_PITCH / self.setup.magnification,) * 2)  # type: ignore[arg-type]
        margin = len(kernel) // 2
        electrons = np.pad(np.zeros(self.sensor)[region], margin)
        is_open = exposure.lit and exposure.width > 0
        if is_open and self.target != "plume":
            rate = self.setup.orientation.apply(self._target_light(exposure, region, margin))
            electrons = rate * exposure.width * exposure.accumulations
        elif is_open and exposure.brightness > 0:
            shot = self._fire(exposure, region)
            electrons = self.setup.orientation.apply(shot.photoelectrons(margin))
            self.shots.append(shot)
        response = 1.0 if self.sensitivity is None else self.sensitivity[region]
        rng = self._noise_rng if self.noise else None
        if margin:
            blurred = sensor.blurred(sensor.amplified(electrons, rng), kernel)
            signal = _binned(blurred * response, exposure.binning)
        else:
            signal = sensor.amplified(_binned(electrons * response, exposure.binning), rng)
        return sensor.digitize(signal, exposure.gain, exposure.accumulations, rng)

    def _target_light(self, exposure: Exposure, region: tuple[slice, ...], margin: int) -> Array:
        """Return the photoelectrons per ns from a lamp, in the oriented frame."""
        rows, columns = [
            np.arange(part.start - margin, part.stop + margin) - size // 2
            for part, size in zip(region, self.sensor, strict=True)
        ][:: -1 if self.spectral else 1]
        if self.target == "lens":
            focus = self.setup.table.defocus or 0.0, *(self.setup.table.aberration or ())
            return lamps.edge_through_lens(
                rows, columns, exposure.aperture, focus, _PITCH / self.setup.magnification
            )
        if self.target not in ("arc", "standard"):
            return lamps.back_lit(self.target, rows, columns, _PITCH / self.setup.magnification)
        wavelengths = self._wavelengths(exposure, region)[:, None] if self.spectral else None
        if self.target == "standard":
            light = lamps.standard_lamp(wavelengths, rays.ray_bundle(exposure.aperture)[:, 2].sum())
        elif wavelengths is None:
            raise InputError("A line lamp needs a spectrometer. Rehearse with sim-spectrometer.")
        else:
            light = lamps.arc_lamp(self.lamp, wavelengths, exposure.instrument_width)
        return np.broadcast_to(light, (len(rows), len(columns)))

    def _wavelengths(self, exposure: Exposure, region: tuple[slice, ...]) -> Array:
        if exposure.wavelengths is None or len(exposure.wavelengths) != self.sensor[1]:
            raise InputError(f"A spectrometer frame needs {self.sensor[1]} wavelengths.")
        return np.array(exposure.wavelengths[region[1]], float)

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
        brightness, size, shift = self._jitter_rng.normal(0, (self.flicker, 0.01, self.wander)) * (
            self.jitter / np.sqrt(exposure.accumulations)
        )
        pixel = _PITCH / self.setup.magnification
        rows, columns = ((np.arange(n) - (n - 1) / 2) * pixel for n in self.sensor)
        rows, columns, binning = rows[region[0]], columns[region[1]], exposure.binning
        if self.spectral:
            rows, columns, binning = self._wavelengths(exposure, region), rows, binning[::-1]
        plume = replace(self.plume, size=self.plume.size * (1 + size))
        if self.open_half:
            exposure = replace(exposure, aperture={**exposure.aperture, "open_half": self.open_half})
        brightness = max(1 + brightness, 0) * exposure.brightness * self.brightness
        return Shot(
            exposure,
            plume,
            brightness,
            self.spectral,
            rows,
            columns - shift,
            binning,
            self.table,
            self.band(),
        )


def _edges(centers: Array, margin: int) -> Array:
    """Return the edges of these evenly spaced pixels, and of ``margin`` more at each end."""
    return centers[0] + (np.arange(-margin, len(centers) + margin + 1) - 0.5) * (centers[1] - centers[0])


def _padded(points: Array) -> Array:
    return np.pad(points, 1, mode="reflect", reflect_type="odd")


def _pixel_mean(samples: Array) -> Array:
    """Turn padded samples at the centres of the rows into means over them, to fourth order."""
    return (samples[:-2] + 22 * samples[1:-1] + samples[2:]) / 24


def _binned(values: Array, binning: tuple[int, int]) -> Array:
    rows, columns = values.shape
    return values.reshape(rows // binning[0], binning[0], columns // binning[1], binning[1]).sum(axis=(1, 3))

"""A plume in local equilibrium: its lines' emission and absorption, and the light that reaches each pixel.

A line's emission is in proportion to ``atoms * gA * exp(-E / kT)`` and has a Lorentzian profile. By Kirchhoff's law
the absorption is the emission over Planck's function.

The plume is concentric shells, each of them uniform. A path of length s through a shell with emission e and
absorption k adds ``e s (1 - exp(-k s)) / (k s)`` to a ray, and dims all light from behind it by ``exp(-k s)``.
This solves the equation of radiative transfer exactly, without scattering.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

from ...errors import InputError
from ...numerics.arrays import Array, even_splines
from ...tomography.optics import Optics
from ..lines import BOLTZMANN, EV_NM, Line
from .ratios import planck

# The image is sampled at so many points, and the rays are sorted into so many cells of their distance from the axis.
_SAMPLES, _CELLS = 256, 2048
# Rays that pass this far into a shell leave no error of first order in a smooth profile: 1 less the zero of
# Hurwitz's zeta function at -1/2.
_TANGENT = 0.656


class Shells(NamedTuple):
    """Each shell's middle radius, each ray's distance from the axis, and the rays' paths.

    ``paths`` is [ray, shell], on one side of the axis, and ``thickness`` that of the ray through the axis.
    """

    radii: Array
    impacts: Array
    paths: Array
    thickness: float

    @classmethod
    def of_plume(cls, count: int) -> "Shells":
        """Return the shells of a plume of radius 1."""
        edges = np.linspace(0, 1, count + 1)
        impacts = edges[:-1] + _TANGENT / count
        paths = np.diff(np.sqrt(np.maximum(edges**2 - impacts[:, None] ** 2, 0)))
        return cls(edges[:-1] + 0.5 / count, impacts, paths.astype(np.float32), 1 / count)


SLAB = Shells(np.zeros(1), np.zeros(1), np.full((1, 1), 0.5), 0.5)
"""A uniform slab of thickness 1."""


def radiance(emission: Array, absorption: Array, paths: Array) -> tuple[Array, Array, Array]:
    """Return the light along each ray, [wavelength, ray], from coefficients [wavelength, shell], innermost first.

    With it come its derivatives by the emission and by the absorption, [wavelength, ray, shell].
    """
    emission, depth = emission[:, None].astype(paths.dtype), absorption[:, None].astype(paths.dtype) * paths
    inside = np.cumsum(depth, axis=2)
    half = inside[..., -1:]
    near, far = np.exp(inside - half), np.exp(depth - inside - half)
    slight = depth < 0.02
    safe = np.where(slight, 1, depth)
    passed = np.exp(-safe)
    escape = np.where(slight, 1 - depth / 2 + depth * depth / 6, (1 - passed) / safe)
    escape_slope = np.where(slight, depth / 3 - 0.5, (passed - escape) / safe)

    emitted, both = emission * paths, near + far
    near *= emitted * escape
    far *= emitted * escape
    from_near, from_far = np.cumsum(near, axis=2), np.cumsum(far, axis=2)
    all_far = from_far[..., -1:]
    # A shell dims the near half's deeper shells, all of the far half, and that half's outer shells once more.
    by_depth = emitted * escape_slope * both - (from_near - near) - (2 * all_far - from_far)
    return (from_near[..., -1] + all_far[..., 0]), paths * escape * both, by_depth * paths


def imaging_matrix(optics: Optics, impacts: Array, radius: float, places: Array, pixel_size: float) -> Array:
    """Return [pixel, ray]: the pixel means at ``places``, over the throughput, of a light known at ``impacts``.

    Lengths are in columns, and ``impacts`` are shares of the plume's ``radius``. A ray's light depends only on how
    far it passes from the plume's centre, whether it is absorbed or not. So the optics remain a linear map.
    """
    rays = optics.rays(6)
    weight, stretch = rays.weight, np.sqrt((1 + rays.v**2) / (1 + rays.u**2 + rays.v**2))
    if optics.sample is not None:
        if (least := rays.v.max() * radius) > -optics.sample.height:
            raise InputError(
                f"Below a height of {least * pixel_size:.2g} mm some rays meet the sample inside the plume, which "
                "the fit of thick lines cannot follow."
            )
        weight = weight * (rays.v * (optics.sample.edge_distance + rays.focus) >= optics.sample.height)
    reach = max(radius / stretch.min() + optics.spread, places.max()) + 2
    y = (np.arange(_SAMPLES) + 0.5) * reach / _SAMPLES
    shares = np.zeros((_SAMPLES, _CELLS + 1))
    for side in (1, -1):
        cells = np.minimum(np.abs(side * y[:, None] + rays.dy) * stretch / radius * _CELLS, _CELLS).astype(
            int
        )
        cells += np.arange(_SAMPLES)[:, None] * (_CELLS + 1)
        shares += np.bincount(cells.ravel(), np.tile(weight / 2, _SAMPLES), shares.size).reshape(shares.shape)
    unit = np.vstack([np.eye(len(impacts)), np.zeros(len(impacts))])
    nodes = np.append(impacts, 1)
    between = CubicSpline(np.append(-nodes[::-1], nodes), np.vstack([unit[::-1], unit]))
    sharp = shares[:, :-1] @ between((np.arange(_CELLS) + 0.5) / _CELLS)

    wavenumbers = np.pi * np.arange(_SAMPLES) / reach
    transfer = np.sinc(wavenumbers / (2 * np.pi)) * np.where(wavenumbers, 1, 0.5) / _SAMPLES
    if optics.blur is not None:
        transfer = transfer * optics.blur.transfer(wavenumbers, np.zeros(1)).real[:, 0]
    return np.cos(np.outer(places, wavenumbers)) * transfer @ dct(sharp, axis=0)


# The priors are broad physical ranges. They only steady what the data leave open.
# Of each radial profile's logarithm: the intervals of its spline, and how far each knot may lie from the start,
# from the straight line of its neighbours, and from their parabola.
_PROFILES = {
    "temperature": (8, 0.7, 0.06, 0.025),
    "width": (7, 1.5, 0.2, 0.1),
    "atoms": (16, 30.0, 2.0, 0.4),
}
# Lines widen alike, but for what is not Stark's. Each may depart from the rest by a coarse spline of this much.
_OWN_INTERVALS = 2
_OWN_WIDTH = 0.15


class Start(NamedTuple):
    """First guesses. ``light`` is the lines' emission in each shell, or 0, and ``ratios`` their covariance."""

    temperature: float
    light: Array
    areas: Array
    widths: Array
    full_widths: Array
    centers: Array
    shoulders: Array
    ratios: Array


class Plume:
    """Profiles of temperature, line width and each stage's density, with a few numbers for each line.

    Those are the error of its transition probability, its width, its centre, and its Stark shift over its width.
    ``depth`` ties absorption to emission by Kirchhoff's law, and stands for the unknown calibration.
    """

    def __init__(self, lines: Sequence[Line], shells: Shells, start: Start) -> None:
        self.shells, self._start = shells, start
        self._wavelengths, energy, strength, charge = np.array(
            [(line.wavelength, line.energy, line.strength, line.charge) for line in lines]
        ).T
        self._stages = charge == np.unique(charge)[:, None]
        # About each stage's own mean, so that its light does not change with the temperature.
        shares = self._stages * start.areas / (self._stages @ start.areas)[:, None]
        self._energy = energy - (shares @ energy) @ self._stages
        self._log_strength = np.log(strength)
        self._planck_scale = planck(self._wavelengths[np.argmax(start.areas)], start.temperature)
        self._intervals = {name: each[0] * (len(shells.radii) > 1) for name, each in _PROFILES.items()}
        self._intervals["widths"] = _OWN_INTERVALS * (len(shells.radii) > 1)
        self._shell_bases = self._bases(shells.radii)

        blocks = self._prior()
        ends = np.cumsum([len(mean) for mean, _ in blocks.values()])
        self.places = {
            name: slice(end - len(blocks[name][0]), end) for name, end in zip(blocks, ends, strict=True)
        }
        self.mean = np.concatenate([mean for mean, _ in blocks.values()])
        self.precision = block_diag(*(precision for _, precision in blocks.values()))
        self.first = self.mean.copy()
        self.first[self.places["atoms"]] = self._first_atoms()

    def _bases(self, radii: Array) -> dict[str, Array]:
        """Return each profile's splines, [radius, spline]. A slab has one constant."""
        return {
            name: even_splines(np.minimum(radii, 1) * count, count + 2).toarray()
            if count
            else np.ones((1, 1))
            for name, count in self._intervals.items()
        }

    def _prior(self) -> dict[str, tuple[Array, Array]]:
        """Return each block of parameters' mean and precision."""
        start, unit = self._start, np.eye(len(self._wavelengths))
        apart = np.abs(self._wavelengths - self._wavelengths[:, None])
        # A blend's lines move and widen together, or they would trade light.
        together = np.exp(-np.square(apart / (5 * start.full_widths.max())))
        smooth: dict[str, Any] = {}
        for name, (_, *errors) in _PROFILES.items():
            knots = np.eye(self._shell_bases[name].shape[1])
            mirrored = np.vstack([knots[1:2], knots])
            rows = [knots, np.diff(mirrored, 2, axis=0), np.diff(mirrored, 3, axis=0)]
            smooth[name] = sum(row.T @ row / error**2 for row, error in zip(rows, errors, strict=True))
        own = np.eye(self._shell_bases["widths"].shape[1])
        widths = np.kron(together + 0.03**2 * unit, 1 + _OWN_WIDTH**2 * own)
        atoms = block_diag(*[smooth["atoms"]] * len(self._stages))
        places = together * np.outer(start.full_widths, start.full_widths) * 0.2**2 + unit * 0.002**2
        return {
            "temperature": (
                np.full(len(smooth["temperature"]), np.log(start.temperature)),
                smooth["temperature"],
            ),
            "width": (np.zeros(len(smooth["width"])), smooth["width"]),
            "atoms": (np.zeros(len(atoms)), atoms),
            "factors": (-np.log1p(start.shoulders), np.linalg.inv(start.ratios)),
            "widths": (np.repeat(np.log(start.widths), len(own)), np.linalg.inv(widths)),
            "centers": (start.centers, np.linalg.inv(places)),
            "shifts": (np.zeros(len(unit)), np.linalg.inv(0.3**2 * together + 0.01**2 * unit)),
            "depth": (np.full(1, 0.3), np.full((1, 1), 0.1**2)),
        }

    def _first_atoms(self) -> Array:
        start, basis = self._start, self._shell_bases["atoms"]
        populations = np.exp(self._log_strength - self._energy / (BOLTZMANN * start.temperature))
        self._log_strength -= np.log(self._stages @ populations) @ self._stages
        last, radii = np.flatnonzero(start.light)[-1], self.shells.radii
        logs = np.log(np.maximum(start.light, 1e-3 * start.light.max()))
        logs[last:] = logs[last] - 30 * (radii[last:] - radii[last])
        bends = np.diff(np.eye(basis.shape[1]), 2, axis=0)
        shape = np.linalg.solve(basis.T @ basis + 0.1 * bends.T @ bends, basis.T @ logs)
        return (shape + np.log(self._stages @ start.areas / start.areas.sum())[:, None]).ravel()

    def log_areas(self, parameters: Array, radii: Array | None = None) -> tuple[Array, Array]:
        """Return the logarithm of each line's emission, [radius, line], and its derivatives, [..., parameter]."""
        bases, at = self._shell_bases if radii is None else self._bases(radii), self.places
        excitation = (
            self._energy / (BOLTZMANN * np.exp(bases["temperature"] @ parameters[at["temperature"]]))[:, None]
        )
        slopes = np.zeros((*excitation.shape, len(parameters)))
        slopes[..., at["atoms"]] = np.kron(self._stages.T, bases["atoms"][:, None])
        slopes[..., at["factors"]] = np.eye(len(self._energy))
        linear = slopes @ parameters
        slopes[..., at["temperature"]] = excitation[..., None] * bases["temperature"][:, None]
        return self._log_strength + linear - excitation, slopes

    def log_widths(self, parameters: Array, radii: Array | None = None) -> tuple[Array, Array]:
        """Return the logarithm of each line's Lorentzian full width, and its derivatives."""
        bases = self._shell_bases if radii is None else self._bases(radii)
        slopes = np.zeros((len(bases["width"]), len(self._energy), len(parameters)))
        slopes[..., self.places["width"]] = bases["width"][:, None]
        slopes[..., self.places["widths"]] = np.kron(np.eye(len(self._energy)), bases["widths"][:, None])
        return slopes @ parameters, slopes

    def centers(self, parameters: Array, radii: Array | None = None) -> tuple[Array, Array]:
        """Return each line's centre, and its derivatives."""
        logs, slopes = self.log_widths(parameters, radii)
        shifts, change = parameters[self.places["shifts"]], np.exp(logs) - self._start.widths
        slopes *= (shifts * np.exp(logs))[..., None]
        slopes[..., self.places["centers"]] = unit = np.eye(len(shifts))
        slopes[..., self.places["shifts"]] = unit * change[..., None]
        return parameters[self.places["centers"]] + shifts * change, slopes

    def emission(self, parameters: Array, wavelengths: Array) -> tuple[Array, Array]:
        """Return the emission, [wavelength, shell], and its derivatives, [..., parameter]."""
        (logs, by_area), (widths, by_width), (centers, by_center) = (
            method(parameters) for method in (self.log_areas, self.log_widths, self.centers)
        )
        half, detuning = np.exp(widths)[:, None] / 2, wavelengths[:, None] - centers[:, None]
        inverse = 1 / (detuning**2 + half**2)
        lines = np.exp(logs)[:, None] * half / np.pi * inverse
        parts = np.concatenate(
            [lines, lines * (1 - 2 * half**2 * inverse), lines * 2 * detuning * inverse], axis=2
        )
        slopes = parts.astype(np.float32) @ np.concatenate([by_area, by_width, by_center], axis=1).astype(
            np.float32
        )
        return lines.sum(axis=2).T, slopes.swapaxes(0, 1)

    def kirchhoff(self, parameters: Array, wavelengths: Array) -> tuple[Array, Array]:
        """Return absorption over emission, [wavelength, shell], and its derivatives, [..., parameter]."""
        basis, at = self._shell_bases["temperature"], self.places
        temperature = np.exp(basis @ parameters[at["temperature"]])
        inverse = self._planck_scale / planck(wavelengths[:, None], temperature)
        ratio = parameters[at["depth"]] * inverse
        photon = EV_NM / (BOLTZMANN * wavelengths[:, None] * temperature)
        slopes = np.zeros((*ratio.shape, len(parameters)), np.float32)
        slopes[..., at["temperature"]] = (ratio * photon / np.expm1(-photon))[..., None] * basis
        slopes[..., at["depth"]] = inverse[..., None]
        return ratio, slopes

    def optical_depths(self, parameters: Array) -> tuple[Array, Array]:
        """Return each line's optical depth at its centre, through the axis, and the derivatives, [line, parameter]."""
        areas = np.exp(self.log_areas(parameters)[0])
        centers = np.average(self.centers(parameters)[0], axis=0, weights=areas + 1e-300)
        (emission, by_emission), (ratio, by_ratio) = (
            self.emission(parameters, centers),
            self.kirchhoff(parameters, centers),
        )
        slopes = by_emission * ratio[..., None] + by_ratio * emission[..., None]
        path = 2 * self.shells.thickness
        return path * np.maximum(emission * ratio, 0).sum(axis=1), path * slopes.sum(axis=1)

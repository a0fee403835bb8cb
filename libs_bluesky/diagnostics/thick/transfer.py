"""From a plume's emission and absorption to the pixels of a frame.

The plume is concentric shells, each of them uniform. A path of length s through a shell with emission e and
absorption k adds ``e s (1 - exp(-k s)) / (k s)`` to a ray, and dims all light from behind it by ``exp(-k s)``.
This solves the equation of radiative transfer exactly, without scattering.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.interpolate import CubicSpline

from ...errors import InputError
from ...numerics.arrays import Array
from ...tomography.optics import Optics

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

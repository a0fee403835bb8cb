"""Integrates a plume's emission along the rays that an aperture admits.

Nothing here is shared with the reconstruction, so that each can test the other.
"""

import json
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.interpolate import CubicSpline

from ..errors import InputError
from .plume import EDGE, Array, Plume

NODES = np.linspace(0, EDGE, 56)
"""The scaled radii at which emission is tabulated."""

_CHORDS = 4096
_STRIPS = 1500


def ray_bundle(aperture: Mapping[str, Any]) -> Array:
    """Return rows of (e_u, e_v, weight): direction cosines, and each ray's share of the throughput in sr."""
    return _ray_bundle(json.dumps(aperture, sort_keys=True))


def image(plume: Plume, t: float, emission: Array, rays: Array, y: Array, z: Array) -> Array:
    """Return the light ``[z, y]`` through points of the object plane, of ``emission`` given at NODES."""
    table = (_chord_matrix() @ emission).astype(np.float32)
    light = np.zeros((len(z), len(y)), dtype=np.float32)
    for chord, weight in _trace(plume, t, rays, y, z):
        light += np.float32(weight) * table.take(chord, mode="clip")
    return light.astype(np.float64)


def spectrum(plume: Plume, t: float, emission: Array, rays: Array, y: Array, z: float = 0.0) -> Array:
    """Return the light ``[wavelength, y]`` along a slit that is ``z`` mm above the optical axis."""
    response = np.zeros((len(y), len(NODES)))
    for chord, weight in _trace(plume, t, rays, y, np.array([z])):
        response += weight * _chord_matrix().take(chord[0], axis=0, mode="clip")
    return emission @ response.T


def _trace(plume: Plume, t: float, rays: Array, y: Array, z: Array) -> Iterator[tuple[Any, float]]:
    """Yield for each direction the chord that every point's ray cuts, and the weight of its integral."""
    # Squeezed into a unit sphere, a ray is known by its distance from the centre alone.
    radius = plume.radius(t)
    step = radius * EDGE / (_CHORDS - 1)
    across = (y / step).astype(np.float32)[None, :]
    along = ((z - plume.height(t)) / plume.elongation / step).astype(np.float32)[:, None]
    squared = across**2 + along**2
    for e_u, e_v, weight in rays.tolist():
        squeezed = e_v / plume.elongation
        length = (1 - e_v**2 + squeezed**2) ** 0.5
        foot = across * (e_u / length) + along * (squeezed / length)
        distance = np.sqrt(np.abs(squared - foot * foot))
        yield (distance + 0.5).astype(np.intp), weight * radius / length


@cache
def _chord_matrix() -> Array:
    """Return the matrix from emission at NODES to its integrals along the chords of a unit sphere."""
    basis = CubicSpline(NODES, np.eye(len(NODES)), bc_type="clamped")
    distances = np.linspace(0, EDGE, 129)
    path, step = np.linspace(-EDGE, EDGE, 161, retstep=True)
    rho = np.hypot(distances[:, None], path)
    chords = (basis(np.minimum(rho, EDGE)) * (rho < EDGE)[..., None]).sum(axis=1) * step
    return CubicSpline(distances, chords, bc_type="clamped")(np.linspace(0, EDGE, _CHORDS))


@lru_cache(maxsize=64)
def _ray_bundle(text: str) -> Array:
    u, v, light = admitted_rays(json.loads(text))
    if not len(v):
        return np.empty((0, 3))

    # A ray's integral is smooth in its direction, so a few interpolating rays stand for all of these.
    u_angles, u_shares = interpolation(np.arctan(u.ravel()))
    v_angles, v_shares = interpolation(np.arctan(np.broadcast_to(v, u.shape).ravel()))
    shares = (u_shares * light.reshape(-1, 1)).T @ v_shares
    tan_u, tan_v = np.meshgrid(np.tan(u_angles), np.tan(v_angles), indexing="ij")
    norm = np.sqrt(1 + tan_u**2 + tan_v**2)
    return np.column_stack([(tan_u / norm).ravel(), (tan_v / norm).ravel(), shares.ravel()])


def admitted_rays(aperture: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    """Return the slopes u / f ``[strip, ray]`` and v / f ``[strip, 1]``, and each ray's throughput in sr."""
    focal_length = aperture["focal_length"]
    v, low, high, strip = _strips(aperture)
    nodes, weights = leggauss(24)
    u = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * nodes
    v = v[:, None]
    light = (
        (high - low)[:, None] / 2 * weights * strip * focal_length**2 / (focal_length**2 + u**2 + v**2) ** 2
    )
    return u / focal_length, v / focal_length, light


def interpolation(angles: Array, extra_nodes: int = 0) -> tuple[Array, Array]:
    """Return nodes that span ``angles``, and each node's Lagrange polynomial at each angle."""
    middle, half = (angles.max() + angles.min()) / 2, max(float(np.ptp(angles)) / 2, 1e-9)
    degree = 2 + int(12 * half) + extra_nodes
    nodes = leggauss(degree + 1)[0]
    shares = legvander((angles - middle) / half, degree) @ np.linalg.inv(legvander(nodes, degree))
    return middle + half * nodes, shares


def _strips(aperture: Mapping[str, Any]) -> tuple[Array, Array, Array, float]:
    """Cut the open area into thin strips along u. Return their v, their two ends and their thickness."""
    shape, focal_length = aperture["shape"], aperture["focal_length"]
    if shape == "Polygon":
        vertices = np.array(aperture["vertices"], dtype=float)
        bottom, top = vertices[:, 1].min(), vertices[:, 1].max()
    elif shape in ("Circular", "Rectangular", "Hyperbolic"):
        top = max(aperture["radius" if shape == "Circular" else "half_height"], 0)
        bottom = -top
    else:
        raise InputError(f"The simulator knows no aperture of shape {shape!r}.")
    thickness = (top - bottom) / _STRIPS
    v = bottom + (np.arange(_STRIPS) + 0.5) * thickness

    if shape == "Polygon":
        v, low, high = _inside_polygon(vertices, v)
    else:
        if shape == "Circular":
            high = np.sqrt(top**2 - v**2)
        else:
            high = aperture["half_width"] * np.hypot(1, v / focal_length * (shape == "Hyperbolic"))
        low = -high

    offset_u, offset_v = aperture.get("offset") or (0, 0)
    if side := aperture.get("open_half"):  # a card covers the other
        low, high = (low, np.minimum(high, 0)) if side == "left" else (np.maximum(low, 0), high)
    v, low, high = v + offset_v, low + offset_u, high + offset_u
    if f_number := aperture.get("acceptance_f_number"):
        reach = np.sqrt(np.maximum((focal_length / f_number / 2) ** 2 - v**2, 0))
        low, high = np.maximum(low, -reach), np.minimum(high, reach)
    is_open = high > low
    return v[is_open], low[is_open], high[is_open], thickness


def _inside_polygon(vertices: Array, v: Array) -> tuple[Array, Array, Array]:
    (u0, v0), (u1, v1) = vertices.T, np.roll(vertices, -1, axis=0).T
    strip, edge = np.nonzero((v0 <= v[:, None]) != (v1 <= v[:, None]))
    u = u0[edge] + (v[strip] - v0[edge]) / (v1 - v0)[edge] * (u1 - u0)[edge]
    order = np.lexsort((u, strip))
    return v[strip[order][::2]], u[order][::2], u[order][1::2]

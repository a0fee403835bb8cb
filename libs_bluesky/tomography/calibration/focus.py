"""The defocus, from how the image moves when it is seen through different parts of the aperture."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.arrays import Array
from ..optics import Optics
from ..optics.apertures import Aperture, Polygon
from ..settings import Settings
from .fitting import Measured, Plumes

Side = Literal["left", "right", "lower", "upper"]

_LEAST_PARALLAX = 0.01
# Of the defocus: a sample hides some of each half, which changes its mean slope.
_SLOPE_ERROR = 0.04


def half_aperture(aperture: Aperture, side: Side) -> Polygon:
    """Return what stays open when a card covers the other half of an aperture.

    Parameters
    ----------
    aperture
        The whole opening.
    side
        "right" is the side of the lens on which lie the objects that appear in the frame's higher columns, and
        "upper" that of its higher rows.
    """
    if not isinstance(aperture, Aperture):
        raise InputError(f"Only an aperture has halves, not {aperture!r}.")
    if side not in ("left", "right", "lower", "upper"):
        raise InputError(f"An aperture's half is left, right, lower or upper, not {side!r}.")
    points = aperture._corners() + aperture.offset
    place = points[:, int(side in ("lower", "upper"))]
    depth = (place - (place.min() + place.max()) / 2) * (1 if side in ("right", "upper") else -1)
    kept = []
    corners = list(zip(points, depth, strict=True))
    for (point, here), (following, there) in pairwise([*corners, corners[0]]):
        kept += [point] * int(here >= 0)
        if here * there < 0:
            kept.append(point + (following - point) * here / (here - there))
    return Polygon(
        focal_length=aperture.focal_length,
        vertices=np.round(kept, 6).tolist(),
        acceptance_f_number=aperture.acceptance_f_number,
    )


def measure_defocus(
    frames: Sequence[ArrayLike],
    apertures: Sequence[Aperture],
    pixel_size: float,
    *,
    row_size: float | None = None,
    aberration: tuple[float, float, float] | None = None,
) -> Measured:
    """Measure the defocus from frames taken through opposite halves of the aperture.

    The light's centroid moves by the defocus times the change in the rays' mean slope.

    Parameters
    ----------
    frames
        Each ``[row, column]``: of an optically thin plume, or of a pinhole on its axis. With only one frame
        through each half, the error leaves out how much the plume moves from shot to shot.
    apertures
        The opening of each frame, as from `half_aperture`. On a sample use the left and right halves.
    pixel_size, row_size
        A column's width and a row's height at the plume, mm. None: ``pixel_size``.
    aberration
        As for `Reconstructor`. Without it, a lens that has some gives its mean defocus through this aperture.

    Returns
    -------
    Measured
        How much nearer to the lens the axis is than the plane in focus, mm.
    """
    settings = Settings(None, pixel_size, row_size=row_size or None, aberration=aberration)
    sizes = [settings.row_size or settings.pixel_size, settings.pixel_size]
    plumes = Plumes.of(frames, apertures)
    slopes, moved = np.zeros((2, len(frames), 2))
    for aperture, members in plumes.groups.items():
        rays = Optics(aperture, aberration=settings.aberration or (0, 0, 0)).rays()
        moved[members] = np.average(rays.focus * [rays.v, rays.u], axis=1, weights=rays.light) / sizes
        slopes[members] = np.average([rays.v, rays.u], axis=1, weights=rays.light)
    axis = int(np.ptp(slopes, axis=0).argmax())
    slope = slopes[:, axis] - slopes[:, axis].mean()
    if np.ptp(slope) < _LEAST_PARALLAX:
        raise InputError(
            "The apertures look from nearly the same direction, so a defocus would not move the image. "
            "Use opposite halves of a wide aperture."
        )
    lit = plumes.frames[:, plumes.rows]
    if axis == 0:
        _refuse_hidden_half(lit, apertures, slope)
    gains = -slope / (slope @ slope)
    places = plumes.centroids(axis)
    defocus = gains @ places

    # The noise moves each row's centroid, or each column's, on its own; a blur ties only neighbours.
    offsets = np.arange(lit.shape[1 + axis]) - places.mean() + defocus * slope[:, None]
    moments = np.einsum("f...i,fi->f...", lit if axis else lit.transpose(0, 2, 1), offsets)
    pulls = gains / lit.sum(axis=(1, 2)) @ moments
    parts = np.array([part.sum() for part in np.array_split(pulls, min(16, len(pulls)))])
    variance = np.square(np.diff(parts)).sum() / 2
    if (spare := len(frames) - 2) > 0:
        scatter = np.square(places - places.mean() + defocus * slope).sum() / spare
        # Few shots may agree by chance.
        variance = max(variance / spare, scatter * (1 + 2 / spare) / (slope @ slope))
    error = math.hypot(math.sqrt(variance), _SLOPE_ERROR * defocus)
    return Measured(float((defocus + gains @ moved[:, axis]) * sizes[axis]), error * sizes[axis])


def _refuse_hidden_half(lit: Array, apertures: Sequence[Aperture], slope: Array) -> None:
    light = lit.sum(axis=(1, 2)) / [each.throughput for each in apertures]
    if light[slope < 0].mean() < 0.9 * light[slope > 0].mean():
        raise InputError(
            "The lower half passes less light than the upper, as when a sample hides it, and that moves the "
            "image too. Use the left and right halves."
        )

"""An intensifier's blur from the image of a back-lit knife edge or pinhole: a Gaussian, and perhaps a halo."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.special import ndtr

from ...errors import InputError
from ...numerics.arrays import Array, Mask
from ...options.values import Length, Width, check
from ..optics.blur import FWHM_PER_SIGMA, MAX_KERNEL
from ..settings import Settings
from .fitting import Fit, Measured, cleaned, fit, without_spikes

MAX_WIDTH = 16
"""The widest blur, in pixels. Anything wider is no sharp target in focus."""

_REACH = 64
_MOST_POINTS = 20_000
_LEAST_HALO = 0.015
# Of the width, for a blur that is not quite Gaussian, and not quite the same across the frame.
_SHAPE_ERROR = 0.01
_NO_TARGET = "The frame shows neither a straight, sharp edge nor a pinhole"
# The largest misfit, over the frame's contrast, and what a larger one means. An edge may be lit unevenly.
_SHAPES = {
    "pinhole": (0.05, "its spot is not round and bell-shaped. Is the pinhole small, and in focus?"),
    "edge": (0.25, "its light is not a single step. Is it a slit, or are two edges in view?"),
}


@dataclass(frozen=True)
class MeasuredBlur:
    """What `measure_blur` finds.

    Attributes
    ----------
    target
        What the frame shows.
    width
        The core's full width at half maximum at the plume, mm, without the pixels' own width.
    halo_share, halo_width
        The part of the light in a wider Gaussian, and its full width in mm. None: the frame shows no halo.
    """

    target: Literal["edge", "pinhole"]
    width: Measured
    halo_share: Measured | None = None
    halo_width: Measured | None = None

    def kernel(self, pixel_size: float, row_size: float | None = None) -> Array:
        """Return core and halo together as a ``blur``, ``[row, column]``.

        ``pixel_size`` and ``row_size`` are as for `Reconstructor`, in mm.
        """
        parts = [(1.0, self.width.value)]
        if self.halo_share and self.halo_width:
            share = self.halo_share.value
            parts = [(1 - share, self.width.value), (share, self.halo_width.value)]
        sizes = check(Length, row_size or pixel_size, "row_size"), check(Length, pixel_size, "pixel_size")
        reaches = (min(math.ceil(1.5 * parts[-1][1] / size), MAX_KERNEL // 2) for size in sizes)
        z, y = (np.arange(-reach, reach + 1) * size for reach, size in zip(reaches, sizes, strict=True))
        shapes = [(share, 0.5 ** (4 * (z[:, None] ** 2 + y**2) / width**2)) for share, width in parts]
        return np.sum([share * shape / shape.sum() for share, shape in shapes], axis=0)


class _Target(NamedTuple):
    """The pixels to fit, and ``image(place, sigma)``: the target's light in them, through a Gaussian blur."""

    kind: Literal["edge", "pinhole"]
    pixels: tuple[Array, ...]
    image: Callable[[Array, float], Array]
    lighting: Array
    blocks: Array
    reach: float


def measure_blur(
    frame: ArrayLike, pixel_size: float, *, row_size: float | None = None, pinhole: float = 0.0
) -> MeasuredBlur:
    """Measure the blur from the image of a knife edge or a pinhole in best focus.

    Parameters
    ----------
    frame
        ``[row, column]``. An edge may run in any direction; one a few degrees off the pixel grid is best.
    pixel_size, row_size
        A column's width and a row's height at the plume, mm. None: ``pixel_size``.
    pinhole
        Its diameter, mm, which is allowed for.

    Returns
    -------
    MeasuredBlur

    Examples
    --------
    >>> rows, columns = np.indices((40, 60))
    >>> edge = 1000 * ndtr((0.96 * columns - 0.28 * rows - 24) / np.sqrt(2**2 + 1 / 12))
    >>> round(measure_blur(edge, pixel_size=0.02).width.value, 4)
    0.0942
    """
    settings = Settings(None, pixel_size, row_size=row_size or None)
    pixel_size, aspect = settings.pixel_size, settings.aspect or 1.0
    diameter = check(Width, pinhole, "pinhole") / pixel_size
    values = cleaned(frame)
    smooth = ndimage.median_filter(values, 3)
    patches, _ = ndimage.label(smooth > (np.percentile(smooth, 2) + np.sort(smooth, axis=None)[-3]) / 2)
    bright = patches == np.bincount(patches[patches > 0], minlength=2).argmax()
    is_inside = not (bright[[0, -1]].any() or bright[:, [0, -1]].any())
    is_spot = is_inside and bright.sum() < 2 * MAX_WIDTH**2
    target = _pinhole(values, bright, aspect, diameter) if is_spot else _edge(bright, aspect)
    light = np.where(bright & is_spot, values, without_spikes(values))[target.pixels]
    light = (light - light.min()) / np.ptp(light)

    found = _fitted(target, light, [0, 0, 1.0])
    sigma, halo = found.values[2], None
    if target.reach > 8 * sigma:
        both = _fitted(target, light, [*found.values[:3], 0.05, min(4 * sigma + 2, target.reach / 3)])
        (core, share, wide), errors = both.values[2:].tolist(), both.errors[2:].tolist()
        if share > max(_LEAST_HALO, 3 * errors[1]) and wide > 1.5 * core:
            found, sigma, halo = both, core, (Measured(share, errors[1]), Measured(wide, errors[2]))
    _check(target, found, diameter)
    to_width = FWHM_PER_SIGMA * pixel_size
    # The pixels' own width is known only as well as where the target lies within one.
    error = math.hypot(found.errors[2], _SHAPE_ERROR * sigma, 0.01 / max(sigma, 0.1) ** 2)
    width = Measured(float(sigma * to_width), float(min(error, max(sigma, 0.3)) * to_width))
    if halo is None:
        return MeasuredBlur(target.kind, width)
    return MeasuredBlur(target.kind, width, halo[0], Measured(*(each * to_width for each in halo[1])))


def _fitted(target: _Target, light: Array, start: list[float]) -> Fit:
    """Fit the target's place (two numbers) and the core's sigma; and, if started, a halo's share and sigma."""

    def residuals(values: Array) -> Array:
        place, sigma, halo = values[:2], values[2], values[3:]
        image = target.image(place, sigma)
        if len(halo):
            image = (1 - halo[0]) * image + halo[0] * target.image(place, halo[1])
        design = np.column_stack([np.ones_like(image), image[:, None] * target.lighting])
        return design @ np.linalg.lstsq(design, light)[0] - light

    low, high = [-8, -8, 0.02, 0, 0.5], [8, 8, 2 * MAX_WIDTH, 0.7, target.reach / 2]
    count = len(start)
    return fit(residuals, start, (low[:count], high[:count]), [1e-4] * count, target.blocks)


def _check(target: _Target, found: Fit, diameter: float) -> None:
    sigma, error = found.values[2], found.errors[2]
    if sigma * FWHM_PER_SIGMA > MAX_WIDTH or sigma > target.reach / 2.5:
        raise InputError(
            f"{_NO_TARGET}: its light spreads over {sigma * FWHM_PER_SIGMA:.0f} pixels, and the limit is "
            f"{min(MAX_WIDTH, target.reach):.0f}. Bring the target into focus, in the middle of the frame."
        )
    if error > 0.1 * sigma + 0.1:
        raise InputError(
            f"The {target.kind} is too faint or too ragged: it leaves the width uncertain by {error / sigma:.0%}. "
            "Lengthen the gate, or average more frames."
        )
    if target.kind == "pinhole" and sigma < 0.4:
        raise InputError("The spot is as small as a pixel, which leaves its width open. Use a knife edge.")
    # Averaged over a blur's width, noise fades and a wrong shape stays.
    canvas = np.zeros([each.max() + 1 for each in target.pixels])
    canvas[target.pixels] = found.residuals
    misfit = np.abs(ndimage.gaussian_filter(canvas, max(sigma / 2, 1))).max()
    most, wrong_shape = _SHAPES[target.kind]
    if misfit > most + 2 * np.median(np.abs(found.residuals)):
        raise InputError(f"{_NO_TARGET}: {wrong_shape}")
    if target.kind == "pinhole" and diameter / 4 > sigma:
        raise InputError("The pinhole is too wide beside the blur. Use a smaller one, or a knife edge.")


def _pinhole(values: Array, bright: Mask, aspect: float, diameter: float) -> _Target:
    center = ndimage.center_of_mass(bright)
    room = min(min(place, size - 1 - place) for place, size in zip(center, values.shape, strict=True))
    rows, columns = np.ogrid[: len(values), : values.shape[1]]
    z, y = np.broadcast_arrays((rows - center[0]) * aspect, columns - center[1])
    reach = min(_REACH, 8 * math.sqrt(bright.sum() * aspect) + 8)
    pixels = np.nonzero(np.hypot(z, y) < max(reach, aspect))
    z, y = z[pixels], y[pixels]

    def image(place: Array, sigma: float) -> Array:
        spread = math.hypot(sigma, diameter / 4)
        return _in_pixel(z - place[0], aspect, spread) * _in_pixel(y - place[1], 1, spread)

    reach = max(min(reach, 2 * room), 2)
    return _Target("pinhole", pixels, image, np.ones((len(z), 1)), _tiles(z, y, 4), reach)


def _edge(bright: Mask, aspect: float) -> _Target:
    rim = np.argwhere(ndimage.binary_dilation(~bright) & bright) * [aspect, 1.0]
    if len(rim) < 12:
        raise InputError(f"{_NO_TARGET}. Put the edge across the middle of the frame.")
    # Of the lines through pairs of the rim's points, the one that most of them follow.
    first, second = np.random.default_rng(0).choice(rim, (2, 200))
    normals = (second - first)[:, ::-1] * [1, -1] / np.maximum(np.hypot(*(second - first).T), 1e-9)[:, None]
    near = np.abs(rim @ normals.T - (first * normals).sum(axis=1)) < 1.5 * max(aspect, 1)
    on_line = near[:, (near.sum(axis=0) * normals.any(axis=1)).argmax()]
    if on_line.sum() < max(12, 0.6 * len(rim)):
        raise InputError(f"{_NO_TARGET}. If more than the edge is in view, cut it out with `crop=`.")
    middle = rim[on_line].mean(axis=0)
    along, normal = np.linalg.svd(rim[on_line] - middle, full_matrices=False)[2]
    rows, columns = np.ogrid[: len(bright), : bright.shape[1]]
    t, s = ((rows * aspect - middle[0]) * way[0] + (columns - middle[1]) * way[1] for way in (along, normal))
    length = np.abs((rim[on_line] - middle) @ along).max()
    reach = min(_REACH, s.max(), -s.min())
    # A long edge is fitted in evenly spaced bands.
    bands = max(1, int(4 * reach * length / aspect / _MOST_POINTS))
    pixels = np.nonzero((np.abs(s) < reach) & (np.abs(t) <= length) & (t // 8 % bands == 0))
    t, s = t[pixels], s[pixels]
    s *= np.sign(s[bright[pixels]].mean())
    pixel_spread = math.hypot(normal[0] * aspect, normal[1]) / math.sqrt(12)

    def image(place: Array, sigma: float) -> Array:
        return ndtr((s - place[0] - place[1] * t / length) / math.hypot(sigma, pixel_spread))

    lighting = np.column_stack([np.ones_like(s), s / reach, t / length, (t / length) ** 2])
    return _Target("edge", pixels, image, lighting, _tiles(t, 0 * s, min(8, length / 4)), reach)


def _in_pixel(distance: Array, size: float, sigma: float) -> Array:
    return ndtr((distance + size / 2) / sigma) - ndtr((distance - size / 2) / sigma)


def _tiles(first: Array, second: Array, size: float) -> Array:
    return np.unique(first // size + 1j * (second // size), return_inverse=True)[1]

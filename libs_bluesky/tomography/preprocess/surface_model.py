"""The image of a plume that stands on a sample, as cosine amplitudes of each row. Lengths are in columns.

The emissivity is a sum of terms, each a profile across the plume times a spline in the height above the surface.
A ray of slope v into the pixel at height z meets the depth d at the height ``z + (d + focus) v``. If that is below
the surface, the light comes from the plume's mirror image. The sample's edge hides the rays with
``v < -z / (edge_distance + focus)``. With the first cosine alone, the amplitudes are the sums of the rows.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfftfreq
from scipy.ndimage import correlate1d

from ...numerics.arrays import Array
from ..optics import Optics
from ..optics.blur import Blur

DEPTHS = 24
"""The plume's diameter is cut into so many cells of depth."""
_SLOPES = 32


def depths(radius: float) -> Array:
    """Return the middle of each cell of depth."""
    return (np.arange(DEPTHS) + 0.5) * 2 * radius / DEPTHS - radius


def sharp_images(
    optics: Optics,
    edge_distance: float,
    radius: float,
    wavenumbers: Array,
    profiles: Array,
    splines: Array,
    cells: range,
    step: float,
) -> Array:
    """Return the direct and the mirrored light before the blur, [2, cosine, cell, profile, spline].

    Parameters
    ----------
    profiles
        [cosine, depth, profile]: the amplitude of each profile across the plume, at each of `depths`.
    splines
        [cell, spline], from the surface up. The last row holds for all higher cells.
    cells, step
        The cells of height to image, where cell 0 starts at the surface, and the height of each.
    """
    rays = optics.rays(4)
    borders = np.linspace((rays.v - rays.height / 2).min(), (rays.v + rays.height / 2).max(), _SLOPES + 1)
    light = np.diff(np.clip((borders[:, None] - rays.v) / rays.height + 0.5, 0, 1), axis=0) * rays.light
    slopes, focus = (borders[1:] + borders[:-1]) / 2, light @ rays.focus / (light.sum(axis=1) + 1e-300)
    lowest = -(np.array(cells)[:, None] + 0.5) * step / np.maximum(edge_distance + focus, 1)
    passed = np.clip((borders[1:] - lowest) / np.diff(borders), 0, 1).astype(np.float32)

    # [slope, depth, rise]: the share of each cell of depth that a ray crosses so many cells above its pixel.
    # Rays of one slope differ in focus if the lens has aberration, which smears each cell over more depth.
    spread = np.sqrt(np.maximum(light @ rays.focus**2 / (light.sum(axis=1) + 1e-300) - focus**2, 0) * 12)
    thickness = np.hypot(2 * radius / DEPTHS, spread)[:, None, None]
    reach = min(math.ceil(np.abs(slopes * (radius + np.abs(focus) + spread)).max() / step), 2 * len(cells))
    crossed = (np.arange(-reach, reach + 2) - 0.5) * step / np.where(slopes, slopes, 1e-12)[:, None]
    shares = np.clip(((crossed - focus[:, None])[:, None] - depths(radius)[:, None]) / thickness + 0.5, 0, 1)
    shares = np.abs(np.diff(shares)).astype(np.float32)

    phases = np.multiply.outer(wavenumbers, depths(radius)[:, None] * rays.u + rays.dy, dtype=np.float32)
    across = np.cos(phases) @ light.T.astype(np.float32)
    # Even cells widen the plume, as a blur of a twelfth of their square would. This takes that back.
    profiles = correlate1d(profiles, [-1 / 24, 13 / 12, -1 / 24], axis=1, output=np.float32, mode="constant")
    gathered = np.einsum("qds,qdp->sqpd", across, profiles).reshape(_SLOPES, -1, DEPTHS)
    rises = (passed @ (gathered @ shares).reshape(_SLOPES, -1)).reshape(len(cells), -1, 2 * reach + 1)

    met = np.arange(cells.start - reach, cells.stop + reach)[:, None]
    values = splines.take(np.maximum(met, -met - 1)[:, 0], axis=0, mode="clip").astype(np.float32)
    values = np.hstack([values * (met >= 0), values * (met < 0)])
    images = rises @ sliding_window_view(values, 2 * reach + 1, axis=0).swapaxes(1, 2)
    return images.reshape(len(cells), len(wavenumbers), -1, 2, splines.shape[1]).transpose(3, 1, 0, 2, 4)


def in_rows(
    images: Array,
    blur: Blur | None,
    wavenumbers: Array,
    step: float,
    starts: Array,
    size: int,
    shift: float = 0.0,
) -> Array:
    """Blur ``images``, [..., cosine, cell, term], and return their means over ``size`` cells from each of ``starts``.

    They are first moved up by ``shift``.
    """
    length = next_fast_len(2 * images.shape[-2], True)
    along = 2 * np.pi * rfftfreq(length, step)
    mean = np.exp(1j * np.outer(along, np.arange(size) * step - shift)).mean(axis=1)
    spread = irfft((blur or Blur()).transfer(wavenumbers, along) * mean, length).astype(np.float32)
    return spread[:, starts[:, None] - np.arange(images.shape[-2])] @ images

"""The forward model: from emissivity to the frame that an aperture gives."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dct, idct

from ..errors import InputError
from ..numerics.arrays import Array
from .operators.abel import row_image
from .operators.absorption import absorbing_rows
from .operators.basis import Basis, Heights, cosines_at
from .operators.coupled import Cells, images_by_height
from .operators.planes import Slices, spline_images
from .optics import Optics
from .optics.apertures import Aperture
from .optics.system import Surface, refuse_wider_than
from .preprocess.axis import MIN_RADIUS
from .preprocess.frame import MAX_COLUMNS, MAX_PIXELS, checked_absorption
from .settings import Settings
from .solvers.separable import MAX_WIDE_KNOTS

# With a sample or absorption, the time grows as the square of each.
_MOST_KNOTS, _MOST_NODES = 64, 128


def forward_model(
    aperture: Aperture | None,
    emissivity: ArrayLike,
    pixel_size: float,
    *,
    rows: Literal["height", "wavelength"] = "height",
    surface: Surface | None = None,
    blur: float | ArrayLike | None = None,
    defocus: float = 0.0,
    aberration: tuple[float, float, float] | None = None,
    absorption: ArrayLike | None = None,
    height: float | None = None,
    row_size: float | None = None,
) -> Array:
    """Return the noise-free frame of a plume, with the axis on its middle column.

    Parameters
    ----------
    aperture, pixel_size, rows, surface, blur, defocus, aberration, height, row_size
        As for `Reconstructor`. With a surface or absorption, detail is kept down to 1/64 of the plume's radius.
    emissivity
        At r = 0, ``pixel_size``, ...: [r] for a sphere, else [row, r]. It should fall to zero at its edges.
        Rows below a surface are not read.
    absorption
        The absorption coefficient, per mm, at the same radii: [r] or [row, r].

    Returns
    -------
    frame
        [column] or [row, column], with ``2 * len(r) - 1`` columns. An aperture that is symmetric in neither
        u nor v also shears an axial plume's image a little; that part, odd across the axis, is left out.
    """
    settings = Settings(
        aperture,
        pixel_size,
        rows=rows,
        surface=surface,
        blur=blur,
        defocus=defocus,
        aberration=aberration,
        height=height,
        row_size=row_size,
    )
    given = np.asarray(emissivity, dtype=float)
    fits = (
        given.ndim in (1, 2)
        and MIN_RADIUS < given.shape[-1] <= MAX_COLUMNS // 2
        and 0 < given.size <= MAX_PIXELS
    )
    if not fits or not np.isfinite(given).all():
        raise InputError(
            f"The emissivity must be finite, as [r] or [row, r] with {MIN_RADIUS + 1} to {MAX_COLUMNS // 2} radii; "
            f"its shape is {given.shape}."
        )
    if surface is not None and surface.row is None and height is None:
        raise InputError("The forward model has no frame to find the surface in: give its row.")
    values = np.atleast_2d(given)
    table = settings.table(
        len(values),
        math.nan if surface is None else surface.row or 0.0,
        None if absorption is None else checked_absorption(absorption, len(values)),
    )
    refuse_wider_than(settings.optics, 2 * values.shape[1] - 1)
    # The aperture as it was given, not rounded.
    optics = replace(table or settings.optics, aperture=aperture)
    y, aspect = np.arange(1 - values.shape[1], values.shape[1]) - optics.shift, settings.aspect
    if aspect is None or given.ndim == 1 or not (optics.is_ideal or settings.joins(len(values))):
        frame = _lone_rows(optics, values, y)
    else:
        frame = (_by_wavenumber if optics.is_uniform else _by_height)(optics, values, aspect, y)
    return frame.reshape(*given.shape[:-1], -1) * pixel_size * settings.throughput


def _lone_rows(optics: Optics, values: Array, y: Array) -> Array:
    radius = values.shape[1] - 1
    if optics.is_ideal:
        basis = Basis(radius, radius)
        return (_coefficients(values, basis) @ row_image(optics.aperture, basis, 0.0).T)[
            :, np.abs(y).astype(int)
        ]
    basis = Basis(radius, min(radius, MAX_WIDE_KNOTS))
    images = spline_images(replace(optics, absorption=None), basis, None, 1).T
    frame = _samples(_coefficients(values, basis) @ images, basis, y)
    if optics.absorption is None:
        return frame
    rows = absorbing_rows(optics, radius)
    return frame * rows.dimming(np.abs(y)) + rows.remainder(_coefficients(values, rows.basis), np.abs(y))


def _by_wavenumber(optics: Optics, values: Array, aspect: float, y: Array) -> Array:
    wavenumbers = np.pi * np.arange(len(values)) / len(values)
    # A pixel is a mean over its height too.
    waves = dct(values, axis=0, norm="ortho") * np.sinc(wavenumbers / (2 * np.pi))[:, None]
    if optics == Optics(None):
        return _lone_rows(optics, idct(waves, axis=0, norm="ortho"), y)
    basis = Basis(values.shape[1] - 1, min(values.shape[1] - 1, MAX_WIDE_KNOTS))
    strengths = np.abs(waves).max(axis=1)
    count = 1 + np.flatnonzero(strengths >= 1e-7 * strengths.max()).max()
    images = spline_images(optics, basis, np.pi / (len(values) * aspect), int(count))
    amplitudes = (images @ _coefficients(waves[:count], basis)[..., None].astype(np.float32))[..., 0]
    return _samples(idct(amplitudes, n=len(values), axis=0, norm="ortho"), basis, y)


def _by_height(optics: Optics, values: Array, aspect: float, y: Array) -> Array:
    radius, rows = values.shape[1] - 1, np.arange(len(values)) * aspect
    basis = Basis(radius, min(radius, _MOST_KNOTS))
    surface = -math.inf if optics.sample is None else optics.sample.height
    is_read = rows > surface
    low, high = max(surface, -aspect / 2), rows[-1] + aspect / 2
    low -= (high - low) / 8 if low == surface else 0
    heights = Heights(low, high - low, min(math.ceil((high - low) / aspect), _MOST_NODES), aspect)
    # Of all that pass through the rows, the smoothest is the one that runs on below the surface.
    design = (heights.at(rows[is_read]) @ heights.from_nodes).astype(float)
    bends = np.diff(np.eye(heights.size), 3, axis=0)
    nodes = np.linalg.solve(design.T @ design + 1e-4 * bends.T @ bends, design.T @ values[is_read])
    amounts = nodes if optics.absorption is not None else heights.from_nodes @ nodes
    coefficients = _coefficients(amounts, basis).astype(np.float32)

    slices = Slices(optics, basis, np.pi / heights.spacing)
    cells = Cells(optics, range(len(values)), aspect, max(1, int(heights.spacing / aspect)))
    sources = np.moveaxis(slices.splines @ coefficients.T, -1, 0)[..., None]
    total = np.zeros((slices.q.size, cells.sizes.size, 1), np.float32)
    for _, part, image in images_by_height(slices, heights, cells, sources):
        total[:, part] += image.mT
    by_row = cells.read_out(slices.q, np.eye(len(values)), total)[..., 0]
    return _samples((slices.to_amplitudes @ by_row).T, basis, y)


def _coefficients(emissivity: Array, basis: Basis) -> Array:
    return emissivity @ np.linalg.pinv(basis.at(np.arange(basis.radius + 1.0)).toarray()).T


def _samples(amplitudes: Array, basis: Basis, y: Array) -> Array:
    return amplitudes @ cosines_at(y, basis.radius, basis.cosines)

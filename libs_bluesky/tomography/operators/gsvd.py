"""Generalised singular value decompositions (GSVD) of a radial operator A with its Tikhonov regulariser L.

Each solution vector x gives its data vector, A x, and these are orthonormal. The vectors L x are orthogonal too, with
|L x| = 1 / s for the generalised singular value s. At the axial wavenumber k, L is (d2/dr2 - k**2)**(order / 2).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from ...numerics.arrays import Array
from ..optics import Optics
from .abel import around_rings, row_image
from .basis import Basis, cosine_matrix, first_cosines
from .cache import built_together, operator
from .planes import spline_images, wave_images

# Wavenumbers that are built, and kept, together.
BLOCK = 16
# Beyond this many knots the fourth derivative is too ill-conditioned, and the plume is sharp anyway.
_MAX_KNOTS_FOR_ORDER_4 = 64
# Up to this spread of roughness, the normal equations keep enough digits.
_WELL_POSED = 1e6


class GSVD(NamedTuple):
    """Matrices are shared by all rows, or have a leading axis of wavenumbers.

    Attributes
    ----------
    data_vectors
        [cosine, mode]: what each mode's amplitude is measured with. Orthonormal, except for rings.
    solution_vectors
        [mode, spline]: the emissivity that gives each data vector.
    squared_values
        [mode] or [wavenumber, mode]: the squared generalised singular values, s**2, from the largest down.
    squared_norms
        Of the solution vectors, likewise.
    """

    data_vectors: Array
    solution_vectors: Array
    squared_values: Array
    squared_norms: Array


def orders(basis: Basis) -> tuple[int, ...]:
    """Return the orders of derivative that may be penalised: 4 suits smooth plumes, 2 sharp ones."""
    return (2, 4) if basis.knots <= _MAX_KNOTS_FOR_ORDER_4 else (2,)


def times(vectors: Array, blocks: Sequence[Array]) -> Array:
    """Return [..., row, n] times one shared matrix, or each row times its own in blocks of `BLOCK` matrices."""
    if blocks[0].ndim == 2:
        return vectors @ blocks[0]
    by_row = vectors.reshape(-1, *vectors.shape[-2:]).swapaxes(0, 1)
    products = [by_row[i * BLOCK : (i + 1) * BLOCK] @ block for i, block in enumerate(blocks)]
    return np.concatenate(products).swapaxes(0, 1).reshape(*vectors.shape[:-1], -1)


@operator
def row_gsvd(optics: Optics, basis: Basis, order: int) -> GSVD:
    """Return the GSVD of a row that stands alone."""
    if not optics.is_ideal:
        return _decompose(spline_images(optics, basis, None, 1), basis, order)
    return _decompose(_amplitudes(row_image(optics.aperture, basis, 0.0), basis), basis, order)


def ring_gsvd(optics: Optics, basis: Basis, order: int, angles: Array, noise: tuple[Array, Array]) -> GSVD:
    """Return the GSVD of a sphere's rings, weighted by the ``noise`` of each ring and of each cosine."""
    relative, colour = noise
    image = around_rings(lambda angle: row_image(optics.aperture, basis, angle), angles[: basis.radius + 1])
    cosines = cosine_matrix(basis.radius, False, basis.cosines) * np.sqrt(colour)
    root = cholesky(cosines.T * relative @ cosines + 1e-9 * np.eye(basis.cosines), lower=True)
    gsvd = _decompose(solve_triangular(root, _amplitudes(image, basis), lower=True), basis, order)
    return gsvd._replace(data_vectors=solve_triangular(root.T, gsvd.data_vectors).astype(np.float32))


def slit_gsvd(optics: Optics, basis: Basis, order: int, wavenumbers: Array) -> GSVD:
    """Return the GSVD of a slit. All wavenumbers share the row's vectors, each penalised for its own roughness."""
    roughness = _axial_weights(order, wavenumbers) @ _mode_roughness(optics, basis, order)
    return row_gsvd(optics, basis, order)._replace(squared_values=1 / roughness)


def wide_gsvd(optics: Optics, basis: Basis, order: int, step: float, room: int, count: int) -> list[GSVD]:
    """Return the GSVD of a tall aperture, in blocks, at the first ``count`` of ``room`` multiples of ``step``."""
    wanted = [(optics, basis, step, room, start) for start in range(0, count, BLOCK)]
    return [block[orders(basis).index(order)] for block in built_together(_wide_block, wanted)]


@operator
def _wide_block(optics: Optics, basis: Basis, step: float, room: int, start: int) -> tuple[GSVD, ...]:
    wavenumbers = step * np.arange(start, min(start + BLOCK, room))
    images = wave_images(optics, basis, step * (room - 1)).at(wavenumbers)
    return tuple(_decompose(images, basis, order, wavenumbers) for order in orders(basis))


def _axial_weights(order: int, k: Array | float) -> Array:
    """Return the weight of each radial derivative's square, from the 0th up, in the penalty at wavenumber k."""
    powers = np.arange(order, -1, -1)
    return np.array([math.comb(order, power) for power in powers]) * np.power.outer(k, 2 * powers)


@operator
def _mode_roughness(optics: Optics, basis: Basis, order: int) -> Array:
    gsvd = row_gsvd(optics, basis, order)
    lower = [np.square(basis.derivative(each) @ gsvd.solution_vectors.T).sum(axis=0) for each in range(order)]
    return np.array([*lower, 1 / gsvd.squared_values])


def _amplitudes(image: Array, basis: Basis) -> Array:
    return first_cosines(image.T, False, basis.cosines)[0].T


@operator
def _penalties(basis: Basis, order: int) -> tuple[Array, Array]:
    """Return radial cosines, [spline, shape], and the square of each derivative, which is nearly diagonal in them."""
    shapes = basis.cosine_shapes[: basis.cosines].T
    derivatives = [basis.derivative(each) @ shapes for each in range(order + 1)]
    return shapes, np.array([each.T @ each for each in derivatives])


def _decompose(images: Array, basis: Basis, order: int, k: Array | float = 0.0) -> GSVD:
    """Return the GSVD of ``images``, [cosine, spline] or [k, cosine, spline].

    In unknowns that all have unit roughness, it is an ordinary singular value decomposition.
    """
    shapes, derivatives = _penalties(basis, order)
    penalties = np.tensordot(_axial_weights(order, k), derivatives, 1)
    roots = np.linalg.cholesky(penalties).reshape(-1, *derivatives.shape[1:])
    inverses = np.reshape([lapack.dtrtri(root, lower=True)[0] for root in roots], penalties.shape)
    unit_roughness = shapes @ inverses.mT
    scaled, roughness = images @ unit_roughness, penalties.diagonal(0, -2, -1)
    if roughness.max() > _WELL_POSED * roughness.min():
        data_vectors, values, turn = np.linalg.svd(scaled, full_matrices=False)
    else:
        turn = np.linalg.eigh(scaled.mT @ scaled)[1][..., ::-1].mT.copy()
        data_vectors = scaled @ turn.mT
        values = np.sqrt(np.einsum("...cm,...cm->...m", data_vectors, data_vectors)) + 1e-300
        data_vectors /= values[..., None, :]
    # A mode that the aperture or the blur hides entirely must not divide by zero; the penalty removes it.
    values = np.maximum(values, 1e-13 * np.maximum(values[..., :1], 0.1 * np.abs(unit_roughness).max()))
    solutions = (turn / values[..., None] @ unit_roughness.mT).astype(np.float32)
    return GSVD(data_vectors.astype(np.float32), solutions, values**2, np.vecdot(solutions, solutions))

"""Generalised singular value decompositions (GSVD) of an operator with its Tikhonov regulariser.

The solve minimises |A e - d|**2 + weight * |(d2/dr2 - k**2)**(order / 2) e|**2. In the GSVD's modes each amplitude of
the frame is multiplied by its filter factor, s**2 / (s**2 + weight), so any regularisation parameter costs the same.
"""

import math
from threading import Lock
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from ...numerics.threads import in_parallel
from ..arrays import Array
from ..optics import Optics
from ..optics.apertures import Aperture
from .cache import operator
from .cosines import cosine_matrix, first_cosines
from .slices import Slices
from .splines import Basis, row_image
from .stretch import around_rings
from .wavenumbers import BLOCK, Images, images_by_wavenumber

# Beyond this many knots the fourth derivative is too ill-conditioned, and the plume is sharp anyway.
_MAX_KNOTS_FOR_ORDER_4 = 64
_CORNER = 1.1
# Up to this spread of roughness, the normal equations keep enough digits.
_WELL_POSED = 1e6
# Matrices that are decomposed at once.
_STACK = 8

_building = Lock()


class GSVD(NamedTuple):
    """Matrices are shared by all rows, or have a leading axis of wavenumbers.

    Attributes
    ----------
    data_vectors
        [cosine, mode]: what each mode's amplitude is measured with. Orthonormal, except for rings.
    solution_vectors
        [mode, spline]: the emissivity that gives each data vector.
    squared_values
        [mode] or [wavenumber, mode]: the squared generalised singular values, s**2.
    squared_norms
        Of the solution vectors, likewise. Zero for a mode that only fills its place.
    """

    data_vectors: Array
    solution_vectors: Array
    squared_values: Array
    squared_norms: Array


def orders(basis: Basis) -> tuple[int, ...]:
    """Return the orders of derivative that may be penalised: 4 suits smooth plumes, 2 sharp ones."""
    return (2, 4) if basis.knots <= _MAX_KNOTS_FOR_ORDER_4 else (2,)


def times(amplitudes: Array, matrices: Array) -> Array:
    """Return each row of ``amplitudes``, one vector or several, times the shared matrix or times its own."""
    if matrices.ndim == 2:
        return (amplitudes.reshape(-1, len(matrices)) @ matrices).reshape(*amplitudes.shape[:-1], -1)
    return (amplitudes[..., None, :] @ (matrices if amplitudes.ndim == 2 else matrices[:, None]))[..., 0, :]


@operator
def row_gsvd(optics: Optics | Aperture | None, basis: Basis, order: int) -> GSVD:
    """Return the GSVD of a row that stands alone."""
    if isinstance(optics, Optics):
        return _decompose(table_images(optics, basis, None, 1).T, basis.derivative(order))
    return _decompose(_amplitudes(row_image(optics, basis, 0.0), basis), basis.derivative(order))


@operator
def table_images(table: Optics, basis: Basis, step: float | None, count: int) -> Array:
    """Return each spline's amplitudes, [spline, cosine]: in a lone row, or at ``count`` multiples of a wavenumber."""
    if step is None:
        return Slices(table, basis).row_image().T
    return images_by_wavenumber(table.imaging, basis, step * np.arange(count)).swapaxes(1, 2)


def ring_gsvd(
    aperture: Aperture | None, basis: Basis, order: int, angles: Array, noise: tuple[Array, Array]
) -> GSVD:
    """Return the GSVD of a sphere's rings, weighted by the ``noise`` of each ring and of each cosine."""
    relative, colour = noise
    image = around_rings(lambda angle: row_image(aperture, basis, angle), angles[: basis.radius + 1])
    cosines = cosine_matrix(basis.radius, False, basis.cosines) * np.sqrt(colour)
    root = cholesky(cosines.T * relative @ cosines + 1e-9 * np.eye(basis.cosines), lower=True)
    gsvd = _decompose(solve_triangular(root, _amplitudes(image, basis), lower=True), basis.derivative(order))
    return gsvd._replace(data_vectors=solve_triangular(root.T, gsvd.data_vectors).astype(np.float32))


def slit_gsvd(aperture: Aperture | None, basis: Basis, order: int, wavenumbers: Array) -> GSVD:
    """Return the GSVD of a slit. All wavenumbers share them, each penalised for its own roughness."""
    roughness = _axial_weights(order, wavenumbers[:, None]) @ _mode_roughness(aperture, basis, order)
    return row_gsvd(aperture, basis, order)._replace(squared_values=1 / roughness)


def wide_gsvd(imaging: Optics, basis: Basis, order: int, step: float, room: int, count: int) -> GSVD:
    """Return the GSVD of a tall aperture at the first ``count`` multiples of the wavenumber ``step``.

    It has ``room`` for more, which are built in fixed blocks when a frame first needs them.
    """
    built, *parts = _wide_gsvd(imaging, basis, step, room)
    if not built[:count].all():
        with _building:
            if blocks := [slice(k, k + BLOCK) for k in range(0, count, BLOCK) if not built[k]]:
                _decompose_blocks(imaging, basis, step * np.arange(room), blocks, GSVD(*parts))
                built[: blocks[-1].stop] = True
    return GSVD(*(part[orders(basis).index(order), :count] for part in parts))


@operator
def _wide_gsvd(imaging: Optics, basis: Basis, step: float, room: int) -> tuple[Array, ...]:
    each = len(orders(basis)), room
    return (
        np.zeros(room, bool),
        np.zeros((*each, basis.cosines, basis.size), np.float32),
        np.zeros((*each, basis.size, basis.size), np.float32),
        np.ones((*each, basis.size)),
        np.zeros((*each, basis.size), np.float32),
    )


def _decompose_blocks(
    imaging: Optics, basis: Basis, wavenumbers: Array, blocks: list[slice], out: GSVD
) -> None:
    images, cosines = Images(imaging, basis, wavenumbers[-1]), basis.cosine_shapes.T.astype(np.float32)
    derivatives = np.array(
        [each.T @ each for order in range(5) for each in [basis.derivative(order) @ cosines]]
    )

    def decompose(block: slice) -> None:
        whole = images.at(wavenumbers[block])
        for start in range(0, len(whole), _STACK):
            part = slice(block.start + start, block.start + start + _STACK)
            # The finest detail across and along at once is finer than either; large operators do without it.
            modes = min(basis.size, basis.cosines)
            if orders(basis) == (2,) and wavenumbers.size > _MAX_KNOTS_FOR_ORDER_4:
                modes = round(modes * min(1, math.sqrt(_CORNER**2 - (part.start / wavenumbers.size) ** 2)))
            image = (whole[start : start + _STACK] @ cosines[:, :modes]).astype(float)
            for index, order in enumerate(orders(basis)):
                weights = _axial_weights(order, wavenumbers[part, None])
                penalty = np.tensordot(weights, derivatives[: order + 1, :modes, :modes], 1)
                data_vectors, shapes, squared_values = _decompose_quickly(image, penalty)
                out.data_vectors[index, part, :, :modes] = data_vectors
                out.solution_vectors[index, part, :modes] = shapes.swapaxes(1, 2) @ cosines.T[:modes]
                out.squared_values[index, part, :modes] = squared_values
                out.squared_values[index, part, modes:] = squared_values[:, -1:] / 1e3
                out.squared_norms[index, part, :modes] = np.einsum("ksm,ksm->km", shapes, shapes)

    in_parallel(decompose, blocks)


def _axial_weights(order: int, k: Array | float) -> Array:
    """Return the weight of each radial derivative's square, from the 0th up, in the penalty at wavenumber k."""
    powers = np.arange(order, -1, -1)
    return np.array([math.comb(order, power) for power in powers]) * k ** (2 * powers)


@operator
def _mode_roughness(aperture: Aperture | None, basis: Basis, order: int) -> Array:
    gsvd = row_gsvd(aperture, basis, order)
    lower = [np.square(basis.derivative(each) @ gsvd.solution_vectors.T).sum(axis=0) for each in range(order)]
    return np.array([*lower, 1 / gsvd.squared_values])


def _amplitudes(image: Array, basis: Basis) -> Array:
    return first_cosines(image.T, False, basis.cosines)[0].T


def _decompose(image: Array, penalty: Array) -> GSVD:
    # NumPy alone: alternating with SciPy's own BLAS makes their idle threads fight, four times slower.
    unit_roughness = np.linalg.inv(np.linalg.qr(penalty, mode="r"))
    shapes, gains, data_vectors = np.linalg.svd((image @ unit_roughness).T, full_matrices=False)
    # A mode that the aperture hides entirely must not divide by zero; the penalty removes it.
    gains = np.maximum(gains, 1e-13 * gains[0])
    solution_vectors = unit_roughness @ shapes / gains
    return GSVD(
        data_vectors.T.astype(np.float32, order="C"),
        solution_vectors.T.astype(np.float32, order="C"),
        gains**2,
        np.square(solution_vectors).sum(axis=0),
    )


def _decompose_quickly(images: Array, penalties: Array) -> tuple[Array, Array, Array]:
    """Return data vectors, solution vectors as columns, and s**2, of stacks whose penalties are nearly diagonal."""
    unit_roughness = np.array(
        [lapack.dtrtri(root, lower=True)[0].T for root in np.linalg.cholesky(penalties)]
    )
    scaled, roughness = images @ unit_roughness, penalties[0].diagonal()
    if roughness.max() > _WELL_POSED * roughness.min():
        data_vectors, gains, shapes = np.linalg.svd(scaled, full_matrices=False)
        shapes = shapes.swapaxes(1, 2)
    else:
        shapes = np.linalg.eigh(scaled.swapaxes(1, 2) @ scaled)[1][..., ::-1].copy()
        data_vectors = scaled @ shapes
        gains = np.sqrt(np.einsum("kcm,kcm->km", data_vectors, data_vectors)) + 1e-300
        data_vectors /= gains[:, None]
    gains = np.maximum(gains, 1e-13 * gains[:, :1])
    shapes = unit_roughness.astype(np.float32) @ (shapes / gains[:, None]).astype(np.float32)
    return data_vectors, shapes, gains**2

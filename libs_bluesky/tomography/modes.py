"""The joint problem made diagonal: pairs of a pattern in the frame and the emissivity that causes it.

The solve minimises |A e - d|**2 + strength * |(d2/dr2 - k**2) e|**2. In these modes each amplitude of the
frame is simply multiplied by ``visibility / (visibility + strength)``, so any strength costs the same.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular, svd

from .apertures import Aperture
from .arrays import Array
from .cache import operator
from .folding import to_cosines
from .sphere import ANGLES
from .splines import Basis, roughness, row_image
from .wavenumbers import images_by_wavenumber


class Modes(NamedTuple):
    """Matrices are shared by all rows, or have a leading axis of wavenumbers.

    Attributes
    ----------
    patterns
        [cosine, mode], orthonormal.
    causes
        [mode, spline]: the emissivity that gives each pattern.
    visibility
        [mode] or [wavenumber, mode]: a mode's power in the frame for each unit of its roughness.
    """

    patterns: Array
    causes: Array
    visibility: Array


def times(amplitudes: Array, matrices: Array) -> Array:
    """Return each row of ``amplitudes`` times the shared matrix, or times its own."""
    return amplitudes @ matrices if matrices.ndim == 2 else (amplitudes[:, None] @ matrices)[:, 0]


@operator
def row_modes(aperture: Aperture | None, basis: Basis) -> Modes:
    """Return the modes of a row that stands alone."""
    return _decompose(_amplitudes(row_image(aperture, basis, 0.0), basis), roughness(basis)[2])


def ring_modes(aperture: Aperture, basis: Basis, angles: Array) -> Modes:
    """Return the modes of rings that cover the directions ``angles``, [ring, angle]."""
    shares = angles[: basis.radius + 1].T
    images = (
        share[:, None] * row_image(aperture, basis, float(angle))
        for share, angle in zip(shares, ANGLES, strict=True)
    )
    return _decompose(_amplitudes(sum(images), basis), roughness(basis)[2])


def slit_modes(aperture: Aperture | None, basis: Basis, wavenumbers: Array) -> Modes:
    """Return the modes of a slit. All wavenumbers share them, each penalised for its own roughness."""
    modes = row_modes(aperture, basis)
    size, slope = _mode_roughness(aperture, basis)
    squared = wavenumbers[:, None] ** 2
    return modes._replace(visibility=1 / (1 / modes.visibility + 2 * squared * slope + squared**2 * size))


@operator
def wide_modes(aperture: Aperture, basis: Basis, step: float, count: int) -> Modes:
    """Return the modes of a tall aperture at the first ``count`` multiples of the wavenumber ``step``."""
    size, slope, bend = roughness(basis)
    wavenumbers = step * np.arange(count)
    each = [
        _decompose(image, bend + 2 * k**2 * slope + k**4 * size)
        for k, image in zip(wavenumbers, images_by_wavenumber(aperture, basis, wavenumbers), strict=True)
    ]
    return Modes(*(np.array(part) for part in zip(*each, strict=True)))


@operator
def _mode_roughness(aperture: Aperture | None, basis: Basis) -> Array:
    causes = row_modes(aperture, basis).causes
    return np.array([np.sum(causes @ part * causes, axis=1) for part in roughness(basis)[:2]])


def _amplitudes(image: Array, basis: Basis) -> Array:
    return to_cosines(image.T, staggered=False)[:, : basis.cosines].T


def _decompose(image: Array, penalty: Array) -> Modes:
    root = cholesky(penalty, lower=True, check_finite=False)
    whitened = solve_triangular(root, image.T, lower=True, check_finite=False)
    shapes, strengths, patterns = svd(whitened, full_matrices=False, check_finite=False)
    # A mode that the aperture hides entirely must not divide by zero; the penalty removes it.
    strengths = np.maximum(strengths, 1e-12 * strengths[0])
    causes = solve_triangular(root.T, shapes, check_finite=False) / strengths
    return Modes(
        patterns.T.astype(np.float32, order="C"), causes.T.astype(np.float32, order="C"), strengths**2
    )

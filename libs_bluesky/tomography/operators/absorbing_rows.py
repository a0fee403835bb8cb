"""The images of rows that stand alone, each through its own absorption.

Fine detail comes from where a line of sight passes the axis, and is dimmed by the transmission from there. The rest
of absorption's effect is smooth, so that a coarse basis holds it.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, interpolation_matrix
from ..optics import Optics
from . import transmission
from .cache import operator
from .cosines import cosines_at
from .slices import Slices
from .splines import Basis

_KNOTS = 32
_ROWS_AT_ONCE = 256
_DARKEST = 1e-3


class AbsorbingRows(NamedTuple):
    """Each spline's amplitudes when ``clear``, [spline, cosine], and when ``absorbed``, [row, spline, cosine].

    ``passed``, [row, x], is the transmission from the plane of the axis.
    """

    basis: Basis
    clear: Array
    absorbed: Array
    x: Array
    passed: Array

    def dimming(self, y: Array) -> Array:
        """Return the part of fine detail that is left at the samples ``y``, [row, sample]."""
        return np.maximum(self.passed @ interpolation_matrix(y, self.x).T, _DARKEST)

    def remainder(self, coefficients: Array, y: Array) -> Array:
        """Return what the image of ``coefficients``, [row, spline], has more than their dimmed clear one."""
        cosines = cosines_at(y, self.basis.radius, self.basis.cosines)
        absorbed = (coefficients[:, None] @ self.absorbed)[:, 0]
        return absorbed @ cosines - self.dimming(y) * (coefficients @ self.clear @ cosines)


@operator
def absorbing_rows(table: Optics, radius: int) -> AbsorbingRows:
    assert table.absorption is not None
    basis = Basis(radius, min(_KNOTS, radius))
    slices, absorption = Slices(table, basis), table.absorption.values
    splines = np.array([plane.toarray() for plane in slices.splines])
    kernels: dict[int, Array] = {}
    absorbed, passed = [], []
    for start in range(0, len(absorption), _ROWS_AT_ONCE):
        terms = transmission.in_rows(slices, absorption[start : start + _ROWS_AT_ONCE])
        images = np.zeros(1, np.float32)
        for (power, _), part in terms.items():
            if power not in kernels:
                waves = (slices.to_amplitudes * slices.row_phases(power)[:, None]) @ slices.waves[power % 2]
                kernel = splines[..., None] * waves.swapaxes(1, 2)[:, :, None].astype(np.float32)
                kernels[power] = kernel.reshape(-1, basis.size * basis.cosines)
            images = images + part.swapaxes(0, 1).reshape(part.shape[1], -1) @ kernels[power]
        absorbed.append(images.reshape(-1, basis.size, basis.cosines))
        passed.append(terms[0, 0][len(splines) // 2 - 1 :][:2].mean(axis=0))
    return AbsorbingRows(
        basis, slices.row_image().T, np.concatenate(absorbed), slices.x, np.concatenate(passed)
    )

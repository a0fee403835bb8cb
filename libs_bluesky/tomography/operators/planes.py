"""The plume cut into planes that face the lens.

A ray through the pixel at (y, z) crosses the plane at depth d in (y + (d + defocus) u, z + (d + defocus) v). Each
plane's image is thus the plane itself, shifted: in Fourier space, a phase for each direction (u, v).
"""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array
from ..optics import Optics
from .cosines import first_cosines
from .splines import Basis

# In units of the knots' Nyquist wavenumber. Beyond it a smooth plume has nothing left.
_BANDWIDTH = 1.5


class Planes:
    """The planes that a ``basis`` needs, for axial wavenumbers up to ``along``.

    Attributes
    ----------
    depths, step, x
        Of the planes, from the back; between them; and of the samples in the right half of each.
    q, to_amplitudes
        The wavenumbers across, and [cosine, q]: the cosine amplitudes of a row that they make.
    """

    def __init__(self, imaging: Optics, basis: Basis, along: float) -> None:
        self.basis, chords = basis, imaging.chords
        widest, limit = max(-chords.left.min(), chords.right.max()), _BANDWIDTH * np.pi / basis.spacing
        # Neither the finest spline nor the steepest ray's phase may turn a whole cycle from plane to plane.
        self.step = 2 * np.pi / (1.1 * limit * np.hypot(1, widest) + along * np.abs(chords.v).max())
        half = math.ceil(basis.reach / self.step)
        self.depths = (np.arange(-half, half) + 0.5) * self.step
        self.x = (np.arange(2 * basis.size + 2) + 0.5) * basis.spacing / 2

        # The image must not wrap around into the frame, however far the widest ray spreads it.
        period = basis.radius + 1 + basis.reach * np.hypot(1, widest) + min(imaging.spread, 4 * basis.radius)
        self.q = q = np.arange(0, limit, 2 * np.pi / period)
        waves = (
            np.cos(np.outer(q, np.arange(basis.radius + 1))) * np.sinc(q / (2 * np.pi))[:, None] * 2 / period
        )
        waves[0] /= 2
        self.to_amplitudes = first_cosines(waves, False, basis.cosines)[0].T.astype(np.float32)

    @cached_property
    def front_splines(self) -> csr_array:
        """The splines' values in the planes nearer than the axis, [plane and x, spline]."""
        radii = np.minimum(np.hypot(self.depths[len(self.depths) // 2 :, None], self.x), self.basis.reach)
        return self.basis.at(radii.ravel()).astype(np.float32)

    @cached_property
    def splines(self) -> list[csr_array]:
        """For each plane, the splines' values, [x, spline]."""
        values = self.front_splines
        front = [values[start : start + self.x.size] for start in range(0, values.shape[0], self.x.size)]
        return front[::-1] + front

    @cached_property
    def waves(self) -> Array:
        """[parity, q, x]: the Fourier transform of a plane's even and of its odd part, times its thickness."""
        angle = np.outer(self.q, self.x)
        return (np.array([np.cos(angle), np.sin(angle)]) * self.basis.spacing * self.step).astype(np.float32)

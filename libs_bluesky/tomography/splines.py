"""The emissivity's basis: even cubic B-splines in the radius, with lengths in columns."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array, diags_array, eye_array

from .apertures import Aperture
from .arrays import Array
from .blur import blur_matrix
from .cache import operator

_CHUNK = 2**21


class Basis(NamedTuple):
    """``knots`` equal intervals out to ``radius``. The splines reach a little further, and end at zero."""

    radius: int
    knots: int

    @property
    def spacing(self) -> float:
        return self.radius / self.knots

    @property
    def size(self) -> int:
        return self.knots + 2

    @property
    def reach(self) -> float:
        return (self.size + 1) * self.spacing

    @property
    def cosines(self) -> int:
        """How many cosine amplitudes of a row the splines can tell apart."""
        return min(self.radius + 1, self.size + self.knots // 4)

    def at(self, r: Array, derivative: int = 0) -> csr_array:
        """Return the splines or a derivative of them, [r, spline]."""
        degree, count = 3 - derivative, self.size + 5
        # Splines centred on -1, 0, 1, ...: the first is folded onto +1, and the last four are left at zero.
        design = BSpline.design_matrix(r / self.spacing, np.arange(-degree, count - derivative + 1.0), degree)
        for order in range(derivative, 0, -1):
            design = design @ diags_array(
                [-1.0, 1.0], offsets=[0, 1], shape=(count - order, count - order + 1)
            )
        even = eye_array(count, self.size, k=-1, format="lil")
        even[0, 1] = 1
        return csr_array(design @ even.tocsr()) / self.spacing**derivative


@operator
def at_pixels(basis: Basis) -> Array:
    """Return the splines at r = 0, 1, ..., [spline, r]."""
    return basis.at(np.arange(basis.radius + 1.0)).T.toarray(order="C").astype(np.float32)


@operator
def roughness(basis: Basis) -> Array:
    """Return the integrals of products of the splines, of their slopes and of their curvatures."""
    x, weight = np.polynomial.legendre.leggauss(4)
    r = (np.arange(basis.size + 1)[:, None] + (x + 1) / 2).ravel() * basis.spacing
    weights = diags_array(np.tile(weight, basis.size + 1) * basis.spacing / 2)
    return np.array(
        [(part.T @ weights @ part).toarray() for part in (basis.at(r, order) for order in range(3))]
    )


@operator
def row_image(aperture: Aperture | None, basis: Basis, angle: float) -> Array:
    """Return the pixel means, [pixel, spline], that each spline gives along one line of the frame."""
    edges, projections = _projections(basis)
    return blur_matrix(aperture, basis.radius + 1, edges, angle) @ projections


@operator
def _projections(basis: Basis) -> tuple[Array, Array]:
    """Return the edges of fine cells, and each spline's parallel-ray intensity as a mean over each cell."""
    cells_per_pixel = 2 * int(np.ceil(max(256, 2 * basis.knots) / basis.radius))
    edges = np.arange(int(np.ceil(basis.reach * cells_per_pixel)) + 1) / cells_per_pixel
    # A spline is a stack of discs, and the area of a disc within a strip has a closed form.
    middles = np.minimum((edges[1:] + edges[:-1]) / 2, basis.reach)
    steps = -np.diff(basis.at(middles).toarray(), axis=0, append=0)
    r, discs = edges[1:], csr_array(steps)
    within = []
    for chunk in np.array_split(edges, 1 + edges.size**2 // _CHUNK):
        y = np.minimum(chunk[:, None], r)
        within.append((y * np.sqrt(r**2 - y**2) + r**2 * np.arcsin(y / r)) @ discs)
    return edges, np.diff(np.vstack(within), axis=0) * cells_per_pixel

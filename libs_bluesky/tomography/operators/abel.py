"""One line of the frame through an ideal lens: the Abel transform, and the aperture's blur of it.

A ray of slopes (u, v) passes a sphere's centre at mu * y, with mu**2 = (1 + v**2) / (1 + u**2 + v**2). So a row is a
mixture of stretched copies of the parallel-ray intensity I(y) (Shabanov and Gornushkin, Eq. (1) and (a1)).
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ...numerics.arrays import Array
from ..optics.apertures import Aperture
from .basis import Basis
from .cache import operator

# Unless an aperture is round, its blur of a sphere depends on the direction from the centre. It is worked out
# along these directions, and interpolated between them as a cosine series.
ANGLES = (np.arange(6) + 0.5) * np.pi / 12
_CHUNK = 2**20


@operator
def pixel_blur(aperture: Aperture | None, radius: int, angle: float) -> Array:
    """Return the lower-triangular `blur_matrix` whose cells are the pixels themselves."""
    return blur_matrix(aperture, radius + 1, np.append(0, np.arange(radius + 1) + 0.5), angle)


def around_rings(along: Callable[[float], Array], angles: Array) -> Array:
    """Return the [ring, ...] mixture of the matrices ``along`` each of `ANGLES`, in the shares [ring, angle]."""
    return np.sum(
        [share[:, None] * along(float(angle)) for share, angle in zip(angles.T, ANGLES, strict=True)], axis=0
    )


def blur_matrix(aperture: Aperture | None, pixels: int, cell_edges: Array, angle: float = 0.0) -> Array:
    """Return [pixel, cell]: pixel means, over the throughput, of an intensity that is constant in each cell.

    Pixel n is centred on y = n, and ``cell_edges`` rise from 0. The line leaves a sphere's centre at
    ``angle`` to the row; the two lines at ±``angle`` are averaged, as folding the frame does.
    """
    if aperture is not None and angle:
        up, down = (blur_matrix(aperture._turned(turn), pixels, cell_edges) for turn in (angle, -angle))
        return (up + down) / 2
    chunks = np.array_split(np.arange(pixels) + 0.5, 1 + pixels * cell_edges.size // _CHUNK)
    return pixel_means(np.vstack([np.diff(_light_within(aperture, y[:, None], cell_edges)) for y in chunks]))


def pixel_means(up_to_edge: Array) -> Array:
    """Return pixel means of an even function from its integrals between 0 and each pixel's outer edge."""
    return np.diff(up_to_edge, axis=0, prepend=-up_to_edge[:1])


def _light_within(aperture: Aperture | None, y: Array, radius: Array) -> Array:
    """Return the frame's integral from 0 to ``y`` when the intensity is 1 out to ``radius``."""
    if aperture is None:
        return np.minimum(y, radius)
    share, over_mu = aperture.chords.stretches.above(np.minimum(radius / y, 1))
    return y * (1 - share) + radius * over_mu


@operator
def row_image(aperture: Aperture | None, basis: Basis, angle: float) -> Array:
    """Return the pixel means, [pixel, spline], that each spline gives along one line of the frame."""
    edges, projections = _projections(basis)
    return blur_matrix(aperture, basis.radius + 1, edges, angle) @ projections


@operator
def parallel_projection(basis: Basis) -> Array:
    """Return each spline's parallel-ray intensity as pixel means, [spline, pixel]."""
    return row_image(None, basis, 0.0).T.astype(np.float32, order="C")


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

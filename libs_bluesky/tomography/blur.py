"""The aperture's blur along one row: a mixture of stretched copies of the parallel-ray intensity."""

from typing import NamedTuple

import numpy as np

from .apertures import Aperture
from .arrays import Array

_CHUNK = 2**20


class Blur(NamedTuple):
    """An aperture as one row sees it, or as the rings around a sphere's centre do on average."""

    aperture: Aperture | None
    rings: bool = False

    def matrix(self, pixels: int, cell_edges: Array) -> Array:
        """Return [pixel, cell]: pixel means, over the throughput, of an intensity constant in each cell.

        Pixel n is centred on y = n, and ``cell_edges`` rise from 0.
        """
        chunks = np.array_split(np.arange(pixels) + 0.5, 1 + pixels * cell_edges.size // _CHUNK)
        up_to_edge = np.vstack([np.diff(self._light_within(chunk[:, None], cell_edges)) for chunk in chunks])
        return pixel_means(up_to_edge)

    def _light_within(self, y: Array, radius: Array) -> Array:
        """Return the frame's integral from 0 to ``y`` when the intensity is 1 out to ``radius``."""
        if self.aperture is None:
            return np.minimum(y, radius)
        chords = self.aperture.chords
        stretches = chords.ring_stretches if self.rings else chords.stretches
        share, over_mu = stretches.above(np.minimum(radius / y, 1))
        return y * (1 - share) + radius * over_mu


def pixel_means(up_to_edge: Array) -> Array:
    """Return pixel means of an even function from its integrals between 0 and each pixel's outer edge."""
    return np.diff(up_to_edge, axis=0, prepend=-up_to_edge[:1])


def pixel_edges(pixels: int) -> Array:
    """Return the edges of pixels 0, 1, ... on one side of the axis, which halves the first."""
    return np.append(0, np.arange(pixels) + 0.5)

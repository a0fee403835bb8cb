"""The image of a plume on a table that treats its heights differently, as a sample or absorption does."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, irfft, next_fast_len, rfft

from ..arrays import Array, cubic_matrix
from ..optics import Optics
from . import transmission
from .slices import Slices
from .splines import Basis

_CHUNK = 2**23


class Heights(NamedTuple):
    """The emissivity's axial basis: its values at ``size`` nodes over ``length`` from ``low``, joined by cosines."""

    low: float
    length: float
    size: int

    @property
    def nodes(self) -> Array:
        return self.low + (np.arange(self.size) + 0.5) * self.length / self.size

    @property
    def wavenumbers(self) -> Array:
        return np.pi * np.arange(self.size) / self.length

    @property
    def cosines(self) -> Array:
        """The orthonormal cosines at the nodes, [wavenumber, node]."""
        return dct(np.eye(self.size, dtype=np.float32), axis=0, norm="ortho")

    def at(self, heights: Array, sizes: Array | float = 0.0) -> Array:
        """Return [..., node]: the matrix that gives the means over ``sizes`` around ``heights``."""
        waves = np.cos(np.multiply.outer(heights - self.low, self.wavenumbers, dtype=np.float32))
        norms = np.sqrt(np.where(self.wavenumbers > 0, 2, 1) / self.size)
        waves *= (norms * np.sinc(np.multiply.outer(sizes, self.wavenumbers / (2 * np.pi)))).astype(
            np.float32
        )
        return (waves.reshape(-1, self.size) @ self.cosines).reshape(waves.shape)


class Cells:
    """Runs of rows over which the image is worked out: as long as its detail allows, and short near the surface."""

    def __init__(self, table: Optics, rows: range, aspect: float, longest: int) -> None:
        self._blur, self._aspect, self._rows = table.imaging.blur, aspect, len(rows)
        self._margin = 0 if self._blur is None else math.ceil(self._blur.reach / aspect)
        start, stop = rows.start - self._margin, rows.stop + self._margin
        edges, cuts = np.append(np.arange(start, stop, longest), stop), np.empty(0)
        if table.sample is not None and start < (surface := table.sample.height / aspect + 0.5) < stop:
            steps = np.unique(np.ceil(1.3 ** np.arange(math.log(3 * longest, 1.3))))
            near = round(surface) + np.concatenate([-steps, [0], steps])
            far = edges[np.abs(edges - surface) > steps[-1] + longest / 2]
            edges = np.unique(np.clip(np.concatenate([near, far, [start, stop]]), start, stop))
            cuts = np.array([surface])
        cut = np.union1d(edges, cuts)
        self.middles, self.sizes = ((cut[1:] + cut[:-1]) / 2 - 0.5) * aspect, np.diff(cut) * aspect
        # Interpolating the running sum keeps each cell's light within it.
        sums = (cut[1:] <= edges[:, None]) * np.diff(cut)
        smooth = cubic_matrix(np.arange(start, stop + 1), edges, float)
        self._to_rows = (np.diff(smooth, axis=0) @ sums).astype(np.float32)

    def to_rows(self, q: Array, images: Array | None = None) -> Array:
        """Return [q, row, ...] after the blur, of ``images``, [q, cell, ...], or else of each cell alone."""
        rows = self._to_rows[None] if images is None else self._to_rows @ images
        if self._blur is None:
            return rows
        length = next_fast_len(rows.shape[1], real=True)
        transfer = self._blur.transfer(q, 2 * np.pi * np.fft.rfftfreq(length, self._aspect))
        blurred = irfft(rfft(rows, length, axis=1) * transfer[..., None].astype(np.complex64), length, axis=1)
        return blurred[:, self._margin : self._margin + self._rows]


def slices_for(table: Optics, basis: Basis, heights: Heights) -> Slices:
    return Slices(table, basis, np.pi * heights.size / heights.length)


def images_by_height(
    slices: Slices, heights: Heights, cells: Cells, aspect: float, sources: Callable[[int], Array]
) -> Array:
    """Return [q, node, cell, source]: the image, before the blur, of what each source holds at each node.

    ``sources`` gives a plane's emissivity, [node, x, source]; its first axis is 1 long if all nodes are alike.
    """
    passed: transmission.Transmission = {(0, 0): np.ones((len(slices.depths), 1, 1), np.float32)}
    if slices.table.absorption is not None:
        passed = transmission.at_heights(slices, heights.nodes, aspect)
    visible = slices.visible(cells.middles, cells.sizes)
    shape = slices.q.size, heights.size, cells.middles.size
    planes = np.arange(len(slices.depths))
    images = np.zeros(1, np.float32)
    for chunk in np.array_split(
        planes, min(planes.size, 1 + planes.size * len(passed) * math.prod(shape) // _CHUNK)
    ):
        gathered, emitted = [], []
        for plane in chunk:
            depth, source = slices.depths[plane], sources(plane)
            seen, direct, mirrored = slices.sources(depth, cells.middles, cells.sizes)
            nodes = np.ascontiguousarray(heights.at(seen, cells.sizes).swapaxes(1, 2))
            for (across, along), part in passed.items():
                # Mirrored light left the plume downwards.
                light = (direct + (-1) ** along * mirrored) * visible * slices.v[:, None] ** along
                weighted = nodes * light[:, None].astype(np.float32)
                gathered.append(slices.phases(depth, across) @ weighted.reshape(len(nodes), -1))
                emitted.append(slices.waves[across % 2] @ (part[plane][..., None] * source))
        by_plane = np.stack(gathered, axis=1).reshape(shape[0], len(gathered), *shape[1:])
        images = images + by_plane.transpose(0, 2, 3, 1) @ np.stack(emitted, axis=2).swapaxes(0, 1)
    return images

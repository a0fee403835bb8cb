"""The image of a whole window at once, for optics that treat heights differently, as a sample or absorption does.

The unknowns are the broadest products of a cosine along the axis and one across it. Each is penalised for its
wavenumber, as in `gsvd`, and the data are the cosine amplitudes of bins of rows.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import toeplitz

from ...numerics.arrays import Array, block_means, block_sizes
from ..arrays import cubic_matrix
from ..optics import Optics
from .absorption import Transmission, transmission_at
from .basis import Basis, Heights
from .cache import operator
from .gsvd import GSVD
from .planes import Slices

ORDER = 4
_MOST_KNOTS = 128
# Knots, nodes and bins for each cosine.
_OVERSAMPLING = 1.2
_CHUNK = 2**23


class Grid(NamedTuple):
    """The ``unknowns`` of a window of ``rows``, fixed by bins of ``binning`` rows."""

    basis: Basis
    heights: Heights
    unknowns: int
    rows: range
    binning: int

    @classmethod
    def over(cls, radius: int, low: float, high: float, rows: range, aspect: float, unknowns: int) -> "Grid":
        """Return the grid that resolves alike both ways, out to ``radius`` and between two heights."""
        spacing = math.sqrt(np.pi / 4 * radius * (high - low) / unknowns) / _OVERSAMPLING
        basis = Basis(radius, min(math.ceil(radius / spacing), radius, _MOST_KNOTS))
        heights = Heights(low, high - low, max(4, math.ceil((high - low) / max(spacing, aspect))), aspect)
        return cls(basis, heights, unknowns, rows, max(1, int(spacing / aspect)))

    @property
    def is_finest(self) -> bool:
        is_complete = self.unknowns >= self.basis.size * self.heights.size
        return self.binning == 1 and self.basis.spacing == 1 and is_complete

    def binned(self, values: Array) -> Array:
        """Return sums over each bin of rows, scaled so that white noise keeps its variance."""
        sizes = block_sizes(len(values), self.binning).astype(np.float32)
        return block_means(values, self.binning, 1) * np.sqrt(sizes)[:, None]

    def coefficients(self, unknowns: Array) -> Array:
        """Return [..., axial cosine, spline] from [..., unknown]."""
        across, chosen, _ = _products(self)
        waves = np.zeros((*unknowns.shape[:-1], self.heights.size * len(across)), np.float32)
        waves[..., chosen] = unknowns
        return (waves.reshape(-1, len(across)) @ across).reshape(*unknowns.shape[:-1], self.heights.size, -1)

    def transposed(self, coefficients: Array) -> Array:
        """Return the transpose of `coefficients`: [..., unknown] from [..., axial cosine, spline]."""
        across, chosen, _ = _products(self)
        return (coefficients @ across.T).reshape(*coefficients.shape[:-2], -1)[..., chosen]

    def unknowns_of(self, coefficients: Array) -> Array:
        """Return the inverse of `coefficients`."""
        across, chosen, _ = _products(self)
        return np.linalg.solve(across.T, coefficients.T).T.ravel()[chosen]


@operator
def _products(grid: Grid) -> tuple[Array, Array, Array]:
    """Return the cosines across, which products with those along are unknowns, and the roughness of each."""
    basis = grid.basis
    squared = (grid.heights.wavenumbers[:, None] ** 2 + basis.wavenumbers**2).ravel()
    chosen = np.argsort(squared, kind="stable")[: grid.unknowns]
    # The broadest waves are all as likely; this also keeps the normal equations within double precision.
    roughness = (squared[chosen] + (2 * np.pi / basis.reach) ** 2) ** ORDER
    return basis.cosine_shapes.astype(np.float32), chosen, roughness


class Cells:
    """Runs of rows over which the image is worked out: as long as its detail allows, and short near the surface."""

    def __init__(self, optics: Optics, rows: range, aspect: float, longest: int) -> None:
        self._blur, self._aspect, self._rows = optics.blur, aspect, len(rows)
        self._margin = 0 if self._blur is None else math.ceil(self._blur.reach / aspect)
        start, stop = rows.start - self._margin, rows.stop + self._margin
        edges, cuts = np.append(np.arange(start, stop, longest), stop), np.empty(0)
        if optics.sample is not None and start < (surface := optics.sample.height / aspect + 0.5) < stop:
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


def images_by_height(
    slices: Slices, heights: Heights, cells: Cells, sources: Callable[[int], Array]
) -> Array:
    """Return [q, node, cell, source]: the image, before the blur, of what each source holds at each node.

    ``sources`` gives the emissivity in one of the front planes, [node, x, source]; its first axis is 1 long if all
    nodes are alike. Only absorption needs the nodes. Without it, the axial cosines take their place.
    """
    half, is_clear = len(slices.depths) // 2, slices.optics.absorption is None
    passed: Transmission = {(0, 0): np.ones((2 * half, 1, 1), np.float32)}
    if not is_clear:
        passed = transmission_at(slices, heights.nodes, heights.aspect)
    visible, from_nodes = slices.visible(cells.middles, cells.sizes), heights.from_nodes.T
    phases = {power: slices.phases(power) for power in {across for across, _ in passed}}
    shape = slices.q.size, heights.size, cells.middles.size

    def terms(plane: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the phases [q, bundle], the weights [bundle, node * cell] and the emission [node, q, source]."""
        seen, direct, mirrored = slices.sources(plane, cells.middles, cells.sizes)
        waves = heights.at(seen, cells.sizes).mT
        means = np.sinc(np.outer(slices.thickness[plane], heights.wavenumbers / (2 * np.pi)))
        waves = waves * means[..., None].astype(np.float32)
        waves, source = (
            waves if is_clear else from_nodes @ waves,
            sources(max(plane - half, half - 1 - plane)),
        )
        for (across, along), part in passed.items():
            # Mirrored light left the plume downwards.
            light = (direct + (-1) ** along * mirrored) * visible * slices.v[:, None] ** along
            weights = (waves * light[:, None].astype(np.float32)).reshape(len(waves), -1)
            yield phases[across][plane], weights, slices.waves[across % 2] @ (part[plane][..., None] * source)

    images = np.zeros(1, np.float32)
    for chunk in np.array_split(
        np.arange(2 * half), min(half, 1 + 2 * half * len(passed) * math.prod(shape) // _CHUNK)
    ):
        found = [(phase @ weights, emission) for plane in chunk for phase, weights, emission in terms(plane)]
        gathered, emitted = zip(*found, strict=True)
        by_plane = np.stack(gathered, axis=1).reshape(shape[0], len(gathered), *shape[1:])
        images = images + by_plane.transpose(0, 2, 3, 1) @ np.stack(emitted, axis=2).swapaxes(0, 1)
    return images


def _images(optics: Optics, grid: Grid) -> Array:
    heights, (across, chosen, _) = grid.heights, _products(grid)
    slices = Slices(optics, grid.basis, np.pi / heights.spacing)
    cells = Cells(optics, grid.rows, heights.aspect, grid.binning)
    images = images_by_height(slices, heights, cells, lambda plane: slices.splines[plane, None] @ across.T)
    if optics.absorption is not None:
        images = (heights.at(heights.nodes).T @ images.reshape(*images.shape[:2], -1)).reshape(images.shape)
    by_cell = images.swapaxes(1, 2).reshape(slices.q.size, cells.middles.size, -1)[..., chosen]
    by_bin = np.array([grid.binned(rows) for rows in cells.to_rows(slices.q)]) @ by_cell
    return np.tensordot(slices.to_amplitudes, by_bin, 1).swapaxes(0, 1).reshape(-1, by_bin.shape[-1])


coupled_images = operator(_images)
"""Return the amplitudes, [bin * cosine, unknown], that each unknown gives."""


@operator
def coupled_gsvd(optics: Optics, grid: Grid) -> GSVD:
    """Return the GSVD, with data vectors [bin * cosine, mode] and solution vectors [mode, unknown]."""
    deviations = _products(grid)[2] ** -0.5
    images = _images(optics, grid) * deviations
    squared_values, shapes = np.linalg.eigh(images.T @ images)
    # A mode that the optics all but hide is lost in rounding.
    seen = np.flatnonzero(squared_values > 1e-15 * squared_values[-1])[::-1]
    shapes = shapes[:, seen] / np.sqrt(squared_values[seen])
    solution_vectors = np.multiply(shapes.T, deviations, order="C").astype(np.float32)
    return GSVD(
        (images @ shapes).astype(np.float32), solution_vectors, squared_values[seen], np.ones(seen.size)
    )


@operator
def mode_gains(optics: Optics, grid: Grid) -> Array:
    """Return the square of each mode's emissivity at each node and knot, [mode, node * knot]."""
    basis, heights = grid.basis, grid.heights
    splines = basis.at(np.arange(basis.knots + 1) * basis.spacing).T.toarray().astype(np.float32)
    values = (
        heights.at(heights.nodes) @ grid.coefficients(coupled_gsvd(optics, grid).solution_vectors) @ splines
    )
    return np.square(values, out=values).reshape(len(values), -1)


@operator
def blurred_noise(optics: Optics, grid: Grid, width: float) -> tuple[Array, Array]:
    """For unit noise that has passed through a Gaussian: its power in each mode, and in each cosine of all bins."""
    across = np.exp(-np.square(np.linspace(0, np.pi, grid.basis.radius + 1) * width))
    across /= across.mean()
    correlation = toeplitz(np.exp(-np.square(np.arange(len(grid.rows)) * grid.heights.aspect / (2 * width))))
    along = grid.binned(grid.binned(correlation).T).astype(np.float32)
    vectors = coupled_gsvd(optics, grid).data_vectors.reshape(len(along), grid.basis.cosines, -1)
    power = np.einsum("bcm,bcm->cm", vectors, np.tensordot(along, vectors, 1))
    return across[: grid.basis.cosines] @ power, across * along.trace()

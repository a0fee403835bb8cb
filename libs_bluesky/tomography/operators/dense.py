"""The GSVD of a whole window at once, for a table that ties the axial wavenumbers together.

The unknowns are the broadest products of a cosine along the axis and one across it. Each is penalised for its
wavenumber, as in `gsvd`, and the data are the cosine amplitudes of bins of rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from ..arrays import Array, block_means, block_sizes
from ..optics import Optics
from .cache import operator
from .gsvd import GSVD
from .heights import Cells, Heights, images_by_height, slices_for
from .splines import Basis

ORDER = 4
_MOST_KNOTS = 128
# Knots, nodes and bins for each cosine.
_OVERSAMPLING = 1.2


class Grid(NamedTuple):
    """The ``unknowns`` of a window whose ``rows`` are ``aspect`` high, fixed by bins of ``binning`` rows."""

    basis: Basis
    heights: Heights
    unknowns: int
    rows: range
    aspect: float
    binning: int

    @classmethod
    def over(cls, radius: int, low: float, high: float, rows: range, aspect: float, unknowns: int) -> "Grid":
        """Return the grid that resolves alike both ways, out to ``radius`` and between two heights."""
        spacing = math.sqrt(np.pi / 4 * radius * (high - low) / unknowns) / _OVERSAMPLING
        basis = Basis(radius, min(math.ceil(radius / spacing), radius, _MOST_KNOTS))
        heights = Heights(low, high - low, max(4, math.ceil((high - low) / max(spacing, aspect))))
        return cls(basis, heights, unknowns, rows, aspect, max(1, int(spacing / aspect)))

    @property
    def is_finest(self) -> bool:
        return (
            self.binning == 1
            and self.basis.spacing == 1
            and self.unknowns >= self.basis.size * self.heights.size
        )

    def binned(self, values: Array) -> Array:
        """Return sums over each bin of rows, scaled so that white noise keeps its variance."""
        sizes = block_sizes(len(values), self.binning).astype(np.float32)
        return block_means(values, self.binning, 1) * np.sqrt(sizes)[:, None]

    def coefficients(self, unknowns: Array) -> Array:
        """Return [..., node, spline] from [..., unknown]."""
        along, across, chosen, _ = _products(self)
        waves = np.zeros((*unknowns.shape[:-1], len(along) * len(across)), np.float32)
        waves[..., chosen] = unknowns
        return along.T @ waves.reshape(*unknowns.shape[:-1], len(along), -1) @ across

    def transposed(self, coefficients: Array) -> Array:
        """Return the transpose of `coefficients`: [..., unknown] from [..., node, spline]."""
        along, across, chosen, _ = _products(self)
        return (along @ coefficients @ across.T).reshape(*coefficients.shape[:-2], -1)[..., chosen]


@operator
def _products(grid: Grid) -> tuple[Array, Array, Array, Array]:
    """Return the cosines along and across, which of their products are unknowns, and the roughness of those."""
    basis, heights = grid.basis, grid.heights
    along = heights.cosines * math.sqrt(heights.size * grid.aspect / heights.length)
    squared = (heights.wavenumbers[:, None] ** 2 + basis.wavenumbers**2).ravel()
    chosen = np.argsort(squared, kind="stable")[: grid.unknowns]
    # The broadest waves are all as likely; this also keeps the normal equations within double precision.
    roughness = (squared[chosen] + (2 * np.pi / basis.reach) ** 2) ** ORDER
    return along, basis.cosine_shapes.astype(np.float32), chosen, roughness


def _images(table: Optics, grid: Grid) -> Array:
    slices = slices_for(table, grid.basis, grid.heights)
    cells = Cells(table, grid.rows, grid.aspect, grid.binning)
    by_cell = images_by_height(
        slices, grid.heights, cells, grid.aspect, lambda plane: slices.splines[plane].toarray()[None]
    )
    by_bin = np.array([grid.binned(rows) for rows in cells.to_rows(slices.q)]) @ grid.transposed(
        by_cell.swapaxes(1, 2)
    )
    amplitudes = np.tensordot(slices.to_amplitudes, by_bin, 1)
    return amplitudes.swapaxes(0, 1).reshape(-1, by_bin.shape[-1])


dense_images = operator(_images)
"""Return the amplitudes, [bin * cosine, unknown], that each unknown gives."""


@operator
def dense_gsvd(table: Optics, grid: Grid) -> GSVD:
    """Return the GSVD, with data vectors [bin * cosine, mode] and solution vectors [mode, unknown]."""
    deviations = _products(grid)[3] ** -0.5
    images = _images(table, grid) * deviations
    squared_values, shapes = np.linalg.eigh(images.T @ images)
    # A mode that the table all but hides is lost in rounding.
    seen = np.flatnonzero(squared_values > 1e-15 * squared_values[-1])[::-1]
    shapes = shapes[:, seen] / np.sqrt(squared_values[seen])
    solution_vectors = np.multiply(shapes.T, deviations, order="C")
    return GSVD(
        (images @ shapes).astype(np.float32),
        solution_vectors.astype(np.float32),
        squared_values[seen],
        np.ones(seen.size),
    )


@operator
def mode_gains(table: Optics, grid: Grid) -> Array:
    """Return the square of each mode's emissivity at each node and knot, [mode, node * knot]."""
    basis = grid.basis
    splines = basis.at(np.arange(basis.knots + 1) * basis.spacing).T.toarray().astype(np.float32)
    values = grid.coefficients(dense_gsvd(table, grid).solution_vectors) @ splines
    return np.square(values, out=values).reshape(len(values), -1)


@operator
def blurred_noise(table: Optics, grid: Grid, width: float) -> tuple[Array, Array]:
    """For unit noise that has passed through a Gaussian: its power in each mode, and in each cosine of all bins."""
    across = np.exp(-np.square(np.linspace(0, np.pi, grid.basis.radius + 1) * width))
    across /= across.mean()
    correlation = toeplitz(np.exp(-np.square(np.arange(len(grid.rows)) * grid.aspect / (2 * width))))
    along = grid.binned(grid.binned(correlation).T).astype(np.float32)
    vectors = dense_gsvd(table, grid).data_vectors.reshape(len(along), grid.basis.cosines, -1)
    power = np.einsum("bcm,bcm->cm", vectors, np.tensordot(along, vectors, 1))
    return across[: grid.basis.cosines] @ power, across * along.trace()

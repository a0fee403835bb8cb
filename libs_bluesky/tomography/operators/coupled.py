"""The image of a whole window at once, for optics that treat heights differently, as a sample or absorption does.

The unknowns are the broadest products of a cosine along the axis and one across it. Each is penalised for its
wavenumber, as in `gsvd`, and the data are the cosine amplitudes of bins of rows.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from ...errors import InputError
from ...numerics.arrays import Array, block_means, block_sizes, cubic_matrix, row_chunks
from ..optics import Optics
from ..optics.blur import Blur
from .absorption import Transmission, transmission_at
from .basis import Basis, Heights
from .cache import kept_on_disk, operator
from .gsvd import GSVD
from .planes import Slices

ORDER = 4
_MOST_KNOTS = 128
# Knots, nodes and bins for each cosine.
_OVERSAMPLING = 1.2
# The window's side cuts a wave off, which spreads it over some more cosines.
_SPARE_COSINES = 4
_CHUNK = 2**24
# The unknowns that each stage of the decomposition adds.
_STAGE = 400
# At the end, the other modes are made orthogonal once more to this many modes of the largest singular values.
_STRONGEST = 64
# A mode is dropped if its squared singular value is below this share of the largest.
_SMALLEST = 1e-15
# For the error bars, this many neighbouring modes form a pool, with one map of where their noise lies.
_POOLED = 16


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

    @property
    def cosines(self) -> int:
        """How many cosines across are imaged. A ray never makes a wave across the plume look finer than it is."""
        across, chosen, _ = _products(self)
        return min(self.basis.cosines, int((chosen % len(across)).max()) + _SPARE_COSINES)

    def binned(self, values: Array) -> Array:
        """Return sums over each bin of rows, scaled so that white noise keeps its variance."""
        sizes = block_sizes(len(values), self.binning).astype(np.float32)
        return block_means(values, self.binning, 1) * np.sqrt(sizes)[:, None]

    def coefficients(self, unknowns: Array) -> Array:
        """Return [..., axial cosine, spline] from [..., unknown]."""
        across, chosen, _ = _products(self)
        waves = np.zeros((*unknowns.shape[:-1], self.heights.size * len(across)), np.float32)
        waves[..., chosen] = unknowns
        return waves.reshape(*unknowns.shape[:-1], self.heights.size, -1) @ across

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
    """Return the cosines across the plume, the indices of the unknowns, and each unknown's roughness.

    An unknown is the product of a cosine across and one along the axis. The broadest come first.
    """
    basis = grid.basis
    squared = (grid.heights.wavenumbers[:, None] ** 2 + basis.wavenumbers**2).ravel()
    chosen = np.argsort(squared, kind="stable")[: grid.unknowns]
    # The broadest waves are all as likely; this also keeps the normal equations within double precision.
    roughness = (squared[chosen] + (2 * np.pi / basis.reach) ** 2) ** ORDER
    return basis.cosine_shapes.astype(np.float32), chosen, roughness


class Cells:
    """Runs of rows over which the image is worked out: as long as its detail allows, and short near the surface."""

    def __init__(self, optics: Optics, rows: range, aspect: float, longest: int) -> None:
        self._blur = optics.blur or Blur()
        margin = math.ceil(self._blur.reach / aspect)
        start, stop = rows.start - margin, rows.stop + margin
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
        # The blur is a product in Fourier space.
        self._spectra = np.fft.rfft(np.diff(smooth, axis=0) @ sums, axis=0).astype(np.complex64)
        self._along = 2 * np.pi * np.fft.rfftfreq(stop - start, aspect)
        self._length, self._rows = stop - start, slice(margin, margin + len(rows))

    def read_out(self, q: Array, bins: Array, images: Array | None = None) -> Array:
        """Return [q, bin, ...] after the blur, of ``images``, [q, cell, ...], or else of each cell alone.

        ``bins``, [bin, row], are the weights with which the rows are summed.
        """
        padded = np.zeros((len(bins), self._length), np.float32)
        padded[:, self._rows] = bins
        waves = np.fft.ihfft(padded)
        # All but the first and the last stand for a negative wavenumber too.
        waves[:, 1 : (self._length + 1) // 2] *= 2
        spectra = [self._spectra] * q.size if images is None else self._spectra @ images
        transfer = self._blur.transfer(q, self._along).astype(np.complex64)
        return np.array(
            [(waves * passed @ each).real for passed, each in zip(transfer, spectra, strict=True)]
        )


def images_by_height(
    slices: Slices, heights: Heights, cells: Cells, sources: Array
) -> Iterator[tuple[int, slice, Array]]:
    """Yield a node, some cells, and [q, source, cell]: the image, before the blur, of what each source holds there.

    ``sources`` is their emissivity, [node, plane, x, source]; its first axis is 1 long if all nodes are alike. Only
    absorption needs the nodes. Without it, the axial cosines take their place.
    """
    is_clear = slices.optics.absorption is None
    passed: Transmission = {(0, 0): np.ones((1, heights.size, 1), np.float32)}
    if not is_clear:
        passed = transmission_at(slices, heights.nodes, heights.aspect)
    phases = {power: slices.phases(power) for power in {across for across, _ in passed}}
    visible, slopes = slices.visible(cells.middles, cells.sizes), slices.v[:, None]

    @lru_cache(maxsize=1)
    def emitted(node: int, term: tuple[int, int]) -> Array:
        emissivity = passed[term][:, node, :, None] * sources[node % len(sources)]
        return np.ascontiguousarray((slices.waves[term[0] % 2] @ emissivity).transpose(1, 2, 0))

    length = cells.sizes.size if is_clear else max(1, _CHUNK // (heights.size * slices.thickness.size))
    for part in (slice(start, start + length) for start in range(0, cells.sizes.size, length)):
        seen, direct, mirrored = slices.sources(cells.middles[part], cells.sizes[part])
        waves: Iterable[Array] = _cosines_seen(heights, seen, slices.thickness, cells.sizes[part])
        if not is_clear:
            waves = np.tensordot(heights.from_nodes.T, list(waves), 1)
        # Mirrored light left the plume downwards.
        lights = {
            along: (direct + (-1) ** along * mirrored) * (visible[:, part] * slopes**along).astype(np.float32)
            for _, along in passed
        }
        for node, wave in enumerate(waves):
            source = 0 if is_clear and len(sources) == 1 else node
            terms = (
                emitted(source, (across, along)) @ (phases[across] @ (wave * lights[along])).swapaxes(0, 1)
                for across, along in passed
            )
            yield node, part, reduce(np.add, terms)


def _cosines_seen(heights: Heights, seen: Array, thickness: Array, sizes: Array) -> Iterator[Array]:
    """Yield each cosine at the heights ``seen``, [plane, bundle, cell], as a mean over the bundle and the cell.

    One at a time, they stay in the processor's cache.
    """
    above, spread = (
        (seen - heights.low).astype(np.float32),
        (thickness[..., None] / (2 * np.pi)).astype(np.float32),
    )
    in_cells = heights.at(np.full(sizes.size, heights.low), sizes).T
    for k, in_cell in zip(heights.wavenumbers.astype(np.float32), in_cells, strict=True):
        yield np.cos(k * above) * np.sinc(k * spread) * in_cell


def _images(optics: Optics, grid: Grid) -> Array:
    heights, (across, chosen, _) = grid.heights, _products(grid)
    along, radial = np.divmod(chosen, len(across))
    slices = Slices(optics, grid.basis, np.pi / heights.spacing)
    cells = Cells(optics, grid.rows, heights.aspect, grid.binning)
    sources = slices.splines[None] @ across[: radial.max() + 1].T
    to_bins = cells.read_out(slices.q, grid.binned(np.eye(len(grid.rows), dtype=np.float32))).mT.copy()
    to_cosines = slices.to_amplitudes[: grid.cosines].T
    if optics.absorption is None:
        heights = heights._replace(size=along.max() + 1)
    images = np.zeros((heights.size, sources.shape[-1] * to_bins.shape[-1], grid.cosines), np.float32)
    for node, part, image in images_by_height(slices, heights, cells, sources):
        images[node] += (image @ to_bins[:, part]).reshape(slices.q.size, -1).T @ to_cosines
    if optics.absorption is not None:
        images = np.tensordot(heights.at(heights.nodes).T, images, 1)
    return images.reshape(heights.size, sources.shape[-1], -1)[along, radial].T


coupled_images = operator(_images)
"""Return the amplitudes, [bin * cosine, unknown], that each unknown gives."""


@operator
def coupled_gsvd(optics: Optics, grid: Grid) -> GSVD:
    """Return the GSVD, with data vectors [bin * cosine, mode] and solution vectors [mode, unknown]."""
    # An aperture of a user's own class may not show its shape in its repr, so its rays are part of the key.
    rays = optics.rays()
    key = optics, grid, np.array([rays.u, rays.v, rays.weight]).tobytes()
    return kept_on_disk(key, lambda: _decompose(optics, grid), GSVD)


def _decompose(optics: Optics, grid: Grid) -> GSVD:
    """Return the GSVD. With each unknown scaled to unit roughness, it is an ordinary singular value decomposition.

    One decomposition of all unknowns would be slow, so it is made in stages, from the broad unknowns to the fine ones.
    A stage keeps each mode whose singular value is above the norm of every finer unknown's image, since those
    unknowns would hardly change it. The other modes and the finer images are made orthogonal to the kept modes, and
    go on to the next stage. ``found`` holds the squared singular values of the modes kept so far.
    """
    images, deviations = _images(optics, grid).T, (_products(grid)[2] ** -0.5).astype(np.float32)
    images *= deviations[:, None]
    solutions, squared_norms, found = np.diag(deviations), np.vecdot(images, images), np.empty(0)
    if squared_norms.max() < 1e-15:
        raise InputError("With this `absorption=`, no light leaves the plume. Check its unit: it is per mm.")

    def take_out(first: int, end: int, unknowns: int) -> None:
        """Make all later rows orthogonal to the modes from ``first`` to ``end``, which mix so many ``unknowns``."""
        overlap = images[end:] @ images[first:end].T
        images[end:] -= overlap @ images[first:end]
        solutions[end:, :unknowns] -= overlap @ solutions[first:end, :unknowns]

    for stop in range(_STAGE, len(images) + _STAGE, _STAGE):
        # Only the first stage spans too many decades for single precision.
        block = images[found.size : stop].astype(float if stop == _STAGE else np.float32, copy=False)
        values, rotation = np.linalg.eigh(block @ block.T)
        values, rotation = values[::-1], rotation.T[::-1].copy()
        # A mode that the optics all but hide is lost in rounding.
        rounding = max(_SMALLEST * found.max(initial=values[0]), 8 * np.finfo(block.dtype).eps * values[0])
        kept = values[values > squared_norms[stop:].max(initial=rounding)]
        rotation[: kept.size] /= np.sqrt(kept[:, None])
        images[found.size : stop] = rotation @ block
        solutions[found.size : stop, :stop] = rotation @ solutions[found.size : stop, :stop]
        take_out(found.size, found.size + kept.size, stop)
        found = np.append(found, kept)
    # The strongest modes hold so much light that even rounding would leak it into the weakest.
    take_out(0, min(_STRONGEST, found.size), len(images))
    images, solutions = images[: found.size].copy(), solutions[: found.size].copy()
    return GSVD(images.T, solutions, found, np.vecdot(solutions, solutions))


def noise_map(optics: Optics, grid: Grid, powers: Array) -> Array:
    """Return the emissivity's variance, [node, knot], if the modes' amplitudes have these noise ``powers``."""
    gains = 1 / coupled_gsvd(optics, grid).squared_values
    starts = np.arange(0, gains.size, _POOLED)
    pooled = np.add.reduceat(powers * gains, starts) / np.add.reduceat(gains, starts)
    return (pooled.astype(np.float32) @ _pooled_squares(optics, grid)).reshape(grid.heights.size, -1)


@operator
def _pooled_squares(optics: Optics, grid: Grid) -> Array:
    """Return the modes' squared emissivity, summed over each pool of them, [pool, node * knot]."""
    basis, heights, solutions = grid.basis, grid.heights, coupled_gsvd(optics, grid).solution_vectors
    splines = basis.at(np.arange(basis.knots + 1) * basis.spacing).T.toarray().astype(np.float32)
    to_nodes, pools = heights.at(heights.nodes), np.split(solutions, range(_POOLED, len(solutions), _POOLED))
    return np.array(
        [np.square(to_nodes @ grid.coefficients(pool) @ splines).sum(axis=0).ravel() for pool in pools]
    )


@operator
def noise_by_cosine(optics: Optics, grid: Grid, width: float) -> tuple[Array, Array]:
    """Return the power of unit noise that has passed through a Gaussian of ``width``, or through none.

    That is [cosine, mode], and for each cosine of the whole row what lies outside the modes.
    """
    across = np.exp(-np.square(np.linspace(0, np.pi, grid.basis.radius + 1) * width))
    across /= across.mean()
    lags = np.arange(len(grid.rows)) * grid.heights.aspect
    correlation = toeplitz(np.exp(-np.square(lags / (2 * width))) if width else 1.0 * (lags == 0))
    along = grid.binned(grid.binned(correlation).T).astype(np.float32)
    vectors = coupled_gsvd(optics, grid).data_vectors.T.reshape(-1, len(along), grid.cosines)
    chunks = (vectors[modes] for modes in row_chunks(len(vectors)))
    power = np.vstack([np.einsum("mbc,mbc->mc", each, along @ each if width else each) for each in chunks]).T
    power, outside = across[: grid.cosines, None] * power, across * along.trace()
    outside[: grid.cosines] -= power.sum(axis=1)
    return power, outside

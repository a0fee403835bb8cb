"""Finds a sample's surface in the sums of a frame's rows.

However wide the aperture, its level rays leave a cusp in the slope of those sums. A filter looks for that cusp
first, which needs no description of the sample. With a description, `sharp_images` are then fitted near it: the frame
itself gives the plume's depth, since an axial plume is as deep as it is wide, and splines stand for its heights.

The factors here are empirical; ``benchmarks/frame_checks.py`` counts the surfaces found and made up, and their errors.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfftfreq
from scipy.ndimage import correlate1d, gaussian_filter1d

from ...numerics.arrays import Array, splines
from ...numerics.noise import Correlation, robust_sigma
from ..optics import Optics
from ..optics.blur import Blur
from ..optics.system import Surface
from ..settings import Settings
from ..thresholds import SIGNIFICANT

# Of the brightest row's sum: the least cusp that counts, and the greatest that a frame without one may hide.
_LEAST_CUSP, _HIDDEN_CUSP = 0.004, 0.012
# The same for the light at the surface, and for what the model cannot follow.
_LEAST_STEP, _MODEL_ERROR = 0.04, 0.002
# In bins of rows: the window under and over a first guess, how far the fit may move, and the splines' spacings.
_UNDER, _OVER, _MOVES, _SPACINGS = 24, 40, 5, (24, 14, 9, 6)
# The model cuts the aperture into so many slopes, and the plume's diameter into so many cells of depth.
_SLOPES, _DEPTHS = 32, 24
# Places are tried in so many steps to a bin.
_STEPS = 4
# The bins that the model spans above the surface, and how many splines of each spacing fill them.
_TOP = _OVER + _MOVES + 2
_SPLINE_COUNTS = {spacing: math.ceil(_TOP / spacing) + 3 for spacing in _SPACINGS}
# So many bins above the surface tell of its place. Higher ones may hold any detail.
_CLEAR = 6
# How much better than a plume with no edge the fit must be, in twice the log-likelihood.
_EVIDENCE = 10.0
# One standard deviation of the plume's depth over its width, at the surface and 16 bins up, and of the reflectance.
_PRIORS = 0.2, 0.2, 0.5


class RowSums(NamedTuple):
    """The light in each row, its noise, the lit ``rows``, and a function that folds chosen rows."""

    sums: Array
    variance: Array
    rows: range
    correlation: Correlation
    light: Callable[[Array | slice], Array]


class Edge(NamedTuple):
    """A surface as a frame shows it. ``evidence`` is how much better that fits than no edge does."""

    row: float
    error: float
    reflectance: float
    evidence: float


def find_cusps(seen: RowSums, settings: Settings) -> tuple[bool, bool] | None:
    """Return whether the plume starts, and whether it ends, at a sharp and straight edge. None: no telling."""
    sums, brightest = seen.sums, seen.sums.max()
    reach = _reach(seen, settings)
    if np.count_nonzero(sums > brightest / 4) < 4 * reach + 8 or sums.size < max(24, 5 * reach + 4):
        return None
    cusp, slope, colour = _cusp_filter(reach, seen.correlation)
    cusps, slopes = np.correlate(sums, cusp), np.correlate(sums, slope)
    # An offset that differs from row to row is the same in both halves, so only the dark rows' sums show it.
    variance = np.maximum(
        seen.variance, robust_sigma(sums[sums < _HIDDEN_CUSP * brightest], quantile=0.25) ** 2
    )
    limit = SIGNIFICANT * np.sqrt(np.correlate(variance, cusp**2) * colour) + _LEAST_CUSP * brightest
    # Beside a shell's sharp end lie lesser cusps of every shape.
    sizes, steepness = np.abs(cusps), slopes * np.sign(cusps)
    is_large = sizes > np.maximum(limit, 0.3 * sizes.max())
    is_large &= steepness > np.maximum(sizes, 0.03 * brightest / reach)
    is_large[1:-1] &= steepness[1:-1] >= np.maximum(np.abs(slopes[2:]), np.abs(slopes[:-2]))
    edges = set()
    for at in np.flatnonzero(is_large):
        way = 1 if cusps[at] > 0 else -1
        around = way * slopes.take(at + way * np.arange(-2 * reach, 2 * reach + 1), mode="clip")
        if steepness[at] < around[reach:-reach].max():
            continue
        # The light of a thin sheet falls again as fast as it rose.
        usual = (around[0] + around[-1]) / 2
        lasts = usual - around[2 * reach :].min() < 0.6 * (steepness[at] - usual)
        if lasts and _is_straight(seen.light(slice(at, at + cusp.size))[::way], cusp, reach, 0.7):
            edges.add(way)
    return (1 in edges, -1 in edges) if edges or limit.mean() < _HIDDEN_CUSP * brightest else None


def _reach(seen: RowSums, settings: Settings) -> int:
    """Return the scale of the cusp filter, in rows: small beside the plume, and not under the blur."""
    height = np.count_nonzero(seen.sums > seen.sums.max() / 4)
    softness = max(seen.correlation.width, settings.blur_width) / (settings.aspect or 1)
    return max(2, round(math.hypot(height / 22, 2 * softness)))


@lru_cache(maxsize=64)
def _cusp_filter(reach: int, correlation: Correlation) -> tuple[Array, Array, float]:
    """Return the weights of rows that give a cusp's height and the slope, and the first's gain on such noise.

    Seen from twice as far, the top of a smooth slope stands four times as high, and a cusp hardly higher.
    """
    size = max(1, reach // 2)
    step, taps = np.repeat([-1.0, 1.0], size) / size, np.zeros(4 * reach + 1)
    taps[::reach] = 0.2, -0.5, 0.6, -0.5, 0.2
    cusp = np.convolve(taps, step)
    power = np.abs(np.fft.rfft(cusp, 4 * cusp.size)) ** 2
    colour = np.average(correlation.power(0.0, np.linspace(0, np.pi, power.size)), weights=power)
    return cusp, np.pad(step, 2 * reach), float(colour / correlation.power(0.0))


def _is_straight(light: Array, weights: Array, last: int, least: float) -> bool:
    """Return whether the step that these ``weights`` of the rows measure is as large in the outer columns as in all.

    It may be ``least`` times that, against the light in the ``last`` rows. The lower end of a shell is as sudden
    in the rows' sums as a surface, but starts on the axis and spreads outwards.
    """
    steps, levels = weights @ light, np.cumsum(light[-last:].sum(axis=0))
    outer = max(1, int(np.argmax(levels >= 0.7 * levels[-1])))
    return bool(steps[outer:].sum() * levels[-1] > least * steps.sum() * (levels[-1] - levels[outer - 1]))


def find_surface(seen: RowSums, settings: Settings) -> Edge | None:
    """Return the described surface, under a plume that lies at higher rows. None: the frame shows none."""
    assert settings.surface is not None
    sums, described = seen.sums, settings.surface
    rows = range(max(0, seen.rows.start - max(6, len(seen.rows) // 8)), min(len(sums), seen.rows.stop + 2))
    if len(rows) < 12 or sums.max() <= 0:
        return None
    size = max(1, round(math.ceil(len(rows) / 64) / 2.5))
    look = partial(_fit_near, seen, rows, size, settings)
    if described.row is not None and (found := look(described.row, described.reflectance)):
        return found
    cusp = _cusp_filter(_reach(seen, settings), seen.correlation)[0]
    padded = sums.take(np.arange(-(cusp.size // 2), sums.argmax() + cusp.size // 2 + 1), mode="clip")
    guess = np.correlate(padded, cusp).argmax() - 0.5
    # One step of the fit does not get from a dull sample to a polished one, or back.
    found = look(guess, described.reflectance) or look(guess, 0.5 * (described.reflectance < 0.3))
    if found or described.row is not None:
        return found
    # A faint or soft edge has no clear cusp. So many more looks must each be surer.
    guesses = range(seen.rows.start + 3 * size, sums.argmax(), 7 * size)
    edges = filter(None, (look(row, described.reflectance) for row in guesses))
    sure = [edge for edge in edges if edge.evidence > 1.4 * _EVIDENCE and _is_as_described(edge, described)]
    return max(sure, key=lambda edge: edge.evidence, default=None)


def _is_as_described(edge: Edge, described: Surface) -> bool:
    return abs(edge.reflectance - described.reflectance) < 0.03


def _fit_near(
    seen: RowSums, rows: range, size: int, settings: Settings, guess: float, reflectance: float
) -> Edge | None:
    """Return the surface within a few bins, of ``size`` rows each, from the row ``guess``, and near ``reflectance``."""
    assert settings.surface is not None
    optics, described = settings.optics, settings.surface
    aspect, brightest = settings.aspect or 1, seen.sums.max()
    start = max(0, int(guess) - _UNDER * size)
    bins = (min(rows.stop, int(guess) + _OVER * size) - start) // size
    middle = round((guess + 0.5 - start) / size * _STEPS)
    moves = _MOVES * _STEPS
    places = np.arange(max(_STEPS, middle - moves), min(middle + moves + 1, (bins - 3) * _STEPS))
    if places.size < 5 or not rows.start <= guess < rows.stop:
        return None
    sums, variance = (each[start : start + bins * size].reshape(-1, size).mean(axis=1) for each in seen[:2])
    sums, variance = sums / brightest, variance / size / brightest**2 + _MODEL_ERROR**2
    detail = gaussian_filter1d(np.abs(sums - gaussian_filter1d(sums, 2, mode="nearest")), 1.5)
    distrust = np.clip((np.arange(bins) - middle / _STEPS) / _CLEAR - 1, 0, 1)
    sigma = np.sqrt(variance + np.square(detail * distrust))

    radius, by_depth = _depths(seen.light(slice(int(guess) + 1, int(guess) + 2 + 5 * size)).sum(axis=0))
    images = _images(optics, described.edge_distance / settings.pixel_size, radius, size * aspect)
    cells = (_UNDER + _MOVES + 2 + np.arange(bins)) * _STEPS - places[:, None]
    usual, deeper = np.tensordot(by_depth, images, 1)
    found = _best_place(sums, sigma, usual, deeper[..., -2:], cells, reflectance)
    # Any plume that is alike above and below its middle could stand on a perfect mirror there.
    if found is None or found.reflectance > max(0.9, described.reflectance + 0.1):
        return None
    row = start - 0.5 + (places[0] + found.row) * size / _STEPS

    # A mirror image of the described brightness tells a sample from a shell's end as well as straightness does.
    under = seen.sums[max(0, int(row) - 12 * size) : max(0, int(row) - 2 * size)].max(initial=0)
    is_mirrored = found.reflectance > 0.15 and under > 0.3 * found.reflectance * brightest
    blur = settings.blur_width / aspect
    if not (is_mirrored and _is_as_described(found, described)):
        soft = math.ceil(len(rows) / 64) * 2 + round(blur)
        light = seen.light(np.clip(math.ceil(row) + np.arange(-soft, 3 * soft), 0, len(seen.sums) - 1))
        if not _is_straight(light, np.repeat([-1.0, 1, 0, 0], soft), soft, 0.5):
            return None
    # What the model leaves out moves a soft edge more, and a faint one.
    rays = optics.rays()
    defocus = math.sqrt(rays.weight @ rays.dz**2) / aspect
    bias = (0.05 * size + 0.04 * (blur + defocus)) / (1 - 0.8 * found.reflectance)
    return found._replace(row=float(row), error=math.hypot(found.error * size / _STEPS, bias))


def _depths(widths: Array) -> tuple[float, Array]:
    """Return a radius, and the light in each pair of cells of depth, for a plume that is as deep as it is wide.

    A second row holds the change for a deeper plume. Radii are rounded up, so that frames share `_images`.
    """
    shares = np.maximum.accumulate(np.maximum(np.cumsum(np.append(0, widths), dtype=float), 0))
    shares /= max(shares[-1], 1e-30)
    radius = 2 ** (math.ceil(2 * math.log2(1.1 * max(1, int(np.argmax(shares >= 0.995))))) / 2)
    borders = np.arange(_DEPTHS // 2 + 1) * 2 * radius / _DEPTHS
    usual, deeper = np.diff(np.interp([borders, borders / 1.1], np.arange(shares.size), shares)) / 2
    return radius, np.array([usual, (deeper - usual) / 0.1], np.float32)


@lru_cache(maxsize=32)
def _images(optics: Optics, edge_distance: float, radius: float, height: float) -> Array:
    """Return [pair of depths, direct or mirrored, start, term]: the mean over a bin that starts at each step.

    The terms are the splines of each spacing, then a constant and a ramp. A bin is ``height`` high.
    """
    step, under, wavenumber = height / _STEPS, (_UNDER + _MOVES + 2) * _STEPS, np.zeros(1)
    margin = 0 if optics.blur is None else min(math.ceil(optics.blur.reach / step), _TOP * _STEPS)
    bins = (np.arange(_TOP * _STEPS) + 0.5) / _STEPS
    terms = [splines(bins / spacing, count).toarray() for spacing, count in _SPLINE_COUNTS.items()]
    table, pairs = np.column_stack([*terms, np.ones_like(bins), bins / 16]), np.eye(_DEPTHS // 2)
    cells = range(-under - margin, bins.size + margin)
    profiles = np.r_[pairs[::-1], pairs][None]
    sharp = sharp_images(optics, edge_distance, radius, wavenumber, profiles, table, cells, step)
    starts = margin + np.arange(under + bins.size)
    images = in_rows(sharp.reshape(2, 1, len(cells), -1), optics.blur, wavenumber, step, starts, _STEPS)
    return images.reshape(2, starts.size, len(pairs), -1).transpose(2, 0, 1, 3).copy()


def _best_place(
    sums: Array, sigma: Array, images: Array, changes: Array, cells: Array, reflectance: float
) -> Edge | None:
    """Return the edge, with its row as an index of the places, or None if a plume with no edge fits nearly as well.

    ``cells``, [place, bin], index the ``images`` of the splines and of the ``changes`` in depth. The result is a
    mean over the splines' spacings, weighted by the Bayesian information criterion (Schwarz).
    """
    fits, places, first = [], np.arange(len(cells)), 0
    for count in _SPLINE_COUNTS.values():
        direct, mirrored = np.concatenate([images[..., first : first + count], changes], axis=-1)
        design, first = direct + reflectance * mirrored, first + count
        # The middle place's plume serves for one Gauss-Newton step in the reflectance.
        guess = _least_squares(design[cells[[len(cells) // 2]]], sums, sigma, _PRIORS[:2])[2][0]
        design = np.column_stack([design, mirrored @ guess])
        misfit, terms, found = _least_squares(design[cells], sums, sigma, _PRIORS)
        at_surface = found[:, :3] @ [1 / 6, 4 / 6, 1 / 6]
        fits.append((misfit, np.full(len(cells), terms.mean()), at_surface, found[:, -1]))
    misfits, terms, steps, corrections = np.swapaxes(fits, 0, 1)
    scale = max(1.0, float((misfits / np.maximum(sums.size - terms - 1, 1)).min()))
    penalty = math.log(sums.size)
    cost = misfits / scale + penalty * terms
    smooth = (_least_squares(_plain(sums.size, spacing), sums, sigma, ()) for spacing in (*_SPACINGS[1:], 4))
    evidence = float(min(misfit[0] / scale + penalty * terms[0] for misfit, terms, _ in smooth) - cost.min())
    if evidence < _EVIDENCE or steps.flat[cost.argmin()] < _LEAST_STEP:
        return None

    best = np.clip(cost.argmin(axis=1), 1, places.size - 2)
    before, at, after = np.take_along_axis(cost, best[:, None] + [-1, 0, 1], axis=1).T
    bend = np.maximum(before + after - 2 * at, 0.01)
    offset = np.clip((before - after) / (2 * bend), -1, 1)
    lowest = at - bend * offset**2 / 2
    # Tempered, since no spacing is the true one.
    weights, likely = np.exp((lowest.min() - lowest) / 6), np.exp((cost.min() - cost) / 2).sum(axis=0)
    place = float(weights @ (best + offset) / weights.sum())
    variance = weights @ (2 / bend + np.square(best + offset - place)) / weights.sum()
    error = math.sqrt(max(variance, likely @ np.square(places - place) / likely.sum() - 0.25))
    reflectance = min(max(reflectance + float(corrections.flat[cost.argmin()]), 0), 1)
    return Edge(place, error, reflectance, evidence) if 1 < place < places.size - 2 else None


@lru_cache(maxsize=256)
def _plain(bins: int, spacing: int) -> Array:
    """Return the design of a plume with no edge, [1, bin, spline]."""
    return splines(np.arange(bins) / spacing, math.ceil((bins - 1) / spacing) + 3).toarray()[None]


def _least_squares(
    design: Array, sums: Array, sigma: Array, priors: tuple[float, ...]
) -> tuple[Array, Array, Array]:
    """Fit [place, bin, term] to ``sums``. The last terms are held to about ``priors``; the rest are splines.

    Return for each place chi-squared, how many splines hold light, and the coefficients.
    """
    weighted, observed, count = design / sigma[:, None], sums / sigma, design.shape[-1] - len(priors)
    normal, projected = weighted.swapaxes(1, 2) @ weighted, observed @ weighted
    found = np.linalg.solve(normal + _prior(count, priors), projected[..., None])[..., 0]
    terms = (normal.diagonal(0, 1, 2) * found**2 > 9)[:, :count].sum(axis=1)
    return observed @ observed - np.vecdot(found, projected), terms, found


@lru_cache(maxsize=64)
def _prior(count: int, priors: tuple[float, ...]) -> Array:
    bending = np.diff(np.eye(count + len(priors))[:count], 2, axis=0)
    return bending.T @ bending + np.diag(np.array([30.0] * count + list(priors)) ** -2)


def depths(radius: float) -> Array:
    """Return the middle of each cell of depth."""
    return (np.arange(_DEPTHS) + 0.5) * 2 * radius / _DEPTHS - radius


def sharp_images(
    optics: Optics,
    edge_distance: float,
    radius: float,
    wavenumbers: Array,
    profiles: Array,
    splines: Array,
    cells: range,
    step: float,
) -> Array:
    """Return the direct and the mirrored light before the blur, [2, cosine, cell, profile, spline].

    This is the image of a plume that stands on a sample, as cosine amplitudes of each row. With the first cosine
    alone, they are the sums of the rows. Lengths are in columns.

    The emissivity is a sum of terms, each a profile across the plume times a spline in the height above the surface.
    A ray of slope v into the pixel at height z meets the depth d at the height ``z + (d + focus) v``. If that is below
    the surface, the light comes from the plume's mirror image. The sample's edge hides the rays with
    ``v < -z / (edge_distance + focus)``.

    Parameters
    ----------
    profiles
        [cosine, depth, profile]: the amplitude of each profile across the plume, at each of `depths`.
    splines
        [cell, spline], from the surface up. The last row holds for all higher cells.
    cells, step
        The cells of height to image, where cell 0 starts at the surface, and the height of each.
    """
    rays = optics.rays(4)
    borders = np.linspace((rays.v - rays.height / 2).min(), (rays.v + rays.height / 2).max(), _SLOPES + 1)
    light = np.diff(np.clip((borders[:, None] - rays.v) / rays.height + 0.5, 0, 1), axis=0) * rays.light
    slopes, focus = (borders[1:] + borders[:-1]) / 2, light @ rays.focus / (light.sum(axis=1) + 1e-300)
    lowest = -(np.array(cells)[:, None] + 0.5) * step / np.maximum(edge_distance + focus, 1)
    passed = np.clip((borders[1:] - lowest) / np.diff(borders), 0, 1).astype(np.float32)

    # [slope, depth, rise]: the share of each cell of depth that a ray crosses so many cells above its pixel.
    # Rays of one slope differ in focus if the lens has aberration, which smears each cell over more depth.
    spread = np.sqrt(np.maximum(light @ rays.focus**2 / (light.sum(axis=1) + 1e-300) - focus**2, 0) * 12)
    thickness = np.hypot(2 * radius / _DEPTHS, spread)[:, None, None]
    reach = min(math.ceil(np.abs(slopes * (radius + np.abs(focus) + spread)).max() / step), 2 * len(cells))
    crossed = (np.arange(-reach, reach + 2) - 0.5) * step / np.where(slopes, slopes, 1e-12)[:, None]
    shares = np.clip(((crossed - focus[:, None])[:, None] - depths(radius)[:, None]) / thickness + 0.5, 0, 1)
    shares = np.abs(np.diff(shares)).astype(np.float32)

    phases = np.multiply.outer(wavenumbers, depths(radius)[:, None] * rays.u + rays.dy, dtype=np.float32)
    across = np.cos(phases) @ light.T.astype(np.float32)
    # Even cells widen the plume, as a blur of a twelfth of their square would. This takes that back.
    profiles = correlate1d(profiles, [-1 / 24, 13 / 12, -1 / 24], axis=1, output=np.float32, mode="constant")
    gathered = np.einsum("qds,qdp->sqpd", across, profiles).reshape(_SLOPES, -1, _DEPTHS)
    rises = (passed @ (gathered @ shares).reshape(_SLOPES, -1)).reshape(len(cells), -1, 2 * reach + 1)

    met = np.arange(cells.start - reach, cells.stop + reach)[:, None]
    values = splines.take(np.maximum(met, -met - 1)[:, 0], axis=0, mode="clip").astype(np.float32)
    values = np.hstack([values * (met >= 0), values * (met < 0)])
    images = rises @ sliding_window_view(values, 2 * reach + 1, axis=0).swapaxes(1, 2)
    return images.reshape(len(cells), len(wavenumbers), -1, 2, splines.shape[1]).transpose(3, 1, 0, 2, 4)


def in_rows(
    images: Array,
    blur: Blur | None,
    wavenumbers: Array,
    step: float,
    starts: Array,
    size: int,
    shift: float = 0.0,
) -> Array:
    """Blur ``images``, [..., cosine, cell, term], and return their means over ``size`` cells from each of ``starts``.

    They are first moved up by ``shift``.
    """
    length = next_fast_len(2 * images.shape[-2], True)
    along = 2 * np.pi * rfftfreq(length, step)
    mean = np.exp(1j * np.outer(along, np.arange(size) * step - shift)).mean(axis=1)
    spread = irfft((blur or Blur()).transfer(wavenumbers, along) * mean, length).astype(np.float32)
    return spread[:, starts[:, None] - np.arange(images.shape[-2])] @ images

"""Do a frame's two halves differ by more than noise? If so, is the cause a tilt, a ghost, or a plume on its side?

The shares of the difference that a cause must explain are empirical; ``benchmarks/frame_checks.py`` tries them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, irfft2, next_fast_len, rfft, rfft2
from scipy.ndimage import gaussian_filter, maximum_filter1d

from ...numerics.arrays import Array, Mask, block_centers, block_means
from ..operators.basis import curvature, slope
from ..settings import Settings
from ..thresholds import FAINT, LIKELY, SIGNIFICANT, TILT_EFFECT, TILT_HARM
from .axis import Fold, interpolation_taps
from .survey import Survey, band_height, block_width

# The noise of rows this far apart is independent, unless a wider blur was described.
_INDEPENDENT_ROWS = 8
# Of the plume's brightness. A brighter copy could as well be the plume itself.
_BRIGHTEST_GHOST = 0.6
# Causes are fitted to a plume of more blocks than this in bins of two by two.
_MOST_BLOCKS = 750


@dataclass(frozen=True)
class Halves:
    """How a frame's halves compare. Only blocks that are ``lit`` count: the dark would add noise and nothing else.

    Attributes
    ----------
    mean, odd, sigma
        The mean of the halves, half their difference, and the noise of either, as [band, block].
    asymmetry
        The rms of ``odd`` over that of ``mean``, with the noise taken out.
    differ
        Whether that is significant, even if the noise is half as large again as measured.
    overstates_noise
        Whether the frame's noise model took some of the plume for noise. ``sigma`` does not.
    tilt, is_tilted
        The turn, in degrees, that would best explain the difference, and whether it matters.
    """

    mean: Array
    odd: Array
    sigma: Array
    lit: Mask
    asymmetry: float
    differ: bool
    overstates_noise: bool
    tilt: float
    is_tilted: bool


def compare_halves(
    fold: Fold, bands: Array, found: Survey, guessed: Mask | None, rows: int, settings: Settings
) -> Halves | None:
    """Compare the halves of a frame of so many ``rows``, from its ``bands``. None: they cannot be compared.

    ``guessed`` marks the folded samples that rest on no measurement.
    """
    height, width = band_height(rows), block_width(fold)
    paired = fold.paired // width * width
    if paired < max(3, 2 * width) or not found.has_signal:
        return None
    fine_mean, fine_odd = found.bands[:, :paired], fold.odd(bands)[:, :paired]
    odd = block_means(fine_odd, 1, width).astype(float)
    mean, sigma = found.blocks[:, : odd.shape[1]].astype(float), found.sigma[:, : odd.shape[1]]
    lit = np.abs(mean) > LIKELY * sigma
    if guessed is not None:
        lit &= block_means(guessed[:, :paired], 1, width) == 0
    energy, power = (float(np.vdot(each[lit], each[lit])) for each in (mean, odd))
    if energy == 0:
        return None

    lag = math.ceil(max(_INDEPENDENT_ROWS, 4 * settings.blur_width) / height)
    share = _true_noise_share(odd, sigma, lit, lag)
    overstates = share < 0.5 and share < 0.5 * np.mean(np.square(odd[lit] / sigma[lit]))
    if share < 0.5:
        sigma = sigma * math.sqrt(1.3 * share + 1e-4)
    noise = np.square(sigma[lit])
    # The noise is known to a tenth.
    may_differ = power > 1.1 * noise.sum() + LIKELY * math.sqrt(2 * noise @ noise)
    if may_differ or overstates:
        sigma = np.hypot(sigma, _aliasing(fold, fine_mean, sigma))
        noise = np.square(sigma[lit])
    excess = power - float(noise.sum())
    differ = excess > 0.5 * noise.sum() + SIGNIFICANT * math.sqrt(max(2, found.overlap) * noise @ noise)

    asymmetry, tilt = math.sqrt(max(excess, 0) / energy), 0.0 if len(bands) >= 3 else math.nan
    halves = Halves(mean, odd, sigma, lit, asymmetry, bool(differ), bool(overstates), tilt, False)
    if len(bands) < 3 or not (may_differ or settings.tilt != 0):
        return halves

    heights = (block_centers(rows, height) - (rows - 1) / 2) * (settings.aspect or 1)
    slopes = -slope(fine_mean, fold.staggered)
    radii = None if settings.aspect is None else block_centers(paired, width) + fold.staggered / 2
    turn, explained = _tilt_from_blocks(halves, block_means(slopes, 1, width), heights, radii, energy)
    is_tilted = explained > max(TILT_EFFECT**2 * energy, 0.3 * (excess + 0.1 * noise.sum()))
    unbinned = float(np.vdot(fine_odd, fine_odd)) / (energy * width)
    may_hide_tilt = not is_tilted and may_differ and unbinned > TILT_EFFECT**2
    if may_hide_tilt and (walls := _tilt_from_walls(bands, heights)):
        wall_turn, shifts = walls
        # Where other faults make the halves differ, a tilt that is a small part of that must do real harm.
        least = np.clip(0.2 * unbinned, TILT_EFFECT**2, TILT_HARM**2)
        is_tilted = shifts @ np.vecdot(slopes, slopes) > least * energy * width
        turn = wall_turn if is_tilted or (differ and explained < 0.3 * excess) else turn
    return replace(halves, tilt=math.degrees(math.atan(turn)), is_tilted=bool(is_tilted))


def _true_noise_share(odd: Array, sigma: Array, lit: Mask, lag: int) -> float:
    """Return the share of the variance that also shows between bands that are ``lag`` apart; 1 if they are few.

    The noise was measured from the halves' difference, and so has swallowed any real difference that is sharp. But
    noise changes from band to band, and a plume does not.
    """
    middle = lit[lag:-lag]
    if np.count_nonzero(middle) < 40:
        return 1.0
    changes = (odd[2 * lag :] - 2 * odd[lag:-lag] + odd[: -2 * lag])[middle] / sigma[lag:-lag][middle]
    return float(changes @ changes) / (6 * changes.size)


def _aliasing(fold: Fold, even: Array, sigma: Array) -> Array:
    """Return by how much the blocks of a sharp wall's two sides may differ, for where the pixels' borders cut it."""
    width = block_width(fold)
    # A fourth difference has 70 times the variance of a pixel.
    sharp = np.abs(curvature(curvature(even, fold.staggered), fold.staggered))
    sharp *= sharp > 4 * math.sqrt(70 * width) * sigma.repeat(width, axis=1)
    return abs(fold.remainder) / 3 * block_means(maximum_filter1d(sharp, 3), 1, width) / width


def _tilt_from_blocks(
    halves: Halves, moved: Array, heights: Array, radii: Array | None, energy: float
) -> tuple[float, float]:
    """Return the tangent of the tilt that fits the odd part best, and the power that it explains; zeros for noise.

    ``moved`` is what moving the axis by a column would add to the odd part. A turn moves each band by its height, and
    each block along the axis by its radius. Without ``radii``, the rows only slide sideways.
    """
    turned, noise = heights[:, None] * moved, np.square(halves.sigma[halves.lit])
    if radii is not None:
        turned += radii * np.gradient(halves.mean, heights, axis=0)
    # Noise in the gradients would pass for shape, and shrink the tilt.
    smooth = gaussian_filter([moved, turned, halves.odd], 1.0, radius=2, mode="nearest", axes=(1, 2))
    moved, turned, odd = smooth[:, halves.lit]
    turned -= moved * (moved @ turned) / max(moved @ moved, 1e-300)
    size = max(float(turned @ turned), 1e-300)
    turn = float(turned @ odd) / size
    explained = turn**2 * size
    is_real = explained > max(SIGNIFICANT**2 * (turned**2 @ noise) / size, 1e-7 * energy)
    return (turn, explained) if is_real else (0.0, 0.0)


def _tilt_from_walls(bands: Array, heights: Array) -> tuple[float, Array] | None:
    """Return the tangent of the tilt that sharp detail shows, and each band's squared shift if that is significant.

    Blocks hide the tilt of a thin wall, and a lopsided brightness may outweigh it. So each band's own axis is found
    where its slopes best match their mirror image. The tilt is the median of the slopes between pairs of those axes
    (Theil and Sen), which a bright core cannot pull. None: too few bands hold such detail.
    """
    detail = np.diff(bands[:, 2:] + 2 * bands[:, 1:-1] + bands[:, :-2])
    size = next_fast_len(2 * detail.shape[1], True)
    matches = -irfft(np.square(rfft(detail, size)), size)
    best = matches[:, 1:-1].argmax(axis=1)[:, None] + np.arange(3)
    before, at, after = np.take_along_axis(matches, best, axis=1).T.astype(float)
    sharp = (at > 0.5 * np.vecdot(detail, detail)) & (at > FAINT * at.max()) & (2 * at > before + after)
    if np.count_nonzero(sharp) < 8:
        return None
    # The top of a parabola through the three best matches.
    offsets = (after - before)[sharp] / (2 * (2 * at - before - after)[sharp])
    axes, z = (best[sharp, 1] + offsets) / 2, heights[sharp]
    first, second = np.triu_indices(z.size, 1)
    turn = float(np.median((axes[first] - axes[second]) / (z[first] - z[second])))
    left = axes - turn * z
    scatter = 1.48 * np.median(np.abs(left - np.median(left)))
    is_clear = abs(turn) * z.std() > scatter * max(1, SIGNIFICANT / math.sqrt(z.size))
    return turn, is_clear * np.square(turn * (heights - z.mean()))


def explain_difference(halves: Halves, overlap: float, may_lie_sideways: bool) -> str | None:
    """Return "sideways" or "ghost" if the halves differ by more than noise, and for that reason."""
    lit = halves.lit
    variance = np.square(halves.sigma) + (FAINT * halves.mean.max()) ** 2
    rows, columns = (np.flatnonzero(lit.any(axis=axis)) for axis in (1, 0))
    if rows.size < 5 or np.sum(np.square(halves.odd[lit]) / variance[lit]) < _chance(int(lit.sum()), overlap):
        return None
    box = slice(max(0, rows[0] - 2), rows[-1] + 3), slice(0, columns[-1] + 3)
    mean, odd, variance, lit = parts = [each[box] for each in (halves.mean, halves.odd, variance, lit)]
    if lit.size > _MOST_BLOCKS:
        whole = np.s_[: len(lit) // 2 * 2, : lit.shape[1] // 2 * 2]
        mean, odd, variance, share = (block_means(each[whole], 2, 2) for each in parts)
        # Neighbours may share some of their noise.
        variance, lit = variance / 3, share == 1
    weights, count, half = lit / np.sqrt(variance), int(np.count_nonzero(lit)), lit.shape[1]
    observed, mean, odd = (odd * weights).ravel(), _unfolded(mean, 1), _unfolded(odd, -1)
    down, across = np.gradient(mean)

    def excess_after(*images: Array) -> float:
        """Return the chi-squared beyond the noise's that a fit of these images and of the centre leaves."""
        design = np.array([across, *images])
        design = ((design[..., half:] - design[..., half - 1 :: -1]) * weights).reshape(len(design), -1).T
        left = observed - design @ np.linalg.lstsq(design, observed, rcond=1e-6)[0]
        return float(left @ left) - count

    if (excess := excess_after()) + count < _chance(count, overlap):
        return None
    if may_lie_sideways and _misfit_about_a_row(mean + odd, _unfolded(weights, 1)) - count < 0.25 * excess:
        return "sideways"
    copy = _likeliest_copy(mean, odd * _unfolded(lit, 1), across)
    by_copy = excess_after(copy, *np.gradient(copy))
    if by_copy > (0.03 if halves.is_tilted else 0.25) * excess:
        return None
    z, y = np.ogrid[: len(mean), : mean.shape[1]]
    by_tilt = excess_after(z * across, (y - y.mean()) * down)
    return "ghost" if by_tilt - by_copy > max(SIGNIFICANT**2, 0.4 * by_tilt) else None


def _chance(count: int, overlap: float) -> float:
    """Return the chi-squared that noise, known to a tenth, will not reach in so many blocks of this `overlap`."""
    return 1.1 * count + SIGNIFICANT * math.sqrt(max(2, overlap) * count) + 10 * overlap


def _misfit_about_a_row(image: Array, weights: Array) -> float:
    """Return the chi-squared of the image's difference from its mirror image in its middle row."""
    power, rows = np.vecdot(image, image), np.arange(len(image))
    taps, shares = interpolation_taps(2 * (rows @ power) / power.sum() - rows, len(image))
    odd = (image - np.einsum("trc,tr->rc", image[taps], shares)) / 2 * weights
    # Each pair of rows is in the sum twice.
    return float(np.vdot(odd, odd)) / 2


def _likeliest_copy(mean: Array, odd: Array, moved: Array) -> Array:
    """Return ``mean`` at the shift where a faint copy of it best explains ``odd``, by cross-correlation.

    ``moved`` is the change with the centre, which a copy would have pulled aside.
    """
    shape = next_fast_len(len(mean) * 7 // 4, True), next_fast_len(2 * mean.shape[1], True)
    norm, moved = np.linalg.norm(mean), moved / max(float(np.linalg.norm(moved)), 1e-300)
    images = [mean / norm, (odd - np.vdot(odd, moved) * moved) / norm, moved]
    spectra = rfft2(np.array(images, np.float32), shape)
    itself, overlap, recentring = irfft2(spectra * spectra[0].conj(), shape)
    # The odd part of a copy has this power, as long as it stays in the frame.
    power = (itself[0, 0] - itself[0, 2 * np.arange(shape[1]) % shape[1]]) / 2 - recentring**2
    brightness = overlap / np.maximum(power, 1e-4)
    best = np.argmax(brightness * overlap * ((brightness > 0) & (brightness < _BRIGHTEST_GHOST)))
    padded = np.zeros(shape)
    padded[: len(mean), : mean.shape[1]] = mean
    return np.roll(padded, np.unravel_index(best, shape), (0, 1))[: len(mean), : mean.shape[1]]


def _unfolded(half: Array, sign: int) -> Array:
    return np.concatenate([sign * half[:, ::-1], half], axis=1)

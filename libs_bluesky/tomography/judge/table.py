"""What a frame shows of a sample and an intensifier, against what was described."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...numerics.noise import Correlation
from ..arrays import Array
from ..preprocess.folded import Folded
from ..result import Solution
from ..settings import Settings

_SIGNIFICANT = 5.0
# Of the brightest row's sum: the least cusp that counts, and the greatest that a checked frame may hide.
_LEAST_CUSP = 0.004
_HIDDEN_CUSP = 0.012
_LEAST_RISE = 0.03
# A surface this many rows from where it was said to be changes no result beyond its errors.
_NEAR_ENOUGH = 0.5
# The same for its reflectance.
_LIKE_ENOUGH = 0.12
# Shifts below this fraction of the peak are within the solve's own accuracy.
_HARMLESS = 0.003
_LIT = 0.05
# A blur matters if it moves this share of the lit points by over two sigma.
_BEYOND = 0.15
# Turning a frame correlates its noise as a blur of up to so many columns would.
_RESAMPLING = 0.6
# Noise below this fraction of the peak is a computed frame's rounding.
_NOISELESS = 2e-4


class Check(NamedTuple):
    """Whether a part of the table was "modelled", "checked" or only "assumed", and the flag that it raises."""

    status: str
    flag: str | None = None


def check_surface(folded: Folded, settings: Settings) -> Check:
    """Return whether the frame agrees with the surface described, or with there being none."""
    surface = settings.surface
    if surface is not None and math.isnan(folded.surface_row):
        return Check("assumed", "surface_not_found")
    if surface is None:
        edges = _edges(folded, settings)
        # A body that is cut square at both ends stands on nothing.
        if edges is None or all(edges):
            return Check("assumed")
        return Check("assumed", "undescribed_surface") if any(edges) else Check("checked")
    if settings.rows != "height" or "no_signal" in folded.survey.flags:
        return Check("modelled")
    seen, reflectance, _ = folded.sighting
    if math.isnan(seen.row):
        wrong = _edges(folded, settings) == (False, True) or _lies_beneath(folded, folded.surface_row)
    else:
        error = math.hypot(seen.error, folded.surface_row_error)
        wrong = abs(seen.row - folded.surface_row) > _NEAR_ENOUGH + 3 * error or (
            _shows_mirror_image(folded, settings)
            and abs(reflectance - surface.reflectance) > _LIKE_ENOUGH + 3 * surface.reflectance_error
        )
    return Check("modelled", "surface_mismatch" if wrong else None)


def _shows_mirror_image(folded: Folded, settings: Settings) -> bool:
    """Return whether the frame is bright enough, and has the rays and the rows, to tell the reflectance."""
    sums, variance = folded.row_sums
    row = round(folded.surface_row)
    assert settings.surface is not None
    # The mirror image is seen down to here.
    depth = (
        settings.surface.edge_distance / settings.pixel_size * settings.axial_slope / (settings.aspect or 1)
    )
    near = slice(row, row + max(4, len(folded.survey.rows) // 10))
    return min(row, depth) >= 6 and bool(sums[near].sum() > 100 * math.sqrt(variance[near].sum()))


def _lies_beneath(folded: Folded, row: float) -> bool:
    """Return whether there is more light under ``row`` than a mirror could put there."""
    sums, first = folded.row_sums[0], max(0, math.ceil(row))
    return bool(sums[:first].sum() > 1.2 * sums[first:].sum()) and folded.survey.rows.stop < len(sums)


def _edges(folded: Folded, settings: Settings) -> tuple[bool, bool] | None:
    """Return whether the plume starts, and whether it ends, at a sharp and straight edge. None: no telling.

    However wide the aperture, its level rays leave a cusp in the slope of the rows' sums.
    """
    if settings.rows != "height" or len(folded.even) < 24 or "no_signal" in folded.survey.flags:
        return None
    sums, variance = folded.row_sums
    brightest, blur, correlation = sums.max(), settings.imaging.blur, folded.noise.correlation
    height = np.count_nonzero(sums > brightest / 4)
    softness = max(correlation.width, 0 if blur is None else blur.width) / (settings.aspect or 1)
    reach = max(2, round(math.hypot(height / 22, 2 * softness)))
    if height < 4 * reach + 8 or sums.size < 5 * reach + 4:
        return None
    cusp, slope, colour = _cusp_filter(reach, correlation)
    cusps, slopes = np.correlate(sums, cusp), np.correlate(sums, slope)
    limit = _SIGNIFICANT * np.sqrt(np.correlate(variance, cusp**2) * colour) + _LEAST_CUSP * brightest
    # Beside a shell's sharp end lie lesser cusps of every shape.
    least = np.maximum(limit, 0.3 * np.abs(cusps).max())

    def has_edge(way: int) -> bool:
        rise, height = way * slopes, way * cusps
        suspects = np.flatnonzero(
            (height > least) & (rise > height) & (rise * reach > _LEAST_RISE * brightest)
        )
        tops = rise[suspects] >= np.maximum(
            rise.take(suspects - 1, mode="clip"), rise.take(suspects + 1, mode="clip")
        )
        for at in suspects[tops]:
            around = rise.take(at + way * np.arange(-2 * reach, 2 * reach + 1), mode="clip")
            is_steepest, usual = rise[at] == around[reach:-reach].max(), (around[0] + around[-1]) / 2
            # The light of a thin sheet falls again as fast as it rose.
            lasts = usual - around[2 * reach :].min() < 0.6 * (rise[at] - usual)
            if is_steepest and lasts and _is_straight(folded.light[at : at + cusp.size], way, cusp, reach):
                return True
        return False

    edges = has_edge(1), has_edge(-1)
    return edges if any(edges) or limit.mean() < _HIDDEN_CUSP * brightest else None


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


def _is_straight(light: Array, way: int, cusp: Array, reach: int) -> bool:
    """Return whether the cusp in the middle of these rows is as sharp in the plume's outer columns as in all.

    The lower end of a shell is as sudden in the rows' sums, but starts on the axis and spreads outwards. The plume
    lies at higher rows if ``way`` is 1, and at lower ones if it is -1.
    """
    plume = light[-reach:] if way == 1 else light[:reach]
    cusps, levels = (way * cusp).astype(np.float32) @ light, np.cumsum(np.ones(reach, np.float32) @ plume)
    outer = max(1, int(np.argmax(levels >= 0.7 * levels[-1])))
    # A shell of few pixels has hardly room to spread.
    least = 0.85 if outer < 12 and reach <= 2 else 0.7
    return bool(cusps[outer:].sum() * levels[-1] > least * cusps.sum() * (levels[-1] - levels[outer - 1]))


def check_blur(folded: Folded, solution: Solution, settings: Settings) -> Check:
    """Return whether the noise has passed through a wider blur than was described, and that matters.

    An intensifier spreads each photon's light, and so spreads the shot noise just as it does the image.
    """
    noise, peak, described = folded.own_noise, folded.survey.peak, settings.imaging.blur
    status = "assumed" if described is None else "modelled"
    shot = noise.per_count * peak
    halves = folded.survey.halves
    if halves is not None and halves.overstates_noise:
        return Check(status)
    if "no_signal" in folded.survey.flags or shot + noise.dark < (_NOISELESS * peak) ** 2:
        return Check(status)
    excess = noise.correlation.width**2 - (0 if described is None else (1.4 * described.width) ** 2)
    if folded.frame.corrected_tilt:
        excess -= _RESAMPLING**2
    if excess > 0 and noise.correlation.share >= 0.35 and _blur_matters(solution, excess, settings):
        return Check(status, "undescribed_blur")
    fold = folded.fold
    measured = settings.noise_correlation is None and fold.side == "both" and fold.paired >= fold.samples / 3
    return Check("checked" if described is None and measured and shot > noise.dark else status)


def _blur_matters(solution: Solution, variance: float, settings: Settings) -> bool:
    """Return whether a blur of ``variance``, in squared columns, shifts the emissivity beyond its errors.

    The shift is half the variance times the Laplacian, here from differences over twice the blur's width.
    """
    emissivity = solution.emissivity[solution.window]
    lag = max(1, round(2 * math.sqrt(variance)))
    if emissivity.shape[1] <= 2 * lag:
        return False
    rows = np.arange(0, len(emissivity), 1 + len(emissivity) // 48)[:, None]
    r = np.arange(1, emissivity.shape[1] - lag, 1 + emissivity.shape[1] // 96)
    middle, inner, outer = (emissivity[rows, np.abs(r + step)].astype(float) for step in (0, -lag, lag))
    curved = 2 if settings.symmetry == "spherical" else 1
    laplacian = (inner + outer - 2 * middle) / lag**2 + curved * (outer - inner) / (2 * lag * r)
    if settings.aspect is not None:
        steps = max(1, round(lag / settings.aspect))
        ends = (emissivity[np.clip(rows + step, 0, len(emissivity) - 1), r] for step in (-steps, steps))
        laplacian += (sum(ends) - 2 * middle) / (steps * settings.aspect) ** 2
    peak = np.fmax.reduce(middle, axis=None)
    lit = (middle > _LIT * peak) & np.isfinite(laplacian)
    if not lit.any():
        return False
    shift, sigma = (
        variance / 2 * laplacian[lit] / peak,
        solution.sigma()[solution.window][rows, r][lit] / peak,
    )
    beyond = np.abs(shift) > np.maximum(2 * sigma, _HARMLESS)
    return bool(beyond.mean() > _BEYOND)

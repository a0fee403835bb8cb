"""Electron density from Stark widths, and whether it suffices for equilibrium."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Array, Mask
from . import thresholds as limits
from .lines import EV_NM, TYPICAL_DENSITY, Line
from .results import Density, LineFits, Reason, common_shape, shaped
from .search import has_dip, is_h_alpha


def stark_density(*windows: LineFits) -> Density:
    """Return the weighted mean of the densities from every line that has a Stark width.

    A poorly fitted line counts only if there is no other, and never overrules one that fits well. Where H-alpha
    is covered, H-beta counts only if H-alpha does not contradict it.

    Parameters
    ----------
    *windows
        From `fit_lines`, each with the same number of spectra.

    Returns
    -------
    Density
        Numbers for one spectrum, and arrays over [spectrum] for several.

    Examples
    --------
    >>> from libs_bluesky.diagnostics import H_ALPHA, fit_lines
    >>> x = np.linspace(640, 670, 400)
    >>> fits = fit_lines(x, 1 / (1 + ((x - 656.28) / 0.549) ** 2), [H_ALPHA])
    >>> f"{stark_density(fits).value:.1e}"
    '1.0e+17'
    """
    shape = common_shape(windows)
    count = int(np.prod(shape))
    found = [(w, i) for w in windows for i, line in enumerate(w.lines) if line.stark_width is not None]
    if not found:
        nothing, reason, disagree = shaped(
            shape, np.full(count, np.nan), np.full(count, Reason.NO_LINES, np.uint8), np.zeros(count, bool)
        )
        return Density(nothing, nothing, reason if shape else Reason(reason), disagree, None, *[nothing] * 3)
    lines = [window.lines[i] for window, i in found]
    width, width_sigma, area, area_sigma, seen, poor, unresolved, misfit = (
        np.array([_row(window, name, i) for window, i in found], float).reshape(len(found), count)
        for name in ("width", "width_sigma", "area", "area_sigma", "seen", "poor", "unresolved", "misfit")
    )
    reference, exponent, accuracy = (
        np.array([(a.stark_width, a.stark_exponent, a.stark_accuracy) for a in lines])
        .reshape(-1, 3)
        .T[..., None]
    )
    good = (seen > 0) & (width_sigma < limits.VAGUEST * width)
    logs = np.log(np.where(good, width, np.nan) / reference) / exponent
    errors = np.hypot(width_sigma / np.where(good, width, np.nan), 1e-4) / exponent
    # Of lines that disagree, one whose profile fits clearly worse than another's is the wrong one.
    apart = np.abs(logs - logs[:, None]) > np.hypot(
        limits.CONSISTENT * np.hypot(errors, errors[:, None]), limits.STARK_AGREEMENT
    )
    worse = (apart & (poor == 0)[:, None] & (misfit > np.maximum(2 * misfit[:, None], limits.SUSPECT))).any(
        axis=0
    )
    # H-alpha turns thick long before H-beta does, and that only ever widens it.
    alpha, beta = (np.array([test(line) for line in lines]) for test in (is_h_alpha, has_dip))
    narrower = (logs > logs[:, None]) & (width < width[:, None]) & (poor == 0)[:, None]
    worse[alpha] |= (apart & narrower)[beta][:, alpha].any(axis=0)
    sound = good & (poor == 0) & ~worse
    absent = (area < limits.DETECTED * area_sigma) & (poor + unresolved == 0)
    believed = ~_false_h_beta(alpha, beta, absent, sound, width, logs)
    measured, good, sound = good, good & believed, sound & believed
    good = np.where(sound.any(axis=0), sound, good)
    narrow = believed & ((area > limits.PLAIN * area_sigma) & np.isfinite(width) | (unresolved > 0))
    faint = np.isfinite(area) & ((seen == 0) | np.isfinite(width))
    reason = np.select(
        [good.any(axis=0), narrow.any(axis=0), faint.any(axis=0)],
        [Reason.NONE, Reason.UNRESOLVED, Reason.WEAK_SIGNAL],
        Reason.NO_FIT,
    ).astype(np.uint8)

    width, width_sigma = np.where(good, width, np.nan), np.where(good, width_sigma, np.nan)
    weights = np.where(good, errors**-2, 0)
    total = np.where(good.any(axis=0), weights.sum(axis=0), np.nan)
    mean = np.nansum(weights * logs, axis=0) / total
    scatter = np.nansum(weights * np.square(logs - mean), axis=0) / np.maximum(good.sum(axis=0) - 1, 1)
    value = TYPICAL_DENSITY * np.exp(mean)
    sigma = value * np.sqrt(np.maximum(scatter, 1) / total)
    # Stark parameters tend to err alike, so more lines do not lessen this.
    atomic = value * (weights * accuracy).sum(axis=0) / total
    disagree = (
        measured & (np.abs(logs - mean) > np.hypot(limits.CONSISTENT * errors, limits.STARK_AGREEMENT))
    ).any(axis=0)

    best = int(np.argmax(weights.sum(axis=1))) if good.any() else None
    widths = (np.full(count, np.nan),) * 2 if best is None else (width[best], width_sigma[best])
    doubtful = good.any(axis=0) & ~sound.any(axis=0)
    value, sigma, reason, disagree, *rest = shaped(
        shape, value, sigma, reason, disagree, *widths, atomic, doubtful
    )
    line = None if best is None else lines[best]
    return Density(value, sigma, reason if shape else Reason(reason), disagree, line, *rest)


def _row(window: LineFits, name: str, line: int) -> Any:
    values = getattr(window, name)
    return values[line] if np.ndim(values) else np.full(window.area.shape[1:], values)


def _false_h_beta(alpha: Mask, beta: Mask, absent: Mask, sound: Mask, width: Array, logs: Array) -> Mask:
    """Return [line, spectrum]: where H-alpha shows that what lies at H-beta's place is something else.

    H-alpha is the brighter, so it cannot be absent. If it fits well, the two must agree. Even if it is thick or
    blended, it is not twice as wide as H-beta.
    """
    false = np.zeros(absent.shape, bool)
    if alpha.any():
        trusted = np.fmax.reduce(np.where(sound, logs, np.nan)[alpha])
        false[beta] = absent[alpha].all(axis=0) | (
            np.abs(logs[beta] - trusted) > np.log(limits.BALMER_AGREEMENT)
        )
        false[beta] |= 2 * width[beta] < np.fmax.reduce(np.where(np.isfinite(logs), width, np.nan)[alpha])
    return false


def mcwhirter_density(temperature: ArrayLike, lines: Sequence[Line]) -> Any:
    """Return the least electron density, cm^-3, for equilibrium: 1.6e12 * sqrt(T / K) * (gap / eV) ** 3.

    This is McWhirter's criterion, that collisions are much faster than radiative decay. It is for a steady, uniform,
    thin plasma, and so is necessary but not sufficient in a plume.

    The widest gap between levels is taken as the lowest upper level of ``lines`` or, if that is more,
    their most energetic photon.

    Parameters
    ----------
    temperature
        K: a number, or an array, whose shape the result takes.
    lines
        Those of the Boltzmann plot.
    """
    known = [line for line in lines if line.energy is not None]
    lowest = min((line.energy or 0.0 for line in known), default=np.nan)
    gap = max([lowest, *(EV_NM / line.wavelength for line in known)])
    return 1.6e12 * np.sqrt(temperature) * gap**3

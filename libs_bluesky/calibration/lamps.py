"""Which line of a lamp is which peak of a spectrum, given only a rough span.

The wavelength is a polynomial of the row, with a Gaussian prior on its coefficients. The peaks are taken one by one.
Each is either a listed line, which narrows the polynomial (a Kalman update), or an unlisted one. The likeliest sets
of choices are followed together (a beam search). A set's score is the logarithm of its likelihood against that of
peaks at random places. By Ville's inequality, random peaks ever reach odds of N to 1 in at most one case out of N.
"""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import product

import numpy as np
from scipy.special import softmax

from ..errors import InputError
from ..numerics.arrays import Array

LAMPS = ("Hg", "Ar", "Ne", "Kr", "Xe", "He")

# Probabilities: of accepting random peaks or a rival identification, and of using one wrongly named line.
_FALSE_MATCH, _FALSE_LINE = 1e-3, 0.05
# Before any peak is named, one in four is expected to be in no list. Each set of choices then learns its own share.
_UNLISTED, _LISTED = 1, 3
# Prior standard deviations of the polynomial's terms from the square on, as shares of the span: for a grating
# with a long focal length, and for a compact spectrometer or a grism.
_CURVATURES = ((0.01, 0.002, 2e-4, 5e-5), (0.04, 0.01, 0.004, 0.002))
# In line widths: how far a lopsided profile or an unlisted neighbour usually moves a peak.
_USUAL_SHIFT = 0.03
_MOST_STRETCH = 1.7  # by which the dispersion at any row may differ from that of the span
# The prior probability that a peak follows NIST's intensities. Lamps differ, so the rest follow their roots.
_STRONG = 0.7
_BEAM = 3000  # sets of choices that are followed


@dataclass(frozen=True)
class Peaks:
    """A spectrum's peaks: the ``row``, ``error`` and full ``width`` of each in pixels, and its ``height``."""

    row: Array
    error: Array
    width: Array
    height: Array
    usual_width: float


@dataclass(frozen=True)
class Match:
    """The identified peaks, and the wavelength of each row that follows from them. Wavelengths are air nm.

    Attributes
    ----------
    peaks, lines, lamps
        The index of each peak that was used, its listed wavelength, and its element.
    wavelengths, errors
        Of each row, with one standard deviation.
    """

    peaks: Array
    lines: Array
    lamps: tuple[str, ...]
    wavelengths: Array
    errors: Array


def lamp_names(lamp: str | Sequence[str]) -> list[str]:
    """Return the elements of a lamp that is written like "Hg,Ar", "Hg-Ar" or "HgAr"."""
    text = lamp if isinstance(lamp, str) else ",".join(lamp)
    names = [name.capitalize() for name in re.findall(r"[^\s,+/()-]{1,2}", text)]
    if not names or not set(names) <= set(LAMPS):
        raise InputError(f"There is no lamp {text!r}. Give one or more of {', '.join(LAMPS)}, like Hg,Ar.")
    return list(dict.fromkeys(names))


@cache
def lamp_lines(name: str) -> tuple[Array, Array]:
    """Return one element's air wavelengths in nm and their relative intensities, from NIST."""
    rows = csv.reader(files(__package__).joinpath("lamp_lines.csv").read_text(encoding="utf-8").splitlines())
    wavelengths, intensities = np.array([row[1:] for row in rows if row[0] == name], float).T
    return wavelengths, intensities


def identify(peaks: Peaks, rows: int, lamp: str | Sequence[str], span: tuple[float, float]) -> Match:
    """Name the peaks of a spectrum of ``rows`` pixels, whose ends lie near ``span`` in either order.

    Raises InputError unless one identification is clearly right.
    """
    names, (low, high) = lamp_names(lamp), sorted(span)
    step, width = (high - low) / rows, peaks.usual_width
    means, spreads = _priors(low, high)
    reach = 3 * spreads[:, 0].max()
    lines, blurs, weights, lamps = _resolved_lines(names, low - reach, high + reach, width * step, high - low)
    choices, scores, evidence = _search(peaks, rows, step, lines, blurs, weights, means, spreads)

    best, odds = choices[0], softmax(scores)
    named = best >= 0
    agreeing = choices[:, named] == best[named]
    rivals = odds[agreeing.sum(axis=1) < named.sum() / 2].sum()
    sure = np.flatnonzero(named)[odds @ agreeing > 1 - _FALSE_LINE]
    # Three lines fit any parabola, and so prove nothing.
    if evidence < -math.log(_FALSE_MATCH) or rivals > _FALSE_MATCH or len(sure) < 4:
        raise InputError(
            f"The {len(peaks.row)} peaks do not clearly match the lines of {', '.join(names)} near {low:g} to "
            f"{high:g} nm. Check `lamp=` and `span=`. If they are right, expose longer to see more lines, or add "
            "a second lamp."
        )
    errors = np.hypot(step * peaks.error[sure], blurs[best[sure]])
    kept, wavelengths, sigmas = _fit(
        peaks.row[sure], lines[best[sure]], errors, width * step, rows, high - low
    )
    used = best[sure[kept]]
    return Match(sure[kept], lines[used], tuple(lamps[used].tolist()), wavelengths, sigmas)


def _terms(row: Array, rows: int) -> Array:
    """Return the polynomial's terms, [row, term]. Only the first two move the ends of the spectrum."""
    u = 2 * np.asarray(row, float) / (rows - 1) - 1
    return np.column_stack([u**0, u, *((1 - u**2) * u**power for power in range(4))])


def _priors(low: float, high: float) -> tuple[Array, Array]:
    """Return the means and standard deviations of the terms, [prior, term], for each kind of spectrometer."""
    middle, span = (low + high) / 2, high - low
    # The span's ends may be right to a few per cent of its length, or only of their own wavelengths.
    rough = max(0.06 * span, 0.02 * middle), min(max(0.04 * span, 0.015 * middle), 0.12 * span)
    kinds = list(product((1, -1), ((0.03 * span, 0.02 * span), rough), _CURVATURES))
    means = [[middle, sign * span / 2, 0, 0, 0, 0] for sign, _, _ in kinds]
    return np.array(means), np.array([[*ends, *np.multiply(bends, span)] for _, ends, bends in kinds])


def _resolved_lines(
    names: list[str], low: float, high: float, width: float, span: float
) -> tuple[Array, Array, Array, Array]:
    """Return the peaks that lines of full ``width`` make: wavelength, its error from blending, weight and lamp.

    A peak's weight is the length of spectrum that it stands for, in nm: its share of the light nearby, times the
    length of that neighbourhood.
    """
    found: list[tuple[float, float, str]] = []
    for name in names:
        wavelengths, intensities = lamp_lines(name)
        inside = (wavelengths > low) & (wavelengths < high)
        # NIST's intensities of two elements cannot be compared.
        shares = intensities[inside] / intensities[inside].max(initial=1)
        found += zip(wavelengths[inside], shares, [name] * len(shares), strict=True)
    if not found:
        raise InputError(f"{', '.join(names)} has no lines near {low:.0f} to {high:.0f} nm. Check `span=`.")
    lines, light, lamps = map(np.array, zip(*sorted(found), strict=True))
    apart = lines - lines[:, None]
    overlap = light * np.exp(-2 * math.log(2) * (apart / width) ** 2)
    pulls = apart * overlap / overlap.sum(axis=1, keepdims=True)
    # A line with a stronger one within most of a width makes no peak of its own.
    own = np.argmax(np.where(np.abs(apart) < 0.8 * width, light, 0), axis=1) == np.arange(len(lines))
    # Nor does one on the flank of a much stronger line. It would stand for that line a second time.
    own &= np.abs(np.where(np.abs(apart) < 1.2 * width, pulls, 0).sum(axis=1)) < width / 2
    # A neighbour that makes its own peak is fitted with it, and pulls no more.
    pulls = np.where(own & (np.abs(apart) > 1.2 * width), 0, pulls)[own]
    lines, light = lines[own], overlap.sum(axis=1)[own, None] ** [1, 0.5]
    weights = light / (_normal(lines - lines[:, None], (span / 6) ** 2) @ light) @ [_STRONG, 1 - _STRONG]
    return lines + pulls.sum(axis=1), np.linalg.norm(pulls, axis=1), weights, lamps[own]


def _normal(miss: Array, variance: Array | float) -> Array:
    return np.exp(-0.5 * miss**2 / variance) / np.sqrt(2 * np.pi * variance)


def _order(peaks: Peaks) -> list[int]:
    """Return the peaks in an order that leaves few choices: each is bright, and near those before it."""
    order = [int(np.argmax(peaks.height))]
    while len(order) < len(peaks.row):
        cost = np.abs(peaks.row - peaks.row[order, None]).min(axis=0) / peaks.height
        cost[order] = np.inf
        order.append(int(np.argmin(cost)))
    return order


def _search(
    peaks: Peaks,
    rows: int,
    step: float,
    lines: Array,
    blurs: Array,
    weights: Array,
    means: Array,
    spreads: Array,
) -> tuple[Array, Array, float]:
    """Return the likeliest sets of choices and their scores, best first, and the highest log odds on the way.

    A choice is a line's index, or -1 for an unlisted peak.
    """
    terms, errors = (
        _terms(peaks.row, rows),
        step * np.hypot(peaks.error, _USUAL_SHIFT * peaks.usual_width),
    )
    slopes = (_terms(peaks.row + 1, rows) - terms) / step
    covariances = spreads[:, :, None] ** 2 * np.eye(spreads.shape[1])
    choices, scores = np.full((len(means), len(terms)), -1), np.full(len(means), -math.log(len(means)))
    evidence = 0.0
    for done, peak in enumerate(_order(peaks)):
        listed = (_LISTED + (choices >= 0).sum(axis=1)) / (_LISTED + _UNLISTED + done)
        pulls, expected = covariances @ terms[peak], means @ terms[peak]
        variance = pulls @ terms[peak] + errors[peak] ** 2
        # Every pair of a set and a line within its reach; then every set once more, for an unlisted peak.
        reach = 4 * np.sqrt(variance + blurs.max() ** 2)
        first, last = np.searchsorted(lines, [expected - reach, expected + reach])
        parent = np.repeat(np.arange(len(means)), last - first)
        line = np.arange(len(parent)) - np.repeat(np.cumsum(last - first) - last, last - first)
        misses, variances = lines[line] - expected[parent], variance[parent] + blurs[line] ** 2
        # The dispersion that a choice implies, over the span's. It turns a density in nm into one in rows.
        dispersion = np.abs(
            (means @ slopes[peak])[parent] + (pulls @ slopes[peak])[parent] * misses / variances
        )
        dispersion *= np.abs(np.log(dispersion)) < math.log(_MOST_STRETCH)
        ratios = listed[parent] * weights[line] * _normal(misses, variances) * dispersion + 1e-300
        unlisted = np.ones(len(means))
        parent, line = np.append(parent, np.arange(len(means))), np.append(line, -unlisted).astype(int)
        misses, variances = np.append(misses, 0 * unlisted), np.append(variances, np.inf * unlisted)
        scores = scores[parent] + np.log(np.append(ratios, 1 - listed))

        kept = np.argsort(-scores)[:_BEAM]
        parent, scores = parent[kept], scores[kept]
        gains = pulls[parent] / variances[kept, None]
        means = means[parent] + gains * misses[kept, None]
        covariances = covariances[parent] - gains[:, :, None] * pulls[parent, None, :]
        choices = choices[parent]
        choices[:, peak] = line[kept]
        evidence = max(evidence, np.logaddexp.reduce(scores))
    return choices, scores, evidence


def _fit(
    row: Array, lines: Array, errors: Array, width: float, rows: int, span: float
) -> tuple[Array, Array, Array]:
    """Return which lines were kept, and each row's wavelength with its standard deviation.

    The polynomial's degree and the lines' scatter are unknown. So the fits of all are averaged, each weighted by
    its marginal likelihood. A line that the others contradict is left out.
    """
    kept, everywhere = np.arange(len(row)), _terms(np.arange(rows), rows)
    # A straight line is taken out first, so that the sums below lose no digits.
    straight = np.linalg.lstsq(_terms(row, rows)[:, :2], lines)[0]
    models = list(product(_CURVATURES, range(1, 5), width * np.geomspace(3e-4, 0.1, 12)))
    priors = span * np.array([[1, 1, *bends[:used], *[0] * (4 - used)] for bends, used, _ in models])
    while True:
        terms = _terms(row[kept], rows)
        sigmas = np.hypot(errors[kept], [[scatter] for _, _, scatter in models])
        design, values = terms * priors[:, None] / sigmas[..., None], (lines[kept] - terms[:, :2] @ straight)
        values = values / sigmas
        inverse = np.linalg.inv(design.mT @ design + np.eye(6))
        solved = np.einsum("mij,mlj,ml->mi", inverse, design, values)
        misses = values - np.einsum("mli,mi->ml", design, solved)
        costs = (misses**2).sum(axis=1) + (solved**2).sum(axis=1) - np.linalg.slogdet(inverse)[1]
        odds = softmax(-costs / 2 - np.log(sigmas).sum(axis=1))
        best = np.argmax(odds)
        leverage = np.einsum("li,ij,lj->l", design[best], inverse[best], design[best])
        surprise = np.abs(misses[best]) / np.sqrt(np.maximum(1 - leverage, 1e-9))
        if len(kept) <= max(5, 0.7 * len(row)) or surprise.max() < max(2, 4.5 * np.median(surprise)):
            break
        kept = np.delete(kept, np.argmax(surprise))
    terms = solved * priors
    mean = odds @ terms
    spread = (
        inverse * priors[:, :, None] * priors[:, None] + (terms - mean)[:, :, None] * (terms - mean)[:, None]
    )
    variance = np.einsum("ri,ij,rj->r", everywhere, np.tensordot(odds, spread, 1), everywhere)
    return kept, everywhere @ mean + everywhere[:, :2] @ straight, np.sqrt(variance)

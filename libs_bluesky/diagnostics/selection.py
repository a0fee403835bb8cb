"""Chooses the model for each stretch of a spectrum: its listed lines, its unlisted lines and its continuum.

A model starts as the listed lines on a straight continuum. It grows while that lowers the Bayesian information
criterion::

    BIC = chi-squared + k ln N

for k parameters and N pixels. Three things can be added: unlisted lines, a usual neighbour such as D-alpha, or
one more term of the continuum. No real line is exactly a Voigt profile, so chi-squared allows for three errors of
the model beside the noise: a small one in each pixel, slow waves in the continuum, and a departure of each listed
line's shape that is the same on both sides. Only a misfit beyond these is evidence for a larger model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from ..numerics.arrays import Array, Mask
from . import thresholds as limits
from .lines import H_ALPHA, USUAL_NEIGHBOURS, Line
from .results import Peaks
from .search import (
    MIN_PIXELS,
    Spectra,
    broad_widths,
    calibration_offset,
    has_dip,
    is_broad,
    one_multiplet,
    overlapping_groups,
    pixel_width,
    rough_width,
    widest,
)
from .voigt import Fit, Model, Prior, continuum_terms, fit_profiles, lorentzian_width, regularised

MARGIN = 10.0
"""Lines twice as far apart, nm, share neither their noise nor their error of calibration."""

# Half the stretch that is fitted around a line, in its full widths.
_REACH, _BROAD_REACH = 5.0, 3.2
# A stretch is chosen again if its lines turn out wider or narrower than expected by this factor.
_MISJUDGED = 1.45
# These bound the time: rounds of adding to a model and of choosing its stretch, and first guesses for a broad line.
_ADDITIONS, _STRETCHES, _GUESSES = 7, 4, 3
_MOST_UNLISTED, _MOST_TERMS, _MOST_WAVES = 24, 4, 5
# These fits only start those of the single spectra, so a step that changes a width by this share may be the last.
_ROUGHLY = 0.05
# Two isotopes' lines start this much narrower than the one line that was fitted to both.
_NARROWER = 0.7
# A line's shape may depart from the model on each of these scales, in its full widths.
_DEPARTURES = np.array([0.3, 0.7, 1.8, 5.0])


@dataclass(frozen=True)
class Conditions:
    """What is known about a part of the spectrum before a model is chosen.

    Attributes
    ----------
    mean
        One spectrum: the weighted mean of those to be fitted.
    stated
        Whether its variance was given. If not, it is that of the continuum, judged from its roughness.
    instrument, tolerance
        The instrument's full width, if known, and how far the wavelengths may be off; nm.
    edges
        Wavelengths that no stretch may cross.
    offset
        How far the lines lie from their listed wavelengths, nm.
    """

    mean: Spectra
    stated: bool
    instrument: float | None
    tolerance: float
    edges: Array
    offset: float = 0.0


class Component(NamedTuple):
    """A line of a model, with first guesses of its centre and full width. ``line`` is None if it is unlisted.

    Components with one ``blend`` share their width and shift, and those with one ``multiplet`` share their area.
    Where a plasma's composition predicts the ``area``, that steadies the fit.
    """

    center: float
    width: float
    blend: int
    multiplet: int
    line: Line | None = None
    area: float = np.nan


@dataclass(frozen=True)
class LineModel:
    """A model of one stretch, and its fit to the mean spectrum ``data``.

    ``height`` is that of the tallest listed line. The listed ``lines`` are the first ``components``. Up to
    the ``given`` number, more follow that are always fitted but not reported.
    """

    conditions: Conditions
    pixels: slice
    data: Spectra
    height: float
    lines: tuple[Line, ...]
    given: int
    components: tuple[Component, ...]
    model: Model
    prior: Prior
    fit: Fit

    @cached_property
    def peaks(self) -> Peaks:
        """Every component, as fitted."""
        model, at = self.model, self.fit.parameters
        return Peaks(model.line_centers(at)[0], model.full_widths(at)[0], model.line_areas(at)[0])

    @property
    def widths(self) -> Array:
        return self.peaks.widths[: len(self.lines)]

    @property
    def found(self) -> Mask:
        """Which listed lines are seen, with their place and width inside the bounds."""
        variance = self.model.shares**2 @ np.abs(np.diagonal(self.fit.covariance()[0]))[self.model.areas]
        seen = self.peaks.areas > limits.DETECTED * np.sqrt(variance)
        return (seen & ~self.at_bound(self.fit.parameters)[0])[: len(self.lines)]

    @property
    def unknowns(self) -> int:
        """The number of parameters, less one for each usual neighbour, whose place is known beforehand."""
        return self.model.size - len({each.multiplet for each in self.components[self.given :] if each.line})

    @property
    def is_hump(self) -> bool:
        """Whether a listed line is about as wide as any is believed to be. A rough fit may stop just short of that."""
        return bool(self.widths.max() > 0.9 * widest(H_ALPHA, self.fit.parameters[0, -1]))

    @cached_property
    def stark(self) -> Mask:
        """Which components have a Stark width that gives a density."""
        return np.array([_gives_density(each.line) for each in self.components])

    @cached_property
    def central_misfits(self) -> Array:
        """How far each listed line's top lies above the fit, as a share of its height; 0 if noise could explain it."""
        centers, widths, _ = self.peaks.part(slice(len(self.lines)))
        top = np.abs(self.model.wavelengths - centers[:, None]) < widths[:, None] / 5
        light = self.fit.parameters[0, self.model.areas] @ self.fit.jacobian[0, self.model.areas]
        excess, power = top @ (self.fit.residual[0] * light), top @ light**2
        return (excess**2 > limits.DETECTED**2 * limits.SHARED_NOISE * power) * excess / (power + 1e-300)

    @cached_property
    def misfit(self) -> "Misfit":
        return Misfit(self)

    def at_bound(self, parameters: Array) -> Mask:
        """Return [spectrum, component]. A Lorentzian width of zero, or no dip, is a result and does not count."""
        model, low, high = self.model, parameters <= self.prior.low, parameters >= self.prior.high
        stopped = (low[:, model.shifts] | high[:, model.shifts])[:, model.blends]
        # An area hardly depends on the Gaussian width, which the flat top of a thick line drives to its bound.
        stopped |= (low[:, -1:] | high[:, -1:]) & self.stark
        stopped |= model.stark_widths(parameters) >= self.prior.high[model.widths][model.blends]
        if model.humped is not None:
            width = parameters[:, model.widths.start + model.blends[model.humped]]
            stopped[:, model.humped] |= parameters[:, -2] > np.square(limits.DEEPEST_DIP * width)
        return stopped


class Misfit:
    """What a model leaves unexplained, beyond the errors that are allowed to it.

    Attributes
    ----------
    residual, chi_squared
        In standard deviations for each pixel, and in total.
    penalty
        What one more parameter must gain in chi-squared.
    """

    def __init__(self, found: LineModel) -> None:
        model, fit, listed = found.model, found.fit, slice(len(found.lines))
        self._model, self._weights = model, found.data.variance[0] ** -0.5
        centers, widths, areas = found.peaks.part(listed)
        light = areas[:, None] * model.shape(fit.parameters).profile[0, listed] * self._weights
        distance = (model.wavelengths - centers[:, None]) / widths[:, None]
        departures = light * np.exp(-np.square(distance / _DEPARTURES[:, None, None]))
        x = model.wavelengths - model.wavelengths[0]
        halves = np.arange(2, min(x[-1] / limits.CONTINUUM_SCALE, _MOST_WAVES + 2))
        waves = np.cos(np.pi * halves[:, None] * x / x[-1]) * self._weights * found.height
        self._rows = rows = np.vstack(
            [fit.jacobian[0], *departures * limits.SHAPE_ERROR, waves * limits.CONTINUUM_ERROR]
        )
        precision = np.append(fit.precision, np.ones(len(rows) - model.size))
        self._covariance = np.linalg.inv(regularised((rows @ rows.T)[None], precision)[0])
        self._step = self._covariance @ (rows @ fit.residual[0])
        self.residual = fit.residual[0] - self._step @ rows

        squares = np.square(self.residual[self._weights > 0]).tolist() or [0.0]
        # The noise may be understated. The median passes over the few pixels that a missing line spoils.
        scatter = max(sorted(squares)[len(squares) // 2] / chdtri(1, 0.5), 1)
        self.penalty = limits.SHARED_NOISE * scatter * np.log(len(self.residual))
        self.chi_squared = self.residual @ fit.residual[0]

    def gain(self, profile: Array) -> float:
        """Return how far chi-squared would fall if any amount of ``profile`` were added (the score test)."""
        weighted = profile * self._weights
        overlap = self._rows @ weighted
        new = weighted @ weighted * (1 + 1e-9) - overlap @ self._covariance @ overlap
        return float(np.square(weighted @ self.residual) / (abs(new) + 1e-300))

    def line_gains(self, widths: Array) -> Array:
        """Return `gain` for a bright line of each full width, in pixels, at each pixel: [width, pixel]."""
        count = len(self.residual)
        size = next_fast_len(2 * count, real=True)
        lags = np.minimum(np.arange(size), size - np.arange(size))
        # Between a Gaussian and a Lorentzian.
        profiles = 1 / np.square(1 + 1.657 * np.square(lags / widths[:, None]))
        rows = rfft(np.vstack([self.residual, self._rows]) * self._weights, size)
        sums = irfft(rfft(profiles)[:, None] * rows, size)[..., :count]
        power = irfft(rfft(profiles**2) * rfft(self._weights**2, size), size)[:, :count]
        new = power - (sums[:, 1:] * (self._covariance @ sums[:, 1:])).sum(axis=1)
        return np.square(np.maximum(sums[:, 0], 0)) / (np.abs(new) + 1e-4 * power.mean() + 1e-300)

    def loss(self, component: int, area: float) -> float:
        """Return how far chi-squared would rise without this component's multiplet (the Wald test)."""
        model, blend = self._model, self._model.blends[component]
        own = [int(model.shares[component].argmax())]
        if not model.shares[model.blends == blend][:, : own[0]].any():
            own += [model.widths.start + blend, model.shifts.start + blend]
        whole = area / model.shares[component].max()
        return float(whole**2 * np.linalg.pinv(self._covariance[np.ix_(own, own)], 1e-30)[0, 0])


def select_models(conditions: Conditions, lines: Sequence[Line]) -> list[LineModel]:
    """Return models that hold each of the sorted ``lines`` once.

    A broad line is fitted with the lines on top of it. To the other lines it is part of the continuum.
    """
    x, y = conditions.mean.wavelengths, conditions.mean.values[0]
    first, last = np.searchsorted(x, (lines[0].wavelength - MARGIN, lines[-1].wavelength + MARGIN))
    step = pixel_width(x[max(first - MIN_PIXELS // 2, 0) : last + MIN_PIXELS // 2])
    narrowest = max(conditions.instrument or 0.0, 2 * step)
    narrow = [line for line in lines if not is_broad(line)]
    if narrow:
        offset = calibration_offset(x, y, narrow, step, narrowest, conditions.tolerance)
        conditions = replace(conditions, offset=offset)
    rough = {line: rough_width(x, y, line.wavelength + conditions.offset, narrowest) for line in narrow}

    models, left = [], list(lines)
    for line in filter(is_broad, lines):
        if line in left:
            models.append(_around_broad_line(conditions, line, left, rough, narrowest))
            left = [other for other in left if other not in models[-1].lines]
    return models + _around_narrow_lines(conditions, left, np.array([rough[line] for line in left]))


def _around_broad_line(
    conditions: Conditions, line: Line, lines: Sequence[Line], rough: dict[Line, float], narrowest: float
) -> LineModel:
    """Try each width at which something stands out at the line's place, until the fit finds the line there."""
    x, y = conditions.mean.wavelengths, conditions.mean.values[0]
    near = np.sort(conditions.mean.variance[0][np.abs(x - line.wavelength) < MARGIN])
    noise = float(np.sqrt(near[len(near) // 2])) if len(near) else np.inf

    def selected(width: float, shift: float) -> LineModel:
        # A line ten times narrower sees the broad one as a straight continuum, even on its flank.
        reach = {other: limits.BLENDED * min(width, 10 * rough.get(other, width)) for other in lines}
        on_top = [other for other in lines if abs(other.wavelength - line.wavelength) < reach[other]]
        widths = np.array([min(rough.get(other, width), width) for other in on_top])
        return select_model(
            conditions if len(on_top) > 1 else replace(conditions, offset=shift), on_top, widths
        )

    for width, shift in broad_widths(x, y, noise, line, narrowest, conditions.tolerance)[:_GUESSES]:
        for _ in range(_STRETCHES):
            model = selected(width, shift)
            place = model.lines.index(line)
            width, before = max(model.widths[place], narrowest), width
            if abs(np.log(width / before)) < np.log(_MISJUDGED) or model.is_hump:
                break
        if model.found[place] and not model.is_hump:
            return model
    # What stood out was something else, so the line is measured at a usual width, nm.
    return selected(max(narrowest, min(line.stark_width or 0.0, 1.0)), 0.0)


def _around_narrow_lines(conditions: Conditions, lines: Sequence[Line], widths: Array) -> list[LineModel]:
    """Fit lines together where their stretches touch, and group them again if some turn out much wider."""
    centers, made, models = _centers(lines), dict[bytes, LineModel](), list[LineModel]()
    channels = np.searchsorted(conditions.edges, centers + conditions.offset)
    for _ in range(_STRETCHES if lines else 0):
        labels, models = overlapping_groups(centers, _REACH * widths) + channels, []
        for group in np.split(np.arange(len(lines)), np.flatnonzero(np.diff(labels)) + 1):
            if (key := group.tobytes() + widths[group].tobytes()) not in made:
                made[key] = select_model(conditions, [lines[i] for i in group], widths[group])
            models.append(made[key])
        fitted = np.concatenate([model.widths for model in models])
        wider = np.concatenate([model.found for model in models]) & (fitted > _MISJUDGED * widths)
        if not wider.any():
            break
        widths = np.where(wider, fitted, widths)
    return models


def select_model(
    conditions: Conditions, lines: Sequence[Line], widths: Array, reach: float = 1.0
) -> LineModel:
    """Return the best model of sorted ``lines`` whose wings overlap, given rough full ``widths`` in nm.

    A ``reach`` above 1 takes in more of the spectrum than these widths need.
    """
    centers = _centers(lines) + conditions.offset
    pixels = _stretch(
        conditions, centers, reach * widths * [_BROAD_REACH if is_broad(a) else _REACH for a in lines]
    )
    # A line whose Stark width is wanted has a width of its own.
    blends, shared = -1 - np.arange(len(lines)), np.array([not _gives_density(line) for line in lines])
    if shared.any():
        blends[shared] = overlapping_groups(centers[shared], limits.BLENDED / 2 * widths[shared])
    multiplets = one_multiplet(lines, limits.UNRESOLVED * widths).argmax(axis=1)
    listed = list(map(Component, centers, widths, blends.tolist(), multiplets, lines))
    return grow_model(conditions, pixels, listed)


def grow_model(
    conditions: Conditions,
    pixels: slice,
    listed: Sequence[Component],
    minor: Sequence[Component] = (),
    turns: int = _ADDITIONS,
) -> LineModel:
    """Return the best model of these ``pixels`` that holds the ``listed`` lines, and the ``minor`` ones beside them."""
    lines, given = tuple(each.line for each in listed if each.line), len(listed) + len(minor)
    data, height = _with_model_error(
        conditions.mean.part(pixels), conditions.stated, np.array([each.center for each in listed])
    )

    def fitted(others: Sequence[Component], terms: int) -> LineModel:
        components = (*_narrowed(listed, others, _narrowest(conditions, data)), *minor, *others)
        model, prior = _model_and_prior(conditions, data.wavelengths, components, terms)
        fit = fit_profiles(model, data.values, data.variance**-0.5, prior, slight=_ROUGHLY)
        return LineModel(conditions, pixels, data, height, lines, given, components, model, prior, fit)

    def pruned(found: LineModel) -> LineModel:
        others = _others(found)
        kept = [
            each
            for place, each in enumerate(others, given)
            if found.misfit.loss(place, found.peaks.areas[place])
            > found.misfit.penalty * (1 if each.line else 3)
        ]
        return found if len(kept) == len(others) else fitted(kept, found.model.terms)

    # Over a broad line's stretch a continuum curves by some per cent of itself, which matters if the line is fainter.
    is_faint = any(map(is_broad, lines)) and height < np.median(data.values)
    is_predicted = np.isfinite(listed[0].area)
    best = fitted((), terms=3 if is_faint or is_predicted else 2)
    # No further line can help where a hump of the continuum has been taken for the listed one.
    # Where areas are predicted, the listed line is expected there, and the hump is a bright unlisted line.
    for turn in range(0 if best.is_hump and not is_predicted else turns):
        trials = [best, *(pruned(fitted(*proposal)) for proposal in _proposals(best, usual=turn < 2))]
        if len(trials) == 1:
            break
        penalty = min(trial.misfit.penalty for trial in trials)
        best = min(trials, key=lambda trial: trial.misfit.chi_squared + penalty * trial.unknowns)
        if best is trials[0]:
            break
    return best


def _proposals(found: LineModel, usual: bool) -> Iterator[tuple[list[Component], int]]:
    """Yield the further components and the continuum's terms of each larger model that promises to be better.

    ``usual``: try the usual neighbours of a broad line too.
    """
    if np.abs(found.fit.residual).max() < limits.HINT:
        return
    x, misfit, others, terms = found.model.wavelengths, found.misfit, _others(found), found.model.terms
    narrowest, step = _narrowest(found.conditions, found.data), pixel_width(x)
    for more in range(terms + 1, _MOST_TERMS + 1):
        if misfit.gain(continuum_terms(x, more)[-1]) > misfit.penalty * (more - terms):
            yield others, more
            break

    room = min(_MOST_UNLISTED, len(x) // 5 - len(found.lines)) - len(others)
    widths = narrowest * 2.0 ** np.arange(max(int(np.log2(found.widths.max() / narrowest) + 1.5), 2))
    gains = misfit.line_gains(widths / step)
    best, gain, new = gains.argmax(axis=0), gains.max(axis=0), list[Component]()
    widest_line = found.components[np.argmax(found.widths)]
    if usual and gain.max() > misfit.penalty and widest_line.line and is_broad(widest_line.line):
        yield from ((others + each, terms) for each in _usual_neighbours(found, widest_line, narrowest))
    tops = np.flatnonzero((gain == maximum_filter1d(gain, 3)) & (gain > 3 * misfit.penalty))
    for top in tops[np.argsort(-gain[tops])]:
        center, width = float(x[top]), float(widths[best[top]])
        for each, fitted in zip(found.components, found.peaks.centers[: len(found.lines)], strict=False):
            # Light is missing at a listed line's own place if a neighbour has drawn it off to the other side.
            if abs(center - each.center) < narrowest / 2 < abs(fitted - each.center):
                center = 2 * fitted - center
        # The gains of lines that overlap do not add up, so the lesser one waits for the next round.
        if len(new) < room and all(abs(center - each.center) > width + each.width for each in new):
            label = _new_label(found) + len(new)
            new.append(Component(center, width, label, label))
    if new:
        yield others + new, terms


def _usual_neighbours(found: LineModel, broad: Component, narrowest: float) -> Iterator[list[Component]]:
    """Yield each multiplet of `USUAL_NEIGHBOURS` that the stretch holds and the model lacks.

    A broad one is another isotope's line, so it has the width and the shift of the ``broad`` line.
    """
    x, known = found.model.wavelengths, _centers([each.line for each in found.components if each.line])
    for lines in USUAL_NEIGHBOURS:
        centers, label = _centers(lines), _new_label(found)
        if not x[0] < centers[0] < x[-1] or np.abs(known - centers[0]).min() < limits.SAME_LINE:
            continue
        width, blend = (_NARROWER * broad.width, broad.blend) if is_broad(lines[0]) else (narrowest, label)
        centers += found.conditions.offset
        yield [Component(at, width, blend, label, line) for at, line in zip(centers, lines, strict=True)]


def _new_label(found: LineModel) -> int:
    return 1 + max(max(each.blend, each.multiplet) for each in found.components)


def _others(found: LineModel) -> list[Component]:
    """Return the components beyond the listed lines. Unlisted ones start again from where the fit left them."""
    return [
        each if each.line else each._replace(center=center, width=width)
        for each, center, width, _ in zip(found.components, *found.peaks, strict=True)
    ][found.given :]


def _narrowed(
    listed: Sequence[Component], others: Sequence[Component], narrowest: float
) -> Iterator[Component]:
    """Yield the listed lines. A narrow one starts no wider than the distance to its nearest neighbour."""
    for each in listed:
        room = min((abs(other.center - each.center) for other in others), default=np.inf)
        is_narrow = each.line and not is_broad(each.line)
        yield each._replace(width=min(each.width, max(room, narrowest))) if is_narrow else each


def _stretch(conditions: Conditions, centers: Array, reaches: Array) -> slice:
    x, edges, middle = conditions.mean.wavelengths, conditions.edges, centers[np.argmax(reaches)]
    low = edges[edges < middle].max(initial=(centers - reaches).min())
    high = edges[edges > middle].min(initial=(centers + reaches).max())
    first, last = np.searchsorted(x, (low, high))
    return slice(max(min(first, last - MIN_PIXELS), 0), min(max(last, first + MIN_PIXELS), len(x)))


def _with_model_error(data: Spectra, stated: bool, centers: Array) -> tuple[Spectra, float]:
    """Return one spectrum with the model's error in its variance, and its greatest height at ``centers``.

    A variance that was not stated is made to rise at the peaks, as shot noise does.
    """
    values, variance = data.values[0], data.variance[0]
    continuum = np.sort(values)[len(values) // 5]
    light = np.maximum(values - continuum, 0)
    if not stated:
        variance = variance * (1 + light / np.maximum(continuum, 3 * np.sqrt(variance)))
    # The far wings of a line are the least certain part of its profile, so the error does not fall to zero there.
    height = float(np.interp(centers, data.wavelengths, light).max())
    return replace(
        data, variance=(variance + limits.PIXEL_ERROR**2 * (light**2 + height**2 / 4))[None]
    ), height


def _model_and_prior(
    conditions: Conditions, x: Array, components: Sequence[Component], terms: int
) -> tuple[Model, Prior]:
    centers, widths, blends, multiplets = np.array([each[:4] for each in components]).T
    lines, step = [each.line for each in components], pixel_width(x)
    _, firsts, blends = np.unique(blends, return_index=True, return_inverse=True)
    expected = np.array([each.area for each in components])
    strengths = np.nan_to_num([line.strength if line else 1.0 for line in lines], nan=1)
    shares = (multiplets[:, None] == np.unique(multiplets)) * np.where(expected > 0, expected, strengths)[
        :, None
    ]
    humped = next((place for place, line in enumerate(lines) if line and has_dip(line)), None)
    model = Model(x, centers, shares / shares.sum(axis=0), blends, 0.0, terms, humped)
    broad = np.array([bool(line and is_broad(line)) for line in lines])[firsts]
    widths = np.array([widths[blends == blend].min() for blend in range(len(firsts))])

    # Each row is a parameter's first guess, its expected error, and its two bounds.
    table = np.tile([0.0, np.inf, -np.inf, np.inf], (model.size, 1))
    table[model.areas, 2] = 0
    predicted = np.nan_to_num(expected) @ (shares > 0)
    table[model.areas, 0] = predicted
    table[model.areas, 1] = np.where(predicted > 0, limits.PREDICTION_ERROR * predicted, np.inf)
    # Among many predicted lines the widths and places are held more tightly, or the lines would trade their light.
    slack = np.where(expected > 0, 0.4, 1)[firsts] * widths
    if conditions.instrument is None and not any(map(_gives_density, lines)):
        table[-1] = widths.min() * np.array([0.7, 0.3, 0.3, 2.1])
    else:
        # A broad line is never quite a Voigt profile, and would bend the Gaussian to its own shape.
        # Where no Stark width rests on it, it is twice as free.
        error = (
            1e-5
            if broad.any() and not predicted.any()
            else limits.INSTRUMENT_ERROR * (1 if any(map(_gives_density, lines)) else 2)
        )
        table[-1] = max(conditions.instrument or 0.0, 0.01 * step) * np.array([1, error, 0.5, 3])
    gaussian, span = table[-1, 0], x[-1] - x[0]
    # An unlisted line that is wider than this cannot be told from the continuum, or from a broad line's wings.
    unlisted = min(span / 6, 0.75 * widths[broad].max() if broad.any() else np.inf)
    most = np.array([min(widest(line, gaussian), span) if line else unlisted for line in lines])[firsts]
    # Noise may take a width below zero, and a bound at zero would bias the areas.
    least = np.full(len(widths), -0.2 * table[-1, 2] if gaussian > step else step / 2)
    most = np.maximum(most, 2 * gaussian + step)
    table[model.widths] = np.column_stack([lorentzian_width(widths, gaussian), 2 * slack, least, most])
    play = np.where(broad, conditions.tolerance + limits.STARK_SHIFT * widths, 0.7 * widths)
    middle = -conditions.offset * broad
    # Two isotopes' lines start on either side of the one peak that they make.
    start = broad * _NARROWER * (centers[firsts] - np.bincount(blends, centers) / np.bincount(blends))
    table[model.shifts] = np.column_stack([start, 0.25 * slack, middle - play, middle + play])
    if humped is not None:
        square = widths[blends[humped]] ** 2
        table[-2] = 0.04 * square, 0.1 * square, 1e-5 * square, span**2
        table[model.widths.start + blends[humped], 0] *= 0.65
    mean, sigma, low, high = table.T.copy()
    return model, Prior(np.clip(mean, low, high), sigma, low, high)


def _narrowest(conditions: Conditions, data: Spectra) -> float:
    return max(conditions.instrument or 0.0, 2 * pixel_width(data.wavelengths))


def _gives_density(line: Line | None) -> bool:
    return line is not None and line.stark_width is not None


def _centers(lines: Sequence[Line]) -> Array:
    return np.array([line.wavelength for line in lines])

"""From spectra to the areas and widths of their lines.

`select_models` chooses a model for each stretch on the spectra's weighted mean. `fit_model` then fits that model
to every spectrum.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, Mask
from ..numerics.noise import robust_sigma
from . import thresholds as limits
from .lines import Line
from .response import Response
from .results import LineFits, Stretch, sigma_like
from .search import MIN_PIXELS, Spectra, covered, detector_edges, is_broad, overlapping_groups, pixel_width
from .selection import MARGIN, Conditions, LineModel, select_model, select_models
from .thick.correction import thick_spectrum
from .uncertainty import StretchFit, errors_and_misfits
from .voigt import FWHM_PER_SIGMA, Prior, fit_profiles, full_width

# Elements of the Jacobians that are held at once. It bounds the memory of a long list on a large frame.
_BATCH = 2**20
# Finer pixels are binned to about this many in the narrowest line's width.
_BINS_PER_WIDTH = 12
# The fewest pixels from which the noise is judged.
_NOISE_PIXELS = 100
# A stretch is made longer for a spectrum whose Stark line is this many times as wide as in the mean.
_CRAMPED = 2.2


def fit_lines(
    wavelengths: ArrayLike,
    spectra: ArrayLike,
    lines: Sequence[Line],
    *,
    sigma: ArrayLike | None = None,
    instrument_width: float | None = None,
    response: Response | None = None,
    tolerance: float = limits.TOLERANCE,
    self_absorption: bool = False,
) -> LineFits:
    """Fit Voigt profiles on a continuum. Lines that overlap are fitted together, with any unlisted ones.

    Parameters
    ----------
    wavelengths
        Of each pixel, nm, in any order.
    spectra
        [pixel], or [pixel, spectrum] such as a reconstruction's [row, r]. NaN pixels are left out.
    lines
        Those outside the spectrum are passed over. At most the 48 brightest are fitted.
    sigma
        Of each pixel. None: judged from the residuals. Correlation between pixels is always measured.
    instrument_width
        Full width at half maximum of the instrument's Gaussian profile, nm. None: unknown, and then a line
        with a Stark width is fitted as a plain Lorentzian.
    response
        The spectra are divided by it. None: their counts are taken as proportional to photons.
    tolerance
        How far the wavelength calibration may be off, nm.
    self_absorption
        Fit the lines with atomic data as those of a uniform slab in equilibrium, which absorbs its own light.
        It takes one spectrum, and raises an ``InputError`` if the lines cannot tell their optical depth.

    Returns
    -------
    LineFits
        Over [line] for one spectrum, and over [line, spectrum] for several.

    Examples
    --------
    >>> x = np.linspace(640, 670, 400)
    >>> fits = fit_lines(x, 5 + 100 / (1 + (x - 656.28) ** 2), [Line(656.282, stark_width=1.098)])
    >>> fits.width.round(2), fits.area.round()
    (array([2.]), array([314.]))
    """
    if self_absorption and np.ndim(spectra) != 1:
        raise InputError("`self_absorption=True` takes one spectrum at a time.")
    data, unit = prepared_spectra(wavelengths, spectra, sigma, response, instrument_width, tolerance)
    data, mean = with_weighted_mean(data)
    chosen = covered(lines, mean.wavelengths) if np.isfinite(mean.variance).sum() >= MIN_PIXELS else []
    stated, parts = sigma is not None, []
    groups = overlapping_groups(np.array([line.wavelength for line in chosen]), np.full(len(chosen), MARGIN))
    for label in np.unique(groups) if chosen else ():
        group = [line for line, own in zip(chosen, groups, strict=True) if own == label]
        ends = group[0].wavelength - MARGIN, group[-1].wavelength + MARGIN
        local, near = (data, mean) if stated else with_weighted_mean(with_noise_between(data, *ends))
        edges = detector_edges(near.wavelengths, near.values[0], near.variance[0])
        parts.append(
            (select_models(Conditions(near, stated, instrument_width, tolerance, edges), group), local)
        )
    fits = fit_models(parts, len(data.values), unit)
    if self_absorption and fits.shows_levels:
        spectrum = np.where(np.isfinite(data.variance[0]), data.values[0] * unit, np.nan)
        noise = np.sqrt(data.variance[0]) * unit if stated else None
        fits = thick_spectrum(fits, data.wavelengths, spectrum, noise, instrument_width)
    return fits if np.ndim(spectra) == 2 else fits.of_spectrum(0)


def fit_models(parts: Sequence[tuple[list[LineModel], Spectra]], count: int, unit: float) -> LineFits:
    """Fit each list of models to its ``count`` spectra, whose values were divided by ``unit``."""
    models = [model for each, _ in parts for model in each]
    fits = _blank(sorted((a for model in models for a in model.lines), key=lambda a: a.wavelength), count)
    for each, spectra in parts:
        _fill(fits, each, spectra)
    stretches = tuple(_summary(model, unit) for model in models)
    return replace(fits, area=fits.area * unit, covariance=fits.covariance * unit**2, stretches=stretches)


def fit_model(chosen: LineModel, spectra: Spectra, may_grow: bool = True) -> StretchFit:
    """Fit a chosen model to each spectrum, starting from its fit to their mean."""
    x, widths = chosen.model.wavelengths, chosen.peaks.widths
    step = pixel_width(x)
    binning = min(int(widths.min() / step / _BINS_PER_WIDTH), len(x) // MIN_PIXELS)
    binning = max(binning, 1) if np.diff(x).max() < 1.5 * step else 1
    part = spectra.part(chosen.pixels, binning)
    blur = FWHM_PER_SIGMA * step * math.sqrt((binning**2 - 1) / 12)
    model, weights = replace(chosen.model, wavelengths=part.wavelengths, blur=blur), part.variance**-0.5

    # Loose ties to the mean spectrum steady weak lines. A width that is to be measured is almost free.
    mean, sigma, low = chosen.fit.parameters[0].copy(), np.full(model.size, np.inf), chosen.prior.low.copy()
    sigma[model.widths][model.blends] = np.where(chosen.stark, 3.0, 0.4) * widths
    sigma[model.shifts][model.blends] = 0.2 * widths
    sigma[-1] = max(math.sqrt(abs(chosen.fit.covariance()[0, -1, -1])), 0.02 * mean[-1])
    if chosen.stark.any():
        mean[-1], sigma[-1] = chosen.prior.mean[-1], chosen.prior.sigma[-1]
    # A predicted area is held only so that lines which cannot be told apart keep finite errors.
    brightest = np.ptp(part.values, axis=1).max() / (np.ptp(chosen.data.values) + 1e-300)
    sigma[model.areas] = max(brightest, 1) * (chosen.prior.sigma + np.abs(mean))[model.areas]
    if model.humped is not None:
        sigma[-2] = widths[model.humped] ** 2
    if model.areas.stop == 1:
        # A lone line's area moves no other, so it is quicker to cut it off at zero afterwards.
        low[0] = -np.inf
    fit = fit_profiles(model, part.values, weights, Prior(mean, sigma, low, chosen.prior.high))
    found = StretchFit(chosen, model, binning, fit, weights)

    if (
        may_grow
        and np.isnan(chosen.components[0].area)
        and chosen.stark.any()
        and len(x) < 0.75 * len(spectra.wavelengths)
    ):
        plain = np.square(found.signal).sum(axis=1) > np.square(2 * limits.PLAIN)
        if (excess := (found.widths / widths)[plain][:, chosen.stark].max(initial=1)) > _CRAMPED:
            return fit_model(
                select_model(chosen.conditions, chosen.lines, chosen.widths, excess), spectra, False
            )
    return found


def with_instrument_error(fits: LineFits, width: float | None, error: float) -> LineFits:
    """Return the fits with the ``error`` of the instrument's ``width``, nm, where it exceeds the usual one."""
    if not width or error <= limits.INSTRUMENT_ERROR * width:
        return fits
    # A Voigt profile's Lorentzian width is about F - G^2 / F, for the full width F and the Gaussian width G.
    slope = 2 * width / full_width(np.abs(fits.width), width)
    variance = slope**2 * (error**2 - (limits.INSTRUMENT_ERROR * width) ** 2)
    return replace(fits, width_sigma=np.sqrt(fits.width_sigma**2 + variance))


def prepared_spectra(
    wavelengths: ArrayLike,
    spectra: ArrayLike,
    sigma: ArrayLike | None,
    response: Response | None,
    instrument: float | None,
    tolerance: float,
) -> tuple[Spectra, float]:
    """Return the spectra in order of wavelength and scaled to about 1, and that scale.

    Without ``sigma`` the variance is only relative.
    """
    for name, value in (("instrument width", instrument or 0), ("tolerance", tolerance)):
        if not 0 <= value < math.inf:
            raise InputError(f"The {name} must be zero or more, in nm, not {value}.")
    x, values = np.asarray(wavelengths, float), np.asarray(spectra, float)
    if x.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(x) or not values.size:
        raise InputError(
            f"The spectra must be [pixel] or [pixel, spectrum], with a wavelength for each pixel; "
            f"their shape is {values.shape}, and the wavelengths' {x.shape}."
        )
    if not np.isfinite(x).all():
        raise InputError("The wavelengths must all be finite.")
    noise = None if sigma is None else sigma_like(sigma, values)
    x, order = np.unique(x, return_index=True)
    if noise is None:
        noise = np.full(values.shape, np.abs(values).max(initial=0, where=np.isfinite(values)))
    values, noise = (each.reshape(len(each), -1).T.take(order, axis=1) for each in (values, noise))
    if response is not None:
        sensitivity = response(x)
        values, noise = values / sensitivity, noise / sensitivity
    missing = ~(np.isfinite(values) & np.isfinite(noise))
    values[missing], noise[missing] = 0, np.inf
    unit = float(max(values.max(), -values.min())) or 1.0
    values /= unit
    noise /= unit
    noise *= noise
    noise += 1e-12
    return Spectra(x, values, noise), unit


def with_noise_between(data: Spectra, low: float, high: float, lag: int = 3) -> Spectra:
    """Return the spectra with a first guess at each one's noise, from its roughness between two wavelengths."""
    ends = np.searchsorted(data.wavelengths, (low, high))
    # No further than it must, so that a crop around the lines gives the same result.
    more = max(_NOISE_PIXELS - (ends[1] - ends[0]), 0) // 2
    near, known = slice(max(ends[0] - more, 0), ends[1] + more), np.isfinite(data.variance)
    values = np.where(known[:, near], data.values[:, near] / np.sqrt(data.variance[:, near]), np.nan)
    # In a crowded spectrum most pixels hold lines, so the quietest quarter is taken.
    typical = np.array([[robust_sigma(row, lag, quantile=0.25)] for row in values])
    return replace(
        data, variance=np.where(known, np.where(known, data.variance, 0) * typical**2 + 1e-12, np.inf)
    )


def with_weighted_mean(data: Spectra) -> tuple[Spectra, Spectra]:
    """Return the spectra and their mean, in which the brightest count most. Ends that those lack are cut off."""
    valid = np.isfinite(data.variance)
    weights = np.square(data.values.std(axis=1)) + 1e-30 * valid.any(axis=1)
    present = weights @ valid
    kept = np.flatnonzero(present > 0.5 * weights.sum())
    x, variance = data.wavelengths, np.full(len(present), np.inf)
    if not kept.size:
        return data, Spectra(x, data.values[:1], variance[None])
    values = np.interp(x, x[kept], (weights @ data.values)[kept] / present[kept])
    # Neighbouring radii share their noise, so a mean of them is no quieter than a few.
    independent = np.sqrt(1 + np.count_nonzero(weights > weights.max() / 2) // 2)
    variance[kept] = (weights @ np.where(valid, data.variance, 0))[kept] / present[kept] / independent
    ends = slice(kept[0], kept[-1] + 1)
    return data.part(ends), Spectra(x, values[None], variance[None]).part(ends)


def _blank(lines: Sequence[Line], count: int) -> LineFits:
    area, width, width_sigma, center, misfit = np.full((5, len(lines), count), np.nan)
    poor, unresolved = np.zeros((2, *area.shape), bool)
    covariance = np.zeros((len(lines), *area.shape))
    return LineFits(
        tuple(lines), area, covariance, width, width_sigma, center, poor, unresolved=unresolved, misfit=misfit
    )


def _fill(fits: LineFits, models: list[LineModel], data: Spectra) -> None:
    """Fit ``models`` to every spectrum, and write the results to ``fits``."""
    elements = len(data.values) * sum(each.fit.jacobian.size for each in models)
    batches = min(-(-elements // _BATCH), len(data.values))
    for some in (slice(start, None, batches) for start in range(batches)):
        batch = Spectra(data.wavelengths, data.values[some], data.variance[some])
        parts = [fit_model(each, batch) for each in models]
        for part, (covariance, misfit) in zip(
            parts, errors_and_misfits(parts, models[0].conditions.stated), strict=True
        ):
            chosen, model, parameters = part.chosen, part.model, part.fit.parameters
            own, listed = (
                np.array([fits.lines.index(line) for line in chosen.lines]),
                slice(len(chosen.lines)),
            )
            if any(map(is_broad, chosen.lines)) and chosen.conditions.instrument:
                # The Gaussian width was held, so its error is added here.
                held = part.fit.covariance()[:, -1]
                moved = held / held[:, -1:] * limits.INSTRUMENT_ERROR * chosen.conditions.instrument
                covariance = covariance + moved[:, None] * moved[..., None]
            central = chosen.central_misfits
            shoulders, overlapped = _shoulders_and_overlaps(chosen)
            area, spread = _areas(part, covariance, shoulders)
            # A line lost in the noise has no shape to get wrong, and its area still says that it is weak.
            faint = np.square(area) < limits.DETECTED**2 * np.abs(np.einsum("sii->si", spread))
            usable = (part.valid[:, listed] | faint) & part.weights.any(axis=1, keepdims=True)
            for array, values in (
                (fits.area, area),
                (
                    fits.width,
                    np.where(
                        (misfit > limits.SHAPELESS) | part.at_bound, np.nan, model.stark_widths(parameters)
                    ),
                ),
                (fits.width_sigma, np.sqrt(model.stark_variances(parameters, covariance))),
                (fits.center, part.centers),
                (np.asarray(fits.misfit), np.maximum(misfit[:, listed], np.abs(central))),
            ):
                array[own, some] = np.where(usable, values[:, listed], np.nan).T
            fits.covariance[own[:, None], own, some] = spread.transpose(1, 2, 0)
            # A misfit raises the errors, which must not make a bright line pass for a weak one.
            tops = np.searchsorted(model.wavelengths[:-1], model.centers[listed])
            bright = part.signal[:, tops] > limits.PLAIN
            poor = (misfit[:, listed] > limits.POOR) | overlapped | (np.abs(central) > limits.MISSHAPEN)
            poor |= chosen.stark[listed] & (central < -limits.FLAT_STARK)
            blended = np.bincount(model.blends)[model.blends[listed]] > 1
            fits.poor[own, some] = (poor & usable & (bright | ~faint)).T
            np.asarray(fits.unresolved)[own, some] = ((poor | blended) & bright & (faint | ~usable)).T


def _shoulders_and_overlaps(chosen: LineModel) -> tuple[Array, Mask]:
    """Return the share of each further component that is a listed line's own light, and the lines that others overlap.

    Stark broadening by ions gives many lines a shoulder on one side. It shows as an unlisted component close to the
    line, and both broader and weaker than it. Any other component that overlaps a line makes that line doubtful,
    since the light can be shared out between them only by the shapes of the profiles.
    """
    count = len(chosen.lines)
    lines, others = chosen.peaks.part(slice(count)), chosen.peaks.part(slice(chosen.given, None))
    widths, areas, blends = lines.widths[:, None], lines.areas[:, None], chosen.model.blends[:count]
    distance = np.abs(others.centers - lines.centers[:, None])
    possible = (distance < limits.SHOULDER_REACH * widths) & ~chosen.stark[:count, None]
    possible &= (others.widths > limits.SHOULDER_WIDTH * widths) & (
        others.areas < limits.SHOULDER_AREA * areas
    )
    # The brightest line that could own it shares it with the rest of its blend.
    shares = (blends[:, None] == blends[np.argmax(possible * areas, axis=0)]) * possible.any(axis=0) * areas
    rivals = (distance < limits.CLOSE * (others.widths + widths)) & (others.areas > limits.RIVAL * areas)
    # A usual neighbour has a known place, so it is in doubt only if it makes one peak with the line.
    rivals &= np.array([not each.line for each in chosen.components[chosen.given :]], bool) | (
        distance < limits.UNRESOLVED * widths
    )
    return shares / (shares.sum(axis=0) + 1e-300), (rivals & ~possible.any(axis=0)).any(axis=1)


def _areas(part: StretchFit, covariance: Array, shoulders: Array) -> tuple[Array, Array]:
    """Return the listed lines' areas with their shoulders, [spectrum, line], and their covariance."""
    model, others = part.model, part.model.shares[part.chosen.given :]
    total = model.shares[: len(shoulders)] + shoulders @ others
    amounts = np.maximum(part.fit.parameters[:, model.areas], 0)
    error = limits.SHOULDER_ERROR * (amounts @ others.T)[:, None] * shoulders
    return amounts @ total.T, total @ covariance[:, model.areas, model.areas] @ total.T + error @ error.mT


def _summary(chosen: LineModel, unit: float) -> Stretch:
    """Return the fit of the mean spectrum, whose values are multiplied by ``unit``."""
    data, count = chosen.data, len(chosen.lines)
    sigma = np.where(np.isfinite(data.variance[0]), np.sqrt(data.variance[0]), np.nan)
    areas, flat = chosen.peaks.areas, chosen.found & (chosen.central_misfits < -limits.MISSHAPEN)
    return Stretch(
        chosen.lines,
        data.wavelengths,
        (data.values[0] - chosen.fit.residual[0] * sigma) * unit,
        float(chosen.fit.parameters[0, -1]),
        chosen.model.terms,
        chosen.peaks._replace(areas=areas * unit),
        _shoulders_and_overlaps(chosen)[0] @ areas[chosen.given :] / (areas[:count] + 1e-300),
        bool(flat[[line.energy is not None for line in chosen.lines]].any()),
    )

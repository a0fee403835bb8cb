"""What fitted lines give together, and what makes that doubtful."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import minimum_filter1d

from ..errors import InputError
from ..flags import in_order
from ..numerics.noise import robust_sigma
from .boltzmann import boltzmann_temperature
from .composition import Composition, find_composition
from .elements import Element, fit_elements
from .fitting import fit_lines
from .line_choice import DATA_RANGE
from .lines import Line
from .response import Response
from .results import Density, LineFits, Reason, Temperature
from .search import MIN_PIXELS
from .stark import mcwhirter_density, stark_density
from .thick.correction import thick_spectrum
from .thick.ratios import looks_thick
from .thresholds import (
    BROAD,
    CHARGE_AGREEMENT,
    FLAGGED_SHARE,
    LEAST_DEPTH,
    PLAIN,
    SATURATED_DEPTH,
    TOLERANCE,
    WORST_AXIS,
)

LINE_OF_SIGHT = "These are averages along the line of sight, weighted by the light of each line."

_FEW_LINES = 16
_MAY_BE_THE_AXIS = (
    Reason.WEAK_SIGNAL,
    Reason.UNRESOLVED,
    Reason.NO_FIT,
    Reason.LINES_MISSING,
    Reason.RISING_PLOT,
)


@dataclass(frozen=True, eq=False)
class SpectrumDiagnosis:
    """One spectrum's results. They are averages along the line of sight, weighted by the light.

    Attributes
    ----------
    fits, temperature, density
        As from `fit_lines`, `boltzmann_temperature` and `stark_density`.
    flags
        Names of what makes them doubtful; ``libs_bluesky.flags.describe_flag`` explains each.
    notes
        Sentences that say what is missing, and why.
    composition
        With ``elements``: their ``atomic_fraction`` and ``mass_fraction``, in the order of its ``symbols``.
    """

    fits: LineFits
    temperature: Temperature
    density: Density
    flags: tuple[str, ...]
    notes: tuple[str, ...]
    composition: Composition | None = None


def diagnose_spectrum(
    wavelengths: ArrayLike,
    counts: ArrayLike,
    lines: Sequence[Line],
    *,
    self_absorption: bool = False,
    electron_density: float | None = None,
    elements: Sequence[Element] = (),
    gas: Sequence[Element] = (),
    **options: Any,
) -> SpectrumDiagnosis:
    """Return the temperature and electron density of one spectrum, with every doubt about them.

    Parameters
    ----------
    wavelengths, counts
        Each [pixel]; nm, and any unit.
    lines
        Those with atomic data give the temperature, and those with a Stark width the density.
    self_absorption
        Fit the former as a uniform slab's. If that cannot be done, they are flagged as ``taken_as_thin``.
    electron_density
        cm^-3, for a Saha-Boltzmann plot. None: the spectrum's own.
    elements, gas
        The sample's elements and any others that emit, from ``libs_bluesky.formats.element_lines.element``. Their
        lines are fitted together and give the composition. Of ``lines``, only those with a Stark width are then used.
    **options
        ``sigma``, ``instrument_width``, ``response`` and ``tolerance``, as for `fit_lines`.

    Returns
    -------
    SpectrumDiagnosis
        The fits, the two quantities, the flags and the notes.

    Examples
    --------
    >>> from libs_bluesky.diagnostics import H_ALPHA
    >>> x = np.linspace(640, 670, 400)
    >>> found = diagnose_spectrum(x, 1 / (1 + ((x - 656.28) / 0.549) ** 2), [H_ALPHA])
    >>> f"{found.density.value:.1e}", found.flags
    ('1.0e+17', ('no_instrument_width',))
    """
    if np.ndim(counts) != 1:
        raise InputError(f"Give one spectrum, [pixel]; these counts have shape {np.shape(counts)}.")
    if electron_density is not None and not 1e10 <= electron_density <= 1e22:
        raise InputError(f"`electron_density=` must be 1e10 to 1e22, in cm^-3, not {electron_density:g}.")
    if elements:
        lines = stark_lines(lines)
        fits, flags, refusal = _fit_elements(
            wavelengths, counts, lines, elements, gas, self_absorption, options
        )
    else:
        fit = partial(fit_lines, wavelengths, counts, lines, **options)
        try:
            fits, refusal = fit(self_absorption=self_absorption), ""
        except InputError as error:
            fits, refusal = fit(), str(error)
        flags = window_flags(fits, refusal)

    used = density = stark_density(fits)
    if electron_density is not None:
        used = replace(density, value=electron_density, sigma=0.0, sigma_atomic=0.0, line=None)
    found, instrument_known = None, options.get("instrument_width") is not None
    if elements:
        # Without the instrument's width, a narrow line's Stark width is not measured and cannot set its depth.
        measured = fits if instrument_known else replace(fits, width=fits.width * np.nan)
        found = find_composition([measured], elements, gas, used, self_absorption=self_absorption)
    temperature = found.temperature.of_spectrum(0) if found else boltzmann_temperature(fits, density=used)
    light, response = line_light([fits]), options.get("response")
    flags += plasma_flags(temperature, density, light, instrument_known)
    flags += composition_flags(found, light, self_absorption) if found else []
    if (
        temperature.reason is Reason.WEAK_SIGNAL
        and not found
        and _are_bright(temperature.lines, wavelengths, counts)
    ):
        temperature = replace(temperature, reason=Reason.UNRESOLVED)
    temperature, density, moved = with_axis_checked(
        temperature, density, wavelengths, counts, lines, options, found
    )
    beyond = beyond_response(lines, np.asarray(wavelengths, float), response)
    notes = remarks(temperature, density, response, beyond, [refusal], found) + moved
    return SpectrumDiagnosis(fits, temperature, density, in_order(flags), tuple(notes), found)


def _fit_elements(
    wavelengths: ArrayLike,
    counts: ArrayLike,
    lines: Sequence[Line],
    elements: Sequence[Element],
    gas: Sequence[Element],
    self_absorption: bool,
    options: dict[str, Any],
) -> tuple[LineFits, list[str], str]:
    """Return the fits of one spectrum's elements, as `with_thick_elements` does."""
    column, response = np.asarray(counts, float)[:, None], options.get("response")
    if np.ndim(options.get("sigma", 0)):
        options = options | {"sigma": np.reshape(options["sigma"], (-1, 1))}
    fits = fit_elements(wavelengths, column, [*elements, *gas], lines, **options)
    x, order = np.unique(wavelengths, return_index=True)
    spectrum = column[order, 0] / (1 if response is None else response(x))

    def correct(thin: LineFits) -> LineFits:
        return thick_spectrum(thin, x, spectrum, None, options.get("instrument_width"))

    symbols = [each.symbol for each in elements]
    fits, flags, refusal = with_thick_elements(fits, symbols, correct if self_absorption else None)
    return fits.of_spectrum(0), flags, refusal


def _are_bright(lines: Sequence[Line], wavelengths: ArrayLike, counts: ArrayLike) -> bool:
    """Return whether most lines' places are bright. In a crowded spectrum the fit takes other lines for noise."""
    x, order = np.unique(wavelengths, return_index=True)
    y = np.nan_to_num(np.asarray(counts, float)[order])
    light = np.interp([line.wavelength for line in lines], x, y - minimum_filter1d(y, 4 * MIN_PIXELS))
    return bool(np.median(light) > PLAIN * robust_sigma(y, quantile=0.1) > 0)


def with_axis_checked(
    temperature: Temperature,
    density: Density,
    wavelengths: ArrayLike,
    counts: ArrayLike,
    lines: Sequence[Line],
    options: dict[str, Any],
    composition: Composition | None,
) -> tuple[Temperature, Density, list[str]]:
    """Where there is no value, find out whether a wrong wavelength axis is the reason, and say by how much it is off.

    ``counts`` are one spectrum, and ``options`` are those of `fit_lines`. A ``composition`` that lacks one of the
    sample's elements is checked too, since other lines may have been taken for those that were found.
    """
    is_partial = bool(composition and {*composition.missing} & {*composition.sample})
    found: list[Any] = [temperature, density]
    lacking = [np.all(each.reason) and np.isin(each.reason, _MAY_BE_THE_AXIS).any() for each in found]
    tolerance, values = options.get("tolerance", TOLERANCE), np.asarray(counts, float)
    if not (any(lacking) or is_partial) or tolerance >= WORST_AXIS or not np.isfinite(values).any():
        return temperature, density, []
    if np.nanmax(values) - np.nanmedian(values) <= PLAIN * robust_sigma(values):
        return temperature, density, []
    wider: dict[str, Any] = options | {"tolerance": WORST_AXIS}
    fits = fit_lines(wavelengths, counts, lines, **wider)
    plot, widths = boltzmann_temperature(fits), stark_density(fits)
    # One peak near a line's place proves little. It takes a straight plot of three lines, or a broad line in a
    # spectrum where no other line is in its place.
    used = list(compress(plot.lines, np.isfinite(plot.y))) if not plot.reason and not plot.crooked else []
    if len(used) < 3:
        is_alone = is_partial or np.all(temperature.reason)
        used = [widths.line] if widths.line and widths.width > BROAD / 2 and is_alone else []
    offsets = [fits.center[fits.lines.index(line)] - line.wavelength for line in used]
    if not offsets or abs(offset := float(np.median(offsets))) < tolerance:
        return temperature, density, []
    temperature, density = (
        replace(
            each,
            reason=np.full_like(each.reason, Reason.AXIS_OFF) if np.ndim(each.reason) else Reason.AXIS_OFF,
        )
        if lacks
        else each
        for each, lacks in zip(found, lacking, strict=True)
    )
    sentence = (
        f"The wavelength axis seems to be off: it reads {abs(offset):.2f} nm too {'high' if offset > 0 else 'low'}. "
        f"Calibrate it, or give `wavelength_tolerance=` as {math.ceil(abs(offset) * 2 + 0.5) / 2:g}nm."
    )
    return temperature, density, [sentence]


def stark_lines(lines: Sequence[Line]) -> list[Line]:
    """Return the lines that have a Stark width, without their other atomic data."""
    return [replace(a, probability=None, weight=None, energy=None) for a in lines if a.stark_width]


def line_light(windows: Sequence[LineFits]) -> Any:
    """Return the brightness in lines of each spectrum."""
    return sum(np.where(fits.seen | fits.poor, fits.area, 0).sum(axis=0) for fits in windows)


def _widely(light: Any, where: Any, among: Any) -> bool:
    """Return whether the spectra ``where`` something is wrong hold much of the light of those that have a value."""
    return bool(np.sum(light * where) > FLAGGED_SHARE * np.sum(light * np.isfinite(among)))


def window_flags(fits: LineFits, refusal: str, correlation: Any = None) -> list[str]:
    """Return the flags of one window's fits. ``refusal`` says why thick lines that were asked for were not fitted."""
    light, used = line_light([fits]), [bool(line.energy or line.stark_width) for line in fits.lines]
    # A bright line whose fit failed is missing from the result, and whatever spoilt it may spoil the rest.
    poor = fits.poor | fits.unresolved & np.isnan(fits.area)
    raised = {
        "poor_line_fit": _widely(light, poor[used].any(axis=0), light),
        "self_absorbed": fits.optical_depth is None and looks_thick(fits, correlation),
        "taken_as_thin": bool(refusal),
    }
    return [name for name, is_raised in raised.items() if is_raised]


def fails_mcwhirter(temperature: Temperature, density: Density) -> Any:
    return density.value < mcwhirter_density(temperature.value, temperature.lines)


def plasma_flags(temperature: Temperature, density: Density, light: Any, instrument_known: bool) -> list[str]:
    raised = {
        "crooked_boltzmann": _widely(light, temperature.crooked, temperature.value),
        "mcwhirter_failed": _widely(
            light, fails_mcwhirter(temperature, density), temperature.value * density.value
        ),
        "poor_line_fit": _widely(light, density.poor, density.value),
        "densities_disagree": _widely(light, density.disagree, density.value),
        "no_instrument_width": density.line is not None and not instrument_known,
    }
    return [name for name, is_raised in raised.items() if is_raised]


def with_thick_elements(
    fits: LineFits,
    symbols: Sequence[str],
    correct: Callable[[LineFits], LineFits] | None,
    correlation: Any = None,
) -> tuple[LineFits, list[str], str]:
    """Test each element's lines for self-absorption, and ``correct`` those that show it. Return flags and any refusal.

    On a relative scale, the composition finds the optical depth only from many lines. This serves an element with few.
    """
    flags, refusal, depths = list[str](), "", list[Any]()
    for symbol in symbols:
        own = {a for a, seen in zip(fits.lines, fits.seen, strict=True) if seen.any() and a.element == symbol}
        alone = _with_lines(fits, {a: a if a in own else Line(a.wavelength) for a in fits.lines})
        if len(own) > _FEW_LINES or not looks_thick(alone, correlation):
            continue
        try:
            if correct is None:
                flags.append("self_absorbed")
                continue
            alone = correct(alone)
        except InputError as error:
            flags, refusal = [*flags, "taken_as_thin"], str(error)
            continue
        depths.append([alone.optical_depth, alone.optical_depth_sigma])
        depth, sigma = np.fmax.reduce(depths)
        fits = replace(
            alone, lines=fits.lines, stretches=fits.stretches, optical_depth=depth, optical_depth_sigma=sigma
        )
    return fits, flags, refusal


def _with_lines(fits: LineFits, new: dict[Line, Line]) -> LineFits:
    stretches = (
        each._replace(lines=tuple(new[a] for a in each.lines), flattened=False) for each in fits.stretches
    )
    return replace(fits, lines=tuple(new[a] for a in fits.lines), stretches=tuple(stretches))


def composition_flags(found: Composition, light: Any, self_absorption: bool) -> list[str]:
    temperature = found.temperature.value
    raised = {
        "element_missing": bool({*found.missing} & {*found.sample}) and np.isfinite(temperature).any(),
        "self_absorbed": not self_absorption and _widely(light, found.thick, temperature),
        "charge_mismatch": _widely(light, found.charge > CHARGE_AGREEMENT * found.density.value, temperature),
        "taken_as_thin": _stark_depth(found) > LEAST_DEPTH and not np.isfinite(found.charge).any(),
    }
    return [name for name, is_raised in raised.items() if is_raised]


def _stark_depth(found: Composition) -> float:
    """Return the optical depth of the line that gives the electron density, or 0 if that is not known."""
    return found.optical_depth[[line == found.density.line for line in found.temperature.lines]].max(
        initial=0
    )


def _composition_remarks(found: Composition) -> list[str]:
    """Return sentences on the elements and stages that were not seen, and on the checks."""
    known, density, sentences = np.isfinite(found.temperature.value), found.density, []
    if not known.any():
        return ["There is no composition without a temperature."]
    if found.missing:
        sentences.append(
            f"No usable line of {', '.join(found.missing)} was found. That does not mean that there is none. The "
            f"fractions are shares of the elements that were found. {DATA_RANGE}"
        )
    unseen = found.from_saha[..., known].all(axis=2)
    if unseen.any():
        names = (f"{found.symbols[place]} {'I' * (stage + 1)}" for place, stage in np.argwhere(unseen.T))
        sentences.append(f"Saha's equation gives the stages with no visible line: {', '.join(names)}.")
    if not np.isfinite(density.value).any():
        sentences.append(
            "Saha's equation needs the electron density, so that was fitted from the ions' lines."
        )
    if (depth := found.optical_depth.max(initial=0)) > SATURATED_DEPTH:
        sentences.append(
            "The strong lines are very thick, so the result rests on estimated Stark widths. A fraction may be "
            "wrong by a factor of several."
        )
    elif depth > LEAST_DEPTH:
        sentences.append(f"Lines were corrected for self-absorption, up to an optical depth of {depth:.2g}.")
    if (depth := _stark_depth(found)) > LEAST_DEPTH:
        effect = "corrected for that" if np.isfinite(found.charge).any() else "therefore too high"
        sentences.append(
            f"The Stark line has an optical depth of {depth:.2g}. The electron density is {effect}."
        )
    if np.isfinite(ratio := found.charge / density.value).any():
        sentences.append(f"The ions of these elements supply {np.nanmedian(ratio):.0%} of the Stark density.")
    return sentences


def beyond_response(lines: Sequence[Line], wavelengths: Any, response: Response | None) -> list[Line]:
    """Return the lines that the spectrum covers and the response curve does not."""
    if response is None:
        return []
    low, high = wavelengths.min(), wavelengths.max()
    return [line for line in lines if low < line.wavelength < high and np.isnan(response(line.wavelength))]


def remarks(
    temperature: Temperature,
    density: Density,
    response: Response | None,
    beyond: Sequence[Line],
    refusals: Sequence[str],
    composition: Composition | None,
) -> list[str]:
    """Return sentences on the response curve, the kind of plot, and what is missing."""
    if response is None:
        sentences = ["No spectral response curve was applied: counts are taken as proportional to photons."]
    else:
        sentences = [f"A spectral response curve, in counts per {response.per}, was applied."]
        if beyond:
            names = ", ".join(f"{line.wavelength:g}" for line in beyond[:8])
            sentences.append(f"It does not cover the lines at {names} nm, which were left out.")
    sentences += [
        f"The lines were taken as thin. {refusal}" for refusal in dict.fromkeys(refusals) if refusal
    ]
    if len({line.charge for line in temperature.lines}) > 1 and np.isfinite(temperature.value).any():
        plotted = {
            line.charge
            for line, y in zip(temperature.lines, temperature.y, strict=True)
            if np.isfinite(y).any()
        }
        if len(plotted) > 1:
            sentences.append("The temperature is from a Saha-Boltzmann plot of the atom and its ion.")
        elif not np.isfinite(density.value).any():
            stage = "ion" if 1 in plotted else "atom"
            sentences.append(
                f"A Saha-Boltzmann plot needs an electron density, so only the {stage}'s lines are plotted."
            )
    for name, found in (("temperature", temperature), ("electron density", density)):
        if np.all(found.reason):
            sentences.append(
                f"No {name}: {Reason(int(np.bincount(np.ravel(found.reason)).argmax())).sentence}"
            )
    return sentences + (_composition_remarks(composition) if composition else [])

"""Does the model explain the frame? Each flag has one function, of its own name, in `CHECKS`.

`thresholds` holds the limits. The flags for what was mended, such as ``bad_pixels``, come with the frame.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..flags import in_order
from ..numerics.arrays import Array
from . import thresholds as limit
from .preprocess.prepare import Prepared
from .preprocess.surface import find_cusps
from .preprocess.survey import smear_share
from .preprocess.symmetry import explain_difference
from .result import Findings
from .settings import TALL_SLOPE, Settings
from .solvers import Solution

# Empirical (benchmarks/frame_checks.py). A glow is fainter than this share of the peak, and holds that of the light.
_GLOW_LEVEL, _GLOW_SHARE = 0.3, 0.35
# A blur matters if it moves this share of the lit points by over two sigma. Noise alone moves a third as many.
_BLURRED_POINTS = 0.15
# Turning a frame correlates its noise as a blur of up to so many columns would.
_RESAMPLING = 0.6


class Evidence(NamedTuple):
    """What the checks look at.

    Attributes
    ----------
    sigma
        Of the solution's emissivity.
    cause
        Why the halves differ, from `explain_difference`.
    cusps
        Whether the plume starts and ends at a straight edge. None: there is no telling, or a surface was found.
    """

    prepared: Prepared
    solution: Solution
    sigma: Array
    settings: Settings
    cause: str | None = None
    cusps: tuple[bool, bool] | None = None

    @property
    def is_image(self) -> bool:
        """Whether the frame is a picture of a bright plume, with enough rows to judge its shape."""
        survey = self.prepared.survey
        is_picture = self.settings.rows == "height" and len(survey.blocks) >= 12
        return is_picture and survey.has_signal and not negative_image(self)


def check(prepared: Prepared, solution: Solution, sigma: Array, settings: Settings) -> tuple[float, Findings]:
    """Return the fit's chi-squared, and the frame's flags with the figures behind them."""
    case = gather(prepared, solution, sigma, settings)
    flags = prepared.frame.flags | {each.__name__ for each in CHECKS if each(case)}
    halves = prepared.halves
    asymmetry, tilt = (halves.asymmetry, halves.tilt) if halves else (math.nan, math.nan)
    if corrected := prepared.frame.corrected_tilt:
        tilt = corrected + (0.0 if math.isnan(tilt) else tilt)
    background = prepared.survey.background * prepared.frame.scale
    return _chi2(case), Findings(in_order(flags), asymmetry, tilt, background, _assumptions(case, flags))


def gather(prepared: Prepared, solution: Solution, sigma: Array, settings: Settings) -> Evidence:
    """Make the searches that several checks share."""
    case = Evidence(prepared, solution, sigma, settings)
    if not case.is_image:
        return case
    rays, cause = settings.optics.rays(), None
    # Through a lopsided aperture, a symmetric plume's image is lopsided too.
    shears = abs(rays.weight @ rays.u) > 1e-3 or abs(rays.weight @ (rays.u * rays.v)) > 1e-4
    if prepared.halves and settings.side == "both" and not prepared.axis.is_one_sided and not shears:
        # A cylinder that fills the frame's height is symmetric about any row.
        may_lie_sideways = settings.symmetry == "axial" and not all(prepared.survey.bright_ends)
        cause = explain_difference(prepared.halves, prepared.survey.overlap, may_lie_sideways)
    cusps = None if prepared.edge else find_cusps(prepared.row_sums(), settings)
    return case._replace(cause=cause, cusps=cusps)


def _assumptions(case: Evidence, flags: frozenset[str]) -> dict[str, str]:
    """Return whether each part of the optics was "modelled", "checked" in this frame, or only "assumed"."""
    prepared, settings, noise, fold = case.prepared, case.settings, case.prepared.noise, case.prepared.fold
    measured = settings.noise_correlation is None and fold.side == "both" and fold.paired >= fold.samples / 3
    shows_blur = measured and _noise_shows_blur(case) and noise.per_count * prepared.survey.peak > noise.dark
    lopsided = {"asymmetric", "tilted", "sideways", "ghost", "half_image"}
    lopsided |= {"poor_fit"} if settings.symmetry == "spherical" else set()
    halves_agree = prepared.halves is not None and prepared.halves.asymmetry <= limit.ASYMMETRY
    modelled = {
        "surface": not math.isnan(prepared.surface_row),
        "blur": settings.optics.blur is not None,
        "defocus": settings.defocus or settings.defocus_error or any(settings.optics.aberration),
        "absorption": prepared.frame.absorption is not None,
        "symmetry": False,
    }
    checked = {
        "surface": not settings.surface and case.cusps == (False, False),
        "blur": shows_blur and "undescribed_blur" not in flags,
        "symmetry": halves_agree and not flags & lopsided,
    }
    return {k: "modelled" if modelled[k] else "checked" if checked.get(k) else "assumed" for k in modelled}


# --- The light in the frame


def no_signal(case: Evidence) -> bool:
    return not case.prepared.survey.has_signal


def background(case: Evidence) -> bool:
    return abs(case.prepared.survey.background) > limit.BACKGROUND * case.prepared.survey.peak


def negative_image(case: Evidence) -> bool:
    survey = case.prepared.survey
    depth = -survey.blocks.min()
    return bool(depth > 4 * survey.blocks.max() and depth > 2 * limit.SIGNIFICANT * survey.sigma.max())


def smear(case: Evidence) -> bool:
    return bool(smear_share(case.prepared.survey, bool(case.settings.surface)) and case.is_image)


def stray_light(case: Evidence) -> bool:
    """Faint light, far wider than the plume, holds much of the total or the brightest row."""
    survey = case.prepared.survey
    light, tops = survey.bands, survey.bands.max(axis=0)
    peak = tops.max()
    edge = round(2.5 * (np.flatnonzero(tops >= peak / 2)[-1] + 1)) if peak > 0 else tops.size
    if edge >= 0.8 * tops.size or tops[edge:].max() > _GLOW_LEVEL * peak or not case.is_image:
        return False
    sums, outer = light.sum(axis=1, dtype=float), light[:, edge:].sum(dtype=float)
    width = tops.size / survey.sigma.shape[1]
    noise = math.sqrt(survey.overlap) * float(np.linalg.norm(survey.sigma)) * width
    # A subtracted background's error is the same in every pixel.
    if outer < limit.SIGNIFICANT * noise * (4 if survey.background else 1):
        return False
    return bool(outer > _GLOW_SHARE * sums.sum() or light[sums.argmax()].max() < _GLOW_LEVEL * peak)


# --- The plume's place


def runs_off_side(case: Evidence) -> bool:
    return case.prepared.survey.bright_side


def runs_off_end(case: Evidence) -> bool:
    low, high = case.prepared.survey.bright_ends
    # Light under a surface is the image of what stands above it.
    is_cut = high or (low and not case.prepared.surface_row >= -0.5)
    return is_cut and case.settings.rows == "height" and _mixes_heights(case.settings)


def rows_mixed(case: Evidence) -> bool:
    return _mixes_heights(case.settings) and not case.settings.joins(case.prepared.rows)


def _mixes_heights(settings: Settings) -> bool:
    return settings.symmetry == "axial" and settings.axial_slope > TALL_SLOPE


def axis_near_edge(case: Evidence) -> bool:
    place = case.prepared.fold.center / (case.prepared.fold.columns - 1)
    return case.settings.center is None and min(place, 1 - place) <= limit.NEAR_EDGE


def half_image(case: Evidence) -> bool:
    return case.prepared.axis.is_one_sided


# --- Its symmetry


def asymmetric(case: Evidence) -> bool:
    halves = case.prepared.halves
    differ = halves is not None and halves.differ and halves.asymmetry > limit.ASYMMETRY
    return differ and case.settings.side == "both"


def tilted(case: Evidence) -> bool:
    """A ghost was tried against a tilt, and fits better."""
    return bool(case.prepared.halves and case.prepared.halves.is_tilted and not ghost(case))


def sideways(case: Evidence) -> bool:
    return case.cause == "sideways"


def ghost(case: Evidence) -> bool:
    return case.cause == "ghost"


# --- The sample and the intensifier


def undescribed_surface(case: Evidence) -> bool:
    """A body that is cut square at both ends stands on nothing."""
    return case.settings.surface is None and case.cusps in ((True, False), (False, True))


def surface_not_found(case: Evidence) -> bool:
    return case.settings.surface is not None and math.isnan(case.prepared.surface_row)


def surface_mismatch(case: Evidence) -> bool:
    """The edge lies elsewhere or reflects otherwise, or the plume is on the wrong side of the surface."""
    prepared, settings, surface = case.prepared, case.settings, case.settings.surface
    row, edge, sums = prepared.surface_row, prepared.edge, prepared.sums
    if surface is None or math.isnan(row) or settings.rows != "height" or no_signal(case):
        return False
    if edge is None:
        first = max(0, math.ceil(row))
        is_beneath = sums[:first].sum() > 1.2 * sums[first:].sum() and prepared.survey.rows.stop < len(sums)
        return bool(is_beneath) or case.cusps == (False, True)
    error = math.hypot(edge.error, prepared.surface_row_error)
    if abs(edge.row - row) > limit.SURFACE_ROW + limit.LIKELY * error:
        return True
    # The reflectance shows only with six rows of mirror image in view, and the light at the surface known to 1 %.
    depth = surface.edge_distance / settings.pixel_size * settings.axial_slope / (settings.aspect or 1)
    near = slice(round(row), round(row) + max(4, len(prepared.survey.rows) // 10))
    is_bright = sums[near].sum() > 100 * math.sqrt(prepared.sums_variance[near].sum())
    shows = is_bright and min(round(row), depth) >= 6
    allowed = limit.REFLECTANCE + limit.LIKELY * surface.reflectance_error
    return bool(shows and abs(edge.reflectance - surface.reflectance) > allowed)


def undescribed_blur(case: Evidence) -> bool:
    """The noise has passed through a blur that would shift the emissivity beyond its errors.

    An intensifier spreads the shot noise just as it does the image. The shift is half the blur's variance times the
    Laplacian, here from differences over twice the blur's width.
    """
    measured, settings, solution = case.prepared.noise.measured, case.settings, case.solution
    variance = measured.width**2 - (_RESAMPLING**2 if case.prepared.frame.corrected_tilt else 0)
    if settings.optics.blur or variance <= 0 or measured.share < 0.35 or not _noise_shows_blur(case):
        return False
    emissivity, lag = solution.emissivity[solution.window], max(1, round(2 * math.sqrt(variance)))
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
    lit = middle > 0.05 * (peak := middle.max())
    harmless = np.maximum(2 * case.sigma[solution.window][rows, r], limit.BLUR_EFFECT * peak)
    return bool(np.sum(lit & (np.abs(variance / 2 * laplacian) > harmless)) > _BLURRED_POINTS * lit.sum())


def _noise_shows_blur(case: Evidence) -> bool:
    """Return whether what was measured as noise is a camera's, and neither rounding nor the plume's own detail."""
    noise, survey, halves = case.prepared.noise, case.prepared.survey, case.prepared.halves
    is_noisy = noise.per_count * survey.peak + noise.dark > (limit.NOISELESS * survey.peak) ** 2
    return is_noisy and survey.has_signal and not (halves and halves.overstates_noise)


# --- The fit


def poor_fit(case: Evidence) -> bool:
    if case.solution.roundness is not None:
        left, noise, signal, _ = case.solution.roundness
        if left - 1.3 * noise > limit.ASYMMETRY**2 * signal:
            return True
    if case.solution.misfit is None:
        return False
    chi2, symmetric, asymmetry = _misfit(case)
    is_real = chi2 > limit.POOR_CHI2 * (1 + limit.SIGNIFICANT * math.sqrt(2 / case.solution.misfit.samples))
    matters = is_real and max(math.hypot(symmetric, asymmetry), _misfit_effect(case)) > limit.MISFIT
    return case.prepared.noise.excess > limit.POOR_CHI2 or matters


def _misfit_effect(case: Evidence) -> float:
    """Return how far the misfit would move the bright emissivity if it were noise, over its peak.

    Undoing a wide blur makes a large error of a small misfit.
    """
    assert case.solution.misfit is not None
    errors, (left, expected, _, _) = case.solution.errors, case.solution.misfit
    emissivity = case.solution.emissivity[np.ix_(errors.rows.astype(int), errors.radii.astype(int))]
    if not (peak := float(emissivity.max())) > 0:
        return 0.0
    variance = float(np.median((errors.noise + errors.smoothing)[emissivity > peak / 10]))
    return errors.scale / peak * math.sqrt(variance * max(left / expected - 1, 0))


def resolution_limited(case: Evidence) -> bool:
    misfit = case.solution.misfit
    if misfit is None or not case.solution.is_limited:
        return False
    return misfit.left > 1.2 * misfit.expected and _misfit(case)[1] > limit.DETAIL


def negative_emissivity(case: Evidence) -> bool:
    solution = case.solution
    emissivity = solution.emissivity[solution.window]
    if solution.misfit is None or emissivity.min() >= (least := -limit.NEGATIVE * emissivity.max()):
        return False
    return bool((emissivity < np.minimum(least, -limit.ANYWHERE * case.sigma[solution.window])).any())


def _misfit(case: Evidence) -> tuple[float, float, float]:
    """Return chi-squared, and the rms beyond the noise of what the fit leaves in the even and in the odd part."""
    assert case.solution.misfit is not None
    (left, expected, signal, _), halves = case.solution.misfit, case.prepared.halves
    expected += limit.OPERATOR_ERROR**2 * signal
    asymmetry = halves.asymmetry if halves and case.settings.side == "both" else 0.0
    chi2 = (left + asymmetry**2 * signal / 2) / expected * case.prepared.noise.excess
    return chi2, math.sqrt(max(left - expected, 0) / signal), asymmetry


def _chi2(case: Evidence) -> float:
    """A sphere is judged by its whole image, since the means of its rings would hide a misfit."""
    if case.solution.roundness is not None:
        left, noise, signal, _ = case.solution.roundness
        return left / (noise + limit.FAINT**2 * signal) * case.prepared.noise.excess
    return math.nan if case.solution.misfit is None else _misfit(case)[0]


CHECKS: tuple[Callable[[Evidence], bool], ...] = (
    *(no_signal, background, negative_image, smear, stray_light),
    *(runs_off_side, runs_off_end, rows_mixed, axis_near_edge, half_image),
    *(asymmetric, tilted, sideways, ghost),
    *(undescribed_surface, surface_not_found, surface_mismatch, undescribed_blur),
    *(poor_fit, resolution_limited, negative_emissivity),
)

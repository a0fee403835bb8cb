"""From a checked frame to its result: prepare, solve, check."""

import numpy as np

from ..numerics.arrays import Array, CoarseMap
from .checks import check
from .optics.system import refuse_wider_than
from .preprocess.frame import MIN_COLUMNS, Frame
from .preprocess.prepare import Prepared, prepare
from .result import Result
from .settings import Settings
from .solvers import solve, solve_plainly
from .solvers.problem import Errors


def invert(frame: Frame, settings: Settings) -> tuple[Result, Prepared]:
    """Return the reconstruction of one frame, and the frame as it was solved. Both depend only on the arguments."""
    if frame.absorption is not None:
        settings.refuse_unless_joint("absorption")
    refuse_wider_than(settings.optics, frame.values.shape[1])
    prepared = prepare(frame, settings)
    solution = solve(prepared, settings)
    sigma = solution.errors.sigma()
    chi2, findings = check(prepared, solution, sigma, settings)
    is_sphere = settings.rows == "height" and settings.symmetry == "spherical"
    emissivity, sigma, projection = (
        _laid_out(each, prepared, is_sphere) for each in (solution.emissivity, sigma, solution.projection)
    )
    r = np.arange(emissivity.shape[-1]) * settings.pixel_size
    center = float(prepared.fold.center - settings.optics.shift)
    common = _common_part(solution.errors, prepared, is_sphere)
    result = Result(
        r,
        emissivity,
        center,
        solution.strength,
        chi2,
        sigma,
        projection,
        findings,
        prepared.surface_row,
        _common_part=common,
    )
    return result, prepared


def plain_profile(prepared: Prepared, row: int, settings: Settings) -> Array:
    """Return a plain Abel inversion of one row, [r], as if its rays were parallel and the optics ideal."""
    return _with_all_radii(solve_plainly(prepared, row, settings), prepared)[0]


def _laid_out(values: Array, prepared: Prepared, is_sphere: bool) -> Array:
    """Return a solver's [row, r] with the radii of `Result.r`, and NaN where nothing was measured."""
    values, frame = _with_all_radii(values, prepared), prepared.frame
    if frame.bad is not None and not is_sphere:
        values[(~frame.bad).sum(axis=1) < MIN_COLUMNS] = np.nan
    return values[0] if frame.is_profile or is_sphere else values


def _with_all_radii(values: Array, prepared: Prepared) -> Array:
    radii = prepared.fold.columns // 2 + 1
    missing = radii - values.shape[1]
    return (
        np.pad(values, ((0, 0), (0, missing)), constant_values=np.nan) if missing > 0 else values[:, :radii]
    )


def _common_part(errors: Errors, prepared: Prepared, is_sphere: bool) -> CoarseMap:
    """Return `Result.sigma_common` over `Result.sigma`."""
    rows = prepared.sums.argmax(axis=0, keepdims=True) if is_sphere else errors.rows
    own = errors.noise * (1 - prepared.shared_noise(rows, errors.radii))
    total = errors.noise + errors.smoothing + errors.optics
    part = np.sqrt(1 - own / np.where(total > 0, total, 1), dtype=np.float32)
    return CoarseMap(part, errors.rows, errors.radii)

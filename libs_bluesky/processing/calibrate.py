"""Makes calibrations from the shots of a run: of the optics, and of a spectrometer.

Take the shots from `libs_bluesky.processing.shots.read_shots`, and choose among them with `of_one_gate`. Read
the shots of a lamp with ``calibration=None``, and those of a standard lamp also with ``flat=False``. Doubts are
logged as warnings.
"""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import calibration as lamps
from ..calibration.stored import Calibration, choose, completed, readout_of
from ..errors import InputError
from ..flags import RunFlag
from ..numerics.arrays import Array
from ..results.same_setting import KnownSettings, Setting, same
from ..results.words import parse_aperture
from ..tomography import calibration
from ..tomography.optics.apertures import aperture_to_json
from ..units import format_time
from .corrections import SAME_SIZE
from .settings import optics_keywords
from .shots import Shot

logger = logging.getLogger(__name__)

# All frames are in memory at once.
_MOST_PIXELS = 2**26


def of_one_gate(shots: Iterable[Shot], delay: float | None = None) -> list[Shot]:
    """Return the lit shots at ``delay`` in ns, or else at the middle delay, if they can be compared."""
    lit, pixels = [], 0
    for shot in shots:
        if RunFlag.BLANK in shot.flags or not _has_delay(shot, delay):
            continue
        if shot.problem:
            raise InputError(shot.problem)
        if (pixels := pixels + shot.counts.size) > _MOST_PIXELS:
            raise InputError("These are more frames than a calibration takes. Choose a few, or `crop=` them.")
        lit.append(shot)
    if not lit:
        raise InputError("There is no lit frame to measure. Check `delay=`.")
    delays = sorted(shot.exposure.delay for shot in lit if math.isfinite(shot.exposure.delay))
    if delays and not same("delay", delays[0], delays[-1]):
        middle = delays[len(delays) // 2]
        logger.warning("The frames have several delays; those at %s are used.", format_time(middle))
        lit = [shot for shot in lit if _has_delay(shot, middle)]
    kinds = {(shot.counts.shape, shot.camera.setup.pixel_size, shot.camera.setup.row_size) for shot in lit}
    if len(kinds) > 1:
        raise InputError(
            "The frames differ in shape or pixel size. Take them all with one binning and region."
        )
    return lit


def blur(shots: Sequence[Shot], pinhole: float = 0.0) -> calibration.MeasuredBlur:
    """Measure the blur in images of a knife edge, or of a pinhole with the diameter ``pinhole`` in mm."""
    setup = _scaled_setup(shots)
    mean = np.mean(_frames(shots), axis=0)
    return calibration.measure_blur(mean, setup.pixel_size, row_size=setup.row_size, pinhole=pinhole)


def defocus(shots: Sequence[Shot]) -> calibration.Measured:
    """Measure the defocus in images of the plume through two halves of the aperture."""
    setup = _scaled_setup(shots)
    if len(shots) == 2:
        logger.warning(
            "With one frame through each half, the error leaves out how much the plume moves from shot to shot."
        )
    return calibration.measure_defocus(**_views(shots), aberration=setup.table.aberration)


def lens(shots: Sequence[Shot], pinhole: float = 0.0) -> calibration.MeasuredLens:
    """Measure the aberration in images of a knife edge or a pinhole through several openings."""
    by_opening = sorted(shots, key=lambda shot: shot.aperture.throughput if shot.aperture else 0)
    if np.nansum(by_opening[-1].counts) < np.nansum(by_opening[0].counts):
        logger.warning(
            "The widest opening gave less light than the narrowest. Check the order of the openings."
        )
    rough = _scaled_setup(shots).table.defocus
    return calibration.measure_lens(**_views(shots), blur=_known_blur(shots), pinhole=pinhole, defocus=rough)


def surface(shots: Sequence[Shot], edge_distance: float | None = None) -> calibration.MeasuredSurface:
    """Measure the sample's surface in images of the plume through a wide and a narrow aperture."""
    setup = _scaled_setup(shots)
    if setup.rows == "wavelength":
        raise InputError(
            "A spectrometer's frames have no heights. Measure the surface in an image of the plume."
        )
    optics = setup.table
    if missing := [f"`{name}=`" for name in ("blur", "defocus") if getattr(optics, name) is None]:
        logger.warning("The row is surer if you first give %s, even as 0mm.", " and ".join(missing))
    found = calibration.measure_surface(
        **_views(shots),
        blur=_known_blur(shots),
        defocus=optics.defocus,
        defocus_error=optics.defocus_error,
        edge_distance=edge_distance,
        aberration=optics.aberration,
    )
    seen, given = found.defocus, optics.defocus or 0
    if seen and abs(seen.value - given) > 3 * (seen.error + optics.defocus_error):
        logger.warning(
            f"These frames suggest a defocus of {seen.value:.2f} ± {seen.error:.2f} mm, not {given:g}, "
            "and the row belongs to that. Calibrate the focus; if only the sign differs, the halves were swapped."
        )
    if found.edge_distance is None:
        logger.warning(
            "These frames cannot tell the distance from the plume to the sample's edge, which the surface needs. "
            "Add frames through an aperture a quarter as high, or measure it with a ruler."
        )
    return found


def wavelength(
    shots: Sequence[Shot], lamp: str, span: Sequence[float] | None = None, base: Calibration | None = None
) -> "lamps.WavelengthFit":
    """Calibrate the wavelengths in frames of a line ``lamp``. The ``span`` in nm is by default the frames' own."""
    first, own = shots[0], _own_wavelengths(shots)
    if (span := span or (None if own is None else own[[0, -1]].tolist())) is None:
        raise InputError("The frames have no wavelengths, so a rough `span=` is needed, like 459nm:533nm.")
    fit = lamps.calibrate_wavelength(np.mean(_frames(shots), axis=0), lamp, span)
    made = fit.calibration.changed(
        pixel_size=base and base.for_frames(first.counts.shape, first.camera.setup).pixel_size,
        window=None if own is None else own[[0, -1]].mean(),
        slit_width=_known(first.camera.slit_width(first.readings)),
        camera=readout_of(first.camera.setup),
    )
    return replace(fit, calibration=made)


def response(
    shots: Sequence[Shot], certificate: ArrayLike, base: Calibration, filter_wavelength: float | None = None
) -> Calibration:
    """Add the response to ``base``, from frames of a standard lamp. See `calibrate_response`."""
    first, time = shots[0], sum(shot.exposure.open_time for shot in shots)
    if RunFlag.NO_DARK in first.flags:
        raise InputError(
            "The lamp's frames need `dark=`, or `bias=`; give `bias=0` if it is subtracted already."
        )
    if math.isnan(time):
        raise InputError(
            "The lamp's gate is unknown. Give `width=`, and `accumulations=` if there were several."
        )
    if len({_known(shot.exposure.gain) for shot in shots}) > 1:
        raise InputError("The lamp's frames differ in gain. A response holds for one gain only.")
    base = choose([base], _own_wavelengths(shots)).for_frames(first.counts.shape, first.camera.setup)
    slit = _known(first.camera.slit_width(first.readings)) or base.slit_width
    if slit and not math.isclose(slit, base.slit_width or slit, rel_tol=SAME_SIZE):
        raise InputError(
            "The slit has changed since the line lamp's frames. Take both lamps with the same slit."
        )
    total = np.sum(_frames(shots), axis=0)
    made: Any = lamps.calibrate_response(total, certificate, time, base, wavelength=filter_wavelength)
    lit = np.isfinite(made.response)
    variances = [shot.variance for shot in shots if shot.variance is not None]
    return made.changed(
        response_noise=np.median(np.sqrt(np.sum(variances, axis=0)[lit]) / total[lit]) if variances else 0.0,
        gain=_known(first.exposure.gain),
        slit_width=slit,
        throughput=first.aperture and first.aperture.throughput,
    )


def scale(
    shots: Sequence[Shot], spacing: float, base: Calibration
) -> tuple[Calibration, calibration.Measured]:
    """Measure a column's width at the plume in images of marks ``spacing`` mm apart, and add it to ``base``."""
    setup = completed(shots[0].camera.setup, [base])
    aspect = None if setup.rows == "wavelength" else np.divide(*setup.oriented_binning)
    size = lamps.calibrate_scale(np.mean(_frames(shots), axis=0), spacing, aspect=aspect)
    return base.for_frames(shots[0].counts.shape, setup).changed(pixel_size=size.value), size


def _own_wavelengths(shots: Sequence[Shot]) -> Array | None:
    axes = [shot.wavelengths for shot in shots if shot.wavelengths is not None]
    if axes and np.ptp(axes, axis=0).max() > np.ptp(axes[0]) / len(axes[0]):
        raise InputError("The frames are of several spectral windows. Calibrate one window at a time.")
    return axes[0] if axes else None


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _scaled_setup(shots: Sequence[Shot]) -> Any:
    """Return the shots' set-up, which must have a pixel size."""
    if shots[0].camera.setup.pixel_size is None:
        raise InputError(
            "The pixel size at the plume is needed: give `pixel_size=`, or `pixel_pitch=` with `magnification=`."
        )
    return shots[0].camera.setup


def _frames(shots: Sequence[Shot]) -> list[Array]:
    """Return the counts as the measurements take them: dead pixels are NaN, and saturated ones infinite."""
    frames = [np.where(False if shot.mask is None else shot.mask, np.nan, shot.counts) for shot in shots]
    for frame, shot in zip(frames, shots, strict=True):
        if shot.saturated is not None:
            frame[shot.saturated] = np.inf
    return frames


def _views(shots: Sequence[Shot]) -> dict[str, Any]:
    """Return the frames, their apertures and their scale. Apertures that differ by an encoder's flicker are equal."""
    setup, known = shots[0].camera.setup, KnownSettings()
    settings = (known.snap(Setting(aperture=aperture_to_json(shot.aperture))) for shot in shots)
    views = {"frames": _frames(shots), "apertures": [parse_aperture(each.aperture) for each in settings]}
    return views | {"pixel_size": setup.pixel_size, "row_size": setup.row_size}


def _known_blur(shots: Sequence[Shot]) -> Any:
    return optics_keywords(_scaled_setup(shots), len(shots[0].counts))[0]["blur"]


def _has_delay(shot: Shot, wanted: float | None) -> bool:
    return wanted is None or math.isnan(shot.exposure.delay) or same("delay", shot.exposure.delay, wanted)

"""Rehearses a range of apertures on the set-up that an instrument file or the options describe."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..devices.instrument_file import load_optics
from ..errors import InputError
from ..processing.settings import Settings, optics_keywords
from ..schema import CameraSetup
from ..sim import sensor
from ..sim.rehearsal import Rehearsal
from ..sim.scene import Scene
from ..tomography import Aperture, Circular
from ..tomography.calibration import best_defocus
from .terminal import note, progress_bar

_F_NUMBERS = (8, 4, 2, 1.4, 1, 0.7)
# A lens with aberration has its best opening within a narrow range.
_LENS_F_NUMBERS = (11, 8, 5.6, 4.8, 4, 3.3, 2.8, 2, 1.4)
_PIXEL_SIZE = 0.025
_RADIUS_IN_PIXELS = 4, 32
# A narrower aperture asks less of the lens, so it is chosen if its error is nearly as small.
_NEARLY = 1.1


@dataclass(frozen=True)
class Advice:
    """An aperture's brightest pixel, and its rms errors with the stated errors and with rough ones.

    ``defocus`` is in mm. For a lens with aberration and no stated defocus, it is the best one for this aperture.
    """

    name: str
    throughput_sr: float
    peak: float
    error: float
    error_by_eye: float
    defocus: float


def advice(
    own: Aperture | None,
    instrument: Path | None,
    options: dict[str, Any],
    radius: float,
    counts: float,
    f_number: float,
) -> list[Advice]:
    """Return a row for each round aperture that the lens admits, and for the user's ``own``."""
    setup, widest, fixed = _rig(instrument)
    rehearsal = _rehearsal(setup, options, radius, counts, f_number)
    aberration = rehearsal.aberration
    f_numbers = [each for each in (_LENS_F_NUMBERS if aberration else _F_NUMBERS) if each > widest]
    f_numbers += [widest] * bool(widest)
    apertures: dict[str, Aperture] = {f"f/{each:g}": Circular.from_f_number(each) for each in f_numbers}
    if (own := own or fixed) is not None:
        apertures["yours"] = own
    note(f"Reconstructing a model plume through {len(apertures)} apertures.")
    rows = []
    with progress_bar() as bar:
        for name, each in bar.track(apertures.items(), description="Rehearsing"):
            if aberration and "defocus" not in options and setup.table.defocus is None:
                rehearsal = replace(rehearsal, defocus=best_defocus(each, aberration))
            if aberration and rehearsal.spread(each) > radius:
                note(f"Through {name}, the lens's spot is larger than the plume.")
                continue
            peak = float(rehearsal.traced(each).frame.max())
            if peak <= 0:
                raise InputError("The sample hides every ray of that aperture.")
            errors = rehearsal.error(each), rehearsal.by_eye().error(each)
            rows.append(Advice(name, each.throughput, peak, *errors, rehearsal.defocus))
    if not rows:
        raise InputError(
            "That lens would wipe out the plume through any aperture. Check the aberration's unit."
        )
    if max(row.peak for row in rows) > rehearsal.full_scale:
        note(f"A peak above {rehearsal.full_scale:g} counts needs a lower gain; the errors allow for that.")
    return rows


def best(rows: list[Advice], column: str) -> Advice:
    least = min(getattr(row, column) for row in rows)
    return min(
        (row for row in rows if getattr(row, column) <= _NEARLY * least), key=lambda row: row.throughput_sr
    )


def _rig(instrument: Path | None) -> tuple[CameraSetup, float, Aperture | None]:
    """Return the set-up, the lens's f-number or 0, and a fixed aperture."""
    if instrument is None:
        return CameraSetup(), 0, None
    if (scene := {"sim": Scene.imaging, "sim-table": Scene.on_table}.get(str(instrument))) is not None:
        return scene().setup, 0, None
    optics = load_optics(instrument)
    return optics.setup, optics.acceptance_f_number or 0, optics.aperture


def _rehearsal(
    recorded: CameraSetup, options: dict[str, Any], radius: float, counts: float, f_number: float
) -> Rehearsal:
    if not 1 <= counts <= 1e9:
        raise InputError(f"`counts=` must lie between 1 and 1e9, not {counts:g}.")
    if "edge_distance" in options and recorded.table.surface is None:
        options = {"surface": 0.0} | options
    if recorded.pixel_size is None and not options.keys() & {"pixel_size", "pixel_pitch"}:
        note(
            f"A pixel is taken to be {1000 * _PIXEL_SIZE:g} µm at the plume; give `pixel_size=` for your own."
        )
        options = {"pixel_size": _PIXEL_SIZE} | options
    setup = Settings.of(**options).camera(recorded)
    table, pixel = setup.table, setup.pixel_size or _PIXEL_SIZE
    if setup.rows == "wavelength" or table.height is not None or table.absorption is not None:
        raise InputError(
            "Apertures are compared for images of a thin plume: no spectrometer, and no absorption."
        )
    if not _RADIUS_IN_PIXELS[0] * pixel <= radius < (table.edge_distance or math.inf):
        raise InputError(
            f"`plume_radius=` must span {_RADIUS_IN_PIXELS[0]} pixels, and end before the sample's edge."
        )
    defocus = 0 if table.aberration else abs(table.defocus or 0)
    if defocus > 3 * radius or (isinstance(table.blur, float) and table.blur > 2 * radius):
        raise InputError(
            "That blur or defocus would wipe out the plume through any aperture. Check its unit."
        )

    # Pixels finer than the plume needs are averaged, which is quicker and loses nothing.
    binning = math.ceil(radius / pixel / _RADIUS_IN_PIXELS[1])
    fine, coarse = (
        optics_keywords(each, rows=2)[0] for each in (setup, setup.read_out((binning,) * 2, (1, 1)))
    )
    del coarse["height"]
    noise, smoothing = setup.noise or sensor.NOISE, 1.0
    if setup.noise is not None:  # a stated noise is that of a pixel, after the blur
        smoothing = float(np.square(sensor.blur_kernel(fine["blur"], (pixel, pixel))).sum())
    return Rehearsal(
        radius=radius,
        pixel_size=pixel * binning,
        brightness=counts / Circular.from_f_number(f_number).throughput,
        variance_per_count=noise.variance_per_count / smoothing / binning**2,
        read_noise=noise.read_noise / binning,
        full_scale=(setup.full_scale or sensor.FULL_SCALE) - (setup.bias or 0),
        **coarse,
    )

"""From the light along rays past a plume's axis to the pixels of a folded frame."""

from dataclasses import replace

import numpy as np
from scipy.fft import dct
from scipy.interpolate import CubicSpline

from ...errors import InputError
from ...tomography.arrays import Array
from ...tomography.optics import Optics
from ...tomography.optics.blur import FWHM_PER_SIGMA, Blur
from ...tomography.settings import Settings

_SAMPLES = 256
_CELLS = 2048


def doubted(settings: Settings) -> list[Optics]:
    """Return the imaging with its blur, and with its defocus, one standard deviation off, where those are given."""
    imaging, found = settings.imaging, []
    if settings.blur_error:
        blur, error = imaging.blur or Blur(), settings.blur_error / FWHM_PER_SIGMA / settings.pixel_size
        width = imaging.blur.width if imaging.blur else 0.0
        found.append(
            replace(
                imaging, blur=replace(blur, sigma=(blur.sigma**2 + (width + error) ** 2 - width**2) ** 0.5)
            )
        )
    if settings.defocus_error:
        found.append(replace(imaging, defocus=imaging.defocus + settings.defocus_error / settings.pixel_size))
    return found


def imaging_matrix(
    settings: Settings, imaging: Optics, impacts: Array, radius: float, places: Array
) -> Array:
    """Return [pixel, ray]: the pixel means at ``places``, over the throughput, of a light known at ``impacts``.

    All lengths are in columns, and ``impacts`` are shares of the plume's ``radius``. A ray's light depends only on
    how far it passes from the plume's centre, absorbed or not, so the optics are the linear map that they always are.
    """
    u, v, weight = imaging.chords.directions(6)
    weight = weight / weight.sum() * _passes_sample(settings, v, radius)
    stretch = np.sqrt((1 + v**2) / (1 + u**2 + v**2))
    moved = imaging.defocus * (u - imaging.chords.mean_u)

    reach = max(radius / stretch.min() + imaging.spread, places.max()) + 2
    y = (np.arange(_SAMPLES) + 0.5) * reach / _SAMPLES
    shares = np.zeros((_SAMPLES, _CELLS + 1))
    for side in (1, -1):
        cells = np.minimum(np.abs(side * y[:, None] + moved) * stretch / radius * _CELLS, _CELLS).astype(int)
        cells += np.arange(_SAMPLES)[:, None] * (_CELLS + 1)
        shares += np.bincount(cells.ravel(), np.tile(weight / 2, _SAMPLES), shares.size).reshape(shares.shape)
    unit = np.vstack([np.eye(len(impacts)), np.zeros(len(impacts))])
    nodes = np.append(impacts, 1)
    between = CubicSpline(np.append(-nodes[::-1], nodes), np.vstack([unit[::-1], unit]))
    sharp = shares[:, :-1] @ between((np.arange(_CELLS) + 0.5) / _CELLS)

    wavenumbers = np.pi * np.arange(_SAMPLES) / reach
    transfer = np.sinc(wavenumbers / (2 * np.pi)) * np.where(wavenumbers, 1, 0.5) / _SAMPLES
    if imaging.blur is not None:
        transfer = transfer * imaging.blur.transfer(wavenumbers, np.zeros(1)).real[:, 0]
    return np.cos(np.outer(places, wavenumbers)) * transfer @ dct(sharp, axis=0)


def _passes_sample(settings: Settings, v: Array, radius: float) -> Array:
    """Return which rays clear the sample's edge. Those that rise must have started behind the plume."""
    if settings.surface is None or settings.height is None:
        return np.ones(len(v))
    if (least := v.max() * radius * settings.pixel_size) > settings.height:
        raise InputError(
            f"Below a height of {least:.2g} mm some rays meet the sample inside the plume, which the fit of thick "
            "lines cannot follow."
        )
    return v >= -settings.height / (settings.surface.edge_distance + (settings.defocus or 0))

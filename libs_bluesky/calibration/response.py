"""Each pixel's counts for a unit of radiance, from a frame of a standard lamp and its certificate."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d

from ..errors import InputError
from ..numerics.arrays import Array
from ..options import values as v
from .stored import LEAST_RESPONSE, Calibration, as_frame

# Pixels that scatter by more than this share, within so many rows, hold noise or lines and not a continuum.
_ROUGHEST, _SMOOTHING = 0.2, 25


def calibrate_response(
    frame: ArrayLike,
    certificate: ArrayLike,
    width: float | str,
    calibration: Calibration | None = None,
    *,
    wavelength: float | str | None = None,
) -> Calibration:
    """Return ``calibration`` with the response: the flat field and the absolute scale in one map.

    The response is ``counts / (radiance * time)``. The lamp must fill the aperture and light the field evenly.

    Parameters
    ----------
    frame
        Counts above the dark, ``[row, column]``, not divided by any flat field. Dead pixels are NaN, and
        saturated ones infinite.
    certificate
        Rows of wavelength in nm and radiance in W/m²/sr/nm, and optionally its relative standard deviation.
    width
        For how long the gate was open, over all accumulations: in ns, or as text like ``"28 ms"``.
    calibration
        With the wavelengths, from `calibrate_wavelength`. A response that it already has is replaced.
    wavelength
        For an image through a filter, in place of a spectrometer's: the filter's centre, in nm.
    """
    counts, base = as_frame(frame), calibration or Calibration()
    seconds = v.check(v.Duration, width, "width") * 1e-9
    if (base.wavelength is None) == (wavelength is None):
        raise InputError(
            "Give either `calibration=`, with a spectrometer's wavelengths, or for an image through a filter the "
            "filter's `wavelength=`."
        )
    seen: Any = (
        base.wavelength
        if wavelength is None
        else np.full(counts.shape, v.check(v.Wavelength, wavelength, "wavelength"))
    )
    if np.shape(seen) != counts.shape:
        raise InputError(
            f"The lamp's frame has the shape {counts.shape}, and the calibration {np.shape(seen)}."
        )
    # A few hot pixels are only dead. More mean that the lamp is too bright.
    if (saturated := np.isinf(counts).mean()) > 1e-3:
        raise InputError(
            f"{saturated:.1%} of the lamp's frame is saturated. Shorten the gate, and keep the gain."
        )
    radiance, error = _certified(certificate, seen)
    response = np.where(np.isfinite(counts), counts, 0) / (radiance * seconds)
    # A spectrometer's response may fall a hundredfold along the spectrum, so each row sets its own scale.
    usual = np.quantile(response, 0.9, axis=1 if wavelength is None else None, keepdims=True)
    smooth = uniform_filter1d(response, _SMOOTHING, axis=0)
    roughness = uniform_filter1d(np.abs(response - smooth), _SMOOTHING, axis=0)
    lit = (response > LEAST_RESPONSE * np.abs(usual)) & (roughness < _ROUGHEST * smooth)
    if not response[lit].sum() > 0.8 * np.abs(response).sum():
        raise InputError(
            "The frame shows too little of a standard lamp's continuum. Check the file, or expose longer."
        )
    # Steps of 0.05 % are far below the lamp's noise, and halve the file.
    digits, exponents = np.frexp(np.where(lit, response, np.nan))
    return base.changed(
        response=np.ldexp(digits.astype("f2").astype(float), exponents),
        response_error=error,
        response_noise=0.0,
    )


def _certified(certificate: ArrayLike, wavelengths: Array) -> tuple[Array, float]:
    """Return the radiance at ``wavelengths``, and its mean relative error there.

    By Wien's law, ``log(L λ^5)`` is nearly a straight line of ``1/λ``. So the spline is drawn through that, and
    follows even a certificate with points 100 nm apart.
    """
    table = np.asarray(certificate, float)
    if (
        table.ndim != 2
        or table.shape[1] not in (2, 3)
        or len(table) < 2
        or not 0 < table[:, :2].min() <= table.max() < np.inf
    ):
        raise InputError(
            "A certificate needs two or more rows, each with a positive wavelength and radiance."
        )
    known, radiance, *errors = table[np.argsort(table[:, 0])].T
    if not (np.diff(known) > 0).all():
        raise InputError("The certificate lists a wavelength twice.")
    low, high = wavelengths.min(), wavelengths.max()
    if low < 0.99 * known[0] or high > 1.01 * known[-1]:
        raise InputError(
            f"The certificate covers {known[0]:g} to {known[-1]:g} nm, but the frame {low:.1f} to {high:.1f} nm."
        )
    curve = CubicSpline(-1 / known, np.log(radiance * known**5))
    error = float(np.interp(wavelengths[:, 0], known, errors[0]).mean()) if errors else 0.0
    return np.exp(curve(-1 / wavelengths)) / wavelengths**5, error

"""A frame summed up in a radial profile, a radius and a total."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..flags import RunFlag, split_flags
from .run import Frame, RunInfo, is_cropped, is_stack

Array = NDArray[Any]

# A profile has a radius only if its peak stands this many standard deviations above zero.
_SIGNIFICANT = 4.0
MEASURES = ("plume_radius", "total_emission")


class Measures(NamedTuple):
    """``profile`` is that of the brightest height, or of a spectrum's mean over its window."""

    profile: Array
    profile_sigma: Array
    radius: float
    total: float


class Spectrum(NamedTuple):
    """One frame of a file, summed along the slit. Its saturated pixels are NaN. The gate is in ns, or NaN.

    With ``energy``, a calibration has taken out the response, and the counts are in proportion to the radiance.
    """

    file: str
    frame: int
    gate_delay: float
    gate_width: float
    wavelengths: Array
    counts: Array
    flags: tuple[str, ...]
    instrument_width: float | None = None
    energy: bool = False


def shown_row(info: RunInfo, frame: Frame, name: str) -> Array:
    """Return the field ``name`` along the frame's brightest row."""
    return frame[name][frame["profile_row"]] if info.has_rows else frame[name]


def has_failed(frame: Frame) -> bool:
    return RunFlag.FAILED in split_flags(frame["flags"])


def measure(info: RunInfo, frame: Frame) -> Measures:
    r, emissivity = frame["r"], frame["emissivity"]
    if has_failed(frame) or not (info.each_shot or is_stack(frame)):
        return Measures(np.full(r.shape, np.nan), np.full(r.shape, np.nan), math.nan, math.nan)
    summed = emissivity
    if info.has_rows:
        known = np.isfinite(emissivity)
        summed = np.add.reduce(emissivity, axis=0, dtype=float, where=known)
        if 0 <= (surface := frame.get("surface_row", math.nan)) < len(emissivity) - 1:
            # The lowest row's light reaches down to the surface, not to its pixel's edge.
            lowest = math.floor(surface) + 1
            summed += (lowest - 0.5 - surface) * np.nan_to_num(emissivity[lowest])
            summed -= np.nan_to_num(emissivity[lowest - 1])
    if info.spectral:
        rows = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        variance = np.add.reduce(np.square(frame["sigma"], dtype=float), axis=0, where=known)
        profile, sigma = summed / rows, np.sqrt(variance) / rows
    else:
        profile, sigma = (shown_row(info, frame, name).astype(float) for name in ("emissivity", "sigma"))
    if is_cropped(frame):
        return Measures(profile, sigma, *(frame.get(name, math.nan) for name in MEASURES))
    radius = math.nan if "no_signal" in split_flags(frame["flags"]) else _half_radius(r, profile, sigma)
    return Measures(profile, sigma, radius, _total(info, frame, summed))


def total_units(info: RunInfo) -> str:
    """A frame that holds a single height of an axial plume gives a total per mm of height."""
    in_volume = info.spherical or (info.has_rows and not info.spectral)
    units = info.units["emissivity"].replace(" / mm", " mm^2" if in_volume else " mm")
    # The sum is over mm, and 1 W / m^3 is 1 nW / mm^3.
    return units.replace("W / m^3", "nW" if in_volume else "nW / mm")


def _half_radius(r: Array, profile: Array, sigma: Array) -> float:
    """Return where the profile last falls through half of its peak, which suits a hollow plume too."""
    clear = profile > _SIGNIFICANT * np.nan_to_num(sigma)
    if not clear.any():
        return math.nan
    half = profile[clear].max() / 2
    last = np.flatnonzero(clear & (profile >= half))[-1]
    below = np.flatnonzero(~(profile[last:] >= half))
    if not below.size:
        return math.nan
    outside = last + below[0]
    step = (profile[outside - 1] - half) / (profile[outside - 1] - profile[outside])
    return float(r[outside - 1] + step * (r[outside] - r[outside - 1]))


def _total(info: RunInfo, frame: Frame, summed: Array) -> float:
    r = frame["r"]
    shell = 4 * np.pi * r**2 if info.spherical else 2 * np.pi * r
    total = float(np.trapezoid(np.nan_to_num(summed) * shell, r))
    return total * float(frame["height"][1] - frame["height"][0]) if "height" in frame else total

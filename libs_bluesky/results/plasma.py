"""Temperature and electron density of a stored reconstruction, over delay and radius."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..diagnostics import Reason
from ..errors import InputError
from ..flags import merge_flags
from ..tomography.stacking import combine_shots
from .fields import ResultField
from .repeats import averaging_notes, repeated_frames, settings_of, stacks_of, with_results
from .run import RunInfo, is_stack
from .words import describe_positions

if TYPE_CHECKING:
    import xarray

__all__ = ["plasma_by_delay"]

logger = logging.getLogger(__name__)

_F, _AREA = ResultField, "counts nm / mm / sr{per_ns}"

PLASMA_FIELDS = {
    "temperature": _F("excitation temperature", np.float32, "K", "r"),
    "temperature_sigma": _F("its error from the measurement", np.float32, "K", "r"),
    "temperature_sigma_atomic": _F("its error from the transition probabilities", np.float32, "K", "r"),
    "electron_density": _F("electron density", np.float32, "cm^-3", "r"),
    "electron_density_sigma": _F("its error from the measurement", np.float32, "cm^-3", "r"),
    "electron_density_sigma_atomic": _F("its error from the Stark parameters", np.float32, "cm^-3", "r"),
    "temperature_reason": _F("why there is no temperature", np.uint8, "", "r"),
    "electron_density_reason": _F("why there is no density", np.uint8, "", "r"),
    "boltzmann_crooked": _F("the Boltzmann plot is not straight", np.uint8, "", "r"),
    "mcwhirter_failed": _F("McWhirter's criterion fails", np.uint8, "", "r"),
    **{
        name + suffix: _F(error or title, np.float32, units, "element r")
        for name, title, units in (
            ("atom_density", "density of atoms", "cm^-3"),
            ("ion_density", "density of ions", "cm^-3"),
            ("atomic_fraction", "atomic fraction", ""),
        )
        for suffix, error in (
            ("", ""),
            ("_sigma", "its error from the measurement"),
            ("_sigma_atomic", "its error from the atomic data"),
        )
    },
    "atom_density_from_saha": _F("the atoms have no visible line", np.uint8, "", "element r"),
    "ion_density_from_saha": _F("the ions have no visible line", np.uint8, "", "element r"),
    "stark_wavelength": _F("line that gives the density", float, "nm"),
    "stark_width": _F("its Stark full width", np.float32, "nm", "r"),
    "stark_width_sigma": _F("error of the Stark width", np.float32, "nm", "r"),
    "line_wavelength": _F("wavelength of the line", np.float64, "nm", "line"),
    "line_energy": _F(
        "upper level of the line; in a Saha-Boltzmann plot, above the atom's ground", np.float64, "eV", "line"
    ),
    "line_emissivity": _F("area of the line", np.float32, _AREA, "line r"),
    "line_emissivity_sigma": _F("error of the line's area", np.float32, _AREA, "line r"),
    "optical_depth": _F("optical depth at the line's centre, through the axis", np.float32, "", "line"),
    "optical_depth_sigma": _F("error of the optical depth", np.float32, "", "line"),
    "boltzmann_y": _F("ln(area / gA)", np.float32, "", "line r"),
    "boltzmann_y_sigma": _F("error of ln(area / gA)", np.float32, "", "line r"),
    "boltzmann_intercept": _F("intercept of the Boltzmann plot", np.float32, "", "r"),
    "boltzmann_index": _F("brightest radius with a temperature", int),
    "response_applied": _F("whether a spectral response was applied", int),
    "diagnostics_note": _F("what is missing, in words", str),
    "diagnostics_flags": _F("flags of all frames and fits in the set of windows", str),
    "window_set": _F("number of the set of windows", int),
}
_QUANTITIES = ("temperature", "electron_density", "atom_density", "ion_density", "atomic_fraction")


def plasma_by_delay(reconstruction: "xarray.Dataset") -> "xarray.Dataset":
    """Return the temperature and density at each delay, from the stacked spectra of all its windows.

    Where `combine_repeats` would have no stacks, the shots' own values are averaged, and a warning says so.

    Parameters
    ----------
    reconstruction
        From ``store.reconstruction(run)``, for a spectrometer run.

    Returns
    -------
    xarray.Dataset
        Over ``gate_delay`` and ``r``: ``temperature`` and ``electron_density``, each with ``_sigma``,
        ``_sigma_atomic``, ``_spread`` (of the shots' own values) and ``_reason``. An average of the shots' own
        values needs half of the shots that cover its lines. With ``elements=``, also ``atom_density``,
        ``ion_density`` and ``atomic_fraction``, over ``element`` too.
        Over ``gate_delay``: ``shots``, their flags in ``diagnostics_flags``, and ``frame``, one
        whose Boltzmann plot stands for the delay. Positions of scanned motors are never averaged: a delay then
        comes once for each, with the motors' readings and, in words, ``motor_positions``.
    """
    plasma = plasma_at_delays(with_results(reconstruction))
    for sentence in averaging_notes(reconstruction):
        logger.warning("%s", sentence)
    return plasma


def plasma_at_delays(reconstruction: "xarray.Dataset") -> "xarray.Dataset":
    """Return `plasma_by_delay` with no warning, for figures that carry their own notes."""
    import xarray

    if "window_set" not in reconstruction:
        raise InputError("This reconstruction has no temperature or density; they need a spectrometer run.")
    if "frame" not in reconstruction.dims:
        reconstruction = reconstruction.expand_dims("frame")
    delays = np.broadcast_to(reconstruction["gate_delay"].values, reconstruction.sizes["frame"])
    settings, motors = settings_of(reconstruction), RunInfo.from_dataset(reconstruction).motors
    # The last frame of a set holds all of its windows.
    last = {number: frame for frame, number in enumerate(reconstruction["window_set"].values) if number}
    by_point: dict[Any, list[int]] = {}
    for frame in sorted(last.values(), key=lambda frame: np.nan_to_num(delays[frame], nan=np.inf)):
        by_point.setdefault((settings[frame].delay, settings[frame].positions), []).append(frame)
    groups = list(by_point.values())

    # Read once, for the choice of frames and for the means.
    reconstruction = reconstruction.assign(temperature=reconstruction["temperature"].variable.compute())
    known = np.isfinite(reconstruction["temperature"].values).sum(axis=1)
    chosen = np.array([group[np.argmax(known[group])] for group in groups], int)
    variables = plasma_means(reconstruction, groups, "gate_delay")
    shots = reconstruction["shots"].values if is_stack(reconstruction) else np.ones(len(delays), int)
    variables["shots"] = ("gate_delay", np.array([shots[group].sum() for group in groups], int))
    variables["frame"] = ("gate_delay", chosen)
    for motor in motors:
        readings = np.broadcast_to(reconstruction[motor].values, len(delays))
        variables[motor] = ("gate_delay", readings[chosen], reconstruction[motor].attrs)
    if motors:
        words = [describe_positions(positions) for _, positions in by_point]
        variables["motor_positions"] = ("gate_delay", np.array(words, str))
    coords = {
        "gate_delay": ("gate_delay", delays[chosen], {"units": "ns"}),
        "r": reconstruction["r"].variable,
    }
    return xarray.Dataset(variables, coords, reconstruction.attrs)


def plasma_means(reconstruction: "xarray.Dataset", groups: Sequence[Any], dim: str) -> dict[str, Any]:
    """Return a dataset's variables over ``dim``, with the values of each group's stacks and its shots' spread."""
    points = repeated_frames(reconstruction)
    stacks = None if is_stack(reconstruction) else stacks_of(reconstruction, points)
    if stacks is None or not is_stack(stacks):
        return _own_means(reconstruction, groups, dim)
    point_of = {frame: point for point, frames in enumerate(points) for frame in frames}
    sets = stacks["window_set"].values
    # The stacks of one set of windows all show the same values, so each set counts once.
    chosen = [list({sets[point_of[frame]]: point_of[frame] for frame in group}.values()) for group in groups]
    shots = _own_means(reconstruction, groups, dim) if RunInfo.from_dataset(reconstruction).each_shot else {}
    return _own_means(stacks, chosen, dim) | {
        name: it for name, it in shots.items() if name.endswith("_spread")
    }


def _own_means(reconstruction: "xarray.Dataset", groups: Sequence[Any], dim: str) -> dict[str, Any]:
    flags = [merge_flags(reconstruction["diagnostics_flags"].values[group]) for group in groups]
    variables: dict[str, Any] = {"diagnostics_flags": (dim, np.array(flags, str))}
    for name in filter(reconstruction.__contains__, _QUANTITIES):
        values, sigma = reconstruction[name], reconstruction[f"{name}_sigma"]
        # Runs stored by the first release have no systematic error of the density.
        atomic = reconstruction.get(f"{name}_sigma_atomic", values * np.nan)
        reason = reconstruction.get(f"{name}_reason", reconstruction["temperature_reason"])
        arrays = [
            each.values
            for each in (values, sigma, atomic, reason.broadcast_like(values).transpose(*values.dims))
        ]
        means = [_mean(*(each[group] for each in arrays)) for group in groups]
        dims, shape = (dim, *values.dims[1:]), (len(groups), 5, *values.shape[1:])
        *numbers, votes = np.reshape(means, shape).swapaxes(0, 1)
        for suffix, mean in zip(("", "_sigma", "_spread", "_sigma_atomic"), numbers, strict=True):
            variables[name + suffix] = dims, mean, values.attrs
        if f"{name}_reason" in reconstruction:
            variables[f"{name}_reason"] = dims, votes.astype(np.uint8), reason.attrs
        if (marks := reconstruction.get(f"{name}_from_saha")) is not None:
            marked = [marks.values[group].max(axis=0) for group in groups]
            variables[f"{name}_from_saha"] = dims, np.reshape(marked, votes.shape), marks.attrs
    if "element" in reconstruction.coords:
        variables["element"] = reconstruction["element"].variable
    return variables


def _mean(values: Any, sigma: Any, atomic: Any, reason: Any) -> list[Any]:
    """Return the mean over shots, its sigma, their spread, the systematic error, and why there is no mean."""
    *statistics, count = combine_shots(values, sigma)
    # The few shots that reach the detection limit are the lucky ones.
    too_few = 2 * count < (reason != Reason.NO_LINES).sum(axis=0)
    means = np.where(too_few, np.nan, [*statistics, combine_shots(atomic, atomic)[0]])
    votes = np.argmax([(reason == code).sum(axis=0) * (code > 0) for code in Reason], axis=0)
    return [*means, votes * np.isnan(means[0])]

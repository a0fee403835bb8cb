"""Every flag that marks a result as doubtful, with its meaning in plain words."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Any, cast

__all__ = ["RunFlag", "describe_flag", "split_flags"]

FLAGS_BY_SOURCE = {
    "frame": {
        "no_signal": "Nothing in the frame stands above the noise.",
        "saturated": "Some pixels are saturated. They were left out, so the result there is an estimate.",
        "masked_pixels": "Some pixels are masked or NaN. They were left out.",
        "bad_pixels": "Hot or dead pixels were found and left out.",
        "background": "The frame had a constant background. It was found and subtracted.",
        "runs_off_side": "The plume reaches past the side of the frame, so its outer light is missing.",
        "runs_off_end": "The plume reaches past the top or bottom of the frame, so the nearby rows may be wrong.",
        "axis_near_edge": "The plume's axis is close to the frame's edge, where it is hard to find. Give `center=`.",
        "asymmetric": "The plume's two halves differ. Check `center=`, or reconstruct each `side=` alone.",
        "tilted": "The plume's axis is tilted in the frame. `tilt=None` finds the tilt and corrects it.",
        "half_image": "The frame seems to hold only one half of the plume. Give the axis's column with `center=`.",
        "sideways": "The plume seems to lie on its side: its axis runs along a row. `transpose=True` turns it.",
        "ghost": "A faint, shifted copy lies over the plume, perhaps a reflection. Reconstruct each `side=` alone.",
        "negative_image": "The plume is darker than its surroundings. The picture is a negative, or the dark is wrong.",
        "field_edge": "The intensifier adds a round background, which was subtracted. Take darks with it switched on.",
        "smear": "Light during the read-out left a stripe down the plume's columns. `smear=None` removes it.",
        "stray_light": "A wide, faint glow has more light than the plume, so the results may describe the glow.",
        "undescribed_surface": "A sample seems to hide some of the rays. Give `surface=` and `edge_distance=`.",
        "surface_not_found": "The surface was not found, so it was ignored. Give its row, or `flip_rows=True`.",
        "surface_mismatch": "The surface does not fit the frame. Check `surface=`, `reflectance=` and `flip_rows=`.",
        "undescribed_blur": "The intensifier's blur changes the result by more than its error bars. Give `blur=`.",
        "poor_fit": "The fit does not explain the frame within its noise.",
        "negative_emissivity": "The emissivity is clearly negative in places. Suspect absorption or a wrong aperture.",
        "rows_mixed": "The aperture is tall, so each row holds light from several heights. This was not corrected.",
        "resolution_limited": "The frame has finer detail than the solver can hold for this aperture. Bin or crop it.",
    },
    "run": {
        "failed": "The frame could not be reconstructed.",
        "blank": "The camera's file holds no data for this frame.",
        "no_dark": "No dark frame matches this frame. Only the camera's bias was subtracted, if it is known.",
        "dark_mismatch": "The dark frames were taken with another gain or number of accumulations.",
        "flat_unused": "The flat field does not fit this frame and was not applied.",
        "not_calibrated": "None of the calibrations is for this frame's spectral window, so none was applied.",
        "calibration_mismatch": "The gain, slit or aperture has changed since the calibration, so values may be wrong.",
        "no_aperture": "No aperture was recorded, so the rays were taken as parallel. Give `aperture=`.",
        "unknown_gate": "A gate width is unknown, so the values are not per ns of open gate.",
        "gain_changed": "The gain differs from the first frame's, so the two frames' values cannot be compared.",
        "no_wavelengths": "The run does not say which wavelength each row of this frame has.",
        "long_gate": "The plume changes a lot while the gate is open, so this result is an average over time.",
        "analysis_failed": "The emissivity is valid, but the temperature and densities could not be found from it.",
    },
    "spectrum": {
        "crooked_boltzmann": "The Boltzmann plot is not straight. Suspect self-absorption, a blend or the response.",
        "self_absorbed": "Some lines are optically thick, so the result is biased. Give `self_absorption=True`.",
        "taken_as_thin": "Self-absorption could not be fitted, so the lines were taken as thin. The note says why.",
        "mcwhirter_failed": "The electron density is too low for local thermodynamic equilibrium (McWhirter).",
        "poor_line_fit": "A line does not have the expected shape. It may be a blend, or self-reversed.",
        "densities_disagree": "The Stark lines give different electron densities.",
        "element_missing": "A listed element has no usable line, so the fractions leave it out. The note names it.",
        "charge_mismatch": "The ions would give far more electrons than were measured. Check the calibration and gate.",
        "windows_apart": "One spectrometer window was taken at another gain, so it was left out of the Boltzmann plot.",
        "no_instrument_width": "The instrument width is unknown, so the electron density is an upper limit.",
    },
}
"""By what raises them: the frame's pixels, the run's records, or the fit of a spectrum's lines."""

SENTENCES = {name: sentence for flags in FLAGS_BY_SOURCE.values() for name, sentence in flags.items()}
RunFlag = cast(Any, StrEnum)("RunFlag", [name.upper() for name in FLAGS_BY_SOURCE["run"]])
RunFlag.__doc__ = "The flags that a run's records raise, as strings: ``RunFlag.NO_DARK == 'no_dark'``."


def describe_flag(name: str) -> str:
    """Return one sentence that says what the flag ``name`` means."""
    return SENTENCES.get(name) or f"The frame is flagged as {name.replace('_', ' ')}."


def in_order(flags: Iterable[str]) -> tuple[str, ...]:
    """Return ``flags`` in the order in which they are declared."""
    raised = set(flags)
    return (*(name for name in SENTENCES if name in raised), *sorted(raised - SENTENCES.keys()))


def split_flags(flags: str) -> list[str]:
    """Return the names in a frame's ``flags`` field."""
    return [name for name in str(flags).split(",") if name]


def merge_flags(fields: Iterable[str]) -> str:
    """Return one ``flags`` field with every name that is in any of several."""
    return ",".join(dict.fromkeys(name for flags in fields for name in split_flags(flags)))

"""Every flag that marks a result as doubtful, with its meaning in plain words."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Any, cast

__all__ = ["RunFlag", "describe_flag", "split_flags"]

FLAGS_BY_SOURCE = {
    "frame": {
        "no_signal": "Nothing in the frame stands above the noise.",
        "saturated": "Saturated pixels were left out; the values behind them are estimates.",
        "masked_pixels": "Masked or NaN pixels were left out.",
        "bad_pixels": "Hot or dead pixels were found and left out.",
        "background": "A constant background was left in the frame and has been subtracted.",
        "runs_off_side": "The plume's image runs off the side of the frame, so its outer light is missing.",
        "runs_off_end": "The plume runs off the top or bottom, and the aperture mixes in heights that are not seen.",
        "axis_near_edge": "The axis was found close to the frame's edge, where it is uncertain; give the centre.",
        "asymmetric": "The plume's two halves differ; check the centre, or reconstruct each half alone.",
        "tilted": "The plume's axis is tilted in the frame; `tilt=None` corrects it.",
        "half_image": "The frame seems to hold one half of the plume, with the axis at its edge; give `center=`.",
        "sideways": "The plume is symmetric about a row, not a column; `transpose=True` turns it.",
        "ghost": "A faint, shifted copy lies over the plume, as from a window; compare each `side=`.",
        "negative_image": "The plume is a dip in a bright field; the frame may be a negative, or its dark too bright.",
        "field_edge": "A background that ends at an intensifier's rim was subtracted; take darks with it on.",
        "smear": "A stripe runs down the plume's columns, from a shutterless read-out; `smear=None` removes it.",
        "stray_light": "A wide, faint glow outweighs the plume, so the profile, radius and total may be the glow's.",
        "undescribed_surface": "The plume ends at a sample's edge; give `surface=`, with the plume at higher rows.",
        "surface_not_found": "No sample's edge was found, so none was allowed for; give its row, or `flip_rows=True`.",
        "surface_mismatch": "The frame contradicts the surface; check `surface=`, `reflectance=` and `flip_rows=`.",
        "undescribed_blur": "The noise shows an intensifier's blur that outweighs the error bars; give `blur=`.",
        "poor_fit": "The fit does not explain the frame within its noise.",
        "negative_emissivity": "The emissivity dips clearly below zero: self-absorption, a shadow, a wrong aperture.",
        "rows_mixed": "The aperture is tall, so each row mixes heights of the plume, and this was not undone.",
        "resolution_limited": "The frame holds finer detail than can be solved through this aperture; bin or crop it.",
    },
    "run": {
        "failed": "The frame could not be reconstructed.",
        "blank": "The camera's file holds no data for this frame.",
        "no_dark": "No dark frame fits this frame, so at most the camera's nominal bias was subtracted.",
        "dark_mismatch": "The dark frames were taken with another gain or number of accumulations.",
        "flat_unused": "The flat field does not fit this frame and was not applied.",
        "not_calibrated": "None of the calibrations is for this frame's spectral window, so none was applied.",
        "calibration_mismatch": "The gain, slit or aperture is not the calibration's, so values may be wrong.",
        "no_aperture": "No aperture was recorded, so neither its blur nor its throughput was allowed for.",
        "unknown_gate": "A gate width is unknown, so the values could not be put per ns of open gate.",
        "gain_changed": "The gain differs from the first frame's, so their values do not compare.",
        "no_wavelengths": "The run holds no wavelength for each row of this frame.",
        "long_gate": "The plume changes markedly while the gate is open, so this is an average over time.",
        "analysis_failed": "The emissivity stands, but what is worked out from it failed.",
    },
    "spectrum": {
        "crooked_boltzmann": "The Boltzmann plot is crooked: suspect self-absorption, a blend or the response.",
        "self_absorbed": "Lines are optically thick, which biases the result: fit them with `self_absorption=True`.",
        "taken_as_thin": "Self-absorption could not be fitted, so the lines were taken as thin; the note says why.",
        "mcwhirter_failed": "The electron density is too low for local thermodynamic equilibrium (McWhirter).",
        "poor_line_fit": "A line does not have the fitted shape: suspect an unlisted blend or self-reversal.",
        "densities_disagree": "The Stark lines give different electron densities.",
        "element_missing": "A listed element has no usable line, so the fractions leave it out; the note names it.",
        "charge_mismatch": "The ions carry far more charge than the Stark density; check the calibration and the gate.",
        "windows_apart": "A window taken at another gain was left out of the Boltzmann plot.",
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

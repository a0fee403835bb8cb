"""What makes a frame's result doubtful, in plain words."""

from collections.abc import Iterable
from enum import StrEnum

from .diagnostics.reasons import FLAGS as DIAGNOSTIC_FLAGS
from .tomography import FLAGS

__all__ = ["RunFlag", "describe_flag", "split_flags"]


class RunFlag(StrEnum):
    """Flags that come from a run's records. The others come from the frame itself."""

    FAILED = "failed"
    BLANK = "blank"
    NO_DARK = "no_dark"
    DARK_MISMATCH = "dark_mismatch"
    FLAT_UNUSED = "flat_unused"
    NO_APERTURE = "no_aperture"
    UNKNOWN_GATE = "unknown_gate"
    GAIN_CHANGED = "gain_changed"
    NO_WAVELENGTHS = "no_wavelengths"
    LONG_GATE = "long_gate"
    ANALYSIS_FAILED = "analysis_failed"


_RUN_FLAGS: dict[str, str] = {
    RunFlag.FAILED: "The frame could not be reconstructed.",
    RunFlag.BLANK: "The camera's file holds no data for this frame.",
    RunFlag.NO_DARK: "No dark frame fits this frame, so at most the camera's nominal bias was subtracted.",
    RunFlag.DARK_MISMATCH: "The dark frames were taken with another gain or number of accumulations.",
    RunFlag.FLAT_UNUSED: "The flat field does not fit this frame and was not applied.",
    RunFlag.NO_APERTURE: "No aperture was recorded, so neither its blur nor its throughput was allowed for.",
    RunFlag.UNKNOWN_GATE: "A gate width is unknown, so the values could not be put per ns of open gate.",
    RunFlag.GAIN_CHANGED: "The gain differs from the first frame's, so their values do not compare.",
    RunFlag.NO_WAVELENGTHS: "The run holds no wavelength for each row of this frame.",
    RunFlag.LONG_GATE: "The plume changes markedly while the gate is open, so this is an average over time.",
    RunFlag.ANALYSIS_FAILED: "The emissivity stands, but what is worked out from it failed.",
}


def describe_flag(name: str) -> str:
    """Return one sentence that says what the flag ``name`` means."""
    known = _RUN_FLAGS.get(name) or FLAGS.get(name) or DIAGNOSTIC_FLAGS.get(name)
    return known or f"The frame is flagged as {name.replace('_', ' ')}."


def split_flags(flags: str) -> list[str]:
    """Return the names in a frame's ``flags`` field."""
    return [name for name in str(flags).split(",") if name]


def merge_flags(fields: Iterable[str]) -> str:
    """Return one ``flags`` field with every name that is in any of several."""
    return ",".join(dict.fromkeys(name for flags in fields for name in split_flags(flags)))

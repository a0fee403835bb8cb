"""Each field of a derived run, declared once for the callback, the averages, the figures and the exports."""

from typing import Literal, NamedTuple

import numpy as np


class ResultField(NamedTuple):
    """One field of a derived event.

    Attributes
    ----------
    description
        A short phrase, for axes and files.
    dtype
        As stored.
    units
        ``{per_ns}`` becomes " / ns" in a run whose gate is known, and the value is then divided by the open time.
    dims
        ``map`` is ``[row, r]``, or ``[r]`` where results have no rows. A field is left out of a run that lacks
        one of its dimensions.
    source
        An attribute of the ``shot``, its ``exposure`` or its ``result``. Empty: the reconstruction works the
        value out.
    repeats
        Whether an average of repeated shots has this field. It has the value of their ``stack``. If they have no
        stack, ``first`` takes the first shot's, and ``mean`` their mean. ``mean`` also adds the shots' spread.
    exported
        Whether data files hold it.
    """

    description: str
    dtype: type = float
    units: str = ""
    dims: str = ""
    source: str = ""
    repeats: Literal["first", "stack", "mean"] | None = None
    exported: bool = True


_F, _EMISSIVITY, _PREVIEW = ResultField, "counts / mm / sr{per_ns}", "preview_row preview_column"

FIELDS = {
    "emissivity": _F("emissivity", np.float32, _EMISSIVITY, "map", "result.emissivity", "mean"),
    "sigma": _F("standard deviation of the emissivity", np.float32, _EMISSIVITY, "map", "result.sigma", "stack"),
    "sigma_common": _F(
        "part of sigma that all shots share", np.float32, _EMISSIVITY, "map", "result.sigma_common", "stack"
    ),
    "projection": _F("projection along parallel rays", np.float32, "counts / sr{per_ns}", "map", "result.projection"),
    "r": _F("radius", np.float64, "mm", "r"),
    "gate_delay": _F("gate delay", units="ns", source="exposure.delay", repeats="first"),
    "gate_width": _F("gate width", units="ns", source="exposure.width", repeats="first"),
    "gain": _F("gain setting", source="exposure.gain", repeats="first"),
    "accumulations": _F("accumulations", int, source="exposure.accumulations"),
    "aperture": _F("aperture, as JSON", str, repeats="first"),
    "throughput": _F("throughput of the aperture", units="sr", repeats="first"),
    "center": _F("column of the axis", units="pixel", source="result.center", repeats="stack"),
    "flags": _F("flags", str, repeats="stack"),
    "message": _F("why the frame failed", str),
    "chi2": _F("reduced χ²", source="result.chi2", repeats="stack"),
    "strength": _F("smoothing length in columns", source="result.strength"),
    "asymmetry": _F("asymmetry about the axis", source="result.asymmetry"),
    "tilt": _F("tilt of the axis", units="degree", source="result.tilt"),
    "peak_fraction": _F("highest pixel over full scale", source="shot.peak_fraction"),
    "raw_index": _F("place in the raw run, from 0", int, source="shot.index"),
    "stack_number": _F("number of the stack of repeated shots, from 1", int),
    "preview": _F("frame, averaged in blocks", np.float32, "counts", _PREVIEW, exported=False),
    "preview_saturated": _F("blocks with a saturated pixel", np.uint8, "", _PREVIEW, exported=False),
    "preview_block": _F("columns in a block", int, exported=False),
    "preview_row_block": _F("rows in a block", int, exported=False),
    "profile_row": _F("row that emits most", int),
    "profile_uncorrected": _F("emissivity of that row, ignoring the aperture", np.float32, _EMISSIVITY, "r"),
    "height": _F("height from the first row", np.float64, "mm", "height"),
    "surface_row": _F("row of the sample's surface", units="pixel", source="result.surface_row", repeats="mean"),
    "height_above_surface": _F("height above the surface", np.float64, "mm", "height", repeats="mean"),
    "assumptions": _F("what was modelled, checked or only assumed, as JSON", str, repeats="first"),
    "wavelength": _F("wavelength", np.float64, "nm", "row"),
}  # fmt: skip

STACK_FIELDS = {
    "shots": _F("shots in the stack", int),
    "wander": _F("standard deviation of the axis's place", units="mm", source="result.wander", repeats="stack"),
    "flicker": _F("relative standard deviation of the light", source="result.flicker", repeats="stack"),
}  # fmt: skip
"""What a stack has beside the fields of a shot."""

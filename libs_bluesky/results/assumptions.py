"""What a run's results rest on: for each part of the table, whether it was modelled, checked or only assumed."""

import json
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..flags import split_flags
from ..schema import CameraSetup, RecordedOptics
from .words import plus_minus

# For each: what is taken to hold unless it is modelled, and the flags that say it does not.
_IDEAL = {
    "surface": ("no sample hides any ray", ("undescribed_surface", "surface_not_found", "surface_mismatch")),
    "blur": ("the image is sharp", ("undescribed_blur",)),
    "defocus": ("the plume's axis is in focus", ()),
    "absorption": ("the plume is optically thin", ("self_absorbed",)),
    "symmetry": ("{symmetry}", ("asymmetric", "tilted", "sideways", "ghost")),
}
_WEAKEST_FIRST = ("assumed", "checked", "modelled")


class Assumption(NamedTuple):
    """``state`` is the weakest that any frame has: "assumed", "checked" or "modelled"."""

    name: str
    state: str
    detail: str


def assumptions(camera: CameraSetup, frames: Any) -> list[Assumption]:
    """Sum up a run. ``frames`` maps the derived fields' names to their values in each frame."""
    flags = [set(split_flags(text)) for text in np.ravel(frames.get("flags", ()))]
    # A run that was stored without them has only assumed each.
    told = Counter(str(text) for text in np.ravel(frames.get("assumptions", ())) if text) or Counter(["{}"])
    rows = []
    for name, (ideal, contradicting) in _IDEAL.items():
        states: Counter[str] = Counter()
        for text, count in told.items():
            states[json.loads(text).get(name, "assumed")] += count
        state, *stronger = sorted(states, key=_WEAKEST_FIRST.index)
        given = (
            _described(name, camera.table, np.ravel(frames.get("surface_row", ())))
            if "modelled" in states
            else ""
        )
        details = [given or ideal.format(symmetry=camera.symmetry)]
        details += [f"{other} in {states[other]} of {states.total()} frames" for other in stronger]
        details += [
            f"but {count} of {len(flags)} frames are flagged {flag}"
            for flag in contradicting
            if (count := sum(flag in raised for raised in flags))
        ]
        rows.append(Assumption(name, state, "; ".join(details)))
    return rows


def without_maps(values: Any) -> Any:
    """Return settings or a camera's set-up with each packed kernel or map reduced to its shape."""
    if not isinstance(values, dict):
        return values
    return {key: without_maps(value) for key, value in values.items() if key != "float32"}


def _described(name: str, table: RecordedOptics, surface_rows: Sequence[float] | np.ndarray) -> str:
    def given(field: str, unit: str = " mm") -> str:
        return plus_minus(getattr(table, field), getattr(table, f"{field}_error", 0.0)) + unit

    if name == "surface":
        found = np.array(surface_rows, float)
        found = found[np.isfinite(found)]
        if table.height is not None:
            place = f"seen {given('height')} above the sample"
        elif table.surface == "auto" and found.size:
            place = f"found at row {plus_minus(float(np.median(found)), float(found.std()))}"
        else:
            place = f"at row {given('surface', '')}" if isinstance(table.surface, float) else "a sample"
        edge = f", edge {given('edge_distance')} from the axis" if table.edge_distance else ""
        return f"{place}{edge}, reflectance {given('reflectance', '')}"
    value = getattr(table, name, None)
    if isinstance(value, dict):
        return "a {} of {} × {} pixels".format(
            "kernel" if name == "blur" else "map", *[1, *value["shape"]][-2:]
        )
    if value is None:
        return "fitted to the spectrum" if name == "absorption" else ""
    return given(name) + (" at half maximum" if name == "blur" else " nearer to the lens than the focus")

"""A run and its frames in plain words."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..flags import describe_flag, split_flags
from ..schema import SLIT_HEIGHT, CameraSetup, RecordedOptics
from ..tomography import Aperture, aperture_from_dict
from ..units import format_time
from .run import Frame, RunInfo, is_stack

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Return ``text`` with the characters that no file format can hold spelled out."""
    return _UNPRINTABLE.sub(lambda match: ascii(match.group())[1:-1], str(text))


def superscript(number: object) -> str:
    return str(number).translate(_SUPERSCRIPTS)


def typeset(units: str) -> str:
    """Return ``counts / mm`` as ``counts mm⁻¹``, and ``cm^-3`` as ``cm⁻³``."""
    above, *below = units.split(" / ")
    text = " ".join([above, *(unit.replace("^", "^-") if "^" in unit else f"{unit}^-1" for unit in below)])
    return re.sub(r"\^(-?\d+)", lambda match: superscript(match[1]), text)


def number(value: float, form: str = ".3g") -> str:
    if not math.isfinite(value):
        return "unknown"
    digits, _, power = format(value, form).partition("e")
    if power and 0 < int(power) < 6:
        return f"{float(f'{digits}e{power}'):.0f}"
    return f"{digits}×10{superscript(int(power))}" if power else digits


def plus_minus(value: float, error: float) -> str:
    """Return a value, rounded to the second digit of its error."""
    if not math.isfinite(value):
        return "–"
    if not 1e-6 * abs(value) < error < math.inf:
        return number(value, ".4g")
    places = 1 - math.floor(math.log10(error))
    return " ± ".join(f"{round(float(part), places):.{max(places, 0)}f}" for part in (value, error))


def run_title(info: RunInfo) -> str:
    scan = info.start.get("raw_scan_id")
    origin = info.source or (None if scan is None else f"Scan {scan}")
    return printable(": ".join(str(part) for part in (origin, info.sample) if part)) or "Reconstruction"


def frame_title(info: RunInfo, frame: Frame) -> str:
    place = frame["raw_index"] + 1
    count = f" of {info.frames}" if info.frames and place <= info.frames else ""
    height = f", height {frame[SLIT_HEIGHT]:.3g} mm" if SLIT_HEIGHT in info.motors else ""
    stacked = f", stack of {frame['shots']} shots" if is_stack(frame) else ""
    return f"Frame {place}{count}, delay {format_time(frame['gate_delay'])}{height}{stacked}"


def describe_stack(stack: Frame) -> str:
    """Return how many shots a stack has, and how much they differ."""
    parts = [f"{stack['shots']} shots stacked" if stack["shots"] > 1 else "1 shot"]
    for name, factor, unit in (("wander", 1000, "µm"), ("flicker", 100, "%")):
        if math.isfinite(stack[name]):
            parts.append(f"{name} {number(factor * stack[name], '.2g')} {unit}")
    if stack["shots"] > 1 and math.isnan(stack["wander"]):
        parts.append("too faint to measure the wander")
    return ", ".join(parts)


def gate_width(frame: Frame) -> str:
    width = format_time(frame["gate_width"])
    return f"{frame['accumulations']} × {width}" if frame["accumulations"] > 1 else width


def reading(name: str, units: str, value: Any) -> str:
    """Return a motor's position, such as ``slit height 1.5 mm``."""
    text = f"{value:.6g}" if isinstance(value, float) else value
    return printable(f"{name.replace('_', ' ')} {text} {units}".strip())


def describe_positions(positions: Iterable[tuple[str, Any]]) -> str:
    """Return the positions of a `Setting` in words. An empty text says that nothing was moved."""
    return ", ".join(
        reading(motor, "mm", at)
        if motor == SLIT_HEIGHT
        else f"{motor} {at:{'g' if isinstance(at, float) else ''}}"
        for motor, at in positions
        if at != ""
    )


def remarks(frame: Frame, *, notes: bool = True) -> list[str]:
    """Return a sentence for each of the frame's flags, then its message and its diagnostics' notes."""
    sentences = [*map(describe_flag, split_flags(frame["flags"])), frame["message"]]
    sentences += _sentences(frame.get("diagnostics_note", "")) if notes else []
    return [printable(sentence) for sentence in dict.fromkeys(sentences) if sentence]


def rejections(reconstruction: Any) -> list[str]:
    """Return a sentence for each time that `keep_shots` was applied."""

    def within(name: str, low: float | None, high: float | None) -> str:
        ends = [f"{word} {end:g}" for word, end in (("from", low), ("up to", high)) if end is not None]
        units = reconstruction[name].attrs.get("units", "") if name in reconstruction else ""
        return " ".join([name, *(ends or ["known"]), units]).strip()

    return [
        printable(
            f"{len(rule['frames'])} shot(s) were rejected; those with "
            f"{' and '.join(within(name, *ends) for name, ends in rule['limits'].items())} were kept."
        )
        for rule in json.loads(reconstruction.attrs.get("rejected", "[]"))
    ]


def diagnostics_notes(reconstruction: Any) -> list[str]:
    """Return what the diagnostics have to say of a run, and of how many frames if not of all."""
    notes = reconstruction["diagnostics_note"].values if "diagnostics_note" in reconstruction else ()
    counts = Counter(sentence for note in notes for sentence in _sentences(note))
    return [
        printable(sentence if count >= len(notes) else f"{count} of {len(notes)} frames: {sentence}")
        for sentence, count in counts.most_common(12)
    ]


def _sentences(text: str) -> list[str]:
    return re.split(r"(?<=\.) (?=[A-Z])", text) if text else []


@lru_cache(maxsize=64)
def parse_aperture(text: str) -> Aperture | None:
    """Return the aperture that an event describes as JSON. None stands for parallel rays."""
    try:
        description = json.loads(text or "null")
    except ValueError:
        raise InputError(f"The aperture's reading {text[:80]!r} does not describe an aperture.") from None
    return None if description is None else aperture_from_dict(description)


def describe_aperture(text: str) -> str:
    """Return the shape and size of a frame's ``aperture``."""
    aperture: Any = parse_aperture(text)
    if aperture is None:
        return "Parallel rays"
    shape = type(aperture).__name__
    if shape == "Circular":
        return f"Circular, f/{aperture.focal_length / (2 * aperture.radius):.3g}"
    outline = aperture.outline()
    width, height = outline.max(axis=0) - outline.min(axis=0)
    return f"{shape}, {width:.3g} × {height:.3g} mm"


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

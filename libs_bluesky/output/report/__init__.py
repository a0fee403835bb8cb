"""A run's report: one HTML page that needs no network. Its words and tables are filled into a template."""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import datetime
from importlib.resources import files
from itertools import groupby
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray

from ...flags import describe_flag, split_flags
from ...results import words
from ...results.evolution import Course
from ...results.measures import total_units
from ...results.plasma import plasma_at_delays
from ...results.repeats import averaging_notes, with_results
from ...results.run import Frames, RunInfo, as_run, is_stack, source_name, uncropped
from ...results.words import assumptions, without_maps
from ...tomography.stacking import ShotMean
from ...units import format_time
from ..export.contents import by_saha, describe
from ..figures.curves import evenly
from ..figures.plasma import ELEMENT_QUANTITIES, QUANTITIES
from ..figures.quantity import innermost
from ..figures.style import highest, house_style
from ..figures.summary import courses, plasma_quantities
from . import pictures

__all__ = ["render_report"]

Rows = list[tuple[str, str]]

_ERRORS = ("", "_sigma", "_sigma_atomic")
_MOST_LISTED = 40
_LONGEST_VALUE = 20_000
_METHODS = {
    "joint": "One regularised fit of the emissivity to the frame, through the aperture's blur",
    "recurrence": "The aperture's blur undone by recurrence, then an Abel inversion",
}
# Of a raw start document: given elsewhere on the page, or of use only to programs.
_NOT_METADATA = {"uid", "time", "scan_id", "sample", "plan_name", "hints", "plan_type", "versions"}


class Table(NamedTuple):
    head: list[str]
    rows: list[list[str]]


class Flag(NamedTuple):
    name: str
    meaning: str
    total: int
    frames: str
    messages: list[str]


def render_report(reconstruction: xarray.Dataset) -> str:
    """Return the page for ``store.reconstruction(run)``, or for some of its frames."""
    dataset = as_run(with_results(reconstruction))
    info, frames = RunInfo.from_dataset(dataset), Frames(dataset)
    stacks, averaged, course = courses(dataset)
    has_plasma = bool(plasma_quantities(stacks))
    with house_style():
        figures = {
            "slides": pictures.slides(dataset, stacks, averaged, course),
            "trends": pictures.trends(dataset, averaged, course),
            "plasma_figures": pictures.plasma(stacks) if has_plasma else [],
            "fit_figure": pictures.fit(dataset, course),
            "aperture_figure": pictures.apertures(dataset),
        }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8"))
    page = template.render(
        title=words.run_title(info),
        info=info,
        frames=len(frames),
        warnings=_warnings(dataset),
        measured=_measured(dataset),
        method=_method(dataset),
        assumptions=assumptions(info.camera, dataset),
        points=_points_table(info, course),
        stacks=_stacks_table(stacks) if is_stack(stacks) else None,
        plasma=_plasma_tables(stacks) if has_plasma else [],
        plasma_notes=words.diagnostics_notes(stacks),
        fit=_fit(dataset),
        flags=_flags(dataset),
        provenance=_provenance(dataset),
        **figures,
    )
    return words.printable(page)


def _warnings(dataset: xarray.Dataset) -> list[str]:
    """Return what a reader must know before all else."""
    found = []
    for key, subject in (("raw_status", "scan"), ("status", "reconstruction")):
        if dataset.attrs.get(key, "success") != "success":
            found.append(f"The {subject} did not end normally: its status is “{dataset.attrs[key]}”.")
    if flagged := np.count_nonzero(dataset["flags"].values):
        found.append(f"{flagged} of {dataset.sizes['frame']} frames are flagged; see “Flagged frames”.")
    return found + words.rejections(dataset) + averaging_notes(dataset)


def _measured(dataset: xarray.Dataset) -> Rows:
    info, attrs, raw = RunInfo.from_dataset(dataset), dataset.attrs, _json(dataset, "raw_start")
    began = datetime.fromtimestamp(attrs["raw_time"]).astimezone() if "raw_time" in attrs else None
    delays = np.unique(dataset["gate_delay"].values.astype(np.float32))
    count = np.isfinite(delays).sum()
    rows = {
        "Sample": info.sample,
        "File": info.source or source_name(raw),
        "Started": began and began.strftime("%Y-%m-%d %H:%M:%S %Z"),
        "Instrument": raw.get("instrument"),
        "Plan": attrs.get("plan_name"),
        "Frames": dataset.sizes["frame"],
        "Laser pulses missed": str(attrs.get("missed_pulses", "")),
        "Frames lost and taken again": attrs.get("lost_frames"),
        "Frames planned but not taken": attrs.get("missing_frames"),
        "Gate delay": _span(dataset["gate_delay"], format_time) + f" ({count} delays)" * bool(count > 1),
        "Gate width": _span(dataset["gate_width"], format_time),
        "Accumulations": _span(dataset["accumulations"], "{:g}".format),
        "Gain": _span(dataset["gain"], "{:g}".format),
        "Wavelengths": info.spectral and _windows(dataset),
        "Aperture": _listed(map(words.describe_aperture, dict.fromkeys(dataset["aperture"].values)), "; ", 8),
        "Throughput": _span(dataset["throughput"], "{:.3g} sr".format),
        "Pixel at the plume": _span(
            np.diff(uncropped(Frames(dataset)[0], "r"))[:1], lambda mm: f"{1000 * mm:.4g} µm"
        ),
    }
    readings = [(name, _reading(dataset[name])) for name in info.carried]
    return [(name, str(value)) for name, value in rows.items() if value] + readings


def _reading(values: xarray.DataArray) -> str:
    if values.dtype.kind not in "fiu":
        return _listed(map(str, values.values), "; ", 8)
    return f"{_span(values, '{:.4g}'.format)} {values.attrs.get('units', '')}".strip()


def _method(dataset: xarray.Dataset) -> Rows:
    info, settings = RunInfo.from_dataset(dataset), _json(dataset, "settings")
    units = info.units["emissivity"]
    rows = {
        "Method": _METHODS.get(settings.get("method", "")),
        "Axis": "Found in each frame" if settings.get("center") is None else f"Column {settings['center']:g}",
        "Emissivity in": words.typeset(units)
        + (", with no radiometric calibration" if "counts" in units else ""),
    }
    return [(name, value) for name, value in rows.items() if value]


def _points_table(info: RunInfo, course: Course) -> Table:
    head = ["Gate delay" if course.by_delay else "Frame", "Shots", "Radius (mm)"]
    head.append(f"Total emission ({words.typeset(total_units(info))})")
    labelled = len(course.series) > 1
    rows = []
    for series in course.series:
        for point in series.points:
            place = _span([point.low, point.high], format_time if course.by_delay else "{:g}".format)
            values = [_with_spread(point.means[name]) for name in ("radius", "total")]
            rows.append([*[series.label] * labelled, place, str(point.shots), *values])
    return Table(["Setting"] * labelled + head, rows)


def _stacks_table(stacks: xarray.Dataset) -> Table:
    columns = {"Radius (mm)": ("plume_radius", 1), "Total emission": ("total_emission", 1)}
    columns |= {"Wander (µm)": ("wander", 1000), "Flicker (%)": ("flicker", 100), "Reduced χ²": ("chi2", 1)}
    head, rows = ["First frame", "Gate delay", "Shots", *columns, "Flags"], []
    for stack in evenly(list(Frames(stacks)), 100):
        numbers = (words.number(factor * stack[name]) for name, factor in columns.values())
        first, flags = str(stack["raw_index"] + 1), ", ".join(split_flags(stack["flags"]))
        rows.append([first, format_time(stack["gate_delay"]), str(stack["shots"]), *numbers, flags])
    return Table(head, rows)


def _plasma_tables(dataset: xarray.Dataset) -> list[Table]:
    """Return the temperature and electron density near the axis, and then a table for each element."""
    plasma = plasma_at_delays(dataset)
    plasma = plasma.isel(gate_delay=evenly(range(plasma.sizes["gate_delay"]), 100))
    first = {"Gate delay": [format_time(delay) for delay in plasma["gate_delay"].values]}
    if "motor_positions" in plasma:
        first["Position"] = plasma["motor_positions"].values.tolist()
    tables = [first.copy()]
    for name in plasma_quantities(dataset):
        tables[0] |= _columns(plasma, name, QUANTITIES[name][1])
    for place, element in enumerate(plasma["element"].values if "element" in plasma else ()):
        tables.append(first.copy())
        for name in ELEMENT_QUANTITIES:
            source = ", by Saha" if element in by_saha(plasma, name) else ""
            tables[-1] |= _columns(plasma.isel(element=place), name, f"{element}, {describe(name)}{source}")
    return [Table(list(each), list(map(list, zip(*each.values(), strict=True)))) for each in tables]


def _columns(plasma: xarray.Dataset, name: str, title: str) -> dict[str, list[str]]:
    """Return a quantity near the axis with its error, and the error of the atomic data, if it has any value."""
    at = plasma.sel(r=innermost(plasma, name))
    if not np.isfinite(at[name].values).any():
        return {}
    units = words.typeset(at[name].attrs.get("units", ""))
    power = math.floor(math.log10(highest(at[name].values))) - 1 if "cm" in units else 0
    units = f" ({f'10{words.superscript(power)} ' if power else ''}{units})" if units else ""
    values, sigma, atomic = (np.ravel(at.get(name + end, np.nan)) / 10.0**power for end in _ERRORS)
    columns = {f"{title} at r = {float(at['r']):.2g} mm{units}": list(map(words.plus_minus, values, sigma))}
    if np.isfinite(atomic).any():
        texts = [f"± {words.number(x, '.2g')}" if math.isfinite(x) else "–" for x in atomic]
        columns[f"{title}, from the atomic data{units}"] = texts
    return columns


def _fit(dataset: xarray.Dataset) -> str:
    chi2, asymmetry = (dataset[name].values for name in ("chi2", "asymmetry"))
    if not np.isfinite(chi2).any():
        return "No misfit is known: the frames were inverted without a fit, or could not be reconstructed."
    worst = int(np.nanargmax(chi2))
    text = f"The reduced χ² is {np.nanmedian(chi2):.3g}"
    if len(chi2) > 1:
        text += (
            f" at the median and {chi2[worst]:.3g} at worst (frame {dataset['raw_index'].values[worst] + 1})"
        )
    text += ". Near 1, the model explains a frame to within its noise."
    if np.isfinite(asymmetry).any():
        text += f" The plume's two halves differ by at most {np.nanmax(asymmetry):.1%} beyond the noise."
    return text


def _flags(dataset: xarray.Dataset) -> list[Flag]:
    numbers, messages = defaultdict(list), defaultdict(list)
    for index, text, message in zip(
        *(dataset[name].values for name in ("raw_index", "flags", "message")), strict=True
    ):
        for name in split_flags(text):
            numbers[name].append(int(index) + 1)
            if message and name.endswith("failed"):
                messages[name].append(str(message))
    return [
        Flag(
            name, describe_flag(name), len(frames), _ranges(frames), list(dict.fromkeys(messages[name]))[:10]
        )
        for name, frames in numbers.items()
    ]


def _provenance(dataset: xarray.Dataset) -> dict[str, Any]:
    attrs, raw = dataset.attrs, _json(dataset, "raw_start")
    stored = "source" not in _json(dataset, "start") and "uid" in attrs
    identity = {"Raw run": attrs.get("raw_uid"), "Reconstruction": attrs.get("uid")} if stored else {}
    return {
        "command": f"libs-bluesky replay {attrs['uid']}" if stored else None,
        "tables": {
            "Identity": _pairs(identity),
            "Settings": _pairs(_json(dataset, "settings")),
            "Camera, as used": _pairs(json.loads(_json(dataset, "start").get("camera", "{}"))),
            "Versions": _pairs(_versions(raw) | _json(dataset, "versions")),
            "The scan's metadata": _pairs(
                {key: value for key, value in raw.items() if key not in _NOT_METADATA}
            ),
        },
    }


def _json(dataset: xarray.Dataset, name: str) -> dict[str, Any]:
    return json.loads(dataset.attrs.get(name, "{}"))


def _versions(raw_start: dict[str, Any]) -> dict[str, Any]:
    versions = raw_start.get("versions")
    return (
        {f"{name} (scan)": number for name, number in versions.items()} if isinstance(versions, dict) else {}
    )


def _pairs(values: dict[str, Any]) -> Rows:
    given = {key: without_maps(value) for key, value in values.items() if value is not None}
    texts = {k: v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for k, v in given.items()}
    if len(given) < len(values):
        texts["set to None"] = ", ".join(key for key in values if key not in given)
    return [(key, text[:_LONGEST_VALUE] + "…" * (len(text) > _LONGEST_VALUE)) for key, text in texts.items()]


def _span(values: Any, form: Callable[[float], str]) -> str:
    known = np.asarray(values, float)
    known = known[np.isfinite(known)]
    return " to ".join(dict.fromkeys(map(form, (known.min(), known.max())))) if known.size else "unknown"


def _windows(dataset: xarray.Dataset) -> str:
    rows = np.atleast_2d(dataset["wavelength"].values)
    return _listed((f"{_span(row, '{:.1f}'.format)} nm" for row in rows if np.isfinite(row).any()), "; ", 8)


def _listed(texts: Iterable[str], separator: str, most: int) -> str:
    distinct = list(dict.fromkeys(texts))
    return separator.join(distinct[:most] + ["…"] * (len(distinct) > most))


def _ranges(numbers: list[int]) -> str:
    runs = (
        [number for _, number in run]
        for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    )
    return _listed(
        (f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs), ", ", _MOST_LISTED
    )


def _with_spread(mean: ShotMean) -> str:
    return words.plus_minus(float(mean.value), float(mean.spread))

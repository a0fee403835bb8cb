"""The report's figures, as data URLs."""

import base64
import io
from typing import Any, NamedTuple

import numpy as np
import xarray
from matplotlib.figure import Figure

from ...flags import split_flags
from ...results import words
from ...results.evolution import Course
from ...results.plasma import plasma_at_delays
from ...results.run import Frames, RunInfo, is_stack
from ...units import format_time
from ..export.contents import PROFILES, maps_of
from ..figures.curves import Curve, RadiusMap, draw_profiles, evenly, time_axis
from ..figures.dashboard import ApertureOutline
from ..figures.plasma import ELEMENT_QUANTITIES, QUANTITIES
from ..figures.quantity import Quantity, quantity_figure
from ..figures.style import BLUE, GREY, ORANGE, Sheet, highest
from ..figures.summary import draw_plasma_row, frame_panels, leading_series, plasma_quantities, plasma_rows

# These keep the page at a few MB however long the run is.
_MOST_SLIDES, _MOST_FLAGGED, _SLIDES_BYTES = 30, 6, 2_500_000
_DPI = 130


class Slide(NamedTuple):
    picture: str
    delay: str
    caption: str
    remarks: list[str]


def slides(dataset: xarray.Dataset, stacks: xarray.Dataset, averaged: Course, course: Course) -> list[Slide]:
    """Return the stack or a shot of each setting, or an even choice of them, and a few flagged frames.

    The arguments after the first are those that `courses` returns.
    """
    info, frames = RunInfo.from_dataset(dataset), list(Frames(dataset))
    sheet = Sheet(1 + (rows := plasma_rows(stacks)))
    panels = frame_panels(sheet, info, frames[0], plasma=bool(rows))
    points = {point.index: (series, point) for series in course.series for point in series.points}
    if stacks is not dataset:
        points = {} if course.by_delay else points
        points = {len(frames) + p.index: (each, p) for each in averaged.series for p in each.points} | points
        frames += Frames(stacks)

    def slide(index: int) -> Slide:
        frame = frames[index]
        for panel in panels:
            panel.show(frame)
        parts = [
            words.describe_stack(frame) if is_stack(frame) else f"frame {frame['raw_index'] + 1}",
            f"gate {words.gate_width(frame)}",
            f"aperture: {words.describe_aperture(frame['aperture'])}",
        ]
        if index in points:
            series, point = points[index]
            parts += [series.label] * bool(series.label)
            parts += [f"one of {point.shots} shots"] * (
                point.shots > 1 and not point.stack and point.low == point.high
            )
        remarks = words.remarks(frame, notes=False)
        return Slide(_url(sheet.figure), format_time(frame["gate_delay"]), " · ".join(parts), remarks)

    first = next(iter(points), 0)
    drawn = {first: slide(first)}
    room = max(_MOST_FLAGGED + 2, min(_MOST_SLIDES, _SLIDES_BYTES // len(drawn[first].picture)))
    # The first frame with each combination of flags.
    examples = {text: index for index, text in reversed(list(enumerate(dataset["flags"].values))) if text}
    flagged = sorted(examples.values())[:_MOST_FLAGGED]
    flagged = [index for index in flagged if index not in points or len(points) > room - len(flagged)]
    chosen = {first, *evenly(list(points), room - len(flagged)), *flagged}

    def place(index: int) -> tuple[Any, ...]:
        frame = frames[index]
        series = course.series_of(frame) if is_stack(frame) or index not in points else points[index][0]
        rank = next((rank for rank, other in enumerate(course.series) if other is series), 0)
        return rank, np.nan_to_num(frame["gate_delay"], nan=np.inf), not is_stack(frame), index

    return [drawn.get(index) or slide(index) for index in sorted(chosen, key=place)]


def trends(dataset: xarray.Dataset, averaged: Course, course: Course) -> list[str]:
    """Return the profiles and the radial map of each window, then the radius and the total emission."""
    if sum(len(series.points) for series in course.series) < 2:
        return []
    info, r = RunInfo.from_dataset(dataset), Frames(dataset)[0]["r"]
    shown = leading_series(course)
    profiles, curves = Sheet(len(shown)), Sheet(1)
    for row, (series, stacked) in enumerate(zip(shown, leading_series(averaged), strict=False)):
        draw_profiles(profiles.cell(row, 0, columns=1.5), r, averaged, stacked, most=8)
        RadiusMap(profiles.cell(row, 1.5, columns=1.5, bar=True), info).show(r, course, series)
    for place, name in enumerate(("radius", "total")):
        Curve(curves.cell(0, 1.5 * place, columns=1.5), info, name).show(course)
    return [_url(profiles.figure), _url(curves.figure)]


def plasma(dataset: xarray.Dataset) -> list[str]:
    by_delay = plasma_at_delays(dataset)
    several = np.isfinite(by_delay["gate_delay"].values).sum() > 1
    sheet = Sheet((rows := plasma_rows(dataset)) + several)
    draw_plasma_row(sheet, 0, dataset)
    for place, name in enumerate(plasma_quantities(dataset) if several else ()):
        Quantity(dataset, name).panels()[1].draw_alone(
            sheet.cell(rows, 1.5 * place, columns=1.5), QUANTITIES[name][0]
        )
    # Maps over the height; or with several delays, each element's profiles.
    maps = maps_of(dataset)
    names = [name for name in PROFILES if f"{name}_map" in maps or (several and name in ELEMENT_QUANTITIES)]
    names = [name for name in names if name in by_delay and np.isfinite(by_delay[name].values).any()]
    return [_url(sheet.figure), *(_url(quantity_figure([dataset], name, columns=3)) for name in names)]


def fit(dataset: xarray.Dataset, course: Course) -> str | None:
    """Return each frame's misfit, exposure and axis."""
    if dataset.sizes["frame"] < 2:
        return None
    x = dataset["gate_delay"].values if course.by_delay else dataset["raw_index"].values + 1
    flagged = np.array([bool(split_flags(text)) for text in dataset["flags"].values])
    panels = [
        ("Misfit", "reduced χ²", dataset["chi2"].values, 1),
        ("Brightest pixel", "% of full scale", 100 * dataset["peak_fraction"].values, 100),
        ("The plume's axis", "column", dataset["center"].values, None),
    ]
    panels = [panel for panel in panels if np.isfinite(panel[2]).any()]
    sheet = Sheet(0.85)
    for place, (title, label, values, mark) in enumerate(panels):
        axes = sheet.cell(0, 3 * place / len(panels), rows=0.85, columns=3 / len(panels))
        size = 4.5 if len(x) < 100 else 2
        axes.plot(x[~flagged], values[~flagged], "o", color=BLUE, ms=size)
        axes.plot(x[flagged], values[flagged], "o", color=ORANGE, mfc="none", ms=size + 1, label="flagged")
        time_axis(axes, x, by_delay=course.by_delay)
        axes.set(title=title, ylabel=label)
        if mark is not None:
            axes.axhline(mark, color=GREY, lw=0.8, ls="--")
            axes.set_ylim(0, 1.25 * max(mark, highest(values)))
        if flagged.any() and not place:
            axes.legend()
    return _url(sheet.figure) if panels else None


def apertures(dataset: xarray.Dataset) -> str | None:
    """Return the outlines of the apertures that were used."""
    sheet = Sheet(0.85, 0.75)
    axes = sheet.cell(0, 0, rows=0.85, columns=0.75)
    axes.set_title("Aperture")
    used = evenly(list(dict.fromkeys(dataset["aperture"].values)), 8)
    return _url(sheet.figure) if ApertureOutline(axes).show(*used) else None


def _url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="webp", dpi=_DPI, pil_kwargs={"quality": 88, "method": 2})
    return f"data:image/webp;base64,{base64.b64encode(picture.getvalue()).decode('ascii')}"

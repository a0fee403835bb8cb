"""Turns a plain table into frames: finds its axes, leaves out what is not counts, and says what it did."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...units import parse_time
from ..recording import IN_VACUUM, Frames, Hints, Recording, Region
from . import axes
from .axes import CONVINCING, Axis
from .dialect import Dialect
from .tables import Table
from .titles import SPREAD, SUMMARY, Kind, axis_kind, column_names, left_out, wavelength_unit

Places = dict[int, Kind | None]

_PREFERRED = ("wavelength", "spectral", "position", None, "index")
_SPECTRAL = ("wavelength", "spectral")
_MEANING = {
    "wavelength": "the wavelength in nm",
    "index": "a pixel index",
    "position": "a position, and left out",
    "spectral": "a spectral axis that is not a wavelength, and left out",
}
_IF_NOT = 'If not, give `first_column="data"`, index or wavelength.'
_A_SUMMARY = "a summary of the others"
_NUMBERED = re.compile(r"(\D*?)((?:^[-+−])?\.?\d[\d.,' ]*?(?:[eE][-+]?\d+)?)(\D*)")
_ERROR = re.compile(
    r"(?i)(.*[ _])?(y ?)?(err(or)?s?|sigma|std(ev)?|sd|sem|standard (dev\w*|error)|uncertainty)( ?\(.*)?"
)
# AvaSoft puts the dark, the reference and their ratio beside the sample's counts.
_SAMPLE = re.compile(r"(?i)sample( \(.*)?")
_BESIDE_SAMPLE = re.compile(r"(?i)(dark|ref|reference)( \(.*)?")
_TIME = re.compile(
    r"(?i)((?:(?<![\w)])-)?\d+(?:[.,]\d+|[' ]\d{3}(?!\d))*(?:e[-+]?\d+)?) ?\(?([pnuµμm]s)(?![a-z])"
)
_NOT_A_DELAY = re.compile(r"(?i)width|expos|integr")
# pandas and R tell equal titles apart: 654.01, 654.01.1.
_REPEATED = re.compile(r"(?<=\d{3}\.)(\d+)\.\d\d?$")
_STATISTICS = (np.mean, np.median, np.min, np.max, np.std, partial(np.std, ddof=1), np.sum)
# A further shot is at most √2 times closer to the mean of the others than to one of them.
_CLOSER = 5
_MOST_SETTINGS = 20
# Beyond any intensifier or silicon sensor, but just where the visible lies in ångströms.
_LONGEST_NM = 1800


def read(table: Table, hints: Hints) -> Recording:
    """Return the frames of a table that no vendor's layout explains."""
    notes, guess = list(table.notes), hints.first_column != "data"
    table, numbers, top_title = _column_numbers(table, guess=guess)
    numbered = np.isfinite(numbers)
    places = _axis_places(table, numbered, hints) if guess else {}
    top = _spectrum_along_lines(table, numbers, top_title, places, hints) if guess else None
    if top is not None:
        # What was said of the axis is said of this one.
        table = replace(table, axis_title="")
        hints = replace(hints, first_column="index" if hints.axis == "index" else None)
        # The lines keep an axis only if they are the rows of a frame.
        rows = [
            p for p, kind in places.items() if kind in ("position", "index") and hints.columns != "frames"
        ]
        places = {p: places[p] for p in rows if not numbered[p] and np.diff(table.values[:, p]).all()}
        notes += _explain(top, "first row")
    elif numbered.any() and not any(table.labels):
        notes.append("its first row was read as the columns' numbers.")
    counts = _count_columns(table, places, numbered, notes) if guess else np.arange(len(numbers))
    table, counts = _one_frame_after_another(table, places, counts, notes)
    if top is not None and (summary := _summaries(table.values[:, counts].T)).any():
        notes.append(f"it was read without {summary.sum()} line(s) that are a summary of the others.")
        table = replace(table, values=table.values[~summary])
    side, stack = _stack(table, places, counts, hints, notes)

    titles, delays = [table.labels[place] for place in counts], None
    if hints.columns != "places" and 1 in (len(stack), stack.shape[2]):
        delays = _delay_titles(titles, table.dialect, hints, notes)
    if top is not None and hints.columns == "frames":
        stack = stack.reshape(-1, 1, stack.shape[2])
    elif delays is not None or hints.columns == "frames":
        stack = columns_as_frames(stack).transpose(0, 2, 1)
    spectral = side is not None and side.kind in _SPECTRAL
    spectra = stack.shape[2] if spectral else stack.shape[1] if top else 1
    if hints.columns is None and len(stack) == 1 < spectra and (spectra < 16 or top):
        notes.append(
            f"its {spectra} {'columns' if spectral else 'lines'} of counts were taken as places across the "
            'plume. If they are a series of spectra, give `columns="frames"`.'
        )
    # Solis writes a line for each column of the sensor, and a single column of counts is a single row.
    turned = stack.shape[2] == 1 or (side is not None and top_title is None and hints.extension == ".asc")
    region = Region(Frames.of(stack.transpose(0, 2, 1) if turned else stack))
    if top is not None and not spectral:
        side, turned = replace(top, values=top.values[:, np.cumsum(numbered)[counts] - 1]), not turned
    if side is not None and side.kind in _SPECTRAL:
        region = replace(region, dispersion=int(turned), wavelengths=side.wavelengths)
        if side.kind == "wavelength" and "vac" in side.title.lower():
            region = region.in_air()
            notes.append(IN_VACUUM)
    return Recording("text table", [region], np.full(1, np.nan) if delays is None else delays, notes=notes)


def columns_as_frames(stack: NDArray[Any]) -> NDArray[Any]:
    """Return a table's ``[1, line, column]`` as ``[frame, 1, pixel]``."""
    if len(stack) > 1 and stack.shape[2] > 1:
        raise InputError(
            f"its first column starts again, so its {len(stack)} frames lie one below another. "
            "Leave out `columns=`."
        )
    return stack.transpose(0, 2, 1).reshape(-1, 1, stack.shape[1])


def _column_numbers(table: Table, *, guess: bool) -> tuple[Table, NDArray[np.float64], str | None]:
    """Find numbers that run along the top of the table: in titles such as ``500.1 nm``, or as its first row.

    Return the table without that row; each column's number, or NaN; and the words around the numbers. Those
    are None if the numbers are no axis, but only count the columns, as in ``shot1, shot2``.
    """
    values, labels = table.values, [_REPEATED.sub(r"\1", label) for label in table.labels]
    numbers = np.full(len(labels), np.nan)
    found = {place: parts for place, label in enumerate(labels) if (parts := _NUMBERED.fullmatch(label))}
    for words, _ in Counter(parts[1] + parts[3] for parts in found.values()).most_common(1):
        for place, parts in found.items():
            if parts[1] + parts[3] == words:
                mark = table.dialect.decimal or ("," if "," in parts[2] else ".")
                numbers[place] = [*Dialect(None, mark).readings(parts[2]), np.nan][0]
        row, title = numbers[np.isfinite(numbers)], words.replace("_", " ").strip(" ()[]xX")
        is_axis = not title or axis_kind(title) in ("wavelength", "index")
        most = len(row) >= CONVINCING and len(row) > (0.5 if is_axis else 0.8) * len(labels)
        counted = (np.diff(row) == 1).all() and not _TIME.search(f"1{words}")
        all_but_corner = not words and len(row) == len(labels) - 1 and 0 not in found
        if (most or all_but_corner) and axes.runs_one_way(row) and (is_axis or counted):
            return table, numbers, title if is_axis else None
    if guess and not any(labels):
        _empty_the_corner(values)
    known, titled = np.flatnonzero(np.isfinite(values[0])), all(labels) and axis_kind(labels[0])
    if guess and not titled and len(values) > 1 and 2 * len(known) > max(len(labels), 2):
        # The corner may hold any number.
        inner = values[:4, known[known > 0]]
        # A row of pixel numbers may stand above the wavelengths.
        if axes.counts_up(values[0, known]) and axes.has_axis_row(inner[1:], cornered=False):
            values, inner = values[1:], inner[1:]
        cornered = known[0] > 0 and (table.has_words or axes.runs_one_way(values[1:, 0]))
        if axes.has_axis_row(inner, cornered=cornered) or (table.has_words and axes.counts_up(values[0])):
            numbers = values[0].astype(np.float64)
            steps = np.abs(np.diff(numbers[known]))
            if steps[0] > 2 * steps[1:].max(initial=0) or not axes.runs_one_way(numbers[known]):
                numbers[0] = np.nan
            return replace(table, values=values[1:]), numbers, ""
    return table, np.full(len(labels), np.nan), None


def _empty_the_corner(values: NDArray[Any]) -> None:
    """NumPy and MATLAB cannot save an empty cell, so zeros fill the corner between wavelengths and another axis."""

    def are_wavelengths(line: NDArray[Any]) -> bool:
        return axes.is_fractional_nm(line) and axes.is_even(line, axes.STEADY)

    zeros = np.argmax(values[0] != 0)
    if zeros > 1 and are_wavelengths(values[0, zeros:]):
        values[0, :zeros] = np.nan
    elif zeros and are_wavelengths(values[1:, 0]) and axes.runs_one_way(values[0, 1:]):
        values[0, 0] = np.nan


def _axis_places(table: Table, numbered: NDArray[np.bool_], hints: Hints) -> Places:
    """Return the columns that are axes, by the user's word, by an empty corner, or by `axes.axis_columns`."""
    places = axes.axis_columns(table.values, table.labels)
    places = {place: kind for place, kind in places.items() if not (place and numbered[place])}
    if (
        numbered.any()
        and (~numbered).sum() > 1
        and not (hints.axis and axes.runs_one_way(table.values[:, 0]))
    ):
        # Beside the pixels stand settings. Those of a map rest, which a rounded axis seems to do too.
        return {p: kind for p, kind in places.items() if kind or np.diff(table.values[:, p]).all()}
    column = table.values[np.isfinite(table.values[:, 0]), 0]
    if hints.first_column or (numbered.any() and not numbered[0] and axes.runs_one_way(column)):
        return places or {0: None}
    return places if len(table.labels) > 1 or places.get(0) == "wavelength" else {}


def _spectrum_along_lines(
    table: Table, numbers: NDArray[np.float64], title: str | None, places: Places, hints: Hints
) -> Axis | None:
    """Return the axis along the top of the table, if each line is a spectrum.

    If the side could be the spectrum too, the axis with fractions wins, since delays and shot numbers are
    usually whole; and then the longer one.
    """
    row = numbers[np.isfinite(numbers)]
    if not len(row):
        return None
    if axes.is_fractional_nm(row):
        # Then a column of times or energies is a setting.
        places = {
            p: kind for p, kind in places.items() if kind != "spectral" and (kind or not table.labels[p])
        }
    if "spectral" in places.values():
        return None
    # In "Wavelength, 500.1, 500.2" the corner names the row.
    corner = table.labels[0] if axis_kind(table.labels[0]) == "wavelength" else ""
    told: Kind | None = "wavelength" if hints.axis == "wavelength" else None
    top = Axis.of(row, title or corner or table.axis_title, "index" if title is None else told)
    top = replace(top, values=top.values.reshape(1, -1))
    sides = [table.values[:, place] for place, kind in places.items() if kind in ("wavelength", None)]
    rivals = [side for side in sides if axes.could_be_nm(side * (wavelength_unit(corner) or 1))]
    if top.kind == "wavelength" and axes.could_be_nm(top.values):
        # Beside a titled side, whole numbers are rather delays.
        titled = (corner and rivals) or (hints.columns == "frames" and "position" in places.values())
        possible = not (titled and axes.is_whole(row))
    elif top.kind == "spectral":
        possible = len(row) > len(table.values)
    else:
        # Pixel numbers along the top matter only for which way the frames lie.
        beside = table.has_words or len(row) < len(numbers) - 1
        possible = (top.kind == "index" or beside) and not told and hints.columns == "frames" and not rivals
        possible = possible and (table.has_words or not places) and len(row) > len(table.values)
    if hints.columns == "frames" and places:
        rivals.append(np.arange(len(table.values)))
    ranks = [(not axes.is_whole(axis), len(axis)) for axis in (row, *rivals)]
    return top if possible and all(ranks[0] > rank for rank in ranks[1:]) else None


def _count_columns(
    table: Table, places: Places, numbered: NDArray[np.bool_], notes: list[str]
) -> NDArray[Any]:
    """Return the columns that hold counts. No rule may leave out all of them."""
    values, labels = table.values, table.labels
    kept = np.ones(len(labels), bool)
    kept[list(places)] = False
    if not kept.any():
        raise InputError(f"it holds no counts, only an axis in its {column_names(labels, list(places))}.")

    errors, spread, summary, sample, dark = (
        np.array([bool(label and pattern.fullmatch(label)) for label in labels])
        for pattern in (_ERROR, SPREAD, SUMMARY, _SAMPLE, _BESIDE_SAMPLE)
    )
    unwanted = {
        "errors, which are found from the counts instead": errors,
        _A_SUMMARY: summary if (kept & ~summary).sum() > 1 else spread,
        "not numbered like the others": ~numbered & numbered.any(),
        "the counts are in 'Sample'": ~sample & (sample.sum() == 1 and dark.any()),
    }
    if places:
        # A setting has a name of its own, unlike a blank shot. Empty columns may part X,Y pairs.
        named = Counter(labels)
        setting = np.array([named[label] == 1 and bool(re.fullmatch(r"\D{3,}", label)) for label in labels])
        several = len({*places.values()}) == len(places) and places.keys() != {0}
        setting = (
            (np.array(labels) != "") if several else setting & (values[0] != 0) & (len(values) >= CONVINCING)
        )
        unwanted["a setting that never changes"] = setting & (values == values[0]).all(axis=0)
        filled = np.count_nonzero(~np.isnan(values), axis=0)
        unwanted["empty"] = (filled == 0) & (places.keys() != {0})
        unwanted["filled in its first lines only"] = (filled > 0) & np.isnan(values[len(values) // 10 :]).all(
            axis=0
        )
    for reason, columns in unwanted.items():
        if (kept & columns).any() and (kept & ~columns).any():
            notes.append(left_out(labels, np.flatnonzero(kept & columns), reason))
            kept &= ~columns
    counts = np.flatnonzero(kept)
    if (
        places
        and not numbered[counts].any()
        and (summary := _summaries(values[:: 1 + len(values) // 64, counts])).any()
    ):
        notes.append(left_out(labels, counts[summary], _A_SUMMARY))
        return counts[~summary]
    return counts


def _summaries(spectra: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which of ``spectra``, ``[pixel, spectrum]``, are the mean or another statistic of the rest.

    They are sought among the first and last few. In a smooth image a column may resemble the mean of the others,
    but it resembles a multiple of its neighbour as well.
    """
    sample = spectra[:: 1 + len(spectra) // 64].astype(np.float64)
    sample, count = sample[np.isfinite(sample).all(axis=1)], spectra.shape[1]
    found = np.zeros(count, bool)
    for start, end in product(range(4), range(count - 4, count + 1)) if len(sample) >= CONVINCING else ():
        if not 2 <= end - start < count:
            continue
        shots = sample[:, start:end]
        # The sum of two is rather raw counts, beside the dark and the difference.
        kinds = _STATISTICS if shots.any(axis=0).sum() > 2 else _STATISTICS[:-1]
        statistics = np.array([of(shots, axis=1) for of in kinds])
        for place in (*range(start), *range(end, count)):
            own = sample[:, place]
            misfit = np.square(statistics - own).sum(axis=1).min() + 1e-12 * own @ own
            unlike = own @ own - np.nanmax(np.square(own @ shots) / np.square(shots).sum(axis=0), initial=0)
            found[place] |= _CLOSER**2 * misfit < unlike and len(np.unique(own)) >= CONVINCING
    return found


def _one_frame_after_another(
    table: Table, places: Places, counts: NDArray[Any], notes: list[str]
) -> tuple[Table, NDArray[Any]]:
    """Sort a table that has a line for each wavelength of each shot, and leave out the shots' settings."""
    if [*places.values()] != ["wavelength"] or len(counts) < 2:
        return table, counts
    values = table.values
    if (place := axes.frame_column(values[:, min(places)], values[:, counts[:_MOST_SETTINGS]])) is None:
        return table, counts
    _, firsts, frames = np.unique(values[:, counts[place]], return_index=True, return_inverse=True)
    settings = (values == values[firsts[frames]]).all(axis=0)[counts]
    if settings.all():
        return table, counts
    notes.append(left_out(table.labels, counts[settings], "one value in each frame"))
    return replace(table, values=values[firsts[frames].argsort(kind="stable")]), counts[~settings]


def _title(table: Table, place: int) -> str:
    label = table.labels[place]
    return label if axis_kind(label) or axes.counts_up(table.values[:, place]) else table.axis_title or label


def _stack(
    table: Table, places: Places, counts: NDArray[Any], hints: Hints, notes: list[str]
) -> tuple[Axis | None, NDArray[Any]]:
    """Return the axis down the side, and the counts as ``[frame, line, column]``."""
    values, labels = table.values, table.labels
    # A slice copies nothing, which matters in a large image.
    stack = values[:, slice(counts[0], counts[-1] + 1) if np.ptp(counts) < len(counts) else counts]
    if not places:
        _refuse_pixel_list(values, hints)
        return None, stack[np.newaxis]
    # A laser's wavelength has the title of an axis, but never changes.
    fixed = {place: bool((values[:, place] == values[0, place]).all()) for place in places}
    best, *others = sorted(places, key=lambda place: (fixed[place], _PREFERRED.index(places[place]), place))
    repeating = [p for p in others if places[p] == "position" and not axes.runs_one_way(values[:, p])]
    if places[best] in _SPECTRAL and repeating and len(counts) == 1:
        # A line for each wavelength at each position.
        lines = axes.gridded(values[:, best], values[:, repeating[0]])
        _explain_positions(values[lines[0], repeating[0]], titled=hints.first_column is None)
        return Axis.of(values[lines[:, 0], best], labels[best], hints.axis), stack[lines, 0][np.newaxis]

    # In X,Y,X,Y or Y,X,Y,X each X has its own counts.
    xs = sorted(place for place in places if places[place] in (places[best], None))
    owned = np.bincount(np.searchsorted(xs, counts) - (xs[0] < counts[0]), minlength=len(xs))
    xs = xs if len(owned) == len(xs) and np.ptp(owned) == 0 else [best]
    if len(xs) > 1 and not np.isfinite(values[:, xs]).all():
        raise InputError("its X,Y pairs are not of one length, or an X is missing. Save them one to a file.")
    side, *more = (Axis.of(values[:, x], _title(table, x) or labels[best], hints.axis) for x in xs)
    every = np.concatenate([axis.values.reshape(1, -1) for axis in (side, *more)])
    spans = np.ptp(every, axis=1)
    if np.abs(every - every[0]).max() > 0.01 * spans[0] / every.shape[1]:
        stretched = side.kind == "position" and np.ptp(spans) > 0.01 * spans[0]
        if stretched or any(axis.kind != side.kind for axis in more):
            raise InputError("its X columns differ in kind or in step. Save them one to a file.")
        notes.append(f"its {len(xs)} X columns differ, so each was read as the axis of a frame of its own.")
        side, stack = replace(side, values=every), np.concatenate(np.split(stack, len(xs), axis=1))
    elif more:
        notes.append(f"its {len(xs)} X columns agree, and were read as one.")
    if side.kind == "wavelength" and (np.diff(values[:, best]) == 0).any() and np.diff(side.values).all():
        notes.append("its wavelengths were rounded until they repeat, so a smooth curve was fitted to them.")
    if spare := sorted(places.keys() - set(xs)):
        notes.append(left_out(labels, spare, "a second axis"))
    if hints.first_column is None:
        notes += _explain(side, column_names(labels, [best]) if best else "first column")
    return side, stack.reshape(*side.values.shape, -1)


def _explain(axis: Axis, where: str) -> list[str]:
    (first, last), title = axis.values[0, [0, -1]], axis.title
    notes = [
        f"its {where} ({first:g} to {last:g}) was read as {_MEANING[axis.kind]}. "
        + ('If it holds counts, give `first_column="data"`.' if where == "first row" else _IF_NOT)
    ]
    if axis.kind == "position":
        notes.append(_explain_positions(axis.values[0], titled=axis_kind(title) == "position"))
    if axis.kind == "wavelength" and axis.values.min() > _LONGEST_NM and not wavelength_unit(title):
        notes.append("its wavelengths seem too long for nm. If they are not, title the column like 'λ (Å)'.")
    return notes


def _explain_positions(values: NDArray[Any], *, titled: bool) -> str:
    """Each position becomes one pixel, so uneven steps would distort the plume unnoticed."""
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    if len(values) < 3 or np.abs(values - even).max() <= abs(step) / 2:
        return f"its positions are {abs(step):.4g} apart, but the scale comes from the pixel size alone."
    uneven = "its positions are unevenly spaced, but each is taken as one pixel."
    if titled:
        raise InputError(
            f"{uneven} Resample it in even steps, or give `first_column='index'` to ignore them."
        )
    return f"{uneven} Resample it in even steps before inverting along them."


def _delay_titles(
    labels: list[str], dialect: Dialect, hints: Hints, notes: list[str]
) -> NDArray[np.float64] | None:
    """Columns titled ``100 ns``, ``1 us`` are frames, not places."""
    times = [_TIME.findall(label) if label and not _NOT_A_DELAY.search(label) else [] for label in labels]
    readings = [
        [parse_time(f"{number!r} {unit.lower()}") for number in dialect.readings(text)]
        for text, unit in (found[0] for found in times if len(found) == 1)
    ]
    if not any(readings):
        return None
    if len(readings) < len(labels) or not all(readings):
        notes.append("only some of its columns are titled with a delay, so the titles were not used.")
        return None
    delays, otherwise = (np.array([found[end] for found in readings]) for end in (0, -1))
    if len(set(delays)) == 1 < len(delays) and hints.columns is None and len(set(labels)) > 1:
        return None
    doubtful = next((label for label, found in zip(labels, readings, strict=True) if len(found) > 1), None)
    if doubtful is not None and hints.decimal is None:
        unshown = dialect.decimal is None and ("," in doubtful or dialect.delimiter == ";")
        if unshown or (axes.runs_one_way(otherwise) and not axes.runs_one_way(delays)):
            raise InputError(
                f"the mark in the title {doubtful!r} could be a decimal mark or could group thousands. "
                'Write it ungrouped, or give `decimal="point"` or `decimal="comma"`.'
            )
    return delays


def _refuse_pixel_list(values: NDArray[Any], hints: Hints) -> None:
    """LightField can leave out the titles of its one-line-a-pixel layout, whose columns come in any order."""
    if hints.first_column == "data" or len(values) < 16 or not 3 <= values.shape[1] <= 12:
        return
    steps = np.diff(values[:1000], axis=0)
    counting = (values[0] == 0) & (np.mean(steps == 1, axis=0) > 0.7)
    resting = np.mean(steps == 0, axis=0) > 0.7
    if counting.any() and resting.any():
        raise InputError(
            "it looks like a list of pixels without column titles. Export it with its header labels, or add "
            "a line such as Frame,Row,Column,Intensity. If it is an image, give `first_column='data'`."
        )

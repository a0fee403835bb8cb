"""Tells a table's axes of wavelengths, pixel numbers or positions from its counts.

A title decides. Without one, an axis is a column or row that runs one way, unlike the counts beside it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from ...errors import InputError
from ..recording import are_pixel_numbers
from .titles import COUNTS, Kind, axis_kind, wavelength_unit

# Noise alone puts this many values in order once in 20,000 tables.
CONVINCING = 8
# From the vacuum ultraviolet to the thermal infrared. It takes in ångströms that lack their unit.
_PLAUSIBLE_NM = (100, 20_000)
# Neighbouring columns of a smooth image differ in slope, and in distance from each other, by less than this.
_ALIKE = 5
# Along a grating spectrometer's sensor, the smallest step in wavelength is above this share of the largest.
STEADY = 0.6
# A value that repeats more often than this is resting while another column runs, and was not just rounded.
_MOST_REPEATS = 25


@dataclass(frozen=True)
class Axis:
    """``values`` is ``[frame, pixel]``, in nm for wavelengths. Frames one below another each repeat the axis."""

    kind: Kind
    values: NDArray[np.float64]
    title: str = ""

    @classmethod
    def of(cls, column: NDArray[Any], title: str = "", kind: Kind | None = None) -> "Axis":
        """Return a column that is known to be an axis. Unless given, its kind is found from title or values."""
        if not (known := np.isfinite(column)).all():
            cell = f"the column {title!r}" if title else "its first column"
            row = known.argmin() + 1
            raise InputError(f"row {row} of its table has no wavelength, position or index in {cell}.")
        period = _period(column)
        if rest := len(column) % period:
            raise InputError(f"it is cut off: its last frame has {rest} of the {period} lines of the others.")
        values = np.array([unrounded(frame) for frame in column.astype(np.float64).reshape(-1, period)])
        whole_steps = is_whole(values[0]) and (np.abs(np.diff(values[0])) == 1).all()
        found: Kind = "index" if whole_steps else "wavelength" if could_be_nm(values[0]) else "position"
        kind = kind or _titled_kind(title, values[0]) or found
        return cls(kind, values * (wavelength_unit(title) or 1) if kind == "wavelength" else values, title)

    @property
    def wavelengths(self) -> NDArray[np.float64] | None:
        if self.kind != "wavelength":
            return None
        return self.values[:1] if (self.values == self.values[0]).all() else self.values


def _titled_kind(title: str, values: NDArray[Any]) -> Kind | None:
    """Return the kind of axis that ``title`` names, unless the values show it to be wrong."""
    kind = axis_kind(title)
    # An uncalibrated spectrometer lists its pixels under the title "Wavelength".
    if kind == "wavelength" and are_pixel_numbers(values * (wavelength_unit(title) or 1)):
        return "index"
    # pandas gives the title "index" to any axis.
    return "wavelength" if kind == "index" and is_fractional_nm(values) else kind


def is_fractional_nm(values: NDArray[Any]) -> bool:
    """Whether they are surely wavelengths: pixel numbers and delays go in whole steps."""
    return len(values) >= CONVINCING and could_be_nm(values) and not is_whole(np.diff(values))


def could_be_nm(values: NDArray[Any]) -> bool:
    return bool(_PLAUSIBLE_NM[0] <= values.min() and values.max() <= _PLAUSIBLE_NM[1])


def is_whole(values: NDArray[Any]) -> bool:
    return bool((values == values.round()).all())


def counts_up(values: NDArray[Any]) -> bool:
    """Whether they are 0, 1, 2 ... or 1, 2, 3 ..."""
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def unrounded(values: NDArray[Any]) -> NDArray[Any]:
    """Return an axis that was rounded until its values repeat as the smooth curve that it came from.

    The range of each spectrometer gets its own cubic. Values that no cubic explains are returned as they are.
    """
    steps = np.diff(values)
    moves = np.abs(steps[steps != 0])
    if not max(CONVINCING, len(steps) / _MOST_REPEATS) <= len(moves) < len(steps) or np.isnan(moves).any():
        return values
    digit, smooth = moves.min(), values.astype(np.float64)
    joins = np.flatnonzero((np.abs(steps) > 2.5 * digit) | (steps * (values[-1] - values[0]) < 0)) + 1
    # The parts are views. Noise would fall into very many.
    for part in np.split(smooth, joins) if len(joins) < len(steps) / CONVINCING else ():
        if CONVINCING <= np.count_nonzero(np.diff(part)) < len(part) - 1:
            curve = Polynomial.fit(pixels := np.arange(len(part)), part, 3)(pixels)
            # Rounding errs by half a digit, and the fit adds a little.
            part[:] = curve if np.abs(curve - part).max() <= 0.75 * digit else part
    return smooth


def runs_one_way(values: NDArray[Any]) -> bool:
    """Whether there are several values, all finite, that rise or that fall.

    A long axis may step back now and then, where the ranges of several spectrometers were joined.
    """
    if len(values) < 2 or not np.isfinite(values).all():
        return False
    steps = np.diff(unrounded(values))
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= (0.98 if len(values) > 100 else 1))


def is_even(values: NDArray[Any], share: float = 0.9) -> bool:
    """Whether they run in steps of at least ``share`` of the largest, or lie on a line but for rounding."""
    if not runs_one_way(values):
        return False
    values = unrounded(values)
    steps, line = np.abs(np.diff(values)), np.linspace(values[0], values[-1], len(values))
    return bool(steps.min() >= share * steps.max() or np.abs(values - line).max() <= 0.15 * steps.mean())


def _period(column: NDArray[Any]) -> int:
    """Return after how many lines the column starts again, or its length if it does not."""
    steps = np.sign(np.diff(column))
    turns = np.flatnonzero(steps * steps[steps != 0][:1].sum() < 0) + 1
    if not len(turns):
        return len(column)
    period = int(turns[0])
    regular = np.array_equal(turns, np.arange(period, len(column), period))
    # Where spectra were joined, the axis steps back a little without starting again.
    restarts = abs(column[period] - column[period - 1]) > abs(column[period - 1] - column[0]) / 2
    whole = len(column) % period == 0 and len(column) > 2 * period > 2 * CONVINCING
    return period if regular and (restarts or whole) else len(column)


def begins_with_axis(values: NDArray[Any]) -> bool:
    """Whether the first column of ``values``, which has no title to say so, is an axis and not counts."""
    known = np.isfinite(values[:, 0])
    if values.shape[1] < 2 or known.sum() < (3 if known.all() else CONVINCING):
        return False
    column = values[known, 0]
    period = _period(column)
    first, second, *third = values[known, :3][:period].T.astype(np.float64)
    long, even = period >= CONVINCING, is_even(first)
    if period < 3 or not runs_one_way(first) or np.array_equal(column, values[known, -1]):
        return False
    if not long and not (even and np.array_equal(column, np.resize(first, len(column)))):
        return False
    if not third:
        return True
    if counts_up(first):
        return not (np.diff(second) == 1).all()
    # The edge of a smooth image also runs one way, but so does the column beside it, and it lies near.
    slope, near = _compare(first, second, third[0])
    if 1 / _ALIKE < slope < _ALIKE and (near or not even):
        return False
    return not near or (even or first.min() >= _PLAUSIBLE_NM[0] if long else not is_whole(first))


def _compare(first: NDArray[Any], second: NDArray[Any], third: NDArray[Any]) -> tuple[float, bool]:
    """Return the slope of ``second`` against ``first`` (0 unless it runs one way), and whether they lie near."""
    slope = np.median(np.diff(unrounded(second)) / np.diff(unrounded(first)))
    near = np.median(np.abs(first - second)) <= _ALIKE * np.median(np.abs(second - third))
    return float(slope) if runs_one_way(second) else 0.0, near


def has_axis_row(values: NDArray[Any], *, cornered: bool) -> bool:
    """Whether the first row is an axis. ``cornered``: a corner is empty or words, so a short row will do."""
    if len(values) < 2 or not runs_one_way(values[0]):
        return False
    unlike = len(values) > 2 or not runs_one_way(values[1])
    if len(values[0]) >= CONVINCING - 1 and unlike and begins_with_axis(values[:3].T):
        return True
    if not cornered or len(values) < 3:
        return False
    # It may also be a row of counts that lacks its position, and then resembles the next.
    slope, near = _compare(*values[:3].astype(np.float64))
    return (len(values[0]) > 2 and counts_up(values[0])) or not (slope > 0 and near)


def axis_columns(values: NDArray[Any], labels: tuple[str, ...]) -> dict[int, Kind | None]:
    """Return the columns that are axes, each with the kind that its title gives, or "index", or None."""
    axes: dict[int, Kind | None] = {
        place: kind
        for place, label in enumerate(labels)
        if (kind := _titled_kind(label, values[:, place]))
        and (not place or _repeats_or_runs(values[:, place]))
    }
    untitled = _steady_columns(values, labels, axes) - axes.keys()
    if not axes and untitled <= {0}:
        untitled = {0} if begins_with_axis(values) else set()
    elif counts_up(values[:, 0]):
        untitled.add(0)
    return {place: "index" if counts_up(values[:, place]) else None for place in untitled} | axes


def _steady_columns(
    values: NDArray[Any], labels: tuple[str, ...], titled: dict[int, Kind | None]
) -> set[int]:
    """Return the columns that run in steady steps, if the others are so unlike them that they must be counts."""
    # The first lines are enough to rule out noisy counts, at little cost in a wide table.
    head = values[:64]
    noisy = np.asarray((head[1:] > head[:-1]).any(axis=0) & (head[1:] < head[:-1]).any(axis=0))
    steady, share = np.zeros(len(labels), bool), STEADY if 3 * noisy.sum() >= len(labels) else 0.9
    for place in np.flatnonzero(~noisy) if len(values) > 3 else ():
        column = values[np.isfinite(values[:, place]), place]
        steady[place] = is_even(column, share) and not COUNTS.search(labels[place])
    steady[list(titled)] = True
    copies = np.asarray((head == head[:, :1]).all(axis=0))
    pairs = copies.tolist() == [True, False] * max(len(labels) // 2, 2)
    if pairs and len(head) > 3 and runs_one_way(head[:, 0]):
        return set(range(0, len(labels), 2))
    rest = ~steady & np.isfinite(head).any(axis=0)
    # Steady columns side by side are the mark of a smooth image, unless one is titled or numbers the lines.
    plain = np.asarray(steady & ~(head[1:] == head[:-1] + 1).all(axis=0))
    plain[list(titled)] = False
    if 2 * noisy[rest].sum() > rest.sum() and not (plain[:-1] & plain[1:]).any():
        return set(np.flatnonzero(steady if len(values) >= CONVINCING else steady & copies).tolist())
    # Smooth counts may be steady too. So an axis must be even and stand at an end, unlike the counts beside it.
    ends = {place for place in (0, 1, len(labels) - 1) if steady[place : place + 1].any()}
    ends = {place for place in ends if is_even(values[:, place])} | titled.keys()
    counts = [place for place in range(len(labels)) if place not in ends]
    alike = is_even if len(counts) == 1 else _is_strictly_ordered
    named = {*titled.values()} - {"index"}
    if len(values) < CONVINCING or named or not counts or any(alike(values[:, counts[n]]) for n in (0, -1)):
        return set()
    return ends if 0 in ends or len(labels) == 2 else ends - {1}


def _is_strictly_ordered(values: NDArray[Any]) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _repeats_or_runs(column: NDArray[Any]) -> bool:
    """Whether a titled column could be an axis, if one that starts again or rests while another runs."""
    steps = np.diff(column[np.isfinite(column)])
    return bool(len(steps) and min(np.mean(steps > 0), np.mean(steps < 0)) <= 0.1) or (
        2 * len(np.unique(column)) <= len(column) and len(np.unique(steps.round(6))) <= 3
    )


def frame_column(axis: NDArray[Any], columns: NDArray[Any]) -> int | None:
    """Return which of ``columns`` has each of its values once at each value of the ``axis``, as a shot's number has."""
    pixels = len(np.unique(axis))
    for place, column in enumerate(columns.T if CONVINCING <= pixels < len(axis) else ()):
        if len(np.unique(column)) * pixels == len(axis) == len(np.unique(axis + 1j * column)):
            return place
    return None


def gridded(*keys: NDArray[Any]) -> NDArray[np.intp]:
    """Return the line of each pixel in a table that has a line for each, with one axis for each of ``keys``."""
    places = [np.unique(key, return_inverse=True)[1] for key in keys]
    shape = [int(place.max()) + 1 for place in places]
    if (size := np.prod(shape, dtype=float)) > len(keys[0]):
        grid = " x ".join(map(str, shape))
        raise InputError(f"it is cut off: it lists {len(keys[0]):,} of the {size:,.0f} pixels of {grid}.")
    order = np.ravel_multi_index(places, shape)
    if np.bincount(order).max() > 1:
        raise InputError("it lists a pixel twice. Export it with the ROI, Frame, Row and Column columns.")
    return np.argsort(order).reshape(shape)

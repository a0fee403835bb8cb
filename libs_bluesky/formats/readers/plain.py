"""A plain table of counts, perhaps with an axis down its first column or along its first row."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..dialect import Dialect
from ..recording import Frames, Hints, Recording, Region
from ..tables import Table
from .axes import Axis, find_axis

_MEANING = {
    "wavelength": "the wavelength in nm",
    "index": "a pixel index",
    "position": "a position, and left out",
    "spectral": "a spectral axis that is not a wavelength, and left out",
}


def read(table: Table, hints: Hints, dialect: Dialect) -> Recording:
    values, notes = table.values, list(table.notes)
    top = _numeric_labels(table.labels, dialect)
    label = table.labels[0] if table.labels else ""
    if top is not None and not np.isfinite(top[0]) and len(top) > 2 and _across(top[1:], label):
        # "Wavelength, 500.1, 500.2" names the row, and the column below it numbers the lines.
        label = ""
    if top is None and hints.first_column != "data" and _begins_with_axis(values):
        top, values = values[0].astype(np.float64), values[1:]
    side = first_column(values, label, hints, certain=top is not None and not np.isfinite(top[0]))
    if side is None:
        _refuse_pixel_list(values, hints)
        stack = values[np.newaxis]
    else:
        stack = values[:, 1:].reshape(*side.values.shape, -1)
        if hints.first_column is None:
            notes.append(_explain("column", side) + " If not, give --first-column data, index or wavelength.")
    across = (
        None if top is None else _across(top[side is not None :], table.labels[0] if table.labels else "")
    )
    if top is not None and not table.labels:
        notes.append(_explain("row", across) if across else "its first row was read as the columns' numbers.")

    # Solis writes a line for each column of the sensor, and a single column of counts is a single row.
    turned = stack.shape[2] == 1 or (side is not None and top is None and hints.extension == ".asc")
    region = Region(Frames.of(stack.transpose(0, 2, 1) if turned else stack))
    for axis, along in ((across, int(not turned)), (side, int(turned))):
        if axis is not None and axis.kind in ("wavelength", "spectral"):
            region = replace(region, dispersion=along, wavelengths=axis.wavelengths)
    return Recording("text table", [region], notes=notes)


def first_column(values: NDArray[Any], label: str, hints: Hints, *, certain: bool) -> Axis | None:
    """Return the axis in the first column as the user says, or else as it is found."""
    if hints.first_column == "data":
        return None
    axis = find_axis(values, label, certain=certain or hints.first_column is not None)
    if hints.first_column is None:
        return axis
    if axis is None:
        raise InputError(f"it has only one column, which cannot be both the {hints.first_column} and counts.")
    return Axis(hints.first_column, axis.values)


def _explain(where: str, axis: Axis) -> str:
    first, last = axis.values[0, [0, -1]]
    return f"its first {where} ({first:g} to {last:g}) was read as {_MEANING[axis.kind]}."


def _numeric_labels(labels: tuple[str, ...], dialect: Dialect) -> NDArray[np.float64] | None:
    """Return the numbers in a row of titles such as ``Wavelength, 500.1, 500.2``, with NaN for the corner."""
    try:
        numbers = [
            Dialect(None, "," if "," in label else dialect.decimal).number(label) for label in labels[1:]
        ]
    except ValueError:
        return None
    return np.array([np.nan, *numbers]) if len(numbers) > 1 and np.isfinite(numbers).all() else None


def _across(top: NDArray[np.float64], corner: str) -> Axis | None:
    """Return the spectral axis in a row of numbers, if it is one."""
    if not np.isfinite(top).all():
        return None
    pair = np.column_stack([top, top])
    axis = (
        find_axis(pair, certain=True)
        if len(top) > 1 and abs(np.sign(np.diff(top)).sum()) == len(top) - 1
        else None
    )
    return axis if axis and axis.kind == "wavelength" and len(axis.values) == 1 else None


def _begins_with_axis(values: NDArray[Any]) -> bool:
    if min(values.shape) < 2:
        return False
    rest = values[:, 1:].T
    if np.isnan(values[0, 0]) and len(values) > 3 and np.isfinite(values[0, 1:]).all():
        try:
            if find_axis(values[1:]) is not None:
                return True
        except InputError:
            return False
    if len(rest) < 7 or abs(np.sign(np.diff(np.nan_to_num(rest[:, 0]))).sum()) < len(rest) - 1:
        return False
    return find_axis(rest) is not None


def _refuse_pixel_list(values: NDArray[Any], hints: Hints) -> None:
    """LightField can leave out the titles of its one-line-a-pixel layout, whose columns come in any order."""
    if hints.first_column == "data" or len(values) < 16 or not 3 <= values.shape[1] <= 12:
        return
    with np.errstate(invalid="ignore"):
        steps = np.diff(values[:1000], axis=0)
    counting = (values[0] == 0) & (np.mean(steps == 1, axis=0) > 0.7)
    resting = np.mean(steps == 0, axis=0) > 0.7
    if counting.any() and resting.any():
        raise InputError(
            "it looks like a list of pixels without column titles. Export it with its header labels, or add "
            "a line such as Frame,Row,Column,Intensity. If it is an image, give --first-column data."
        )

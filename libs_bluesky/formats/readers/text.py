"""Frames saved as text or in an Excel workbook. Tells the vendors' exports from plain tables."""

import io
import re
import warnings
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

import numpy as np

from ...errors import InputError
from .. import limits
from ..recording import Hints, Recording, choose_array
from ..sources import damage_in
from ..text import exports, layout
from ..text.tables import Sheet


# Infinite and missing values pass through the tests for an axis, and fail them.
@np.errstate(all="ignore")
def read_text(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    sheet = Sheet(file, hints.decimal)
    if exports.is_matrix(sheet):
        return exports.read_matrix(sheet)
    table = sheet.table()
    if exports.is_pixel_list(table, hints):
        return exports.read_pixel_list(table)
    if settings := exports.solis_settings(table.prose):
        return exports.read_solis(table, settings, hints, ends_in_data=not sheet.footer)
    return layout.read(table, hints)


def read_workbook(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    """Read one sheet by the same rules as text."""
    import openpyxl

    with damage_in("Excel"), warnings.catch_warnings():
        # Of styles and extensions that openpyxl would not save again.
        warnings.simplefilter("ignore")
        with zipfile.ZipFile(file) as archive:
            limits.check_unpacked(sum(part.file_size for part in archive.infolist()), limits.WORKBOOK_BYTES)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: rows for sheet in book.worksheets if (rows := _rows(sheet))}
    shapes = {name: (len(rows), max(map(len, rows))) for name, rows in sheets.items()}
    name = choose_array(shapes, hints.dataset)
    rows, width = sheets[name], shapes[name][1]
    limits.check_frames(1, len(rows), width)
    lines = ("\t".join(map(_cell, row)) + "\t" * (width - len(row)) + "\n" for row in rows)
    if any(isinstance(value, float) for row in rows for value in row):
        hints = replace(hints, decimal=".")
    recording = read_text(io.BytesIO("".join(lines).encode()), hints, closing)
    return replace(recording, format=f"Excel ({name})")


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    """Return a sheet's rows, or none if it holds only words."""
    # Some programs write a wrong size, and openpyxl would stop there.
    sheet.reset_dimensions()
    rows, cells = [], 0
    for row in sheet.values:
        rows.append(row)
        if (cells := cells + len(row) + 1) > limits.WORKBOOK_CELLS:
            raise InputError(f"a sheet has more than the limit of {limits.WORKBOOK_CELLS:,} cells.")
    filled = (str(value) for row in rows for value in row if value is not None)
    return rows if any(re.fullmatch(r"-*[.,]*\d[\d.,]*", value) for value in filled) else []


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "").split())

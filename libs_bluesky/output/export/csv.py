"""Tidy CSV: one header line, then a line for each value of a quantity with all that goes with it."""

import codecs
import re
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any, BinaryIO

import numpy as np
import xarray
from numpy.typing import NDArray

from ...results.measures import MEASURES
from ...results.run import FRAME, Frames, RunInfo
from ...results.words import printable
from ...schema import RecordedOptics
from .contents import ABOVE_SURFACE, PROFILES, choose, contents, noted_in, saved_name

_AXES = (FRAME, "gate_delay", "gate_width", "height", ABOVE_SURFACE, "wavelength", "element", "r")
_BESIDE_EMISSIVITY = ("emissivity", "sigma", "spread", "projection")
_DIAGNOSTICS = [name + end for name in PROFILES for end in ("", "_sigma", "_spread", "_sigma_atomic")]
_LAST = ("shots", "wander", "flicker", "throughput", "response_applied", "flags", "diagnostics_flags")
# A simple unit ends its column's name. The main quantities keep their names, and get a column of units.
_UNIT_SUFFIXES = {unit: f"_{unit}" for unit in ("ns", "mm", "nm", "eV", "sr", "degree")}
_WITH_UNITS_COLUMN = ("emissivity", "line_emissivity", "total_emission", *PROFILES)


class _Part:
    """One run's part of the table. ``fields`` and ``constants`` are by the name of their column."""

    def __init__(self, reconstruction: xarray.Dataset, quantity: str) -> None:
        self.dataset = dataset = contents(reconstruction)
        self.dims = tuple(dim for dim in choose(dataset, quantity).dims if dim != FRAME)
        info = RunInfo.from_dataset(reconstruction)
        carried = list(map(saved_name, info.carried))
        units = {name: dataset[name].attrs.get("units", "") for name in _columns(dataset, quantity, carried)}
        own = {*carried, *(f"{name}_spread" for name in carried)}
        self.fields = {n if n in own else n + _UNIT_SUFFIXES.get(unit, ""): n for n, unit in units.items()}
        labelled = [name for name in (*_WITH_UNITS_COLUMN, *carried) if units.get(name)]
        self.constants: dict[str, Any] = {f"{name}_units": units[name] for name in labelled}
        self.constants |= _optics_columns(info.camera.table) | {"sample": dataset.attrs.get("sample", "")}

    def texts(self) -> list[Any]:
        arrays = (self.dataset[name] for name in self.fields.values())
        return [
            *self.constants.values(),
            *(array.values for array in arrays if array.dtype.kind not in "biuf"),
        ]

    def write(self, file: BinaryIO, fields: Iterable[str], constants: Iterable[str]) -> None:
        """Write a line for each value. A column that only other runs have is left empty."""
        dataset, dims = self.dataset, self.dims
        ending = ",".join(_constant(self.constants.get(column, "")) for column in constants) + "\r\n"
        shape = tuple(dataset.sizes[dim] for dim in dims) or (1,)
        forms = {
            column: (
                name,
                array.dtype if array.dtype.kind in "biuf" else str,
                [array.sizes.get(d, 1) for d in dims],
            )
            for column, name in self.fields.items()
            for array in [dataset[name]]
        }
        for frame in Frames(dataset):
            arrays = {
                c: np.asarray(frame[n], dtype).reshape(size or 1) for c, (n, dtype, size) in forms.items()
            }
            empty = np.full([1] * len(shape), "")
            _write_frame(file, [arrays.get(column, empty) for column in fields], shape, ending)


def write_csv(
    runs: Sequence[xarray.Dataset], file: BinaryIO, quantity: str, *, metadata: bool = False
) -> None:
    """Write the runs one below the other; with ``metadata``, each with the columns that tell it from the others."""
    parts = [_Part(run, quantity) for run in runs]
    fields = dict.fromkeys(column for part in parts for column in part.fields)
    taken = {*fields, *(column for part in parts for column in part.constants)} - {"sample"}
    for part in parts if metadata else ():
        part.constants |= {f"md_{k}" if k in taken else k: v for k, v in noted_in(part.dataset).items()}
    constants = dict.fromkeys(column for part in parts for column in part.constants)
    header = [name if name.isidentifier() else _text(name) for name in (*fields, *constants)]
    texts = [header, *(column for part in parts for column in part.texts())]
    if not all(str(text).isascii() for column in texts for text in np.ravel(column)):
        file.write(codecs.BOM_UTF8)  # Without it, Excel reads the file in the local code page.
    file.write(",".join(header).encode() + b"\r\n")
    for part in parts:
        part.write(file, fields, constants)


def _optics_columns(table: RecordedOptics) -> dict[str, Any]:
    """Return the numbers of the optics that was used. The surface's row and height are fields already."""
    columns = {}
    for name, value in table.model_dump(exclude={"surface", "height"}).items():
        if isinstance(value, dict):
            columns[name] = " x ".join(map(str, value["shape"])) + " pixels"
        elif name == "aberration":
            columns |= {f"aberration_{letter}_mm": part for letter, part in zip("abc", value, strict=True)}
        elif name == "window_defocus":
            columns[name] = ",".join(f"{wavelength:g}nm:{defocus:g}mm" for wavelength, defocus in value)
        else:
            columns[name + "_mm" * (not name.startswith(("surface", "reflectance")))] = value
    return columns


def _columns(dataset: xarray.Dataset, quantity: str, carried: list[str]) -> list[str]:
    dims = {FRAME, *dataset[quantity].dims}
    peers = [str(name) for name, array in dataset.data_vars.items() if {FRAME, *array.dims} == dims]
    if quantity in _BESIDE_EMISSIVITY:
        peers = [*_BESIDE_EMISSIVITY, *_DIAGNOSTICS]
    elif "element" in dims:
        peers += _DIAGNOSTICS
    labels = [str(name) for name, array in dataset.variables.items() if set(array.dims) - {FRAME} == {"line"}]
    wanted = dict.fromkeys(
        [
            *_AXES,
            *labels,
            quantity,
            *(name for name in MEASURES if name in peers),
            *peers,
            *_LAST,
            "surface_row",
            *(name + end for name in carried for end in ("", "_spread")),
        ]
    )
    left_out = {"raw_index", "profile_uncorrected"} - {quantity}
    return [
        n for n in wanted if n in dataset.variables and set(dataset[n].dims) <= dims and n not in left_out
    ]


def _write_frame(file: BinaryIO, arrays: list[NDArray[Any]], shape: tuple[int, ...], ending: str) -> None:
    """Write a row of the frame at a time. A column that is the same in each row is formatted once."""

    def cells(array: NDArray[Any], row: tuple[int, ...]) -> list[str]:
        found = _cells(array[tuple(i % size for i, size in zip(row, array.shape, strict=False))])
        return found * (shape[-1] // len(found))

    first = (0,) * (len(shape) - 1)
    fixed = [cells(array, first) if array.size == array.shape[-1] else None for array in arrays]
    for row in np.ndindex(shape[:-1]):
        columns = [same or cells(array, row) for same, array in zip(fixed, arrays, strict=True)]
        file.write("".join(map(",".join, zip(*columns, repeat(ending)))).encode())


def _cells(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "U":
        return [_text(value) for value in values.tolist()]
    # Nine digits give a 32-bit float back exactly. MATLAB, Origin and pandas all read NaN.
    form = "%.9g," if values.dtype == np.float32 else "%.15g,"
    return (form * len(values) % tuple(values.tolist())).replace("nan", "NaN").split(",")[:-1]


def _constant(value: Any) -> str:
    return (
        f"{value:.15g}"
        if isinstance(value, float)
        else str(value)
        if isinstance(value, int)
        else _text(value)
    )


def _text(value: str) -> str:
    """Quote a cell, behind an apostrophe if a spreadsheet would take it for a formula."""
    text = printable(value)
    guard = "'" if re.match(r"\s*[-=+@＝＋－＠]|\t", text) else ""
    return '"{}"'.format(guard + text.replace('"', '""')) if text else ""

"""Tidy CSV: one header line, then a line for each value of a quantity with all that goes with it."""

import codecs
import re
from itertools import repeat
from typing import Any, BinaryIO

import numpy as np
import xarray
from numpy.typing import NDArray

from ...results.measures import MEASURES
from ...results.run import FRAME, Frames, RunInfo
from ...results.words import printable
from ...schema import RecordedOptics
from .contents import ABOVE_SURFACE, choose, contents, saved_name

_AXES = (FRAME, "gate_delay", "gate_width", "height", ABOVE_SURFACE, "wavelength", "r")
_BESIDE_EMISSIVITY = ("emissivity", "sigma", "spread", "projection")
_DIAGNOSTICS = (
    "temperature",
    "temperature_sigma",
    "temperature_spread",
    "temperature_sigma_atomic",
    "electron_density",
    "electron_density_sigma",
    "electron_density_spread",
)
_LAST = ("shots", "throughput", "response_applied", "flags", "diagnostics_flags")
# A simple unit ends its column's name. The main quantities keep their names, and get a column of units.
_UNIT_SUFFIXES = {unit: f"_{unit}" for unit in ("ns", "mm", "nm", "eV", "sr", "degree")}
_WITH_UNITS_COLUMN = ("emissivity", "line_emissivity", "total_emission", "temperature", "electron_density")


def write_csv(reconstruction: xarray.Dataset, file: BinaryIO, quantity: str) -> None:
    dataset = contents(reconstruction)
    dims = tuple(dim for dim in choose(dataset, quantity).dims if dim != FRAME)
    info = RunInfo.from_dataset(reconstruction)
    carried = list(map(saved_name, info.carried))
    names = _columns(dataset, quantity, carried)
    units = {name: dataset[name].attrs.get("units", "") for name in names}
    own = {*carried, *(f"{name}_spread" for name in carried)}
    header = [name if name in own else name + _UNIT_SUFFIXES.get(units[name], "") for name in names]
    labelled = [*_WITH_UNITS_COLUMN, *(name for name in carried if units.get(name))]
    constants: dict[str, Any] = {f"{name}_units": units[name] for name in labelled if name in names}
    constants |= _optics_columns(info.camera.table) | {"sample": dataset.attrs.get("sample", "")}
    header = [name if name.isidentifier() else _text(name) for name in (*header, *constants)]

    texts = [
        header,
        *constants.values(),
        *(dataset[n].values for n in names if dataset[n].dtype.kind not in "biuf"),
    ]
    if not all(str(text).isascii() for column in texts for text in np.ravel(column)):
        file.write(codecs.BOM_UTF8)  # Without it, Excel reads the file in the local code page.
    file.write(",".join(header).encode() + b"\r\n")
    ending = (
        ",".join(_text(value) if isinstance(value, str) else f"{value:.15g}" for value in constants.values())
        + "\r\n"
    )
    shape = tuple(dataset.sizes[dim] for dim in dims) or (1,)
    shapes = {
        n: [size if d in dataset[n].dims else 1 for d, size in zip(dims, shape, strict=False)] for n in names
    }
    dtypes = {n: dataset[n].dtype if dataset[n].dtype.kind in "biuf" else str for n in names}
    for frame in Frames(dataset):
        arrays = [np.reshape(np.asarray(frame[n], dtypes[n]), shapes[n] or 1) for n in names]
        _write_frame(file, arrays, shape, ending)


def _optics_columns(table: RecordedOptics) -> dict[str, Any]:
    """Return the numbers of the optics that was used. The surface's row and height are fields already."""
    columns = {}
    for name, value in table.model_dump(exclude={"surface", "height"}).items():
        if isinstance(value, dict):
            columns[name] = " x ".join(map(str, value["shape"])) + " pixels"
        else:
            columns[name + "_mm" * (not name.startswith(("surface", "reflectance")))] = value
    return columns


def _columns(dataset: xarray.Dataset, quantity: str, carried: list[str]) -> list[str]:
    dims = {FRAME, *dataset[quantity].dims}
    peers = [str(name) for name, array in dataset.data_vars.items() if {FRAME, *array.dims} == dims]
    if quantity in _BESIDE_EMISSIVITY:
        peers = [*_BESIDE_EMISSIVITY, *_DIAGNOSTICS]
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


def _text(value: str) -> str:
    """Quote a cell, behind an apostrophe if a spreadsheet would take it for a formula."""
    text = printable(value)
    guard = "'" if re.match(r"\s*[-=+@＝＋－＠]|\t", text) else ""
    return '"{}"'.format(guard + text.replace('"', '""')) if text else ""

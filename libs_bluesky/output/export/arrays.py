"""Files of arrays: NeXus HDF5, NumPy's archive, and TIFF for ImageJ."""

import json
import zipfile
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, BinaryIO

import h5py
import numpy as np
import tifffile
import xarray
from numpy.lib import format as npy

from ...errors import InputError
from ...results.fields import FIELDS
from ...results.plasma import PLASMA_FIELDS
from ...results.run import FRAME, Frame, Frames, RunInfo
from ...results.words import printable, run_title
from ...units import format_time
from .contents import ABOVE_SURFACE, PROFILES, blocks, by_saha, choose, contents, saved_name

_PLOTTED = {"data": ("emissivity", "sigma")} | {
    name: (name, f"{name}_sigma") for profile in PROFILES for name in (profile, f"{profile}_map")
}


def write_nexus(reconstruction: xarray.Dataset, file: BinaryIO) -> None:
    """Write HDF5 that is at once NeXus and netCDF-4: groups of class NXdata whose axes are dimension scales."""
    dataset = contents(reconstruction)
    numbered = {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim not in dataset.variables}
    dataset = dataset.assign_coords(numbered)
    with h5py.File(file, "w", track_order=True) as root:
        root.attrs.update(dataset.attrs, default="entry", creator="libs-bluesky")
        for name, variable in dataset.variables.items():
            _write_field(root, str(name), variable)
        _tie_to_axes(root, dataset)
        entry = _describe(root, dataset)
        for group, (signal, errors) in _PLOTTED.items():
            if signal in dataset:
                _link_plot(root, _group(entry, group, "NXdata"), dataset[signal], errors)


def _write_field(group: h5py.Group, name: str, variable: xarray.Variable) -> None:
    if variable.dtype.kind in "biuf":
        field = group.create_dataset(name, variable.shape, variable.dtype)
        for where, values in blocks(variable):
            field[where] = values
    else:
        texts = np.frompyfunc(printable, 1, 1)(variable.values)
        field = group.create_dataset(name, data=texts, dtype=h5py.string_dtype())
    if units := variable.attrs.get("units"):
        field.attrs["units"] = units
    if declared := (FIELDS | PLASMA_FIELDS).get(name):
        field.attrs["long_name"] = declared.description


def _tie_to_axes(root: h5py.File, dataset: xarray.Dataset) -> None:
    scales = [dim for dim in dataset.dims if dataset.variables[dim].dims == (dim,)]
    for dim in scales:
        root[dim].make_scale(dim)
    for name, variable in dataset.variables.items():
        for axis, dim in enumerate(variable.dims):
            if dim in scales and name not in scales:
                root[name].dims[axis].attach_scale(root[dim])
    for name, array in dataset.data_vars.items():
        if others := [str(coord) for coord in array.coords if coord not in scales]:
            root[name].attrs["coordinates"] = " ".join(others)


def _describe(root: h5py.File, dataset: xarray.Dataset) -> h5py.Group:
    attrs = dataset.attrs
    entry = _group(root, "entry", "NXentry", default="data")
    entry["title"] = run_title(RunInfo.from_dataset(dataset))
    if "raw_uid" in attrs:
        entry["entry_identifier"] = attrs["raw_uid"]
    if "raw_time" in attrs:
        entry["start_time"] = datetime.fromtimestamp(attrs["raw_time"], UTC).isoformat()
    _group(entry, "sample", "NXsample")["name"] = attrs.get("sample", "")
    process = _group(entry, "reconstruction", "NXprocess")
    process["program"], process["version"] = "libs-bluesky", version("libs-bluesky")
    for name in ("settings", "table", "versions"):
        note = _group(process, name, "NXnote")
        note["type"], note["data"] = "application/json", attrs.get(name, "{}")
    return entry


def _link_plot(root: h5py.File, group: h5py.Group, signal: xarray.DataArray, errors: str) -> None:
    """Fill an NXdata group with hard links, which take no space."""
    group[signal.name], group[f"{signal.name}_errors"] = root[signal.name], root[errors]
    for name, coord in signal.coords.items():
        group[name] = root[name]
        if coord.dims:
            group.attrs[f"{name}_indices"] = [signal.dims.index(dim) for dim in coord.dims]

    def axis(dim: Any) -> str:
        """Return the coordinate that names the places along ``dim``, if one does."""
        name = {FRAME: "gate_delay", "row": "wavelength", "height": ABOVE_SURFACE}.get(dim, "")
        if name not in signal.coords or signal[name].dims != (dim,):
            return dim
        steps = np.diff(signal[name].values)
        return name if np.isfinite(signal[name]).all() and ((steps > 0).all() or (steps < 0).all()) else dim

    group.attrs.update(signal=signal.name, axes=[axis(dim) for dim in signal.dims])


def _group(parent: h5py.Group, name: str, nx_class: str, **attrs: str) -> h5py.Group:
    group = parent.create_group(name, track_order=True)
    group.attrs.update(NX_class=nx_class, **attrs)
    return group


def write_npz(reconstruction: xarray.Dataset, file: BinaryIO) -> None:
    """Write NumPy's archive, written member by member since ``numpy.savez`` needs every array in memory."""
    dataset = contents(reconstruction)
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    described = {
        "units": {name: variable.attrs.get("units", "") for name, variable in variables.items()},
        "dims": {name: variable.dims for name, variable in variables.items()},
        "metadata": dataset.attrs,
    }
    texts = {name: json.dumps(value, default=str) for name, value in described.items()}
    texts["sample"] = dataset.attrs.get("sample", "")
    variables |= {name: xarray.Variable((), np.array(text)) for name, text in texts.items()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, variable in variables.items():
            if variable.dtype.kind not in "biuf":
                # An array of objects could be read only by unpickling.
                variable = xarray.Variable(variable.dims, np.array(variable.values.tolist(), str))
            dtype = variable.values.dtype if variable.dtype.kind == "U" else variable.dtype
            header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": variable.shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header)
                for _, values in blocks(variable):
                    member.write(values.astype(dtype, copy=False).tobytes())


# Past this a TIFF cannot point to its later pages. ImageJ and tifffile need only the first.
_PAGED_BYTES = 2**32 - 2**26


def write_imagej(reconstruction: xarray.Dataset, file: BinaryIO, quantity: str) -> None:
    """Write a TIFF stack with ImageJ's scale, a label on each slice, and the run's description."""
    dataset = contents(reconstruction)
    variable, frames = choose(dataset, quantity), Frames(dataset)
    dims = [dim for dim in variable.dims if dim != FRAME]
    if dims[-1:] != ["r"]:
        raise InputError(f"{quantity} does not vary with the radius, so it makes no image. Save it as .csv.")
    shape = tuple(dataset.sizes[dim] for dim in dims)
    labels = [_label(frame) for frame in frames]
    column_size = _step(dataset["r"].values)
    row_size, scale = _row_scale(dataset, dims, column_size)
    units = variable.attrs.get("units", "")
    about: dict[str, Any] = {"quantity": quantity, "units": units, "frames": labels, **dataset.attrs}
    if f"{quantity}_from_saha" in dataset:
        about["by_saha"] = by_saha(dataset, quantity)
    for name in ("surface_row", "element", *map(saved_name, RunInfo.from_dataset(reconstruction).carried)):
        if name in dataset:
            about.setdefault("records", {})[name] = _listed(dataset[name].values)
    metadata = {
        "unit": "mm" if column_size else "pixel",
        **scale,
        "xorigin": 0 - dataset["r"].values.flat[0] / column_size if column_size else 0,
        "Info": json.dumps(about, indent=1, default=str),
    }
    images: Any = (frame[quantity].astype(np.float32) for frame in frames)
    if len(dims) == 2:
        metadata |= {"axes": "TYX", "Labels": labels}
    else:
        # Profiles make one image, a row for each frame.
        images, metadata["axes"] = np.array(list(images)), "YX"
    with tifffile.TiffWriter(tifffile.FileHandle(file, "wb", name="export.tif"), imagej=True) as tiff:
        tiff.write(
            images,
            shape=(len(frames), *shape),
            dtype=np.float32,
            resolution=(1 / (column_size or 1), 1 / row_size),
            metadata=metadata,
            truncate=4 * variable.size > _PAGED_BYTES,
        )


def write_imagej_maps(maps: xarray.DataArray, file: BinaryIO, attrs: dict[str, Any]) -> None:
    """Write a scan of heights: a slice for each delay, a channel for each element and a row for each height."""
    heights, column_size = maps["map_height"].values, _step(maps["r"].values) or 1.0
    row_size = float(np.diff(heights).mean())
    is_even = np.allclose(np.diff(heights), row_size, rtol=0.05)
    about = {str(dim): _listed(maps[dim].values) for dim in maps.dims[:-1]} | maps.attrs
    metadata = {
        "axes": "TCYX" if "element" in maps.dims else "TYX",
        "unit": "mm",
        **({"yorigin": -heights[0] / row_size} if is_even else {"yunit": "pixel"}),
        "Info": json.dumps(about | attrs, indent=1, default=str),
    }
    resolution = 1 / column_size, 1 / row_size if is_even else 1
    handle = tifffile.FileHandle(file, "wb", name="export.tif")
    tifffile.imwrite(handle, maps.values, imagej=True, resolution=resolution, metadata=metadata)


def _listed(values: Any) -> list[Any]:
    """JSON has no NaN."""
    return [value if value == value else None for value in np.ravel(values).tolist()]


def _row_scale(
    dataset: xarray.Dataset, dims: list[Any], column_size: float | None
) -> tuple[float, dict[str, Any]]:
    """Return a row's size, and ImageJ's keys for it. Pixel ``i`` is at ``(i - origin) * size``."""
    if dims[0] == "height" and column_size and (size := _step(dataset["height"].values)):
        lowest = np.ravel(dataset.get(ABOVE_SURFACE, dataset["height"]).isel(height=0))
        lowest = lowest[np.isfinite(lowest)]
        # A stack has one origin, though a surface that is found in each frame may move.
        return size, {
            "yorigin": 0 - (np.median(lowest) if lowest.size else dataset["height"].values.flat[0]) / size
        }
    if dims[0] == "row" and dataset["wavelength"].dims == ("row",):
        wavelengths = dataset["wavelength"].values
        if (size := _step(wavelengths)) is not None:
            return size, {"yunit": "nm", "yorigin": -wavelengths[0] / size}
    return 1.0, {"yunit": "pixel"}


def _step(axis: Any) -> float | None:
    """Return the step of an axis that rises evenly, to within half a step."""
    axis = axis.reshape(-1, axis.shape[-1])[0]
    if len(axis) < 2:
        return None
    step = float(axis[-1] - axis[0]) / (len(axis) - 1)
    even = np.abs(axis - axis[0] - step * np.arange(len(axis))).max() < step / 2
    return step if even else None


def _label(frame: Frame) -> str:
    parts = [f"frame {frame[FRAME]}", f"delay {format_time(frame['gate_delay'])}"]
    if "wavelength" in frame and np.isfinite(frame["wavelength"]).all():
        parts.append(f"{frame['wavelength'][0]:.3f} to {frame['wavelength'][-1]:.3f} nm")
    return ", ".join([*parts, *filter(None, [frame["flags"]])])

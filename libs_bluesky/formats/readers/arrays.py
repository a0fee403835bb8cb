"""Files of arrays: NumPy, HDF5 and MATLAB. Nothing in them is ever unpickled."""

import math
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from ...errors import InputError
from ...units import parse_time, parse_wavelength
from .. import limits
from ..recording import (
    CHANNELS,
    EIGHT_BITS,
    Channel,
    Frames,
    Hints,
    Recording,
    Region,
    are_pixel_numbers,
    choose_array,
    stack_shape,
)
from ..sources import damage_in

_NUMERIC_CLASSES = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def read_npy(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    if file.read(2) != b"PK":
        file.seek(0)
        return Recording("NPY", [Region(_npy_frames(file, hints))])
    with damage_in("NPZ"), zipfile.ZipFile(file) as archive:
        shapes = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    shape, _, dtype = _npy_header(member)
                if shape and dtype.kind in "uif":
                    shapes[name.removesuffix(".npy")] = shape
        chosen = choose_array(shapes, hints.dataset)
        limits.check_unpacked(archive.getinfo(f"{chosen}.npy").file_size)
        unpacked = closing.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with archive.open(f"{chosen}.npy") as member:
            shutil.copyfileobj(member, unpacked)
    unpacked.seek(0)
    return Recording(f"NPZ ({chosen})", [Region(_npy_frames(unpacked, hints))])


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return the array's shape, whether it is in Fortran order, and its type."""
    with damage_in("NPY"):
        if npy_format.read_magic(file) == (1, 0):
            return npy_format.read_array_header_1_0(file)
        return npy_format.read_array_header_2_0(file)


def _npy_frames(file: IO[bytes], hints: Hints) -> Frames:
    shape, fortran, dtype = _npy_header(file)

    def frames_of(sizes: tuple[int, ...]) -> Frames:
        count, frame_shape = stack_shape(sizes)
        frames = Frames.stored(file, file.tell(), count, frame_shape, dtype)
        if not fortran:
            return frames
        size = math.prod(shape) * dtype.itemsize
        limits.check_unpacked(size)
        return Frames.of(
            np.frombuffer(file.read(size), dtype).reshape(shape, order="F").reshape(count, *frame_shape)
        )

    return _frames_in_channel(shape, hints.channel, frames_of)


def read_hdf5(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    from_matlab = file.read(6) == b"MATLAB"
    with damage_in("HDF5"):
        root = closing.enter_context(h5py.File(file, "r"))
        shapes = {}

        def note(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "uif":
                # MATLAB also keeps text, truth values and the size of an empty array as numbers.
                kind = _text(item.attrs.get("MATLAB_class", "double"))
                internal = name.startswith("#subsystem#") or "MATLAB_sparse" in item.parent.attrs
                if kind in _NUMERIC_CLASSES and "MATLAB_empty" not in item.attrs and not internal:
                    shapes[name] = item.shape

        # This follows no link into another file.
        root.visititems(note)
        name = choose_array(
            shapes, hints.dataset.replace(".", "/") if from_matlab and hints.dataset else hints.dataset
        )
        data = root[name]
        if from_matlab or "MATLAB_class" in data.attrs:
            recording = _matlab_recording(f"MATLAB 7.3 ({name})", data, hints.channel, partial(_read, data))
            _check_storage(data)
            return recording
        frames = _frames_in_channel(data.shape, hints.channel, partial(_hdf5_frames, data))
        _check_storage(data)
        folder = name[: name.rfind("/") + 1]
        beside = {
            other.removeprefix(folder).lower(): root[other] for other in shapes if other.startswith(folder)
        }
        notes: list[str] = []
        delays = _axis(beside, "gate_delay", {1, frames.count}, notes)
        widths = _axis(beside, "gate_width", {1, frames.count}, notes)
        wavelengths = _axis(beside, "wavelength", set(frames.shape), notes)
    region = Region(frames)
    if np.isfinite(wavelengths).all() and not are_pixel_numbers(wavelengths):
        if frames.shape[0] == frames.shape[1]:
            notes.append("its frames are square, so its wavelengths were taken to run across the columns.")
        region = Region(frames, int(len(wavelengths) == frames.shape[1]), wavelengths[np.newaxis])
    return Recording(f"HDF5 ({name})", [region], delays, widths, notes=notes)


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _read(data: h5py.Dataset, index: tuple[int, ...]) -> NDArray[Any]:
    with damage_in("HDF5"):
        return data[index]


def _hdf5_frames(data: h5py.Dataset, sizes: tuple[int, ...]) -> Frames:
    count, shape = stack_shape(sizes)
    # The axis that counts frames is the first that is longer than one.
    lead = (0,) * next((axis for axis, size in enumerate(sizes) if size > 1), 0)
    return Frames(count, shape, data.dtype, lambda index: _read(data, (*lead, index) if count > 1 else ()))


def _check_storage(data: h5py.Dataset) -> None:
    if data.is_virtual or data.external:
        raise InputError(f"{data.name} only points into other files; give those instead.")
    if data.id.get_storage_size() == 0:
        raise InputError(f"it is empty: nothing was ever written to {data.name}.")
    limits.check_unpacked(math.prod(data.chunks or ()) * data.dtype.itemsize)
    # This adds the compression filters that areaDetector can write with.
    import hdf5plugin  # noqa: F401


def _axis(beside: dict[str, h5py.Dataset], name: str, lengths: set[int], notes: list[str]) -> NDArray[Any]:
    """Return the values of ``name`` in ns or nm, or a NaN. Without a unit they are not used."""
    item = beside.get(name, beside.get(name + "s"))
    if item is not None and item.ndim == 1 and len(item) in lengths:
        unit = item.attrs.get("units", item.attrs.get("unit", ""))
        parse = parse_wavelength if name == "wavelength" else parse_time
        try:
            scale = parse("1 " + _text(unit))
            return item[()].astype(np.float64) * scale
        except InputError:
            notes.append(f"{item.name} has no usable 'units' attribute, so it was not used.")
    return np.full(1, np.nan)


def read_matlab(file: IO[bytes], hints: Hints, closing: ExitStack) -> Recording:
    """Read MATLAB up to version 7. Version 7.3 is HDF5. In all, an array is (row, column, frame)."""
    from scipy.io import loadmat

    def load(name: str, *, as_matlab: bool) -> dict[str, NDArray[Any]]:
        file.seek(0)
        return dict(_arrays_in(name, loadmat(file, variable_names=[name], mat_dtype=as_matlab)[name]))

    with damage_in("MATLAB"), warnings.catch_warnings():
        # SciPy only warns of an unreadable variable. In MATLAB's own types it drops imaginary parts, and in
        # the stored types truth values pass for numbers. So an array must be real in both.
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        shapes: dict[str, tuple[int, ...]] = {}
        for name, shape, kind in _variables(file):
            limits.check_unpacked(math.prod(shape) * 8 if kind in _NUMERIC_CLASSES else 0)
            if kind in (*_NUMERIC_CLASSES, "struct", "cell", "object") and not name.startswith("__"):
                real = load(name, as_matlab=False)
                numeric = real if kind in _NUMERIC_CLASSES else load(name, as_matlab=True)
                shapes |= {path: array.shape for path, array in numeric.items() if path in real}
        if not shapes:
            raise InputError(
                "it holds no array of real numbers. Text, complex numbers and objects are not read."
            )
        name = choose_array(shapes, hints.dataset and hints.dataset.replace(".", "/"))
        array = load(name.partition("/")[0], as_matlab=True)[name]
    return _matlab_recording(f"MATLAB ({name})", array.T, hints.channel, lambda index: array.T[index])


def _variables(file: IO[bytes]) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Yield the name, size and class of each variable. SciPy fails to list an object, such as a string."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    try:
        yield from whosmat(file)
    except TypeError:
        for _, variable in varmats_from_mat(file):
            with suppress(TypeError):
                yield from whosmat(variable)


def _arrays_in(path: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the numeric arrays within a structure or cell array, named like ``run/2/image``."""
    # A function handle or an object keeps its bookkeeping in arrays.
    if not isinstance(value, np.ndarray) or type(value).__name__ in ("MatlabFunction", "MatlabOpaque"):
        return
    if value.dtype.kind in "uif":
        yield path, value
    elif value.dtype.kind in "OV":
        for number, item in enumerate(value.flatten("F"), 1):
            place = f"{path}/{number}" if value.size > 1 else path
            for field in value.dtype.names or ():
                yield from _arrays_in(f"{place}/{field}", item[field])
            if not value.dtype.names:
                yield from _arrays_in(place, item)


def _matlab_recording(
    name: str, stored: Any, channel: Channel | None, plane: Callable[[tuple[int, ...]], NDArray[Any]]
) -> Recording:
    """Return the frames of an array as it is ``stored``, ``[..., column, row]``; ``plane`` reads one."""
    *planes, columns, rows = (1, *stored.shape) if stored.ndim == 1 else stored.shape
    colour: tuple[int, ...] = ()
    if channel is not None and planes[-1:] == [3]:
        planes, colour = planes[:-1], (CHANNELS.index(channel),)
    if sum(size > 1 for size in planes) > 1:
        raise InputError(
            f"its array has size {stored.shape[::-1]}; (row, column) or (row, column, frame) is needed, or "
            "`channel=` for (row, column, colour, frame)."
        )
    frames = Frames(
        math.prod(planes),
        (1, rows) if columns == 1 else (rows, columns),
        stored.dtype,
        lambda index: plane((*(index if size > 1 else 0 for size in planes), *colour)).T,
    )
    notes = [EIGHT_BITS] * bool(stored.dtype == np.uint8 and (colour or frames.count == 3))
    if notes and not colour:
        notes.append("its 3 planes were read as frames. If they are colours, choose one with `channel=`.")
    return Recording(name, [Region(frames)], notes=notes)


def _frames_in_channel(
    shape: tuple[int, ...], channel: Channel | None, frames_of: Callable[[tuple[int, ...]], Frames]
) -> Frames:
    """Return ``frames_of(shape)``, or ``channel`` of them if the array's last axis may hold colours."""
    if channel is None or len(shape) < 3 or shape[-1] not in (3, 4):
        return frames_of(shape)
    *rest, columns, colours = shape
    mixed, first = frames_of((*rest, columns * colours)), CHANNELS.index(channel)
    return Frames(mixed.count, (mixed.shape[0], columns), mixed.dtype, lambda i: mixed[i][:, first::colours])

"""A reconstruction as an xarray Dataset: arrays that are read a frame at a time, selections, and maps over height."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import xarray
from numpy.typing import DTypeLike, NDArray
from xarray.core import indexing

from ..errors import InputError
from ..schema import SLIT_HEIGHT
from ..units import format_time
from .measures import MEASURES, measure, total_units
from .run import AXES, FRAME, UNCROPPED, Frame, Frames, RunInfo, is_cropped, uncropped
from .same_setting import KnownSettings, Setting


def with_measures(whole: xarray.Dataset) -> xarray.Dataset:
    """Add what a selection would lose: the axes, and each frame's measures, worked out when they are read."""
    if not {"emissivity", "profile_row"} <= set(whole):
        return whole
    info, frames = RunInfo.from_dataset(whole), Frames(whole)
    measured = cache(lambda index: measure(info, frames[index])[2:])
    added: dict[str, Any] = {}
    for place, (name, units) in enumerate(zip(MEASURES, ("mm", total_units(info)), strict=True)):
        values = lazy_frames(
            partial(lambda i, index: measured(index)[i], place), range(len(frames)), (), float
        )
        added[name] = xarray.Variable(FRAME, values, {"units": units})
    for name in filter(whole.__contains__, AXES):
        added[UNCROPPED + name] = (*whole[name].dims[:-1], f"{UNCROPPED}{name}_index"), whole[name].values
    if "sigma_common" in whole:
        sigma = whole["sigma"].variable
        noise = lazy_frames(lambda i: _noise(frames[i]), range(len(frames)), sigma.shape[1:], sigma.dtype)
        added["sigma_noise"] = xarray.Variable(sigma.dims, noise, sigma.attrs)
    return whole.assign(added)


def at_delays(dataset: xarray.Dataset, delays: Sequence[float]) -> xarray.Dataset:
    """Return the frames at ``delays``, in ns. These need only be as exact as the program prints them."""
    own = dataset["gate_delay"].values
    matches = np.isclose(own, np.array(delays)[:, None], rtol=1e-3)
    if not matches.any(axis=1).all():
        missing = format_time(delays[int(matches.any(axis=1).argmin())])
        listed = ", ".join(map(format_time, np.unique(own)[:20]))
        raise InputError(f"No frame has the delay {missing}. The delays are: {listed}.")
    return dataset.isel({FRAME: np.flatnonzero(matches.any(axis=0))})


def _noise(frame: Frame) -> Any:
    """Return the part of sigma that averages out. It is not stored, since the other two give it."""
    whole, common = (np.square(frame[name], dtype=float) for name in ("sigma", "sigma_common"))
    return np.sqrt(np.maximum(whole - common, 0))


def checked_selection(dataset: xarray.Dataset) -> xarray.Dataset:
    """Return a reconstruction, or a part of one, with its indices pointing at the nearest that was kept."""
    variables = getattr(dataset, "variables", {})
    if not {"emissivity", "sigma", "r", "raw_index", "flags", "preview"} <= set(variables):
        raise InputError("Give what store.reconstruction(run) returns, or a selection from it.")
    flattened = any(set(variables[axis].dims) <= {FRAME} for axis in AXES if axis in variables)
    if flattened or set(variables["flags"].dims) - {FRAME} or variables["emissivity"].dims[-1] != "r":
        raise InputError("Select from store.reconstruction(run) with isel or sel, by slices or lists.")
    if empty := [dim for dim, size in variables["emissivity"].sizes.items() if not size]:
        raise InputError(f"The reconstruction has no {'frames' if FRAME in empty else empty[0]}.")
    dataset = (
        dataset.copy() if MEASURES[0] in variables or FRAME not in dataset.dims else with_measures(dataset)
    )
    frames = Frames(dataset)
    rows = "height" if "height" in variables else "wavelength"
    for name, axis in (("profile_row", rows), ("boltzmann_index", "r")) if is_cropped(frames[0]) else ():
        if name in variables and axis in variables:
            gaps = np.abs([frame[axis] - uncropped(frame, axis)[frame[name]] for frame in frames])
            dims, shape = variables[name].dims, variables[name].shape
            dataset[name] = variables[name].copy(data=gaps.argmin(axis=1).reshape(shape))
            if axis == rows:
                kept = xarray.Variable(dims, (gaps.min(axis=1) == 0).reshape(shape))
                dataset["profile_uncorrected"] = variables["profile_uncorrected"].where(kept)
    return dataset


def lazy_frames(
    load: Callable[[Any], Any], keys: Sequence[Any], shape: tuple[int, ...], dtype: DTypeLike
) -> Any:
    """Return data for an ``xarray.Variable``, with the frame ``load(key)`` of ``shape`` for each key."""
    return indexing.LazilyIndexedArray(_LazyFrames(load, keys, (len(keys), *shape), np.dtype(dtype)))


@dataclass(eq=False)
class _LazyFrames(xarray.backends.BackendArray):
    """Reads only the frames that are asked for. Small or missing ones are padded."""

    load: Callable[[Any], Any]
    keys: Sequence[Any]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        frames = np.arange(self.shape[0])[key[0]]
        blank = np.broadcast_to(np.zeros((), self.dtype), self.shape[1:])
        selected = np.empty(frames.shape + _select(blank, key[1:]).shape, self.dtype)
        for place, frame in np.ndenumerate(frames):
            selected[place] = _select(self._frame(self.keys[frame]), key[1:])
        return selected

    def _frame(self, key: Any) -> NDArray[Any]:
        array = np.asarray(self.load(key))
        if array.shape == self.shape[1:]:
            return array
        padded = np.full(self.shape[1:], np.nan if self.dtype.kind in "fc" else 0, self.dtype)
        if array.ndim == padded.ndim:
            padded[tuple(map(slice, array.shape))] = array
        return padded


def _select(array: NDArray[Any], key: tuple[Any, ...]) -> NDArray[Any]:
    """Index each axis on its own. From the last, because an integer removes its axis."""
    for axis in reversed(range(len(key))):
        array = array[(slice(None),) * axis + (key[axis],)]
    return array


def height_maps(points: xarray.Dataset, names: Iterable[str]) -> xarray.Dataset | None:
    """Arrange averaged profiles by delay and height.

    Parameters
    ----------
    points
        From `plasma_by_delay` or `combine_repeats`.
    names
        The fields to arrange.

    Returns
    -------
    xarray.Dataset or None
        Each field over ``[gate_delay, slit_height, r]``, with ``element`` after the delay if it has one. A height
        that was not measured at a delay is NaN. None if the run has only one height, or if something else was
        scanned too, so that one delay and height have several profiles.
    """
    if SLIT_HEIGHT not in points or not np.isfinite(points[SLIT_HEIGHT].values).all():
        return None
    known = KnownSettings()  # A motor's reading flickers, but each height is one row of a map.
    readings = zip(points["gate_delay"].values.tolist(), points[SLIT_HEIGHT].values.tolist(), strict=True)
    snapped = [known.snap(Setting(delay, positions=((SLIT_HEIGHT, height),))) for delay, height in readings]
    delays, delay_index = np.unique(np.array([each.delay for each in snapped], float), return_inverse=True)
    heights, height_index = np.unique([each.positions[0][1] for each in snapped], return_inverse=True)
    if len(heights) < 2 or len(set(snapped)) < len(snapped):
        return None
    coords: dict[Any, Any] = {
        "gate_delay": ("gate_delay", delays, {"units": "ns"}),
        SLIT_HEIGHT: (SLIT_HEIGHT, heights, {"units": "mm"}),
    }
    maps = {}
    for name in names:
        profiles = points[name]
        grid = np.full((len(delays), len(heights), *profiles.shape[1:]), np.nan, np.float32)
        grid[delay_index, height_index] = profiles.values
        variable = xarray.Variable(("gate_delay", SLIT_HEIGHT, *profiles.dims[1:]), grid, profiles.attrs)
        maps[name] = variable.transpose(..., SLIT_HEIGHT, "r")
        coords |= {dim: points[dim].variable for dim in profiles.dims[1:]}
    return xarray.Dataset(maps, coords)

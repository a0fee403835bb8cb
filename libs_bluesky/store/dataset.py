"""A derived run as an xarray Dataset, shaped by its own data keys."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..results.repeats import StoredStacks
from ..results.run import AXES, FRAME
from ..results.selection import lazy_frames, with_measures
from ..schema import Stream
from .journal.codec import ArrayRef, Document
from .journal.run import Columns, Run, Tail, read_streams
from .journal.summary import RunSummary, raw_uid_of
from .strict_json import plain_json


def build_dataset(run: Run, raw: Run | None) -> xr.Dataset:
    """Return a derived ``run``. Its ``raw`` run is None if that is not in the store."""
    summary, size, _ = run.state()
    attributes = attributes_of(summary, raw.state().summary if raw else None) | (_losses(raw) if raw else {})
    return from_streams(read_streams(run, size), run.load, attributes, raw and (lambda: Tail(raw).read()))


def _losses(raw: Run) -> dict[str, int]:
    """Return what a sweep counted at its end, such as ``missed_pulses``."""
    summary, size, _ = raw.state()
    if not summary.events.get(Stream.TALLY):
        return {}
    tally = read_streams(raw, size)[Stream.TALLY].data
    return {
        name: tally[name][-1] for name in ("missed_pulses", "lost_frames", "missing_frames") if name in tally
    }


def from_streams(
    streams: dict[str, Columns], load: Callable[[Any], Any], attributes: dict[str, Any], read_raw: Any
) -> xr.Dataset:
    """Return the shots, with their stacks attached for the averages. ``read_raw()`` gives the raw run's documents."""
    shots, stacks = streams.get(Stream.PRIMARY, Columns()), streams.get(Stream.STACKS, Columns())
    # If the shots were only stacked, their own arrays are blank.
    blank = {key: spec for key, spec in stacks.data_keys.items() if spec.get("shape")}
    dataset = _dataset(shots, blank | shots.data_keys, load, attributes)
    if "stack_number" in dataset and "sigma_common" in dataset:
        stored = partial(_dataset, stacks, stacks.data_keys, load, attributes) if stacks.times else None
        restacked = read_raw and partial(_restacked, read_raw, attributes)
        dataset.variables["emissivity"].encoding["stacks"] = StoredStacks(dataset, stored, restacked)
    return dataset


def _restacked(read_raw: Any, attributes: dict[str, Any], groups: Sequence[Sequence[int]]) -> xr.Dataset:
    from ..processing.settings import Settings
    from ..processing.stacking import restack

    fields, events = restack(read_raw, Settings.of(**json.loads(attributes["settings"])), groups)
    stream = Columns()
    for data in events:
        stream.add({"data": data, "time": attributes["time"]})
    return _dataset(
        stream, {name: field.data_key() for name, field in fields.items()}, np.asarray, attributes
    )


def _dataset(
    stream: Columns, specs: dict[str, Document], load: Callable[[Any], Any], attributes: dict[str, Any]
) -> xr.Dataset:
    columns = {key: _column(stream, key, spec) for key, spec in specs.items()}
    shapes = {key: _largest_shape(columns[key], spec) for key, spec in specs.items()}
    dims = {key: _dims(key, specs[key], len(shapes[key])) for key in specs}
    lengths: dict[str, int] = {}
    for key in specs:
        for dim, length in zip(dims[key], shapes[key], strict=True):
            lengths[dim] = max(length, lengths.get(dim, 0))

    variables = {"time": xr.Variable(FRAME, np.array(stream.times, float), {"units": "s"})}
    for key, spec in specs.items():
        attrs = {"units": spec.get("units") or ""}
        if not dims[key]:
            variables[key] = xr.Variable(FRAME, _scalars(columns[key], spec), attrs)
            continue
        shape = tuple(lengths[dim] for dim in dims[key])
        frames = lazy_frames(load, columns[key], shape, _common_type(columns[key]))
        variable = xr.Variable((FRAME, *dims[key]), frames, attrs)
        variables[key] = _shared_axis(variable) if key in AXES and variable.ndim == 2 else variable
    coords = {key: variables.pop(key) for key in ("time", "gate_delay", *AXES) if key in variables}
    if "element" in lengths:
        settings = json.loads(attributes["settings"])
        coords["element"] = xr.Variable("element", [*settings["elements"], *settings["gas"]])
    return with_measures(xr.Dataset(variables, coords, attributes))


def _common_type(values: list[Any]) -> np.dtype[Any]:
    dtypes = {v.dtype if isinstance(v, ArrayRef) else np.asarray(v).dtype for v in values if v is not None}
    return np.result_type(*dtypes) if dtypes else np.dtype(float)


def _column(stream: Columns, key: str, spec: Document) -> list[Any]:
    """A key may be ``shared_by`` a field that numbers sets of frames. Each set then shows its last value."""
    values = stream.data.get(key, [None] * len(stream.times))
    sets = stream.data.get(spec.get("shared_by", ""))
    if not (values and sets):
        return values
    last = dict(zip(sets, values, strict=True))
    # Set 0 stands for a frame on its own.
    return [last[number] if number else value for number, value in zip(sets, values, strict=True)]


def _largest_shape(values: list[Any], spec: Document) -> tuple[int, ...]:
    shapes = {v.shape if isinstance(v, ArrayRef) else np.shape(v) for v in values if v is not None}
    shapes = shapes or {tuple(length or 0 for length in spec.get("shape") or ())}
    ndim = max(map(len, shapes))
    return tuple(map(max, zip(*(shape for shape in shapes if len(shape) == ndim), strict=True)))


def _dims(key: str, spec: Document, ndim: int) -> tuple[str, ...]:
    named = tuple(spec.get("dims") or ())
    return named if len(named) == ndim else tuple(f"{key}_{axis}" for axis in range(ndim))


def _scalars(values: list[Any], spec: Document) -> NDArray[Any]:
    if spec.get("dtype") == "string":
        return np.array(["" if value is None else value for value in values], str)
    return np.array([np.nan if value is None else value for value in values])


def _shared_axis(variable: xr.Variable) -> xr.Variable:
    """Drop the frame dimension if the frames agree wherever they have a value."""
    values = variable.values
    shared = np.fmax.reduce(values, axis=0) if len(values) else np.full(values.shape[1], np.nan)
    if np.all((values == shared) | np.isnan(values)):
        return xr.Variable(variable.dims[1:], shared, variable.attrs)
    return xr.Variable(variable.dims, values, variable.attrs)


def attributes_of(derived: RunSummary, raw: RunSummary | None) -> dict[str, Any]:
    """Text and numbers only, so that the dataset can be saved as it is."""

    def as_text(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(plain_json(value), ensure_ascii=False)

    start = derived.start
    attributes = {
        "uid": derived.uid,
        "status": derived.status,
        "time": derived.time,
        "raw_uid": raw_uid_of(start),
        "scan_id": raw.scan_id if raw else start.get("raw_scan_id"),
        "sample": (raw or derived).sample,
        "plan_name": raw.plan if raw else start.get("raw_plan_name"),
        "raw_status": raw.status if raw else None,
        "raw_time": raw.time if raw else None,
        "settings": as_text(start.get("settings", {})),
        "versions": as_text(start.get("versions", {})),
        "start": as_text(start),
        "raw_start": as_text(raw.start if raw else {}),
    }
    return {key: value for key, value in attributes.items() if value is not None}

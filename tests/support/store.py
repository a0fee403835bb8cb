"""Runs made without devices, for tests of the store."""

import event_model
import numpy as np

SHAPE = (6, 8)


def frame(index, shape=SHAPE):
    """A frame that no other index gives."""
    return np.random.default_rng(index).integers(0, 2**16, shape, dtype=np.uint16)


def data_key(value, **extra):
    kinds = {"b": "boolean", "i": "integer", "f": "number"}
    shape = list(np.shape(value))
    dtype = "array" if shape else kinds.get(np.asarray(value).dtype.kind, "string")
    return {"source": "test", "dtype": dtype, "shape": shape, **extra}


def make_run(rows, *, seq_nums=None, specs=None, configuration=None, **metadata):
    """Yield the documents of a run whose primary events hold ``rows``. Any iterable will do."""
    run = event_model.compose_run(
        uid=metadata.pop("uid", None), time=metadata.pop("time", None), validate=False
    )
    start = {**run.start_doc, "plan_name": "count", **metadata}
    yield "start", start
    descriptor = None
    for index, row in enumerate(rows):
        if descriptor is None:
            keys = {key: data_key(value, **(specs or {}).get(key, {})) for key, value in row.items()}
            descriptor = run.compose_descriptor("primary", keys, configuration=configuration, validate=False)
            yield "descriptor", descriptor.descriptor_doc
        seq_num = seq_nums[index] if seq_nums else index + 1
        times = dict.fromkeys(row, start["time"] + index)
        yield "event", descriptor.compose_event(row, times, seq_num=seq_num, validate=False)
    yield "stop", run.compose_stop()


def shot(index, shape=SHAPE):
    aperture = f'{{"radius": {index}}}'
    return {"iccd_image": frame(index, shape), "iccd_gate_delay": 10.0 * index, "aperture_geometry": aperture}


def scan(frames=3, shape=SHAPE, **metadata):
    return make_run((shot(index, shape) for index in range(frames)), **metadata)


def derived(raw_uid, frames=3, scale=1.0, **metadata):
    rows = (
        {
            "emissivity": scale * frame(index, (4, 5)).astype(np.float32),
            "r": 0.5 * np.arange(5),
            "height": np.arange(4.0),
            "gate_delay": 10.0 * index,
            "flags": "saturated" if index == 1 else "",
        }
        for index in range(frames)
    )
    specs = {
        "emissivity": {"dims": ["height", "r"], "units": "counts/mm"},
        "r": {"dims": ["r"], "units": "mm"},
        "height": {"dims": ["height"], "units": "mm"},
        "gate_delay": {"units": "ns"},
    }
    return make_run(rows, specs=specs, raw_uid=raw_uid, plan_name="reconstruction", **metadata)


def write(store, documents):
    """Store documents and return them."""
    documents = list(documents)
    for name, doc in documents:
        store.write(name, doc)
    return documents


def write_uid(store, documents):
    return write(store, documents)[0][1]["uid"]


def assert_same(found, given):
    """Equal in type and in every bit, NaN included."""
    if isinstance(given, np.ndarray):
        assert (found.dtype, found.shape, found.tobytes()) == (given.dtype, given.shape, given.tobytes())
    elif isinstance(given, dict):
        assert set(found) == set(given)
        for key in given:
            assert_same(found[key], given[key])
    elif isinstance(given, list | tuple):
        assert isinstance(found, type(given))
        for pair in zip(found, given, strict=True):
            assert_same(*pair)
    else:
        assert (type(found), repr(found)) == (type(given), repr(given))


AWKWARD_METADATA = {
    "density": 1e17,
    "huge": 1e300,
    "count": 2**70,
    "unknown": float("nan"),
    "limits": [float("-inf"), -0.0, 2.0],
    "sample": "Stål 鋼 µ 😀",
    "file": "caf\udce9\0.spe",
    "nested": {"$array": 1, 2: None, "a.b": b"\xff"},
}

# Tiled and databroker warn of their own use of other libraries.
TILED_WARNINGS = [
    "ignore::DeprecationWarning:tiled",
    "ignore::DeprecationWarning:databroker",
    "ignore:.*does not have a Zarr V3 specification",
]

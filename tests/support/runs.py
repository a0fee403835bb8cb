"""Hand-made raw runs of a Gaussian plume, whose projection has a closed form."""

import event_model
import numpy as np
from scipy.special import erf

from libs_bluesky import LiveReconstruction
from libs_bluesky.schema import CameraSetup
from libs_bluesky.store.dataset import attributes_of, from_streams
from libs_bluesky.store.journal.run import collect_streams
from libs_bluesky.store.journal.summary import RunSummary, SummaryBuilder

PIXEL = 0.05
SHAPE = (12, 65)
BIAS = 100.0
SETUP = CameraSetup(pixel_pitch=PIXEL, full_scale=65535, bias=BIAS)


def emissivity(r, size=0.4):
    return 100 * np.exp(-((np.asarray(r) / size) ** 2))


def light(open_time=10.0, size=0.4, shape=SHAPE):
    """Counts of parallel rays through `emissivity`, averaged over each pixel."""
    edges = (np.arange(shape[1] + 1) - shape[1] / 2) * PIXEL
    row = 100 * np.pi * size**2 / 2 * np.diff(erf(edges / size)) / PIXEL
    return np.tile(row * open_time, (shape[0], 1))


def shot(image=None, *, delay=1000.0, width=10.0, gain=50.0, accumulations=1, **others):
    return {
        "iccd_image": light(width * accumulations) + BIAS if image is None else image,
        "iccd_gate_delay": delay,
        "iccd_gate_width": width,
        "iccd_gain": gain,
        "iccd_accumulations": accumulations,
        "aperture_geometry": "null",
        **others,
    }


def dark(level=BIAS, **exposure):
    return "dark", shot(np.zeros(SHAPE) + level, **exposure)


def raw_run(*events, setup=SETUP, shape=SHAPE, units=None, **md):
    """Return a run's documents. An event is a primary event's data, or ``(stream, data)``."""
    run = event_model.compose_run(metadata={"scan_id": 1, "plan_name": "by_hand", **md}, validate=False)
    documents, streams = [("start", run.start_doc)], {}
    configuration = setup and {"iccd": {"data": {"iccd_setup": setup.model_dump_json()}}}
    for event in events:
        stream, data = event if isinstance(event, tuple) else ("primary", event)
        if stream not in streams:
            keys = {key: _data_key(key, value, shape, (units or {}).get(key)) for key, value in data.items()}
            streams[stream] = run.compose_descriptor(
                stream, keys, configuration=configuration, validate=False
            )
            documents.append(("descriptor", streams[stream].descriptor_doc))
        documents.append(
            ("event", streams[stream].compose_event(data, dict.fromkeys(data, 0.0), validate=False))
        )
    return [*documents, ("stop", run.compose_stop())]


def _data_key(key, value, shape, units):
    shape = shape if key.endswith(("_image", "_flat")) else np.shape(value)
    dtype = "array" if shape else "string" if isinstance(value, str) else "number"
    return {"source": "test", "dtype": dtype, "shape": list(shape)} | ({"units": units} if units else {})


class Collected(list):
    """A callback that keeps its documents."""

    takes_stacks = False

    def __call__(self, name, doc):
        self.append((name, doc))

    def named(self, wanted):
        return [doc for name, doc in self if name == wanted]

    @property
    def frames(self):
        return [event["data"] for event in self.named("event")]


def send(documents, callback):
    for name, doc in documents:
        callback(name, doc)


def reconstructed(documents, stacks=False, **settings):
    derived, callback = Collected(), LiveReconstruction(**settings)
    derived.takes_stacks = stacks
    callback.subscribe(derived)
    send(documents, callback)
    return derived


def dataset_from_documents(documents, raw=()):
    """Return what a store would give for a derived run, and its ``raw`` run, that are in memory."""
    builder = SummaryBuilder()
    for name, doc in documents:
        builder.add(name, doc)
    attributes = attributes_of(builder.summary(), RunSummary("success", raw[0][1], None, {}) if raw else None)
    return from_streams(
        collect_streams(documents), lambda value: value, attributes, raw.__iter__ if raw else None
    )


def flags(frame):
    return set(frame["flags"].split(",")) - {""}


def assert_same_results(first, second):
    """Compare two stored reconstructions, value for value."""
    assert set(first.data_vars) == set(second.data_vars)
    for name in first.data_vars:
        np.testing.assert_array_equal(first[name].values, second[name].values, err_msg=name)

"""Small reconstructions of every kind that the view, the report and the exports must show."""

import json
import math
from functools import cache

import numpy as np
from support.runs import (
    BIAS,
    PIXEL,
    SETUP,
    Collected,
    dark,
    dataset_from_documents,
    light,
    raw_run,
    reconstructed,
    shot,
)

from libs_bluesky import Circular
from libs_bluesky.schema import CameraSetup

AWKWARD = "=1+1 <b>Cu & Zn</b> $x_1 \\frac$ [red] 銅 \x00"
SIZES = {100.0: 0.3, 400.0: 0.4, 2000.0: 0.5}


def _shot(delay=1000.0, size=0.4, f_number=None, scale=1.0, seed=0, **others):
    counts = scale * light(size=size)
    counts = counts + np.random.default_rng([seed, int(100 * size)]).normal(0, 1, counts.shape)
    if f_number is not None:
        aperture = Circular.from_f_number(f_number)
        counts, others["aperture_geometry"] = counts * aperture.throughput, json.dumps(aperture.to_dict())
    return shot(counts + BIAS, delay=delay, **others)


def _sweep(**options):
    return [_shot(delay, size, **options) for delay, size in SIZES.items()]


def _spectrometer():
    from bluesky import RunEngine

    from libs_bluesky.plans import window_sweep
    from libs_bluesky.sim import simulated_instrument

    raw = Collected()
    rig = simulated_instrument("sim-spectrometer", seed=0, pixels=48)
    RunEngine({}, context_managers=[])(window_sweep(rig, [500, 2000], darks=1), raw.__call__, sample=AWKWARD)
    return raw


def _sphere():
    r = np.hypot(*np.meshgrid(*[np.arange(-32, 33) * PIXEL] * 2))
    images = [1000 * math.sqrt(math.pi) * size * np.exp(-((r / size) ** 2)) + BIAS for size in SIZES.values()]
    shots = [shot(image, delay=delay) for delay, image in zip(SIZES, images, strict=True)]
    return raw_run(*shots, setup=SETUP.model_copy(update={"symmetry": "spherical"}), shape=r.shape)


def _positions():
    """Two places of a scanned motor, with two shots of each delay at each. A shot's light follows its pulse."""
    shots = [
        _shot(delay, size, scale=energy / 50 * dimming, lens=at, pulse_energy=energy, sample_x=0.1 * spot)
        for at, dimming in ((0.010, 1), (0.011, 0.5))
        for spot, energy in enumerate((50.0, 40.0))
        for delay, size in list(SIZES.items())[:2]
    ]
    units = {"lens": "m", "pulse_energy": "mJ", "sample_x": "mm"}
    return raw_run(dark(), *shots, units=units, motors=["lens"], records=["pulse_energy", "sample_x"])


_RAW_RUNS = {
    "positions": _positions,
    "sweep": lambda: raw_run(dark(), *_sweep(), sample=AWKWARD, num_points=3),
    "shots": lambda: raw_run(dark(), *_sweep(), *_sweep(scale=1.2, seed=1)),
    "grid": lambda: raw_run(dark(), *_sweep(f_number=8), *_sweep(f_number=4)),
    "troubled": lambda: raw_run(
        dark(),
        shot(np.zeros((3, 3)), delay=50.0),
        _shot(100.0, 0.3),
        shot(np.minimum(100 * light() + BIAS, 65535), delay=400.0),
        _shot(2000.0, scale=0),
    ),
    "unknown gates": lambda: raw_run(*[_shot(math.nan, size, width=math.nan) for size in SIZES.values()]),
    "one frame": lambda: raw_run(dark(), _shot(f_number=4)),
    "one row": lambda: raw_run(
        *[shot(light(size=size, shape=(1, 65)) + BIAS, delay=delay) for delay, size in SIZES.items()],
        shape=(1, 65),
    ),
    "sphere": _sphere,
    "all failed": lambda: raw_run(shot(), shot(), setup=CameraSetup()),
    "no wavelengths": lambda: raw_run(
        dark(), *_sweep(), setup=SETUP.model_copy(update={"rows": "wavelength"})
    ),
    "spectrometer": _spectrometer,
}
KINDS = tuple(_RAW_RUNS)


@cache
def raw(kind):
    return _RAW_RUNS[kind]()


@cache
def derived(kind):
    return reconstructed(raw(kind), stacks=True)


def dataset(kind):
    return dataset_from_documents(derived(kind), raw(kind))


def long_run(frames, kind="sweep"):
    """Yield the documents of a run whose delay never repeats."""
    (_, start), descriptor, (_, event), *_, stop = derived(kind)
    yield "start", start | {"num_points": frames}
    yield descriptor
    for index in range(frames):
        arrays = {
            name: value.copy() for name, value in event["data"].items() if isinstance(value, np.ndarray)
        }
        data = event["data"] | arrays | {"raw_index": index, "gate_delay": 100.0 + index}
        yield "event", event | {"data": data, "seq_num": index + 1}
    yield stop

"""A plan's arguments: lists of delays, the detectors, checks, and their record in the start document."""

import logging
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from itertools import islice
from typing import Any, ParamSpec

import numpy as np
from bluesky.protocols import Readable
from bluesky.utils import Msg, plan, separate_devices

from .. import shutdown
from ..devices import (
    ICCD,
    FixedAperture,
    Instrument,
    LaserShutter,
    MotorizedAperture,
    SampleStage,
    SlitHeight,
    Spectrometer,
)
from ..devices.readers import PairedSignal, RecordReader
from ..errors import InputError
from ..options.values import finite

logger = logging.getLogger(__name__)

Plan = Generator[Msg, Any, Any]
Detectors = Instrument | Sequence[Instrument | Readable]
Step = dict[Any, Any]
"""Where each movable device should be for one frame."""

_Arguments = ParamSpec("_Arguments")

MOST_FRAMES = 1_000_000
_MOST_LISTED = 200


def linear_delays(start: float, stop: float, num: int) -> list[float]:
    """Return ``num`` evenly spaced delays from ``start`` to ``stop``, in ns and to the picosecond.

    Examples
    --------
    >>> linear_delays(100, 300, 3)
    [100.0, 200.0, 300.0]
    """
    return np.linspace(*_checked(start, stop, num)).round(3).tolist()


def log_delays(start: float, stop: float, num: int) -> list[float]:
    """Return ``num`` delays in equal ratios from ``start`` to ``stop``, in ns and to the picosecond.

    Examples
    --------
    >>> log_delays(10, 1000, 3)
    [10.0, 100.0, 1000.0]
    """
    start, stop, num = _checked(start, stop, num)
    if min(start, stop) <= 0:
        raise InputError(f"A logarithmic sweep needs delays above zero, not {min(start, stop):g} ns.")
    return np.geomspace(start, stop, num).round(3).tolist()


def _checked(start: float, stop: float, num: int) -> tuple[float, float, int]:
    count = whole(num, "The number of delays", 1)
    return finite(start, "The first delay"), finite(stop, "The last delay"), count


def resolve(detectors: Detectors, *, any_camera: bool = False) -> tuple[Instrument, list[Any]]:
    """Return the instrument that ``detectors`` make up, and everything to read with each frame.

    With ``any_camera``, the instrument's ``iccd`` may be None.
    """
    given = [detectors] if isinstance(detectors, Instrument) else listed(detectors, "detectors")
    devices = [part for item in given for part in (item if isinstance(item, Instrument) else [item])]
    # Records bring their instrument's lag along.
    lags = [
        each.rig.record_lag for each in devices if isinstance(each, RecordReader | PairedSignal) and each.rig
    ]
    devices = [each.device if isinstance(each, RecordReader) else each for each in devices]
    if isinstance(detectors, Instrument):
        return detectors, devices
    for device in devices:
        if not hasattr(device, "read"):
            raise InputError(f"{device!r} is not a device. The detectors come first, then the delays.")
    motors = [motor for device in devices if isinstance(device, SampleStage) for motor in device.motors]
    devices = separate_devices([*devices, *motors])

    def only(kind: type, *alike: type) -> Any:
        found = [device for device in devices if isinstance(device, (kind, *alike))]
        if len(found) > 1:
            raise InputError(f"A sweep takes one {kind.__name__} among its detectors, not {len(found)}.")
        return found[0] if found else None

    rig = next((item for item in given if isinstance(item, Instrument)), None)
    parts = {
        "iccd": only(ICCD),
        "aperture": only(MotorizedAperture, FixedAperture),
        "spectrometer": only(Spectrometer),
        "sample_stage": only(SampleStage),
        "slit_height": only(SlitHeight),
        "shutter": only(LaserShutter) or (rig and rig.shutter),
    }
    if parts["iccd"] is None and not any_camera:
        raise InputError(
            "A sweep takes one ICCD among its detectors, or another camera with the signal of its `delay=`."
        )
    if rig is None and parts["aperture"] is None and parts["iccd"] is not None:
        logger.warning("No aperture is among the detectors, so the frames will be taken for parallel rays.")
    rig = replace(rig, records=(), **parts) if rig else Instrument(record_lag=next(iter(lags), 0.0), **parts)
    return rig, [each for each in devices if each is not parts["shutter"]]


def guarded_plan(function: Callable[_Arguments, Plan]) -> Callable[_Arguments, Plan]:
    """As Bluesky's ``plan``. The call, unlike the plan's steps, is on the thread that may catch signals."""
    marked = plan(function)

    @wraps(marked)
    def called(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Plan:
        shutdown.listen()
        return marked(*args, **kwargs)

    return called


def is_dry_run() -> Plan:
    """Return whether the plan is only being listed, so that no message has an effect or an answer."""
    return (yield Msg("rewindable", None, None)) is None


def check_steps(steps: Iterable[Step]) -> None:
    """Raise unless every position lies within its device's limits."""
    # Limits may have to be fetched from the hardware, so each position is checked once.
    distinct = {(device, repr(position)): position for step in steps for device, position in step.items()}
    for (device, _), position in distinct.items():
        device.check_value(position)


def whole(value: Any, what: str, least: int) -> int:
    if finite(value, what) % 1 or not least <= value <= MOST_FRAMES:
        raise InputError(f"{what} must be a whole number from {least} to {MOST_FRAMES:,}, not {value}.")
    return int(value)


def listed(values: Any, what: str) -> list[Any]:
    """Return one value or several as a list that is neither empty nor endless."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        values = [] if values is None else [values]
    values = list(islice(values, MOST_FRAMES + 1))
    if not values:
        raise InputError(f"No {what} were given.")
    check_frame_count(len(values))
    return values


def check_frame_count(frames: int) -> None:
    if frames > MOST_FRAMES:
        raise InputError(f"A sweep takes at most {MOST_FRAMES:,} frames; split it into several.")


def recorded(value: Any) -> Any:
    """Return an argument as plain JSON. A long list is summed up, since the events hold every value."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): recorded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if len(value) > _MOST_LISTED:
            return {"count": len(value), "first": recorded(value[0]), "last": recorded(value[-1])}
        return [recorded(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", None) or repr(value)

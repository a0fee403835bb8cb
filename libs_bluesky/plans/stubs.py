"""The steps that every sweep shares."""

import logging
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Readable
from bluesky.utils import FailedStatus, Msg, separate_devices

from ..devices import ICCD, FixedAperture, Instrument, MotorizedAperture, Spectrometer
from ..devices.part import Part
from ..errors import DeviceError, InputError, LibsError
from ..schema import Stream
from ..tomography.arguments import finite
from .arguments import listed, recorded

logger = logging.getLogger(__name__)

Plan = Generator[Msg, Any, Any]
Detectors = Instrument | Sequence[Instrument | Readable]
Step = dict[Any, Any]
"""Where each movable device should be for one frame."""


def resolve(detectors: Detectors) -> tuple[Instrument, list[Any]]:
    """Return the instrument that ``detectors`` make up, and everything to read with each frame."""
    if isinstance(detectors, Instrument):
        return detectors, list(detectors)
    given = listed(detectors, "detectors")
    devices = [part for item in given for part in (item if isinstance(item, Instrument) else [item])]
    for device in devices:
        if not hasattr(device, "read"):
            raise InputError(f"{device!r} is not a device. The detectors come first, then the delays.")
    devices = separate_devices(devices)

    def only(kind: type, *alike: type) -> Any:
        found = [device for device in devices if isinstance(device, (kind, *alike))]
        if len(found) > 1 or (not found and kind is ICCD):
            raise InputError(f"A sweep takes one {kind.__name__} among its detectors, not {len(found)}.")
        return found[0] if found else None

    parts = {
        "iccd": only(ICCD),
        "aperture": only(MotorizedAperture, FixedAperture),
        "spectrometer": only(Spectrometer),
    }
    defaults = next((vars(item) for item in given if isinstance(item, Instrument)), {})
    if not defaults and parts["aperture"] is None:
        logger.warning("No aperture is among the detectors, so the frames will be taken for parallel rays.")
    return Instrument(**{**defaults, **parts}), devices


def checked_delays(rig: Instrument, delays: Any) -> list[float]:
    given = listed(rig.delays if delays is None else delays, "gate delays")
    checked = [finite(delay, "A gate delay in ns") for delay in given]
    # The hardware would round them all to zero, and the shots would be spent.
    if 0 < (latest := max(map(abs, checked))) < 0.01:
        raise InputError(f"Gate delays are in ns, and the latest is {latest:g}. Were they given in seconds?")
    return checked


def window_steps(rig: Instrument, windows: Any) -> list[Step]:
    if rig.spectrometer is None:
        raise InputError("A sweep over spectral windows needs a spectrometer, and this instrument has none.")
    centers = listed(rig.windows if windows is None else windows, "spectral windows")
    return [{rig.spectrometer.center_wavelength: finite(center, "A window in nm")} for center in centers]


def check_steps(steps: Iterable[Step]) -> None:
    """Raise unless every position lies within its device's limits."""
    seen = set()
    for step in steps:
        for device, position in step.items():
            # Limits may have to be fetched from the hardware, so each position is checked once.
            if (key := (device, repr(position))) not in seen:
                seen.add(key)
                device.check_value(position)


def take_darks(iccd: ICCD, count: int) -> Plan:
    """Take frames with the intensifier off, at the present settings."""
    for _ in range(count):
        yield from bps.checkpoint()
        yield from bps.mv(iccd.dark, True)
        yield from bps.trigger_and_read([iccd], name=Stream.DARK.value)
    if count:
        yield from bps.checkpoint()
        yield from bps.mv(iccd.dark, False)


def _end_other_moves(devices: list[Any]) -> Plan:
    """Moves made together often fail together, and a second failure would break into the closing of the run."""
    for device in devices:
        if isinstance(device, Part):
            device.stop(success=True)
    with suppress(FailedStatus):
        yield from bps.sleep(0.05)


def run_sweep(
    body: Callable[[], Plan],
    rig: Instrument,
    devices: list[Any],
    *,
    plan_name: str,
    plan_args: Mapping[str, Any],
    num_points: int,
    outer: Any,
    md: Mapping[str, Any] | None,
) -> Plan:
    """Stage the devices and run ``body`` as one run. Unstaging, which no ending skips, makes the camera safe.

    ``outer`` is the signal that changes from one sweep of the delays to the next, if there is one.
    """
    if md is not None and not isinstance(md, Mapping):
        raise InputError(f"md must be a dictionary, not {md!r}.")
    iccd = rig.iccd
    motors = [iccd.gate.delay.name] if outer is None else [outer.name, iccd.gate.delay.name]
    names = [device.name for device in devices]
    start = {
        "plan_name": plan_name,
        "plan_args": recorded({"detectors": names, **plan_args}),
        "detectors": names,
        "motors": motors,
        "num_points": num_points,
        "num_intervals": num_points - 1,
        **({"instrument": rig.name} if rig.name else {}),
        **(md or {}),
    }
    # One dimension even for a grid: the points of a logarithmic or shuffled sweep lie on no regular mesh.
    start["hints"] = {"dimensions": [[motors[::-1], Stream.PRIMARY.value]], **start.get("hints", {})}
    iccd.flat.get()  # refuses one of the wrong shape

    def run() -> Plan:
        try:
            if iccd.has_flat:
                yield from bps.checkpoint()
                yield from bps.trigger_and_read([iccd.flat], name=Stream.FLAT.value)
            yield from body()
        except FailedStatus as failure:
            yield from _end_other_moves([iccd.gate, *(device for device in devices if device is not iccd)])
            # The device's own message belongs in the stop document and in front of the user.
            if isinstance(failure.__cause__, LibsError):
                raise failure.__cause__ from failure.__cause__.__cause__
            raise

    # Devices are unstaged in reverse, and the camera should not wait for the others.
    camera_last = sorted(devices, key=lambda device: device is iccd)
    warning = f"The intensifier of {iccd.name} could not be confirmed off; check it by hand."
    try:
        uid = yield from bpp.stage_wrapper(bpp.run_wrapper(run(), md=start), camera_last)
    except DeviceError as error:
        if iccd.armed and "confirmed off" not in str(error):
            raise DeviceError(f"{error} {warning}") from error
        raise
    if iccd.armed:
        raise DeviceError(f"The sweep is complete. {warning}")
    return uid

"""Plans that take the frames for measuring a set-up's optics, and for calibrating it with lamps."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp

from ..devices import FixedAperture, Instrument, MotorizedAperture
from ..devices.apertures import FourBladeSlit
from ..errors import InputError
from ..tomography import Aperture
from ..tomography.calibration.focus import Side, half_aperture
from .arguments import Plan
from .fixed_exposure import aperture_grid, gate_sweep, window_sweep

_NARROWING = 4
_LENS_OPENINGS = 1, 0.7, 0.4


def target_frames(
    rig: Instrument, delay: float | None = None, window: float | None = None, **exposure: Any
) -> Plan:
    """Take frames of a lamp, a ruler, a knife edge or a pinhole. A laser shutter stays closed, and the stage still.

    ``delay`` in ns and the spectrometer's ``window`` in nm are by default as they are now. ``exposure`` takes the
    keywords of `gate_sweep`, whose limits and dark frames hold here too.
    """
    sweep = gate_sweep if window is None else partial(window_sweep, windows=[window])
    delays = [rig.iccd.gate.delay.get() if delay is None else delay]
    with nullcontext() if rig.shutter is None else rig.shutter.kept_closed():
        return (yield from sweep(rig, delays, shots_per_spot=0, cleaning_shots=0, **exposure))


def target_at_openings(rig: Instrument, delay: float, **exposure: Any) -> Plan:
    """Take frames of a knife edge or a pinhole through the aperture as it stands, and through two smaller ones."""
    if (aperture := rig.motorized_aperture) is None:
        raise InputError(
            "The aperture has no motors. Take the frames at each opening yourself, and give their files."
        )
    sizes = {axis: getattr(aperture, axis) for axis in aperture.axes if not axis.startswith("center")}
    openings = [
        {axis: max(share * motor.get(), motor.low_limit) for axis, motor in sizes.items()}
        for share in _LENS_OPENINGS
    ]
    exposure |= {"shots_per_spot": 0, "cleaning_shots": 0}
    with nullcontext() if rig.shutter is None else rig.shutter.kept_closed():
        return (yield from _at_openings(rig, aperture, delay, openings, exposure))


def can_halve(rig: Instrument) -> bool:
    """Return whether the aperture's motors can open its left and right halves, for `slit_halves`."""
    if not isinstance(rig.aperture, FourBladeSlit):
        return False
    try:
        for opening in _halves(rig.aperture):
            rig.aperture.check_value(opening)
    except InputError:
        return False
    return True


def slit_halves(rig: Instrument, delay: float, **exposure: Any) -> Plan:
    """Take frames through the left and the right half of a four-blade slit."""
    assert isinstance(rig.aperture, FourBladeSlit)
    return (yield from _at_openings(rig, rig.aperture, delay, _halves(rig.aperture), exposure))


def covered_half(rig: Instrument, delay: float, side: Side, **exposure: Any) -> Plan:
    """Take frames while a card leaves one ``side`` of the aperture open, and record that half as the aperture."""
    half = FixedAperture(half_aperture(whole_aperture(rig), side))
    return (yield from gate_sweep(replace(rig, aperture=half), [delay], **exposure))


def wide_and_narrow(rig: Instrument, delay: float, **exposure: Any) -> Plan:
    """Take frames through the aperture as it stands and, if it has motors, at a quarter of that height."""
    if (aperture := rig.motorized_aperture) is None:
        return (yield from gate_sweep(rig, [delay], **exposure))
    axis = "height" if "height" in aperture.axes else aperture.axes[0]
    wide = getattr(aperture, axis).get()
    narrow = min(max(wide / _NARROWING, getattr(aperture, axis).low_limit), wide)
    return (yield from _at_openings(rig, aperture, delay, [{axis: wide}, {axis: narrow}], exposure))


def whole_aperture(rig: Instrument) -> Aperture:
    """Return the opening as it stands."""
    shape = rig.aperture.shape if isinstance(rig.aperture, FixedAperture) else None
    if rig.motorized_aperture is not None:
        shape = rig.motorized_aperture.geometry_at()
    if shape is None:
        raise InputError(
            "This calibration needs the aperture: describe it under [aperture] in the instrument file."
        )
    return shape


def _halves(slit: FourBladeSlit) -> list[dict[str, float]]:
    width, center = slit.width.get(), slit.center_u.get()
    return [{"width": width / 2, "center_u": center + side * width / 4} for side in (-1, 1)]


def _at_openings(
    rig: Instrument,
    aperture: MotorizedAperture,
    delay: float,
    openings: Sequence[Mapping[str, float]],
    exposure: dict[str, Any],
) -> Plan:
    # In reverse, so that the slit is centred before it widens.
    before = {axis: getattr(aperture, axis).get() for axis in reversed(list(openings[0]))}
    sweep = aperture_grid(rig, [delay], openings, **exposure)
    return (yield from bpp.finalize_wrapper(sweep, bps.mv(aperture, before)))

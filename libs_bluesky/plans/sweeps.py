"""Sweeps of the gate delay whose points are all known beforehand."""

import secrets
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import plan

from ..devices import Instrument
from ..errors import InputError
from ..tomography.arguments import finite, positive
from .arguments import check_frame_count, listed, whole
from .stubs import (
    Detectors,
    Plan,
    Step,
    check_steps,
    checked_delays,
    resolve,
    run_sweep,
    take_darks,
    window_steps,
)


@plan
def gate_sweep(
    detectors: Detectors,
    delays: Sequence[float] | None = None,
    *,
    width: float | Sequence[float] | None = None,
    width_fraction: float | None = None,
    shots: int = 1,
    gain: float | None = None,
    accumulations: int | None = None,
    shuffle: bool = False,
    seed: int | None = None,
    darks: int = 3,
    per_step: Callable[..., Plan] | None = None,
    md: dict[str, Any] | None = None,
) -> Plan:
    """Take frames at a series of gate delays.

    Parameters
    ----------
    detectors
        An instrument, or a list with one ICCD, its aperture and spectrometer, and anything else to read.
    delays
        From the laser pulse to the opening of the gate, ns. By default the instrument's.
    width
        Of the gate, ns: one for all delays, or one for each. By default the instrument's, else as it is now.
    width_fraction
        The width as a part of the delay instead, though never below the camera's shortest gate.
    shots
        Frames at each delay.
    gain
        Of the intensifier. By default as it is now.
    accumulations
        Laser shots summed in each frame. By default as it is now.
    shuffle
        Take the frames in random order, so that the deepening crater does not pass for a trend with delay.
    seed
        Of that order. One is drawn, and recorded, if none is given.
    darks
        Frames taken first with the intensifier off, in the stream "dark".
    per_step
        Replaces ``bluesky.plan_stubs.one_nd_step`` for each frame.
    md
        Metadata for the start document.

    Examples
    --------
    >>> RE(gate_sweep(rig, log_delays(50, 5000, 12), width_fraction=0.1))  # doctest: +SKIP
    """
    return (yield from _sweep("gate_sweep", **locals()))


@plan
def aperture_grid(
    detectors: Detectors,
    delays: Sequence[float] | None = None,
    openings: Sequence[float | Mapping[str, float]] | None = None,
    *,
    width: float | Sequence[float] | None = None,
    width_fraction: float | None = None,
    shots: int = 1,
    gain: float | None = None,
    accumulations: int | None = None,
    shuffle: bool = False,
    seed: int | None = None,
    darks: int = 3,
    per_step: Callable[..., Plan] | None = None,
    md: dict[str, Any] | None = None,
) -> Plan:
    """Repeat a gate-delay sweep at each of the aperture's openings, in one run.

    An opening is an iris's diameter, a slit's width or a mask's height in mm, or a mapping of axes to mm.
    The other parameters are those of `gate_sweep`.
    """
    return (yield from _sweep("aperture_grid", **locals()))


@plan
def window_sweep(
    detectors: Detectors,
    delays: Sequence[float] | None = None,
    windows: Sequence[float] | None = None,
    *,
    width: float | Sequence[float] | None = None,
    width_fraction: float | None = None,
    shots: int = 1,
    gain: float | None = None,
    accumulations: int | None = None,
    shuffle: bool = False,
    seed: int | None = None,
    darks: int = 3,
    per_step: Callable[..., Plan] | None = None,
    md: dict[str, Any] | None = None,
) -> Plan:
    """Repeat a gate-delay sweep in each of the spectrometer's windows, in one run.

    A window is a centre wavelength in nm; by default they are the instrument's.
    The other parameters are those of `gate_sweep`.
    """
    return (yield from _sweep("window_sweep", **locals()))


def _sweep(plan_name: str, *, detectors: Detectors, md: dict[str, Any] | None, **args: Any) -> Plan:
    rig, devices = resolve(detectors)
    iccd = rig.iccd
    outer_signal, outer_steps = _outer_steps(rig, args)
    delays = args["delays"] = checked_delays(rig, args["delays"])
    shots, darks = whole(args["shots"], "shots", 1), whole(args["darks"], "darks", 0)
    check_frame_count(len(outer_steps) * len(delays) * shots)
    gates = [
        {iccd.gate.delay: delay, iccd.gate.width: width}
        for delay, width in zip(delays, _widths(rig, args), strict=True)
    ]
    camera = {getattr(iccd, name): args[name] for name in ("gain", "accumulations") if args[name] is not None}
    check_steps([camera, *outer_steps, *gates])

    if args["shuffle"]:
        args["seed"] = secrets.randbelow(2**31) if args["seed"] is None else args["seed"]
        if not isinstance(args["seed"], int | np.integer) or args["seed"] < 0:
            raise InputError(f"The seed must be a whole number from 0 up, not {args['seed']!r}.")
    per_step = args["per_step"] or bps.one_nd_step

    def body() -> Plan:
        rng = np.random.default_rng(args["seed"]) if args["shuffle"] else None
        positions: Step = defaultdict(lambda: None)
        yield from bps.move_per_step(camera | gates[0], positions)
        yield from take_darks(iccd, darks)
        for outer in outer_steps:
            order = np.arange(len(gates)).repeat(shots)
            for index in order if rng is None else rng.permutation(order):
                yield from per_step(devices, outer | gates[index], positions)
        # Or a pause from here on would fire the last shot again.
        yield from bps.checkpoint()

    frames = len(outer_steps) * len(gates) * shots
    return (
        yield from run_sweep(
            body,
            rig,
            devices,
            plan_name=plan_name,
            plan_args=args,
            num_points=frames,
            outer=outer_signal,
            md=md,
        )
    )


def _outer_steps(rig: Instrument, args: dict[str, Any]) -> tuple[Any, list[Step]]:
    """Return the signal that changes between sweeps of the delay and its steps; note them in ``args``."""
    if "windows" in args:
        steps = window_steps(rig, args["windows"])
        (signal,) = steps[0]
        args["windows"] = [step[signal] for step in steps]
        return signal, steps
    if "openings" in args:
        if (aperture := rig.motorized_aperture) is None:
            raise InputError("A grid of openings needs a motorised aperture, and this instrument has none.")
        args["openings"] = listed(args["openings"], "aperture openings")
        return aperture.opening, [{aperture: opening} for opening in args["openings"]]
    return None, [{}]


def _widths(rig: Instrument, args: dict[str, Any]) -> list[float]:
    """Return the gate's width at each delay, and note in ``args`` any default that was used."""
    delays, width, fraction = args["delays"], args["width"], args["width_fraction"]
    if width is not None and fraction is not None:
        raise InputError("Give the gate's width or its fraction of the delay, not both.")
    if width is None and fraction is None:
        width, fraction = rig.width, rig.width_fraction
    if width is None and fraction is not None:
        fraction = args["width_fraction"] = positive(fraction, "width_fraction")
        return [max(round(fraction * delay, 3), rig.iccd.limits.min_gate_width) for delay in delays]
    given = listed(rig.iccd.gate.width.get() if width is None else width, "gate widths")
    widths = [finite(each, "A gate width in ns") for each in given]
    if len(widths) not in (1, len(delays)):
        raise InputError(
            f"There are {len(widths)} gate widths for {len(delays)} delays; give one, or one each."
        )
    args["width"] = widths[0] if len(widths) == 1 else widths
    return widths * (len(delays) // len(widths))

"""Sweeps of the gate delay whose points are all known beforehand."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from ..errors import InputError
from ..options.values import finite, positive
from .arguments import Detectors, Plan, guarded_plan, listed
from .sweep import Sweep


@guarded_plan
def gate_sweep(
    detectors: Detectors,
    delays: Sequence[float] | None = None,
    *,
    width: float | Sequence[float] | None = None,
    width_fraction: float | None = None,
    heights: Sequence[float] | None = None,
    shots: int = 1,
    gain: float | None = None,
    accumulations: int | None = None,
    shuffle: bool = False,
    seed: int | None = None,
    darks: int = 3,
    shots_per_spot: int | None = None,
    cleaning_shots: int | None = None,
    area: Sequence[Sequence[float]] | None = None,
    pitch: float | None = None,
    first_spot: int | None = None,
    delay: Any = None,
    width_signal: Any = None,
    time_unit: str | None = None,
    per_step: Callable[..., Plan] | None = None,
    md: dict[str, Any] | None = None,
) -> Plan:
    """Take frames at a series of gate delays.

    Parameters
    ----------
    detectors
        An instrument, or a list with one ICCD, its aperture and spectrometer, and anything else to read.
        With ``delay``, any ophyd or ophyd-async camera may take the ICCD's place.
    delays
        From the laser pulse to the opening of the gate, ns. By default the instrument's.
    width
        Of the gate, ns: one for all delays, or one for each. By default the instrument's, else as it is now.
    width_fraction
        The width as a part of the delay instead, though never below the camera's shortest gate.
    heights
        Repeat the sweep with the spectrometer's slit at each of these heights above the sample, mm.
    shots
        Frames at each delay. A camera that can takes them as one burst.
    gain
        Of the intensifier. By default as it is now.
    accumulations
        Laser shots summed in each frame. By default as it is now.
    shuffle
        Take the frames in random order, so that the deepening crater does not pass for a trend with delay.
    seed
        Of that order. One is drawn, and recorded, if none is given.
    darks
        Frames taken first with the intensifier off and the laser's shutter closed, in the stream "dark".
    shots_per_spot
        Laser shots before the sample stage moves to a fresh spot; 0 keeps it still. By default the stage's.
    cleaning_shots
        Laser shots on each fresh spot before measuring, in the stream "cleaning". By default the instrument's.
    area
        The two ends of each of the stage's axes, mm: ``[(0, 10), (0, 5)]``. By default the stage's.
    pitch
        From one spot to the next, mm. By default the stage's.
    first_spot
        Its number, from 1. By default the one after the last that was used, or that the stage stands on.
    delay
        The signal that sets the delay, if not the ICCD's own. It is set in its own unit.
    width_signal
        Likewise for the width.
    time_unit
        Of those signals, such as "us", where they state none. By default ns.
    per_step
        Replaces ``bluesky.plan_stubs.one_nd_step`` for each frame, which rules bursts out. Frames for
        which it has moved something else, such as a filter wheel, are not averaged as repeats.
    md
        Metadata for the start document.

    Returns
    -------
    Plan
        It returns the run's uid.

    Examples
    --------
    >>> RE(gate_sweep(rig, log_delays(50, 5000, 12), width_fraction=0.1))  # doctest: +SKIP
    """
    return (yield from _run(Sweep("gate_sweep", **locals())))


@guarded_plan
def aperture_grid(
    detectors: Detectors,
    delays: Sequence[float] | None = None,
    openings: Sequence[float | Mapping[str, float]] | None = None,
    *,
    width: float | Sequence[float] | None = None,
    width_fraction: float | None = None,
    heights: Sequence[float] | None = None,
    shots: int = 1,
    gain: float | None = None,
    accumulations: int | None = None,
    shuffle: bool = False,
    seed: int | None = None,
    darks: int = 3,
    shots_per_spot: int | None = None,
    cleaning_shots: int | None = None,
    area: Sequence[Sequence[float]] | None = None,
    pitch: float | None = None,
    first_spot: int | None = None,
    delay: Any = None,
    width_signal: Any = None,
    time_unit: str | None = None,
    per_step: Callable[..., Plan] | None = None,
    md: dict[str, Any] | None = None,
) -> Plan:
    """Repeat a gate-delay sweep at each of the aperture's openings, in one run.

    Parameters
    ----------
    detectors, delays
        As for `gate_sweep`; the delays in ns.
    openings
        Each an iris's diameter, a slit's width or a mask's height in mm, or a mapping of axes to mm.
    width, width_fraction, shots, gain, accumulations, shuffle, seed, darks
        The exposure and the order, as for `gate_sweep`; the width in ns.
    shots_per_spot, cleaning_shots, area, pitch, first_spot
        How the sample is used, as for `gate_sweep`; lengths in mm.
    heights, delay, width_signal, time_unit, per_step, md
        As for `gate_sweep`.

    Returns
    -------
    Plan
        It returns the run's uid.
    """
    sweep = Sweep("aperture_grid", **locals())
    sweep.repeat_at_openings(openings)
    return (yield from _run(sweep))


@guarded_plan
def window_sweep(
    detectors: Detectors,
    delays: Sequence[float] | None = None,
    windows: Sequence[float] | None = None,
    *,
    width: float | Sequence[float] | None = None,
    width_fraction: float | None = None,
    heights: Sequence[float] | None = None,
    shots: int = 1,
    gain: float | None = None,
    accumulations: int | None = None,
    shuffle: bool = False,
    seed: int | None = None,
    darks: int = 3,
    shots_per_spot: int | None = None,
    cleaning_shots: int | None = None,
    area: Sequence[Sequence[float]] | None = None,
    pitch: float | None = None,
    first_spot: int | None = None,
    delay: Any = None,
    width_signal: Any = None,
    time_unit: str | None = None,
    per_step: Callable[..., Plan] | None = None,
    md: dict[str, Any] | None = None,
) -> Plan:
    """Repeat a gate-delay sweep in each of the spectrometer's windows, in one run.

    Parameters
    ----------
    detectors, delays
        As for `gate_sweep`; the delays in ns.
    windows
        Centre wavelengths, nm. By default the instrument's.
    width, width_fraction, shots, gain, accumulations, shuffle, seed, darks
        The exposure and the order, as for `gate_sweep`; the width in ns.
    shots_per_spot, cleaning_shots, area, pitch, first_spot
        How the sample is used, as for `gate_sweep`; lengths in mm.
    heights, delay, width_signal, time_unit, per_step, md
        As for `gate_sweep`.

    Returns
    -------
    Plan
        It returns the run's uid.
    """
    sweep = Sweep("window_sweep", **locals())
    sweep.repeat_in_windows(windows)
    return (yield from _run(sweep))


def _run(sweep: Sweep) -> Plan:
    args, widths = sweep.args, _widths(sweep)
    if args["shuffle"]:
        args["seed"] = secrets.randbelow(2**31) if args["seed"] is None else args["seed"]
        if not isinstance(args["seed"], int | np.integer) or args["seed"] < 0:
            raise InputError(f"The seed must be a whole number from 0 up, not {args['seed']!r}.")
    yield from sweep.meet_devices(bursts=True)
    gates = [sweep.timing.step(delay, width) for delay, width in zip(sweep.delays, widths, strict=True)]
    summed = 1 if sweep.iccd is None else args["accumulations"] or sweep.iccd.accumulations.get()

    def body() -> Plan:
        rng = np.random.default_rng(args["seed"]) if args["shuffle"] else None
        yield from bps.move_per_step(sweep.camera_step | gates[0], sweep.positions)
        yield from sweep.taker.darks(sweep.darks)
        for outer in sweep.outer_steps:
            order = np.arange(len(gates)).repeat(sweep.shots)
            for index, repeats in groupby(order if rng is None else rng.permutation(order)):
                step, left = outer | gates[index], len(list(repeats))
                while left:
                    frames, cleaning = yield from sweep.make_room(step, left, int(summed))
                    yield from sweep.taker.lit(step, frames, int(summed), cleaning=cleaning)
                    left -= frames
        # Or a pause from here on would fire the last shot again.
        yield from bps.checkpoint()

    return (yield from sweep.run(body(), gates, summed))


def _widths(sweep: Sweep) -> Sequence[float | None]:
    """Return the gate's width at each delay; None leaves it as it is."""
    rig, args, signal = sweep.rig, sweep.args, sweep.timing.width
    delays, width, fraction = args["delays"], args["width"], args["width_fraction"]
    if width is not None and fraction is not None:
        raise InputError("Give the gate's width or its fraction of the delay, not both.")
    if hasattr(width, "set"):
        raise InputError("`width=` takes ns. The signal that sets the width is `width_signal=`.")
    if width is None and fraction is None:
        width, fraction = rig.width, rig.width_fraction
    if width is None and fraction is None and not (signal and signal.own):
        return [None] * len(delays)
    if signal is None:
        keyword = "width_fraction" if width is None else "width"
        raise InputError(f"`{keyword}=` needs the signal that sets this camera's width: `width_signal=`.")
    if width is None and fraction is not None:
        fraction = args["width_fraction"] = positive(fraction, "width_fraction")
        shortest = 0.0 if rig.iccd is None else rig.iccd.limits.min_gate_width
        given = [max(round(fraction * delay, 3), shortest) for delay in delays]
    else:
        given = listed(signal.signal.get() if width is None else width, "gate widths")
    widths = [finite(each, "A gate width in ns") for each in given]
    if len(widths) not in (1, len(delays)):
        raise InputError(
            f"There are {len(widths)} gate widths for {len(delays)} delays; give one, or one each."
        )
    if not signal.own:
        positive(min(widths), "A gate width in ns")
        if rig.iccd is not None and max(widths) > rig.iccd.limits.max_gate_width:
            raise InputError(f"A gate of {max(widths):g} ns is above the limit of {rig.iccd.name}.")
    if args["width_fraction"] is None:
        args["width"] = widths[0] if len(widths) == 1 else widths
    return widths * (len(delays) // len(widths))

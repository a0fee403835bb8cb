"""The frames for ``calibrate``: taken by a scan, and read from any run's documents."""

import json
import math
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import typer

from ..devices import Instrument
from ..errors import InputError
from ..flags import split_flags
from ..plans import calibration as plans
from ..processing.calibration import Calibration
from ..processing.raw import Camera, reading
from ..processing.settings import Settings
from ..results.same_setting import KnownSettings, Setting, same
from ..schema import CameraSetup, Stream, Suffix
from ..sim.devices import SimICCD
from ..store import Store
from ..tomography import Aperture, aperture_from_dict
from ..tomography.arrays import Array
from ..units import format_time
from .acquisition import acquire
from .terminal import note, warn
from .watching import Watch

_MOST_PIXELS = 2**26
_SIDES = {"left": "lower", "right": "higher"}


@dataclass(frozen=True)
class Shot:
    """An oriented frame without its dark and flat. Its dead pixels are NaN and its saturated ones infinite."""

    counts: Array
    delay: float
    aperture: Aperture | None
    setup: CameraSetup


def scan(what: str, rig: Instrument, store: Store, delay: float | None, **exposure: Any) -> Iterator[str]:
    """Take and store the frames for one calibration, and yield the uid of each run."""
    if delay is None:
        delay = sorted(rig.delays)[len(rig.delays) // 2] if rig.delays else rig.iccd.gate.delay.get()
    exposure["md"] = {"calibration": what}
    scene = rig.iccd.scene if isinstance(rig.iccd, SimICCD) else None

    def take(plan: Any) -> str:
        with Watch(view=False) as watch:
            uid = acquire(plan, store, watch, {}, reconstruct=False)
        note(f"Stored the frames as scan {store.summary(uid).scan_id}.")
        return uid

    if what == "blur":
        if scene is not None:
            scene.target = "edge"
        elif rig.shutter is None and sys.stdin.isatty():
            _wait_for("No shutter keeps the laser off the target. Block its beam")
        yield take(plans.target_frames(rig, delay, **exposure))
        return
    plans.whole_aperture(rig)
    if what == "surface":
        yield take(plans.wide_and_narrow(rig, delay, **exposure))
    elif plans.can_halve(rig):
        yield take(plans.slit_halves(rig, delay, **exposure))
    else:
        for side, columns in _SIDES.items():
            if scene is None:
                _wait_for(
                    "Cover half of the aperture with a card, its edge along the plume's axis. Leave open the "
                    f"side on which an object appears in the {columns} columns of the oriented frame"
                )
            else:
                scene.open_half = side  # type: ignore[assignment]
            yield take(plans.covered_half(rig, delay, side, **exposure))  # type: ignore[arg-type]
        if scene is None:
            note("Take the card away.")


def _wait_for(deed: str) -> None:
    try:
        typer.prompt(f"{deed}, then press Enter", default="", show_default=False, err=True)
    except typer.Abort:
        raise InputError(
            "Nobody confirmed that. Run this in a terminal, or take the frames yourself and give their files."
        ) from None


def shots_in(documents: Iterable[tuple[str, Any]], settings: Settings, delay: float | None) -> Iterator[Shot]:
    """Yield a run's lit frames; with a ``delay``, those that are not known to have another."""
    calibration, start, pixels = Calibration(settings), {}, 0
    known = KnownSettings()  # so that a flickering encoder gives one aperture
    streams: dict[str, tuple[str, Camera | None]] = {}
    for name, doc in documents:
        if name == "start":
            start = doc
        elif name == "descriptor":
            streams[doc["uid"]] = doc.get("name", Stream.PRIMARY), Camera.find(doc, settings, start)
        if name != "event":
            continue
        stream, camera = streams[doc["descriptor"]]
        if stream == Stream.FLAT:
            calibration.set_flat(reading(doc["data"], Suffix.FLAT))
        if camera is None or stream not in (Stream.DARK, Stream.PRIMARY):
            continue
        if camera.problems:
            raise InputError(" ".join(camera.problems))
        for data in camera.shots(doc["data"]):
            frame, exposure, flags = (
                camera.frame(data),
                camera.exposure(data),
                split_flags(camera.flags(data)),
            )
            if stream == Stream.DARK:
                calibration.add_dark(frame, exposure)
            elif "blank" not in flags and _has_delay(exposure.delay, delay):
                if (pixels := pixels + frame.size) > _MOST_PIXELS:
                    raise InputError(
                        "These are more frames than a calibration takes. Choose a few, or `crop=` them."
                    )
                lit = calibration.apply(frame, exposure, camera.setup)
                counts = np.where(False if lit.dead is None else lit.dead, np.nan, lit.counts)
                if lit.saturated is not None:
                    counts[lit.saturated] = np.inf
                geometry = reading(camera.without_strangers(data), Suffix.GEOMETRY)
                shape = json.loads(known.snap(Setting(aperture=geometry)).aperture or "null")
                yield Shot(counts, exposure.delay, shape and aperture_from_dict(shape), camera.setup)


def of_one_gate(shots: list[Shot]) -> list[Shot]:
    """Return the shots at the middle delay, after checking that they can be compared."""
    if not shots:
        raise InputError("There is no lit frame to measure. Check `delay=`.")
    delays = sorted(shot.delay for shot in shots if math.isfinite(shot.delay))
    if delays and not same("delay", delays[0], delays[-1]):
        middle = delays[len(delays) // 2]
        warn(f"The frames have several delays; those at {format_time(middle)} are used.")
        shots = [shot for shot in shots if _has_delay(shot.delay, middle)]
    if len({(shot.counts.shape, shot.setup.pixel_size, shot.setup.row_size) for shot in shots}) > 1:
        raise InputError(
            "The frames differ in shape or pixel size. Take them all with one binning and region."
        )
    return shots


def through(shots: Iterable[Shot], aperture: Aperture | None) -> list[Shot]:
    return [replace(shot, aperture=aperture) for shot in shots]


def _has_delay(delay: float, wanted: float | None) -> bool:
    return wanted is None or math.isnan(delay) or same("delay", delay, wanted)

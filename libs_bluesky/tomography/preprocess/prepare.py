"""Folding a frame again until its defects are left out and its axis stands upright."""

import math
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..settings import Settings
from .check import Frame
from .defects import find_dead_rows
from .folded import Folded
from .tilt import straighten
from .unwanted import without_field, without_smear

_TILT_ROUNDS = 6
Prepared = Folded


def prepare(frame: Frame, settings: Settings) -> Folded:
    """Return the frame, mended, upright and folded."""
    columns = frame.values.shape[1]
    shift = settings.imaging.shift
    if settings.center is not None and not -0.5 <= settings.center + shift <= columns - 0.5:
        raise InputError(
            f"center={settings.center:g} lies outside the frame, whose columns are 0 to {columns - 1}."
        )
    if settings.method == "recurrence":
        # Its flags and error bars are worked out later, when the caller may have reused the arrays.
        frame = frame.copy()
    folded = Folded(frame, settings, look_for_spikes=True)
    if settings.rows == "height" and (cleared := without_field(folded)) is not None:
        frame = cleared
        folded = Folded(frame, settings, look_for_spikes=True)
    if settings.center is None and "no_signal" in folded.flags:
        settings = replace(settings, center=(columns - 1) / 2 - shift)
        folded = Folded(frame, settings, look_for_spikes=True)

    found = folded.spikes
    # Only the joint solve would spread a dead row into its neighbours.
    joins_rows = settings.method == "joint" and settings.aspect is not None
    if joins_rows and (dead := find_dead_rows(folded.row_sums[0])).any():
        found = np.broadcast_to(dead[:, None], frame.values.shape) | (False if found is None else found)
    if found is not None:
        bad = found if frame.bad is None else found | frame.bad
        frame = replace(frame, bad=bad, flags=frame.flags | {"bad_pixels"})
        folded = Folded(frame, settings, look_for_spikes=False)
    if settings.smear != 0 and len(frame.values) > 1:
        frame = without_smear(folded, settings)
        folded = Folded(frame, settings, look_for_spikes=False)
    if settings.tilt == 0 or len(frame.values) < 3:
        return folded

    center = folded.fold.center

    def upright(tilt: float) -> Folded:
        return Folded(straighten(frame, tilt, center, settings.aspect), settings, look_for_spikes=False)

    if settings.tilt is not None:
        return upright(settings.tilt)
    tilt = 0.0
    for _ in range(_TILT_ROUNDS):
        if math.isnan(folded.survey.tilt) or abs(folded.survey.tilt) < 0.01:
            break
        tilt = float(np.clip(tilt + folded.survey.tilt, -45, 45))
        folded = upright(tilt)
    return folded

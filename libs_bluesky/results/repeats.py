"""The repeated shots of a stored reconstruction: which belong together, which to keep, and their average."""

import json
import logging
import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import starmap
from operator import add
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..errors import InputError
from ..flags import RunFlag, merge_flags, split_flags
from ..tomography.stacking import ShotMean
from .fields import FIELDS, STACK_FIELDS
from .measures import MEASURES
from .run import AXES, FRAME, Frame, Frames, RunInfo, is_stack, uncropped
from .same_setting import KnownSettings, Setting

if TYPE_CHECKING:
    import xarray

__all__ = ["combine_repeats", "keep_shots"]

logger = logging.getLogger(__name__)

# Of the shots that are in memory at once while their spread is worked out.
_MOST_VALUES = 2**18


def combine_repeats(reconstruction: "xarray.Dataset") -> "xarray.Dataset":
    """Return the average of the shots at each delay, and their shot-to-shot spread.

    The average is the result of the shots' stack: their frames, aligned, summed and solved once. After
    `keep_shots` or another selection, the remaining shots are stacked again from the raw run. Where that cannot be
    done, as for a run that an earlier version stored, the shots' own results are averaged, and a warning says so.

    Shots with another gate width, gain, number of accumulations, aperture, spectrometer window or position of
    a motor stay apart, as do those whose delay is unknown. A fresh spot on the sample is a repeat, and so is
    another exposure that `self_exposing_sweep` chose. Failed frames are left out.
    A point is worked out when it is read; ``.load()`` keeps them all.

    Parameters
    ----------
    reconstruction
        From ``store.reconstruction(run)``, or from `keep_shots`.

    Returns
    -------
    xarray.Dataset
        Over ``point``, in order of delay: ``emissivity``; its ``sigma``, with the parts ``sigma_noise`` and
        ``sigma_common``; the ``spread`` of the shots' own results (NaN for a single shot); ``shots``; and the
        stack's ``flags``, ``wander`` and ``flicker``. ``plume_radius``, ``total_emission`` and the mean of each
        record that was read with the shots come with their ``_spread``. Each scanned motor has its position.
    """
    groups, info = repeated_frames(reconstruction), RunInfo.from_dataset(reconstruction)
    rules: dict[str, Any] = {name: field.repeats for name, field in (FIELDS | STACK_FIELDS).items()}
    rules |= dict.fromkeys(MEASURES, "mean") | {"sigma_noise": "stack"} | dict.fromkeys(info.motors, "first")
    firsts = [name for name, rule in rules.items() if rule == "first" and name in reconstruction]
    points = reconstruction[firsts]
    points = points.assign_coords(reconstruction["emissivity"].coords)
    points = points.isel(frame=np.array([frames[0] for frames in groups], dtype=int))
    points = points.drop_vars("frame", errors="ignore").rename_dims(frame="point")
    means = [name for name, rule in rules.items() if rule == "mean" and name in reconstruction]
    for name in means + [name for name in info.records if reconstruction[name].dtype.kind in "fiu"]:
        # Shots with no results of their own have no spread either.
        has_values = info.each_shot or name in info.records
        points = points.assign(_means(reconstruction, name, [g if has_values else g[:1] for g in groups]))
    points = points.drop_vars("height_above_surface_spread", errors="ignore")
    raised = [merge_flags(reconstruction["flags"].values[frames]) for frames in groups]
    points = points.assign(shots=("point", [len(frames) for frames in groups]), flags=("point", raised))

    if (stacks := stacks_of(reconstruction, groups)) is None:
        for sentence in averaging_notes(reconstruction, groups):
            logger.warning("%s", sentence)
        return points
    taken = [name for name, rule in rules.items() if rule and name in stacks.data_vars]
    own = stacks[taken].reset_coords(drop=True).drop_vars(FRAME, errors="ignore").rename_dims(frame="point")
    return points.assign({name: own[name].variable for name in taken})


def _means(reconstruction: "xarray.Dataset", name: str, groups: list[list[int]]) -> dict[str, Any]:
    """Return the variables with the mean of the shots' own values, their spread and, if they have one, the error."""
    from .selection import lazy_frames

    shots, prefix = reconstruction[name].variable, "" if name == "emissivity" else f"{name}_"
    sigma = None if prefix else reconstruction["sigma"].variable
    names = {"value": name, "spread": f"{prefix}spread"} | ({"sigma": "sigma"} if not prefix else {})
    shape, dtype = shots.shape[1:], np.promote_types(shots.dtype, np.float32)
    step = max(_MOST_VALUES // max(math.prod(shape), 1), 1)

    @lru_cache(maxsize=1)
    def mean(point: int) -> ShotMean:
        parts = (groups[point][first : first + step] for first in range(0, len(groups[point]), step))
        return reduce(add, (ShotMean.of(shots[p], 0.0 if sigma is None else sigma[p].values) for p in parts))

    def values(statistic: str) -> Any:
        return lazy_frames(lambda point: getattr(mean(point), statistic), range(len(groups)), shape, dtype)

    return {
        new: (("point", *shots.dims[1:]), values(statistic), shots.attrs) for statistic, new in names.items()
    }


class StoredStacks:
    """The way from a dataset of shots to their stacks.

    It is kept in the ``encoding`` of the emissivity, which xarray passes on through a selection.

    Parameters
    ----------
    shots
        The whole dataset, as it was stored.
    stored
        Returns the derived run's stream of stacks, as a dataset.
    restacked
        Returns the same for groups of shots, by their ``raw_index``, from the raw run.
    """

    def __init__(self, shots: "xarray.Dataset", stored: Any, restacked: Any) -> None:
        self._shots = shots.copy()
        self._stored = stored and lru_cache(maxsize=1)(stored)
        self._restacked = restacked and lru_cache(maxsize=1)(restacked)

    def of(self, shots: "xarray.Dataset", groups: Sequence[Sequence[int]]) -> "xarray.Dataset | None":
        """Return a stack for each group of ``shots``. None if they were changed, or their run is out of reach."""
        places, frames = shots["raw_index"].values, Frames(shots)
        part = _selected_part(frames[groups[0][0]], self._shots)
        if part is None or len(set(places)) < len(places) or places.max() >= self._shots.sizes[FRAME]:
            return None
        # A user may have rescaled the values in place. Two frames are enough to notice that.
        for at in (groups[0][0], groups[-1][-1]):
            original = self._shots["emissivity"].isel(part | {FRAME: places[at]})
            if not np.array_equal(original, frames[at]["emissivity"], equal_nan=True):
                return None
        wanted = tuple(tuple(sorted(places[group].tolist())) for group in groups)
        stacks = self._as_stored(wanted) if self._stored else None
        if stacks is None and self._restacked:
            stacks = self._restacked(wanted).sortby("stack_number")
        return None if stacks is None else stacks.isel(part).assign_attrs(shots.attrs)

    def _as_stored(self, groups: Sequence[Sequence[int]]) -> "xarray.Dataset | None":
        """Return the stored stacks, if each was made of exactly one of these groups."""
        stacks, numbers = self._stored(), self._shots["stack_number"].values
        # A stack is solved several times as it grows.
        solved = list(zip(stacks["stack_number"].values, stacks["shots"].values, strict=True))
        wanted = [(numbers[group[0]], len(group)) for group in groups]
        whole = [np.flatnonzero(numbers == number) for number, _ in wanted]
        if all(map(np.array_equal, groups, whole)) and set(wanted) <= set(solved):
            return stacks.isel(frame=list(map(solved.index, wanted)))
        return None

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled dataset leaves its store behind."""
        return type(None), ()


def _selected_part(frame: Frame, whole: "xarray.Dataset") -> dict[Any, Any] | None:
    """Return the indices of the radii and rows that are left in a ``frame`` of a selection, or None if unknown."""
    part = {}
    for axis in (axis for axis in AXES if axis in whole.coords):
        if axis not in frame:
            return None
        if not np.array_equal(frame[axis], every := uncropped(frame, axis), equal_nan=True):
            part[whole[axis].dims[-1]] = np.abs(np.subtract.outer(frame[axis], every)).argmin(axis=-1)
    return part


def stacks_of(reconstruction: Any, groups: list[list[int]] | None = None) -> "xarray.Dataset | None":
    """Return a reconstruction with a frame for each of `repeated_frames`: its stack. None if there are no stacks.

    If no shot was repeated, each is its own stack.
    """
    if FRAME not in reconstruction.dims or not (groups := groups or repeated_frames(reconstruction)):
        return None
    has_results = is_stack(reconstruction) or RunInfo.from_dataset(reconstruction).each_shot
    if has_results and max(map(len, groups)) == 1:
        return reconstruction.isel(frame=[frames[0] for frames in groups])
    source = reconstruction["emissivity"].encoding.get("stacks")
    return None if source is None else source.of(reconstruction, groups)


def true_stacks(reconstruction: "xarray.Dataset") -> "xarray.Dataset | None":
    """Return `stacks_of`, ready to be drawn, but only if they are something else than the frames themselves."""
    from .selection import checked_selection

    stacks = None if is_stack(reconstruction) else stacks_of(reconstruction)
    return checked_selection(stacks) if stacks is not None and is_stack(stacks) else None


def with_results(reconstruction: "xarray.Dataset") -> "xarray.Dataset":
    """Return the shots, or their stacks if the shots have no results of their own."""
    if is_stack(reconstruction) or RunInfo.from_dataset(reconstruction).each_shot:
        return reconstruction
    if (stacks := true_stacks(reconstruction)) is None:
        raise InputError(
            "These shots were only stacked. For their own results, replay with `each_shot=True`."
        )
    return stacks


def averaging_notes(reconstruction: Any, groups: list[list[int]] | None = None) -> list[str]:
    """Return a warning if repeated shots cannot be stacked, so that their own results are averaged."""
    groups = groups or (repeated_frames(reconstruction) if FRAME in reconstruction.dims else [])
    if max(map(len, groups), default=1) == 1 or stacks_of(reconstruction, groups) is not None:
        return []
    remedy = "To stack them, keep the raw run in the store, and select only with `keep_shots`, isel or sel."
    if "sigma_common" not in reconstruction:
        remedy = "An earlier version made this reconstruction. A replay does better: it stacks the frames."
    return [f"The shots' own results are averaged, so faint shots come out too smooth. {remedy}"]


def settings_of(reconstruction: Any) -> list[Setting]:
    """Return each frame's setting. Those that differ only by flicker are equal."""
    info = RunInfo.from_dataset(reconstruction)
    readings = {
        name: reconstruction[name].values for name in info.motors if FRAME in reconstruction[name].dims
    }
    known = KnownSettings({name: _travel(values) for name, values in readings.items()})
    return [known.snap(Setting.of(frame, info.motors, info.plan)) for frame in Frames(reconstruction)]


def _travel(readings: np.ndarray) -> float:
    """Return how far a motor moved, or 0 if its last digits only flickered."""
    known = readings[np.isfinite(readings)] if readings.dtype.kind in "fiu" else np.zeros(0)
    return float(np.ptp(known)) if known.size and np.ptp(known) > 1e-4 * np.abs(known).max() else 0.0


def repeated_frames(reconstruction: Any) -> list[list[int]]:
    """Return the places of each point's frames, in order of delay."""
    groups: dict[Any, list[int]] = {}
    flags = reconstruction["flags"].values
    for place, setting in enumerate(settings_of(reconstruction)):
        if RunFlag.FAILED not in split_flags(flags[place]):
            groups.setdefault(place if setting.delay is None else setting, []).append(place)
    return [groups[key] for key in sorted(groups, key=lambda key: np.inf if isinstance(key, int) else key[0])]


def keep_shots(
    reconstruction: "xarray.Dataset", /, **limits: tuple[float | None, float | None]
) -> "xarray.Dataset":
    """Return the shots whose readings lie within limits, and reject the rest.

    A shot with no reading is rejected. So are all of a spectrometer's windows that share a temperature with a
    rejected one. Averages, exports and the report take the result, and stack the kept shots again. The
    last two say what was rejected.

    Parameters
    ----------
    reconstruction
        From ``store.reconstruction(run)``.
    **limits
        For any number that each frame has, such as a pulse energy, a stage's position or ``chi2``: the lowest
        and highest value to keep, in its own unit. None: no limit.

    Returns
    -------
    xarray.Dataset
        The same, with fewer frames. Its attribute ``rejected`` has the limits and the frames lost, as JSON.

    Examples
    --------
    >>> combine_repeats(keep_shots(store.reconstruction(-1), pulse_energy=(48, 52)))  # doctest: +SKIP
    """
    if not limits:
        return reconstruction
    if FRAME not in reconstruction.dims:
        raise InputError("Shots cannot be rejected from one chosen frame.")
    spans = {name: _ends(name, pair) for name, pair in limits.items()}
    readings = {name: _readings(reconstruction, name) for name in limits}
    kept = np.all([(low <= readings[k]) & (readings[k] <= high) for k, (low, high) in spans.items()], axis=0)
    if "window_set" in reconstruction:
        sets = reconstruction["window_set"].values
        kept &= ~np.isin(sets, sets[~kept & (sets > 0)])
    if not kept.any():
        raise InputError(f"Every shot would be rejected: {'; '.join(starmap(_span, readings.items()))}.")
    rule = {
        "limits": {name: [end if np.isfinite(end) else None for end in ends] for name, ends in spans.items()},
        "frames": (reconstruction["raw_index"].values[~kept] + 1).tolist(),
    }
    rules = [*json.loads(reconstruction.attrs.get("rejected", "[]")), rule]
    return reconstruction.isel({FRAME: np.flatnonzero(kept)}).assign_attrs(rejected=json.dumps(rules))


def _span(name: str, values: np.ndarray) -> str:
    known = values[np.isfinite(values)]
    return f"{name} runs from {known.min():g} to {known.max():g}" if known.size else f"{name} is unknown"


def _readings(reconstruction: "xarray.Dataset", name: str) -> np.ndarray:
    numbers = [
        str(key)
        for key, variable in reconstruction.variables.items()
        if variable.dims == (FRAME,) and variable.dtype.kind in "fiub"
    ]
    if name not in numbers:
        carried = RunInfo.from_dataset(reconstruction).carried
        usable = [key for key in (*carried, "peak_fraction", "chi2", "total_emission") if key in numbers]
        raise InputError(f"The shots have no reading {name!r}. They have, among others: {', '.join(usable)}.")
    return reconstruction[name].values.astype(float)


def _ends(name: str, pair: tuple[float | None, float | None]) -> tuple[float, float]:
    try:
        low, high = (
            float(open_end if end is None else end)
            for end, open_end in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise InputError(f"The limits of {name} must be two numbers, the lower first, not {pair!r}.")
    return low, high

"""The repeated shots of a stored reconstruction: which belong together, which to keep, and their average."""

import json
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..flags import RunFlag, merge_flags, split_flags
from ..tomography.shots import ShotMean
from .fields import FIELDS
from .measures import MEASURES
from .run import FRAME, Frames, RunInfo
from .same_setting import KnownSettings, Setting

if TYPE_CHECKING:
    import xarray

__all__ = ["combine_repeats", "keep_shots"]


def combine_repeats(reconstruction: "xarray.Dataset") -> "xarray.Dataset":
    """Average the shots taken at each delay, and give their shot-to-shot spread.

    Shots with another gate width, gain, number of accumulations, aperture, spectrometer window or position of
    a scanned motor stay apart, as do those whose delay is unknown. A fresh spot on the sample is a repeat.
    Failed frames are left out. A point is worked out when it is read; ``.load()`` keeps them all.

    Parameters
    ----------
    reconstruction
        From ``store.reconstruction(run)``, or from `keep_shots`.

    Returns
    -------
    xarray.Dataset
        Over ``point``, in order of delay: ``emissivity`` (the mean), ``sigma`` (of the mean), ``spread``
        (from shot to shot; NaN for a single shot), ``shots``, and every flag that a shot had, in ``flags``.
        ``plume_radius`` and ``total_emission`` and the records read with each shot are means too, each with
        its ``_spread``. Each scanned motor has its position.
    """
    groups = repeated_frames(reconstruction)
    rules = {name: field.repeats for name, field in FIELDS.items()} | dict.fromkeys(MEASURES, "mean")
    info = RunInfo.from_dataset(reconstruction)
    rules |= {name: "mean" for name in info.records if reconstruction[name].dtype.kind in "fiu"}
    rules |= dict.fromkeys(info.motors, "first")
    rules = {name: rule for name, rule in rules.items() if name in reconstruction}
    settings = reconstruction[[name for name, rule in rules.items() if rule == "first"]]
    firsts = np.array([frames[0] for frames in groups], dtype=int)
    points = settings.assign_coords(reconstruction["emissivity"].coords).isel(frame=firsts)
    points = points.drop_vars("frame", errors="ignore").rename_dims(frame="point")
    for name in (name for name, rule in rules.items() if rule == "mean"):
        points = points.assign(_means(reconstruction, name, groups))
    points = points.drop_vars("height_above_surface_spread", errors="ignore")
    raised = [merge_flags(reconstruction["flags"].values[frames]) for frames in groups]
    return points.assign(shots=("point", [len(frames) for frames in groups]), flags=("point", raised))


def _means(reconstruction: "xarray.Dataset", name: str, groups: list[list[int]]) -> dict[str, Any]:
    """Return the variables with a field's mean, its spread and, if it has one, its error."""
    from ..stacks import lazy_stack

    shots, prefix = reconstruction[name], "" if name == "emissivity" else f"{name}_"
    sigma = reconstruction.get(f"{prefix}sigma")
    names = {"value": name, "spread": f"{prefix}spread"} | (
        {} if sigma is None else {"sigma": f"{prefix}sigma"}
    )

    @lru_cache(maxsize=1)
    def mean(point: int) -> ShotMean:
        return ShotMean.of(shots[groups[point]], 0.0 if sigma is None else sigma[groups[point]].values)

    def stack(statistic: str) -> Any:
        shape, dtype = shots.shape[1:], np.promote_types(shots.dtype, np.float32)
        return lazy_stack(lambda point: getattr(mean(point), statistic), range(len(groups)), shape, dtype)

    return {
        new: (("point", *shots.dims[1:]), stack(statistic), shots.attrs) for statistic, new in names.items()
    }


def settings_of(reconstruction: Any) -> list[Setting]:
    """Return each frame's setting. Those that differ only by flicker are equal."""
    motors = RunInfo.from_dataset(reconstruction).motors
    readings = {name: reconstruction[name].values for name in motors if FRAME in reconstruction[name].dims}
    known = KnownSettings({name: _travel(values) for name, values in readings.items()})
    return [known.snap(Setting.of(frame, motors)) for frame in Frames(reconstruction)]


def _travel(readings: np.ndarray) -> float:
    """Return how far a motor moved, or 0 if its last digits only flickered."""
    known = readings[np.isfinite(readings)] if readings.dtype.kind in "fiu" else np.zeros(0)
    return float(np.ptp(known)) if known.size and np.ptp(known) > 1e-4 * np.abs(known).max() else 0.0


def repeated_frames(reconstruction: Any) -> list[list[int]]:
    """Return the places of each point's frames, in order of delay."""
    groups: dict[Any, list[int]] = {}
    for place, (frame, setting) in enumerate(
        zip(Frames(reconstruction), settings_of(reconstruction), strict=True)
    ):
        if RunFlag.FAILED not in split_flags(frame["flags"]):
            groups.setdefault(place if setting.delay is None else setting, []).append(place)
    return [groups[key] for key in sorted(groups, key=lambda key: np.inf if isinstance(key, int) else key[0])]


def keep_shots(
    reconstruction: "xarray.Dataset", /, **limits: tuple[float | None, float | None]
) -> "xarray.Dataset":
    """Return the shots whose readings lie within limits, and reject the rest.

    A shot with no reading is rejected. So are all of a spectrometer's windows that share a temperature with a
    rejected one. Averages, exports and the report take the result, and the last two say what was rejected.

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
    kept = np.ones(reconstruction.sizes[FRAME], bool)
    spans = []
    for name, pair in limits.items():
        values, (low, high) = _readings(reconstruction, name), _ends(name, pair)
        kept &= (low <= values) & (values <= high)
        known = values[np.isfinite(values)]
        spans.append(
            f"{name} runs from {known.min():g} to {known.max():g}" if known.size else f"{name} is unknown"
        )
    if "window_set" in reconstruction:
        sets = reconstruction["window_set"].values
        kept &= ~np.isin(sets, sets[~kept & (sets > 0)])
    if not kept.any():
        raise InputError(f"Every shot would be rejected: {'; '.join(spans)}.")
    earlier = json.loads(reconstruction.attrs.get("rejected", "[]"))
    rule = {
        "limits": {
            name: [float(end) if np.isfinite(end) else None for end in _ends(name, pair)]
            for name, pair in limits.items()
        },
        "frames": (reconstruction["raw_index"].values[~kept] + 1).tolist(),
    }
    return reconstruction.isel({FRAME: np.flatnonzero(kept)}).assign_attrs(
        rejected=json.dumps([*earlier, rule])
    )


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

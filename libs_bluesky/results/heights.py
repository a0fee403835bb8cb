"""A scan of the slit's height, as maps over height and radius at each delay."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..schema import SLIT_HEIGHT
from .same_setting import KnownSettings, Setting

if TYPE_CHECKING:
    import xarray


def height_maps(points: "xarray.Dataset", names: Iterable[str]) -> "xarray.Dataset | None":
    """Arrange averaged profiles by delay and height.

    Parameters
    ----------
    points
        From `plasma_by_delay` or `combine_repeats`.
    names
        The fields to arrange.

    Returns
    -------
    xarray.Dataset or None
        Each field over ``[gate_delay, slit_height, r]``, with ``element`` after the delay if it has one. A height
        that was not measured at a delay is NaN. None if the run has only one height, or if something else was
        scanned too, so that one delay and height have several profiles.
    """
    import xarray

    if SLIT_HEIGHT not in points or not np.isfinite(points[SLIT_HEIGHT].values).all():
        return None
    known = KnownSettings()  # A motor's reading flickers, but each height is one row of a map.
    readings = zip(points["gate_delay"].values.tolist(), points[SLIT_HEIGHT].values.tolist(), strict=True)
    snapped = [known.snap(Setting(delay, positions=((SLIT_HEIGHT, height),))) for delay, height in readings]
    delays, delay_index = np.unique(np.array([each.delay for each in snapped], float), return_inverse=True)
    heights, height_index = np.unique([each.positions[0][1] for each in snapped], return_inverse=True)
    if len(heights) < 2 or len(set(snapped)) < len(snapped):
        return None
    coords: dict[Any, Any] = {
        "gate_delay": ("gate_delay", delays, {"units": "ns"}),
        SLIT_HEIGHT: (SLIT_HEIGHT, heights, {"units": "mm"}),
    }
    maps = {}
    for name in names:
        profiles = points[name]
        grid = np.full((len(delays), len(heights), *profiles.shape[1:]), np.nan, np.float32)
        grid[delay_index, height_index] = profiles.values
        variable = xarray.Variable(("gate_delay", SLIT_HEIGHT, *profiles.dims[1:]), grid, profiles.attrs)
        maps[name] = variable.transpose(..., SLIT_HEIGHT, "r")
        coords |= {dim: points[dim].variable for dim in profiles.dims[1:]}
    return xarray.Dataset(maps, coords)

"""The steps from a checked frame to folded samples with their noise.

`examine` looks at a frame. Each step then mends one kind of fault, and a mended frame is examined again.
A sound frame is examined once.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter1d, uniform_filter

from ...errors import InputError
from ...numerics.arrays import Array, Mask, block_means
from ..settings import Settings
from ..thresholds import UPRIGHT
from .axis import Axis, Fold, find_axis
from .defects import bridge, fill, find_dead_rows, find_spikes
from .frame import Frame
from .noise import Noise, measure_noise
from .surface import Edge, RowSums, find_surface
from .survey import Survey, band_height, smear_share, survey, without_field
from .symmetry import Halves, compare_halves

_TILT_ROUNDS = 6
# The error of the light that stands in for missing pixels, as a fraction of it.
_GUESSED = 0.15


@dataclass(frozen=True)
class Prepared:
    """A frame with its axis, its noise and its plume's extent. `cut` gives the folded samples.

    Attributes
    ----------
    pixels, stated
        The frame and the caller's variance, if any, with their gaps filled.
    gap_error
        The likely error of the pixels that were interpolated. Unlike noise, it does not average out.
    bands, band_variance
        The pixels in means over bands of rows, and the variance of one pixel of each band.
    halves
        None if they cannot be compared.
    sums, sums_variance
        The light in each row, out to the plume's radius.
    level_window
        The rows and columns over which the light must be averaged to tell its variance.
    edge
        Where the frame shows the described surface, whatever row was given. None: nowhere.
    surface_row, surface_row_error
        The row to solve with, as given or found, and one standard deviation of it. NaN without a surface.
    """

    frame: Frame
    pixels: Array
    stated: Array | None
    gap_error: Array | None
    bands: Array
    band_variance: Array
    axis: Axis
    fold: Fold
    noise: Noise
    survey: Survey
    halves: Halves | None
    sums: Array
    sums_variance: Array
    level_window: tuple[int, int]
    edge: Edge | None = None
    surface_row: float = math.nan
    surface_row_error: float = 0.0

    @property
    def rows(self) -> int:
        return len(self.pixels)

    def cut(self, rows: slice = slice(None), samples: int | None = None) -> tuple[Array, Array, Array | None]:
        """Return the plume's light in these ``rows`` and the first ``samples``, its variance, and its `gap_error`."""
        stated, bad, error = (
            None if each is None else each[rows] for each in (self.stated, self.frame.bad, self.gap_error)
        )
        light = self.fold.sharpened(self.pixels[rows], samples)
        level = uniform_filter(light, self.level_window) if max(self.level_window) > 1 else light
        variance = self.noise.folded_variance(self.fold, level, stated, bad)
        if self.frame.coverage is not None and not self.noise.trusts_stated:
            variance *= np.maximum(self.fold.even(1 / self.frame.coverage[rows], samples), 1)
        if self.survey.background:
            light -= self.survey.background
        return light, variance, None if error is None else self.fold.even(error, samples)

    def shared_noise(self, rows: Array, radii: Array) -> Array | float:
        """Return the dark frame's share of the noise power at these points, [row, r], at the broad scales."""
        if not self.frame.shared_variance:
            return 0.0
        bands = np.minimum(rows // band_height(self.rows), len(self.bands) - 1).astype(int)
        side = 1 if self.fold.center < self.fold.columns / 2 else -1
        columns = np.clip(np.round(self.fold.center + side * radii).astype(int), 0, self.fold.columns - 1)
        variance = self.noise.in_sums(self.band_variance[np.ix_(bands, columns)], np.ones(1), 64, 64, 1)
        return self.frame.shared_variance / np.maximum(variance, self.frame.shared_variance)

    def row_sums(self) -> RowSums:
        """Return what the search for a surface needs."""
        return RowSums(self.sums, self.sums_variance, self.survey.rows, self.noise.correlation, self._light)

    def _light(self, rows: Array | slice) -> Array:
        return self.fold.even(self.pixels[rows], self.survey.radius + 1) - self.survey.background


def prepare(frame: Frame, settings: Settings) -> Prepared:
    """Return the frame, mended and upright, with all that the solvers and the checks need to know of it."""
    prepared = examine(frame, settings)
    for step in (_remove_field, _mask_defects, _remove_smear):
        if (mended := step(prepared, settings)) is not None:
            prepared = examine(mended, settings)
    return _with_surface(_upright(prepared, settings), settings)


def without_defects(frame: Frame, settings: Settings) -> Frame:
    """Return the frame with its hot and dead pixels masked."""
    return _mask_defects(examine(frame, settings), settings) or frame


def examine(frame: Frame, settings: Settings, center: float | None = None) -> Prepared:
    """Fill a frame's gaps, find its axis, measure its noise, and survey it. ``center`` overrules the settings'."""
    (rows, columns), height = frame.values.shape, band_height(len(frame.values))
    if center is None and settings.center is not None:
        center = settings.center + settings.optics.shift
        if not -0.5 <= center <= columns - 0.5:
            raise InputError(
                f"center={settings.center:g} lies outside the frame, whose columns are 0 to {columns - 1}."
            )
    axis = None if center is None else Axis(center)
    pixels, stated, bad, error = frame.values, frame.variance, frame.bad, None
    if bad is not None:
        pixels, stated = bridge(pixels, bad), None if stated is None else bridge(stated, bad)
        axis = axis or _axis_despite_gaps(pixels, bad)
        pixels, error = fill(pixels, bad, axis.column, settings.side == "both")
    bands = block_means(pixels, height, 1)
    axis = axis or find_axis(bands)
    fold = Fold(columns, axis.column, settings.side)

    noise = measure_noise(fold, pixels, stated, bad, bands.sum(axis=1).repeat(height)[:rows], settings)
    stated_bands, bad_bands, error_bands = (
        None if each is None else block_means(each, height, 1) for each in (stated, bad, error)
    )
    even = fold.even(bands)
    variance = noise.folded_variance(fold, even, stated_bands, bad_bands)
    found = survey(fold, even, variance, rows, noise, settings.aspect)
    if center is None and not found.has_signal:
        return examine(frame, settings, (columns - 1) / 2)
    # A sample's odd part draws on its neighbours too.
    guessed = None if error_bands is None else maximum_filter1d(fold.variance(error_bands) > 0, 5)
    halves = compare_halves(fold, bands, found, guessed, rows, settings)

    # A plume that lies in few columns is not summed with the noise of all the rest.
    weights, lit = fold.column_weights(found.radius + 1), np.s_[..., : found.radius + 1]
    sums = (pixels @ weights).astype(float) - found.background * float(weights.sum())
    in_sums = noise.in_sums(variance[lit], fold.variance_shares[lit], 1, found.radius, 1)
    spread = in_sums.sum(axis=1, dtype=float).repeat(height)[:rows]
    if error is not None:
        spread += np.square(_GUESSED * (((pixels - found.background) * (error > 0)) @ weights), dtype=float)
    area = noise.pixels_for_level(found.peak) / 2
    side = 1 if settings.aspect is None else min(2 * round(math.sqrt(area) / 2) + 1, rows)
    window = side, min(2 * round(area / side / 2) + 1, fold.samples)
    in_bands = bands, noise.variance(bands, stated_bands)
    return Prepared(
        frame, pixels, stated, error, *in_bands, axis, fold, noise, found, halves, sums, spread, window
    )


def _axis_despite_gaps(bridged: Array, bad: Mask) -> Axis:
    """Return the centre with the gaps filled well, since a straight bridge on one side would pull it."""
    height = band_height(len(bridged))
    bands = block_means(bridged, height, 1)
    axis = find_axis(bands)
    # A band is as bad as its worst rows only where they are many.
    gaps = block_means(bad, height, 1) > 0.25
    for use_mirror in (False, True, True, True) if gaps.any() else ():
        axis = find_axis(fill(bands, gaps, axis.column, use_mirror)[0])
    return axis


def _remove_field(prepared: Prepared, settings: Settings) -> Frame | None:
    """Subtract a level background that ends at an intensifier's rim."""
    frame = prepared.frame
    if settings.rows != "height" or (values := without_field(frame.values, prepared.bands)) is None:
        return None
    return replace(frame, values=values, flags=frame.flags | {"field_edge"})


def _mask_defects(prepared: Prepared, settings: Settings) -> Frame | None:
    """Mask hot and dead pixels, and dead rows."""
    frame, peak = prepared.frame, prepared.survey.peak
    bad = find_spikes(
        prepared.pixels, prepared.stated, prepared.band_variance, prepared.fold, prepared.noise, peak
    )
    # Only the joint solve would spread a dead row into its neighbours.
    if settings.joins(prepared.rows) and (dead := find_dead_rows(prepared.sums, prepared.sums_variance)).size:
        bad = np.zeros(frame.values.shape, bool) if bad is None else bad
        bad[dead] = True
    if bad is None:
        return None
    if frame.bad is not None:
        bad |= frame.bad
    return replace(frame, bad=bad, flags=frame.flags | {"bad_pixels"})


def _remove_smear(prepared: Prepared, settings: Settings) -> Frame | None:
    """Subtract the share of each column's light that every pixel gained in the read-out, as given or found."""
    frame, rows, smear = prepared.frame, prepared.rows, settings.smear
    if smear == 0 or rows == 1:
        return None
    found = prepared.survey
    share = smear_share(found, bool(settings.surface)) if smear is None else 1 - 1 / (1 + smear * rows)
    column = prepared.pixels.mean(axis=0, dtype=float) - found.background
    return replace(frame, values=frame.values - (share * column).astype(np.float32))


def _upright(prepared: Prepared, settings: Settings) -> Prepared:
    """Turn the frame by the given tilt, or until none is left. One measurement falls short of a large tilt."""
    frame, center, tilt = prepared.frame, prepared.fold.center, 0.0
    if settings.tilt == 0 or prepared.rows < 3:
        return prepared
    if settings.tilt is not None:
        return examine(_turned(frame, settings.tilt, center, settings.aspect), settings)
    for _ in range(_TILT_ROUNDS):
        if prepared.halves is None or abs(prepared.halves.tilt) < UPRIGHT:
            break
        tilt = min(max(tilt + prepared.halves.tilt, -45), 45)
        prepared = examine(_turned(frame, tilt, center, settings.aspect), settings)
    return prepared


def _turned(frame: Frame, degrees: float, center: float, aspect: float | None) -> Frame:
    """Return ``frame`` turned about its middle row at column ``center``.

    A positive tilt has the axis moving right from row to row. Where rows are not places (``aspect`` is None)
    they are only slid sideways, so that none mixes with another.
    """
    rows, columns = frame.values.shape
    z, y = np.arange(rows)[:, None] - (rows - 1) / 2, np.arange(columns) - center
    sine, cosine = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
    if aspect is None:
        from_row, from_column = z + 0 * y, y + z * sine / cosine
    else:
        from_row, from_column = z * cosine - y * sine / aspect, y * cosine + z * sine * aspect
    places = np.array([from_row + (rows - 1) / 2, from_column + center])

    def turned(values: Array, order: int) -> Array:
        whole = values.astype(np.float32) if frame.bad is None else bridge(values, frame.bad)
        return map_coordinates(whole, places, order=order, mode="nearest")

    bad = None if frame.bad is None else map_coordinates(frame.bad, places, order=0, mode="nearest")
    variance = None if frame.variance is None else turned(frame.variance, 1)
    return replace(frame, values=turned(frame.values, 3), variance=variance, bad=bad, corrected_tilt=degrees)


def _with_surface(prepared: Prepared, settings: Settings) -> Prepared:
    """Look for the described surface. A row that was given is kept; the checks compare it with the one found."""
    if (surface := settings.surface) is None:
        return prepared
    can_show = settings.rows == "height" and prepared.survey.has_signal
    edge = find_surface(prepared.row_sums(), settings) if can_show else None
    if surface.row is not None:
        return replace(prepared, edge=edge, surface_row=surface.row, surface_row_error=surface.row_error)
    if edge is None:
        return prepared
    # On a grid of 1/8 row, or coarser if its error is, so that frames share an operator.
    step = 2.0 ** math.floor(math.log2(max(edge.error, 1 / 8)))
    error = math.hypot(edge.error, step / math.sqrt(12))
    return replace(prepared, edge=edge, surface_row=round(edge.row / step) * step, surface_row_error=error)

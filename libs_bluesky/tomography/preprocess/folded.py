"""One frame, folded about its axis, with its noise and survey worked out when first needed."""

from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..arrays import Array, Mask, block_means
from ..settings import Settings
from .center import Axis, find_axis
from .check import Frame
from .defects import bridge, fill, find_spikes, is_free_of_spikes
from .folding import Fold
from .noise import FoldedVariance, Noise, measure_noise
from .surface import NO_SURFACE, UNSEEN, Sighting, SurfaceRow, find_surface
from .survey import Survey, band_height, survey

_EDGE = 0.05
# The error of the light that stands in for missing pixels, as a fraction of it.
_GUESSED = 0.15


class Folded:
    """The mean of a frame's halves.

    Attributes
    ----------
    pixels
        The frame with its gaps filled.
    even
        That mean, [row, sample], with any background still in it.
    doubt
        The likely error of values that stand in for missing pixels; unlike noise, it does not average out.
    spikes
        The hot and dead pixels found, if any. They are still in ``even``.
    """

    def __init__(self, frame: Frame, settings: Settings, look_for_spikes: bool) -> None:
        self.frame, self._settings = frame, settings
        self._height = band_height(len(frame.values))
        self.pixels, self._stated = frame.values, frame.variance
        axis = None if settings.center is None else Axis(settings.center + settings.imaging.shift)
        doubt = None
        if frame.bad is not None:
            bridged = bridge(frame.values, frame.bad)
            axis = axis or _axis_despite_gaps(bridged, frame.bad)
            self.pixels, doubt = fill(bridged, frame.bad, axis.column, settings.side == "both")
            self._stated = None if frame.variance is None else bridge(frame.variance, frame.bad)
        self._axis = axis or find_axis(self.bands)
        self.fold = fold = Fold(frame.values.shape[1], self._axis.column, settings.side)
        self.doubt = None if doubt is None else fold.even(doubt)

        self.even, bends = fold.sharpened(self.pixels, self._height)
        # The recurrence's emissivity needs no noise model, unless there is a suspect to judge.
        cleared = settings.method == "recurrence" and is_free_of_spikes(self.even, bends, self._height)
        self.spikes = self._spikes(bends) if look_for_spikes and not cleared else None

    @property
    def rows(self) -> int:
        return len(self.even)

    def cut(self, rows: slice = slice(None), samples: int | None = None) -> tuple[Array, Array, Array | None]:
        """Return the light, its variance and its doubt, in these ``rows`` and the first ``samples``."""
        part = rows, slice(samples)
        return self.light[part], self.variance[part], None if self.doubt is None else self.doubt[part]

    @cached_property
    def noise(self) -> Noise:
        return self._measure_noise(self._stated)

    @cached_property
    def own_noise(self) -> Noise:
        """`noise`, with its correlation measured even if the stated variance is far larger, as behind a blur."""
        noise = self.noise
        if self._stated is None or noise.correlation.share:
            return noise
        measured = FoldedVariance(self.fold, self.even_bands, noise, None, None).of_rows()
        return noise if measured.mean() > 0.5 * self._band_variance.mean() else self._measure_noise(None)

    def _measure_noise(self, stated: Array | None) -> Noise:
        brightness = np.repeat(self.bands.sum(axis=1), self._height)[: len(self.even)]
        return measure_noise(self.fold, self.pixels, stated, self.frame.bad, brightness, self._settings)

    @property
    def surface_row(self) -> float:
        """The row of the sample's surface, as given or found. NaN without one, or if none was found."""
        return self._surface.row

    @property
    def surface_row_error(self) -> float:
        """One standard deviation of `surface_row`."""
        return self._surface.error

    @property
    def seen_surface(self) -> SurfaceRow:
        """Where the frame shows the described surface, whatever row was given. Not rounded."""
        return self.sighting.row

    @cached_property
    def sighting(self) -> Sighting:
        if self._settings.rows != "height" or "no_signal" in self.survey.flags:
            return UNSEEN
        return find_surface(self.light, *self.row_sums, self.survey.rows, self._settings)

    @cached_property
    def row_sums(self) -> tuple[Array, Array]:
        """The sum of the light in each row, out to the plume's radius, and its variance."""
        # A plume that lies in few columns is not summed with the noise of all the rest.
        lit = slice(0, self.survey.radius + 1)
        weights = np.ones(self.fold.samples, np.float32)[lit]
        weights[0] = 1 if self.fold.staggered else 0.5
        variance = self._band_variance[:, lit].sum(axis=1, dtype=float) * self.noise.correlation.power(0.0)
        sums = (self.light[:, lit] @ weights).astype(float)
        variance = np.repeat(variance, self._height)[: sums.size]
        if self.doubt is not None:
            guessed = (self.light[:, lit] * (self.doubt[:, lit] > 0)) @ weights
            variance += np.square(_GUESSED * guessed, dtype=float)
        return sums, variance

    @cached_property
    def _surface(self) -> SurfaceRow:
        surface = self._settings.surface
        if surface is None:
            return NO_SURFACE
        return (
            self.seen_surface.rounded() if surface.row is None else SurfaceRow(surface.row, surface.row_error)
        )

    @cached_property
    def survey(self) -> Survey:
        guessed = None
        if self.doubt is not None:
            # A sample's odd part draws on its neighbours too.
            guessed = maximum_filter1d(block_means(self.doubt, self._height, 1) > 0, 5)
        bands, noise = (self.bands, self.even_bands), (self._band_variance, self.noise.correlation)
        return survey(self.fold, *bands, len(self.even), *noise, guessed, self._settings)

    @property
    def flags(self) -> frozenset[str]:
        inside = _EDGE < self.fold.center / (self.fold.columns - 1) < 1 - _EDGE
        doubtful = {"axis_near_edge"} if self._settings.center is None and not inside else set()
        if self._axis.is_one_sided:
            doubtful.add("half_image")
        return self.frame.flags | self.survey.flags | doubtful

    @cached_property
    def light(self) -> Array:
        """The plume's light: ``even`` without the background."""
        background = np.float32(self.survey.background)
        return self.even - background if background else self.even

    @cached_property
    def variance(self) -> Array:
        return self._variance.of_rows()

    @cached_property
    def bands(self) -> Array:
        """The frame, with its gaps filled, in means over `band_height` rows."""
        return block_means(self.pixels, self._height, 1)

    @cached_property
    def even_bands(self) -> Array:
        return self.fold.even(self.bands)

    @cached_property
    def _variance(self) -> FoldedVariance:
        return FoldedVariance(self.fold, self.even, self.noise, self._stated, self.frame.bad)

    @cached_property
    def _band_variance(self) -> Array:
        return self._variance.in_bands(self.even_bands, self._height)

    def _spikes(self, largest_bends: Array) -> Mask | None:
        variances = self._band_variance, self._height, self._variance.of_rows
        return find_spikes(self.fold, self.pixels, self.even, largest_bends, *variances, self.survey.peak)


def _axis_despite_gaps(bridged: Array, bad: Mask) -> Axis:
    """Return the centre with the gaps filled well, since a straight bridge on one side would pull it."""
    height = band_height(len(bridged))
    bands = block_means(bridged, height, 1)
    axis = find_axis(bands)
    # A band is as bad as its worst rows only where they are many.
    gaps = block_means(bad, height, 1) > 0.25
    for use_mirror in (False, True, True, True) if gaps.any() else ():
        axis = find_axis(fill(bands, gaps, axis.column, use_mirror).values)
    return axis

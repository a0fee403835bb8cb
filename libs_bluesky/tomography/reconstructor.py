"""From a frame to emissivity: prepare, solve, check."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Array
from .checks import check
from .preprocess.frame import MIN_COLUMNS, checked_frame
from .preprocess.prepare import Prepared, prepare
from .result import Result
from .settings import Settings
from .solvers import solve


@dataclass(frozen=True, eq=False)
class Reconstructor(Settings):
    """Removes an aperture's blur from frames and Abel-inverts them.

    Making one is cheap: operators are built when first needed, and shared through a bounded cache.

    Parameters
    ----------
    aperture
        The opening in the focal plane. None: parallel rays and a throughput of 1, a plain Abel inversion.
    pixel_size
        A column's width at the plume, mm: detector pitch times binning over magnification.
    symmetry
        Of the plume. A sphere's whole image gives one profile.
    rows
        What the rows run along. Rows of wavelength are never mixed with each other.
    method
        ``"joint"``: one regularised solve. ``"recurrence"``: Shabanov and Gornushkin's algorithm and then
        an Abel inversion, with no smoothing.
    center
        The axis's column, which may be fractional. None: found in each frame.
    row_size
        A row's height at the plume, mm. None: ``pixel_size``.
    strength
        Of the smoothing, as a length in columns, as `Result.strength` reports it. None: chosen from each frame.
    nonnegative
        Keep the emissivity at or above zero.
    side
        Which halves of the frame to use.
    tilt
        The axis's tilt to correct, degrees, positive if it moves right from row to row. None: found in each frame.
    smear
        The share of a column's light, 0 to 1, that each of its pixels gains in a read-out with no shutter.
        None: found in each frame.
    noise_correlation
        The standard deviation, in columns, of the blur that the noise has passed through. None: measured.
    surface
        The sample that the plume stands on. The emissivity is zero below it.
    blur
        Of the intensifier and lens: a Gaussian's full width at half maximum at the plume, mm, or the image of a
        point, [row, column], in the frame's pixels.
    defocus
        How much nearer the lens the plume's axis is than the plane in focus, mm.
    blur_error, defocus_error
        One standard deviation of each, mm. They enter `Result.sigma`.
    height
        Above the surface, mm, at which a profile or a spectrometer looks. A profile's default is that of row 0.

    Examples
    --------
    >>> y = np.arange(-60, 61) * 0.02
    >>> result = Reconstructor(None, pixel_size=0.02)(np.sqrt(np.pi) * 0.3 * np.exp(-((y / 0.3) ** 2)))
    >>> round(result.center, 2), round(float(result.emissivity[0]), 2), result.flags
    (60.0, 1.0, ())
    """

    def __call__(
        self,
        frame: ArrayLike,
        variance: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        saturated: ArrayLike | None = None,
        absorption: ArrayLike | None = None,
    ) -> Result:
        """Reconstruct a profile, [column], or a frame, [row, column], with its dark already subtracted.

        Parameters
        ----------
        frame
            Columns cross the plume. NaN pixels, and integers at the top of their type's range, are left out.
        variance
            Of each pixel, or one number for all. None: measured from the frame.
        mask, saturated
            True for pixels to leave out. They differ only in the flag that they raise.
        absorption
            The plume's absorption coefficient, per mm, at r = 0, ``pixel_size``, ...: [row, r], or [r] for all rows.

        Returns
        -------
        Result
            The emissivity, [row, r] or [r], with its error and flags.
        """
        if absorption is not None:
            self.refuse_unless_joint("absorption")
        prepared = prepare(checked_frame(frame, variance, mask, saturated, absorption), self)
        solution = solve(prepared, self)
        sigma = solution.errors.sigma()
        chi2, findings = check(prepared, solution, sigma, self)
        emissivity, sigma, projection = (
            self._laid_out(each, prepared) for each in (solution.emissivity, sigma, solution.projection)
        )
        r, center = (
            np.arange(emissivity.shape[-1]) * self.pixel_size,
            float(prepared.fold.center - self.optics.shift),
        )
        return Result(
            r, emissivity, center, solution.strength, chi2, sigma, projection, findings, prepared.surface_row
        )

    def _laid_out(self, values: Array, prepared: Prepared) -> Array:
        """Return a solver's [row, r] with the radii of `Result.r`, and NaN where nothing was measured."""
        radii, frame = prepared.fold.columns // 2 + 1, prepared.frame
        is_sphere = self.rows == "height" and self.symmetry == "spherical"
        if values.shape[1] < radii:
            values = np.pad(values, ((0, 0), (0, radii - values.shape[1])), constant_values=np.nan)
        if frame.bad is not None and not is_sphere:
            values[(~frame.bad).sum(axis=1) < MIN_COLUMNS] = np.nan
        return values[0, :radii] if frame.is_profile or is_sphere else values[:, :radii]

"""The reconstruction of arrays, as users call it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .inversion import invert
from .preprocess.frame import checked_frame
from .result import Result
from .settings import Settings
from .stacking import Stack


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
    aberration
        The lens's spherical aberration (a, b, c), mm. A ray of slope s has ``a s**2 + b s**4 + c s**6`` more
        defocus. `~libs_bluesky.tomography.calibration.measure_lens` measures it.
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
        shared_variance: float = 0.0,
    ) -> Result:
        """Reconstruct a profile, [column], or a frame, [row, column], with its dark already subtracted.

        Parameters
        ----------
        frame
            Columns cross the plume. NaN pixels are left out. So are those at the top of their type's range or of a
            camera's, such as 4095, which count as saturated.
        variance
            Of each pixel, or one number for all. None: measured from the frame.
        mask, saturated
            True for pixels to leave out. They differ only in the flag that they raise.
        absorption
            The plume's absorption coefficient, per mm, at r = 0, ``pixel_size``, ...: [row, r], or [r] for all rows.
        shared_variance
            The variance of the dark frame that was subtracted, which is part of the frame's variance. It counts
            towards `Result.sigma_common`, since other shots have the same dark frame.

        Returns
        -------
        Result
            The emissivity, [row, r] or [r], with its error and flags.
        """
        return invert(checked_frame(frame, variance, mask, saturated, absorption, shared_variance), self)[0]

    def stack(
        self,
        frames: Iterable[ArrayLike],
        variance: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        saturated: ArrayLike | None = None,
        absorption: ArrayLike | None = None,
        shared_variance: float = 0.0,
        exposure: ArrayLike = 1.0,
    ) -> Result:
        """Align repeated shots, average them, and reconstruct that mean once.

        For faint shots this is much more accurate than a mean of their single results.

        Parameters
        ----------
        frames
            [shot, row, column], or [shot, column] for profiles, with the dark already subtracted. They are read one
            at a time, so a generator or a memory-mapped file may hold any number of them.
        variance, mask, saturated
            As for one frame, and then the same for all shots; or with a first axis of shots.
        absorption, shared_variance
            As for one frame.
        exposure
            Of each shot, in any unit, if they differ. It keeps that difference out of `Result.flicker`.

        Returns
        -------
        Result
            For a shot of the mean exposure and brightness, with `Result.wander` and `Result.flicker`.

        Examples
        --------
        >>> y = np.arange(-60, 61) * 0.02
        >>> shots = [np.sqrt(np.pi) * 0.3 * np.exp(-(((y - at) / 0.3) ** 2)) for at in (-0.05, 0, 0.05)]
        >>> result = Reconstructor(None, pixel_size=0.02).stack(shots)
        >>> round(float(result.emissivity[0]), 2), round(result.wander, 3), result.shots
        (1.0, 0.05, 3)
        """
        stack = Stack(self)
        given: dict[str, Any] = {
            "variance": variance,
            "mask": mask,
            "saturated": saturated,
            "exposure": exposure,
        }
        given = {name: np.asanyarray(value) for name, value in given.items() if value is not None}
        by_shot: dict[str, Any] = {}
        for index, frame in enumerate(frames if np.iterable(frames) else ()):
            try:
                by_shot = {
                    k: v for k, v in given.items() if v.ndim > (0 if k == "exposure" else np.ndim(frame))
                }
                own = {name: value[index % len(value)] for name, value in by_shot.items()}
                stack.add(frame, shared_variance=shared_variance, **given | own)
            except InputError as error:
                raise InputError(f"Shot {index} of the stack: {error}") from None
        if not stack.count:
            raise InputError("A stack needs one or more frames, as [shot, row, column].")
        for name, value in by_shot.items():
            if len(value) != stack.count:
                raise InputError(f"`{name}=` is given for {len(value)} shots, but there are {stack.count}.")
        mean = stack.mean()._asdict()
        return stack.solve(checked_frame(mean.pop("counts"), **mean, absorption=absorption))[0]

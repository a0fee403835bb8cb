"""What a camera's driver must do, and what it hands over. The rules of safety are not here but in `Interlock`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Frame(NamedTuple):
    """A frame as a driver hands it over.

    Attributes
    ----------
    pixels
        Counts, ``[row, column]`` as the camera gives them.
    time
        POSIX seconds on this computer's clock, as soon after the laser pulse as is known.
    """

    pixels: NDArray[Any]
    time: float


@dataclass(frozen=True)
class Readout:
    """Binning and region. Each pair is (rows, columns) as the camera gives them.

    Attributes
    ----------
    sensor
        Size of the whole sensor, in unbinned pixels.
    shape
        Size of a frame, in binned pixels.
    binning
        Unbinned pixels in each of a frame's.
    start
        The region's first unbinned pixel.
    """

    sensor: tuple[int, int]
    shape: tuple[int, int]
    binning: tuple[int, int] = (1, 1)
    start: tuple[int, int] = (0, 0)

    def mean_along(self, values: NDArray[Any], axis: int) -> NDArray[Any]:
        """Return the mean over each of the frame's pixels of ``values``, indexed first by the sensor's ``axis``."""
        first, count, binning = self.start[axis], self.shape[axis], self.binning[axis]
        region = np.asarray(values)[first : first + count * binning]
        return region.reshape(count, binning, *region.shape[1:]).mean(axis=1)


class CameraDriver:
    """The commands of one make of camera. Each blocks until it is done, and raises if it fails.

    A driver must define `readout`, `arm`, `disarm` and `frames`. It waits only through
    ``libs_bluesky.devices.threaded.sleep``, which raises when the camera is told to stop.
    """

    def readout(self) -> Readout:
        """Return the camera's present binning and region."""
        raise NotImplementedError

    def frame_dtype(self) -> np.dtype[Any]:
        """Return the type of the frames' pixels."""
        return np.dtype(np.uint16)

    def longest_burst(self) -> int:
        """Return the most frames that the camera can take without being started again."""
        return 1

    def settable_gain(self, gain: float) -> float:
        """Return the gain that the camera would use if asked for ``gain``."""
        return gain

    def prepare(self) -> None:
        """Check the camera and set its modes, before a scan. The intensifier is off."""

    def arm(self, gain: float) -> float:
        """Switch the intensifier on at ``gain``, and return the gain as read back."""
        raise NotImplementedError

    def disarm(self) -> None:
        """Switch the intensifier off, and confirm it."""
        raise NotImplementedError

    def set_up(self, count: int, accumulations: int, *, dark: bool) -> None:
        """Do whatever is slow before `frames`, which gets the same ``count``, ``accumulations`` and ``dark``.

        The laser's shutter may still be closed, so this costs no shots.
        """

    def frames(self, count: int, accumulations: int, *, dark: bool) -> Iterator[Frame]:
        """Start the camera at once, and yield ``count`` frames as they come.

        Each sums ``accumulations`` pulses; if ``dark``, the intensifier is off. After an interruption or a failure,
        yield the whole frames already taken, and only then raise. If the camera loses frames, end early
        without an error: they are taken again.
        """
        raise NotImplementedError

    def cut_short(self) -> None:
        """Stop the camera between two yields of `frames`, which then gives what was taken and ends."""

    def abort(self) -> None:
        """End any exposure, and block until the camera takes settings again."""


class HookDriver:
    """Presents an object with the hooks ``_readout``, ``_arm`` and so on as a `CameraDriver`."""

    def __init__(self, camera: object) -> None:
        self._camera = camera

    def __getattr__(self, name: str) -> Any:
        return getattr(self._camera, f"_{name}")

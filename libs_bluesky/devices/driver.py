"""What a camera's driver and its gate must do. The rules of safety are not here but in `Interlock`."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from ophyd import Component

from ..units import format_time
from .threaded import SettableSignal, ThreadedDevice

logger = logging.getLogger(__name__)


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


class Gate(ThreadedDevice):
    """Delay after the laser pulse and width, both in ns and both confirmed by reading back.

    A driver implements ``_read`` and ``_write`` for "delay" and "width". One that can block its pulses also
    implements ``_enable`` and ``_disable``. The limits are those of the camera that holds the gate.

    Parameters
    ----------
    *args, **kwargs
        As for any ophyd device; the camera gives them.
    """

    delay = Component(SettableSignal, units="ns", kind="hinted")
    width = Component(SettableSignal, units="ns")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._held: dict[str, float] = {}
        super().__init__(*args, **kwargs)

    def _both(self) -> tuple[float, float]:
        """Return the delay and the width, ns."""
        return self._read("delay"), self._read("width")

    def _applied(self, setting: str, reached: float) -> None:
        self._held[setting] = reached

    def forget(self) -> None:
        """Begin a new scan, which accepts the gate as it finds it."""
        self._held.clear()

    def pass_pulses(self, passing: bool) -> None:
        """Let gate pulses reach the intensifier if ``passing``, or else block them where that is possible."""
        (self._enable if passing else self._disable)()

    def hold(self, wanted: Mapping[str, float]) -> dict[str, float]:
        """Put back a time that has changed, and return the "delay" and "width", ns.

        Each must be as ``wanted``, or else as the scan set it or first found it.
        """
        times = dict(zip(("delay", "width"), map(float, self._both()), strict=True))
        # The width first: an early delay must not meet a long gate.
        for setting in ("width", "delay"):
            signal, found = getattr(self, setting), times[setting]
            held = wanted.get(setting, self._held.setdefault(setting, found))
            if not self._near(setting, found, held):
                logger.warning(
                    "%s was changed to %s under the scan. It is put back to %s.",
                    signal.name,
                    format_time(found),
                    format_time(held),
                )
                signal._apply(held)
                times[setting] = self._held[setting]
        return times

    def is_at(self, times: Mapping[str, float]) -> bool:
        """Return whether the gate still has the ``times`` that `hold` gave."""
        delay, width = self._both()
        return self._near("delay", delay, times["delay"]) and self._near("width", width, times["width"])

    def _near(self, setting: str, a: float, b: float) -> bool:
        return abs(a - b) <= self._tolerance(setting)

    def _enable(self) -> None:
        """Let gate pulses reach the intensifier."""

    def _disable(self) -> None:
        """Keep gate pulses from the intensifier."""

    def _range(self, setting: str) -> tuple[float, float]:
        limits = self.parent.limits
        if setting == "delay":
            return limits.min_gate_delay, limits.max_gate_delay
        return limits.min_gate_width, limits.max_gate_width

    def _tolerance(self, setting: str) -> float:
        return 0.5

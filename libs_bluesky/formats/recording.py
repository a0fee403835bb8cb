"""What every reader makes of a file."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, Literal, get_args

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..diagnostics.lines import vacuum_to_air
from ..errors import InputError
from . import limits
from .sources import length

FirstColumn = Literal["data", "wavelength", "index"]
Columns = Literal["frames", "places"]
Channel = Literal["red", "green", "blue"]
Shape = tuple[int, int]
CHANNELS = get_args(Channel)
CHOOSE_CHANNEL = 'Choose one of its colours with `channel="red"`, green or blue.'
EIGHT_BITS = (
    "it has only 8 bits. A picture saved for display is usually gamma-encoded (sRGB): its values are then "
    "not proportional to the light, and the plume comes out too wide."
)
GAMMA = (
    "it carries a gamma or a colour profile, so its values may not be proportional to the light, and the "
    "plume would come out too wide. Save the raw counts."
)
LOSSY = (
    "its JPEG compression is lossy: it has altered the counts and their noise, so error bars are not valid."
)
IN_VACUUM = "its wavelengths are in vacuum, and were converted to air."
SUBTRACTED = "a background was already subtracted from it; give no dark file."
_SHORTEST_NM = 100
_USUAL_NAMES = {"data", "frame", "frames", "image", "images"}
# The start and stop of a slice of the rows, and of the columns.
Crop = tuple[tuple[int | None, int | None], tuple[int | None, int | None]]


@dataclass(frozen=True)
class Hints:
    """What the user and the file's name say, where its contents leave it open. None: not said."""

    dataset: str | None = None
    decimal: str | None = None
    first_column: FirstColumn | None = None
    extension: str = ""
    channel: Channel | None = None
    columns: Columns | None = None
    folder: Path | None = None

    def __post_init__(self) -> None:
        for name, kind in (("first_column", FirstColumn), ("channel", Channel), ("columns", Columns)):
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                raise InputError(f"`{name}=` must be one of {', '.join(get_args(kind))}, not {value!r}.")

    @property
    def axis(self) -> Literal["wavelength", "index"] | None:
        """The kind of axis that the first column is said to be."""
        return None if self.first_column == "data" else self.first_column


@dataclass(frozen=True)
class Frames:
    """Frames of one shape, each read when it is asked for."""

    count: int
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    read: Callable[[int], NDArray[Any]]

    def __post_init__(self) -> None:
        if self.dtype.kind not in "uif":
            raise InputError(f"it holds values of type {self.dtype}, not counts.")
        limits.check_frames(self.count, *self.shape)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return map(self.__getitem__, range(self.count))

    def __getitem__(self, index: int) -> NDArray[Any]:
        frame = self.read(range(self.count)[index]).reshape(self.shape)
        return np.ascontiguousarray(frame, self.dtype.newbyteorder("="))

    @classmethod
    def of(cls, stack: NDArray[Any]) -> "Frames":
        """Return the frames of a ``[frame, row, column]`` array."""
        return cls(len(stack), (stack.shape[1], stack.shape[2]), stack.dtype, stack.__getitem__)

    @classmethod
    def stored(
        cls, file: IO[bytes], offset: int, count: int, shape: Shape, dtype: DTypeLike, stride: int = 0
    ) -> "Frames":
        """Return frames that lie in ``file`` from ``offset``, ``stride`` bytes apart or else back to back."""
        kind = np.dtype(dtype)
        size = math.prod(shape) * kind.itemsize
        stride = stride or size

        def read(index: int) -> NDArray[Any]:
            file.seek(offset + index * stride)
            data = file.read(size)
            if len(data) < size:
                raise InputError(f"it is cut off in frame {index + 1}.")
            return np.frombuffer(data, kind)

        frames = cls(count, shape, kind, read)
        whole = max(0, (length(file) - offset - size) // stride + 1)
        if whole < count:
            raise InputError(f"it is cut off: only {whole:,} of its {count:,} frame(s) are whole.")
        return frames


@dataclass(frozen=True)
class Region:
    """One region of the sensor, in every frame.

    Attributes
    ----------
    frames
        Each is ``[row, column]`` as the file has it. Iterate or index.
    dispersion
        The axis of a frame along which the wavelength changes. None: an image, as far as the file says.
    wavelengths
        In nm, ``[frame, pixel]``, or ``[1, pixel]`` if all frames share them. None: unknown.
    binning
        Along rows and columns.
    whole, corner
        Of a cropped region: the frames' shape before the crop, and the first row and column that it kept.
    """

    frames: Frames
    dispersion: int | None = None
    wavelengths: NDArray[np.float64] | None = None
    binning: tuple[int, int] = (1, 1)
    whole: tuple[int, int] | None = None
    corner: tuple[int, int] = (0, 0)

    @classmethod
    def calibrated(
        cls, frames: Frames, wavelengths: ArrayLike | None, binning: tuple[int, int] = (1, 1)
    ) -> "Region":
        """Return a region dispersed along its rows, unless ``wavelengths`` are pixel numbers or of zero order."""
        if wavelengths is not None:
            values = np.atleast_2d(np.asarray(wavelengths, np.float64))
            known = np.isfinite(values).all() and values.min() > 0 and np.ptp(values, axis=1).all()
            if known and not are_pixel_numbers(values):
                return cls(frames, 1, values, binning)
        return cls(frames, binning=binning)

    def in_air(self) -> "Region":
        """Return it with its wavelengths converted from vacuum."""
        known = self.wavelengths is not None
        return replace(self, wavelengths=np.vectorize(vacuum_to_air)(self.wavelengths)) if known else self

    def cropped(self, crop: Crop) -> "Region":
        """Return the part of each frame that lies within ``crop``."""
        whole = self.frames
        bounds = [
            (start or 0, size if stop is None else stop)
            for (start, stop), size in zip(crop, whole.shape, strict=True)
        ]
        if not all(start < stop <= size for (start, stop), size in zip(bounds, whole.shape, strict=True)):
            raise InputError(
                "the crop does not lie within its frames of {} x {} pixels.".format(*whole.shape)
            )
        rows, columns = (slice(*pair) for pair in bounds)
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        frames = Frames(whole.count, shape, whole.dtype, lambda index: whole[index][rows, columns].copy())
        wavelengths = (
            None if self.wavelengths is None else self.wavelengths[:, columns if self.dispersion else rows]
        )
        return Region(
            frames, self.dispersion, wavelengths, self.binning, whole.shape, (rows.start, columns.start)
        )


@dataclass(frozen=True)
class Recording:
    """The contents of a file of frames.

    Attributes
    ----------
    format
        Its name, for people.
    regions
        One or more, with the same number of frames.
    gate_delays, gate_widths
        In ns, for each frame; NaN where the file does not say.
    gain
        The intensifier's setting; NaN if unknown.
    accumulations
        The number of gates summed in a frame. None: unknown.
    camera
        Its model, if the file names it.
    notes
        What the user should know about how it was read.
    """

    format: str
    regions: list[Region]
    gate_delays: NDArray[np.float64] = field(default_factory=lambda: np.full(1, np.nan))
    gate_widths: NDArray[np.float64] = field(default_factory=lambda: np.full(1, np.nan))
    gain: float = math.nan
    accumulations: int | None = None
    camera: str = ""
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        count = self.regions[0].frames.count
        delays = np.broadcast_to(np.asarray(self.gate_delays, np.float64), count)
        widths = np.broadcast_to(np.asarray(self.gate_widths, np.float64), count)
        # To a femtosecond, which clears the dust of the vendors' unit conversions.
        with np.errstate(all="ignore"):
            delays, widths = delays.round(6), widths.round(6)
        object.__setattr__(self, "gate_delays", np.where(np.isfinite(delays), delays, np.nan))
        object.__setattr__(self, "gate_widths", np.where(np.isfinite(widths) & (widths > 0), widths, np.nan))

    def region(self, number: int | None) -> Region:
        """Return one region.

        Parameters
        ----------
        number
            Counted from 1. None: the first.
        """
        if number is not None and not 1 <= number <= len(self.regions):
            raise InputError(f"it has {len(self.regions)} region(s), counted from 1; there is no {number}.")
        return self.regions[(number or 1) - 1]


def choose_array(shapes: Mapping[str, tuple[int, ...]], wanted: str | None) -> str:
    """Return the name of the ``wanted`` array, or else of the only one that is likely to be the frames."""
    if not shapes:
        raise InputError("it holds no array of numbers.")
    if wanted is not None:
        if wanted.strip("/") in shapes:
            return wanted.strip("/")
        raise InputError(f"it has no array {wanted!r}. It has: {_listed(shapes)}.")

    def with_axes(fewest: int) -> dict[str, tuple[int, ...]]:
        return {name: shape for name, shape in shapes.items() if sum(size > 1 for size in shape) >= fewest}

    images = with_axes(2) or with_axes(1) or shapes
    usual = [name for name in images if name.rpartition("/")[2].lower() in _USUAL_NAMES]
    for candidates in (list(images), usual):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"several of its arrays could be the frames: {_listed(images)}. Name one with `dataset=`."
    )


def _listed(shapes: Mapping[str, tuple[int, ...]]) -> str:
    items = [f"{name} {shape}" for name, shape in shapes.items()]
    return ", ".join(items[:12]) + (", ..." if len(items) > 12 else "")


def stack_shape(shape: tuple[int, ...]) -> tuple[int, tuple[int, int]]:
    """Return the number of frames in an array of ``shape``, and their shape. A 1-D array is one row."""
    if 0 in shape:
        raise InputError(f"it is empty: its array has shape {shape}.")
    sizes = list(shape)
    while len(sizes) > 3 and 1 in (sizes[0], sizes[1], sizes[-1]):
        sizes.pop(next(place for place in (0, 1, -1) if sizes[place] == 1))
    if len(sizes) == 3 and sizes[2] in (3, 4) and min(sizes[:2]) > 4:
        raise InputError(f"its array has shape {shape}, that of a colour picture. {CHOOSE_CHANNEL}")
    if not 1 <= len(sizes) <= 3:
        raise InputError(
            f"its array has shape {shape}; a profile, a [row, column] frame or a [frame, row, column] stack "
            "is needed."
        )
    if len(sizes) == 3 and sizes[2] == 1:
        sizes.pop()
    if len(sizes) == 2 and sizes[1] == 1:
        sizes.pop()
    count, rows, columns = [1, 1, *sizes][-3:]
    return count, (rows, columns)


def are_pixel_numbers(values: NDArray[Any]) -> bool:
    """Whether would-be wavelengths begin near zero and go on in equal whole steps, as binned pixels do."""
    steps = np.abs(np.diff(values))
    step = round(steps.flat[0]) if steps.size and np.isfinite(steps).all() else 0
    return bool(step and np.allclose(steps, step) and values.min() < min(2 * step + 1, _SHORTEST_NM))


def calibration(polynomial: Sequence[float], pixels: NDArray[Any]) -> NDArray[np.float64]:
    """Return the wavelengths that a spectrometer's ``polynomial`` gives, or NaN if it only counts pixels."""
    offset, slope, *higher = *polynomial, 0, 0
    with np.errstate(all="ignore"):
        counts_pixels = slope == 1 and not any(higher) and offset < _SHORTEST_NM
        return polyval(pixels, [math.nan] if counts_pixels else [offset, slope, *higher])


def pixel_centres(first: int, binning: int, count: int) -> NDArray[np.float64]:
    """Return where on the sensor ``count`` binned pixels lie, the first of them beginning at ``first``."""
    return first + (binning - 1) / 2 + binning * np.arange(count, dtype=np.float64)

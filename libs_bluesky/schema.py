"""How a run describes itself: the streams, fields and camera set-up in its documents.

Devices and imported files write these; the reconstruction reads them. They are part of the stored format.
"""

import re
from collections.abc import Iterator, Mapping
from enum import StrEnum
from itertools import chain
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_serializer

from .errors import InputError
from .options.settings import CameraOptions, OpticalOptions, OrientationOptions, PlumeOptions, merge
from .options.values import RECORDED, Model, NonNegative, Positive, packed, unpacked

Pair = tuple[int, int]


class Stream(StrEnum):
    PRIMARY = "primary"
    DARK = "dark"
    FLAT = "flat"
    CALIBRATION = "calibration"
    TRIAL = "trial"
    CLEANING = "cleaning"
    TALLY = "tally"
    STACKS = "stacks"


class Suffix(StrEnum):
    """Ends of field names. A field is its device's name followed by one of these."""

    IMAGE = "_image"
    GATE_DELAY = "_gate_delay"
    GATE_WIDTH = "_gate_width"
    GAIN = "_gain"
    ACCUMULATIONS = "_accumulations"
    FLAT = "_flat"
    CALIBRATION = "_calibration"
    SETUP = "_setup"
    GEOMETRY = "_geometry"
    WAVELENGTHS = "_wavelengths"
    INSTRUMENT_WIDTH = "_instrument_width"


def data_key(value: Any, source: str) -> dict[str, Any]:
    """Return the description of a reading's ``value``, for a descriptor."""
    described: dict[str, Any] = {"source": source, "shape": list(np.shape(value))}
    if isinstance(value, str):
        return described | {"dtype": "string"}
    kind = "array" if np.ndim(value) else "integer" if isinstance(value, int) else "number"
    return described | {"dtype": kind, "dtype_numpy": np.asarray(value).dtype.str}


RAW_UID = "raw_uid"
"""Key of a derived run's start document that names its raw run. Raw runs lack it."""

SLIT_HEIGHT = "slit_height"
"""The field with the height above the sample, in mm, at which a spectrometer's slit looks. It is a scan's motor."""

# The keys of a start document that Bluesky and this package set.
_PROGRAM_KEYS = re.compile(r"uid|time|scan_id|plan_\w+|num_points|num_intervals|hints|versions")
_PROGRAM_DICTIONARIES = ("source", "gate")


def metadata_of(start: Mapping[str, Any]) -> dict[str, Any]:
    """Return the numbers and texts that people noted in a raw run. ``{"laser": {"mJ": 5}}`` gives ``laser.mJ``."""

    def flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, Mapping):
            for key, inner in value.items():
                yield from flattened(f"{name}.{key}", inner)
        elif isinstance(value, str | Real):
            yield name, value

    own = [key for key in _PROGRAM_DICTIONARIES if isinstance(start.get(key), Mapping)]
    noted = (flattened(k, v) for k, v in start.items() if k not in own and not _PROGRAM_KEYS.fullmatch(k))
    return dict(chain.from_iterable(noted))


class Orientation(OrientationOptions):
    """Brings a camera's frame to ``[row, column]`` with columns across the plume: transpose, then flip."""

    def apply(self, frame: NDArray[Any]) -> NDArray[Any]:
        """Return a view of a 2-D ``frame`` in the project's orientation."""
        turned = frame.T if self.transpose else frame
        return turned[:: -1 if self.flip_rows else 1, :: -1 if self.flip_columns else 1]


class NoiseModel(Model):
    """A pixel's variance: ``variance_per_count * counts + read_noise**2``, counts being above the dark level.

    Attributes
    ----------
    variance_per_count
        Includes the intensifier's excess noise.
    read_noise
        In counts, one standard deviation.
    gain
        The gain setting at which ``variance_per_count`` holds. None: at any.
    gain_doubling
        The rise in the gain setting that doubles the counts. None: unknown.
    """

    variance_per_count: NonNegative
    read_noise: Positive
    gain: NonNegative | None = None
    gain_doubling: Positive | None = None

    def slope(self, gain: float) -> float | None:
        """Return the variance per count at the setting ``gain``, or None where the model does not cover it."""
        if self.gain is None or gain == self.gain:
            return self.variance_per_count
        if self.gain_doubling is None or not np.isfinite(gain):
            return None
        return self.variance_per_count * 2 ** ((gain - self.gain) / self.gain_doubling)

    def variance(self, counts: NDArray[Any], gain: float) -> NDArray[np.float32] | None:
        """Return the variance of each of ``counts`` at the setting ``gain``, or None as `slope` does."""
        if (slope := self.slope(gain)) is None:
            return None
        return np.maximum(counts, 0, dtype=np.float32) * np.float32(slope) + np.float32(self.read_noise**2)


class RecordedOptics(OpticalOptions):
    """The optics that a run records. A blur's kernel and a map of absorption are held `packed`."""

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: Any) -> Any:
        fields = type(self).model_fields
        return {name: value for name, value in dump(self).items() if value != fields[name].default}

    @property
    def has_sample(self) -> bool:
        return self.surface is not None or self.height is not None

    def changed(self, values: Mapping[str, Any]) -> Self:
        """Return these optics with other ``values``. Removing the surface removes all of the sample."""
        values = {name: value for name, value in values.items() if value != RECORDED}
        parts = merge(self.model_dump(), values)
        if values.get("surface", RECORDED) is None:
            parts = {name: value for name, value in parts.items() if not name.startswith(_OF_THE_SAMPLE)}
        optics = self.of(**parts)
        if optics.has_sample and optics.edge_distance is None:
            raise InputError(
                "A sample hides rays according to how far its edge is from the plume: give `edge_distance=`."
            )
        if not optics.has_sample and (optics.edge_distance or optics.reflectance):
            raise InputError(
                "The sample's place is missing: give `surface=`, a row or auto; or a spectrometer's `height=`."
            )
        return optics


_OF_THE_SAMPLE = ("edge_distance", "reflectance", "height")
_OPTIONAL = ("reconstruction", "table", "skipped_rows", "skipped_columns")


class CameraSetup(CameraOptions, PlumeOptions):
    """What a camera's frames mean. Stored as JSON in the camera's configuration. None means unknown.

    Attributes
    ----------
    pixel_pitch
        The size of the sensor's unbinned pixels, mm.
    binning
        Along the camera's rows and columns, before ``orientation``.
    full_scale
        Raw counts at or above this are saturated.
    bias
        Counts of an unlit pixel; used when a run has no dark frames.
    reconstruction
        The rig's own defaults for the keywords of ``LiveReconstruction``.
    table
        The optics. In a run, their rows and kernel count in the frames' pixels. For a rig they count in the
        pixels of the whole unbinned sensor, until `read_out` converts them.
    skipped_rows, skipped_columns
        How many of the sensor's unbinned rows and columns come before the oriented frame's first.
    """

    orientation: Orientation = Orientation()
    noise: NoiseModel | None = None
    reconstruction: dict[str, Any] = Field(default_factory=dict)
    table: RecordedOptics = RecordedOptics()
    skipped_rows: int = 0
    skipped_columns: int = 0

    @model_serializer(mode="wrap")
    def _without_empty_parts(self, dump: Any) -> Any:
        """A rig that has none of these is stored as in format 1, so that an import knows its files again."""
        return {name: value for name, value in dump(self).items() if value or name not in _OPTIONAL}

    @property
    def oriented_binning(self) -> Pair:
        """Unbinned pixels in an oriented frame's row, and in its column."""
        return self.binning[::-1] if self.orientation.transpose else self.binning

    @property
    def skipped(self) -> Pair:
        """The unbinned pixel at which the oriented frame starts."""
        return self.skipped_rows, self.skipped_columns

    @property
    def pixel_size(self) -> float | None:
        """Width of an oriented column at the plume, mm."""
        return self._at_plume(self.oriented_binning[1])

    @property
    def row_size(self) -> float | None:
        """Height of an oriented row at the plume, mm."""
        return self._at_plume(self.oriented_binning[0])

    def read_out(self, binning: Pair, shape: Pair, sensor: Pair | None = None, start: Pair = (0, 0)) -> Self:
        """Return a rig's set-up for frames of one binning and region, with its optics in their pixels.

        Each pair is (rows, columns) as the camera gives them.

        Parameters
        ----------
        binning
            Unbinned pixels in each of a frame's.
        shape
            Of a frame.
        sensor
            Its size in unbinned pixels. None: the frames cover it.
        start
            The region's first unbinned pixel.
        """
        table, axis = self.table, int(self.orientation.transpose)
        changes: dict[str, Any] = {"surface_error": table.surface_error / binning[axis]}
        after = (0, 0) if sensor is None else np.subtract(sensor, start) - np.multiply(shape, binning)
        skipped = int((after if self.orientation.flip_rows else start)[axis])
        columns = int((after if self.orientation.flip_columns else start)[1 - axis])
        if isinstance(table.surface, float):
            changes["surface"] = float((table.surface - skipped + 0.5) / binning[axis] - 0.5)
        if isinstance(table.blur, dict) and max(binning) > 1:
            kernel = unpacked(table.blur)
            down, across = map(_binning_weights, kernel.shape, binning)
            changes["blur"] = packed(down @ kernel @ across.T)
        update = {"binning": tuple(map(int, binning)), "table": table.model_copy(update=changes)}
        return self.model_copy(update=update | {"skipped_rows": skipped, "skipped_columns": columns})

    def sensor_row(self, row: float) -> float:
        """Return a frame's oriented ``row`` as an instrument file counts it, on the whole unbinned sensor."""
        return (row + 0.5) * self.oriented_binning[0] - 0.5 + self.skipped_rows

    def _at_plume(self, binning: int) -> float | None:
        return None if self.pixel_pitch is None else self.pixel_pitch * binning / self.magnification


def _binning_weights(size: int, binning: int) -> NDArray[np.float64]:
    """Return the matrix that bins a kernel's axis. Cubic convolution keeps its width; sums would widen it."""
    places = (np.arange(size) - (size - 1) / 2) / binning
    reach = int(places[-1]) + 2
    x = np.abs(np.arange(-reach, reach + 1)[:, None] - places)
    return np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, np.where(x < 2, -0.5 * (x - 1) * (x - 2) ** 2, 0))

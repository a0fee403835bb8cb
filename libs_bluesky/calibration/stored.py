"""What a calibration holds, its file, and how a run keeps it."""

import base64
import io
import json
import math
import time
import zipfile
import zlib
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ConfigDict, ValidationInfo, field_validator, model_validator
from scipy import sparse

from ..errors import InputError
from ..numerics.arrays import Array
from ..options import values as v
from ..schema import CameraSetup, data_key

LEAST_RESPONSE = 0.05
"""A pixel that responds less than this, relative to the others, is dead."""

_MAPS = ("wavelength", "response")
_BENDS = "wavelength_second_differences"
_LARGEST_FILE = 2**30  # bytes, unpacked
_LOBES = 4  # of the Lanczos kernel
# How far the middle of a spectrometer's own axis may lie from that of a calibration's window. In pixels, if the
# calibration was made with that axis; otherwise as a share of the span, since such an axis may be far off.
_SAME_WINDOW, NEAR_WINDOW = 0.25, 0.05


class OtherWindow(InputError):
    """No calibration is for the frames' spectral window."""


class Calibration(v.Model):
    """What lamps and a ruler have shown of one spectrometer window, or of one camera behind a filter.

    The maps are ``[row, column]``, in the orientation that is reconstructed. None means unknown. Each error is one
    standard deviation.

    Attributes
    ----------
    wavelength, wavelength_error
        Of each pixel, in air nm, and its error averaged over the rows.
    instrument_width, instrument_width_error
        The full width at half maximum of a sharp line, in nm.
    response
        Each pixel's counts for 1 W/m²/sr/nm during 1 s of open gate. NaN marks a dead or unlit pixel.
    response_error, response_noise
        Relative errors: of the whole map (the certificate's), and of one pixel.
    pixel_size
        Width of a column at the plume, in mm.
    gain, throughput
        The intensifier's setting and the aperture's solid angle (sr), when the response was measured.
    slit_width, window
        The spectrometer's slit in mm, and the middle of its own wavelength axis in nm.
    camera
        The orientation, binning and region of the frames.
    """

    model_config = ConfigDict(arbitrary_types_allowed=True, defer_build=False)

    wavelength: np.ndarray | None = None
    wavelength_error: v.NonNegative = 0.0
    instrument_width: v.Positive | None = None
    instrument_width_error: v.NonNegative = 0.0
    response: np.ndarray | None = None
    response_error: v.Fraction = 0.0
    response_noise: v.NonNegative = 0.0
    pixel_size: v.Positive | None = None
    gain: v.NonNegative | None = None
    throughput: v.Positive | None = None
    slit_width: v.Positive | None = None
    window: v.Positive | None = None
    camera: CameraSetup | None = None

    @field_validator(*_MAPS, mode="before")
    @classmethod
    def _as_map(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None
        # Digits that mean nothing are dropped, which halves the file. A wavelength keeps a millionth of a nm.
        values = as_frame(value)
        return values.astype("f4") if info.field_name == "response" else np.rint(values * 2**20) / 2**20

    @model_validator(mode="after")
    def _check_maps(self) -> Self:
        if len({each.shape for each in self._maps().values()}) > 1:
            raise InputError("its wavelengths and its response differ in shape.")
        if (axis := self.wavelength) is not None:
            steps = np.diff(axis, axis=0)
            if not (axis.min() > 0 and np.isfinite(axis).all() and ((steps > 0).all() or (steps < 0).all())):
                raise InputError("its wavelengths must be positive, and rise or fall from row to row.")
        if self.response is not None and (np.isinf(self.response).any() or not np.nanmin(self.response) > 0):
            raise InputError("its response must be positive, or NaN for a dead pixel.")
        return self

    @classmethod
    def load(cls, path: str | Path | IO[bytes]) -> Self:
        """Return the calibration in the file at ``path``."""
        try:
            file: Any = np.lib.npyio.NpzFile(path)  # type: ignore[arg-type]
            with file:
                if sum(each.file_size for each in file.zip.infolist()) > _LARGEST_FILE:
                    raise InputError("it is larger than any calibration.")
                values = {name: value if value.ndim else value.item() for name, value in file.items()}
            if _BENDS in values:
                values["wavelength"] = values[_BENDS].cumsum(axis=0).cumsum(axis=0)
            if not values.keys() & {*_MAPS, "pixel_size"}:
                raise InputError("it holds no calibration. Make one with libs-bluesky calibrate.")
            values["camera"] = json.loads(values.get("camera", "null"))
            return cls.of(**{name: values[name] for name in values.keys() & cls.model_fields.keys()})
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or error}.") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, AttributeError, TypeError, ValueError):
            raise InputError(f"{path} is damaged, or is not the .npz file of a calibration.") from None

    def save(self, path: str | Path) -> None:
        """Write it as a NumPy ``.npz`` file at ``path``, with one entry for each attribute that is known."""
        Path(path).write_bytes(self.to_bytes())

    def to_bytes(self, *, small: bool = False) -> bytes:
        """Return the contents of its file. ``small`` stores the wavelengths as their second differences, exactly."""
        entries = self._facts() | self._maps()
        if self.camera is not None:
            entries["camera"] = self.camera.model_dump_json()
        if small and self.wavelength is not None:
            entries[_BENDS] = np.diff(entries.pop("wavelength"), 2, axis=0, prepend=0 * self.wavelength[:2])
        np.savez_compressed(data := io.BytesIO(), **entries)
        return data.getvalue()

    def _maps(self) -> dict[str, Any]:
        """Return the maps that it has, by name."""
        return {name: value for name, value in self if name in _MAPS and value is not None}

    def _facts(self) -> dict[str, Any]:
        """Return all else that it has, in a form that JSON can carry."""
        return self.model_dump(exclude=set(_MAPS), exclude_none=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self.to_bytes() == other.to_bytes()

    def changed(self, **values: Any) -> Self:
        """Return a copy with other ``values``."""
        return self.of(**dict(self) | values)

    def for_frames(self, shape: tuple[int, ...], setup: CameraSetup, whole: ArrayLike | None = None) -> Self:
        """Return it for frames of another ``shape``, binning or region (``setup``), or raise InputError.

        ``whole`` is the shape from which the frames were cut, if that is known.
        """
        made = self.camera or setup
        own, ours = made.oriented_binning, setup.oriented_binning
        ratio, first = np.divide(ours, own), np.subtract(setup.skipped, made.skipped) / own
        changes: dict[str, Any] = {"pixel_size": self.pixel_size and self.pixel_size * ratio[1]}
        for name, values in self._maps().items():
            # A single spectrum may be stored as a row or as a column.
            free = {"transpose"} if 1 in (values.shape[1], shape[1]) else set()
            if made.orientation.model_dump(exclude=free) != setup.orientation.model_dump(exclude=free):
                turns = ", ".join(f"`{name}={value}`" for name, value in made.orientation)
                raise InputError(f"The calibration was made for frames that are turned otherwise: {turns}.")
            size, end = values.shape, first + ratio * shape
            if size[1] == 1 and self.response is None:  # the wavelengths of one spectrum serve every column
                values, ratio[1], first[1], end[1] = np.repeat(values, shape[1], axis=1), 1, 0, shape[1]
            # Frames that are smaller for no known reason may be binned, or be any part of the sensor.
            reach = ratio * whole if whole is not None else np.inf if any(setup.skipped) else end
            fits = min(first) >= 0 and all(end <= values.shape) and np.all(reach >= np.array(values.shape))
            if not fits or np.any([ratio % 1, first % 1]):
                cure = " Or if they are binned more, give `binning=`." if shape[1] > 1 else ""
                raise InputError(
                    f"The calibration is for frames of {size[0]} x {size[1]} pixels, binned {own[0]} x {own[1]}. "
                    f"These have {shape[0]} x {shape[1]}, binned {ours[0]} x {ours[1]}. Calibrate with frames "
                    f"that are read out like these.{cure}"
                )
            part = values[tuple(slice(int(a), int(b)) for a, b in zip(first, end, strict=True))]
            blocks = part.reshape(shape[0], int(ratio[0]), shape[1], int(ratio[1]))
            changes[name] = blocks.sum(axis=(1, 3)) if name == "response" else blocks.mean(axis=(1, 3))
            changes["window"] = self.window if len(part) == len(values) else None
        if self.instrument_width and self.wavelength is not None:
            # A pixel of width p adds p²/12 to a line's variance, and a squared full width is 8 ln 2 variances.
            step = np.ptp(self.wavelength[:, 0]) / len(self.wavelength)
            added = 8 * math.log(2) / 12 * (ratio[0] ** 2 - 1) * step**2
            changes["instrument_width"] = math.sqrt(self.instrument_width**2 + added)
        return self.changed(**changes, camera=readout_of(setup))


def completed(
    setup: CameraSetup, calibrations: Sequence[Calibration], given: Iterable[str] = ()
) -> CameraSetup:
    """Return a camera's ``setup`` with what a run's calibrations add: that rows are wavelengths, and the scale.

    A scale that was measured replaces a recorded one, but not one among the ``given`` keywords.
    """
    if any(each.wavelength is not None for each in calibrations):
        setup = setup.model_copy(update={"rows": "wavelength"})
    sizes = [it.pixel_size / (it.camera or setup).oriented_binning[1] for it in calibrations if it.pixel_size]
    if not sizes or {"pixel_size", "magnification"}.intersection(given):
        return setup
    pitch = setup.pixel_pitch or sizes[0]
    return setup.model_copy(update={"pixel_pitch": pitch, "magnification": pitch / sizes[0]})


def refuse_second_response(calibrations: Iterable[Calibration], *others: object) -> None:
    """Raise if a calibration has a response, and one of the ``others``, a flat field or a response, is given too."""
    if any(others) and any(each.response is not None for each in calibrations):
        raise InputError(
            "The calibration holds the flat field and the spectral response already, and they must not be "
            "divided out twice. Leave out `flat=` and `response=`."
        )


def calibrations_in(value: Any) -> tuple[Calibration, ...]:
    """Return the calibrations in a setting: one or a list, each a `Calibration`, a file, or `packed`."""
    if isinstance(value, list | tuple):
        return tuple(each for item in value for each in calibrations_in(item))
    if isinstance(value, str | Path):
        return (Calibration.load(value),)
    if isinstance(value, dict) and isinstance(value.get("npz"), str):
        return (Calibration.load(io.BytesIO(base64.b64decode(value["npz"]))),)
    if not isinstance(value, Calibration | None):
        raise InputError(f"it must be a Calibration or its file, or a list of them, not {value!r:.60}.")
    return () if value is None else (value,)


def packed(calibration: Calibration) -> dict[str, str]:
    """Return a calibration as JSON can carry it: its file, in base 64."""
    return {"npz": base64.b64encode(calibration.to_bytes(small=True)).decode()}


def readout_of(setup: CameraSetup) -> CameraSetup:
    """Return only what says which pixels of the sensor a frame has."""
    return CameraSetup(
        **setup.model_dump(include={"orientation", "binning", "skipped_rows", "skipped_columns"})
    )


def choose(calibrations: Sequence[Calibration], nominal: Array | None) -> Calibration:
    """Return the calibration for a window, whose rows have about the ``nominal`` wavelengths in nm."""
    if nominal is None or calibrations[0].wavelength is None:
        if len(calibrations) > 1:
            raise InputError(
                "The frames have no wavelengths by which to choose among several calibrations. Give "
                "`calibration=` one file; or for an import, one for each file or folder."
            )
        return calibrations[0]
    middle, span = (nominal[0] + nominal[-1]) / 2, np.ptp(nominal)
    misses, axes = [], [np.asarray(each.wavelength)[[0, -1]].mean(axis=1) for each in calibrations]
    for each, ends in zip(calibrations, axes, strict=True):
        # Frames of a part of the sensor have another middle, and can only be seen to lie within the window.
        spare = max(np.ptp(ends) - span, 0) / 2
        whole = spare < NEAR_WINDOW * span and len(np.asarray(each.wavelength)) % len(nominal) == 0
        exact = each.window is not None and whole
        allowed = _SAME_WINDOW * span / len(nominal) if exact else NEAR_WINDOW * span + spare
        miss = abs(middle - (each.window if exact else ends.mean())) / allowed
        misses.append(miss if span < (1 + 4 * NEAR_WINDOW) * np.ptp(ends) else math.inf)
    if min(misses) > 1:
        have = ", ".join(f"{ends[0]:.2f} to {ends[1]:.2f}" for ends in axes)
        raise OtherWindow(
            f"No calibration is for this window, {nominal[0]:.2f} to {nominal[-1]:.2f} nm. They are for {have} nm. "
            "Calibrate again whenever the grating has moved."
        )
    return calibrations[int(np.argmin(misses))]


def require_window(calibrations: Sequence[Calibration], center: float, offset: float) -> None:
    """Raise if no calibration can serve a spectrometer that is set to ``center``, before it is moved there.

    The frames' middle lies about ``offset`` from the centre; both in nm. `choose` later makes the exact test.
    """
    axes = [each.wavelength[[0, -1], 0] for each in calibrations if each.wavelength is not None]
    # The offset changes with the dispersion, by much less than half.
    if axes and all(
        abs(center + offset - it.mean()) > NEAR_WINDOW * np.ptp(it) + abs(offset) / 2 for it in axes
    ):
        raise OtherWindow(
            f"No calibration is for the window at {center:g} nm. They are for "
            f"{', '.join(f'{it.mean():.1f}' for it in axes)} nm. Calibrate this window too, or scan with "
            '`calibration="none"`.'
        )


class CalibrationRecord:
    """A run's calibrations as one Bluesky reading. Each map is ``[calibration, row, column]``, NaN if absent."""

    name, parent = "calibration", None

    def __init__(self, calibrations: Sequence[Calibration]) -> None:
        maps = [each._maps() for each in calibrations]
        if len({values.shape for each in maps for values in each.values()}) > 1:
            raise InputError("The calibrations are for frames of different shapes; one run cannot use them.")
        facts = json.dumps([each._facts() for each in calibrations])
        self.data: dict[str, Any] = {"calibration_facts": facts}
        for name, example in ChainMap(*maps).items():
            self.data[f"calibration_{name}"] = np.stack([each.get(name, example * np.nan) for each in maps])

    def read(self) -> dict[str, Any]:
        return {key: {"value": value, "timestamp": time.time()} for key, value in self.data.items()}

    def describe(self) -> dict[str, Any]:
        return {key: data_key(value, "calibration") for key, value in self.data.items()}

    @staticmethod
    def calibrations(data: Mapping[str, Any]) -> list[Calibration]:
        """Return the calibrations in an event's ``data``."""
        found = []
        for index, facts in enumerate(json.loads(data["calibration_facts"])):
            maps = {name: data[key][index] for name in _MAPS if (key := f"calibration_{name}") in data}
            known = {name: values for name, values in maps.items() if np.isfinite(values).any()}
            found.append(Calibration.of(**facts, **known))
        return found


def as_frame(frame: ArrayLike) -> Array:
    """Return a frame as floats, ``[row, column]``. One spectrum becomes one column."""
    values = np.asarray(frame)
    if values.dtype.kind not in "uif" or values.ndim not in (1, 2) or not np.isfinite(values).any():
        raise InputError(
            f"A frame or a spectrum of numbers is needed, not {values.dtype} of shape {values.shape}."
        )
    return values.astype(float).reshape(len(values), -1)


def row_resampler(source: Array) -> Any:
    """Return the sparse matrix that fills each pixel from the fractional row ``source`` of its own column.

    It acts on a flattened frame. Lanczos's windowed sinc keeps a line's width and area, which linear
    interpolation would not.
    """
    rows, columns = source.shape
    taps = np.floor(source).astype(np.int32)[..., None] + np.arange(1 - _LOBES, _LOBES + 1, dtype=np.int32)
    offsets = (source[..., None] - taps).astype(np.float32)
    weights = np.sinc(offsets) * np.sinc(offsets / _LOBES)
    weights /= weights.sum(axis=-1, keepdims=True)
    pixels = np.clip(taps, 0, rows - 1) * columns + np.arange(columns, dtype=np.int32)[:, None]
    starts = np.arange(0, weights.size + 1, 2 * _LOBES)
    return sparse.csr_array((weights.ravel(), pixels.ravel(), starts), shape=(source.size, source.size))

"""The fields of a derived run, with their shapes and units."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..results.fields import FIELDS, STACK_FIELDS
from ..results.measures import MEASURES
from ..results.plasma import PLASMA_FIELDS
from ..schema import CameraSetup, Suffix
from .camera import Camera, Document, aperture_field, as_number
from .shots import Shot

# A preview is a small copy of the frame, for the view and the report. Its sides, in pixels, are at most:
_LARGEST_PREVIEW = 256
# An image's side that is longer than this is at least halved, or the preview would be larger than the raw frame.
_LARGEST_WHOLE = 64
# Names that a stored run or its dataset has for itself, beside the fields.
_RESERVED = {"time", "frame", "point", "seq_num", "row", "spread", "sigma_noise", *MEASURES}
_ABSOLUTE_UNITS = {
    "counts / mm / sr{per_ns}": "W / m^3 / sr / nm",
    "counts / sr{per_ns}": "mW / m^2 / sr / nm",
    "counts nm / mm / sr{per_ns}": "W / m^3 / sr",
}
_SCALARS = {"number": float, "integer": float, "boolean": float, "string": str}


@dataclass(frozen=True)
class Field:
    """One field of a derived event. ``dims`` maps each dimension's name to its length."""

    dtype: type
    units: str = ""
    dims: tuple[tuple[str, int], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for _, size in self.dims)

    def data_key(self) -> dict[str, Any]:
        key = {"source": "libs-bluesky", "shape": list(self.shape), "dims": [name for name, _ in self.dims]}
        if self.dtype is str:
            return key | {"dtype": "string"}
        kind = "array" if self.dims else "integer" if self.dtype is int else "number"
        return key | {"dtype": kind, "dtype_numpy": np.dtype(self.dtype).str, "units": self.units}

    def blank(self) -> Any:
        """Return the value that says nothing is known."""
        if self.dtype is str:
            return ""
        value = math.nan if np.dtype(self.dtype).kind == "f" else 0
        return np.full(self.shape, value, self.dtype) if self.dims else value

    def cast(self, value: Any) -> Any:
        """Return ``value`` in this field's type, since a store takes its column's type from the first."""
        if not self.dims:
            return self.dtype(value)
        return np.asarray(value, self.dtype).reshape(self.shape)


@dataclass(frozen=True)
class Layout:
    """What a run's first frame fixes for all of its frames."""

    frame_shape: tuple[int, int]
    setup: CameraSetup
    per_ns: bool
    motors: tuple[str, ...] = ()
    absolute: bool = False  # whether a calibration gives the emissivity in W/m³/sr/nm

    def units(self, declared: str) -> str:
        """Return a field's units in this run."""
        return (_ABSOLUTE_UNITS.get(declared, declared) if self.absolute else declared).format(
            per_ns=" / ns" * self.per_ns
        )

    @property
    def spectral(self) -> bool:
        return self.setup.rows == "wavelength"

    @property
    def has_rows(self) -> bool:
        """Whether results are ``[row, r]`` rather than ``[r]``."""
        return self.frame_shape[0] > 1 and (self.spectral or self.setup.symmetry == "axial")

    @property
    def r(self) -> tuple[str, int]:
        return "r", self.frame_shape[1] // 2 + 1

    @property
    def preview_blocks(self) -> tuple[int, int]:
        """How many of a frame's rows and columns go into one pixel of its preview."""
        is_image = self.frame_shape[0] > 1
        rows, columns = (
            max(math.ceil(side / _LARGEST_PREVIEW), 2 if side > _LARGEST_WHOLE and is_image else 1)
            for side in self.frame_shape
        )
        return rows, columns

    def fields(self, *, of_stacks: bool = False) -> dict[str, Field]:
        """Return the declared fields that this run has."""
        down, across = np.ceil(np.divide(self.frame_shape, self.preview_blocks)).astype(int).tolist()
        rows = {"row" if self.spectral else "height": self.frame_shape[0]} if self.has_rows else {}
        sizes = {"preview_row": down, "preview_column": across} | rows | dict([self.r])
        fields = {}
        for name, field in (FIELDS | STACK_FIELDS if of_stacks else FIELDS).items():
            dims = [*rows, "r"] if field.dims == "map" else field.dims.split()
            if sizes.keys() >= set(dims):
                units = self.units(field.units)
                fields[name] = Field(field.dtype, units, tuple((dim, sizes[dim]) for dim in dims))
        if "height" not in sizes or self.setup.table.surface is None:
            fields.pop("height_above_surface", None)
            del fields["surface_row"]
        return fields

    def constants(self) -> dict[str, Any]:
        """Return the values that every frame shares."""
        rows, columns = self.preview_blocks
        constants = {
            "r": np.arange(self.r[1]) * (self.setup.pixel_size or math.nan),
            "preview_block": columns,
            "preview_row_block": rows,
        }
        if self.has_rows and not self.spectral:
            constants["height"] = np.arange(self.frame_shape[0]) * (self.setup.row_size or math.nan)
        return constants


@dataclass(frozen=True)
class Records:
    """The motors and other devices that are read with each shot, and that the derived run keeps.

    ``sources`` has the raw run's name of each of ``fields``. ``motors`` are the fields that tell points apart.
    """

    fields: dict[str, Field]
    sources: dict[str, str]
    motors: tuple[str, ...]

    @classmethod
    def find(cls, first: Shot) -> Self:
        """Take the scan's motors, and every other device's numbers. A name that is in use gains ``raw_``."""
        camera, descriptor, start = first.camera, first.camera.descriptor, first.start
        keys = camera.keys
        scalars = {
            name: _SCALARS[key["dtype"]]
            for name, key in keys.items()
            if name in first.readings
            and key.get("dtype") in _SCALARS
            and list(key.get("shape") or ()) in ([], [1])
        }
        exposure = (camera.name + end for end in (Suffix.GAIN, Suffix.ACCUMULATIONS))
        for name in (camera.delay.field, camera.width.field, *exposure):
            scalars.pop(name, None)

        # The results tell apertures and spectrometer windows apart already.
        aperture = _fields_of_device(camera, aperture_field(first.readings))
        known = aperture | {camera.spectrometer + "_center_wavelength"}
        spectrometer = _fields_of_device(camera, camera.spectrometer + Suffix.INSTRUMENT_WIDTH)
        rig = aperture | spectrometer | _fields_of_device(camera, camera.field)
        moved = [name for motor in _names(start.get("motors")) for name in _positions(descriptor, motor)]
        listed = [name for name in _names(start.get("records")) if name in scalars]
        # A plan may move more than its start document says, so every setpoint counts as a motor. The exception is a
        # sweep with a sample stage: its fresh spots are repeats, and it lists all else that it moves.
        if not any(name.endswith("_spot") for name in scalars):
            named = rig.union(*(_fields_of_device(camera, name) for name in (*moved, *listed)))
            moved += [name for name in scalars if name not in named and _is_set(name, keys[name])]
        motors = [name for name in moved if name in scalars and name not in known]
        others = [name for name, dtype in scalars.items() if dtype is float and name not in rig]

        names, taken = {}, {*FIELDS, *STACK_FIELDS, *PLASMA_FIELDS, *_RESERVED}
        for source in dict.fromkeys([*motors, *listed, *others]):
            name = source
            while name in taken or (name != source and name in keys):
                name = f"raw_{name}"
            names[source] = name
        return cls(
            {name: Field(scalars[raw], str(keys[raw].get("units") or "")) for raw, name in names.items()},
            {name: raw for raw, name in names.items()},
            tuple(dict.fromkeys(names[raw] for raw in motors)),
        )

    def metadata(self) -> dict[str, list[str]]:
        """Return what the derived start document says of them."""
        others = [name for name in self.fields if name not in self.motors]
        return {key: names for key, names in (("motors", list(self.motors)), ("records", others)) if names}

    def values(self, raw: Document) -> dict[str, Any]:
        return {
            name: str(raw[source]) if self.fields[name].dtype is str else as_number(raw[source])
            for name, source in self.sources.items()
            if source in raw
        }


def _names(listed: Any) -> list[str]:
    return [name for name in listed if isinstance(name, str)] if isinstance(listed, list | tuple) else []


def _fields_of_device(camera: Camera, field: str) -> set[str]:
    """Return all fields of the device that gave ``field``."""
    if field not in camera.keys:
        return set()
    owner = camera.name if field == camera.field else field.rpartition("_")[0]
    listed = (names for names in (camera.descriptor.get("object_keys") or {}).values() if field in names)
    return set(next(listed, (name for name in camera.keys if name.startswith(f"{owner}_"))))


def _is_set(name: str, key: Document) -> bool:
    """Return whether a field is something that is set, not measured: a motor's setpoint, or one of a few choices."""
    return name.endswith("_setpoint") or bool(key.get("enum_strs") or key.get("choices"))


def _positions(descriptor: Document, motor: str) -> list[str]:
    """Return the fields that say where ``motor``, a device, stands."""
    if motor in descriptor["data_keys"]:
        return [motor]
    hinted = descriptor.get("hints", {}).get(motor, {}).get("fields")
    return list(hinted or descriptor.get("object_keys", {}).get(motor, ()))

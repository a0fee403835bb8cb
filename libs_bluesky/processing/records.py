"""The motors and other records that are read with each shot, and that the derived run carries on."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

from ..schema import Suffix
from .gate import as_number
from .layout import Field
from .raw import Camera, Document

# Names that a stored run or its dataset has for itself, beside the fields.
_RESERVED = {"time", "frame", "point", "seq_num", "row", "shots", "spread", "plume_radius", "total_emission"}
_SCALARS = {"number": float, "integer": float, "boolean": float, "string": str}


@dataclass(frozen=True)
class Records:
    """``sources`` has the raw field of each of ``fields``. ``motors`` are those that tell points apart."""

    fields: dict[str, Field]
    sources: dict[str, str]
    motors: tuple[str, ...]

    @classmethod
    def find(
        cls, descriptor: Document, start: Document, camera: Camera, first: Document, taken: Collection[str]
    ) -> Self:
        """Take the scan's motors, and every other device's numbers. A name that is ``taken`` gains ``raw_``.

        ``first`` is the first shot's data, without the fields that only end like the rig's.
        """
        keys = descriptor["data_keys"]
        scalars = {
            name: _SCALARS[key["dtype"]]
            for name, key in keys.items()
            if name in first and key.get("dtype") in _SCALARS and list(key.get("shape") or ()) in ([], [1])
        }
        exposure = (camera.name + end for end in (Suffix.GAIN, Suffix.ACCUMULATIONS))
        for name in (camera.field, camera.delay.field, camera.width.field, *exposure):
            scalars.pop(name, None)

        aperture = _device_of(descriptor, [name for name in first if name.endswith(Suffix.GEOMETRY)], camera)
        windows = [name for name in first if name.endswith(Suffix.INSTRUMENT_WIDTH)]
        rig = aperture | _device_of(descriptor, [camera.field, *windows], camera)
        # The results tell apertures and spectrometer windows apart already.
        known = aperture | {
            name.removesuffix(Suffix.INSTRUMENT_WIDTH) + "_center_wavelength" for name in windows
        }
        moved = [name for motor in _names(start.get("motors")) for name in _positions(descriptor, motor)]
        motors = [name for name in moved if name in scalars and name not in known]
        others = [name for name, dtype in scalars.items() if dtype is float and name not in rig]
        listed = [name for name in _names(start.get("records")) if name in scalars]

        names = {}
        for source in dict.fromkeys([*motors, *listed, *others]):
            name = source
            while name in taken or name in _RESERVED or (name != source and name in keys):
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


def _device_of(descriptor: Document, fields: list[str], camera: Camera) -> set[str]:
    """Return all fields of the devices that gave ``fields``."""
    keys, devices = descriptor["data_keys"], descriptor.get("object_keys") or {}
    found: set[str] = set()
    for field in fields:
        owner = camera.name if field == camera.field else field.rpartition("_")[0]
        given = next((names for names in devices.values() if field in names), None)
        found.update(given or (name for name in keys if name.startswith(f"{owner}_")))
    return found


def _positions(descriptor: Document, motor: str) -> list[str]:
    """Return the fields that say where ``motor``, a device, stands."""
    if motor in descriptor["data_keys"]:
        return [motor]
    hinted = descriptor.get("hints", {}).get(motor, {}).get("fields")
    return list(hinted or descriptor.get("object_keys", {}).get(motor, ()))

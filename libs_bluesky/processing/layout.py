"""The fields of a derived run, with their shapes and units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..results.fields import FIELDS
from ..schema import CameraSetup
from .preview import preview_blocks, preview_shape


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

    def fields(self) -> dict[str, Field]:
        """Return the declared fields that this run has."""
        sizes = dict(zip(("preview_row", "preview_column"), preview_shape(self.frame_shape), strict=True))
        rows = {"row" if self.spectral else "height": self.frame_shape[0]} if self.has_rows else {}
        sizes |= rows | dict([self.r])
        fields = {}
        for name, field in FIELDS.items():
            dims = [*rows, "r"] if field.dims == "map" else field.dims.split()
            if sizes.keys() >= set(dims):
                units = field.units.format(per_ns=" / ns" * self.per_ns)
                fields[name] = Field(field.dtype, units, tuple((dim, sizes[dim]) for dim in dims))
        if "height" not in sizes or self.setup.table.surface is None:
            fields.pop("height_above_surface", None)
            del fields["surface_row"]
        return fields

    def constants(self) -> dict[str, Any]:
        """Return the values that every frame shares."""
        rows, columns = preview_blocks(self.frame_shape)
        constants = {
            "r": np.arange(self.r[1]) * (self.setup.pixel_size or math.nan),
            "preview_block": columns,
            "preview_row_block": rows,
        }
        if self.has_rows and not self.spectral:
            constants["height"] = np.arange(self.frame_shape[0]) * (self.setup.row_size or math.nan)
        return constants

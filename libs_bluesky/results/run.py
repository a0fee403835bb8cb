"""One description of a derived run, whether it comes as documents or as a dataset."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..schema import CameraSetup

if TYPE_CHECKING:
    import xarray

Frame = Mapping[str, Any]
"""The data of one derived event."""

FRAME = "frame"
AXES = ("r", "height", "wavelength")
UNCROPPED = "uncropped_"


@dataclass(frozen=True)
class RunInfo:
    """What holds for all of a run's frames: its start document, and each field's units and dimensions."""

    start: Mapping[str, Any]
    units: Mapping[str, str]
    dims: Mapping[str, tuple[str, ...]]
    camera: CameraSetup
    frames: int | None

    @classmethod
    def from_documents(cls, start: Mapping[str, Any], descriptor: Mapping[str, Any]) -> Self:
        keys, points = descriptor["data_keys"], start.get("num_points")
        return cls(
            start,
            {name: key.get("units") or "" for name, key in keys.items()},
            {name: tuple(key.get("dims") or ()) for name, key in keys.items()},
            _camera(start),
            points if isinstance(points, int) else None,
        )

    @classmethod
    def from_dataset(cls, dataset: "xarray.Dataset") -> Self:
        start, variables = json.loads(dataset.attrs.get("start", "{}")), dataset.variables.items()
        count = dataset.sizes.get(FRAME, 0)
        return cls(
            start,
            {str(name): variable.attrs.get("units", "") for name, variable in variables},
            {str(name): tuple(str(d) for d in variable.dims if d != FRAME) for name, variable in variables},
            _camera(start),
            count if np.array_equal(dataset["raw_index"], np.arange(count)) else None,
        )

    @property
    def sample(self) -> str:
        return str(self.start.get("sample", ""))

    @property
    def plan(self) -> str:
        return str(self.start.get("raw_plan_name", ""))

    @property
    def settings(self) -> dict[str, Any]:
        return json.loads(self.start.get("settings", "{}"))

    @cached_property
    def each_shot(self) -> bool:
        """Whether each shot has a result of its own, beside that of its stack."""
        return self.settings.get("each_shot", True)

    @property
    def source(self) -> str:
        """The name of the file whose frames were reconstructed with no store."""
        return source_name(self.start)

    @property
    def motors(self) -> list[str]:
        """The fields of a scan's motors, which tell its points apart."""
        return [name for name in self.start.get("motors", ()) if name in self.units]

    @property
    def records(self) -> list[str]:
        """The fields of whatever else was read with each shot."""
        return [name for name in self.start.get("records", ()) if name in self.units]

    @property
    def carried(self) -> list[str]:
        return self.motors + self.records

    @property
    def spectral(self) -> bool:
        return "wavelength" in self.units

    @property
    def has_rows(self) -> bool:
        return len(self.dims["emissivity"]) == 2

    @property
    def spherical(self) -> bool:
        return self.camera.symmetry == "spherical"

    @property
    def elements(self) -> list[str]:
        """The sample's elements and then the gas, as the fields along ``element`` have them."""
        return [*self.settings["elements"], *self.settings["gas"]] if "atom_density" in self.units else []

    @property
    def has_diagnostics(self) -> bool:
        return "temperature" in self.units or "electron_density" in self.units


def as_run(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Give a single chosen frame its frame dimension back."""
    if FRAME in dataset.dims:
        return dataset
    scalars = [name for name, coord in dataset.coords.items() if not coord.dims]
    return dataset.reset_coords(scalars).expand_dims(FRAME).set_coords(scalars)


def source_name(start: Mapping[str, Any]) -> str:
    source = start.get("source")
    return str(source.get("name", "")) if isinstance(source, Mapping) else ""


def _camera(start: Mapping[str, Any]) -> CameraSetup:
    return CameraSetup.model_validate_json(start.get("camera", "{}"))


class Frames:
    """The frames of a dataset, or of several in turn. Each field is read when it is first asked for."""

    def __init__(self, *datasets: "xarray.Dataset") -> None:
        self._places: list[tuple[dict[str, xarray.Variable], int]] = []
        for dataset in datasets:
            variables = {str(name): variable for name, variable in dataset.variables.items()}
            self._places += [(variables, index) for index in range(dataset.sizes.get(FRAME, 1))]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> Frame:
        return _LazyFrame(*self._places[index])

    def __iter__(self) -> Iterator[Frame]:
        return (_LazyFrame(*place) for place in self._places)


class _LazyFrame(Mapping[str, Any]):
    def __init__(self, variables: dict[str, "xarray.Variable"], index: int) -> None:
        self._variables = variables
        self._index = index
        self._read: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._read:
            variable = self._variables[name]
            values = np.asarray(variable[{FRAME: self._index}] if FRAME in variable.dims else variable)
            self._read[name] = values if values.ndim else values.item()
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


def is_stack(frame: Any) -> bool:
    """Return whether an event's data, or a dataset, are of stacks and not of single shots."""
    return "shots" in frame


def uncropped(frame: Frame, axis: str) -> Any:
    """Return the frame's ``r``, ``height`` or ``wavelength`` as it was before any selection."""
    return frame[UNCROPPED + axis] if UNCROPPED + axis in frame else frame[axis]


def heights(frame: Frame, *, whole: bool = False) -> tuple[str, Any]:
    """Return the name and mm of the rows' heights, selected or ``whole``: above the surface if that is known."""
    every = uncropped(frame, "height")
    values = every if whole else frame["height"]
    if not np.isfinite(row := frame.get("surface_row", np.nan)) or len(every) < 2:
        return "height", values
    return "height above surface", values - row * (every[1] - every[0])


def is_cropped(frame: Frame) -> bool:
    return not all(np.array_equal(frame[a], uncropped(frame, a), equal_nan=True) for a in AXES if a in frame)

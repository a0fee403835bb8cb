"""Everything that decides a reconstruction besides the run's own documents."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from ..errors import InputError
from ..formats.maps import maps_in
from ..options.camera import CameraOptions, PlumeOptions
from ..options.declaration import declared, option
from ..options.kinds import Kind
from ..options.run import RecordOptions
from ..options.solver import SolverOptions
from ..options.table import AUTO, RECORDED, TableOptions
from ..schema import CameraSetup, NoiseModel, Orientation
from ..tomography import Aperture, Surface, aperture_from_dict
from .diagnostics_options import DiagnosticsOptions


class _Aperture(Kind):
    def check(self, value: Any, name: str) -> Any:
        built = aperture_from_dict(value) if isinstance(value, dict) else value
        if isinstance(built, Aperture):
            return json.loads(json.dumps(built.to_dict()))
        if not isinstance(value, str) or value != RECORDED:
            raise InputError(f"{name} must be an aperture, None or {RECORDED!r}, not {value!r:.200}.")
        return value


class _Noise(Kind):
    def check(self, value: Any, name: str) -> NoiseModel:
        try:
            return NoiseModel.model_validate(value)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"{' '.join(map(str, [name, *first['loc']]))}: {first['msg']}.") from None

    def dump(self, value: NoiseModel) -> Any:
        return value.model_dump()


@dataclass(frozen=True, kw_only=True)
class Settings(DiagnosticsOptions, SolverOptions, PlumeOptions, TableOptions, CameraOptions, RecordOptions):
    """The keywords of ``LiveReconstruction``. ``given`` names those that were passed to `of`."""

    aperture: dict[str, Any] | str | None = option(RECORDED, _Aperture(), spellings=None, none="none")
    noise: NoiseModel | None = option(None, _Noise(), spellings=None)
    given: frozenset[str] = dataclasses.field(default=frozenset(), compare=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, array in maps_in(self._values(TableOptions)).items():
            object.__setattr__(self, name, array)

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """Return the settings, or raise an ``InputError`` that names the first wrong keyword."""
        if unknown := [name for name in keywords if name not in declared(cls)]:
            raise InputError(f"There is no setting {unknown[0]!r}. There are: {', '.join(declared(cls))}.")
        if isinstance(surface := keywords.get("surface"), Surface):
            parts = dataclasses.asdict(surface)
            row, error = parts.pop("row"), parts.pop("row_error")
            keywords = parts | {"surface_error": error} | keywords | {"surface": AUTO if row is None else row}
        return cls(**keywords, given=frozenset(keywords))

    def stored(self) -> dict[str, Any]:
        """Return every setting, in a form that JSON can carry."""
        values = {name: (each.kind, getattr(self, name)) for name, each in declared(type(self)).items()}
        return {name: None if value is None else kind.dump(value) for name, (kind, value) in values.items()}

    def keywords(self) -> dict[str, Any]:
        """Return, as `stored` does, only those that were given or are not the default."""
        defaults = type(self)().stored()
        return {k: v for k, v in self.stored().items() if k in self.given or v != defaults[k]}

    def changed(self, **keywords: Any) -> Self:
        """Return these settings with some replaced."""
        kept = self.keywords()
        if keywords.keys() & {"pixel_pitch", "magnification"}:
            kept["pixel_size"] = None
        for part in keywords.keys() & {"surface", "blur", "defocus"}:
            kept.pop(f"{part}_error", None)
        new = self.of(**keywords).keywords() if isinstance(keywords.get("surface"), Surface) else keywords
        return self.of(**kept | new)

    def over(self, defaults: Mapping[str, Any]) -> Self:
        """Return these settings with a rig's own ``defaults`` for those not given."""
        return self.of(**{**defaults, **self.keywords()}) if defaults else self

    def solver(self) -> dict[str, Any]:
        """Return the keywords that go to ``Reconstructor`` as they are."""
        return self._values(SolverOptions)

    def camera(self, recorded: CameraSetup) -> CameraSetup:
        """Return the ``recorded`` set-up with what is given here in place of its own values."""
        orientation = recorded.orientation.model_copy(update=self._replacing(Orientation))
        values = self._values(TableOptions).items()
        table = recorded.table.changed({k: v for k, v in values if v != declared(TableOptions)[k].default})
        changes = self._replacing(CameraSetup) | {"orientation": orientation, "table": table}
        setup = recorded.model_copy(update=changes)
        if self.pixel_size is None:
            return setup
        across = setup.binning[0 if orientation.transpose else 1]
        return setup.model_copy(update={"pixel_pitch": self.pixel_size / across, "magnification": 1.0})

    def _replacing(self, model: type[BaseModel]) -> dict[str, Any]:
        values = {name: getattr(self, name, None) for name in model.model_fields}
        return {name: value for name, value in values.items() if value is not None}

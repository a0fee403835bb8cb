"""Everything that decides a reconstruction besides the run's own documents."""

import dataclasses
import json
import logging
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, PlainValidator, ValidationInfo, field_validator

from ..calibration.stored import Calibration, calibrations_in, packed
from ..errors import InputError
from ..formats.maps import maps_in
from ..numerics.arrays import Array
from ..options.settings import AUTO, OVERRIDES, REMOVABLE, RunOptions, SolverOptions, merge
from ..options.values import RECORDED, unpacked
from ..schema import CameraSetup, NoiseModel, Orientation, RecordedOptics
from ..tomography import Aperture, Surface, aperture_from_dict
from .diagnostics_options import DiagnosticsOptions

logger = logging.getLogger(__name__)


def _aperture(value: Any) -> Any:
    built = aperture_from_dict(value) if isinstance(value, dict) else value
    if isinstance(built, Aperture):
        return json.loads(json.dumps(built.to_dict()))
    if not (value is None or (isinstance(value, str) and value == RECORDED)):
        raise InputError(f"aperture must be an aperture, None or {RECORDED!r}, not {value!r:.200}.")
    return value


def _calibrations(value: Any) -> Any:
    return value if isinstance(value, str) and value == RECORDED else calibrations_in(value)


class Settings(DiagnosticsOptions, RunOptions):
    """The keywords of ``LiveReconstruction``: the plain options, and those that hold the package's objects."""

    aperture: Annotated[dict[str, Any] | str | None, PlainValidator(_aperture)] = RECORDED
    noise: NoiseModel | None = None
    calibration: Annotated[tuple[Calibration, ...] | str, PlainValidator(_calibrations)] = RECORDED

    @field_validator("blur", "absorption")
    @classmethod
    def _read_file(cls, value: Any, info: ValidationInfo) -> Any:
        name = str(info.field_name)
        return maps_in({name: value}).get(name, value)

    @classmethod
    def of(cls, *sources: Mapping[str, Any], **keywords: Any) -> Self:
        """Return the `merge` of ``sources`` and then ``keywords``. A wrong keyword raises an ``InputError``."""
        values = merge(*map(_flattened, (*sources, keywords)))
        if unknown := [name for name in values if name not in cls.model_fields]:
            raise InputError(f"There is no setting {unknown[0]!r}. There are: {', '.join(cls.model_fields)}.")
        return super().of(**values)

    def changed(self, **keywords: Any) -> Self:
        """Return these settings with some replaced."""
        return self.of(self.keywords(), keywords)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self.stored() == other.stored()

    def keywords(self) -> dict[str, Any]:
        """Return the settings that were given, in a form that JSON can carry."""
        return {name: _for_json(value) for name, value in self.given().items()}

    def stored(self) -> dict[str, Any]:
        """Return every setting, as a reconstruction's start document holds them."""
        defaults = {name: _for_json(value) for name, value in self if name not in self.model_fields_set}
        as_recorded = dict.fromkeys(OVERRIDES) | dict.fromkeys(REMOVABLE, RECORDED)
        values = defaults | as_recorded | self.keywords()
        return {name: values[name] for name in type(self).model_fields}

    def solver(self) -> dict[str, Any]:
        """Return the keywords that go to ``Reconstructor`` as they are."""
        return {name: getattr(self, name) for name in SolverOptions.model_fields}

    def camera(self, recorded: CameraSetup) -> CameraSetup:
        """Return the ``recorded`` set-up with what is given here in place of its own values."""
        orientation = recorded.orientation.model_copy(update=self._replacing(Orientation))
        optics = recorded.table.changed(self._replacing(RecordedOptics))
        changes = {name: value for name, value in self._replacing(CameraSetup).items() if value is not None}
        setup = recorded.model_copy(update=changes | {"orientation": orientation, "table": optics})
        if self.pixel_size is None:
            return setup
        across = setup.binning[0 if orientation.transpose else 1]
        return setup.model_copy(update={"pixel_pitch": self.pixel_size / across, "magnification": 1.0})

    def _replacing(self, model: type[BaseModel]) -> dict[str, Any]:
        return {name: value for name, value in self.given().items() if name in model.model_fields}


def _flattened(keywords: Mapping[str, Any]) -> Mapping[str, Any]:
    """Spell a `Surface` out as the options that describe it."""
    if not isinstance(surface := keywords.get("surface"), Surface):
        return keywords
    parts = dataclasses.asdict(surface)
    row, error = parts.pop("row"), parts.pop("row_error")
    return {**parts, "surface_error": error, **keywords, "surface": AUTO if row is None else row}


def _for_json(value: Any) -> Any:
    if isinstance(value, Calibration):
        return packed(value)
    if isinstance(value, BaseModel):
        return value.model_dump()
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {name: _for_json(part) for name, part in value.items()}
    return [_for_json(item) for item in value] if isinstance(value, tuple | list) else value


def warn_of_pixel_size(setup: CameraSetup, given: Iterable[str]) -> None:
    """Spell out a pixel size that was ``given`` in part, since the rest may not be what the user expects."""
    parts = {"pixel_size", "pixel_pitch", "magnification"}.intersection(given)
    if parts in ({"pixel_pitch"}, {"magnification"}) and setup.pixel_size and setup.pixel_pitch:
        logger.warning(
            "A pixel is %.4g µm at the plume: a pitch of %.4g µm, any binning, and a magnification of %g. "
            "If that is wrong, give both `pixel_pitch=` and `magnification=`.",
            *(1000 * setup.pixel_size, 1000 * setup.pixel_pitch, setup.magnification),
        )


def optics_keywords(setup: CameraSetup, rows: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the optics as keywords for making a `Reconstructor`, and for calling it on frames of ``rows``."""
    optics = dict(setup.table)
    sample = {field.name: optics.pop(field.name, None) for field in dataclasses.fields(Surface)}
    sample |= {"row": optics.pop("surface"), "row_error": optics.pop("surface_error")}
    optics["surface"] = _surface(setup, sample, one_height=rows == 1 or setup.rows == "wavelength")
    optics["defocus"] = optics["defocus"] or 0.0
    del optics["window_defocus"]
    if isinstance(optics["blur"], dict):
        optics["blur"] = setup.orientation.apply(unpacked(optics["blur"]))
    if (stored := optics.pop("absorption")) is None:
        return optics, {}
    absorption = unpacked(stored)
    return optics, {"absorption": absorption[0] if len(absorption) == rows == 1 else absorption}


def defocus_at(setup: CameraSetup, wavelengths: Array | None) -> float:
    """Return the defocus of a frame whose rows have these ``wavelengths``, or of an image."""
    windows = setup.table.window_defocus
    if windows is None or wavelengths is None:
        return setup.table.defocus or 0.0
    return float(np.interp(np.mean(wavelengths), *np.transpose(sorted(windows))))


def _surface(setup: CameraSetup, sample: dict[str, Any], *, one_height: bool) -> Surface | None:
    if not setup.table.has_sample:
        return None
    if sample["row"] is None and not one_height:
        raise InputError("`height=` is for a spectrometer or a profile. Give an image's `surface=` instead.")
    if one_height and setup.table.height:
        sample["row"] = 0.0  # Such frames have no row for the surface, nor one to find.
    elif sample["row"] == AUTO:
        sample["row"] = None
    return Surface(**sample)

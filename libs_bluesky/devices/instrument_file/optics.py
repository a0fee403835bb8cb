"""What an instrument file says about the frames, apart from any hardware."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...formats.maps import maps_in
from ...formats.sources import PathLike, blaming
from ...options.files import APERTURE_SIZES
from ...schema import CameraSetup, RecordedOptics
from ...tomography import Aperture, aperture_from_dict
from .reading import read_instrument_file
from .tables import MOTORIZED_KINDS, InstrumentFile


@dataclass(frozen=True)
class Optics:
    """The optics of a rig. None means that the file does not say.

    Attributes
    ----------
    setup
        Its ``model_fields_set`` names what the file gave.
    aperture
        The geometry of a fixed aperture.
    motorized
        Whether the aperture moves, so that the file cannot know its size.
    instrument_width
        In nm, if all gratings share it.
    flat
        The file that holds the flat field.
    """

    setup: CameraSetup
    aperture: Aperture | None
    motorized: bool
    focal_length: float | None
    acceptance_f_number: float | None
    instrument_width: float | None
    flat: Path | None


def load_optics(path: PathLike) -> Optics:
    """Read the optics from an instrument file, which need name no driver. Nothing is connected."""
    with blaming(path):
        return optics_of(read_instrument_file(path), Path(path).parent)


def optics_of(file: InstrumentFile, folder: Path) -> Optics:
    gratings = file.spectrometer.gratings.values() if file.spectrometer else []
    widths = {grating.instrument_width for grating in gratings}
    return Optics(
        setup=_setup(file, folder),
        aperture=_fixed_aperture(file),
        motorized=file.aperture is not None and file.aperture.kind in MOTORIZED_KINDS,
        focal_length=file.optics.focal_length,
        acceptance_f_number=file.optics.acceptance_f_number,
        instrument_width=widths.pop() if len(widths) == 1 else None,
        flat=None if file.camera.flat is None else folder / Path(file.camera.flat).expanduser(),
    )


def _setup(file: InstrumentFile, folder: Path) -> CameraSetup:
    given: dict[str, Any] = file.camera.given() | file.optics.given()
    given |= {name: value for name, value in file.given().items() if name in ("orientation", "noise")}
    if defaults := file.reconstruction.given():
        given["reconstruction"] = defaults
    if table := file.table.given():
        given["table"] = _table(table, folder)
    if file.spectrometer is not None:
        given["rows"] = "wavelength"
    return CameraSetup(**{key: given[key] for key in CameraSetup.model_fields if key in given})


def _table(keys: dict[str, Any], folder: Path) -> RecordedOptics:
    try:
        return RecordedOptics().changed(keys | maps_in(keys, folder))
    except InputError as error:
        raise InputError("table: " + re.sub(r"`(\w+)=`", r"\1", str(error))) from None


def _fixed_aperture(file: InstrumentFile) -> Aperture | None:
    section = file.aperture
    if section is None or section.kind not in APERTURE_SIZES:
        return None
    example = (
        '[["-9 mm", "0 mm"], ["9 mm", "0 mm"], ["0 mm", "5 mm"]]' if section.kind == "polygon" else '"5 mm"'
    )
    sizes = {key: section.need("aperture", key, example) for key in APERTURE_SIZES[section.kind]}
    lens = {"focal_length": file.optics.focal_length, "acceptance_f_number": file.optics.acceptance_f_number}
    try:
        return aperture_from_dict(
            {"shape": section.kind.capitalize(), "offset": section.offset, **lens, **sizes}
        )
    except InputError as error:
        raise InputError(f"aperture: {error}") from None

"""From a run's table to the keywords of `Reconstructor`."""

from typing import Any

from ..errors import InputError
from ..options.table import AUTO, unpacked
from ..schema import CameraSetup
from ..tomography import Surface


def table_keywords(setup: CameraSetup, rows: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keywords for making a `Reconstructor`, and for calling it on oriented frames of ``rows``."""
    table = setup.table
    blur = setup.orientation.apply(unpacked(table.blur)) if isinstance(table.blur, dict) else table.blur
    making = {
        "surface": _surface(setup, one_height=rows == 1 or setup.rows == "wavelength"),
        "height": table.height,
        "blur": blur,
        "blur_error": table.blur_error,
        "defocus": table.defocus or 0.0,
        "defocus_error": table.defocus_error,
    }
    if table.absorption is None:
        return making, {}
    absorption = unpacked(table.absorption)
    return making, {"absorption": absorption[0] if len(absorption) == rows == 1 else absorption}


def _surface(setup: CameraSetup, *, one_height: bool) -> Surface | None:
    table = setup.table
    if not table.has_sample:
        return None
    if table.surface is None and not one_height:
        raise InputError("`height=` is for a spectrometer or a profile. Give an image's `surface=` instead.")
    # The frames of one height have no row for the surface, nor one to find.
    row = 0.0 if one_height and table.height else None if table.surface == AUTO else table.surface
    errors = table.surface_error, table.edge_distance_error, table.reflectance_error
    return Surface(row, table.edge_distance, table.reflectance, *errors)  # type: ignore[arg-type]

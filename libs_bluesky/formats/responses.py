"""Reads a spectrometer's response curve."""

import re
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..diagnostics import Response
from ..errors import InputError
from .sources import PathLike, blaming
from .text.axes import is_even, unrounded
from .text.tables import read_table
from .text.titles import axis_kind, wavelength_scale

_PHOTON = re.compile(r"(?i)photon|quantum|\bqe\b")
_ENERGY = re.compile(r"(?i)energy|radian|joule|watt|(?<![a-z])[mµμunp]?(?-i:[WJ])\b")
_PER_COUNT = re.compile(r"(?i)(/ ?\(?|per[ _])(count|cts?\b|adu\b|dn\b)")
# A curve with fewer points does not list each pixel of a spectrometer.
_FEWEST_PIXELS = 500


def read_response(
    path: PathLike, *, per: Literal["photon", "energy", "count"] | None = None, decimal: str | None = None
) -> Response:
    """Return the curve in a table of two columns: wavelength, and counts for a unit of light.

    A title such as ``uJoule/count`` marks the inverse: the light for one count.

    Parameters
    ----------
    path
        A text table of two columns: wavelength and sensitivity.
    per
        The unit of light. None: ``"energy"`` if the second column's title speaks of it, else ``"photon"``.
        ``"count"``: the table has the energy for one count, though its title does not say so.
    decimal
        ``"."`` or ``","``, for a file whose numbers leave it open.
    """
    table = read_table(path, decimal=decimal)
    with blaming(path):
        places = np.flatnonzero(~np.isnan(table.values).all(axis=0))
        if len(places) != 2:
            raise InputError(f"a response curve has two columns, wavelength and response, not {len(places)}.")
        first, second = (
            axis_kind(table.labels[p]) == "wavelength" and "/" not in table.labels[p] for p in places
        )
        places = places[::-1] if second and not first else places
        values, (axis, title) = table.values[:, places], (table.labels[place] for place in places)
        # Ocean's calibrations have their unit on a line of its own.
        if not axis_kind(axis) and not _PER_COUNT.search(title):
            axis, title = next((("", line) for line in table.prose if _PER_COUNT.search(line)), (axis, title))
        wavelengths, curve = values[~np.isnan(values).any(axis=1)].T
        wavelengths = unrounded(wavelengths) * wavelength_scale(axis)
        if wavelengths.size and not (wavelengths.max() > 100 and wavelengths.min() < 1800):
            raise InputError(
                f"its wavelengths, {wavelengths.min():g} to {wavelengths.max():g}, do not seem to be in nm. "
                "Put their unit in the column's title, like 'wavelength (Å),response'."
            )
        corrects = "correction" in title.lower()
        if corrects and not (per or _PHOTON.search(title) or _ENERGY.search(title)):
            raise InputError(
                f"its column {title!r} holds factors to multiply by, the reciprocals of a response. Say what "
                'they turn counts into, with `response_per="photon"` or `response_per="energy"`.'
            )
        energy = (per == "count" or _ENERGY.search(title)) and not _PHOTON.search(title)
        unit: Any = per if per not in (None, "count") else "energy" if energy else "photon"
        response = Response(tuple(wavelengths), tuple(curve), unit)
        if corrects or per == "count" or _PER_COUNT.search(title):
            return _inverse(response, of_pixels=bool(re.search(r"(?i)joule/count\W*$", title)))
        return response


def _inverse(light: Response, *, of_pixels: bool) -> Response:
    """Return the counts for a unit of light, from the light for one count.

    Ocean lists the energy for one count of each pixel (``of_pixels``). A wider pixel takes in more of a
    spectrum, so its counts for a unit of energy per nm rise with its width.
    """
    listed: NDArray[Any] = np.array(light.wavelengths)
    # The table is a straight line between its points, so its inverse needs more of them.
    few = len(listed) < _FEWEST_PIXELS
    x = np.union1d(listed, np.linspace(listed[0], listed[-1], 2 * _FEWEST_PIXELS)) if few else listed
    values = np.interp(x, listed, np.where(np.array(light.values) > 0, light.values, np.nan))
    widths = np.gradient(x) if of_pixels and not few and is_even(x, 0.6) else 1
    return Response(tuple(x), tuple(np.nan_to_num(widths / values)), light.per)

"""Reads a spectrometer's response curve."""

import re
from typing import Literal

import numpy as np

from ..diagnostics import Response
from ..errors import InputError
from .sources import PathLike, blaming
from .text.tables import read_table
from .text.titles import wavelength_scale

_PHOTON = re.compile(r"(?i)photon|quantum|\bqe\b")
_ENERGY = re.compile(r"(?i)energy|radian|joule|watt|/ ?\(?[mµμu]?[WJ]\b")
_INVERSE = re.compile(r"(?i)correction|/ ?count|per count")


def read_response(
    path: PathLike, *, per: Literal["photon", "energy"] | None = None, decimal: str | None = None
) -> Response:
    """Return the curve in a table of two columns: wavelength, and counts for a unit of light.

    Parameters
    ----------
    path
        A text table of two columns: wavelength and sensitivity.
    per
        The unit of light. None: ``"energy"`` if the second column's title speaks of it, else ``"photon"``.
    decimal
        ``"."`` or ``","``, for a file whose numbers leave it open.
    """
    table = read_table(path, decimal=decimal)
    with blaming(path):
        filled = ~np.isnan(table.values).all(axis=0)
        values = table.values[:, filled]
        labels = [label for label, kept in zip(table.labels, filled, strict=False) if kept]
        if values.shape[1] != 2:
            raise InputError(
                f"a response curve has two columns, wavelength and response, not {values.shape[1]}."
            )
        if re.search(r"(?i)wavel|lambda|λ|\bnm\b", labels[1]) and not re.search(
            r"(?i)wavel|lambda|λ|nm", labels[0]
        ):
            values, labels = values[:, ::-1], labels[::-1]
        if _INVERSE.search(labels[1]):
            raise InputError(
                f"its column {labels[1]!r} seems to hold factors to multiply by. Spectra are divided by a "
                "response, so give the reciprocals, under the title 'response'."
            )
        wavelengths, response = values[~np.isnan(values).any(axis=1)].T
        wavelengths = wavelengths * wavelength_scale(labels[0])
        if wavelengths.size and not (wavelengths.max() > 100 and wavelengths.min() < 1800):
            raise InputError(
                f"its wavelengths, {wavelengths.min():g} to {wavelengths.max():g}, do not seem to be in nm. "
                "Put their unit in the column's title, like 'wavelength (Å)'."
            )
        by_title = "energy" if _ENERGY.search(labels[1]) and not _PHOTON.search(labels[1]) else "photon"
        return Response(tuple(wavelengths), tuple(response), per or by_title)  # type: ignore[arg-type]

"""Reads curves against wavelength: a spectrometer's response, and a standard lamp's certificate."""

import math
import re
import unicodedata
from typing import Any, Literal

import numpy as np
from scipy import constants

from ..diagnostics import Response
from ..errors import InputError
from ..numerics.arrays import Array
from .sources import PathLike, blaming
from .text.axes import STEADY, is_even, unrounded
from .text.tables import Table, read_table
from .text.titles import axis_kind, wavelength_scale

_PHOTON = re.compile(r"(?i)photon|quantum|\bqe\b")
_ENERGY = re.compile(
    r"(?i)energy|radian|joule|watt|/ ?\(?[mµμu]?[WJ]\b|(?<![a-z])[mµμunp]?[WJ] ?(/|per|count)"
)
_PER_COUNT = re.compile(r"(?i)(/ ?\(?|per[ _])(count|cts?\b|cps\b|adu\b|dn\b)|counts?\^?[-⁻][1¹]")
_LONE_UNIT = re.compile(r"(?i)\W*[^\d\s]+/counts?\W*")
_LIGHT = re.compile(f"(?i)count|{_PHOTON.pattern[4:]}|{_ENERGY.pattern[4:]}")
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
        (wavelengths, curve, *_), (_, title, *rest) = _curve(table)
        if not all(map(_UNCERTAINTY.search, rest)):
            raise InputError(
                f"a response curve has two columns, wavelength and response, not {2 + len(rest)}."
            )
        # Ocean's calibrations have their unit on a line of its own.
        title = title or next(filter(_LONE_UNIT.fullmatch, table.prose), "")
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


def _curve(table: Table) -> tuple[list[Array], list[str]]:
    """Return the columns of a curve and their titles, with the wavelengths first and in nm."""
    places = np.flatnonzero(~np.isnan(table.values).all(axis=0))
    if len(places) < 2:
        raise InputError("it has one column, but a curve needs two: the wavelength and a value.")
    # A setting above the table, such as "Fiber (micron) 400", is not its titles.
    setting = table.labels[places[1]].isdigit() and axis_kind(table.labels[places[0]]) != "wavelength"
    labels = [""] * len(table.labels) if setting else table.labels

    def rank(place: int) -> tuple[bool, ...]:
        has_unit = bool(_unit_in(title := labels[place]))
        light = has_unit or bool(_LIGHT.search(title))
        return bool(_UNCERTAINTY.search(title)), light or axis_kind(title) != "wavelength", has_unit

    order = sorted(places.tolist(), key=rank)
    titles, values = [labels[place] for place in order], table.values[:, order]
    columns = list(values[~np.isnan(values[:, :2]).any(axis=1)].T)
    nm = columns[0] = unrounded(columns[0]) * wavelength_scale(titles[0])
    if not (nm.size and nm.max() > 100 and nm.min() < 1800):
        raise InputError(
            "its wavelengths do not seem to be in nm. Title its columns, like 'wavelength (Å),value'."
        )
    return columns, titles


def _inverse(light: Response, *, of_pixels: bool) -> Response:
    """Return the counts for a unit of light, from the light for one count.

    Ocean lists the energy for one count of each pixel (``of_pixels``). A wider pixel takes in more of a
    spectrum, so its counts for a unit of energy per nm rise with its width.
    """
    listed: Array = np.array(light.wavelengths)
    # The table is a straight line between its points, so its inverse needs more of them.
    few = len(listed) < _FEWEST_PIXELS
    x = np.union1d(listed, np.linspace(listed[0], listed[-1], 2 * _FEWEST_PIXELS)) if few else listed
    values = np.interp(x, listed, np.where(np.array(light.values) > 0, light.values, np.nan))
    widths = np.gradient(x) if of_pixels and not few and is_even(x, STEADY) else 1
    return Response(tuple(x), tuple(np.nan_to_num(widths / values)), light.per)


# Certificates, in whatever units they come.

_PREFIXES = {"k": 1e3, "": 1.0, "c": 1e-2, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9, "p": 1e-12}
# Other spellings, and the symbols that stand for them below.
_SPELLINGS = {
    "watts?": "w",
    r"\b(micron|μ|u)s?\b|microns?": "μm",
    "micro": "μ",
    "milli": "m",
    "nano": "n",
    "centi": "c",
    "met(er|re)s?": "m",
    r"\bsq ?(c?m)\b": r"\1^2",
    r"\b(steradian|ster|str)\b": "sr",
    r"\b(angstrom|å|a)\b": "å",
    r"\bph(otons?)?\b": "photons",
    r"\bsec\b": "s",
    r"((?<![\d.])10|\b1?e)(?=[-+]\d)|10\*\*": "10^",
}
_LENGTH = r"(?:([cmμun]?)m|(å))(?![a-z])(?:[\^*(-]*([123]))?"
# A power of ten, a power, and then only what a spectral radiance or irradiance can be divided by.
_UNIT = re.compile(
    r"(?:10\^\(?(?P<exponent>[-+]?\d+)[ )*·]*)?(?<![a-zμ])(?:(?P<prefix>[kmμunp]?) ?w|(?P<other>photons|erg))"
    rf"(?P<below>(?:(?:\W|per)*(?:{_LENGTH}|sr?(?![a-z])(?:[\^*(]*-1)?))+)"
)
_OTHER_FACTOR = re.compile(r"[x×*] ?\d|10\^|mol")
_UNCERTAINTY = re.compile(r"(?i)uncert|error|sigma|±|^u\b(?! ?w)|k ?= ?\d")
_EXAMPLE = "like 'radiance (W/m2/sr/nm)', or give `certificate_unit=`"


def read_certificate(
    path: PathLike, *, unit: str | None = None, diffuser: float | None = None, decimal: str | None = None
) -> Array:
    """Return rows of wavelength in nm, radiance in W/m²/sr/nm, and its relative standard deviation.

    Parameters
    ----------
    path
        A text table of wavelength and spectral radiance or irradiance, with the unit in the column's title. A
        third column may hold the uncertainty, in per cent or in the same unit. An expanded one (``k=2``) is halved.
    unit
        Of the second column, in place of the title's.
    diffuser
        For an irradiance: the reflectance of the white screen that the lamp lights, at the certificate's distance.
        Such a screen has the radiance ``reflectance * irradiance / π``.
    decimal
        ``"."`` or ``","``, for a file whose numbers leave it open.
    """
    table = read_table(path, decimal=decimal)
    with blaming(path):
        (wavelengths, light, *errors), labels = _curve(table)
        if errors and (len(errors) > 1 or not _UNCERTAINTY.search(labels[2])):
            raise InputError(
                f"it has {len(labels)} columns. A certificate has the wavelength, the radiance or irradiance, "
                "and perhaps a third with the title 'uncertainty'."
            )
        # Some certificates give the unit in a line above the columns.
        titles = [unit] if unit else [text for text in (labels[1], *table.prose) if _unit_in(text)]
        scale, per_photon, per_sr = _unit(titles[0] if titles else labels[1])
        if per_sr == (diffuser is not None):
            raise InputError(
                "it gives a radiance, which needs no `diffuser=`."
                if per_sr
                else "it gives an irradiance, with no sr in its unit. Light a white screen at the certificate's "
                "distance, look at that, and give its reflectance: `diffuser=0.99`."
            )
    radiance = light * scale * (1 if diffuser is None else diffuser / math.pi)
    radiance *= constants.h * constants.c / (1e-9 * wavelengths) if per_photon else 1
    relative = _relative_error(errors[0], light, labels[2]) if errors else np.zeros_like(light)
    return np.column_stack([wavelengths, radiance, relative])


def _relative_error(errors: Array, light: Array, title: str) -> Array:
    """Return the relative standard deviation, from a certificate's column of uncertainties."""
    stated = re.search(r"(?i)k ?= ?(\d[.\d]*)|(\d) ?(?:sigma|σ)", title)
    title, at_95_percent = re.subn(r"95 ?%", "", title.lower())
    coverage = float(stated[1] or stated[2]) if stated else 2 if at_95_percent or "expanded" in title else 1
    whole = 100 if re.search("%|per ?cent", title) else 1 if re.search(r"\brel", title) else light
    return np.nan_to_num(errors / whole, nan=np.nanmax(errors / whole)) / coverage


def _unit_in(title: str) -> re.Match[str] | None:
    """Find the unit of a spectral radiance or irradiance in ``title``."""
    text = unicodedata.normalize("NFKC", title).lower().replace("−", "-").replace("_", " ")
    for spelling, symbol in _SPELLINGS.items():
        text = re.sub(spelling, symbol, text)
    for unit in _UNIT.finditer(text):
        lengths = re.findall(_LENGTH, unit["below"])
        # An area and a bandwidth, or both in one: W/cm³. A bandwidth in cm may be a wavenumber.
        if sum(int(n or 1) for *_, n in lengths) == 3 and not {("c", "", ""), ("c", "", "1")} & {*lengths}:
            return unit
    return None


def _unit(title: str) -> tuple[float, bool, bool]:
    """Return the factor to W or photons/s per m² and nm; whether it counts photons; and whether it is per sr."""
    if (unit := _unit_in(title)) is None:
        raise InputError(
            f"it does not give the unit of its second column as a power per area and wavelength: {title!r}. "
            f"Write it {_EXAMPLE}."
        )
    # "MW" may be mega or milli, and "x 1000" may have been applied or be left to apply.
    if "MW" in title or _OTHER_FACTOR.search(unit.string.replace(unit[0], "")):
        raise InputError(f"the factor in {title!r} can be read in two ways. Write the unit {_EXAMPLE}.")
    scale = 10.0 ** int(unit["exponent"] or 0) * (
        1e-7 if unit["other"] == "erg" else _PREFIXES[unit["prefix"] or ""]
    )
    for prefix, angstrom, power in re.findall(_LENGTH, unit["below"]):
        scale /= (1e-10 if angstrom else _PREFIXES[prefix]) ** int(power or 1)
    return 1e-9 * scale, unit["other"] == "photons", "sr" in unit["below"]

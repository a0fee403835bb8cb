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
        light = _has_unit(title := labels[place]) or bool(_LIGHT.search(title))
        return bool(_UNCERTAINTY.search(title)), light or axis_kind(title) != "wavelength", _has_unit(title)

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

_PREFIXES = {"k": 1e3, "": 1.0, "c": 1e-2, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
_WORDS = {
    "watts?": "w",
    "micro": "μ",
    "milli": "m",
    "nano": "n",
    "centi": "c",
    "met(er|re)s?": "m",
    "μns?": "μm",
}
_POWER = re.compile(r"(?<![a-zμ])(?:([kmμun]) ?)?w(?![a-z]{3})|\bphotons?|\bph\b")
_LENGTH = re.compile(r"(?<![a-zμ])(?:([cmμun]?)m|(å|(?<=/)a|angstrom))(?![a-z])(?:\^|\*\*)?\(?-?([123])?")
_FACTOR = re.compile(r"(?:10\^|\b1e)\(?([-+]?\d\d?)")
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
        third column may hold the uncertainty, in per cent or in the same unit. If its title has ``k=2``, it is halved.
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
        texts = [unit] if unit else [text for text in (labels[1], *table.prose) if _has_unit(text)]
        if not texts:
            raise InputError(
                f"it does not give the unit of its second column. Put it in the title, {_EXAMPLE}."
            )
        scale, per_photon, per_sr = _unit(texts[0])
        if per_sr == (diffuser is not None):
            raise InputError(
                "it gives a radiance, which needs no `diffuser=`."
                if per_sr
                else "it gives an irradiance, with no sr in its unit. Light a white screen at the certificate's "
                "distance, look at that, and give its reflectance: `diffuser=0.99`."
            )
    radiance = light * scale * (1 if diffuser is None else diffuser / math.pi)
    radiance *= constants.h * constants.c / (1e-9 * wavelengths) if per_photon else 1
    relative = np.zeros_like(light)
    if errors:
        coverage = re.search(r"(?i)k ?= ?(\d(?:\.\d+)?)", labels[2])
        relative = errors[0] / (100 if "%" in labels[2] else light) / float(coverage[1] if coverage else 1)
        relative = np.nan_to_num(relative, nan=np.nanmax(relative))
    return np.column_stack([wavelengths, radiance, relative])


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-").replace("_", " ")
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text)
    return text


def _has_unit(text: str) -> bool:
    power = _POWER.search(_plain(text))
    return bool(power and _LENGTH.search(_plain(text), power.end()))


def _unit(title: str) -> tuple[float, bool, bool]:
    """Return the factor to W or photons/s per m² and nm; whether it counts photons; and whether it is per sr."""
    text = _plain(title)
    power = _POWER.search(text)
    below = text[power.end() :] if power else ""
    lengths = [(1e-10 if a else _PREFIXES[prefix], int(n or 1)) for prefix, a, n in _LENGTH.findall(below)]
    # An area and a bandwidth, or both in one: W/cm³.
    if power is None or sum(n for _, n in lengths) != 3:
        raise InputError(
            f"the unit in {title!r} is not a power per area and wavelength. Write it {_EXAMPLE}."
        )
    factor = _FACTOR.search(text)
    scale = _PREFIXES[power[1] or ""] * 10.0 ** int(factor[1] if factor else 0) * 1e-9
    per_sr = bool(re.search(r"(?<![a-z])(sr|ster)", below))
    return scale / math.prod(size**n for size, n in lengths), power[0].startswith("ph"), per_sr

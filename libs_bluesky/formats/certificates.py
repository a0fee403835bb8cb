"""Reads a standard lamp's certificate, in whatever units it comes."""

import math
import re
import unicodedata

import numpy as np
from scipy import constants

from ..errors import InputError
from ..numerics.arrays import Array
from .sources import PathLike, blaming
from .text.tables import read_table
from .text.titles import wavelength_scale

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
        titles = [*table.labels, *[""] * table.values.shape[1]]
        filled = np.flatnonzero(~np.isnan(table.values).all(axis=0))
        order = sorted(filled, key=lambda n: (bool(_UNCERTAINTY.search(titles[n])), _has_unit(titles[n])))
        values, labels = table.values[:, order], [titles[n] for n in order]
        if not (values.shape[1] == 2 or (values.shape[1] == 3 and _UNCERTAINTY.search(labels[2]))):
            raise InputError(
                f"it has {values.shape[1]} columns. A certificate has the wavelength, the radiance or irradiance, "
                "and perhaps a third with the title 'uncertainty'."
            )
        wavelengths, light, *errors = values[~np.isnan(values[:, :2]).any(axis=1)].T
        wavelengths = wavelengths * wavelength_scale(labels[0])
        if not (wavelengths.size and 100 < np.median(wavelengths) < 3000):
            raise InputError(
                "its wavelengths do not seem to be in nm. Put their unit in the title: 'wavelength (Å)'."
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

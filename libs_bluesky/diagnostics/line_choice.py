"""Chooses, from all of an element's lines, the strong and isolated ones in a window."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Array, Mask
from .lines import BOLTZMANN, EV_NM, TYPICAL_DENSITY, TYPICAL_TEMPERATURE, Line, ion_factor
from .search import MAX_LINES, within
from .thresholds import LEAST_SPAN, ONE_LEVEL, UNRESOLVED

DATA_RANGE = "The line data run from 200 to 1000 nm."

_MOST_PER_STAGE = 12
# Of the brightest line of the same stage, and of any.
_FAINTEST = 0.01
_FAINTEST_OF_ALL = 0.002
# The element's other lines may add this share to a chosen one. From the second share they are fitted with it.
_BLENDED = 0.15
_NEIGHBOUR = 0.03
_NARROWEST = 0.05  # nm
_WORST_GRADE = 0.25
# Lines that end below this, eV, are the first to be absorbed.
_GROUND = 0.1


@dataclass(frozen=True, eq=False)
class ElementLines:
    """All the lines of an atom and its ion.

    Attributes
    ----------
    name
        Such as ``"Ti I+II"``.
    charges
        Those of the stages to be plotted.
    lines, intensities
        With or without atomic data, and the intensity that each was observed with, or NaN.
    """

    name: str
    charges: frozenset[int]
    lines: tuple[Line, ...]
    intensities: Array

    def in_window(self, wavelengths: ArrayLike, instrument_width: float | None = None) -> tuple[Line, ...]:
        """Return the strong, isolated lines over a spread of upper levels, and their neighbours without atomic data.

        Parameters
        ----------
        wavelengths
            Of each pixel, nm.
        instrument_width
            Full width at half maximum, nm. None: three pixels.
        """
        x = np.unique(np.asarray(wavelengths, float))
        if len(x) < 2:
            return ()
        step = float(np.median(np.diff(x)))
        resolution = max(instrument_width or 3 * step, 2 * step, _NARROWEST)
        centers, energy, accuracy, charge = self._columns
        inside = within(centers - 2 * resolution, x) & within(centers + 2 * resolution, x)
        brightness = self.brightness
        bright = inside & (brightness > _FAINTEST_OF_ALL * brightness[inside].max(initial=0))

        def multiplet(place: int | np.integer) -> Mask:
            alike = (np.abs(energy - energy[place]) < ONE_LEVEL) & (charge == charge[place])
            return alike & (np.abs(centers - centers[place]) < UNRESOLVED * resolution)

        chosen: list[int] = []
        for stage in sorted(self.charges):
            usable = bright & np.isfinite(energy) & (charge == stage)
            for place in np.flatnonzero(usable):
                overlap = brightness / (1 + ((centers - centers[place]) / resolution) ** 4)
                own = overlap[multiplet(place)]
                # The brightest line of a multiplet stands for it, and its fine structure is no blend.
                usable[place] = overlap.sum() < (1 + _BLENDED) * own.sum() and own.max() <= brightness[place]
            usable &= brightness > _FAINTEST * brightness[usable].max(initial=0)
            for better in (accuracy <= _WORST_GRADE, energy - EV_NM / centers > _GROUND):
                if (usable & better).sum() >= 4 and np.ptp(energy[usable & better]) > 2 * LEAST_SPAN:
                    usable &= better
            chosen += [
                int(part) for place in self._spread(usable) for part in np.flatnonzero(multiplet(place))
            ]

        distance = np.abs(centers - centers[chosen, None]) / resolution
        share = (brightness / brightness[chosen, None] * ((distance > 0.5) & (distance < 4))).max(
            axis=0, initial=0
        )
        share[chosen] = 0
        near = [
            place
            for place in np.argsort(-share)[: max(MAX_LINES - len(chosen) - 2, 0)]
            if share[place] > _NEIGHBOUR
        ]
        lines = [*(self.lines[place] for place in chosen), *(Line(float(centers[place])) for place in near)]
        return tuple(sorted(set(lines), key=lambda line: line.wavelength))

    def _spread(self, usable: Mask) -> list[int]:
        """Take the brightest line of each band of upper energy, then the second brightest, and so on."""
        bands: dict[int, list[int]] = {}
        for place in sorted(np.flatnonzero(usable), key=lambda place: -self.brightness[place]):
            bands.setdefault(int(self._columns[1, place] / LEAST_SPAN), []).append(int(place))
        in_turn = (place for turn in zip_longest(*bands.values()) for place in turn if place is not None)
        return list(in_turn)[:_MOST_PER_STAGE]

    @cached_property
    def _columns(self) -> Array:
        return np.array([(a.wavelength, a.energy, a.accuracy, a.charge) for a in self.lines], float).T

    @cached_property
    def brightness(self) -> Array:
        """In a typical plasma. That of a line without atomic data is its observed intensity, scaled to the others."""
        _, energy, _, charge = self._columns
        total = energy + [line.charge * (line.ionization_energy or 0) for line in self.lines]
        brightness = np.exp(-total / (BOLTZMANN * TYPICAL_TEMPERATURE)) * [
            line.strength for line in self.lines
        ]
        brightness *= np.where(charge > 0, ion_factor(TYPICAL_TEMPERATURE, TYPICAL_DENSITY), 1)
        ratios = brightness / self.intensities
        for stage in (charge == 0, charge == 1):
            if (both := stage & np.isfinite(ratios)).any():
                unknown = stage & np.isnan(brightness)
                brightness[unknown] = self.intensities[unknown] * np.median(ratios[both])
        return np.nan_to_num(brightness)


def chosen_lines(name: str, lines: Sequence[Line]) -> str:
    """Return a sentence that says which of an element's lines were taken."""
    stages = [
        f"{name.split()[0]} {stage} at {listed} nm"
        for charge, stage in enumerate(("I", "II"))
        if (listed := ", ".join(f"{a.wavelength:.3f}" for a in lines if a.energy and a.charge == charge))
    ]
    if stages:
        return f"Lines chosen: {'; '.join(stages)}."
    return f"No strong, isolated line of {name} is covered. {DATA_RANGE}"

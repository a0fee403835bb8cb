"""Spectral lines and their atomic data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array
from .thresholds import SAME_LINE

ACCURACY_GRADES = {
    "AAA": 0.003, "AA": 0.01, "A+": 0.02, "A": 0.03, "B+": 0.07, "B": 0.10,
    "C+": 0.18, "C": 0.25, "D+": 0.40, "D": 0.50, "E": 1.0,
}  # fmt: skip
"""NIST's bounds on the relative error of a transition probability. E is only said to exceed 50 %."""

EV_NM = 1239.841984
BOLTZMANN = 8.617333262e-5  # eV/K
MAX_LISTED = 5000

TYPICAL_TEMPERATURE, TYPICAL_DENSITY = 1e4, 1e17
"""K and cm^-3. Lines are ranked in such a plasma, and fits start from it. Stark widths are given at this density."""

# Wide enough for any real line, and narrow enough to catch a value in another unit.
_RANGES = {
    "wavelength": (1.0, 2e4, " nm"),
    "probability": (1e-12, 1e15, " 1/s"),
    "weight": (1.0, 1e4, ""),
    "energy": (0.01, 1500.0, " eV"),
    "accuracy": (0.0, 3.0, ""),
    "stark_width": (1e-6, 100.0, " nm"),
    "stark_exponent": (0.2, 2.0, ""),
    "stark_accuracy": (0.0, 3.0, ""),
    "charge": (0, 1, ""),
    "ionization_energy": (3.0, 25.0, " eV"),
}


@dataclass(frozen=True)
class Line:
    """An emission line. With a wavelength alone it is only fitted, to free its neighbours of it.

    Attributes
    ----------
    wavelength
        nm, on the spectrometer's scale, which is taken to be in air.
    probability, weight, energy
        The transition probability A in 1/s, and the upper level's statistical weight and energy in eV.
        A Boltzmann plot needs all three.
    accuracy
        The relative uncertainty of ``probability``.
    stark_width, stark_exponent
        The Stark full width at half maximum is ``stark_width * (n_e / 1e17 cm^-3) ** stark_exponent`` nm.
    stark_accuracy
        The relative uncertainty of a density from that law.
    charge, ionization_energy
        0 for an atom's line and 1 for its ion's, and the atom's ionisation energy in eV. An ion's line needs it
        to share a Saha-Boltzmann plot with the atom's; its ``energy`` counts from the ion's ground state.
    element
        Its symbol, where the lines of several elements are fitted together.
    """

    wavelength: float
    probability: float | None = None
    weight: float | None = None
    energy: float | None = None
    accuracy: float = 0.25
    stark_width: float | None = None
    stark_exponent: float = 1.0
    stark_accuracy: float = 0.3
    charge: int = 0
    ionization_energy: float | None = None
    element: str | None = None

    def __post_init__(self) -> None:
        for name, (low, high, unit) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(
                    f"A line's {name.replace('_', ' ')} must be {low:g} to {high:g}{unit}, not {value:g}."
                )
        if (self.probability, self.weight, self.energy).count(None) in (1, 2):
            raise InputError(
                f"The line at {self.wavelength:g} nm needs all of its transition probability, upper weight "
                "and upper energy, or none."
            )
        if self.charge and self.energy is not None and self.ionization_energy is None:
            raise InputError(f"The ion's line at {self.wavelength:g} nm needs the atom's ionization energy.")
        if self.energy is not None and self.energy < 0.95 * EV_NM / self.wavelength:
            raise InputError(
                f"The line at {self.wavelength:g} nm cannot start from {self.energy:g} eV, which is less "
                "than its photon carries. Give the upper level's energy."
            )

    @property
    def species(self) -> str:
        """Such as "Cu II", or empty if the element is not stated."""
        return f"{self.element} {'I' * (self.charge + 1)}" if self.element else ""

    @property
    def strength(self) -> float:
        """gA in 1/s, or NaN."""
        return math.nan if self.probability is None or self.weight is None else self.probability * self.weight


def ion_factor(temperature: Array | float, density: Array | float, charge: int = 1) -> Array:
    """Return how much more a level of the ion holds than one of the atom with the same weight and total energy.

    By Saha's equation it is ``2 (2 pi m k T / h^2)^1.5 / n_e * exp(lowering / kT)``, for T in K and n_e in cm^-3.
    The electrons' screening lowers the ionisation energy by ``e^2 / (4 pi epsilon_0 Debye length)``, which is
    0.066 eV in the typical plasma. That holds while it is small beside kT: up to about 1e19 cm^-3. For the
    second ionisation, ``charge`` is 2 and the lowering is twice as large.
    """
    lowering = 0.066 * charge * np.sqrt(density / TYPICAL_DENSITY * TYPICAL_TEMPERATURE / temperature)
    return 4.8294e15 * temperature**1.5 / density * np.exp(lowering / (BOLTZMANN * temperature))


def vacuum_to_air(wavelength: float) -> float:
    """Return a wavelength, nm, in standard air (Edlén, 1966). Below 200 nm, vacuum's is kept."""
    if wavelength < 200:
        return wavelength
    square = (1e3 / wavelength) ** 2
    return wavelength / (1 + 8.34213e-5 + 2.40603e-2 / (130 - square) + 1.5997e-4 / (38.9 - square))


def with_stark_lines(lines: Sequence[Line], stark: Sequence[Line], keep: bool = False) -> tuple[Line, ...]:
    """Return ``lines`` and ``stark`` together, each line once. ``keep``: a listed Stark width stands."""
    joined = list(lines)
    for new in stark:
        if new.stark_width is None:
            raise InputError(f"The Stark line at {new.wavelength:g} nm has no Stark width.")
        distances = [abs(line.wavelength - new.wavelength) for line in joined]
        if min(distances, default=math.inf) > SAME_LINE:
            joined.append(new)
            continue
        place = distances.index(min(distances))
        if not keep or joined[place].stark_width is None:
            law = {name: getattr(new, name) for name in ("stark_width", "stark_exponent", "stark_accuracy")}
            joined[place] = replace(joined[place], **law)
    return tuple(joined)

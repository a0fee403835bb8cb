"""Spectral lines and their atomic data, and the lines that need no file.

The air wavelengths, transition probabilities, their grades, the upper levels and the ionisation energies are from
the NIST Atomic Spectra Database.
"""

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
        # A metal's line may lie at a hydrogen line's wavelength, as Fe I 486.098 nm does.
        is_hydrogen = new in (H_ALPHA, H_BETA)
        distances = [
            math.inf
            if is_hydrogen and line.element not in (None, "H")
            else abs(line.wavelength - new.wavelength)
            for line in joined
        ]
        if min(distances, default=math.inf) > SAME_LINE:
            joined.append(new)
            continue
        place = distances.index(min(distances))
        if not keep or joined[place].stark_width is None:
            law = {name: getattr(new, name) for name in ("stark_width", "stark_exponent", "stark_accuracy")}
            joined[place] = replace(joined[place], **law)
    return tuple(joined)


# The fits of Gigosos, González and Cardeñoso, Spectrochim. Acta B 58, 1489 (2003), as
# public programs quote them. They read the widths in Stehlé and Hutcheon's tables 26 to 32 % and 8 to 13 % low.
H_ALPHA = Line(656.282, stark_width=1.098, stark_exponent=0.67965)
H_BETA = Line(486.133, stark_width=4.800, stark_exponent=0.68116, stark_accuracy=0.15)

USUAL_NEIGHBOURS = (
    (Line(656.104, stark_width=H_ALPHA.stark_width),),  # D-alpha
    (Line(657.805, 3.66e7, 4, 16.333124), Line(658.288, 3.65e7, 2, 16.331742)),  # C II
    (Line(661.056),),  # N II
    (Line(484.781),),  # Ar II
    (Line(487.986),),  # Ar II
    (Line(487.626, 7.8e5, 5, 15.4489), Line(488.795, 1.3e6, 3, 15.4428)),  # Ar I
)
"""Multiplets that often lie on a hydrogen line. Each is fitted with it if the spectrum shows that it is there."""


def _graded(*rows: tuple[float, float, int, float, str]) -> tuple[Line, ...]:
    return tuple(Line(*row[:4], accuracy=ACCURACY_GRADES[row[4]]) for row in rows)


CU_I = _graded(
    (465.112, 3.8e7, 8, 7.737027, "C+"),
    (510.555, 2.0e6, 4, 3.816692, "C+"),
    (515.324, 6.0e7, 4, 6.191175, "C+"),
    (521.820, 7.5e7, 6, 6.192025, "C+"),
    (522.007, 1.5e7, 4, 6.191175, "C+"),
    (529.252, 1.09e7, 8, 7.737027, "C+"),
    (570.024, 2.4e5, 4, 3.816692, "C+"),
    (578.213, 1.65e6, 2, 3.785898, "C+"),
)

FE_I = (
    *_graded(
        (375.823, 6.34e7, 7, 4.256223, "A"),
        (376.379, 5.44e7, 5, 4.283308, "A"),
        (376.554, 9.51e7, 15, 6.528387, "B+"),
        (376.719, 6.39e7, 3, 4.301278, "A"),
        (381.584, 1.12e8, 7, 4.733141, "A"),
        (382.043, 6.67e7, 9, 4.103374, "A"),
        (382.118, 5.54e7, 13, 6.510852, "B+"),
        (382.588, 5.97e7, 7, 4.154354, "A"),
        (382.782, 1.05e8, 5, 4.795466, "A"),
        (383.422, 4.52e7, 5, 4.190861, "A"),
        (384.044, 4.70e7, 3, 4.217583, "A"),
        (384.105, 1.36e8, 3, 4.834855, "B+"),
        (384.326, 3.70e7, 7, 6.271974, "B"),
    ),
    # Neighbours, fitted but not plotted: one has strangers on top of it, and one ends on the ground state.
    Line(381.296),
    Line(382.444),
)

LINE_SETS = {"Cu I": CU_I, "Fe I": FE_I}

IONIZATION_ENERGIES = {
    "H": 13.5984, "He": 24.5874, "Li": 5.3917, "Be": 9.3227, "B": 8.2980, "C": 11.2603, "N": 14.5341,
    "O": 13.6181, "F": 17.4228, "Ne": 21.5645, "Na": 5.1391, "Mg": 7.6462, "Al": 5.9858, "Si": 8.1517,
    "P": 10.4867, "S": 10.3600, "Cl": 12.9676, "Ar": 15.7596, "K": 4.3407, "Ca": 6.1132, "Sc": 6.5615,
    "Ti": 6.8281, "V": 6.7462, "Cr": 6.7665, "Mn": 7.4340, "Fe": 7.9025, "Co": 7.8810, "Ni": 7.6399,
    "Cu": 7.7264, "Zn": 9.3942, "Ga": 5.9993, "Ge": 7.8994, "As": 9.7886, "Se": 9.7524, "Br": 11.8138,
    "Kr": 13.9996, "Rb": 4.1771, "Sr": 5.6949, "Y": 6.2173, "Zr": 6.6341, "Nb": 6.7588, "Mo": 7.0924,
    "Tc": 7.1194, "Ru": 7.3605, "Rh": 7.4589, "Pd": 8.3368, "Ag": 7.5762, "Cd": 8.9938, "In": 5.7864,
    "Sn": 7.3439, "Sb": 8.6084, "Te": 9.0098, "I": 10.4512, "Xe": 12.1298, "Cs": 3.8939, "Ba": 5.2117,
    "La": 5.5769, "Ce": 5.5386, "Pr": 5.4702, "Nd": 5.5250, "Pm": 5.5819, "Sm": 5.6437, "Eu": 5.6704,
    "Gd": 6.1498, "Tb": 5.8638, "Dy": 5.9391, "Ho": 6.0215, "Er": 6.1077, "Tm": 6.1844, "Yb": 6.2542,
    "Lu": 5.4259, "Hf": 6.8251, "Ta": 7.5496, "W": 7.8640, "Re": 7.8335, "Os": 8.4382, "Ir": 8.9670,
    "Pt": 8.9588, "Au": 9.2256, "Hg": 10.4375, "Tl": 6.1083, "Pb": 7.4167, "Bi": 7.2855, "Po": 8.4181,
    "At": 9.3175, "Rn": 10.7485, "Fr": 4.0727, "Ra": 5.2784, "Ac": 5.3802, "Th": 6.3067, "Pa": 5.8900,
    "U": 6.1940, "Np": 6.2655, "Pu": 6.0258,
}  # fmt: skip
"""Of the neutral atoms, eV."""


def set_name(text: str) -> str | None:
    """Return the name of the built-in set that ``text`` means, such as "Cu I" for ``cu``, or None."""
    typed = "".join(text.lower().replace("_", " ").replace("-", " ").split())
    return next(
        (name for name in LINE_SETS if typed in {name[:2].lower() + end for end in ("", "i", "1")}), None
    )

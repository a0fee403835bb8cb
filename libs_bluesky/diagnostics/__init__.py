"""Temperature and electron density from spectra. Arrays in, arrays out."""

from .boltzmann import boltzmann_temperature
from .fitting import fit_lines
from .lines import CU_I, FE_I, H_ALPHA, H_BETA, Line
from .response import Response
from .results import Density, LineFits, Reason, Temperature
from .stark import mcwhirter_density, stark_density
from .verdict import SpectrumDiagnosis, diagnose_spectrum

__all__ = [
    "CU_I",
    "FE_I",
    "H_ALPHA",
    "H_BETA",
    "Density",
    "Line",
    "LineFits",
    "Reason",
    "Response",
    "SpectrumDiagnosis",
    "Temperature",
    "boltzmann_temperature",
    "diagnose_spectrum",
    "fit_lines",
    "mcwhirter_density",
    "stark_density",
]

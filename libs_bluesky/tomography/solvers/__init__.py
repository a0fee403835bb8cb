"""From a prepared frame to its emissivity."""

from .methods import solve, solve_plainly
from .problem import Errors, Misfit, Solution

__all__ = ["Errors", "Misfit", "Solution", "solve", "solve_plainly"]

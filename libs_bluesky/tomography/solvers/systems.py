"""`solve` under its earlier name, until the reconstructor calls it directly."""

from types import SimpleNamespace
from typing import Any

from ..result import Solution
from .methods import solve


def build(prepared: Any, settings: Any) -> Any:
    new: Any = solve(prepared, settings)
    old = Solution(new.emissivity, new.errors.sigma, lambda: new.projection, *new[3:])
    return SimpleNamespace(solve=lambda: old)

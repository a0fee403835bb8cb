"""A simulated plume, and devices that look at it."""

from .instruments import SIMULATED, simulated_instrument

__all__ = ["SIMULATED", "simulated_instrument"]

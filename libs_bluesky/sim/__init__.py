"""A simulated plume, and devices that look at it."""

from typing import TYPE_CHECKING

from ..lazy import on_first_use

if TYPE_CHECKING:
    from .devices import SIMULATED, simulated_instrument

# Imported when first used, so that the scene can be rendered without ophyd.
__all__ = ["SIMULATED", "simulated_instrument"]
__getattr__ = on_first_use(__name__, **dict.fromkeys(__all__, "devices"))

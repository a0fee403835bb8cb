"""The TOML file that describes a rig. Reading it connects to nothing."""

from .optics import Optics, load_optics

__all__ = ["Optics", "load_optics"]

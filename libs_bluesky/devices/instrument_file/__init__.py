"""The TOML file that describes a rig. Reading it connects to nothing."""

from .reading import RigOptics, load_optics

__all__ = ["RigOptics", "load_optics"]

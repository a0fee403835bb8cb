"""The window that shows each frame as it is reconstructed."""

from .live import LiveView

__all__ = ["LiveView"]

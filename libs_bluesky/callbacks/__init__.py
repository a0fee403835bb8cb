"""Bluesky callbacks that reconstruct frames as they stream."""

from .reconstruction import LiveReconstruction

__all__ = ["LiveReconstruction"]

"""Gives events the frames that their detectors wrote to files, live and in a replay alike."""

from .files import Reference
from .filler import Filler

__all__ = ["Filler", "Reference"]

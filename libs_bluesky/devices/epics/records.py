"""Moved to ``ca``."""

from .ca import Modes, Records, settles

__all__ = ["Modes", "Records", "settles"]

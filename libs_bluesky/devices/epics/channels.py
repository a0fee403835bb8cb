"""Moved to ``ca``."""

from .ca import Connection, Invalid, Record, Refused, clock_offset, get_together, read_together

__all__ = ["Connection", "Invalid", "Record", "Refused", "clock_offset", "get_together", "read_together"]

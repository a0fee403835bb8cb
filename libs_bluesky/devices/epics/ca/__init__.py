"""A small Channel Access client on libca. Nothing outside this package calls libca or pyepics.

pyepics' own client does not serve, for three reasons:

- Its one shared context keeps the addresses that it first saw. An instrument must search only where its file says.
- It waits minutes for a restarted IOC. Here a lost channel is made afresh.
- It drops the status of a completed write, and each of its reads takes a dozen calls into libca.

caproto's threading client reads its addresses from the process's environment at every search, so it cannot keep
two instruments apart either.
"""

from .channels import Invalid, Record, Refused, clock_offset, get_together, put_together, read_together
from .connection import Connection, Modes, Records, settles
from .libca import INVALID, Reading

__all__ = [
    "INVALID",
    "Connection",
    "Invalid",
    "Modes",
    "Reading",
    "Record",
    "Records",
    "Refused",
    "clock_offset",
    "get_together",
    "put_together",
    "read_together",
    "settles",
]

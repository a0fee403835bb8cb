"""Errors whose message is meant for the person at the laser table."""


class LibsError(Exception):
    """A failure with a known cause. The command line prints its message and no traceback."""


class InputError(LibsError, ValueError):
    """A value, frame or file that cannot be used as given."""


class DeviceError(LibsError, RuntimeError):
    """A device did not do what it was asked."""


class StoreError(LibsError):
    """A store cannot be opened, read or written."""

"""The ``libs-bluesky`` command."""

from .app import main

__all__ = ["main"]

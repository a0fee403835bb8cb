"""Options that mean the same on every command."""

from .aperture import ApertureOptions
from .common import NoViewOption, RunArgument, StoreOption
from .groups import OptionGroup
from .optics import OpticsOptions
from .reconstruction import ReconstructionOptions
from .values import parse_delays, parse_list, parse_metadata

__all__ = [
    "ApertureOptions",
    "NoViewOption",
    "OpticsOptions",
    "OptionGroup",
    "ReconstructionOptions",
    "RunArgument",
    "StoreOption",
    "parse_delays",
    "parse_list",
    "parse_metadata",
]

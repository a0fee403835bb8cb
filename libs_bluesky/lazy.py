"""Imports by name, when a thing is first used: Bluesky, Tiled and the camera drivers take seconds to load."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pkgutil import iter_modules
from typing import Any


def on_first_use(package: str, **homes: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for ``package`` that finds its modules, and each name in its home module."""

    def load(name: str) -> Any:
        if name in homes:
            return getattr(import_module(f"{package}.{homes[name]}"), name)
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return load


CAMERAS = "libs_bluesky.devices.epics.cameras"


def driver_names(package: str) -> list[str]:
    """Return the camera drivers in ``package``. Each is one class, in a module that bears the driver's name."""
    return [module.name for module in iter_modules(import_module(package).__path__)]


def driver_class(package: str, name: str, base: type) -> Any:
    module = import_module(f"{package}.{name}")
    own = (each for each in vars(module).values() if getattr(each, "__module__", "") == module.__name__)
    return next(each for each in own if isinstance(each, type) and issubclass(each, base))

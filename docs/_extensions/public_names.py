"""What is public: the reference describes these names, and a test holds their docstrings."""

import inspect
from collections.abc import Iterator
from importlib import import_module

PACKAGE = "libs_bluesky"
# Bases whose methods serve only the package's own code.
_INTERNAL_BASES = ("libs_bluesky.tomography.settings", "libs_bluesky.options.values")
# Each module's `__all__`, with the released names that have their home in one of its modules.
MODULES = {
    "": (),
    "tomography": (),
    "tomography.calibration": (),
    "diagnostics": (),
    "calibration": (),
    "plans": (),
    "devices": (),
    "pipeline": (),
    "store": (),
    "formats": ("line_lists.read_lines", "responses.read_certificate", "responses.read_response"),
    "shots": (),
    "plasma": (),
    "flags": (),
    "sim": ("ioc.SimulatedIOC",),
}


def public_objects() -> Iterator[tuple[str, str, object]]:
    """Yield the module, path and value of each public object, under its shortest path only."""
    seen = set()
    for short, others in MODULES.items():
        module = f"{PACKAGE}.{short}".rstrip(".")
        for name in (*sorted(import_module(module).__all__), *others):
            home, _, last = f"{module}.{name}".rpartition(".")
            value = getattr(import_module(home), last)
            if id(value) not in seen:
                seen.add(id(value))
                yield module, f"{home}.{last}", value


def own_members(cls: type) -> dict[str, object]:
    """Return the public methods and properties that this package gives a class.

    An override with no docstring of its own, such as ophyd's ``stage``, is described where it is declared.
    """
    kinds = (property, classmethod, staticmethod)
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith(PACKAGE) and base.__module__ not in _INTERNAL_BASES:
            members |= {
                name: value
                for name, value in vars(base).items()
                if (name == "__call__" or not name.startswith("_"))
                and (inspect.isfunction(value) or isinstance(value, kinds) or hasattr(value, "attrname"))
                and (value.__doc__ or not _is_foreign(cls, name))
            }
    return members


def _is_foreign(cls: type, name: str) -> bool:
    return any(name in vars(base) for base in cls.__mro__ if not base.__module__.startswith(PACKAGE))

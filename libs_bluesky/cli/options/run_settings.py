"""Options that say how a run's records are used, and all of a run's settings together."""

from typing import Any

from ...options.run import RecordOptions
from .declared import DeclaredGroup, command_options


@command_options(RecordOptions)
class RunOptions(DeclaredGroup):
    pass


def run_settings(*groups: Any) -> dict[str, Any]:
    """Return the groups' settings together, checked, and in a form that JSON can carry."""
    from ...processing.settings import Settings

    given = {name: value for group in groups for name, value in group.settings().items()}
    return Settings.of(**given).keywords()

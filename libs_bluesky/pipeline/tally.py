"""Counts a derived run's frames and flags."""

from collections import Counter
from typing import Any

from ..flags import RunFlag, split_flags
from ..results.run import is_stack


class Tally:
    """A subscriber to derived documents. ``message`` is the first failed frame's."""

    def __init__(self) -> None:
        self.frames = 0
        self.flagged = 0
        self.flags: Counter[str] = Counter()
        self.message = ""

    def __call__(self, name: str, doc: Any) -> None:
        if name == "event" and not is_stack(doc["data"]):
            flags = split_flags(doc["data"]["flags"])
            self.frames += 1
            self.flagged += bool(flags)
            self.flags.update(flags)
            self.message = self.message or doc["data"]["message"]

    @property
    def all_failed(self) -> bool:
        return 0 < self.frames == self.flags[RunFlag.FAILED]

    def __str__(self) -> str:
        return f"{self.frames} frame{'s' * (self.frames != 1)}, {self.flagged or 'none'} flagged"

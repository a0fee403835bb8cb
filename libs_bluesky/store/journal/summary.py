"""What is known of a run without reading its events."""

import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from numbers import Integral
from typing import Any

from ...schema import RAW_UID, Stream
from .codec import Document

RUNNING = "running"
INTERRUPTED = "interrupted"
DAMAGED = "damaged"


@dataclass(frozen=True)
class RunSummary:
    """A stored run in brief.

    Attributes
    ----------
    status
        The stop document's ``success``, ``abort`` or ``fail``; ``running``; ``interrupted`` if the writer
        died; or ``damaged`` if part of the run's files is missing or unreadable. In another's catalog, a run
        with no stop document is ``unfinished``.
    start, stop
        The documents. An interrupted run is given a stop document; a running one has none.
    events
        The number of events in each stream.
    """

    status: str
    start: Document = field(repr=False)
    stop: Document | None = field(repr=False)
    events: dict[str, int]

    def __repr__(self) -> str:
        return f"<Run {self.uid[:8]}: scan {self.scan_id}, {self.plan}, {self.frames} frames, {self.status}>"

    @property
    def uid(self) -> str:
        """The start document's uid."""
        return self.start["uid"]

    @property
    def scan_id(self) -> int | None:
        """The scan's number, or None."""
        number = self.start.get("scan_id")
        return int(number) if isinstance(number, Integral) else None

    @property
    def time(self) -> float:
        """When the run started, in Unix time."""
        return self.start["time"]

    @property
    def plan(self) -> str:
        """The plan's name, or empty."""
        return str(self.start.get("plan_name", ""))

    @property
    def sample(self) -> str:
        """The sample's name, or empty."""
        sample = self.start.get("sample")
        if isinstance(sample, dict):
            sample = sample.get("name", sample)
        return "" if sample is None else str(sample)

    @property
    def frames(self) -> int:
        """The number of events in the primary stream."""
        return self.events.get(Stream.PRIMARY, 0)

    def to_dict(self) -> dict[str, Any]:
        """Return the essentials, ready for JSON."""
        return {
            "uid": self.uid,
            "scan_id": self.scan_id,
            "time": datetime.fromtimestamp(self.time).astimezone().isoformat(timespec="seconds"),
            "plan": self.plan,
            "sample": self.sample,
            "frames": self.frames,
            "status": self.status,
        }


def raw_uid_of(start: Document) -> str:
    """Return the uid of the run that a derived run was made from; empty for a raw run."""
    return str(start.get(RAW_UID) or "")


def latest_whole(reconstructions: Sequence[RunSummary]) -> RunSummary | None:
    """Return the reconstruction that stands for a run: the latest that succeeded, or else the latest."""
    whole = [one for one in reconstructions if one.status == "success"]
    return next(reversed(whole or reconstructions), None)


class SummaryBuilder:
    """Sums up a run's documents as they pass."""

    def __init__(self) -> None:
        self.start: Document = {}
        self.stop: Document | None = None
        self.streams: dict[str, str] = {}
        self._events: Counter[str] = Counter()
        self._streamed: Counter[str] = Counter()
        self._latest = 0.0

    def add(self, name: str, doc: Document) -> None:
        if name == "start":
            self.start = doc
        elif name == "stop":
            self.stop = doc
        elif name == "descriptor":
            self.streams[doc["uid"]] = str(doc.get("name", Stream.PRIMARY))
        elif name in ("event", "event_page"):
            self._events[self.streams[doc["descriptor"]]] += 1 if name == "event" else len(doc["seq_num"])
        elif name == "stream_datum":
            stream = self.streams[doc["descriptor"]]
            self._streamed[stream] = max(self._streamed[stream], doc["seq_nums"]["stop"] - 1)
        if isinstance(doc.get("time"), float | int):
            self._latest = max(self._latest, doc["time"])

    def summary(self, status_without_stop: str = RUNNING) -> RunSummary:
        # A flyer may send no events.
        events = {**self._streamed, **self._events}
        if self.stop is not None:
            return RunSummary(str(self.stop.get("exit_status", "success")), self.start, self.stop, events)
        if status_without_stop != INTERRUPTED:
            return RunSummary(status_without_stop, self.start, None, events)
        # The same for every reader, so that it need not be written.
        stop = {
            "uid": str(uuid.uuid5(uuid.NAMESPACE_OID, self.start["uid"])),
            "run_start": self.start["uid"],
            "time": self._latest,
            "exit_status": "abort",
            "reason": "the program ended before the run did",
            "interrupted": True,
            "num_events": events,
        }
        return RunSummary(INTERRUPTED, self.start, stop, events)

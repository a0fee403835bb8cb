"""What the user sees while frames are reconstructed: a line for each, progress bars and the live view."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..errors import LibsError
from ..flags import describe_flag, split_flags
from ..pipeline.stored import Tally
from ..results.run import is_stack
from ..results.words import describe_stack
from ..units import format_time
from .terminal import as_options, note, progress_bar, result, warn
from .window import ViewProcess

if TYPE_CHECKING:
    from ..store import Store

POLL_SECONDS = 0.05


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def _gate(data: Any) -> str:
    width = format_time(data["gate_width"])
    return f"{data['accumulations']} x {width}" if data["accumulations"] > 1 else width


def _at_brightest(name: str, form: str) -> Callable[[Any], str]:
    return lambda data: _number(data[name][data["boltzmann_index"]], form)


class _Column(NamedTuple):
    field: str
    head: str
    width: int
    text: Callable[[Any], str]


# A run gets the columns whose field it has.
COLUMNS = (
    _Column("raw_index", "frame", 5, lambda data: str(data["raw_index"] + 1)),
    _Column("sample_spot", "spot", 4, lambda data: _number(data["sample_spot"], ".0f")),
    _Column("slit_height", "height/mm", 9, lambda data: _number(data["slit_height"], "g")),
    _Column("gate_delay", "delay", 9, lambda data: format_time(data["gate_delay"])),
    _Column("gate_width", "gate", 13, _gate),
    _Column("wavelength", "window/nm", 9, lambda data: _number(data["wavelength"].mean(), ".1f")),
    _Column("throughput", "cone/sr", 8, lambda data: _number(data["throughput"], ".3g")),
    _Column("peak_fraction", "peak", 4, lambda data: _number(data["peak_fraction"], ".0%")),
    _Column("center", "center", 7, lambda data: _number(data["center"], ".2f")),
    _Column(
        "emissivity", "emissivity", 10, lambda data: _number(np.fmax.reduce(data["emissivity"], None), ".4g")
    ),
    _Column("temperature", "T/K", 6, _at_brightest("temperature", ".0f")),
    _Column("electron_density", "ne/cm^-3", 8, _at_brightest("electron_density", ".2e")),
)


class Watch:
    """Shows derived documents, given from any thread. With ``view``, a window shows them too, from ``store``."""

    takes_stacks = True

    def __init__(self, store: "Store | None" = None, *, view: bool = False) -> None:
        self.tally = Tally()
        self.derived_uid: str | None = None
        self.pulses: dict[str, int] = {}
        self._stacks: dict[int, tuple[str, str]] = {}
        self._stacks_head = self._name = self._note = ""
        self._progress = progress_bar()
        self._bars: dict[str, Any] = {}
        self._primary: set[str] = set()
        # Before the first shot, so that whatever goes wrong with a window costs none.
        self._window = ViewProcess(store.location) if view and store is not None else None

    def __enter__(self) -> Self:
        self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.stop()

    @property
    def subscribers(self) -> list[Callable[[str, Any], object]]:
        """Callbacks for the derived documents, apart so that one's failure spares the others."""
        return [self._count, self._print]

    @property
    def has_window(self) -> bool:
        return self._window is not None and self._window.is_open

    def taken(self, name: str, doc: Any) -> None:
        """A callback for the raw documents."""
        if name == "start":
            self._restart("Taken", doc)
        elif name == "descriptor" and doc.get("name") == "primary":
            self._primary.add(doc["uid"])
        elif name == "event" and doc["descriptor"] in self._primary:
            self._progress.advance(self._bars["Taken"])
        elif name == "event" and "missed_pulses" in doc["data"]:
            self.pulses = doc["data"]

    def linger(self) -> None:
        """If the window is still open, give it a slider over the frames and wait for it to be closed."""
        if self._window is not None and self._window.is_open and self.derived_uid:
            note("The slider and the arrow keys go through the frames. Close the window to end.")
            with suppress(KeyboardInterrupt):
                self._window.browse(self.derived_uid)

    def wait_for(self, finished: Callable[[float], bool]) -> None:
        """Wait until ``finished(timeout)`` is true, in short steps: Windows heeds Ctrl-C only between them."""
        while not finished(POLL_SECONDS):
            pass

    def require_results(self) -> None:
        if self.tally.all_failed:
            raise LibsError(f"No frame could be reconstructed; the raw run is stored. {self.tally.message}")

    def _restart(self, label: str, start: Any) -> None:
        if label in self._bars:
            self._progress.remove_task(self._bars[label])
        points = start.get("num_points")
        self._bars[label] = self._progress.add_task(label, total=points if isinstance(points, int) else None)

    def _count(self, name: str, doc: Any) -> None:
        if name == "start":
            self.tally, self.derived_uid = Tally(), doc["uid"]
            self._name = f"Scan {doc.get('raw_scan_id', '?')} ({doc['raw_uid'][:8]})"
            self._note, self._stacks = "", {}
            self._restart("Reconstructed", doc)
            if self._window is not None:
                self._window.follow(doc["uid"])
        elif name == "event" and not is_stack(doc["data"]):
            self.tally(name, doc)
            self._progress.advance(self._bars["Reconstructed"])

    def _print(self, name: str, doc: Any) -> None:
        if name == "descriptor" and is_stack(doc["data_keys"]):
            self._stacks_head = _head("Stacks of repeated shots, by their first frame", doc["data_keys"])
        elif name == "descriptor":
            result(_head(self._name, doc["data_keys"]))
        elif name == "event":
            if is_stack(data := doc["data"]):
                self._stacks[data["stack_number"]] = f"{_line(data)}  ({describe_stack(data)})", data["flags"]
            else:
                result(_line(data))
            self._note = data.get("diagnostics_note") or self._note
        elif name == "stop":
            stacks = [self._stacks[number] for number in sorted(self._stacks)]
            if stacks:
                result("\n".join([self._stacks_head, *(line for line, _ in stacks)]))
            if self._note:
                result(as_options(self._note))
            of_stacks = Counter(flag for _, flags in stacks for flag in split_flags(flags))
            counted = (self.tally.flags, f"{self.tally.frames} frames"), (of_stacks, f"{len(stacks)} stacks")
            for flag in {**self.tally.flags, **of_stacks}:
                where = " and ".join(f"on {each[flag]} of {total}" for each, total in counted if flag in each)
                warn(f"{flag}, {where}. {describe_flag(flag)}")
            result(f"{self._name}: {self.tally}. Reconstruction {doc['run_start'][:8]}.")


def _head(title: str, keys: dict[str, Any]) -> str:
    if "emissivity" in keys:
        title += f"; emissivity is each frame's highest, in {keys['emissivity']['units'].replace(' ', '')}"
    if "temperature" in keys:
        title += (
            "\nT and ne are at the radius where the lines are brightest. They use this delay's windows so far"
        )
    heads = [column.head.rjust(column.width) for column in COLUMNS if column.field in keys]
    return f"{title}\n{'  '.join([*heads, 'flags'])}"


def _line(data: dict[str, Any]) -> str:
    cells = [column.text(data).rjust(column.width) for column in COLUMNS if column.field in data]
    remarks = ", ".join(split_flags(data["flags"])) + (f": {data['message']}" if data["message"] else "")
    return "  ".join([*cells, as_options(remarks)]).rstrip()

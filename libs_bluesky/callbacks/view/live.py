"""The live view: documents in from any thread, drawing on the main one."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import event_model
from cachetools import LRUCache
from matplotlib import pyplot
from matplotlib.widgets import Slider

from ...errors import InputError
from ...output.figures.dashboard import Dashboard
from ...output.figures.style import BLUE, house_style
from ...results.evolution import Evolution
from ...results.run import Frame, Frames, RunInfo, is_cropped, is_stack
from ...results.words import frame_title
from ...schema import RAW_UID, Stream
from .screens import POLL_SECONDS, Cell, NoDisplayError, Window, open_screen

if TYPE_CHECKING:
    import xarray
    from bluesky import Msg, RunEngine

logger = logging.getLogger(__name__)

# To leave the reconstruction its time, the view rests after each picture, this many times as long.
_REST = 2.0
_LONGEST_REST = 1.0
# While results come more than so many seconds after their shots, it rests longer by a factor.
_LATE, _WHILE_LATE = 0.25, 4.0
# Of a sweep that goes round and round, so many stacks are kept to be shown.
_MOST_STACKS = 16
# What the view still takes from the latest shot, while it shows that shot's stack.
_OF_THE_SHOT = "raw_index", "peak_fraction", "preview", "preview_saturated"
_STEPS = {"left": -1, "right": 1, "pageup": -10, "pagedown": 10, "home": -sys.maxsize, "end": sys.maxsize}


@dataclass(eq=False)
class _Run:
    """All that is kept of a run: the frame to show, and its course in a bounded number of points."""

    info: RunInfo
    descriptors: set[str] = field(default_factory=set)
    frame: Frame | None = None
    running: bool = False
    stored: Frames | None = None
    evolution: Evolution = field(init=False)

    def __post_init__(self) -> None:
        self.evolution = Evolution(self.info)
        self._shot: Frame = {}
        self._stacks: LRUCache[int, Frame] = LRUCache(_MOST_STACKS)

    def add(self, frame: Frame) -> None:
        """Take a shot or a stack, and show the latest shot's stack, or that shot until it has one."""
        self.evolution.add(frame)
        if is_stack(frame):
            self._stacks[frame["stack_number"]] = frame
        else:
            self._shot = frame
        if (stack := self._stacks.get(self._shot.get("stack_number", 0))) is not None:
            self.frame = {**stack, **{name: self._shot[name] for name in _OF_THE_SHOT if name in self._shot}}
        elif "emissivity" in frame:
            self.frame = self._shot if self.info.each_shot else frame


class LiveView:
    """Show each reconstructed frame, or the stack of repeated ones as it grows, in a window or in a notebook.

    It is a callback for the documents of `LiveReconstruction`, and may be called from any thread. It draws
    only on the main thread, skips to the newest frame, and never raises on a document.
    ``attach(RE, view=True)`` makes one and wires it up.

    Examples
    --------
    >>> view = LiveView()
    >>> view.browse(store.reconstruction(-1))  # doctest: +SKIP
    >>> view.hold()  # doctest: +SKIP
    """

    takes_stacks = True

    def __init__(self) -> None:
        self._start: Any = None
        self._run: _Run | None = None
        self._screen: Window | Cell | None = None
        self._dashboard: Dashboard | None = None
        self._slider: Slider | None = None
        self._built_for: _Run | None = None
        self._shown: Frame | None = None
        self._plan_at_work = False
        self._first_index = 0
        self._made = time.time()
        self._drawn_at = self._rest = 0.0
        self._is_late = False
        self._unavailable = self._busy = self._complained = False

    def __call__(self, name: str, doc: Any) -> None:
        """Take a derived run's document ``doc``, whose kind is ``name``, from any thread."""
        with self._harmless():
            self._receive(name, doc)
        self.refresh()

    @property
    def figure(self) -> Any:
        """The matplotlib figure, or None if none is open."""
        return self._screen.figure if self._screen is not None and self._screen.is_open else None

    def open(self) -> bool:
        """Open the window now, rather than with the first frame. Return whether there is one."""
        if self.figure is None and not self._unavailable:
            try:
                self._screen = open_screen(self._draw_if_due)
                self._screen.figure.canvas.mpl_connect("key_press_event", self._on_key)
                self._screen.respond()
            except Exception as error:
                self._screen, self._unavailable = None, True
                reason = error if isinstance(error, NoDisplayError) else f"no window opens ({error})"
                logger.warning("Carrying on without the live view: %s.", reason)
        return self.figure is not None

    def refresh(self) -> None:
        """On the main thread, draw the newest frame if it is time to, and let the window respond."""
        self._draw_if_due()
        if _on_main_thread() and not self._busy and self._screen is not None and self._screen.is_open:
            with self._working():
                self._screen.respond()

    def browse(self, reconstruction: "xarray.Dataset", frame: int = -1) -> None:
        """Show a stored reconstruction, with a slider over its frames, which are read as they are needed.

        The stacks of repeated shots come after the last frame.

        Parameters
        ----------
        reconstruction
            From ``store.reconstruction(run)``.
        frame
            The index of the frame to begin with.
        """
        from ...results.repeats import true_stacks, with_results
        from ...results.selection import checked_selection

        reconstruction = with_results(checked_selection(reconstruction))
        shots, stacks = Frames(reconstruction), true_stacks(reconstruction)
        if not -len(shots) <= frame < len(shots):
            raise InputError(f"There is no frame with index {frame}: the run has {len(shots)} frames.")
        stored = shots if stacks is None else Frames(reconstruction, stacks)
        run, seen = _Run(RunInfo.from_dataset(reconstruction), stored=stored), self._run
        self._first_index = frame % len(shots)
        same_run = seen and not seen.stored and seen.info.start.get("uid") == run.info.start.get("uid")
        if seen and same_run and seen.evolution.frames == run.info.frames and not is_cropped(shots[0]):
            run.evolution = seen.evolution
            self._first_index = frame % len(stored if frame == -1 else shots)
        else:
            for each in stored:
                run.evolution.add(each)
        run.frame = stored[self._first_index]
        self._run = run
        self.open()
        self._claim_output()
        self.refresh()

    def hold(self) -> None:
        """Wait until the window is closed. In a script, call it last."""
        while self.figure is not None and isinstance(self._screen, Window):
            self.refresh()
            time.sleep(POLL_SECONDS / 2)

    def close(self) -> None:
        """Close the window. The next run opens another."""
        if self._screen is not None and self._screen.is_open:
            self._screen.close()

    def draw_during(self, RE: "RunEngine") -> Callable[[], None]:
        """Keep the view alive while ``RE`` runs a plan and holds the main thread.

        Parameters
        ----------
        RE
            The RunEngine whose plans are to be watched.

        Returns
        -------
        callable
            Call it, with no arguments, to undo this.
        """

        def undo() -> None:
            RE.preprocessors.remove(self.give_way_to)
            if RE._during_task is task:
                RE._during_task = earlier

        self.open()
        RE.preprocessors.append(self.give_way_to)
        earlier = RE._during_task
        task: Any = _DuringPlan(earlier, self._claim_output, self.refresh)
        # The one private attribute that the view uses. A window must be drawn on the main thread, which the
        # RunEngine holds during a plan, and Bluesky takes ``during_task=`` only when the RunEngine is made.
        RE._during_task = task
        return undo

    def give_way_to(self, plan: Any) -> Any:
        """Let the view begin its pictures while a plan waits. A Bluesky preprocessor, which `draw_during` installs.

        Parameters
        ----------
        plan
            Any Bluesky plan.

        Returns
        -------
        generator
            The same plan, watched.
        """
        from bluesky.preprocessors import msg_mutator

        def note(message: "Msg") -> "Msg":
            self._plan_at_work = message.command not in ("wait", "wait_for", "sleep")
            return message

        try:
            return (yield from msg_mutator(plan, note))
        finally:
            self._plan_at_work = False

    def _claim_output(self) -> None:
        if isinstance(self._screen, Cell):
            self._screen.claim_output()

    def _receive(self, name: str, doc: Any) -> None:
        run = self._run
        if self._unavailable:
            return
        if name == "start" and RAW_UID in doc:
            self._start, self._complained = doc, False
        elif name == "descriptor" and self._start and doc["run_start"] == self._start["uid"]:
            info = RunInfo.from_documents(self._start, doc)
            if run is None or doc.get("name") != Stream.STACKS:
                run = self._run = _Run(info, running=True)
            # The stacks have every field, even if the shots have no results of their own.
            run.info = run.evolution.info = info
            run.descriptors.add(doc["uid"])
        elif name in ("event", "event_page") and run and doc["descriptor"] in run.descriptors:
            for event in [doc] if name == "event" else event_model.unpack_event_page(doc):
                run.add(event["data"])
                # A replay's shots are older than the view.
                self._is_late = self._made < event["time"] < time.time() - _LATE
        elif name == "stop" and run and doc["run_start"] == run.info.start.get("uid"):
            run.running = False

    def _draw_if_due(self) -> None:
        run = self._run
        frame = None if run is None else run.frame
        if run is None or frame is None or frame is self._shown or self._busy or not _on_main_thread():
            return
        # A plan that never waits is still shown, only less often.
        rest = self._rest * _WHILE_LATE**self._is_late + _LONGEST_REST * self._plan_at_work
        if run.running and time.monotonic() < self._drawn_at + rest:
            return
        began = time.thread_time()
        self._shown = frame
        with self._working():
            self._draw(run, frame)
        self._drawn_at, self._rest = (
            time.monotonic(),
            min(_REST * (time.thread_time() - began), _LONGEST_REST),
        )

    def _draw(self, run: _Run, frame: Frame) -> None:
        if run is not self._built_for:
            # A window that was closed while it showed this run, or waited for it, stays closed.
            if self._screen is None or self._built_for is not None:
                self.open()
            self._built_for, self._dashboard = run, None
        if self._screen is None or not self._screen.is_open:
            return
        # In interactive mode, pyplot would draw the figure a second time.
        with house_style(), pyplot.ioff():
            if self._dashboard is None:
                self._dashboard = self._build(self._screen, run, frame)
            self._dashboard.show(frame, run.evolution.course())
            self._screen.present(frame_title(run.info, frame))

    def _build(self, screen: Window | Cell, run: _Run, frame: Frame) -> Dashboard:
        if self._slider is not None:
            self._slider.disconnect_events()
            self._slider = None
        screen.figure.clear()
        dashboard = Dashboard(screen.figure, run.info, frame)
        frames = run.stored
        if frames is not None and len(frames) > 1 and screen.interactive:
            slider = Slider(
                dashboard.slider_axes(),
                "Frame",
                1,
                len(frames),
                valinit=self._first_index + 1,
                valstep=1,
                valfmt="%d",
                color=BLUE,
                initcolor="none",
            )
            # Only note the choice: a drag passes many frames, and the next refresh draws the last of them.
            slider.drawon = False
            slider.on_changed(lambda number: setattr(run, "frame", frames[int(number) - 1]))
            self._slider = slider
        return dashboard

    def _on_key(self, event: Any) -> None:
        if self._slider is not None and event.key in _STEPS:
            self._slider.set_val(min(max(int(self._slider.val) + _STEPS[event.key], 1), self._slider.valmax))

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Keep the toolkit's timer from drawing meanwhile: within its callbacks, Ctrl-C would be swallowed."""
        self._busy = True
        try:
            with self._harmless():
                yield
        finally:
            self._busy = False

    @contextmanager
    def _harmless(self) -> Iterator[None]:
        """A fault of the view must cost no shot. It is told once a run."""
        try:
            yield
        except Exception as error:
            closed_meanwhile = self._screen is not None and not self._screen.is_open
            if not self._complained and not closed_meanwhile:
                self._complained = True
                logger.warning("The live view could not show a frame; the run goes on: %r", error)
            logger.debug("The live view failed here", exc_info=error)


class _DuringPlan:
    """What a RunEngine does on the main thread during a plan. Bluesky's own task serves only Qt and ipympl."""

    def __init__(self, earlier: Any, begin: Callable[[], None], refresh: Callable[[], None]) -> None:
        self._earlier = earlier
        self._begin = begin
        self._refresh = refresh

    def block(self, finished: threading.Event) -> None:
        self._begin()
        at_once = threading.Event()
        at_once.set()
        while not finished.wait(POLL_SECONDS):
            self._refresh()
            # A turn for the session's other figures.
            with suppress(Exception):
                self._earlier.block(at_once)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()

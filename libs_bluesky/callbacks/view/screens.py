"""Where the view's figure appears: a desktop window, or a notebook's cell."""

import asyncio
import io
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib import pyplot
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ...errors import LibsError
from ...output.figures.dashboard import SIZE
from ...output.figures.style import house_style

POLL_SECONDS = 0.05
_CELL_DPI = 90

# Tk ends the process if a closed window's remains are collected as garbage in another thread, such as a scan's.
_never_collected: list[Any] = []


class NoDisplayError(LibsError):
    """Nothing can be shown here."""


class Window:
    """A figure on a matplotlib backend that draws it and passes on the mouse and keys."""

    interactive = True

    def __init__(self, tick: Callable[[], None]) -> None:
        # ipympl would show the figure twice in interactive mode.
        with pyplot.ioff(), house_style():
            self.figure: Figure = pyplot.figure(figsize=SIZE)
        self._manager = cast(Any, self.figure.canvas.manager)
        _never_collected.append(self._manager)
        self._closed = False
        self._manager.set_window_title("libs-bluesky")
        self.figure.text(0.5, 0.5, "Waiting for the first frame", ha="center", size=14, color="grey")
        self._timer = self.figure.canvas.new_timer(int(1000 * POLL_SECONDS))
        self._timer.add_callback(tick)
        self._timer.start()
        self.figure.canvas.mpl_connect("close_event", self._note_closing)
        self.figure.canvas.mpl_connect("resize_event", self._magnify)
        self._manager.show()
        shell = _ipython()
        if shell is not None and not getattr(shell, "active_eventloop", None):
            # So that the window stays alive at the prompt, as after %matplotlib.
            with suppress(Exception):
                shell.enable_gui(self.figure.canvas.required_interactive_framework)

    @property
    def is_open(self) -> bool:
        return not self._closed and pyplot.fignum_exists(self._manager.num)

    def _note_closing(self, _: object = None) -> None:
        """pyplot gives a closed figure's number to the next one, so the number alone does not tell."""
        self._closed = True
        self._timer.stop()

    def _magnify(self, _: object) -> None:
        """Scale the text with the window: it fits a laptop, and on a large screen reads from across the lab."""
        figure, pixels = self.figure, np.array(self.figure.bbox.size)
        dpi = max(min(pixels / SIZE), 30)
        # With its manager, a figure would answer a new resolution by resizing the window.
        figure.canvas.manager = None
        figure.set_dpi(dpi)
        figure.set_size_inches(*(pixels / dpi))
        figure.canvas.manager = self._manager

    def present(self, title: str) -> None:
        self.figure.canvas.draw()
        self._manager.set_window_title(f"{title} - libs-bluesky")

    def respond(self) -> None:
        self.figure.canvas.flush_events()

    def close(self) -> None:
        self._note_closing()
        pyplot.close(self.figure)


class Cell:
    """A picture in a notebook, replaced in place. This is what Jupyter's default backend allows."""

    interactive = False

    def __init__(self, tick: Callable[[], None]) -> None:
        self.figure = FigureCanvasAgg(Figure(SIZE, _CELL_DPI)).figure
        self.is_open = True
        self._output: Any = None
        self._tick = tick
        with suppress(RuntimeError):
            asyncio.get_running_loop().call_soon(self._poll)

    def _poll(self) -> None:
        """Between cells, the kernel's own loop brings in the frames that were still being reconstructed."""
        if self.is_open:
            asyncio.get_running_loop().call_later(4 * POLL_SECONDS, self._poll)
            self._tick()

    def claim_output(self) -> None:
        """Put the picture below the cell that is running."""
        from IPython.display import display

        self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def present(self, title: str) -> None:
        from IPython.display import Image

        if self._output is None:
            self.claim_output()
        picture = io.BytesIO()
        self.figure.savefig(picture, format="png", pil_kwargs={"compress_level": 1})
        self._output.update(Image(picture.getvalue(), alt=title))

    def respond(self) -> None:
        """A picture has no events."""

    def close(self) -> None:
        self.is_open = False


def open_screen(tick: Callable[[], None]) -> Window | Cell:
    """Open what suits matplotlib's backend. ``tick`` is called whenever the host's event loop is idle."""
    chosen = mpl.get_backend(auto_select=False)
    if chosen is None and sys.platform == "linux" and _ipython() is None:
        # Matplotlib would try Qt first, which ends the whole process if a system library is missing.
        with suppress(ImportError):
            pyplot.switch_backend("tkagg")
    backend = mpl.get_backend().lower()
    if "inline" in backend and _ipython() is not None:
        return Cell(tick)
    if "inline" in backend or backend in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
        raise NoDisplayError(_why_no_window(chosen))
    return Window(tick)


def _why_no_window(chosen: str | None) -> str:
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return "there is no display"
    if chosen is not None:
        return f"matplotlib's backend is set to {chosen}, which has no windows"
    return "this Python has no window toolkit (install Tk, which Debian calls python3-tk, or PySide6)"


def _ipython() -> Any:
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None

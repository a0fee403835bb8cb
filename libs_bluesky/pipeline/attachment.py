"""Wires a store and the background reconstruction to a RunEngine."""

import atexit
import logging
import math
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

from ..errors import InputError, LibsError
from ..processing.settings import Settings
from ..store import Store, open_store
from .recorder import Recorder

if TYPE_CHECKING:
    from bluesky import Msg, RunEngine

    from ..callbacks.view import LiveView

logger = logging.getLogger(__name__)

# A 16-bit raw pixel, and its half of four float32 results.
_BYTES_PER_PIXEL = 2 + 8
_BYTES_PER_PREVIEW = 5 * 256 * 256
_SPARE_FRAMES = 10
_REFRESH_SECONDS = 0.05


def attach(
    RE: "RunEngine",
    store: Store | str | PathLike[str] | None = None,
    *,
    reconstruct: bool = True,
    view: bool = False,
    **settings: Any,
) -> "Attachment":
    """Store every run of ``RE``, and reconstruct its frames in the background.

    Each frame is on disk before the plan goes on. A scan that the store has no room for does not start, and
    one whose frame cannot be stored stops.

    Parameters
    ----------
    RE
        Any RunEngine. Unless it has its own ``scan_id_source``, its scan ids go on from the store's.
    store
        From `open_store`, or what `open_store` takes.
    reconstruct
        False: only store, as when another computer reconstructs.
    view
        Show each frame in a `LiveView`: a window, or a picture in a notebook.
    **settings
        Those of `LiveReconstruction`.

    Returns
    -------
    Attachment
        To wait for the results, read them, and detach.

    Examples
    --------
    >>> session = attach(RE, "copper")  # doctest: +SKIP
    >>> RE(gate_sweep(instrument, [100, 300, 1000]))  # doctest: +SKIP
    >>> session.reconstruction().emissivity  # doctest: +SKIP
    """
    return Attachment(RE, store, Settings.of(**settings), reconstruct=reconstruct, view=view)


class Attachment:
    """What `attach` returns. As a context manager, it waits for the reconstruction and then detaches.

    Parameters
    ----------
    RE, store, settings, reconstruct, view
        As given to `attach`.

    Attributes
    ----------
    store
        Where the runs go.
    view
        The `LiveView`, or None.
    """

    def __init__(
        self, RE: "RunEngine", store: Any, settings: Settings, *, reconstruct: bool, view: bool
    ) -> None:
        if view and not reconstruct:
            raise InputError("The view shows reconstructed frames, so it cannot go with reconstruct=False.")
        self.view: LiveView | None = None
        self._engine = RE
        self._staged: list[Any] = []
        with ExitStack() as undo:
            self._owns_store = not isinstance(store, Store)
            self.store: Store = open_store(store) if self._owns_store else store
            undo.callback(lambda: self.store.close() if self._owns_store else None)
            self._recorder = Recorder(self.store, settings, reconstruct=reconstruct)
            self._replace_earlier()
            undo.callback(self._recorder.cancel)
            undo.callback(RE.unsubscribe, RE.subscribe(self._record))
            RE.preprocessors.append(self._preprocess)
            undo.callback(RE.preprocessors.remove, self._preprocess)
            self._continue_scan_ids(undo)
            if view:
                self._show(undo)
            atexit.register(self._finish)
            undo.callback(atexit.unregister, self._finish)
            self._undo = undo.pop_all()
        if RE.ignore_callback_exceptions:
            logger.warning("This RunEngine ignores callback errors, so a full disk will not stop its scans.")

    def subscribe(self, callback: Callable[[str, Any], object]) -> int:
        """Send ``callback`` the derived documents of later runs, in the background. Return a token."""
        return self._recorder.subscribe(callback)

    def unsubscribe(self, token: int) -> None:
        """End the subscription that gave ``token``."""
        self._recorder.unsubscribe(token)

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until every run so far is reconstructed. Return False if ``timeout`` seconds pass first."""
        if timeout is None and self._engine.state == "paused":
            raise InputError("The scan is paused, so it would never finish. Resume, stop or abort it first.")
        if self.view is None:
            return self._recorder.wait(timeout)
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            left = max(deadline - time.monotonic(), 0)
            finished = self._recorder.wait(min(left, _REFRESH_SECONDS))
            self.view.refresh()
            if finished or left <= _REFRESH_SECONDS:
                return finished

    def _show(self, undo: ExitStack) -> None:
        from ..callbacks import view

        self.view = view.LiveView()
        self.subscribe(self.view)
        undo.callback(self.view.draw_during(self._engine))

    def reconstruction(self, run: Any = -1) -> Any:
        """Wait for the background work, and return the reconstruction of ``run``, as the store does."""
        self.wait()
        return self.store.reconstruction(run)

    def detach(self) -> None:
        """Leave the RunEngine as it was found. Frames that are not yet reconstructed are left to a replay."""
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self._finish()
        elif issubclass(kind, Exception):
            # The frames taken before a failure are reconstructed too, but that failure is the one to tell.
            with suppress(LibsError):
                self._finish()
        else:
            self.detach()

    def _replace_earlier(self) -> None:
        """Take over from an attachment to the same store, as when a notebook's cell is run again."""
        for preprocessor in list(self._engine.preprocessors):
            earlier = getattr(preprocessor, "__self__", None)
            if isinstance(earlier, Attachment) and earlier.store.location == self.store.location:
                if earlier.store is self.store:
                    self._owns_store, earlier._owns_store = earlier._owns_store, False
                earlier._finish()
                if earlier.view is not None:
                    earlier.view.close()

    def _finish(self) -> None:
        try:
            if self._engine.state == "idle":
                self.wait()
        finally:
            self.detach()

    def _record(self, name: str, doc: Any) -> None:
        if name == "start":
            self.store.check_space(self._bytes_needed(doc))
        self._recorder(name, doc)

    def _bytes_needed(self, start: Any) -> int:
        points = start.get("num_points")
        frames = _SPARE_FRAMES + (points if isinstance(points, int) else 0)
        shapes = [getattr(getattr(device, "readout", None), "shape", None) for device in self._staged]
        pixels = [math.prod(shape) for shape in shapes if isinstance(shape, tuple)]
        return frames * sum(count * _BYTES_PER_PIXEL + min(5 * count, _BYTES_PER_PREVIEW) for count in pixels)

    def _preprocess(self, plan: Generator["Msg", Any, Any]) -> Generator["Msg", Any, Any]:
        """Note the cameras of a plan."""
        from bluesky.preprocessors import msg_mutator

        # Documents give a frame's size only after the first shot is spent.
        def watch(message: "Msg") -> "Msg":
            if message.command == "stage":
                self._staged.append(message.obj)
            elif message.command == "unstage" and message.obj in self._staged:
                self._staged.remove(message.obj)
            return message

        self._staged.clear()
        return (yield from msg_mutator(plan, watch))

    def _continue_scan_ids(self, undo: ExitStack) -> None:
        from bluesky.run_engine import default_scan_id_source

        engine = self._engine
        if engine.scan_id_source is default_scan_id_source:
            engine.scan_id_source = lambda md: max(md.get("scan_id", 0) + 1, self.store.next_scan_id())
            undo.callback(setattr, engine, "scan_id_source", default_scan_id_source)

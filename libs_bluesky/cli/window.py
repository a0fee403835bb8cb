"""The commands' live view, in a process of its own, so that drawing never holds up a scan.

That process reads the derived run from the store. It is told which run, one line at a time, and ends when its
window is closed or the command ends.
"""

import os
import queue
import subprocess
import sys
import threading
import time
import weakref
from contextlib import redirect_stderr, suppress

import psutil

from ..errors import LibsError
from .terminal import note, warn

_READY = "ready"
_REFRESH_SECONDS = 0.025


class ViewProcess:
    """A window on the store at ``location``. If none can be opened, a warning says why and nothing is shown."""

    def __init__(self, location: str) -> None:
        # Ctrl-C is for the command, so the window stays out of the terminal's process group.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, location],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=os.name == "posix",
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.close = weakref.finalize(self, _end, self._process)
        assert self._process.stdout is not None
        if (answer := self._process.stdout.readline().strip()) != _READY:
            self.close()
            note(answer or "Warning: Carrying on without the live view: its process failed to start.")

    @property
    def is_open(self) -> bool:
        return self._process.poll() is None

    def follow(self, uid: str) -> None:
        """Show the derived run ``uid`` as it grows."""
        self._tell("follow", uid)

    def browse(self, uid: str) -> None:
        """Show the finished run ``uid`` with a slider over its frames, and wait until the window is closed."""
        self._tell("browse", uid)
        while self.is_open:
            time.sleep(_REFRESH_SECONDS)

    def _tell(self, order: str, uid: str) -> None:
        # The user may have closed the window.
        with suppress(OSError, ValueError):
            print(order, uid, file=self._process.stdin, flush=True)


def _end(process: "subprocess.Popen[str]") -> None:
    process.kill()
    process.communicate()


def _show(location: str) -> None:
    from ..callbacks.view import LiveView
    from ..store import open_store

    view = LiveView()
    # The command prints the reason why no window opens.
    with redirect_stderr(sys.stdout):
        if not view.open():
            return
    store = open_store(location, read_only=True)
    print(_READY, flush=True)
    # Where cores are few, the scan and its reconstruction come first.
    psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", max(psutil.Process().nice(), 10)))
    to_browse: queue.SimpleQueue[str] = queue.SimpleQueue()

    def obey() -> None:
        for order, uid in map(str.split, sys.stdin):
            if order == "browse":
                to_browse.put(uid)
                continue
            try:
                for name, doc in store.documents(uid, follow=True):
                    view(name, doc)
            except LibsError as error:
                warn(f"The live view cannot read the results; the run goes on. {error}")

    reader = threading.Thread(target=obey, daemon=True)
    reader.start()
    while view.figure is not None and reader.is_alive():
        with suppress(queue.Empty):
            view.browse(store.reconstruction(to_browse.get(timeout=_REFRESH_SECONDS)))
        view.refresh()


if __name__ == "__main__":
    from .terminal import logged_warnings

    with logged_warnings():
        _show(sys.argv[1])
    # The reader may be waiting on stdin, where Python's own ending would abort.
    os._exit(0)

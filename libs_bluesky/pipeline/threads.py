"""The process-wide setting that keeps a reconstruction from delaying a scan. It is undone afterwards."""

import sys
from contextlib import ExitStack

from ..numerics.threads import CORES, reference_counted

# A plan gives up the interpreter lock many times a frame, and by default may wait 5 ms for each return of it.
SWITCH_SECONDS = 0.0005
# Frames solved at once. More would mostly wait for the interpreter, and each takes memory.
SOLVING_THREADS = min(2, CORES)


@reference_counted
def short_switch_interval(undo: ExitStack) -> None:
    """Make a thread that computes in Python hand the interpreter back promptly."""
    undo.callback(sys.setswitchinterval, sys.getswitchinterval())
    sys.setswitchinterval(min(sys.getswitchinterval(), SWITCH_SECONDS))

"""How the reconstruction shares the computer with acquisition."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

# A plan gives up Python's interpreter lock some twenty times a frame. At the usual 5 ms for each return of
# it, one busy thread would cost 100 ms a frame.
SWITCH_SECONDS = 0.0005


@contextmanager
def prompt_switching() -> Iterator[None]:
    """Make a thread that reconstructs or draws hand the interpreter back promptly."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, SWITCH_SECONDS))
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


@contextmanager
def one_core_spared() -> Iterator[None]:
    """Keep linear algebra, whose idle threads spin, off one core."""
    most = max(1, (os.cpu_count() or 1) - 1)
    pools = ThreadpoolController().select(user_api="blas")
    greedy = [pool["filepath"] for pool in pools.info() if pool["num_threads"] > most]
    with pools.select(filepath=greedy).limit(limits=most):
        yield

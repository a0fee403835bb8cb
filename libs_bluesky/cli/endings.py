"""A closed terminal or pipe does not break into a command's work."""

import errno
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

# A pipe without a reader gives EINVAL on Windows, and a closed terminal EIO.
_READER_GONE = {errno.EPIPE, errno.EINVAL, errno.EIO, errno.ECONNRESET, errno.EBADF}


class _Outlet:
    """A stream that goes nowhere once it has failed, whoever writes to it or flushes it."""

    def __init__(self, stream: Any) -> None:
        self._stream = io.StringIO() if stream is None else stream
        self.failure: OSError | None = None
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            if error.errno not in _READER_GONE:
                self.failure = error
            # What is left in the buffer would fail again when Python exits.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def unfailing_output() -> Iterator[None]:
    """Let no write to stdout or stderr break into the work, and escape what their encoding lacks.

    A reader that has gone is no error. Results that could not be written, as to a full disk, are one at the end.
    """
    out: Any = _Outlet(sys.stdout)
    err: Any = _Outlet(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        try:
            yield
        finally:
            out.flush()
    if out.failure is not None:
        raise OSError(out.failure.errno, f"The output could not be written: {out.failure.strerror}")

"""Results to stdout; progress and warnings to stderr. Text is never read as markup or as terminal codes."""

import errno
import io
import json
import logging
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_KEYWORD = re.compile(r"`([a-z][a-z0-9_]*)=([^`\n]*)`")

# Where an option is not spelled as its keyword is.
_SPELLINGS = {"--no-nonnegative": "--allow-negative", "--shape": "--aperture"}


def option_name(keyword: str) -> str:
    """Return the command option that stands for a Python keyword."""
    option = "--" + keyword.replace("_", "-")
    return _SPELLINGS.get(option, option)


def as_options(message: object) -> str:
    """Return ``message`` with each Python keyword in backticks written as the command line's option.

    Examples
    --------
    >>> as_options('Give `pixel_size=`, `method="joint"`, `transpose=True`, `dark=False` or `tilt=None`.')
    'Give --pixel-size, --method joint, --transpose, --no-dark or --tilt auto.'
    """
    return _KEYWORD.sub(lambda match: _option(*match.groups()), str(message))


def _option(keyword: str, value: str) -> str:
    if value in ("", "True", "False"):
        return option_name(f"no_{keyword}" if value == "False" else keyword)
    text = "auto" if value == "None" else value.strip("\"'")
    # Double quotes work in every shell; cmd.exe has no single ones.
    return f"{option_name(keyword)} " + (text if shlex.quote(text) == text else f'"{text}"')


def plain(text: object) -> str:
    """Return ``text`` with its control characters spelled out, so that it cannot steer the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match.group()):02x}", str(text))


def result(text: object = "") -> None:
    """Print a line of results."""
    print(plain(text), flush=True)


def result_json(value: Any) -> None:
    """Print strict JSON, in which NaN and infinities are null."""
    loose = json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
    print(json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2), flush=True)


def result_table(rows: Iterable[Sequence[object]], header: Sequence[str] | None = None) -> None:
    """Print aligned columns, one line a row however narrow the terminal, so that they can be piped."""
    cells = [[" ".join(plain(cell).split("\n")) for cell in row] for row in rows]
    if header:
        cells.insert(0, list(header))
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        result("  ".join(padded).rstrip())


def note(text: object) -> None:
    """Print a line of progress."""
    print(plain(as_options(text)), file=sys.stderr, flush=True)


def warn(text: object) -> None:
    note(f"Warning: {text}")


def complain(text: object) -> None:
    note(f"Error: {text}")


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The RunEngine logs the error that it then raises, and that is told once, at the end.
        if record.msg != "Run aborted":
            warn(record.getMessage())


@contextmanager
def logged_warnings() -> Iterator[None]:
    """Print what is logged as warnings, with no tracebacks."""
    logger, handler = logging.getLogger(), _Warnings(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def progress_bar() -> Progress:
    """Return a progress bar on stderr, drawn only in a terminal. Other output appears above it."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        # Redirected results must stay in their file.
        redirect_stdout=sys.stdout.isatty(),
        refresh_per_second=4,
    )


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

"""Runs the command line in this process."""

import contextlib
import io
from typing import NamedTuple

from libs_bluesky.cli import main


class Finished(NamedTuple):
    status: int
    out: str
    err: str


def run_cli(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            return Finished(stop.code or 0, out.getvalue(), err.getvalue())

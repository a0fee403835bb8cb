"""Lists the commands, and turns a user's mistake into one message and a non-zero status."""

import glob
import os
import pkgutil
import re
import sys
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import libs_bluesky

from ..errors import LibsError
from ..shutdown import handled_by
from .options import expand_models
from .terminal import as_options, complain, logged_warnings, result, unfailing_output

PROGRAM = "libs-bluesky"
INTERRUPTED = 130
# Each command's function, in the package `commands`. The help lists them in this order.
COMMANDS = {
    "demo": "scan:demo",
    "scan": "scan:scan",
    "calibrate": "calibrate:command",
    "aperture": "aperture:command",
    "check": "rig:check",
    "ioc": "rig:ioc",
    "info": "files:info",
    "reconstruct": "files:reconstruct",
    "import": "files:import_",
    "spectrum": "spectrum:command",
    "replay": "replay:replay",
    "follow": "replay:follow",
    "runs": "runs:list_runs",
    "show": "runs:show",
    "sync": "runs:sync",
    "export": "export:export_runs",
    "report": "export:report",
}


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, with ``sys.argv`` unless ``arguments`` are given, and exit."""
    try:
        with unfailing_output(), handled_by(_interrupt):
            status = _run(arguments)
    except OSError as error:
        complain(_describe(error))
        status = 1
    sys.exit(status)


def _run(arguments: Sequence[str] | None) -> int | str | None:
    try:
        app = _build_app(sys.argv[1:] if arguments is None else arguments)
        with logged_warnings():
            typer.main.get_command(app).main(arguments, prog_name=PROGRAM, windows_expand_args=False)
    except SystemExit as stop:
        return stop.code
    except KeyboardInterrupt:
        return INTERRUPTED
    except (LibsError, OSError, MemoryError) as error:
        complain(_describe(error))
        return 1
    return 0


def _interrupt() -> None:
    raise KeyboardInterrupt


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "This computer ran out of memory."
    if isinstance(error, OSError) and error.strerror and not isinstance(error, LibsError):
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)


def _build_app(arguments: Sequence[str]) -> typer.Typer:
    # No rich markup: usage errors quote what the user typed.
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_program)
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command = pkgutil.resolve_name(f"{__package__}.commands.{COMMANDS[name]}")
        # Given outright, since a summary taken from the docstring is cut to fit one line.
        summary = (command.__doc__ or "").partition("\n")[0]
        app.command(name, cls=_Command, short_help=summary)(expand_models(command))
    return app


def _show_version(asked: bool) -> None:
    if asked:
        result(f"{PROGRAM} {libs_bluesky.__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Measure laser-induced plasmas in space and time. Start with: libs-bluesky demo"""


def _matching_files(word: str) -> list[str]:
    """Expand * and ? in a file's name, which the shells of Windows leave to the program."""
    if os.path.lexists(word):
        return [word]
    return sorted(glob.glob(word.replace("[", "[[]"))) or [word]  # noqa: PTH207 (the word may be absolute)


class _Command(TyperCommand):
    """Reads ``-1`` as an argument, the latest run, and still refuses unknown options."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        own: list[Any] = [parameter for parameter in self.params if parameter.param_type_name == "option"]
        takes_value = {name for option in own if not option.is_flag for name in option.opts}
        has_view = any("--no-view" in parameter.opts for parameter in self.params)
        options: list[str] = []
        positional: list[str] = []
        words = iter(map(os.path.expanduser, args) if os.name == "nt" else args)
        for word in words:
            if word == "--":
                positional.extend(words)
            elif word in takes_value:
                value = next(words, None)
                if value is None:
                    return super().parse_args(ctx, [word])
                options += [word, value]
            elif word == "--no-view" and not has_view:
                continue  # Scripts may pass it to every command; this one opens no window anyway.
            elif word.startswith("-") and not re.fullmatch(r"-\d*", word):
                options.append(word)
            else:
                positional.append(word)
        if any("FILE" in (parameter.metavar or "") for parameter in self.params if parameter not in own):
            positional = [path for word in positional for path in _matching_files(word)]
        try:
            return super().parse_args(ctx, [*options, "--", *positional] if positional else options)
        except typer.BadParameter as error:
            error.message = as_options(error.message)
            raise

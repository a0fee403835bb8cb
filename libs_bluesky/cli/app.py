"""Finds the commands, and turns a user's mistake into one message and a non-zero status."""

import pkgutil
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import libs_bluesky

from ..errors import LibsError
from ..shutdown import handled_by
from . import commands
from .endings import unfailing_output
from .options.groups import expand_groups
from .terminal import as_options, complain, logged_warnings, result, running_options

PROGRAM = "libs-bluesky"
INTERRUPTED = 130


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
        # Without explicit arguments typer expands wildcards, which Windows shells leave to the program.
        with logged_warnings():
            typer.main.get_command(app).main(arguments, prog_name=PROGRAM)
    except SystemExit as stop:
        return stop.code
    except KeyboardInterrupt:
        return INTERRUPTED
    except (LibsError, OSError, MemoryError) as error:
        complain(_describe(error))
        return 1
    finally:
        running_options.clear()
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
    modules = {found.name.removesuffix("_"): found.name for found in pkgutil.iter_modules(commands.__path__)}
    wanted = arguments[:1] if arguments and arguments[0] in modules else modules
    for name in wanted:
        command = getattr(import_module(f"{commands.__name__}.{modules[name]}"), "command", None)
        if command is not None:
            # Given outright, since a summary taken from the docstring is cut to fit one line.
            summary = (command.__doc__ or "").partition("\n")[0]
            app.command(name, cls=_Command, short_help=summary)(expand_groups(command))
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


class _Command(TyperCommand):
    """Reads ``-1`` as an argument, the latest run, and still refuses unknown options."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        own: list[Any] = [parameter for parameter in self.params if parameter.param_type_name == "option"]
        running_options.update({option.name: option for option in own})
        takes_value = {name for option in own if not option.is_flag for name in option.opts}
        has_view = any("--no-view" in parameter.opts for parameter in self.params)
        options: list[str] = []
        positional: list[str] = []
        words = iter(args)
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
        try:
            return super().parse_args(ctx, [*options, "--", *positional] if positional else options)
        except typer.BadParameter as error:
            error.message = as_options(error.message)
            raise

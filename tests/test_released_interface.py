"""Whatever a user could write against the release still works: names, parameters and command options.

``released_interface.txt`` lists the release. It is added to at a release, and never edited to pass a test.
"""

import inspect
import pkgutil
import re
from enum import EnumType
from functools import cache
from pathlib import Path

import pytest
import typer

from libs_bluesky import LiveReconstruction
from libs_bluesky.cli.app import _build_app

SNAPSHOT = Path(__file__).with_name("released_interface.txt")
BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def promises(snapshot):
    """Spell a snapshot out, one promise a line, like ``f(x at 0)`` or ``demo --store``."""
    found = []
    for line in snapshot.splitlines():
        if line.startswith("#") or not line:
            continue
        if line.startswith("$ "):
            command, _, options = line[2:].partition(": ")
            found += [f"{command} --{option}" for option in options.split()]
            continue
        if not line.startswith(" "):
            *_, line = paths = line.split(" = ")
            owners = [f"libs_bluesky.{path.partition('(')[0]}" for path in paths]
            line = "".join(line.partition("(")[1:])
        for member, parameters in re.findall(r"(\.\w+|^)(?:\((.*?)\))?", line):
            for owner in owners:
                found += _promises_of(owner + member, parameters.split())
    return set(found)


def _promises_of(path, parameters):
    yield path
    positional = parameters.index("*") if "*" in parameters else len(parameters)
    for place, parameter in enumerate(parameters):
        if name := parameter.strip("*="):
            yield f"{path}({name})"
            if place < positional:
                yield f"{path}({name} at {place})"
            if parameter.endswith("="):
                yield f"{path}({name} is optional)"


@cache
def resolve(path):
    try:
        return pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return inspect.Parameter.empty


@cache
def parameters_of(path):
    return inspect.signature(resolve(path)).parameters


def is_kept(promise):
    path, name, place, optional = re.fullmatch(
        r"([\w.]+)(?:\((\w+)(?: at (\d+)|( is optional))?\))?", promise
    ).groups()
    if resolve(path) is inspect.Parameter.empty:
        return False
    # An enumeration's parameters are Python's own, and differ between its versions.
    if name is None or isinstance(resolve(path), EnumType):
        return True
    if (parameter := parameters_of(path).get(name)) is None:
        return False
    if place:
        return parameter.kind in BY_POSITION and list(parameters_of(path)).index(name) == int(place)
    return (
        parameter.default is not parameter.empty if optional else parameter.kind != parameter.POSITIONAL_ONLY
    )


RELEASED = promises(SNAPSHOT.read_text(encoding="utf-8"))
NAMES = sorted(promise for promise in RELEASED if " --" not in promise)
COMMANDS = sorted({promise.partition(" --")[0] for promise in RELEASED if " --" in promise})


def test_released_names_keep_their_parameters_positions_and_defaults():
    # This parameter was released as positional only, which the list has no way to say.
    never_a_keyword = "libs_bluesky.shots.keep_shots(reconstruction)"
    assert [promise for promise in NAMES if not is_kept(promise) and promise != never_a_keyword] == []


def test_released_callables_require_no_new_parameter():
    paths = {promise.partition("(")[0] for promise in NAMES if "(" in promise}
    required = [
        f"{path}({name})"
        for path in sorted(paths)
        if not isinstance(resolve(path), EnumType)
        for name, parameter in parameters_of(path).items()
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    assert [promise for promise in required if promise not in RELEASED] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_released_commands_keep_their_options(command):
    offered = options_of(command)
    wanted = {promise.split()[-1] for promise in RELEASED if promise.startswith(f"{command} --")}
    assert wanted - offered == set()


def options_of(command):
    found = typer.main.get_command(_build_app([command])).commands[command]
    return {"--help"} | {name for option in found.params for name in (*option.opts, *option.secondary_opts)}


def test_the_callback_takes_its_released_settings():
    camera = (
        "pixel_size pixel_pitch magnification binning transpose flip_rows flip_columns full_scale bias noise"
    )
    unset = (
        f"{camera} symmetry rows field gate_width center strength noise_correlation response instrument_width"
    )
    settings = dict.fromkeys(unset.split())
    settings |= {"aperture": "recorded", "dark": True, "flat": True}
    settings |= {"method": "joint", "nonnegative": False, "side": "both", "tilt": 0.0}
    settings |= {"diagnostics": True, "lines": "Cu I", "stark_lines": (), "pool_radii": True}
    settings |= {"wavelength_tolerance": 0.3, "shot_spread": 0.05}
    assert callable(LiveReconstruction(**settings))


def test_the_snapshot_holds_the_whole_published_list(test_data):
    published = set((test_data / "released.txt").read_text(encoding="utf-8").splitlines())
    # The list was made from the help texts, and that of `follow` mentions an option of `scan`.
    assert sorted(published - RELEASED) == ["follow --publish"]


def test_a_broken_promise_is_noticed():
    made_up = promises("diagnostics.fit_lines(spectra wavelengths= * lines unheard_of)\ndiagnostics.nothing")
    assert {
        promise.removeprefix("libs_bluesky.diagnostics.") for promise in made_up if not is_kept(promise)
    } == {
        "fit_lines(spectra at 0)",
        "fit_lines(wavelengths at 1)",
        "fit_lines(wavelengths is optional)",
        "fit_lines(unheard_of)",
        "nothing",
    }

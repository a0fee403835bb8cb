import json
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from support.cli import run_cli

import libs_bluesky
from libs_bluesky.cli import terminal
from libs_bluesky.cli.commands import scan


def test_help_loads_neither_bluesky_nor_tiled():
    script = (
        "import sys\nfrom libs_bluesky.cli import main\ntry:\n    main(['--help'])\nfinally:\n"
        "    assert not {'bluesky', 'tiled', 'ophyd', 'matplotlib', 'scipy'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(name in done.stdout for name in ("demo", "scan", "replay", "follow"))


def test_version():
    assert run_cli("--version") == (0, f"libs-bluesky {version('libs-bluesky')}\n", "")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (PermissionError(13, "Permission denied", "[/b]x"), 1, "Error: [/b]x: Permission denied.\n"),
        (MemoryError(), 1, "Error: This computer ran out of memory.\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_failures_give_one_message_and_a_status(monkeypatch, error, status, message):
    def command() -> None:
        raise error

    monkeypatch.setattr(scan, "demo", command)
    assert run_cli("demo") == (status, "", message)


@pytest.mark.parametrize(
    ("arguments", "told"),
    [(["replay", "-1", "--[/b]"], "--[/b]"), (["replay", "-1", "--store"], "--store"), (["scna"], "scan")],
)
def test_usage_errors(arguments, told):
    done = run_cli(*arguments)
    assert (done.status, done.out) == (2, "")
    assert told in done.err


def test_no_view_is_accepted_by_commands_without_a_window(tmp_path):
    assert run_cli("runs", "--no-view", "--json", "--store", tmp_path).out.strip() == "[]"


def test_text_stays_text(capsys):
    terminal.result_table([["[bold]Cu[/]", "\x1b[2Ja\nb"], ["銅", 2]], header=["sample", "n"])
    assert capsys.readouterr().out.splitlines() == [
        "sample       n",
        "[bold]Cu[/]  \\x1b[2Ja b",
        "銅           2",
    ]


def test_json_is_strict(capsys):
    terminal.result_json({"gate": np.array([1.5, np.nan]), "n": np.int64(3)})
    assert json.loads(capsys.readouterr().out) == {"gate": [1.5, None], "n": 3}


def test_only_the_command_line_names_its_options():
    package, found = Path(libs_bluesky.__file__).parent, []
    for path in package.rglob("*.py"):
        if path.relative_to(package).parts[0] in ("cli", "options"):  # where spellings and help are declared
            continue
        text = path.read_text(encoding="utf-8")
        # A whole shell command may be quoted, and a style sheet has variables.
        prose = re.sub(r"libs-bluesky [^`\n]*|var\(--[\w-]+\)|--[\w-]+: ?#", "", text)
        found += [f"{path.name}: {option}" for option in re.findall(r"(?<![\w-])--\[?[a-z][\w-]+", prose)]
    assert not found

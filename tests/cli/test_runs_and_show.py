import json

import pytest
from support.cli import run_cli
from support.store import derived, scan, write, write_uid

from libs_bluesky import open_store

SAMPLE = "[bold]Stål\x1b[2J"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with open_store(tmp_path_factory.mktemp("store")) as store:
        write(
            store, derived(write_uid(store, scan(scan_id=1, sample=SAMPLE, density=1e17, gap=float("nan"))))
        )
        write(store, list(scan(2, scan_id=2, sample="Cu"))[:-1])
    return store.location


def test_runs_as_json(folder):
    runs = json.loads(run_cli("runs", "--json", "--store", folder).out)
    assert [(run["scan_id"], run["frames"], run["status"], run["sample"]) for run in runs] == [
        (1, 3, "success", SAMPLE),
        (2, 2, "interrupted", "Cu"),
    ]


def test_runs_are_searched_and_their_text_stays_text(folder):
    _heading, row = run_cli(
        "runs", "--sample", "*stål*", "--since", "2001-01-01", "--store", folder
    ).out.splitlines()
    assert row.split()[-3:] == [r"[bold]Stål\x1b[2J", "1e+17", "nan"]


def test_show(folder):
    out = run_cli("show", "1", "--store", folder).out
    for text in ("1e+17", "6 x 8 uint16", "0 to 20", "saturated in 1"):
        assert text in out
    assert "interrupted" in run_cli("show", "-1", "--store", folder).out
    shown = json.loads(run_cli("show", "1", "--json", "--store", folder).out)
    assert (shown["start"]["density"], len(shown["reconstructions"])) == (1e17, 1)


@pytest.mark.parametrize(
    ("arguments", "message"), [(("show", "9"), "no run '9'"), (("runs", "--since", "May"), "not a date")]
)
def test_mistakes(folder, arguments, message):
    done = run_cli(*arguments, "--store", folder)
    assert (done.status, done.out) == (1, "")
    assert message in done.err


def test_looking_creates_no_store(tmp_path):
    absent = tmp_path / "absent"
    assert json.loads(run_cli("runs", "--json", "--store", absent).out) == []
    for command in (("show", "-1"), ("sync",)):
        assert "no store at" in run_cli(*command, "--store", absent).err
    assert not absent.exists()

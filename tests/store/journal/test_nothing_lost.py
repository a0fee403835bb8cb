import errno
import io
import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest
from bluesky import RunEngine
from support.store import assert_same, derived, frame, make_run, scan, shot, write, write_uid

from libs_bluesky import open_store
from libs_bluesky.errors import StoreError
from libs_bluesky.plans import gate_sweep
from libs_bluesky.sim import simulated_instrument
from libs_bluesky.store.journal import arrays, disk, writing

KILL_POINTS = int(os.environ.get("LIBS_BLUESKY_KILL_POINTS", "5"))
BIG = (512, 512)

# Says how many frames it has stored. Short runs, so that kills also land in starts and stops.
WRITER = """
import itertools, sys, threading
from support.store import derived, make_run, shot, write
from libs_bluesky import open_store

print("ready", flush=True)
store = open_store(sys.argv[1])
for number in itertools.count():
    shots = (shot(index, (512, 512)) for index in range(8 * number, 8 * number + 8))
    for name, doc in make_run(shots):
        store.write(name, doc)
        if name == "start":
            threading.Thread(target=write, args=(store, derived(doc["uid"], 8))).start()
        if name == "event":
            print("taken", flush=True)
"""


def start_python(code, *arguments, prefix=()):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [*prefix, sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def snapshot(folder):
    return {
        path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*")
    }


def events(store, run):
    return [doc["data"] for name, doc in store.documents(run) if name == "event"]


@pytest.mark.parametrize("seed", range(KILL_POINTS))
def test_a_kill_loses_no_frame_that_was_reported(tmp_path, seed):
    chance = random.Random(seed)
    with start_python(WRITER, tmp_path) as writer:
        heard = [writer.stdout.readline() for _ in range(1 + chance.choice([0, 1, 7, 8, 8, 15, *range(20)]))]
        time.sleep(chance.uniform(0, 0.004))
        writer.kill()
        taken = [*heard, *writer.stdout].count("taken\n")
    assert heard[0] == "ready\n"

    with open_store(tmp_path, read_only=seed % 2 == 1) as store:
        runs = store.runs()
        found = [data for run in runs for data in events(store, run)]
        assert taken <= len(found) == sum(run.frames for run in runs)
        assert_same(found, [shot(index, BIG) for index in range(len(found))])
        for run in runs:
            assert (
                run.status == "success" if run is not runs[-1] else run.status in ("success", "interrupted")
            )
            assert run.status == "interrupted" or run.frames == 8
            for one in (run, *store.reconstructions(run)):
                assert list(store.documents(one))[-1][0] == "stop"
    images = []
    for run in runs:
        if run.frames:
            with h5py.File(next(tmp_path.glob(f"runs/*{run.uid}/*.h5"))) as file:
                images += list(file["data"][: run.frames])
    assert_same(images, [data["iccd_image"] for data in found])
    with open_store(tmp_path) as store:
        write(store, scan())
        assert store.summary(-1).status == "success"
    shutil.rmtree(tmp_path)


def test_a_journal_may_end_at_any_byte(tmp_path):
    with open_store(tmp_path) as store:
        given = write(store, scan(2))
    (journal,) = tmp_path.glob("runs/*/journal.jsonl")
    journal.with_name("summary.json").unlink()
    whole = journal.read_bytes()
    ends = [place + 1 for place, byte in enumerate(whole) if byte == ord("\n")]
    for length in {*range(0, len(whole), 37), *ends[:-1], *(end - 1 for end in ends)}:
        journal.write_bytes(whole[:length])
        lines = whole[:length].count(b"\n")
        with open_store(tmp_path) as store:
            assert [run.status for run in store.runs()] == ["interrupted"] * (lines > 0)
            if lines:
                *found, (name, stop) = store.documents(-1)
                assert_same(found, given[:lines])
                assert (name, stop["exit_status"], stop["interrupted"]) == ("stop", "abort", True)


def test_a_power_cut_may_leave_the_journal_ahead_of_the_frames(tmp_path):
    with open_store(tmp_path) as store:
        write(store, list(scan(3))[:-1])
    (file,) = tmp_path.glob("runs/*/*.h5")
    os.truncate(file, file.stat().st_size - 1)
    with open_store(tmp_path) as store:
        assert store.summary(-1).status == "interrupted"
        assert_same(events(store, -1), [shot(0), shot(1)])


@pytest.mark.parametrize(("pattern", "message"), [("*.h5", "cut short"), ("*.jsonl", "damaged at byte")])
def test_damage_is_named_and_spares_the_other_runs(tmp_path, pattern, message):
    with open_store(tmp_path) as store:
        write(store, scan())
        write(store, scan())
    (file,) = tmp_path.glob(f"runs/000001-*/{pattern}")
    file.write_bytes(file.read_bytes()[:-30] + b"\n")
    with open_store(tmp_path) as store:
        with pytest.raises(StoreError, match=message):
            events(store, -2)
        assert len(events(store, store.runs()[1])) == 3


class Disk:
    """Takes ``room`` more bytes, the last write in part."""

    def __init__(self, monkeypatch):
        self.room = float("inf")
        for module in (arrays, writing):
            monkeypatch.setattr(module, "write_at", self.write_at)

    def write_at(self, file, position, data):
        size = file.seek(0, io.SEEK_END)
        allowed = int(min(len(data), size + self.room - position))
        disk.write_at(file, position, data[:allowed])
        self.room -= max(0, position + allowed - size)
        if allowed < len(data):
            raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("room", [0, 50, 96, 150, 192, 400])
def test_a_full_disk_keeps_earlier_frames_and_stores_the_rest_later(tmp_path, monkeypatch, room):
    drive = Disk(monkeypatch)
    given = list(make_run({"a": frame(index), "b": frame(index + 9)} for index in range(3)))
    with open_store(tmp_path) as store:
        write(store, given[:4])
        drive.room = room
        for document in given[4:]:
            with pytest.raises(StoreError, match="the disk is full"):
                store.write(*document)
        assert_same(list(store.documents(-1)), given[:4])
        drive.room = float("inf")
        store.flush()
        assert_same(list(store.documents(-1)), given)
    for file in tmp_path.glob("runs/*/*.h5"):
        with h5py.File(file) as opened:
            assert len(opened["data"]) == 3


def test_a_disk_that_fills_stops_the_scan_with_the_intensifier_safe(tmp_path, monkeypatch):
    drive = Disk(monkeypatch)
    instrument = simulated_instrument("sim", seed=0)
    taken = []

    def fill_after_two(name, doc):
        if name == "event":
            taken.append(doc)
            drive.room = 0 if len(taken) > 2 else drive.room

    with open_store(tmp_path) as store:
        plan = gate_sweep(instrument, [100, 200, 300, 400, 500], darks=0)
        with pytest.raises(StoreError, match="the disk is full"):
            RunEngine(context_managers=[])(plan, [fill_after_two, store.write])
        assert not instrument.iccd.armed
        drive.room = float("inf")
    with open_store(tmp_path) as store:
        assert (store.summary(-1).status, len(taken)) == ("fail", 3)
        assert_same(
            [data["iccd_image"] for data in events(store, -1)], [e["data"]["iccd_image"] for e in taken]
        )


def test_a_run_with_a_gap_is_never_called_a_success(tmp_path, monkeypatch):
    drive = Disk(monkeypatch)
    given = list(scan(writing.MOST_WAITING + 5))
    with open_store(tmp_path) as store:
        write(store, given[:2])
        drive.room = 0
        for document in given[2:]:
            if document[0] == "stop":
                drive.room = float("inf")
            with pytest.raises(StoreError):
                store.write(*document)
        assert (store.summary(-1).status, store.summary(-1).frames) == (
            "interrupted",
            writing.MOST_WAITING,
        )


ON_A_SMALL_DISK = """
import subprocess, sys, pytest
from support.store import assert_same, scan, write
from libs_bluesky import LibsError, open_store

def mount(options):
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", sys.argv[1]], check=True)

mount("size=2m")
given = list(scan(9, (512, 512)))
store = open_store(sys.argv[1])
with pytest.raises(LibsError, match="the disk is full"):
    write(store, given)
with pytest.raises(LibsError, match="the disk is full"):
    store.close()
with open_store(sys.argv[1]) as store:
    assert (store.summary(-1).status, store.summary(-1).frames) == ("interrupted", 3)
    with pytest.raises(LibsError, match="Not enough free space"):
        store.check_space(1)

mount("remount,ro,size=99m")
with open_store(sys.argv[1]) as store:
    assert_same(list(store.documents(-1))[:-1], given[:5])
    with pytest.raises(LibsError, match="read-only"):
        store.check_space(1)
    with pytest.raises(LibsError, match="read-only"):
        write(store, scan())
    with pytest.raises(LibsError, match="read-only"):
        store.check_writable()
    images = [doc["data"]["iccd_image"] for _, doc in given[2:5]]
    assert_same(list(store.broker[-1].data("iccd_image")), images)
"""


def test_a_real_disk_that_fills_and_is_then_read_only(tmp_path):
    private_mounts = ["unshare", "--map-root-user", "--mount"]
    trial = [*private_mounts, "mount", "-t", "tmpfs", "tmpfs", tmp_path]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("cannot mount a private file system")
    with start_python(ON_A_SMALL_DISK, tmp_path, prefix=private_mounts) as process:
        assert process.wait() == 0


def test_free_space_is_checked(tmp_path):
    with open_store(tmp_path) as store:
        store.check_space(1000)
        with pytest.raises(StoreError, match=r"about 1,000,000\.0 GB is needed"):
            store.check_space(1e15)


HOLDER = """
import sys
from support.store import scan, write
from libs_bluesky import open_store

store = open_store(sys.argv[1])
write(store, list(scan(2, uid="held"))[:-1])
print("holding", flush=True)
input()
"""


def test_during_a_scan_others_read_and_reconstruct_but_are_told_who_scans(tmp_path):
    with start_python(HOLDER, tmp_path) as holder, open_store(tmp_path) as store:
        holder.stdout.readline()
        looker = open_store(tmp_path, read_only=True)
        assert [one.summary(-1).status for one in (store, looker)] == ["running"] * 2
        assert_same(events(store, -1), [shot(0), shot(1)])
        write(store, derived("held"))
        start, *_, stop = scan()
        for attempt in (lambda: store.write(*start), lambda: store.check_space(0)):
            with pytest.raises(StoreError, match=rf"written by process {holder.pid} of .+ on .+, since 20"):
                attempt()
        # A RunEngine sends this after the refusal, which must remain the error that the user sees.
        store.write(*stop)
        holder.kill()
        holder.wait()
        assert [one.summary(-1).status for one in (looker, store)] == ["interrupted"] * 2
        write(store, scan())
        assert len(store.runs()) == 2


def test_the_lock_is_free_between_scans(tmp_path):
    with open_store(tmp_path) as first, open_store(tmp_path) as second:
        uids = [write_uid(store, scan()) for store in (first, second, first)]
        assert [run.uid for run in second.runs()] == uids


def test_a_read_only_store_is_not_touched(tmp_path):
    with open_store(tmp_path) as store:
        write(store, derived(write_uid(store, list(scan())[:-1])))
    before = snapshot(tmp_path)
    with open_store(tmp_path, read_only=True) as store:
        assert len(events(store, -1)) == len(store.reconstruction(-1).emissivity.values) == 3
        with pytest.raises(StoreError, match="read-only"):
            write(store, scan())
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("marker", "message"), [('{"format": 2}', "format 2.*Upgrade"), ("{", "damaged")])
def test_a_format_that_is_not_ours_is_refused_untouched(tmp_path, marker, message):
    with open_store(tmp_path) as store:
        write(store, scan())
    (tmp_path / "store.json").write_text(marker, encoding="utf-8")
    before = snapshot(tmp_path)
    with pytest.raises(StoreError, match=message):
        open_store(tmp_path)
    assert snapshot(tmp_path) == before

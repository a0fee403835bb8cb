"""databroker on the embedded catalog, and each way in which Tiled can lose or alter data."""

import json
import shutil
import sqlite3
from contextlib import closing

import event_model
import h5py
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count
from bluesky_tiled_plugins.queries import TimeRange
from ophyd.sim import SynSignalWithRegistry, det, direct_img
from support.catalogs import assert_as_live, replayed, sweep
from support.runs import Collected, reconstructed
from support.store import (
    AWKWARD_METADATA,
    TILED_WARNINGS,
    assert_same,
    derived,
    frame,
    make_run,
    scan,
    shot,
    write,
    write_uid,
)
from tiled.queries import Key

from libs_bluesky import open_store
from libs_bluesky.pipeline import replay

pytestmark = pytest.mark.filterwarnings(*TILED_WARNINGS)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with open_store(tmp_path_factory.mktemp("Stål µ") / "store") as store:
        yield store


@pytest.fixture(scope="module")
def db(store):
    """Taken before anything is written."""
    return store.broker


def images(header):
    return list(header.data("iccd_image"))


def query(database, statement):
    with closing(sqlite3.connect(database)) as connection, connection:
        return connection.execute(statement).fetchall()


def test_the_latest_run_is_the_scan_not_its_reconstruction(store, db):
    uid = write_uid(store, scan(scan_id=41))
    write(store, derived(uid))
    header = db[-1]
    assert header.uid == db[41].uid == db[uid[:8]].uid == store.summary(header).uid == uid
    assert header.table()["iccd_gate_delay"].tolist() == [0, 10, 20]
    assert "iccd_image" not in header.table()
    assert_same(images(header), [frame(index) for index in range(3)])
    assert [name for name, _ in header.documents()].count("event") == 3
    assert store.derived_broker[-1].start["raw_uid"] == uid
    # The catalog has now switched its class of run for the whole process.
    assert db.v2[uid].v3["primary"]["iccd_image"][1].tolist() == frame(1).tolist()
    assert len(db[-1].table()) == 3


def test_a_reconstruction_has_its_dimensions_and_units(store, db):
    uid = write_uid(store, derived(write_uid(store, scan())))
    stream = store.derived_broker.v2[uid].v3["primary"]
    assert stream["emissivity"].dims == ("time", "height", "r")
    assert stream["emissivity"].metadata["units"] == "counts/mm"
    assert stream.read()["emissivity"].dims == ("time", "height", "r")
    assert store.derived_broker[uid].table()["gate_delay"].tolist() == [0, 10, 20]


def test_a_header_and_its_documents_give_the_live_result(store, db):
    raw, live = sweep(store.write)
    header = db[raw[0][1]["uid"]]
    assert_as_live(reconstructed(header.documents()).frames, live)
    for run in (header, header.v2):
        assert_as_live(replayed(run), live)


def test_a_paused_run_replays_from_the_catalog_with_its_exact_metadata(store, db):
    given = write(store, make_run(map(shot, range(3)), seq_nums=[1, 1, 2], **AWKWARD_METADATA))
    found = Collected()
    replay(db[-1], found)
    assert_same(found[0], given[0])
    assert_same(found.frames, [doc["data"] for name, doc in given if name == "event"])


def test_queries_see_what_was_written_since(store, db):
    assert not list(db(sample="tin"))
    uid = write_uid(store, scan(1, sample="tin", density=2e17, time=1e9))
    assert [header.uid for header in db(sample="tin")] == [uid]
    assert list(db.v2.search(TimeRange(until="2002-01-01"))) == [uid]
    assert list(db.v2.search(Key("density") > 1.5e17)) == [uid]


def test_metadata_come_back_as_given(store, db):
    configuration = {
        "iccd": {"data": {"n": 1e17, "x": float("nan")}, "timestamps": {"n": 0, "x": 0}, "data_keys": {}}
    }
    write(store, scan(1, scan_id=77, configuration=configuration, **AWKWARD_METADATA))
    for header in (db[-1], *db(sample=AWKWARD_METADATA["sample"], scan_id=77)):
        assert_same({key: header.start[key] for key in AWKWARD_METADATA}, AWKWARD_METADATA)
        assert_same(header.config_data("iccd")["primary"], [configuration["iccd"]["data"]])


def test_a_repeated_seq_num_hides_no_shot(store, db):
    write(store, make_run(map(shot, range(4)), seq_nums=[1, 2, 2, 3]))
    assert_same(images(db[-1]), [frame(index) for index in range(4)])
    assert [event["data"]["iccd_gate_delay"] for event in db[-1].events()] == [0, 10, 20, 30]


def test_a_growing_run_is_read_at_once_and_its_columns_may_change_type(store, db):
    documents = list(make_run({**shot(index), "x": x} for index, x in enumerate([1, 2, 2.5])))
    write(store, documents[:3])
    header = db[-1]
    assert (header.table()["x"].tolist(), dict(header.stop).get("exit_status")) == ([1], None)
    write(store, documents[3:4])
    assert len(images(header)) == len(header.table()) == 2
    write(store, documents[4:])
    assert db[-1].table()["x"].tolist() == [1, 2, 2.5]
    assert db[-1].stop["exit_status"] == "success"


def test_awkward_fields_are_all_there(store, db):
    fields = {"Case": 1.0, "case": 2.0, "ts_x": 3.0, "k" * 70: 4.0, "list": [1, 2], "on": True, "2θ": "ü"}
    write(
        store,
        make_run([fields | {"a.b": 5.0, "time": 6.0, "map": {"a": 1}, "ragged": [0] * n} for n in (1, 2)]),
    )
    row = db[-1].table().iloc[1]
    assert {key: np.asarray(row[key]).tolist() for key in fields} == fields
    assert [row[key] for key in ("a_b", "time_", "map", "ragged")] == [5, 6, '{"a": 1}', "[0, 0]"]


def test_a_column_that_is_unknown_for_a_long_time(store, db):
    write(store, make_run({"x": np.nan if index < 1100 else 0.5} for index in range(1101)))
    assert db[-1].table()["x"].dropna().to_dict() == {1101: 0.5}


def test_a_misshapen_frame_leaves_the_table_readable(store, db):
    write(store, make_run([shot(0), shot(1, (2, 2))]))
    assert "shape (2, 2)" in db[-1].table()["iccd_image"][2]


def test_an_interrupted_run_has_a_stop_document(store, db):
    with open_store(store.location) as other:
        write(other, list(scan(2))[:-1])
    assert db[-1].stop["interrupted"]
    assert_same(images(db[-1]), [frame(0), frame(1)])


def test_a_run_whose_folder_is_removed_leaves_the_catalog(store, db):
    kept, removed = (write_uid(store, scan(1)) for _ in range(2))
    assert len(images(db[-1])) == 1
    shutil.rmtree(next(store._folder.path.glob(f"runs/*{removed}")))
    assert db[-1].uid == kept


def test_stock_detectors_under_a_run_engine(store, db, tmp_path):
    image = np.arange(6.0).reshape(2, 3)
    filed = SynSignalWithRegistry(func=lambda: image, name="filed", save_path=str(tmp_path))
    live = []
    RunEngine(context_managers=[])(
        count([det, direct_img, filed], 2), [store.write, lambda *pair: live.append(pair)]
    )
    assert [(name, doc.get("uid")) for name, doc in store.documents(-1)] == [
        (n, d.get("uid")) for n, d in live
    ]
    assert db[-1].table()["det"].tolist() == [doc["data"]["det"] for name, doc in live if name == "event"]
    assert_same(list(db[-1].data("img")), [np.ones((10, 10))] * 2)
    np.testing.assert_array_equal(np.squeeze(list(db[-1].data("filed"))), [image] * 2)


def test_a_detector_that_writes_its_own_hdf5(store, db, tmp_path):
    frames = np.array([frame(0), frame(1)])
    with h5py.File(tmp_path / "theirs.h5", "w") as file:
        file["entry/data"] = frames
    run = event_model.compose_run()
    key = {"source": "x", "dtype": "array", "dtype_numpy": "<u2", "shape": [6, 8], "external": "STREAM:"}
    stream = run.compose_descriptor("primary", {"iccd_image": key})
    uri = f"file://localhost/{(tmp_path / 'theirs.h5').as_posix().lstrip('/')}"
    resource = run.compose_stream_resource("application/x-hdf5", uri, "iccd_image", {"dataset": "entry/data"})
    datum = resource.compose_stream_datum(
        {"start": 0, "stop": 2}, {"start": 1, "stop": 3}, stream.descriptor_doc
    )
    documents = {
        "start": run.start_doc,
        "descriptor": stream.descriptor_doc,
        "stream_resource": resource.stream_resource_doc,
        "stream_datum": datum,
        "stop": run.compose_stop(),
    }
    given = write(store, documents.items())
    assert list(store.documents(-1)) == given
    assert_same(images(db[-1]), list(frames))


def test_a_reader_of_the_databases_does_not_block_the_catalog(store, db):
    write(store, scan(1))
    db[-1].table()
    home = store._folder.path / "catalog"
    with (
        closing(sqlite3.connect(home / "catalog.sqlite")) as one,
        closing(sqlite3.connect(home / "tables.sqlite")) as two,
    ):
        for reader in (one, two):
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM sqlite_master").fetchall()
        write(store, scan(2))
        assert len(db[-1].table()) == 2


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A closed store whose catalog holds a table, a registered file and an array of Tiled's own."""
    folder = tmp_path_factory.mktemp("original")
    with open_store(folder) as store:
        write(store, make_run({**shot(index), "list": [index, 1]} for index in range(2)))
        store.broker[-1].table()
        store.broker.v2[-1].update_metadata({"note": "kept"})
    return folder


@pytest.fixture
def copy(original, tmp_path):
    """The original is out of sight meanwhile, so this is a move as well."""
    shutil.copytree(original, tmp_path / "copy")
    hidden = original.rename(original.with_name("hidden"))
    yield tmp_path / "copy"
    hidden.rename(original)


def check_readable(folder, *, note="kept", **options):
    with open_store(folder, **options) as store:
        header = store.broker[-1]
        assert_same(images(header), [frame(0), frame(1)])
        assert np.stack(header.table()["list"]).tolist() == [[0, 1], [1, 1]]
        assert header.v2.metadata.get("note") == note


def test_a_moved_store_is_read_without_being_touched(copy):
    moved = copy.rename(copy.with_name("run #1, 100%"))
    before = {path: path.stat().st_mtime_ns for path in moved.rglob("*")}
    check_readable(moved, read_only=True)
    assert {path: path.stat().st_mtime_ns for path in moved.rglob("*")} == before


def test_a_moved_store_gets_a_new_catalog_once_and_keeps_its_notes(copy):
    for _ in range(2):
        check_readable(copy)
    assert len(list(copy.glob("catalog-old-*"))) == 1


def test_the_catalog_of_a_release_or_of_another_schema_is_kept_unchanged_and_made_again(copy):
    database = copy / "catalog" / "catalog.sqlite"
    query(database, "UPDATE alembic_version SET version_num = 'another'")
    (copy / "catalog" / "made_for.json").unlink()
    before = database.read_bytes()
    check_readable(copy)
    assert next(copy.glob("catalog-old-*/catalog.sqlite")).read_bytes() == before


def test_a_broken_catalog_is_kept_and_made_again(copy, caplog):
    (copy / "catalog" / "made_for.json").write_text(
        json.dumps(json.loads((copy / "catalog" / "made_for.json").read_text()) | {"store": str(copy)})
    )
    (copy / "catalog" / "catalog.sqlite").write_bytes(b"not a database" * 99)
    check_readable(copy, note=None)
    assert len(list(copy.glob("catalog-old-*/catalog.sqlite"))) == 1
    assert "It is made again" in caplog.text

import json
import pickle
import subprocess
import sys
import threading
import tracemalloc
from datetime import date, datetime

import event_model
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from support.runs import dataset_from_documents
from support.store import (
    AWKWARD_METADATA,
    assert_same,
    derived,
    frame,
    make_run,
    scan,
    shot,
    write,
    write_uid,
)

from libs_bluesky import open_store
from libs_bluesky.errors import InputError, StoreError
from libs_bluesky.store.journal import codec
from libs_bluesky.store.journal.arrays import ArrayFile, read_rows


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path / "store") as store:
        yield store


def test_replay_gives_the_documents_as_they_came(store):
    given = write(store, scan(configuration={"iccd": {"data": AWKWARD_METADATA}}, **AWKWARD_METADATA))
    replayed = []
    with open_store(store.location) as reader:
        reader.replay(-1, lambda *pair: replayed.append(pair))
        assert_same(reader.summary(-1).start, given[0][1])
    assert_same(replayed, given)


def test_a_repeated_seq_num_keeps_both_shots(store):
    given = write(store, make_run(map(shot, range(4)), seq_nums=[1, 2, 2, 3]))
    assert_same(list(store.documents(-1)), given)
    assert store.summary(-1).frames == 4


def test_a_field_may_change_its_shape_and_type(store):
    images = [
        frame(0),
        frame(1, (3, 3)),
        frame(2).astype(">f4"),
        frame(3).T[::-1],
        frame(4),
        np.empty((0, 2)),
    ]
    given = write(store, make_run({"image": image} for image in images))
    assert_same(list(store.documents(-1)), given)


def test_a_detector_may_reuse_its_buffer(store):
    buffer = np.zeros((2, 2))
    for name, doc in make_run({"image": buffer} for _ in range(3)):
        store.write(name, doc)
        buffer += name == "event"
    assert [doc["data"]["image"][0, 0] for name, doc in store.documents(-1) if name == "event"] == [0, 1, 2]


def test_event_pages_come_back_as_pages(store):
    start, descriptor, *events, stop = scan()
    given = write(
        store,
        [
            start,
            descriptor,
            ("event_page", event_model.pack_event_page(*(event for _, event in events))),
            stop,
        ],
    )
    assert_same(list(store.documents(-1)), given)
    assert store.summary(-1).frames == 3


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.complex_numbers()
    | st.text(st.characters())
    | st.binary()
    | hnp.arrays(
        hnp.scalar_dtypes() | hnp.array_dtypes(), hnp.array_shapes(min_dims=0, min_side=0, max_side=2)
    ),
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from(["a", "$tuple", "$array", 1, (2, 3)]), inner)
    ),
    max_leaves=8,
)


@given(values)
def test_any_value_survives_the_journal(value):
    line = codec.dumps(value)
    assert line.isascii()
    assert "\n" not in line
    assert_same(codec.loads(line), value)


@given(
    hnp.arrays(
        hnp.boolean_dtypes() | hnp.integer_dtypes() | hnp.floating_dtypes() | hnp.complex_number_dtypes(),
        hnp.array_shapes(min_dims=2, max_dims=5, max_side=4),
    )
)
def test_the_hdf5_library_reads_a_file_after_every_row(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("rows") / "rows.h5"
    file = ArrayFile(path, rows.dtype.str, rows.shape[1:])
    for count, row in enumerate(rows, 1):
        ref = file.append(row)
        with h5py.File(path) as opened:
            assert_same(opened["data"][()], rows[:count])
        assert_same(read_rows(path.parent, ref)[0], row)
    file.close()


def test_a_file_may_pass_four_gigabytes(tmp_path):
    if sys.platform == "win32":
        pytest.skip("needs sparse files")
    file = ArrayFile(tmp_path / "rows.h5", "<u2", (1024, 1024))
    file.append(frame(0, (1024, 1024)))
    file.rows = 2100
    file.append(frame(1, (1024, 1024)))
    file.close()
    with h5py.File(tmp_path / "rows.h5") as opened:
        assert_same(opened["data"][2100], frame(1, (1024, 1024)))
    (tmp_path / "rows.h5").unlink()


def test_raw_and_derived_runs_are_written_from_several_threads(store):
    runs = [list(scan(30, uid="raw")), *(list(derived("raw", 30, scale)) for scale in (1.0, 2.0, 3.0))]
    threads = [threading.Thread(target=write, args=(store, run)) for run in runs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for run in runs:
        assert_same(list(store.documents(run[0][1]["uid"])), run)
    assert [run.uid for run in store.runs()] == ["raw"]
    assert len(store.reconstructions("raw")) == 3


@pytest.mark.parametrize("same_store", [True, False])
def test_a_follower_gets_every_document_once(store, same_store):
    given = list(scan(40))
    write(store, given[:3])
    with open_store(store.location) as other:
        follower = (store if same_store else other).documents(-1, follow=True)
        seen = [next(follower) for _ in range(3)]
        writer = threading.Thread(target=write, args=(store, given[3:]))
        writer.start()
        seen += follower
        writer.join()
    assert_same(seen, given)


def test_memory_does_not_grow_with_the_run(store):
    image = frame(0, (32, 32))

    def peak(frames):
        tracemalloc.start()
        for name, doc in make_run({"image": image, "note": "x" * 2000} for _ in range(frames)):
            store.write(name, doc)
        store.replay(-1, lambda name, doc: None)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(2000) < peak(400) + 500_000


def test_writing_and_replay_load_neither_tiled_nor_bluesky(tmp_path):
    code = (
        "import sys; from libs_bluesky import open_store; import libs_bluesky.store.dataset\n"
        "with open_store(sys.argv[1]) as store:\n"
        "    store.write('start', {'uid': 'a', 'time': 1.0}); store.replay(-1, print)\n"
        "assert not {'tiled', 'bluesky', 'databroker'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, capture_output=True)


class TestFindingRuns:
    @pytest.fixture
    def store(self, store):
        for uid, scan_id, day, sample, plan in [
            ("12ab-first", 1, 1, "Si[111]", "gate_sweep"),
            ("12cd-second", 7, 2, {"name": "Steel 316"}, "gate_sweep"),
            ("555555-third", 1, 3, "steel 304", "count"),
        ]:
            time = datetime(2026, 3, day, 15).timestamp()
            write(store, scan(1, uid=uid, scan_id=scan_id, time=time, sample=sample, plan_name=plan))
        write(store, derived("555555-third", uid="dddd", scan_id=99))
        return store

    @pytest.mark.parametrize(
        ("name", "uid"),
        [
            (-1, "555555-third"),
            ("-3", "12ab-first"),
            (np.int64(7), "12cd-second"),
            ("1", "555555-third"),
            ("12A", "12ab-first"),
            ("555555", "555555-third"),
            ("dd", "dddd"),
        ],
    )
    def test_names(self, store, name, uid):
        assert store.summary(name).uid == uid

    @pytest.mark.parametrize("name", [-4, 0, "-0", 5, "12", 99, "", None, 1.0, True, "../x", "9" * 5000])
    def test_unknown_names(self, store, name):
        with pytest.raises(InputError, match=r"no run|does not name a run"):
            store.replay(name, print)

    def test_an_ambiguous_beginning(self, store):
        write(store, scan(uid="12ab-other"))
        with pytest.raises(InputError, match="2 runs"):
            store.summary("12ab")

    @pytest.mark.parametrize(
        ("search", "days"),
        [
            ({"since": "2026-03-02"}, [2, 3]),
            ({"until": "2026-03-02"}, [1, 2]),
            ({"until": "2026-03-02T12:00"}, [1]),
            ({"since": date(2026, 3, 2), "until": date(2026, 3, 2)}, [2]),
            ({"sample": "STEEL*"}, [2, 3]),
            ({"sample": "steel"}, []),
            ({"sample": "Si[111]"}, [1]),
            ({"sample": "steel*", "plan": "gate_sweep"}, [2]),
        ],
    )
    def test_search(self, store, search, days):
        assert [datetime.fromtimestamp(run.time).day for run in store.runs(**search)] == days

    @pytest.mark.parametrize("search", [{"since": "3/2/26"}, {"since": "2026-03-03", "until": "2026-03-01"}])
    def test_bad_dates(self, store, search):
        with pytest.raises(InputError):
            store.runs(**search)

    def test_the_next_scan_id_follows_the_highest_scan(self, store):
        assert store.next_scan_id() == 8


class TestReconstruction:
    def test_it_is_labelled_and_outlives_the_store(self, store):
        uid = write_uid(store, scan(scan_id=4, sample="Cu", density=1e17))
        documents = write(store, derived(uid))
        dataset = store.reconstruction(4)
        store.close()
        truth = np.array([frame(index, (4, 5)) for index in range(3)], np.float32)
        assert dataset.emissivity.dims == ("frame", "height", "r")
        assert dataset.emissivity.units == "counts/mm"
        assert_same(
            dataset.emissivity.sel(r=[0.5, 2.0]).isel(frame=[2, 0], height=1).values,
            truth[[2, 0], 1][:, [1, 4]],
        )
        assert_same(pickle.loads(pickle.dumps(dataset)).emissivity.values, truth)
        assert dataset.emissivity.gate_delay.values.tolist() == [0, 10, 20]
        assert dataset.flags.values.tolist() == ["", "saturated", ""]
        assert (dataset.scan_id, dataset.sample, json.loads(dataset.raw_start)["density"]) == (4, "Cu", 1e17)
        assert dataset.equals(dataset_from_documents(documents))

    def test_the_latest_whole_one_is_chosen(self, store):
        uid = write_uid(store, scan())
        first, second = (write_uid(store, derived(uid)) for _ in range(2))
        write(store, list(derived(uid))[:-1])
        assert store.reconstruction(-1).uid == second
        assert store.reconstruction(first).uid == first

    def test_frames_that_differ_keep_their_own_axes(self, store):
        rows = [
            {"emissivity": np.ones(n, np.float32), "r": step * np.arange(n)}
            for n, step in ((2, 1.0), (3, 2.0))
        ]
        specs = {"emissivity": {"dims": ["r"]}, "r": {"dims": ["r"]}}
        write(store, make_run(rows, specs=specs, raw_uid=write_uid(store, scan())))
        dataset = store.reconstruction(-1)
        np.testing.assert_array_equal(dataset.emissivity, [[1, 1, np.nan], [1, 1, 1]])
        np.testing.assert_array_equal(dataset.r, [[0, 1, np.nan], [0, 2, 4]])

    def test_frames_of_a_set_show_the_last_value_of_a_shared_field(self, store):
        rows = [{"set": number, "density": float(index)} for index, number in enumerate([0, 1, 2, 1, 0])]
        write(
            store, make_run(rows, specs={"density": {"shared_by": "set"}}, raw_uid=write_uid(store, scan()))
        )
        assert store.reconstruction(-1).density.values.tolist() == [0, 3, 2, 3, 4]

    def test_a_run_without_one(self, store):
        write(store, scan())
        with pytest.raises(InputError, match="no reconstruction"):
            store.reconstruction(-1)


class TestMisuse:
    def test_a_run_is_not_stored_twice(self, store):
        given = write(store, scan())
        with pytest.raises(StoreError, match="already holds"):
            store.write(*given[0])
        assert_same(list(store.documents(-1)), given)

    def test_a_document_without_its_run(self, store):
        with pytest.raises(StoreError, match="no run that is open"):
            store.write(*list(scan())[2])

    def test_a_uid_cannot_lead_out_of_the_store(self, store, tmp_path):
        write(store, scan(uid="../../out"))
        write(store, derived(".."))
        assert store.summary(-1).uid == "../../out"
        assert [path.name for path in tmp_path.iterdir()] == ["store"]

    def test_only_an_open_run_can_be_discarded(self, store):
        kept = write_uid(store, scan())
        store.discard(write_uid(store, list(scan())[:-1]))
        with pytest.raises(StoreError, match="cannot be discarded"):
            store.discard(kept)
        assert [run.uid for run in store.runs()] == [kept]

    def test_a_closed_store(self, store):
        store.close()
        with pytest.raises(StoreError, match="closed"):
            write(store, scan())

    def test_places_that_are_no_store(self, tmp_path):
        (tmp_path / "file").touch()
        with pytest.raises(StoreError, match="is a file"):
            open_store(tmp_path / "file")
        with pytest.raises(StoreError, match="no store"):
            open_store(tmp_path / "absent", read_only=True)
        with pytest.raises(InputError, match="not postgresql") as refusal:
            open_store("postgresql://me:secret@localhost/db")
        assert "secret" not in str(refusal.value)


def test_blank_ends_are_left_unwritten_and_read_as_zeros_also_in_a_row_that_was_taken_back(tmp_path):
    arrays = np.zeros((4, 40_000), np.float32)
    arrays[0], arrays[1, 20_000], arrays[2, [0, -1]] = 7, 1, -0.0
    file = ArrayFile(tmp_path / "0.h5", "<f4", (40_000,))
    file.append(arrays[0])
    file.rows -= 1
    rows = arrays[[3, 1, 2, 0, 3]]
    first = [file.append(array) for array in rows][0]  # noqa: RUF015
    file.close()
    assert_same(read_rows(tmp_path, first, 5), rows)
    with h5py.File(tmp_path / "0.h5") as stored:
        assert_same(stored["data"][:], rows)

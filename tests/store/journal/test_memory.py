"""Results that are written leave the computer's memory, and that never holds up or harms a run."""

import os
import threading

import numpy as np
import pytest
from support.store import derived, make_run, shot, write, write_uid

from libs_bluesky import open_store
from libs_bluesky.store.journal import disk

pytestmark = pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="The system takes no such advice.")


@pytest.mark.parametrize("fails", [False, True])
def test_a_slow_or_refusing_disk_holds_up_no_result(tmp_path, monkeypatch, fails):
    asked, finished, advise = [], threading.Event(), os.posix_fadvise

    def slowly(file, *span):
        asked.append(os.fstat(file).st_ino)
        assert finished.wait(60)
        advise(-1 if fails else file, *span)

    monkeypatch.setattr(os, "posix_fadvise", slowly)
    monkeypatch.setattr(disk, "_END_BYTES", 64)
    with open_store(tmp_path) as store:
        raw = write_uid(store, make_run(shot(index) for index in range(8)))
        store.flush()
        documents = list(derived(raw, 8))
        write(store, documents)
        finished.set()
        store.flush()
        for (name, doc), (_, stored) in zip(documents, store.documents(documents[0][1]["uid"]), strict=True):
            if name == "event":
                np.testing.assert_array_equal(stored["data"]["emissivity"], doc["data"]["emissivity"])
    results = {file.stat().st_ino for file in tmp_path.glob("reconstructions/*/*/*.h5")}
    assert asked
    assert set(asked) <= results

import os
import sys

import pytest
from bluesky import RunEngine
from bluesky.plans import count
from ophyd.sim import det
from threadpoolctl import threadpool_info, threadpool_limits

from libs_bluesky import attach
from libs_bluesky.pipeline.sharing import SWITCH_SECONDS, one_core_spared


def test_threads_switch_promptly_only_during_a_plan(tmp_path):
    engine, usual, seen = RunEngine({}, context_managers=[]), sys.getswitchinterval(), []
    with attach(engine, tmp_path):
        engine(count([det]), lambda name, doc: seen.append(sys.getswitchinterval()))
        assert sys.getswitchinterval() == pytest.approx(usual, rel=0.01)
    assert seen == pytest.approx([SWITCH_SECONDS] * 4, rel=0.01)


@pytest.mark.parametrize(("cores", "threads", "left"), [(2, 2, 1), (8, 2, 2), (1, 1, 1)])
def test_a_core_is_spared_and_a_lower_limit_is_kept(monkeypatch, cores, threads, left):
    def in_use():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    if not in_use():
        pytest.skip("this BLAS has no thread pool to control")
    monkeypatch.setattr(os, "cpu_count", lambda: cores)
    with threadpool_limits(threads, "blas"):
        with one_core_spared():
            assert in_use() == {left}
        assert in_use() == {threads}

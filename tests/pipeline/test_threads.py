import os
import sys

import pytest
from bluesky import RunEngine
from bluesky.plans import count
from ophyd.sim import det
from threadpoolctl import threadpool_info, threadpool_limits

from libs_bluesky import attach
from libs_bluesky.numerics.threads import limited_blas_threads


def test_a_plan_that_fails_leaves_the_process_as_it_was(tmp_path):
    def failing():
        yield from count([det])
        raise ValueError("on purpose")

    engine, usual = RunEngine({}, context_managers=[]), sys.getswitchinterval()
    with threadpool_limits(os.cpu_count(), "blas"):
        pools = threadpool_info()
        with pytest.raises(ValueError, match="on purpose"), attach(engine, tmp_path):
            engine(failing())
        assert all(pool in threadpool_info() for pool in pools)
    assert sys.getswitchinterval() == pytest.approx(usual, rel=0.01)


@pytest.mark.parametrize("threads", [1, 2])
def test_blas_keeps_to_one_thread_and_is_then_restored(threads):
    def in_use():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    if not in_use():
        pytest.skip("this BLAS has no thread pool to control")
    with threadpool_limits(threads, "blas"):
        with limited_blas_threads():
            assert in_use() == {1}
        assert in_use() == {threads}

from threadpoolctl import ThreadpoolController

from libs_bluesky.numerics.threads import limited_blas_threads


def test_overlapping_limits_leave_the_threads_as_they_were():
    blas = ThreadpoolController().select(user_api="blas")

    def threads():
        return {each["num_threads"] for each in blas.info()}

    with blas.limit(limits=2):
        before, first, second = threads(), limited_blas_threads(), limited_blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before

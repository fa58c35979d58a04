"""What the machine offers, and what is asked of it."""

from jaxlbs.execution import machine


def test_blas_gets_its_threads_back_when_the_last_call_ends():
    def threads():
        return {own["num_threads"] for own in machine._blas(False).info()}

    with machine._blas(False).limit(limits=2):
        first, second = machine.one_blas_thread(), machine.one_blas_thread()
        for call in (first, second):
            call.__enter__()
        first.__exit__(None, None, None)  # as in two threads, the earlier one may end first
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() <= {2}

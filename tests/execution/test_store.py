"""The command's store of traced programs."""

import functools

import jax
import numpy as np

from jaxlbs.execution import store


def test_programs_are_reused_and_a_damaged_one_is_traced_again(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_folder", None)
    store.keep_programs_in(tmp_path)
    traces = []

    def run(power):
        """As a new process would: nothing is left in memory."""

        @store.stored
        @functools.partial(jax.jit, static_argnames="power")
        def raised(values, *, power):
            traces.append(power)
            return values**power

        return raised(np.float32([2, 3]), power=power).tolist()

    assert [run(2), run(2), run(3)] == [[4, 9], [4, 9], [8, 27]]
    assert traces == [2, 3]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert run(2) == [4, 9]
    assert traces == [2, 3, 2]

"""Loops and branches in which each problem goes its own way."""

import numpy as np
import pytest

from quatjax._backends import xp
from quatjax._compiler.scripts import executable
from quatjax._solver.dense.batch_flow import BatchFlow

from scripted import as_script, torch


def collatz(start):
    steps = 0
    while start > 1:
        start, steps = 3 * start + 1 if start % 2 else start // 2, steps + 1
    return steps


def collatz_twice(start, offset):
    """The steps from the start, and then from their count plus the offset."""
    flow = BatchFlow(start)

    def halved(x):
        return flow.while_loop(lambda x: x[0] > 1, lambda x: (x[0] - 2, x[1] + 1), (x, 0))

    def step(state):
        x, count = state
        rest, half = halved(x)
        return flow.cond(rest == 1, lambda: 3 * x + 1, lambda: half), count + 1

    def steps(x):
        return flow.while_loop(lambda x: x[0] > 1, step, (x, xp.zeros_like(x)))[1]

    first = steps(start)
    return first, steps(first + offset)


@pytest.mark.parametrize(("count", "threads"), [(1, 1), (37, 1), (301, 3)])
def test_ragged_loops(count, threads, monkeypatch):
    monkeypatch.setattr(executable, "_CHUNK", 40)
    starts, before = np.arange(count) + 7.0, torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        first, second = as_script(collatz_twice, starts, np.array([5.0]))
    finally:
        torch.set_num_threads(before)
    assert first.tolist() == list(map(collatz, starts))
    assert second.tolist() == [collatz(x + 5) for x in first]


def test_problems_that_have_finished_leave_the_tiles(monkeypatch):
    """One in four is slow, so that without parking each tile would go on."""
    launches, launch = [], executable._launch
    monkeypatch.setattr(
        executable, "_launch", lambda *x: (launches.append(len(x[3])), launch(*x))
    )

    def countdown(x):
        return BatchFlow(x).while_loop(lambda x: x > 0, lambda x: x - 1, x)

    assert not as_script(countdown, np.tile([1.0, 1, 1, 500], 16)).any()
    assert launches == [64, 64]


def test_carries_that_change_places():
    def fibonacci(n):
        flow, first = BatchFlow(n), (n, 0 * n, 0 * n + 1)
        return flow.while_loop(
            lambda x: x[0] > 0, lambda x: (x[0] - 1, x[2], x[1] + x[2]), first
        )[1]

    def swapped(a):
        return xp.scan(lambda x, _: (x[::-1], None), (a, -a), length=3)[0]

    assert as_script(fibonacci, np.array([0.0, 1, 10, 7])).tolist() == [0, 1, 55, 13]
    assert np.ravel(as_script(swapped, np.array([2.0]))).tolist() == [-2, 2]


def test_a_few_large_problems_take_one_lane(monkeypatch, rng):
    monkeypatch.setattr(executable, "_LARGE", 1000)
    lanes, launch = [], executable._launch
    monkeypatch.setattr(
        executable, "_launch", lambda *x: (lanes.append(x[0].vectors.lanes), launch(*x))
    )

    def centred(x):
        return BatchFlow(x[:, 0]).cond(x[:, 0] > 0, lambda: x - x.sum() / 99, lambda: x)

    x = rng.normal(size=(9, 99))
    wanted = np.where(x[:, :1] > 0, x - x.mean(-1, keepdims=True), x)
    for count in (2, 9):
        np.testing.assert_allclose(as_script(centred, x[:count]), wanted[:count])
    assert lanes[0] == 1 < lanes[1]

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fused import qt, torch, value_and_gradient
from processes import run

pytest.importorskip("torch")

from quatjax._backends.torch.fusion import threads


def test_parts_run_side_by_side_and_once_each():
    meeting, done = threading.Barrier(2, timeout=30), []
    threads.run_parts(lambda part: (meeting.wait(), done.append(part)), 2)
    threads.run_parts(done.append, 9)
    assert sorted(done) == sorted([0, 1, *range(9)])


def test_first_calls_and_large_ones_from_many_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    functions = [
        (lambda q, v, seq=seq: qt.rotate(qt.multiply(q, qt.from_euler(v, seq)), v))
        for seq in ("xzx", "yzy", "XYX", "YXY")
    ]
    jobs = [
        (f, [torch.randn(4), torch.randn(n, 3)])
        for n in (5, 70_001, 33)
        for f in functions * 2
    ]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda job: value_and_gradient(*job), jobs))
    for job, got in zip(jobs, together, strict=True):
        assert all(map(torch.equal, got, value_and_gradient(*job)))


@pytest.mark.slow
def test_a_fork_after_a_threaded_call_and_a_call_at_exit():
    result = run(
        """
import atexit, multiprocessing, os, threading, numpy as np, torch, quatjax.torch as qt

def helpers():
    return sum(x.name.startswith("quatjax") for x in threading.enumerate())

def check():
    assert np.array_equal(qt.nearest_rotation(m).numpy(), wanted)

def in_child():
    assert helpers() == 0
    check()
    assert helpers() == 1
    assert qt.to_mrp(torch.ones(4)).tolist() == [np.float32(1 / 3)] * 3  # it compiles

m = torch.randn(100_000, 3, 3)
torch.set_num_threads(1)
wanted = qt.nearest_rotation(m).numpy()
assert helpers() == 0
torch.set_num_threads(2)
check()
assert helpers() == 1
compiling = threading.Thread(target=qt.sim3.jacobian, args=(torch.ones(7),))
compiling.start()
children = [multiprocessing.get_context("fork").Process(target=in_child) for _ in range(4)]
for child in children:
    child.start()
for child in children:
    child.join(60)
    child.kill()
    assert child.exitcode == 0
atexit.register(lambda: (check(), print("done")))
"""
    )
    assert result.stdout == "done\n", result.stderr


@pytest.mark.slow
def test_long_loops_compile_and_run_on_a_small_stack():
    result = run(
        """
import threading, torch, quatjax.torch as qt

def both(function, *arguments):
    found = function(*arguments)
    return found, *torch.autograd.grad(found.sin().sum(), arguments)

def compare():
    for call in calls:
        with qt.fusion(False):
            wanted = both(*call)
        torch.testing.assert_close(both(*call), wanted)
        print("same")

q, coefficients = (torch.randn(37, n).double().requires_grad_() for n in (4, 36))
calls = [
    (qt.harmonics.rotate, q, coefficients),
    (lambda a, b: qt.losses.symmetric(a, b[:, :4], "I"), q, coefficients),
]
threading.stack_size(128 * 1024)
threading.Thread(target=compare).start()
"""
    )
    assert (result.returncode, result.stdout) == (0, "same\n" * 2), result.stderr

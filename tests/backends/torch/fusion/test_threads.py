import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from fused import qt, torch, value_and_gradient
from processes import run

pytest.importorskip("torch")

from quatjax._backends.torch.fusion import cpu

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")


def test_results_do_not_depend_on_the_threads(monkeypatch):
    def results(threads, points):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        return value_and_gradient(qt.se3.apply, [poses, points])

    poses, points = torch.randn(301, 1, 7), torch.randn(303, 3)
    wanted = results(1, points)
    for threads in (2, 5):
        assert all(map(torch.equal, results(threads, points), wanted))
    monkeypatch.setattr(cpu, "TEAM", None)  # it counts for a new layout
    assert all(map(torch.equal, results(2, points.T.contiguous().T)[:1], wanted))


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


@pytest.mark.long
@on_linux
def test_a_team_that_is_smaller_than_was_asked_for(monkeypatch):
    monkeypatch.setenv("OMP_THREAD_LIMIT", "2")
    result = run(
        """
import os, torch, quatjax.torch as qt
torch.set_num_threads(1)
v = torch.randn(100_000, 3)
wanted = qt.from_rotvec(v)
torch.set_num_threads(5)
before = len(os.listdir("/proc/self/task"))
got = qt.from_rotvec(v)
print(len(os.listdir("/proc/self/task")) - before, torch.equal(got, wanted))
"""
    )
    assert result.stdout == "1 True\n", result.stderr


@pytest.mark.slow
@on_linux
def test_a_fork_after_a_threaded_call_and_a_call_at_exit():
    result = run(
        """
import atexit, multiprocessing, os, threading, numpy as np, torch, quatjax.torch as qt

def threads_started(call):
    before = set(os.listdir("/proc/self/task"))
    call()
    return len(set(os.listdir("/proc/self/task")) - before)

def check():
    assert np.array_equal(qt.nearest_rotation(m).numpy(), wanted)

def in_child():
    torch.set_num_threads(2)  # some runtimes forget it
    assert threads_started(check) == 1
    assert threads_started(m.exp) == 0  # PyTorch's own operators still run, on that team
    assert qt.to_mrp(torch.ones(4)).tolist() == [np.float32(1 / 3)] * 3  # it compiles

torch.set_num_threads(1)
m = torch.randn(100_000, 3, 3)
wanted = qt.nearest_rotation(m).numpy()
torch.set_num_threads(2)
assert threads_started(check) == 1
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
from quatjax._compiler.llvm import engine, printer

engine.lanes = lambda itemsize: 64 // itemsize  # the widest vectors need the most stack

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
    (lambda b: qt.nearest_rotation(b[:, :9].view(-1, 3, 3)), coefficients),
]
threading.stack_size(128 * 1024)
threading.Thread(target=compare).start()
"""
    )
    assert (result.returncode, result.stdout) == (0, "same\n" * 3), result.stderr

import _thread
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quatjax._backends.jax import host
from quatjax.least_squares import Term, _routes, solve

from assertions import close
from scenes import SOLVERS, offset


@pytest.mark.slow
def test_float64_and_numpy_constants_in_32_bit_mode(jax_defaults):
    far = np.array([1e3 + 1e-6])

    def residual(x, y):
        return x + far - y

    def solved(y, solver="cholesky"):
        return solve(
            [Term(residual, [("x", [0])], (y,))], {"x": [[0]]}, linear_solver=solver
        ).variables["x"][0, 0]

    for solver in SOLVERS:
        found = solved(np.array([[1e3]]), solver)
        assert (found.dtype, found) == ("float32", pytest.approx(-1e-6, rel=1e-5))
    close(jax.jit(jax.value_and_grad(solved))(jnp.array([[1e3]])), (-1e-6, [[1]]), 1e-11)


def test_the_hosts_kernels_stay_there_whatever_the_default_device(monkeypatch):
    devices, compiled = set(), host._compiled

    def watched(*description):
        def run(*arrays):
            results = compiled(*description)(*arrays)
            devices.update(x.device for x in jax.tree.leaves(results))
            return results

        return run

    def solved(y):
        term = Term(lambda x, y: 2 * x - y, [("x", [0])], (y[None],))
        return solve([term], {"x": [[0.0]]}).variables["x"][0, 0]

    monkeypatch.setattr(host, "_compiled", watched)
    with jax.default_device(jax.devices()[1]):
        close(jax.jit(jax.grad(solved))(3.0), 0.5)
    assert devices == {jax.devices()[0]}


def test_an_array_counts_as_it_was_when_it_was_traced():
    data = np.array([[3.0]])
    solved = jax.jit(
        lambda x: solve([Term(offset, [("x", [0])], (data,))], {"x": x}).variables["x"]
    )
    close(solved(np.zeros((1, 1))), [[3]])
    data[:] = 5
    close(solved(np.ones((1, 1))), [[3]])


@pytest.mark.slow
def test_a_tpu_gets_no_float64_and_old_programs_are_dropped(jax_defaults, monkeypatch):
    seen = set()
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    term = Term(lambda x: seen.add(x.dtype.name) or x - 1, [("x", [0])])
    result = solve([term], {"x": np.zeros((300, 1), np.float32)}, linear_solver="cg")
    assert (seen, result.variables["x"][0, 0]) == ({"float32"}, pytest.approx(1))
    assert _routes._compiled_cg.cache_info().maxsize <= 8


def test_the_wait_for_a_device_can_be_interrupted(request):
    # A shell starts a background job with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    class Unfinished:
        def is_ready(self):
            return time.monotonic() > deadline

    deadline = time.monotonic() + 30
    threading.Timer(0.05, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        _routes._awaited(_routes.Outcome({}, 0, 0, Unfinished(), ()))


@pytest.mark.slow
def test_a_large_problem_meets_trouble_inside_a_trace_in_32_bit_mode(jax_defaults):
    """Its second derivatives are then compiled in the callback, with a NumPy constant."""
    x = np.arange(1.0, 13)

    def residual(b, height):
        return b[0] * (1 - jnp.exp(-b[1] * x)) - height * (1 - jnp.exp(-0.3 * x))

    def total(heights):
        term = Term(residual, [("b", np.arange(150))], (heights,))
        return solve([term], {"b": np.ones((150, 2))}).variables["b"][:, 0].mean()

    value, gradient = jax.jit(jax.value_and_grad(total))(jnp.full(150, 150.0))
    close((value, 150 * gradient), (150, np.ones(150)), 1e-4)

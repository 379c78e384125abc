import gc

import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = pytest.mark.usefixtures("seeded_torch")


def test_a_loop_neither_compiles_again_nor_keeps_arrays():
    traces = []

    @qt.wrap
    def scaled(params, gain, *, name):
        traces.append(name)
        return {name: params["x"] * gain}

    def live_after(steps):
        for k in range(steps):
            x = torch.ones(3, requires_grad=True)
            scaled({"x": x}, k / 7, name="y")["y"].sum().backward()
            close(x.grad, k / 7, 1e-6)
        gc.collect()
        return len(jax.live_arrays()), len(traces)

    assert live_after(2) == live_after(50)


@pytest.mark.slow
def test_wrap_takes_numpy_constants_in_both_types(jax_defaults):
    weights = np.array([1.1, 2, 3])
    wrapped = qt.wrap(jax.jit(lambda v: (v * weights).sum()))
    for dtype in (torch.float32, torch.float64) * 2:
        x = torch.ones(3, dtype=dtype, requires_grad=True)
        wrapped(x).backward()
        close(x.grad, weights, torch.finfo(dtype).eps)


def test_wrap_narrows_no_integer():
    wrapped = qt.wrap(lambda k, x: (k + 1, x))
    for large in (torch.tensor([2**40 + 5]), np.array([-(2**31) - 1])):
        with pytest.raises(ValueError, match=f"wrap: the integer {int(large[0])}"):
            wrapped(large, torch.ones(1))
        assert wrapped(large, torch.ones(1).double())[0].item() == int(large[0]) + 1


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")
def test_wrap_under_tracers():
    wrapped = qt.wrap(lambda q, factor: qj.to_rotvec(q) * factor)
    q, change = torch.tensor([0.5, 0.1, 0.2, 0.7]), torch.tensor([0.3, -1, 0.5, 2])
    wanted = torch.func.jvp(qt.to_rotvec, (q,), (change,))[1]
    close(torch.func.linearize(lambda x: wrapped(x, 1.0), q)[1](change), wanted, 1e-6)
    traced = torch.fx.experimental.proxy_tensor.make_fx(lambda x: wrapped(x, 2.0))(q)
    close(traced(change), 2 * qt.to_rotvec(change), 1e-6)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.long
def test_wrap_in_a_forked_worker_is_an_error_and_no_hang():
    wrapped = qt.wrap(qj.exp)
    wrapped(torch.ones(3))
    loader = torch.utils.data.DataLoader(
        [0],
        num_workers=1,
        collate_fn=lambda _: wrapped(torch.ones(3)),
        multiprocessing_context="fork",
        timeout=60,
    )
    with pytest.raises(RuntimeError, match=r"wrap: .*spawn"):
        next(iter(loader))

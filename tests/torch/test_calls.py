import subprocess
import sys

import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = pytest.mark.usefixtures("seeded_torch")


def test_function_transforms(rng):
    def corner(v):
        return qt.to_matrix(qt.from_rotvec(v))[0, 0]

    zero, batch = torch.zeros(3), torch.randn(3, 5)
    for hessian in (
        torch.func.hessian(corner),
        torch.func.jacfwd(torch.func.jacfwd(corner)),
    ):
        close(hessian(zero), np.diag([0, -1, -1]), 1e-6)
    close(torch.func.jvp(qt.exp, (zero,), (torch.ones(3),))[1], [0, 1, 1, 1], 0)
    gradients = torch.func.vmap(torch.func.grad(corner), 1)(batch)
    close(
        gradients[2],
        jax.grad(lambda v: qj.to_matrix(qj.from_rotvec(v))[0, 0])(batch[:, 2].numpy()),
        1e-6,
    )


def test_layouts_and_types():
    q = torch.randn(4, 6).T
    close(qt.normalize(q), q / q.norm(dim=1, keepdim=True), 1e-6)
    close(
        qt.rotate(q[0].expand(5, 4), [1, 0, 0]), qt.to_matrix(q[0])[:, 0].expand(5, 3), 1e-6
    )
    assert qt.to_matrix(torch.zeros(0, 4)).shape == (0, 3, 3)
    assert qt.slerp(q.bfloat16(), q.bfloat16(), 0.3).dtype == torch.bfloat16
    assert (
        qt.from_rotvec(torch.tensor([1, 0, 0])).dtype
        == qt.exp([1, 0, 0]).dtype
        == torch.float32
    )
    assert qt.losses.symmetric(q, q, "O").dtype == torch.float32
    with pytest.raises(ValueError, match=r"rotate: `points` must have shape"):
        qt.rotate(q, q)
    with pytest.raises(ValueError, match="cannot reach the device meta"):
        qt.wrap(qj.exp)(torch.zeros(3, device="meta"))
    with pytest.raises(ValueError, match="rotate: the tensors must be on one device"):
        qt.rotate(q, torch.zeros(3, device="meta"))
    w = torch.tensor(2.0, requires_grad=True)
    close(torch.autograd.grad(qt.norm([w, 0, 0, 0]), w)[0], 1, 0)


def test_in_place_changes_reach_neither_results_nor_gradients():
    x = torch.ones(100_000, 4)
    results = [qt.conjugate(x), *qt.wrap(lambda x: (x, x))(x)]
    x.zero_()
    results[2].zero_()
    assert results[0].abs().min() == results[1].min() == 1
    leaf = torch.ones(3, requires_grad=True)
    v = leaf * 1
    wanted = torch.autograd.grad(qt.exp(v).sum(), v)[0]
    q, wrapped = qt.exp(v), qt.wrap(qj.exp)(v)
    v.zero_()
    close(torch.autograd.grad(q.sum(), leaf, retain_graph=True)[0], wanted, 0)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        wrapped.sum().backward()


@pytest.mark.long
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers(start):
    # In a process of its own, for JAX's threads in this one make forking unsafe.
    code = f"""
import torch, quatjax.torch as qt
wanted = qt.from_rotvec(torch.eye(3))
loader = torch.utils.data.DataLoader(
    torch.eye(3), None, collate_fn=qt.from_rotvec, num_workers=1, timeout=60,
    multiprocessing_context={start!r},
)
torch.testing.assert_close(torch.stack(list(loader)), wanted)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_constants_outlive_the_mode_that_made_them():
    code = """
import torch, quatjax.torch as qt
q = torch.tensor([1.0, 0, 0, 0])
with torch.inference_mode():
    qt.to_matrix(q)
torch.func.grad(lambda q: qt.to_rotvec(q).sum())(q)
q.requires_grad_()
(qt.to_matrix(q)[1, 0] + qt.to_rotvec(q)[0]).backward()
assert q.grad.tolist() == [0, 2, 0, 2], q.grad
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_map_coordinates_beside_float32_tensors():
    place = np.array([458000.25, 5429000.125, 160.5])
    with pytest.raises(ValueError, match=r"map coordinates.*float64 tensors"):
        qt.rotate(qt.identity(), place)
    close(qt.rotate(qt.identity(dtype=torch.float64), place), place, 0)

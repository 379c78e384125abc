"""Beyond degree 5. `test_functions.py` holds `wigner` against its definition there."""

import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close, scipy_of, units
from marks import on_each_path
from processes import run

# Where Euler's angles are singular, and either side of the change of chart.
HARD = np.r_[np.eye(4), [[1, 1e-8, 0, 0], [1, 0, 1, 0], [1, 0.42, 0, 0], [1, 0.421, 0, 0]]]


@on_each_path("float64")
@pytest.mark.parametrize("convention", ["standard", "splat"])
def test_the_turned_function_has_the_old_values(on, convention, rng):
    q, directions = np.r_[HARD, units(rng, 4, 4)], rng.normal(size=(12, 3))
    old = rng.normal(size=(12, 64))
    new = on("harmonics.rotate", q, old, convention=convention)
    both = np.stack([directions, scipy_of(q).apply(directions)])
    before, after = on("harmonics.evaluate", both, degree=7, convention=convention)
    close((new * after).sum(1), (old * before).sum(1))
    many = np.tile(old, (8, 1, 1))  # then a fused call makes the matrices
    close(on("harmonics.rotate", q, many, convention=convention), np.tile(new, (8, 1, 1)))


@pytest.mark.slow
def test_three_derivatives_agree_with_those_of_the_matrices(rng):
    from fused import agree, qt, torch

    q, old, step = map(torch.tensor, (HARD, *(rng.normal(size=(8, n)) for n in (49, 4))))

    def orders(count):
        at = q.clone().requires_grad_()
        found = [qt.harmonics.rotate(at, old[:, :count])[:, :36].sin()]
        total = found[0].sum()
        for _ in range(3):
            found += torch.autograd.grad(total, at, create_graph=True)
            total = (found[-1] * step).sum()
        return [x.detach() for x in found]

    agree(orders(49), orders(36), 1e3)
    hessian = torch.func.hessian(lambda q, x: qt.harmonics.rotate(q, x)[:36].sin().sum())
    along = (torch.func.vmap(hessian)(q, old) * step[:, None]).sum(-1)
    agree([along], orders(36)[2:3], 1e3)


def test_a_padded_row_adds_nothing_to_a_gradient(rng):
    from fused import agree, qt, torch

    q, old = (torch.tensor(rng.normal(size=x)) for x in ((3, 4), 49))
    q[2], old.requires_grad = 0, True
    padded, whole = qt.harmonics.rotate(q, old), qt.harmonics.rotate(q[:2], old)
    assert padded[2].isnan().all()
    agree(*(torch.autograd.grad(x[:2].sin().sum(), old) for x in (padded, whole)))


@pytest.mark.long
def test_the_memory_of_a_gradient_in_jax():
    gradient = jax.grad(lambda q, x: (qj.harmonics.rotate(q, x) ** 3).sum(), (0, 1))
    shapes = [jax.ShapeDtypeStruct((500, n), "float32") for n in (4, 625)]
    memory = jax.jit(gradient).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 60e6


@pytest.mark.long
def test_the_memory_of_a_gradient_in_pytorch():
    pytest.importorskip("torch")
    result = run(
        """
import pathlib, torch, quatjax.torch as qt

def peak():
    status = pathlib.Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0])

q, x = (torch.randn(500, n, requires_grad=True) for n in (4, 625))
before = peak()
qt.harmonics.rotate(q, x).square().sum().backward()
print((peak() - before) // 1024)
"""
    )
    assert int(result.stdout) < 110, result.stderr

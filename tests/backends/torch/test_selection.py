"""Fixed indices lead to no atomic sum, at any order."""

import pytest
from gpu_mocks import AtomicSums, torch

import quatjax as qj
from quatjax._backends.torch.selection import rows_at

from catalogue import DIFFERENTIABLE
from marks import sweep

qt = qj.torch
BY_DATA = "spline.bspline", "spline.interpolate", "losses.point_distance"
"""Their indices come from the times, or from the nearest points."""


def derivatives(function, arguments, order):
    found = function(*arguments)
    found, every = found if isinstance(found, tuple) else [found], []
    for _ in range(order):
        total = sum((x * x.conj()).real.sum() for x in found)
        found = torch.autograd.grad(
            total, arguments, create_graph=True, materialize_grads=True
        )
        every += found
    return every


def require_no_atomic_sum(function, arguments, order):
    with AtomicSums() as sums:
        got = derivatives(function, arguments, order)
    assert not sums.seen
    with qt.fusion(False):
        torch.testing.assert_close(got, derivatives(function, arguments, order))


@sweep(
    "case",
    [x for x in DIFFERENTIABLE if x.name not in BY_DATA],
    ["to_matrix", "from_matrix", "kinematics.forward-(2, -1, 4, -1, 1)", "spline.bezier"],
)
def test_every_function(case):
    arguments = [torch.tensor(x, requires_grad=True) for x in case.batch(2)]
    require_no_atomic_sum(case.bound(qt), arguments, 2)


def test_harmonics_of_a_high_degree():
    arguments = [torch.randn(2, n, dtype=float, requires_grad=True) for n in (4, 64)]
    require_no_atomic_sum(qt.harmonics.rotate, arguments, 1)


def test_a_fused_function():
    x, table = (torch.randn(n, 3, dtype=float, requires_grad=True) for n in (2, 50))
    fused = qt.fuse("(3)")(lambda v: v[[2, 0, 0]] * table[7].flip(0))
    require_no_atomic_sum(lambda v, _: fused(v), [x, table], 3)


@pytest.mark.parametrize("indices", [(3, 0, 3, 3, 1, 0), (1, 2, 0, 4, 3), (2,)])
def test_in_every_mode(indices):
    func, x = torch.func, torch.randn(2, 5, 3, dtype=float)

    def in_every_mode(select):
        def function(x):
            return select(x.sin()).pow(3).sum()

        nestings = [
            outer(inner(function))(x)
            for outer in (func.jacrev, func.jacfwd)
            for inner in (func.jacrev, func.jacfwd)
        ]
        older = torch.autograd.functional.hessian(function, x, vectorize=True)
        mapped = func.vmap(func.grad(function), 3)(torch.stack([x, 2 * x], 3))
        return *nestings, older, mapped

    with AtomicSums() as sums:
        got = in_every_mode(lambda x: rows_at(x, indices, -2))
    assert not sums.seen
    torch.testing.assert_close(got, in_every_mode(lambda x: x[:, list(indices)]))

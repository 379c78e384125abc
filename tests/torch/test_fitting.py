"""`fit` on compiled loops: which residuals get them, and that they change no result."""

import functools
import re

import numpy as np
import pytest

pytest.importorskip("torch")

import torch
from torch.utils.flop_counter import FlopCounterMode

import quatjax.torch as qt
from quatjax._compiler.llvm import engine

from assertions import close
from marks import sweep

pytestmark = pytest.mark.usefixtures("seeded_torch")
normal = functools.partial(torch.randn, dtype=torch.float64)
COUNT = 5


def rows_of_two_kinds_in_one_vector():
    def residual(pose, points, seen):
        errors = qt.se3.apply(pose, points) - points - 0.1 * seen
        return torch.cat([errors.flatten(), 0.3 * qt.se3.log(pose)])

    data = normal(COUNT, 37, 3), normal(COUNT, 37, 3)
    return residual, qt.se3.exp(0.3 * normal(COUNT, 6)), data, {"group": "se3"}


def sums_and_shifts_of_the_data():
    def residual(x, y):
        return (
            y[1:] - x[0] * y[:-1] - x[1] * y.cumsum(0)[1:] - x[2] * y.flip(0)[1:] / y.std()
        )

    return residual, normal(COUNT, 3), (normal(COUNT, 300),), {"loss": "huber"}


def a_shared_matrix_with_bounds():
    matrix = normal(41, 12)
    data, options = (normal(COUNT, 41),), {"bounds": (-0.1, 0.1)}
    return lambda x, y: matrix @ x - y, normal(COUNT, 12), data, options


def indices_and_a_mask_in_the_data():
    owners = torch.arange(200).repeat(COUNT, 1) % 3
    data = owners, normal(COUNT, 200, 1) > 0, normal(COUNT, 200, 2)
    return lambda x, k, mask, y: (x[k] - y).where(mask, 0), normal(COUNT, 3, 2), data, {}


def constant_indices_of_unequal_counts():
    owners = torch.tensor([0, 2, 1, 0, 0, 2, 0, 1, 2])
    return lambda x, y: x[owners].sinh() - y, normal(COUNT, 3), (normal(COUNT, 9),), {}


def a_mean_of_the_rows():
    def residual(x, t, y):
        errors = x[0] * t + (x[1] * t) ** 3 - t**3 - 0.1 * y
        return errors - errors.mean()

    return residual, 1 + 0.1 * normal(COUNT, 2), (normal(COUNT, 8), normal(COUNT, 8)), {}


def weights_from_a_network():
    network = torch.nn.Sequential(torch.nn.Linear(20, 1), torch.nn.Sigmoid()).double()
    data = normal(COUNT, 30, 20), normal(COUNT, 30, 2)
    return lambda x, code, y: network(code) * (x - y), normal(COUNT, 2), data, {}


def a_fused_function():
    residual = qt.fuse("(4),(3),(3)")(lambda q, a, b: qt.rotate(q, a) - a - 0.2 * b)
    data = normal(COUNT, 9, 3), normal(COUNT, 9, 3)
    return residual, qt.identity(COUNT, torch.float64), data, {"group": "so3"}


def rows_and_unknowns_that_do_nothing():
    def residual(x, _, y):
        return torch.stack([x[0] - y, y * 2, y.new_tensor(3)])

    return residual, (normal(COUNT, 2), normal(COUNT, 1)), (normal(COUNT),), {}


PROBLEMS = {
    x.__name__: x
    for x in (
        rows_of_two_kinds_in_one_vector,
        sums_and_shifts_of_the_data,
        a_shared_matrix_with_bounds,
        indices_and_a_mask_in_the_data,
        constant_indices_of_unequal_counts,
        a_mean_of_the_rows,
        weights_from_a_network,
        a_fused_function,
        rows_and_unknowns_that_do_nothing,
    )
}


@sweep("name", PROBLEMS, ["sums_and_shifts_of_the_data"], rest="slow")
def test_loops_agree_with_operators(name):
    residual, start, data, options = PROBLEMS[name]()
    leaves = [x.requires_grad_() for x in data if x.is_floating_point()]

    def solve(on_loops):
        with qt.fusion(on_loops), qt.routes() as taken:
            found = qt.fit(residual, start, data, **options)
        assert [x.on_loops for x in taken] == [on_loops]
        assert found.converged.all()
        values = found.values if isinstance(start, torch.Tensor) else torch.cat(found[0], 1)
        gradients = torch.autograd.grad(values.sin().sum() + found.cost.sum(), leaves)
        return values.detach(), found.cost.detach(), found.unique, *gradients

    close(solve(True), solve(False), 1e-6)


def test_a_long_jacobian_is_a_loop_over_its_axes(monkeypatch):
    monkeypatch.setattr("quatjax._solver.dense.recorded._MOST_UNROLLED", 5)
    t, y = normal(COUNT, 20), normal(COUNT, 20)
    found = qt.fit(
        lambda x, t, y: x[0] * t * t + x[1] * t - y + x[2], normal(COUNT, 3), (t, y)
    )
    close(found.values, [np.polyfit(*x, 2) for x in zip(t, y, strict=True)], 1e-9)


@pytest.mark.parametrize(
    ("residual", "data", "reason"),
    [
        (
            lambda x, y: torch.linalg.svdvals(x * y.view(2, 2))[0] - 4,
            [[2.0, 0, 0, 1]],
            r"(?s)svdvals` has no loop.*test_fitting.py:\d+",
        ),
        (lambda x, y: (x * y).mean() - 2, [[1.0] * 101], "combines 101 numbers"),
        (
            lambda x, y: x - (y @ torch.ones(40, 40) @ torch.ones(40)) / 800,
            [[1.0] * 40],
            "as a network does",
        ),
        (lambda x, t: x - (t[1] - t[0]), [[2**40, 2**40 + 2]], "round its integers"),
    ],
)
def test_what_has_no_loop_runs_on_operators_and_says_why(residual, data, reason):
    with qt.routes() as taken:
        close(qt.fit(residual, [[1.0]], torch.tensor(data)).values, [[2]], 1e-5)
    ((name, on_loops, why),) = taken
    assert (name, on_loops) == ("fit", False)
    assert re.search(reason, why)


def test_state_is_read_at_each_call_and_compiles_nothing_more(monkeypatch):
    class Line:
        def __call__(self, x, t):
            return x * t - self.slopes["now"][0] * t - self.shift

    def solve(slope, shift, rows):
        line.slopes, line.shift = {"now": [slope]}, torch.tensor(shift)
        return qt.fit(line, [[0.0]] * 2, torch.ones(2, rows)).values[0].item()

    line = Line()
    assert solve(2.5, 1.0, 100) == pytest.approx(3.5)
    monkeypatch.setattr(engine, "compiled", None)
    assert solve(7.0, -3.0, 100) == pytest.approx(4)
    assert solve(0.5, 0.25, 97) == pytest.approx(0.75)


def test_no_loop_grows_with_the_rows(monkeypatch):
    def lines_compiled(rows):
        texts.clear()
        y = torch.rand(2, rows, 2, requires_grad=True)
        qt.fit(
            lambda x, y: (x * 0.3).tan() - y, torch.zeros(2, 2), y
        ).values.sum().backward()
        return sum(text.count("\n") for text in texts)

    texts, compiled = [], engine.compiled
    monkeypatch.setattr(
        engine, "compiled", lambda x, *a, **k: (texts.append(x), compiled(x, *a, **k))[1]
    )
    assert lines_compiled(40) > lines_compiled(5000)


def test_what_a_residual_keeps_for_later_is_no_stand_in():
    class Target:
        half = torch.tensor([1.5])

        @functools.cached_property
        def whole(self):
            return 2 * self.half

    target = Target()
    for _ in range(2):
        close(qt.fit(lambda x: x - target.whole, [[0.0]]).values, [[3]], 1e-6)


@pytest.mark.parametrize("count", [1, 2])
def test_inputs_may_be_overwritten_before_the_backward_pass(count):
    y, slope = torch.full((count, 1), 6.0, requires_grad=True), torch.tensor([3.0])
    found = qt.fit(lambda x, y: slope * x - y, torch.zeros(count, 1), y)
    y.detach().zero_(), slope.zero_()
    found.values.sum().backward()
    close(y.grad, [[1 / 3]] * count, 1e-6)


@pytest.mark.parametrize(
    ("formula", "dtype", "wanted"),
    [
        (lambda k: k * k % 7, torch.int64, 30_003**2 % 7),
        (lambda k: k + 2**30 - 2**30, torch.int64, 30_003),
        (lambda k: k + 3_000, torch.int16, 33_003 - 2**16),
    ],
)
def test_integers_keep_their_own_arithmetic(formula, dtype, wanted):
    data = torch.full((2, 1), 30_003, dtype=dtype)
    found = qt.fit(lambda x, k: x - formula(k), torch.zeros(2, 1), data)
    close(found.values, [[wanted]] * 2, 0.01)


def test_float64_in_a_float32_residual_is_not_rounded():
    far = torch.tensor([1e9 + 0.25], dtype=torch.float64)
    found = qt.fit(lambda x: x.double() + 1e9 - far, torch.zeros(1, 1))
    assert (found.values.dtype, found.converged.item()) == (torch.float32, True)
    close(found.values, [[0.25]], 1e-6)


def test_a_backward_pass_that_a_mode_watches_takes_the_operators():
    y = torch.tensor([[[2.0], [4], [9]]], requires_grad=True)
    with qt.routes() as taken:
        found = qt.fit(lambda x, y: 0.5 * x - y, torch.zeros(1, 1), y)
    with FlopCounterMode(display=False):
        (found.values + found.cost).sum().backward()
    assert taken[0].on_loops
    close(y.grad.flatten(), [2 / 3 - 3, 2 / 3 - 1, 2 / 3 + 4], 1e-5)


def test_each_context_and_transformation_keeps_the_loops():
    def root(y):
        return qt.fit(lambda x: x**3 - y, torch.ones(2, 1)).values.sum()

    def depth(y):
        square = torch.tensor([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
        return qt.pnp(square, square[:, :2] / y).values[6]

    y, func = torch.tensor(8.0), torch.func
    jacobian = functools.partial(torch.autograd.functional.jacobian, vectorize=True)
    with qt.routes() as taken:
        for function, value, slope in ((root, 4, 1 / 6), (depth, 8, 1)):
            for transform in (func.grad, func.jacrev, func.jacfwd):
                close(transform(function)(y), slope, 1e-4)
            close(jacobian(function, y), slope, 1e-4)
            for context in (
                torch.inference_mode(),
                torch.autocast("cpu"),
                torch.device("cpu"),
            ):
                with context:
                    close(function(y), value, 1e-4)
    assert [x.on_loops for x in taken] == [True] * 14

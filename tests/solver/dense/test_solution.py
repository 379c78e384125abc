"""The derivatives of a fit, and what a bad problem does to them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from assertions import close, difference_quotient, units
from marks import sweep


@pytest.mark.slow
def test_gradients_against_finite_differences(either, rng):
    """In the data, a bound that holds, the loss's scale and a closed-over array."""
    q, xp = either.q, either.xp
    points = rng.normal(size=(3, 6, 3))
    seen = points * np.array([0.5, 1, 2])[:, None, None] + rng.normal(0, 0.4, points.shape)

    def objective(seen, upper, scale, stretch):
        found = q.fit(
            lambda turn, size, a, b: q.rotate(turn, a * stretch[None]) * size[0] - b,
            (units(np.random.default_rng(1), 3, 4) * 0.1 + np.eye(4)[0], np.ones((3, 1))),
            (points, seen),
            group=("so3", None),
            bounds=(0, upper),
            loss="cauchy",
            loss_scale=scale,
        )
        return sum(xp.sin(3 * x).sum() for x in (*found.values, found.cost)), found

    step, at = either.with_gradients(objective), (seen, 1.3, 0.7, np.array([1, 0.9, 1.1]))
    at = tuple(map(np.asarray, at))
    (_, found), gradients = step(*at)
    assert found.converged.all()
    assert (found.values[1][:, 0] == 1.3).tolist() == [False, False, True]
    for k, gradient in enumerate(gradients):
        d = units(rng, gradient.size).reshape(gradient.shape)
        wanted = difference_quotient(
            lambda h, k=k, d=d: step(*at[:k], np.asarray(at[k] + h * d), *at[k + 1 :])[0][
                0
            ],
            1e-3,
        )
        assert np.vdot(gradient, d) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.slow
def test_a_bad_problem_stays_alone(both):
    """Its root is that of x³ = a y / k. The others have NaN, no slope and too few steps."""

    def objective(a, y, k):
        found = both.q.fit(
            lambda x, y, k: k * x**3 - a * y, np.full((4, 1), 2.1), (y, k), max_iterations=6
        )
        return (found.values**2).sum() + found.cost.sum(), found

    step, k = both.with_gradients(objective), np.array([1.0, 1, 0, 1])
    (_, found), gradients = step(1.0, np.array([8, np.nan, 8, 1e30]), k)
    assert found.converged.tolist() == [True, False, True, False]
    assert found.unique.tolist() == [True, False, False, False]
    close(found.values[:3, 0], [2, 2.1, 2.1])
    assert np.isnan(found.cost).tolist() == [False, True, False, False]
    # The third has only its cost, ½ (k x³ − a y)², with x at its start.
    close(gradients, (8 / 3 + 64, [1 / 3, 0, 8, 0], [-8 / 3, 0, -8 * 2.1**3, 0]), 1e-9)
    close(step(1.0, np.full(4, np.nan), k)[1], (0, np.zeros(4), np.zeros(4)), 0)


def cube_root(y, library=qj):
    return library.fit(lambda x: x**3 - y, np.ones((1, 1))).values[0, 0]


TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda y: jax.vmap(f)(jnp.stack([y, y + jnp.nan, y + 19]))[0],
    "grad": jax.grad,
    "jvp": lambda f: lambda y: jax.jvp(f, (y,), (jnp.ones_like(y),))[1],
}
ORDERS = [
    *map(" of ".join, itertools.permutations(TRANSFORMS)),
    "grad of grad",
    "jvp of jvp",
]


@pytest.mark.slow
@sweep("order", ORDERS, ["jit of grad of vmap of jvp"])
def test_every_order_of_transformations(order):
    function, order = cube_root, order.split(" of ")
    for name in reversed(order):
        function = TRANSFORMS[name](function)
    close(function(jnp.asarray(8.0)), -1 / 144, 1e-9)


@pytest.mark.slow
def test_traced_options_that_are_wrong_mark_their_problem():
    def converged(upper, scale):
        return qj.fit(
            lambda x: x - 3, np.ones((2, 1)), bounds=(0, upper), loss_scale=scale
        )[3]

    converged, upper = jax.jit(converged), np.array([[2.0], [-1]])
    assert converged(upper, 1.0).tolist() == [True, False]
    assert converged(upper, 0.0).tolist() == [False, False]


class TestPyTorch:
    @pytest.fixture
    def torch(self):
        return pytest.importorskip("torch")

    def test_first_derivatives_in_each_mode(self, torch, qt):
        y, func = torch.tensor(8.0, dtype=torch.float64), torch.func
        for transform in (func.grad, func.jacrev, func.jacfwd):
            close(transform(lambda y: cube_root(y, qt))(y), 1 / 12, 1e-9)

    @pytest.mark.slow
    def test_a_second_derivative_is_refused(self, torch, qt):
        y, func = torch.tensor(8.0, dtype=torch.float64, requires_grad=True), torch.func
        for outer, inner in itertools.product((func.grad, func.jacfwd), repeat=2):
            with pytest.raises(RuntimeError, match="first derivatives only"):
                outer(inner(lambda y: cube_root(y, qt)))(y.detach())
        (slope,) = torch.autograd.grad(cube_root(y, qt), y, create_graph=True)
        with pytest.raises(RuntimeError, match="first derivatives only"):
            slope.backward()

    @pytest.mark.filterwarnings("ignore:The .grad attribute")  # from any graph break
    def test_a_module_in_the_residual_under_each_context(self, torch, qt):
        layer = torch.nn.Linear(2, 2)
        layer.load_state_dict(
            {"weight": torch.tensor([[3, 1], [0, 7]]), "bias": torch.ones(2)}
        )

        def solve():
            found = qt.fit(
                lambda x, y: layer(x) - y, torch.zeros(1, 2), torch.full((1, 2), 2.0)
            )
            return found.values[0]

        for context in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
            with context:
                close(solve().detach(), [2 / 7, 1 / 7], 1e-6)
        torch.compile(lambda: 2 * solve()[1], backend="eager")().backward()
        close(layer.bias.grad, [0, -2 / 7], 1e-6)

    def test_a_backward_pass_outside_autograd_is_noticed(self, torch):
        class Twice(torch.autograd.Function):
            generate_vmap_rule = True
            forward = staticmethod(lambda x: 2 * x)
            setup_context = staticmethod(lambda *_: None)
            backward = staticmethod(lambda _, cotangent: 2 * cotangent.detach())

        with pytest.raises(RuntimeError, match="backward pass must be differentiable"):
            qj.torch.fit(lambda x: Twice.apply(x) + x - 1, [[0.0]])

    def test_the_graph_does_not_grow_with_the_steps(self, torch, qt):
        def nodes(start):
            y = torch.tensor(8.0, requires_grad=True)
            found = qt.fit(lambda x: x**3 - y, [[start]])
            seen, pending = set(), [found.values.grad_fn]
            while pending:
                if (node := pending.pop()) and node not in seen:
                    seen.add(node)
                    pending += [x for x, _ in node.next_functions]
            return found.iterations.item(), len(seen)

        (few, small), (many, large) = nodes(2.1), nodes(1e3)
        assert many > 3 * few
        assert small == large

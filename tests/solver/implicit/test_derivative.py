import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_fits

import quatjax as qj
from quatjax.least_squares import Term, between, solve

from assertions import close, difference_quotient, mostly_right, units
from marks import long, slow, sweep
from scenes import BOTH_SOLVERS, FIRST, SOLVERS, Scene, noisy_ring, planar_edge


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "loss", "fixed"),
    [
        ("cholesky", "cauchy", FIRST),
        ("cholesky", None, None),
        long("cg", "huber", FIRST),
        long("cg", None, None),
    ],
)
def test_gradients_with_large_residuals(solver, loss, fixed, rng):
    scene = Scene(noise=0.5)

    def objective(seen, poses):
        terms, start = scene.terms(seen, loss=loss), scene.start | {"poses": qj.Pose(poses)}
        result = solve(terms, start, fixed=fixed, linear_solver=solver, tolerance=0)
        local = qj.se3.apply(
            result.variables["poses"].wxyz_xyz[1], result.variables["points"]
        )
        return jnp.sin(local).sum() + result.cost + result.weights[0].sum()

    at = scene.seen, scene.poses
    both = jax.jit(jax.value_and_grad(objective, (0, 1)))
    gradients = both(*at)[1]
    for k, gradient in enumerate(gradients):
        d = units(rng, gradient.size).reshape(gradient.shape)
        wanted = difference_quotient(
            lambda h, k=k, d=d: both(*at[:k], at[k] + h * d, *at[k + 1 :])[0], 1e-3
        )
        assert np.vdot(gradient, d) == pytest.approx(wanted, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("solver", BOTH_SOLVERS)
def test_second_derivatives(solver):
    def root(y):
        term = Term(cube, [("x", [0, 0])], (jnp.stack([y - 5, y + 5]),))
        return solve([term], {"x": [[1]]}, linear_solver=solver, tolerance=0).variables[
            "x"
        ][0, 0]

    close(jax.jit(jax.hessian(root))(8.0), -1 / 144, 1e-9)


def on_a_parabola(x, y):
    return jnp.stack([x[0], x[0] ** 2]) - y


@pytest.mark.parametrize("solver", BOTH_SOLVERS)
def test_the_residuals_own_curvature_counts(solver):
    """The point of y = x² nearest to (a, b) has 2x³ + (1 − 2b) x = a. Here it is x = 1."""

    def nearest(point):
        term = Term(on_a_parabola, [("x", [0])], (point[None],))
        return solve([term], {"x": [[2]]}, linear_solver=solver).variables["x"][0, 0]

    # JᵀJ alone would give 5 in place of the 9.
    close(jax.jit(jax.grad(nearest))(np.array([5.0, -1])), np.array([1, 2]) / 9, 1e-3)


def cube(x, y):
    return x**3 - y


def root_by(route):
    """The cube root of a scalar, or for a graph a mean that has the same slope at 8."""

    def of_a_graph(y):
        steps = qj.se3.from_parts(qj.identity(), jnp.outer(jnp.r_[y / 6, 1], np.eye(3)[0]))
        graph = qj.posegraph.PoseGraph(
            [0, 1], qj.se3.identity(2), [[0, 1]] * 2, steps, [np.eye(6)] * 2, [1, 0]
        )
        return qj.posegraph.solve(graph).poses[1, 4]

    def root(y):
        term = Term(cube, [("x", [0])], (y[None],))
        return solve([term], {"x": [[1]]}, linear_solver=route).variables["x"][0, 0]

    return of_a_graph if route == "posegraph" else root


TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda y: jax.vmap(f)(jnp.stack([y, y + 19]))[0],
    "grad": jax.grad,
    "jvp": lambda f: lambda y: jax.jvp(f, (y,), (jnp.ones_like(y),))[1],
}


ORDERS = [" of ".join(x) for n in (2, 4) for x in itertools.permutations(TRANSFORMS, n)]


@pytest.mark.slow
@sweep("order", ORDERS, ["grad of vmap", "jit of grad of vmap of jvp"])
@pytest.mark.parametrize("route", ["cholesky", "cg", long("posegraph")])
def test_every_order_of_transformations(route, order):
    function, order = root_by(route), order.split(" of ")
    for name in reversed(order):
        function = TRANSFORMS[name](function)
    wanted = (7 / 6, 1 / 12, 0) if route == "posegraph" else (2, 1 / 12, -1 / 144)
    close(function(jnp.asarray(8.0)), wanted[len({"grad", "jvp"} & set(order))], 1e-9)


@pytest.mark.slow
def test_a_batch_of_solves_through_pytorch():
    torch = pytest.importorskip("torch")
    y = torch.tensor([8.0, 27.0], dtype=torch.float64, requires_grad=True)
    qj.torch.wrap(jax.vmap(root_by("cholesky")))(y).sum().backward()
    close(y.grad, [1 / 12, 1 / 27], 1e-9)


@pytest.mark.parametrize("solver", BOTH_SOLVERS)
def test_short_of_a_minimum_the_gradient_is_nan_unless_it_is_masked(solver):
    def root(y):
        term = Term(cube, [("x", [0])], (y[None],))
        result = solve([term], {"x": [[2]]}, linear_solver=solver, max_iterations=1)
        return result.variables["x"][0, 0]

    gradient = jax.jit(
        jax.grad(lambda y, mask: jnp.where(mask, jax.vmap(root)(y), 0).sum())
    )
    y = np.array([8.0, 1e6])
    close(gradient(y, np.array([True, False])), [1 / 12, 0])
    assert np.isnan(gradient(y, np.array([True, True]))).tolist() == [False, True]


def chain_gradient(count, fixed):
    """Of the end-to-end distance in the middle step's turn, and the value by geometry."""
    headings = np.arange(count + 1) * np.pi / count
    ways = np.c_[np.cos(headings), np.sin(headings)]
    places, rows = np.r_[[[0, 0]], np.cumsum(ways[:-1], 0)], np.arange(count)

    def distance(change):
        steps = qj.se2.from_parts(
            np.pi / count + change * (1.0 * (rows == count // 2)), [1, 0]
        )
        term = Term(planar_edge, [("x", rows), ("x", rows + 1)], (steps,))
        start = {"x": qj.PlanarPose(np.c_[ways, places])}
        held = {"x": np.arange(count + 1) == 0} if fixed else None
        found = solve([term], start, fixed=held).variables["x"].cos_sin_xy
        return jnp.linalg.norm(found[-1, 2:] - found[0, 2:])

    (a, b), (c, d) = places[-1], places[-1] - places[count // 2 + 1]
    return jax.jit(jax.grad(distance))(0.0), (b * c - a * d) / np.hypot(a, b)


@pytest.mark.slow
def test_a_long_chain_with_a_free_gauge():
    got, wanted = chain_gradient(10_000, fixed=False)
    assert got == pytest.approx(wanted, rel=1e-5)


@pytest.mark.long
def test_in_32_bits_a_chain_is_right_until_rounding_would_spoil_it(jax_defaults):
    got, wanted = chain_gradient(1000, fixed=False)
    assert got == pytest.approx(wanted, rel=1e-4)
    assert np.isnan(chain_gradient(10_000, fixed=True)[0])


@pytest.mark.long
def test_conjugate_gradients_in_32_bits_finish_the_derivative(jax_defaults):
    rows = np.arange(3000)

    def opposite(gaps):
        term = Term(
            lambda a, b, gap: b - a - gap, [("x", rows), ("x", np.roll(rows, -1))], (gaps,)
        )
        result = solve([term], {"x": 0 * gaps}, fixed={"x": rows == 0}, linear_solver="cg")
        return result.variables["x"][1500, 0]

    gradient = jax.jit(jax.grad(opposite))(np.zeros((3000, 1), np.float32))
    close(gradient[:, 0], np.where(rows < 1500, 0.5, -0.5), 2e-3)


@pytest.mark.long
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_soft_ring_with_a_free_gauge_in_32_bits(solver, jax_defaults):
    def across(steps, poses, **options):
        edges = between("x", *rows, qj.Pose(steps), np.eye(6, dtype=steps.dtype))
        found = solve([edges], {"x": qj.Pose(poses)}, **options).variables["x"].wxyz_xyz
        return qj.se3.compose(qj.se3.inverse(found[0]), found[20])[4:].sum(), found

    rows = noisy_ring(0)[1]
    narrow = jax.jit(
        jax.grad(functools.partial(across, linear_solver=solver), has_aux=True)
    )
    exact = jax.jit(functools.partial(across, tolerance=0))
    for seed in range(8):
        poses, _, steps = noisy_ring(seed, radius=5 + 2 * seed)
        gradient, found = (np.array(x, float) for x in narrow(steps, poses))
        size = np.linalg.norm(gradient)
        with jax.enable_x64():
            wanted = difference_quotient(
                lambda h, x=steps, d=gradient / size, y=found: exact(x + h * d, y)[0], 1e-3
            )
        assert size == pytest.approx(float(wanted), rel=0.01)


@pytest.mark.parametrize(
    ("solver", "family", "loss", "dtype", "count"),
    [
        slow("cholesky", "gauges", "cauchy", "float32", 5),
        *(
            long(solver, family, loss, dtype, 15)
            for solver in SOLVERS
            for family, loss in zip(
                random_fits.FAMILIES, ("huber", "cauchy", "huber", None), strict=True
            )
            for dtype in ("float32", "float64")
        ),
    ],
)
def test_random_problems(solver, family, loss, dtype, count):
    mostly_right(random_fits.verdicts(f"jax {solver}", family, loss, dtype, count))

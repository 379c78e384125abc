"""A term's information, shared arrays and scales, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from quatjax.least_squares import Term, cost, covariance, solve, with_derivatives

from assertions import close, difference_quotient
from scenes import BOTH_IN_THE_LONG_TIER, BOTH_SOLVERS, offset

ROWS, START = [("x", np.zeros(40, int))], {"x": np.zeros((1, 2))}


def mapped(x, y, matrix):
    return matrix @ x - y


@pytest.fixture
def linear(rng):
    """Observations, their information, and a matrix with as many rows as there are."""
    roots = rng.normal(size=(40, 9, 9))
    return rng.normal(size=(40, 9)), roots @ roots.mT, rng.normal(size=(9, 2))


def terms_of(y, information, matrix):
    return [Term(mapped, ROWS, (y,), information=information, shared=(matrix,))]


def by_normal_equations(y, information, matrix):
    information = jnp.broadcast_to(information, (40, 9, 9))
    hessian = matrix.T @ information.sum(0) @ matrix
    return jnp.linalg.solve(
        hessian, matrix.T @ jnp.einsum("mij,mj->i", information, y)
    ), hessian


@pytest.mark.parametrize("solver", BOTH_SOLVERS)
@pytest.mark.parametrize("which", [0, slice(None)], ids=["one matrix", "one each"])
def test_generalised_least_squares(linear, which, solver):
    y, information, matrix = linear[0], linear[1][which], linear[2]
    terms, (x, hessian) = (
        terms_of(y, information, matrix),
        by_normal_equations(y, information, matrix),
    )
    result, r = solve(terms, START, linear_solver=solver), np.asarray(matrix @ x) - y
    close(result.variables["x"][0], x, 1e-9)
    wanted = 0.5 * (r[:, None] @ information @ r[..., None]).sum()
    close((result.cost, cost(terms, result.variables)), (wanted, wanted), 1e-9)
    close(covariance(terms, result.variables, "x")[0], np.linalg.inv(hessian))


@pytest.mark.slow
@pytest.mark.parametrize("route", ["cholesky", "cg", "found elsewhere"])
def test_gradients_reach_the_information_and_what_is_shared(linear, route):
    found = solve(terms_of(*linear), START)

    def first(*arrays):
        if route == "found elsewhere":
            return with_derivatives(terms_of(*arrays), found).variables["x"][0, 0]
        return solve(terms_of(*arrays), START, linear_solver=route).variables["x"][0, 0]

    dy, dinformation, dmatrix = jax.grad(lambda xs: by_normal_equations(*xs)[0][0])(linear)
    wanted = dy, (dinformation + dinformation.mT) / 2, dmatrix
    close(jax.jit(jax.grad(first, (0, 1, 2)))(*linear), wanted, 1e-9)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_each_residual_has_its_own_scale_and_infinity_is_no_loss(loss):
    y, scales = np.array([0.0, 1, 5, 9]), np.array([np.inf, 0.5, 2, 1])

    def wanted(x, scales=scales):
        r, c = 2 * abs(x - y[1:]), scales[1:]
        huber = np.where(r < c, r * r, 2 * c * r - c * c)
        return (
            2 * x**2
            + (huber if loss == "huber" else c * c * np.log1p((r / c) ** 2)).sum() / 2
        )

    def terms(scales):
        rows, options = [("x", [0] * 4)], {"loss": loss, "information": [[4]]}
        return [Term(offset, rows, (y[:, None],), loss_scale=scales, **options)]

    result, best = (
        solve(terms(scales), {"x": [[0.0]]}),
        minimize(lambda x: wanted(*x), 0, tol=1e-10),
    )
    close(
        (result.variables["x"][0], result.cost, result.weights[0][0]),
        (best.x, best.fun, 1),
        1e-6,
    )
    slopes = jax.grad(lambda c: cost(terms(c), {"x": [[0.3]]}))(scales)
    close(
        slopes,
        [
            difference_quotient(lambda h, e=e: wanted(0.3, scales + h * e))
            for e in np.eye(4)
        ],
        1e-9,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"information": np.eye(3)}, "2 components, so `information` must be 2×2, got 3×3"),
        ({"information": np.ones((2, 3))}, r"shape \(k, k\) or \(1, k, k\), got \(2, 3\)"),
        ({"information": [np.eye(2)] * 2}, r"shape \(k, k\) or \(1, k, k\)"),
        ({"information": [1, 1]}, r"shape \(k, k\)"),
        ({"information": [[1e6, 1], [0, 1]]}, "must be symmetric"),
        ({"information": [[1, 2], [2, 1]]}, "must be positive semidefinite"),
        (
            {"information": [[1, 2], [2, 1]], "solver": "cg"},
            "must be positive semidefinite",
        ),
        ({"information": [[1, 0], [0, np.nan]]}, "information` must be finite"),
        ({"loss_scale": [1, 2]}, r"`loss_scale` must be one number or have shape \(1,\)"),
        ({"loss_scale": [0]}, "`loss_scale` must be positive"),
        ({"shared": np.eye(2)}, "`shared` must be a tuple"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        one_offset(**options)


def one_offset(information=None, solver="cholesky", **options):
    term = Term(offset, [("x", [0])], ([[1.0, 2]],), information=information, **options)
    return solve([term], START, linear_solver=solver)


@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_traced_information_may_be_singular_or_rounded_but_not_wrong(solver):
    matrices = [
        [[1, 1], [1, 1]],
        [[0, 0], [0, 0]],
        [[2, 1 + 1e-7], [1, 2]],
        [[2, 1], [0, 2]],
        [[1, 2], [2, 1]],
    ]
    results = jax.jit(jax.vmap(lambda x: one_offset(x, solver)))(np.array(matrices))
    assert results.reason == ["converged"] * 3 + ["invalid"] * 2
    close(results.variables["x"][:3].sum((1, 2)), [3, 0, 3], 1e-6)


def test_traced_information_is_judged_alike_with_and_without_rounding(linear):
    y, information, matrix = linear
    exact = (information + information.mT) / 2
    rounded, wrong = exact.copy(), exact.copy()
    rounded[7, 0, 1] *= 1 + 1e-12
    wrong[7, 0, 1] += 1
    total = jax.jit(jax.value_and_grad(lambda x: cost(terms_of(y, x, matrix), START)))
    slopes = y[:, :, None] * y[:, None] / 2
    for good in (exact, rounded):
        close(total(good), ((slopes * exact).sum(), slopes), 1e-9)
    value, gradient = total(wrong)
    assert np.isnan(value)
    assert np.isnan(gradient[7]).all()

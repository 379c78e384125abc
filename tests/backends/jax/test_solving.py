"""What the solvers lower to for a GPU, where a product's default precision is TF32."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, cost, solve

MATRIX = np.float32([[1, 2], [3, 5], [0, 1]])


def residual(x, y):
    return jnp.sin(MATRIX @ x) - y


def terms(y):
    return [Term(residual, [("x", np.arange(4))], (y,))]


def by_fit(x, y):
    return qj.fit(residual, x, (y,)).values.sum()


def by_cost(x, y):
    return cost(terms(y), {"x": x})


def by_cg(x, y):
    return solve(terms(y), {"x": x}, linear_solver="cg").variables["x"].sum()


def fit_with_gradient(x, y):
    return jax.grad(by_fit, 1)(x, y)


def cg_with_gradient(x, y):
    return jax.grad(by_cg, 1)(x, y)


@pytest.mark.slow
@pytest.mark.parametrize("program", [by_fit, by_cost, fit_with_gradient, cg_with_gradient])
def test_no_product_of_a_residual_or_of_a_solver_is_rounded(program, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traced = jax.jit(program).trace(np.ones((4, 2), "float32"), np.ones((4, 3), "float32"))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [x for x in products if "HIGHEST" not in x] == []

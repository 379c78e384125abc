"""A solve reads its residual as it is now, and compiles it again only if it has changed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quatjax.least_squares import Term, cost, covariance, solve

from assertions import close
from marks import with_jax_defaults
from scenes import BOTH_IN_THE_LONG_TIER

START = {"x": [[1.0]]}


class Camera:
    def __init__(self, focal):
        self.focal = focal

    def residual(self, x):
        return self.focal * x - 6


def solved(residual, **options):
    return solve([Term(residual, [("x", [0])])], START, **options).variables["x"][0, 0]


@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_an_object_that_changes(solver):
    camera = Camera(0)
    terms = [Term(camera.residual, [("x", [0])])]
    for camera.focal in (1, 2):
        close(
            solve(terms, START, linear_solver=solver).variables["x"], [[6 / camera.focal]]
        )
        close(cost(terms, START), (6 - camera.focal) ** 2 / 2)
        close(covariance(terms, START, "x"), [[[camera.focal**-2]]])


@pytest.mark.slow
@with_jax_defaults
def test_an_array_that_is_bound_anew_or_changes_by_less_than_float32_sees():
    state = {"goal": np.array([1e3])}

    def residual(x):
        return x + 1e3 - state["goal"]

    close(solved(residual), 0)
    state["goal"] = np.array([1e3 + 1e-6])
    close(solved(residual), 1e-6, 1e-11)
    state["goal"][0] += 1e-6
    close(solved(residual), 2e-6, 1e-11)


@pytest.mark.slow
def test_each_solve_in_one_trace_keeps_its_own_residual():
    camera = Camera(0)

    def residual(x, y):
        return camera.focal * x * x - y

    def total(y):
        roots = []
        for camera.focal in (1, 4):
            term = Term(residual, [("x", [0])], (y[None],))
            roots.append(solve([term], START).variables["x"][0, 0])
        return sum(roots)

    close(jax.value_and_grad(jax.jit(total))(4.0), (3, 0.375), 1e-9)


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvps(lambda change, *_: 2 * change)


@dataclasses.dataclass
class Model:
    """It cannot be hashed, and makes new inner programs in each trace."""

    goal: np.ndarray

    def residual(self, x):
        x = jax.lax.fori_loop(0, 2, lambda _, y: doubled(y), x)
        return jax.lax.cond(x[0] > 0, lambda: x - self.goal, lambda: x)


@pytest.mark.slow
@with_jax_defaults
def test_an_unchanged_residual_is_compiled_once(caplog):
    model = Model(np.array([8.0]))
    close(solved(model.residual), 2)
    with jax.log_compiles():
        close(solved(model.residual), 2)
    assert "Compiling" not in caplog.text
    model.goal[0] = 12
    close(solved(model.residual), 3)


@pytest.mark.slow
@with_jax_defaults
def test_an_array_that_the_users_own_jit_holds_in_32_bits(caplog):
    far, x = np.array([1e3 + 1e-6]), jnp.zeros(1)
    residual = jax.jit(lambda x: x + far - 1e3)
    close(residual(x), [0])
    close(solved(residual), -1e-6, 1e-11)
    assert (residual(x).dtype, residual(x)[0]) == ("float32", 0)
    with jax.log_compiles():
        close((solved(residual), residual(x)[0]), (-1e-6, 0), 1e-11)
    assert "Compiling" not in caplog.text

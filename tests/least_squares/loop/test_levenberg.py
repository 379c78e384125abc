import jax
import jax.numpy as jnp
import pytest

from quatjax.least_squares import Term, solve

from assertions import close
from scenes import SOLVERS


def steep(x):
    return jnp.r_[10 * (x[1] - x[0] ** 2), 1 - x[0]]


@pytest.mark.parametrize("solver", SOLVERS)
def test_it_says_why_it_stopped(solver, capsys):
    def run(residual, **options):
        return solve(
            [Term(residual, [("x", [0])])],
            {"x": [[-1.2, 1], [7, 8]]},
            linear_solver=solver,
            **options,
        )

    close(run(steep).variables["x"], [[1, 1], [7, 8]], 1e-9)
    stopped = run(steep, max_iterations=3, progress=True)
    assert (stopped.converged, stopped.iterations, stopped.reason) == (
        False,
        3,
        "max_iterations",
    )
    assert capsys.readouterr().err.count("damping") == 3
    assert run(lambda x: 2 * jax.lax.stop_gradient(x) - x).reason == "stalled"
    assert not run(lambda x: jnp.where(x < 2, x - 3, jnp.nan)).converged
    flat = run(lambda x: x**2 + 1)  # a column of the Jacobian vanishes, and stops the other
    assert (flat.reason, 1.01 < flat.cost < 1.1) == ("stalled", True)  # the least is 1
    # Freudenstein and Roth's local minimum, where the Jacobian is singular.
    local = run(
        lambda x: (
            x[0]
            + jnp.r_[
                ((5 - x[1]) * x[1] - 2) * x[1] - 13, ((x[1] + 1) * x[1] - 14) * x[1] - 29
            ]
        )
    )
    assert (local.converged, 2 * local.cost) == (True, pytest.approx(48.9842, rel=1e-5))

import jax
import numpy as np

from quatjax._solver.sparse_cg.products import Linearization
from quatjax.least_squares import prior
from quatjax.least_squares._checks import checked_problem

from assertions import close


def test_the_preconditioner_inverts_the_block_of_the_free_components():
    term = prior("x", [0], [[0.0, 0]], [[2.0, 1], [1, 2]])
    problem = checked_problem("solve", [term], {"x": [[5, 4]]}, {"x": [[False, True]]})

    @jax.jit
    def preconditioned(problem, rhs):
        return Linearization(problem, problem.values).preconditioner(0 * rhs)(rhs)

    close(preconditioned(problem, np.array([1.0, 0])), [0.5, 0], 1e-7)

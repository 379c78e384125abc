import pickle

import jax
import numpy as np
import pytest

from quatjax import posegraph

from assertions import close
from false_closures import with_edges


@pytest.mark.slow
def test_a_solution_keeps_its_weights_through_jit_and_pickle(spoilt):
    graph, is_true = spoilt
    eager = posegraph.solve(graph, loss="truncated")
    traced = jax.jit(lambda graph: posegraph.solve(graph, loss="truncated"))(graph)
    for solution in (
        traced,
        pickle.loads(pickle.dumps(eager)),
        eager._replace(cost=eager.cost),
    ):
        close(tuple(solution), eager)
        close((solution.weights, solution.loss_scale), (is_true, eager.loss_scale))
    plain = jax.jit(lambda x: x)(posegraph.solve(with_edges(graph, is_true)))
    assert (len(jax.tree.leaves(plain)), plain.loss_scale) == (4, 1)
    close(plain.weights, np.ones(is_true.sum()), 0)

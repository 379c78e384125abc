from dataclasses import replace

import jax
import numpy as np
import pytest

from quatjax import posegraph


def test_bad_graphs_are_explained(graph):
    for change, message in [
        ({"edges": graph.edges + 1}, "`edges` must hold row numbers below 18, got 18"),
        ({"poses": graph.poses[1:]}, "`poses` must have shape"),
        ({"measurements": 0 * graph.measurements}, "`measurements` .* row 0"),
        ({"information": np.nan * graph.information}, "`information` must be finite"),
    ]:
        with pytest.raises(ValueError, match=f"posegraph.solve: {message}"):
            posegraph.solve(replace(graph, **change))
    with pytest.raises(ValueError, match="`loss` must be"):
        posegraph.solve(graph, loss="tukey")
    traced = jax.jit(posegraph.solve)(replace(graph, poses=np.nan * graph.poses))
    assert np.isnan(traced.poses).all()
    assert not traced.converged

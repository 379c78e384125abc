from dataclasses import replace

import numpy as np
import pytest

from false_closures import with_false_closures
from pose_graph import made_up_graph


@pytest.fixture(scope="session")
def graph():
    graph, _ = made_up_graph(laps=3, per_lap=6, noise=0.1)
    roots = np.random.default_rng(0).normal(size=graph.information.shape)
    return replace(graph, information=roots @ roots.mT + np.eye(6))


@pytest.fixture(scope="session")
def spoilt():
    """Ten false loop closures for each true one; and the mask of true edges."""
    return with_false_closures(
        made_up_graph(laps=3, per_lap=12, noise=0.005, seed=1)[0], 10
    )

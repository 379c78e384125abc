from dataclasses import replace

from quatjax import posegraph, se3

from assertions import close
from pose_graph import made_up_graph


def test_exact_measurements_are_met_by_the_chordal_start():
    graph, truth = made_up_graph(laps=3, per_lap=6, noise=1e-30)
    graph = replace(graph, poses=se3.identity(18), information=graph.information * 1e-60)
    close(se3.difference(posegraph.initialize(graph), truth), 0, 1e-9)
    assert posegraph.solve(graph).converged

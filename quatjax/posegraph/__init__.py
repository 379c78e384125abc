"""Pose graphs: one kind of term for `least_squares`, with a start by chordal relaxation."""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.posegraph._graph import PoseGraph
from quatjax.posegraph._solution import Solution
from quatjax.posegraph._solve import cost, covariance, initialize, solve, terms

__all__ = ["PoseGraph", "Solution", "cost", "covariance", "initialize", "solve", "terms"]
_publish(__name__)

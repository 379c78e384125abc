"""Pose graphs: one kind of term for `least_squares`, with a start by chordal relaxation."""

from quatjax.posegraph._graph import PoseGraph
from quatjax.posegraph._solution import Solution
from quatjax.posegraph._solve import cost, covariance, initialize, solve

__all__ = ["PoseGraph", "Solution", "cost", "covariance", "initialize", "solve"]

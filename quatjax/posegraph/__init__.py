"""Pose graphs: their cost, a start by chordal relaxation, and a differentiable solver."""

from quatjax.posegraph._graph import PoseGraph, cost
from quatjax.posegraph._solve import Solution, initialize, solve

__all__ = ["PoseGraph", "Solution", "cost", "initialize", "solve"]

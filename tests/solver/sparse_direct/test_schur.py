"""Elimination, against a dense solve of the same equations."""

import numpy as np
import pytest

from quatjax._solver.definite import diagonalized
from quatjax._solver.sparse_direct import schur
from quatjax._solver.sparse_direct.equations import Equations, Layout

from assertions import close

COUNTS, STEPS = {"camera": 4, "lens": 2, "point": 40}, {"camera": 3, "lens": 1, "point": 2}
TERMS = {
    "a bundle": [("camera", "point")],
    "the point in the middle": [("camera", "point", "lens")],
    "two kinds that meet": [("point", "camera"), ("lens", "point"), ("camera", "camera")],
    "a prior on the points": [("camera", "point"), ("point",)],
}


def test_small_matrices_are_diagonalized(rng):
    roots = rng.normal(size=(5, 4, 6))
    turns, pivots = diagonalized(roots @ roots.mT)
    close(turns @ roots @ roots.mT @ turns.mT, pivots[..., None] * np.eye(4))
    close(np.triu(turns), np.tile(np.eye(4), (5, 1, 1)), 0)


@pytest.mark.parametrize("batch", [8, 1024])
@pytest.mark.parametrize("name", TERMS)
def test_the_step_is_the_dense_one(name, batch, rng, monkeypatch):
    monkeypatch.setattr(schur, "_BATCH", batch)
    fixed = {k: np.arange(n) % 7 == 1 for k, n in COUNTS.items()}
    layout = Layout({k: (fixed[k], STEPS[k]) for k in COUNTS})
    reads = [
        layout.read(names, [rng.integers(COUNTS[k], size=90) for k in names])
        for names in TERMS[name]
    ]
    dense, blocks = np.zeros((layout.starts[-1],) * 2), []
    for read in reads:
        jacobians = rng.normal(size=(90, 2, sum(read.sizes)))
        hessians = jacobians.mT @ jacobians
        blocks.append(lambda down, across, x=hessians: x[:, down][..., across])
        for nodes, block in zip(read.nodes, hessians, strict=True):
            unknowns = np.concatenate([np.arange(*layout.starts[k : k + 2]) for k in nodes])
            np.add.at(dense, np.ix_(unknowns, unknowns), block)
    free, rhs = np.repeat(layout.free, layout.sizes), rng.normal(size=(len(dense), 3))
    diagonal, wanted = dense.diagonal() * free, np.zeros_like(rhs)
    damped = dense + np.diag(np.where(diagonal == 0, 1, 0.01 * diagonal))
    wanted[free] = np.linalg.solve(damped[np.ix_(free, free)], rhs[free])

    for eliminates in (True, False):
        equations = Equations(layout, reads, eliminates)
        assert (equations.elimination is not None) == eliminates
        factor = equations.factorised(blocks, 0.01)
        close((factor.solve(rhs), factor.solve(rhs[:, 0])), (wanted, wanted[:, 0]), 1e-9)
        close(factor.diagonal, diagonal)

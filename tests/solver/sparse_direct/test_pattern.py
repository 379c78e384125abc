"""The index arithmetic, against dense matrices that are filled block by block."""

import numpy as np
import pytest

from quatjax._solver.sparse_direct.pattern import Pattern, Tuples, ranges
from quatjax.least_squares import Term, solve

from assertions import close

SIZES = np.repeat([3, 1, 2], 5)


def test_ranges():
    assert ranges(np.array([7, 2, 9, 0]), np.array([2, 3, 0, 1])).tolist() == [
        7,
        8,
        2,
        3,
        4,
        0,
    ]


def tuples(rng, count, *variables):
    nodes = rng.integers(5, size=(count, len(variables))) + 5 * np.array(variables)
    return Tuples(nodes, tuple(SIZES[5 * k] for k in variables))


def unknowns_of(nodes):
    return [SIZES[:node].sum() + k for node in nodes for k in range(SIZES[node])]


@pytest.mark.parametrize("free_fraction", [0, 0.6, 1])
@pytest.mark.parametrize("count", [0, 1, 4, 40])
def test_blocks_land_where_a_dense_matrix_has_them(count, free_fraction, rng):
    """With repeated nodes, fixed nodes, nodes in no block, and blocks off the diagonal."""
    both = tuples(rng, count, 0, 2, 0)
    left, right = tuples(rng, count, 1), tuples(rng, count, 2, 0)
    pairs, free = (
        [(both, both), (left, right), (right, left)],
        rng.random(15) < free_fraction,
    )
    blocks = [rng.normal(size=(count, sum(a.sizes), sum(b.sizes))) for a, b in pairs]
    dense = np.zeros((SIZES.sum(),) * 2)
    for (a, b), stack in zip(pairs, blocks, strict=True):
        for rows, columns, block in zip(a.nodes, b.nodes, stack, strict=True):
            np.add.at(dense, np.ix_(unknowns_of(rows), unknowns_of(columns)), block)

    pattern = Pattern(SIZES, free, pairs)
    assert sorted(pattern.nodes) == np.flatnonzero(free).tolist()
    assert pattern.unknowns.tolist() == unknowns_of(pattern.nodes)
    wanted, entries = dense[np.ix_(*[pattern.unknowns] * 2)], pattern.summed(blocks)
    close(pattern.matrix(entries).toarray(), wanted)
    close(entries[pattern.diagonal], wanted.diagonal())
    close(pattern.summed(blocks[:1]) + pattern.summed(blocks[1:], 1), entries)


def test_a_star_is_ordered_so_that_nothing_fills_in():
    spokes = Tuples(np.c_[np.zeros(30, int), np.arange(1, 31)], (2, 2))
    pattern = Pattern(np.full(31, 2), np.ones(31, bool), [(spokes, spokes)])
    assert 0 in pattern.nodes[-2:]
    assert pattern.work == (30 * 2**2 + 1) * 2**3


@pytest.mark.parametrize(
    "error", [RuntimeError("SUPERLU_MALLOC fails for buf"), MemoryError()]
)
def test_a_factor_that_does_not_fit_is_no_stall(error, monkeypatch):
    def failing(*_args, **_kwargs):
        raise error

    monkeypatch.setattr("quatjax._solver.sparse_direct.pattern.splu", failing)
    with pytest.raises(MemoryError, match="SuperLU ran out of memory"):
        solve([Term(lambda a, b: a - b, [("x", [0]), ("x", [1])])], {"x": [[0], [1]]})

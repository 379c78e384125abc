import numpy as np
import pytest

from quatjax._solver.levenberg import stopping
from quatjax._solver.levenberg.damping import Damping

EPS = float(np.finfo(float).eps)


def test_a_small_step_shows_a_minimum_only_if_damping_is_not_why(array):
    # The damping, whether it has been probed, the gain ratio, the prediction; the verdict.
    table = [
        (1e-14, 0, 1, 1e-8, True),
        (1e-3, 0, 0.5, 1e-8, False),
        (1e-8, 0, 0.5, 1e-8, True),
        (1e-8, 0, 1, 1e-8, False),
        (1e-3, 1, 0.5, 1e-8, True),
        (1e-3, 1, -1, 1e-8, False),
        (1e-3, 1, -1, 1e-16, True),
        (1e4, 1, -1, 1e-16, False),
    ]
    factor, probed, gain, predicted, _ = map(array, zip(*table, strict=True))
    found = stopping.shows_a_minimum(
        predicted, gain, Damping(factor, 2, probed > 0), 1e-15, EPS
    )
    assert found.tolist() == [row[-1] for row in table]


def test_polishing_goes_on_while_it_is_quick_and_visible(xp, array):
    limits = stopping.thresholds(array([1]), array([0]), 1e-6, 1e-12, EPS, xp)
    found = stopping.is_worth_polishing(array([1e-8, 9e-8, 1e-13]), 1e-7, limits.polished)
    assert found.tolist() == [True, False, False]


def test_a_wild_start_makes_no_fit_exact(xp, array):
    cost, rounding, highest = (
        array([1e-30, 1e8, 1e-20]),
        array([1e-31, 1e9, 1e-31]),
        array([1, 1e40, 1]),
    )
    assert stopping.is_exact_fit(cost, rounding, highest, EPS, xp).tolist() == [
        True,
        False,
        False,
    ]
    assert stopping.is_rounding(cost, highest, EPS, xp).tolist() == [True, False, False]


def test_only_what_a_step_moves_is_at_stake(xp, array):
    """Three steps, for a large term of 100 residuals and a small one of one."""
    costs = [array(np.full((3, 100), 50)), array(np.ones((3, 1)))]
    energies = [array(np.outer([0, 1, 1], np.ones(100))), array([[1], [0], [100]])]
    found = np.asarray(stopping.cost_at_stake(costs, energies, xp))
    assert found.tolist() == pytest.approx([1, 5000, 2 * (1 + 5001 / 101)])


def test_a_flat_valley_leaves_more_than_a_step_predicts(xp, array):
    found = stopping.remaining_reduction(
        array([1, 1, 1]), array([0.5, 1.9, 1.9]), array([0, 0, 1]), xp
    )
    assert found.tolist() == pytest.approx([1, 10, 1])

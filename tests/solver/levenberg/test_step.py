import numpy as np

from quatjax._solver.levenberg.step import accelerated, gain_ratio, predicted_reduction

from assertions import close


def test_the_prediction_is_exact_for_a_linear_residual(array, rng):
    jacobian, r, added = rng.normal(size=(5, 3)), rng.normal(size=5), rng.uniform(size=3)
    gradient = jacobian.T @ r
    step = np.linalg.solve(jacobian.T @ jacobian + np.diag(added), -gradient)
    wanted = 0.5 * (r @ r - np.sum((r + jacobian @ step) ** 2))
    close(predicted_reduction(array([step]), array([gradient]), array([added])), [wanted])


def test_a_step_that_bends_too_much_in_the_dampings_norm_is_refused(xp, array):
    bends = array([[0, 0.07], [0, 0.08], [np.nan, 0], [np.inf, 0]])
    step, is_refused = accelerated(array([[1, 0]] * 4), bends, array([[1, 100]] * 4), xp)
    assert is_refused.tolist() == [False, True, False, True]
    close(step[:3], [[1, 0.035], [1, 0.04], [1, 0]])


def test_only_a_good_step_has_a_positive_gain(xp, array):
    reductions, predicted = array([1, -1, np.nan, 1, -1, 1]), array([2, 2, 2, 0, -2, 2])
    is_refused = array([0, 0, 0, 0, 0, 1]) > 0
    close(gain_ratio(reductions, predicted, is_refused, xp), [0.5, -0.5, -1, -1, -1, -1])

import numpy as np
import pytest

from quatjax._solver.levenberg.curvature import examined, is_minimum
from quatjax._solver.levenberg.state import Quadratic

from assertions import close

EPS = float(np.finfo(float).eps)


@pytest.mark.slow
def test_a_bowl_a_saddle_a_singular_minimum_and_a_plateau(xp, array):
    gradients = [[1, 2], [0, 0], [0, 2e-9], [0, 0]]
    grams = [np.diag(x) for x in ([1, 1], [1, 1], [1, 4e-18], [1, 0])]
    hessians = [[[2, 1], [1, 3]], np.diag([1, -4]), np.diag([1, 2]), np.diag([1, 0])]
    point = Quadratic(*map(array, ([8] * 4, gradients, grams, hessians)), None)
    found = examined(point, array(np.ones((4, 2))), EPS, xp)
    close(found.steps[0, 0], [-0.2, -0.6])
    close((found.gauss_newton[:3], found.newton[:3]), ([2.5, 0, 0.5], [0.7, 0, 0]))
    # Along the saddle, the longest step is predicted to remove the whole cost.
    close(xp.amax(found.steps[1], 0), [0, 2])
    went_down = array([1, 1, 0, 0]) > 0
    assert is_minimum(found, 1e-6, went_down).tolist() == [False, False, True, False]

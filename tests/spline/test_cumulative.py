import numpy as np
import pytest
from scipy.interpolate import BPoly, BSpline
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax import spline

from assertions import close, scipy_of, units, wxyz
from samples import X


def cumulative_curve(controls, basis):
    r, tails = scipy_of(controls), np.cumsum(basis[:, ::-1], 1)[:, ::-1]
    result = r[0]
    for k in range(1, len(controls)):
        result = result * Rotation.from_rotvec(
            tails[:, k, None] * (r[k - 1].inv() * r[k]).as_rotvec()
        )
    return wxyz(result)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_bspline_against_its_definition(degree, rng):
    controls, t = units(rng, 8, 4), np.linspace(0, 1, 50)
    knots = (np.arange(8 + degree + 1) - degree) / (8 - degree)
    wanted = cumulative_curve(controls, BSpline(knots, np.eye(8), degree)(t))
    close(spline.bspline(controls, t, degree=degree), wanted)


@pytest.mark.parametrize("count", [2, 6])
def test_bezier_against_its_definition(count, rng):
    controls, t = units(rng, count, 4), np.linspace(0, 1, 20)
    close(
        spline.bezier(controls, t),
        cumulative_curve(controls, BPoly(np.eye(count)[:, None], [0, 1])(t)),
    )


def test_too_few_controls(rng):
    q = units(rng, 1, 4)
    close(spline.bezier(q, [0.3]), q)
    close(spline.interpolate([2], q, [0.3]), q)
    with pytest.raises(ValueError, match=r"`controls` must hold at least 4 .* got 1"):
        spline.bspline(q, 0.5)


def test_not_a_difference_of_basis_functions():
    angles, u = np.array([0.1, 0.9, 0.4, 1.3]), 0.3
    basis = (
        np.array(
            [(1 - u) ** 3, 3 * u**3 - 6 * u**2 + 4, -3 * u**3 + 3 * u**2 + 3 * u + 1, u**3]
        )
        / 6
    )
    close(qj.angle(qj.spline.bspline(qj.from_axis_angle(X, angles), u)), basis @ angles)

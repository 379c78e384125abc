import jax
import numpy as np
import pytest
from scipy.interpolate import BPoly, BSpline
from scipy.linalg import expm, logm
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax import spline

from assertions import close, scipy_of, units, wxyz
from groups import GROUPS, for_each_group
from marks import on_each_path
from samples import X


def cumulative_curve(controls, basis):
    r, tails = scipy_of(controls), np.cumsum(basis[:, ::-1], 1)[:, ::-1]
    result = r[0]
    for k in range(1, len(controls)):
        result = result * Rotation.from_rotvec(
            tails[:, k, None] * (r[k - 1].inv() * r[k]).as_rotvec()
        )
    return wxyz(result)


@pytest.mark.slow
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


def curve_by_matrices(group, controls, basis):
    m, tails = np.asarray(group.to_matrix(controls)), np.cumsum(basis[:, ::-1], 1)[:, ::-1]
    result = m[0]
    for k in range(1, len(m)):
        result = result @ expm(
            tails[:, k, None, None] * logm(np.linalg.solve(m[k - 1], m[k]))
        )
    return result


@for_each_group
@pytest.mark.parametrize("name", ["bspline", "bezier"])
@on_each_path("float64")
def test_curves_on_each_group_against_matrix_exponentials(on, name, group, rng):
    controls = np.array(group.exp([group.twist(rng, 1.2, x) for x in rng.normal(size=5)]))
    controls[:, group.rotation] *= [[2], [-1 if group.turns > 1 else 1], [0.1], [1], [1]]
    t = np.linspace(0, 1, 40)
    basis = (
        BSpline((np.arange(9) - 3) / 2, np.eye(5), 3)
        if name == "bspline"
        else BPoly(np.eye(5)[:, None], [0, 1])
    )
    found = on(f"spline.{name}", controls, t, group=group.name)
    close(group.to_matrix(found), curve_by_matrices(group, controls, basis(t)), 1e-11)
    turns = found[:, group.rotation]
    assert ((turns[1:] * turns[:-1]).sum(1) > 0.9).all()


@pytest.mark.long
@pytest.mark.parametrize("angle", [0, 1e-9, 1.5])
def test_a_curve_of_poses_has_exact_derivatives_in_time(angle):
    """Controls along one screw give that screw, at a constant rate."""
    twist = np.r_[3, -1, 2, angle * np.array([0.6, 0, 0.8])]
    controls, generator = qj.se3.exp(np.outer(np.arange(5), twist)), GROUPS[1].hat(twist)
    close(
        value_and_two_rates(controls, 0.3),
        [
            np.linalg.matrix_power(2 * generator, k) @ expm(1.6 * generator)
            for k in range(3)
        ],
    )


@jax.jit
def value_and_two_rates(controls, t):
    def curve(t):
        return qj.se3.to_matrix(spline.bspline(controls, t, group="se3"))

    (value, first), (_, second) = jax.jvp(
        lambda t: jax.jvp(curve, (t,), (1.0,)), (t,), (1.0,)
    )
    return value, first, second


def test_a_group_is_checked():
    with pytest.raises(ValueError, match=r"bspline: `group` must be 'so3' or .* got 'SE3'"):
        spline.bspline(qj.se3.identity(4), 0.5, group="SE3")
    with pytest.raises(ValueError, match=r"`controls` must have shape \(N, ..., 8\)"):
        spline.bezier(qj.se3.identity(4), 0.5, group="sim3")

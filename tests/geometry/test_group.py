import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet

from assertions import close
from groups import for_each_group


def drawn(draw, group):
    """An element, at any angle and any length, and its matrix."""
    twist = draw(group.twists(turn=4))
    element = np.array(group.exp(twist))
    element[group.rotation] *= draw(st.sampled_from([1, 1e-3, 7]))
    return element, expm(group.hat(twist))


def exact_jacobian(group, twist, frame):
    columns, undo = [], expm(-group.hat(twist))
    for axis in np.eye(group.size):
        change = expm_frechet(group.hat(twist), group.hat(axis), compute_expm=False)
        columns.append(group.vee(undo @ change if frame == "body" else change @ undo))
    return np.transpose(columns)


@for_each_group
@given(st.data())
def test_elements_act_as_their_matrices(group, data):
    (a, first), (b, second) = (drawn(data.draw, group) for _ in range(2))
    point = data.draw(group.twists())[: group.dimensions]
    close(group.to_matrix(a), first, 1e-11)
    close(group.to_matrix(group.compose(a, b)), first @ second, 1e-10)
    close(group.to_matrix(group.inverse(a)), np.linalg.inv(first), 1e-10)
    close(group.apply(a, point), (first @ np.r_[point, 1])[:-1], 1e-10)
    close(group.compose(a, group.inverse(a)), group.identity())
    marked = group.marker(a).inverse() @ group.marker(b)
    assert type(marked) is group.marker
    close(marked.apply(point), np.linalg.solve(first, second @ np.r_[point, 1])[:-1], 1e-9)


@pytest.mark.slow
@for_each_group
@given(st.data())
def test_round_trips(group, data):
    (a, matrix), twist = drawn(data.draw, group), data.draw(group.twists())
    close(group.log(group.exp(twist)), twist)
    close(group.difference(a, group.retract(a, twist)), twist)
    close(expm(group.hat(np.asarray(group.log(a)))), matrix, 1e-10)
    for rows in (matrix, matrix[:-1]):
        close(group.to_matrix(group.from_matrix(rows)), matrix, 1e-10)
    rebuilt = group.from_parts(*group.to_parts(a))
    if group.name == "se2":
        close(group.to_matrix(rebuilt), group.to_matrix(a))
    else:
        close(rebuilt, a, np.finfo(float).tiny)  # XLA flushes smaller numbers to 0


@pytest.mark.slow
@for_each_group
@given(st.data(), st.floats(-1, 2))
def test_steps_are_matrix_exponentials(group, data, t):
    (a, matrix), twist = drawn(data.draw, group), data.draw(group.twists())
    b, step = group.retract(a, twist), group.hat(twist)
    close(group.to_matrix(b), matrix @ expm(step), 1e-10)
    close(group.to_matrix(group.interpolate(a, b, t)), matrix @ expm(t * step), 1e-9)
    close(group.adjoint(a) @ twist, group.vee(matrix @ step @ np.linalg.inv(matrix)), 1e-10)


@pytest.mark.slow
@for_each_group
@pytest.mark.parametrize("frame", ["body", "spatial"])
def test_jacobians_at_every_angle(group, frame, rng):
    angles = [0, 1e-9, 1e-4, 0.1, 1, 1.99, 2.01, 3, np.pi, 5, 9, 40]
    sigmas = [0, 1e-7, -0.3, 1.99, -2.01, 3]
    twists = np.array([group.twist(rng, a, sigma) for a in angles for sigma in sigmas])
    wanted = np.array([exact_jacobian(group, twist, frame) for twist in twists])
    for inverse, matrices in ((False, wanted), (True, np.linalg.inv(wanted))):
        got = np.asarray(group.jacobian(twists, frame=frame, inverse=inverse))
        sizes = np.abs(matrices).max((1, 2), keepdims=True)
        close(got / sizes, matrices / sizes, 2e-12)


@pytest.mark.slow
@for_each_group
@pytest.mark.default_compiler
def test_an_element_differs_from_itself_by_nothing(group, rng):
    a = group.exp(rng.normal(size=(200, group.size)).astype("float32"))
    close(group.difference(a, a), 0, 0)


@for_each_group
def test_a_matrix_that_is_no_element_gives_nan(group, rng):
    matrix, n = expm(group.hat(group.twist(rng, 1.0))), group.dimensions
    mirror, flat = (matrix * np.r_[factor, np.ones(n)] for factor in (-1, 0))
    found = group.from_matrix(
        np.array([matrix.round(3), mirror, flat, matrix.T, 0 * matrix])
    )
    close(group.to_matrix(found[0]), matrix, 2e-3)
    assert np.isnan(found[1:]).all()


@for_each_group
def test_huge_turns_stay_on_the_group(group, rng):
    twists = np.array([group.twist(rng, x) for x in np.logspace(3, 37, 18)], "float32")
    found = np.asarray(group.exp(twists))
    assert np.isfinite(found).all()
    close(np.linalg.norm(found[:, group.rotation], axis=1), 1, 1e-6)

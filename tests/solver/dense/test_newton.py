"""Derivatives where the Hessian is soft, singular, or lost to automatic differentiation."""

import functools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from assertions import close, difference_quotient, units
from marks import long
from small_problems import LOWER, UPPER, hand_error, hand_of

in_torch_first = pytest.mark.parametrize("either", [long("jax"), "torch"], indirect=True)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def by_kabsch(points, seen):
    return Rotation.align_vectors(seen - seen.mean(0), points - points.mean(0))[0]


@in_torch_first
@pytest.mark.parametrize("noise", [0, 0.01])
def test_float32_a_kilometre_from_the_origin(either, noise, rng):
    points = rng.normal([600, 800, 0], size=(10, 20, 3))
    seen = points @ Rotation.from_rotvec(rng.normal(0, 0.2, (10, 3))).as_matrix()
    points, seen = (
        x.astype("float32") for x in (points, seen + rng.normal(0, noise, seen.shape))
    )

    def objective(seen):
        start, q = np.tile(np.eye(7, dtype="float32")[0], (10, 1)), either.q
        found = q.fit(
            lambda x, a, b: q.se3.apply(x, a) - b, start, (points, seen), group="se3"
        )
        return q.to_rotvec(found.values[:, :4])[:, 0].sum(), found

    (_, found), (gradient,) = either.with_gradients(objective)(seen)
    assert found.unique.all()
    for a, b, own in zip(points.astype(float), seen.astype(float), gradient, strict=True):
        size, along = np.linalg.norm(own), own.astype(float)
        wanted = difference_quotient(
            lambda h, a=a, b=b, d=along / size: by_kabsch(a, b + h * d).as_rotvec()[0], 1e-3
        )
        assert size == pytest.approx(wanted, rel=2e-3)


def test_a_cube_a_kilometre_from_the_camera(qt, torch, rng):
    cube = np.indices((2, 2, 2)).reshape(3, 8).T
    seen = cube @ Rotation.from_quat(units(rng, 10, 4)).as_matrix() + [400, 400, 1000]
    pixels = torch.tensor(
        seen[..., :2] / seen[..., 2:] + rng.normal(0, 1e-6, (10, 8, 2))
    ).float()
    gradients = []
    for given in (pixels, pixels.double()):
        found = qt.pnp(cube, given.requires_grad_())
        assert found.converged.all()
        gradients += torch.autograd.grad(found.values[:, 6].sum(), given)
    assert (
        (gradients[0] - gradients[1]).norm(dim=(1, 2))
        < 2e-3 * gradients[1].norm(dim=(1, 2))
    ).all()


@pytest.mark.slow
@in_torch_first
@pytest.mark.parametrize(("dtype", "atol"), [("float32", 5e-3), long("float64", 1e-9)])
def test_the_hand_of_a_redundant_arm_follows_its_target(either, dtype, atol, rng):
    angles = rng.uniform(LOWER + 0.3, UPPER - 0.3, (6, 7))
    starts, q = (angles + rng.normal(0, 0.05, angles.shape)).astype(dtype), either.q

    def objective(targets):
        error = functools.partial(hand_error, library=q)
        found = q.fit(error, starts, targets, bounds=(LOWER.tolist(), UPPER.tolist()))
        return hand_of(found.values, q)[:, 4:].sum(), found

    targets = np.asarray(hand_of(either.array(angles), q)).astype(dtype)
    (_, found), (gradient,) = either.with_gradients(objective)(targets)
    assert found.converged.all()
    assert not found.unique.any()
    close(gradient, np.tile([0, 0, 0, 0, 1, 1, 1], (6, 1)), atol)


def tip_of_a_wrist(qt, angles):
    """The last angle is a roll, which does not move it."""
    axis = (np.array([1, 2, 3]) / 14**0.5).tolist()
    rolled = qt.rotate(qt.from_axis_angle(axis, angles[..., 2]), axis)
    return qt.rotate(qt.from_euler(angles[..., :2], "zy"), rolled)


def test_a_bend_that_is_only_rounding_does_not_hide_the_derivative(qt, torch, rng):
    """In one problem of twenty, the roll's column is zero and its curvature is not."""
    angles = torch.tensor(rng.uniform(-0.5, 0.5, (200, 3)))
    targets = tip_of_a_wrist(qt, angles).requires_grad_()
    found = qt.fit(lambda x, y: tip_of_a_wrist(qt, x) - y, angles + 0.1, targets)
    (gradient,) = torch.autograd.grad(tip_of_a_wrist(qt, found.values)[:, 0].sum(), targets)
    close(gradient, (torch.eye(3)[0] - targets * targets[:, :1]).detach(), 1e-8)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_roll_that_only_rounding_sees_stays_where_it_starts(qt, torch, dtype, rng):
    tip = functools.partial(tip_of_a_wrist, qt)
    angles = torch.tensor(rng.uniform(-0.5, 0.5, (5, 3)).astype(dtype))
    targets, starts = tip(angles).requires_grad_(), angles + 0.1
    found = qt.fit(lambda x, y: tip(x) - y, starts, targets, max_iterations=30)
    assert found.converged.all()
    assert not found.unique.any()
    assert (found.cost < 1e-12).all()
    close(found.values[:, 2].detach(), starts[:, 2], 0)
    # The tip follows its target across the sphere.
    (gradient,) = torch.autograd.grad(tip(found.values)[:, 0].sum(), targets)
    close(gradient, (torch.eye(3)[0] - targets * targets[:, :1]).detach(), 1e-4)


def test_the_least_step_weighs_unknowns_by_their_effect(qt, torch):
    y = torch.tensor([[3.0]], dtype=torch.float64)

    def solution(y):
        return qt.fit(lambda x, y: x[0] + 100 * x[1] - y, np.zeros((1, 3)), y).values[0]

    close(torch.func.jacrev(solution)(y).ravel(), [0.5, 0.005, 0], 1e-9)


@in_torch_first
@pytest.mark.parametrize("base", ["constant", "unknown"])
def test_a_power_of_zero(either, base):
    x = np.array([0, 1, 2, 4.0])

    def residual(p, x, y):
        return (p[0] * x ** p[1] if base == "constant" else (p[0] * x) ** p[1]) - y

    def objective(seen):
        found = either.q.fit(residual, np.array([[1, 1.2]]), (x[None], seen))
        return found.values[0, 1], found

    step = either.with_gradients(objective)
    (power, found), (gradient,) = step(2 * x[None] ** 1.5)
    assert found.unique.all()
    close((power, gradient[0]), (1.5, [0, -0.126, -0.166, 0.074]), 5e-4)
    noisy = 2 * x[None] ** 1.5 + [0.3, 1, -1, 0.5]
    wanted = difference_quotient(lambda h: step(noisy + h * np.eye(4)[2])[0][0], 1e-3)
    assert step(noisy)[1][0][0, 2] == pytest.approx(wanted, rel=1e-5)


def test_a_length_that_reaches_zero_has_no_derivative_and_can_be_masked(qt, torch):
    targets = qt.random(0, (8,), dtype=torch.float64).requires_grad_()
    starts = qt.identity(8, dtype=torch.float64)
    found = qt.fit(qt.losses.geodesic, starts, targets, group="so3")
    assert found.converged.all()
    found.values[:4, 0].sum().backward()
    assert targets.grad[:4].isnan().all()
    close(targets.grad[4:], np.zeros((4, 4)), 0)

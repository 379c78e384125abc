"""One set of properties for SE(2), SE(3) and Sim(3), with matrices as the reference."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm, expm_frechet

import quatjax as qj

from assertions import close


@dataclasses.dataclass(frozen=True)
class Group:
    name: str
    marker: type
    dimensions: int
    turns: int
    scales: int

    def __getattr__(self, function):
        if function.startswith("_"):
            raise AttributeError(function)
        return getattr(getattr(qj, self.name), function)

    @property
    def size(self):
        return self.dimensions + self.turns + self.scales

    @property
    def rotation(self):
        """The components of an element that hold its rotation."""
        return slice(2 * self.dimensions - 2)

    def hat(self, twist):
        n = self.dimensions
        omega = np.r_[np.zeros(3 - self.turns), twist[n : n + self.turns]]
        m = np.zeros((n + 1, n + 1))
        m[:n, :n] = np.cross(np.eye(3), omega)[:n, :n] + np.eye(n) * sum(
            twist[n + self.turns :]
        )
        m[:n, n] = twist[:n]
        return m

    def vee(self, m):
        generators = np.array([self.hat(axis).ravel() for axis in np.eye(self.size)])
        return generators @ m.ravel() / (generators**2).sum(1)

    def twists(self, turn=1.8):
        """By default they turn by less than π."""
        bounds = [10] * self.dimensions + [turn * 3**0.5 / self.turns**0.5] * self.turns
        unit = arrays(float, self.size, elements=st.floats(-1, 1, allow_subnormal=False))
        return unit.map(lambda x: x * (bounds + [1.5] * self.scales))

    def twist(self, rng, angle, sigma=0.4):
        axis = rng.normal(size=self.turns)
        turn = angle * axis / np.linalg.norm(axis)
        return np.r_[rng.normal(size=self.dimensions), turn, [sigma] * self.scales]


GROUPS = [
    Group("se2", qj.PlanarPose, 2, 1, 0),
    Group("se3", qj.Pose, 3, 3, 0),
    Group("sim3", qj.Similarity, 3, 3, 1),
]
pytestmark = pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.name)


def drawn(draw, group):
    """An element, at any angle and any length, and its matrix."""
    twist = draw(group.twists(turn=4))
    element = np.array(group.exp(twist))
    element[group.rotation] *= draw(st.sampled_from([1, 1e-3, 7]))
    return element, expm(group.hat(twist))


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


@given(st.data(), st.floats(-1, 2))
def test_steps_are_matrix_exponentials(group, data, t):
    (a, matrix), twist = drawn(data.draw, group), data.draw(group.twists())
    b, step = group.retract(a, twist), group.hat(twist)
    close(group.to_matrix(b), matrix @ expm(step), 1e-10)
    close(group.to_matrix(group.interpolate(a, b, t)), matrix @ expm(t * step), 1e-9)
    close(group.adjoint(a) @ twist, group.vee(matrix @ step @ np.linalg.inv(matrix)), 1e-10)


def exact_jacobian(group, twist, frame):
    columns, undo = [], expm(-group.hat(twist))
    for axis in np.eye(group.size):
        change = expm_frechet(group.hat(twist), group.hat(axis), compute_expm=False)
        columns.append(group.vee(undo @ change if frame == "body" else change @ undo))
    return np.transpose(columns)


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


@pytest.mark.rounding
def test_an_element_differs_from_itself_by_nothing(group, rng):
    a = group.exp(rng.normal(size=(200, group.size)).astype("float32"))
    close(group.difference(a, a), 0, 0)


def test_a_matrix_that_is_no_element_gives_nan(group, rng):
    matrix, n = expm(group.hat(group.twist(rng, 1.0))), group.dimensions
    mirror, flat = (matrix * np.r_[factor, np.ones(n)] for factor in (-1, 0))
    found = group.from_matrix(
        np.array([matrix.round(3), mirror, flat, matrix.T, 0 * matrix])
    )
    close(group.to_matrix(found[0]), matrix, 2e-3)
    assert np.isnan(found[1:]).all()


def test_huge_turns_stay_on_the_group(group, rng):
    twists = np.array([group.twist(rng, x) for x in np.logspace(3, 37, 18)], "float32")
    found = np.asarray(group.exp(twists))
    assert np.isfinite(found).all()
    close(np.linalg.norm(found[:, group.rotation], axis=1), 1, 1e-6)


@pytest.mark.usefixtures("jax_defaults")
class TestMarkers:
    def problem(self, group, rng):
        target = group.exp(group.twist(rng, 2.5, sigma=-1.2))
        points = rng.normal(size=(6, group.dimensions))
        seen = group.apply(target, points)
        return target, lambda element: ((element.apply(points) - seen) ** 2).mean()

    def test_a_step_is_the_retraction_of_the_tangent_gradient(self, group, rng):
        _, loss = self.problem(group, rng)
        at = group.exp(group.twist(rng, 1.0))
        optimizer = qj.optim.riemannian(optax.sgd(0.01, momentum=0.5))

        @jax.jit
        def both(params):
            updates, state = optimizer.update(
                jax.grad(loss)(params), optimizer.init(params), params
            )
            slope = jax.grad(lambda x: loss(group.marker(group.retract(at, x))))(
                jnp.zeros(group.size)
            )
            return optax.apply_updates(params, updates), state[0].trace, slope

        moved, trace, slope = jax.tree.leaves(
            both(group.marker(at.at[group.rotation].multiply(5)))
        )
        close(trace, slope, 1e-4)
        close(moved, group.retract(at, -0.01 * slope), 1e-5)

    @pytest.mark.slow
    @pytest.mark.parametrize("method", ["adamw", "lbfgs", "schedule_free"])
    def test_optimizers_converge_from_the_identity(self, group, method, rng):
        target, loss = self.problem(group, rng)
        inner, steps = {
            "adamw": (
                optax.adamw(optax.cosine_decay_schedule(0.1, 1500), weight_decay=1),
                1500,
            ),
            "lbfgs": (optax.lbfgs(), 60),
            "schedule_free": (optax.contrib.schedule_free_adamw(0.05, 10), 3000),
        }[method]
        optimizer, params = qj.optim.riemannian(inner), group.marker(group.identity())

        def step(carry, _):
            value, grad = jax.value_and_grad(loss)(carry[0])
            updates, state = optimizer.update(
                grad, carry[1], carry[0], value=value, grad=grad, value_fn=loss
            )
            return (optax.apply_updates(carry[0], updates), state), None

        (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
        close(group.difference(*jax.tree.leaves(params), target), 0, 2e-3)

    @pytest.mark.slow
    def test_the_checker_moves_along_the_group(self, group, rng):
        twist = group.twist(rng, 2.0)
        _, loss = self.problem(group, rng)
        far = group.exp(
            twist * np.r_[[1e3] * group.dimensions, [1] * (group.size - group.dimensions)]
        )
        assert qj.check.gradients(loss, group.marker(far), order=1).ok

        def moved(twist):
            return group.marker(group.exp(twist))

        def logarithm(element):
            return group.log(*jax.tree.leaves(element))

        def spatial(twist):
            return group.jacobian(twist, frame="spatial")

        assert qj.check.jacobian(moved, group.jacobian, twist).ok
        assert qj.check.jacobian(
            logarithm, lambda x: group.jacobian(logarithm(x), inverse=True), moved(twist)
        ).ok
        (failure,) = qj.check.jacobian(moved, spatial, twist).failures
        assert group.name == "se2" or "frames swapped" in failure.cause

    def test_it_is_exported_and_pickled(self, group, rng):
        element = group.marker(group.exp(group.twist(rng, 1.0)))
        program = jax.export.export(jax.jit(lambda x: x @ x))(element).serialize()
        found = jax.export.deserialize(program).call(pickle.loads(pickle.dumps(element)))
        assert type(found) is group.marker
        close(*jax.tree.leaves((found, element @ element)), 1e-6)

    def test_misuse_is_named(self, group):
        name = group.marker.__name__
        with pytest.raises(
            ValueError, match=rf"{name}: `\w+` must have shape .* got \(5,\)"
        ):
            group.marker(np.ones(5))
        with pytest.raises(TypeError, match=f"expected a {name}, got Rotation"):
            group.marker(group.identity()) @ qj.Rotation(qj.identity())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["AdamW", "LBFGS"])
def test_a_pytorch_parameter_is_learnt_and_restored(group, method, rng):
    torch = pytest.importorskip("torch")
    maps, kind = (
        getattr(qj.torch, group.name),
        getattr(qj.torch.nn, f"{group.marker.__name__}Parameter"),
    )
    start, target = (maps.exp(group.twist(rng, *x)) for x in ((0.5, 2.0), (3.0, -3.0)))
    parameter = kind(start)
    close(parameter().detach(), start)
    rate, steps = (0.2, 150) if method == "AdamW" else (1, 3)
    options = (
        {"weight_decay": 0} if method == "AdamW" else {"line_search_fn": "strong_wolfe"}
    )
    optimizer = getattr(torch.optim, method)(parameter.parameters(), rate, **options)

    def loss():
        optimizer.zero_grad()
        value = maps.log(maps.compose(parameter(), maps.inverse(target))).square().sum()
        value.backward()
        return value

    for _ in range(steps):
        optimizer.step(loss)
    restored = kind(maps.identity(dtype=torch.float64))
    restored.load_state_dict(parameter.state_dict())
    close(maps.log(restored()).detach(), maps.log(target), 0.02)


def test_decay_takes_a_pytorch_parameter_to_its_rotation_alone(group, rng):
    torch = pytest.importorskip("torch")
    kind = getattr(qj.torch.nn, f"{group.marker.__name__}Parameter")
    start = np.array(group.exp(group.twist(rng, 2.0, sigma=-3)))
    parameter = kind(start)
    optimizer = torch.optim.SGD(parameter.parameters(), 0.5, weight_decay=1)
    for _ in range(50):
        (0 * parameter().sum()).backward()
        optimizer.step()
    wanted = np.array(group.identity())
    wanted[group.rotation] = start[group.rotation]
    close(parameter().detach(), wanted)
    with pytest.raises(ValueError, match="must be finite, with no zero"):
        kind(0 * start)

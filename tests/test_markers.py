import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import close
from groups import for_each_group
from marks import with_jax_defaults


@for_each_group
@pytest.mark.usefixtures("jax_defaults")
class TestMarkers:
    def problem(self, group, rng):
        target = group.exp(group.twist(rng, 2.5, sigma=-1.2))
        points = rng.normal(size=(6, group.dimensions))
        seen = group.apply(target, points)
        return target, lambda element: ((element.apply(points) - seen) ** 2).mean()

    @pytest.mark.slow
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

    @pytest.mark.long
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

    @pytest.mark.long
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


@with_jax_defaults
@pytest.mark.docs  # Flax is installed for the manual alone.
@pytest.mark.parametrize(("marker", "size"), [(qj.Rotation, 4), (qj.Pose, 7)])
def test_a_marker_around_a_variable_is_refused(marker, size):
    nnx = pytest.importorskip("flax.nnx")
    with pytest.raises(TypeError, match=rf"nnx\.Param\({marker.__name__}\(q\)\)"):
        marker(nnx.Param(jnp.ones(size)))


@pytest.mark.docs  # as Orbax is
def test_orbax_restores_a_marker_from_its_shape(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    pose, options = qj.Pose(np.arange(7.0)), orbax.ArrayRestoreArgs()
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "pose", {"pose": pose})
        checkpointer.wait_until_finished()
        shape = qj.Pose(jax.ShapeDtypeStruct((7,), pose.wxyz_xyz.dtype))
        found = checkpointer.restore(tmp_path / "pose", {"pose": shape})
    close(found["pose"].wxyz_xyz, np.arange(7.0), 0)
    assert qj.Pose(options).wxyz_xyz is options


def test_another_librarys_rotation_is_told_the_way():
    for call in (qj.Rotation, qj.to_matrix):
        for rotation in (Rotation.identity(), [Rotation.identity(2)]):
            with pytest.raises(TypeError, match=r"pass .*as_quat\(scalar_first=True\)"):
                call(rotation)
    jaxlie = pytest.importorskip("jaxlie")
    with pytest.raises(TypeError, match=r"got a SO3; pass its array, `\.wxyz`"):
        qj.Rotation(jaxlie.SO3(jnp.ones(4)))


MARKERS = {qj.Rotation: 4, qj.Pose: 7, qj.PlanarPose: 4, qj.Similarity: 8}


@pytest.mark.parametrize("marker", MARKERS)
def test_a_marker_holds_an_array_or_a_placeholder(marker):
    element = marker(np.ones(MARKERS[marker]))
    (field,) = vars(element)
    shape = jax.ShapeDtypeStruct((MARKERS[marker],), "float32")
    for leaf in (0, None, "frozen", True, shape, PartitionSpec(), eqx.is_array):
        assert getattr(marker(leaf), field) is leaf
    for other in (0.5, {"w": 1}, range(4), {"q": np.ones(4)}, b"wxyz", slice(4)):
        with pytest.raises(TypeError, match=f"`{field}` must be an array.*pass a JAX or"):
            marker(other)
        assert getattr(jax.tree.map(lambda _, x=other: x, element), field) is other
    for call in (marker, qj.to_matrix, lambda x: qj.se3.log([x, x])):
        with pytest.raises(TypeError, match=rf"pass its array, `\.{field}`"):
            call(element)

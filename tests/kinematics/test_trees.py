"""`kinematics.forward` and `kinematics.relative`, against products of 4×4 matrices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax.kinematics import forward, relative

from assertions import close, difference_quotient, units


def shuffled(parents, rng):
    order = rng.permutation(len(parents))
    place = np.r_[np.argsort(order), -1]
    return place[np.array(parents)[order]].tolist()


def chain(joints):
    return list(range(-1, joints - 1))


def forest(joints):
    rng = np.random.default_rng(joints)
    return shuffled([rng.integers(max(k - 6, -1), k) for k in range(joints)], rng)


def poses(rng, *shape):
    return np.concatenate([units(rng, *shape, 4), rng.normal(size=(*shape, 3))], -1)


def matrices(poses):
    m = np.tile(np.eye(4), (len(poses), 1, 1))
    m[:, :3, :3] = Rotation.from_quat(np.array(poses[:, :4]), scalar_first=True).as_matrix()
    m[:, :3, 3] = poses[:, 4:]
    return m


def by_recursion(local, parents):
    local = matrices(local)

    @functools.cache
    def world(joint):
        return np.eye(4) if joint < 0 else world(parents[joint]) @ local[joint]

    return np.array([world(joint) for joint in range(len(parents))])


TREES = {
    "one joint": [-1],
    "all roots": [-1] * 3,
    "a star": [2, 2, -1, 2],
    "a chain of a power of two": chain(16),
    "a chain of one more, backwards": [*range(1, 17), -1],
    "a forest": forest(60),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TREES)
def test_any_forest_in_any_order(name, rng):
    parents = TREES[name]
    local = poses(rng, len(parents))
    raw = local.copy()
    raw[:, :4] *= 10 ** rng.uniform(-40, 40, (len(parents), 1))
    world = forward(raw, parents)
    close(matrices(world), by_recursion(local, parents))
    close(np.linalg.norm(world[:, :4], axis=1), 1, 1e-15)
    close(relative(world, parents), local)


@pytest.mark.parametrize("bodies", [1, 700], ids=["by rounds", "by joints"])
@pytest.mark.parametrize("size", [4, 7])
def test_fused_calls_in_pytorch(size, bodies, rng):
    import fused

    for parents in ([-1], shuffled(chain(19), rng), shuffled(forest(23), rng)):
        local = poses(rng, bodies, len(parents))[..., :size] * 3
        for function in (fused.qt.kinematics.forward, fused.qt.kinematics.relative):
            call, at = (
                functools.partial(function, parents=parents),
                fused.torch.tensor(local),
            )
            got = fused.value_and_gradient(call, [at])
            fused.agree(got, fused.on_the_plain_path(call, [at]), 256)
            at[0, 0, :4] = 0
            assert call(at).isnan().equal(fused.qt.fusion(False)(call)(at).isnan())


def test_quaternions_alone_are_the_poses_rotations(rng):
    parents, local = forest(60), poses(rng, 60)
    world = forward(3 * local[:, :4], parents)
    close(world, forward(local, parents)[:, :4])
    close(relative(3 * world, parents), local[:, :4])


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 7])
def test_second_derivatives_in_the_rest_pose_and_away_from_it(size, rng):
    parents = shuffled(chain(5), rng)
    weights, direction = rng.normal(size=(2, 5, size))
    gradient = jax.jit(jax.grad(lambda x: (weights * forward(x, parents)).sum()))
    curvature = jax.jit(lambda x: jax.jvp(gradient, (x,), (direction,))[1])
    for at in (np.asarray(qj.se3.identity(5))[:, :size], 2 * poses(rng, 5)[:, :size]):
        wanted = difference_quotient(lambda h, at=at: gradient(at + h * direction))
        close(curvature(at), wanted, 1e-8)


@pytest.mark.long
def test_a_long_chain_far_from_the_origin_keeps_its_digits(rng):
    local = poses(rng, 500).astype("float32")
    local[0, 4:] = 1e5

    def tip(x):
        return forward(x, chain(500))[-1, 4]

    close(np.linalg.norm(forward(local, chain(500))[:, :4], axis=1), 1, 2e-7)
    close(jax.grad(tip)(local), jax.grad(tip)(local.astype(float)), 1e-3)


def test_a_bad_joint_spoils_only_what_hangs_from_it(rng):
    parents, local = [-1, 0, 1, 0, -1], poses(rng, 5)
    local[1, :4] = 0
    for function in (forward, relative):
        found = np.asarray(function(local, parents))
        assert np.isnan(found[[1, 2]]).all()
        assert np.isfinite(found[[0, 3, 4]]).all()


def equations(jaxpr):
    inner = (x for eqn in jaxpr.eqns for x in eqn.params.values() if hasattr(x, "eqns"))
    return len(jaxpr.eqns) + sum(map(equations, inner))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [chain, forest])
def test_the_program_hardly_grows_with_the_tree(shape):
    def sizes(joints):
        def total(x):
            return forward(x, shape(joints)).sum()

        functions = total, jax.grad(total), lambda x: relative(x, shape(joints))
        return np.array(
            [equations(jax.make_jaxpr(f)(np.ones((joints, 7)))) for f in functions]
        )

    assert (sizes(200) <= 2 * sizes(20)).all()


def test_parents_in_any_container_and_no_joints(rng):
    local, parents = poses(rng, 3), [2, -1, 1]
    wanted = forward(local, parents)
    for given in (tuple(parents), np.int8(parents), jnp.array(parents)):
        close(jax.jit(lambda x, given=given: forward(x, given))(local), wanted)
    close(forward(local, range(-1, 2)), forward(local, chain(3)))
    assert forward(np.zeros((2, 0, 7)), []).shape == (2, 0, 7)


@pytest.mark.parametrize("function", [forward, relative])
@pytest.mark.parametrize(
    ("parents", "error", "message"),
    [
        ([-1, 1, 0, 0], ValueError, "a cycle through joint 1"),
        ([-1, 2, 1, 2], ValueError, "a cycle through joint [12]"),
        ([3, 0, 1, 2], ValueError, "a cycle"),
        ([-1, 0, 4, 0], ValueError, "got 4 at joint 2, which is out of range"),
        ([-2, 0, 1, 2], ValueError, "got -2 at joint 0"),
        ([-1, 0, 1], ValueError, "each of the 4 joints along axis -2, got 3"),
        ([-1, 0, 0.5, 1], TypeError, "flat list of integers"),
        ([[-1, 0], [1, 2]], TypeError, "flat list of integers"),
        (None, TypeError, "got None"),
    ],
)
def test_bad_parents_are_named(function, parents, error, message):
    with pytest.raises(
        error, match=f"kinematics.{function.__name__}: `parents`.*{message}"
    ):
        function(qj.identity(4), parents)


def test_traced_parents_are_explained():
    with pytest.raises(TypeError, match="known when the call is traced"):
        jax.jit(forward)(qj.identity(2), np.array([-1, 0]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_pytorch_takes_parents_in_a_tensor_even_under_compile(rng):
    torch = pytest.importorskip("torch")
    local, parents = poses(rng, 2, 9), forest(9)
    for given in (parents, np.array(parents), torch.tensor(parents)):

        def world(x, given=given):
            return qj.torch.kinematics.forward(x, given)

        torch.compiler.reset()
        compiled = torch.compile(world, backend="aot_eager", fullgraph=given is parents)
        for run in (world, compiled):
            close(run(torch.tensor(local)), forward(local, parents))


def test_a_root_as_unsigned_arrays_hold_it(on, rng):
    local, unsigned = rng.normal(size=(3, 4)), np.array([-1, 0, 1]).astype(np.uint32)
    wanted = on("kinematics.forward", local, parents=[-1, 0, 1])
    for parents in (unsigned, unsigned.astype(np.int64), unsigned.tolist()):
        close(on("kinematics.forward", local, parents=parents), wanted, 0)

"""The JAX side on a device, where XLA rounds otherwise and products default to TF32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax.least_squares import Term, solve

from assertions import close, same_rotation, scipy_of, units, wxyz
from catalogue import CASES, SIGNATURES

pytestmark = pytest.mark.long
as_users_get_it = pytest.mark.usefixtures("jax_defaults")

SAMPLE = {
    *SIGNATURES,
    *("rotate", "from_6d", "nearest_rotation", "losses.geodesic", "se3.compose"),
    *("align_points-True", "harmonics.wigner-2", "distributions.igso3.log_prob"),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *((x, "float32") for x in ("from_rotvec", "to_rotvec", "se3.log", "se2.exp")),
        *((x, "float64") for x in ("log", "se3.exp")),
    ],
)
def test_three_derivatives_from_no_turn_to_a_half_turn_against_mpmath(
    name, dtype, jax_device
):
    pytest.importorskip("mpmath")
    import exact

    _, inputs, directions, wanted = exact.samples(name, dtype)
    got = exact.forward_derivatives(exact.quatjax_maps()[name], inputs, directions)
    assert got[0].devices() == {jax_device}
    worst = exact.errors(got, wanted).max(1)
    # On a GPU, XLA's float32 division and square root may be off in the last two bits.
    assert (worst <= 4 * np.array(exact.LIMITS)).all(), worst


@pytest.mark.parametrize("case", [x for x in CASES if str(x) in SAMPLE], ids=str)
def test_float32_values_and_gradients_against_the_cpus_float64(case, jax_device):
    """The last element of the batch is a hard one."""

    def total(*arguments):
        results = jax.tree.leaves(case.bound()(*arguments))
        return sum(jnp.sin(x.real + 2 * x.imag).sum() for x in results), results

    program = jax.grad(total, range(len(case.kinds)), has_aux=True)
    arguments = [np.float32(x) for x in case.batch(7)]
    got = jax.jit(program)(*arguments)
    with jax.default_device(jax.devices("cpu")[0]):
        quick_to_compile = {"xla_backend_optimization_level": 0}
        wanted = jax.jit(program, compiler_options=quick_to_compile)(
            *map(np.float64, arguments)
        )
    for x, y in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        assert (x.devices(), x.real.dtype) == ({jax_device}, np.float32)
        close(np.asarray(x), np.asarray(y), 1e-4 * max(1, np.abs(y).max()))


@as_users_get_it
def test_tf32_rounds_neither_points_nor_a_head(jax_device, rng):
    q, points = np.float32(units(rng, 4)), np.float32(rng.normal(size=(20_000, 3)))
    close(jax.jit(qj.rotate)(q, points), scipy_of(q).apply(np.float64(points)), 1e-5)

    head = qj.nn.RotationHead(256, key=jax.random.key(0))
    features = np.float32(rng.normal(size=(2048, 256)))
    weight, bias = (np.asarray(x, float) for x in (head.weight, head.bias))
    raw, pull_back = jax.vjp(head.raw, jnp.asarray(features))
    pairs = (raw - bias, features @ weight.T), (pull_back(raw)[0], np.float64(raw) @ weight)
    for got, wanted in pairs:  # TF32 gives 3e-4
        assert np.linalg.norm(np.asarray(got) - wanted) < 2e-5 * np.linalg.norm(wanted)


@as_users_get_it
def test_many_fits_with_a_product_and_one_with_no_single_answer(jax_device, rng):
    matrices = np.float32(rng.normal(size=(40_000, 16, 3)))
    matrices[-1, :, 2] = 0
    y = np.float32(rng.normal(size=(40_000, 16)))

    def total(y, matrices):
        found = qj.fit(lambda x, a, y: a @ x - y, jnp.zeros((len(y), 3)), (matrices, y))
        return found.values.sum(), found

    slopes, found = jax.jit(jax.grad(total, has_aux=True))(y, matrices)
    inverses = np.linalg.pinv(np.float64(matrices))
    assert found.values.devices() == {jax_device}
    assert found.converged.all()
    assert found.unique.tolist() == [True] * (len(y) - 1) + [False]
    close(found.values, (inverses @ y[..., None])[..., 0], 1e-3)
    close(slopes, inverses.sum(1), 1e-4)


def offset(pose, point, seen):
    return pose.apply(point) - seen


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_least_squares_under_jit_against_scipy(solver, jax_device, rng):
    """The first calls back to the host, and the second stays on the device."""
    points = rng.normal(size=(20, 3))
    seen = scipy_of([0.9, 0.1, -0.3, 0.2]).apply(points) + rng.normal(1, 0.1, (20, 3))

    @jax.jit
    def solved(seen):
        term = Term(offset, [("pose", np.zeros(20, int))], (points, seen))
        result = solve([term], {"pose": qj.Pose(qj.se3.identity(1))}, linear_solver=solver)
        return result.variables["pose"].wxyz_xyz[0]

    turn, _ = Rotation.align_vectors(seen - seen.mean(0), points - points.mean(0))
    pose = solved(seen)
    same_rotation(pose[:4], wxyz(turn), 1e-5)
    close(pose[4:], seen.mean(0) - turn.apply(points.mean(0)), 1e-5)


@as_users_get_it
@pytest.mark.parametrize("prepare", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_pose_graph_finds_its_ring(prepare, jax_device, rng):
    poses = qj.se3.exp(np.outer(np.arange(12) / 2, [1, 0, 0.1, 0, 0, 1]))
    edges = np.c_[np.arange(12), np.roll(np.arange(12), -1)]
    first = np.arange(12) == 0
    measured = qj.se3.compose(qj.se3.inverse(poses[edges[:, 0]]), poses[edges[:, 1]])
    start = qj.se3.retract(poses, 0.1 * rng.normal(size=(12, 6)) * ~first[:, None])
    information = np.tile(np.eye(6), (12, 1, 1))

    def solved(measured):
        graph = qj.posegraph.PoseGraph(
            np.arange(12), start, edges, measured, information, first
        )
        return qj.posegraph.solve(graph).poses

    close(qj.se3.difference(poses, prepare(solved)(measured)), 0, 1e-4)


@as_users_get_it
def test_optax_turns_a_rotation_from_the_identity(jax_device, rng):
    wanted, optimizer = np.float32(units(rng, 50, 4)), qj.optim.riemannian(optax.sgd(0.1))

    def loss(rotations):
        return qj.losses.squared_geodesic(rotations.wxyz, wanted).sum()

    def step(_, carried):
        rotations, state = carried
        updates, state = optimizer.update(jax.grad(loss)(rotations), state, rotations)
        return optax.apply_updates(rotations, updates), state

    start = qj.Rotation(qj.identity(50))
    found, _ = jax.lax.fori_loop(0, 100, step, (start, optimizer.init(start)))
    assert found.wxyz.devices() == {jax_device}
    same_rotation(found.wxyz, wanted, 1e-5)

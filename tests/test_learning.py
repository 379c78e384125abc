"""Maps for network outputs, alignment and the heads."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import all_finite, close, difference_quotient, same_rotation, units, wxyz

REPRESENTATIONS = ["9d", "6d", "10d", "quaternion", "rotvec"]
COUNT = 2000


def by_svd(m):
    """The nearest rotations, and the singular values with the last one signed."""
    u, values, vt = np.linalg.svd(m.astype(float))
    sign = np.linalg.det(u @ vt)
    u[..., 2] *= sign[..., None]
    values[..., 2] *= sign
    return u @ vt, values


def with_singular_values(rng, values):
    left, right = (Rotation.random(COUNT, rng).as_matrix() for _ in range(2))
    return left * np.broadcast_to(values, (COUNT, 3))[:, None] @ right


def matrix_families(rng):
    gaps = 10 ** rng.uniform(-17, 0, (COUNT, 3))
    gaussian = rng.normal(size=(COUNT, 3, 3))
    yield gaussian
    yield gaussian * 10 ** rng.uniform(-15, 15, (COUNT, 1, 1))
    yield np.eye(3) + gaussian * gaps[..., None]
    yield rng.integers(-1, 2, (COUNT, 3, 3))
    yield np.eye(3) * (rng.choice([-1, 1], (COUNT, 3)) + gaps)[:, None]
    for values in ([1, 1, 1], [2, 1, 0], [1, 0, 0], [1, 1, -1], [2, 1, -1]):
        yield with_singular_values(rng, values)
        yield with_singular_values(rng, values + gaps)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.rounding
def test_nearest_rotation_is_as_good_as_its_conditioning(dtype, rng):
    eps = np.finfo(dtype).eps
    for m in matrix_families(rng):
        m = m.astype(dtype)
        q = np.asarray(qj.nearest_rotation(m), float)
        wanted, values = by_svd(m)
        got = Rotation.from_quat(q, scalar_first=True).as_matrix()
        assert (q[:, 0] >= 0).all()
        close(np.linalg.norm(q, axis=1), 1, 3 * eps)
        # The reference has its own rounding, which shows in float64.
        slack = (16 if dtype == "float32" else 64) * eps * values[:, 0]
        assert (
            np.abs(got - wanted).max((1, 2)) * (values[:, 1] + values[:, 2]) <= slack
        ).all()
        assert ((got * m).sum((1, 2)) >= values.sum(1) - slack).all()


def test_nearest_rotation_derivative_is_the_optimality_condition(rng):
    m, dm = rng.normal(size=(2, 3, 3))
    r = by_svd(m)[0]
    s, skew = r.T @ m, r.T @ dm - dm.T @ r
    omega = np.linalg.solve(np.trace(s) * np.eye(3) - s, skew[[2, 0, 1], [1, 2, 0]])

    @jax.jit
    def slope(h):
        return jax.jvp(
            lambda h: qj.to_matrix(qj.nearest_rotation(m + h * dm)), (h,), (1.0,)
        )[1]

    close(slope(0.0), r @ qj.hat(omega))
    close(jax.jacfwd(slope)(0.0), difference_quotient(slope), 1e-8)
    program = str(jax.make_jaxpr(slope)(0.0))
    assert "svd" not in program
    assert "eigh" not in program


def test_from_symmetric_is_the_lowest_eigenvector(rng):
    a = rng.normal(size=(COUNT, 4, 4))
    a += a.mT
    same_rotation(
        qj.from_symmetric(a[:, *np.triu_indices(4)]), np.linalg.eigh(a)[1][..., 0], 1e-12
    )


def test_from_6d_is_gram_schmidt(rng):
    x = rng.normal(size=(COUNT, 6))
    frame, triangle = np.linalg.qr(x.reshape(-1, 2, 3).mT)
    close(
        qj.to_6d(qj.from_6d(x)),
        (frame * np.sign(triangle.diagonal(0, 1, 2))[:, None]).mT.reshape(-1, 6),
    )
    close(qj.from_6d(np.zeros(6)), [1, 0, 0, 0])


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_any_finite_output_gives_a_rotation_and_a_finite_gradient(
    representation, rng, jax_defaults
):
    head = qj.nn.RotationHead(10, representation, key=jax.random.key(0))
    size = len(head.bias)
    head = eqx.tree_at(
        lambda h: (h.weight, h.bias), head, (jnp.eye(size, 10), 0 * head.bias)
    )
    patterns = np.r_[
        rng.integers(-1, 2, (300, 10)),
        np.zeros((1, 10)),
        np.tile(rng.normal(size=(50, 3)), 4)[:, :10],
    ]
    scales = np.array([1e-44, 1e-38, 1e-30, 1e-18, 1, 1e20, 1e37])[:, None, None]
    x = (patterns * scales * 10 ** rng.choice([0, 0, 0, -20.0], (7, 351, 10))).astype(
        "float32"
    )
    q, pull_back = jax.vjp(head, x)
    close(np.linalg.norm(q, axis=-1), 1, 1e-6)
    assert (q[..., 0] >= 0).all()
    all_finite(pull_back(jnp.ones_like(q)))


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_a_fresh_head_starts_near_the_identity_and_learns(
    representation, rng, jax_defaults
):
    head = qj.nn.PoseHead(16, representation, key=jax.random.key(0))
    features, target = (
        rng.normal(size=(4, 16)),
        np.c_[units(rng, 4, 4), rng.normal(size=(4, 3))],
    )
    assert np.abs(qj.se3.log(head(features))).max() < 0.25
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 400))

    def step(state, _):
        gradients = jax.grad(lambda h: h.loss(features, target).mean())(state[0])
        updates, optimizer_state = optimizer.update(gradients, state[1])
        return (optax.apply_updates(state[0], updates), optimizer_state), None

    (head, _), _ = jax.lax.scan(step, (head, optimizer.init(head)), length=400)
    close(qj.se3.difference(head(features), target), 0, 5e-3)


def test_head_loss_with_a_symmetry(rng):
    head = qj.nn.RotationHead(8, key=jax.random.key(0))
    features, target = rng.normal(size=(6, 8)), units(rng, 6, 4)
    copies = qj.multiply(target, qj.symmetry_group("O")[:, None])
    losses = head.loss(features, copies, group="O")
    close(
        losses,
        np.tile(
            head.loss(features, qj.nearest_symmetric(target, head(features), "O")), (24, 1)
        ),
    )


def test_heads_check_their_arguments_and_keep_types():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match=r"nn\.RotationHead: `representation`.*'12d'"):
        qj.nn.RotationHead(8, "12d", key=key)
    head = qj.nn.PoseHead(8, "6d", key=key)
    with pytest.raises(
        ValueError, match=r"nn\.PoseHead: `features` must have shape \(\.\.\., 8\)"
    ):
        head(np.ones(7))
    with pytest.raises(ValueError, match=r"PoseHead\.loss: `target`"):
        head.loss(np.ones(8), np.ones(4))
    assert jax.eval_shape(head, jnp.ones(8, "bfloat16")).dtype == "bfloat16"


def test_checkpoint_layout(tmp_path):
    """Checkpoints hold the leaves by name and order, so neither may change."""

    def model(seed):
        return (
            qj.nn.PoseHead(8, key=jax.random.key(seed)),
            qj.Rotation([seed, 1, 0, 0]),
            qj.Pose(qj.se3.identity()),
        )

    layout = [
        (jax.tree_util.keystr(k), x.shape) for k, x in jax.tree.leaves_with_path(model(0))
    ]
    assert layout == [
        ("[0].weight", (12, 8)),
        ("[0].bias", (12,)),
        ("[1].wxyz", (4,)),
        ("[2].wxyz_xyz", (7,)),
    ]
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model(1))
    assert eqx.tree_equal(
        eqx.tree_deserialise_leaves(tmp_path / "model.eqx", model(0)), model(1)
    )


@pytest.mark.parametrize("mirror", [1, -1])
def test_align_points_is_umeyama(mirror, rng):
    source, weights = rng.normal(size=(20, 3)), rng.random(20)
    target = (
        mirror * 2.5 * Rotation.random(rng=rng).apply(source)
        + rng.normal(size=(20, 3)) / 3
        + 4
    )
    centres = [np.average(x, 0, weights) for x in (source, target)]
    r, values = by_svd(((target - centres[1]).T * weights) @ (source - centres[0]))
    scale = values.sum() / (weights @ (source - centres[0]) ** 2).sum()
    for wanted, option in ((scale, True), (1, False)):
        pose, found = qj.align_points(source, target, weights, scale=option)
        close(found, wanted)
        close(qj.se3.to_matrix(pose)[:3], np.c_[r, centres[1] - wanted * r @ centres[0]])


def test_points_far_from_the_origin_lose_nothing(rng):
    source = np.round(rng.normal(size=(20, 3)) * 1024) / 1024  # exact when shifted
    near = qj.align_points(source, source[:, [1, 2, 0]] + source[::-1] / 8).pose
    far = qj.align_points(source + 1e6, source[:, [1, 2, 0]] + source[::-1] / 8 - 1e6).pose
    close(far[:4], near[:4], 1e-15)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_degenerate_sets_align_with_modest_gradients(dtype, rng):
    square = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    tetrahedron = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    lines = np.arange(4)[:, None] * units(rng, 30, 1, 3)
    source = np.r_[[square, tetrahedron, np.ones((4, 3))], lines].astype(dtype)
    target = qj.rotate(wxyz(Rotation.random(rng=rng)).astype(dtype), source)

    def summed(*sets):
        pose, scale = qj.align_points(*sets, scale=True)
        return pose.sum() + scale.sum(), qj.se3.apply(
            pose[:, None], scale[:, None, None] * source
        )

    gradients, moved = jax.jit(jax.grad(summed, (0, 1), has_aux=True))(source, target)
    close(moved, target, 200 * np.finfo(dtype).eps)
    assert np.abs(np.array(gradients)).max() < 100

"""Masked rows inside whole programs. `every_function` has each function alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import quatjax as qj

from assertions import all_finite, close, units
from marks import long, on_each_path, slow, sweep

W = np.array([0.1, 0.2, 0.3])
LABELS = np.stack([np.eye(3), np.zeros((3, 3)), np.full((3, 3), np.nan), np.eye(3)])
MASK = np.array([True, False, False, True])
# Of 2 ‖w‖², the sum of the squared angles to the two labels that are kept.
GRADIENT, HESSIAN = 4 * W, 4 * np.eye(3)


def losses(lib, w, labels):
    turn = lib.multiply(lib.from_rotvec(w), lib.conjugate(lib.from_matrix(labels)))
    return lib.losses.squared_geodesic(turn, lib.from_rotvec(0 * w))


def total(w, each=losses, mask=MASK):
    return jnp.where(mask, each(qj, w, LABELS), 0).sum()


def mapped(lib, w, labels):
    return jax.vmap(lambda label: losses(lib, w, label))(labels)


def scanned(lib, w, labels):
    return jax.lax.map(jax.checkpoint(lambda label: losses(lib, w, label)), labels)


@pytest.mark.parametrize("each", [losses, slow(mapped), slow(scanned)])
def test_a_shared_gradient_in_jax(each):
    gradient = jax.jit(jax.grad(total), static_argnums=1)
    close(gradient(W, each, MASK), GRADIENT)
    assert np.isnan(gradient(W, each, np.array([True, True, False, True]))).all()


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, long(jax.jacrev)])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_jax(outer, inner):
    hessian = jax.jit(lambda mask: outer(inner(lambda w: total(w, mask=mask)))(W))
    close(hessian(MASK), HESSIAN)
    assert np.isnan(hessian(np.ones(4, bool))).all()


def test_a_pull_back_can_be_transposed():
    def product(v):
        _, pull_back = jax.vjp(qj.from_rotvec, W)
        return jax.linear_transpose(pull_back, np.zeros(4))((v,))[0]

    close(jax.jit(product)(W), jax.jvp(qj.from_rotvec, (W,), (W,))[1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["manual", "explicit"])
def test_a_gradient_that_devices_share(kind):
    types = AxisType.Explicit if kind == "explicit" else AxisType.Auto
    mesh, rows = jax.make_mesh((4,), ("batch",), (types,)), PartitionSpec("batch")
    labels, mask = jax.device_put((LABELS, MASK), NamedSharding(mesh, rows))

    def each(w, labels):
        return losses(qj, w, labels)

    if kind == "manual":
        each = jax.shard_map(
            each, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows
        )
    with jax.set_mesh(mesh):
        gradient = jax.jit(jax.grad(lambda w, x, m: jnp.where(m, each(w, x), 0).sum()))
        close(gradient(W, labels, mask), GRADIENT)


@pytest.mark.parametrize("fuses", [True, False])
def test_autograd_to_second_order(fuses):
    torch = pytest.importorskip("torch")
    w, labels, mask = map(torch.tensor, (W, LABELS, MASK))
    with qj.torch.fusion(fuses):
        for differentiate, wanted in (("jacobian", GRADIENT), ("hessian", HESSIAN)):
            derivative = getattr(torch.autograd.functional, differentiate)
            close(derivative(lambda w: losses(qj.torch, w, labels)[mask].sum(), w), wanted)
            assert derivative(lambda w: losses(qj.torch, w, labels).sum(), w).isnan().all()


@pytest.mark.parametrize("fuses", [True, False])
@pytest.mark.parametrize("is_mapped", [False, True])
def test_torch_func_in_every_nesting(is_mapped, fuses):
    torch = pytest.importorskip("torch")
    (w, labels, mask), func = map(torch.tensor, (W, LABELS, MASK)), torch.func

    @qj.torch.fusion(fuses)
    def total(w):
        def each(labels):
            return losses(qj.torch, w, labels)

        return torch.where(mask, (func.vmap(each) if is_mapped else each)(labels), 0).sum()

    close(func.grad(total)(w), GRADIENT)
    for outer, inner in itertools.product([func.jacfwd, func.jacrev], repeat=2):
        close(outer(inner(total))(w), HESSIAN)


def masked_gradients(on, function, mask, *arrays):
    """Of a weighted sum of the rows of the result that `mask` keeps."""
    if not on.torch:

        def total(*xs):
            return jnp.sin(function(qj, *xs)[mask]).sum()

        return jax.jit(jax.grad(total, range(len(arrays))))(*arrays)
    torch = pytest.importorskip("torch")
    xs = [torch.tensor(x, requires_grad=True) for x in arrays]
    return tuple(
        x.numpy()
        for x in torch.autograd.grad(function(qj.torch, *xs)[mask].sin().sum(), xs)
    )


RATES = np.ones((5, 3))
PARTS = {
    "forward": (7, lambda lib, x: lib.kinematics.forward(x, [-1, 0, 1, 1, 3]), 3),
    "forward turns": (4, lambda lib, x: lib.kinematics.forward(x, [-1, 0, 1, 1, 3]), 3),
    "relative": (7, lambda lib, x: lib.kinematics.relative(x, [-1, 0, 1, 1, 3]), 3),
    "integrate": (3, lambda lib, x: lib.kinematics.integrate([1, 0, 0, 0], x, 0.1), 4),
    "velocities": (4, lambda lib, x: lib.kinematics.velocities(x, 0.1), 2),
    "steps": (1, lambda lib, x: lib.kinematics.integrate([1, 0, 0, 0], RATES, x[:, 0]), 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
@on_each_path("float64")
def test_padded_joints_and_time_steps(on, name, rng):
    size, function, kept = PARTS[name]
    whole = rng.normal(size=(5, size))
    padded = np.where(np.arange(5)[:, None] < 3, whole, np.nan)
    got, wanted = (masked_gradients(on, function, slice(kept), x) for x in (padded, whole))
    all_finite(got)
    close(got, wanted)
    assert np.isnan(masked_gradients(on, function, slice(None), padded)[0][:3]).any()


def through_keys(method):
    return 4, lambda lib, x, t, times: lib.spline.interpolate(times, x, t, method=method)


def rate_of(name):
    def rate(lib, x, t, _):
        return getattr(lib.kinematics, name)(lambda t: lib.spline.bspline(x[:, 0], t), t)

    return 4, rate


CURVES = {
    "bspline": (4, lambda lib, x, t, _: lib.spline.bspline(x, t)),
    "bspline of poses": (7, lambda lib, x, t, _: lib.spline.bspline(x, t, group="se3")),
    "bezier": (4, lambda lib, x, t, _: lib.spline.bezier(x, t)),
    "bezier of one": (4, lambda lib, x, t, _: lib.spline.bezier(x[:1], t)),
    "one key": (4, lambda lib, x, t, times: lib.spline.interpolate(times[:1], x[:1], t)),
    **{method: through_keys(method) for method in ("slerp", "squad", "cubic")},
    **{name: rate_of(name) for name in ("angular_velocity", "angular_acceleration")},
}
CURVE_PATHS = pytest.mark.parametrize(
    "on", [long(("jax", "float64")), ("torch", "float64")], indirect=True, ids=" ".join
)


def curve_gradients(on, name, mask, *arrays):
    def function(lib, x, t, times):
        return CURVES[name][1](lib, x, t, times) + 0 * times[0]

    return masked_gradients(on, function, mask, *arrays)


@sweep("name", CURVES, ["bspline"], slow=["bezier", "squad", "cubic", "angular_velocity"])
@CURVE_PATHS
def test_a_padded_time(on, name, rng):
    x, times = 1 + 0.3 * rng.normal(size=(5, 2, CURVES[name][0])), np.linspace(0, 1, 5)
    wanted = curve_gradients(on, name, ..., x, np.array([0.2, 0.7]), times)
    padded = np.array([0.2, 0.7, np.nan, np.inf])
    got = curve_gradients(on, name, slice(2), x, padded, times)
    close(got, (wanted[0], np.r_[wanted[1], 0, 0], wanted[2]))
    assert np.isnan(curve_gradients(on, name, slice(3), x, padded, times)[0]).any()


@sweep("name", ["bspline", "slerp", "squad"], [], slow=["bspline"])
@CURVE_PATHS
def test_a_padded_control_that_no_time_reads(on, name, rng):
    x, t, times = (
        1 + 0.3 * rng.normal(size=(6, 4)),
        np.array([0.1, 0.3]),
        np.linspace(0, 1, 6),
    )
    padded = np.r_[x[:5], np.full((1, 4), np.nan)]
    close(*(curve_gradients(on, name, ..., y, t, times) for y in (padded, x)))


HEADS = [("RotationHead", x) for x in ("9d", "6d", "10d", "quaternion", "rotvec")]
HEADS += [("PoseHead", "6d"), ("FisherHead",)]


def head_gradients(path, kind, *options):
    """A function to the gradients in the weight, the bias and the features."""
    if path == "jax":
        head = getattr(qj.nn, kind)(5, *options, key=jax.random.key(0))

        def total(head, x, target, mask):
            each = head.loss(x, target, group="C2") + head(x).sum(-1)
            return jnp.where(mask, each, 0).sum()

        gradient = jax.jit(jax.grad(total, (0, 1)))
        return lambda *arrays: tuple(jax.tree.leaves(gradient(head, *arrays)))
    torch = pytest.importorskip("torch")
    head = getattr(qj.torch.nn, kind)(5, *options, dtype=torch.float64)

    @qj.torch.fusion(path.startswith("fused"))
    def gradients(*arrays):
        x, target, mask = map(torch.tensor, arrays)
        with (
            torch.autograd.forward_ad.dual_level()
            if path.endswith("dual")
            else torch.enable_grad()
        ):
            each = head.loss(x.requires_grad_(), target, group="C2") + head(x).sum(-1)
        return torch.autograd.grad(each[mask].sum(), [head.weight, head.bias, x])

    return lambda *arrays: tuple(x.numpy() for x in gradients(*arrays))


@pytest.mark.slow
@pytest.mark.parametrize("head", HEADS, ids=" ".join)
@pytest.mark.parametrize("path", [long("jax"), "fused", "plain", "dual", "fused dual"])
def test_a_head_on_padded_features_and_targets(path, head, rng):
    gradients = head_gradients(path, *head)
    x, target = rng.normal(size=(4, 5)), units(rng, 4, 7 if head[0] == "PoseHead" else 4)
    wanted = gradients(x, target, MASK)
    for filler, place, in_features in (
        (np.nan, ..., True),
        (np.inf, 2, True),
        (np.nan, -1, False),
        (0, ..., False),
    ):
        padded = [x.copy(), target.copy()]
        padded[not in_features][1, place] = filler
        got = gradients(*padded, MASK)
        all_finite(got)
        close(got, wanted)
        unmasked = gradients(*padded, np.ones(4, bool))
        assert np.isnan(unmasked[0]).any()
        assert np.isnan(unmasked[2][1]).any()

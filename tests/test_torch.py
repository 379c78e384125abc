"""The PyTorch bridge."""

import gc
import operator

import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close, units
from catalogue import CASES, public_functions

torch = pytest.importorskip("torch")
qt = qj.torch
# PyTorch's forward mode and compiler warn about their own use of torch.jit.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script.*:DeprecationWarning")


@pytest.fixture(autouse=True)
def _as_users_have_it(jax_defaults):
    torch.manual_seed(0)


def tensor(x):
    return torch.tensor(np.array(x), requires_grad=True)


def test_every_function_is_mirrored():
    for name in public_functions():
        assert (
            operator.attrgetter(name)(qt).__doc__ == operator.attrgetter(name)(qj).__doc__
        )


# The bridge sees only signatures, so one function stands for each.
SIGNATURES = {(case.kinds, *case.options): case for case in CASES if case.per_element}


@pytest.mark.parametrize("case", list(SIGNATURES.values()), ids=str)
def test_results_match_jax(case):
    arguments = case.batch(2)
    got = case.bound(qt)(*map(torch.tensor, arguments))
    with jax.enable_x64(True):
        wanted = case.bound()(*arguments)
    assert jax.tree.structure(got) == jax.tree.structure(wanted)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        assert a.numpy().dtype == b.dtype
        close(a.numpy(), np.asarray(b))
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "name", ["from_rotvec", "rotate", "to_su2", "se3.to_parts", "nearest_rotation"]
)
def test_gradcheck_at_ordinary_and_hard_inputs(name):
    case = next(case for case in CASES if case.name == name)
    arguments = tuple(map(tensor, case.batch(2)))
    assert torch.autograd.gradcheck(case.bound(qt), arguments, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(case.bound(qt), arguments)


def test_function_transforms(rng):
    def corner(v):
        return qt.to_matrix(qt.from_rotvec(v))[0, 0]

    zero, batch = torch.zeros(3), torch.randn(3, 5)
    for hessian in (
        torch.func.hessian(corner),
        torch.func.jacfwd(torch.func.jacfwd(corner)),
    ):
        close(hessian(zero), np.diag([0, -1, -1]), 1e-6)
    close(torch.func.jvp(qt.exp, (zero,), (torch.ones(3),))[1], [0, 1, 1, 1], 0)
    gradients = torch.func.vmap(torch.func.grad(corner), 1)(batch)
    close(
        gradients[2],
        jax.grad(lambda v: qj.to_matrix(qj.from_rotvec(v))[0, 0])(batch[:, 2].numpy()),
        1e-6,
    )


def test_layouts_and_types():
    q = torch.randn(4, 6).T
    close(qt.normalize(q), q / q.norm(dim=1, keepdim=True), 1e-6)
    close(
        qt.rotate(q[0].expand(5, 4), [1, 0, 0]), qt.to_matrix(q[0])[:, 0].expand(5, 3), 1e-6
    )
    assert qt.to_matrix(torch.zeros(0, 4)).shape == (0, 3, 3)
    assert qt.slerp(q.bfloat16(), q.bfloat16(), 0.3).dtype == torch.bfloat16
    assert (
        qt.from_rotvec(torch.tensor([1, 0, 0])).dtype
        == qt.exp([1, 0, 0]).dtype
        == torch.float32
    )
    assert qt.losses.symmetric(q, q, "O").dtype == torch.float32
    with pytest.raises(ValueError, match=r"rotate: `points` must have shape"):
        qt.rotate(q, q)
    with pytest.raises(ValueError, match="cannot reach the device meta"):
        qt.exp(torch.zeros(3, device="meta"))


def test_in_place_changes_reach_neither_results_nor_gradients():
    x = torch.ones(100_000, 4)
    results = [qt.conjugate(x), *qt.wrap(lambda x: (x, x))(x)]
    x.zero_()
    results[2].zero_()
    assert results[0].abs().min() == results[1].min() == 1
    v = torch.ones(3, requires_grad=True) * 1
    q = qt.exp(v)
    v.zero_()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        q.sum().backward()


def test_a_loop_neither_compiles_again_nor_keeps_arrays():
    traces = []

    @qt.wrap
    def scaled(params, gain, *, name):
        traces.append(name)
        return {name: params["x"] * gain}

    def live_after(steps):
        for k in range(steps):
            x = torch.ones(3, requires_grad=True)
            scaled({"x": x}, k / 7, name="y")["y"].sum().backward()
            close(x.grad, k / 7, 1e-6)
        gc.collect()
        return len(jax.live_arrays()), len(traces)

    assert live_after(2) == live_after(50)


def test_functions_of_keys_names_and_curves(rng):
    assert qt.se3.identity(2, torch.float64).tolist() == [[1, 0, 0, 0, 0, 0, 0]] * 2
    assert qt.symmetry_group("T").shape == (12, 4)
    assert torch.equal(
        qt.random(3, (2,)), qt.random(torch.Generator().manual_seed(3), (2,))
    )
    assert not torch.equal(qt.random(None), qt.random(None))
    samples = qt.stats.sample_normal(0, qt.identity(), 0.01 * torch.eye(3), (5000,))
    close(qt.to_rotvec(samples).std(0), 0.1, 5e-3)

    def spin(t):
        return qt.from_axis_angle([0, 0, 1], t**3)

    close(qt.kinematics.angular_velocity(spin, [1.0, 2.0])[:, 2], [3, 12], 1e-4)
    close(qt.kinematics.angular_acceleration(spin, 2.0), [0, 0, 12], 1e-4)
    keys, times = torch.tensor(units(rng, 3, 4)).float(), np.array([0, 1, 3.0])
    close(
        qt.spline.interpolate(times + 1.3e9, keys, 1.3e9 + 2),
        qj.spline.interpolate(times, keys.numpy(), 2),
        1e-6,
    )


@pytest.mark.parametrize("name", ["RotationHead", "PoseHead"])
def test_heads_have_the_same_losses(name, rng):
    theirs = getattr(qj.nn, name)(8, "6d", key=jax.random.key(0))
    ours = getattr(qt.nn, name)(8, "6d")
    ours.load_state_dict(
        {k: torch.tensor(np.array(getattr(theirs, k))) for k in ("weight", "bias")}
    )
    features = torch.randn(5, 8)
    target = rng.normal(size=theirs(features.numpy()).shape)
    close(ours(features).detach(), theirs(features.numpy()), 1e-6)
    close(
        ours.loss(features, target, group="D2").detach(),
        theirs.loss(features.numpy(), target, group="D2"),
        1e-5,
    )


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # from any graph break
def test_a_model_under_compile_no_grad_and_autocast():
    model = torch.nn.Sequential(torch.nn.Linear(3, 8), qt.nn.RotationHead(8, "6d"))
    x = torch.randn(5, 3)

    def gradient(run):
        return torch.autograd.grad(run(x)[:, 1].sum(), model[0].weight)[0]

    close(gradient(torch.compile(model, backend="aot_eager")), gradient(model), 1e-6)
    with torch.no_grad():
        exact = model(x)
        assert not exact.requires_grad
    with torch.autocast("cpu"):
        assert model(x).dtype == torch.float32
        close(model(x).detach(), exact, 1e-3)
        close(gradient(model), gradient(torch.autocast("cpu", enabled=False)(model)), 1e-3)


def test_checking_pytorch_functions():
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.sin()

        @staticmethod
        def backward(ctx, y):
            return 1.001 * ctx.saved_tensors[0].cos() * y

    assert "factor of 1.001" in str(qt.check.gradients(Sine.apply, torch.rand(3)))
    qt.check.assert_gradients(
        torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh()), torch.rand(3)
    )
    assert qt.check.sweep(qt.from_rotvec, "rotvec", order=1).ok

    def single_where(v):
        return torch.where(v.norm() < 1e-6, v, v.norm().sin() * v / v.norm())

    assert (
        qt.check.sweep(single_where, "rotvec", order=1).failures[0].where == "zero rotation"
    )


def test_agreement_with_roma(rng):
    roma = pytest.importorskip("roma")
    source, target = torch.tensor(rng.normal(size=(2, 6, 10, 3)))
    weights = torch.tensor(rng.random((6, 10)))
    turn, shift, scale = roma.rigid_points_registration(
        source, target, weights, compute_scaling=True
    )
    pose, found = qt.align_points(source, target, weights, scale=True)
    close((qt.to_matrix(pose[:, :4]), pose[:, 4:], found), (turn, shift, scale))
    close(
        qt.to_matrix(qt.align_vectors(source, target)),
        roma.rigid_vectors_registration(source, target),
    )

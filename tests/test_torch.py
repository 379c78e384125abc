"""`quatjax.torch` in the programs and habits of PyTorch's users."""

import gc
import io
import operator
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close, units
from catalogue import CASES, public_functions

torch = pytest.importorskip("torch")
qt = qj.torch
RELEASED = Path(__file__).parent / "released"
# PyTorch's forward mode and compiler warn about their own use of torch.jit.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script.*:DeprecationWarning")


@pytest.fixture(autouse=True)
def _as_users_have_it(jax_defaults):
    torch.manual_seed(0)


def test_every_function_is_mirrored():
    for name in public_functions():
        assert (
            operator.attrgetter(name)(qt).__doc__ == operator.attrgetter(name)(qj).__doc__
        )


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
        qt.wrap(qj.exp)(torch.zeros(3, device="meta"))
    with pytest.raises(ValueError, match="rotate: the tensors must be on one device"):
        qt.rotate(q, torch.zeros(3, device="meta"))
    w = torch.tensor(2.0, requires_grad=True)
    close(torch.autograd.grad(qt.norm([w, 0, 0, 0]), w)[0], 1, 0)


def test_in_place_changes_reach_neither_results_nor_gradients():
    x = torch.ones(100_000, 4)
    results = [qt.conjugate(x), *qt.wrap(lambda x: (x, x))(x)]
    x.zero_()
    results[2].zero_()
    assert results[0].abs().min() == results[1].min() == 1
    leaf = torch.ones(3, requires_grad=True)
    v = leaf * 1
    wanted = torch.autograd.grad(qt.exp(v).sum(), v)[0]
    q, wrapped = qt.exp(v), qt.wrap(qj.exp)(v)
    v.zero_()
    close(torch.autograd.grad(q.sum(), leaf, retain_graph=True)[0], wanted, 0)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        wrapped.sum().backward()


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
    assert torch.equal(qt.random(np.int64(3)), qt.random(3))
    assert qt.random(None, device="meta").is_meta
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


def test_a_model_under_compile_no_grad_and_autocast():
    model = torch.nn.Sequential(torch.nn.Linear(3, 8), qt.nn.RotationHead(8, "6d"))
    x = torch.randn(5, 3)

    def gradient(run):
        return torch.autograd.grad(run(x)[:, 1].sum(), model[0].weight)[0]

    close(
        gradient(torch.compile(model, backend="aot_eager", fullgraph=True)),
        gradient(model),
        1e-6,
    )
    with torch.no_grad():
        exact = model(x)
        assert not exact.requires_grad
    with torch.autocast("cpu"):
        assert model(x).dtype == torch.float32
        close(model(x).detach(), exact, 1e-3)
        close(gradient(model), gradient(torch.autocast("cpu", enabled=False)(model)), 1e-3)


@pytest.mark.slow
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


@pytest.mark.slow
def test_nothing_but_wrap_imports_jax():
    code = """
import sys
sys.modules["jax"] = None
import pickle, torch, quatjax.torch as qt
for function, arguments in pickle.load(sys.stdin.buffer):
    function(*map(torch.tensor, arguments))
q = qt.stats.sample_normal(0, qt.random(1), torch.eye(3))
qt.kinematics.angular_velocity(lambda t: qt.slerp(qt.identity(), q, t), 0.5)
qt.nn.PoseHead(3).loss(torch.ones(3), qt.nn.PoseParameter(qt.se3.identity())(), group="T")
qt.check.assert_gradients(qt.to_rotvec, qt.symmetry_group("C1"))
assert qt.check.sweep(qt.exp, "rotvec", order=1).ok
"""
    calls = pickle.dumps([(case.bound(qt), case.batch(2)) for case in CASES])
    result = subprocess.run([sys.executable, "-c", code], input=calls, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_functions_and_the_models_that_hold_them_can_be_saved():
    for name in public_functions():
        function = operator.attrgetter(name)(qt)
        assert pickle.loads(pickle.dumps(function)) is function
    model, file = qt.nn.RotationHead(3), io.BytesIO()
    model.criterion = qt.losses.geodesic
    torch.save(model, file)
    file.seek(0)
    assert torch.load(file, weights_only=False).criterion is qt.losses.geodesic


def test_released_heads_load_unchanged():
    stored = torch.load(RELEASED / "checkpoints.pt")
    features, pickled = (
        stored["features"],
        torch.load(RELEASED / "heads.pt", weights_only=False),
    )
    for name, wanted in stored["heads"].items():
        kind, representation = name.split()
        restored = getattr(qt.nn, kind)(4, representation)
        restored.load_state_dict(wanted["state"])
        for head in (restored, pickled[name]):
            close(head(features).detach(), wanted["result"], 1e-5)
            loss = head.loss(features, wanted["result"].flip(0), group="D2")
            close(loss.detach(), wanted["loss"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers(start):
    # In a process of its own, for JAX's threads in this one make forking unsafe.
    code = f"""
import torch, quatjax.torch as qt
wanted = qt.from_rotvec(torch.eye(3))
loader = torch.utils.data.DataLoader(
    torch.eye(3), None, collate_fn=qt.from_rotvec, num_workers=1, timeout=60,
    multiprocessing_context={start!r},
)
torch.testing.assert_close(torch.stack(list(loader)), wanted)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("name", ["SGD", "AdamW", "LBFGS"])
def test_a_parameter_follows_its_target_through_two_turns(name):
    pose = qt.nn.PoseParameter(qt.se3.identity(2, torch.float64))
    rate = {"SGD": 0.1, "AdamW": 0.03, "LBFGS": 0.5}[name]
    optimizer = getattr(torch.optim, name)(pose.parameters(), rate)
    for angle in np.r_[np.linspace(0, 4 * np.pi, 25), [4 * np.pi] * 10]:
        target = qt.from_rotvec(np.array([0.6, 0, 0.8]) * angle)

        if name == "LBFGS":  # its history holds for one objective
            optimizer.state.clear()

        def loss(target=target):
            optimizer.zero_grad()
            now = pose()
            value = qt.losses.squared_geodesic(now[:, :4], target).sum()
            value = value + (now[:, 4:] - 1).square().sum()
            value.backward()
            return value

        for _ in range(1 if name == "LBFGS" else 12):
            optimizer.step(loss)
        assert (pose()[:, :4] @ target).min() > 0.98
    close(pose().detach(), np.tile([1, 0, 0, 0, 1, 1, 1], (2, 1)), 0.01)


def test_a_parameter_starts_as_given_and_decay_does_not_turn_it(rng):
    q = torch.tensor(units(rng, 2, 3, 4))
    rotation = qt.nn.RotationParameter(3 * q)
    optimizer = torch.optim.AdamW(rotation.parameters(), 0.1, weight_decay=1)
    for _ in range(100):
        (0 * rotation().sum()).backward()
        optimizer.step()
    restored = qt.nn.RotationParameter(qt.identity((2, 3), torch.float64))
    restored.load_state_dict(rotation.state_dict())
    close(restored().detach(), q)
    with pytest.raises(ValueError, match="PoseParameter: `wxyz_xyz` must have shape"):
        qt.nn.PoseParameter(q)
    with pytest.raises(ValueError, match="no zero quaternion"):
        qt.nn.RotationParameter(0 * q)


@pytest.mark.parametrize("name", ["RotationHead", "PoseHead"])
def test_heads_run_on_meta_and_avoid_reduced_matrix_products(name):
    head = getattr(qt.nn, name)(8, device="meta")
    features = torch.ones(5, 8, device="meta")
    head.loss(features, head(features), group="T").sum().backward()
    assert head.weight.grad.is_meta

    head, features = getattr(qt.nn, name)(8), torch.randn(5, 8)
    wanted = head(features).detach()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.profiler.profile() as profile:
            close(head(features).detach(), wanted, 1e-6)
    finally:
        torch.set_float32_matmul_precision("highest")
    operators = {event.name for event in profile.events()}
    assert "aten::mul" in operators
    assert not {"aten::addmm", "aten::mm", "aten::bmm"} & operators


def test_constants_outlive_the_mode_that_made_them():
    code = """
import torch, quatjax.torch as qt
q = torch.tensor([1.0, 0, 0, 0])
with torch.inference_mode():
    qt.to_matrix(q)
torch.func.grad(lambda q: qt.to_rotvec(q).sum())(q)
q.requires_grad_()
(qt.to_matrix(q)[1, 0] + qt.to_rotvec(q)[0]).backward()
assert q.grad.tolist() == [0, 2, 0, 2], q.grad
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_wrap_takes_numpy_constants_in_both_types(jax_defaults):
    weights = np.array([1.1, 2, 3])
    wrapped = qt.wrap(jax.jit(lambda v: (v * weights).sum()))
    for dtype in (torch.float32, torch.float64) * 2:
        x = torch.ones(3, dtype=dtype, requires_grad=True)
        wrapped(x).backward()
        close(x.grad, weights, torch.finfo(dtype).eps)


def test_wrap_narrows_no_integer():
    wrapped = qt.wrap(lambda k, x: (k + 1, x))
    for large in (torch.tensor([2**40 + 5]), np.array([-(2**31) - 1])):
        with pytest.raises(ValueError, match=f"wrap: the integer {int(large[0])}"):
            wrapped(large, torch.ones(1))
        assert wrapped(large, torch.ones(1).double())[0].item() == int(large[0]) + 1


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")
def test_wrap_under_tracers():
    wrapped = qt.wrap(lambda q, factor: qj.to_rotvec(q) * factor)
    q, change = torch.tensor([0.5, 0.1, 0.2, 0.7]), torch.tensor([0.3, -1, 0.5, 2])
    wanted = torch.func.jvp(qt.to_rotvec, (q,), (change,))[1]
    close(torch.func.linearize(lambda x: wrapped(x, 1.0), q)[1](change), wanted, 1e-6)
    traced = torch.fx.experimental.proxy_tensor.make_fx(lambda x: wrapped(x, 2.0))(q)
    close(traced(change), 2 * qt.to_rotvec(change), 1e-6)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_wrap_in_a_forked_worker_is_an_error_and_no_hang():
    wrapped = qt.wrap(qj.exp)
    wrapped(torch.ones(3))
    loader = torch.utils.data.DataLoader(
        [0],
        num_workers=1,
        collate_fn=lambda _: wrapped(torch.ones(3)),
        multiprocessing_context="fork",
        timeout=60,
    )
    with pytest.raises(RuntimeError, match=r"wrap: .*spawn"):
        next(iter(loader))


def test_map_coordinates_beside_float32_tensors():
    place = np.array([458000.25, 5429000.125, 160.5])
    with pytest.warns(UserWarning, match="map coordinates.*float64 tensors"):
        qt.rotate(qt.identity(), place)
    close(qt.rotate(qt.identity(dtype=torch.float64), place), place, 0)

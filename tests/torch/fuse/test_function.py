"""The decorator: its results, its place in a module, and whole losses."""

import copy
import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest

from fused import qt, runs_arithmetic, torch
from marks import long, slow, sweep
from undecorated import assert_as_undecorated, by_element, normal

F = torch.nn.functional


def reprojection(pose, point, pixel):
    seen = qt.se3.apply(qt.se3.inverse(pose), point)
    x = seen[:2] / seen[2].clamp(min=0.1)
    r2 = x @ x
    return F.huber_loss(x * (1 + 0.1 * r2 - 0.01 * r2**2), pixel, reduction="sum")


def splat(q, log_scale, mean, pixel):
    factor = qt.to_matrix(q) @ torch.diag(log_scale.exp())
    x, y, z = mean[0], mean[1], F.softplus(mean[2]) + 1
    jacobian = torch.zeros(2, 3, dtype=q.dtype)
    jacobian[0, 0] = jacobian[1, 1] = 1 / z
    jacobian[:, 2] = -torch.stack([x, y]) / z**2
    covariance = jacobian @ factor @ factor.T @ jacobian.T + 0.3 * torch.eye(2)
    gap = pixel - mean[:2] / z
    return torch.exp(-0.5 * gap @ torch.linalg.inv(covariance) @ gap), covariance


def reward(q, goal, velocity):
    up = qt.rotate(qt.conjugate(q), [0.0, 0, 1])
    yaw = qt.to_euler(q, "xyz")[2]
    heading = torch.atan2(torch.sin(yaw), torch.cos(yaw))
    error = qt.losses.geodesic(q, goal)
    total = torch.exp(-error / 0.25) - up[:2].square().sum() + velocity.abs().max().tanh()
    return torch.where(up[2] < 0, -1.0, total + heading.abs()), error < 2


def skeleton(joints):
    parents = [-1, *(max(0, k - 1 - k % 3) for k in range(1, joints))]
    offsets = torch.arange(3 * joints, dtype=torch.float64).view(-1, 3).cos()

    def loss(turns, targets):
        local = qt.se3.from_parts(qt.from_rotvec(turns), offsets)
        return (qt.kinematics.forward(local, parents)[:, 4:] - targets).norm(dim=-1).mean()

    return loss, [(joints, 3)] * 2


def chain(turns, target):
    q, tip = qt.identity(dtype=turns.dtype), torch.zeros(3, dtype=turns.dtype)
    for turn in turns:
        q = qt.multiply(q, qt.from_rotvec(turn))
        tip += qt.rotate(q, [0, 0.5, 0])
    return (tip - target).square().sum()


LOSSES = {
    "reprojection": (reprojection, [(7,), (3,), (2,)]),
    "splat": (splat, [(4,), (3,), (3,), (2,)]),
    "reward": (reward, [(4,), (4,), (3,)]),
    "chain": (chain, [(3, 3), (3,)]),
    **{f"{n} joints": skeleton(n) for n in (3, 24, 55)},
}


@sweep("name", LOSSES, ["reprojection"], slow=["splat", "3 joints"])
def test_a_whole_loss_is_the_undecorated_one(name):
    function, shapes = LOSSES[name]
    arguments = [normal(*[(2, 1), (3,)][k % 2], *shape) for k, shape in enumerate(shapes)]
    assert_as_undecorated(function, shapes, arguments, order=1 + (name != "55 joints"))


def test_the_value_and_the_gradient_are_loops():
    fused = qt.fuse("(7),(3),(2)")(reprojection)
    arguments = [normal(5, size).requires_grad_() for size in (7, 3, 2)]

    def step():
        torch.autograd.grad(fused(*arguments), arguments, torch.ones(5))

    step()
    assert not runs_arithmetic(step)
    with qt.fusion(False):
        assert runs_arithmetic(step)


def test_derivatives_at_the_identity_stay_exact():
    square = qt.fuse("(3)")(lambda v: qt.to_rotvec(qt.from_rotvec(2 * v)).square().sum())
    hessian = torch.func.hessian(square)(torch.zeros(3))
    torch.testing.assert_close(hessian, 8 * torch.eye(3))


def _nestings():
    func = torch.func
    return {
        "jvp": lambda f, x: func.jvp(f, (x,), (x.cos(),)),
        "vmap of grad": lambda f, x: func.vmap(func.grad(f))(x),
        "jacrev": lambda f, x: func.jacrev(f)(x),
        "hessian": lambda f, x: func.vmap(func.hessian(f))(x),
        "jacfwd of jacfwd": lambda f, x: func.jacfwd(func.jacfwd(f))(x[0]),
        "jacrev of jacfwd": lambda f, x: func.jacrev(func.jacfwd(f))(x[0]),
        "third": lambda f, x: func.jacrev(func.hessian(f))(x[0]),
        "vectorize": lambda f, x: torch.autograd.functional.hessian(
            f, x[0], vectorize=True
        ),
        "linearize": lambda f, x: func.linearize(f, x)[1](x.cos()),
    }


@pytest.mark.usefixtures("on_each_path")
@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")
@sweep("nesting", _nestings(), ["vmap of grad"], slow=["hessian"])
def test_torch_func(nesting):
    weight = normal(3)

    def loss(v):
        return (qt.rotate(qt.from_rotvec(v), weight) * v.sin() * 0.5).sum(-1).exp()

    transformed, x = _nestings()[nesting], normal(2, 3)
    torch.testing.assert_close(transformed(qt.fuse("(3)")(loss), x), transformed(loss, x))


class Parts(NamedTuple):
    same: torch.Tensor
    is_up: torch.Tensor
    index: torch.Tensor
    constant: torch.Tensor


@pytest.mark.usefixtures("on_each_path")
def test_results_of_every_kind_are_new_tensors():
    x = torch.tensor([[1.0, 3, 2], [0, -1, -2]], requires_grad=True)
    found = qt.fuse("(3)")(lambda v: Parts(v, v[2] > 0, v.argmax(), 1.5))(x)
    assert type(found) is Parts
    wanted = x, torch.tensor([True, False]), torch.tensor([1, 0]), torch.full((2,), 1.5)
    torch.testing.assert_close(tuple(found), wanted)
    assert [y.requires_grad for y in found] == [True, False, False, False]
    found.same.zero_()
    found.constant[0] = 0
    assert (x[0, 0], found.constant[1]) == (1, 1.5)
    with pytest.raises(TypeError, match="the result must be a tensor"):
        qt.fuse("(3)")(lambda v: None)(x)


@pytest.mark.usefixtures("on_each_path")
def test_empty_batches_and_elements():
    total = qt.fuse("(n,3),(3)")(lambda points, w: (points @ w).sum())
    w = torch.ones(3, requires_grad=True)
    for points in (torch.ones(2, 0, 4, 3), torch.ones(2, 0, 3)):
        found = total(points, w)
        assert found.shape == points.shape[:-2]
        assert not found.any()
    total(torch.ones(0, 4, 3), w).sum().backward()
    assert w.grad.tolist() == [0, 0, 0]


@pytest.mark.usefixtures("on_each_path")
def test_the_callers_modes_are_not_traced_in():
    layer, x = torch.nn.Linear(3, 3), torch.randn(4, 3)
    for mode in (torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")):
        fused = qt.fuse("(3)")(lambda v: layer(v) @ torch.eye(3))
        with mode():
            found = fused(x)
        torch.testing.assert_close(found, layer(x))
        assert found.requires_grad == (found.grad_fn is not None)
        assert fused(x).requires_grad


@qt.fuse("(4)")
def doubled(q, *, factor=2.0):
    """Twice the angle."""
    return factor * qt.angle(q)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.turn = (
            torch.nn.Linear(3, 3),
            qt.nn.RotationParameter([1.0, 2, 3, 4]),
        )
        self.register_buffer("order", torch.tensor([2, 0]))
        self.as_attribute, self.other = qt.fuse("(3)")(self.plain), doubled
        self.of_a_global = qt.fuse("(7),(3),(2)")(reprojection)

    def plain(self, x):
        return qt.rotate(self.turn(), self.layer(x).tanh())[..., self.order]

    @qt.fuse("(3)")
    def as_method(self, x):
        return self.plain(x)

    def forward(self, x):
        return (
            self.as_attribute(x),
            self.as_method(x),
            qt.fuse("(3)")(lambda y: self.plain(y))(x),
        )


def assert_follows_its_state(model, x):
    wanted = model.plain(x)
    gradients = torch.autograd.grad(wanted.sum(), list(model.parameters()))
    for found in model(x):
        torch.testing.assert_close(found, wanted)
        own = torch.autograd.grad(found.sum(), list(model.parameters()))
        torch.testing.assert_close(own, gradients)


@pytest.mark.parametrize("dtype", [torch.float32, slow(torch.float64)])
def test_in_a_module(dtype):
    model, x = Model(), torch.randn(5, 3)
    assert_follows_its_state(model, x)
    model, x = model.to(dtype), x.to(dtype)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model):
        assert twin.other is doubled
        assert twin.of_a_global.__wrapped__ is reprojection
        twin.load_state_dict(Model().to(dtype).state_dict(), assign=twin is model)
        assert_follows_its_state(twin, x)
    state = {name: 2 * value for name, value in model.named_parameters()}
    found = torch.func.functional_call(model, state, x)
    model.load_state_dict(state, strict=False)
    torch.testing.assert_close(found, (model.plain(x),) * 3)


@pytest.mark.parametrize("enabled", [slow(True), long(False)])
def test_gradients_of_an_ensemble_for_each_sample(enabled):
    models, x = [Model(), Model()], torch.randn(5, 3)
    parameters = torch.func.stack_module_state(models)[0]

    def loss(state, y):
        return sum(torch.func.functional_call(models[0], state, y)).sum()

    with qt.fusion(enabled):
        each = torch.vmap(torch.vmap(torch.func.grad(loss), (None, 0)), (0, None))
        found = each(parameters, x)["layer.bias"]
    wanted = torch.autograd.grad(3 * models[1].plain(x[2]).sum(), models[1].layer.bias)
    torch.testing.assert_close(found[1, 2], *wanted)


def test_it_looks_like_its_function():
    assert (doubled.__name__, doubled.__doc__) == ("doubled", "Twice the angle.")
    assert str(inspect.signature(doubled)) == "(q, *, factor=2.0)"
    assert list(inspect.signature(Model().as_method).parameters) == ["x"]


def test_threads_trace_and_run_at_once():
    x = normal(4, 3)

    def work(k):
        def function(v):
            return v.roll(k % 3) * k

        return torch.equal(qt.fuse("(3)")(function)(x), by_element(function, [1])(x))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(24)))

"""`quatjax.torch` under `torch.compile`, `torch.export` and ONNX."""

import numpy as np
import pytest

import quatjax as qj

from assertions import close
from catalogue import CASES
from marks import long, sweep

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = [
    pytest.mark.slow,
    # The compilers warn about their own internals.
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]
on_both_paths = pytest.mark.usefixtures("_fused_and_plain")
MAPS = [case for case in CASES if case.per_element and case.axis == 0]


@pytest.fixture(autouse=True)
def _from_scratch():
    torch.manual_seed(0)
    torch.compiler.reset()


class Model(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, arguments):
        result = self.function(*arguments)
        first = result[0] if isinstance(result, tuple) else result
        return torch.view_as_real(first) if first.is_complex() else first


def value_and_gradient(model, arguments):
    arguments = [torch.tensor(x, requires_grad=True) for x in arguments]
    value = model(arguments)
    if value.dtype == torch.bool:
        return (value.numpy(),)
    gradients = torch.autograd.grad(value.sin().sum(), arguments, materialize_grads=True)
    return value.detach().numpy(), *(x.numpy() for x in gradients)


@on_both_paths
@sweep("case", MAPS, ["retract", "from_matrix", "is_unit"])
def test_one_graph_serves_every_batch_size(case):
    model, size = Model(case.bound(qt)), torch.export.Dim("size", min=2)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    batch_axes = [None if x.axis is None else {x.axis: size} for x in case.kinds]
    exported = torch.export.export(
        model, ([torch.tensor(x) for x in case.batch(11)],), dynamic_shapes=(batch_axes,)
    ).module()
    for count, stance in ((11, "default"), (13, "fail_on_recompile")):
        arguments = case.batch(count)
        wanted = value_and_gradient(model, arguments)
        with torch.compiler.set_stance(stance):
            close(value_and_gradient(compiled, arguments), wanted, 1e-9)
        close(value_and_gradient(exported, arguments), wanted, 1e-9)


def corner(v):
    return qt.to_matrix(qt.from_rotvec(v))[:, 1, 0].sum()


def halfway(v):
    return qt.to_rotvec(qt.slerp(qt.identity(), qt.from_rotvec(v), 0.5)).sum()


@pytest.mark.long
@pytest.mark.parametrize(
    ("function", "wanted"), [(corner, [0, 0, 1]), (halfway, [0.5] * 3)]
)
@on_both_paths
def test_inductor_is_exact_at_the_identity(function, wanted):
    v = torch.zeros(5, 3, requires_grad=True)
    torch.compile(function, fullgraph=True, dynamic=True)(v).backward()
    close(v.grad, np.tile(wanted, (5, 1)), 0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("representation", "backend"),
    [
        ("rotvec", "aot_eager"),
        ("quaternion", "inductor"),
        ("9d", "aot_eager"),
        ("6d", "aot_eager"),
    ],
)
@on_both_paths
def test_a_head_and_its_loss_compile(representation, backend):
    head, pose = qt.nn.PoseHead(8, representation), qt.nn.PoseParameter(torch.randn(7))

    def step(features):
        return head.loss(features, pose(), group="D2").mean() + head(features).sin().mean()

    features = torch.randn(11, 8)
    compiled = torch.compile(step, fullgraph=True, dynamic=True, backend=backend)
    got, wanted = (
        torch.autograd.grad(run(features), [head.weight, pose.raw])
        for run in (compiled, step)
    )
    close(got, wanted, 1e-4)


@pytest.mark.parametrize("representation", ["6d", long("9d")])
def test_onnx_runtime_gives_the_same_rotations(representation, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    head, file = qt.nn.RotationHead(8, representation).eval(), tmp_path / "head.onnx"
    with torch.no_grad():
        head.weight.normal_()
        torch.onnx.export(
            head, (torch.randn(5, 8),), file, dynamic_shapes=({0: "batch"},), verbose=False
        )
    session = runtime.InferenceSession(file)
    for count in (1, 37):
        features = torch.randn(count, 8)
        features[0] = 0  # the identity
        (got,) = session.run(None, {"features": features.numpy()})
        close(got, head(features).detach().numpy(), 1e-5)


def test_functions_compile_by_themselves():
    """More of them than PyTorch keeps graphs for one code object."""
    q = torch.tensor([[0.5, 0.1, 0.2, 0.7]])
    names = "conjugate norm normalize canonical to_xyzw from_xyzw to_mrp gnomonic log to_6d"
    for function in (getattr(qt, name) for name in names.split()):
        compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
        close(compiled(q), function(q), 1e-6)


@pytest.mark.parametrize("mode", ["jvp", "jacfwd", "dual"])
@on_both_paths
def test_forward_mode_inside_a_compiled_function(mode):
    def there_and_back(v):
        return qt.to_rotvec(qt.from_rotvec(v)) * 2

    def change(v):
        step, forward_ad = torch.ones(3), torch.autograd.forward_ad
        if mode == "jvp":
            return torch.func.jvp(there_and_back, (v,), (step,))[1]
        if mode == "jacfwd":
            return torch.func.jacfwd(there_and_back)(v).sum(1)
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(
                there_and_back(forward_ad.make_dual(v, step))
            ).tangent

    for run in (torch.compile(change, fullgraph=True, backend="aot_eager"), change):
        close(run(torch.zeros(3)), [2, 2, 2], 1e-6)


@on_both_paths
def test_a_compiled_step_on_a_padded_batch():
    head, w = qt.nn.RotationHead(4, "quaternion"), torch.randn(3, requires_grad=True)
    features, labels = torch.randn(2, 3, 4)
    mask = torch.tensor([True, False, False])

    def total(features, labels):
        loss = head.loss(features, qt.multiply(labels, qt.from_rotvec(w)))
        return torch.where(mask, loss, 0).sum()

    wanted = torch.autograd.grad(total(features, labels), [head.weight, w])
    features[1], labels[2] = torch.nan, 0
    compiled = torch.compile(total, fullgraph=True, backend="aot_eager")
    close(torch.autograd.grad(compiled(features, labels), [head.weight, w]), wanted, 1e-5)


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # from a graph break
@sweep(
    "case",
    [x for x in CASES if x not in MAPS],
    ["stats.mean", "stats.chordal_mean", "spline.interpolate-cubic"],
)
def test_sets_and_sequences_compile_or_break_the_graph_cleanly(case):
    """Dynamo would warn if it read our Python."""
    model, arguments = Model(case.bound(qt)), case.batch(3)
    compiled = torch.compile(model, backend="aot_eager")
    close(*(value_and_gradient(f, arguments) for f in (compiled, model)), 1e-9)


def test_bad_input_is_named_inside_a_compiled_function():
    compiled = torch.compile(lambda q: qt.log(q) + 1, backend="aot_eager")
    with pytest.raises((ValueError, RuntimeError), match="log: `q` must have shape"):
        compiled(torch.ones(2, 3))


def test_an_exported_parameter_is_saved_and_loaded(tmp_path):
    rotation, file = qt.nn.RotationParameter([0, 2.0, 0, 0]), tmp_path / "rotation.pt2"
    torch.export.save(torch.export.export(rotation, ()), file)
    close(torch.export.load(file).module()().detach(), [0, 1, 0, 0], 0)


def test_parents_in_a_buffer_cannot_be_exported():
    class Body(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("parents", torch.tensor([-1, 0]))

        def forward(self, local):
            return qt.kinematics.forward(local, self.parents)

    with pytest.raises(TypeError, match="Python list in place of a module's buffer"):
        torch.export.export(Body(), (torch.ones(2, 4),))

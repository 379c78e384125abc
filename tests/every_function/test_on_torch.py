"""Every public function against the conventions in docs/conventions.md, on PyTorch.

The plain path compiles nothing, so most sweeps are whole.
`test_on_jax.py` compares the two frameworks.
"""

import itertools

import numpy as np
import pytest

import quatjax as qj

import exact
import rules
from assertions import close, difference_quotient
from catalogue import CASES, DIFFERENTIABLE, PREDICATES, SIGNATURES
from fused import agree, on_the_plain_path, runs_arithmetic, steps_of, value_and_gradient
from marks import long, sweep
from rules import BATCH

pytest.importorskip("torch")

import torch

from quatjax.torch import _calls

qt = qj.torch
make_fx = pytest.importorskip("torch.fx.experimental.proxy_tensor").make_fx
torch.set_num_threads(1)


def results(x):
    return tuple(x) if isinstance(x, tuple) else (x,)


def arrays(x):
    return tuple(y.detach().numpy() for y in results(x))


def tensors(arguments, **options):
    return tuple(torch.tensor(x, **options) for x in arguments)


def real_parts(case):
    def function(*arguments):
        found = results(case.bound(qt)(*arguments))
        return tuple(torch.view_as_real(x) if x.is_complex() else x for x in found)

    return function


def on_arrays(case):
    def function(*arguments, **options):
        given = [x if isinstance(x, str) else torch.tensor(x) for x in arguments]
        return arrays(case.bound(qt)(*given, **options))

    return function


on_each_path = pytest.mark.usefixtures("_fused_and_plain")
for_each_case = pytest.mark.parametrize("case", CASES, ids=str)


@sweep("case", CASES, SIGNATURES, rest="slow")
def test_it_is_fused_if_the_manual_says_so(case):
    arguments = tensors(case.batch(BATCH), requires_grad=True)
    function = real_parts(case)

    def both():
        found = [x for x in function(*arguments) if x.requires_grad]
        if found:
            torch.autograd.grad(found, arguments, list(map(torch.ones_like, found)))

    if (
        case.name.startswith(("kinematics.forward", "kinematics.rel"))
        or "t" in case.options
    ):
        assert "Fused" in " ".join(steps_of(function(*arguments)[0].grad_fn))
    else:
        assert runs_arithmetic(both) != case.is_fused
    agree(
        value_and_gradient(function, arguments),
        on_the_plain_path(function, arguments),
        1e3,
    )


@for_each_case
@qt.fusion(False)
def test_length_and_sign(case):
    rules.require_no_effect_of_length_and_sign(case, on_arrays(case), "float32")


@on_each_path
@sweep("case", CASES, SIGNATURES, rest="slow")
def test_bad_values_spoil_their_own_element_alone(case):
    rules.require_bad_values_to_spoil_their_own_element_alone(case, on_arrays(case))


@for_each_case
def test_bad_arguments_are_named(case):
    rules.require_bad_arguments_to_be_named(case, on_arrays(case))


@for_each_case
def test_batches_broadcast_and_match_vmap(case):
    function, arguments = case.bound(qt), tensors(case.batch(BATCH))
    axes = tuple(kind.axis for kind in case.kinds)
    together = arrays(function(*arguments))
    close(arrays(torch.func.vmap(function, axes, case.axis)(*arguments)), together)

    def with_batch(x, axis, batch):
        first = x.select(axis, 0)[(slice(None),) * axis + (None,) * len(batch)]
        return first.expand((*x.shape[:axis], *batch, *x.shape[axis + 1 :]))

    several = sum(axis is not None for axis in axes) > 1
    mixed = [(2, 1), (3,), ()] if several else [(2, 3)] * 3
    for batches, whole in (([(0,)] * 3, (0,)), (mixed, (2, 3))):
        shaped = [
            x if axis is None else with_batch(x, axis, batch)
            for x, axis, batch in zip(arguments, axes, [*batches, *[()] * 4], strict=False)
        ]
        for got, wanted in zip(arrays(function(*shaped)), together, strict=True):
            close(got, with_batch(torch.tensor(wanted), case.axis, whole).numpy())


@on_each_path
@sweep("case", CASES, SIGNATURES, rest="slow")
def test_types(case):
    function, arguments = case.bound(qt), case.batch(BATCH)
    wanted = arrays(function(*arguments))
    narrow = tensors(arguments, dtype=torch.float32)
    with torch.autocast("cpu"):
        from_tensors = function(*narrow)
    for found in (from_tensors, function(*(x.tolist() for x in arguments))):
        for got, x in zip(arrays(found), wanted, strict=True):
            assert got.dtype in (np.float32, np.complex64, bool)
            close(got, x, 1e-4 * max(1, np.abs(x).max()))
    for given, kept in ((torch.bfloat16, torch.bfloat16), (torch.int32, torch.float32)):
        for got in results(function(*(x.to(given) for x in narrow))):
            assert got.dtype == kept or not got.is_floating_point()


@pytest.mark.parametrize("case", PREDICATES, ids=str)
@on_each_path
def test_a_predicate_has_no_gradient(case):
    result = case.bound(qt)(*tensors(case.batch(2), requires_grad=True))
    assert (result.dtype, result.requires_grad) == (torch.bool, False)


@on_each_path
@sweep("case", DIFFERENTIABLE, SIGNATURES, rest="slow")
def test_masked_rows_add_nothing_and_unmasked_ones_stay_nan(case):
    def both(arguments, mask):
        at = tensors(arguments, requires_grad=True)
        found = real_parts(case)(*at)
        y = torch.cat([x.movedim(case.axis, 0).reshape(BATCH, -1) for x in found], 1)
        total = (y[torch.tensor(mask)] * torch.arange(y.shape[1]).cos()).sum()
        return arrays(torch.autograd.grad(total, at)), arrays(found)

    rules.require_masked_rows_to_add_nothing(case, both, range(len(case.kinds)))


@sweep("case", DIFFERENTIABLE, ["from_rotvec", "slerp"], rest="slow")
def test_float32_derivatives_at_one_hard_element_and_any_length(case):
    function, found = real_parts(case), []
    is_scaled = any(kind.scaled for kind in case.kinds)
    for factor in (1, 1e-15, 1e15) if is_scaled else (1,):
        point, scales = [], []
        for x, kind in zip(case.batch(2), case.kinds, strict=True):
            x = np.array(x if kind.axis is None else x.take(1, kind.axis), np.float32)
            scales.append(np.ones_like(x))
            if kind.scaled:
                scales[-1][..., kind.scaled] = factor
            point.append(x * scales[-1])
        at, steps = tensors(point, requires_grad=True), tensors(scales)
        forward, reverse = [], []
        for fuses in (True, False):
            values, changes = torch.func.jvp(qt.fusion(fuses)(function), at, steps)
            assert [x.dtype for x in changes] == [x.dtype for x in values]
            forward += changes
            total = sum(x.sum() for x in qt.fusion(fuses)(function)(*at))
            with torch.autograd.set_detect_anomaly(True):  # no NaN in a discarded branch
                reverse += map(torch.mul, torch.autograd.grad(total, at), steps)
        found.append(arrays((*forward, *reverse)))
        size = max(1, *(np.abs(x).max() for x in found[-1]))
        sums = [float(sum(x.detach().sum() for x in xs)) for xs in (forward, reverse)]
        close(sums[1] / 2, sums[0] / 2, 1e-3 * size)
    for wanted, *others in zip(*found, strict=True):
        close(tuple(others), [wanted] * len(others), 1e-3 * max(1, np.abs(wanted).max()))


@on_each_path
@sweep("case", DIFFERENTIABLE, ["from_rotvec", "sqrt", "nearest_rotation"], rest="slow")
def test_two_derivatives_at_one_element_match_finite_differences(case, rng):
    """A rule can be right, and its own derivative wrong."""
    point = [
        x if kind.axis is None else x.take(0, kind.axis)
        for x, kind in zip(case.batch(1, seed=1), case.kinds, strict=True)
    ]
    steps = [0.3 * rng.normal(size=x.shape) for x in point]

    def total(*at):
        return sum((x + 1).square().sum() for x in real_parts(case)(*at))

    def both_at(h):
        at = [x + h * step for x, step in zip(point, steps, strict=True)]
        return arrays(value_and_gradient(total, tensors(at)))

    gradient = torch.func.grad(total, tuple(range(len(point))))
    slope, *wanted = difference_quotient(both_at, 1e-5)
    close(sum(map(np.vdot, both_at(0)[1:], steps)), slope, 1e-7 * max(1, abs(slope)))
    size = max(1, *(np.abs(x).max() for x in wanted))
    for dtype, tolerance in ((torch.float64, 1e-7), (torch.float32, 1e-3)):
        got = torch.func.jvp(gradient, *(tensors(x, dtype=dtype) for x in (point, steps)))[
            1
        ]
        assert all(x.dtype == dtype for x in got)
        close(arrays(got), wanted, tolerance * size)


@pytest.mark.slow
@on_each_path
@pytest.mark.parametrize("transformation", ["grad", "jacrev"])
@sweep(
    "case",
    DIFFERENTIABLE,
    [*SIGNATURES, "stats.chordal_mean", "kinematics.forward-(2, -1, 4, -1, 1)"],
)
def test_vmap_gives_the_gradient_of_each_sample(case, transformation):
    def flat(*at):
        return torch.cat([x.flatten() for x in real_parts(case)(*at)])

    function = flat if transformation == "jacrev" else lambda *at: flat(*at).sin().sum()
    derivative = getattr(torch.func, transformation)(
        function, tuple(range(len(case.kinds)))
    )
    arguments, axes = tensors(case.batch(3)), tuple(kind.axis for kind in case.kinds)
    got = torch.func.vmap(derivative, axes)(*arguments)
    for k in range(3):
        sample = tuple(
            x if axis is None else x.select(axis, k)
            for x, axis in zip(arguments, axes, strict=True)
        )
        wanted = torch.autograd.functional.jacobian(function, sample)
        agree([x[k] for x in got], wanted, 1e5)


@pytest.mark.slow
@on_each_path
@sweep("case", DIFFERENTIABLE, [*SIGNATURES, "nearest_rotation"])
def test_pytorchs_own_checks_of_each_mode(case):
    function, arguments = real_parts(case), tensors(case.batch(2), requires_grad=True)
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(
        function,
        arguments,
        check_forward_ad=True,
        check_batched_grad=True,
        check_batched_forward_grad=True,
        fast_mode=True,
    )
    assert torch.autograd.gradgradcheck(
        function, arguments, check_fwd_over_rev=True, fast_mode=True
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr Node")
@sweep(
    "case",
    [x for x in DIFFERENTIABLE if x.per_element],
    ["slerp", "from_matrix", "kinematics.forward-(2, -1, 4, -1, 1)"],
)
def test_linearize(case):
    function, at, steps = (
        real_parts(case),
        tensors(case.batch(2)),
        tensors(case.batch(2, 1)),
    )
    changes = arrays(torch.func.jvp(function, at, steps)[1])
    close(arrays(torch.func.linearize(function, *at)[1](*steps)), changes, 1e-10)


@sweep("case", DIFFERENTIABLE, SIGNATURES, rest="slow")
def test_the_back_end_for_inductor_agrees(case, monkeypatch):
    function, at = case.bound(qt), tensors(case.batch(2))
    wanted = on_the_plain_path(function, at)
    monkeypatch.setattr(_calls, "on_torch", _calls.on_inductor)
    agree(on_the_plain_path(function, at), wanted, 1e3)


@sweep("case", CASES, [*SIGNATURES, "stats.mean"], rest="slow")
def test_stays_on_its_device_with_no_matrix_product(case):
    function, seen, device = real_parts(case), [], "meta"
    if not case.per_element and not case.name.endswith((".chordal_mean", ".fit")):
        with pytest.raises(RuntimeError, match="meta tensors"):  # it reads a flag
            function(*tensors(case.batch(BATCH), device=device))
        device = "cpu"

    class Watch(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
            result = operator(*args, **(kwargs or {}))
            seen.append(operator.overloadpacket.__name__)
            assert all(
                x.device.type == device for x in results(result) if torch.is_tensor(x)
            )
            return result

    arguments = tensors(case.batch(BATCH), device=device, requires_grad=True)
    with Watch():
        total = sum(x.sum() for x in function(*arguments))
        if not case.is_predicate:
            torch.autograd.grad(total, arguments)
    assert seen
    assert not {"mm", "bmm", "addmm", "baddbmm", "mv"} & set(seen)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", long("float64")])
@sweep("name", exact.EXACT, ["from_rotvec", "to_rotvec", "sqrt"])
@pytest.mark.parametrize("path", ["fused", "on_torch", "on_inductor"])
def test_three_derivatives_in_every_nesting_against_mpmath(path, name, dtype, monkeypatch):
    """It also notices if a private call stops working: nested `jvp`s would give 0."""
    monkeypatch.setattr(_calls, "on_torch", getattr(_calls, path, _calls.on_torch))
    _, inputs, directions, wanted = exact.samples(name, dtype)
    function = torch.func.vmap(exact.quatjax_maps(qt)[name])
    x, direction = tensors([inputs, directions])

    def forward(f):
        return lambda x: torch.func.jvp(f, (x,), (direction,))[1]

    def reverse(f):
        def along(x):
            y, pull_back = torch.func.vjp(f, x)
            rows = torch.eye(y.shape[1], dtype=y.dtype)[:, None].expand(-1, *y.shape)
            return (torch.func.vmap(pull_back)(rows)[0] * direction).sum(-1).T

        return along

    for modes in itertools.product((forward, reverse), repeat=3):
        orders = itertools.accumulate(modes, lambda f, mode: mode(f), initial=function)
        with qt.fusion(path == "fused"):
            got = [f(x).numpy() for f in orders]
        assert all(y.dtype == dtype for y in got)
        worst = exact.errors(got, wanted).max(1)
        assert (worst <= exact.LIMITS).all(), [mode.__name__ for mode in modes] + list(
            worst
        )


@pytest.mark.parametrize("dtype", ["float32", long("float64")])
@sweep("name", exact.EXACT, ["from_rotvec", "to_rotvec", "slerp"], rest="slow")
def test_a_fused_value_and_gradient_against_mpmath(name, dtype):
    _, inputs, directions, wanted = exact.samples(name, dtype)
    x = torch.tensor(inputs, requires_grad=True)
    y = exact.quatjax_maps(qt)[name](x)
    assert "EagerFusedCallBackward" in steps_of(y.grad_fn)
    rows = [torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in y.T]
    jacobians = torch.stack(rows, 1).numpy().astype(np.longdouble)
    reverse = (jacobians * directions[:, None]).sum(-1).astype(dtype)
    worst = exact.errors([y.detach().numpy(), reverse], wanted).max(1)
    assert (worst <= exact.LIMITS[:2]).all(), worst


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr Node")  # from linearize
@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (qt.to_rotvec, (4,)),
        long(qt.se3.exp, (2, 6)),
        (qt.sqrt, (4,)),
        long(qt.nearest_rotation, (3, 3)),
    ],
)
@pytest.mark.slow
def test_tracers_follow_their_input(function, shape, rng):
    x, y, direction = tensors(rng.normal(size=(3, *shape)))
    close(make_fx(function)(x)(y), function(y))
    wanted = torch.func.jvp(function, (x,), (direction,))[1]
    close(torch.func.linearize(function, x)[1](direction), wanted)
    for strategy in ("reverse-mode", "forward-mode"):
        jacobian = torch.autograd.functional.jacobian(
            function, x, vectorize=True, strategy=strategy
        )
        close((jacobian * direction).sum(tuple(range(-len(shape), 0))), wanted)

"""Every public function against the conventions in docs/conventions.md, on PyTorch."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

import exact
from assertions import close
from catalogue import CASES
from fused import agree, on_the_plain_path, runs_arithmetic, steps_of, value_and_gradient
from marks import in_both_precisions
from rules import BATCH, Rules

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


def is_predicate(case):
    return case.name.startswith("is_")


@pytest.fixture(params=["fused", "plain"])
def _on_each_path(request):
    with qt.fusion(request.param == "fused"):
        yield


@pytest.mark.usefixtures("_on_each_path")
class TestRules(Rules):
    @pytest.fixture
    def function(self, case):
        def on_arrays(*arguments, **options):
            given = [x if isinstance(x, str) else torch.tensor(x) for x in arguments]
            return arrays(case.bound(qt)(*given, **options))

        return on_arrays

    def test_batches_broadcast_and_match_vmap(self, case):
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
                for x, axis, batch in zip(
                    arguments, axes, [*batches, *[()] * 4], strict=False
                )
            ]
            for got, wanted in zip(arrays(function(*shaped)), together, strict=True):
                close(got, with_batch(torch.tensor(wanted), case.axis, whole).numpy())

    def test_types(self, case):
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

    @pytest.mark.slow
    def test_float32_derivatives_at_one_hard_element_and_any_length(self, case):
        if is_predicate(case):
            return
        function, found = real_parts(case), []
        for factor in (1, 1e-15, 1e15):
            point, scales = [], []
            for x, kind in zip(case.batch(2), case.kinds, strict=True):
                x = np.array(x if kind.axis is None else x.take(1, kind.axis), np.float32)
                scales.append(np.ones_like(x))
                if kind.scaled:
                    scales[-1][..., kind.scaled] = factor
                point.append(x * scales[-1])
            at, steps = tensors(point, requires_grad=True), tensors(scales)
            values, forward = torch.func.jvp(function, at, steps)
            assert [x.dtype for x in forward] == [x.dtype for x in values]
            with torch.autograd.set_detect_anomaly(True):  # no NaN in a discarded branch
                reverse = torch.autograd.grad(sum(x.sum() for x in function(*at)), at)
            found.append(arrays((*forward, *map(torch.mul, reverse, steps))))
        for wanted, *others in zip(*found, strict=True):
            close(tuple(others), [wanted] * 2, 1e-3 * max(1, np.abs(wanted).max()))


@pytest.mark.parametrize("case", CASES, ids=str)
class TestAcrossThePaths:
    def test_results_are_those_of_jax(self, case):
        arguments = case.batch(BATCH)
        wanted = case.bound()(*arguments)
        for fuses in (True, False):
            given = tensors(arguments)
            got = qt.fusion(fuses)(case.bound(qt))(*given)
            assert not isinstance(wanted, tuple) or type(got) is type(wanted)
            for x in given:
                x.zero_()  # no result shares their memory
            for a, b in zip(results(got), results(wanted), strict=True):
                assert a.is_contiguous()
                assert a.numpy().dtype == b.dtype
                close(a.numpy(), np.asarray(b))

    @pytest.mark.slow
    def test_gradients_are_those_of_jax(self, case):
        def total(*arguments):
            found = (
                jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x.astype(float)
                for x in results(case.bound()(*arguments))
            )
            return sum(x.ravel() @ np.cos(np.arange(x.size)) for x in found)

        if is_predicate(case):
            return
        arguments = case.batch(BATCH)
        wanted = jax.jit(jax.grad(total, range(len(arguments))))(*arguments)
        for path in (value_and_gradient, on_the_plain_path):
            close(path(case.bound(qt), tensors(arguments))[-len(wanted) :], wanted)

    def test_it_is_fused_if_the_manual_says_so(self, case):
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

    @pytest.mark.slow
    @pytest.mark.usefixtures("_on_each_path")
    def test_derivatives_match_finite_differences(self, case):
        function = real_parts(case)
        arguments = tensors(case.batch(2), requires_grad=True)
        if is_predicate(case):
            assert not function(*arguments)[0].requires_grad
            return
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
    def test_float32_hessian_at_one_element(self, case):
        if is_predicate(case):
            return
        point = [
            x if kind.axis is None else x.take(0, kind.axis)
            for x, kind in zip(case.batch(1), case.kinds, strict=True)
        ]
        gradient = torch.func.grad(
            lambda *at: sum(x.square().sum() for x in real_parts(case)(*at)),
            tuple(range(len(point))),
        )
        narrow, wide = (
            arrays(torch.func.jvp(gradient, *[tensors(point, dtype=dtype)] * 2)[1])
            for dtype in (torch.float32, torch.float64)
        )
        assert all(x.dtype == np.float32 for x in narrow)
        close(narrow, wide, 1e-3 * max(1, *(np.abs(x).max() for x in wide)))

    @pytest.mark.slow
    @pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr Node")
    def test_linearize_and_the_form_for_inductor(self, case, monkeypatch):
        if is_predicate(case):
            return
        function, at, steps = (
            real_parts(case),
            tensors(case.batch(2)),
            tensors(case.batch(2, 1)),
        )
        values, changes = map(arrays, torch.func.jvp(function, at, steps))
        if case.per_element:
            close(arrays(torch.func.linearize(function, *at)[1](*steps)), changes, 1e-10)
        monkeypatch.setattr(_calls, "on_torch", _calls.on_inductor)
        close(
            tuple(map(arrays, torch.func.jvp(function, at, steps))),
            (values, changes),
            1e-10,
        )
        at = tensors(case.batch(2), requires_grad=True)
        gradients = torch.autograd.grad(sum(x.sum() for x in function(*at)), at)
        along = sum((x * step).sum() for x, step in zip(gradients, steps, strict=True))
        close(along, sum(x.sum() for x in changes), 1e-9)

    def test_stays_on_its_device_with_no_matrix_product(self, case):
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
            if not is_predicate(case):
                torch.autograd.grad(total, arguments)
        assert seen
        assert not {"mm", "bmm", "addmm", "baddbmm", "mv"} & set(seen)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", exact.EXACT)
@pytest.mark.parametrize("backend", ["on_torch", "on_inductor"])
def test_three_derivatives_in_every_nesting_against_mpmath(
    backend, name, dtype, monkeypatch
):
    """It also notices if `torch_private` stops working: nested `jvp`s would give 0."""
    monkeypatch.setattr(_calls, "on_torch", getattr(_calls, backend))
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
        got = [f(x).numpy() for f in orders]
        assert all(y.dtype == dtype for y in got)
        worst = exact.errors(got, wanted).max(1)
        assert (worst <= exact.LIMITS).all(), [mode.__name__ for mode in modes] + list(
            worst
        )


@in_both_precisions
@pytest.mark.parametrize("name", exact.EXACT)
def test_a_fused_value_and_gradient_against_mpmath(name, dtype):
    _, inputs, directions, wanted = exact.samples(name, dtype)
    x = torch.tensor(inputs, requires_grad=True)
    y = exact.quatjax_maps(qt)[name](x)
    assert "FusedCallBackward" in steps_of(y.grad_fn)
    rows = [torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in y.T]
    jacobians = torch.stack(rows, 1).numpy().astype(np.longdouble)
    reverse = (jacobians * directions[:, None]).sum(-1).astype(dtype)
    worst = exact.errors([y.detach().numpy(), reverse], wanted).max(1)
    assert (worst <= exact.LIMITS[:2]).all(), worst


@pytest.mark.parametrize("name", ["sqrt", "to_rotvec", "stats.mean"])
@pytest.mark.slow
def test_nested_derivatives_of_a_rule_agree_with_jax(name, rng):
    case = next(case for case in CASES if case.name == name)
    x = case.batch(1)[0]
    direction = rng.normal(size=x.shape)

    def second(jvp, function, x, direction):
        return jvp(lambda x: jvp(function, (x,), (direction,))[1], (x,), (direction,))[1]

    got = second(torch.func.jvp, case.bound(qt), *tensors([x, direction]))
    close(got.numpy(), np.asarray(second(jax.jvp, case.bound(), x, direction)), 1e-10)


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr Node")  # from linearize
@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (qt.to_rotvec, (4,)),
        (qt.se3.exp, (2, 6)),
        (qt.sqrt, (4,)),
        (qt.nearest_rotation, (3, 3)),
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

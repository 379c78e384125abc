import pytest

from assertions import close
from fused import agree, on_the_plain_path, qt, runs_arithmetic, torch, value_and_gradient

checkpoint = pytest.importorskip("torch.utils.checkpoint").checkpoint


def test_a_chain_that_overwrites_its_own_arguments():
    def chain(steps):
        poses = torch.zeros_like(steps)
        poses[0] = steps[0]
        for k in range(1, len(steps)):
            poses[k] = qt.se3.compose(poses[k - 1], steps[k])
        bone = torch.ones(3, dtype=steps.dtype)
        moved = qt.se3.apply(poses, bone.expand(len(steps), 3))
        bone.zero_()
        return moved.mul_(2)

    steps = [torch.randn(5, 7).double()]
    agree(value_and_gradient(chain, steps), on_the_plain_path(chain, steps))


def test_second_derivatives_of_shared_expanded_and_overwritten_arguments():
    def function(q, t):
        a = q.expand(3, 4) * 1
        result = qt.slerp(a, qt.multiply(a, a), t.expand(3))
        a.zero_()
        return result * qt.angle(q)

    arguments = [x.double().requires_grad_() for x in (torch.randn(4), torch.tensor(0.3))]
    assert torch.autograd.gradgradcheck(function, arguments)


def test_a_hessian_at_the_identity():
    hessian = torch.autograd.functional.hessian(
        lambda v: qt.to_matrix(qt.from_rotvec(v))[0, 0], torch.zeros(3)
    )
    close(hessian, torch.diag(torch.tensor([0, -1, -1])), 0)


def test_a_result_that_is_not_used_adds_nothing():
    """The axis of so small a turn has a derivative that overflows."""
    q = torch.tensor([1, 1e-42, 0, 0], requires_grad=True)
    qt.to_axis_angle(q)[1].backward()
    close(q.grad, [0, 2, 0, 0], 1e-6)


def test_cotangents_that_are_not_plain_memory():
    v, cotangents = (
        torch.randn(5, 3).double().requires_grad_(),
        torch.randn(2, 5, 4).double(),
    )
    q = qt.exp(v)

    def pulled(cotangent, **options):
        return torch.autograd.grad(q, v, cotangent, retain_graph=True, **options)[0]

    wanted = torch.stack(list(map(pulled, cotangents)))
    close(pulled(cotangents, is_grads_batched=True), wanted)
    close(torch.func.vmap(pulled)(cotangents), wanted)
    close(torch.func.jvp(pulled, (cotangents[0],), (cotangents[1],)), tuple(wanted))
    close(pulled(torch.complex(cotangents[0], cotangents[1]).conj().imag), -wanted[1])
    with torch.autograd.forward_ad.dual_level():
        dual = pulled(torch.autograd.forward_ad.make_dual(*cotangents))
        close(torch.autograd.forward_ad.unpack_dual(dual).tangent, wanted[1])


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_checkpoints_and_hooks_on_saved_tensors(is_reentrant):
    def function(v):
        return qt.rotate(qt.exp(v), v.flip(0))

    v = torch.randn(6, 3, requires_grad=True)
    wanted = torch.autograd.grad(function(v).sum(), v)[0]
    checkpoint(function, v, use_reentrant=is_reentrant).sum().backward()
    close(v.grad, wanted, 1e-6)
    for pack in (lambda x: x.detach().mT.contiguous().mT, lambda x: x.detach().double()):
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
            total = function(v).sum()
        close(torch.autograd.grad(total, v)[0], wanted, 1e-5)


def test_samples_that_carry_no_derivative_ask_for_none():
    matrix = torch.eye(3, requires_grad=True)
    assert not qt.distributions.fisher.sample(0, matrix, (4,)).requires_grad


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("compiles_autograd", [False, True])
def test_a_backward_pass_inside_a_compiled_function(compiles_autograd):
    v = torch.randn(6, 3, requires_grad=True)
    wanted = torch.autograd.grad(qt.exp(v).sum(), v)[0]
    total = qt.exp(v).sum()
    torch.compiler.reset()
    with torch._dynamo.config.patch(compiled_autograd=compiles_autograd):
        torch.compile(lambda x: x.backward(), backend="aot_eager")(total)
    close(v.grad, wanted, 1e-6)


def program(v):
    return qt.to_rotvec(qt.multiply(qt.from_rotvec(v), qt.exp(v)))


def first(v):
    return program(v)[..., 0]


def by_dual_tensors(v):
    forward_ad = torch.autograd.forward_ad
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(program(forward_ad.make_dual(v, v.flip(0)))).tangent


def by_double_backward(v):
    v = v.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(program(v), v, v.detach(), create_graph=True)
    return torch.autograd.grad(gradient, v, v.detach())[0]


def through_a_vectorized_jacobian(v):
    v = v.detach().requires_grad_()
    jacobian = functional.jacobian(program, v, create_graph=True, vectorize=True)
    return torch.autograd.grad(jacobian.sum(), v)[0]


func, functional = torch.func, torch.autograd.functional
TRANSFORMED = {
    "jvp": lambda v: func.jvp(program, (v,), (v.flip(0),))[1],
    "dual tensors": by_dual_tensors,
    "double backward": by_double_backward,
    "vmap": lambda v: func.vmap(program, 1, 1)(v.mT),
    "vmap of vmap": lambda v: func.vmap(func.vmap(qt.rotate, (0, None)), (None, 0))(
        qt.exp(v), v
    ),
    "vmap of grad": func.vmap(func.grad(first)),
    "grad of vmap": func.grad(lambda v: func.vmap(first)(v).sum()),
    "jacrev": func.jacrev(program),
    "vmap of jacfwd": func.vmap(func.jacfwd(program)),
    "vmap of hessian": func.vmap(func.hessian(first)),
    "vectorized": lambda v: functional.hessian(first, v[0], vectorize=True),
    "vectorized forward": lambda v: functional.jacobian(
        program, v, vectorize=True, strategy="forward-mode"
    ),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_each_transformation_runs_on_loops(name):
    v, call = torch.randn(5, 3).double() * 0.4, TRANSFORMED[name]
    v[1] = 0
    with torch.autograd.profiler.profile() as profile:
        got = call(v)
    assert not {"aten::mul", "aten::sqrt"} & {x.name for x in profile.function_events}
    close(got, qt.fusion(False)(call)(v), 1e-11)


def test_a_vectorized_jacobian_has_a_derivative():
    v = torch.randn(2, 3).double()
    wanted = func.grad(lambda v: func.jacrev(program)(v).sum())(v)
    close(through_a_vectorized_jacobian(v), wanted, 1e-11)


def test_no_grad_holds_inside_and_around_torch_func():
    def held(x):
        with torch.no_grad():
            constant = qt.from_rotvec(x.expand(3))[0]
        return constant * x

    x = torch.tensor(0.7, requires_grad=True)
    assert func.grad(func.grad(held))(x) == 0
    with torch.no_grad():
        assert not any(y.requires_grad for y in func.jvp(held, (x,), (x,)))
        assert not func.jacrev(program)(x.expand(3)).requires_grad


def test_an_argument_may_be_overwritten_under_torch_func():
    def function(v):
        copy = v * 1
        result = qt.exp(copy)
        copy.zero_()
        return result.mul_(2)

    v = torch.randn(4, 3).double()
    close(*(func.vmap(func.jacrev(f))(v) for f in (function, lambda v: 2 * qt.exp(v))))


def test_functionalize_takes_the_plain_path():
    v, results = torch.randn(4, 3), []
    assert runs_arithmetic(lambda: results.append(func.functionalize(qt.cayley)(v)))
    close(results[0], qt.cayley(v), 1e-6)

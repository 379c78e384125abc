"""New functions, with no code of their own for fusion."""

import pytest

from quatjax._api.arguments import VECTOR
from quatjax._backends import Array, Need, xp

from assertions import close
from fused import exposed, runs_arithmetic, torch, value_and_gradient


def test_the_gradient_comes_from_the_rule():
    @Need.SPEED
    def square(x: Array) -> Array:
        return x * x

    square.defjvp(lambda primals, tangents: (square(*primals), 7 * tangents[0]))
    x = torch.tensor(3.0, requires_grad=True)
    exposed(lambda x: square(x) + x * x)(x).backward()
    assert x.grad == 7 + 6


@pytest.mark.parametrize("is_held", [False, True])
def test_a_scan_with_and_without_a_derivative(is_held):
    def cubic(x):
        at = xp.stop_gradient(x) if is_held else x
        table = xp.constant((2.0, -3.0, 0.5, 4.0), x)
        horner = xp.scan(
            lambda y, c: (y * at + c, None), xp.zeros_like(x), table, reverse=True
        )
        return horner[0] + x

    x, function = torch.randn(19).double().requires_grad_(), exposed(cubic)
    assert not runs_arithmetic(lambda: function(x).backward(torch.ones_like(x)))
    at = x.detach()
    close(function(at), 2 - 2 * at + 0.5 * at**2 + 4 * at**3)
    close(x.grad, 1 if is_held else -2 + at + 12 * at**2)


def test_a_scan_inside_another():
    def twelve_halvings(x):
        def thrice(y, _):
            return xp.scan(lambda z, _: (0.5 * z + x, None), y, length=3)

        return xp.scan(thrice, xp.zeros_like(x), length=4)[0]

    x = torch.randn(5).double()
    assert not runs_arithmetic(
        lambda: close(exposed(twelve_halvings)(x).numpy(), 2 * x.numpy() * (1 - 0.5**12))
    )


@pytest.mark.parametrize(
    "body",
    [
        lambda x: xp.cumsum(x, -1),
        lambda x: xp.scan(lambda y, _: (y + 0 * x, None), xp.cumsum(x, -1), length=2)[0],
    ],
)
def test_what_cannot_be_recorded_runs_on_operators(body):
    x = torch.randn(5, 3)
    wanted = value_and_gradient(lambda x: x.cumsum(-1), [x])
    close(value_and_gradient(exposed(body, VECTOR), [x]), wanted, 0)

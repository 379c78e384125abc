"""New functions, differentiated on loops in every nesting."""

import itertools

import pytest

from quatjax._backends import Array, Need, xp

from assertions import close
from fused import derivatives_in_every_nesting, exposed, torch


@Need.SPEED
def stand_in(x: Array) -> Array:
    """Its rule makes it its own derivative, times 2. Its arithmetic says otherwise."""
    return x * x


stand_in.defjvp(lambda xs, dxs: (stand_in(*xs), 2 * stand_in(*xs) * dxs[0]))


def by_repeats(x):
    return xp.scan(lambda y, _: (y * x, None), x, length=3)[0]


@pytest.mark.parametrize(
    ("body", "wanted"),
    [
        (lambda x: stand_in(x), [18, 36, 72]),
        (lambda x: xp.stop_gradient(x * x) * x * x, [54, 18, 0]),
        (by_repeats, [108, 108, 72]),
        (lambda x: xp.maximum(x, 6 - x) * x, [3, 0, 0]),  # a tie
    ],
)
def test_rules_and_constants_hold_at_every_order(body, wanted):
    found = derivatives_in_every_nesting(exposed(body), torch.tensor(3.0).double(), 3)
    for modes, got in found.items():
        close(got, wanted[len(modes) - 1], 0)
    assert set(itertools.product("fr", repeat=3)) < set(found)

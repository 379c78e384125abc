import pytest

from assertions import close
from fused import derivatives_in_every_nesting, qt, torch


def total_over(labels, mask):
    def total(angle):
        turn = qt.multiply(qt.from_rotvec(angle.expand(3)), labels)
        return torch.where(mask, qt.to_rotvec(turn)[:, 0], 0).sum()

    return total


@pytest.mark.slow
def test_a_masked_element_adds_nothing_up_to_third_order():
    labels, at = qt.random(0, (3,), torch.float64), torch.tensor(0.2).double()
    mask, padded = torch.tensor([True, False, True]), labels.clone()
    padded[1] = torch.nan
    with qt.fusion(False):
        wanted = derivatives_in_every_nesting(total_over(labels, mask), at, 3)
    got = derivatives_in_every_nesting(total_over(padded, mask), at, 3)
    close(tuple(got.values()), tuple(wanted.values()))
    unmasked = derivatives_in_every_nesting(total_over(padded, mask | True), at, 3)
    assert all(x.isnan() for x in unmasked.values())


def test_a_cotangent_that_is_zero_keeps_its_own_derivative():
    """At an exact fit of sin(x / 2), the curvature of the squared gap is ½ cos²(x / 2)."""
    axis, at = torch.tensor([1.0, 0, 0]).double(), torch.tensor(0.6).double()
    target = qt.from_rotvec(at * axis)[1]
    found = derivatives_in_every_nesting(
        lambda x: (qt.from_rotvec(x * axis)[1] - target) ** 2, at, 2
    )
    for modes, got in found.items():
        close(got, 0.5 * (at / 2).cos() ** 2 if len(modes) == 2 else 0)

import pytest

import quatjax as qj

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = pytest.mark.usefixtures("seeded_torch")


def filled(v):
    matrix = torch.zeros(3, 3)
    matrix[0, 1], matrix[1, 0] = -v[2], v[2]
    matrix[2] += v.sin()
    return matrix


def through_a_view(v):
    pose = torch.eye(4, dtype=v.dtype)
    column = pose[:3, 3]
    column.copy_(v * v)
    pose[:3, :3].mul_(v[0])
    return pose


def from_a_constant(v, constant=torch.eye(3)):  # noqa: B008
    matrix = constant.clone()
    matrix[0] = v.cos()
    return matrix


def masked(v):
    is_large, result = v.abs() > 0.3, torch.empty_like(v)
    result[is_large] = v[is_large].sin()
    result[~is_large] = torch.sin(v[~is_large])
    return result


def branching(v):
    order = int(v.argmax())
    return v.sin() if v[order] > 0 else -(-v).sin()


WRITERS = [filled, through_a_view, from_a_constant, masked, branching]


@pytest.mark.parametrize("f", WRITERS)
def test_each_lane_has_the_value_of_a_plain_call(f):
    from quatjax.torch._checking.lanes import in_lanes

    points = torch.randn(40, 3)
    with pytest.raises(RuntimeError):
        torch.func.vmap(f)(points)
    torch.testing.assert_close(in_lanes(f, points), torch.stack(list(map(f, points))))


@pytest.mark.parametrize("f", WRITERS)
def test_such_a_function_is_not_called_point_by_point(f):
    calls = []
    report = qt.check.gradients(lambda v: calls.append(v) or f(v), torch.rand(3), order=1)
    assert report, report
    assert len(calls) < 30  # there are 140 points or more


def test_the_users_own_buffer_and_a_write_that_lanes_cannot_follow():
    buffer = torch.zeros(2, 3, dtype=torch.float64)
    row = buffer[0]

    def function(v):
        with torch.no_grad():
            row.copy_(v)
        return v * buffer[0]

    failure = qt.check.gradients(function, torch.ones(3), order=1).failures[0]
    assert (failure.expected, failure.got) == pytest.approx((2, 1))

"""quatjax's own functions inside a fused one."""

import pytest

from catalogue import CASES
from fused import qt, real_results, torch
from marks import long, slow, sweep
from undecorated import assert_as_undecorated, normal

FUSED = [
    x
    for x in CASES
    if x.is_fused or x.name in ("kinematics.forward", "kinematics.relative")
]


def on_elements(case):
    arguments = [torch.tensor(x) for x in case.batch(2)]
    given = [
        x if kind.axis is None else x.movedim(kind.axis, 0)
        for x, kind in zip(arguments, case.kinds, strict=True)
    ]
    given = [torch.view_as_real(x) if x.is_complex() else x for x in given]
    shapes = [
        x.shape[kind.axis is not None :] for x, kind in zip(given, case.kinds, strict=True)
    ]

    def function(*xs):
        pairs = zip(xs, arguments, strict=True)
        own = (torch.view_as_complex(x) if y.is_complex() else x for x, y in pairs)
        return real_results(case.bound(qt)(*own))

    return function, shapes, given


@sweep("case", FUSED, ["slerp"], slow=["to_su2", "losses.symmetric"])
def test_every_function_of_elements(case):
    assert_as_undecorated(*on_elements(case), order=1)


@sweep("case", [x for x in CASES if x not in FUSED], ["se3.blend"])
def test_any_other_is_refused_or_warns(case):
    name = case.name.rpartition(".")[2]
    if name in ("entropy", "mean_matrix"):
        expected = pytest.warns(RuntimeWarning, match="a derivative runs on PyTorch's")
    else:
        expected = pytest.raises(RuntimeError, match=f"`{name}` works on a set")
    with expected:
        assert_as_undecorated(*on_elements(case), order=1)


def test_batches_inside_an_element_broadcast():
    def function(q, points, t):
        return qt.rotate(qt.slerp(q[:, None], qt.identity(), t), points), qt.power(q, 3)

    shapes = [(2, 4), (3, 3), ()]
    assert_as_undecorated(
        function, shapes, [normal(2, 1, 2, 4), normal(3, 3), normal(2)], order=1
    )


@pytest.mark.slow
def test_a_group_may_be_a_name_a_tensor_or_an_argument():
    group = qt.symmetry_group("D2", dtype=torch.float64)

    def function(a, b, own):
        return tuple(qt.losses.symmetric(a, b, x) for x in ("D2", group, own))

    arguments = [normal(3, 4), normal(4), normal(3, 2, 4)]
    assert_as_undecorated(function, [(4,), (4,), (2, 4)], arguments, order=1)


@pytest.mark.parametrize(
    "make",
    [
        slow(lambda: qt.nn.RotationHead(3, "6d")),
        long(lambda: qt.nn.RotationHead(3, count=2)),
        long(lambda: qt.nn.FisherHead(3)),
    ],
)
def test_heads(make):
    head = make().double()
    torch.nn.init.normal_(head.weight)

    def function(features, target):
        return head(features), head.loss(features, target)

    arguments, closed_over = [normal(2, 3), normal(4)], list(head.parameters())
    assert_as_undecorated(function, [(3,), (4,)], arguments, closed_over, order=1)


@pytest.mark.long
def test_pytorch3ds_names():
    maps = qt.pytorch3d

    def function(v, point):
        m = maps.euler_angles_to_matrix(v, "XYZ") @ maps.so3_exp_map(v)
        q = maps.matrix_to_quaternion(
            maps.rotation_6d_to_matrix(maps.matrix_to_rotation_6d(m))
        )
        return (
            maps.quaternion_apply(q, point),
            maps.hat_inv(maps.hat(v)),
            maps.so3_rotation_angle(m),
        )

    assert_as_undecorated(function, [(3,), (3,)], [normal(2, 3), normal(3)], order=1)

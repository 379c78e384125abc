import contextlib

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import close, same_rotation, scipy_of, units, wxyz
from marks import long
from samples import ONE, ROTATIONS


@pytest.mark.default_compiler
@pytest.mark.parametrize(
    ("left", "right"), [("C3", "D2"), long("T", None), long(None, "O"), long(None, None)]
)
@pytest.mark.slow
def test_reduce_on_both_sides_is_scipys(left, right, rng):
    q, reference = units(rng, 2, 40, 4)
    groups = [name and Rotation.create_group(name) for name in (left, right)]
    arrays = [group and wxyz(group) for group in groups]
    wanted, *indices = scipy_of(q).reduce(*groups, return_indices=True)
    libraries = [qj]
    with contextlib.suppress(ImportError):
        libraries.append(qj.torch)
    for library in libraries:
        found, *rows = library.nearest_symmetric(
            q, ONE, arrays[1], left=arrays[0], return_indices=True
        )
        same_rotation(found, wxyz(wanted))
        for name, row, index in zip((left, right), rows, indices, strict=True):
            assert row.tolist() == index.tolist() if name else row is None
    tables = [np.asarray(qj.symmetry_group(name or "C1")) for name in (left, right)]
    copies = qj.multiply(tables[0][:, None, None], qj.multiply(q, tables[1][:, None]))
    nearest = qj.nearest_symmetric(q, reference, right, left=left)
    close(
        qj.angle_between(nearest, reference),
        qj.angle_between(copies, reference).min((0, 1)),
    )


@pytest.mark.default_compiler
def test_every_rotation_finds_its_nearest_copy(on, rng):
    """The search compares each gap with the least, so both must round alike."""
    a, b = units(rng, 2, 1000, 4)
    wanted = (scipy_of(a).inv() * scipy_of(b)).reduce(right=Rotation.create_group("I"))
    close(on("losses.symmetric", a, b, group="I"), wanted.magnitude(), 32 * on.eps)


@pytest.mark.parametrize("name", ["T", "O", "I", "C1", "C4", "C7", "D1", "D3", "D6"])
@pytest.mark.parametrize("axis", "XYZ")
def test_symmetry_groups(name, axis):
    ours, theirs = (
        np.asarray(qj.symmetry_group(name, axis)),
        wxyz(Rotation.create_group(name, axis)),
    )
    assert ours.shape == theirs.shape
    same_rotation(ours[np.abs(theirs @ ours.T).argmax(1)], theirs)
    close(ours[0], [1, 0, 0, 0], 0)


def test_least_loss_over_a_group():
    q, group = ROTATIONS[:30], Rotation.create_group("I")
    same_rotation(
        qj.nearest_symmetric(q, qj.identity(), "I"), wxyz(scipy_of(q).reduce(right=group))
    )
    wanted = (
        (scipy_of(q).inv() * scipy_of(ROTATIONS[30:60])).reduce(right=group).magnitude()
    )
    close(qj.losses.symmetric(q, ROTATIONS[30:60], "I"), wanted)
    with pytest.raises(ValueError, match=r"losses\.symmetric: `group`.*'C0'"):
        qj.losses.symmetric(q, q, "C0")


QUARTER_TURNS = wxyz(Rotation.from_euler("z", [[90], [180], [270]], degrees=True))


def test_a_list_may_leave_out_the_identity(on, rng):
    a, b = units(rng, 2, 40, 4)
    whole = Rotation.create_group("C4")
    wanted = (scipy_of(a).inv() * scipy_of(b)).reduce(right=whole).magnitude()
    close(on("losses.symmetric", a, b, QUARTER_TURNS), wanted, 32 * on.eps)
    close(on("losses.symmetric", a, a, QUARTER_TURNS), 0, 0)
    alone = on("losses.symmetric", a, b, QUARTER_TURNS[:0])
    close(alone, (scipy_of(a).inv() * scipy_of(b)).magnitude(), 32 * on.eps)
    copy, left, right = on(
        "nearest_symmetric",
        a,
        a,
        QUARTER_TURNS,
        left=QUARTER_TURNS[1:2],
        return_indices=True,
    )
    same_rotation(copy, a, 8 * on.eps)
    assert (set(left), set(right)) == ({1}, {3})
    same_rotation(on("nearest_symmetric", a, a, group="Cinf", left=QUARTER_TURNS), a, 1e-5)


@pytest.mark.parametrize("kind", ["RotationHead", "PoseHead", "FisherHead"])
def test_a_head_counts_the_identity_once(kind, rng):
    torch = pytest.importorskip("torch")
    head = getattr(qj.torch.nn, kind)(5, dtype=torch.float64).requires_grad_(False)
    features = torch.tensor(30 * rng.normal(size=(20, 5)))
    target = units(rng, 20, 7 if kind == "PoseHead" else 4)
    with qj.torch.fusion(False):
        wanted = head.loss(features, target, group="C4")
        for group in (QUARTER_TURNS, np.r_[QUARTER_TURNS, [[-2, 1e-7, 0, 0]]]):
            close(head.loss(features, target, group=group), wanted, 1e-6)

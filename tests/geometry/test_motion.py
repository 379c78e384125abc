"""One element on many points, on PyTorch's plain operators, where it becomes a matrix."""

import operator

import numpy as np
import pytest

from quatjax._geometry import motion

from assertions import close, scipy_of, units
from fused import qt, torch
from marks import long, slow

SIZES = {"rotate": (4, 3), "se3.apply": (7, 3), "sim3.apply": (8, 3), "se2.apply": (4, 2)}
MANY = 8192


@pytest.fixture(autouse=True)
def _on_operators():
    with qt.fusion(False):
        yield


@pytest.fixture
def _always_by_a_matrix(monkeypatch):
    monkeypatch.setattr(motion, "_FEWEST_POINTS", 0)
    monkeypatch.setattr(motion, "_FEWEST_FOR_EACH", 0)


def case(name, rng, count):
    """The function, three elements, and so many points for each."""
    size, width = SIZES[name]
    elements, points = rng.uniform(0.2, 2, (3, 1, size)), rng.normal(size=(3, count, width))
    return operator.attrgetter(name)(qt), torch.tensor(elements), torch.tensor(points)


def by_scipy(name, element, points):
    if name == "se2.apply":
        z = complex(*element[:2]) / np.hypot(*element[:2]) * (points @ [1, 1j])
        return np.c_[z.real, z.imag] + element[2:]
    shift = element[4:7] if len(element) > 4 else 0
    return scipy_of(element[:4]).apply(points) * element[7:].prod() + shift


@pytest.mark.parametrize("name", SIZES)
def test_values_and_the_identity(name, rng):
    function, elements, points = case(name, rng, MANY)
    pairs = zip(elements[:, 0].numpy(), points.numpy(), strict=True)
    close(function(elements, points), np.stack([by_scipy(name, *x) for x in pairs]), 1e-13)
    identity = torch.tensor([1.0, 0, 0, 0, 0, 0, 0, 1][: SIZES[name][0]])
    assert torch.equal(function(identity, points.float()), points.float())


def test_a_small_turn_of_a_far_point_is_rounded_once(rng):
    q = np.r_[1, 1e-4 * units(rng, 3)].astype(np.float32)
    points = rng.uniform(1.1e6, 2e6, (MANY, 3)).astype(np.float32)
    found = qt.rotate(torch.tensor(q), torch.tensor(points)).numpy()
    wanted = scipy_of(q.astype(float)).apply(points.astype(float))
    assert np.abs(found - wanted).max() < 0.51 * np.spacing(points.max())


@pytest.mark.parametrize("device", ["cpu", "meta"])  # on `meta` the masks always run
@pytest.mark.parametrize("name", SIZES)
def test_the_matrix_is_built_once_and_written_out(name, device, rng):
    function, *arguments = case(name, rng, MANY)
    leaves = [x.to(device).requires_grad_() for x in arguments]
    with torch.autograd.profiler.profile(record_shapes=True) as profile:
        torch.autograd.grad(function(*leaves).sum(), leaves)
    names = {x.name.removeprefix("aten::") for x in profile.function_events}
    assert not names & {"mm", "bmm", "addmm", "matmul", "einsum"}
    roots = [x for x in profile.function_events if x.name == "aten::sqrt"]
    assert roots
    assert not any(MANY in x.input_shapes[0] for x in roots)


@pytest.mark.usefixtures("_always_by_a_matrix")
@pytest.mark.parametrize("name", [slow(x) if x == "sim3.apply" else long(x) for x in SIZES])
def test_derivatives_in_every_mode(name, rng):
    function, elements, points = case(name, rng, 2)
    elements[0, 0, 1 : 2 * points.shape[-1] - 2] = 0  # no turn
    leaves = elements.requires_grad_(), points.requires_grad_()
    checks = {"check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(function, leaves, check_forward_ad=True, **checks)
    assert torch.autograd.gradgradcheck(function, leaves, check_fwd_over_rev=True, **checks)
    torch.testing.assert_close(torch.vmap(function)(*leaves), function(*leaves))


def slope_and_curvature(total, arguments):
    gradient = torch.func.grad(total, (0, 1))
    return torch.func.jvp(gradient, arguments, tuple(map(torch.ones_like, arguments)))


@pytest.mark.usefixtures("_always_by_a_matrix")
@pytest.mark.parametrize("name", [x if x == "sim3.apply" else slow(x) for x in SIZES])
def test_padding_adds_nothing_to_a_shared_gradient(name, rng):
    function, elements, points = case(name, rng, 4)
    whole = elements, points[0]
    padded = tuple(torch.cat([x[:-1], x[-1:] * torch.nan]) for x in whole)

    def total(*arguments, count=-1):
        return function(*arguments)[:-1, :count].sin().sum()

    wanted = slope_and_curvature(total, whole)
    torch.testing.assert_close(slope_and_curvature(total, padded), wanted)
    leaves = [x.requires_grad_() for x in padded]
    torch.testing.assert_close(torch.autograd.grad(total(*leaves), leaves), wanted[0])
    used, _ = torch.autograd.grad(total(*leaves, count=None), leaves)
    assert used[:-1, :, :2].isnan().all()


@pytest.mark.slow
def test_an_export_keeps_its_batch_size_free(rng):
    class Apply(torch.nn.Module):
        def forward(self, poses, points):
            return qt.se3.apply(poses, points)

    function, poses, points = case("se3.apply", rng, MANY)
    free = [None, {1: torch.export.Dim("points")}]
    exported = torch.export.export(Apply(), (poses, points), dynamic_shapes=free).module()
    few = points[:, :5]
    torch.testing.assert_close(exported(poses, few), function(poses, few))

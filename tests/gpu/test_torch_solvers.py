"""`fit` and `pnp` in PyTorch on a device, by both routes."""

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

import quatjax.torch as qt

from assertions import close, same_rotation
from gpu_checks import need_kernels, require_the_cpus_results
from small_problems import reprojection, views

pytestmark = pytest.mark.long
MANY = 40_000  # more than cuSOLVER takes at once


@pytest.fixture(params=[True, False], ids=["loops", "operators"])
def _route(request, device):
    """The test fails if its first call takes the other one."""
    if request.param:
        need_kernels(device)
    with qt.fusion(request.param), qt.routes() as taken:
        yield
    assert taken[0].on_loops == request.param, taken[0].reason


on_each_route = pytest.mark.usefixtures("_route")


def on(device, *arrays, dtype=torch.float32):
    return [torch.tensor(x, dtype=dtype, device=device) for x in arrays]


def near(poses, rng):
    return poses + 0.02 * rng.normal(size=poses.shape)


def residual(pose, points, pixels):
    return reprojection(pose, points, pixels, qt)


@on_each_route
def test_fit_and_its_gradient(device, rng):
    points, pixels, poses = views(rng, 131, 12)
    start = near(poses, rng)

    def solved(points, pixels):
        found = qt.fit(
            residual,
            points.new_tensor(start),
            (points, pixels),
            group="se3",
            loss="cauchy",
            loss_scale=0.01,
        )
        assert found.converged.all()
        return found.values, found.cost

    arguments = on(device, points, pixels, dtype=torch.float64)
    require_the_cpus_results(solved, arguments, 1e10)  # 2e-6: each stops at its own step
    assert all(map(torch.equal, solved(*arguments), solved(*arguments)))


@on_each_route
def test_pnp_with_no_start_and_its_gradient(device, rng):
    points, pixels, poses = views(rng, 33, 12, noise=0)

    def shifts(points, pixels):
        found = qt.pnp(points, pixels)
        assert found.converged.all()
        same_rotation(found.values[:, :4].detach().cpu(), poses[:, :4], 1e-4)
        return found.values[:, 4:]

    require_the_cpus_results(shifts, on(device, points, pixels), 1e4)


@on_each_route
def test_many_lines_of_which_one_has_no_single_answer(device, rng):
    t, y = rng.normal(size=(2, MANY, 8))
    t[-1] = 1
    times, heights = on(device, t, y)
    data = times, heights.requires_grad_()
    found = qt.fit(lambda x, t, y: x[0] * t + x[1] - y, times.new_zeros(MANY, 2), data)
    (slopes,) = torch.autograd.grad(found.values.sum(), heights)
    inverses = np.linalg.pinv(np.stack([t, np.ones_like(t)], -1))
    assert found.converged.all()
    assert found.unique.tolist() == [True] * (MANY - 1) + [False]
    close(found.values.detach().cpu(), (inverses @ y[..., None])[..., 0], 2e-3)
    close(slopes.cpu(), inverses.sum(1), 2e-3)


@on_each_route
def test_many_views_of_which_one_has_its_points_on_a_line(device, rng):
    points, pixels, poses = views(rng, MANY, 12, noise=0)
    points[-1] = np.linspace(-1, 1, 12)[:, None]
    points, pixels, start = on(device, points, pixels, near(poses, rng))
    found = qt.pnp(points, pixels.requires_grad_(), start=start)
    (slopes,) = torch.autograd.grad(found.values[:-1].sum(), pixels)
    assert found.converged[:-1].all()
    assert not (found.converged & found.unique)[-1]
    assert slopes.isfinite().all()
    close(found.values[:-1, 4:].detach().cpu(), poses[:-1, 4:], 5e-3)


def test_many_sets_of_principal_geodesics(device):
    steps = torch.randn(20, MANY, 3) * torch.tensor([0.3, 0.1, 0.03])
    samples = qt.from_rotvec(steps.to(device))
    got = qt.stats.principal_geodesics(samples).variances
    wanted = np.linalg.eigvalsh(qt.stats.covariance(samples).cpu().double().numpy())
    close(got.cpu(), wanted[:, ::-1], 1e-5)

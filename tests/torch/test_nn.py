import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = pytest.mark.usefixtures("seeded_torch")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RotationHead", "PoseHead"])
@pytest.mark.parametrize(("count", "group"), [(None, "D2"), (3, "Cinf")])
def test_heads_have_the_same_losses(name, count, group, rng):
    theirs = getattr(qj.nn, name)(8, "6d", count=count, key=jax.random.key(0))
    ours = getattr(qt.nn, name)(8, "6d", count=count)
    ours.load_state_dict(
        {k: torch.tensor(np.array(getattr(theirs, k))) for k in ("weight", "bias")}
    )
    features = torch.randn(5, 8)
    target = rng.normal(size=theirs(features.numpy()).shape)
    close(ours(features).detach(), theirs(features.numpy()), 1e-6)
    close(
        ours.loss(features, target, group=group).detach(),
        theirs.loss(features.numpy(), target, group=group),
        1e-5,
    )


@pytest.mark.slow
def test_a_model_under_compile_no_grad_and_autocast():
    model = torch.nn.Sequential(torch.nn.Linear(3, 8), qt.nn.RotationHead(8, "6d"))
    x = torch.randn(5, 3)

    def gradient(run):
        return torch.autograd.grad(run(x)[:, 1].sum(), model[0].weight)[0]

    close(
        gradient(torch.compile(model, backend="aot_eager", fullgraph=True)),
        gradient(model),
        1e-6,
    )
    with torch.no_grad():
        exact = model(x)
        assert not exact.requires_grad
    with torch.autocast("cpu"):
        assert model(x).dtype == torch.float32
        close(model(x).detach(), exact, 1e-3)
        close(gradient(model), gradient(torch.autocast("cpu", enabled=False)(model)), 1e-3)


@pytest.mark.parametrize("name", ["RotationHead", "PoseHead"])
def test_heads_run_on_meta_and_avoid_reduced_matrix_products(name):
    head = getattr(qt.nn, name)(8, device="meta")
    features = torch.ones(5, 8, device="meta")
    head.loss(features, head(features), group="T").sum().backward()
    assert head.weight.grad.is_meta

    head, features = getattr(qt.nn, name)(8), torch.randn(5, 8)
    wanted = head(features).detach()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.profiler.profile() as profile:
            close(head(features).detach(), wanted, 1e-6)
    finally:
        torch.set_float32_matmul_precision("highest")
    operators = {event.name for event in profile.events()}
    assert "aten::mul" in operators
    assert not {"aten::addmm", "aten::mm", "aten::bmm"} & operators

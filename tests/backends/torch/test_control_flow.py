"""A recorded graph must not keep a choice that its example made."""

import pytest

from assertions import close
from fused import qt, torch
from marks import sweep

make_fx = pytest.importorskip("torch.fx.experimental.proxy_tensor").make_fx
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning"
)
KEYS = torch.arange(24.0).view(6, 4).cos() + 2
TIMES = torch.arange(6.0)
ITERATING = {
    "mean": qt.stats.mean,
    "covariance": qt.stats.covariance,
    "cubic": lambda q: qt.spline.interpolate(TIMES, q, TIMES, method="cubic"),
    "sample": lambda q: qt.distributions.fisher.sample(None, q[:3, :3]),
    "fit": lambda q: qt.fit(lambda x, y: x - y, q[0], q)[0],
    "pnp": lambda q: qt.pnp(q[:, :3], q[:, 2:])[0],
}


@sweep("name", ITERATING, ["mean", "fit", "pnp"], slow=["cubic"])
@pytest.mark.parametrize("record", [torch.jit.trace, lambda f, x: make_fx(f)(x)])
def test_what_iterates_cannot_be_recorded(record, name):
    with pytest.raises(RuntimeError, match="iterates until it is done"):
        record(ITERATING[name], KEYS)


def test_a_traced_sequence_keeps_its_length():
    def attitudes(rates):
        return qt.kinematics.integrate(qt.identity(), rates, 0.1)

    graph = torch.jit.trace(attitudes, torch.ones(5, 3))
    close(graph(KEYS[:5, :3]), attitudes(KEYS[:5, :3]), 1e-6)
    with pytest.raises(RuntimeError, match="split_with_sizes expects"):
        graph(KEYS[:4, :3])


def test_parents_may_be_a_buffer_of_a_trace_but_no_input():
    class Body(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("parents", torch.tensor([-1, 0]))

        def forward(self, local):
            return qt.kinematics.forward(local, self.parents)

    body, local = Body(), KEYS[2:4]
    for function in (body, lambda x: qt.kinematics.forward(x, body.parents)):
        close(torch.jit.trace(function, KEYS[:2])(local), body(local), 1e-6)
    with pytest.raises(TypeError, match="would keep the example's `parents`"):
        torch.jit.trace(lambda x, k: qt.kinematics.forward(x, k), (local, body.parents))

"""The kernel of a script, with a fibre for each thread of a warp."""

import numpy as np
import pytest

pytest.importorskip("torch")

from quatjax._backends import xp
from quatjax._backends.torch.fusion.cuda import device, scripts
from quatjax._compiler.cuda import interpreter
from quatjax._compiler.ir import UnfusableError
from quatjax._solver.dense.batch_flow import BatchFlow

from fused import agree, qt, torch, value_and_gradient
from kernel_cases import SOLVERS
from marks import long
from ptx import inexact_instructions, ptx_of
from scripted import as_script
from stand_in import on_the_host, run_sanitised, stand_in

pytestmark = pytest.mark.slow


def shrunk(x, weights):
    """Long and short sums, a maximum, and a loop that problems leave one by one."""
    flow = BatchFlow(x[:, 0, 0])

    def step(state):
        x, count = state
        return 0.5 * x - x.sum(-1, keepdims=True) / 100, count + 1

    first = x * weights[..., None], xp.zeros_like(x[:, 0, 0])
    x, count = flow.while_loop(lambda x: xp.amax(x[0], (-2, -1)) > 1, step, first)
    return count, (x * x).sum(-2)


def by_numpy(x, weights):
    x, count = x * weights[:, None], 0
    while x.max() > 1:
        x, count = 0.5 * x - x.sum(-1, keepdims=True) / 100, count + 1
    return count, (x * x).sum(0)


@pytest.mark.parametrize(("count", "lanes"), [(1, 1), (5, 2), (19, 8), (131, 32)])
def test_each_count_of_workers(count, lanes, rng, monkeypatch):
    monkeypatch.setattr(scripts, "_ENOUGH_WARPS", 2)
    monkeypatch.setattr(scripts, "_MOST_WARPS", 2)
    x = rng.normal(size=(count, 70, 3)) * 10 ** rng.uniform(-1, 3, (count, 1, 1))
    x, weights = x.astype("float32"), rng.random((1, 70), "float32")
    with on_the_host() as gpu:
        counts, sums = as_script(shrunk, x, weights)
    wanted = list(zip(*(by_numpy(own, weights[0]) for own in x), strict=True))
    assert counts.tolist() == list(wanted[0])
    np.testing.assert_allclose(sums, wanted[1], rtol=1e-5)
    assert gpu.launches[-1].words[4] == lanes


def test_a_long_sum_keeps_its_digits_with_one_worker(monkeypatch):
    monkeypatch.setattr(scripts, "_ENOUGH_WARPS", 1)
    x = np.full((32, 50_000), 0.1, "float32")
    with on_the_host():
        np.testing.assert_allclose(as_script(lambda x: x.sum(-1), x), 5000, rtol=2e-7)


FAULTS = {
    "a nest": (" - v", " + v"),
    "the workers' sum": (r"k = lanes; k <", "k = 2 * lanes; k <"),
    "a loop's tail": (r"i0 = worker; i0 <", "i0 = worker; i0 + 1 <"),
    "a branch": ("!= 0\\) \\?", "== 0) ?"),
    "a home's stride": (r"problem \* homes", "0 * homes"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_kernel_is_caught(fault):
    x = np.ones((3, 70, 3), "float32")
    with on_the_host() as gpu:
        qt.conjugate(torch.ones(4))
        gpu.spoil(*FAULTS[fault])
        with pytest.warns(UserWarning, match="differ"), pytest.raises(UnfusableError):
            as_script(shrunk, x, x[..., 0])


def test_nvrtc_compiles_and_links_the_parts(monkeypatch):
    monkeypatch.setattr(interpreter, "_LINES_OF_A_PART", 100)
    x = np.ones((3, 70, 3), "float32")
    with stand_in(is_fresh=True) as gpu:
        assert as_script(shrunk, x, x[..., 0])[1].tolist() == [[70] * 3] * 3
        parts = max(gpu.sources, key=len)
        assert len(parts) > 2
        assert inexact_instructions(ptx_of(parts, "sm_90")) == set()


@pytest.mark.parametrize("name", ["curve", *map(long, list(SOLVERS)[1:])])
def test_solvers_agree_with_the_cpu_under_the_sanitisers(name):
    found = run_sanitised(f"kernel_cases.hold_a_solver_to_the_cpu({name!r}, on_the_host)")
    assert found.returncode == 0, found.stderr


@pytest.mark.long
@pytest.mark.parametrize("name", SOLVERS)
def test_nvrtc_keeps_the_arithmetic_of_a_solver(name):
    with stand_in(is_fresh=True) as gpu:
        value_and_gradient(*SOLVERS[name](torch.float32))
    (parts,) = [x for x in gpu.sources if len(x) > 1]
    assert device.machine_code(parts, "sm_80").code
    for architecture in "sm_80", "sm_90":
        assert inexact_instructions(ptx_of(parts, architecture)) == set()


@pytest.mark.parametrize("name", ["curve", long("pnp")])
def test_a_solver_whose_kernel_fails_runs_on_operators(name):
    solve, arguments = SOLVERS[name](torch.float64)
    wanted = value_and_gradient(solve, arguments)
    with on_the_host() as gpu, qt.routes() as taken:
        gpu.refuses_launches = True
        with pytest.warns(UserWarning, match="CUDA kernel cannot be used"):
            found = value_and_gradient(solve, arguments)
    agree(found, wanted, 1e8)
    (route,) = taken
    assert not route.on_loops
    assert "CUDAError" in route.reason

from concurrent.futures import ThreadPoolExecutor

import pytest

from assertions import close
from fused import qt, runs_arithmetic, torch

pytest.importorskip("torch")

from quatjax._backends.torch.fusion import settings


def is_fused():
    return "Fused" in qt.exp(torch.zeros(3, requires_grad=True)).grad_fn.name()


def test_a_block_holds_for_its_own_thread_until_it_ends():
    assert is_fused()
    with pytest.raises(KeyError), qt.fusion(False), ThreadPoolExecutor(1) as pool:  # noqa: PT012
        assert runs_arithmetic(lambda: qt.exp(torch.zeros(3)))
        assert pool.submit(is_fused).result()
        with qt.fusion(True):
            assert is_fused()
        assert not is_fused()
        raise KeyError
    assert is_fused()


def test_other_values_are_refused(monkeypatch):
    with (
        pytest.raises(ValueError, match="must be False or True, got 'off'"),
        qt.fusion("off"),
    ):
        pass
    monkeypatch.setenv("QUATJAX_FUSION", "off")
    with pytest.raises(ValueError, match="QUATJAX_FUSION must be 1, 0 or unset, got 'off'"):
        settings._from_the_environment()


@pytest.mark.slow
def test_a_block_is_no_graph_break():
    def function(v):
        with qt.fusion(False):
            return qt.exp(v)

    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    close(compiled(torch.zeros(3)), [1, 0, 0, 0], 0)

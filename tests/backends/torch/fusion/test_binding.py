import logging

import pytest

from quatjax._api.arguments import VECTOR
from quatjax._backends import Array, Need, xp
from quatjax._compiler import derivatives
from quatjax._compiler.verifier import CompilerError

from fused import exposed, torch


def test_a_function_with_no_loop_keeps_its_reason(caplog):
    function = exposed(lambda x: xp.cumsum(x, -1), VECTOR)
    with caplog.at_level(logging.INFO, "quatjax"):
        for count in (2, 5):
            assert function(torch.ones(count, 3))[0].tolist() == [1, 2, 3]
    (message,) = caplog.messages
    assert message.startswith("`new` runs on PyTorch's operators: it works on a sequence")


@pytest.mark.parametrize("error", [TypeError, ValueError, AttributeError, KeyError])
def test_a_bug_in_the_compiler_is_an_error(error, monkeypatch):
    def broken(*_):
        raise error("a bug")

    monkeypatch.setattr(derivatives, "_pulled_back", broken)
    with pytest.raises(error, match="a bug"):
        exposed(lambda x: x * 0.1234)(torch.ones(2, requires_grad=True))


def test_a_rule_that_is_not_linear_is_an_error():
    @Need.ACCURACY
    def wrong(x: Array) -> Array:
        return x * x

    wrong.defjvp(lambda xs, dxs: (wrong(*xs), dxs[0] * dxs[0]))
    with pytest.raises(CompilerError, match="not linear"):
        exposed(lambda x: wrong(x))(torch.ones(2, requires_grad=True))

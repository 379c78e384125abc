import threading

import pytest

import quatjax as qj
from quatjax.check import _progress

torch = pytest.importorskip("torch")


def test_each_stage_is_shown_on_request(capsys):
    qj.torch.check.gradients(torch.sin, torch.ones(3))
    assert not capsys.readouterr().err
    qj.torch.check.assert_gradients(torch.sin, torch.ones(3), progress=True)
    printed = capsys.readouterr()
    stages = [x.partition(" s: ")[2] for x in printed.err.splitlines()]
    assert (stages[0], stages[-1], printed.out) == ("the first call", "ok", "")
    assert {"reverse mode, order 2", "finite differences"} < set(stages)
    with pytest.raises(ValueError, match="`progress`"):
        qj.torch.check.gradients(torch.sin, torch.ones(3), progress="yes")


def test_one_long_call_is_not_silent_and_leaves_no_thread(monkeypatch):
    heard, threads = threading.Event(), threading.active_count()
    monkeypatch.setattr(_progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(_progress, "show", lambda x: "still at" in x and heard.set())

    def function(x):
        assert heard.wait(30)
        raise KeyError

    with pytest.raises(KeyError):
        qj.torch.check.gradients(function, torch.ones(3), progress=True)
    assert threading.active_count() == threads

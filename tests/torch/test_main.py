import pytest

from fused import torch
from processes import run

pytest.importorskip("torch")

from quatjax.torch import __main__ as program
from quatjax.torch.__main__ import main


@pytest.mark.slow
def test_the_cpu_passes(capsys):
    assert main([]) == 0
    assert "Fused and plain calls agree" in capsys.readouterr().out


@pytest.mark.long
@pytest.mark.parametrize(
    ("minus", "status", "verdict"),
    [(" - v", 0, "calls agree"), (" + v", 1, "differ"), (" no v", 0, "not possible")],
)
def test_a_kernel_that_is_right_or_wrong_or_cannot_be_built(
    minus, status, verdict, capsys, monkeypatch
):
    from stand_in import stand_in

    monkeypatch.setattr(program, "_TIMED_SIZES", (4,))
    with stand_in() as gpu:
        gpu.spoil(" - v", minus)
        assert main([]) == status
    assert verdict in capsys.readouterr().out


@pytest.mark.long
def test_a_wrong_rule_is_a_mismatch():
    """In a process of its own, for loops are kept."""
    found = run(
        "from quatjax._compiler import derivatives\n"
        "from quatjax.torch import __main__ as program\n"
        "derivatives._TANGENTS['sin'] = lambda _, a, da: da\n"
        "raise SystemExit(program.main([]))"
    )
    assert (found.returncode, "MISMATCH" in found.stdout) == (1, True), found.stderr


def test_it_says_why_fusion_is_not_possible(capsys):
    assert main(["--device", f"cuda:{torch.cuda.device_count()}"]) == 0
    assert main(["--device", "meta"]) == 0
    output = capsys.readouterr().out
    assert "PyTorch finds no such device" in output
    assert "not possible on meta: loops are compiled only for" in output
    with pytest.raises(SystemExit, match="2"):
        main(["--device", "gpu"])

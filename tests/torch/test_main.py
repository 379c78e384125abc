import pytest

from fused import torch
from processes import run

pytest.importorskip("torch")

from quatjax.torch.__main__ import main

# A process of its own, for loops are kept. The interpreter would be slow on a large batch.
START = """
import os, sys, numpy as np
from quatjax._backends.torch.fusion import cuda
from quatjax._compiler import derivatives
from quatjax._backends.torch.fusion import targets
from quatjax._compiler.cuda import printer
from quatjax.torch import __main__ as program
program._TIMED_SIZES = (4,)
def on_triton():
    os.environ["TRITON_INTERPRET"] = "1"
    np.seterr(all="ignore")
    targets.TARGETS["cpu"] = cuda
    del program._CALLS[3:]
"""


def ran(setup):
    if "triton" in setup:
        pytest.importorskip("triton")
    result = run(f"{START}{setup}\nsys.exit(program.main([]))")
    assert result.stderr == ""
    return result.returncode, result.stdout


@pytest.mark.slow
def test_the_cpu_passes(capsys):
    assert main([]) == 0
    assert "Fused and plain calls agree" in capsys.readouterr().out


@pytest.mark.long
@pytest.mark.parametrize(
    ("setup", "status", "verdict"),
    [
        ("on_triton()", 0, "calls agree"),
        (
            "on_triton(); printer._BY_ITEMSIZE[4]['div'] += ' * 1.0001'",
            1,
            "MISMATCH",
        ),
        ("derivatives._TANGENTS['sin'] = lambda _, a, da: da", 1, "MISMATCH"),
        (
            "on_triton(); printer._EXPRESSIONS['mul'] = 'tl.no({}, {})'",
            0,
            "not possible",
        ),
    ],
)
def test_a_kernel_that_is_wrong_or_cannot_be_built(setup, status, verdict):
    found, output = ran(setup)
    assert (found, verdict in output) == (status, True), output


def test_it_says_why_fusion_is_not_possible(capsys):
    assert main(["--device", f"cuda:{torch.cuda.device_count()}"]) == 0
    assert main(["--device", "meta"]) == 0
    output = capsys.readouterr().out
    assert "PyTorch finds no such device" in output
    assert "not possible on meta: loops are compiled only for" in output
    with pytest.raises(SystemExit, match="2"):
        main(["--device", "gpu"])

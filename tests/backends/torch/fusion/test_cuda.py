"""The CUDA kernels without a GPU: in Triton's interpreter, and through its compiler."""

import re
from types import ModuleType

import numpy as np
import pytest

from catalogue import CASES
from fused import agree, on_the_plain_path, qt, runs_arithmetic, torch, value_and_gradient
from marks import long, sweep

pytest.importorskip("torch")
pytest.importorskip("triton")

import triton

from quatjax._backends.torch.fusion import binding, cuda, launch, targets
from quatjax._compiler.cuda import printer

pytestmark = pytest.mark.slow

FUSED = [case for case in CASES if case.is_fused]


@pytest.fixture
def listings(monkeypatch):
    """Sends CPU tensors to Triton's interpreter, and collects what it is given."""
    seen, kernel_of = [], cuda.kernel_of
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    fresh = ModuleType("cuda")  # for loops are kept by their target
    vars(fresh).update(vars(cuda))
    monkeypatch.setitem(targets.TARGETS, "cpu", fresh)
    monkeypatch.setattr(cuda, "kernel_of", lambda *x: (seen.append(x), kernel_of(*x))[1])
    monkeypatch.setattr(cuda, "failures", [])
    caches = binding.binding_for, launch.launcher
    for cache in caches:
        cache.cache_clear()
    with qt.fusion(True), np.errstate(all="ignore"):
        yield seen
    for cache in caches:
        cache.cache_clear()


def ptx_for_sm_80(listing, signature):
    pointers, numbers = cuda.parameters(signature)
    kinds = dict.fromkeys(pointers, f"*fp{8 * listing.itemsize}") | dict.fromkeys(
        numbers, "i64"
    )
    source = triton.compiler.ASTSource(cuda.kernel_of(listing, signature), kinds)
    target = triton.backends.compiler.GPUTarget("cuda", 80, 32)
    return triton.compile(source, target, cuda.OPTIONS).asm["ptx"]


# The sample has every operation, several results, booleans and complex numbers.
@sweep(
    "case",
    FUSED,
    ["slerp", "to_euler-ZYX", "to_su2", "general_log", "sim3.exp", "is_close"],
)
@pytest.mark.parametrize("dtype", ["float32", long("float64")])
def test_kernels_are_right_and_compile_exactly(
    case, dtype, listings, monkeypatch, tmp_path
):
    function, batch = case.bound(qt), case.batch(cuda.BLOCK + 3)
    for count in (1, cuda.BLOCK + 3):
        arguments = [
            torch.tensor((x if kind.axis is None else x[-count:]).astype(dtype))
            for x, kind in zip(batch, case.kinds, strict=True)
        ]
        got = value_and_gradient(function, arguments)
        is_tree = "parents" in case.options  # whose rows PyTorch gathers
        assert is_tree or not runs_arithmetic(lambda x=arguments: function(*x))
        agree(got, on_the_plain_path(function, arguments), 256)
    monkeypatch.delenv("TRITON_INTERPRET")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    assert listings
    for listing in tuple(listings):
        ptx = ptx_for_sm_80(*listing)
        assert ".target sm_80" in ptx
        assert re.findall(r"\S*\.(?:approx|full)\S*", ptx) == []


def test_the_search_of_the_ptx_finds_an_approximation(listings, monkeypatch, tmp_path):
    qt.gnomonic_inverse(torch.ones(3))
    monkeypatch.delenv("TRITON_INTERPRET")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(printer._BY_ITEMSIZE, 4, {})
    assert re.search(r"sqrt\.approx(.|\n)*div\.full", ptx_for_sm_80(*listings[0]))


@pytest.mark.usefixtures("listings")
def test_strides_broadcasts_and_too_many_axes():
    poses = torch.randn(7, 5, 1).double().permute(1, 2, 0)
    for arguments in (
        [poses, torch.randn(31, 6).double()[:, ::2]],
        [poses[0, 0], torch.randn(3).double().expand(2, 9, 3)],
        [torch.randn(2, 1, 2, 1, 2, 7).double(), torch.randn(2, 1, 2, 1, 3).double()],
    ):
        got = value_and_gradient(qt.se3.apply, arguments)
        agree(got, on_the_plain_path(qt.se3.apply, arguments))


@pytest.mark.usefixtures("listings")
def test_a_kernel_that_cannot_be_built_warns_once(monkeypatch):
    v = torch.randn(5, 3)
    qt.cayley(v)  # its value is built, and its gradient will not be
    monkeypatch.setattr(cuda, "printed", lambda *_: "def kernel(): tl.no_such_thing()")
    with pytest.warns(UserWarning, match="Triton could not build") as caught:
        found = [value_and_gradient(f, [v]) for f in (qt.cayley, qt.from_mrp, qt.from_mrp)]
    assert len(caught) == 1
    for got, function in zip(found, (qt.cayley, qt.from_mrp, qt.from_mrp), strict=True):
        agree(got, on_the_plain_path(function, [v]))

"""What a GPU does to PyTorch's operators, acted out on the CPU and on `meta`."""

import contextlib
from unittest import mock

import pytest

torch = pytest.importorskip("torch")

from quatjax._backends.torch import streams  # noqa: E402

TorchDispatchMode = torch.utils._python_dispatch.TorchDispatchMode


@contextlib.contextmanager
def matmul_precision(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


class MatrixUnit(TorchDispatchMode):
    """It cuts the factors of each float32 product to so many significant bits."""

    def __init__(self, bits):
        super().__init__()
        self.bits, self.products, self.results = bits, [], []

    def _cut(self, x):
        if x.dtype != torch.float32:
            return x
        fraction, exponent = torch.frexp(x.double())
        cut = torch.ldexp((fraction * 2**self.bits).trunc(), exponent - self.bits)
        return cut.float()

    def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        if name in ("mm", "bmm", "mv", "addmm", "baddbmm", "addmv"):
            self.products.append(args[-1])
            args = (*args[:-2], *map(self._cut, args[-2:]))
        result = operator(*args, **(kwargs or {}))
        if torch.is_tensor(result) and not operator.is_view:
            self.results.append(result)
        return result


class AtomicSums(TorchDispatchMode):
    """It notes the operators that add in no fixed order on a GPU."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__.strip("_")
        accumulates = "put" in name and len(args) > 3 and args[3]
        if accumulates or name.startswith(("index_add", "scatter_add", "scatter_reduce")):
            self.seen.add(name)
        return operator(*args, **(kwargs or {}))


@contextlib.contextmanager
def side_stream(*, is_capturing=False):
    """For any device. It gives the tensors whose use the allocator is told of."""
    used = []
    with mock.patch.multiple(
        streams,
        is_on_a_side_stream=lambda _: True,
        is_capturing=lambda _: is_capturing,
        note_use=used.append,
    ):
        yield used


@contextlib.contextmanager
def copies_to_meta():
    """It gives the shapes of what is copied there from the host."""
    copies = []

    def watched(function):
        def call(x, *args, **kwargs):
            result = function(x, *args, **kwargs)
            if result.is_meta and not getattr(x, "is_meta", False):
                copies.append(tuple(result.shape))
            return result

        return call

    makers = {name: watched(getattr(torch, name)) for name in ("tensor", "as_tensor")}
    with (
        mock.patch.multiple(torch, **makers),
        mock.patch.object(torch.Tensor, "to", watched(torch.Tensor.to)),
    ):
        yield copies

import numpy as np
import pytest

from quatjax._compiler.llvm import engine, printer

from fused import torch
from loops import Loop, whole_numbers
from marks import slow


def walk(x, choose):
    """A long chain, with numbers and flags that are kept from its start to its end."""
    flags, doubles, total = [y > 0 for y in x], [y + y for y in x], x[0]
    for k in range(40):
        total = choose(flags[k % 5], total + doubles[k % 5], x[k % 3] - total)
    return total, x[4], total, doubles[0]


@pytest.mark.parametrize("vector_bytes", [32, slow(64)])
@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"_LONG_CHAIN": 1000},
        {"MOST_IN_ONE_PIECE": 0, "_MOST_IN_A_STAGE": 7},
    ],
    ids=["two vectors", "one vector", "stages"],
)
def test_each_way_to_print_a_listing(limits, vector_bytes, monkeypatch):
    monkeypatch.setattr(engine, "lanes", lambda itemsize: vector_bytes // itemsize)
    for name, limit in limits.items():
        monkeypatch.setattr(printer, name, limit)
    loop = Loop(lambda x: walk(x, lambda flag, a, b: flag.select(a, b)), [(5,)])
    for count in (1, 8, 9, 17, 33, 700):
        x = whole_numbers((count, 5))
        wanted = walk(x.T.numpy(), np.where)
        np.testing.assert_array_equal(torch.stack(loop([x], (count,))), wanted)

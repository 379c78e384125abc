import gc
import sys
from pathlib import Path

import pytest

from fused import torch
from loops import Loop


def multiples(count):
    return Loop(lambda x: [x * count], [()])


def test_a_launcher_outlives_its_loop():
    x = torch.arange(20.0)
    launchers = [multiples(k).launcher([x], (20,)) for k in range(2, 6)]
    gc.collect()
    for k in range(6, 10):  # these would take the place of any code that was freed
        multiples(k)
    for k, launch in enumerate(launchers, 2):
        assert torch.equal(launch([x])[0], k * x)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's mappings")
def test_the_code_of_a_dropped_loop_is_freed():
    def pages_of_code():
        maps = [x.split() for x in Path("/proc/self/maps").read_text().splitlines()]
        spans = (x[0].split("-") for x in maps if "x" in x[1] and len(x) == 5)
        return sum(int(end, 16) - int(start, 16) for start, end in spans) // 4096

    gc.collect()
    multiples(2)
    before = pages_of_code()
    loops = list(map(multiples, range(3, 43)))
    assert pages_of_code() > before + 30
    del loops
    multiples(2)
    assert pages_of_code() < before + 10

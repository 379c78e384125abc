"""The sections of `pytorch.py` that time one map at a time."""

import itertools
import statistics
import sys
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import quatjax as qj
import quatjax.torch as qt

import devices
import peers
from peers import MODES, torch_call
from timing import interleaved, print_table, summarize
from timing import timed as timed_once

SIZES = {"cpu": (64, 65_536), "cuda": (64, 65_536, 1_048_576)}
GOAL_ON_A_GPU = 5


def by_map(options, names, measure, goal=None):
    """A table of `measure(row, mode)`: our figure and RoMa's, for each name."""
    table = []
    for row in options.chosen(peers.ROMA):
        for mode in MODES:
            pairs = measure(row, mode)
            table.append([row, mode, *(x for a, b in pairs for x in (a, b, b / a))])
    print_table(["map", "mode", *(x for n in names for x in (n, "RoMa", "ratio"))], table)
    for k, name in enumerate(names):
        summarize(name, [line[4 + 3 * k] for line in table], goal)


def as_given(function):
    return function


def timed(options, prepare_ours, prepare_roma, ours=None, goal=None):
    sizes = SIZES[devices.name]
    contenders = (prepare_ours, ours or peers.ours(qt)), (prepare_roma, peers.ROMA)

    def measure(row, mode):
        pairs = []
        for count in sizes:
            torch.compiler.reset()
            calls = [
                torch_call(prepare(x[row]), row, mode, count) for prepare, x in contenders
            ]
            times = interleaved(dict(enumerate(calls)), options.seconds)
            pairs.append([seconds * 1e6 for seconds in times.values()])
        return pairs

    by_map(options, [f"{count:,} elements" for count in sizes], measure, goal)


def eager(options):
    """Microseconds a call."""
    timed(options, as_given, as_given, goal=GOAL_ON_A_GPU)


def plain(options):
    """Microseconds a call, with fusion off."""
    with qt.fusion(False):
        timed(options, as_given, as_given)


def compiled_roma(options):
    """Microseconds a call: ours eager, and RoMa's under torch.compile."""
    timed(options, as_given, torch.compile)


def compiled(options):
    """Microseconds a call, with both under torch.compile."""
    timed(options, torch.compile, torch.compile)


def wrapped(options):
    """Microseconds a call: the JAX functions through qt.wrap, and eager RoMa."""
    timed(options, qt.wrap, as_given, peers.ours(qj))


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
        self.count += not operator.is_view
        return operator(*args, **(kwargs or {}))


def operators(options):
    """Operators that the plain path dispatches, views aside."""

    def count(function, row, mode):
        call = torch_call(function, row, mode, 64)
        with Counter() as counter:
            call()
        return counter.count

    libraries = peers.ours(qt), peers.ROMA
    by_map(
        options,
        ["operators"],
        lambda row, mode: [[count(maps[row], row, mode) for maps in libraries]],
    )


def first_calls(options):
    """Seconds for each function's first call and first gradient. Run it first."""
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    from catalogue import CASES

    times = {}
    # All of them would take a GPU's compiler some minutes.
    is_sampled = devices.is_gpu() and not options.rows
    named = {str(x): x for x in CASES if x.name in peers.ROMA or not is_sampled}
    cases = options.chosen(named).values()
    for dtype, case in itertools.product((torch.float32, torch.float64), cases):
        at = [
            devices.put(torch.tensor(x, dtype=dtype)).requires_grad_()
            for x in case.batch(64)
        ]
        results, forward = timed_once(case.bound(qt), *at)
        first = results[0] if isinstance(results, tuple) else results
        if case.is_fused and first.requires_grad:
            backward = timed_once(first.abs().sum().backward)[1]
            times[f"{case}, {dtype}"] = forward + backward
    slowest = sorted(times, key=times.get, reverse=True)[:5]
    rows = [[f"median of {len(times)}", statistics.median(times.values())]]
    print_table(["function", "seconds"], rows + [[name, times[name]] for name in slowest])

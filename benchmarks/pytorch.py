"""Time quatjax.torch beside RoMa, interleaved in one run. Ratios are RoMa's over ours."""

import argparse
import itertools
import statistics
import sys
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import quatjax as qj
import quatjax.torch as qt

import peers
import training
from speed import MODES, torch_call
from timing import interleaved, machine, print_table, summarize
from timing import timed as timed_once

SIZES = (64, 65_536)


def by_map(options, names, measure):
    """A table of `measure(row, mode)`: our figure and RoMa's, for each name."""
    table = []
    for row in options.rows:
        for mode in MODES:
            pairs = measure(row, mode)
            table.append([row, mode, *(x for a, b in pairs for x in (a, b, b / a))])
    print_table(["map", "mode", *(x for n in names for x in (n, "RoMa", "ratio"))], table)
    for k, name in enumerate(names):
        summarize(name, [line[4 + 3 * k] for line in table])


def as_given(function):
    return function


def timed(options, prepare_ours, prepare_roma, ours=None):
    contenders = (prepare_ours, ours or peers.ours(qt)), (prepare_roma, peers.ROMA)

    def measure(row, mode):
        pairs = []
        for count in SIZES:
            torch.compiler.reset()
            calls = [
                torch_call(prepare(x[row]), row, mode, count) for prepare, x in contenders
            ]
            times = interleaved(dict(enumerate(calls)), options.seconds)
            pairs.append([seconds * 1e6 for seconds in times.values()])
        return pairs

    by_map(options, [f"{count:,} elements" for count in SIZES], measure)


def eager(options):
    """Microseconds a call."""
    timed(options, as_given, as_given)


def plain(options):
    """Microseconds a call, with fusion off."""
    with qt.fusion(False):
        eager(options)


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
        call = torch_call(function, row, mode, SIZES[0])
        with Counter() as counter:
            call()
        return counter.count

    libraries = peers.ours(qt), peers.ROMA
    by_map(
        options,
        ["operators"],
        lambda row, mode: [[count(maps[row], row, mode) for maps in libraries]],
    )


def gradient_call(loss, arguments):
    leaves = [x for x in arguments if x.requires_grad]

    def call():
        value = loss(*arguments)
        torch.autograd.grad(value, leaves)
        return value.detach()

    return call


def steps(options):
    """Milliseconds for a loss and its gradient. The last three columns are over ours."""
    table = []
    for name, build in training.STEPS.items():
        torch.manual_seed(0)
        torch.compiler.reset()
        (ours, arguments), (theirs, its_arguments) = build()
        calls = [
            gradient_call(ours, arguments),
            qt.fusion(False)(gradient_call(ours, arguments)),
            gradient_call(theirs, its_arguments),
            gradient_call(torch.compile(theirs), its_arguments),
        ]
        for call in calls[1:]:
            torch.testing.assert_close(call(), calls[0](), rtol=1e-4, atol=0)
        mine, *others = interleaved(dict(enumerate(calls)), 2 * options.seconds).values()
        table.append([name, mine * 1e3, *(x / mine for x in others)])
    print_table(["step", "quatjax", "plain path", "RoMa", "compiled RoMa"], table)


def skeleton(options):
    """Milliseconds for a whole Adam step on the skeleton of 1,024 bodies."""

    def adam_step(prepare, loss, arguments):
        turns = arguments[0].detach().clone().requires_grad_()
        optimizer, loss = torch.optim.Adam([turns], 0.01), prepare(loss)

        def step():
            optimizer.zero_grad()
            loss(turns, *arguments[1:]).backward()
            optimizer.step()

        return step

    table = []
    for name, prepare in (("eager", as_given), ("compiled", torch.compile)):
        calls = [adam_step(prepare, *pair) for pair in training.skeleton(1024)]
        ours, theirs = interleaved(dict(enumerate(calls)), 4 * options.seconds).values()
        table.append([name, ours * 1e3, theirs * 1e3, theirs / ours])
    print_table(["step", "quatjax", "RoMa", "ratio"], table)


def first_calls(_options):
    """Seconds for each function's first call and first gradient. Run it first."""
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    from catalogue import CASES

    times = {}
    for dtype, case in itertools.product((torch.float32, torch.float64), CASES):
        at = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in case.batch(64)]
        results, forward = timed_once(case.bound(qt), *at)
        first = results[0] if isinstance(results, tuple) else results
        if case.is_fused and first.requires_grad:
            backward = timed_once(first.abs().sum().backward)[1]
            times[f"{case}, {dtype}"] = forward + backward
    slowest = sorted(times, key=times.get, reverse=True)[:5]
    rows = [[f"median of {len(times)}", statistics.median(times.values())]]
    print_table(["function", "seconds"], rows + [[name, times[name]] for name in slowest])


def main():
    parts = first_calls, eager, steps, compiled_roma, plain, operators, compiled
    sections = {x.__name__: x for x in (*parts, skeleton, wrapped)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"of {', '.join(sections)}; all by default"
    )
    parser.add_argument("--rows", nargs="+", choices=peers.ROMA, default=list(peers.ROMA))
    parser.add_argument("--seconds", type=float, default=1.0, help="for each figure")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"{machine()}, PyTorch {torch.__version__}\n")
    for name in options.sections or sections:
        print(f"## {name}\n\n{sections[name].__doc__}\n")
        sections[name](options)


if __name__ == "__main__":
    main()

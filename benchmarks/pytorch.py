"""Time quatjax.torch beside RoMa, interleaved in one run. Ratios are RoMa's over ours."""

import argparse
import functools
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import quatjax as qj
import quatjax.torch as qt

import peers
import workloads
from speed import MODES, torch_call
from timing import interleaved, machine, print_table, summarize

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


def timed(options, prepare, ours=None):
    ours = ours or peers.ours(qt)

    def measure(row, mode):
        pairs = []
        for count in SIZES:
            torch.compiler.reset()
            calls = [
                torch_call(prepare(x[row]), row, mode, count) for x in (ours, peers.ROMA)
            ]
            times = interleaved(dict(enumerate(calls)), options.seconds)
            pairs.append([seconds * 1e6 for seconds in times.values()])
        return pairs

    by_map(options, [f"{count:,} elements" for count in SIZES], measure)


def eager(options):
    """Microseconds a call."""
    timed(options, lambda function: function)


def compiled(options):
    """Microseconds a call, with both under torch.compile."""
    timed(options, torch.compile)


def wrapped(options):
    """Microseconds a call: the JAX functions through qt.wrap, and eager RoMa."""
    ours = {row: qt.wrap(function) for row, function in peers.ours(qj).items()}
    timed(options, lambda function: function, ours)


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
        self.count += not operator.is_view
        return operator(*args, **(kwargs or {}))


def operators(options):
    """Operators dispatched, views aside. A GPU launches a kernel for each."""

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


ROMA = SimpleNamespace(
    from_rotvec=peers.ROMA["from_rotvec"],
    multiply=peers.ROMA["multiply"],
    rotate=lambda q, bone: peers.ROMA["rotate"](q, bone.expand(len(q), 3)),
)


def training_step(library, prepare, joints, bodies):
    torch.manual_seed(0)
    turns = (0.3 * torch.randn(bodies, joints, 3)).requires_grad_()
    bones, keypoints = torch.randn(joints, 3), torch.randn(bodies, joints, 3)
    optimizer = torch.optim.Adam([turns], 0.01)

    @prepare
    def loss(turns):
        positions = workloads.joint_positions(library, turns.unbind(1), bones)
        return (torch.stack(positions, 1) - keypoints).square().sum()

    def step():
        optimizer.zero_grad()
        value = loss(turns)
        value.backward()
        optimizer.step()
        return value.detach()

    return step


def skeleton(options, joints=24, bodies=1024):
    """Milliseconds for an Adam step on a keypoint loss: 24 joints, 1,024 bodies."""
    table = []
    for name, prepare in (("eager", lambda f: f), ("compiled", torch.compile)):
        build = functools.partial(
            training_step, prepare=prepare, joints=joints, bodies=bodies
        )
        steps = {"quatjax": build(qt), "RoMa": build(ROMA)}
        torch.testing.assert_close(*(step() for step in steps.values()), rtol=1e-4, atol=0)
        ours, theirs = interleaved(steps, 4 * options.seconds).values()
        table.append([name, ours * 1e3, theirs * 1e3, theirs / ours])
    print_table(["step", "quatjax", "RoMa", "ratio"], table)


def main():
    sections = {x.__name__: x for x in (eager, operators, compiled, skeleton, wrapped)}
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

"""The sections of `pytorch.py` that time the losses of `training.py`, with gradients."""

import os
import tempfile
from unittest import mock

import torch

import quatjax.torch as qt

import devices
from agreement import milliseconds
from timing import in_new_process, print_table, summarize, timed
from training import FRAMES, LARGE_LOSSES, LONG_LOSSES, LOSSES, built

GOALS_ON_A_GPU = {"fused": 10}


def beside_roma(options, rows, **ways):
    """A table with a time and a ratio for each way to turn a `Loss` into a call."""
    table = []
    for name in options.chosen(rows):
        loss = built(name)
        calls = [loss.step(loss.theirs), *(way(loss) for way in ways.values())]
        theirs, *ours = milliseconds(name, calls, len(calls) * options.seconds / 2)
        table.append([name, theirs, *(x for time in ours for x in (time, theirs / time))])
    print_table(["loss", "RoMa", *(x for way in ways for x in (way, "ratio"))], table)
    for k, way in enumerate(ways):
        summarize(way, [row[3 + 2 * k] for row in table], GOALS_ON_A_GPU.get(way))


def as_calls(loss):
    return loss.step(loss.ours)


def as_one_loop(loss):
    return loss.step(loss.fused())


def on_operators(loss):
    return qt.fusion(False)(as_calls(loss))


def losses(options):
    """Milliseconds for a loss and its gradient as separate calls, and with fusion off."""
    beside_roma(options, LOSSES, calls=as_calls, plain=on_operators)


def fused_losses(options):
    """Milliseconds for a loss and its gradient, through qt.fuse and as separate calls."""
    rows = LOSSES | LARGE_LOSSES if devices.is_gpu() else LOSSES
    beside_roma(options, rows, fused=as_one_loop, calls=as_calls)


def streams_and_graphs(options):
    """Milliseconds for a fused loss and its gradient on a GPU, beside eager RoMa."""
    ways = {
        "side stream": lambda loss: devices.on_a_side_stream(as_one_loop(loss)),
        "replayed": lambda loss: devices.replayed(as_one_loop(loss)),
        "calls, replayed": lambda loss: devices.replayed(as_calls(loss)),
    }
    beside_roma(options, LOSSES, **ways)


def plain_frames(options):
    """Milliseconds for frames on many points and their gradient, with fusion off."""
    beside_roma(options, FRAMES, plain=on_operators)


def first_step(name):
    loss = built(name)
    return timed(lambda: as_one_loop(loss)())[1]


def first_losses(options):
    """Seconds for the first loss and gradient through qt.fuse, each in a new process."""
    names = options.chosen(LOSSES | LONG_LOSSES)
    print_table(["loss", "seconds"], [[x, in_new_process(first_step, x)] for x in names])


def compiled_rows(names, seconds):
    # The compiler's own start is charged to neither side.
    torch.compile(lambda x: x.sin().sum())(devices.normal(64).requires_grad_()).backward()
    table = []
    for name in names:
        torch.compiler.reset()
        loss = built(name)
        calls = [loss.step(each, torch.compile) for each in (loss.ours, loss.theirs)]
        our_wait, their_wait = (timed(call)[1] for call in calls)
        ours, theirs, eager = milliseconds(name, [*calls, as_calls(loss)], 2 * seconds)
        waits = our_wait, their_wait, our_wait / their_wait
        table.append([name, ours, theirs, theirs / ours, ours / eager, *waits])
    return table


def compiled_losses(options):
    """Both under torch.compile: milliseconds a step, and seconds to compile from cold."""
    names = list(options.chosen(LOSSES))
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache),
    ):
        table = in_new_process(compiled_rows, names, options.seconds)
    steps = ["quatjax", "RoMa", "ratio", "over our eager step"]
    print_table(["loss", *steps, "to compile", "RoMa", "ours over RoMa's"], table)
    summarize("RoMa's step over ours", [row[3] for row in table])
    summarize("our step over our eager step", [row[4] for row in table])
    summarize("our time to compile over RoMa's", [row[7] for row in table])

"""Time the core maps beside jaxlie, jax.scipy and RoMa, interleaved in one run."""

import argparse
import functools
import statistics
import time

import jax
import jax.numpy as jnp
import torch

import devices
import jax_peers
import peers
from peers import MODES, torch_call
from timing import finished, interleaved, machine, print_table, summarize

COUNT = 65_536


def with_reverse(function):
    def both(cotangent, *arguments):
        value, pull_back = jax.vjp(function, *arguments)
        return value, pull_back(cotangent)

    return both


def jax_program(function, row, mode, count, dtype="float32"):
    arguments = [jnp.asarray(x) for x in peers.inputs(row, count, dtype)]
    if mode == "value":
        return function, arguments
    result = jax.eval_shape(function, *arguments)
    return with_reverse(function), [jnp.full(result.shape, 0.5, dtype), *arguments]


def jax_call(*specification):
    function, arguments = jax_program(*specification)
    return finished(jax.jit(function), *arguments)


def floor_call(call):
    """A jitted copy of as many bytes as the call returns."""
    return finished(jax.jit(functools.partial(jax.tree.map, jnp.negative)), call())


def rows(options):
    return [(row, mode) for row in options.rows for mode in MODES]


def against_peers(options, count=COUNT, dtype="float32"):
    """Nanoseconds an element. A JAX peer runs batched and under vmap; its best counts."""
    table = []
    for row, mode in rows(options):
        case = row, mode, count, dtype
        calls = {("quatjax", 0): jax_call(peers.ours()[row], *case)}
        calls["floor", 0] = floor_call(calls["quatjax", 0])
        for name, maps in (
            ("jaxlie", jax_peers.JAXLIE),
            ("jax.scipy", jax_peers.JAX_SCIPY),
        ):
            if row in maps:
                calls[name, 0], calls[name, 1] = (
                    jax_call(f, *case) for f in (maps[row], jax.vmap(maps[row]))
                )
        if row in peers.ROMA:
            calls["RoMa", 0] = torch_call(peers.ROMA[row], *case)
        times = {}
        for (name, _), seconds in interleaved(calls, options.seconds).items():
            times[name] = min(times.get(name, float("inf")), seconds / count * 1e9)
        mine, floor = times.pop("quatjax"), times.pop("floor")
        others = [times.get(name, "") for name in ("jaxlie", "jax.scipy", "RoMa")]
        table.append([row, mode, mine, *others, min(times.values()) / mine, mine / floor])
    print_table(
        ["map", "mode", "quatjax", "jaxlie", "jax.scipy", "RoMa", "speed-up", "× floor"],
        table,
    )
    summarize("speed-up", [x[-2] for x in table])
    summarize(
        "speed-up without nearest_rotation",
        [x[-2] for x in table if x[0] != "nearest_rotation"],
    )


def pairs(options, names, measure):
    """A table of `measure(row, mode)`: two figures or None, and their ratio."""
    found = [(row, mode, measure(row, mode)) for row, mode in rows(options)]
    table = [[row, mode, *pair, pair[1] / pair[0]] for row, mode, pair in found if pair]
    print_table(["map", "mode", *names, "ratio"], table)
    summarize(f"{names[1]} / {names[0]}", [x[-1] for x in table])


def race(options, first, second, scales=(1e9 / COUNT,) * 2):
    times = interleaved({0: first, 1: second}, options.seconds)
    return [times[k] * scales[k] for k in (0, 1)]


def small(options):
    """Nanoseconds an element, at 256 elements."""
    against_peers(options, 256)


def float64(options):
    """Nanoseconds an element, in float64."""
    with jax.enable_x64(True):
        against_peers(options, dtype="float64")


def vmap(options):
    """Nanoseconds an element: the batched call, and one element under vmap."""

    def measure(row, mode):
        function = peers.ours()[row]
        return race(
            options,
            *(jax_call(f, row, mode, COUNT) for f in (function, jax.vmap(function))),
        )

    pairs(options, ["batched", "vmap"], measure)


def large(options):
    """Nanoseconds an element, at two sizes."""

    def measure(row, mode):
        calls = (jax_call(peers.ours()[row], row, mode, n) for n in (COUNT, 10 * COUNT))
        return race(options, *calls, scales=(1e9 / COUNT, 1e8 / COUNT))

    pairs(options, ["65,536", "655,360"], measure)


def compiling(options):
    """Milliseconds to trace and compile, with JAX's caches emptied; the median of three."""

    def once(function, row, mode):
        program, arguments = jax_program(function, row, mode, COUNT)
        jax.clear_caches()
        start = time.perf_counter()
        jax.jit(program).lower(*arguments).compile()
        return (time.perf_counter() - start) * 1e3

    def measure(row, mode):
        if row not in jax_peers.JAXLIE or mode == "value":
            return None
        runs = [
            [once(maps[row], row, mode) for maps in (jax_peers.JAXLIE, peers.ours())]
            for _ in range(3)
        ]
        return [statistics.median(column) for column in zip(*runs, strict=True)]

    pairs(options, ["jaxlie", "quatjax"], measure)


def eager(options):
    """Microseconds for a call on 256 elements outside jit."""

    def measure(row, mode):
        if row not in jax_peers.JAXLIE or mode != "value":
            return None
        arguments = [jnp.asarray(x) for x in peers.inputs(row, 256, "float32")]
        calls = (
            finished(maps[row], *arguments) for maps in (peers.ours(), jax_peers.JAXLIE)
        )
        return race(options, *calls, scales=(1e6, 1e6))

    pairs(options, ["quatjax", "jaxlie"], measure)


def memory(options):
    """Temporary bytes an element in reverse mode, from the compiled program."""
    table = []
    for row in options.rows:
        sizes = []
        for maps in (peers.ours(), jax_peers.JAXLIE):
            if row in maps:
                program, arguments = jax_program(maps[row], row, "reverse", COUNT)
                analysis = jax.jit(program).lower(*arguments).compile().memory_analysis()
                sizes.append(analysis.temp_size_in_bytes / COUNT)
        table.append([row, *sizes, ""][:3])
    print_table(["map", "quatjax", "jaxlie"], table)


def compiled_roma(options):
    """Nanoseconds an element: quatjax under jit, and RoMa under torch.compile."""

    def measure(row, mode):
        if row not in peers.ROMA:
            return None
        case = row, mode, COUNT
        return race(
            options,
            jax_call(peers.ours()[row], *case),
            torch_call(torch.compile(peers.ROMA[row]), *case),
        )

    pairs(options, ["quatjax", "compiled RoMa"], measure)


SECTIONS = {
    section.__name__: section
    for section in (
        against_peers,
        small,
        float64,
        vmap,
        large,
        compiling,
        eager,
        memory,
        compiled_roma,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}, or all")
    parser.add_argument(
        "--rows", nargs="+", choices=peers.ARGUMENTS, default=list(peers.ARGUMENTS)
    )
    parser.add_argument("--seconds", type=float, default=1.5, help="for each row")
    devices.add_option(parser)
    options = parser.parse_args()
    names = (
        list(SECTIONS)
        if options.sections == ["all"]
        else options.sections or ["against_peers"]
    )
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    devices.use(options.device)
    if devices.is_gpu() and jax.default_backend() == "cpu":
        print("JAX finds no GPU, so nothing was timed.")
        return
    print(machine(), end="\n\n")
    for name in names:
        print(f"## {name}\n\n{SECTIONS[name].__doc__}\n")
        SECTIONS[name](options)


if __name__ == "__main__":
    main()

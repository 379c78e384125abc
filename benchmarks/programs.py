"""Time whole programs on quatjax and on jaxlie, to run and to compile, in one run."""

import argparse
import statistics
import time

import jax
import numpy as np

import workloads
from timing import finished, interleaved, machine, print_table, summarize

AGREEMENT = 2e-3  # of the largest result; jaxlie's float32 derivatives are no closer


def compiled(workload, library, *size):
    """A call of the program, and the seconds to trace and compile it from cold."""
    function, arguments = workload(library, *size)
    arguments = jax.device_put(arguments)
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return finished(program, *arguments), time.perf_counter() - start


def measured(options, contenders):
    """For each `(workload, library, *size)`: its call, and seconds to run and compile."""
    rounds = [[compiled(*x) for x in contenders] for _ in range(options.compiles)]
    calls = [call for call, _ in rounds[-1]]
    compiling = [statistics.median(s for _, s in x) for x in zip(*rounds, strict=True)]
    running = interleaved(dict(enumerate(calls)), options.seconds).values()
    return calls, list(running), compiling


def require_agreement(name, ours, theirs):
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    gap = float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs]))
    if not gap <= AGREEMENT:
        raise SystemExit(f"{name}: the results differ by {gap:.2g}")
    return gap


def chosen(options, programs):
    return [x for x in programs if not options.only or x.__name__ in options.only]


def programs(options):
    """Milliseconds to run and seconds to compile. Ratios are jaxlie's time over ours."""
    libraries, table = (workloads.QUATJAX, workloads.on_jaxlie()), []
    for workload in chosen(options, workloads.CORE + workloads.OTHERS):
        calls, running, compiling = measured(options, [(workload, x) for x in libraries])
        gap = require_agreement(workload.__name__, *(call() for call in calls))
        run = [x * 1e3 for x in running] + [running[1] / running[0]]
        table.append(
            [workload.__name__, *run, *compiling, compiling[1] / compiling[0], gap]
        )
    columns = ["jaxlie", "ratio"]
    print_table(["program", "run", *columns, "compile", *columns, "difference"], table)
    core = [row for row in table if row[0] in {x.__name__ for x in workloads.CORE}]
    summarize(f"running the first {len(core)}", [row[3] for row in core])
    summarize(f"compiling the first {len(core)}", [row[6] for row in core])


def chains(options):
    """quatjax alone, at 10 links and at 40: milliseconds to run and seconds to compile."""
    table = []
    for workload in chosen(options, workloads.CHAINS):
        lengths = [(workload, workloads.QUATJAX, links) for links in (10, 40)]
        _, running, compiling = measured(options, lengths)
        run = [x * 1e3 for x in running] + [running[1] / running[0]]
        table.append([workload.__name__, *run, *compiling, compiling[1] / compiling[0]])
    columns = ["at 40", "growth"]
    print_table(["chain", "run at 10", *columns, "compile at 10", *columns], table)


def run_sections(parser, *functions):
    sections = {section.__name__: section for section in functions}
    parser.add_argument("section", nargs="?", choices=sections, help="by default, all")
    parser.add_argument("--seconds", type=float, default=3.0, help="of runs, for each row")
    parser.add_argument("--compiles", type=int, default=3, help="to take the median of")
    options = parser.parse_args()
    print(machine(), end="\n\n")
    for name in [options.section] if options.section else sections:
        print(f"## {name}\n\n{sections[name].__doc__}\n")
        sections[name](options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    every = {*workloads.CORE, *workloads.OTHERS, *workloads.CHAINS}
    parser.add_argument("--only", nargs="+", choices=sorted(x.__name__ for x in every))
    run_sections(parser, programs, chains)


if __name__ == "__main__":
    main()

"""NIST's certified fits and the classics of Moré, Garbow and Hillstrom, beside SciPy."""

import argparse
import collections
import functools
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from quatjax import fit
from quatjax.least_squares import Term, solve

from classics import CLASSICS
from timing import print_table

CLOSE = 1e-4  # of the least cost
EXACT = 1e-20  # a cost that is nothing but rounding


class Run(NamedTuple):
    name: str
    residual: object  # of the parameters, and of one row of each array in `data`
    data: tuple
    start: np.ndarray
    least: float | None = None


def nist_runs(path, library=jnp):
    """The two runs of one file. Its model is read from its own statement of it."""
    text = Path(path).read_text("utf-8")
    left, right = re.search(
        r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.S | re.M
    ).groups()
    formula = f"({' '.join(right.split())}) - {left}".replace("[", "(").replace("]", ")")
    if not re.fullmatch(r"(exp|log|sin|cos|arctan|pi|[bxy\d.*/+\-() ])+", formula):
        raise ValueError(f"{path}: cannot read the model {formula!r}")
    names = {k: getattr(library, k) for k in ("exp", "log", "sin", "cos", "arctan", "pi")}
    table = np.array(re.findall(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)", text, re.M), float)
    heading, *rows = text.rpartition("Data:")[2].strip().splitlines()

    def residual(b, *row):
        values = {f"b{k + 1}": x for k, x in enumerate(b)}
        return eval(formula, names | values | dict(zip(heading.split(), row, strict=True)))

    least = 0.5 * float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    data = tuple(np.loadtxt(rows).T)
    return [
        Run(f"{Path(path).stem} {k + 1}", residual, data, table[:, k], least)
        for k in (0, 1)
    ]


def classic_runs():
    return [
        Run(f"{f.__name__} ×{factor}", f, (), factor * np.array(start, float))
        for f, start in CLASSICS.items()
        for factor in (1, 10, 100)
        if factor == 1 or np.any(start)
    ]


def by_quatjax(run, **options):
    rows = np.zeros(len(run.data[0]) if run.data else 1, int)
    term = Term(run.residual, [("b", rows)], run.data)
    try:
        result = solve([term], {"b": run.start[None]}, **options)
    except ValueError:  # the start overflows
        return np.inf, False, 0
    return result.cost, result.converged, result.iterations


def all_residuals(run, b):
    if not run.data:
        return run.residual(b)
    return jax.vmap(lambda *row: run.residual(b, *row))(*run.data)


def by_fit(run):
    return outcome(fit(functools.partial(all_residuals, run), run.start[None]))


def by_pytorch(run, on_loops):
    """For one of `nist_runs(path, torch)`."""
    import quatjax.torch as qt

    with qt.fusion(on_loops), qt.routes() as taken:
        found = qt.fit(run.residual, run.start[None], [x[None] for x in run.data])
    assert taken[0].on_loops == on_loops, taken
    return outcome(found)


def outcome(found):
    cost = float(found.cost[0])
    return cost if cost >= 0 else np.inf, bool(found.converged[0]), int(found.iterations[0])


def by_scipy(run, method):
    residuals = functools.partial(all_residuals, run)
    functions = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    values, jacobian = ((lambda b, f=f: np.asarray(f(b))) for f in functions)
    limits = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12) | {"max_nfev": 2000}
    try:
        with warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.least_squares(
                values, run.start, jacobian, method=method, **limits
            )
    except ValueError:
        return np.inf, False, 0
    return found.cost, found.success, found.nfev


def reaches(cost, least):
    return bool(cost <= least * (1 + CLOSE) + EXACT)


def compare(runs, solvers):
    counts = {name: collections.Counter() for name in solvers}
    for run in runs:
        found = {name: f(run) for name, f in solvers.items()}
        least = run.least or min(cost for cost, _, _ in found.values())
        for name, (cost, converged, steps) in found.items():
            is_there = reaches(cost, least)
            counts[name].update(
                there=is_there, claimed=converged and not is_there, steps=steps
            )
            if not (is_there and converged):
                verdict = "converged" if converged else "not converged"
                print(
                    f"{name} on {run.name}: {cost:.6g} for {least:.6g}, {verdict} ({steps})"
                )
    columns = [
        "solver",
        f"of {len(runs)} at the least cost",
        "converged elsewhere",
        "steps",
    ]
    print_table(
        columns, [[k, x["there"], x["claimed"], x["steps"]] for k, x in counts.items()]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "files", nargs="*", help="NIST's .dat files; without any, the classics"
    )
    parser.add_argument("--cg", action="store_true", help='also with linear_solver="cg"')
    parser.add_argument("--torch", action="store_true", help="NIST's, by PyTorch's `fit`")
    options = parser.parse_args()
    if options.torch:
        import torch

        ways = {"loops": True, "operators": False}
        compare(
            [x for path in options.files for x in nist_runs(path, torch)],
            {k: functools.partial(by_pytorch, on_loops=x) for k, x in ways.items()},
        )
        return
    jax.config.update("jax_enable_x64", True)
    solvers = {
        "quatjax": by_quatjax,
        "fit": by_fit,
        **(
            {"quatjax cg": lambda run: by_quatjax(run, linear_solver="cg")}
            if options.cg
            else {}
        ),
        "MINPACK": lambda run: by_scipy(run, "lm"),
        "SciPy trf": lambda run: by_scipy(run, "trf"),
    }
    compare(
        [x for path in options.files for x in nist_runs(path)] or classic_runs(), solvers
    )


if __name__ == "__main__":
    main()

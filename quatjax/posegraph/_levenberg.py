"""Levenberg-Marquardt on the host.

Factorising costs far more than linearising. So while steps keep going as predicted, the
last factor is kept, and corrected by the curvature that those steps have shown (L-BFGS).
"""

import math
import sys
from collections.abc import Callable

import numpy as np

from quatjax._ground.host import Floats
from quatjax.posegraph._problem import Linearization, Problem

_LEAST_DAMPING, _SLIGHT_DAMPING, _MOST_DAMPING = 1e-14, 1e-11, 1e8
_MOST_REUSES = 12


def _corrected(
    solve: Callable[[Floats], Floats],
    history: list[tuple[Floats, Floats]],
    gradient: Floats,
) -> Floats:
    """H⁻¹ gradient, with H updated by each (step, change of gradient) in `history`."""
    if not history:
        return solve(gradient)
    step, change = history[-1]
    curvature = (step * change).sum()
    share = (step * gradient).sum() / curvature
    inner = _corrected(solve, history[:-1], gradient - share * change)
    result: Floats = inner + (share - (change * inner).sum() / curvature) * step
    return result


def minimized(
    problem: Problem,
    here: Linearization,
    max_iterations: int,
    tolerance: float,
    progress: bool,
) -> tuple[Floats, float, int, bool]:
    """The last poses and their cost, the steps tried, and whether it is a minimum."""
    noise = problem.rounding_cost(here.poses)
    damping, growth = _LEAST_DAMPING, 100.0
    history: list[tuple[Floats, Floats]] = []
    solve, iteration = None, 0
    while damping <= _MOST_DAMPING:
        if solve is None:
            solve, history = problem.equations.solver(here.gauss_newton(), damping), []
            factor_damping = damping
        step = -_corrected(solve, history, here.gradient)
        promised = -0.5 * float((step * here.gradient).sum())
        if abs(promised) <= tolerance * here.cost + noise + 0.01 * math.sqrt(
            noise * here.cost
        ):
            # Heavy damping also makes a step small, so only a light one can tell.
            if factor_damping <= _SLIGHT_DAMPING:
                # This step is too small to show in the cost, but it sharpens the poses.
                return problem.moved(here.poses, step), here.cost, iteration, True
            damping, solve = _LEAST_DAMPING, None
        if iteration == max_iterations:
            break
        iteration += 1
        trial = problem.linearized(problem.moved(here.poses, step))
        gain = (here.cost - trial.cost) / promised if promised > 0 else -1.0
        if progress:
            print(
                f"step {iteration:3}: cost {trial.cost:.9g}, damping {factor_damping:.0e}"
                f"{'' if gain > 0 else ', rejected'}",
                file=sys.stderr,
                flush=True,
            )
        if gain > 0:
            change = trial.gradient - here.gradient
            settled = (
                here.cost - trial.cost < 0.5 * here.cost and damping <= _SLIGHT_DAMPING
            )
            if gain > 0.5 and not history:
                damping, growth = max(damping / 10, _LEAST_DAMPING), 4.0
            if (
                settled
                and gain > 0.25
                and (step * change).sum() > 0
                and len(history) < _MOST_REUSES
            ):
                history.append((step, change))
            else:
                solve = None
            here = trial
        elif solve is not None:
            if not history:  # a fresh factor failed, so the step was too long
                damping, growth = max(damping * growth, _SLIGHT_DAMPING), growth * 2
            solve = None
    at_unit_length = problem.moved(here.poses, np.zeros_like(here.gradient))
    return at_unit_length, here.cost, iteration, False

"""The residuals' second derivatives on the host: along a step, and in the true Hessian."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from quatjax._api.host import Floats
from quatjax._solver.rounding import ROUNDING
from quatjax._solver.sparse.problem import ResidualBlocks, ResidualFunction
from quatjax._solver.sparse_direct.linearize import Linearization, elements_of, on_rows
from quatjax._solver.sparse_direct.schur import Blocks


def bend(here: Linearization, velocity: Floats) -> Floats:
    """JᵀW times the residuals' second derivative along a step."""
    seconds = [
        on_rows(
            ResidualFunction.second_derivatives,
            term,
            elements_of(term, here.values),
            term.data,
            velocity[unknowns],
        )
        for term, unknowns in zip(here.terms, here.linearizer.unknowns, strict=True)
    ]
    return here.pulled_back(seconds)


def _remainders(term: ResidualBlocks, elements: Sequence[Floats], forces: Floats) -> Floats:
    """`(M, D, D)`. One column at a time is quicker to compile."""
    size, rows = sum(term.function.sizes), np.flatnonzero(forces.any(1))
    used = jax.tree.map(lambda x: x[rows], (elements, term.data, forces))
    columns = [
        on_rows(
            ResidualFunction.remainder_times,
            term,
            *used,
            np.broadcast_to(x, (len(rows), size)),
        )
        for x in np.eye(size)
    ]
    found = np.zeros((len(forces), size, size))
    found[rows] = np.stack(columns, 1)
    return found


def _are_unmeasured(jacobians: Floats, remainders: Floats) -> Any:
    """Columns of zeros whose curvature is only the rounding of the others'."""
    if (is_measured := jacobians.any(1)).all():
        return ~is_measured
    bends = abs(remainders).max(2)
    rounding = ROUNDING * np.finfo(float).eps * bends.max(1, keepdims=True)
    return (bends < rounding) & ~is_measured


class Hessian:
    """JᵀWJ, the losses' curvature, and the remainder Σ fᵢ ∇²rᵢ for the forces f = W r.

    The three are kept apart. A product is then exact far below the rounding of their sum.
    """

    def __init__(self, here: Linearization, forces: Sequence[Floats] | None = None) -> None:
        self._here, self._remainders, self._losses = here, [], []
        forces = here.forces() if forces is None else forces
        rows = zip(here.terms, here.found, forces, here.linearizer.held, strict=True)
        for term, found, force, is_held in rows:
            remainders = _remainders(term, elements_of(term, here.values), force)
            is_out = _are_unmeasured(found.jacobians, remainders)
            is_out = is_out if is_held is None else is_out | is_held
            if is_out.any():
                remainders[is_out[:, None] | is_out[..., None]] = 0
            slopes = 2 * term.weight_slopes(found.squares)[:, None]
            self._remainders.append(remainders)
            self._losses.append((slopes * found.pulls, found.pulls))

    def remainder_times(self, step: Floats) -> Floats:
        pairs = zip(self._remainders, self._here.linearizer.unknowns, strict=True)
        return self._here.linearizer.summed(
            [np.einsum("mde,me->md", x, step[unknowns]) for x, unknowns in pairs]
        )

    def times(self, step: Floats) -> Floats:
        pairs = zip(self._losses, self._here.linearizer.unknowns, strict=True)
        of_losses = self._here.linearizer.summed(
            [left * (right * step[x]).sum(1)[:, None] for (left, right), x in pairs]
        )
        return self._here.times(step) + (self.remainder_times(step) + of_losses)

    def _gram(self, number: int) -> Floats:
        return self._here.blocks(number)(slice(None), slice(None))

    def whole(self, number: int) -> Floats:
        """Each residual's own, for one term."""
        left, right = self._losses[number]
        of_loss = left[:, :, None] * right[:, None]
        whole: Floats = self._gram(number) + self._remainders[number] + of_loss
        return whole

    def _as_blocks(self, of_term: Callable[[int], Floats]) -> list[Blocks]:
        def part(whole: Floats, down: slice, across: slice) -> Floats:
            return whole[:, down][..., across]

        weights = enumerate(self._here.weights)
        return [functools.partial(part, of_term(k)[w > 0]) for k, w in weights]

    def blocks(self) -> list[Blocks]:
        """Of the residuals that have a weight."""
        return self._as_blocks(self.whole)

    def blended_blocks(self, share: float) -> list[Blocks]:
        """Likewise, of JᵀWJ and a share of the remainder."""
        return self._as_blocks(lambda k: self._gram(k) + share * self._remainders[k])

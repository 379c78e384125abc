"""An element whose cotangent is zero adds zero to a derivative of any order, even if NaN.

Each backward pass brings a *group* of cotangents, and a derivative is linear in each group.
So an output is a sum of *terms*, and a term is a product of some groups and of factors that
may be NaN. Where each term has a group that is all zero, the output is set to zero.

That choice is made only when the listing is lowered. A derivative must not see it: a
cotangent that is zero may still have a tangent.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

from quatjax._compiler.ir import Flags, Node
from quatjax._compiler.operations import Op

Terms: TypeAlias = tuple[tuple[int, ...], ...]
"""For each term, its groups."""


class Masking(NamedTuple):
    groups: tuple[int | None, ...]
    """For each input, its group if it is a cotangent."""
    terms: tuple[Terms, ...]
    """For each output."""

    @classmethod
    def of_values(cls, inputs: int, outputs: int) -> Self:
        return cls((None,) * inputs, (((),),) * outputs)

    def with_tangents(self, moving: Flags) -> Self:
        """A cotangent's tangent joins its group."""
        return self._replace(
            groups=(*self.groups, *itertools.compress(self.groups, moving))
        )

    def transposed(self, linear: Flags, given: Flags) -> "Masking":
        """The `given` outputs become cotangents: a group for those with the same terms."""
        first = 1 + max((x for x in self.groups if x is not None), default=-1)
        of_given = list(itertools.compress(self.terms, given))
        new = dict(zip(dict.fromkeys(of_given), itertools.count(first)))

        @functools.cache
        def derivative_in(group: int | None) -> Terms:
            return tuple(
                (*(x for x in term if x != group), cotangents)
                for terms, cotangents in new.items()
                for term in terms
                if group is None or group in term
            )

        kept = itertools.compress(self.groups, map(operator.not_, linear))
        return Masking(
            (*kept, *map(new.get, of_given)),
            tuple(map(derivative_in, itertools.compress(self.groups, linear))),
        )

    def applied(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> list[Node]:
        is_nonzero: dict[int, Node] = {}
        for x, group in zip(inputs, self.groups, strict=True):
            if group is not None:
                own = x.to(Op.NE, 0)
                is_nonzero[group] = is_nonzero[group] | own if group in is_nonzero else own

        def masked(output: Node, terms: Terms) -> Node:
            if () in terms or not terms or output.operation is Op.CONSTANT:
                return output
            products = (
                functools.reduce(operator.and_, map(is_nonzero.__getitem__, term))
                for term in terms
            )
            is_used: Node = functools.reduce(operator.or_, products)
            return is_used.select(output, 0)

        return list(map(masked, outputs, self.terms))

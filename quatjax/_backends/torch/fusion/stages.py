"""A listing as loops: one, or several if many elements share a broadcast argument.

The work that needs only the shared arguments then gets a loop over their own small batch.
In a backward pass its pull-back gets another, after the sum over the large batch.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import TypeVar

from torch import Tensor

from quatjax._backends.torch.fusion.targets import Launcher, Loop, Target
from quatjax._compiler.derivatives import Gradient, depends, listing_of
from quatjax._compiler.hoisting import hoisted, shareable
from quatjax._compiler.ir import Flags, Listing
from quatjax._compiler.layouts import Layout, Shape, Signature, for_components, for_operands
from quatjax._compiler.lowering import lowered, work

Item = TypeVar("Item")
_LEAST_COUNT, _LEAST_SHARING = 128, 4  # elements in all, and for each shared one
_WORK_OF_A_NUMBER = 3  # additions, to bring one more to each element


@functools.lru_cache(1024)
def loop_of(
    target: Target, listing: Listing, signature: Signature, most_nodes: int
) -> Loop:
    """Listings that compute the same are equal, so they share a loop."""
    return target.compiled(lowered(listing, most_nodes), signature)


def _parted(items: Sequence[Item], flags: Sequence[bool]) -> tuple[list[Item], list[Item]]:
    """The items whose flag is set, and the others."""
    pairs = list(zip(items, flags, strict=True))
    return [x for x, flag in pairs if flag], [x for x, flag in pairs if not flag]


def _elements(layouts: Sequence[Layout]) -> tuple[Shape, ...]:
    return tuple(x.element for x in layouts)


def _fits(batch: Shape, larger: Shape) -> bool:
    pairs = itertools.zip_longest(batch[::-1], larger[::-1], fillvalue=1)
    return all(size in (1, other) for size, other in pairs)


def _shared(listing: Listing, inputs: Sequence[Layout], small: Shape) -> Flags:
    """For each input, whether the `small` batch holds all its elements."""
    pairs = zip(inputs, for_operands(shareable(listing), _elements(inputs)), strict=True)
    return tuple(may and _fits(x.unexpanded().batch, small) for x, may in pairs)


@dataclasses.dataclass(frozen=True)
class Stage:
    """What to compute, over which batch, and from and to which layouts."""

    target: Target
    most_nodes: int
    job: Listing | Gradient
    batch: Shape
    inputs: Sequence[Layout]
    outputs: Sequence[Layout]

    def launcher(self) -> Launcher:
        return self._launcher(self._small_batches())

    def _small_batches(self) -> list[Shape]:
        """The inputs' batches that are much smaller than the whole, the largest first."""
        count, rank = math.prod(self.batch), len(self.batch)
        if count < _LEAST_COUNT or any(0 in x.element for x in self.inputs):
            return []
        batches = ((1,) * rank + x.unexpanded().batch for x in self.inputs)
        small = {x[-rank:] for x in batches if math.prod(x) * _LEAST_SHARING <= count}
        return sorted(small, key=lambda x: (math.prod(x), x), reverse=True)

    def _launcher(self, small_batches: list[Shape]) -> Launcher:
        for k, small in enumerate(small_batches):
            for way in (self._pulled_back_once, self._hoisted):
                if staged := way(small, small_batches[k + 1 :]):
                    return staged
        signature = Signature(_elements(self.inputs), _elements(self.outputs))
        loop = loop_of(self.target, listing_of(self.job), signature, self.most_nodes)
        return loop.launcher(self.batch, self.inputs, self.outputs)

    def _part(
        self,
        job: Listing | Gradient,
        batch: Shape,
        inputs: Sequence[Layout],
        outputs: Sequence[Layout],
    ) -> "Stage":
        return Stage(self.target, self.most_nodes, job, batch, inputs, outputs)

    def _pays(self, first: Listing) -> bool:
        more = max(len(first.outputs) - len(first.inputs), 0)
        saved = work(lowered(first, self.most_nodes)) - _WORK_OF_A_NUMBER * more
        return saved * math.prod(self.batch) > self.target.WORK_OF_A_LAUNCH

    def _hoisted(self, small: Shape, smaller: list[Shape]) -> Launcher | None:
        listing = listing_of(self.job)
        if not any(shared := _shared(listing, self.inputs, small)):
            return None
        first, rest = hoisted(listing, for_components(shared, _elements(self.inputs)))
        if not self._pays(first):
            return None
        few, many = _parted(self.inputs, shared)
        carried = Layout.contiguous(small, (len(first.outputs),))
        before = self._part(
            first, small, [x.unexpanded() for x in few], [carried]
        ).launcher()
        main = self._part(rest, self.batch, [*many, carried], self.outputs)._launcher(
            smaller
        )

        def launch(tensors: Sequence[Tensor]) -> list[Tensor]:
            few, many = _parted(tensors, shared)
            return main(many + before(few))

        return launch

    def _pulled_back_once(self, small: Shape, smaller: list[Shape]) -> Launcher | None:
        """`_hoisted`, for a backward pass that sums the gradient of a shared argument."""
        if not isinstance(self.job, Gradient):
            return None
        listing, wanted, given = self.job
        ends = itertools.accumulate(math.prod(x.element) for x in self.inputs)
        count = sum(end <= len(listing.inputs) for end in ends)
        primals, cotangents = self.inputs[:count], self.inputs[count:]
        are_wanted, gradients = for_operands(wanted, _elements(primals)), iter(self.outputs)
        are_summed = [not x or _fits(next(gradients).batch, small) for x in are_wanted]
        shared = tuple(map(operator.and_, _shared(listing, primals, small), are_summed))
        if not any(are_late := list(itertools.compress(shared, are_wanted))):
            return None
        components = for_components(shared, _elements(primals))
        first, rest = hoisted(listing, components)
        wanted_first, wanted_rest = map(tuple, _parted(wanted, components))
        if not (self._pays(first) and any(moving := depends(first, wanted_first))):
            return None

        few, many = _parted(primals, shared)
        few, (late, early) = [x.unexpanded() for x in few], _parted(self.outputs, are_late)
        carried, sums = (Layout.contiguous(small, (n,)) for n in (len(moving), sum(moving)))
        of_rest, of_first = (
            Gradient(rest, wanted_rest + moving, given),
            Gradient(first, wanted_first, moving),
        )
        before = self._part(first, small, few, [carried]).launcher()
        main = self._part(
            of_rest, self.batch, [*many, carried, *cotangents], [*early, sums]
        )._launcher(smaller)
        after = self._part(of_first, small, [*few, sums], late).launcher()

        def launch(tensors: Sequence[Tensor]) -> list[Tensor]:
            few, many = _parted(tensors[:count], shared)
            *early, sums = main([*many, *before(few), *tensors[count:]])
            found = iter(early), iter(after([*few, sums]))
            return [next(found[is_late]) for is_late in are_late]

        return launch

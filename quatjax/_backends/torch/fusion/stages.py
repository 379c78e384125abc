"""A listing as loops: one, or several if many elements share a broadcast argument.

The work that needs only the shared arguments then gets a loop over their own small batch.
In a backward pass its pull-back gets another, after the sum over the large batch.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from torch import Tensor

from quatjax._backends.torch.fusion.targets import Launcher, Loop, Target
from quatjax._compiler.derivatives import Gradient, depends
from quatjax._compiler.hoisting import hoisted, shareable
from quatjax._compiler.ir import Flags, Listing
from quatjax._compiler.layouts import Layout, Shape, Signature, for_components, for_operands
from quatjax._compiler.lowering import lowered, work

Item = TypeVar("Item")
_LEAST_COUNT, _LEAST_SHARING = 128, 4  # elements in all, and for each shared one
# In additions: a further launch, and bringing one more number to each element.
_WORK_OF_A_LAUNCH, _WORK_OF_A_NUMBER = 1_000_000, 3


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


class _Task(NamedTuple):
    """What to compute, over which batch, and from and to which layouts."""

    job: Listing | Gradient
    batch: Shape
    inputs: Sequence[Layout]
    outputs: Sequence[Layout]

    @property
    def listing(self) -> Listing:
        return self.job.listing if isinstance(self.job, Gradient) else self.job


class Stages(NamedTuple):
    target: Target
    most_nodes: int

    def launcher(
        self,
        job: Listing | Gradient,
        batch: Shape,
        inputs: Sequence[Layout],
        outputs: Sequence[Layout],
    ) -> Launcher:
        task = _Task(job, batch, inputs, outputs)
        for small in _shared_batches(task):
            if staged := self._pulled_back_once(task, small) or self._hoisted(task, small):
                return staged
        signature = Signature(_elements(inputs), _elements(outputs))
        loop = loop_of(self.target, task.listing, signature, self.most_nodes)
        return loop.launcher(batch, inputs, outputs)

    def _pays(self, first: Listing, batch: Shape) -> bool:
        more = len(first.outputs) - len(first.inputs)
        saved = work(lowered(first, self.most_nodes)) - _WORK_OF_A_NUMBER * max(more, 0)
        return bool(first.outputs) and saved * math.prod(batch) > _WORK_OF_A_LAUNCH

    def _hoisted(self, task: _Task, small: Shape) -> Launcher | None:
        shared = _shared(task.listing, task.inputs, small)
        if not any(shared):
            return None
        first, rest = hoisted(task.listing, for_components(shared, _elements(task.inputs)))
        if not self._pays(first, task.batch):
            return None
        few, many = _parted(task.inputs, shared)
        carried = Layout.contiguous(small, (len(first.outputs),))
        before = self.launcher(first, small, [x.unexpanded() for x in few], [carried])
        main = self.launcher(rest, task.batch, [*many, carried], task.outputs)

        def launch(tensors: Sequence[Tensor]) -> list[Tensor]:
            few, many = _parted(tensors, shared)
            return main(many + before(few))

        return launch

    def _pulled_back_once(self, task: _Task, small: Shape) -> Launcher | None:
        if not isinstance(task.job, Gradient):
            return None
        listing, wanted, given = task.job
        sizes = itertools.accumulate(math.prod(x.element) for x in task.inputs)
        count = sum(size <= len(listing.inputs) for size in sizes)
        primals, cotangents = task.inputs[:count], task.inputs[count:]
        has_gradient, gradients = (
            for_operands(wanted, _elements(primals)),
            iter(task.outputs),
        )
        are_summed = [
            not has or _fits(next(gradients).batch, small) for has in has_gradient
        ]
        shared = tuple(map(operator.and_, _shared(listing, primals, small), are_summed))
        come_last = list(itertools.compress(shared, has_gradient))
        if not any(come_last):
            return None
        components = for_components(shared, _elements(primals))
        first, rest = hoisted(listing, components)
        of_few, of_many = map(tuple, _parted(wanted, components))
        moves = depends(first, of_few)
        if not (any(moves) and self._pays(first, task.batch)):
            return None
        few, many = _parted(primals, shared)
        few = [x.unexpanded() for x in few]
        late, early = _parted(task.outputs, come_last)
        carried, sums = (Layout.contiguous(small, (n,)) for n in (len(moves), sum(moves)))
        before = self.launcher(first, small, few, [carried])
        main = self.launcher(
            Gradient(rest, of_many + moves, given),
            task.batch,
            [*many, carried, *cotangents],
            [*early, sums],
        )
        after = self.launcher(Gradient(first, of_few, moves), small, [*few, sums], late)

        def launch(tensors: Sequence[Tensor]) -> list[Tensor]:
            few, many = _parted(tensors[:count], shared)
            *early, sums = main([*many, *before(few), *tensors[count:]])
            found = iter(early), iter(after([*few, sums]))
            return [next(found[is_late]) for is_late in come_last]

        return launch


def _shared_batches(task: _Task) -> Iterator[Shape]:
    """The inputs' batches that are much smaller than the whole, the largest first."""
    count = math.prod(task.batch)
    if count >= _LEAST_COUNT:
        batches = dict.fromkeys(x.unexpanded().batch for x in task.inputs)
        for batch in sorted(batches, key=math.prod, reverse=True):
            if math.prod(batch) * _LEAST_SHARING <= count:
                yield (1,) * (len(task.batch) - len(batch)) + batch


def _shared(listing: Listing, inputs: Sequence[Layout], small: Shape) -> Flags:
    """For each input, whether it is the same all over each element of the `small` batch."""
    pairs = zip(inputs, for_operands(shareable(listing), _elements(inputs)), strict=True)
    return tuple(may and _fits(x.unexpanded().batch, small) for x, may in pairs)

"""The recorder's rules and loops."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from quatjax._backends import CustomJvp, Need, active, call_on
from quatjax._backends.recorder.structures import (
    Structure,
    arrays_in,
    as_inputs,
    elements_in,
    nested,
    numbers_in,
    rebuilt,
    structure_of,
)
from quatjax._compiler.hoisting import cut
from quatjax._compiler.ir import Listing, Node, Repeat, Rule, Tape, UnfusableError
from quatjax._compiler.operations import Op

Step = Callable[[Any, Any], tuple[Any, Any]]


@functools.lru_cache(256)
def _kernel(
    custom: CustomJvp[..., Any], arguments: Any, static: tuple[Any, ...], itemsize: int
) -> tuple[Listing, Structure]:
    """Its listing, and the structure of its result. The rule is recorded when needed."""
    recorder = active()

    @functools.cache
    def record_rule() -> Listing:
        tape = Tape(itemsize)
        both = (as_inputs(tape, arguments, x) for x in (Op.INPUT, Op.TANGENT))
        values, changes = map(arrays_in, custom.rule(*static, *both))
        pairs = zip(values, changes, strict=True)
        return Listing(
            tape, numbers_in([recorder.broadcast_to(dx, x.shape) for x, dx in pairs])
        )

    tape = Tape(itemsize)
    result = custom.kernel(*as_inputs(tape, arguments), *static)
    is_optional = custom.need is Need.SPEED and len(arguments.children) > 1
    rule = Rule(functools.partial(call_on, recorder, record_rule), is_optional)
    return Listing(tape, numbers_in(result), rule=rule), structure_of(result)


def apply_custom_jvp(custom: CustomJvp[..., Any], *args: Any) -> Any:
    count = len(args) - len(custom.static)
    numbers = numbers_in(args[:count])
    if any(x.is_linear for x in numbers):  # inside a rule, whose nodes get transposed
        return custom.kernel(*args)
    tape = numbers[0].tape
    listing, result = _kernel(
        custom, structure_of(args[:count]), args[count:], tape.itemsize
    )
    return rebuilt(tape, result, tape.call(listing, numbers))


def _row(xs: Any, index: int) -> Any:
    return nested(structure_of(xs), (x[index] for x in arrays_in(xs)))


def _repeated(tape: Tape, step: Step, start: Any, rows: list[Any]) -> Any:
    """The last carry, from one copy of the step; None if no `REPEAT` can give that."""
    table = list(map(numbers_in, rows))
    if not rows or any(x.operation is not Op.CONSTANT for x in itertools.chain(*table)):
        return None
    structure, firsts = structure_of((start, rows[0])), numbers_in(start)
    varying = [Node(tape, Op.INPUT, (), None) for _ in firsts + table[0]]
    after, outputs = step(*rebuilt(tape, structure, varying))
    nexts, carry = numbers_in(after), structure_of(start)
    is_steady = elements_in(structure_of(after)) == elements_in(carry)
    if outputs is not None or not is_steady or any(x.is_linear for x in firsts + nexts):
        return None
    body, nexts, others = cut(nexts, varying)
    loop = Repeat(
        Listing(body, nexts), tuple(tuple(x.detail for x in row) for row in table)
    )
    return rebuilt(tape, carry, tape.call(loop, firsts + others))


def scan(
    step: Step, carry: Any, xs: Any = None, *, length: int = 0, reverse: bool = False
) -> tuple[Any, None]:
    """One `REPEAT` where that can serve, for it compiles quickly; if not, unrolled."""
    if xs is not None:
        length = arrays_in(xs)[0].shape[0]
    rows = [_row(xs, k) for k in range(length)][:: -1 if reverse else 1]
    last = _repeated(arrays_in(carry)[0].tape, step, carry, rows)
    if last is not None:
        return last, None
    for row in rows:
        carry, outputs = step(carry, row)
        if outputs is not None:
            raise UnfusableError("it makes a sequence")
    return carry, None

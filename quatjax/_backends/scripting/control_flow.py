"""A script's branches and loops, as in `jax.lax`. All lanes take the same way."""

from collections.abc import Callable
from typing import Any

from quatjax._backends.trees import leaves_of, tree_map
from quatjax._compiler.scripts.arrays import (
    Scripted,
    as_scripted,
    constant,
    copied,
    empty,
    write,
)
from quatjax._compiler.scripts.statements import Branch, View, WhileLoop, current


def in_new_buffers(tree: Any) -> Any:
    def copy(x: Scripted) -> Scripted:
        write(None, [x], [found := empty(x.shape, x.dtype)])
        return found

    return tree_map(copy, tree_map(as_scripted, tree))


def _assign(targets: Any, tree: Any) -> None:
    tree_map(lambda target, x: write(None, [as_scripted(x)], [target]), targets, tree)


def _view(flag: Scripted) -> View:
    view = flag.over(flag.shape)
    return view if isinstance(view, View) else _view(copied(flag))


def cond(flag: Scripted, chosen: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`chosen` if the flag is set in any lane."""
    script, view = current(), _view(flag)
    with script.inner_block() as first:
        results = in_new_buffers(chosen())
    with script.inner_block() as second:
        _assign(results, otherwise())
    script.block.append(Branch(view, first, second))
    return results


def while_loop(goes_on: Any, step: Any, state: Any, *, is_ragged: bool = True) -> Any:
    """For as long as it `goes_on` in any lane. A step must leave the other lanes alone."""
    script = current()
    flag, carried = carries = in_new_buffers((goes_on(state), state))
    own = {x.store for x in leaves_of(carries)}
    with script.inner_block() as body:
        state = tree_map(as_scripted, step(carried))
        # The update overwrites the carries, so it must not read them.
        nexts = tree_map(
            lambda x: copied(x) if x.store in own else x, (goes_on(state), state)
        )
    with script.inner_block() as update:
        _assign(carries, nexts)
    script.block.append(WhileLoop(_view(flag), body, update, is_ragged))
    return carried


def counted(count: int, step: Callable[[Scripted, Any], Any], state: Any) -> Any:
    """`step(index, state)`, so many times."""
    return while_loop(
        lambda x: x[0] < count,
        lambda x: (x[0] + 1, step(*x)),
        (constant(0), state),
        is_ragged=False,
    )[1]


def scan(step: Any, carry: Any, *, length: int) -> tuple[Any, None]:
    return counted(length, lambda _, x: step(x, None)[0], carry), None

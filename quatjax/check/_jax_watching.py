"""Puts what JAX computes on a tape. This is the only use of JAX's private tracing API.

A trace beneath all transformations sees each primitive with its values. With `jit` off,
`scan`, `cond` and `while_loop` run in Python, so that it sees inside those too.
"""

import contextlib
import inspect
import itertools
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import core, source_info_util
from jax._src.interpreters import batching
from numpy.typing import NDArray

from quatjax.check._sites import Frame, Owner, Site, frames_from, owner_of, site_of
from quatjax.check._tape import Role, RuleCall, Tape

_ROLES = {
    "select_n": Role.SELECT,
    "stop_gradient": Role.STOP,
    "abs": Role.KINK,
    **dict.fromkeys(("sign", "floor", "ceil", "round"), Role.DECISION),
    **dict.fromkeys(("max", "min", "clamp"), Role.CLAMP),
    **dict.fromkeys(("add", "add_any", "sub", "reduce_sum"), Role.SUM),
}
_CALLS = "checkpoint", "remat", "remat2", "closed_call"  # each only runs its inner program
_MOST_LANES = 64
_FUNCTIONS = tuple(
    str(Path(core.__file__).parent / x) for x in ("numpy", "nn", "scipy", "lax")
)
"""Where the functions stand that users know by name."""


def _values(x: Any) -> NDArray[Any]:
    """Empty for what is no number, such as a key."""
    dtype = x.dtype if hasattr(x, "dtype") else np.dtype(type(x))
    is_number = jnp.issubdtype(dtype, jnp.number) or jnp.issubdtype(dtype, jnp.bool_)
    if isinstance(x, core.Tracer) or not is_number:
        return np.empty(0)
    return np.array(x, np.float32 if dtype == jnp.bfloat16 else None)


def _role(
    name: str, inputs: Sequence[NDArray[Any]], outputs: Sequence[NDArray[Any]]
) -> Role:
    takes_floats = any(x.dtype.kind == "f" and x.size for x in inputs)
    if takes_floats and outputs and all(x.dtype.kind in "biu" for x in outputs):
        return Role.DECISION
    return _ROLES.get(name, Role.OTHER)


def _functions_called(stack: Sequence[Frame]) -> list[str]:
    """JAX's, from the user's innermost line inwards."""
    inner = itertools.takewhile(lambda x: owner_of(x.file) is not Owner.USER, stack)
    names = [x.function for x in inner if x.file.startswith(_FUNCTIONS)]
    return [x for x in reversed(names) if not ("<" in x or "._" in x or x.startswith("_"))]


class _Watcher(core.EvalTrace):
    def __init__(self, tape: Tape, boundary: str) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._tape, self._boundary = tape, boundary
        self._kept: list[Any] = []  # so that no id is used again
        self._callers: tuple[Frame, ...] = ()  # of the inner program that is running

    def _site(self, name: str) -> Site:
        """A backward pass has its own stack, and remembers that of the forward pass."""
        remembered = source_info_util.current().traceback
        frames: Sequence[Any] = remembered.frames if remembered else ()
        stack = [Frame(x.file_name, x.line_num, x.function_name) for x in frames]
        site = site_of(stack, self._boundary, (*_functions_called(stack), name))
        # An inner program may remember only the frames inside it.
        callers = tuple(x for x in self._callers if x not in site.frames)
        site = site._replace(frames=site.frames + callers)
        stack = list(frames_from(inspect.currentframe()))
        live = site_of(stack, self._boundary, (*_functions_called(stack), name))
        in_a_rule = tuple(x for x in live.frames if x not in site.frames)
        if remembered and not in_a_rule:
            return site
        return live._replace(frames=in_a_rule + site.frames)

    def _run_inside(self, name: str, program: Any, args: Any) -> Any:
        outer, self._callers = self._callers, self._site(name).frames
        try:
            with core.set_current_trace(self):
                jaxpr = getattr(program, "jaxpr", program)
                return core.eval_jaxpr(jaxpr, getattr(program, "consts", ()), *args)
        finally:
            self._callers = outer

    def process_primitive(self, primitive: Any, args: Any, params: Any, /) -> Any:
        if primitive.name in _CALLS:
            program = params.get("jaxpr") or params["call_jaxpr"]
            return self._run_inside(primitive.name, program, args)
        result = core.eval_trace.process_primitive(primitive, args, params)
        results = list(result) if primitive.multiple_results else [result]
        inputs, outputs = [list(map(_values, xs)) for xs in (args, results)]
        site, role = self._site(primitive.name), _role(primitive.name, inputs, outputs)
        if others := self._tape.record(site, role, inputs, outputs, list(map(id, args))):
            with core.set_current_trace(core.eval_trace):
                results = [
                    jnp.full_like(x, y) for x, y in zip(results, others, strict=True)
                ]
        self._kept += results
        for x in results:
            self._tape.wrote(id(x))
        return results if primitive.multiple_results else results[0]

    def process_custom_jvp_call(self, *given: Any, **_: Any) -> Any:
        _primitive, function, *_rules, args = given
        self._note_the_rule()
        with core.set_current_trace(self):
            return function.call_wrapped(*args)

    process_custom_vjp_call = process_custom_jvp_call

    def _note_the_rule(self) -> None:
        """The primitive has only pieces of the user's object, which is up the stack."""
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            if frame.f_code.co_name != "__call__":
                continue
            given = inspect.getargvalues(frame)
            custom = given.locals.get("self")
            if isinstance(custom, jax.custom_jvp | jax.custom_vjp) and given.varargs:
                site = site_of(frames_from(frame), self._boundary, (type(custom).__name__,))
                leaves, tree = jax.tree.flatten(tuple(given.locals[given.varargs]))
                lanes = list(map(_lanes, leaves))
                for k in range(max(map(len, lanes), default=0)):
                    of_one = [x[k % len(x)] for x in lanes]
                    self._tape.rule_calls.append(_rule_call(site, custom, of_one, tree))
                return


def _lanes(x: Any) -> list[Any]:
    """Under `vmap`, each element of the batch counts as a call."""
    if not isinstance(x, batching.BatchTracer):
        return [x]
    outer = _lanes(x.val)
    if x.batch_dim is None or not _values(outer[0]).size:
        return outer
    lanes = [y for each in outer for y in np.moveaxis(_values(each), x.batch_dim, 0)]
    return lanes[:_MOST_LANES]


def _rule_call(site: Site, custom: Any, leaves: Sequence[Any], tree: Any) -> RuleCall:
    places = [k for k, x in enumerate(leaves) if hasattr(x, "dtype") and _values(x).size]

    def function(*arrays: Any) -> Any:
        given = dict(zip(places, map(jnp.asarray, arrays), strict=True))
        return custom(*tree.unflatten([given.get(k, x) for k, x in enumerate(leaves)]))

    rule: Any = custom.jvp if isinstance(custom, jax.custom_jvp) else custom.bwd
    arguments = [_values(leaves[k]) for k in places]
    return RuleCall(site, rule, function, arguments)


@contextlib.contextmanager
def watching(tape: Tape, boundary: str) -> Iterator[None]:
    """`boundary` is the file from which the user's function is called."""
    with jax.disable_jit(), core.set_current_trace(_Watcher(tape, boundary)):
        yield

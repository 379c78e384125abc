"""A JAX function of any pytrees, as a subject for the checker."""

import contextlib
import copy
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._api.host import Floats
from quatjax._backends import xp
from quatjax._backends.jax.precision import InMode
from quatjax._markers import group_of, is_on_group
from quatjax._numerics.components import epsilon
from quatjax.check._subject import DOUBLE, Block, Subject, UnfitError
from quatjax.check._tape import Arrays, Tape

_CHUNK = 128  # points in one call, so that few shapes are compiled


def _is_float(x: Any) -> bool:
    return isinstance(x, float) or (
        hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)
    )


def _forward(f: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(f, (x,), (direction,))[1]


def _reverse(f: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    return lambda x: jnp.matmul(jax.jacrev(f)(x), direction, precision="highest")


_MODES = {
    "forward mode": (_forward, _forward),
    "reverse mode": (_reverse, _reverse),
    "forward over reverse mode": (_reverse, _forward),
}


@contextlib.contextmanager
def _settings() -> Iterator[None]:
    """For this thread and this block alone; the function must be free to make a NaN."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def _in_mode(function: Callable[..., Any], wide: bool, jit: bool = False) -> InMode:
    """In 64-bit mode if `wide`, and otherwise in the user's own."""
    return InMode(function, wide or xp.float_dtype("", None) == np.float64, jit)


class JaxSubject(Subject):
    def __init__(
        self,
        function: str,
        f: Callable[..., Any],
        args: Sequence[Any],
        *,
        steps_out: bool = False,
    ) -> None:
        """With `steps_out`, a result on a group counts as its step from here."""
        self.modes = {1: tuple(_MODES)[:2], 2: tuple(_MODES)}
        self._f, self._steps_out = f, steps_out
        named, self._tree = jax.tree.flatten_with_path(tuple(args), is_leaf=is_on_group)
        self._nodes = [node for _, node in named]
        self._moving = [
            k for k, x in enumerate(self._nodes) if is_on_group(x) or _is_float(x)
        ]
        arrays = [jax.tree.leaves(self._nodes[k])[0] for k in self._moving]
        if any(np.iscomplexobj(x) for x in arrays) or not sum(map(np.size, arrays)):
            raise UnfitError(
                f"{function}: the arguments must hold real floats to differentiate, "
                "got none or complex ones"
            )
        self._own = [xp.working_dtype(xp.common_dtype([x])) for x in arrays]
        self.own_eps = max(float(np.finfo(dtype).eps) for dtype in self._own)
        if self.own_eps == DOUBLE:
            self._own = [np.dtype(np.float32)] * len(arrays)
        self._move_to(arrays)
        self.inputs = [
            Block(f"args{jax.tree_util.keystr(named[k][0])}", self._sizes_of(k, x).shape)
            for k, x in zip(self._moving, self._base, strict=True)
        ]
        self._programs: dict[Any, InMode | Exception] = {}
        self._eager: dict[bool, InMode] = {}
        self._is_traceable = True
        self._choose_precision(lambda: self._describe_results(function))

    def _sizes_of(self, k: int, x: Floats) -> Floats:
        if not is_on_group(node := self._nodes[k]):
            return np.abs(x)
        group = group_of(node)
        _, t, scales = np.split(
            np.abs(x),
            [group.rotation_size, group.rotation_size + group.translation_size],
            -1,
        )
        sizes = np.ones((*x.shape[:-1], group.tangent_size))
        # A step is in the body's own unit of length.
        unit = np.where(scales > 0, scales, 1).prod(-1)
        sizes[..., : group.translation_size] = (t.max(-1, initial=0) / unit)[..., None]
        return sizes

    def _move_to(self, arrays: Sequence[Any]) -> None:
        self._base = [np.asarray(x, np.float64) for x in arrays]
        self.point = np.concatenate([x.ravel() for x in self._base])
        pairs = zip(self._moving, self._base, strict=True)
        self.sizes = np.concatenate([self._sizes_of(k, x).ravel() for k, x in pairs])

    def at(self, point: Floats) -> Self:
        parts = np.split(
            point.ravel(), np.cumsum([x.size for x in self._base[:-1]], dtype=int)
        )
        moved = copy.copy(self)
        moved._move_to([x.reshape(y.shape) for x, y in zip(parts, self._base, strict=True)])
        return moved

    def of_another(self, f: Callable[..., Any], arguments: Arrays) -> Subject:
        return JaxSubject("check.gradients", f, arguments)

    def _results(self, base: Sequence[Array], step: Array | None) -> list[tuple[str, Any]]:
        return self._float_nodes(self._f(*self.arguments(base, step)))

    def arguments(self, base: Sequence[Array], step: Array | None) -> Any:
        nodes, start = list(self._nodes), 0
        for k, x, block in zip(self._moving, base, self.inputs, strict=True):
            if step is not None:
                part = step[start : start + block.size].reshape(block.shape).astype(x.dtype)
                x = (
                    group_of(nodes[k]).retract(x, part)
                    if is_on_group(nodes[k])
                    else x + part
                )
            nodes[k], start = (
                jax.tree.unflatten(jax.tree.structure(nodes[k]), [x]),
                start + block.size,
            )
        return jax.tree.unflatten(self._tree, nodes)

    def _float_nodes(self, result: Any) -> list[tuple[str, Any]]:
        named, _ = jax.tree.flatten_with_path(
            result, is_leaf=is_on_group if self._steps_out else None
        )
        return [
            (f"result{jax.tree_util.keystr(path)}", x)
            for path, x in named
            if is_on_group(x) or _is_float(x)
        ]

    def _arrays(self, base: Sequence[Array], step: Array) -> list[tuple[str, Array]]:
        arrays = []
        for k, (name, x) in enumerate(self._results(base, step)):
            if is_on_group(x):
                here = self._results(base, None)[k][1]
                x = group_of(x).difference(*jax.tree.leaves((here, x)))
            arrays.append(
                (
                    name,
                    jnp.stack([x.real, x.imag], -1)
                    if jnp.iscomplexobj(x)
                    else jnp.asarray(x),
                )
            )
        return arrays

    def _flat(self, base: Sequence[Array], step: Array) -> Array:
        return jnp.concatenate(
            [x.ravel().astype(step.dtype) for _, x in self._arrays(base, step)]
        )

    def _typed(self, *others: Floats) -> tuple[list[Any], list[Any]]:
        types = [np.dtype(np.float64)] * len(self._own) if self.is_wide else self._own
        base = [x.astype(dtype) for x, dtype in zip(self._base, types, strict=True)]
        return base, [x.astype(np.result_type(*types)) for x in others]

    def _describe_results(self, function: str) -> None:
        def describe(base: list[Array], zero: Array) -> None:
            arrays = self._arrays(base, zero)
            if not sum(x.size for _, x in arrays):
                raise UnfitError(
                    f"{function}: `f` must return floats to differentiate, got none"
                )
            self.outputs = [Block(name, x.shape) for name, x in arrays]
            self.eps = max(epsilon(x) for x in (zero, *(x for _, x in arrays)))
            try:
                jax.eval_shape(jax.vmap(self._flat, (None, 0)), base, zero[None])
            except (TypeError, NotImplementedError):  # Python control flow on values
                self._is_traceable = False

        base, (zero,) = self._typed(np.zeros_like(self.sizes))
        with _settings():
            _in_mode(describe, self.is_wide)(base, zero)

    def evaluate(self, other: Callable[..., Any]) -> Floats:
        """Another function of the same arguments, in the precision of the reference."""
        call = _in_mode(lambda base: other(*self.arguments(base, None)), self.is_wide)
        with _settings():
            return np.asarray(call(self._typed()[0]), np.float64)

    def _on_the_tape(self, tape: Tape, f: Callable[..., Any], *args: Any) -> Floats:
        # It needs JAX's private names, which a check that passes should not.
        from quatjax.check._jax_watching import watching

        # One for all runs, for each looks through the heap at its first call.
        mode = self._eager.setdefault(self.is_wide, _in_mode(operator.call, self.is_wide))
        with _settings():
            return np.asarray(
                mode(jax.tree_util.Partial(watching(tape, __file__)(f)), *args), np.float64
            )

    def _mapped(
        self, name: str, f: Callable[..., Array], shared: Any, *rows: Any
    ) -> Floats:
        def one_by_one(shared: Any, *rows: Array) -> list[Array]:
            return [f(shared, *row) for row in zip(*rows, strict=True)]

        if self._tape:
            return self._on_the_tape(self._tape, one_by_one, shared, *rows)
        key = name, len(rows), self.is_wide
        if key not in self._programs:
            mapped = (
                jax.vmap(f, (None, *[0] * len(rows))) if self._is_traceable else one_by_one
            )
            self._programs[key] = _in_mode(mapped, self.is_wide, self._is_traceable)
        if isinstance(program := self._programs[key], Exception):
            raise program
        try:
            with _settings():
                return np.asarray(program(shared, *rows), np.float64)
        except Exception as error:
            # Tracing would fail again, slowly, at each input. A run may not.
            if self._is_traceable and not isinstance(error, jax.errors.JaxRuntimeError):
                self._programs[key] = error
            raise

    def values(self, steps: Floats) -> Floats:
        is_compiled = self._is_traceable and not self._tape
        padded = -(-len(steps) // _CHUNK) * _CHUNK if is_compiled else len(steps)
        chunks = np.split(
            np.resize(steps, (padded, steps.shape[1])), range(_CHUNK, padded, _CHUNK)
        )
        base, typed = self._typed(*chunks)
        found = [self._mapped("values", self._flat, base, x) for x in typed]
        return np.concatenate(found)[: len(steps)]

    def derivatives(
        self, mode: str, directions: Sequence[Floats], mixing: Floats
    ) -> Floats:
        def derivative(shared: tuple[list[Array], Array], *along: Array) -> Array:
            base, rows = shared

            def mixed(step: Array) -> Array:
                flat = self._flat(base, step)
                # Not through an identity matrix, which would spread one NaN to all rows.
                return (
                    flat
                    if len(rows) == len(flat)
                    else jnp.matmul(rows, flat, precision="highest")
                )

            f: Callable[[Array], Array] = mixed
            for differentiate, direction in zip(_MODES[mode], along, strict=False):
                f = differentiate(f, direction)
            return f(jnp.zeros_like(along[0]))

        base, (rows, *along) = self._typed(mixing, *directions)
        return self._mapped(mode, derivative, (base, rows), *along)

"""What one run of a function on stand-ins has found, and its run on whole batches."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax._backends import call_on
from quatjax._backends.recorder.structures import Element
from quatjax._backends.torch import private, streams
from quatjax._backends.torch.constants import changing_on, moved
from quatjax._backends.torch.fusion.calls import describer
from quatjax._backends.torch.fusion.launch import KEPT, TensorSpec, spec_of
from quatjax._backends.torch.fusion.plans import Plan
from quatjax._backends.torch.fusion.settings import enabled_here
from quatjax._backends.torch.fusion.targets import target_for
from quatjax._backends.torch.selection import rows_at
from quatjax._compiler.ir import UnfusableError
from quatjax.torch._calls import backend_now
from quatjax.torch._fuse.formulas import Formula, formula_of, program_of, warn_of_operators
from quatjax.torch._fuse.graph import narrowed
from quatjax.torch._fuse.on_operators import evaluated
from quatjax.torch._fuse.signature import Form
from quatjax.torch._fuse.tracer import Tracer


def _result_as_tensor(label: str, x: Any, dtype: torch.dtype) -> Tensor:
    if isinstance(x, bool | int | float | np.number | np.ndarray):
        x = torch.tensor(x, dtype=dtype if np.asarray(x).dtype.kind == "f" else None)
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{label}: the result must be a tensor or a tuple of them, got {x!r:.100}"
        )
    return x.clone()


def _result_types(
    results: Sequence[Tensor], dtype: torch.dtype, closed_over: Sequence[Tensor]
) -> list[torch.dtype]:
    """Floats have the arguments' common type, unless something has widened them."""
    # As in PyTorch, a scalar has no say.
    others = {x.dtype for x in closed_over if x.ndim and x.is_floating_point()}
    if dtype.itemsize < 4 and others - {dtype}:
        dtype = torch.float32
    return [
        dtype if x.is_floating_point() and x.dtype != torch.float64 else x.dtype
        for x in results
    ]


def _converted(x: Tensor, dtype: torch.dtype) -> Tensor:
    return (torch.view_as_complex(x) if dtype.is_complex else x).to(dtype)


class Trace:
    """It holds no tensor."""

    def __init__(self, tracer: Tracer, function: Callable[..., Any], form: Form) -> None:
        """The form's common type may be narrower than the stand-ins'."""
        self.label = label = tracer.label

        def flat_results() -> list[Tensor]:
            leaves, self._structure = private.pytree.tree_flatten(function(*stand_ins))
            leaves = leaves or [self._structure.unflatten([])]  # which is an error
            return [_result_as_tensor(label, x, tracer.dtype) for x in leaves]

        stand_ins = list(map(tracer.memory.input, form.elements, form.dtypes))
        results = tracer.run(flat_results)
        graph, self._selections = narrowed(tracer.memory.graph(results), len(stand_ins))
        self._numbers, self._is_lone = tracer.memory.numbers, self._structure.is_leaf()
        self.formula, self._varying = formula_of(graph, self._numbers)
        self.closed_over_count = len(tracer.closed_over)
        self._working = torch.float64 if tracer.memory.has_float64 else torch.float32
        self._dtypes = _result_types(results, form.dtype, tracer.closed_over)
        self._are_ready = all(x == self._working for x in self._dtypes)

    def _plan(self, known: tuple[float, ...], *specs: Any) -> Plan | None:
        """None if the tensors need a conversion first, or if no loop can serve them."""
        if not all(specs):
            return None
        own = [TensorSpec(*x) for x in specs]
        if any((x.dtype, x.device) != (self._working, own[0].device) for x in own):
            return None
        if not (target := target_for(own[0].device)):
            return None
        try:
            program = program_of(self.label, target, self.formula, self._working, known)
            return Plan(program, own)
        except UnfusableError as reason:  # as for the gradient of `fisher.entropy`
            warn_of_operators(self.label, f"a rule in it has no loop: {reason}")
            return None

    def _by_loop(self, tensors: Sequence[Tensor]) -> Sequence[Tensor] | None:
        if not (enabled_here.get() and (describe := describer())):
            return None
        known: tuple[float, ...] = ()
        if self._varying:
            device = tensors[0].device
            tensors = [*tensors, changing_on(self._varying, self._working, device)]
            known = self._varying if streams.is_capturing(device) else ()
        with_gradients = torch.is_grad_enabled()
        # A tracer's sizes may be symbols, which no cache can hold.
        is_traced = describe is not spec_of and torch.compiler.is_compiling()
        plan = (Trace._plan if is_traced else _kept_plan)(
            self, known, *[describe(x, with_gradients) for x in tensors]
        )
        return plan.run(tensors)[: len(self._dtypes)] if plan else None

    def _finished(self, results: Sequence[Tensor]) -> Any:
        if not self._are_ready:
            results = list(map(_converted, results, self._dtypes))
        return results[0] if self._is_lone else self._structure.unflatten(results)

    def inputs_from(self, closed_over: Sequence[Tensor]) -> list[Tensor]:
        """The parts that it reads. Pinned tensors may follow those that are inputs."""
        return [
            rows_at(x.flatten(), places) if places else x
            for x, places in zip(closed_over, self._selections, strict=False)
            if places != ()
        ]

    def run(self, tensors: Sequence[Tensor]) -> Any:
        """For the arguments, and then the `inputs_from` the closed-over tensors."""
        if (results := self._by_loop(tensors)) is None:
            tensors = [moved(x.to(self._working), tensors[0].device) for x in tensors]
            results = self._by_loop(tensors)
        if results is None:
            graph = self.formula.graph
            results = call_on(backend_now(), evaluated, graph, self._numbers, *tensors)
        return self._finished(results)

    def run_inside(self, outer: Tracer, tensors: Sequence[Tensor]) -> Any:
        """As one step of the function that is being traced."""
        graph, working = self.formula.graph, self._working
        callee = Formula(graph, np.array(self._numbers, float).tobytes())
        results = [
            Element(x.shape, "f" if kind == "c" else kind) for x, kind in graph.outputs
        ]
        with outer.naming(self.label):
            tensors = [x.to(working) for x in tensors]
            return self._finished(outer.call(callee, tensors, results, working))


_kept_plan = functools.lru_cache(KEPT)(Trace._plan)

"""The way from a user's residual to the terms that `fit` runs as loops."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from quatjax._backends import call_on, xp
from quatjax._backends.recorder.recording import record
from quatjax._backends.recorder.structures import Element, numbers_in
from quatjax._backends.torch import private, scripts
from quatjax._backends.torch.fusion import cpu
from quatjax._backends.torch.fusion.programs import Program
from quatjax._backends.trees import leaves_of
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.lowering import lowered
from quatjax._compiler.tracing import Symbolic
from quatjax._compiler.verifier import CompilerError
from quatjax._solver.dense.fit import Recordable
from quatjax._solver.dense.recorded import Recorded, Term, Terms, derivatives_of
from quatjax._solver.dense.residuals import Inputs, Residuals, rounded_up
from quatjax._solver.dense.unknowns import Unknowns
from quatjax.torch._fuse.formulas import Formula, program_of
from quatjax.torch._fuse.graph import Cells, Graph
from quatjax.torch._fuse.on_operators import evaluated
from quatjax.torch._fuse.rolling import MOST_CELLS, Rows, rolled
from quatjax.torch._fuse.tracer import Tracer

Result = TypeVar("Result")
_MOST_NODES = 6_000  # of all terms: with their derivatives they compile for some 20 seconds


def _kept(count: int, function: Callable[..., Result]) -> Callable[..., Result]:
    """A cache that keeps refusals too, or each call on operators would pay for one."""

    @functools.lru_cache(count)
    def attempt(*arguments: Any) -> Result | str:
        try:
            return function(*arguments)
        except UnfusableError as reason:
            return str(reason)

    def call(*arguments: Any) -> Result:
        if isinstance(found := attempt(*arguments), str):
            raise UnfusableError(found)
        return found

    return call


@dataclasses.dataclass(frozen=True)
class _Round:
    """Of a term, on symbols or on tensors. The last operand is 0 in a round that pads."""

    program: Program
    width: int

    def __call__(self, *arrays: Any) -> Any:
        *given, is_real = arrays
        rows: Any
        if isinstance(is_real, Tensor):
            (rows,) = self.program.on_operators(*given)
        else:
            cells = is_real.tape.call(self.program.listing, numbers_in(given))
            rows = Symbolic.of(is_real.tape, cells, -1)
        return xp.where(is_real > 0, rows, 0).reshape(-1, self.width)


def _terms(
    unknowns: Unknowns, dtype: torch.dtype, width: int, *formulas: Formula
) -> list[Callable[..., Term]]:
    """Each lacks its count and its operands."""
    listings = [x.recording(dtype.itemsize).listing for x in formulas]
    if sum(len(lowered(x).nodes) for x in listings) > _MOST_NODES:
        raise UnfusableError(f"a row of it has over {_MOST_NODES:,} operations")
    terms = list[Callable[..., Term]]()
    for formula in formulas:
        function = _Round(program_of("fit", cpu, formula, dtype), width)
        elements = list(map(Element, [*function.program.signature.inputs, (1,)]))
        listing = record(function, elements, dtype.itemsize).listing
        derivatives_of(listing, unknowns)  # now, while operators can still take over
        terms.append(functools.partial(Term, function, listing))
    return terms


_kept_rolled, _kept_terms = _kept(8, rolled), _kept(64, _terms)


def _traced(
    function: Callable[..., Any], example: Sequence[Tensor]
) -> tuple[Tracer, Graph]:
    """For one problem of the example, to `(M, k)` rows."""

    def rows() -> Tensor:
        found: Tensor = call_on(None, function, *stand_ins)
        return found.reshape(*found.shape, *[1] * (2 - found.ndim)).clone()

    tracer = Tracer("fit", example[0].dtype, MOST_CELLS)
    try:
        with private.isolated():
            stand_ins = [tracer.memory.input(tuple(x.shape[1:]), x.dtype) for x in example]
            return tracer, tracer.memory.graph([tracer.run(rows)])
    except CompilerError:
        raise
    except (RuntimeError, TypeError, IndexError, ValueError) as error:
        # The function has just run on true tensors, so it is the stand-ins that fail.
        raise UnfusableError(str(error).removeprefix("fit: ")) from None


def _require_loops(tensors: Sequence[Tensor], graph: Graph, dtype: torch.dtype) -> None:
    """For the data and what it closes over, which become floats of this type."""
    if reason := scripts.obstacle(tensors):
        raise UnfusableError(reason)
    most = int(2 / torch.finfo(dtype).eps)
    for x in tensors:
        if x.is_floating_point() or x.dtype == torch.bool:
            continue
        if x.itemsize <= 2 and any(step.gives_integers for step in graph.steps):
            raise UnfusableError(f"its arithmetic on {x.dtype} may wrap round")
        if (x.double().abs() > most).any():
            raise UnfusableError(f"a loop would round its integers, which exceed {most:,}")


def _gathered(source: Tensor, places: Cells, count: int) -> Tensor:
    """Copies of the last row pad it to the count, unless all rows share one."""
    flat = source.reshape(len(source), -1)
    if 1 < len(places) < count:
        places = places[np.minimum(np.arange(count), len(places) - 1)]
    if not np.array_equal(places.ravel(), np.arange(flat.shape[1])):
        index = torch.from_numpy(places.ravel()).to(flat.device)
        # On each device, the form whose gradient is summed in a fixed order.
        flat = flat.index_select(1, index) if flat.is_cpu else flat[:, index]
    return flat.reshape(len(flat), *places.shape)


def _prepared(
    rows: Rows, sources: Sequence[Tensor], numbers: NDArray[np.float64]
) -> tuple[Formula, int, list[Tensor]]:
    """A term's formula, its count and its operands.

    All numbers but 0 and 1 are an operand, so that a new value compiles nothing.
    """
    own, count = numbers[rows.constants], rounded_up(rows.rounds)
    is_fixed = (own == 0) | (own == 1)
    varying = tuple(np.flatnonzero(~is_fixed).tolist())
    formula = Formula(rows.graph, np.where(is_fixed, own, 0).tobytes(), varying)
    tables = [own[None, ~is_fixed]] * bool(varying) + [
        np.arange(count)[:, None] < rows.rounds
    ]
    operands = [_gathered(sources[k], places, count) for k, places in rows.gathers]
    operands += [torch.from_numpy(x[None]).to(sources[-1]) for x in tables]
    return formula, count, operands


def _recorded(
    function: Callable[..., Any], residuals: Residuals, given: Any, starts: Sequence[Any]
) -> tuple[Residuals, Inputs]:
    tracer, graph = _traced(function, [*starts, *given.data])
    batch, (row_count, width) = len(starts[0]), graph.outputs[0][0].shape
    if not batch * row_count * width:
        raise UnfusableError("there is nothing to fit")
    dtype = torch.float64 if tracer.memory.has_float64 else starts[0].dtype
    _require_loops([*given.data, *tracer.closed_over, *tracer.pinned], graph, dtype)
    beforehand, all_rows = _kept_rolled(graph, len(starts), len(given.data))

    numbers = np.array(tracer.memory.numbers, float)
    device, closed_over = starts[0].device, (x[None] for x in tracer.closed_over)
    sources = [x.to(device, dtype) for x in (*given.data, *closed_over)]
    if beforehand:
        sources += evaluated(beforehand, tracer.memory.numbers, *sources)
    sources.append(torch.from_numpy(numbers[None]).to(device, dtype))
    prepared = (_prepared(rows, sources, numbers) for rows in all_rows)
    formulas, counts, operands = zip(*prepared, strict=True)

    data = [x for own in operands for x in own if len(x) > 1]
    shared = [x for own in operands for x in own if len(x) == 1]
    places = {id(x): k for k, x in enumerate(data + shared)}
    kinds = _kept_terms(residuals.unknowns, dtype, width, *formulas)
    terms = tuple(
        term(count, tuple(places[id(x)] for x in own))
        for term, count, own in zip(kinds, counts, operands, strict=True)
    )
    recorded = Recorded(residuals.unknowns, residuals.loss, Terms(terms, width))
    copies = tuple(x.clone() for x in shared)  # which the caller may overwrite meanwhile
    return recorded, Inputs(tuple(data), given.scale.to(dtype), shared=copies)


class Residual(Recordable):
    """It is traced at each call, for any of its state may have changed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.obstacle: str | None = None
        """Why it was not recorded."""

    def __call__(self, *arrays: Any) -> Any:
        return self._function(*arrays)

    def recorded(
        self, residuals: Residuals, given: Inputs, starts: list[Any], bounds: list[Any]
    ) -> tuple[Residuals, Inputs]:
        try:
            if reason := scripts.obstacle(leaves_of((given, starts, bounds))):
                raise UnfusableError(reason)
            return _recorded(self._function, residuals, given, starts)
        except UnfusableError as reason:
            self.obstacle = str(reason)
            return residuals, given

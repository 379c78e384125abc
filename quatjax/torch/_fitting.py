"""The way from a user's residual to the terms that `fit` runs as loops."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax._backends import call_on
from quatjax._backends.recorder.structures import numbers_in
from quatjax._backends.torch import private, scripts
from quatjax._backends.torch.fusion import cpu
from quatjax._backends.torch.fusion.programs import Program
from quatjax._backends.torch.routes import note_route
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.lowering import lowered
from quatjax._compiler.tracing import Symbolic
from quatjax._compiler.verifier import CompilerError
from quatjax._solver.dense.fit import Recordable
from quatjax._solver.dense.recorded import Recorded, Term, Terms, derivatives_of
from quatjax._solver.dense.residuals import Inputs, Residuals
from quatjax.torch._fuse.formulas import Formula, program_of
from quatjax.torch._fuse.graph import Cells, Graph
from quatjax.torch._fuse.on_operators import evaluated
from quatjax.torch._fuse.rolling import MOST_CELLS, Rows, rolled
from quatjax.torch._fuse.tracer import Tracer

_MOST_NODES = 6_000  # of all terms: with their derivatives they compile for half a minute


@dataclasses.dataclass(frozen=True)
class _Round:
    """One round of a term, on symbols or on PyTorch's operators."""

    program: Program
    width: int

    def __call__(self, *arrays: Any) -> Any:
        if isinstance(arrays[0], Tensor):
            return self.program.on_operators(*arrays)[0].reshape(-1, self.width)
        tape, listing = arrays[0].tape, self.program.listing
        return Symbolic.of(tape, tape.call(listing, numbers_in(arrays)), (-1, self.width))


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


def _require_whole_numbers_fit(arrays: Sequence[Tensor], dtype: torch.dtype) -> None:
    most = int(2 / torch.finfo(dtype).eps)
    for x in arrays:
        is_whole = not x.is_floating_point() and x.dtype != torch.bool
        if is_whole and (abs(x.double()) > most).any():
            raise UnfusableError(f"a loop would round its integers, which exceed {most:,}")


def _gathered(source: Tensor, places: Cells) -> Tensor:
    flat = source.reshape(len(source), -1)
    if not np.array_equal(places.ravel(), np.arange(flat.shape[1])):
        flat = flat.index_select(1, torch.from_numpy(places.ravel()))
    return flat.reshape(len(flat), *places.shape)


def _formula(rows: Rows, numbers: Any) -> tuple[Formula, Any]:
    """With its varying numbers: all but 0 and 1, so that no new value compiles a loop."""
    own = numbers[rows.constants]
    is_fixed = (own == 0) | (own == 1)
    varying = tuple(np.flatnonzero(~is_fixed).tolist())
    return Formula(rows.graph, np.where(is_fixed, own, 0).tobytes(), varying), own[
        ~is_fixed
    ]


class Residual(Recordable):
    """It is traced at each call, for any of its state may have changed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arrays: Any) -> Any:
        return self._function(*arrays)

    def recorded(
        self, residuals: Residuals, given: Inputs, starts: Sequence[Any]
    ) -> tuple[Residuals, Inputs]:
        try:
            found = self._recorded(residuals, given, starts)
        except UnfusableError as reason:
            note_route("fit", str(reason))
            return residuals, given
        note_route("fit", None)
        return found

    def _recorded(
        self, residuals: Residuals, given: Inputs, starts: Sequence[Any]
    ) -> tuple[Residuals, Inputs]:
        data: Sequence[Any] = given.data
        if reason := scripts.obstacle([*starts, *data]):
            raise UnfusableError(reason)
        tracer, graph = _traced(self._function, [*starts, *data])
        if reason := scripts.obstacle(tracer.closed_over + tracer.pinned):
            raise UnfusableError(reason)
        if not (result := graph.outputs[0][0].cells).size or not len(starts[0]):
            raise UnfusableError("there is nothing to fit")
        dtype = torch.float64 if tracer.memory.has_float64 else starts[0].dtype
        _require_whole_numbers_fit([*data, *tracer.closed_over, *tracer.pinned], dtype)
        prepared, all_rows = rolled(graph, len(starts))

        numbers = np.array(tracer.memory.numbers, float)
        sources = [x.to(dtype) for x in (*data, *(x[None] for x in tracer.closed_over))]
        if prepared:
            sources += evaluated(prepared, tracer.memory.numbers, *sources)
        sources.append(torch.from_numpy(numbers).to(dtype)[None])

        formulas, operands = [], list[list[Tensor]]()
        for rows in all_rows:
            formula, varying = _formula(rows, numbers)
            formulas.append(formula)
            operands.append([_gathered(sources[k], places) for k, places in rows.gathers])
            operands[-1] += [torch.from_numpy(varying).to(dtype)[None, None]] * bool(
                len(varying)
            )
        flat = [x for own in operands for x in own]
        own = [x for x in flat if len(x) == len(starts[0])]
        shared = [x for x in flat if len(x) != len(starts[0])]
        places = {id(x): k for k, x in enumerate(own + shared)}
        terms = _terms(
            residuals,
            dtype,
            result.shape[1],
            *(
                (formula, rows.count, tuple(places[id(x)] for x in its))
                for formula, rows, its in zip(formulas, all_rows, operands, strict=True)
            ),
        )
        recorded = Recorded(residuals.unknowns, residuals.loss, terms)
        scale: Any = given.scale
        return recorded, Inputs(tuple(own), scale.to(dtype), shared=tuple(shared))


def _terms(residuals: Residuals, dtype: torch.dtype, width: int, *rows: Any) -> Terms:
    listings = [formula.recording(dtype.itemsize).listing for formula, _, _ in rows]
    if sum(len(lowered(x).nodes) for x in listings) > _MOST_NODES:
        raise UnfusableError(f"a row of it has over {_MOST_NODES:,} operations")
    terms = []
    for listing, (formula, count, operands) in zip(listings, rows, strict=True):
        derivatives_of(listing, residuals.unknowns)  # now, while operators can take over
        function = _Round(program_of("fit", cpu, formula, dtype), width)
        terms.append(Term(listing, count, operands, function))
    return Terms(tuple(terms), width)

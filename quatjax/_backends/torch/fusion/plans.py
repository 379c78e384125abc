"""What is worked out once: for a function its loops, and for a layout their launchers."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from quatjax._backends.protocol import PerElement
from quatjax._backends.recorder.recording import Element, Mask, Recording, Results, Variant
from quatjax._backends.torch.fusion.targets import Launcher, Loop, Target, target_for
from quatjax._backends.torch.storage import require_storage
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.layouts import Layout, Shape

_KEPT = 512  # plans, and as many launchers; each can be made again without compiling


class TensorSpec(NamedTuple):
    """All of a tensor but its values."""

    shape: Shape
    strides: Shape
    dtype: torch.dtype
    device: torch.device
    requires_grad: bool

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def as_real(self) -> "TensorSpec":
        """That of `torch.view_as_real`, for a complex tensor."""
        if not self.dtype.is_complex:
            return self
        strides = *(2 * x for x in self.strides), 1
        return TensorSpec(
            (*self.shape, 2), strides, self.dtype.to_real(), self.device, self.requires_grad
        )


def spec_of(x: Any, with_gradients: bool = False) -> tuple[Any, ...] | None:
    """The fields of its `TensorSpec`; None unless its memory holds its value as it is."""
    if type(x) is not Tensor and type(x) is not Parameter:
        return None
    require_storage(x)
    try:
        # Wrappers, sparse and nested tensors raise; meta and lazy zero tensors have none.
        if not x.data_ptr() or x.is_neg() or x.is_conj():
            return None
        return x.shape, x.stride(), x.dtype, x.device, with_gradients and x.requires_grad
    except RuntimeError:
        return None


@functools.lru_cache(2)  # they are large, and needed only until their loops are compiled
def _recording(variant: Variant, requires_grad: Mask) -> Recording:
    return Recording(variant, requires_grad)


@functools.cache
def _results(variant: Variant, requires_grad: Mask) -> Results | None:
    """None if the value, or a required gradient, cannot be recorded."""
    try:
        recording = _recording(variant, requires_grad)
        recording.gradient(recording.results.differentiable)
    # If the caller is at fault, the plain path raises the error with the whole shapes.
    except (UnfusableError, AttributeError, TypeError, ValueError):
        return None
    return recording.results


@functools.cache
def _value_loop(target: Target, variant: Variant) -> Loop:
    return target.compiled(_recording(variant, (False,) * len(variant.names)).value())


@functools.cache
def _gradient_loop(
    target: Target, variant: Variant, requires_grad: Mask, given: Mask
) -> Loop:
    return target.compiled(_recording(variant, requires_grad).gradient(given))


def _layouts(specs: Sequence[TensorSpec], elements: Sequence[Element]) -> list[Layout]:
    pairs = zip(specs, elements, strict=True)
    return [Layout(tuple(x.shape), x.strides, len(element.shape)) for x, element in pairs]


class Plan:
    """A call, for arguments of given specs. `places` finds the arrays among all of them."""

    def __init__(
        self,
        target: Target,
        variant: Variant,
        batch: Shape,
        places: list[int],
        specs: list[TensorSpec],
    ) -> None:
        self.variant, self.places, self.specs = variant, places, specs
        self.requires_grad = tuple(x.requires_grad for x in specs)
        self._target, self._inputs = target, _layouts(specs, variant.arguments)
        results = None if 0 in batch else _results(variant, self.requires_grad)
        if results is None:
            raise UnfusableError("the batch is empty, or the function has no loop")
        self._batch, self.results = batch, results
        self._outputs = [Layout.contiguous(batch, x.shape) for x in results.elements]
        self.launch = _value_loop(target, variant).launcher(
            batch, self._inputs, self._outputs
        )
        self.has_gradient = any(results.differentiable)
        self.is_real = all(x.kind == "f" for x in (*variant.arguments, *results.elements))

    def gradient_launcher(self, given: Mask, specs: list[TensorSpec]) -> Launcher | None:
        """For the saved arguments and then the `given` cotangents, which have `specs`."""
        cotangents = [
            x for x, is_given in zip(self._outputs, given, strict=True) if is_given
        ]
        wanted = [*self._inputs, *cotangents]
        like = self.specs[0]
        # A hook on saved tensors, or on a gradient, may hand back anything.
        if any(
            (x.shape, x.dtype, x.device) != (layout.shape, like.dtype, like.device)
            for x, layout in zip(specs, wanted, strict=True)
        ):
            return None
        inputs = [x._replace(strides=y.strides) for x, y in zip(wanted, specs, strict=True)]
        outputs = [
            Layout.contiguous(x.batch, x.element)
            for x, requires_grad in zip(self._inputs, self.requires_grad, strict=True)
            if requires_grad
        ]
        loop = _gradient_loop(self._target, self.variant, self.requires_grad, given)
        return loop.launcher(self._batch, inputs, outputs)


@functools.lru_cache(_KEPT)
def gradient_launcher(plan: Plan, given: Mask, *specs: Any) -> Launcher | None:
    return (
        plan.gradient_launcher(given, [TensorSpec(*x) for x in specs])
        if all(specs)
        else None
    )


@functools.lru_cache(_KEPT, typed=True)
def plan_for(
    function: PerElement, enabled: bool | None, keywords: tuple[str, ...], *described: Any
) -> Plan | None:
    """Each argument is described by its spec, by `float`, or by its value as an option."""
    first = next((TensorSpec(*x) for x in described if type(x) is tuple), None)
    target = first and target_for(first.device, enabled)
    if not (first and target):
        return None
    dtype = first.as_real().dtype
    number = TensorSpec((), (), dtype, first.device, False)
    values = [
        TensorSpec(*x) if type(x) is tuple else number._replace() if x is float else x
        for x in described
    ]
    count = len(values) - len(keywords)
    try:
        arrays, options = function.bind(
            values[:count], dict(zip(keywords, values[count:], strict=True))
        )
        if sum(type(x) is TensorSpec for x in values) != len(arrays) or not all(
            type(x) is TensorSpec
            and (x.as_real().dtype, x.device) == (dtype, first.device)
            and dtype in (torch.float32, torch.float64)
            and (function.takes_complex(name) or not x.dtype.is_complex)
            for name, x in arrays.items()
        ):
            return None
        batches = function.batches(arrays)
        batch = np.broadcast_shapes(*batches.values())
    except (TypeError, ValueError):
        return None
    elements = tuple(
        Element(tuple(x.as_real().shape[len(batches[name]) :]), "fc"[x.dtype.is_complex])
        for name, x in arrays.items()
    )
    variant = Variant(function, options, dtype.itemsize, tuple(arrays), elements)
    places = [[x is y for y in values].index(True) for x in arrays.values()]
    try:
        return Plan(target, variant, batch, places, [x.as_real() for x in arrays.values()])
    except UnfusableError:
        return None

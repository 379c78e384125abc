"""A PyTorch function of nested tensors, as a subject for the checker."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from quatjax._api.host import Floats
from quatjax._backends.torch.eager import tensors_in
from quatjax._backends.torch.eigen import with_float64
from quatjax._backends.torch.private import pytree
from quatjax.check._subject import Block, Subject, UnfitError

_CHUNK = 256  # points in one call: those of a small function's quick reference


def _is_float(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()


class _Widened(TorchFunctionMode):
    """Promotes a function's own float32 tensors, such as weights, to meet float64.

    From a device that may lack float64 they come to the CPU.
    """

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        tensors = tensors_in((*args, *kwargs.values()) if kwargs else args)
        if len(tensors) > 1 and (change := _adaptation(func, tensors)):
            args, kwargs = pytree.tree_map_only(Tensor, change, (args, kwargs))
        return func(*args, **kwargs)


def _adaptation(func: Any, tensors: list[Tensor]) -> Callable[[Tensor], Tensor] | None:
    types = {x.dtype for x in tensors if x.is_floating_point()}
    name = getattr(func, "__name__", "")
    is_kept = name in ("to", "type_as", "grad") or name.endswith("_")
    if is_kept or not types > {torch.float64}:
        return None
    return lambda x: x.to(with_float64(x.device)).double() if x.is_floating_point() else x


def _gradient(y: Tensor, x: Tensor, keep: bool) -> Tensor:
    if not y.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        y, x, retain_graph=True, create_graph=keep, materialize_grads=True
    )[0]


class TorchSubject(Subject):
    def __init__(self, function: str, f: Callable[..., Any], args: Sequence[Any]) -> None:
        self.modes = {1: ("reverse mode", "forward mode"), 2: ("reverse mode",)}
        self._f = f
        named, self._tree = pytree.tree_flatten_with_path(tuple(args))
        self._nodes = [node for _, node in named]
        self._moving = [k for k, x in enumerate(self._nodes) if _is_float(x) and x.numel()]
        if not self._moving:
            raise UnfitError(
                f"{function}: the arguments must hold float tensors to differentiate, "
                "got none"
            )
        tensors = [self._nodes[k] for k in self._moving]
        self.inputs = [
            Block(f"args{pytree.keystr(named[k][0])}", tuple(self._nodes[k].shape))
            for k in self._moving
        ]
        self.is_narrow = any(x.dtype != torch.float64 for x in tensors)
        self._device = with_float64(tensors[0].device)
        self._base = np.concatenate(
            [x.detach().cpu().double().numpy().ravel() for x in tensors]
        )
        self.sizes = np.abs(self._base)
        self._cannot = set[str]()  # shared with the copies at other inputs
        named, _ = pytree.tree_flatten_with_path(
            self._result(self._tensor(self._base), False)
        )
        results = [(f"result{pytree.keystr(path)}", y) for path, y in named if _is_float(y)]
        if not results:
            raise UnfitError(
                f"{function}: `f` must return float tensors to differentiate, got none"
            )
        self.outputs = [Block(name, tuple(x.shape)) for name, x in results]
        self.eps = max(torch.finfo(x.dtype).eps for _, x in results)

    def at(self, x: Floats) -> Self:
        moved = copy.copy(self)
        moved._base, moved.sizes = x.ravel(), np.abs(x.ravel())
        return moved

    def _tensor(self, x: Floats) -> Tensor:
        return torch.tensor(x, dtype=torch.float64, device=self._device)

    def _result(self, x: Tensor, narrow: bool) -> Any:
        nodes, sizes = list(self._nodes), [block.size for block in self.inputs]
        for k, part in zip(self._moving, x.split(sizes), strict=True):
            like = nodes[k] if narrow else x
            nodes[k] = (
                part.reshape(nodes[k].shape).to(like.dtype, copy=True).to(like.device)
            )
        arguments = self._tree.unflatten(nodes)
        with _Widened():
            return self._f(*arguments)

    def _flat(self, x: Tensor, narrow: bool = False) -> Tensor:
        result = self._result(x, narrow)
        leaves = [result] if isinstance(result, Tensor) else pytree.tree_leaves(result)
        floats = filter(_is_float, leaves)
        return torch.cat([y.reshape(-1).to(x.device).double() for y in floats])

    def values(self, steps: Floats) -> Floats:
        points = self._tensor(self._base + steps)
        with torch.no_grad(), warnings.catch_warnings():
            if len(points) > 1 and "vmap" not in self._cannot:
                warnings.simplefilter("error")  # vmap warns of a loop of its own
                # Padded, so that a wrapped JAX function sees few shapes.
                padded = torch.cat([points, points[:1].expand(-len(points) % _CHUNK, -1)])
                try:
                    mapped = torch.func.vmap(self._flat, chunk_size=_CHUNK)(padded)
                    return np.asarray(mapped[: len(points)].cpu())
                except (RuntimeError, Warning):  # a branch on values, or an old Function
                    self._cannot.add("vmap")
            warnings.simplefilter("ignore")
            return torch.stack([self._flat(x) for x in points]).cpu().numpy()

    def derivatives(
        self, mode: str, directions: Sequence[Floats], mixing: Floats, narrow: bool
    ) -> Floats:
        def mixed(x: Tensor) -> Tensor:
            flat = self._flat(x, narrow)
            return flat if len(mixing) == len(flat) else self._tensor(mixing) @ flat

        x, first = self._tensor(self._base), self._tensor(directions[0])
        if mode == "forward mode":
            return torch.stack([_pushed(mixed, x, d) for d in first]).detach().cpu().numpy()
        with torch.enable_grad():
            x.requires_grad_()
            rows = [first @ _gradient(y, x, keep=len(directions) > 1) for y in mixed(x)]
            if len(directions) > 1:
                second = self._tensor(directions[1])
                rows = [
                    torch.stack(
                        [
                            _gradient(y, x, keep=False) @ d
                            for y, d in zip(row, second, strict=True)
                        ]
                    )
                    for row in rows
                ]
        return torch.stack(rows, 1).detach().cpu().numpy()


def _pushed(f: Callable[[Tensor], Tensor], x: Tensor, direction: Tensor) -> Tensor:
    with forward_ad.dual_level(), warnings.catch_warnings():
        # PyTorch warns about its own use of this, which is no fault of the function.
        warnings.filterwarnings("ignore", "`torch.jit.script`")
        value, change = forward_ad.unpack_dual(f(forward_ad.make_dual(x, direction)))
        return torch.zeros_like(value) if change is None else change

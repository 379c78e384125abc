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

from quatjax._backends.torch_private import pytree
from quatjax._ground.host import Floats
from quatjax.check._subject import Block, Subject


def _is_float(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()


class _Widened(TorchFunctionMode):
    """Promotes a function's own float32 tensors, such as weights, to meet float64."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        leaves, structure = pytree.tree_flatten((args, kwargs or {}))
        name = getattr(func, "__name__", "")
        mixes = {x.dtype for x in leaves if _is_float(x)} > {torch.float64}
        if mixes and not name.endswith("_") and name not in ("to", "type_as", "grad"):
            args, kwargs = structure.unflatten(
                [x.double() if _is_float(x) else x for x in leaves]
            )
        return func(*args, **(kwargs or {}))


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
            raise TypeError(
                f"{function}: the arguments must hold float tensors to differentiate, "
                "got none"
            )
        tensors = [self._nodes[k] for k in self._moving]
        self.inputs = [
            Block(f"args{pytree.keystr(named[k][0])}", tuple(self._nodes[k].shape))
            for k in self._moving
        ]
        self.is_narrow = any(x.dtype != torch.float64 for x in tensors)
        self._device = tensors[0].device
        self._base = np.concatenate(
            [x.detach().cpu().double().numpy().ravel() for x in tensors]
        )
        self.sizes = np.abs(self._base)
        results = self._results(self._tensor(self._base), narrow=False)
        if not results:
            raise TypeError(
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

    def _results(self, x: Tensor, narrow: bool) -> list[tuple[str, Tensor]]:
        nodes = list(self._nodes)
        for k, part in zip(
            self._moving, x.split([b.size for b in self.inputs]), strict=True
        ):
            nodes[k] = part.reshape(nodes[k].shape).to(
                nodes[k].dtype if narrow else x.dtype, copy=True
            )
        with _Widened():
            named, _ = pytree.tree_flatten_with_path(self._f(*self._tree.unflatten(nodes)))
        return [(f"result{pytree.keystr(path)}", y) for path, y in named if _is_float(y)]

    def _flat(self, x: Tensor, narrow: bool = False) -> Tensor:
        return torch.cat([y.reshape(-1).double() for _, y in self._results(x, narrow)])

    def values(self, steps: Floats) -> Floats:
        points = self._tensor(self._base + steps)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("error")  # vmap warns of a loop of its own
            try:
                # Padded, so that a wrapped JAX function sees few shapes.
                padded = torch.cat([points, points[:1].expand(-len(points) % 128, -1)])
                return (
                    torch.func.vmap(self._flat, chunk_size=128)(padded)[: len(points)]
                    .cpu()
                    .numpy()
                )
            # Control flow on values, or an old-style Function.
            except (RuntimeError, Warning):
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

"""A PyTorch function of nested tensors, as a subject for the checker."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import get_gradient_edge

from quatjax._api.host import Floats
from quatjax._backends.torch.eigen import with_float64
from quatjax._backends.torch.private import pytree
from quatjax.check._subject import DOUBLE, Block, Subject, UnfitError
from quatjax.check._tape import Arrays
from quatjax.torch._checking.lanes import in_lanes
from quatjax.torch._checking.widening import Widened

_CHUNK = 256  # points in one call: those of a small function's quick reference


def _is_float(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()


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
        self.own_eps = max(torch.finfo(x.dtype).eps for x in tensors)
        self._own = [
            (x.device, torch.float32 if self.own_eps == DOUBLE else x.dtype)
            for x in tensors
        ]
        self._device = with_float64(tensors[0].device)
        self._move_to(
            np.concatenate([x.detach().cpu().double().numpy().ravel() for x in tensors])
        )
        self._failed_ways = set[str]()  # shared with the copies at other inputs
        self._call_as_given()
        self._choose_precision(lambda: self._describe_results(function))

    def _call_as_given(self) -> None:
        """What `f` caches at its first call stays with the user, and must keep its type."""
        nodes = [x.detach().clone() if _is_float(x) else x for x in self._nodes]
        with contextlib.suppress(Exception):  # the next call raises it, if it matters
            self._f(*self._tree.unflatten(nodes))

    def _move_to(self, point: Floats) -> None:
        self.point, self.sizes = point, np.abs(point)

    def at(self, point: Floats) -> Self:
        moved = copy.copy(self)
        moved._move_to(point.ravel())
        return moved

    def of_another(self, f: Callable[..., Any], arguments: Arrays) -> Subject:
        return TorchSubject("check.gradients", f, [torch.tensor(x) for x in arguments])

    def _describe_results(self, function: str) -> None:
        named, _ = pytree.tree_flatten_with_path(self._result(self._tensor(self.point)))
        results = [(f"result{pytree.keystr(path)}", y) for path, y in named if _is_float(y)]
        if not results:
            raise UnfitError(
                f"{function}: `f` must return float tensors to differentiate, got none"
            )
        self.outputs = [Block(name, tuple(x.shape)) for name, x in results]
        given = [] if self.is_wide else [dtype for _, dtype in self._own]
        self.eps = max(torch.finfo(x).eps for x in (*given, *(y.dtype for _, y in results)))

    def _tensor(self, x: Floats) -> Tensor:
        return torch.tensor(x, dtype=torch.float64, device=self._device)

    def _result(self, x: Tensor) -> Any:
        nodes, parts = list(self._nodes), x.split([block.size for block in self.inputs])
        for k, part, own in zip(self._moving, parts, self._own, strict=True):
            device, dtype = (x.device, x.dtype) if self.is_wide else own
            nodes[k] = part.reshape(nodes[k].shape).to(dtype, copy=True).to(device)
        arguments = self._tree.unflatten(nodes)
        with Widened(buffers_too=self.is_wide):
            return self._f(*arguments)

    def _flat(self, x: Tensor) -> Tensor:
        result = self._result(x)
        leaves = [result] if isinstance(result, Tensor) else pytree.tree_leaves(result)
        floats = filter(_is_float, leaves)
        return torch.cat([y.reshape(-1).to(x.device).double() for y in floats])

    def _watched_if_asked(self) -> contextlib.AbstractContextManager[None]:
        if self._tape is None:
            return contextlib.nullcontext()
        # It reads PyTorch's insides, which importing quatjax should not depend on.
        from quatjax.torch._checking.watching import watching

        return watching(self._tape, __file__)

    def _first_that_works(
        self, ways: Sequence[Callable[..., Tensor]], *args: Any
    ) -> Tensor:
        """A way is given up once a later one has worked, for then `f` is not at fault."""
        *quicker, last = ways
        failed = set[str]()
        for way in quicker:
            if way.__name__ not in self._failed_ways:
                try:
                    result = way(*args)
                    break
                except Exception:  # the user's function may raise anything
                    failed.add(way.__name__)
        else:
            result = last(*args)
        self._failed_ways |= failed
        return result

    def _mapped(self, points: Tensor) -> Tensor:
        # Padded, so that a wrapped JAX function sees few shapes.
        padded = torch.cat([points, points[:1].expand(-len(points) % _CHUNK, -1)])
        with torch.no_grad():
            mapped: Tensor = torch.func.vmap(self._flat, chunk_size=_CHUNK)(padded)
        return mapped[: len(points)]

    def _in_lanes(self, points: Tensor) -> Tensor:
        with torch.no_grad():
            values = torch.cat([in_lanes(self._flat, x) for x in points.split(_CHUNK)])
            # A write through a view that lanes do not know of would be lost silently.
            plain, most = self._flat(points[0]), 1e3 * self.eps
            torch.testing.assert_close(
                values[0], plain, rtol=most, atol=most, equal_nan=True
            )
        return values

    def _one_by_one(self, points: Tensor) -> Tensor:
        with torch.enable_grad(), self._watched_if_asked():  # `f` may differentiate inside
            return torch.stack([self._flat(x).detach() for x in points])

    def values(self, steps: Floats) -> Floats:
        together = [self._mapped, self._in_lanes] * (len(steps) > 1 and not self._tape)
        with warnings.catch_warnings(action="ignore"):
            ways = *together, self._one_by_one
            values = self._first_that_works(ways, self._tensor(self.point + steps))
        return values.cpu().numpy()

    def _pulled_back(self, y: Tensor, x: Tensor, keep: bool) -> Tensor:
        """Given edges and no tensors, `grad` leaves function modes on in a custom rule."""
        outputs, inputs = get_gradient_edge(y), get_gradient_edge(x)
        (gradient,) = torch.autograd.grad(
            [outputs], [inputs], [torch.ones_like(y)], True, keep, allow_unused=True
        )
        return torch.zeros_like(x) if gradient is None else gradient

    def _pulled_back_widened(self, y: Tensor, x: Tensor, keep: bool) -> Tensor:
        with Widened(buffers_too=self.is_wide):
            return self._pulled_back(y, x, keep)

    def _gradient(self, y: Tensor, x: Tensor, keep: bool) -> Tensor:
        if not y.requires_grad:
            return torch.zeros_like(x)
        ways = self._pulled_back, self._pulled_back_widened
        return self._first_that_works(ways, y, x, keep)

    def _jacobian(self, ys: Tensor, x: Tensor) -> Tensor:
        return torch.stack([self._gradient(y, x, keep=False) for y in ys])

    def _bend(self, y: Tensor, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """`first[k] @ hessian @ second[k]`, in the fewest backward passes."""
        gradient = self._gradient(y, x, keep=True)
        if len(x) < len(first):
            return (first @ self._jacobian(gradient, x) * second).sum(1)
        return (self._jacobian(first @ gradient, x) * second).sum(1)

    def derivatives(
        self, mode: str, directions: Sequence[Floats], mixing: Floats
    ) -> Floats:
        def mixed(x: Tensor) -> Tensor:
            flat = self._flat(x)
            return flat if len(mixing) == len(flat) else self._tensor(mixing) @ flat

        x, *along = map(self._tensor, (self.point, *directions))
        with torch.enable_grad(), self._watched_if_asked():
            if mode == "forward mode":
                found = torch.stack([_pushed(mixed, x, d) for d in along[0]])
            elif len(along) == 1:
                found = along[0] @ self._jacobian(mixed(x.requires_grad_()), x).T
            else:
                ys = mixed(x.requires_grad_())
                found = torch.stack([self._bend(y, x, *along) for y in ys], 1)
        return found.detach().cpu().numpy()


def _pushed(f: Callable[[Tensor], Tensor], x: Tensor, direction: Tensor) -> Tensor:
    with forward_ad.dual_level(), warnings.catch_warnings():
        # PyTorch warns about its own use of this, which is no fault of the function.
        warnings.filterwarnings("ignore", "`torch.jit.script`")
        value, change = forward_ad.unpack_dual(f(forward_ad.make_dual(x, direction)))
        return torch.zeros_like(value) if change is None else change

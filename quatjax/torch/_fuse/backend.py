"""The back end while a function is traced: a call on single elements becomes one step.

What the library builds from such calls, as a tree's kinematics, is traced like user code.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from quatjax._backends import CustomJvp, call_on
from quatjax._backends.protocol import PerElement
from quatjax._backends.torch import eager
from quatjax._backends.torch.eager import *  # noqa: F403
from quatjax._backends.torch.private import pytree
from quatjax._compiler.ir import UnfusableError
from quatjax.torch._calls import tracer_here
from quatjax.torch._fuse import errors

COMPILES_LOOPS = True  # so that a tree makes one call for each joint


def fuses(_x: Tensor) -> bool:  # type: ignore[no-redef]
    return True


def fused(  # type: ignore[no-redef]
    function: PerElement, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    arrays, options = function.bind(args, kwargs)
    if not all(isinstance(x, Tensor) for x in arrays.values()):
        return None
    dtype = eager.working_dtype(eager.common_dtype(arrays.values()))
    for name, x in arrays.items():
        if (x.dtype.to_real() if function.takes_complex(name) else x.dtype) != dtype:
            return None
    tracer = tracer_here.get()
    if not tracer.sees_traced(arrays.values()):
        return call_on(eager, function.evaluate, arrays, options)
    return tracer.library_call(function, arrays, options)


def _require_constants(arguments: Any) -> None:
    if tracer_here.get().sees_traced(pytree.tree_leaves(arguments)):
        raise UnfusableError(errors.IS_NOT_PER_ELEMENT)


def apply_custom_jvp(custom: CustomJvp[..., Any], *args: Any) -> Any:  # type: ignore[no-redef]
    _require_constants(args)
    return call_on(eager, custom.kernel, *args)


def masked(  # type: ignore[no-redef]
    function: Any, arguments: Sequence[Any], _rank: int, beside: Any = ()
) -> Any:
    _require_constants([arguments, beside])
    return call_on(eager, function, *arguments, *beside)

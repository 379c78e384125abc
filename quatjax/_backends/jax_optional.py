"""The parts that define primitives, or stand-ins where this JAX lacks what they need."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax

_losses: dict[str, Exception] = {}


def _from(module: str, loss: str, **stand_ins: Callable[..., Any]) -> list[Any]:
    try:
        found = importlib.import_module(f"quatjax._backends.{module}")
    except (ImportError, AttributeError, TypeError) as error:
        _losses[loss] = error
        return list(stand_ins.values())
    return [getattr(found, name) for name in stand_ins]


def _unchanged(x: Any, *_args: Any, **_kwargs: Any) -> Any:
    return x


def _unmasked(
    function: Callable[..., Any], arguments: Sequence[Any], _rank: int, beside: Any = ()
) -> Any:
    return function(*arguments, *beside)


in_one_loop: Callable[..., jax.Array]
in_one_loop, stored = _from(
    "jax_fusion",
    "the hints for speed are off, and long chains of calls are slow on the CPU",
    in_one_loop=_unchanged,
    stored=_unchanged,
)
masked, masked_tangent = _from(
    "jax_masking",
    "a NaN element spoils the gradients that it shares, even if it is masked afterwards",
    masked=_unmasked,
    masked_tangent=_unmasked,
)
if _losses:
    warnings.warn(
        f"quatjax: JAX {jax.__version__} lacks something that we use "
        f"({next(iter(_losses.values()))}), so {'; and '.join(_losses)}.",
        stacklevel=2,
    )

"""What the writers are given, as NumPy arrays. Files need neither JAX nor PyTorch."""

import types
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quatjax._api.arguments import as_array
from quatjax._backends import call_on
from quatjax._backends.protocol import NUMPY_KINDS


def _kind(dtype: np.dtype[Any]) -> str | None:
    is_float = np.can_cast(dtype, np.float64)  # as bfloat16 is, which has no kind
    return NUMPY_KINDS.get(dtype.kind, "float" if is_float else None)


_HOST = types.SimpleNamespace(is_array=lambda _: False, from_nested=np.asarray, kind=_kind)
"""As much of a back end as `as_array` needs."""


def host_array(function: str, name: str, value: Any) -> NDArray[Any]:
    array: NDArray[Any] = call_on(_HOST, as_array, function, name, value)
    return array

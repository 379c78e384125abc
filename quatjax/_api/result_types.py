"""The types of results that are NumPy's or Python's outside a trace, and JAX's inside."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

from quatjax._backends import Array

AnyArray: TypeAlias = NDArray[Any] | Array
Number: TypeAlias = float | Array
Count: TypeAlias = int | Array
Flag: TypeAlias = bool | Array

"""Marks for kernels that are sums of products, which a back end may run from a table."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def _of_degree(degree: int, kernel: Kernel) -> Kernel:
    @functools.wraps(kernel)
    def marked(*vectors: Any) -> Any:
        return vectors[0].polynomial(kernel, degree, *vectors)

    return cast(Kernel, marked)


def linear(kernel: Kernel) -> Kernel:
    return _of_degree(1, kernel)


def quadratic(kernel: Kernel) -> Kernel:
    return _of_degree(2, kernel)


bilinear = quadratic  # in two vectors together

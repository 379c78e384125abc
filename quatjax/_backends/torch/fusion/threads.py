"""Runs the parts of a large call side by side."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """It starts a thread only when all that it has are busy."""
    return ThreadPoolExecutor(os.cpu_count(), "quatjax")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # its threads stay in the parent


def run_parts(work: Callable[[int], None], count: int) -> None:
    """`work` of 0 to `count − 1`. This thread takes any part that no other has begun."""
    others: dict[int, Future[None]] = {}
    try:
        for part in range(1, count):
            others[part] = _pool().submit(work, part)
    except RuntimeError:  # the interpreter is exiting, or may start no more threads
        pass
    for part in range(count):
        if part not in others or others[part].cancel():
            work(part)
    for future in others.values():
        if not future.cancelled():
            future.result()

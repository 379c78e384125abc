"""A call that must see none of the state that PyTorch keeps for the calling thread."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def in_a_new_thread(function: Callable[[], Result]) -> Result:
    """Unlike an executor, it still works once the main thread has ended."""
    result = Future[Result]()

    def run() -> None:
        try:
            result.set_result(function())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run).start()
    return result.result()

"""Lines on standard error that tell how far a check has come."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

Announce: TypeAlias = Callable[[str], None]
_PATIENCE = 5.0  # seconds without a line


def silently(stage: str) -> None:
    pass


def show(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def stages_shown() -> Iterator[Announce]:
    """A stage may be one long call, so another thread says that it is still running."""
    start, stages, is_done = time.monotonic(), ["the first call"], threading.Event()

    def tell(text: str) -> None:
        show(f"{time.monotonic() - start:.0f} s: {text}")

    def announce(stage: str) -> None:
        stages.append(stage)
        tell(stage)

    def keep_telling() -> None:
        count = len(stages)
        while not is_done.wait(_PATIENCE):
            if count == len(stages):
                tell(f"still at {stages[-1]}")
            count = len(stages)

    tell(stages[0])
    thread = threading.Thread(target=keep_telling, daemon=True)
    thread.start()
    try:
        yield announce
    finally:
        is_done.set()
        thread.join()

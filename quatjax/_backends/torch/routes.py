"""Tells whoever asks whether a solver ran on loops or on operators, and why."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

from quatjax._backends.torch.fusion.launch import log


class Route(NamedTuple):
    """How one call of `fit` or `pnp` ran.

    Attributes:
        function: Its name.
        on_loops: Whether it ran on compiled loops, and not on PyTorch's operators.
        reason: If it did not, why.
    """

    function: str
    on_loops: bool
    reason: str | None


_askers = contextvars.ContextVar[tuple[list[Route], ...]]("quatjax_routes", default=())


@contextlib.contextmanager
def routes() -> Iterator[list[Route]]:
    """A list that gets a `Route` for each call of `fit` or `pnp` in this block and thread.

    Examples:
        >>> with qt.routes() as taken, qt.fusion(False):
        ...     found = qt.fit(lambda x: x - 1, [[0.0]])
        >>> taken
        [Route(function='fit', on_loops=False, reason='fusion is turned off')]
    """
    found: list[Route] = []
    token = _askers.set((*_askers.get(), found))
    try:
        yield found
    finally:
        _askers.reset(token)


def note_route(function: str, reason: str | None) -> None:
    if reason:
        log.info("`%s` runs on PyTorch's operators: %s", function, reason)
    for asker in _askers.get():
        asker.append(Route(function, reason is None, reason))

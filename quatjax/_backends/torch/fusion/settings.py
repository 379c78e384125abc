"""Whether calls are fused."""

import contextlib
import contextvars
import os
from collections.abc import Iterator


def _from_the_environment() -> bool:
    text = os.environ.get("QUATJAX_FUSION", "").strip()
    if text not in ("", "0", "1"):
        raise ValueError(f"QUATJAX_FUSION must be 1, 0 or unset, got {text!r}")
    return text != "0"


_DEFAULT = _from_the_environment()
enabled_here = contextvars.ContextVar("quatjax_fusion", default=_DEFAULT)


@contextlib.contextmanager
def fusing(enabled: bool) -> Iterator[None]:
    token = enabled_here.set(enabled)
    try:
        yield
    finally:
        enabled_here.reset(token)

"""Whether calls are fused."""

import contextvars
import os


def _from_the_environment() -> bool | None:
    text = os.environ.get("QUATJAX_FUSION", "").strip()
    if text not in ("", "0", "1"):
        raise ValueError(f"QUATJAX_FUSION must be 1, 0 or unset, got {text!r}")
    return text == "1" if text else None


_DEFAULT = _from_the_environment()
enabled_here = contextvars.ContextVar("quatjax_fusion", default=_DEFAULT)
"""None fuses on the devices that are not opt-in."""

"""`quatjax.kinematics` on tensors. Its stub lists the functions."""

from quatjax.kinematics import Robot
from quatjax.torch._mirror import mirror as _mirror

__all__ = ["Robot"]
_mirror(__name__)

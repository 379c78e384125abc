"""`quatjax.harmonics` on tensors. Its stub lists the functions."""

from quatjax.torch._mirror import mirror as _mirror

_mirror(__name__)

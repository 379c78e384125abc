"""`quatjax.distributions` on tensors."""

from quatjax.torch.distributions import fisher, igso3

__all__ = ["fisher", "igso3"]

"""Distributions on rotations.

A density is relative to the uniform distribution, whose `log_prob` is 0. `sample` gives
`shape + batch + (4,)`, exactly distributed and independent.
"""

from quatjax.distributions import fisher, igso3

__all__ = ["fisher", "igso3"]

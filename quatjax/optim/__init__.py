"""Optax optimizers that step `Rotation` and `Pose` parameters along their groups."""

from quatjax.optim._riemannian import riemannian

__all__ = ["riemannian"]

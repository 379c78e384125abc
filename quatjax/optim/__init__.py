"""Optax optimizers that step `Rotation`, `Pose` and their kin along their groups."""

from quatjax.optim._riemannian import riemannian

__all__ = ["riemannian"]

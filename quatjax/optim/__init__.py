"""Optax optimizers that step `Rotation`, `Pose` and their kin along their groups."""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.optim._riemannian import riemannian

__all__ = ["riemannian"]
_publish(__name__)

"""The back end on JAX, and what the library's JAX-only parts need of that framework."""

from quatjax._backends.jax.internals import FOR_PRIMITIVES, require_names

for _module, _names in FOR_PRIMITIVES.items():
    require_names(_module, _names)

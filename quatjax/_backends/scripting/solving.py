"""`Solving` in a script, as far as the search for a minimum needs it."""

from collections.abc import Callable

from quatjax._backends.scripting import backend
from quatjax._backends.scripting.control_flow import cond as cond
from quatjax._backends.scripting.control_flow import counted
from quatjax._backends.scripting.linalg import eigh as eigh
from quatjax._backends.scripting.linalg import inverse_factor as inverse_factor
from quatjax._backends.scripting.linalg import products as products
from quatjax._compiler.scripts.arrays import Scripted, constant
from quatjax._compiler.scripts.statements import current

numpy = backend


def map(function: Callable[[Scripted], Scripted], xs: Scripted) -> Scripted:
    """For a short axis, for each round looks at all of it."""
    with current().inner_block():  # which is dropped
        shape = function(xs[0]).shape

    def step(index: Scripted, results: Scripted) -> Scripted:
        is_now = backend.places(len(xs)) == index
        x = backend.where(is_now, xs.moveaxis(0, -1), 0).sum(-1)
        return backend.where(is_now, function(x)[..., None], results)

    found: Scripted = counted(len(xs), step, constant(0, (*shape, len(xs))))
    return found.moveaxis(-1, 0)

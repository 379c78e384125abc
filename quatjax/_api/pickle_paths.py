"""The module that an export names as its own, and the paths that released pickles name."""

import sys
from types import ModuleType

MOVED = {
    "quatjax": """_alignment _groups _symmetry _methods _methods.alignment _methods.symmetry
        _maps _maps.action _maps.algebra _maps.axis_angle _maps.charts _maps.creation
        _maps.eigen _maps.euler _maps.exponential _maps.geodesics _maps.jacobians _maps.lie
        _maps.matrices _maps.predicates _maps.projections _maps.roots""",
    "quatjax.se2": "_maps.planar",
    "quatjax.se3": "_maps.dual _maps.jacobians _maps.rigid",
    "quatjax.sim3": "_maps.similar",
    "quatjax.posegraph": "posegraph._graph",
}
"""For a public module, the private ones that 0.1 and 0.2 pickled its exports under.

Add one when an export leaves the file that held it then. Later pickles name public modules.
"""


def publish(home: str) -> None:
    """Call it at the end of a public module that takes its `__all__` from private ones."""
    scope = vars(sys.modules[home])
    exports = {name: scope[name] for name in scope["__all__"] if name in scope}
    exports = {k: x for k, x in exports.items() if not isinstance(x, ModuleType)}
    for member in exports.values():
        member.__module__ = home
    lazy = {k: x for k, x in scope.items() if k == "__getattr__"}  # it gives the markers
    for old in (f"quatjax.{x}" for x in MOVED.get(home, "").split()):
        module = sys.modules.setdefault(old, ModuleType(old))
        vars(module).update(exports | lazy | vars(module))

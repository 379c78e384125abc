"""The module that an export names as its own, and the paths that released pickles name."""

import sys
from types import ModuleType

MOVED = {
    "quatjax._alignment": "quatjax",
    "quatjax._symmetry": "quatjax",
    "quatjax._maps.matrices": "quatjax",
    "quatjax._maps.planar": "quatjax.se2",
    "quatjax._maps.rigid": "quatjax.se3",
    "quatjax._maps.similar": "quatjax.sim3",
    "quatjax.posegraph._graph": "quatjax.posegraph",
}
"""A private module that a release's pickles name, and where its exports are now.

Add a row when an export leaves the file that held it in 0.1 or 0.2. Later releases name
only public modules.
"""


def publish(home: str) -> None:
    """Call it at the end of a public module that takes its `__all__` from private ones."""
    scope = vars(sys.modules[home])
    exports = {name: scope[name] for name in scope["__all__"] if name in scope}
    exports = {k: x for k, x in exports.items() if not isinstance(x, ModuleType)}
    for member in exports.values():
        member.__module__ = home
    for old in (old for old, new in MOVED.items() if new == home):
        module = sys.modules.setdefault(old, ModuleType(old))
        vars(module).update(exports | vars(module))

"""The package's public names, mirrored under `quatjax.torch`."""

import sys
from types import ModuleType
from typing import Any

from quatjax.torch._adapters import ADAPTED
from quatjax.torch._calls import in_graphs


def mirrored_members(module: ModuleType, home: str) -> dict[str, Any]:
    """The module's functions, submodules and result types, for the module named `home`."""
    members: dict[str, Any] = {}
    for name in module.__all__:
        member = vars(module).get(name)  # the markers would load JAX
        if isinstance(member, ModuleType):
            mirror = ModuleType(f"{home}.{name}", member.__doc__)
            contents = mirrored_members(member, mirror.__name__)
            vars(mirror).update(contents, __all__=list(contents))
            members[name] = sys.modules[mirror.__name__] = mirror
        elif isinstance(member, type):
            if issubclass(member, tuple):
                members[name] = member
        elif member is not None:
            members[name] = ADAPTED.get(member) or in_graphs(member)
            members[name].__module__ = home  # where pickle will look for it
    return members

"""Records a release's names and signatures. Run it with that release installed."""

import importlib
import inspect
import json
import pickle
from pathlib import Path
from types import ModuleType

import quatjax


def described(member):
    parameters = []
    if not (isinstance(member, type) and issubclass(member, Exception)):
        parameters = [
            [x.name, x.kind.name, *[repr(x.default)] * (x.default is not x.empty)]
            for x in inspect.signature(member).parameters.values()
        ]
    return {"parameters": parameters}


def members(module, prefix):
    for name in module.__all__:
        member, path = getattr(module, name), f"{prefix}.{name}"
        if isinstance(member, ModuleType):
            yield from members(member, path)
            continue
        yield path, described(member) | {"pickled_as": pickled_as(member)}
        for kind in getattr(member, "__mro__", ()):
            for attribute, value in vars(kind).items():
                is_public = attribute[0] != "_" or attribute in ("__call__", "__matmul__")
                if is_public and kind.__module__.startswith("quatjax"):
                    yield (
                        f"{path}.{attribute}",
                        described(value) if inspect.isfunction(value) else {},
                    )


def pickled_as(member):
    """None if the release could not pickle it."""
    try:
        pickle.dumps(member)
    except (pickle.PicklingError, AttributeError):
        return None
    return f"{member.__module__}:{member.__qualname__}"


names = dict(members(quatjax, "quatjax"))
for lazy in quatjax._LAZY:
    names |= members(importlib.import_module(f"quatjax.{lazy}"), f"quatjax.{lazy}")
lines = [f"{json.dumps(key)}: {json.dumps(x)}" for key, x in names.items()]
folder = Path(__file__).parent / quatjax.__version__.rpartition(".")[0]
(folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

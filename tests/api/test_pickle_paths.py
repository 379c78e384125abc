import dataclasses
import importlib
import inspect
import pickle
from typing import Any

import pytest

import quatjax as qj


def exports(module):
    for name in module.__all__:
        member = getattr(module, name)
        yield from exports(member) if inspect.ismodule(member) else [(module, name, member)]


@pytest.fixture(params=["", *qj._LAZY])
def surface(request):
    if request.param == "torch":
        pytest.importorskip("torch")
    return list(exports(importlib.import_module(f"quatjax.{request.param}".strip("."))))


def test_a_pickle_names_the_public_module(surface):
    for module, name, member in surface:
        assert member.__module__ in (module.__name__, module.__name__.replace(".torch", ""))
        assert pickle.loads(pickle.dumps(member)) is member, name


def test_no_field_and_no_result_is_of_any_type(surface):
    for _, name, member in surface:
        functions, fields = [member], []
        if isinstance(member, type):
            ours = [vars(x) for x in member.__mro__ if x.__module__.startswith("quatjax")]
            values = [
                getattr(x, "fget", x) for d in ours for k, x in d.items() if k[0] != "_"
            ]
            functions = [x for x in values if inspect.isfunction(x)]
            if dataclasses.is_dataclass(member) or issubclass(member, tuple):
                fields = [x for d in ours for x in d.get("__annotations__", {}).values()]
        results = [inspect.signature(x).return_annotation for x in functions]
        assert not any(x is Any or x == "Any" for x in (*fields, *results)), name
